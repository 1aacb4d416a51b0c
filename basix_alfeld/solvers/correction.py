"""Residual correction: solve for the form's own action, with the matrix as a preconditioner.

Round-off in an assembled matrix of order 2m grows as h^-2m. In the action, which goes through
derivatives at the quadrature points, it grows as h^-m.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .petsc import Operator, norm, random_vector, shell, solve

# Relative sizes of a correction: not worth making, and too small to be worth a Krylov method.
_NEGLIGIBLE, _NEAR_FLOOR = 1e-12, 1e-11
_MAX_STEPS, _KRYLOV_SIZE = 25, 30


class Corrector(NamedTuple):
    """Calls are collective."""

    matrix: PETSc.Mat
    inverse: Operator  # of the matrix, roughly
    action: Operator
    tolerance: float = 0.0  # of an iterative inverse

    def norm(self, x: NDArray) -> float:
        return norm(self.matrix.comm.tompi4py(), x)

    def correct(self, residual: Operator, y: NDArray, last_step: float) -> tuple[NDArray, float]:
        """Improve y until its residual is round-off.

        Args:
            residual: The load less the operator's value. `action` is minus its derivative.
            y: The start.
            last_step: The relative size of the step that led there.

        Returns:
            The solution and an estimate of its relative error.
        """
        accelerate = False
        for _ in range(_MAX_STEPS):
            step = self.inverse(residual(y))
            scale = max(self.norm(y), self.norm(y + step), np.finfo(float).tiny)
            size = self.norm(step) / scale
            if not np.isfinite(size):
                return y, np.inf
            expected = size * max(size / last_step, self.tolerance)  # of the next step
            if not accelerate and (expected <= _NEGLIGIBLE or size < _NEAR_FLOOR):
                return y + step, min(expected, size)
            if accelerate or size > last_step / 30:  # plain steps would crawl or diverge
                step = self._krylov(step)
                size = self.norm(step) / scale
                if size < _NEAR_FLOOR or (accelerate and not size < last_step / 2):
                    return y + step, size
                accelerate = True
            y, last_step = y + step, size
        return y, last_step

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
        return self.correct(lambda y: b - self.action(y), self.inverse(b), 1.0)

    def is_singular(self) -> bool:
        """Whether the softest mode of the matrix cannot be recovered from its own load.

        Pivots cannot tell: round-off gives fine meshes of high order tiny and negative ones too.
        """
        mode = self.inverse(
            random_vector(self.matrix.comm.tompi4py(), self.matrix.getLocalSize()[0])
        )
        size = self.norm(mode)
        if not np.isfinite(size):
            return True
        load = self.action(mode)
        attempts = self.inverse, lambda b: self.solve(b)[0]
        return not any(self.norm(attempt(load) - mode) <= 1e-3 * size for attempt in attempts)
