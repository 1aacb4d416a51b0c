"""Iterative refinement: solve for the form's own action, with the matrix as a preconditioner.

Round-off in an assembled matrix of order 2m grows as h^-2m. In the action, which goes through
derivatives at the quadrature points, it grows as h^-m. The manual calls this residual correction.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...parallel.exchange import anywhere
from ..petsc.exceptions import own_exceptions
from ..petsc.operators import Operator, shell, solve
from ..report import show
from .gauge import (
    CONVERGED,
    LAST_DIGITS,
    SHRUNK,
    USELESS,
    VANISHED,
    Answer,
    Estimate,
    Gauge,
    System,
)

_MOST_STEPS = 12  # a step that is worth taking gains about three digits
_STALLED = 0.9  # a step that shrinks by no more than this has met round-off, or is not converging
STRICTEST_STEP = 1e-4  # a relative tolerance; a step needs no more, since another follows
_LOOSEST_STEP = 3e-2  # and this is enough for one that only has to show the error's size
_AIM = CONVERGED / 10  # what a step is to leave, so that the next is the last
_GMRES_RESTART, _GMRES_ITERATIONS = 100, 500
_GMRES_AIM = 1e-5  # low enough to find a mode that the preconditioner has all but lost
_GMRES_LEAST = 1e-2  # a step that gains less says nothing of the error


def refine(gauge: Gauge, residual: Operator, y: NDArray, last: NDArray | None) -> Estimate:
    """Take steps until each field has converged, met round-off or vanished. Collective.

    Args:
        gauge: The system and its measure.
        residual: The load less the forces, as a function of y.
        y: The start.
        last: The step that led to it. Without one, at least two steps are taken, since a single
            small step could come from a Jacobian that is too large.
    """
    comm = gauge.system.constraints.comm
    shortest = changes = np.full(len(gauge.system.constraints.parts), np.inf)
    tolerance = STRICTEST_STEP
    for count in range(1, _MOST_STEPS + 1):
        r = residual(y)
        step = r if anywhere(comm, not np.isfinite(r).all()) else step_for(gauge, r, y, tolerance)
        lengths, sizes = gauge.norms(step), gauge.sizes(y)
        if not np.isfinite(lengths).all():
            return Estimate(y, r, np.full_like(lengths, np.inf), False, count)
        if last is not None:
            changes = _distances(gauge, y, step, last)
            converged = changes <= CONVERGED * sizes
            stalled = lengths > _STALLED * shortest
            vanished = np.maximum(sizes, lengths) < VANISHED * gauge.peaks
            if (converged | stalled | vanished).all():
                return Estimate(y + step, r, changes, True, count)
        y, last, shortest = y + step, step, np.minimum(shortest, lengths)
        show(f"correction {count}, of relative size {(lengths / sizes).max():.0e}")
        left = max(tolerance * (lengths / sizes).max(), LAST_DIGITS)
        tolerance = float(np.clip(_AIM / left, STRICTEST_STEP, _LOOSEST_STEP))
    return Estimate(y, r, changes, False, count)


def unrefined(gauge: Gauge, residual: Operator, y: NDArray, is_linear: bool) -> Estimate:
    """The evidence for a vector that is to stay as it is. Collective.

    Unless the equations are linear, the system may not be their derivative. A second step then
    shows how many would be needed.
    """
    r = residual(y)
    step = step_for(gauge, r, y)
    changes = gauge.norms(step)
    if not is_linear and np.isfinite(changes).all():
        second = step_for(gauge, residual(y + step), y)
        changes = np.maximum(changes, _distances(gauge, y, second, step))
    return Estimate(y, r, changes)


def _distances(gauge: Gauge, y: NDArray, step: NDArray, last: NDArray) -> NDArray:
    """How far each field has yet to go.

    Steps that nearly repeat are a slow drift, and Aitken's formula gives how many are to come.
    """
    lengths = gauge.norms(step)
    with np.errstate(all="ignore"):
        repeats = np.fmax(lengths / gauge.norms(step - last), 1)
        return lengths * np.where(lengths > LAST_DIGITS * gauge.sizes(y), repeats, 1)


def refined_solution(
    system: System, residual: Operator, y: NDArray, least: NDArray | float = 0
) -> Answer:
    """Improve what the inverse gave for linear equations, and test it. Collective.

    Plain steps come first if the inverse is faithful, and GMRES follows if they fall short.
    """
    first, peaks, corrections = y, system.constraints.norms(y), 0
    for is_faithful in (True, False) if system.is_faithful else (False,):
        gauge = Gauge(system._replace(is_faithful=is_faithful), least, peaks, SHRUNK)
        estimate = refine(gauge, residual, y, first)
        corrections += estimate.corrections
        error = gauge.error(estimate)
        if estimate.has_settled and error <= CONVERGED:
            break
        y = estimate.y if error < USELESS else y
    return Answer(estimate.y, error, corrections)


def step_for(
    gauge: Gauge, residual: NDArray, y: NDArray, tolerance: float = STRICTEST_STEP
) -> NDArray:
    """The step that the residual of y calls for, or NaNs if it cannot be found. Collective.

    An inverse that is not faithful only preconditions GMRES.
    """
    system = gauge.system
    if system.is_faithful and system.inverse_to:
        return system.inverse_to(residual, tolerance)
    step = system.inverse(residual)
    if system.is_faithful:
        return step
    # GMRES is left-preconditioned, and sees each field in a unit of its own size.
    sizes = np.maximum(gauge.scales(y), gauge.norms(step))
    if not np.isfinite(sizes).all():
        return np.full_like(step, np.nan)
    units = system.constraints.by_dof(sizes)
    first_norm = np.linalg.norm(gauge.norms(step / units))
    operator = shell(system.constraints, lambda x: system.inverse(system.action(units * x)) / units)
    ksp = PETSc.KSP().create(operator.comm)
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
