"""The errors of a solve, and the advice that they share."""

from __future__ import annotations

from ..conditions.constraints import Constraints
from ..mesh.quality import thinnest_cell

SINGULAR = (
    "The problem is singular, or too ill-conditioned for double precision. Check that the boundary "
    "conditions (bcs) hold every piece of the mesh against rigid motion and that the form "
    "determines every field. If they do, use a coarser mesh with a higher degree."
)
_SUSPECT_RATIO = 100  # mesh generators make no cell this thin unless they are told to


class LinearSolveError(RuntimeError):
    """The `RuntimeError` of a KSP that has failed."""


class SingularError(LinearSolveError):
    """The `LinearSolveError` of a problem that has no unique solution."""


def thin_cell_hint(constraints: Constraints) -> str:
    """A sentence that names a very thin cell, or nothing if there is none. Collective."""
    cell = thinnest_cell(constraints.layout.macro)
    return f" {cell} That may be the cause." if cell.ratio > _SUSPECT_RATIO else ""
