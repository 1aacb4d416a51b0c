"""A problem's equations in its free DOFs: residual, action and matrix. There is no policy here."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..assembly.forms import Form, Unknown
from ..conditions.constraints import Constraints
from ..parallel.exchange import anywhere
from ..space.layout import Functions, each
from .multigrid.hierarchy import Multigrid
from .petsc.operators import Operator, hold, multiply, random_vector

# The relative round-off of an assembled matrix's entries, with room for high degrees.
_ASYMMETRY = 1e-11


@dataclass(frozen=True, eq=False)
class Equations:
    """F(Z y + g) = load, for the free DOFs y. Calls are collective.

    Each solve makes its own, since an instance remembers its latest residual.

    Attributes:
        constraints: The Z.
        J: The Jacobian. For linear equations it is the bilinear form.
        offset: The g, in all owned DOFs.
        load: The load, in all owned DOFs.
        least: The least size of each field, at first that of its boundary data.
        F: The forces as a form in u, or None for linear equations.
        u: The functions whose place y takes in F and J. They are never written to.
        is_held: Which DOFs bounds hold where they are, or None. Those have no equation.
    """

    constraints: Constraints
    J: Form
    offset: NDArray
    load: NDArray
    least: NDArray
    F: Form | None = None
    u: Functions = ()
    is_held: NDArray | None = None
    _latest: list[NDArray] = field(default_factory=list, init=False)  # a y and its residual

    @classmethod
    def with_present_data(
        cls, constraints: Constraints, J: Form, load: NDArray, F: Form | None = None, u: Any = ()
    ) -> Equations:
        """The equations with the data that the conditions have now."""
        offset = constraints.offset()
        return cls(constraints, J, offset, load, constraints.offset_norms(offset), F, u)

    def holding(self, is_held: NDArray, least: NDArray) -> Equations:
        """The equations of the other DOFs, with these least sizes. Not collective."""
        return replace(self, is_held=is_held, least=least)

    @property
    def mask(self) -> NDArray | float:
        """Zero for each DOF that is held, and one for the others."""
        return 1.0 if self.is_held is None else 1.0 - self.is_held

    def dofs(self, y: NDArray) -> NDArray:
        """Z y + g."""
        return self.constraints.expand(y) + self.offset

    def forces(self, y: NDArray) -> NDArray:
        """F less the load, in all owned DOFs."""
        # The forces of g and of Z y are each large near the boundary, so these are summed first.
        if self.F is None:
            return self.J.vector(trial=self.dofs(y)) - self.load
        return self.F.vector(self.unknown(self.dofs(y))) - self.load

    def residual(self, y: NDArray) -> NDArray:
        """The load less F, in the free DOFs."""
        is_known = self._latest and np.array_equal(y, self._latest[0])
        if anywhere(self.constraints.comm, not is_known):
            with np.errstate(all="ignore"):
                self._latest[:] = y.copy(), -self.mask * self.constraints.restrict(self.forces(y))
        return self._latest[1]

    def action_at(self, y: NDArray) -> Operator:
        """The product with the Jacobian at y, without a matrix and its round-off."""
        constraints, J, mask, unknown = (
            self.constraints,
            self.J,
            self.mask,
            self.unknown(self.dofs(y)),
        )
        return lambda x: (
            mask * constraints.restrict(J.vector(unknown, constraints.expand(mask * x)))
        )

    def assemble(self, matrix: ReducedMatrix, y: NDArray) -> None:
        """Fill the matrix of J, or of a form that stands in for it, with its values at y."""
        matrix.assemble(self.unknown(self.dofs(y)))
        if self.is_held is not None:
            hold(matrix.matrix, self.is_held)

    def unknown(self, dofs: NDArray) -> Unknown:
        """What makes a form read these owned DOFs in the place of u."""
        layout = self.constraints.layout
        local = list(zip(layout.fields, layout.localise(dofs), strict=True))
        return [
            (function, [x for f, x in local if f.block == block])
            for block, function in enumerate(each(self.u))
        ]


class ReducedMatrix:
    """Z^T A Z for a bilinear form. Calls are collective.

    Attributes:
        matrix: The PETSc matrix.
        multigrid: The coarse levels that each assembly also fills, or None.
    """

    def __init__(self, form: Form, constraints: Constraints, multigrid: bool = False):
        self.form, self.constraints = form, constraints
        self._scatter = form.scatter(constraints.numbering, constraints.numbering)
        self.matrix = self._scatter.pattern.create_matrix()
        levels = Multigrid(constraints, self._scatter.couplings) if multigrid else None
        self.multigrid = levels if levels and levels.levels else None

    def twin(self) -> ReducedMatrix:
        """Another for the same form, with values of its own and no coarse levels."""
        twin = copy(self)
        twin.matrix, twin.multigrid = self._scatter.pattern.create_matrix(), None
        return twin

    def assemble(self, unknown: Unknown | None = None) -> None:
        """Fill the matrix with the form's present values. Raises unless they are finite."""
        contributions = self.form.contributions(unknown)
        if self.multigrid:
            self._scatter.assemble(self.multigrid.collecting(contributions), self.matrix)
            self.multigrid.assemble()
        else:
            self._scatter.assemble(contributions, self.matrix)
        row_sums = multiply(self.matrix, np.ones(len(self.constraints.free)))
        if anywhere(self.constraints.comm, not np.isfinite(row_sums).all()):
            raise ValueError(
                "The matrix is not finite. Check the form's coefficients for NaN or a division by "
                "zero."
            )

    def action(self, y: NDArray) -> NDArray:
        """The product with the matrix, without its round-off."""
        return self.constraints.restrict(self.form.vector(trial=self.constraints.expand(y)))


class Symmetry(NamedTuple):
    """Whether a matrix is its transpose, and the conjugate of that. For a real one they agree."""

    is_symmetric: bool
    is_hermitian: bool

    def __and__(self, other: Symmetry) -> Symmetry:
        return Symmetry(*(a and b for a, b in zip(self, other, strict=True)))


def symmetry_of(matrix: PETSc.Mat, constraints: Constraints) -> Symmetry:
    """That of each block of two fields and its mirror, to round-off. Collective."""
    sizes, differences = [], []
    for x in constraints.by_field(random_vector(constraints)):  # which is real
        product, mirrored = multiply(matrix, x), multiply(matrix, x, transpose=True)
        sizes.append(constraints.norms(product))
        differences.append([constraints.norms(product - y) for y in (mirrored, mirrored.conj())])
    # A block whose terms cancel is nothing but round-off, which its fields' own blocks bound.
    own = np.sqrt(np.diag(sizes))
    limits = _ASYMMETRY * (sizes + 1e-3 * np.outer(own, own))
    return Symmetry(*(differences <= limits[:, None]).all(axis=(0, 2)).tolist())
