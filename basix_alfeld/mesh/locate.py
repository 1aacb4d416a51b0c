"""Find the cells that hold physical points."""

from __future__ import annotations

import zlib
from typing import NamedTuple

import numpy as np
from dolfinx import geometry
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from ..arrays import sorted_set
from ..internals import input_cell_indices
from ..parallel.failures import together
from .macro import MacroMesh, curved_indices

# A point is on a facet if it is only the round-off of its coordinates away.
_ON_FACET = 1e-15
_REACH = 1.2  # over a curved facet's height, which is known only at some points
_ASKEW = 0.01  # the angle by which the way to a curved facet may miss its normal


class Located(NamedTuple):
    """The points that fell to this rank. Each point falls to one rank."""

    total: int
    indices: NDArray
    cells: NDArray  # owned macro cells
    barycentric: NDArray  # (point, vertex)
    missing: NDArray  # the indices of the points that are outside the mesh


def locate(macro: MacroMesh, points: ArrayLike, may_miss: bool = False) -> Located:
    """Locate points (point, coordinate) that all ranks give alike. Collective.

    A point on the boundary is inside. A point between cells gets the same one on any partition.
    One that is outside is an error, unless it `may_miss`.
    """
    comm, tdim = macro.comm, macro.tdim
    with together(comm):
        x = _as_points(points, tdim)
    if len(set(comm.allgather(zlib.crc32(x.tobytes())))) > 1:
        raise ValueError("The ranks gave different points. Pass the same points on every rank.")
    tolerance = 1e-10 * macro.width + 1e-15 * macro.reach

    indices = cells = np.zeros(0, dtype=int)
    owned = np.arange(macro.num_owned * (tdim + 1), dtype=np.int32)
    padding = tolerance
    if macro.curved is not None:
        padding += 2 * (macro.curved.heights + macro.curved.doubts).max(initial=0)
    tree = geometry.bb_tree(macro.split, tdim, padding=padding, entities=owned)
    if len(owned) and len(x):
        boxes = geometry.compute_collisions_points(tree, x)
        indices = np.repeat(np.arange(len(x)), np.diff(boxes.offsets))
        pairs = sorted_set(indices * macro.num_owned + boxes.array // (tdim + 1))
        indices, cells = np.divmod(pairs, macro.num_owned)
    gradients = macro.barycentric_gradients(cells)
    barycentric = macro.barycentric(cells, x[indices, None, :tdim])[:, 0]
    depths = barycentric / np.linalg.norm(gradients, axis=1).T  # the distance from each facet
    reach = np.abs(macro.vertices[..., cells]).max(axis=(0, 1))
    barycentric[np.abs(depths) < _ON_FACET * reach[:, None]] = 0
    barycentric /= barycentric.sum(axis=1, keepdims=True)
    outside_by = -depths.min(axis=1)
    if macro.curved is not None:
        is_within, is_cut_off = _sides(macro, x[:, :tdim], indices, cells, depths, tolerance)
        outside_by = np.where(is_cut_off[indices], np.inf, np.where(is_within, 0, outside_by))

    # The least key wins: first the cells that need no tolerance, then by index in the input mesh.
    nowhere = np.iinfo(np.int64).max
    names = input_cell_indices(macro.parent)[cells]
    keys = np.where(
        outside_by <= tolerance, names + 2**60 * (barycentric.min(axis=1) < -1e-12), nowhere
    )
    best = np.full(len(x), nowhere)
    np.minimum.at(best, indices, keys)
    comm.Allreduce(MPI.IN_PLACE, best, op=MPI.MIN)
    best[x[:, tdim:].any(axis=1)] = nowhere
    if len(missing := np.flatnonzero(best == nowhere)) and not may_miss:
        point = x[missing[0], : 3 if x[missing[0], tdim:].any() else tdim].tolist()
        raise ValueError(
            f"Point {missing[0]}, {point}, is outside the mesh ({len(missing)} of {len(x)} points "
            "are). Give only points inside it or on its boundary, or give evaluate a value for the "
            "others, as in outside=np.nan."
        )
    won = np.flatnonzero((keys == best[indices]) & (keys < nowhere))
    won = won[np.unique(indices[won], return_index=True)[1]]
    return Located(len(x), indices[won], cells[won], barycentric[won], missing)


def _sides(
    macro: MacroMesh,
    x: NDArray,
    indices: NDArray,
    cells: NDArray,
    depths: NDArray,
    tolerance: float,
) -> tuple[NDArray, NDArray]:
    """What the nearest curved facet says of points that are near one. Collective.

    Args:
        macro: A curved mesh.
        x: All points.
        indices: With `cells`, the pairs of a point and a cell that may hold it.
        cells: See `indices`.
        depths: How far within each flat facet of its cell a pair's point is.
        tolerance: How far outside a point may be.

    Returns:
        For each pair, whether the point is within that facet of its cell. And for each point,
        whether it is beyond it.
    """
    curved, index = macro.curved, curved_indices(macro, macro.curved)[cells]
    assert curved is not None
    doubts = curved.doubts + tolerance
    reaches = np.append(_REACH * curved.heights + doubts, -1)
    pairs, facets = np.nonzero(np.abs(depths) <= reaches[index])
    near = index[pairs, facets]
    beyond, beside = curved[near].distances(x[indices[pairs]])
    is_over = (beside <= doubts[near] + _ASKEW * np.abs(beyond)) & (np.abs(beyond) <= reaches[near])
    pairs, near, beyond = pairs[is_over], near[is_over], beyond[is_over]

    least = np.full(len(x), np.inf)
    np.minimum.at(least, indices[pairs], np.abs(beyond))
    macro.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    is_nearest, is_inside = (
        np.abs(beyond) <= least[indices[pairs]] + tolerance,
        beyond <= doubts[near],
    )
    is_within, found = np.zeros(len(cells), dtype=bool), np.zeros(len(x), dtype=np.int8)
    is_within[pairs[is_nearest & is_inside]], found[indices[pairs[is_nearest & is_inside]]] = (
        True,
        1,
    )
    macro.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
    return is_within, np.isfinite(least) & (found == 0)


def _as_points(points: ArrayLike, tdim: int) -> NDArray:
    """Shape (point, 3), as DOLFINx wants them."""
    if np.imag(points).any():
        raise ValueError("A point has an imaginary part. Give real coordinates.")
    x = np.asarray(np.real(points), dtype=float)
    if x.ndim < 2:
        x = x.reshape(-1, 1 if tdim == 1 else x.size or tdim)
    if x.ndim != 2 or x.shape[1] not in (tdim, 3):
        raise ValueError(
            f"points must have one row a point and {tdim} columns, not shape {x.shape}."
        )
    for i in np.flatnonzero(~np.isfinite(x).all(axis=1))[:1]:
        raise ValueError(f"Point {i}, {x[i].tolist()}, is not finite, and so outside the mesh.")
    return np.ascontiguousarray(np.pad(x, ((0, 0), (0, 3 - x.shape[1])))) + 0.0
