"""From an iterate of Newton's method to a tested answer. Bounded solves end here too.

The preconditioner may be old, and the answer is measured through it. So once an answer looks good,
the preconditioner is itself tested on the equations at that answer. If it fails, it is renewed
there and the answer is measured again.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..accuracy.gauge import CONVERGED, ROUND_OFF, SHRUNK, Answer, Estimate, Gauge
from ..accuracy.refinement import refine, step_for, unrefined
from ..equations import Equations
from ..errors import LinearSolveError
from ..verdict import check_balance
from .jacobian import Jacobian

# Over this part of a true step, the residual's second difference is under this much of its first.
_PART, _STRAIGHT = 0.01, 0.2
_NEGLIGIBLE = 1e-3 * CONVERGED  # a relative step, even if a slow drift repeats it many times


def corrected(
    jacobian: Jacobian, equations: Equations, y: NDArray, last: NDArray | None, peaks: NDArray
) -> Answer | None:
    """The answer that iterative refinement reaches from y, or None if y is too far. Collective.

    Args:
        jacobian: The solver of the steps.
        equations: The present equations.
        y: The start.
        last: The step that led to it, if there was one.
        peaks: The size of each field in the initial guess.
    """

    def measure(y: NDArray, is_suspect: bool) -> Answer | None:
        jacobian.move_to(equations, y)
        sizes = Gauge(jacobian.system(), equations.least).sizes(y)
        system = jacobian.system(is_suspect * _NEGLIGIBLE * sizes.min(), is_suspect)
        gauge = Gauge(system, equations.least, peaks)
        estimate = refine(gauge, equations.residual, y, last)
        if not estimate.has_settled:
            return None
        jacobian.move_to(equations, estimate.y)
        if gauge.relative_change(estimate) <= CONVERGED:
            return Answer(estimate.y, gauge.error(estimate), estimate.corrections)
        return _at_round_off(jacobian, estimate, peaks, is_suspect)

    answer = _confirmed(jacobian, measure, y)
    return answer if answer and answer.error <= ROUND_OFF else None


def uncorrected(jacobian: Jacobian, equations: Equations, y: NDArray, peaks: NDArray) -> Answer:
    """y as it is, with its error. Collective."""

    def measure(y: NDArray, is_suspect: bool) -> Answer:
        gauge = Gauge(jacobian.system(is_suspect=is_suspect), equations.least, peaks)
        return Answer(y, gauge.error(unrefined(gauge, equations.residual, y, is_linear=False)))

    if not equations.constraints.norms(equations.residual(y)).any():
        return Answer(y, 0.0)
    jacobian.move_to(equations, y)
    if not jacobian.preconditioner.is_ready:  # not every kind of SNES asks for a Jacobian
        jacobian.renew("the answer has to be tested")
    return _confirmed(jacobian, measure, y) or Answer(y, np.inf)


def _confirmed(
    jacobian: Jacobian, measure: Callable[[NDArray, bool], Answer | None], y: NDArray
) -> Answer | None:
    """What `measure` makes of y, with a solver that is known to work at the answer.

    `measure` leaves the Jacobian at its answer. Raises `SingularError` if that is not unique.
    """
    solver = jacobian.preconditioner
    try:
        answer = measure(y, True)
        if answer is None:
            return None
        is_sound = np.isfinite(answer.error) and jacobian.is_sound()
    except LinearSolveError:  # as with an old preconditioner, which Newton's next step renews
        return None
    if not is_sound:
        jacobian.renew("the old one cannot measure the answer's error")
        solver.check_regular(jacobian.system())
        answer = measure(answer.y, False)
    if answer:
        check_balance(jacobian.system(), jacobian.equations.residual, answer.y, solver)
    return answer


def _at_round_off(
    jacobian: Jacobian, stalled: Estimate, peaks: NDArray, is_suspect: bool
) -> Answer | None:
    """The answer whose steps have stalled, if they are only round-off.

    Over a small part of a true step the residual is all but linear. Round-off is not.
    """
    y, residual, least = stalled.y, jacobian.equations.residual, jacobian.equations.least
    system = jacobian.system(is_suspect=is_suspect)
    gauge, here = Gauge(system, least, peaks, SHRUNK), residual(y)
    step = step_for(gauge, here, y)
    estimate = Estimate(y, here, gauge.norms(step))
    if not gauge.relative_change(estimate) <= ROUND_OFF:
        return None
    ahead, behind = (residual(y + part * step) for part in (_PART, -_PART))
    slope, bend = (
        gauge.norms(system.inverse(difference))
        for difference in (ahead - behind, ahead - 2 * here + behind)
    )
    matters = estimate.changes > _NEGLIGIBLE * Gauge(system, least, peaks).scales(y)
    if (matters & (bend < _STRAIGHT * slope)).any():
        return None
    return Answer(y, gauge.error(estimate), stalled.corrections)
