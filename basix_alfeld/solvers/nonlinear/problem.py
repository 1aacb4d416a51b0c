"""Nonlinear problems."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from ...assembly.evaluate import Expression, PointLoads
from ...assembly.forms import Blocks, Form, checked_form
from ...conditions.condition import Condition
from ...conditions.constraints import BoundaryCondition, Constraints
from ...conditions.dirichlet import ConditionData
from ...conditions.reactions import reaction
from ...internals import unwrap
from ...parallel.exchange import anywhere
from ...parallel.failures import warn_once
from ...space.layout import Functions, each
from ..common import constrain, field_splits, solving
from ..equations import Equations, ReducedMatrix
from ..petsc.options import Options
from .bounds import Bound, Bounds
from .snes import NonlinearSolver


class NonlinearProblem:
    """Find u with :math:`F(u; v) = 0` for all v, as `dolfinx.fem.petsc.NonlinearProblem` does.

    Making one and solving are collective. Keywords that are not listed are as for `LinearProblem`.

    Args:
        F: The residual, linear in the test function.
        u: The unknown. It holds the initial guess, which need not be smooth or meet `bcs`.
        J: The Jacobian. By default, the derivative of `F`.
        bounds: The least and the greatest value, each None, a number or an expression, or a
            sequence of those for the blocks or sub-spaces. For smooth fields they hold at the
            vertices of the unsplit mesh, and for ordinary ones at every DOF.
        point_loads: As for `LinearProblem`. They are subtracted from `F`.

    Attributes:
        u: The solution.
        bcs: The conditions, as a tuple.
        solver: The PETSc SNES.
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
        point_loads: Sequence[tuple[ArrayLike | fem.Constant, Expression]] = (),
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
        self._constraints, self.bcs = constraints, tuple(constraints.bcs)
        self._point_loads = PointLoads(constraints.layout, point_loads)
        self._bounds = None if bounds is None else Bounds(constraints, bounds)
        bound_data = self._bounds.lowering.functions if self._bounds else []
        _check_dependence(self.F, self._point_loads.functions + bound_data, constraints, u)
        self.fields = field_splits(constraints, u)

        self._matrix = ReducedMatrix(assembled, constraints, multigrid)
        self._options = Options(petsc_options_prefix, petsc_options)
        zero, sizes = np.zeros(constraints.layout.size_local), np.zeros(len(constraints.parts))
        self._equations = Equations(constraints, self.J, zero, zero, sizes, self.F, u)
        self._solver = NonlinearSolver(
            self._equations,
            self._matrix,
            self._options,
            self.fields,
            has_bounds=bounds is not None,
            corrects=residual_correction,
        )
        self.solver = self._solver.snes
        self._solution: NDArray | None = None
        self._forces: NDArray | None = None
        self._tangent: ReducedMatrix | None = None

    @property
    def x(self) -> PETSc.Vec:
        """The latest solution, in the free DOFs."""
        return self._solver.x

    @property
    def b(self) -> PETSc.Vec:
        """The residual that the SNES last evaluated, in the free DOFs."""
        return self._solver.b

    @property
    def A(self) -> PETSc.Mat:
        """The Jacobian, or `P`, at the latest solution or else the guess, in the free DOFs.

        It is assembled when it is first read, which is collective, and from then on after each
        solve. Solves factorise a matrix of their own, to which they pass this one's null spaces.
        """
        if self._tangent is None:
            tangent = self._matrix.twin()
            tangent.form.lowering.refresh()
            if self._solution is None:
                equations = self._present_equations()
                equations.assemble(tangent, self._guess(equations))
            else:
                self._equations.assemble(tangent, self._solution)
            self._tangent = tangent
        return self._tangent.matrix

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
        constraints, solvers = self._constraints, [self.solver, self.solver.getKSP()]
        with solving("NonlinearProblem", constraints, self._options, solvers, self.u):
            for form in self.J, self._matrix.form:
                form.lowering.refresh()
            self.F.check_data(guess=self.u)
            self.J.check_stiffness()
            if self._tangent:
                self._matrix.matrix.setNullSpace(self.A.getNullSpace())
                self._matrix.matrix.setTransposeNullSpace(self.A.getTransposeNullSpace())
                self._matrix.matrix.setNearNullSpace(self.A.getNearNullSpace())
            equations = self._present_equations()
            bounds = self._bounds.in_free_dofs(equations.offset) if self._bounds else None
            y = self._solver.solve(equations, self._guess(equations), bounds)
            if self._solver.preconditioner.is_ready:  # or its options have not been read yet
                self._options.warn_of_unused(constraints.comm)
            if self._tangent:
                equations.assemble(self._tangent, y)
            if self.bcs:  # now, since the forms' data may change
                self._forces = equations.forces(y)
            self._equations, self._solution, self.x.array[:] = equations, y, y
            constraints.layout.write(equations.dofs(y), self.u)
        return self.u

    def reaction(self, bc: BoundaryCondition, motion: ConditionData = 1) -> float | complex:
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
        return reaction(self._constraints, self._forces, bc, motion)

    def _present_equations(self) -> Equations:
        load = self._point_loads.vector()
        return Equations.with_present_data(self._constraints, self.J, load, self.F, self.u)

    def _guess(self, equations: Equations) -> NDArray:
        """The free DOFs that come nearest to `u`."""
        constraints = self._constraints
        guess = constraints.project(constraints.layout.read(self.u) - equations.offset)
        if anywhere(constraints.comm, not np.isfinite(guess).all()):
            raise ValueError("The initial guess in u is not finite. Remove the NaN from it.")
        return guess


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
            # These are C++ objects in DOLFINx 0.11, and Python wrappers after it.
            given, space = unwrap(bc.g), unwrap(bc.function_space)
            functions = [given] if hasattr(given, "x") else []
            is_u = holds_u(functions) and given.function_space.contains(space)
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
