"""Index arithmetic that NumPy has no one call for."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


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
