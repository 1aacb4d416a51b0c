"""The test of an answer. Linear, nonlinear, bounded and eigenvalue solves all end with it.

An answer y has a residual r, and r calls for a step d. The step estimates the error, which the
residual cannot: on fine meshes it is round-off long before the error is. But the step comes from a
solver, which may be blind to a part of the equations. So each entry of r is also divided by the
size of its own row of the present equations. That needs no solver and gives a lower bound of the
error, and a step that falls far short of this bound says nothing.

Each field is compared only with itself, and each row too, so units do not matter.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...conditions.constraints import Constraints
from ...parallel.exchange import anywhere
from ..petsc.operators import Operator, random_vector

# Relative errors:
LAST_DIGITS = 1e-14  # a step this small may be lost in the addition
CONVERGED = 1e-10  # the step that shows this is still taken, and leaves far less
ACCURATE = 1e-8  # what the manual promises; more gets a warning
ROUND_OFF = 1e-6  # more than this may be an iteration that goes in circles
USELESS = 1e-3  # more gets an error

MARGIN = ACCURATE / CONVERGED  # the factor by which a step may underestimate the error
SHRUNK = 1e-3  # a field that is only round-off is measured against this much of its largest size
VANISHED = 1e-30  # below this much of that size it is zero, though its steps may shrink for ever
TINY = 1e-100  # a smaller field counts as zero in any units, before the squares in norms underflow
UNDERFLOW = 1e-130  # and so does a smaller residual
_SAMPLES = 6  # a row's terms may cancel on one random vector, but not on this many


class System(NamedTuple):
    """Linear or linearised equations in the free DOFs, and their solver. Calls are collective.

    Attributes:
        constraints: The free DOFs.
        action: The product with the equations' matrix, without that matrix's round-off.
        product: The same product by the cheapest means.
        inverse: A rough solve.
        is_faithful: Whether `inverse` is good enough by itself to show the size of an error.
        mask: Zero for each DOF that a bound holds, and one for the others.
        outdated: The product with the matrix that `inverse` was made for, if that is an older one.
        inverse_to: `inverse` with a relative tolerance, where each digit has its price.
    """

    constraints: Constraints
    action: Operator
    product: Operator
    inverse: Operator
    is_faithful: bool = True
    mask: NDArray | float = 1.0
    outdated: Operator | None = None
    inverse_to: Callable[[NDArray, float], NDArray] | None = None

    def random(self, seed: int = 0) -> NDArray:
        """A vector with entries between -1 and 1. Not collective."""
        return self.mask * random_vector(self.constraints, seed)

    def softest_mode(self) -> NDArray:
        """A vector that is mostly the softest mode, and in which no field is zero."""
        return self.inverse(self.random())

    def influences(self) -> NDArray:
        """Entry (j, i): the size that field j, of size 1, would give field i if nothing cancelled.

        That is the answer to the terms that j has in all equations, with their signs made random.
        """
        constraints = self.constraints
        if len(constraints.parts) == 1:
            return np.zeros((1, 1))
        signs, rows = np.sign(self.random(seed=1)), []
        for j, own in enumerate(constraints.by_field(self.softest_mode())):
            answer = constraints.norms(self.inverse(signs * self.product(own)))
            # Stiff terms can move j by more than its size, and would then excuse any error.
            rows.append(answer / (max(constraints.norms(own)[j], answer[j]) or 1))
        return np.array(rows)


class Estimate(NamedTuple):
    """A candidate for the answer, with the evidence by which it is judged.

    Attributes:
        y: The candidate.
        residual: Its residual, or that before its last step.
        changes: For each field, the norm of the change that this residual calls for.
        has_settled: Whether more steps would not help.
        corrections: How many steps of iterative refinement it has had.
    """

    y: NDArray
    residual: NDArray
    changes: NDArray
    has_settled: bool = True
    corrections: int = 0


class Answer(NamedTuple):
    """A vector of free DOFs, its relative error by `Gauge.error`, and its count of corrections."""

    y: NDArray
    error: float
    corrections: int = 0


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
        shrunk: float = VANISHED / CONVERGED,
    ):
        self.system, self.least, self.peaks = system, np.maximum(least, TINY), peaks
        self.norms, self._shrunk = system.constraints.norms, shrunk

    def sizes(self, y: NDArray) -> NDArray:
        """The norm of each field, or its least size if that is more."""
        return np.maximum(self.norms(y), self.least)

    def scales(self, y: NDArray) -> NDArray:
        """The sizes, raised for a field that is zero but for round-off."""
        sizes = self.sizes(y)
        induced = (sizes[:, None] * self._influences).max(axis=0)
        return np.maximum(sizes, np.maximum(self._shrunk * self.peaks, induced))

    @cached_property
    def _influences(self) -> NDArray:
        return self.system.influences()

    def _units(self, estimate: Estimate) -> NDArray:
        """The scales, unless the sizes already show convergence; those cost no solves."""
        sizes = self.sizes(estimate.y)
        return sizes if (estimate.changes <= CONVERGED * sizes).all() else self.scales(estimate.y)

    def relative_change(self, estimate: Estimate) -> float:
        """The largest change that a field calls for, over that field's scale."""
        return float(_ratios(estimate.changes, self._units(estimate)).max())

    def error(self, estimate: Estimate) -> float:
        """The test of an answer: its relative error, or infinity if the solver cannot tell that."""
        change, units = max(self.relative_change(estimate), LAST_DIGITS), self._units(estimate)
        if not np.isfinite(change):
            return np.inf
        is_explained = partial(self._explains, estimate.residual, change)
        return change if is_explained(units) or is_explained(self.scales(estimate.y)) else np.inf

    def _explains(self, residual: NDArray, error: float, units: NDArray) -> bool:
        """Whether a relative error in fields of these sizes could leave each row its residual."""
        system, constraints = self.system, self.system.constraints
        rows = old_rows = np.zeros(len(residual))
        for seed in range(_SAMPLES):
            rough = constraints.by_dof(units) * system.random(seed)
            rows = np.hypot(rows, np.abs(system.product(rough)))
            if system.outdated:
                old_rows = np.hypot(old_rows, np.abs(system.outdated(rough)))
            # Where the equations have softened, old factors give steps that are far too short.
            has_softened = anywhere(constraints.comm, (old_rows > MARGIN * rows).any())
            least_error = self.norms(_ratios(np.abs(residual), rows)).max()
            if least_error <= MARGIN * error and not has_softened:
                return True
        return False


def _ratios(small: NDArray, large: NDArray) -> NDArray:
    """The quotients, with 0 / 0 as 0, and infinity for a NaN."""
    with np.errstate(all="ignore"):
        ratios = np.where(small == 0, 0, small / large)
    return np.where(np.isnan(ratios), np.inf, ratios)
