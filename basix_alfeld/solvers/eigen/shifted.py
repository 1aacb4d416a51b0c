"""The operator (a - shift m)^-1 m, which both searches iterate on, and the test of a mode."""

from __future__ import annotations

import ctypes
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from ...assembly.aij import call_petsc
from ...compiled import pointer
from ...scalars import IS_COMPLEX, SCALAR
from ..accuracy.gauge import CONVERGED, Estimate, Gauge, System
from ..accuracy.refinement import refined_solution
from ..equations import ReducedMatrix, Symmetry
from ..errors import SingularError
from ..multigrid.hierarchy import Multigrid
from ..multigrid.transfers import distributed
from ..petsc.ksp import mumps_factors
from ..petsc.operators import multiply, random_vector, solve
from ..petsc.options import Options
from ..preconditioner import Preconditioner

# A shift that is all but an eigenvalue costs the other modes their digits. So it keeps this far
# from one, over the spread of those that are wanted. A round number would often hit another.
CLEARANCE = 1e-3 * np.pi

# MUMPS has no L D L^H. But without pivoting, the U of a Hermitian matrix has D on its diagonal.
WITHOUT_PIVOTING = {
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "superlu_dist",
    "mat_superlu_dist_rowperm": "NOROWPERM",
    "mat_superlu_dist_replacetinypivot": False,
}


def factorised(
    matrix: PETSc.Mat,
    like: ReducedMatrix,
    options: Options,
    symmetry: Symmetry | None,
    reason: str,
    multigrid: Multigrid | None = None,
) -> Preconditioner:
    """The solver of a matrix in another's DOFs. Its `close` frees the matrix. Collective."""
    if IS_COMPLEX:  # without pivoting, SuperLU_DIST aborts where the pattern lacks the diagonal
        (size, _), first = matrix.getLocalSize(), matrix.getOwnershipRange()[0]
        diagonal = distributed(
            sparse.eye_array(size, format="csr"), size, like.constraints.comm, first
        )
        diagonal.zeroEntries()
        matrix.axpy(1, diagonal)
        diagonal.destroy()
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    solver = Preconditioner(ksp, options, like.constraints, multigrid, symmetry=symmetry)
    ksp.setErrorIfNotConverged(False)  # a shift may well be an eigenvalue
    solver.update(reason)
    return solver


def negative_pivots(solver: Preconditioner) -> int | None:
    """Their number in an L D L^T factorisation, or None if a pivot is zero. Collective.

    Multigrid can tell only that there would be none, and otherwise gives None.
    """
    if solver.has_failed:
        return None
    if solver.multigrid:
        return 0 if _is_positive_definite(solver, solver.multigrid) else None
    return _negative_pivots(solver.ksp.getPC())


def _negative_pivots(pc: PETSc.PC) -> int:
    if IS_COMPLEX:
        factors = pc.getFactorMatrix()
        pivots = np.empty(factors.getSize()[0], SCALAR)
        call_petsc(
            "MatSuperluDistGetDiagU", ctypes.c_void_p(factors.handle), pointer(pivots, SCALAR)
        )
        return int((pivots.real < 0).sum())
    # For its inertia, MUMPS would want to change the pivots that it takes for zero.
    factors = mumps_factors(pc)
    return factors.getMumpsInfog(12) if factors else pc.getFactorMatrix().getInertia()[0]


def _is_positive_definite(solver: Preconditioner, multigrid: Multigrid) -> bool:
    """Whether the cycle is positive definite, and CG solves with it for a random load.

    While all its curvatures are positive, CG cannot reduce the load's part along a mode whose
    eigenvalue is not.
    """
    coarse = multigrid.cycle.getMGCoarseSolve().getPC()
    has_pivots = IS_COMPLEX or (coarse.getType() == "cholesky" and mumps_factors(coarse))
    if not (multigrid.has_definite_smoothers and has_pivots and _negative_pivots(coarse) == 0):
        return False
    load, cg = random_vector(solver.constraints), PETSc.KSP().create(solver.ksp.comm)
    cg.setPC(solver.ksp.getPC())
    cg.setType("cg")
    cg.setTolerances(rtol=CONVERGED, atol=0, max_it=solver.ksp.max_it)
    with solver.recovering():
        work = solver.constraints.comm.allreduce(load @ solve(cg, load).real)
    has_converged = cg.getConvergedReason() > 0
    cg.destroy()
    return has_converged and work > 0  # PETSc's CG stops only if a curvature changes its sign


class Shifted:
    """a - shift m and its solver. Calls are collective.

    Attributes:
        solver: Its factorisation, or what the options choose.
        error: The largest relative error that `amplify` has made.
    """

    def __init__(
        self,
        a: ReducedMatrix,
        m: ReducedMatrix,
        shift: Any,
        options: Options,
        symmetry: Symmetry | None,
        multigrid: Multigrid | None,
    ):
        self.shift, self._a, self._m, self._constraints = shift, a, m, a.constraints
        matrix = a.matrix.copy()
        matrix.axpy(-shift, m.matrix)
        reason = f"the shift is {shift:.6g}"
        self.solver = factorised(matrix, a, options, symmetry, reason, multigrid)
        self.error = 0.0

    @property
    def system(self) -> System:
        """The equations of a - shift m."""
        return self.solver.system(self._action, partial(multiply, self.solver.matrix))

    def _action(self, y: NDArray) -> NDArray:
        return self._a.action(y) - (self.shift * multiply(self._m.matrix, y) if self.shift else 0)

    def is_regular(self) -> bool:
        """Whether the shift is no eigenvalue, as far as the solver can tell."""
        try:
            self.solver.check_regular(self.system)
        except SingularError:
            return False
        return True

    def solve(self, load: NDArray) -> tuple[NDArray, float]:
        """The solution after iterative refinement, and its relative error."""
        system = self.system
        answer = refined_solution(
            system, lambda y: load - system.action(y), self.solver.solve(load)
        )
        return answer.y, answer.error

    def amplify(self, y: NDArray) -> NDArray:
        """(a - shift m)^-1 m y."""
        image, error = self.solve(multiply(self._m.matrix, y))
        self.error = max(self.error, error)
        return image

    @cached_property
    def sizes(self) -> NDArray:
        """The size of each field in a smooth mode with m(u, u) = 1 that is mostly that field."""
        constraints, smooth = self._constraints, self.system.softest_mode()
        sizes = np.zeros(len(constraints.parts))
        for i, own in enumerate(constraints.by_field(smooth)):
            size, momentum = (constraints.norms(y)[i] for y in (own, multiply(self._m.matrix, own)))
            sizes[i] = np.sqrt(size / momentum) if momentum else 0
        if not sizes.all():  # a field without mass follows the others
            sizes = np.where(sizes > 0, sizes, sizes @ self.system.influences())
        sizes = np.where(sizes > 0, sizes, constraints.norms(smooth))
        return np.where(sizes > 0, sizes, 1)  # it has no free DOFs

    @property
    def units(self) -> NDArray:
        """Those sizes for each DOF. SLEPc has one norm, and so sees each field in such a unit."""
        return self._constraints.by_dof(self.sizes)

    def mode_error(self, y: NDArray, residual: NDArray, changes: NDArray) -> float:
        """The test of an answer for a real or complex mode. The arguments are `Estimate`'s."""
        return Gauge(self.system, self.sizes).error(Estimate(np.abs(y), np.abs(residual), changes))
