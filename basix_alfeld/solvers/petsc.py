"""Small adapters between PETSc and NumPy."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

# A collective map between the owned entries of vectors.
Operator = Callable[[NDArray], NDArray]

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


def random_vector(comm: MPI.Comm, size: int, seed: int = 0) -> NDArray:
    return np.random.default_rng([seed, comm.rank]).standard_normal(size)


def reason_name(reasons: type, reason: int) -> str:
    """The name of a value of `ConvergedReason`."""
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))
