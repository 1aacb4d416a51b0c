"""Nonlinear problems."""

from __future__ import annotations

import weakref
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from ..assembly.evaluate import Expression, PointLoads
from ..assembly.forms import Blocks, Form, checked_form
from ..conditions.constraints import BoundaryCondition, Constraints
from ..conditions.dirichlet import ConditionData
from ..conditions.equations import Condition
from ..conditions.reactions import reaction
from ..internals import unwrap
from ..parallel.exchange import anywhere
from ..parallel.failures import warn_once
from ..space.layout import Functions, each
from .bounds import Bound, Bounds, check_held, pressed, within_bounds
from .ksp import LinearSolver, SingularError
from .newton import Newton
from .pacing import Pacing
from .petsc import Options, guarded, reason_name, shell
from .system import ReducedMatrix, constrain, field_splits, kept_on_failure


class NonlinearProblem:
    """Find u with F(u; v) = 0 for all v, as `dolfinx.fem.petsc.NonlinearProblem` does.

    Making one and solving are collective. Keywords that are not listed are as for `LinearProblem`.

    Args:
        F: The residual, linear in the test function.
        u: The unknown. It holds the initial guess, which need not be smooth or meet `bcs`.
        J: The Jacobian. By default, the derivative of `F`.
        bounds: The least and the greatest value, each None, a number or an expression, or a
            sequence of those for the blocks or sub-spaces. For smooth fields they hold at the
            vertices of the unsplit mesh, and for ordinary ones at every DOF.
        point_loads: Pairs (point, magnitude). They are subtracted from `F`.

    Attributes:
        u: The solution.
        bcs: The conditions, as a tuple.
        solver: The PETSc SNES.
        b: The residual in the free DOFs.
        x: The solution in them.
        fields: As for `LinearProblem`.

    Raises:
        ValueError: As for `LinearProblem`, or if data holds `u`.
        TypeError: As for `LinearProblem`.
        NotImplementedError: As for `form`, and for bounds with `multigrid` or `P`.

    Example:
        >>> F = ufl.action(a, w) + (w**3 + w - 10) * v * dx
        >>> ba.evaluate(ba.NonlinearProblem(F, w).solve(), [(0.5, 0.5)]).round(10)
        array([2.])
    """

    def __init__(
        self,
        F: ufl.Form | Form | Blocks,
        u: Functions,
        *,
        bcs: Sequence[BoundaryCondition] | None = (),
        J: ufl.Form | Form | Blocks | None = None,
        bounds: tuple[Bound, Bound] | None = None,
        point_loads: Sequence[tuple[ArrayLike, Expression]] = (),
        multigrid: bool = False,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        P: ufl.Form | Form | None = None,
        residual_correction: bool = True,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ):
        given = (
            form_compiler_options,
            [f.function_space for f in u] if isinstance(u, Sequence) else None,
        )
        self.F = checked_form(F, 1, "F", *given)
        self.u: Any = u
        self.J = checked_form(_derivative(self.F, u) if J is None else J, 2, "J", *given)
        assembled = self.J if P is None else checked_form(P, 2, "P", *given)
        constraints = constrain(self.J, [self.F, assembled], u, bcs)
        self.bcs, layout = tuple(constraints.bcs), constraints.layout
        self._point_loads = PointLoads(layout, point_loads)

        matrix = ReducedMatrix(assembled, constraints, multigrid)
        self._A, self._A_is_watched = matrix.matrix, False
        snes = self.solver = PETSc.SNES().create(layout.comm)
        options = self._options = Options(petsc_options_prefix, petsc_options)
        self._bounds = None if bounds is None else Bounds(constraints, bounds)
        kind = options.get("snes_type") or ("vinewtonrsls" if self._bounds else "newtonls")
        self._is_newton, self._is_bounded = kind == "newtonls", kind.startswith("vinewton")
        if self._bounds and not self._is_bounded:
            raise ValueError(
                f"snes_type={kind!r} ignores bounds. Leave it out, or use vinewtonrsls."
            )
        if self._is_bounded and (multigrid or P is not None):
            raise NotImplementedError("Bounds cannot go with multigrid or P. Leave those out.")
        if self._is_bounded:  # each step may free only one more ring of vertices
            options.defaults |= {"snes_type": kind, "snes_max_it": 500, "snes_vi_zero_tolerance": 0}
        data = [
            *self._point_loads.functions,
            *(self._bounds.lowering.functions if self._bounds else ()),
        ]
        _check_dependence(self.F, data, constraints, u)
        self.fields = field_splits(constraints, u)
        self._forces: NDArray | None = None
        self._correct = self._is_newton and residual_correction
        newton = self._newton = Newton(self.F, self.J, u, matrix)
        # Each step iterates on the Jacobian's action, which has less round-off than A.
        self._jacobian = (
            shell(self._A, newton.action) if self._correct or P is not None else self._A
        )
        options.defaults |= {"ksp_rtol": 1e-5, "ksp_max_it": 200}
        if self._is_newton or kind == "vinewtonrsls":
            options.defaults |= {"snes_linesearch_type": "basic", "snes_divergence_tolerance": -1}
        snes.setOptionsPrefix(options.prefix)
        snes.getKSP().setOperators(self._jacobian, self._A)
        self._linear = LinearSolver(
            snes.getKSP(), options, constraints, matrix.multigrid, self.fields
        )
        newton.linear = weakref.proxy(self._linear)  # whose KSP holds `newton`
        newton.pacing = Pacing(newton.linear)
        if self._correct:
            options.defaults |= {"snes_rtol": 0, "snes_stol": 0, "snes_atol": 0}
            snes.setConvergenceTest(newton.test)
        self._connect()
        with options.active():
            snes.setFromOptions()

    @property
    def A(self) -> PETSc.Mat:
        """The Jacobian, or `P`, at the latest solution or else the guess, in the free DOFs.

        Solves assemble only what they factorise, until this is read. From then on they keep it up
        to date. Collective on first use.
        """
        if not self._A_is_watched:
            self._refresh_matrix()
        self._A_is_watched = True
        return self._A

    def _refresh_matrix(self) -> None:
        if not self._newton.is_assembled:
            is_solved = self._newton.has_started
            y = (
                self.x.array_r.copy()
                if is_solved
                else self._newton.start(self._point_loads.vector())
            )
            self._newton.assemble(y)

    def _connect(self) -> None:
        """Give SNES new vectors, and the equations."""
        self.x, self.b = self._A.createVecs()
        self.solver.setFunction(self._newton.evaluate, self.b)
        self.solver.setJacobian(self._newton.linearise, self._jacobian, self._A)

    def _reset(self) -> None:
        """An error leaves the vectors that PETSc was reading locked."""
        self.solver.reset()
        self._newton.pacing.forget()
        self._connect()

    def solve(self) -> Functions:
        """Solve and return `u`. If that fails, raise and leave `u` as it was.

        Raises:
            ValueError: As for `LinearProblem.solve`, and for bounds that cannot be met.
            SingularError: If the solution is not unique.
            RuntimeError: If Newton's method fails, or the answer fails its test.

        Example:
            >>> ba.NonlinearProblem(ufl.action(a, w) - v * dx, w, bcs=[clamped]).solve() is w
            True
        """
        newton, snes, constraints = self._newton, self.solver, self._newton.constraints
        with kept_on_failure(self.u), guarded(constraints.comm, snes, snes.getKSP()):
            constraints.layout.macro.check_unmoved()
            for form in self.F, self.J, newton.matrix.form:
                form.lowering.refresh()
            self.F.check_data(guess=self.u)
            guess = newton.start(self._point_loads.vector())
            y = self._bounded(guess) if self._is_bounded else self._free(guess)
            self.x.array[:] = y
            if self.bcs:  # now, since the forms' data may change
                self._forces = newton.forces(y)
            constraints.layout.write(constraints.expand(y) + newton.offset, self.u)
            if self._A_is_watched:
                self._refresh_matrix()
        return self.u

    def reaction(self, bc: BoundaryCondition, motion: ConditionData = 1) -> float:
        """What one support exerts on the latest solution. Collective.

        That is F(u; v) less the point loads, for a smooth v that moves as `motion` on this support
        and stays still on the others. At a shared vertex, the support that wins there carries it.

        Args:
            bc: One of `bcs`.
            motion: Data as for that condition. 1 gives the force and `x[0]` a moment. For a
                vector space it is a vector.

        Raises:
            ValueError: Before a solve, if `bc` is not one of `bcs`, or as for its data.

        Example:
            >>> problem = ba.NonlinearProblem(ufl.action(a, w) - v * dx, w, bcs=[clamped])
            >>> deflection = problem.solve()
            >>> round(problem.reaction(clamped), 10)
            -1.0
        """
        return reaction(self._newton.constraints, self._forces, bc, motion)

    def _free(self, guess: NDArray) -> NDArray:
        """The solution in the free DOFs, after the test of an answer."""
        self._search(guess)
        if answer := self._newton.answer:
            self._linear.judge(answer.error)
            return answer.y
        y, (rtol, _, stol, _) = self.x.array_r.copy(), self.solver.getTolerances()
        self._linear.judge_uncorrected(self._newton.error_of(y), max(rtol, stol))
        return y

    def _bounded(self, guess: NDArray) -> NDArray:
        """`_free`, with bounds."""
        newton, snes = self._newton, self.solver
        if self._bounds:
            lower, upper = self._bounds.in_free_dofs(newton.offset)
            vectors = self._A.createVecs()
            for vector, values in zip(vectors, (lower, upper), strict=True):
                vector.array[:] = np.clip(values, PETSc.NINFINITY, PETSc.INFINITY)
            snes.setVariableBounds(*vectors)
        newton.pacing.is_on = False
        lower, upper = self._present_bounds()
        try:
            check_held(newton, guess, lower, upper)  # PETSc would use up its steps
            return self._search_bounded(guess)
        except SingularError:  # as a plate is that only its floor holds, until it lies on it
            return self._search_bounded(pressed(newton, guess, lower, upper))

    def _present_bounds(self) -> tuple[NDArray, NDArray]:
        """Those of the SNES, which a user may have set."""
        lower, upper = np.full((2, self.x.local_size), [[-np.inf], [np.inf]])
        with suppress(PETSc.Error):  # there may be none
            lower, upper = (vector.array_r.copy() for vector in self.solver.getVariableBounds())
        return lower, upper

    def _search_bounded(self, guess: NDArray) -> NDArray:
        newton, snes, failure = self._newton, self.solver, None
        for line_search in None, "bt":
            failure = self._run(guess, line_search) or failure
            lower, upper = self._present_bounds()
            # PETSc's tests can also fail at round-off, so try what it has in any case.
            if (y := within_bounds(newton, self.x.array_r.copy(), lower, upper)) is not None:
                snes.setConvergedReason(
                    max(snes.getConvergedReason(), snes.ConvergedReason.CONVERGED_FNORM_ABS)
                )
                return y
        raise RuntimeError(
            failure
            or "The set of values that meet their bounds did not settle. Try a better guess."
        )

    def _search(self, guess: NDArray) -> None:
        """Try the cheapest way first. Backtracking crawls if the equations' units differ."""
        pacing = self._newton.pacing
        pacing.is_on = self._correct
        failure, pacing.is_on = self._run(guess), False
        if failure and pacing.has_saved:
            failure = self._run(guess)
        may_retry = self._is_newton and not self._options.get("snes_linesearch_type")
        if failure and (not may_retry or self._run(guess, "bt")):
            pacing.demand()
            raise RuntimeError(failure)

    def _run(self, start: NDArray, line_search: str | None = None) -> str | None:
        """One run of Newton's method, perhaps with another line search. Says why, if it fails."""
        snes, pacing, steps = self.solver, self._newton.pacing, 0
        reasons = snes.ConvergedReason
        self.x.array[:] = start
        pacing.start()
        try:
            while True:
                self._solve_with(line_search)
                steps += snes.getIterationNumber()
                is_stuck = snes.getConvergedReason() == reasons.DIVERGED_LINEAR_SOLVE
                if not (is_stuck and pacing.is_stale and steps < snes.max_it):
                    break
                pacing.demand()  # and go on from where it stopped
                pacing.is_stale = False
            snes.setIterationNumber(steps)
        except PETSc.Error:
            if not self._options.get("snes_error_if_not_converged"):
                raise
            return self._failure()
        # A line search also fails where the residual's norm is round-off, but the error is not.
        is_blind = self._correct and snes.getConvergedReason() == reasons.DIVERGED_LINE_SEARCH
        if is_blind and self._newton.finish(self.x.array_r.copy()):
            snes.setConvergedReason(reasons.CONVERGED_SNORM_RELATIVE)
        return self._failure() if snes.getConvergedReason() < 0 else None

    def _solve_with(self, line_search: str | None) -> None:
        snes, search = self.solver, self.solver.getLineSearch()
        own = search.getType()
        try:
            if line_search:
                search.setType(line_search)
            with self._linear.recovering(self._reset):
                snes.solve(None, self.x)
        finally:
            if line_search:
                search.setType(own)

    def _failure(self) -> str:
        snes, ksp = self.solver, self.solver.getKSP()
        reason = reason_name(snes.ConvergedReason, snes.getConvergedReason())
        if ksp.getConvergedReason() < 0:
            reason += f" ({reason_name(ksp.ConvergedReason, ksp.getConvergedReason())})"
        if not snes.getIterationNumber() and not np.isfinite(self.b.norm()):
            return (
                f"Newton's method did not converge: {reason}. The residual is not finite at the "
                "initial guess. Check the guess and F for NaN or a division by zero."
            )
        return (
            f"Newton's method did not converge: {reason} after {snes.getIterationNumber()} "
            "iterations. u is unchanged. Check that the boundary conditions leave the problem "
            "non-singular, then try a better initial guess, a smaller load or time step, or "
            f"snes_max_it and snes_linesearch_type in petsc_options.{self._linear.thin_cell_hint()}"
        )


