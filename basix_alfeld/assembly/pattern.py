"""The sparsity of a distributed matrix, worked out on bundles rather than on single DOFs.

A row bundle and a column bundle that share a cell are a pair. It fills a dense patch of the matrix,
whose entry (i, j) is value number `start + i * step + j`. The pattern finds those two numbers.

A rank's values are numbered through three arrays: PETSc's part for owned columns, its part for the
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
from ..parallel.exchange import Route, anywhere, owners
from ..parallel.failures import together
from ..scalars import SCALAR
from ..space.numbering import Bundles, Numbering
from . import aij

_ATTRIBUTE = "basix_alfeld_pattern"

Bundled = tuple[Bundles, Bundles]  # the rows and the columns of a coupling


class _Pairs(NamedTuple):
    """The first row and column of some pairs' patches, and their sizes. Shape (pair,)."""

    row: NDArray
    column: NDArray
    height: NDArray
    width: NDArray

    def as_coupling(self) -> Bundled:
        """As if each pair had a cell of its own."""
        return (
            Bundles(self.row[:, None], self.height[:, None]),
            Bundles(self.column[:, None], self.width[:, None]),
        )


class _Graph(NamedTuple):
    """Which bundles meet. The matrix's entries are the indices of the pairs."""

    matrix: sparse.csr_array
    rows: Bundles  # sorted, shape (bundle,)
    columns: Bundles


class _Csr(NamedTuple):
    """A CSR pattern in which the rows of each bundle are stored once."""

    offsets: NDArray
    lines: sparse.csr_array
    heights: NDArray

    def csr(self) -> tuple[NDArray, NDArray, NDArray]:
        """New arrays of a matrix of zeros for PETSc, which may rewrite them."""
        indices = self.lines[np.repeat(np.arange(len(self.heights)), self.heights)].indices
        return (
            self.offsets.copy(),
            indices.astype(PETSc.IntType, copy=False),
            np.zeros(len(indices), SCALAR),
        )


class Pattern:
    """Calls are collective.

    Attributes:
        pairs: For each coupling, the index of each pair, shape (cell, row bundle, column bundle).
        places: For each pair, where its first row starts in the values, and the step to the next.
    """

    def __init__(self, rows: Numbering, columns: Numbering, couplings: Sequence[Bundled]):
        comm = self.comm = rows.comm
        self.shape = (rows.size_local, rows.size_global), (columns.size_local, columns.size_global)
        self._token = object()  # marks this pattern's matrices without keeping it alive
        own_rows = range(*rows.starts[comm.rank :][:2])
        own_columns = range(*columns.starts[comm.rank :][:2])

        # The owners of other ranks' rows must make room for the pairs that this rank adds there.
        sent = _pairs_outside(couplings, own_rows)
        destinations = owners(rows.starts, sent.row)
        arrived = _Pairs(*Route(comm, destinations).send(np.column_stack(sent)).T)
        graph, indices = _bundle_graph([*couplings, sent.as_coupling(), arrived.as_coupling()])
        *self.pairs, sent_indices, arrived_indices = indices

        self.places = np.zeros((graph.matrix.nnz, 2), dtype=np.int32)
        self._parts: list[_Csr] = []
        self._ends = [0]  # of the arrays of values
        self._place_own_rows(graph, own_rows, own_columns)
        self._place_sent(sent, sent_indices.ravel())
        self._route = Route(comm, np.repeat(destinations, sent.height * sent.width))
        self._arrivals = self._entries(arrived, arrived_indices.ravel())

    def _place_own_rows(self, graph: _Graph, own_rows: range, own_columns: range) -> None:
        """Add PETSc's two parts. It numbers owned columns from 0, and the others globally."""
        owned = slice(*np.searchsorted(graph.rows.first, [own_rows.start, own_rows.stop]))
        matrix = graph.matrix[owned]
        rows = Bundles(graph.rows.first[owned] - own_rows.start, graph.rows.sizes[owned])
        first, sizes = graph.columns
        is_own = (first >= own_columns.start) & (first < own_columns.stop)
        for chosen, shift in (is_own, own_columns.start), (~is_own, 0):
            columns = Bundles(first[chosen] - shift, sizes[chosen])
            self._add_part(matrix if chosen.all() else matrix[:, chosen], rows, columns)

    def _add_part(self, graph: sparse.csr_array, rows: Bundles, columns: Bundles) -> None:
        """Expand part of the bundle graph to CSR offsets and indices, and place its pairs.

        All rows of a bundle have the same columns, its line. So a pair's step is the line's length,
        and it starts in the bundle's first row, after the widths of the line's earlier pairs.
        """
        widths = columns.sizes[graph.indices]
        before = np.concatenate([[0], np.cumsum(widths)])  # each pair, in all lines joined
        line_offsets = before[graph.indptr]
        lengths, pairs_per_line = np.diff(line_offsets), np.diff(graph.indptr)

        offsets = np.zeros(self.shape[0][0] + 1, dtype=np.int64)
        offsets[1 + runs(rows.first, rows.sizes)] = np.repeat(lengths, rows.sizes)
        np.cumsum(offsets, out=offsets)

        shifts = self._ends[-1] + offsets[rows.first] - line_offsets[:-1]
        self.places[graph.data, 0] = np.repeat(shifts, pairs_per_line) + before[:-1]
        self.places[graph.data, 1] = np.repeat(lengths.astype(np.int32), pairs_per_line)

        indices = runs(columns.first[graph.indices], widths, PETSc.IntType)
        lines = sparse.csr_array(
            (np.ones(len(indices), dtype=bool), indices, line_offsets.astype(PETSc.IntType)),
            (len(lengths), self.shape[1][1]),
        )
        self._parts.append(_Csr(offsets.astype(PETSc.IntType), lines, rows.sizes))
        self._ends.append(self._ends[-1] + int(offsets[-1]))

    def _place_sent(self, sent: _Pairs, indices: NDArray) -> None:
        """Give the patches in other ranks' rows the third array, one after another."""
        areas = sent.height * sent.width
        self.size = self._ends[-1] + int(areas.sum())
        with together(self.comm):
            if self.size > np.iinfo(np.int32).max:
                raise OverflowError(
                    "A rank's part of the matrix has over 2^31 entries. Use more ranks."
                )
        self.places[indices, 0] = self._ends[-1] + np.cumsum(areas) - areas
        self.places[indices, 1] = sent.width

    def _entries(self, pairs: _Pairs, indices: NDArray) -> NDArray:
        """The numbers of the values of some pairs' patches, row by row."""
        start, step = np.repeat(self.places[indices], pairs.height, axis=0).T
        row_in_patch = runs(np.zeros_like(pairs.height), pairs.height)
        return runs(start + step * row_in_patch, np.repeat(pairs.width, pairs.height))

    @property
    def bytes_sent(self) -> int:
        """What this rank sends in each assembly."""
        return np.dtype(SCALAR).itemsize * (self.size - self._ends[-1])

    def create_matrix(self) -> PETSc.Mat:
        """A matrix of zeros."""
        parts = [part.csr() for part in self._parts]
        csr = parts[0] if self.comm.size == 1 else tuple(parts)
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
            outgoing = np.zeros(self.size - self._ends[-1], SCALAR)
            yield [own, others, outgoing]
            arrived, is_own = self._route.send(outgoing), self._arrivals < len(own)
            np.add.at(own, self._arrivals[is_own], arrived[is_own])
            np.add.at(others, self._arrivals[~is_own] - len(own), arrived[~is_own])
        A.assemble()


