"""Newton's method on PETSc's SNES: its callbacks, and the runs that a solve tries in turn."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..accuracy.gauge import ACCURATE, CONVERGED, Answer, Gauge
from ..equations import Equations
from ..errors import LinearSolveError, SingularError, thin_cell_hint
from ..petsc.exceptions import reason_name
from ..petsc.ksp import failure, mumps_factors
from ..report import report
from ..verdict import allowed_error, judge, judge_uncorrected
from . import reuse
from .answer import corrected, uncorrected
from .jacobian import Jacobian

FULL_STEPS = "basic", "none"  # PETSc's two names for no line search
_NEAR = 1e-4  # after a relative step this small, iterative refinement takes over
_REASONS = PETSc.SNES.ConvergedReason
_FAILED_SEARCHES = (
    ("newtonls", _REASONS.DIVERGED_LINE_SEARCH),
    ("newtontr", _REASONS.DIVERGED_TR_DELTA),
)


@dataclass
class _Run:
    """One run of the SNES from the initial guess.

    Attributes:
        peaks: The size of each field in the guess.
        is_thrifty: Whether it may keep an old preconditioner and take inexact steps.
        has_saved: Whether it has.
        norms: The residual's norm at each iterate.
        lengths: The norm of each field in the latest step.
        answer: The tested answer, once there is one.
        tolerance: The relative error that it may have without a warning.
    """

    peaks: NDArray
    is_thrifty: bool = False
    has_saved: bool = False
    norms: tuple[float, ...] = ()
    lengths: NDArray | float = np.inf
    answer: Answer | None = None
    tolerance: float = ACCURATE


class Newton:
    """It holds no reference to the SNES, so that both can be freed. Calls are collective.

    Args:
        jacobian: The solver of the steps, whose KSP is that of the SNES.
        equations: Those that the callbacks serve until the first solve.
        corrects: Whether answers get iterative refinement.
    """

    def __init__(self, jacobian: Jacobian, equations: Equations, corrects: bool):
        self.jacobian, self._equations, self._corrects = jacobian, equations, corrects
        self._solver, self._options = jacobian.preconditioner, jacobian.preconditioner.options
        self._run = _Run(equations.least)
        ksp = self._solver.ksp
        self._defaults = self._exact = ksp.rtol, ksp.max_it

    def solve(
        self, snes: PETSc.SNES, x: PETSc.Vec, equations: Equations, guess: NDArray
    ) -> NDArray:
        """The free DOFs of the solution, once they have passed the test of an answer."""
        peaks = equations.constraints.norms(guess)
        rtol, _, stol, _ = snes.getTolerances()
        # Backtracking comes last, since it crawls if the equations' units differ.
        self.run(snes, x, equations, guess, is_thrifty=True)
        if snes.is_diverged and self._run.has_saved:
            report(f"{reason_name(snes)}; starting again with exact steps")
            self.run(snes, x, equations, guess)
        stop = self._failure(snes) if snes.is_diverged else ""
        if stop and self._may_backtrack(snes):
            report(f"{reason_name(snes)}; starting again with a backtracking line search")
            with _line_search(snes, "bt"):
                self.run(snes, x, equations, guess)
        if snes.is_diverged:
            raise self._error(stop, guess)

        if answer := self._run.answer:
            judge(answer, self._solver, self._run.tolerance)
            return answer.y
        # PETSc's own test, or the user's, has stopped it.
        answer = uncorrected(self.jacobian, equations, x.array_r.copy(), peaks)
        is_single_step = snes.getType() == "ksponly"
        if answer.error <= allowed_error(max(rtol, stol)) or not self._corrects or is_single_step:
            judge_uncorrected(answer, self._solver, max(rtol, stol))
            return answer.y
        if better := corrected(self.jacobian, equations, answer.y, None, peaks):
            judge(better, self._solver)
            return better.y
        raise RuntimeError(
            f"The SNES of type {snes.getType()} stopped with {reason_name(snes)}, but its answer "
            f"does not solve the equations. u is unchanged. {self._options.advice()}"
        )

    def run(
        self,
        snes: PETSc.SNES,
        x: PETSc.Vec,
        equations: Equations,
        guess: NDArray,
        is_thrifty: bool = False,
    ) -> None:
        """Run the SNES once. It leaves its last iterate in x, and its reason says how it went."""
        ksp, steps = self._solver.ksp, 0
        self._equations, self._exact = equations, (ksp.rtol, ksp.max_it)
        self._run = run = _Run(equations.constraints.norms(guess), is_thrifty and self._can_save())
        x.array[:] = guess
        if update := snes.getSolutionUpdate():  # which a KSP may take for its initial guess
            update.zeroEntries()
        try:
            while True:
                with self._solver.recovering():
                    snes.solve(None, x)
                steps += snes.getIterationNumber()
                is_stuck = snes.getConvergedReason() == _REASONS.DIVERGED_LINEAR_SOLVE
                if not (is_stuck and run.is_thrifty) or self.jacobian.is_current:
                    break
                self.jacobian.renew(f"the old one needed over {ksp.max_it} iterations")
        finally:
            ksp.rtol, ksp.max_it = self._exact
        snes.setIterationNumber(steps)
        # A line search or a trust region also fails where the residual's norm is only round-off.
        is_blind = (snes.getType(), snes.getConvergedReason()) in _FAILED_SEARCHES
        if is_blind and self._corrects:
            run.answer = corrected(self.jacobian, equations, x.array_r.copy(), None, run.peaks)
            if run.answer:
                snes.setConvergedReason(_REASONS.CONVERGED_SNORM_RELATIVE)

    def _can_save(self) -> bool:
        """Whether the user's options leave the choice of preconditioners and tolerances open."""
        solver, ksp = self._solver, self._solver.ksp
        is_krylov = ksp.getType() in ("gmres", "fgmres", "cg")
        is_on_action = self._corrects and ksp.getOperators()[0] != solver.matrix
        is_strong = solver.is_direct or solver.is_multigrid
        return (
            is_strong and is_krylov and is_on_action and not self._options.get("snes_lag_jacobian")
        )

    def _may_backtrack(self, snes: PETSc.SNES) -> bool:
        if snes.getType() != "newtonls" or self._options.get("snes_linesearch_type"):
            return False
        return snes.getLineSearch().getType() in FULL_STEPS

    def evaluate(self, _: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        """The SNES's function."""
        b.array[:] = -self._equations.residual(x.array_r)

    def linearise(self, _: PETSc.SNES, x: PETSc.Vec, operator: PETSc.Mat, A: PETSc.Mat) -> None:
        """The SNES's Jacobian. It also renews the preconditioner and sets the KSP's tolerances."""
        jacobian, solver, run = self.jacobian, self._solver, self._run
        jacobian.move_to(self._equations, x.array_r)
        is_exact = not run.is_thrifty or any(step.needs_exact for step in jacobian.steps[-1:])
        if reason := self._reason_to_renew():
            jacobian.renew(reason)
        elif operator == A and not jacobian.is_current:
            self._equations.assemble(jacobian.matrix, jacobian.y)

        rtol, most = self._exact
        if not is_exact and not (solver.is_direct and jacobian.is_current):
            ratio = run.norms[-1] / run.norms[-2] if len(run.norms) > 1 else 1
            rtol, run.has_saved = reuse.forcing_term(ratio), True
        if run.is_thrifty and not jacobian.is_current and not self._lag:
            most = reuse.most_iterations(jacobian.steps, self._renewal_cost())
        # What differs from the default is the user's.
        if self._exact[0] == self._defaults[0] and not self._options.get("ksp_rtol"):
            solver.ksp.rtol = rtol
        if self._exact[1] == self._defaults[1] and not self._options.get("ksp_max_it"):
            solver.ksp.max_it = most

    @property
    def _lag(self) -> int:
        return int(self._options.get("snes_lag_preconditioner") or 0)

    def _reason_to_renew(self) -> str | None:
        steps = self.jacobian.steps
        if not self._solver.is_ready:
            return "there is none yet"
        if self.jacobian.is_current:
            return None
        if self._lag:
            persists = self._options.flag("snes_lag_preconditioner_persists")
            restarts = len(self._run.norms) <= 1 and not persists
            return reuse.reason_by_lag(self._lag, len(steps), restarts)
        if not self._run.is_thrifty:
            return "each step gets one"
        return reuse.reason_to_renew(steps, self._renewal_cost())

    def _renewal_cost(self) -> float:
        if not (factors := mumps_factors(self._solver.ksp.getPC())):
            return reuse.renewal_cost(0)
        entries = factors.getMumpsInfog(29)  # in millions if it is negative
        return reuse.renewal_cost(factors.getMumpsRinfog(3) / max(entries, -1e6 * entries, 1))

    def monitor(self, snes: PETSc.SNES, iteration: int, residual: float) -> None:
        """Record and report the step that the SNES has just taken."""
        run, jacobian, ksp = self._run, self.jacobian, self._solver.ksp
        run.norms += (residual,)
        if iteration == 0:
            return report(f"the residual starts at {residual:.2e}")
        norms = self._equations.constraints.norms
        lengths, sizes = norms(snes.getSolutionUpdate().array_r), self._sizes(snes)
        report(
            f"Newton step {iteration}: residual {residual:.2e}, relative step "
            f"{(lengths / sizes).max():.0e}, {ksp.its} linear iteration(s)"
        )
        shrinkage = np.where(lengths > _NEAR * sizes, lengths / run.lengths, 0)
        run.lengths = np.maximum(lengths, CONVERGED * sizes)
        length = np.linalg.norm(lengths)
        left = ksp.norm / length if length and self._solver.measures_errors else 0
        digits = -np.log10(np.clip(left, ksp.rtol or CONVERGED, 1))
        needs_exact = reuse.needs_exact(norms(snes.getSolution().array_r), shrinkage)
        jacobian.steps.append(reuse.Step(ksp.its + 1, digits, needs_exact))

    def _sizes(self, snes: PETSc.SNES) -> NDArray:
        """What each field's step is compared with."""
        least = np.maximum(self._equations.least, self._run.peaks)
        return Gauge(self.jacobian.system(), least).sizes(snes.getSolution().array_r)

    def test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Stop at a corrected answer, or at a user's tolerance if the answer bears it out."""
        (size, step, residual), (rtol, atol, stol, _) = norms, snes.getTolerances()
        run, jacobian, equations = self._run, self.jacobian, self._equations
        if not np.isfinite(residual):
            return _REASONS.DIVERGED_FUNCTION_NANORINF
        self.monitor(snes, iteration, residual)
        y = snes.getSolution().array_r.copy()
        if iteration == 0:
            run.answer = None if residual else Answer(y, 0.0)
            return _REASONS.ITERATING if residual else _REASONS.CONVERGED_FNORM_ABS

        self._solver.ksp.rtol, self._solver.ksp.max_it = self._exact
        can_finish = jacobian.is_current or not jacobian.steps[-1].needs_exact
        update = snes.getSolutionUpdate().array_r.copy()
        tolerances = {
            _REASONS.CONVERGED_FNORM_ABS: residual < atol,
            _REASONS.CONVERGED_FNORM_RELATIVE: residual < rtol * run.norms[0],
            _REASONS.CONVERGED_SNORM_RELATIVE: step < stol * size,
        }
        for reason in [reason for reason, is_met in tolerances.items() if is_met][:1]:
            answer = uncorrected(jacobian, equations, y, run.peaks)
            if answer.error <= allowed_error(max(rtol, stol)):
                run.answer, run.tolerance = answer, allowed_error(max(rtol, stol))
                return reason

        # One field is enough, since another may be nothing but round-off.
        lengths = equations.constraints.norms(update)
        is_near = ((lengths > 0) & (lengths < _NEAR * self._sizes(snes))).any()
        if residual == 0 or (can_finish and (is_near or not lengths.any())):
            run.answer = corrected(jacobian, equations, y, -update, run.peaks)
        return _REASONS.CONVERGED_SNORM_RELATIVE if run.answer else _REASONS.ITERATING

    def _failure(self, snes: PETSc.SNES) -> str:
        """How a run has failed."""
        ksp, steps = snes.getKSP(), snes.getIterationNumber()
        stop = f"Newton's method did not converge: {reason_name(snes)} after {steps} iterations."
        if snes.getConvergedReason() == _REASONS.DIVERGED_LINEAR_SOLVE:
            advice = self.jacobian.preconditioner.advice()
            return f"{stop} {failure(ksp, self._equations.constraints, advice)}"
        return stop

    def _error(self, stop: str, guess: NDArray) -> RuntimeError:
        """The error of a solve that has failed, with its cause if the guess shows one."""
        equations, jacobian = self._equations, self.jacobian
        try:
            if not np.isfinite(equations.constraints.norms(equations.residual(guess))).all():
                return RuntimeError(
                    f"{stop} The residual is not finite at the initial guess. Check the guess and "
                    "F for NaN or a division by zero."
                )
            jacobian.move_to(equations, guess)
            jacobian.renew("to see whether the Jacobian is singular at the guess")
            self._solver.check_regular(jacobian.system())
        except SingularError as cause:
            return SingularError(
                f"{stop.removesuffix(f' {cause}')} The Jacobian is singular at the initial guess. "
                f"{cause} If it is singular only there, start from another guess."
            )
        except LinearSolveError:
            pass  # the KSP is too weak to tell, as `stop` says
        finally:
            self._solver.expire()
        return RuntimeError(
            f"{stop} u is unchanged. Try a better initial guess, a smaller load or time step, or "
            "snes_max_it and snes_linesearch_type in petsc_options."
            + thin_cell_hint(equations.constraints)
        )


@contextmanager
def _line_search(snes: PETSc.SNES, kind: str) -> Iterator[None]:
    """Use another line search for the length of a block."""
    own = snes.getLineSearch().getType()
    snes.getLineSearch().setType(kind)
    try:
        yield
    finally:
        snes.getLineSearch().setType(own)
