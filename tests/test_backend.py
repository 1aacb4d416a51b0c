"""The package without DOLFINx, and with other versions of it."""

import re

from processes import python


def test_generator_needs_neither_dolfinx_nor_mpi(tmp_path):
    code = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "mpi4py", "petsc4py", "slepc4py"]))
from basix_alfeld import *
from basix_alfeld.cli.main import main
print(create_element("triangle", 1).to_basix().dim, main(["convergence"]))
LinearProblem(None, None)
"""
    output = python("-c", code, status=1)
    assert output.startswith("12 2")
    assert re.search(r"ImportError: basix_alfeld.LinearProblem needs DOLFINx.*\[dolfinx\]", output)


def test_unsupported_dolfinx_is_named(tmp_path):
    (tmp_path / "dolfinx.py").write_text("__version__ = '0.9.0'")
    output = python(
        "-c", "import basix_alfeld as ba; ba.alfeld_split(None)", cwd=tmp_path, status=1
    )
    assert "needs DOLFINx 0.11, but version 0.9.0 is installed" in output


def test_a_newer_dolfinx_gets_one_warning():
    code = """
import mpi4py.MPI, dolfinx, basix_alfeld as ba
dolfinx.__version__ = "0.12.0.dev0"
print(ba.alfeld_split.__name__, ba.LinearProblem.__name__)
"""
    output = python("-c", code)
    assert output.count("0.12.0.dev0 is newer") == 1 and "alfeld_split LinearProblem" in output
