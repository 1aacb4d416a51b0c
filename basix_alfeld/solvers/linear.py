"""Linear problems."""

from __future__ import annotations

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
from ..conditions.constraints import BoundaryCondition
from ..conditions.dirichlet import ConditionData
from ..conditions.reactions import reaction
from ..parallel.exchange import anywhere
from ..space.layout import Functions
from .accuracy.gauge import Answer, Gauge, System
from .accuracy.refinement import refined_solution, unrefined
from .common import constrain, field_splits, solving, square_form
from .equations import Equations, ReducedMatrix
from .errors import LinearSolveError
from .petsc.ksp import is_reused
from .petsc.operators import multiply
from .petsc.options import Options
from .preconditioner import Preconditioner
from .report import report
from .verdict import check_balance, judge, judge_uncorrected


class LinearProblem:
    """Find u with :math:`a(u, v) = L(v)` for all v, as `dolfinx.fem.petsc.LinearProblem` does.

    Making one and solving are collective. Each solve reads the present values of all functions
    and constants. The matrix and its factorisation are kept while those of `a` do not change.

    Args:
        a: A bilinear form. It may be on a `ufl.MixedFunctionSpace`, whole or in blocks. Then `u`,
            the result and each point load's magnitude are sequences, with an entry for each block.
        L: A linear form, or None for no distributed load.
        bcs: From `dirichletbc` and `point_support`, and stock conditions on ordinary fields.
        u: The function that receives the solution. By default, a new one.
        point_loads: Pairs (point, magnitude), the same on every rank. Each solve reads a point that
            is a `fem.Constant`.
        multigrid: Iterate instead of factorising. That suits large, definite problems.
        petsc_options: Options for `solver`, without a prefix.
        petsc_options_prefix: Their prefix in PETSc's database.
        P: A bilinear form to build the preconditioner from.
        residual_correction: Remove the matrix's round-off from the solution.
        form_compiler_options: As for `form`.
        jit_options: Accepted as in DOLFINx. There is nothing to compile.

    Attributes:
        u: The solution.
        bcs: The conditions, as a tuple.
        solver: The PETSc KSP.
        A: The matrix in the free DOFs. It is assembled from the start, and again by each solve
            that finds new data.
        b: The right-hand side of the latest solve, in those DOFs.
        x: Its solution.
        fields: Pairs (name, IS) of each block's or sub-space's free DOFs, for PETSc's fieldsplit.
        iterations: Those of the KSP in the last solve, not counting corrections.

    Raises:
        ValueError: If the forms, `u` and the conditions do not fit together, or data is not finite.
        TypeError: If a form, a condition or a load is of another kind.
        NotImplementedError: As for `form`.

    Example:
        >>> plate = ba.LinearProblem(a, v * dx, bcs=[clamped]).solve()
        >>> ba.evaluate(plate, [(0.5, 0.5)]).round(6)
        array([0.001265])
    """

    def __init__(
        self,
        a: ufl.Form | Form | Blocks,
        L: ufl.Form | Form | Blocks | None,
        *,
        bcs: Sequence[BoundaryCondition] | None = (),
        u: Functions | None = None,
        point_loads: Sequence[tuple[ArrayLike | fem.Constant, Expression]] = (),
        multigrid: bool = False,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        P: ufl.Form | Form | None = None,
        residual_correction: bool = True,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ):
        self.a = square_form(a, "a", form_compiler_options, u)
        given = form_compiler_options, self.a.function_spaces[1]
        self.L = None if _is_zero(L) else checked_form(L, 1, "L", *given)
        forms = [self.a] if P is None else [self.a, checked_form(P, 2, "P", *given)]
        self._constraints = constrain(self.a, [*forms, *filter(None, [self.L])], u, bcs)
        self.bcs = tuple(self._constraints.bcs)
        layout = self._constraints.layout
        self.u: Any = layout.create_functions() if u is None else u
        self.fields = field_splits(self._constraints, self.u)
        self._forces: NDArray | None = None
        self._point_loads = PointLoads(layout, point_loads)
        self._correct = residual_correction
        self._matrices = [ReducedMatrix(form, self._constraints) for form in forms[:-1]]
        self._matrices.append(ReducedMatrix(forms[-1], self._constraints, multigrid))
        self._state: list[NDArray] | None = None

        self.A = self._matrices[0].matrix
        self.x, self.b = self.A.createVecs()
        self.iterations = 0
        self.solver = PETSc.KSP().create(layout.comm)
        self.solver.setOperators(self.A, self._matrices[-1].matrix)
        self._options = Options(petsc_options_prefix, petsc_options)
        self._preconditioner = Preconditioner(
            self.solver, self._options, self._constraints, self._matrices[-1].multigrid, self.fields
        )
        with suppress(ValueError):  # data that is not yet finite, which `solve` reports
            self._assemble()
            if (levels := self._matrices[-1].multigrid) and not levels.is_split:
                levels.connect(self._matrices[-1].matrix)  # so that `solver` works by itself

    def solve(self) -> Functions:
        """Solve and return `u`. If that fails, raise and leave `u` as it was.

        Raises:
            ValueError: If data is not finite, or the mesh has moved.
            SingularError: If the solution is not unique.
            LinearSolveError: If the KSP fails.
            RuntimeError: If the answer fails its test.

        Example:
            >>> ba.LinearProblem(a, v * dx, bcs=[clamped], u=w).solve() is w
            True
        """
        constraints = self._constraints
        with solving("LinearProblem", constraints, self._options, [self.solver], self.u):
            for form in filter(None, [self.L, *(matrix.form for matrix in self._matrices)]):
                form.check_data()
            self.a.check_stiffness()
            system = self._system()
            load = self._point_loads.vector() + (self.L.vector() if self.L else 0)
            equations = Equations.with_present_data(constraints, self.a, load)
            y = self._solution(equations, system)
            self._options.warn_of_unused(constraints.comm)
            self.x.array[:] = y
            if self.bcs:  # now, since u may be part of the forms
                self._forces = equations.forces(y)
            constraints.layout.write(equations.dofs(y), self.u)
        return self.u

    def reaction(self, bc: BoundaryCondition, motion: ConditionData = 1) -> float | complex:
        """What one support exerts on the latest solution. Collective.

        That is :math:`a(u, v) - L(v)`, for a smooth v that moves as `motion` on this support and
        stays still on the others. A vertex that supports share counts for the one that wins there.

        Args:
            bc: One of `bcs`.
            motion: Data as for that condition. 1 gives the force and `x[0]` a moment. For a
                vector space it is a vector.

        Raises:
            ValueError: Before a solve, if `bc` is not one of `bcs`, or as for its data.

        Example:
            >>> problem = ba.LinearProblem(a, v * dx, bcs=[clamped])
            >>> deflection = problem.solve()
            >>> round(problem.reaction(clamped), 10)
            -1.0
        """
        return reaction(self._constraints, self._forces, bc, motion)

    def _system(self) -> System:
        """The present equations, with a solver that is known to work on them."""
        solver = self._preconditioner
        system = partial(solver.system, self._matrices[0].action, partial(multiply, self.A))
        is_new = self._assemble()
        if not solver.is_ready:
            solver.update("there is none yet")
        elif is_new and not (is_reused(self.solver.getPC()) and solver.fits(system())):
            solver.update("the matrix has changed")
        solver.check_regular(system())
        return system()

    def _solution(self, equations: Equations, system: System) -> NDArray:
        """The free DOFs, once they have passed the test of an answer."""
        constraints, solver = self._constraints, self._preconditioner
        if anywhere(constraints.comm, equations.offset.any()):
            b = equations.residual(np.zeros(len(constraints.free)))
        else:
            b = constraints.restrict(equations.load)
        self.b.array[:] = b
        if anywhere(constraints.comm, not np.isfinite(b).all()):
            raise ValueError("The load is not finite. Check L for NaN or a division by zero.")

        y = solver.solve(b)
        self.iterations = self.solver.getIterationNumber()
        report(f"{self.solver.getType()} took {self.iterations} iteration(s)")
        if self._correct:
            answer = refined_solution(system, equations.residual, y, equations.least)
            check_balance(system, equations.residual, answer.y, solver)
            judge(answer, solver)
            return answer.y

        if solver.is_direct:
            check_balance(system, equations.residual, y, solver)
        gauge = Gauge(system, equations.least)
        try:
            error = gauge.error(unrefined(gauge, equations.residual, y, is_linear=True))
        except LinearSolveError:  # the KSP cannot even find the error, of which the user is warned
            error = np.inf
        asked = 0 if self.solver.getType() == "preonly" else self.solver.rtol
        judge_uncorrected(Answer(y, error), solver, asked)
        return y

    def _assemble(self) -> bool:
        """Bring the matrices up to date, and say whether they have changed."""
        state = [array for matrix in self._matrices for array in matrix.form.state()]
        unchanged = self._state is not None and all(map(np.array_equal, state, self._state))
        if not anywhere(self._constraints.comm, not unchanged):
            return False
        self._state = None
        for matrix in self._matrices:
            matrix.assemble()
        self._state = [array.copy() for array in state]
        return True


def _is_zero(L: Any) -> bool:
    if isinstance(L, list | tuple):
        return all(map(_is_zero, L))
    if isinstance(L, ufl.Form):
        return L.empty()
    return L is None or isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, int | float) and L == 0)
