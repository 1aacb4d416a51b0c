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
from .petsc import Options, multiply, random_vector, reason_name, shell
from .system import SINGULAR, LinearSolver, ReducedMatrix, SingularError, constrain

_IMPLIED = "eps_smallest_", "eps_target_magnitude", "eps_target_real", "eps_gen_hermitian"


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
        self._options = Options(petsc_options_prefix, _own_options(petsc_options or {}))
        self.solver = SLEPc.EPS().create(self._constraints.comm)
        self.solver.setOptionsPrefix(self._options.prefix)
        self.solver.setTolerances(1e-10, 200)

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
            if not matrix.is_symmetric():
                raise ValueError(
                    "EigenProblem needs finite, symmetric forms. For others, give SLEPc the "
                    "matrices of assemble_matrix."
                )

        shift, corrector = self._shift_below_spectrum()
        inverses, vectors = self._dominant_space(corrector, count)
        if not inverses.min() > 1e-7 * inverses.max():  # round-off from nearly rigid modes
            shift -= self._eigenvalue_scale()
            inverses, vectors = self._dominant_space(self._shifted(shift, self._options)[1], count)

        # Rayleigh-Ritz with the forms' actions squares the vectors' error.
        stiffness, mass = (
            layout.comm.allreduce(vectors @ np.array([matrix.action(y) for y in vectors]).T)
            for matrix in (self._stiffness, self._mass)
        )
        inverses, mixing = scipy.linalg.eigh(mass, stiffness - shift * mass)
        inverses, mixing = inverses[::-1][:count], mixing[:, ::-1][:, :count]
        if not inverses[-1] > 1e-13 * abs(inverses[0]):
            raise ValueError(
                f"The problem has fewer than {count} finite eigenvalues with m(u, u) > 0. "
                "Ask for fewer, or check the sign of m."
            )
        functions = [fem.Function(layout.space, name=f"mode_{i}") for i in range(count)]
        for y, function in zip((mixing / np.sqrt(inverses)).T @ vectors, functions, strict=True):
            layout.write(constraints.expand(y), function)
        return shift + 1 / inverses, functions

    def _shifted(self, shift: float, options: Options) -> tuple[PETSc.PC, Corrector]:
        """The preconditioner and the solver for a - shift m. Raises if that is singular."""
        stiffness, mass = self._stiffness, self._mass.matrix
        matrix = stiffness.matrix.copy()
        matrix.axpy(-shift, mass)
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(matrix)
        linear = LinearSolver(ksp, options, stiffness)

        def action(y: NDArray) -> NDArray:
            return stiffness.action(y) - (shift * multiply(mass, y) if shift else 0)

        linear.check_regular(action)
        return ksp.getPC(), linear.corrector(action)

    def _shift_below_spectrum(self) -> tuple[float, Corrector]:
        """Negative pivots count the eigenvalues below a shift, and any Lagrange multipliers."""
        is_default = not any(map(self._options.get, ("pc_type", "pc_factor_mat_solver_type")))
        options = self._options if is_default else Options(None, None)
        options.defaults["mat_mumps_icntl_13"] = 1  # so that MUMPS counts every pivot
        best, shift = None, 0.0
        for attempt in range(10):
            with suppress(SingularError):
                pc, corrector = self._shifted(shift, options)
                below = pc.getFactorMatrix().getMumpsInfog(12) if pc.getType() == "cholesky" else 0
                if best is None or below < best[0]:
                    best = below, shift, corrector
                if not below:
                    break
            shift = 8 * shift if attempt else -self._eigenvalue_scale()
        if best is None:
            raise SingularError(f"a and m have a common null space. {SINGULAR}")
        _, shift, corrector = best
        return shift, corrector if is_default else self._shifted(shift, self._options)[1]

    def _eigenvalue_scale(self) -> float:
        """The least Rayleigh quotient of half a wave across the domain in one field."""
        layout = self._constraints.layout
        macro, wave = layout.macro, fem.Function(layout.space)
        direction = generic_axes(macro.tdim)[0] / macro.width
        if len(macro.periods):  # a whole wave, since half would jump
            direction = 2 * np.linalg.pinv(macro.periods)[:, 0]
        phase = ufl.dot(
            ufl.SpatialCoordinate(layout.space.mesh), ufl.as_vector((np.pi * direction).tolist())
        )
        ones = ufl.as_tensor(np.ones(wave.ufl_shape).tolist()) if wave.ufl_shape else 1
        interpolate(wave, ufl.cos(phase) * ones)
        dofs, quotients = layout.read(wave), []
        for part in layout.parts:
            x = np.zeros_like(dofs)
            x[part] = dofs[part]
            a, m = (layout.comm.allreduce(x @ form.vector(trial=x)) for form in (self.a, self.m))
            quotients += [abs(a / m)] if a and m else []
        return min(quotients, default=1.0)

    def _dominant_space(self, corrector: Corrector, count: int) -> tuple[NDArray, NDArray]:
        """The largest eigenvalues of (a - shift m)^-1 m, and rows that span their vectors.

        A Krylov space holds one vector of a repeated eigenvalue, so search again, away from what
        is found, until nothing more turns up.
        """
        eps, mass, constraints = self.solver, self._mass.matrix, self._constraints
        if constraints.size <= 2 * count + 10:  # too small for a Krylov method: take everything
            first = constraints.numbering.starts[constraints.comm.rank]
            return np.ones(1), np.eye(constraints.size, len(constraints.free), -first)
        operator = shell(mass, lambda y: corrector.solve(multiply(mass, y))[0])
        values: list[float] = []
        vectors: list[PETSc.Vec] = []
        while len(vectors) < 2 * count:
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
            eps.setInitialSpace([start])
            eps.setDeflationSpace(vectors)
            with self._options.active():
                eps.setFromOptions()
                eps.solve()
            if eps.getConverged() < wanted:
                raise RuntimeError(
                    "The eigensolver did not converge: "
                    f"{reason_name(eps.ConvergedReason, eps.getConvergedReason())}. Check the sign "
                    "of m, as only eigenvalues with m(u, u) > 0 are sought. Then ask for fewer, "
                    "or raise eps_max_it or eps_ncv in petsc_options."
                )
            found = [eps.getEigenvalue(i).real for i in range(wanted)]
            if len(values) >= count and found[0] <= sorted(values)[-count] * (1 + 1e-9):
                break
            values += found
            vectors += eps.getInvariantSubspace()[:wanted]
        return np.array(values), np.array([vector.array_r for vector in vectors])


def _own_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Options that were written for SLEPc's own shift and invert, for ours."""
    options = {}
    for name, value in given.items():
        if name.startswith(("st_ksp_", "st_pc_", "st_mat_")):
            options[name.removeprefix("st_")] = value
        elif name.startswith(_IMPLIED) or (name, value) in (
            ("st_type", "sinvert"),
            ("eps_target", 0),
        ):
            continue
        elif name.startswith(("st_", "eps_target", "eps_largest", "eps_interval", "eps_nev")):
            raise ValueError(
                "EigenProblem chooses its own shift and finds the lowest `count` eigenvalues, so "
                f"it cannot follow {name}={value!r}. Leave that out of petsc_options."
            )
        else:
            options[name] = value
    return options
