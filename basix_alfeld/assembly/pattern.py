"""The sparsity of a distributed matrix, worked out on nodes rather than on single DOFs.

A rank's values are numbered through three arrays: PETSc's block of owned columns, its block of the
other columns, and then what this rank adds to the rows of other ranks.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from ..arrays import distinct, runs
from ..mesh.failures import together
from ..mesh.parallel import Route, anywhere, owners
from ..space.numbering import Nodes, Numbering
from . import aij

_ATTRIBUTE = "basix_alfeld_pattern"


Coupling = tuple[Nodes, Nodes]


class _Block(NamedTuple):
    """A CSR pattern in which the rows of each node are stored once."""

    offsets: NDArray
    lines: sparse.csr_array
    heights: NDArray

    def csr(self) -> tuple[NDArray, NDArray, NDArray]:
        """New arrays of a matrix of zeros for PETSc, which may rewrite them."""
        indices = self.lines[np.repeat(np.arange(len(self.heights)), self.heights)].indices
        return (
            self.offsets.copy(),
            indices.astype(PETSc.IntType, copy=False),
            np.zeros(len(indices)),
        )


class Pattern:
    """Calls are collective.

    Attributes:
        pairs: For each coupling, the index of each pair, shape (cell, row node, column node).
        places: For each pair, where its first row starts in the values, and the step to the next.
    """

    def __init__(self, rows: Numbering, columns: Numbering, couplings: Sequence[Coupling]):
        comm = self.comm = rows.comm
        self.shape = (rows.size_local, rows.size_global), (columns.size_local, columns.size_global)
        row_range, column_range = (side.starts[comm.rank :][:2] for side in (rows, columns))
        self._token = object()  # marks this pattern's matrices without keeping it alive

        # The owners of other ranks' rows must make room for the pairs that this rank adds there.
        away = _pairs_outside(couplings, *row_range)
        destinations = owners(rows.starts, away[:, 0])
        arrived = Route(comm, destinations).send(away)
        extra = [(Nodes(*p.T[::2, :, None]), Nodes(*p.T[1::2, :, None])) for p in (away, arrived)]
        graph, row_nodes, column_nodes, pairs = _node_graph([*couplings, *extra])
        *self.pairs, sent_pairs, arrived_pairs = pairs

        self.places = np.zeros((graph.nnz, 2), dtype=np.int32)
        self._blocks: list[_Block] = []
        self._ends = [0]
        own_rows = slice(*np.searchsorted(row_nodes.first, row_range))
        graph, heights = graph[own_rows], row_nodes.sizes[own_rows]
        is_own = (column_nodes.first >= column_range[0]) & (column_nodes.first < column_range[1])
        for chosen, shift in (is_own, column_range[0]), (~is_own, 0):
            self._add_block(
                graph if chosen.all() else graph[:, chosen],
                Nodes(row_nodes.first[own_rows] - row_range[0], heights),
                Nodes(column_nodes.first[chosen] - shift, column_nodes.sizes[chosen]),
            )

        sent = away[:, 2] * away[:, 3]
        self.size = self._ends[-1] + int(sent.sum())
        with together(comm):
            if self.size > np.iinfo(np.int32).max:
                raise OverflowError(
                    "A rank's part of the matrix has over 2^31 entries. Use more ranks."
                )
        self.places[sent_pairs.ravel()] = np.c_[self._ends[-1] + np.cumsum(sent) - sent, away[:, 3]]
        self._route = Route(comm, np.repeat(destinations, sent))
        start, step, height, width = np.c_[self.places[arrived_pairs.ravel()], arrived[:, 2:]].T
        row_starts = np.repeat(start, height) + np.repeat(step, height) * runs(0 * height, height)
        self._arrivals = runs(row_starts, np.repeat(width, height))

    def _add_block(self, graph: sparse.csr_array, rows: Nodes, columns: Nodes) -> None:
        """Expand part of the node graph to CSR offsets and indices, and place its pairs."""
        widths = columns.sizes[graph.indices]
        before = np.concatenate([[0], np.cumsum(widths)])
        line_offsets = before[graph.indptr]  # of one row for each node
        lengths, counts = np.diff(line_offsets), np.diff(graph.indptr)
        offsets = np.zeros(self.shape[0][0] + 1, dtype=np.int64)
        offsets[1 + runs(rows.first, rows.sizes)] = np.repeat(lengths, rows.sizes)
        np.cumsum(offsets, out=offsets)
        shifts = self._ends[-1] + offsets[rows.first] - line_offsets[:-1]
        self.places[graph.data, 0] = np.repeat(shifts, counts) + before[:-1]
        self.places[graph.data, 1] = np.repeat(lengths.astype(np.int32), counts)

        line = runs(columns.first[graph.indices], widths, PETSc.IntType)
        lines = sparse.csr_array(
            (np.ones(len(line), dtype=bool), line, line_offsets.astype(PETSc.IntType)),
            (len(lengths), self.shape[1][1]),
        )
        self._blocks.append(_Block(offsets.astype(PETSc.IntType), lines, rows.sizes))
        self._ends.append(self._ends[-1] + int(offsets[-1]))

    @property
    def bytes_sent(self) -> int:
        """What this rank sends in each assembly."""
        return 8 * (self.size - self._ends[-1])

    def create_matrix(self) -> PETSc.Mat:
        """A matrix of zeros."""
        blocks = [block.csr() for block in self._blocks]
        csr = blocks[0] if self.comm.size == 1 else tuple(blocks)
        borrowing = PETSc.Mat().createAIJWithArrays(self.shape, csr, comm=self.comm)
        A = borrowing.duplicate()  # which owns its arrays, so that they last as long as it does
        borrowing.destroy()
        A.setAttr(_ATTRIBUTE, (self._token, aij.fingerprint(A)))
        return A

    def made(self, A: PETSc.Mat) -> bool:
        """Whether a matrix is from `create_matrix`, and still has this pattern."""
        token, fingerprint = A.getAttr(_ATTRIBUTE) or (None, None)
        return not anywhere(
            self.comm, token is not self._token or fingerprint != aij.fingerprint(A)
        )

    @contextmanager
    def filling(self, A: PETSc.Mat) -> Iterator[list[NDArray]]:
        """Yield the three arrays of values, as zeros. Then send the other ranks their rows."""
        with aij.values(A, np.diff(self._ends)) as (own, others):
            own[:], others[:] = 0, 0
            outgoing = np.zeros(self.size - self._ends[-1])
            yield [own, others, outgoing]
            arrived, is_own = self._route.send(outgoing), self._arrivals < len(own)
            np.add.at(own, self._arrivals[is_own], arrived[is_own])
            np.add.at(others, self._arrivals[~is_own] - len(own), arrived[~is_own])
        A.assemble()


def _pairs_outside(couplings: Sequence[Coupling], start: int, stop: int) -> NDArray:
    """The distinct pairs whose rows are not in a range, as rows (row, column, height, width)."""
    found = [np.zeros((0, 4), dtype=np.int64)]
    for rows, columns in couplings:
        cells, nodes = np.nonzero((rows.first < start) | (rows.first >= stop))
        entries = (
            rows.first[cells, nodes, None],
            columns.first[cells],
            rows.sizes[cells, nodes, None],
            columns.sizes[cells],
        )
        found.append(np.stack(np.broadcast_arrays(*entries), axis=2).reshape(-1, 4))
    pairs = np.concatenate(found)
    pairs = pairs[pairs[:, 2:].all(axis=1)]
    keys = pairs[:, 0] * (pairs[:, 1].max(initial=0) + 1) + pairs[:, 1]
    return pairs[np.unique(keys, return_index=True)[1]]


def _distinct(side: Sequence[Nodes]) -> tuple[Nodes, list[NDArray]]:
    """The sorted distinct nodes, and the index among them of each one given."""
    first, inverse = distinct(np.concatenate([n.first.ravel() for n in side]))
    indices = _split_like(inverse.astype(np.int32), [n.first.shape for n in side])
    sizes = np.empty(len(first), dtype=np.int32)
    for index, nodes in zip(indices, side, strict=True):
        sizes[index] = nodes.sizes
    return Nodes(first, sizes), indices


def _node_graph(
    couplings: Sequence[Coupling],
) -> tuple[sparse.csr_array, Nodes, Nodes, list[NDArray]]:
    """The graph of nodes, whose entries are the pairs' indices, its nodes, and `Pattern.pairs`."""
    (row_nodes, rows), (column_nodes, columns) = map(_distinct, zip(*couplings, strict=True))
    grids = [
        np.broadcast_arrays(r[:, :, None], c[:, None]) for r, c in zip(rows, columns, strict=True)
    ]
    ends = tuple(
        np.concatenate([grid.ravel() for grid in side]) for side in zip(*grids, strict=True)
    )
    shape = len(row_nodes.first), len(column_nodes.first)
    graph = sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), shape)
    graph.data = np.arange(graph.nnz, dtype=np.int32)
    pairs = graph[ends] if graph.nnz else graph.data
    return graph, row_nodes, column_nodes, _split_like(pairs, [grid[0].shape for grid in grids])


def _split_like(flat: NDArray, shapes: list[tuple[int, ...]]) -> list[NDArray]:
    parts = np.split(flat, np.cumsum([np.prod(shape) for shape in shapes]))
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]
