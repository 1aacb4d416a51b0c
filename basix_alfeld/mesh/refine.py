"""Refine a split mesh through its parent."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from dolfinx import mesh
from numpy.typing import ArrayLike, NDArray

from ..internals import with_vertices
from ..parallel.exchange import anywhere, local_size, share
from ..parallel.failures import together
from ..reference.mapping import generic_axes
from ..reference.polynomials import sub_simplices
from .balance import rebalanced
from .curved.bending import inherited, midpoint_offsets, set_curved
from .macro import Ancestry, MacroMesh, macro_mesh
from .seams import inherit_seams
from .split import SplitMesh, split_cells
from .tags import checked_indices

_LEAST_VOLUME = 0.2  # of a new cell, over what it has before its vertices go onto a surface


def refine(
    split_mesh: SplitMesh, cells: ArrayLike | None = None, *, rebalance: bool = False
) -> SplitMesh:
    """Refine the parent mesh and split it again. Collective.

    New vertices of a curved boundary lie on it. Periods and seams are kept. `transfer_meshtags` and
    `interpolate` carry tags and functions to the result.

    Args:
        split_mesh: A mesh from `alfeld_split` or `refine`.
        cells: Refine around these local cells of the split mesh. By default, everywhere.
        rebalance: Share the cells out evenly among the ranks, as far as those of the first mesh
            can stay whole. The result's `coarse` is then a copy. By default, new cells stay on the
            rank of the cell that they came from.

    Raises:
        ValueError: If the mesh is not split, its coordinates were changed, or for a bad cell.

    Example:
        >>> fine = ba.refine(msh)
        >>> fine.coarse is msh, fine.topology.index_map(2).size_global
        (True, 384)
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
        parent, coarse_cells, simplices = _refine_parent(coarse, marked)
        halved = (
            (simplices[:, :, np.array(sub_simplices(coarse.tdim, 1))] > 0).all(axis=3).any(axis=1)
        )
        np.maximum.at(marked, coarse_cells, halved)
        edges = coarse.parent_entities[1]
        unmatched = _with_images(coarse, marked) != edges.spread(marked)[edges.of_cell]
        if not anywhere(coarse.comm, unmatched.any()):
            break

    offsets = _harmless_offsets(coarse, coarse_cells, simplices)
    _place_vertices(parent, coarse, coarse_cells, simplices, offsets)
    fine = split_cells(parent, list(coarse.periods))
    x = fine.vertices[..., : fine.num_owned].transpose(2, 0, 1)
    unsorted = parent.geometry.x[parent.geometry.dofmaps[0][: fine.num_owned], : fine.tdim]
    order = (x[:, :, None] == unsorted[:, None]).all(axis=3).argmax(axis=2)
    simplices = np.take_along_axis(simplices, order[..., None], axis=1)
    fine.coarse = Ancestry(coarse, coarse_cells, simplices, simplices)
    if coarse.curved is not None:
        # Only a triangle cannot turn over, and so is sure to have all its vertices moved.
        set_curved(fine, inherited(fine, fine.coarse, coarse.curved, pinned=fine.tdim == 2))
        is_moved = _moves(offsets, coarse_cells, simplices).any(axis=2, keepdims=True)
        positions = np.where(is_moved, coarse.barycentric(coarse_cells, x), simplices)
        fine.coarse = fine.coarse._replace(positions=positions)
    inherit_seams(fine, fine.coarse)
    if rebalance and fine.comm.size > 1:
        line = [SplitMesh(macro) for macro in rebalanced(fine)]
    else:
        line = [split_mesh, SplitMesh(fine)]
    for coarser, finer in pairwise(line):
        finer.coarse = coarser
    return line[-1]


def _with_images(macro: MacroMesh, marked: NDArray) -> NDArray:
    return macro.entities[1].spread(marked)[macro.entities[1].of_cell]


