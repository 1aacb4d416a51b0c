"""Refine a split mesh through its parent."""

from __future__ import annotations

import numpy as np
from dolfinx import mesh
from numpy.typing import ArrayLike, NDArray

from ..reference.mapping import generic_axes
from ..reference.polynomials import sub_simplices
from .failures import together
from .macro import Ancestry, MacroMesh, macro_mesh
from .parallel import anywhere, share
from .split import SplitMesh, alfeld_split
from .tags import checked_indices


def refine(split_mesh: SplitMesh, cells: ArrayLike | None = None) -> SplitMesh:
    """Refine the parent mesh and split it again. Collective.

    New cells stay on the rank of the cell that they came from. `transfer_meshtags` and
    `interpolate` carry tags and functions to the result.

    Args:
        split_mesh: A mesh from `alfeld_split` or `refine`.
        cells: Refine around these local cells of the split mesh. By default, everywhere.
    """
    coarse = macro_mesh(split_mesh)
    coarse.check_unmoved()
    coarse.check_unmoved(parent=True)
    marked = np.full(coarse.entities[1].of_cell.shape, cells is None, dtype=np.int8)
    with together(coarse.comm):
        if cells is not None:
            subcells = checked_indices(cells, coarse.num_cells * (coarse.tdim + 1), "cell")
            marked[subcells // (coarse.tdim + 1)] = 1

    # DOLFINx bisects further edges to keep the mesh conforming. Their periodic images must follow.
    while True:
        marked = _with_images(coarse, marked)
        parent, coarse_cells, corners = _refine_parent(coarse, marked)
        halved = (
            (corners[:, :, np.array(sub_simplices(coarse.tdim, 1))] > 0).all(axis=3).any(axis=1)
        )
        np.maximum.at(marked, coarse_cells, halved)
        edges = coarse.parent_entities[1]
        unmatched = _with_images(coarse, marked) != edges.spread(marked)[edges.of_cell]
        if not anywhere(coarse.comm, unmatched.any()):
            break

    refined = alfeld_split(parent, periods=list(coarse.periods))
    fine = macro_mesh(refined)
    x = fine.vertices[..., : fine.num_owned].transpose(2, 0, 1)
    fine.coarse = Ancestry(coarse, coarse_cells, _corners_in(coarse, coarse_cells, x))
    refined.coarse = split_mesh
    return refined


def _with_images(macro: MacroMesh, marked: NDArray) -> NDArray:
    return macro.entities[1].spread(marked)[macro.entities[1].of_cell]


def _refine_parent(coarse: MacroMesh, marked: NDArray) -> tuple[mesh.Mesh, NDArray, NDArray]:
    """The refined parent, and each owned cell's coarse cell and corners in it."""
    tdim, x = coarse.tdim, coarse.parent.geometry.x
    edges = np.unique(coarse.parent_entities[1].of_cell[marked > 0]).astype(np.int32)
    options = (
        {} if anywhere(coarse.comm, coarse.num_cells > coarse.num_owned) else {"partitioner": None}
    )
    # The longest edge decides how a face is cut. Left to round-off and numbering, ties would go
    # differently on periodic images and on other partitions, so a slight shear breaks them.
    shear = np.eye(tdim) + 1e-6 * generic_axes(tdim)
    saved = x.copy()
    try:
        x[:, :tdim] = saved[:, :tdim] @ shear
        parent, origins, _ = mesh.refine(coarse.parent, edges, **options)
    finally:
        x[:] = saved

    cell_map = parent.topology.index_map(tdim)
    made = parent.topology.original_cell_index[: cell_map.size_local] - cell_map.local_range[0]
    cells, nodes = origins[made], parent.geometry.dofmaps[0][: cell_map.size_local]
    corners = _corners_in(coarse, cells, parent.geometry.x[nodes, :tdim] @ np.linalg.inv(shear))
    # Undo the shear without round-off.
    exact = np.full(parent.geometry.x.shape, -np.inf)
    exact[:, tdim:] = 0
    exact[nodes, :tdim] = np.einsum("cvb,bxc->cvx", corners, coarse.vertices[..., cells])
    parent.geometry.x[:] = share(parent.geometry.index_map(), exact)
    return parent, cells, corners


def _corners_in(coarse: MacroMesh, cells: NDArray, x: NDArray) -> NDArray:
    """The exact barycentric coordinates of vertices or edge midpoints (cell, point, coordinate)."""
    offsets = x - coarse.vertices[0][:, cells].T[:, None]
    corners = np.einsum("cvx,bxc->cvb", offsets, coarse.barycentric_gradients(cells))
    corners[..., 0] += 1
    return np.abs(np.round(2 * corners)) / 2
