"""Linear problems."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from ..assembly.assemble import checked_form
from ..assembly.evaluate import PointLoads
from ..assembly.forms import Form
from ..mesh.parallel import anywhere
from .correction import corrected_solution
from .ksp import LinearSolver
from .petsc import Options, guarded
from .steps import Gauge, System
from .system import ReducedMatrix, constrain, kept_on_failure


class LinearProblem:
    """Find u with a(u, v) = L(v) for all v, as `dolfinx.fem.petsc.LinearProblem` does.

    Making one and solving are collective. Each solve reads the present values of all functions
    and constants. The matrix and its factorisation are kept while those of `a` do not change.

    Args:
        a: A bilinear form.
        L: A linear form, or None for no distributed load.
        bcs: From `dirichletbc` and `point_support`, and stock conditions on ordinary fields.
        u: The function that receives the solution. By default, a new one.
        point_loads: Pairs (point, magnitude), the same on every rank.
        multigrid: Iterate over the meshes that `refine` made, instead of factorising.
        petsc_options: Options for `solver`, without a prefix.
        petsc_options_prefix: Their prefix in PETSc's database.
        P: A bilinear form to build the preconditioner from.
        residual_correction: Remove the matrix's round-off from the solution.
        form_compiler_options: As for `form`.
        jit_options: Accepted as in DOLFINx. There is nothing to compile.

    Attributes:
        u: The solution.
        solver: The PETSc KSP.
        A, b, x: The system in the free DOFs.
        iterations: Those of the KSP in the last solve, not counting corrections.
    """

    def __init__(
        self,
        a: ufl.Form | Form,
        L: ufl.Form | Form | None,
        *,
        bcs: Sequence[Any] | None = (),
        u: fem.Function | None = None,
        point_loads: Sequence[tuple[ArrayLike, Any]] = (),
        multigrid: bool = False,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        P: ufl.Form | Form | None = None,
        residual_correction: bool = True,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ):
        self.a = checked_form(a, 2, "a", form_compiler_options)
        self.L = None if _is_zero(L) else checked_form(L, 1, "L", form_compiler_options)
        forms = [self.a] if P is None else [self.a, checked_form(P, 2, "P", form_compiler_options)]
        self._constraints = constrain(self.a, [*forms, *filter(None, [self.L])], u, bcs)
        self.bcs = tuple(self._constraints.bcs)
        layout = self._constraints.layout
        self.u = fem.Function(layout.space) if u is None else u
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
        options = Options(petsc_options_prefix, petsc_options)
        self._linear = LinearSolver(
            self.solver, options, self._constraints, self._matrices[-1].multigrid
        )

    def solve(self) -> fem.Function:
        """Solve and return `u`. If that fails, raise and leave `u` as it was."""
        with kept_on_failure(self.u), guarded(self._constraints.comm, self.solver):
            self._constraints.layout.write(self._solution(), self.u)
        return self.u

    def _solution(self) -> NDArray:
        """The owned DOFs."""
        constraints, comm = self._constraints, self._constraints.comm
        constraints.layout.macro.check_unmoved()
        for form in filter(None, [self.a, self.L]):
            form.check_data()
        system = self._linear.system(self._matrices[0].action)
        self._update_matrices(system)

        g = constraints.offset()
        load = self._point_loads.vector() + (self.L.vector() if self.L else 0)

        def residual(y: NDArray) -> NDArray:
            # The actions of g and of Z y are each large near the boundary, so sum these first.
            return constraints.restrict(load - self.a.vector(trial=constraints.expand(y) + g))

        has_data = anywhere(comm, g.any())
        b = residual(np.zeros(len(constraints.free))) if has_data else constraints.restrict(load)
        self.b.array[:] = b
        if anywhere(comm, not np.isfinite(b).all()):
            raise ValueError("The load is not finite. Check L for NaN or a division by zero.")

        y, least = self._linear.inverse(b), constraints.offset_norms(g)
        self.iterations = self.solver.getIterationNumber()
        if self._correct:
            y, error, _ = corrected_solution(system, residual, y, least, self._linear.is_faithful)
            self._linear.judge(error)
        else:
            error = self._linear.error_of(Gauge(system, least), residual(y), y)
            asked = 0 if self.solver.getType() == "preonly" else self.solver.rtol
            self._linear.judge_uncorrected(error, asked)
        self.x.array[:] = y
        return constraints.expand(y) + g

    def _update_matrices(self, system: System) -> None:
        state = [array for matrix in self._matrices for array in matrix.form.state()]
        unchanged = self._state is not None and all(map(np.array_equal, state, self._state))
        if anywhere(self._constraints.comm, not unchanged):
            self._state = None
            for matrix in self._matrices:
                matrix.assemble()
            self._linear.matrix_changed()
            self._linear.check_regular(system)
            self._state = [array.copy() for array in state]


def _is_zero(L: Any) -> bool:
    if isinstance(L, ufl.Form):
        return L.empty()
    return L is None or isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, int | float) and L == 0)
