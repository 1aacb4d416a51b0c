"""Small MPI patterns."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cache

import numpy as np
from dolfinx.common import IndexMap
from mpi4py import MPI
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from .. import internals

_COMMUNICATORS: dict[tuple[int, ...], MPI.Comm] = {}


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """The one communicator that this package uses for these ranks in this order. Collective.

    Each DOLFINx object has a copy of its own, which it frees. PETSc frees discarded objects only
    when asked on theirs, and mpi4py can hang if one that it has used is freed during an exception.
    """
    for known in MPI.COMM_WORLD, MPI.COMM_SELF:
        if comm.Compare(known) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = tuple(group.Translate_ranks(None, world))
    group.Free()
    world.Free()
    if ranks not in _COMMUNICATORS:
        _COMMUNICATORS[ranks] = comm.Dup()
    return _COMMUNICATORS[ranks]


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on some rank. Collective."""
    return comm.allreduce(bool(condition), op=MPI.LOR)


def offsets(comm: MPI.Comm, count: int) -> NDArray:
    """Where each rank's share starts, and the total. Collective."""
    return np.cumsum([0, *comm.allgather(int(count))])


def owners(starts: NDArray, indices: NDArray) -> NDArray:
    """The rank of each global index, given `offsets`."""
    return np.searchsorted(starts, indices, side="right") - 1


def global_indices(index_map: IndexMap) -> NDArray:
    """The global index of each owned and ghost entry."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def local_size(index_map: IndexMap) -> int:
    return index_map.size_local + index_map.num_ghosts


class Route:
    """Sends row i of any array to rank `destinations[i]`. Every call is collective."""

    def __init__(self, comm: MPI.Comm, destinations: NDArray):
        self.comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    @classmethod
    def to_indices(cls, comm: MPI.Comm, starts: NDArray, indices: NDArray) -> tuple[Route, NDArray]:
        """The route to the owners of global indices, and the local indices of those that arrive.

        `starts` is from `offsets`.
        """
        route = cls(comm, owners(starts, indices))
        return route, route.send(indices) - starts[comm.rank]

    @classmethod
    def to_owners(cls, index_map: IndexMap, entries: NDArray) -> tuple[Route, NDArray]:
        """The route to the owners of local entries, and the local indices of those that arrive."""
        indices = global_indices(index_map)[entries]
        comm = lasting(index_map.comm)
        return cls.to_indices(comm, offsets(comm, index_map.size_local), indices)

    def send(self, rows: NDArray) -> NDArray:
        """The rows that arrive here, by source rank."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: NDArray) -> NDArray:
        """Answer each row that arrived. The answers come in the order of the rows sent."""
        answers = self._exchange(rows, self._received, self._sent)
        answers[self._order] = answers.copy()
        return answers

    def _exchange(self, rows: NDArray, sent: NDArray, received: NDArray) -> NDArray:
        width = int(np.prod(rows.shape[1:]))
        arrived = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        self.comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [arrived, received * width])
        return arrived


def share(index_map: IndexMap, values: NDArray, combine: np.ufunc = np.maximum) -> NDArray:
    """For each owned and ghost entry, all ranks' values combined. Collective."""
    route, entries = Route.to_owners(index_map, np.arange(index_map.size_local, len(values)))
    shared = values.copy()
    combine.at(shared, entries, route.send(values[index_map.size_local :]))
    shared[index_map.size_local :] = route.reply(shared[entries])
    return shared


def local_numbering(comm: MPI.Comm, owned: int, indices: NDArray) -> tuple[IndexMap, NDArray]:
    """The index map in which this rank owns so many entries and has some global indices.

    Also returns their local indices. Collective.
    """
    starts = offsets(comm, owned)
    local = indices - starts[comm.rank]
    is_ghost = (local < 0) | (local >= owned)
    ghosts, ghost_index = np.unique(indices[is_ghost], return_inverse=True)
    local[is_ghost] = owned + ghost_index
    return internals.index_map(comm, owned, ghosts, owners(starts, ghosts)), local.astype(np.int32)


def joined_numbering(parts: Sequence[tuple[IndexMap, int]]) -> tuple[IndexMap, list[NDArray]]:
    """Give each entry of some index maps a run of indices in a new one. Collective.

    Args:
        parts: Index maps, each with the length of its runs.

    Returns:
        The new map and, for each part, the local index at which each entry's run starts.
    """
    comm = lasting(parts[0][0].comm)
    sizes = np.array(comm.allgather([part.size_local for part, _ in parts]))
    counts = sizes * [run for _, run in parts]
    first = (np.cumsum(counts) - counts.ravel()).reshape(counts.shape)
    old_first = np.cumsum(sizes, axis=0) - sizes
    owned = next_ghost = int(counts[comm.rank].sum())
    ghosts, ranks, starts = [], [], []
    for i, (part, run) in enumerate(parts):
        ghost_starts = first[part.owners, i] + run * (part.ghosts - old_first[part.owners, i])
        ghosts.append((ghost_starts[:, None] + np.arange(run)).ravel())
        ranks.append(np.repeat(part.owners, run))
        own = first[comm.rank, i] - first[comm.rank, 0] + run * np.arange(part.size_local)
        starts.append(np.r_[own, next_ghost + run * np.arange(part.num_ghosts)].astype(np.int32))
        next_ghost += run * part.num_ghosts
    return internals.index_map(comm, owned, np.concatenate(ghosts), np.concatenate(ranks)), starts


@cache
def limit_blas_threads() -> None:
    """Under MPI, give BLAS one thread a rank unless the user has chosen a number."""
    names = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"
    if MPI.COMM_WORLD.size > 1 and not any(name in os.environ for name in names):
        import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)

        threadpool_limits(1)
