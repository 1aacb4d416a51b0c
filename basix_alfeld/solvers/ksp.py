"""A problem's KSP: its defaults, its failures, and the verdict on its answers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..conditions.constraints import Constraints
from ..mesh.quality import thinnest_cell
from ..parallel.exchange import anywhere
from ..parallel.failures import checkpoint, warn_once
from .correction import probe, step_for
from .multigrid import Multigrid
from .petsc import (
    PETSC_ERRORS,
    Operator,
    Options,
    may_have_left,
    multiply,
    own_exceptions,
    reason_name,
    solve,
)
from .steps import ACCURATE, ROUND_OFF, UNDERFLOW, USELESS, Gauge, Steps, System
from .system import is_symmetric

SINGULAR = (
    "The problem is singular, or too ill-conditioned for double precision. Check that the boundary "
    "conditions (bcs) hold every piece of the mesh against rigid motion and that the form "
    "determines every field. If they do, use a coarser mesh with a higher degree."
)
_STEP_TOLERANCE = 1e-4  # a correction needs no more, since another follows
_SUSPECT_RATIO = 100  # mesh generators make no cell this thin unless they are told to


class LinearSolveError(RuntimeError):
    """The `RuntimeError` of a KSP that has failed."""


class SingularError(LinearSolveError):
    """The `LinearSolveError` of a problem that has no unique solution."""


def allowed_error(tolerance: float) -> float:
    """The relative error that a user accepts by choosing this relative tolerance."""
    return max(ROUND_OFF, 10 * tolerance)  # no test of a residual promises the error exactly


class LinearSolver:
    """Gives a KSP its defaults, and turns its failures into errors. Calls are collective.

    The KSP must have its operators.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        options: Options,
        constraints: Constraints,
        multigrid: Multigrid | None = None,
        splits: Sequence[tuple[str, PETSc.IS]] = (),
    ):
        self.ksp, self.options, self.multigrid = ksp, options, multigrid
        self.comm, self._splits = constraints.comm, splits
        self._constraints, self._operators = constraints, ksp.getOperators()
        self._symmetric, self._chosen, self._recovers_probe = True, "", True
        if multigrid and (chosen := options.get("pc_type")) not in (None, "mg"):
            raise ValueError(
                f"multigrid=True cannot go with pc_type={chosen!r} in petsc_options. Leave out one "
                "of them."
            )
        ksp.setOptionsPrefix(options.prefix)
        self._choose(symmetric=True)
        self._split_fields()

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
        # Then the preconditioner is not the inverse.
        if self._operators[0] != self._operators[1]:
            defaults["ksp_type"] = "gmres"
            defaults.setdefault("ksp_rtol", ACCURATE)
        if self.multigrid and not self.options.get("ksp_type"):
            is_cg = defaults["ksp_type"] == "cg"
            defaults["ksp_norm_type"] = "natural" if is_cg else "preconditioned"
        defaults["ksp_atol"] = UNDERFLOW  # PETSc's own depends on the units
        tolerances = self.ksp.getTolerances()
        with self.options.active():
            if self.multigrid and not self._chosen:
                self.multigrid.attach(pc)
            self.ksp.setFromOptions()
        if self._chosen:
            self.ksp.setTolerances(*tolerances)
        self._symmetric, self._chosen = symmetric, pc.getType()

    def _split_fields(self) -> None:
        if self._splits and self.ksp.getPC().getType() == "fieldsplit":
            with self.options.active():
                self.ksp.getPC().setFieldSplitIS(*self._splits)

    def matrix_changed(self) -> None:
        """Call this after each assembly."""
        pc = self.ksp.getPC()
        last = pc.getMGCoarseSolve().getPC() if self.multigrid else pc
        if anywhere(self.comm, pc.getFailedReason() or last.getFailedReason()):
            self.renew()  # PETSc would not try again
        if self._symmetric and not is_symmetric(self._operators[1], self._constraints):
            self._choose(symmetric=False)

    def renew(self, reset: Callable[[], Any] | None = None) -> None:
        """Replace the preconditioner by a new one of its kind, after a failure.

        `reset` resets the KSP's owner, if it has one.
        """
        old, new = self.ksp.getPC(), PETSc.PC().create(self.ksp.comm)
        self.ksp.setPC(new)
        (reset or self.ksp.reset)()
        self.ksp.setOperators(*self._operators)
        new.setOptionsPrefix(self.options.prefix)
        if self.multigrid:
            self.multigrid.attach(new)
        else:
            new.setType(old.getType())
            if self.is_direct and old.getFactorSolverType():
                new.setFactorSolverType(old.getFactorSolverType())
            elif old.getType() == "python":
                new.setPythonContext(old.getPythonContext())
        if self._chosen == new.getType():
            with self.options.active():
                new.setFromOptions()
        self._split_fields()

    @contextmanager
    def recovering(self, reset: Callable[[], Any] | None = None) -> Iterator[None]:
        """Run PETSc, and `renew` after an exception or interrupt, which leaves work half done."""
        try:
            with self.options.active(), own_exceptions():
                try:
                    yield
                except PETSC_ERRORS as error:
                    if self.multigrid and may_have_left("_MG", error):
                        # If it were freed, it would free a vector that it has only borrowed.
                        self.ksp.getPC().incRef()
                        self.ksp.getPC().getMGCoarseSolve().reset()
                    raise
            checkpoint(self.comm)
        except BaseException:
            self.renew(reset)
            raise

    @property
    def is_direct(self) -> bool:
        return self.ksp.getPC().getType() in ("lu", "cholesky")

    @property
    def measures_errors(self) -> bool:
        """Whether the KSP's norm is about that of its answer's error."""
        return self.ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED

    @property
    def is_faithful(self) -> bool:
        """Whether a small step from the KSP shows a small error."""
        tests_itself = self.ksp.getType() != "preonly" and self.ksp.getNormType() != 0
        return self._recovers_probe and (self.is_direct or tests_itself)

    def inverse(self, b: NDArray) -> NDArray:
        """Solve with the KSP."""
        if not self._constraints.size:
            return b
        with self.recovering():
            x = solve(self.ksp, b)
        self._check()
        return x

    def _check(self) -> None:
        """Raise if the KSP's last solve failed."""
        ksp, pc = self.ksp, self.ksp.getPC()
        if ksp.getConvergedReason() >= 0:
            return
        failures = self.comm.allgather(pc.getFailedReason())
        reasons = pc.FailedReason
        zero_pivots = {reasons.FACTOR_NUMERIC_ZEROPIVOT, reasons.FACTOR_STRUCT_ZEROPIVOT}
        if (self.is_direct and zero_pivots & set(failures)) or not self._operators[1].norm():
            raise SingularError(SINGULAR + self.thin_cell_hint())
        remedy = (
            "The factorisation ran out of memory or workspace. Raise mat_mumps_icntl_14 in "
            "petsc_options, or use multigrid=True."
            if reasons.FACTOR_OUTMEMORY in failures
            else "Check that the problem is not singular. Then change petsc_options, or use the "
            "default direct solver."
        )
        raise LinearSolveError(
            "The linear solver did not converge: "
            f"{reason_name(ksp.ConvergedReason, ksp.getConvergedReason())} after "
            f"{ksp.getIterationNumber()} iterations. {remedy}{self.thin_cell_hint()}"
        )

    def system(self, action: Operator, enough: float = 0) -> System:
        """The equations, with an inverse for steps: not very exact, and blind to their size.

        It may stop when the norm of a step's error is `enough`.
        """

        enough *= self.measures_errors

        def inverse(b: NDArray) -> NDArray:
            ksp = self.ksp
            own = ksp.rtol, ksp.atol, ksp.its, ksp.norm
            ksp.rtol, ksp.atol = max(ksp.rtol, _STEP_TOLERANCE), max(enough, UNDERFLOW)
            try:
                return self.inverse(b)
            finally:
                ksp.rtol, ksp.atol, ksp.its, ksp.norm = own

        return System(self._constraints, self._operators[1], inverse, action)

    def check_regular(self, system: System) -> None:
        """Raise if the operator is singular, where a factorisation is at hand to tell."""
        is_regular = True
        if self.multigrid:
            level = self.multigrid.levels[-1]
            with self.recovering():
                self.ksp.setUp()
                inverse = partial(solve, self.ksp.getPC().getMGCoarseSolve())
                action = partial(multiply, level.matrix)
                _, is_regular = probe(System(level.constraints, level.matrix, inverse, action))
        elif self.is_direct and not self.options.get("mat_mumps_icntl_24"):  # null pivots wanted
            self._recovers_probe, is_regular = probe(system)
        if not is_regular:
            raise SingularError(SINGULAR + self.thin_cell_hint())

    def error_of(
        self, gauge: Gauge, residual: NDArray, y: NDArray, doubtful: Operator | None = None
    ) -> float:
        """The relative error of an answer that is to stay as it is.

        `doubtful` gives residuals, if the system may not be their derivative. A second step then
        shows how many would be needed.
        """
        reason, accelerated = self.ksp.getConvergedReason(), not self.is_faithful
        try:
            step = step_for(gauge, residual, y, accelerated)
            changes = gauge.norms(step)
            if doubtful and np.isfinite(changes).all():
                steps = Steps(gauge, step)
                steps.settles(y, step_for(gauge, doubtful(y + step), y, accelerated))
                changes = np.maximum(changes, steps.changes)
            return gauge.error(y, residual, changes)
        except LinearSolveError:
            return np.inf
        finally:
            self.ksp.setConvergedReason(reason)

    def judge(self, error: float) -> None:
        """Raise or warn if residual correction left a large relative error."""
        if not error <= USELESS:
            weak = "The solver in petsc_options may be too weak, or the problem singular."
            raise RuntimeError(
                f"Residual correction stopped at a relative error of {error:.0e}. "
                f"{SINGULAR if self.is_direct else weak}{self.thin_cell_hint()}"
            )
        if error > ACCURATE:
            message = (
                f"Round-off limits the solution to a relative error of about {error:.0e}, above "
                f"the tolerance of {ACCURATE:.0e}. A coarser mesh with a higher degree loses "
                f"fewer digits.{self.thin_cell_hint()}"
            )
            warn_once(self.comm, message, RuntimeWarning)

    def judge_uncorrected(self, error: float, tolerance: float) -> None:
        """Warn if a solver that the user gave this relative tolerance left far more."""
        if not error <= allowed_error(tolerance):
            size = f"about {error:.0e}" if error < 1 else "1 or more"
            message = (
                f"The solver stopped at a relative error of {size}. Leave residual_correction on "
                "and snes_type out, or tighten the tolerances in petsc_options; absolute ones, "
                f"such as ksp_atol and snes_atol, depend on your units.{self.thin_cell_hint()}"
            )
            warn_once(self.comm, message, RuntimeWarning)

    def thin_cell_hint(self) -> str:
        cell = thinnest_cell(self._constraints.layout.macro)
        return f" {cell} That may be the cause." if cell.ratio > _SUSPECT_RATIO else ""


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