def _pairs_outside(couplings: Sequence[Bundled], own_rows: range) -> _Pairs:
    """The distinct pairs in other ranks' rows, without the empty ones."""
    found = [np.zeros((len(_Pairs._fields), 0), dtype=np.int64)]
    for rows, columns in couplings:
        cells, bundles = np.nonzero((rows.first < own_rows.start) | (rows.first >= own_rows.stop))
        grid = _Pairs(
            row=rows.first[cells, bundles, None],
            column=columns.first[cells],
            height=rows.sizes[cells, bundles, None],
            width=columns.sizes[cells],
        )
        found.append(np.reshape(np.broadcast_arrays(*grid), (len(grid), -1)))
    table = np.hstack(found)
    pairs = _Pairs(*table)
    filled = np.flatnonzero(pairs.height * pairs.width)
    keys = pairs.row[filled] * (pairs.column.max(initial=0) + 1) + pairs.column[filled]
    _, firsts = np.unique(keys, return_index=True)
    return _Pairs(*table[:, filled[firsts]])


def _distinct(side: Sequence[Bundles]) -> tuple[Bundles, list[NDArray]]:
    """The sorted distinct bundles, and the index among them of each one given."""
    first, inverse = distinct(np.concatenate([n.first.ravel() for n in side]))
    indices = _split_like(inverse.astype(np.int32), [n.first.shape for n in side])
    sizes = np.empty(len(first), dtype=np.int32)
    for index, bundles in zip(indices, side, strict=True):
        sizes[index] = bundles.sizes
    return Bundles(first, sizes), indices


def _bundle_graph(couplings: Sequence[Bundled]) -> tuple[_Graph, list[NDArray]]:
    """The graph, and for each coupling its `Pattern.pairs`."""
    row_bundles, rows = _distinct([rows for rows, _ in couplings])
    column_bundles, columns = _distinct([columns for _, columns in couplings])
    grids = [
        np.broadcast_arrays(r[:, :, None], c[:, None]) for r, c in zip(rows, columns, strict=True)
    ]
    i = np.concatenate([row_grid.ravel() for row_grid, _ in grids])
    j = np.concatenate([column_grid.ravel() for _, column_grid in grids])
    shape = len(row_bundles.first), len(column_bundles.first)
    matrix = sparse.csr_array((np.ones(len(i), dtype=bool), (i, j)), shape)  # merges repeats
    matrix.data = np.arange(matrix.nnz, dtype=np.int32)
    indices = matrix[i, j] if matrix.nnz else matrix.data
    shapes = [row_grid.shape for row_grid, _ in grids]
    return _Graph(matrix, row_bundles, column_bundles), _split_like(indices, shapes)


def _split_like(flat: NDArray, shapes: list[tuple[int, ...]]) -> list[NDArray]:
    parts = np.split(flat, np.cumsum([np.prod(shape) for shape in shapes]))
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]
