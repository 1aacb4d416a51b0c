"""A nonlinear problem's SNES: its type, its callbacks, and the bounds that PETSc knows of."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..accuracy.gauge import ACCURATE, Answer
from ..equations import Equations, ReducedMatrix
from ..errors import thin_cell_hint
from ..petsc.exceptions import reason_name
from ..petsc.ksp import FACTORISATIONS
from ..petsc.operators import shell
from ..petsc.options import Options
from ..preconditioner import Preconditioner
from ..report import report
from ..verdict import allowed_error, judge
from .active_set import ActiveSet, Limits
from .jacobian import Jacobian
from .newton import FULL_STEPS, Newton

_OWN_BOUNDED, _PETSC_BOUNDED = "python", ("vinewtonrsls", "vinewtonssls")
# They would put finite differences in the place of the Jacobian, which is exact.
_DIFFERENCES = "snes_mf", "snes_mf_operator", "snes_fd", "snes_fd_color"
_TOLERANCES = {"rtol": 1e-8, "stol": 1e-8, "atol": 1e-50}  # PETSc's, for its own test


class _Context:
    """The context of a SNES of type "python", through which PETSc's viewers see a bounded solve."""

    job: Callable[[PETSc.SNES], None] | None = None

    def solve(self, snes: PETSc.SNES, *_: PETSc.Vec) -> None:
        if self.job is None:
            raise RuntimeError(
                "A problem with bounds is solved by its own solve(), not its SNES's."
            )
        self.job(snes)


