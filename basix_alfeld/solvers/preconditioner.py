"""A KSP, what it has made from its matrix, and how far its solves can be believed."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from numpy.typing import NDArray
from petsc4py import PETSc

from ..conditions.constraints import Constraints
from ..parallel.exchange import anywhere
from ..parallel.failures import checkpoint
from .accuracy.gauge import ACCURATE, MARGIN, UNDERFLOW, System
from .accuracy.probe import Recovery, is_near, known_answer, recovery
from .accuracy.refinement import STRICTEST_STEP
from .equations import Symmetry, symmetry_of
from .errors import SINGULAR, LinearSolveError, SingularError, thin_cell_hint
from .multigrid.hierarchy import Multigrid
from .petsc.exceptions import PETSC_ERRORS, may_have_left, own_exceptions
from .petsc.ksp import FACTORISATIONS, direct_options, failure, is_reused, mumps_factors
from .petsc.memory import check_memory, mumps_limit
from .petsc.operators import Operator, diagonal, multiply, solve, through_vectors
from .petsc.options import Options
from .report import report, show

_SMOOTHER_ROOM = 1.1  # on a matrix that has grown by more, an old smoother may diverge
_MANY_ENTRIES = 4e6  # a matrix with more takes seconds to factorise


class Preconditioner:
    """Factors, multigrid, or whatever else the options choose. Calls are collective.

    Args:
        ksp: It must have its operators. The second is the matrix that `update` reads.
        options: The user's, which get this package's defaults.
        constraints: The free DOFs.
        multigrid: The matrix's coarse levels, or None.
        splits: The names and DOFs of the fields, for PETSc's fieldsplit.
        symmetry: The matrix's. By default each `update` looks, and gives up what it lacks.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        options: Options,
        constraints: Constraints,
        multigrid: Multigrid | None = None,
        splits: Sequence[tuple[str, PETSc.IS]] = (),
        symmetry: Symmetry | None = None,
    ):
        for name, kind in multigrid.pc_types.items() if multigrid else ():
            if (chosen := options.get(name)) not in (None, kind):
                raise ValueError(
                    f"multigrid=True cannot go with {name}={chosen!r} in petsc_options. Leave out "
                    "one of them."
                )
        self.ksp, self.options, self.constraints = ksp, options, constraints
        self.multigrid, self._splits = multigrid, splits
        self._symmetry, self._looks = symmetry or Symmetry(True, True), symmetry is None
        self.matrix = ksp.getOperators()[1]
        self._updated: tuple[Any, ...]
        self.expire()
        ksp.setOptionsPrefix(options.prefix)
        options.defaults |= self._defaults()
        with options.explaining(ValueError), options.active():
            if multigrid:
                multigrid.attach(ksp.getPC(), options.chosen())
            ksp.setFromOptions()
            self._split_fields()
        self._chosen_type = ksp.getPC().getType()

    def _defaults(self) -> dict[str, Any]:
        options, tdim = self.options, self.constraints.layout.macro.tdim
        symmetric, is_hermitian = self._symmetry
        defaults: dict[str, Any] = {
            "ksp_atol": UNDERFLOW,  # PETSc's own depends on the units
            "ksp_diagonal_scale_fix": True,  # or ksp_diagonal_scale would leave the matrix scaled
        }
        if self.multigrid:
            defaults |= self.multigrid.options(is_hermitian, direct_options(symmetric, tdim))
        elif options.get("pc_type") in (None, *FACTORISATIONS):
            is_mumps = options.get("pc_factor_mat_solver_type") in (None, "mumps")
            defaults |= direct_options(symmetric and is_mumps, tdim)
        if self.ksp.getOperators()[0] != self.matrix:  # then the factors are not the inverse
            defaults = {"ksp_rtol": ACCURATE} | options.defaults | defaults | {"ksp_type": "gmres"}
        if self.multigrid and not (options.get("ksp_type") or options.get("ksp_pc_side")):
            is_cg = defaults["ksp_type"] == "cg"
            defaults["ksp_norm_type"] = "natural" if is_cg else "preconditioned"
        return defaults

    def _split_fields(self) -> None:
        if self._splits and self.ksp.getPC().getType() == "fieldsplit" and not self.is_multigrid:
            self.ksp.getPC().setFieldSplitIS(*self._splits)

    @property
    def _coarsest(self) -> PETSc.PC:
        """The PC, or that of multigrid's coarsest level."""
        return self._cycle.getMGCoarseSolve().getPC() if self._cycle else self.ksp.getPC()

    @property
    def _cycle(self) -> PETSc.PC | None:
        """The PC of type "mg", if this package's multigrid is in use."""
        return self.multigrid.cycle if self.multigrid and self.is_multigrid else None

    @property
    def _method(self) -> tuple[Any, ...]:
        """What changes when the user picks another solver by hand."""
        pc = self.ksp.getPC()
        return self.ksp.getType(), pc.handle, pc.getType()

    @property
    def is_ready(self) -> bool:
        """Whether an `update` has been made, and is still of use."""
        return self._updated == self._method

    @property
    def is_direct(self) -> bool:
        """Whether the PC is a factorisation."""
        return self.ksp.getPC().getType() in FACTORISATIONS

    @property
    def is_multigrid(self) -> bool:
        """Whether the PC is this package's multigrid."""
        return self.multigrid is not None and self.multigrid.is_in(self.ksp.getPC())

    @property
    def has_failed(self) -> bool:
        """Whether the latest `update` met a zero pivot or ran out of memory."""
        failed = self.ksp.getPC().getFailedReason() or self._coarsest.getFailedReason()
        return anywhere(self.constraints.comm, failed)

    @property
    def measures_errors(self) -> bool:
        """Whether the KSP's norm is about that of its answer's error."""
        return self.ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED

    @property
    def allows_null_space(self) -> bool:
        """Whether the user chose a solver that may solve singular, balanced equations."""
        if not self.is_direct:
            return not self.is_multigrid
        factors = mumps_factors(self.ksp.getPC())
        return bool(factors and factors.getMumpsIcntl(24))

    def update(self, reason: str) -> None:
        """Make the preconditioner from the matrix's present values, and log the reason.

        This raises if the factors do not fit in memory. After another failure the next solve does.
        """
        start = time.monotonic()
        if self.has_failed:
            self.reset()  # PETSc would not try again
        self.expire()
        if self.multigrid and (pc := self.ksp.getPC()).getType() == "mg" and pc.getMGLevels() < 1:
            with self.options.active():  # the user has tried another type, which cost the levels
                self.multigrid.attach(pc, self.options.chosen())
                pc.setFromOptions()
        if self._looks and any(self._symmetry):
            self._keep_only(symmetry_of(self.matrix, self.constraints))
        pc, entries = self.ksp.getPC(), self.matrix.getInfo()["nz_used"]
        if is_large := entries > _MANY_ENTRIES:
            limit = mumps_limit(self.constraints.comm, entries) if self.is_direct else 0
            self.options.defaults["mat_mumps_icntl_23"] = limit
        work = "factorisation" if self.is_direct else "preconditioner"
        show(f"making a {work} for {self.constraints.size:,} DOFs", is_large)
        self.ksp.setOperators(*self.ksp.getOperators())  # so that the KSP, too, knows of the change
        with self.options.active(), self.recovering():
            was_reused = is_reused(pc)
            pc.setReusePreconditioner(False)
            if self.constraints.size:
                try:
                    if self.multigrid and self.is_multigrid:
                        self.multigrid.set_up(pc)
                    pc.setUp()
                finally:  # PETSc raises an error of its own under ksp_error_if_not_converged
                    check_memory(pc)
            pc.setReusePreconditioner(was_reused)
        self._updated, self._diagonal = self._method, diagonal(self.matrix)
        package = f" by {pc.getFactorSolverType()}" if self.is_direct else ""
        method = f"{self.ksp.getType()} with {pc.getType()}{package}"
        report(f"new {work} ({method}) in {time.monotonic() - start:.3g} s: {reason}")

    def _keep_only(self, symmetry: Symmetry) -> None:
        """Replace those defaults that need another symmetry."""
        if self._symmetry & symmetry == self._symmetry:
            return
        self._symmetry &= symmetry
        self.options.defaults |= self._defaults()
        pc, options = self._coarsest, self.options
        name = f"{self.multigrid.prefix}mg_coarse_pc_type" if self.multigrid else "pc_type"
        if not symmetry.is_symmetric:  # MUMPS has L D L^T for complex matrices, but no L D L^H
            if pc.getType() == "cholesky" and not options.get(name):
                package = pc.getFactorSolverType()
                pc.setType("lu")
                pc.setFactorSolverType(package)
            if self._chosen_type == "cholesky":
                self._chosen_type = pc.getType()
        is_own_cg = self.is_multigrid and self.ksp.getType() == "cg" and not options.get("ksp_type")
        if is_own_cg and not symmetry.is_hermitian:
            self.ksp.setType("gmres")
            self.ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)

    def expire(self) -> None:
        """Forget what is known of the preconditioner, so that it gets an `update`."""
        self._updated = ()
        self._known: NDArray | None = None
        self._recovery: Recovery | None = None

    def reset(self) -> None:
        """Replace the PC by a new one of its kind. After a failure it may be half made."""
        self.expire()
        old, new = self.ksp.getPC(), PETSc.PC().create(self.ksp.comm)
        operators, multigrid = self.ksp.getOperators(), self.is_multigrid and self.multigrid
        self.ksp.setPC(new)
        self.ksp.reset()
        self.ksp.setOperators(operators[0], self.matrix)
        new.setOptionsPrefix(self.options.prefix)
        if multigrid:
            multigrid.attach(new, self.options.chosen())
        else:
            new.setType(old.getType())
            if self.is_direct and old.getFactorSolverType():
                new.setFactorSolverType(old.getFactorSolverType())
            elif old.getType() == "python":
                new.setPythonContext(old.getPythonContext())
        with self.options.active():
            if self._chosen_type == new.getType():  # and not one that the user has set by hand
                new.setFromOptions()
            self._split_fields()

    def close(self) -> None:
        """Free the KSP and its matrix now, without waiting for the garbage collector."""
        self.ksp.destroy(), self.matrix.destroy()

    @contextmanager
    def recovering(self) -> Iterator[None]:
        """Run PETSc, and `reset` after an exception or interrupt, which leaves work half done."""
        try:
            with own_exceptions():
                try:
                    yield
                except PETSC_ERRORS as error:
                    if self._cycle and may_have_left("_MG", error):
                        # If it were freed, it would free a vector that it has only borrowed.
                        self._cycle.incRef()
                        self._cycle.getMGCoarseSolve().reset()
                    raise
            checkpoint(self.constraints.comm)
        except BaseException:
            self.reset()
            raise

    def apply(self, b: NDArray) -> NDArray:
        """Apply the PC once, without the KSP."""
        if not self.constraints.size:
            return b
        with self.recovering():
            return through_vectors(self.ksp.getPC().apply, self.matrix, b)

    def solve(self, b: NDArray) -> NDArray:
        """Solve with the KSP, as the user has set it up. Raises `LinearSolveError` if it fails."""
        if not self.constraints.size:
            return b
        with self.recovering():
            x = solve(self.ksp, b)
        if self.ksp.getConvergedReason() < 0:
            raise failure(self.ksp, self.constraints, self.advice())
        return x

    def advice(self) -> str:
        """What to try if the KSP fails."""
        if not self.is_multigrid:
            return self.options.advice()
        own = (
            "Multigrid needs a definite form, and is slow on stretched cells or a nearly "
            "incompressible material. Leave out multigrid=True for the direct solver."
        )
        return f"{own} {self.options.advice()}" if self.options.chosen() else own

    def step(self, b: NDArray, tolerance: float = STRICTEST_STEP, enough: float = 0) -> NDArray:
        """Solve for a correction: not very exactly, and whatever its size.

        The KSP may stop when the norm of its error is `enough`. It keeps the record of its last
        whole solve, which is the one that the user asks about.
        """
        ksp = self.ksp
        own = ksp.rtol, ksp.atol, ksp.its, ksp.norm, ksp.reason
        ksp.rtol = max(ksp.rtol, tolerance)
        ksp.atol = max(enough * self.measures_errors, UNDERFLOW)
        try:
            return self.solve(b)
        finally:
            ksp.rtol, ksp.atol, ksp.its, ksp.norm, ksp.reason = own

    def system(self, action: Operator, product: Operator, mask: NDArray | float = 1.0) -> System:
        """Equations with this solver as their inverse. See `System` for the arguments."""
        tests_itself = self.ksp.getType() != "preonly" and self.ksp.getNormType() != 0
        is_faithful = (self.is_direct or tests_itself) and self._recovery is not Recovery.BY_GMRES
        system = System(self.constraints, action, product, self.step, is_faithful, mask)
        return system._replace(inverse_to=self.step) if self.is_multigrid else system

    def _known_answer(self, system: System) -> NDArray:
        if self._known is None:
            self._known = known_answer(system, self.apply(system.random()))
        return self._known

    def probe(self, system: System) -> Recovery:
        """How a known answer to these equations comes back. It is tried once for each `update`."""
        if self._recovery is None:
            self._recovery = self._probe(system)
        return self._recovery

    def _probe(self, system: System) -> Recovery:
        if self.allows_null_space or not self.constraints.size:
            return Recovery.AT_ONCE
        if self.multigrid and self.is_multigrid:
            return self._probe_multigrid(system, self.multigrid)
        if self.has_failed:
            self.solve(system.random())  # which raises, and names the cause
        return recovery(system, self._known_answer(system))

    def _probe_multigrid(self, system: System, multigrid: Multigrid) -> Recovery:
        """One cycle brings out what has no stiffness, and a solve then cannot get that back."""
        if self.has_failed or anywhere(self.constraints.comm, not self._diagonal.all()):
            raise failure(self.ksp, self.constraints, self.advice())
        # A constant breaks the supports, and would cost many iterations. GAMG may lose it, though.
        known = self._known_answer(system) if multigrid.is_split else self.apply(system.random())
        try:
            found = recovery(system, known)
        except LinearSolveError:  # as it does if the coarsest level has a rigid motion too
            level = multigrid.levels[-1]
            product = partial(multiply, level.matrix)
            inverse = partial(solve, multigrid.cycle.getMGCoarseSolve())
            coarse = System(level.constraints, product, product, inverse)
            with self.recovering():
                found = recovery(coarse, known_answer(coarse, coarse.softest_mode()))
            if found is not Recovery.NEVER:
                raise
        return Recovery.NEVER if found is Recovery.NEVER else Recovery.AT_ONCE

    def check_regular(self, system: System) -> None:
        """Raise `SingularError` if the equations are singular, where there are factors to tell."""
        if self.probe(system) is Recovery.NEVER:
            raise SingularError(SINGULAR + thin_cell_hint(self.constraints))

    def fits(self, system: System) -> bool:
        """Whether a preconditioner of older equations can still measure the errors of these."""
        old, new = self._diagonal, diagonal(self.matrix)
        has_softened = (old > MARGIN * new).any()
        has_outgrown = self.is_multigrid and (new > _SMOOTHER_ROOM * old).any()
        if anywhere(self.constraints.comm, has_softened or has_outgrown) or self.has_failed:
            return False
        known = self._known_answer(system)
        load = system.action(known)
        with suppress(LinearSolveError):  # a KSP that fails with it shows that it does not fit
            return any(is_near(system, solver(load), known) for solver in (self.apply, self.step))
        return False