def _derivative(F: Form, u: Functions) -> ufl.Form:
    if not isinstance(u, Sequence):
        return ufl.derivative(F.ufl_form, u)
    trials = (ufl.Argument(f.function_space, 1, part) for part, f in enumerate(u))
    return sum(map(partial(ufl.derivative, F.ufl_form), u, trials))


def _check_dependence(
    F: Form, data: list[fem.Function], constraints: Constraints, u: Functions
) -> None:
    """u's array changes only at the end of a solve, so nothing else may read it. Collective."""

    def holds_u(functions: list[fem.Function]) -> bool:
        shared = any(
            np.may_share_memory(f.x.array, own.x.array) for f in functions for own in each(u)
        )
        return anywhere(F.macro.comm, shared)

    def is_own(function: Any) -> bool:
        return any(function is own for own in each(u))

    if holds_u([f for f in F.lowering.functions if not is_own(f)] + data):
        raise ValueError(
            "F holds u.sub(i) or u.split(), or a point load or bound depends on u; Newton's "
            "method would not follow these. Use ufl.split(u), and write a load that depends on u "
            "with ufl.dP."
        )
    if not any(map(is_own, F.lowering.functions)):
        raise ValueError("F does not depend on u. Pass the very function that F was written with.")
    for bc in constraints.bcs:
        if isinstance(bc, Condition):
            functions, block = bc.lowering.functions, constraints.layout.block_of(bc.function_space)
            is_u = bc.value is each(u)[block or 0]
        else:
            functions = [bc.g] if hasattr(bc.g, "x") else []
            is_u = holds_u(functions) and bc.g.function_space.contains(unwrap(bc.function_space))
        if is_u:  # u = u on the boundary does hold in the end
            message = (
                "A condition's data is the unknown u itself, so it holds the boundary where the "
                "initial guess has it. If that is meant, pass a copy of u as the data."
            )
            warn_once(F.macro.comm, message)
        elif holds_u(functions):
            raise ValueError(
                "A condition's data holds the unknown u, and Newton's method would not follow it. "
                "Put that condition in F, as a natural one or with a penalty or Nitsche term on "
                "ds. To use u's value from before the solve, pass a copy of u."
            )
