"""The public assemblers."""

from __future__ import annotations

from typing import Any

import ufl
from petsc4py import PETSc

from .forms import Form, form

_KINDS = "a functional", "a linear form", "a bilinear form"


def checked_form(a: ufl.Form | Form, rank: int, name: str, options: Any = None) -> Form:
    """`form(a)`, if it has this many arguments. Collective."""
    compiled = form(a, form_compiler_options=options)
    if compiled.rank != rank:
        raise ValueError(
            f"{name} must be {_KINDS[rank]}, with {rank} test and trial function(s), "
            f"but it is {_KINDS[compiled.rank]}."
        )
    compiled.macro.check_unmoved()
    return compiled


def _ready(a: ufl.Form | Form, rank: int, caller: str) -> Form:
    compiled = checked_form(a, rank, f"The form of {caller}")
    compiled.check_data()
    PETSc.garbage_cleanup(compiled.macro.comm)  # in parallel, PETSc frees objects only when asked
    return compiled


def assemble_scalar(M: ufl.Form | Form) -> float:
    """The value of a functional, summed over the ranks. Collective."""
    return _ready(M, 0, "assemble_scalar").scalar()


def assemble_vector(
    L: ufl.Form | Form | PETSc.Vec, refill: ufl.Form | Form | None = None
) -> PETSc.Vec:
    """A linear form's assembled vector in the smooth DOFs. Collective.

    `assemble_vector(b, L)` replaces the values of `b`.
    """
    compiled = _ready(L if refill is None else refill, 1, "assemble_vector")
    (layout,) = compiled.layouts
    b: PETSc.Vec = layout.create_vector() if refill is None else L
    _check_size((b.getSize(),), compiled)
    b.array[:] = compiled.vector()
    return b


def assemble_matrix(
    a: ufl.Form | Form | PETSc.Mat, refill: ufl.Form | Form | None = None
) -> PETSc.Mat:
    """A bilinear form's assembled matrix in the smooth DOFs, with no conditions. Collective.

    `assemble_matrix(A, a)` replaces the values of `A`. That is fastest if `A` came from this form.
    """
    compiled = _ready(a if refill is None else refill, 2, "assemble_matrix")
    A: PETSc.Mat = None if refill is None else a
    if A is not None:
        _check_size(A.getSize(), compiled)
    return compiled.unconstrained.assemble(compiled.contributions(), A)


def _check_size(size: tuple[int, ...], compiled: Form) -> None:
    if size != (needed := tuple(layout.size_global for layout in compiled.layouts)):
        raise ValueError(
            f"The form has size {needed}, so it cannot refill a tensor of size {size}."
        )
