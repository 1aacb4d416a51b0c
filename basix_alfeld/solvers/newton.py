"""What SNES calls back: the residual, the Jacobian and the test of convergence."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..assembly.forms import Form, Unknown
from ..parallel.exchange import anywhere
from ..space.layout import Functions, each
from .correction import Answer, correct, step_for
from .ksp import LinearSolveError, LinearSolver, allowed_error
from .pacing import Pacing
from .steps import CONVERGED, ROUND_OFF, SHRUNK, STALLED, Gauge
from .system import ReducedMatrix

# After a relative step this small, the Jacobian is good enough to correct with to the end.
_NEAR = 1e-4
# A rigid motion shows as growth, so the Jacobian is tested again when a field has grown this much.
_GROWTH = 1e3
_JUMP = 100  # a factor in the data that no old preconditioner is worth trying across
# Over this part of a true step, the residual's second difference is under this much of its first.
_PART, _STRAIGHT = 0.01, 0.2
_NEGLIGIBLE = 1e-3 * CONVERGED  # a relative step, even if a slow drift repeats it many times


class Newton:
    """It holds no reference to the SNES, so that both can be freed. Calls are collective.

    Attributes:
        linear, pacing: The solver of the steps, and what directs it. The problem sets them.
        is_assembled: Whether the matrix is that of the latest linearisation.
        offset: The g of `Constraints`.
        answer: The corrected solution, once `finish` has found it.
    """

    linear: LinearSolver
    pacing: Pacing

    def __init__(self, F: Form, J: Form, u: Functions, matrix: ReducedMatrix):
        self.F, self.J, self.u, self.matrix = F, J, u, matrix
        self.constraints = matrix.constraints
        self.offset = self._load = np.zeros(self.constraints.layout.size_local)
        self.answer: Answer | None = None
        self.has_started, self._data_sizes = False, np.zeros(0)
        self._linearised_at: Unknown | None = None
        self._least = self._peaks = self._tested_sizes = np.zeros(len(self.constraints.parts))
        self._first_norm, self._last_norm, self._last_error = 0.0, 0.0, np.inf
        self._last_steps, self.is_assembled = self._least, False
        self._latest = np.zeros(0), np.zeros(0)  # a point, and its residual

    def start(self, load: NDArray) -> NDArray:
        """Read the present data, and return the initial guess in the free DOFs."""
        constraints = self.constraints
        self.offset, self._load, self.has_started = constraints.offset(), load, True
        self.answer, self._linearised_at, self._latest = None, None, (np.zeros(0), np.zeros(0))
        self._least = constraints.offset_norms(self.offset)
        guess = constraints.project(constraints.layout.read(self.u) - self.offset)
        if anywhere(constraints.comm, not np.isfinite(guess).all()):
            raise ValueError("The initial guess in u is not finite. Remove the NaN from it.")
        self._peaks = constraints.norms(guess)
        if self._data_has_jumped():  # so the Jacobian may be another one, and singular
            self.pacing.demand()
            self._tested_sizes = 0 * self._tested_sizes
        return guess

    def _data_has_jumped(self) -> bool:
        """Whether a constant or function in J is far from its size at the last jump."""
        lowering = self.J.lowering
        arrays = [f.x.array for f in lowering.functions if not any(f is u for u in each(self.u))]
        peaks = [np.abs(array).max(initial=0) for array in arrays]
        sizes = np.abs(np.concatenate([peaks, *(c.value.ravel() for c in lowering.constants)]))
        before = self._data_sizes if len(self._data_sizes) else sizes
        jumps = np.maximum(sizes, before) > _JUMP * np.minimum(sizes, before)
        has_jumped = anywhere(self.constraints.comm, jumps.any())
        self._data_sizes = sizes if has_jumped else before
        return has_jumped

    def _unknown(self, y: NDArray) -> Unknown:
        layout = self.constraints.layout
        local = zip(
            layout.fields, layout.localise(self.constraints.expand(y) + self.offset), strict=True
        )
        unknown: Unknown = [(function, []) for function in each(self.u)]
        for field, dofs in local:
            unknown[field.block][1].append(dofs)
        return unknown

    def forces(self, y: NDArray) -> NDArray:
        """F less the load, in all owned DOFs."""
        return self.F.vector(self._unknown(y)) - self._load

    def residual(self, y: NDArray) -> NDArray:
        """The load less F."""
        is_new = self._linearised_at is None or not np.array_equal(y, self._latest[0])
        if anywhere(self.constraints.comm, is_new):
            self._latest = y.copy(), -self.constraints.restrict(self.forces(y))
        return self._latest[1]

    def action(self, y: NDArray) -> NDArray:
        trial = self.constraints.expand(y)
        return self.constraints.restrict(self.J.vector(self._linearised_at, trial))

    def evaluate(self, _: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        b.array[:] = -self.residual(x.array_r)

    def linearise(self, _: PETSc.SNES, x: PETSc.Vec, jacobian: PETSc.Mat, A: PETSc.Mat) -> None:
        self._linearised_at, self.is_assembled = self._unknown(x.array_r), False
        if self.pacing.next_step() or jacobian == A:
            self.assemble()
        if jacobian != A:
            jacobian.assemble()

    def assemble(self, y: NDArray | None = None) -> None:
        """Make the matrix at y, or else at the latest linearisation."""
        if y is not None:
            self._linearised_at = self._unknown(y)
        self.matrix.assemble(self._linearised_at)
        self.linear.matrix_changed()
        self.is_assembled = True

    def _gauge(self, enough: float = 0) -> Gauge:
        system = self.linear.system(self.action, enough)
        return Gauge(system._replace(is_current=self.is_assembled), self._least, self._peaks)

    def test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Stop at a corrected answer, or at a user's tolerance if the answer bears it out."""
        (size, step, residual), (rtol, atol, stol, _) = norms, snes.getTolerances()
        reasons = snes.ConvergedReason
        if iteration == 0:
            self._first_norm = self._last_norm = residual
            self._last_error, self._last_steps = np.inf, np.full_like(self._least, np.inf)
        if not np.isfinite(residual):
            return reasons.DIVERGED_FUNCTION_NANORINF
        y = snes.getSolution().array_r.copy()
        if iteration == 0:
            if residual == 0:
                self.answer = Answer(y, 0.0, True)
            return reasons.CONVERGED_FNORM_ABS if residual == 0 else reasons.ITERATING

        for is_met, reason in [
            (residual < atol, reasons.CONVERGED_FNORM_ABS),
            (residual < rtol * self._first_norm, reasons.CONVERGED_FNORM_RELATIVE),
            (step < stol * size, reasons.CONVERGED_SNORM_RELATIVE),
        ]:
            if is_met and (error := self.error_of(y)) <= allowed_error(max(rtol, stol)):
                self.answer = Answer(y, min(error, CONVERGED), True)  # the user chose that error
                return reason

        update, gauge = snes.getSolutionUpdate().array_r.copy(), self._gauge()
        steps, sizes = gauge.norms(update), np.maximum(gauge.sizes(y), self._peaks)
        self.pacing.after_solve(float(np.linalg.norm(steps)))
        shrinkage = np.where(steps > _NEAR * sizes, steps / self._last_steps, 0)
        self.pacing.after_step(gauge.norms(y), shrinkage, residual / self._last_norm)
        self._last_steps, self._last_norm = np.maximum(steps, CONVERGED * sizes), residual
        is_near = residual == 0 or (steps < _NEAR * sizes).any()
        if is_near and self.pacing.can_finish and self.finish(y, -update):
            return reasons.CONVERGED_SNORM_RELATIVE
        return reasons.ITERATING

    def finish(self, y: NDArray, last: NDArray | None = None) -> bool:
        """Correct y, to which the step `last` led, with the latest Jacobian. Is it the answer?"""
        enough = _NEGLIGIBLE * self._gauge().sizes(y).min() if self.pacing.is_stale else 0
        gauge, accelerated = self._gauge(enough), not self.linear.is_faithful
        try:
            if last is None:  # one small step alone could come from a Jacobian that is too large
                last = step_for(gauge, self.residual(y), y, accelerated)
                y = y + last
            answer = correct(gauge, self.residual, y, last, accelerated)
        except LinearSolveError:
            self.pacing.demand()
            return False
        has_stalled = answer.error > STALLED * self._last_error  # despite a step of Newton's
        self._last_error = min(self._last_error, answer.error)
        if answer.has_settled and answer.error > CONVERGED and has_stalled:
            if self.pacing.is_stale:  # which may be why
                self.pacing.demand()
                return False
            answer = answer._replace(error=self._round_off(answer.y))
            if answer.error > ROUND_OFF:
                return False
        elif not answer.has_settled or answer.error > CONVERGED:
            return False
        was_faithful = self.linear.is_faithful
        self._check_regular(answer.y)
        if was_faithful and not self.linear.is_faithful:
            self._last_error = np.inf
            return self.finish(answer.y, last)
        self.answer = answer
        return True

    def _round_off(self, y: NDArray) -> float:
        """The relative error of y if its steps are only round-off, and otherwise infinity.

        Over a small part of a true step the residual is all but linear. Round-off is not.
        """
        gauge = Gauge(self.linear.system(self.action), self._least, self._peaks, SHRUNK)
        here = self.residual(y)
        try:
            step = step_for(gauge, here, y, not self.linear.is_faithful)
            ahead, behind = (self.residual(y + part * step) for part in (_PART, -_PART))
            slope, bend = (
                gauge.norms(gauge.system.inverse(difference))
                for difference in (ahead - behind, ahead - 2 * here + behind)
            )
        except LinearSolveError:
            return np.inf
        changes = gauge.norms(step)
        is_true = (bend < _STRAIGHT * slope) & (changes > _NEGLIGIBLE * self._gauge().scales(y))
        return np.inf if is_true.any() else gauge.error(y, here, changes)

    def _check_regular(self, y: NDArray) -> None:
        sizes = self.constraints.norms(y)
        if (sizes > _GROWTH * self._tested_sizes).any():
            if self.pacing.is_stale:  # an earlier Jacobian may have been regular
                self.pacing.demand()
                self.pacing.next_step()
                self.assemble()
            self.linear.check_regular(self.linear.system(self.action))
            self._tested_sizes = np.maximum(self._tested_sizes, sizes)

    def error_of(self, y: NDArray) -> float:
        """The relative error of an answer that is to stay as it is."""
        residual = self.residual(y)
        if not anywhere(self.constraints.comm, residual.any()):
            return 0.0
        if self._linearised_at is None:  # not every kind of SNES asks for a Jacobian
            self.assemble(y)
        self._check_regular(y)
        return self.linear.error_of(self._gauge(), residual, y, self.residual)
