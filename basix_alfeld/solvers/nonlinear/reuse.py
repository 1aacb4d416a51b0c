"""When Newton's method renews its preconditioner, and how well it solves for each step.

These are pure functions of the steps so far. Work is counted in Krylov iterations, never by a
clock, so all ranks and all runs decide alike. Only speed depends on them: an answer has to pass
its test however it was found.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_ROUGHEST, _FINEST = 3e-3, 1e-6  # of an inexact step; a rougher one could leave Newton's path
_CONTRACTION = 0.5  # where steps shrink by less, Newton's method is far off and takes exact ones
_UNEVEN = 1e3  # a KSP's one norm would overlook a field that is this much smaller than another
_MOST_STEPS = 1000  # spread over this many, a renewal costs nothing
# Measured with MUMPS: assembling and factorising costs this many iterations, and one more for each
# so many operations that it takes for an entry of the factors.
_LEAST_RENEWAL, _OPERATIONS = 7, 150


class Step(NamedTuple):
    """The record of one of Newton's steps.

    Attributes:
        work: How often its linear solve applied the preconditioner.
        digits: How many that solve gained.
        needs_exact: Whether the next step must be exact, by the function of that name.
    """

    work: int
    digits: float
    needs_exact: bool = False


def needs_exact(sizes: NDArray, shrinkage: NDArray) -> bool:
    """Whether an inexact step would be unsafe, given each field's size and ratio of steps."""
    is_uneven = sizes.max() > _UNEVEN * sizes[sizes > 0].min(initial=np.inf)
    return bool(is_uneven or (shrinkage > _CONTRACTION).any())


def renewal_cost(operations: float) -> float:
    """The work of a renewal whose factors take this many operations for each entry."""
    return _LEAST_RENEWAL + operations / _OPERATIONS


def reason_to_renew(steps: Sequence[Step], cost: float) -> str | None:
    """Why a preconditioner that has served these steps should be renewed, or None to keep it.

    As iterations grow, a renewal pays once a digit costs more than it has on average.
    """
    if not steps:
        return None
    *earlier, latest = steps
    if latest.needs_exact:
        return "Newton's method is far off, or the fields differ much in size"
    if len(steps) >= _MOST_STEPS:
        return f"the old one has served {len(steps)} steps"
    work, digits = cost + sum(s.work for s in earlier), sum(s.digits for s in earlier)
    if latest.work > steps[0].work and latest.work * digits > latest.digits * work:
        return f"the old one needed {latest.work} iterations, and at first {steps[0].work}"
    return None


def reason_by_lag(lag: int, served: int, restarts: bool) -> str | None:
    """The same for `snes_lag_preconditioner`, whose count `restarts` with a solve or persists."""
    is_due = lag > 0 and (restarts or served >= lag)
    return f"snes_lag_preconditioner is {lag}" if is_due else None


def most_iterations(steps: Sequence[Step], cost: float) -> int:
    """The iterations beyond which a new preconditioner would surely have been cheaper."""
    return int(2 * (cost + (steps[0].work if steps else 1)))


def forcing_term(residual_ratio: float) -> float:
    """The relative tolerance for an inexact step, after one that shrank the residual so.

    It is Eisenstat and Walker's second choice: about the error that the linearisation will have.
    """
    return float(np.clip(min(residual_ratio, 1) ** 2, _FINEST, _ROUGHEST))
