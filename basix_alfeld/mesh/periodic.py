"""Match the sides of a periodic cell, and make one entity of each set of images.

Every rank gets a list of all boundary facets: a surface's worth of data.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx.common import IndexMap
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..parallel.exchange import anywhere, global_indices, lasting, local_numbering, offsets, owners
from .cells import Cells, with_further_ghosts
from .macro import Entities, MacroMesh, Sides, facet_entities, facet_opposites

_MISFIT = 3e-6  # of two images, relative to the mesh's width: mesh files round coordinates


def match_sides(cells: Cells, exterior: NDArray, periods: NDArray) -> tuple[Cells, Sides]:
    """Find the exterior facets (owned cell, facet) that are images of one another. Collective.

    If the mesh has ghost cells, the cells that are returned have ghosts across those sides too.
    """
    cell_map, tdim = cells.entities[-1].index_map, cells.x.shape[2]
    comm, (own, facets) = lasting(cell_map.comm), np.nonzero(exterior)
    simplices = _everyones(comm, cells.x[own[:, None], facet_entities(tdim, 0)[facets]])
    inward = _everyones(comm, cells.x[own, facet_opposites(tdim)[facets]]) - simplices[:, 0]
    inward -= np.einsum("fv,fvx->fx", *_in_plane(simplices, inward))
    normals = -inward / np.linalg.norm(inward, axis=1, keepdims=True)
    tolerance = _MISFIT * np.linalg.norm(np.ptp(simplices, axis=(0, 1)))
    pairs = np.hstack([_match(simplices, normals, period, tolerance) for period in periods])

    starts = offsets(comm, len(own))
    mine = pairs.T[owners(starts, pairs[0]) == comm.rank]
    names = _everyones(comm, own + cell_map.local_range[0])[mine]
    if anywhere(comm, cell_map.num_ghosts):
        cells = with_further_ghosts(cells, names)
    local = cells.entities[-1].index_map.global_to_local(names.ravel()).reshape(names.shape)
    is_matched = np.isin(starts[comm.rank] + np.arange(len(own)), pairs)
    return cells, Sides(pairs, is_matched, local, _everyones(comm, facets)[mine])


def identify_sides(macro: MacroMesh, sides: Sides) -> None:
    """Make one entity of each set of images, and take the sides from the boundary. Collective."""
    (cells, facets), macro.sides, entities = np.nonzero(macro.exterior), sides, []
    for t, (index_map, of_cell) in enumerate(macro.parent_entities[:-1]):
        on_facets = of_cell[cells[:, None], facet_entities(macro.tdim, t)[facets]]
        joined, images = quotient(sides, index_map, on_facets)
        entities.append(Entities(joined, images.of_entry[of_cell]))
    macro.entities, macro.boundary = [*entities, macro.parent_entities[-1]], macro.exterior.copy()
    macro.boundary[cells[sides.is_matched], facets[sides.is_matched]] = False


def _everyones(comm: MPI.Comm, rows: NDArray) -> NDArray:
    return np.concatenate(comm.allgather(rows))


def _in_plane(simplices: NDArray, vectors: NDArray) -> tuple[NDArray, NDArray]:
    """The parts of vectors (..., coordinate) in the planes of facets (..., vertex, coordinate).

    Returns their multiples of the edges from each facet's first vertex, and those edges.
    """
    edges = simplices[..., 1:, :] - simplices[..., :1, :]
    gram = edges @ edges.swapaxes(-1, -2)
    return np.linalg.solve(gram, edges @ vectors[..., None])[..., 0], edges


def _faces(
    moved: NDArray, normals: NDArray, others: NDArray, their_normals: NDArray, tolerance: float
) -> NDArray:
    """Whether facets that a period has moved lie against others, shape (facet, other).

    The far bank of a narrow slot does not: it lies beside the facet, or leaves a gap all along.
    """
    gaps = others.mean(axis=2) - moved.mean(axis=1)[:, None]
    reach = np.maximum(
        *(np.linalg.norm(np.ptp(x, axis=-2), axis=-1) for x in (moved[:, None], others))
    )
    is_near = np.abs(np.einsum("fnx,fx->fn", gaps, normals)) < np.maximum(reach / 4, tolerance)
    middles, _ = _in_plane(others, moved.mean(axis=1)[:, None] - others[:, :, 0])
    overlaps = (middles > -_MISFIT).all(axis=2) & (middles.sum(axis=2) < 1 + _MISFIT)
    apart = others[:, :, :, None] - moved[:, None, None]  # (facet, other, vertex, vertex, x)
    clearances = np.minimum(
        np.einsum("fnabx,fx->fnab", apart, normals),
        -np.einsum("fnabx,fnx->fnab", apart, their_normals),
    )
    is_opposed = np.einsum("fnx,fx->fn", their_normals, normals) < -0.9
    return is_opposed & is_near & overlaps & (clearances.min(axis=(2, 3)) < tolerance)


def _match(simplices: NDArray, normals: NDArray, period: NDArray, tolerance: float) -> NDArray:
    """The indices (2, pair) of facets (facet, vertex, coordinate) and of their images."""
    centres = simplices.mean(axis=1)
    sizes = np.linalg.norm(np.ptp(simplices, axis=1), axis=1)
    tree = KDTree(centres)
    pairs = []
    for shift in period, -period:
        _, near = tree.query(centres + shift, k=range(1, min(len(centres), 8) + 1))
        facing = _faces(simplices + shift, normals, simplices[near], normals[near], tolerance)
        misfits = np.linalg.norm(simplices[near] - (simplices + shift)[:, None], axis=3)
        allowed = np.where(sizes > 0, np.minimum(tolerance, sizes / 100), tolerance)
        fits = facing & (misfits.max(axis=2) <= allowed[:, None])
        pairs.append(np.array([np.nonzero(fits)[0], near[fits]]))
        # Where a side ends in a step, a facet without an image lies beside one that has its own.
        taken = np.isin(near, near[fits])
        unmatched = (facing & ~taken).any(axis=1) & ~fits.any(axis=1)
        if unmatched.any() or not fits.any():
            suspects = simplices[unmatched if unmatched.any() else normals @ shift <= 0]
            suspects = suspects.reshape(-1, len(period))
            distances = KDTree(simplices.reshape(-1, len(period))).query(suspects + shift)[0]
            vertex = suspects[np.argmax(distances)]
            raise ValueError(
                f"The mesh's sides do not match under the period {period.tolist()}: the boundary "
                f"at the vertex {vertex.tolist()} has no matching image at "
                f"{(vertex + shift).tolist()}. Check the period, and mesh both sides alike "
                "(in Gmsh, with setPeriodic)."
            )
    return pairs[0]


class Images(NamedTuple):
    """How the local entries of an index map lie in its quotient."""

    of_entry: NDArray  # the quotient's local entry for each
    keepers: NDArray  # for each owned entry of the quotient, the owned one whose place it has


def quotient(sides: Sides, index_map: IndexMap, on_facets: NDArray) -> tuple[IndexMap, Images]:
    """The index map in which entries that are images of one another are one. Collective.

    `on_facets` has the local entries on each exterior facet, in an order that images share.
    """
    comm, (start, stop) = lasting(index_map.comm), index_map.local_range
    images = _everyones(comm, global_indices(index_map)[on_facets])[sides.pairs].reshape(2, -1)
    involved, links = np.unique(images, return_inverse=True)
    graph = coo_array((np.ones(images.shape[1]), links.reshape(2, -1)), shape=[len(involved)] * 2)
    _, classes = connected_components(graph, directed=False)
    keepers = involved[np.unique(classes, return_index=True)[1]][classes]
    dropped = involved[keepers != involved]

    old = global_indices(index_map)
    kept = np.flatnonzero(~np.isin(old[: stop - start], dropped))
    found = np.isin(old, involved)
    old[found] = keepers[np.searchsorted(involved, old[found])]
    joined, local = local_numbering(comm, len(kept), old - np.searchsorted(dropped, old))
    return joined, Images(local, kept)
