"""Index arithmetic that NumPy has no one call for."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

_SPARSEST = 8  # up to this many places for a key, a table of all places is cheaper than a sort


def runs(starts: NDArray, lengths: NDArray, dtype: type = np.int64) -> NDArray:
    """The ranges from each start, of each length, joined."""
    ends = np.cumsum(lengths)
    shifts = np.repeat((starts - ends + lengths).astype(dtype), lengths)
    return np.add(shifts, np.arange(len(shifts), dtype=dtype), out=shifts)


def padded_groups(keys: NDArray) -> tuple[NDArray, NDArray]:
    """The distinct keys, and where each occurs: shape (key, occurrence), padded with -1."""
    order = np.argsort(keys, kind="stable")
    distinct, counts = np.unique(keys, return_counts=True)
    members = np.full((len(distinct), counts.max(initial=1)), -1)
    members[np.arange(members.shape[1]) < counts[:, None]] = order
    return distinct, members


def sorted_set(keys: NDArray) -> NDArray:
    """`np.unique`, which hashes integers and is then several times slower than this."""
    ordered = np.sort(keys, axis=None)
    return ordered[np.r_[True, ordered[1:] != ordered[:-1]][: len(ordered)]]


def distinct(keys: NDArray) -> tuple[NDArray, NDArray]:
    """`np.unique` of integers with its inverse. Keys that fill their range need no sorting."""
    if not keys.size or np.ptp(keys) > _SPARSEST * keys.size:
        return np.unique(keys, return_inverse=True)
    offsets = keys - keys.min()
    is_used = np.zeros(offsets.max() + 1, dtype=bool)
    is_used[offsets] = True
    return np.flatnonzero(is_used) + keys.min(), np.cumsum(is_used, dtype=np.int32)[offsets] - 1


def components(left: NDArray, right: NDArray) -> NDArray:
    """Labels from 0 for pairs of keys. Pairs that share a left or a right key have one label."""
    (lefts, i), (rights, j) = (np.unique(keys, return_inverse=True) for keys in (left, right))
    if len(rights) == len(right):  # no two pairs share a right key, as is most common
        return i
    size = len(lefts) + len(rights)
    graph = sparse.coo_array((np.ones(len(i), dtype=bool), (i, len(lefts) + j)), (size, size))
    return connected_components(graph, directed=False)[1][i]


def sparse_matrix(entries: Iterable[Sequence[NDArray]], shape: tuple[int, ...]) -> sparse.csr_array:
    """The sum of several sets of values, rows and columns. Those of a set are broadcast."""
    empty = np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    sets = (np.broadcast_arrays(*arrays) for arrays in (empty, *entries))
    values, rows, columns = (
        np.concatenate([a.ravel() for a in arrays]) for arrays in zip(*sets, strict=True)
    )
    return sparse.csr_array((values, (rows, columns)), shape)
