"""Index arithmetic that NumPy has no one call for."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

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
