"""Small adapters between PETSc and NumPy."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..conditions.constraints import Constraints
from ..parallel.exchange import anywhere
from ..parallel.failures import deferred_interrupts, deferring, together

# A collective map between the owned entries of vectors.
Operator = Callable[[NDArray], NDArray]

# Some builds of slepc4py wrap the first in the second.
PETSC_ERRORS = PETSc.Error, SystemError

_PREFIXES = count()


class Options:
    """A problem's PETSc options. They are in PETSc's database only while the problem works."""

    def __init__(self, prefix: str | None, given: Mapping[str, Any] | None):
        if prefix == "":
            raise ValueError("petsc_options_prefix cannot be empty. Leave it out, or give a name.")
        self.prefix = prefix or f"basix_alfeld_{next(_PREFIXES)}_"
        self.given = dict(given or {})
        self.defaults: dict[str, Any] = {}
        self._set: set[str] = set()
        self._depth = 0

    def get(self, name: str) -> Any:
        """What the user chose, here or on the command line, or None."""
        if name in self.given or name in self._set:
            return self.given.get(name)
        return PETSc.Options(self.prefix).getString(name, "") or None

    def flag(self, name: str) -> bool:
        """Whether the user turned this on."""
        if name in self.given:
            return str(self.given[name]).lower() not in ("false", "0", "no", "off")
        return PETSc.Options(self.prefix).getBool(name, False)

    def chosen(self) -> dict[str, Any]:
        """All that the user chose, here or on the command line."""
        return PETSc.Options(self.prefix).getAll() | self.given

    @contextmanager
    def active(self) -> Iterator[None]:
        """Blocks may nest."""
        database = PETSc.Options(self.prefix)
        wanted = {k: v for k, v in self.defaults.items() if k not in database or k in self._set}
        self._depth += 1
        for name, value in (wanted | self.given).items():
            database[name] = value
            self._set.add(name)
        try:
            yield
        finally:
            self._depth -= 1
            while self._set and not self._depth:
                del database[self._set.pop()]


class _Shell:
    def __init__(self, operator: Operator):
        self.operator = operator

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.operator(x.array_r)


def shell(like: PETSc.Mat, operator: Operator) -> PETSc.Mat:
    """An operator as a matrix of the same size as another."""
    return PETSc.Mat().createPython(like.getSizes(), _Shell(operator), comm=like.comm).setUp()


def solve(ksp: PETSc.KSP, b: NDArray) -> NDArray:
    """Collective."""
    x, right = ksp.getOperators()[1].createVecs()
    right.array[:] = b
    ksp.solve(right, x)
    result = x.array_r.copy()
    x.destroy(), right.destroy()
    return result


def multiply(A: PETSc.Mat, x: NDArray, transpose: bool = False) -> NDArray:
    """The product with a square matrix. Collective."""
    right, left = A.createVecs()
    right.array[:] = x
    (A.multTranspose if transpose else A.mult)(right, left)
    result = left.array_r.copy()
    left.destroy(), right.destroy()
    return result


def random_vector(constraints: Constraints, seed: int = 0) -> NDArray:
    """Free DOFs between -1 and 1. Not collective."""
    random = np.random.default_rng([seed, constraints.comm.rank])
    return random.uniform(-1, 1, len(constraints.free))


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
        # A monitor that has raised may be why the solve fails, so it is heard first.
        with together(comm), own_exceptions():
            yield


@contextmanager
def own_exceptions() -> Iterator[None]:
    """Raise what a callback raised, in place of the errors that petsc4py wraps it in."""
    try:
        yield
    except PETSC_ERRORS as error:
        if (cause := _first_cause(error)) is None:
            raise
        try:
            raise cause from cause.__cause__
        finally:
            del cause


def _first_cause(error: BaseException | None) -> BaseException | None:
    while isinstance(error, PETSC_ERRORS):
        error = error.__cause__
    return error


def may_have_left(function: str, error: BaseException) -> bool:
    """Whether an error may have passed through a C function. PETSc's handler lists them."""
    trace = str(error.__cause__ if isinstance(error, SystemError) else error)
    return function in trace or "Solve" not in trace


def reason_name(reasons: type, reason: int) -> str:
    """The name of a value of `ConvergedReason`."""
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))
