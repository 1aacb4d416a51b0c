"""Find out whether a DOLFINx that this package can use is installed."""

from __future__ import annotations

import re
import warnings
from functools import cache
from importlib import import_module

SUPPORTED_DOLFINX = "0.11"

_REMEDY = (
    f"Install DOLFINx {SUPPORTED_DOLFINX} with double-precision PETSc from conda-forge, "
    "Debian or Docker. On Linux x86-64 with Python 3.12 or later, the extra `dolfinx` brings a "
    "third party's build: run `pip install '.[dolfinx]'` in a clone of basix-alfeld."
)


@cache
def missing_dolfinx() -> str | None:
    """What is wrong with the installed DOLFINx and how to mend it, or None. A newer one warns."""
    try:
        import_module("mpi4py.MPI")  # first, so that DOLFINx binds to the same MPI
        version = import_module("dolfinx").__version__
        if _numbers(version) < _numbers(SUPPORTED_DOLFINX):
            return (
                f"needs DOLFINx {SUPPORTED_DOLFINX}, but version {version} is installed. {_REMEDY}"
            )
        scalar = import_module("petsc4py.PETSc").ScalarType.__name__
    except (ImportError, RuntimeError) as error:  # mpi4py raises the latter without an MPI library
        return f"needs DOLFINx, which could not be imported ({error}). {_REMEDY}"
    if scalar not in ("float64", "complex128"):
        return (
            f"needs the scalar type float64 or complex128, but this PETSc has {scalar}. {_REMEDY}"
        )
    if (
        _numbers(version) > _numbers(SUPPORTED_DOLFINX)
        and import_module("mpi4py.MPI").COMM_WORLD.rank == 0
    ):
        message = (
            f"basix_alfeld is tested with DOLFINx {SUPPORTED_DOLFINX}, and {version} is newer. "
            "Run its tests (`make test`) before you trust the results."
        )
        warnings.warn(message, stacklevel=3)
    return None


def _numbers(version: str) -> list[int]:
    """The major and the minor one."""
    return [int(number) for number in re.findall(r"\d+", version)[:2]]
