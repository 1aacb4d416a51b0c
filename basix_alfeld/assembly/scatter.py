"""Add cell matrices in the reference basis to a PETSc matrix."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..parallel.failures import together
from ..space import kernel
from ..space.numbering import Numbering
from ..space.points import Site
from .pattern import Pattern


class Coupling(NamedTuple):
    """The cells on which one field's rows meet one field's columns."""

    fields: tuple[int, int]
    sites: tuple[Site, Site]


# The index of a coupling, a part of its cells, and their matrices (row, column, cell).
Contribution = tuple[int, slice, NDArray]


class _Tied(NamedTuple):
    """Those of a coupling's cells that have `Projections`, and the further couplings of those."""

    positions: NDArray
    targets: range


class Scatter:
    """Calls are collective.

    A matrix A of a cell with ties becomes S^T A S. What that has in other fields goes to further
    couplings, which come after those that are given.
    """

    def __init__(self, rows: Numbering, columns: Numbering, couplings: Sequence[Coupling]):
        self.numberings, self.couplings = (rows, columns), couplings
        self._all = list(couplings)
        self._tied = [self._add_tied(coupling) for coupling in couplings]
        bundled = [(rows.bundles(i, a), columns.bundles(j, b)) for (i, j), (a, b) in self._all]
        self.pattern = Pattern(rows, columns, bundled)
        sides: dict[tuple, kernel.Side] = {}

        def side(numbering: Numbering, field: int, site: Site) -> kernel.Side:
            if (key := (id(numbering), field, id(site))) not in sides:
                sides[key] = numbering.side(field, site)
            return sides[key]

        self._sides = [(side(rows, i, a), side(columns, j, b)) for (i, j), (a, b) in self._all]

    def _add_tied(self, coupling: Coupling) -> _Tied:
        is_tied, reached = np.zeros(len(coupling.sites[0].cells), dtype=bool), []
        for numbering, field, site in zip(self.numberings, *coupling, strict=True):
            projections = numbering.projections.get(field)
            reached.append((field,) if projections is None else projections.fields)
            is_tied |= projections is not None and projections.of_cell[site.cells] >= 0
        positions, first = np.flatnonzero(is_tied), len(self._all)
        if len(positions):
            a, b = (Site(site.rule, site.cells[positions]) for site in coupling.sites)
            self._all += [
                Coupling((i, j), (a, b)) for i, j in product(*reached) if (i, j) != coupling.fields
            ]
        return _Tied(positions, range(first, len(self._all)))

    def _projected(self, contributions: Iterable[Contribution]) -> Iterator[Contribution]:
        """The contributions after their ties, with those of the further couplings."""
        for index, part, matrices in contributions:
            (positions, targets), start = self._tied[index], part.start or 0
            own = slice(*np.searchsorted(positions, [start, start + matrices.shape[2]]).tolist())
            if own.stop > own.start:
                chosen = positions[own] - start
                tied = np.ascontiguousarray(matrices[..., chosen].transpose(2, 0, 1))
                project = partial(self._project, self.couplings[index], positions[own], tied)
                matrices[..., chosen] = project(self.couplings[index].fields)
                yield from ((i, own, project(self._all[i].fields).copy()) for i in targets)
            yield index, part, matrices

    def _project(
        self, source: Coupling, positions: NDArray, A: NDArray, fields: tuple[int, int]
    ) -> NDArray:
        """From some cells' A (cell, row, column), a block (row, column, cell) of S^T A S."""
        for axis, numbering in enumerate(self.numberings):
            projections = numbering.projections.get(source.fields[axis])
            if projections is not None:
                cells = source.sites[axis].cells[positions]
                S = projections.part(source.fields[axis], fields[axis], cells)
                A = A @ S if axis else S.swapaxes(1, 2) @ A
        return A.transpose(1, 2, 0)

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
            for index, part, matrices in self._projected(contributions):
                fields, sites = self._all[index]
                for axis, numbering in enumerate(self.numberings):
                    basis = numbering.layout.bases[fields[axis]]
                    basis.orient(sites[axis].select(part), matrices, axis)
                kernel.add_matrices(
                    *self._sides[index],
                    part,
                    matrices,
                    pattern.pairs[index],
                    pattern.places,
                    values,
                )
        if self.numberings[0].scales is not None:
            right, left = A.createVecs()
            left.array[:], right.array[:] = (numbering.scales for numbering in self.numberings)
            A.diagonalScale(left, right)
            left.destroy(), right.destroy()
        return A
