"""A matrix on the free DOFs, with its Krylov solver or factorisation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from ..assembly.forms import Form, Unknown
from ..conditions.constraints import Constraints
from ..mesh.parallel import anywhere, warn_once
from ..space.layout import Layout, check_scalar_type
from .correction import Corrector
from .multigrid import Multigrid
from .petsc import Operator, Options, multiply, random_vector, reason_name, solve

SINGULAR = (
    "The problem is singular, or too ill-conditioned for double precision. Check that the boundary "
    "conditions (bcs) hold every piece of the mesh against rigid motion and that the form "
    "determines every field. If they do, use a coarser mesh with a higher degree."
)
_WARN_ABOVE, _RAISE_ABOVE = 1e-8, 1e-3


class SingularError(RuntimeError):
    """The matrix has no inverse."""


def constrain(a: Form, others: Sequence[Form], u: fem.Function | None, bcs: Any) -> Constraints:
    """The constraints of a problem whose forms and function must share one space. Collective."""
    layout: Layout = a.layouts[1]
    spaces = [V for form in (a, *others) for V in form.function_spaces]
    if u is not None:
        check_scalar_type(u)
        spaces.append(u.function_space)
    if not all(layout.matches(V) and V.component() == layout.space.component() for V in spaces):
        raise ValueError("The test functions, the trial function and u must all be in one space.")
    PETSc.garbage_cleanup(layout.comm)  # in parallel, PETSc frees earlier problems only when asked
    return Constraints(
        layout, bcs if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
    )


class ReducedMatrix:
    """Z^T A Z for a bilinear form. Calls are collective."""

    def __init__(self, form: Form, constraints: Constraints, multigrid: bool = False):
        self.form, self.constraints = form, constraints
        self._scatter = form.scatter(constraints.numbering, constraints.numbering)
        self.matrix = self._scatter.pattern.create_matrix()[0]
        levels = Multigrid(constraints, self._scatter.blocks) if multigrid else None
        self.multigrid = levels if levels and levels.levels else None

    def assemble(self, unknown: Unknown | None = None) -> None:
        contributions = self.form.contributions(unknown)
        if self.multigrid:
            self._scatter.assemble(self.multigrid.collecting(contributions), self.matrix)
            self.multigrid.assemble()
        else:
            self._scatter.assemble(contributions, self.matrix)

    def is_symmetric(self) -> bool:
        """Whether the matrix is symmetric to round-off, in the rows of each part of the space."""
        x = random_vector(self.constraints.comm, len(self.constraints.free))
        product = multiply(self.matrix, x)
        asymmetry = self.constraints.norms(product - multiply(self.matrix, x, transpose=True))
        return bool((asymmetry <= 1e-11 * self.constraints.norms(product)).all())

    def action(self, y: NDArray) -> NDArray:
        """The product with the matrix, without its round-off."""
        return self.constraints.restrict(self.form.vector(trial=self.constraints.expand(y)))


class LinearSolver:
    """Gives a KSP its defaults, and turns its failures into errors. Calls are collective."""

    def __init__(self, ksp: PETSc.KSP, options: Options, matrix: ReducedMatrix):
        """`matrix` gives the preconditioner its levels, if it has any."""
        self.ksp, self.options, self._matrix = ksp, options, matrix
        self.multigrid, self._constraints = matrix.multigrid, matrix.constraints
        self._symmetric, self._chosen = True, ""
        if self.multigrid and (chosen := options.get("pc_type")) not in (None, "mg"):
            raise ValueError(
                f"multigrid=True cannot go with pc_type={chosen!r} in petsc_options. Leave out one "
                "of them."
            )
        ksp.setOptionsPrefix(options.prefix)
        self._choose(symmetric=True)

    def _choose(self, symmetric: bool) -> None:
        """Set the defaults, unless the user has since changed the KSP by hand."""
        pc, defaults = self.ksp.getPC(), self.options.defaults
        tdim = self._constraints.layout.macro.tdim
        if self._chosen and self._chosen != pc.getType():
            return
        if self.multigrid:
            defaults |= self.multigrid.options(symmetric, direct_options(symmetric, tdim))
        elif self.options.get("pc_type") in (None, "lu", "cholesky"):
            chosen = self.options.get("pc_factor_mat_solver_type")
            defaults |= direct_options(symmetric and chosen in (None, "mumps"), tdim)
        if self.ksp.getOperators()[0].getType() == "python":  # matrix-free, so worth iterating on
            defaults["ksp_type"] = "gmres"
        if self.multigrid and not self.options.get("ksp_type"):
            defaults["ksp_norm_type"] = (
                "natural" if defaults["ksp_type"] == "cg" else "preconditioned"
            )
        with self.options.active():
            if self.multigrid and not self._chosen:
                self.multigrid.attach(pc)
            self.ksp.setFromOptions()
        self._symmetric, self._chosen = symmetric, pc.getType()

    def matrix_changed(self) -> None:
        """Call this after each assembly."""
        if not np.isfinite(self._matrix.matrix.norm(PETSc.NormType.INFINITY)):
            raise ValueError(
                "The matrix is not finite. Check the form's coefficients for NaN or a division by "
                "zero."
            )
        pc = self.ksp.getPC()
        if self.is_direct and anywhere(
            self._constraints.comm, pc.getFailedReason()
        ):  # MUMPS would not try again
            operators = self.ksp.getOperators()
            pc.reset()
            pc.setFailedReason(pc.FailedReason.NOERROR)
            self.ksp.setOperators(*operators)
            with self.options.active():
                pc.setFromOptions()
        if self._symmetric and not self._matrix.is_symmetric():
            self._choose(symmetric=False)

    @property
    def is_direct(self) -> bool:
        return self.ksp.getPC().getType() in ("lu", "cholesky")

    def inverse(self, b: NDArray) -> NDArray:
        """Solve with the KSP."""
        if not self._constraints.size:
            return b
        with self.options.active():
            x = solve(self.ksp, b)
        self.check()
        return x

    def check(self) -> None:
        """Raise if the KSP's last solve failed."""
        ksp, pc = self.ksp, self.ksp.getPC()
        if ksp.getConvergedReason() >= 0:
            return
        failure = pc.getFailedReason()
        zero_pivots = (
            pc.FailedReason.FACTOR_NUMERIC_ZEROPIVOT,
            pc.FailedReason.FACTOR_STRUCT_ZEROPIVOT,
        )
        if (self.is_direct and failure in zero_pivots) or not self._matrix.matrix.norm():
            raise SingularError(SINGULAR)
        remedy = (
            "The factorisation ran out of memory or workspace. Raise mat_mumps_icntl_14 in "
            "petsc_options, or use multigrid=True."
            if failure == pc.FailedReason.FACTOR_OUTMEMORY
            else "Check that the problem is not singular. Then change petsc_options, or use the "
            "default direct solver."
        )
        raise RuntimeError(
            "The linear solver did not converge: "
            f"{reason_name(ksp.ConvergedReason, ksp.getConvergedReason())} after "
            f"{ksp.getIterationNumber()} iterations. {remedy}"
        )

    def corrector(self, action: Operator) -> Corrector:
        """A corrector whose steps are solved only as well as a correction needs."""
        tolerance = 0.0 if self.ksp.getType() == "preonly" else max(self.ksp.rtol, 1e-4)

        def inverse(b: NDArray) -> NDArray:
            own, self.ksp.rtol = self.ksp.rtol, tolerance or self.ksp.rtol
            try:
                return self.inverse(b)
            finally:
                self.ksp.rtol = own

        return Corrector(self._constraints, self._matrix.matrix, inverse, action, tolerance)

    def check_regular(self, action: Operator) -> None:
        """Raise if the operator is singular, where a factorisation is at hand to tell."""
        if self.multigrid:
            with self.options.active():
                self.ksp.setUp()
                coarse = self.ksp.getPC().getMGCoarseSolve()
                level = self.multigrid.levels[-1]
                probe = Corrector(
                    level.constraints,
                    level.matrix,
                    partial(solve, coarse),
                    partial(multiply, level.matrix),
                )
                singular = probe.is_singular()
        else:
            null_pivots_wanted = self.options.get("mat_mumps_icntl_24")
            singular = (
                self.is_direct and not null_pivots_wanted and self.corrector(action).is_singular()
            )
        if singular:
            raise SingularError(SINGULAR)

    def judge(self, error: float) -> None:
        """Raise or warn if round-off left a large relative error."""
        if not error <= _RAISE_ABOVE:
            cause = (
                SINGULAR
                if self.is_direct
                else "The solver in petsc_options may be too weak, or the problem singular."
            )
            raise RuntimeError(
                f"Residual correction stopped at a relative error of {error:.0e}. {cause}"
            )
        if error > _WARN_ABOVE:
            message = (
                f"Round-off limits the solution to a relative error of about {error:.0e}, above "
                f"the tolerance of {_WARN_ABOVE:.0e}. A coarser mesh with a higher degree loses "
                "fewer digits."
            )
            warn_once(self._constraints.comm, message, RuntimeWarning, stacklevel=3)


def direct_options(symmetric: bool, tdim: int) -> dict[str, Any]:
    """The best factorisation that this PETSc has."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        return {
            "ksp_type": "preonly",
            "pc_type": "cholesky" if symmetric else "lu",  # L D L^T, which may be indefinite
            "pc_factor_mat_solver_type": "mumps",
            # Minimum fill orders a plane mesh as well as nested dissection does, and sooner.
            "mat_mumps_icntl_7": 2 if tdim < 3 else 7,
            "mat_mumps_icntl_14": 100,  # room for delayed pivots; untouched, it costs nothing
        }
    package = "superlu_dist" if PETSc.Sys.hasExternalPackage("superlu_dist") else "petsc"
    return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}
