"""Match the sides of a periodic cell, and make one entity of each set of images.

Every rank gets a list of all boundary facets: a surface's worth of data.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..parallel.exchange import global_indices, lasting, local_numbering, offsets
from .macro import Entities, MacroMesh, facet_entities


def identify_sides(macro: MacroMesh) -> tuple[list[Entities], NDArray]:
    """The mesh's entities with images identified, and the boundary that remains. Collective."""
    cells, facets = np.nonzero(macro.boundary)

    def everyones(rows: NDArray) -> NDArray:
        return np.concatenate(macro.comm.allgather(rows))

    simplices = everyones(macro.facet_vertices(cells, facets))
    normals = everyones(macro.outward_normals(cells, facets))
    tolerance = 3e-6 * macro.width  # mesh files round coordinates
    pairs = np.hstack([_match(simplices, normals, period, tolerance) for period in macro.periods])

    entities = []
    for t, (index_map, of_cell) in enumerate(macro.parent_entities[:-1]):
        local = of_cell[cells[:, None], facet_entities(macro.tdim, t)[facets]]
        images = everyones(global_indices(index_map)[local])[pairs].reshape(2, -1)
        entities.append(_quotient(macro.parent_entities[t], images))

    starts = offsets(macro.comm, len(cells))
    matched = np.isin(starts[macro.comm.rank] + np.arange(len(cells)), pairs)
    boundary = macro.boundary.copy()
    boundary[cells[matched], facets[matched]] = False
    return [*entities, macro.parent_entities[-1]], boundary


def _match(simplices: NDArray, normals: NDArray, period: NDArray, tolerance: float) -> NDArray:
    """The indices (2, pair) of facets (facet, vertex, coordinate) and of their images."""
    centres = simplices.mean(axis=1)
    sizes = np.linalg.norm(np.ptp(simplices, axis=1), axis=1)
    tree = KDTree(centres)
    pairs = []
    for shift in period, -period:
        _, near = tree.query(centres + shift, k=range(1, min(len(centres), 8) + 1))
        gaps = centres[near] - (centres + shift)[:, None]
        reach = np.maximum(sizes[:, None], sizes[near]) + tolerance
        facing = (
            (np.einsum("fnx,fx->fn", normals[near], normals) < -0.9)
            & (np.linalg.norm(gaps, axis=2) < reach)
            & (np.abs(np.einsum("fnx,fx->fn", gaps, normals)) < np.maximum(reach / 4, tolerance))
        )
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


def _quotient(entities: Entities, images: NDArray) -> Entities:
    """Renumber entities so that the pairs (2, pair) of global indices become one."""
    comm, (start, stop) = lasting(entities.index_map.comm), entities.index_map.local_range
    involved, links = np.unique(images, return_inverse=True)
    graph = coo_array((np.ones(images.shape[1]), links.reshape(2, -1)), shape=[len(involved)] * 2)
    _, classes = connected_components(graph, directed=False)
    keepers = involved[np.unique(classes, return_index=True)[1]][classes]
    dropped = involved[keepers != involved]

    old = global_indices(entities.index_map)
    found = np.isin(old, involved)
    old[found] = keepers[np.searchsorted(involved, old[found])]
    new = old - np.searchsorted(dropped, old)
    start, stop = np.array([start, stop]) - np.searchsorted(dropped, [start, stop])
    index_map, local = local_numbering(comm, stop - start, new)
    return Entities(index_map, local[entities.of_cell])
