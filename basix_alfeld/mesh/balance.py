"""Share a refined mesh out evenly among the ranks. Calls are collective.

A cell must stay on the rank of the cell that it came from. So the root is partitioned, with each
cell weighted by its descendants, and every mesh of the line is copied to follow it.
"""

from __future__ import annotations

from dataclasses import replace

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from mpi4py import MPI
from numpy.typing import NDArray

from .. import internals
from ..parallel.exchange import Route, anywhere, local_numbering, local_size, offsets, share
from ..reference.mapping import generic_axes
from .cells import sorted_cells
from .curved.bending import with_ghosts
from .macro import Ancestry, MacroMesh, Origin
from .seams import set_seams
from .split import split_cells

_BISECTIONS = 50  # of a coordinate, which is then known to round-off


def rebalanced(fine: MacroMesh) -> list[MacroMesh]:
    """Copies of a mesh and of those that it was refined from, coarsest first."""
    *_, root = line = fine.ancestors()
    weights = np.bincount(root.cells, minlength=root.macro.num_owned)
    centres = root.macro.vertices[..., : root.macro.num_owned].mean(axis=0).T
    ranks = _coordinate_bisection(fine.comm, centres, weights)
    copies: list[MacroMesh] = []
    coarse_places = np.zeros(0, dtype=np.int64)
    for old in (level.macro for level in reversed(line)):
        ranks = ranks[old.coarse.cells] if old.coarse else ranks
        route = Route(old.comm, ranks)
        places = route.reply(np.arange(len(route.send(ranks))))
        new = _copy(old, route, ranks, places)
        if old.coarse:
            _, cells, *simplices = old.coarse
            new.coarse = Ancestry(copies[-1], *map(route.send, (coarse_places[cells], *simplices)))
        if old.seams is not None:
            set_seams(new, route.send(old.seams.orders[: old.num_owned]))
        if old is not fine:  # which nobody has seen
            first = offsets(old.comm, old.num_owned)[old.comm.rank]
            source, cells = old.origin or (old, first + np.arange(old.num_owned))
            new.origin = Origin(source, route.send(cells))
        copies.append(new)
        coarse_places = places
    return copies


def _coordinate_bisection(comm: MPI.Comm, x: NDArray, weights: NDArray) -> NDArray:
    """A rank for each point (point, coordinate), by cutting each part across its longest side."""
    x = x @ (np.eye(x.shape[1]) + 1e-6 * generic_axes(x.shape[1]))  # so that no two are level
    ranks, counts = np.zeros(len(x), dtype=np.int64), np.zeros(comm.size, dtype=np.int64)
    counts[0] = comm.size  # of the ranks that share each part, which its first rank names
    while counts.max() > 1:
        ends = np.full((comm.size, 2, x.shape[1]), -np.inf)
        np.maximum.at(ends, ranks, np.stack([-x, x], axis=1))
        comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        ends[~np.isfinite(ends)] = 0
        axes, kept = ends.sum(axis=1).argmax(axis=1), (counts + 1) // 2
        low, high = ends[np.arange(comm.size), :, axes].T * [[-1], [1]]
        heights = x[np.arange(len(x)), axes[ranks]]
        whole = comm.allreduce(np.bincount(ranks, weights, comm.size))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = comm.allreduce(
                np.bincount(ranks, weights * (heights <= middle[ranks]), comm.size)
            )
            is_enough = below * counts >= whole * kept
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
        ranks += (kept * (counts > 1))[ranks] * (heights > high[ranks])
        parts = np.flatnonzero(counts > 1)
        counts[parts + kept[parts]], counts[parts] = (counts - kept)[parts], kept[parts]
    return ranks


def _copy(old: MacroMesh, route: Route, ranks: NDArray, places: NDArray) -> MacroMesh:
    """A mesh without seams or ancestry, with each owned cell at its place on its new rank."""
    new = split_cells(_parent(old, ranks, places), list(old.periods))
    new.stands_for_curve = route.send(old.stands_for_curve)
    if old.curved is not None:
        own = old.curved[old.curved.cells < old.num_owned]
        send = Route(old.comm, ranks[own.cells]).send
        flat = own.flat(new.vertices, send(places[own.cells]), send(own.facets))
        moved = replace(flat, series=send(own.series), tilt=send(own.tilt), lean=send(own.lean))
        new.curved = with_ghosts(new, moved)
    return new


def _parent(old: MacroMesh, ranks: NDArray, places: NDArray) -> mesh.Mesh:
    """The unsplit mesh of `_copy`, with straight cells."""
    comm, (vertex_map, vertices) = old.comm, old.parent_entities[0]
    owners = old.parent_entities[0].spread(np.repeat(ranks[:, None], old.tdim + 1, axis=1))
    route, numbers = Route(comm, owners[: vertex_map.size_local]), np.full(len(owners), -1)
    num_vertices = len(route.send(owners[: vertex_map.size_local]))
    first = offsets(comm, num_vertices)[comm.rank]
    numbers[: vertex_map.size_local] = route.reply(first + np.arange(num_vertices))
    numbers = share(vertex_map, numbers)

    counts = comm.allreduce(np.bincount(ranks, minlength=comm.size))
    cells, destinations = _with_neighbours(old, ranks)
    send, given = Route(comm, destinations).send, sorted_cells(old.parent)[0]
    cell_numbers = (np.cumsum(counts) - counts)[ranks] + places
    cell_map, local_cells = local_numbering(comm, int(counts[comm.rank]), send(cell_numbers[cells]))
    order = np.argsort(local_cells)
    arrived = send(numbers[vertices[cells]])[order]
    vertex_map, local = local_numbering(comm, num_vertices, arrived.ravel())
    local = local.reshape(arrived.shape)

    x = np.empty((local_size(vertex_map), old.tdim))
    names = np.empty(len(x), dtype=np.int64)
    x[local] = send(old.vertices[..., cells].transpose(2, 0, 1))[order]
    names[local] = send(given.vertex_names[cells])[order]
    cell_type, cell_names = old.parent.topology.cell_type, send(given.names[cells])[order]
    made = internals.partitioned_mesh(
        cell_type, vertex_map, cell_map, local, x, (names, cell_names)
    )
    return mesh.Mesh(made, ufl.Mesh(basix.ufl.element("P", cell_type.name, 1, shape=(old.tdim,))))


def _with_neighbours(old: MacroMesh, ranks: NDArray) -> NDArray:
    """Each owned cell with each rank that is to have it, shape (2, pair)."""
    wanted, facets = ranks[:, None], old.parent_entities[-2]
    if anywhere(old.comm, old.num_cells > old.num_owned):  # then the copy has ghost cells too
        own, of_cell = np.repeat(wanted, old.tdim + 1, axis=1), facets.of_cell[: old.num_owned]
        highest, lowest = facets.spread(own), old.comm.size - facets.spread(old.comm.size - own)
        wanted = np.c_[highest[of_cell], lowest[of_cell]]
    keys = np.unique(np.arange(old.num_owned)[:, None] * old.comm.size + wanted)
    return np.array(np.divmod(keys, old.comm.size))
