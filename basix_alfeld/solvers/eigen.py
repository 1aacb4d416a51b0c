"""Symmetric eigenvalue problems."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from slepc4py import SLEPc

from ..assembly.assemble import checked_form
from ..assembly.forms import Form
from ..assembly.interpolate import interpolate
from ..mesh.parallel import anywhere
from ..reference.mapping import generic_axes
from .correction import Corrector
from .petsc import Options, is_symmetric, multiply, random_vector, reason_name, shell
from .system import SINGULAR, LinearSolver, ReducedMatrix, SingularError, constrain


class EigenProblem:
    """Find u and lambda with a(u, v) = lambda m(u, v) for all v.

    Making one and solving are collective. Both forms must be symmetric. `a` may have rigid modes.
    If `m` is indefinite, as in buckling under shear, the positive eigenvalues are found.

    Args:
        a: The stiffness.
        m: The mass, or the geometric stiffness.
        bcs: As for `LinearProblem`, with zero data.
        petsc_options: `eps_*` options for `solver`, and `ksp_*` and `pc_*` for the shifted matrix.
        petsc_options_prefix: Their prefix in PETSc's database.
        form_compiler_options: As for `form`.

    Attributes:
        solver: The SLEPc EPS. Its operator is (a - shift m)^-1 m on the free DOFs.
    """

    def __init__(
        self,
        a: ufl.Form | Form,
        m: ufl.Form | Form,
        *,
        bcs: Sequence[Any] | None = (),
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
    ):
        self.a = checked_form(a, 2, "a", form_compiler_options)
        self.m = checked_form(m, 2, "m", form_compiler_options)
        self._constraints = constrain(self.a, [self.m], None, bcs)
        self._stiffness, self._mass = (
            ReducedMatrix(f, self._constraints) for f in (self.a, self.m)
        )
        self._options = Options(petsc_options_prefix, petsc_options)
        self._options.defaults["mat_mumps_icntl_13"] = (
            1  # so that MUMPS counts every negative pivot
        )
        self.solver = SLEPc.EPS().create(self._constraints.comm)
        self.solver.setOptionsPrefix(self._options.prefix)

    def solve(self, count: int) -> tuple[NDArray, list[fem.Function]]:
        """The lowest eigenvalues, ascending, and their functions, for which m(u, u) = 1."""
        constraints, layout = self._constraints, self._constraints.layout
        layout.macro.check_unmoved()
        if not isinstance(count, Integral) or not 0 < count <= constraints.size:
            raise ValueError(
                f"count must be an integer from 1 to the number of free DOFs, {constraints.size}, "
                f"not {count!r}. Ask for fewer eigenvalues, or refine the mesh."
            )
        if anywhere(layout.comm, constraints.offset().any()):
            raise ValueError(
                "An eigenvalue problem's conditions must have zero data. Leave out their values."
            )
        for matrix in self._stiffness, self._mass:
            matrix.assemble()
            if not is_symmetric(matrix.matrix):
                raise ValueError(
                    "EigenProblem needs finite, symmetric forms. For others, give SLEPc the "
                    "matrices of assemble_matrix."
                )

        corrector = self._shifted_solver()
        vectors = self._dominant_space(corrector, count)
        # Rayleigh-Ritz with the forms' actions squares the vectors' error.
        stiffness, mass = (
            layout.comm.allreduce(vectors @ np.array([matrix.action(y) for y in vectors]).T)
            for matrix in (self._stiffness, self._mass)
        )
        values, mixing = scipy.linalg.eigh(stiffness, mass)
        functions = [fem.Function(layout.space, name=f"mode_{i}") for i in range(count)]
        for y, function in zip(mixing.T @ vectors, functions, strict=False):
            layout.write(constraints.expand(y), function)
        return values[:count], functions

    def _shifted_solver(self) -> Corrector:
        """The solver for a - shift m, with a shift below the spectrum."""
        stiffness, mass = self._stiffness, self._mass
        best, shift = None, 0.0
        for attempt in range(10):
            matrix = stiffness.matrix.copy()
            matrix.axpy(-shift, mass.matrix)
            ksp = PETSc.KSP().create(matrix.comm)
            ksp.setOperators(matrix)
            linear = LinearSolver(ksp, self._options, stiffness)

            def action(y: NDArray, shift: float = shift) -> NDArray:
                return stiffness.action(y) - (shift * multiply(mass.matrix, y) if shift else 0)

            with suppress(SingularError):
                linear.check_regular(action)
                # Negative pivots count the eigenvalues below the shift, and any Lagrange
                # multipliers.
                pc = ksp.getPC()
                counted = pc.getType() == "cholesky" and pc.getFactorSolverType() == "mumps"
                below = pc.getFactorMatrix().getMumpsInfog(12) if counted else 0
                if best is None or below < best[0]:
                    best = below, linear.corrector(action)
                if not below:
                    break
            shift = 8 * shift if attempt else -self._eigenvalue_scale()
        if best is None:
            raise SingularError(f"a and m have a common null space. {SINGULAR}")
        return best[1]

    def _eigenvalue_scale(self) -> float:
        """The Rayleigh quotient of half a wave across the domain."""
        layout = self._constraints.layout
        macro, wave = layout.macro, fem.Function(layout.space)
        x = ufl.SpatialCoordinate(layout.space.mesh)
        phase = (
            ufl.dot(x, ufl.as_vector(generic_axes(macro.tdim)[0].tolist())) * np.pi / macro.width
        )
        if len(macro.periods):  # a whole wave, since half would jump
            phase = (
                2 * np.pi * ufl.dot(x, ufl.as_vector(np.linalg.pinv(macro.periods)[:, 0].tolist()))
            )
        shape = wave.ufl_shape
        interpolate(wave, ufl.cos(phase) * (ufl.as_tensor(np.ones(shape).tolist()) if shape else 1))
        dofs = layout.read(wave)
        a, m = (layout.comm.allreduce(dofs @ form.vector(trial=dofs)) for form in (self.a, self.m))
        return abs(a / m) if a and m else 1.0

    def _dominant_space(self, corrector: Corrector, count: int) -> NDArray:
        """Rows that span the eigenvectors of (a - shift m)^-1 m with the largest eigenvalues.

        A Krylov space holds one vector of a repeated eigenvalue, so search again, away from what
        is found, until nothing more turns up.
        """
        eps, mass, constraints = self.solver, self._mass.matrix, self._constraints
        operator = shell(mass, lambda y: corrector.solve(multiply(mass, y))[0])
        values: list[float] = []
        vectors: list[PETSc.Vec] = []
        while len(vectors) < constraints.size:
            start = mass.createVecRight()
            start.array[:] = random_vector(
                constraints.comm, len(constraints.free), len(vectors) + 1
            )
            wanted, room = max(count - len(vectors), 1), constraints.size - len(vectors)
            eps.reset()
            eps.setOperators(operator)
            eps.setProblemType(eps.ProblemType.NHEP)
            eps.setWhichEigenpairs(eps.Which.LARGEST_REAL)
            eps.setDimensions(wanted, min(room, max(2 * wanted, wanted + 8)))
            eps.setTolerances(1e-10)
            eps.setInitialSpace([start])
            eps.setDeflationSpace(vectors)
            with self._options.active():
                eps.setFromOptions()
                eps.solve()
            if eps.getConverged() < wanted:
                raise RuntimeError(
                    "The eigensolver did not converge: "
                    f"{reason_name(eps.ConvergedReason, eps.getConvergedReason())}. Ask for fewer "
                    "eigenvalues, or raise eps_max_it or eps_ncv in petsc_options."
                )
            found = [eps.getEigenvalue(i).real for i in range(wanted)]
            if len(values) >= count and found[0] <= sorted(values)[-count] * (1 + 1e-9):
                break
            values += found
            if min(found) <= 1e-13 * max(values):
                raise ValueError(
                    f"The problem has fewer than {count} finite eigenvalues with m(u, u) > 0. "
                    "Ask for fewer, or check the sign of m."
                )
            vectors += eps.getInvariantSubspace()[:wanted]
        return np.array([vector.array_r for vector in vectors])
