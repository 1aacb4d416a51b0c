"""What the three problem classes share: the checks of their arguments, and a solve's frame."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..assembly.forms import Form, checked_form
from ..conditions.constraints import Constraints, as_list
from ..parallel.exchange import anywhere
from ..parallel.failures import warn_once
from ..space.layout import Functions, Layout, check_scalar_type, each
from .errors import LinearSolveError
from .petsc.exceptions import guarded
from .petsc.options import Options
from .report import report, reporting


def constrain(a: Form, others: Sequence[Form], u: Functions | None, bcs: Any) -> Constraints:
    """The constraints of a problem whose forms and function must share one space. Collective."""
    layout: Layout = a.layouts[1]
    spaces = [each(V) for form in (a, *others) for V in form.function_spaces]
    if u is not None:
        for function in each(u):
            check_scalar_type(function, is_result=True)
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
    layout, splits = constraints.layout, []
    depth = len(layout.spaces[0].component())
    groups = [f.block if layout.is_blocked else (*f.path, 0)[depth] for f in layout.fields]
    for i in sorted(set(groups)):
        name = each(u)[i].name if layout.is_blocked else "f"
        label = f"{i}" if name == "f" else f"{name}_{i}"
        splits.append((label, constraints.index_set(np.equal(groups, i))))
    return splits


@contextmanager
def solving(
    name: str, constraints: Constraints, options: Options, solvers: Sequence[Any], u: Functions = ()
) -> Iterator[None]:
    """Frame one solve: report it, and if it fails raise on every rank and restore u. Collective.

    Args:
        name: That of the problem's class.
        constraints: The free DOFs.
        options: They are in PETSc's database for the length of the block.
        solvers: The PETSc objects that the user can reach.
        u: The functions that the block writes to.
    """
    comm, layout = constraints.comm, constraints.layout
    saved = [function.x.array.copy() for function in each(u)]
    try:
        with (
            reporting(comm, name),
            guarded(comm, *solvers),
            options.explaining(LinearSolveError),
            options.active(),
        ):
            layout.macro.check_unmoved()
            _warn_if_recording(constraints)
            copies = " (with a copy for each side of a seam)" if layout.macro.seams else ""
            report(
                f"{constraints.size:,} free DOFs of {layout.size_global:,}{copies}, in "
                f"{len(layout.fields)} field(s) on {comm.size} rank(s)"
            )
            yield
    except BaseException:
        for function, array in zip(each(u), saved, strict=True):
            function.x.array[:] = array
        raise


def _warn_if_recording(constraints: Constraints) -> None:
    pyadjoint = sys.modules.get("pyadjoint")  # which keeps the tape of dolfinx-adjoint
    if anywhere(constraints.comm, pyadjoint and pyadjoint.annotate_tape()):
        message = (
            "dolfinx-adjoint is recording, but it cannot record this solve, so its gradients will "
            "miss it. Solve the adjoint problem yourself, as the manual's recipes show. If no "
            "gradient depends on this solve, put it inside `with pyadjoint.stop_annotating():`."
        )
        warn_once(constraints.comm, message)
