"""A problem's free DOFs, and its matrices in them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from ..assembly.forms import Form, Unknown
from ..conditions.constraints import Constraints
from ..mesh.parallel import anywhere
from ..space.layout import Layout, check_scalar_type
from .multigrid import Multigrid
from .petsc import multiply, random_vector

# The relative round-off of an assembled matrix's entries, with room for high degrees.
_ASYMMETRY = 1e-11


def constrain(a: Form, others: Sequence[Form], u: fem.Function | None, bcs: Any) -> Constraints:
    """The constraints of a problem whose forms and function must share one space. Collective."""
    layout: Layout = a.layouts[1]
    spaces = [V for form in (a, *others) for V in form.function_spaces]
    if u is not None:
        check_scalar_type(u)
        spaces.append(u.function_space)
    if not all(layout.matches(V) and V.component() == layout.space.component() for V in spaces):
        raise ValueError("The test functions, the trial function and u must all be in one space.")
    PETSc.garbage_cleanup(layout.comm)  # in parallel, PETSc frees earlier problems only when asked
    given = bcs if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
    return Constraints(layout, given, order=a.order)


@contextmanager
def kept_on_failure(u: fem.Function) -> Iterator[None]:
    saved = u.x.array.copy()
    try:
        yield
    except BaseException:
        u.x.array[:] = saved
        raise


class ReducedMatrix:
    """Z^T A Z for a bilinear form. Calls are collective."""

    def __init__(self, form: Form, constraints: Constraints, multigrid: bool = False):
        self.form, self.constraints = form, constraints
        self._scatter = form.scatter(constraints.numbering, constraints.numbering)
        self.matrix = self._scatter.pattern.create_matrix()
        levels = Multigrid(constraints, self._scatter.blocks) if multigrid else None
        self.multigrid = levels if levels and levels.levels else None

    def assemble(self, unknown: Unknown | None = None) -> None:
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


def by_columns(constraints: Constraints) -> Iterator[NDArray]:
    """For each field, a vector that is random in it and zero in the others. Not collective."""
    random = random_vector(constraints)
    for part in constraints.parts:
        x = np.zeros_like(random)
        x[part] = random[part]
        yield x


def is_symmetric(matrix: PETSc.Mat, constraints: Constraints) -> bool:
    """Whether each block of two fields is its mirror's transpose, to round-off. Collective."""
    sizes, differences = [], []
    for x in by_columns(constraints):
        product = multiply(matrix, x)
        sizes.append(constraints.norms(product))
        differences.append(constraints.norms(product - multiply(matrix, x, transpose=True)))
    # A block whose terms cancel is nothing but round-off, which its fields' own blocks bound.
    own = np.sqrt(np.diag(sizes))
    return bool((differences <= _ASYMMETRY * (sizes + 1e-3 * np.outer(own, own))).all())
