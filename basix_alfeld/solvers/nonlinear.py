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
from .petsc import Options, reason_name, shell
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
        if not any(source.terminal is u for source in self.F.lowering.sources):
            raise ValueError(
                "F does not depend on u. Pass the very function that F was written with."
            )
        J = ufl.derivative(self.F.ufl_form, u) if J is None else J
        self.J = checked_form(J, 2, "J", form_compiler_options)
        assembled = self.J if P is None else checked_form(P, 2, "P", form_compiler_options)
        constraints = constrain(self.J, [self.F, assembled], u, bcs)
        self.bcs, layout = tuple(constraints.bcs), constraints.layout
        self._point_loads = PointLoads(layout, point_loads) if len(point_loads) else None
        self._correct = residual_correction

        matrix = ReducedMatrix(assembled, constraints, multigrid)
        self.A = matrix.matrix
        self.x, self.b = self.A.createVecs()
        self.solver = PETSc.SNES().create(layout.comm)
        self._options = Options(petsc_options_prefix, petsc_options)
        # Each Newton step iterates on the Jacobian's action, which has less round-off than A.
        self._options.defaults |= {"ksp_rtol": 1e-5, "ksp_max_it": 200}
        equations = self._equations = _Equations(self.F, self.J, u, constraints, matrix)
        jacobian = (
            shell(self.A, equations.action) if residual_correction or P is not None else self.A
        )
        self.solver.setOptionsPrefix(self._options.prefix)
        self.solver.getKSP().setOperators(jacobian, self.A)
        self._linear = LinearSolver(self.solver.getKSP(), self._options, matrix)
        self.solver.setFunction(equations.evaluate, self.b)
        self.solver.setJacobian(
            equations.linearise, jacobian, self.A, args=(weakref.proxy(self._linear),)
        )
        with self._options.active():
            self.solver.setFromOptions()

    def solve(self) -> fem.Function:
        """Solve and return `u`. If that fails, raise and leave `u` as it was."""
        equations, constraints = self._equations, self._equations.constraints
        layout = constraints.layout
        layout.macro.check_unmoved()
        equations.offset = constraints.offset()
        if self._point_loads:
            equations.load = self._point_loads.vector()
        self.x.array[:] = constraints.project(layout.read(self.u) - equations.offset)
        try:
            with self._options.active():
                self.solver.solve(None, self.x)
        except PETSc.Error as error:
            if self.solver.getConvergedReason() >= 0 and not self._options.get(
                "snes_error_if_not_converged"
            ):
                raise
            raise self._failure() from error
        self._finish()
        layout.write(constraints.expand(self.x.array_r) + equations.offset, self.u)
        return self.u

    def _finish(self) -> None:
        """Go on from where SNES stopped, since round-off hides the error from a residual's norm."""
        snes, equations, y = self.solver, self._equations, self.x.array_r.copy()
        reason, reasons = snes.getConvergedReason(), snes.ConvergedReason
        stalled = reason == reasons.DIVERGED_LINE_SEARCH and self._correct
        if reason < 0 and not stalled:
            raise self._failure()
        if not self._correct or equations.linearised_at is None:
            return
        corrector = self._linear.corrector(equations.action)
        update = corrector.norm(snes.getSolutionUpdate().array_r)
        step = update / max(corrector.norm(y), update) if update else 1.0
        if stalled and not step < 0.1:
            raise self._failure()
        y, error = corrector.correct(equations.residual, y, step)
        if stalled and not error < 1e-6:
            raise self._failure()
        if stalled:
            snes.setConvergedReason(reasons.CONVERGED_SNORM_RELATIVE)
        self._linear.judge(error)
        self.x.array[:] = y

    def _failure(self) -> RuntimeError:
        snes, ksp = self.solver, self.solver.getKSP()
        reason = reason_name(snes.ConvergedReason, snes.getConvergedReason())
        if ksp.getConvergedReason() < 0:
            reason += f" ({reason_name(ksp.ConvergedReason, ksp.getConvergedReason())})"
        return RuntimeError(
            f"Newton's method did not converge: {reason} after {snes.getIterationNumber()} "
            "iterations. u is unchanged. Check that the boundary conditions leave the problem "
            "non-singular, then try a better initial guess, a smaller load or time step, or other "
            "petsc_options."
        )


class _Equations:
    """What SNES calls back. It holds no reference to the solver, so that both can be freed."""

    def __init__(
        self, F: Form, J: Form, u: fem.Function, constraints: Constraints, matrix: ReducedMatrix
    ):
        self.F, self.J, self.u, self.constraints, self.matrix = F, J, u, constraints, matrix
        self.offset = self.load = np.zeros(constraints.layout.size_local)
        self.linearised_at: Unknown | None = None

    def _unknown(self, y: NDArray) -> Unknown:
        return self.u, self.constraints.layout.localise(self.constraints.expand(y) + self.offset)

    def residual(self, y: NDArray) -> NDArray:
        """Minus F."""
        return self.constraints.restrict(self.load - self.F.vector(self._unknown(y)))

    def action(self, y: NDArray) -> NDArray:
        return self.constraints.restrict(
            self.J.vector(self.linearised_at, self.constraints.expand(y))
        )

    def evaluate(self, _: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        b.array[:] = -self.residual(x.array_r)

    def linearise(
        self, _: PETSc.SNES, x: PETSc.Vec, jacobian: PETSc.Mat, A: PETSc.Mat, solver: LinearSolver
    ) -> None:
        self.linearised_at = self._unknown(x.array_r)
        self.matrix.assemble(self.linearised_at)
        jacobian.assemble()
        solver.matrix_changed()