class NonlinearSolver:
    """Calls are collective.

    Args:
        equations: Those that the SNES sees until the first solve.
        matrix: The matrix from which the preconditioner is made.
        options: The user's.
        splits: The fields, for PETSc's fieldsplit.
        has_bounds: Whether the problem has any.
        corrects: Whether answers get iterative refinement.

    Attributes:
        snes: The SNES. Each solve suits itself to the type that this then has.
        x, b: Its solution and residual.
    """

    def __init__(
        self,
        equations: Equations,
        matrix: ReducedMatrix,
        options: Options,
        splits: Sequence[tuple[str, PETSc.IS]],
        has_bounds: bool,
        corrects: bool,
    ):
        constraints = self._constraints = equations.constraints
        self._matrix, self._options, self._corrects = matrix, options, corrects
        self._is_jacobian, self._context = matrix.form is equations.J, _Context()
        self._shell = shell(constraints, np.zeros_like)  # `Jacobian` gives it its action
        self._active_sets: dict[bool, ActiveSet] = {}
        snes = self.snes = PETSc.SNES().create(constraints.comm)
        snes.setOptionsPrefix(options.prefix)
        self._kind = options.get("snes_type") or _default_type(options, has_bounds)
        self._check(has_bounds)

        options.withhold(*_DIFFERENCES)
        options.defaults |= {"snes_type": self._kind, "ksp_rtol": 1e-5, "ksp_max_it": 200}
        if self._kind in ("newtonls", "vinewtonrsls"):
            options.defaults |= {"snes_linesearch_type": "basic", "snes_divergence_tolerance": -1}
        if self._kind in _PETSC_BOUNDED:
            options.defaults["snes_vi_zero_tolerance"] = 0
        snes.getKSP().setOperators(self._operator, matrix.matrix)
        self.preconditioner = Preconditioner(
            snes.getKSP(), options, constraints, matrix.multigrid, splits
        )
        self._newton = Newton(Jacobian(matrix, self.preconditioner), equations, corrects)
        self._connect()
        with options.explaining(ValueError), options.active():
            snes.setType(self._kind)
            if has_bounds and self._kind == _OWN_BOUNDED:
                snes.setPythonContext(self._context)
            if self._has_own_test:
                self._choose_test()
            snes.setFromOptions()

    @property
    def _has_own_test(self) -> bool:
        return self._corrects and self._kind == "newtonls"

    @property
    def _operator(self) -> PETSc.Mat:
        """What each step iterates on: if it can, the action, which has less round-off."""
        return self._shell if self._has_own_test or not self._is_jacobian else self._matrix.matrix

    def _connect(self) -> None:
        """Give the SNES new vectors, and the equations."""
        self.x, self.b = self._matrix.matrix.createVecs()
        self.snes.setFunction(self._newton.evaluate, self.b)
        self.snes.setJacobian(self._newton.linearise, self._operator, self._matrix.matrix)
        self.snes.getKSP().setOperators(self._operator, self._matrix.matrix)

    def _choose_test(self) -> None:
        """Stop at an answer that passes its test, or else by PETSc's test and tolerances."""
        snes, is_own = self.snes, self._has_own_test
        if is_own or snes.getConvergenceTest():
            snes.setConvergenceTest(self._newton.test if is_own else None)
        for name, petscs in _TOLERANCES.items():
            old, new = (petscs, 0) if is_own else (0, petscs)
            if getattr(snes, name) == old and self._options.get(f"snes_{name}") is None:
                setattr(snes, name, new)

    def _check(self, has_bounds: bool) -> None:
        """Raise if the SNES's type or the preconditioner cannot go with the bounds."""
        is_own = self._kind == _OWN_BOUNDED and not self._options.get("snes_type")
        if has_bounds and not (is_own or self._kind in _PETSC_BOUNDED):
            raise ValueError(
                f"snes_type={self._kind!r} ignores bounds. Leave it out, or use vinewtonrsls."
            )
        is_bounded = has_bounds or self._kind in _PETSC_BOUNDED
        if is_bounded and (self._matrix.multigrid or not self._is_jacobian):
            raise NotImplementedError("Bounds cannot go with multigrid or P. Leave those out.")

    def solve(
        self, equations: Equations, guess: NDArray, bounds: tuple[NDArray, NDArray] | None
    ) -> NDArray:
        """The free DOFs of the solution, once they have passed the test of an answer."""
        snes, by_hand = self.snes, self._bounds_by_hand()
        if snes.getType() != self._kind:
            if self._kind == "vinewtonrsls":  # which leaves the KSP with the inactive DOFs' size
                snes.getKSP().reset()
            self._kind = snes.getType()
            self._active_sets.clear()
            self.preconditioner.expire()
            self._connect()
            self._choose_test()
        self._check(bool(bounds or by_hand))
        try:
            if not (bounds or by_hand or self._kind in _PETSC_BOUNDED):
                report(f"Newton's method, by the SNES {self._kind}")
                return self._newton.solve(snes, self.x, equations, guess)
            lower, upper = bounds or (np.full(len(guess), -np.inf), np.full(len(guess), np.inf))
            if by_hand:
                others = (
                    np.where(abs(v.array_r) < PETSc.INFINITY, v.array_r.real, np.nan)
                    for v in by_hand
                )
                lower, upper = np.fmax(lower, next(others)), np.fmin(upper, next(others))
            return self._solve_within(equations, guess, (lower, upper))
        except BaseException:
            if not self.preconditioner.is_ready and snes.is_iterating:
                snes.reset()  # an exception has left the vectors that PETSc was reading locked
                self._connect()
                self.preconditioner.reset()  # which that has emptied
            raise
        finally:
            if by_hand:
                snes.setVariableBounds(*by_hand)

    def _bounds_by_hand(self) -> tuple[PETSc.Vec, PETSc.Vec] | None:
        """Those that the user has given the SNES itself."""
        with suppress(PETSc.Error):  # which is how PETSc says that there are none
            lower, upper = self.snes.getVariableBounds()
            return None if not lower or lower.getAttr(__name__) else (lower, upper)
        return None

    def _solve_within(
        self, equations: Equations, guess: NDArray, bounds: tuple[NDArray, NDArray]
    ) -> NDArray:
        snes, answers = self.snes, []
        asked = max(snes.rtol, snes.stol)

        def job(snes: PETSc.SNES) -> None:
            limits = Limits(snes.max_it, asked, partial(self._monitor, snes))
            answers.append(self._active_set.solve(equations, guess, bounds, limits))
            reasons = snes.ConvergedReason
            snes.reason = (
                reasons.CONVERGED_SNORM_RELATIVE if answers[0] else reasons.DIVERGED_MAX_IT
            )

        if self._kind == _OWN_BOUNDED:
            report("Newton's method within bounds, by active sets")
            self._context.job = job
            try:
                with self.preconditioner.recovering():
                    snes.solve(None, self.x)
            finally:
                self._context.job = None
        else:
            guess = self._petscs_guess(equations, guess, bounds)
            job(snes)
        answer: Answer | None = answers[0]
        if answer is None:
            raise RuntimeError(self._failure(equations, np.clip(guess, *bounds)))
        self.b.array[:] = -equations.residual(answer.y)
        tolerance = allowed_error(asked) if asked > ACCURATE else ACCURATE
        judge(answer, self._active_set.jacobian.preconditioner, tolerance)
        return answer.y

    @property
    def _active_set(self) -> ActiveSet:
        """The method for bounds. Beside one of PETSc's, which uses the KSP, it has its own."""
        is_alone = self._kind == _OWN_BOUNDED
        if is_alone not in self._active_sets:
            jacobian = self._newton.jacobian
            if not is_alone:
                matrix, ksp = self._matrix.twin(), PETSc.KSP().create(self._constraints.comm)
                ksp.setOperators(matrix.matrix)
                jacobian = Jacobian(matrix, Preconditioner(ksp, Options(), self._constraints))
            self._active_sets[is_alone] = ActiveSet(jacobian)
        return self._active_sets[is_alone]

    def _petscs_guess(
        self, equations: Equations, guess: NDArray, bounds: tuple[NDArray, NDArray]
    ) -> NDArray:
        """What PETSc's method for bounds makes of a guess, unless it fails, as by cycling."""
        vectors = self._matrix.matrix.createVecs()
        for vector, values in zip(vectors, bounds, strict=True):
            vector.array[:] = np.clip(values, PETSc.NINFINITY, PETSc.INFINITY)
            vector.setAttr(__name__, True)
        self.snes.setVariableBounds(*vectors)
        # vinewtonssls wraps the function for a run, and one that fails leaves it calling itself.
        self.snes.setFunction(self._newton.evaluate, self.b)
        self._newton.run(self.snes, self.x, equations, guess)
        steps = self.snes.getIterationNumber()
        report(f"{self._kind} stopped with {reason_name(self.snes)} after {steps} steps")
        return guess if self.snes.is_diverged else self.x.array_r.copy()

    def _monitor(self, snes: PETSc.SNES, iteration: int, residual: float) -> None:
        report(f"Newton step {iteration}: residual {residual:.2e}")
        if self._kind == _OWN_BOUNDED:
            snes.its, snes.norm = iteration, residual
            snes.logConvergenceHistory(residual)
            snes.monitor(iteration, residual)

    def _failure(self, equations: Equations, guess: NDArray) -> str:
        if not np.isfinite(self._constraints.norms(equations.residual(guess))).all():
            return (
                "The residual is not finite at the initial guess, once that is within the bounds. "
                "Check the guess and F for NaN or a division by zero."
            )
        return (
            f"Newton's method did not converge within the bounds: DIVERGED_MAX_IT after "
            f"{self.snes.max_it} iterations. u is unchanged. Try a better initial guess, a smaller "
            "load or time step, or snes_max_it in petsc_options."
            + thin_cell_hint(self._constraints)
        )


def _default_type(options: Options, has_bounds: bool) -> str:
    """With bounds, options that only PETSc's method can follow put that before this package's."""
    if not has_bounds:
        return "newtonls"
    chosen = options.chosen()
    if chosen.get("snes_linesearch_type") in FULL_STEPS:
        del chosen["snes_linesearch_type"]
    is_direct = chosen.get("pc_type", "lu") in FACTORISATIONS
    has_search = any(name.startswith(("snes_linesearch_", "snes_vi_")) for name in chosen)
    return _OWN_BOUNDED if is_direct and not has_search else _PETSC_BOUNDED[0]
