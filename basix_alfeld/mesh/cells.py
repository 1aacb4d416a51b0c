"""A parent's cells as plain arrays, from which the split mesh is made. Calls are collective."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx import mesh
from mpi4py import MPI
from numpy.typing import NDArray

from .. import internals
from ..parallel.exchange import (
    Route,
    global_indices,
    joined_numbering,
    lasting,
    local_size,
    offsets,
    owners,
    share,
)
from ..reference.mapping import generic_axes
from ..reference.polynomials import sub_simplices
from .macro import Entities, cell_entities, spanned_entities


class Cells(NamedTuple):
    """Owned and ghost cells, each with its vertices in the macro cell's order."""

    entities: list[Entities]
    x: NDArray  # (cell, vertex, coordinate)
    vertex_names: NDArray  # (cell, vertex): the indices in the input mesh
    names: NDArray  # the same for the cells


def sorted_cells(parent: mesh.Mesh) -> tuple[Cells, NDArray]:
    """A mesh's cells, and its own local vertex for each of theirs, shape (cell, vertex)."""
    tdim = parent.topology.dim
    x, x_dofs = parent.geometry.x[:, :tdim], parent.geometry.dofmaps[0][:, : tdim + 1]
    vertices = cell_entities(parent, 0)
    # Sorting along a direction does not depend on numbering or partition, and periodic images
    # sort alike. No BLAS: all ranks must round the same way.
    height = (x * generic_axes(tdim)[0]).sum(axis=1)
    order = np.lexsort((global_indices(vertices.index_map)[vertices.of_cell], height[x_dofs]))
    x_dofs = np.take_along_axis(x_dofs, order, axis=1)
    entities = []
    for t in range(tdim + 1):
        index_map, of_cell = cell_entities(parent, t)
        local = spanned_entities(tdim, t, np.eye(tdim + 1, dtype=bool)[order])
        entities.append(Entities(index_map, np.take_along_axis(of_cell, local, axis=1)))
    vertex_names = np.asarray(parent.geometry.input_global_indices)[x_dofs]
    return Cells(entities, x[x_dofs], vertex_names, internals.input_cell_indices(parent)), order


def exterior_facets(cells: Cells) -> NDArray:
    """Whether each (owned cell, facet) has no other cell.

    DOLFINx's own list is wrong for intervals without ghost cells.
    """
    index_map, facets = cells.entities[-2]
    facets = facets[: cells.entities[-1].index_map.size_local]
    counts = np.bincount(facets.ravel(), minlength=local_size(index_map))
    return share(index_map, counts, np.add)[facets] == 1


def with_further_ghosts(cells: Cells, wanted: NDArray) -> Cells:
    """The cells, and after them those of some global indices that this rank lacks."""
    cell_map = cells.entities[-1].index_map
    comm, wanted = lasting(cell_map.comm), np.setdiff1d(wanted, global_indices(cell_map))
    route, asked = Route.to_indices(comm, offsets(comm, cell_map.size_local), wanted)
    entities = []
    for index_map, of_cell in cells.entities:
        known = global_indices(index_map)
        arrived = route.reply(known[of_cell[asked]])
        ghosts = np.r_[index_map.ghosts, np.setdiff1d(arrived, known)]
        ranks = owners(offsets(comm, index_map.size_local), ghosts)
        larger = internals.index_map(comm, index_map.size_local, ghosts, ranks)
        local = larger.global_to_local(arrived.ravel()).reshape(arrived.shape)
        entities.append(Entities(larger, np.concatenate([of_cell, local])))
    return Cells(entities, *(np.concatenate([a, route.reply(a[asked])]) for a in cells[1:]))


def split_mesh(cell_type: mesh.CellType, cells: Cells) -> mesh.Mesh:
    """The mesh of the subcells, with no UFL domain."""
    tdim, cell_map = len(cells.entities) - 1, cells.entities[-1].index_map
    parts = [(cells.entities[0].index_map, 1), (cell_map, 1)]
    vertex_map, (old, centres) = joined_numbering(parts)
    simplices = old[cells.entities[0].of_cell]
    subcells = np.empty((len(simplices), tdim + 1, tdim + 1), dtype=np.int32)
    subcells[:, :, :-1] = simplices[:, sorted(sub_simplices(tdim, tdim - 1), reverse=True)]
    subcells[:, :, -1] = centres[:, None]

    x = np.empty((local_size(vertex_map), tdim))
    x[simplices] = cells.x
    x[centres] = x[simplices].mean(axis=1)
    last_name = lasting(cell_map.comm).allreduce(cells.vertex_names.max(initial=-1), op=MPI.MAX)
    names = np.empty(len(x), dtype=np.int64)
    names[simplices], names[centres] = cells.vertex_names, last_name + 1 + cells.names
    split = internals.partitioned_mesh(
        cell_type,
        vertex_map,
        joined_numbering([(cell_map, tdim + 1)])[0],
        subcells.reshape(-1, tdim + 1),
        x,
        (names, ((tdim + 1) * cells.names[:, None] + np.arange(tdim + 1)).ravel()),
    )
    return mesh.Mesh(split, None)
