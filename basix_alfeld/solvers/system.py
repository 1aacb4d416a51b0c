"""A problem's free DOFs, and its matrices in them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..assembly.forms import Form, Unknown, checked_form
from ..conditions.constraints import Constraints, as_list
from ..parallel.exchange import anywhere
from ..space.layout import Functions, Layout, check_scalar_type, each
from .multigrid import Multigrid
from .petsc import multiply, random_vector

# The relative round-off of an assembled matrix's entries, with room for high degrees.
_ASYMMETRY = 1e-11


def constrain(a: Form, others: Sequence[Form], u: Functions | None, bcs: Any) -> Constraints:
    """The constraints of a problem whose forms and function must share one space. Collective."""
    layout: Layout = a.layouts[1]
    spaces = [each(V) for form in (a, *others) for V in form.function_spaces]
    if u is not None:
        for function in each(u):
            check_scalar_type(function)
        spaces.append([function.function_space for function in each(u)])
    if not all(map(layout.matches, spaces)):
        raise ValueError(
            "The test functions, the trial function and u must all be in one space. With blocks, u "
            "is a sequence that has a function for each."
        )
    is_repeated = u is not None and len(set(map(id, each(u)))) < len(each(u))
    if is_repeated or any(map(layout.is_shuffled, spaces)):
        raise ValueError(
            "One block has another's space or function. List the forms and the functions in one "
            "order, each with its own block's space, and with None for a form that is zero."
        )
    PETSc.garbage_cleanup(layout.comm)  # in parallel, PETSc frees earlier problems only when asked
    return Constraints(layout, as_list(bcs), order=a.order)


def square_form(a: Any, name: str, options: Any, u: Functions | None = None) -> Form:
    """A bilinear form, with every block that its test function, its trial function or u has."""
    if isinstance(u, list | tuple):
        return checked_form(a, 2, name, options, [function.function_space for function in u])
    compiled = checked_form(a, 2, name, options)
    return checked_form(
        compiled, 2, name, options, max(compiled.function_spaces, key=lambda V: len(each(V)))
    )


def field_splits(constraints: Constraints, u: Functions) -> list[tuple[str, PETSc.IS]]:
    """The free DOFs of each block, or else of each sub-space, named as DOLFINx names them."""
    layout, first = constraints.layout, constraints.numbering.starts[constraints.comm.rank]
    depth = len(layout.spaces[0].component())
    groups = [f.block if layout.is_blocked else (*f.path, 0)[depth] for f in layout.fields]
    of_dof, splits = constraints.by_dof(np.array(groups)), []
    for i in sorted(set(groups)):
        name = each(u)[i].name if layout.is_blocked else "f"
        indices = (first + np.flatnonzero(of_dof == i)).astype(PETSc.IntType)
        splits.append(
            (
                f"{i}" if name == "f" else f"{name}_{i}",
                PETSc.IS().createGeneral(indices, layout.comm),
            )
        )
    return splits


@contextmanager
def kept_on_failure(u: Functions) -> Iterator[None]:
    saved = [function.x.array.copy() for function in each(u)]
    try:
        yield
    except BaseException:
        for function, array in zip(each(u), saved, strict=True):
            function.x.array[:] = array
        raise


class ReducedMatrix:
    """Z^T A Z for a bilinear form. Calls are collective."""

    def __init__(self, form: Form, constraints: Constraints, multigrid: bool = False):
        self.form, self.constraints = form, constraints
        self._scatter = form.scatter(constraints.numbering, constraints.numbering)
        self.matrix = self._scatter.pattern.create_matrix()
        levels = Multigrid(constraints, self._scatter.couplings) if multigrid else None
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
