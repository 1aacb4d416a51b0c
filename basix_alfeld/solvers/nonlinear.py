"""Nonlinear problems."""

from __future__ import annotations

import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from ..assembly.assemble import checked_form
from ..assembly.evaluate import PointLoads
from ..assembly.forms import Form, Unknown
from ..conditions.constraints import Constraints
from ..mesh.parallel import anywhere
from .petsc import Options, reason_name, shell
from .steps import Steps
from .system import LinearSolver, ReducedMatrix, constrain


class NonlinearProblem:
    """Find u with F(u; v) = 0 for all v, as `dolfinx.fem.petsc.NonlinearProblem` does.

    Making one and solving are collective. Keywords that are not listed are as for `LinearProblem`.

    Args:
        F: The residual, linear in the test function.
        u: The unknown. It holds the initial guess, which need not be smooth or meet `bcs`.
        J: The Jacobian. By default, the derivative of `F`.
        point_loads: Pairs (point, magnitude). They are subtracted from `F`.

    Attributes:
        u: The solution.
        solver: The PETSc SNES.
        A, b, x: The Jacobian, the residual and the solution in the free DOFs.
    """

    def __init__(
        self,
        F: ufl.Form | Form,
        u: fem.Function,
        *,
        bcs: Sequence[Any] | None = (),
        J: ufl.Form | Form | None = None,
        point_loads: Sequence[tuple[ArrayLike, Any]] = (),
        multigrid: bool = False,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        P: ufl.Form | Form | None = None,
        residual_correction: bool = True,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ):
        self.F, self.u = checked_form(F, 1, "F", form_compiler_options), u
        J = ufl.derivative(self.F.ufl_form, u) if J is None else J
        self.J = checked_form(J, 2, "J", form_compiler_options)
        assembled = self.J if P is None else checked_form(P, 2, "P", form_compiler_options)
        constraints = constrain(self.J, [self.F, assembled], u, bcs)
        self.bcs, layout = tuple(constraints.bcs), constraints.layout
        self._point_loads = PointLoads(layout, point_loads)
        _check_dependence(self.F, self._point_loads, u)

        matrix = ReducedMatrix(assembled, constraints, multigrid)
        self.A = matrix.matrix
        self.x, self.b = self.A.createVecs()
        snes = self.solver = PETSc.SNES().create(layout.comm)
        options = self._options = Options(petsc_options_prefix, petsc_options)
        equations = self._equations = _Equations(self.F, self.J, u, constraints, matrix)
        self._is_newton = options.get("snes_type") in (None, "newtonls")
        self._by_steps = self._is_newton and residual_correction
        # Each step iterates on the Jacobian's action, which has less round-off than A.
        jacobian = shell(self.A, equations.action) if self._by_steps or P is not None else self.A
        options.defaults |= {"ksp_rtol": 1e-5, "ksp_max_it": 200}
        if self._is_newton:
            options.defaults |= {"snes_linesearch_type": "basic", "snes_divergence_tolerance": -1}
        if self._by_steps:
            options.defaults |= {"snes_rtol": 0, "snes_stol": 0}
            snes.setConvergenceTest(equations.test)
        snes.setOptionsPrefix(options.prefix)
        snes.getKSP().setOperators(jacobian, self.A)
        self._linear = LinearSolver(snes.getKSP(), options, matrix)
        snes.setFunction(equations.evaluate, self.b)
        snes.setJacobian(equations.linearise, jacobian, self.A, args=(weakref.proxy(self._linear),))
        with options.active():
            snes.setFromOptions()
        self._checked_size = 0.0

    def solve(self) -> fem.Function:
        """Solve and return `u`. If that fails, raise and leave `u` as it was."""
        equations, constraints = self._equations, self._equations.constraints
        layout = constraints.layout
        layout.macro.check_unmoved()
        equations.offset, equations.load = constraints.offset(), self._point_loads.vector()
        guess = constraints.project(layout.read(self.u) - equations.offset)
        equations.floor = np.maximum(
            constraints.offset_norms(equations.offset), 1e-3 * constraints.norms(guess)
        )
        equations.linearised_at = None

        # Full steps come first: backtracking crawls when the equations have different units.
        reason = self._run(guess)
        if reason < 0 and self._is_newton and not self._options.get("snes_linesearch_type"):
            failure = self._failure()
            reason = self._run(guess, "bt")
            if reason < 0 and not self._stalled(reason):
                raise failure
        if self._stalled(reason):
            reason = self._run(self.x.array_r.copy(), "basic")
        if reason < 0:
            raise self._failure()

        size = constraints.norms(self.x.array_r).max()
        if (
            equations.linearised_at and size > 1e3 * self._checked_size
        ):  # rigid motions show as growth
            self._linear.check_regular(equations.action)
            self._checked_size = size
        if self._by_steps and equations.steps.has_settled:
            self._linear.judge(equations.steps.error)
        layout.write(constraints.expand(self.x.array_r) + equations.offset, self.u)
        return self.u

    def _run(self, start: NDArray, line_search: str | None = None) -> int:
        """One run of SNES, perhaps with another line search. Returns its reason."""
        snes, search = self.solver, self.solver.getLineSearch()
        own = search.getType()
        self.x.array[:] = start
        try:
            with self._options.active():
                if line_search:
                    search.setType(line_search)
                snes.solve(None, self.x)
        except PETSc.Error as error:
            if not self._options.get("snes_error_if_not_converged"):
                raise
            if snes.getConvergedReason() >= 0:
                raise self._failure() from error
        finally:
            if line_search:
                search.setType(own)
        return snes.getConvergedReason()

    def _stalled(self, reason: int) -> bool:
        """Whether a line search failed only because the residual's norm is round-off."""
        if not self._by_steps or reason != self.solver.ConvergedReason.DIVERGED_LINE_SEARCH:
            return False
        return (
            self._equations.steps.relative(self.solver.getSolutionUpdate().array_r, self.x.array_r)
            < 0.01
        )

    def _failure(self) -> RuntimeError:
        snes, ksp = self.solver, self.solver.getKSP()
        reason = reason_name(snes.ConvergedReason, snes.getConvergedReason())
        if ksp.getConvergedReason() < 0:
            reason += f" ({reason_name(ksp.ConvergedReason, ksp.getConvergedReason())})"
        return RuntimeError(
            f"Newton's method did not converge: {reason} after {snes.getIterationNumber()} "
            "iterations. u is unchanged. Check that the boundary conditions leave the problem "
            "non-singular, then try a better initial guess, a smaller load or time step, or "
            "snes_max_it and snes_linesearch_type in petsc_options."
        )


