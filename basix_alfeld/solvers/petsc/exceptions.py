"""Exceptions that pass through PETSc, and those that PETSc raises."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ...parallel.exchange import anywhere
from ...parallel.failures import deferred_interrupts, deferring, together

# Some builds of slepc4py wrap the first in the second.
PETSC_ERRORS = PETSc.Error, SystemError


@contextmanager
def guarded(comm: MPI.Comm, *solvers: Any) -> Iterator[None]:
    """Let an interrupt, or what a callback raises, come out as itself on every rank. Collective.

    `solvers` are the KSP, SNES and EPS objects that a user may have given monitors.
    """
    PETSc.garbage_cleanup(comm)  # in parallel, PETSc frees discarded objects only when asked
    for solver in solvers:
        # To serve a monitor PETSc may compute a norm, which would hang if only one rank had one.
        if anywhere(comm, solver.getMonitor()) and not solver.getMonitor():
            solver.setMonitor(lambda *_: None)
    with deferred_interrupts(), ExitStack() as restore:
        for monitors in filter(None, (solver.getMonitor() for solver in solvers)):
            restore.callback(monitors.__setitem__, slice(len(monitors)), list(monitors))
            monitors[:] = [(partial(deferring, call), *rest) for call, *rest in monitors]
        # A solve that fails raises in any case. If PETSc did, it could not be retried or explained.
        for solver in solvers:
            if isinstance(solver, PETSc.KSP | PETSc.SNES) and solver.getErrorIfNotConverged():
                restore.callback(solver.setErrorIfNotConverged, True)
                solver.setErrorIfNotConverged(False)
        # A monitor that has raised may be why the solve fails, so it is heard first.
        with together(comm), own_exceptions():
            yield


@contextmanager
def own_exceptions() -> Iterator[None]:
    """Raise what a callback raised, in place of the errors that petsc4py wraps it in."""
    try:
        yield
    except PETSC_ERRORS as error:
        cause: BaseException | None = error
        while isinstance(cause, PETSC_ERRORS):
            cause = cause.__cause__
        if cause is None:
            raise
        try:
            raise cause from cause.__cause__
        finally:
            del cause


def _trace(error: BaseException) -> str:
    return str(error.__cause__ if isinstance(error, SystemError) else error)


def may_have_left(function: str, error: BaseException) -> bool:
    """Whether an error may have passed through a C function. PETSc's handler lists them."""
    return function in _trace(error) or "Solve" not in _trace(error)


def complaint(error: BaseException) -> str:
    """What an error of PETSc's says, without the functions that it has passed through."""
    lines = (re.sub(r"^\[\d+\] ", "", line) for line in _trace(error).splitlines())
    return ": ".join(line.strip() for line in lines if "() at " not in line).rstrip(".")


def reason_name(solver: PETSc.KSP | PETSc.SNES) -> str:
    """The name of the reason why a solver has stopped."""
    reason = solver.getConvergedReason()
    names = (name for name, value in vars(solver.ConvergedReason).items() if value == reason)
    return next(names, str(reason))
