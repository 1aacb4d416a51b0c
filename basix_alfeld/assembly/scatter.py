"""Add cell matrices in the reference basis to a PETSc matrix."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..parallel.failures import together
from ..scalars import parts
from ..space import kernel
from ..space.numbering import Numbering
from ..space.points import Site
from .pattern import Pattern


class Coupling(NamedTuple):
    """The cells on which one field's rows meet one field's columns."""

    fields: tuple[int, int]
    sites: tuple[Site, Site]
    part: int = 0  # 1 if their matrices are the imaginary part


# The index of a coupling, a part of its cells, and their matrices (row, column, cell).
Contribution = tuple[int, slice, NDArray]


class _Tied(NamedTuple):
    """The cells with `Projections` on some sites, and all fields that those mix on each axis."""

    positions: NDArray  # among the sites' cells
    sites: tuple[Site, Site]  # of those cells alone
    fields: tuple[tuple[int, ...], ...]
    first: int  # the first of their couplings, which run through the pairs of fields


class Scatter:
    """Calls are collective.

    A matrix A of a cell with ties becomes S^T A S. That may mix fields, so those cells get
    couplings of their own, after the ones that are given.
    """

    def __init__(self, rows: Numbering, columns: Numbering, couplings: Sequence[Coupling]):
        self.numberings, self.couplings = (rows, columns), couplings
        self._all, known = list(couplings), {}
        self._tied: list[_Tied] = []
        for coupling in couplings:
            fields = tuple(map(_mixed_with, self.numberings, coupling.fields))
            if (key := (*map(id, coupling.sites), fields, coupling.part)) not in known:
                known[key] = self._add_tied(coupling.sites, fields, coupling.part)
            self._tied.append(known[key])
        bundled = [(rows.bundles(i, a), columns.bundles(j, b)) for (i, j), (a, b), _ in self._all]
        self.pattern = Pattern(rows, columns, bundled)
        sides: dict[tuple, kernel.Side] = {}

        def side(axis: int, index: int) -> kernel.Side:
            numbering, (fields, sites, _) = self.numberings[axis], self._all[index]
            if (key := (id(numbering), fields[axis], id(sites[axis]))) not in sides:
                sides[key] = numbering.side(fields[axis], sites[axis], index >= len(couplings))
            return sides[key]

        self._sides = [(side(0, index), side(1, index)) for index in range(len(self._all))]

    def _add_tied(
        self, sites: tuple[Site, Site], fields: tuple[tuple[int, ...], ...], part: int
    ) -> _Tied:
        is_tied = np.zeros(len(sites[0].cells), dtype=bool)
        for numbering, own, site in zip(self.numberings, fields, sites, strict=True):
            if own[0] in numbering.projections:
                is_tied |= numbering.projections[own[0]].of_cell[site.cells] >= 0
        positions, first = np.flatnonzero(is_tied), len(self._all)
        a, b = (Site(site.rule, site.cells[positions]) for site in sites)
        if len(positions):
            self._all += [Coupling((i, j), (a, b), part) for i, j in product(*fields)]
        return _Tied(positions, (a, b), fields, first)

    def _prepared(self, contributions: Iterable[Contribution]) -> Iterator[Contribution]:
        """The contributions as the kernel takes them, with tied cells in their own couplings."""

        def batch(contribution: Contribution) -> tuple:
            return *map(id, self.couplings[contribution[0]].sites), contribution[1].start

        for _, alike in groupby(contributions, batch):
            pending: dict[int, tuple[_Tied, slice, NDArray]] = {}
            for index, part, matrices in alike:
                (fields, sites, _), tied, start = (
                    self.couplings[index],
                    self._tied[index],
                    part.start or 0,
                )
                for axis, numbering in enumerate(self.numberings):
                    basis = numbering.layout.bases[fields[axis]]
                    basis.orient(sites[axis].select(part), matrices, axis)
                own = slice(
                    *np.searchsorted(tied.positions, [start, start + matrices.shape[2]]).tolist()
                )
                if own.stop > own.start:
                    chosen = tied.positions[own] - start
                    if tied.first not in pending:
                        shape = [
                            n
                            for f, dim in zip(tied.fields, matrices.shape, strict=False)
                            for n in (len(f), dim)
                        ]
                        pending[tied.first] = tied, own, np.zeros((len(chosen), *shape))
                    i, j = (
                        mixed.index(field) for mixed, field in zip(tied.fields, fields, strict=True)
                    )
                    mapped = self._mapped(fields, tied, own, matrices[..., chosen])
                    pending[tied.first][2][:, i, :, j] += mapped
                    matrices[..., chosen] = 0
                if own.stop - own.start < matrices.shape[2]:
                    yield index, part, matrices
            for waiting in pending.values():
                yield from self._projected(*waiting)

    def _mapped(self, fields: tuple[int, int], tied: _Tied, part: slice, A: NDArray) -> NDArray:
        """From some tied cells' (row, column, cell), (cell, row, column) in their DOFs."""
        for numbering, field, site in zip(self.numberings, fields, tied.sites, strict=True):
            A = numbering.cell_map(field).apply(site.cells[part], A).swapaxes(0, 1)
        return A.transpose(2, 0, 1)

    def _projected(self, tied: _Tied, part: slice, blocks: NDArray) -> Iterator[Contribution]:
        """The blocks of S^T A S, from those of A (cell, field, row, field, column)."""
        A = blocks.reshape(len(blocks), blocks.shape[1] * blocks.shape[2], -1)
        for axis, view in enumerate([A.swapaxes(1, 2), A]):
            if projections := self.numberings[axis].projections.get(tied.fields[axis][0]):
                projections.apply(tied.sites[axis].cells[part], view)
        for k, (i, j) in enumerate(np.ndindex(blocks.shape[1], blocks.shape[3])):
            yield tied.first + k, part, blocks[:, i, :, j].transpose(1, 2, 0).copy()

    def assemble(
        self, contributions: Iterable[Contribution], A: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """Make a matrix, or refill `A`. Iterating over the contributions must not be collective."""
        pattern = self.pattern
        A = pattern.create_matrix() if A is None else A
        if not pattern.made(A):
            fresh = self.assemble(contributions)
            A.zeroEntries()
            A.assemble()
            A.axpy(1, fresh, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            fresh.destroy()
            return A
        with pattern.filling(A) as values, together(pattern.comm), np.errstate(all="ignore"):
            for index, part, matrices in self._prepared(contributions):
                kernel.add_matrices(
                    *self._sides[index],
                    part,
                    matrices,
                    pattern.pairs[index],
                    pattern.places,
                    [parts(array)[self._all[index].part] for array in values],
                )
        if self.numberings[0].scales is not None:
            right, left = A.createVecs()
            left.array[:], right.array[:] = (numbering.scales for numbering in self.numberings)
            A.diagonalScale(left, right)
            left.destroy(), right.destroy()
        return A


def _mixed_with(numbering: Numbering, field: int) -> tuple[int, ...]:
    """The fields that ties mix with one, which is among them."""
    return numbering.projections[field].fields if field in numbering.projections else (field,)
