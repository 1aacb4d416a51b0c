"""Judge an iteration by its steps.

The norm of a residual cannot: on fine meshes it is round-off long before the error is.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..conditions.constraints import Constraints

NEGLIGIBLE = 1e-12  # a relative error that is not worth another step
NEAR_FLOOR = 1e-11  # a relative step that is as likely to be round-off
_STALLED = (
    0.9  # steps that shrink by no more than this have met round-off, if they are as small as:
)
_OWN_NOISE = 1e-6  # of their own part of the solution
_OTHERS_NOISE = 1e-9  # or of the largest part, for a part whose solution is zero


class Steps:
    """The parts of a mixed space may have any units, so each must settle. Calls are collective.

    Args:
        constraints: The free DOFs.
        floor: The least size of each part, for a solution that is zero in the free DOFs.
        first_step: The step that led to the start, if there was one.
        tolerance: That of an iterative solver for the steps.

    Attributes:
        size: That of the last step, relative to the whole solution.
        error: An estimate of the relative error that it left.
    """

    def __init__(
        self,
        constraints: Constraints,
        floor: NDArray | float,
        first_step: NDArray | None,
        tolerance: float,
    ):
        self._norms, self._floor, self._tolerance = constraints.norms, floor, tolerance
        self._last = None if first_step is None else self._norms(first_step)
        self.size = self.error = 1.0
        self.has_settled = False

    def relative(self, step: NDArray, y: NDArray) -> float:
        """The size of a step that leads to y."""
        with np.errstate(all="ignore"):
            steps = self._norms(step).max()
            return float(steps and steps / np.maximum(self._norms(y), self._floor).max())

    def settles(self, step: NDArray, y: NDArray) -> bool:
        """Record a step that led to y, and say whether to stop."""
        steps, scales = self._norms(step), np.maximum(self._norms(y), self._floor)
        with np.errstate(all="ignore"):
            rates = (
                np.ones_like(steps)
                if self._last is None
                else np.nan_to_num(steps / self._last, nan=0)
            )
            left = steps * np.clip(rates, self._tolerance, 1)
            noise = np.maximum(_OWN_NOISE * scales, _OTHERS_NOISE * scales.max())
            stalled = (self._last is not None) & (rates > _STALLED) & (steps <= noise)
            self.size, self.error = (
                float(x.max() and x.max() / scales.max()) for x in (steps, left)
            )
        self._last = steps
        self.has_settled = bool(
            ((left <= NEGLIGIBLE * scales) | (steps <= NEAR_FLOOR * scales) | stalled).all()
        )
        return self.has_settled
