"""Sphinx's settings. `make docs` builds the site in build/html."""

import mpi4py.MPI  # noqa: F401  (the wheel of DOLFINx finds MPI only after this)

import basix_alfeld

project, release = "basix-alfeld", basix_alfeld.__version__
author = "The basix-alfeld developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
default_role = "code"
html_theme = "furo"
html_show_copyright = False
