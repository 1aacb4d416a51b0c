"""Residual correction: solve for the form's own action, with the matrix as a preconditioner.

Round-off in an assembled matrix of order 2m grows as h^-2m. In the action, which goes through
derivatives at the quadrature points, it grows as h^-m.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..conditions.constraints import Constraints
from .petsc import Operator, random_vector, shell, solve
from .steps import NEAR_FLOOR, Steps

_MAX_STEPS, _KRYLOV_SIZE = 25, 30
_SLOW = 1 / 30  # plain steps that shrink by no more than this would crawl or diverge


class Corrector(NamedTuple):
    """Calls are collective."""

    constraints: Constraints
    matrix: PETSc.Mat
    inverse: Operator  # of the matrix, roughly
    action: Operator
    tolerance: float = 0.0  # of an iterative inverse

    def correct(
        self, residual: Operator, y: NDArray, floor: NDArray | float = 0
    ) -> tuple[NDArray, float]:
        """Improve a first solution y until the corrections are round-off.

        Args:
            residual: The load less the action on y.
            y: What `inverse` gives for the load.
            floor: As for `Steps`.

        Returns:
            The solution and an estimate of its relative error.
        """
        steps, accelerated = Steps(self.constraints, floor, y, self.tolerance), False
        for _ in range(_MAX_STEPS):
            step, last = self.inverse(residual(y)), steps.size
            size = steps.relative(step, y + step)
            if not np.isfinite(size):
                return y, np.inf
            accelerate = accelerated or size > max(_SLOW * last, NEAR_FLOOR)
            if accelerate:
                step = self._krylov(step)
            y = y + step
            settled = steps.settles(step, y)
            if accelerate:  # the rate of one cycle says little of the next, so go on to the floor
                settled = steps.size < NEAR_FLOOR or (accelerated and not steps.size < last / 2)
            if settled:
                break
            accelerated = accelerate
        return y, steps.size if accelerate else steps.error

    def _krylov(self, step: NDArray) -> NDArray:
        """One cycle of left-preconditioned GMRES."""
        operator = shell(self.matrix, lambda x: self.inverse(self.action(x)))
        ksp = PETSc.KSP().create(self.matrix.comm)
        ksp.setOperators(operator)
        ksp.getPC().setType("none")
        ksp.setTolerances(rtol=1e-5, max_it=_KRYLOV_SIZE)
        try:
            return solve(ksp, step)
        finally:
            ksp.destroy(), operator.destroy()

    def solve(self, b: NDArray) -> tuple[NDArray, float]:
        """Solve `action(y) = b`. Returns y and an estimate of its relative error."""
        return self.correct(lambda y: b - self.action(y), self.inverse(b))

    def is_singular(self) -> bool:
        """Whether the softest mode of the matrix cannot be recovered from its own load.

        Pivots cannot tell: round-off gives fine meshes of high order tiny and negative ones too.
        """
        mode = self.inverse(random_vector(self.constraints.comm, len(self.constraints.free)))
        size = self.constraints.norms(mode).max()
        if not np.isfinite(size):
            return True
        load = self.action(mode)
        attempts = self.inverse, lambda b: self.solve(b)[0]
        return not any(
            self.constraints.norms(f(load) - mode).max() <= 1e-3 * size for f in attempts
        )
