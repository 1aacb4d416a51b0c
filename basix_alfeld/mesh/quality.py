"""Find the cell that costs the most digits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .internals import input_cell_indices
from .macro import MacroMesh


class ThinnestCell(NamedTuple):
    """The cell that is thinnest beside the cells at its vertices, itself among them."""

    ratio: float  # their largest diameter over its least height
    name: int  # its index in the input mesh
    vertices: list[list[float]]

    def __str__(self) -> str:
        return (
            f"Cell {self.name} of the input mesh, with the vertices {self.vertices}, is "
            f"{self.ratio:.1e} times thinner than the cells there are long."
        )


def thinnest_cell(macro: MacroMesh) -> ThinnestCell:
    """Collective on first use."""
    if ThinnestCell not in macro.cache:
        owned, vertices = np.arange(macro.num_owned), macro.entities[0]
        heights = 1 / np.linalg.norm(macro.barycentric_gradients(owned), axis=1).max(axis=0)
        around = vertices.spread(np.repeat(macro.diameters[owned, None], macro.tdim + 1, axis=1))
        ratios = around[vertices.of_cell[owned]].max(axis=1) / heights
        names = input_cell_indices(macro.parent)
        mine = [
            ThinnestCell(float(ratios[c]), int(names[c]), macro.vertices[..., c].tolist())
            for c in np.argsort(ratios)[-1:]
        ]
        macro.cache[ThinnestCell] = max(macro.comm.allreduce(mine))
    return macro.cache[ThinnestCell]
