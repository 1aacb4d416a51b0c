"""The test of an answer, and the rule that stops an iteration. All three problems use both.

An answer y has a residual r, and r calls for a step d. The step estimates the error, which the
residual cannot: on fine meshes it is round-off long before the error is. But a solver that has
stopped gives small steps too, so r must also be small beside the terms of its own equation.
Each field and each equation is compared only with itself, so units do not matter.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..conditions.constraints import Constraints
from .petsc import Operator, multiply, random_vector

# Relative errors:
CONVERGED = 1e-10  # the step that shows this is still taken, and leaves far less
ACCURATE = 1e-8  # what the manual promises; more gets a warning
ROUND_OFF = 1e-6  # more than this may be an iteration that goes in circles
USELESS = 1e-3  # more gets an error

STALLED = 0.9  # a step that shrinks by no more than this has met round-off, or is not converging
_LAST_DIGITS = 1e-14  # a relative step that may repeat just because it cannot be added
SHRUNK = 1e-3  # a field that is only round-off is measured against this much of its largest size
_VANISHED = 1e-30  # below this much it is zero, though its steps may shrink for ever
_TINY = 1e-100  # a smaller field counts as zero in any units, before the squares in norms underflow
UNDERFLOW = 1e-130  # and so does a smaller residual


class System(NamedTuple):
    """Linear or linearised equations in the free DOFs. Calls are collective."""

    constraints: Constraints
    matrix: PETSc.Mat
    inverse: Operator  # roughly
    action: Operator  # the product with the matrix, without its round-off
    is_current: bool = True  # whether the matrix is the action's, and not an earlier one

    def softest_mode(self) -> NDArray:
        """Mostly that mode. No field of it is zero."""
        return self.inverse(random_vector(self.constraints))

    def influences(self) -> NDArray:
        """Entry (j, i): the size that field j, of size 1, would give field i if nothing cancelled.

        That is the answer to the terms that j has in all equations, with their signs made random.
        """
        constraints = self.constraints
        if len(constraints.parts) == 1:
            return np.zeros((1, 1))
        mode, signs, rows = self.softest_mode(), np.sign(random_vector(constraints, seed=1)), []
        for j, part in enumerate(constraints.parts):
            own = np.zeros_like(mode)
            own[part] = mode[part]
            answer = constraints.norms(self.inverse(signs * multiply(self.matrix, own)))
            # Stiff terms can move j by more than its size, and would then excuse any error.
            rows.append(answer / (max(constraints.norms(own)[j], answer[j]) or 1))
        return np.array(rows)


class Gauge:
    """Measures answers to one system. Calls are collective.

    Args:
        system: The equations.
        least: The least size of each field, such as that of its boundary data.
        peaks: The size that each field had at the start.
        shrunk: The least part of its peak that a field is measured against.
    """

    def __init__(
        self,
        system: System,
        least: NDArray | float = 0,
        peaks: NDArray | float = 0,
        shrunk: float = _VANISHED / CONVERGED,
    ):
        self.system, self.least, self.peaks = system, np.maximum(least, _TINY), peaks
        self.norms, self._shrunk = system.constraints.norms, shrunk

    def sizes(self, y: NDArray) -> NDArray:
        return np.maximum(self.norms(y), self.least)

    def scales(self, y: NDArray) -> NDArray:
        """The sizes, raised for a field that is zero but for round-off."""
        sizes = self.sizes(y)
        induced = (sizes[:, None] * self._influences).max(axis=0)
        return np.maximum(sizes, np.maximum(self._shrunk * self.peaks, induced))

    @cached_property
    def _influences(self) -> NDArray:
        return self.system.influences()

    def error(self, y: NDArray, residual: NDArray, changes: NDArray) -> float:
        """The relative error of y, whose residual calls for these changes in its fields."""
        constraints, scales = self.system.constraints, self.sizes(y)
        if not (changes <= CONVERGED * scales).all():
            scales = self.scales(y)
        rough = constraints.resized(random_vector(constraints), scales)
        system = self.system
        terms = self.norms(
            multiply(system.matrix, rough) if system.is_current else system.action(rough)
        )
        return max(_largest_ratio(changes, scales), _largest_ratio(self.norms(residual), terms))


class Steps:
    """The stopping rule: each field has converged, met round-off or vanished. Calls are collective.

    Args:
        gauge: The measure.
        last: The step that led to the start.

    Attributes:
        changes: How far each field had yet to go before the latest step.
    """

    def __init__(self, gauge: Gauge, last: NDArray):
        self._gauge, self._last = gauge, last
        self._smallest = np.full_like(gauge.norms(last), np.inf)

    def settles(self, y: NDArray, step: NDArray) -> bool:
        """Record the step that y calls for, and say whether to stop."""
        norms, sizes = self._gauge.norms, self._gauge.sizes(y)
        lengths = norms(step)
        # Steps that nearly repeat are a slow drift. Aitken's formula gives how many are to come.
        with np.errstate(all="ignore"):
            repeats = np.fmax(lengths / norms(step - self._last), 1)
        self.changes = lengths * np.where(lengths > _LAST_DIGITS * sizes, repeats, 1)

        converged = self.changes <= CONVERGED * sizes
        stalled = lengths > STALLED * self._smallest
        vanished = np.maximum(sizes, lengths) < _VANISHED * self._gauge.peaks
        self._last, self._smallest = step, np.minimum(self._smallest, lengths)
        return bool((converged | stalled | vanished).all())


def _largest_ratio(small: NDArray, large: NDArray) -> float:
    """With 0 / 0 as 0, and infinite for a NaN."""
    with np.errstate(all="ignore"):
        ratios = np.where(small == 0, 0, small / large)
    return float(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max())
