"""When Newton's method renews its preconditioner, and how well it solves for each step.

Work is counted in Krylov iterations, never by a clock, so all ranks and all runs decide alike.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .ksp import LinearSolver

_ROUGHEST, _FINEST = 3e-3, 1e-6  # of a paced step; a rougher one could leave Newton's path
_CONTRACTION = 0.5  # where steps shrink by less, Newton's method is far off and takes exact ones
_UNEVEN = 1e3  # a KSP's one norm would overlook a field that is this much smaller than another
# Measured with MUMPS: assembling and factorising costs this many iterations, and one more for each
# so many operations that it takes for an entry of the factors.
_LEAST_RENEWAL, _OPERATIONS = 7, 150


class Pacing:
    """Calls are collective.

    Attributes:
        is_on: Whether to save work, as far as the user's options leave that open.
        is_stale: Whether the preconditioner is of an earlier Jacobian than the latest.
        has_saved: Whether a step of this run was not exact.
    """

    def __init__(self, linear: LinearSolver):
        self._linear, self._options = linear, linear.options
        self.is_on, self.is_stale, self.has_saved = True, False, False
        self._is_due, self._needs_exact, self._forcing = True, False, _ROUGHEST
        self._is_lost = True
        self._work = self._digits = self._first_work = 0.0
        self._steps = 0  # of Newton's method, for the user's lag
        self._exact = self._own = linear.ksp.rtol, linear.ksp.max_it

    def start(self) -> None:
        """Call this before each run of Newton's method."""
        self._needs_exact, self._forcing, self.has_saved = False, _ROUGHEST, False
        if not self._options.flag("snes_lag_preconditioner_persists"):
            self._steps = 0

    @property
    def can_finish(self) -> bool:
        """Whether the present preconditioner may serve to the end."""
        return not (self.is_stale and self._needs_exact)

    def demand(self) -> None:
        """Have the next step renew the preconditioner."""
        self._is_due = True

    def forget(self) -> None:
        """The preconditioner is lost."""
        self._is_due = self._is_lost = True

    @property
    def _adapts(self) -> bool:
        ksp = self._linear.ksp
        is_strong = self._linear.is_direct or self._linear.multigrid is not None
        is_users = ksp.getErrorIfNotConverged() or self._options.get("snes_lag_jacobian")
        is_krylov = ksp.getType() in ("gmres", "fgmres", "cg")
        return self.is_on and is_strong and is_krylov and not is_users

    def next_step(self) -> bool:
        """Set the KSP's tolerances for a step, and say whether to assemble a matrix for it."""
        self._steps += 1
        if lag := int(self._options.get("snes_lag_preconditioner") or 0):
            renews = self._is_lost or (lag > 0 and (self._steps - 1) % lag == 0)
        else:
            renews = self._is_due or self._needs_exact or not self._adapts
        if renews:
            self._is_due, self._is_lost, self._work, self._digits = False, False, 0.0, 0.0
        self.is_stale = not renews and not lag

        ksp, (rtol, most) = self._linear.ksp, self._exact
        if self._adapts and not self._needs_exact and (self.is_stale or not self._linear.is_direct):
            rtol, self.has_saved = self._forcing, True
        if self.is_stale:  # beyond this, a new preconditioner would have been cheaper
            most = int(2 * (self._renewal_work() + self._first_work))
        # What differs from our own latest choice is the user's.
        if ksp.rtol == self._own[0] and not self._options.get("ksp_rtol"):
            ksp.rtol, self._own = rtol, (rtol, self._own[1])
        if ksp.max_it == self._own[1] and not self._options.get("ksp_max_it"):
            ksp.max_it, self._own = most, (self._own[0], most)
        return renews

    def after_step(self, sizes: NDArray, shrinkage: NDArray, residual_ratio: float) -> None:
        """Record each field's size, and how its step and the residual compare with those before."""
        is_uneven = sizes.max() > _UNEVEN * sizes[sizes > 0].min(initial=np.inf)
        self._needs_exact = bool(is_uneven or (shrinkage > _CONTRACTION).any())
        # Eisenstat and Walker's second choice: about the error that the linearisation will have.
        self._forcing = float(np.clip(residual_ratio**2, _FINEST, _ROUGHEST))

    def after_solve(self, size: float) -> None:
        """Record the KSP's latest solve, whose answer has this norm.

        As iterations grow, a renewal pays once a digit costs more than it has on average.
        """
        ksp = self._linear.ksp
        work = ksp.getIterationNumber() + 1
        left = ksp.getResidualNorm() / size if size and self._linear.measures_errors else 0
        digits = -np.log10(np.clip(left, ksp.rtol or _FINEST, 1))
        if not self._work:
            self._first_work, self._work = work, self._renewal_work()
        self._is_due |= work * self._digits > digits * self._work and work > self._first_work
        self._work, self._digits = self._work + work, self._digits + digits

    def _renewal_work(self) -> float:
        pc = self._linear.ksp.getPC()
        if not self._linear.is_direct or pc.getFactorSolverType() != PETSc.Mat.SolverType.MUMPS:
            return _LEAST_RENEWAL
        factors = pc.getFactorMatrix()
        entries = factors.getMumpsInfog(29)  # in millions if it is negative
        operations = factors.getMumpsRinfog(3) / max(entries, -1e6 * entries, 1)
        return _LEAST_RENEWAL + operations / _OPERATIONS