def _check_dependence(F: Form, loads: PointLoads, u: fem.Function) -> None:
    """u's array changes only at the end of a solve, so nothing else may read it. Collective."""
    functions = [source.terminal for source in F.lowering.sources[1:]]
    others = [f for f in functions if f is not u] + loads.functions
    if anywhere(F.macro.comm, any(np.may_share_memory(f.x.array, u.x.array) for f in others)):
        raise ValueError(
            "F holds u.sub(i) or u.split(), or a point load depends on u; Newton's method would "
            "not follow these. Use ufl.split(u), and write a load that depends on u with ufl.dP."
        )
    if not any(f is u for f in functions):
        raise ValueError("F does not depend on u. Pass the very function that F was written with.")


class _Equations:
    """What SNES calls back. It holds no reference to the solver, so that both can be freed."""

    def __init__(
        self, F: Form, J: Form, u: fem.Function, constraints: Constraints, matrix: ReducedMatrix
    ):
        self.F, self.J, self.u, self.constraints, self.matrix = F, J, u, constraints, matrix
        self.offset = self.load = np.zeros(constraints.layout.size_local)
        self.linearised_at: Unknown | None = None
        self.floor: NDArray | float = 0.0
        self.steps = Steps(constraints, self.floor, None, 0)
        self._first_residual = 0.0

    def _unknown(self, y: NDArray) -> Unknown:
        return self.u, self.constraints.layout.localise(self.constraints.expand(y) + self.offset)

    def action(self, y: NDArray) -> NDArray:
        return self.constraints.restrict(
            self.J.vector(self.linearised_at, self.constraints.expand(y))
        )

    def evaluate(self, _: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        b.array[:] = self.constraints.restrict(self.F.vector(self._unknown(x.array_r)) - self.load)

    def test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Stop when the steps settle, or at a tolerance that the user has set."""
        (size, step, residual), (rtol, atol, stol, _) = norms, snes.getTolerances()
        reasons = snes.ConvergedReason
        if iteration == 0:
            self.steps = Steps(self.constraints, self.floor, None, snes.getKSP().rtol)
            self._first_residual = residual
        if not np.isfinite(residual):
            return reasons.DIVERGED_FUNCTION_NANORINF
        if residual <= atol:
            return reasons.CONVERGED_FNORM_ABS
        if iteration == 0:
            return reasons.ITERATING
        if residual <= rtol * self._first_residual:
            return reasons.CONVERGED_FNORM_RELATIVE
        if step < stol * size or self.steps.settles(
            snes.getSolutionUpdate().array_r, snes.getSolution().array_r
        ):
            return reasons.CONVERGED_SNORM_RELATIVE
        return reasons.ITERATING

    def linearise(
        self, _: PETSc.SNES, x: PETSc.Vec, jacobian: PETSc.Mat, A: PETSc.Mat, solver: LinearSolver
    ) -> None:
        self.linearised_at = self._unknown(x.array_r)
        self.matrix.assemble(self.linearised_at)
        jacobian.assemble()
        solver.matrix_changed()
