"""How well a mesh's shape is known, and which cell costs the most digits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..internals import input_cell_indices
from ..parallel.exchange import anywhere
from .macro import MacroMesh, facet_opposites

# A boundary that turns by this much has a true corner. A chamfer's 45 degrees is one.
CORNER_ANGLE = np.radians(44)
# A curve's corner that is shallower than this counts as smooth. It changes the solution by less
# than the error of holding the slope there, which hardly falls as the mesh is refined.
SMOOTH_ANGLE = np.radians(5)
# Six significant digits, relative to the mesh's width, and the most that they may tilt a facet.
ROUNDING, _MAX_TILT = 1e-5, 0.01
_LARGEST_RADIUS = 10  # of a finely divided curve that is told from a line, over the mesh's width


def facet_areas(macro: MacroMesh, cells: NDArray, facets: NDArray) -> NDArray:
    gradients = np.linalg.norm(macro.barycentric_gradients(cells), axis=1)
    opposite = facet_opposites(macro.tdim)[facets]
    return macro.tdim * macro.volumes[cells] * gradients[opposite, np.arange(len(cells))]


def facet_tilts(macro: MacroMesh, cells: NDArray, facets: NDArray) -> NDArray:
    """The angles by which rounding in a mesh file may have turned facets. Collective."""
    x = macro.facet_vertices(cells, facets)
    sizes = np.linalg.norm(x[:, :, None] - x[:, None], axis=3).max(axis=(1, 2))
    heights = facet_areas(macro, cells, facets) / sizes ** max(macro.tdim - 2, 0)
    return np.minimum(_MAX_TILT, _coordinate_error(macro, x) / heights)


def least_turns(macro: MacroMesh, sizes: NDArray, tilts: NDArray) -> NDArray:
    """The turns above which facets of these sizes and tilts belong to a curve.

    A finely divided curve turns by less than rounding could, but it turns steadily.
    """
    return np.minimum(2 * tilts, sizes / (_LARGEST_RADIUS * macro.width))


def _coordinate_error(macro: MacroMesh, x: NDArray) -> float:
    """How far rounding in a mesh file may have moved vertices x. Collective."""
    x = np.abs(x[x != 0])
    digits = x / 10 ** (np.floor(np.log10(x)) - 6)
    is_decimal = not anywhere(macro.comm, (np.abs(digits - np.round(digits)) > 1e-6).any())
    is_single = not anywhere(macro.comm, (x != x.astype(np.float32)).any())
    # Only numbers that were rounded where they are lose more for being far from the origin.
    reach = max(macro.comm.allgather(x.max(initial=0))) if is_decimal or is_single else 0
    return ROUNDING * max(macro.width, reach)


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
