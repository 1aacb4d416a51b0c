"""What the user is told of an answer's error: a line in the log, a warning or an exception."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..conditions.constraints import Constraints
from ..parallel.failures import warn_once
from .accuracy.gauge import ACCURATE, ROUND_OFF, USELESS, Answer, System
from .accuracy.probe import Recovery, known_answer, recovery
from .errors import SINGULAR, LinearSolveError, SingularError, thin_cell_hint
from .petsc.operators import Operator
from .preconditioner import Preconditioner
from .report import report


def allowed_error(tolerance: float) -> float:
    """The relative error that a user accepts by choosing this relative tolerance."""
    return max(ROUND_OFF, 10 * tolerance)  # no test of a residual promises the error exactly


def judge(answer: Answer, solver: Preconditioner, tolerance: float = ACCURATE) -> None:
    """Raise or warn if iterative refinement has left more than this relative error. Collective."""
    report(f"{answer.corrections} correction(s)")
    if not answer.error <= max(tolerance, USELESS):
        finding = f"Residual correction stopped at a relative error of {_size(answer.error)}."
        raise _no_answer(finding, solver)
    judge_error(answer.error, solver.constraints, tolerance)


def judge_error(error: float, constraints: Constraints, tolerance: float) -> None:
    """Report the relative error of an answer of some use, and warn if it is large. Collective."""
    report(f"estimated relative error {error:.0e}")
    if error <= tolerance:
        return
    message = (
        f"Round-off limits the solution to a relative error of {_size(error)}, above the tolerance "
        f"of {tolerance:.0e}. A coarser mesh with a higher degree loses fewer digits."
    )
    warn_once(constraints.comm, message + thin_cell_hint(constraints), RuntimeWarning)


def judge_uncorrected(answer: Answer, solver: Preconditioner, tolerance: float) -> None:
    """Warn if a solver that the user gave this relative tolerance has left far more. Collective."""
    report(f"estimated relative error {answer.error:.0e}, without correction")
    if not answer.error <= allowed_error(tolerance):
        message = (
            f"The solver stopped at a relative error of {_size(answer.error)}. Leave "
            "residual_correction on and snes_type out, or tighten the tolerances in petsc_options; "
            "absolute ones, such as ksp_atol and snes_atol, depend on your units."
        )
        hint = thin_cell_hint(solver.constraints)
        warn_once(solver.constraints.comm, message + hint, RuntimeWarning)


def check_balance(system: System, residual: Operator, y: NDArray, solver: Preconditioner) -> None:
    """Raise if y is only a huge rigid motion, beside which every step looks small. Collective.

    A solver that allows a null space gives that for a load that nothing balances. The residual is
    then as large as the forces of y, which is otherwise so only near the limits of round-off.
    """
    if solver.allows_null_space:
        norms = system.constraints.norms
        is_suspect = (norms(residual(y)) > USELESS * norms(system.action(y))).all()
        if is_suspect and recovery(system, known_answer(system, y)) is Recovery.NEVER:
            raise _no_answer("The solver's answer does not balance the load.", solver)


def _size(error: float) -> str:
    return (
        f"about {error:.0e}" if error < 1 else "1 or more" if np.isfinite(error) else "unknown size"
    )


def _no_answer(finding: str, solver: Preconditioner) -> LinearSolveError:
    hint, options = thin_cell_hint(solver.constraints), solver.options
    if not solver.is_direct:
        weak = "The solver may be too weak, or the problem singular."
        return LinearSolveError(f"{finding} {weak} {solver.advice()}{hint}")
    advice = f" If none of that helps: {options.advice()}" if options.chosen() else ""
    return SingularError(f"{finding} {SINGULAR}{hint}{advice}")
