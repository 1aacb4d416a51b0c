"""Add cell matrices in the reference basis to a PETSc matrix."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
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


class Scatter:
    """Calls are collective."""

    def __init__(self, rows: Numbering, columns: Numbering, couplings: Sequence[Coupling]):
        self.numberings, self.couplings = (rows, columns), couplings
        bundled = [(rows.bundles(i, a), columns.bundles(j, b)) for (i, j), (a, b) in couplings]
        self.pattern = Pattern(rows, columns, bundled)
        sides: dict[tuple, kernel.Side] = {}

        def side(numbering: Numbering, field: int, site: Site) -> kernel.Side:
            if (key := (id(numbering), field, id(site))) not in sides:
                sides[key] = numbering.side(field, site)
            return sides[key]

        self._sides = [(side(rows, i, a), side(columns, j, b)) for (i, j), (a, b) in couplings]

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
            for index, part, matrices in contributions:
                fields, sites = self.couplings[index]
                for axis, numbering in enumerate(self.numberings):
                    numbering.prepare(fields[axis], sites[axis].select(part), matrices, axis)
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
