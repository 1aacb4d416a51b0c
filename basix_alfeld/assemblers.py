"""The public assemblers, and vectors to and from functions: in all DOFs, or in the free ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .assembly.blocks import check_no_block_is_lost
from .assembly.forms import Form, checked_form
from .conditions.constraints import BoundaryCondition, Constraints, as_list, shared_constraints
from .space.layout import Functions, Layout, check_scalar_type, each


def _form_of(first: Any, refill: Any, kind: type) -> Any:
    if refill is not None and not isinstance(first, kind):
        raise TypeError(
            f"With two arguments, the first is the PETSc.{kind.__name__} to refill and the second "
            "the form. Give conditions by name, as bcs=[...]."
        )
    return first if refill is None else refill


def _ready(a: Any, rank: int, caller: str) -> Form:
    compiled = checked_form(a, rank, f"The form of {caller}")
    if isinstance(a, list | tuple):
        check_no_block_is_lost(a, compiled.function_spaces)
    compiled.check_data()
    PETSc.garbage_cleanup(compiled.macro.comm)  # in parallel, PETSc frees objects only when asked
    return compiled


def _keeps_all(layout: Layout, bcs: Any) -> bool:
    """Whether vectors have all the layout's DOFs. Seams have equations, as conditions do."""
    return bcs is None and layout.macro.seams is None


def num_dofs(V: fem.FunctionSpace | ufl.MixedFunctionSpace) -> int:
    """The global dimension of a smooth, vector or mixed space. Collective.

    Raises:
        ValueError: If the space is not on a split mesh.

    Example:
        >>> ba.num_dofs(V)
        451
    """
    layout = Layout(list(V.ufl_sub_spaces()) if isinstance(V, ufl.MixedFunctionSpace) else V)
    return layout.size_global if _keeps_all(layout, None) else Constraints(layout, []).size


def assemble_scalar(M: ufl.Form | Form) -> Any:
    """The value of a functional, summed over the ranks, as a float or a complex. Collective.

    Raises:
        ValueError: As for `form`, and if the form has a test function.
        TypeError: As for `form`.
        NotImplementedError: As for `form`.

    Example:
        >>> round(ba.assemble_scalar(x[0] * dx), 12)
        0.5
    """
    return _ready(M, 0, "assemble_scalar").scalar()


def assemble_vector(
    L: ufl.Form | Form | PETSc.Vec,
    refill: ufl.Form | Form | None = None,
    *,
    bcs: Sequence[BoundaryCondition] | None = None,
) -> PETSc.Vec:
    """A linear form's assembled vector in the smooth DOFs. Collective.

    `assemble_vector(b, L)` replaces the values of `b`; `refill` is that L. With `bcs` the vector is
    in the DOFs that they leave free. It holds no lifting, so assemble the residual of a function
    that has the data.

    Raises:
        ValueError: As for `form`, and if the form is not linear or `b` has another size.
        TypeError: As for `form`.
        NotImplementedError: As for `form`.

    Example:
        >>> b = ba.assemble_vector(v * dx)
        >>> ba.assemble_vector(b, x[0] * v * dx).getSize()
        451
    """
    compiled = _ready(_form_of(L, refill, PETSc.Vec), 1, "assemble_vector")
    (layout,), values = compiled.layouts, compiled.vector()
    if not _keeps_all(layout, bcs):
        values = shared_constraints(layout, bcs).restrict(values)
    b: PETSc.Vec = (
        PETSc.Vec().createMPI((len(values), None), comm=layout.comm) if refill is None else L
    )
    _check_sizes([b.getOwnershipRanges()], [_starts(layout, len(values))])
    b.array[:] = values
    return b


