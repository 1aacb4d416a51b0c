"""Residual correction: solve for the form's own action, with the matrix as a preconditioner.

Round-off in an assembled matrix of order 2m grows as h^-2m. In the action, which goes through
derivatives at the quadrature points, it grows as h^-m.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..parallel.exchange import anywhere
from .petsc import Operator, own_exceptions, shell, solve
from .steps import CONVERGED, SHRUNK, USELESS, Gauge, Steps, System

_MAX_STEPS = 12  # in each phase; a step that is worth taking gains about three digits
_GMRES_RESTART, _GMRES_ITERATIONS = 100, 500
_GMRES_AIM = 1e-5  # low enough to find a mode that the preconditioner has all but lost
_GMRES_LEAST = 1e-2  # a step that gains less says nothing of the error


class Answer(NamedTuple):
    y: NDArray
    error: float  # relative, by `Gauge.error`
    has_settled: bool  # whether more steps would not help


def correct(
    gauge: Gauge, residual: Operator, y: NDArray, last: NDArray, accelerated: bool = False
) -> Answer:
    """Take steps from y until they settle. Collective.

    Args:
        gauge: The system and its measure.
        residual: The load less the action on y.
        y: The start.
        last: The step that led to it.
        accelerated: Whether each step is GMRES on the action, and not just the system's inverse.
    """
    comm, steps = gauge.system.constraints.comm, Steps(gauge, last)
    for remaining in reversed(range(_MAX_STEPS)):
        r = residual(y)
        if anywhere(comm, not np.isfinite(r).all()):
            break
        step = step_for(gauge, r, y, accelerated)
        if anywhere(comm, not np.isfinite(step).all()):
            break
        has_settled = steps.settles(y, step)
        if has_settled or not remaining:
            return Answer(y + step, gauge.error(y, r, steps.changes), has_settled)
        y = y + step
    return Answer(y, np.inf, False)


def corrected_solution(
    system: System, residual: Operator, y: NDArray, least: NDArray | float, is_faithful: bool
) -> Answer:
    """Improve what the inverse gave for a linear system: by plain steps, then by GMRES. Collective.

    Plain steps are left out unless the inverse is faithful: they could be small but wrong.
    """
    gauge, first = Gauge(system, least, system.constraints.norms(y), SHRUNK), y
    if is_faithful:
        answer = correct(gauge, residual, y, first)
        if answer.has_settled and answer.error <= CONVERGED:
            return answer
        y = answer.y if answer.error < USELESS else y
    return correct(gauge, residual, y, first, accelerated=True)


def step_for(gauge: Gauge, residual: NDArray, y: NDArray, accelerated: bool) -> NDArray:
    """The step that the residual of y calls for, or NaNs if GMRES cannot find it. Collective."""
    system = gauge.system
    step = system.inverse(residual)
    if not accelerated:
        return step
    # GMRES is left-preconditioned, and sees each field in a unit of its own size.
    sizes = np.maximum(gauge.scales(y), gauge.norms(step))
    if not np.isfinite(sizes).all():
        return np.full_like(step, np.nan)
    units = system.constraints.by_dof(sizes)
    first_norm = np.linalg.norm(gauge.norms(step / units))
    operator = shell(system.matrix, lambda x: system.inverse(system.action(units * x)) / units)
    ksp = PETSc.KSP().create(system.matrix.comm)
    try:
        ksp.setOperators(operator)
        ksp.getPC().setType("none")
        ksp.setGMRESRestart(_GMRES_RESTART)
        ksp.setTolerances(rtol=_GMRES_AIM, atol=0, max_it=_GMRES_ITERATIONS)
        with own_exceptions():
            found = units * solve(ksp, step / units)
        has_gained = ksp.getResidualNorm() <= _GMRES_LEAST * first_norm
    finally:
        ksp.destroy(), operator.destroy()
    return found if has_gained else np.full_like(found, np.nan)


def probe(system: System) -> tuple[bool, bool]:
    """Whether a known answer comes back from its load: by the inverse alone, and at all.

    Collective. The answer is the softest mode, which shows a singular matrix, plus a constant,
    which shows round-off that ties a thin cell or a stiff part down. Pivots cannot tell: round-off
    gives fine meshes of high order tiny and negative ones too.
    """
    constraints = system.constraints
    mode = system.softest_mode()
    sizes = constraints.norms(mode)
    if not np.isfinite(sizes).all():
        return False, False
    # Half, so that it cannot cancel the mode.
    known = mode + constraints.resized(constraints.project(constraints.layout.ones), sizes / 2)

    def is_known(y: NDArray) -> bool:
        return bool((constraints.norms(y - known) <= USELESS * sizes).all())

    load = system.action(known)
    y = system.inverse(load)
    if is_known(y):
        return True, True
    residual = partial(linear_residual, system, load)
    return False, is_known(corrected_solution(system, residual, y, 0, is_faithful=False).y)


def linear_residual(system: System, load: NDArray, y: NDArray) -> NDArray:
    return load - system.action(y)
