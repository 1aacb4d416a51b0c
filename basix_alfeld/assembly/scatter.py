"""Add cell matrices in the reference basis to a PETSc matrix."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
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
    """Those of a coupling's cells that have `Projections`, and the couplings that they go to."""

    positions: NDArray
    targets: range


class Scatter:
    """Calls are collective.

    A matrix A of a cell with ties becomes S^T A S. That may reach other fields, so such cells get
    couplings of their own, after those that are given.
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
            self._all += [Coupling((i, j), (a, b)) for i, j in product(*reached)]
        return _Tied(positions, range(first, len(self._all)))

    def _projected(self, contributions: Iterable[Contribution]) -> Iterator[Contribution]:
        """The contributions, with those of tied cells moved to their own couplings."""
        for index, part, matrices in contributions:
            (positions, targets), start = self._tied[index], part.start or 0
            own = slice(*np.searchsorted(positions, [start, start + matrices.shape[2]]).tolist())
            if own.stop > own.start:
                tied = matrices[..., positions[own] - start].transpose(2, 0, 1)
                matrices[..., positions[own] - start] = 0
                for target in targets:
                    left, right = (self._projection(axis, index, target, own) for axis in (0, 1))
                    moved = tied if left is None else left.swapaxes(1, 2) @ tied
                    moved = moved if right is None else moved @ right
                    yield target, own, moved.transpose(1, 2, 0).copy()
            yield index, part, matrices

    def _projection(self, axis: int, source: int, target: int, part: slice) -> NDArray | None:
        """The block of S between two couplings' fields on one axis, or None if there is no S."""
        field, (fields, sites) = self._all[source].fields[axis], self._all[target]
        projections = self.numberings[axis].projections.get(field)
        return projections and projections.part(field, fields[axis], sites[axis].cells[part])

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