def assemble_matrix(
    a: ufl.Form | Form | PETSc.Mat,
    refill: ufl.Form | Form | None = None,
    *,
    bcs: Sequence[BoundaryCondition] | None = None,
) -> PETSc.Mat:
    """A bilinear form's assembled matrix in the smooth DOFs. Collective.

    `assemble_matrix(A, a)` replaces the values of `A`; `refill` is that a. That is fastest if `A`
    came from this form. With `bcs` the rows and columns are the DOFs that they leave free.

    Raises:
        ValueError: As for `form`, and if the form is not bilinear or `A` has another size.
        TypeError: As for `form`.
        NotImplementedError: As for `form`.

    Example:
        >>> ba.assemble_matrix(a, bcs=[clamped]).getSize()
        (323, 323)
    """
    compiled = _ready(_form_of(a, refill, PETSc.Mat), 2, "assemble_matrix")
    key = tuple(as_list(bcs))
    if _keeps_all(compiled.layouts[0], bcs):
        scatter = compiled.unconstrained
    else:
        if compiled.constrained[0] != key:
            sides = _sides(compiled.layouts, key)
            compiled.constrained = key, compiled.scatter(*(side.numbering for side in sides))
        scatter = compiled.constrained[1]
    A: PETSc.Mat = None if refill is None else a
    if A is not None:
        ranges = A.getOwnershipRanges(), A.getOwnershipRangesColumn()
        _check_sizes(ranges, [numbering.starts for numbering in scatter.numberings])
    return scatter.assemble(compiled.contributions(), A)


def _sides(layouts: Sequence[Layout], bcs: Sequence[BoundaryCondition]) -> list[Constraints]:
    """The constraints of rows and columns. Each takes the conditions of its own space."""
    sides: list[list[BoundaryCondition]] = [[] for _ in layouts]
    for bc in bcs:
        V = getattr(bc, "function_space", None)
        holds = [V is not None and bool(layout.holders(V)) for layout in layouts]
        if V is not None and not any(holds):
            holds = [layout.block_of(V) is not None for layout in layouts]
        for side, is_own in zip(sides, holds, strict=True):
            if is_own or not any(holds):  # Constraints explains one that is for neither
                side.append(bc)
    return list(map(shared_constraints, layouts, sides))


def assign(
    source: PETSc.Vec | Functions,
    target: Functions | PETSc.Vec,
    *,
    bcs: Sequence[BoundaryCondition] | None = None,
) -> None:
    """Copy a vector in the DOFs of `assemble_matrix` to a function, or the other way. Collective.

    A function that is not smooth, as `Function.interpolate` leaves it, gives a nearby smooth one.

    Args:
        source: A `PETSc.Vec`, or a function. For blocks, a sequence of functions takes its place.
        target: The other of the two.
        bcs: The vector is in the DOFs that these leave free. The function gets their present data.

    Raises:
        ValueError: If the vector's size is not that of the function's space with these `bcs`.
        TypeError: Unless one of the two is a vector and the other a function.

    Example:
        >>> dofs = ba.assemble_matrix(a).createVecRight()
        >>> ba.interpolate(w, x[0])
        >>> ba.assign(w, dofs)
        >>> ba.assign(2 * dofs, w)
        >>> round(ba.assemble_scalar(w * dx), 12)
        1.0
    """
    x, u = (source, target) if isinstance(source, PETSc.Vec) else (target, source)
    if not (isinstance(x, PETSc.Vec) and all(isinstance(f, fem.Function) for f in each(u))):
        raise TypeError("assign takes one PETSc.Vec and one dolfinx.fem.Function, in either order.")
    for function in each(u):
        check_scalar_type(function, is_result=u is target)
    layout = Layout([f.function_space for f in each(u)])
    layout.macro.check_unmoved()
    constraints = None if _keeps_all(layout, bcs) else shared_constraints(layout, bcs)
    starts = layout.starts if constraints is None else constraints.numbering.starts
    if not np.array_equal(x.getOwnershipRanges(), starts):
        raise ValueError(
            f"The vector has {x.getSize()} entries and the space {starts[-1]} DOFs, or they are "
            "distributed differently. Make the vector with assemble_vector or A.createVecRight, "
            "and give all calls the same bcs."
        )
    if constraints is None and u is source:
        x.array[:] = layout.read(u)
    elif constraints is None:
        layout.write(x.array_r, u)
    elif u is source:
        x.array[:] = constraints.project(layout.read(u) - constraints.offset())
    else:
        layout.write(constraints.expand(x.array_r) + constraints.offset(), u)


def _starts(layout: Layout, count: int) -> Any:
    return np.cumsum([0, *layout.comm.allgather(count)])


def _check_sizes(given: Sequence[Any], needed: Sequence[Any]) -> None:
    if not all(map(np.array_equal, given, needed)):
        size, own = (tuple(int(starts[-1]) for starts in sides) for sides in (given, needed))
        raise ValueError(
            f"The form has size {own}, so it cannot refill a tensor of size {size}, or one that is "
            "distributed differently. Give both calls the same bcs."
        )