def _refine_parent(coarse: MacroMesh, marked: NDArray) -> tuple[mesh.Mesh, NDArray, NDArray]:
    """The refined parent, still sheared, with each owned cell's coarse cell and place in it."""
    tdim, (vertex_map, vertices) = coarse.tdim, coarse.parent_entities[0]
    edges = np.unique(coarse.parent_entities[1].of_cell[marked > 0]).astype(np.int32)
    num_vertices, num_edges = (local_size(coarse.parent.topology.index_map(t)) for t in (0, 1))
    options = (
        {} if anywhere(coarse.comm, coarse.num_cells > coarse.num_owned) else {"partitioner": None}
    )
    # The longest edge decides how a face is cut. Left to round-off and numbering, ties would go
    # differently on periodic images and on other partitions, so a slight shear breaks them.
    shear = np.eye(tdim) + 1e-6 * generic_axes(tdim)
    x = np.zeros((local_size(vertex_map), coarse.parent.geometry.dim))
    x[vertices, :tdim] = coarse.vertices.transpose(2, 0, 1) @ shear
    parent, origins, _ = mesh.refine(
        with_vertices(coarse.parent, x[:num_vertices]), edges[edges < num_edges], **options
    )

    cell_map = parent.topology.index_map(tdim)
    made = parent.topology.original_cell_index[: cell_map.size_local] - cell_map.local_range[0]
    cells, x_dofs = origins[made], parent.geometry.dofmaps[0][: cell_map.size_local]
    simplices = coarse.barycentric(cells, parent.geometry.x[x_dofs, :tdim] @ np.linalg.inv(shear))
    simplices = np.abs(np.round(2 * simplices)) / 2  # of vertices and midpoints of edges
    return parent, cells, simplices


def _place_vertices(
    parent: mesh.Mesh,
    coarse: MacroMesh,
    cells: NDArray,
    simplices: NDArray,
    offsets: NDArray | None,
) -> None:
    """Undo the shear without round-off, and move the midpoints of edges by their offsets."""
    tdim, x_dofs = coarse.tdim, parent.geometry.dofmaps[0][: len(cells)]
    exact = np.full(parent.geometry.x.shape, -np.inf)
    exact[:, tdim:] = 0
    exact[x_dofs, :tdim] = np.einsum("cvb,bxc->cvx", simplices, coarse.vertices[..., cells])
    if offsets is not None:
        exact[x_dofs, :tdim] += _moves(offsets, cells, simplices)
    parent.geometry.x[:] = share(parent.geometry.index_map(), exact)


def _harmless_offsets(coarse: MacroMesh, cells: NDArray, simplices: NDArray) -> NDArray | None:
    """`midpoint_offsets`, but for those that would flatten a tetrahedron. Collective.

    A vertex that stays behind does not change the solid: its patches then pass beside it.
    """
    if coarse.curved is None:
        return None
    offsets, edges = midpoint_offsets(coarse), coarse.entities[1]
    x = np.einsum("cvb,bxc->cvx", simplices, coarse.vertices[..., cells])
    while coarse.tdim == 3:
        before, after = (
            np.linalg.det(y[:, 1:] - y[:, :1]) for y in (x, x + _moves(offsets, cells, simplices))
        )
        child, vertex = np.nonzero(
            (after / before < _LEAST_VOLUME)[:, None] & (simplices.max(axis=2) < 1)
        )
        if not anywhere(coarse.comm, len(child)):
            break
        stays = np.zeros(edges.of_cell.shape, dtype=np.int8)
        stays[cells[child], _halved_edges(simplices)[child, vertex]] = 1
        offsets[_with_images(coarse, stays) > 0] = 0
    return offsets


def _halved_edges(simplices: NDArray) -> NDArray:
    """The coarse cell's edge whose middle each vertex is, or else any edge."""
    ends = np.array(sub_simplices(simplices.shape[2] - 1, 1))
    return simplices[..., ends].min(axis=3).argmax(axis=2)


def _moves(offsets: NDArray | None, cells: NDArray, simplices: NDArray) -> NDArray:
    """Those of the new cells' vertices, shape (cell, vertex, coordinate)."""
    assert offsets is not None
    return (
        offsets[cells[:, None], _halved_edges(simplices)] * (simplices.max(axis=2) < 1)[..., None]
    )
