"""What to tell a user whose mesh is not a split mesh."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import internals

_NOT_SPLIT = "This mesh did not come from alfeld_split"


def remedy(domain: Any, is_parent: bool) -> str:
    """The message for a UFL domain. Not collective."""
    msh = domain.ufl_cargo()
    if is_parent:
        return (
            f"{_NOT_SPLIT}: it is the parent, which you gave to it. Make spaces, measures and "
            "coordinates on the result. The parent's functions can be data in forms there. To "
            "evaluate one, or to differentiate with respect to it, first carry it to the result "
            "with basix_alfeld.interpolate."
        )
    if msh is not None and internals.is_submesh(msh):
        return (
            f"{_NOT_SPLIT}: it is a submesh. To use a part of a split mesh, tag its cells and "
            "write dx(tag). Or make the submesh of the unsplit mesh, and split that."
        )
    if msh is not None and _looks_split(msh):
        return (
            f"{_NOT_SPLIT}, but it has the cells of a split mesh, as one from a checkpoint has. "
            "Do not split it again. Split the original mesh, and carry functions over with "
            "basix_alfeld.interpolate."
        )
    return (
        f"{_NOT_SPLIT}. Call msh = basix_alfeld.alfeld_split(msh) and make the spaces, measures "
        "and coordinates on the result."
    )


def _looks_split(msh: Any) -> bool:
    """Whether most cells have a vertex with just d + 1 cells, at the mean of their vertices."""
    cells, x, tdim = msh.geometry.dofmaps[0], msh.geometry.x, msh.topology.dim
    if tdim < 2 or cells.shape[1] != tdim + 1 or not len(cells):
        return False
    counts, sums = np.bincount(cells.ravel(), minlength=len(x)), np.zeros_like(x)
    np.add.at(sums, cells, x[cells].mean(axis=1, keepdims=True))
    offsets = np.linalg.norm(sums / (tdim + 1) - x, axis=1)
    is_centre = (counts == tdim + 1) & (offsets < 1e-6 * np.ptp(x, axis=0).max())
    return bool(is_centre[cells].any(axis=1).mean() > 0.5)
