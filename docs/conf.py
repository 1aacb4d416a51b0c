"""Sphinx's settings. `make docs` builds the site in build/html."""

import sys
from pathlib import Path

import mpi4py.MPI  # noqa: F401  (the wheel of DOLFINx finds MPI only after this)

import basix_alfeld

sys.path.append(str(Path(__file__).parent))

project, release = "basix-alfeld", basix_alfeld.__version__
author = "The basix-alfeld developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "extension"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
default_role = "code"
html_theme = "furo"
html_show_copyright = False
html_title = project
html_math_renderer = "svg"
html_static_path = html_css_files = ["site.css"]
