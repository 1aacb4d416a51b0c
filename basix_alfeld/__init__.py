"""Smooth (C^r) finite elements on the Alfeld split, for FEniCSx."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .backend import missing_dolfinx
from .reference.element import ReferenceElement, create_element
from .reference.ufl_element import element

if TYPE_CHECKING:
    from .assemblers import assemble_matrix, assemble_scalar, assemble_vector, assign, num_dofs
    from .assembly.evaluate import evaluate
    from .assembly.forms import Form, form
    from .assembly.interpolate import interpolate
    from .conditions.dirichlet import DirichletBC, dirichletbc
    from .conditions.points import PointSupport, point_support
    from .mesh.refine import refine
    from .mesh.split import SplitMesh, alfeld_split
    from .mesh.tags import transfer_meshtags
    from .output.plot import plot
    from .output.vtk import write_vtk
    from .solvers.eigen.problem import EigenProblem
    from .solvers.errors import LinearSolveError, SingularError
    from .solvers.linear import LinearProblem
    from .solvers.nonlinear.problem import NonlinearProblem

__version__ = "0.1.0"

__all__ = [
    "DirichletBC",
    "EigenProblem",
    "Form",
    "LinearProblem",
    "LinearSolveError",
    "NonlinearProblem",
    "PointSupport",
    "ReferenceElement",
    "SingularError",
    "SplitMesh",
    "alfeld_split",
    "assemble_matrix",
    "assemble_scalar",
    "assemble_vector",
    "assign",
    "create_element",
    "dirichletbc",
    "element",
    "evaluate",
    "form",
    "interpolate",
    "num_dofs",
    "plot",
    "point_support",
    "refine",
    "transfer_meshtags",
    "write_vtk",
]

# These load on first use, so that the generator needs neither DOLFINx nor MPI.
_MODULES = {
    "DirichletBC": "conditions.dirichlet",
    "Form": "assembly.forms",
    "LinearSolveError": "solvers.errors",
    "PointSupport": "conditions.points",
    "SingularError": "solvers.errors",
    "SplitMesh": "mesh.split",
    "EigenProblem": "solvers.eigen.problem",
    "LinearProblem": "solvers.linear",
    "NonlinearProblem": "solvers.nonlinear.problem",
    "alfeld_split": "mesh.split",
    "assemble_matrix": "assemblers",
    "assemble_scalar": "assemblers",
    "assemble_vector": "assemblers",
    "assign": "assemblers",
    "dirichletbc": "conditions.dirichlet",
    "evaluate": "assembly.evaluate",
    "form": "assembly.forms",
    "interpolate": "assembly.interpolate",
    "num_dofs": "assemblers",
    "plot": "output.plot",
    "point_support": "conditions.points",
    "refine": "mesh.refine",
    "transfer_meshtags": "mesh.tags",
    "write_vtk": "output.vtk",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if reason := missing_dolfinx():

        def unavailable(*args: Any, **kwargs: Any) -> None:
            raise ImportError(f"basix_alfeld.{name} {reason}")

        return unavailable
    globals()[name] = getattr(import_module(f".{_MODULES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
