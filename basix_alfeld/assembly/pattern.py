"""The sparsity of a distributed matrix, worked out on nodes rather than on single DOFs.

The values of a rank's matrix are one array that PETSc shares: the block of owned columns, the
block of the other columns, and then what this rank adds to the rows of other ranks.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..arrays import runs
from ..mesh.parallel import Route, anywhere, owners
from ..space.layout import Layout

_ATTRIBUTE = "basix_alfeld_values"


class Nodes(NamedTuple):
    """The global first DOFs (cell, node) of cells' nodes, and the nodes' sizes."""

    first: NDArray
    sizes: NDArray


class Pattern:
    """Calls are collective.

    Attributes:
        pairs: For each coupling, the index of each pair of nodes, shape (cell, row node, column node).
        places: For each pair, where its first row starts in the values, and the step to the next.
    """

    def __init__(self, rows: Layout, columns: Layout, couplings: Sequence[tuple[Nodes, Nodes]]):
        comm = self.comm = rows.comm
        self.shape = (rows.size_local, rows.size_global), (columns.size_local, columns.size_global)
        self._corner = int(rows.starts[comm.rank]), int(columns.starts[comm.rank])
        stride = columns.size_global
        keys, table, self.pairs = _distinct_pairs(couplings, stride)

        # Tell the owners of other ranks' rows about the pairs that this rank adds there.
        away = owners(rows.starts, keys // stride) != comm.rank
        destinations = owners(rows.starts, keys[away] // stride)
        arrived = Route(comm, destinations).send(np.c_[keys[away], table[away]])
        extra = arrived[~np.isin(arrived[:, 0], keys[~away])]
        extra = extra[np.unique(extra[:, 0], return_index=True)[1]]
        at = np.searchsorted(keys[~away], extra[:, 0])
        own_keys = np.insert(keys[~away], at, extra[:, 0])
        heights, widths = np.insert(table[~away], at, extra[:, 1:], axis=0).T
        row, column = np.divmod(own_keys, stride)

        places = np.empty((len(own_keys), 2), dtype=np.int64)
        in_block = (column >= self._corner[1]) & (column < self._corner[1] + columns.size_local)
        self._blocks, self._ends = [], [0]
        for chosen, shift in (in_block, self._corner[1]), (~in_block, 0):
            offsets, indices, places[chosen] = _rows(
                row[chosen] - self._corner[0],
                column[chosen] - shift,
                heights[chosen],
                widths[chosen],
                rows.size_local,
            )
            places[chosen, 0] += self._ends[-1]
            self._blocks.append((offsets, indices))
            self._ends.append(self._ends[-1] + len(indices))

        sent = table[away].prod(axis=1)
        self.places = np.empty((len(keys), 2), dtype=np.int64)
        self.places[~away] = np.delete(places, at + np.arange(len(at)), axis=0)
        self.places[away] = np.c_[self._ends[-1] + np.cumsum(sent) - sent, table[away, 1]]
        self.size = self._ends[-1] + int(sent.sum())
        self._route = Route(comm, np.repeat(destinations, sent))
        (start, step), (height, width) = (
            places[np.searchsorted(own_keys, arrived[:, 0])].T,
            arrived[:, 1:].T,
        )
        row_starts = np.repeat(start, height) + np.repeat(step, height) * runs(0 * height, height)
        self._arrivals = runs(row_starts, np.repeat(width, height))

    @property
    def bytes_sent(self) -> int:
        """What this rank sends in each assembly."""
        return 8 * (self.size - self._ends[-1])

    def create_matrix(self) -> tuple[PETSc.Mat, NDArray]:
        """A matrix of zeros, and its values."""
        values = np.zeros(self.size)
        # PETSc may rewrite the indices that it is given.
        blocks = [
            (offsets.copy(), indices.copy(), values[start:stop])
            for (offsets, indices), start, stop in zip(
                self._blocks, self._ends, self._ends[1:], strict=False
            )
        ]
        csr = blocks[0] if self.comm.size == 1 else tuple(blocks)
        A = PETSc.Mat().createAIJWithArrays(self.shape, csr, comm=self.comm)
        A.setAttr(_ATTRIBUTE, (self, values))
        return A, values

    def cleared_values(self, A: PETSc.Mat) -> NDArray | None:
        """Zero the values of a matrix from `create_matrix`; None if it is not, or was restructured."""
        pattern, values = A.getAttr(_ATTRIBUTE) or (None, None)
        intact = (
            pattern is self and A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"] == self._ends[-1]
        )
        offsets, indices = self._blocks[0]
        if intact and len(indices):  # see whether PETSc still reads this memory
            row = self._corner[0] + int(np.argmax(offsets > 0)) - 1
            values[0] = np.pi
            intact = A.getValue(row, self._corner[1] + indices[0]) == np.pi
        if anywhere(self.comm, not intact):
            return None
        values[:] = 0
        return values

    def finish(self, A: PETSc.Mat, values: NDArray) -> None:
        """Send the other ranks their rows, and tell PETSc that the values have changed."""
        np.add.at(values, self._arrivals, self._route.send(values[self._ends[-1] :]))
        A.assemble()


def _distinct_pairs(
    couplings: Sequence[tuple[Nodes, Nodes]], stride: int
) -> tuple[NDArray, NDArray, list[NDArray]]:
    """The sorted keys (row * stride + column) of pairs, their sizes (pair, 2), and `Pattern.pairs`."""
    keys = [r.first[:, :, None] * stride + c.first[:, None] for r, c in couplings]
    flat = np.concatenate([np.zeros(0, np.int64), *(k.ravel() for k in keys)])
    distinct, inverse = np.unique(flat, return_inverse=True)
    parts = np.split(inverse.astype(np.int32), np.cumsum([k.size for k in keys]))
    pairs = [part.reshape(k.shape) for part, k in zip(parts, keys, strict=False)]
    heights, widths = sizes = np.empty((2, len(distinct)), dtype=np.int64)
    for indices, (rows, columns) in zip(pairs, couplings, strict=True):
        heights[indices], widths[indices] = rows.sizes[:, None], columns.sizes
    return distinct, sizes.T, pairs


def _rows(
    row: NDArray, column: NDArray, heights: NDArray, widths: NDArray, num_rows: int
) -> tuple[NDArray, NDArray, NDArray]:
    """The CSR offsets and indices of sorted pairs of nodes, and the pairs' places."""
    first = np.flatnonzero(np.diff(row, prepend=-1))  # each row node's first pair
    count = np.diff(first, append=len(row))
    before = np.cumsum(widths) - widths
    length, height = np.diff(before[first], append=widths.sum()), heights[first]
    offsets = np.zeros(num_rows + 1, dtype=np.int64)
    offsets[1 + runs(row[first], height)] = np.repeat(length, height)
    np.cumsum(offsets, out=offsets)
    if offsets[-1] > np.iinfo(PETSc.IntType).max:
        raise OverflowError(
            "A rank's matrix has too many entries for PETSc's integers. Use more ranks."
        )
    places = np.c_[
        np.repeat(offsets[row[first]] - before[first], count) + before, np.repeat(length, count)
    ]
    every_row = runs(np.repeat(before[first], height), np.repeat(length, height), PETSc.IntType)
    return (
        offsets.astype(PETSc.IntType),
        runs(column, widths, PETSc.IntType).take(every_row),
        places,
    )
