"""The defaults of a KSP, and the causes of its failures."""

from __future__ import annotations

import ctypes
from typing import Any

from petsc4py import PETSc

from ...assembly.aij import call_petsc
from ...conditions.constraints import Constraints
from ..errors import SINGULAR, LinearSolveError, SingularError, thin_cell_hint
from .exceptions import reason_name
from .operators import multiply, random_vector

FACTORISATIONS = "lu", "cholesky"


def direct_options(is_symmetric: bool, tdim: int) -> dict[str, Any]:
    """The options for the best factorisation that this PETSc has."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        return {
            "ksp_type": "preonly",
            "pc_type": "cholesky" if is_symmetric else "lu",  # L D L^T, which may be indefinite
            "pc_factor_mat_solver_type": "mumps",
            # Minimum fill orders a plane mesh as well as nested dissection does, and sooner.
            "mat_mumps_icntl_7": 2 if tdim < 3 else 7,
            "mat_mumps_icntl_14": 100,  # room for delayed pivots; untouched, it costs nothing
        }
    package = "superlu_dist" if PETSc.Sys.hasExternalPackage("superlu_dist") else "petsc"
    return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}


def mumps_factors(pc: PETSc.PC) -> PETSc.Mat | None:
    """The factors of a PC that has been set up, if they are MUMPS's."""
    is_mumps = pc.getType() in FACTORISATIONS and pc.getFactorSolverType() == "mumps"
    return pc.getFactorMatrix() if is_mumps else None


def is_reused(pc: PETSc.PC) -> bool:
    """Whether a PC has been told to stay as it is when its matrix changes."""
    flag = ctypes.c_int(0)
    call_petsc("PCGetReusePreconditioner", ctypes.c_void_p(pc.handle), ctypes.byref(flag))
    return bool(flag.value)


def failure(ksp: PETSc.KSP, constraints: Constraints, advice: str) -> LinearSolveError:
    """The error that names the cause of a KSP's failure. Collective."""
    pc, comm, hint = ksp.getPC(), constraints.comm, thin_cell_hint(constraints)
    products = multiply(ksp.getOperators()[1], random_vector(constraints))
    if empty := comm.allreduce(int((products == 0).sum())):
        return SingularError(
            f"The problem is singular: {empty} of its {constraints.size} free DOFs have no "
            "stiffness at all. Check that the form has a term for every field on every part of "
            "the mesh, and that its coefficients are not zero there."
        )
    found, reasons = set(comm.allgather(pc.getFailedReason())), pc.FailedReason
    zero_pivots = {reasons.FACTOR_NUMERIC_ZEROPIVOT, reasons.FACTOR_STRUCT_ZEROPIVOT}
    if pc.getType() in FACTORISATIONS and found & zero_pivots:
        is_pivoting = pc.getFactorSolverType() != "petsc"
        other = "" if is_pivoting else f" PETSc's own solver does not pivot. {advice}"
        return SingularError(SINGULAR + hint + other)
    remedy = f"Check that the problem is not singular. {advice}"
    if reasons.FACTOR_OUTMEMORY in found:
        remedy = (
            "Many pivots were too small, and delaying them used up MUMPS's workspace. Check that "
            "the problem is not singular. Then raise mat_mumps_icntl_14 in petsc_options."
            if mumps_factors(pc)  # `check_memory` has seen its other causes
            else "The factorisation ran out of memory. Use multigrid=True, or a coarser mesh."
        )
    return LinearSolveError(
        f"The linear solver did not converge: {reason_name(ksp)} after "
        f"{ksp.getIterationNumber()} iterations. {remedy}{hint}"
    )
