"""PETSc's matrices and solvers as functions on NumPy arrays of owned entries."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...conditions.constraints import Constraints

# A collective map between the owned entries of vectors.
Operator = Callable[[NDArray], NDArray]


class _Shell:
    """The context of a matrix of type "python"."""

    def __init__(self, operator: Operator):
        self.operator = operator
        self._left = self._right = 1.0

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._left * self.operator(self._right * x.array_r)

    def diagonalScale(self, _: PETSc.Mat, left: PETSc.Vec, right: PETSc.Vec) -> None:
        self._left, self._right = self._left * left.array_r, self._right * right.array_r


def shell(constraints: Constraints, operator: Operator) -> PETSc.Mat:
    """An operator on the free DOFs as a matrix. Collective."""
    sizes = len(constraints.free), constraints.size
    matrix = PETSc.Mat().createPython((sizes, sizes), _Shell(operator), comm=constraints.comm)
    return matrix.setUp()


def through_vectors(
    call: Callable[[PETSc.Vec, PETSc.Vec], None], like: PETSc.Mat, x: NDArray
) -> NDArray:
    """The output of a call such as `KSP.solve`, whose vectors fit a square matrix. Collective."""
    source, target = like.createVecs()
    source.array[:] = x
    call(source, target)
    result = target.array_r.copy()
    source.destroy(), target.destroy()
    return result


def solve(ksp: PETSc.KSP, b: NDArray) -> NDArray:
    """What a KSP gives for this right-hand side, whether it converges or not. Collective."""
    return through_vectors(ksp.solve, ksp.getOperators()[1], b)


def multiply(A: PETSc.Mat, x: NDArray, transpose: bool = False) -> NDArray:
    """The product with a square matrix. Collective."""
    return through_vectors(A.multTranspose if transpose else A.mult, A, x)


def diagonal(A: PETSc.Mat) -> NDArray:
    """The magnitudes of a matrix's diagonal entries. Collective."""
    vector = A.getDiagonal()
    magnitudes = np.abs(vector.array_r)
    vector.destroy()
    return magnitudes


def add_to_diagonal(A: PETSc.Mat, values: NDArray) -> None:
    """Add to a matrix's diagonal, which its pattern need not hold. Collective."""
    vector = A.createVecRight()
    vector.array[:] = values
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    A.setDiagonal(vector, PETSc.InsertMode.ADD)
    vector.destroy()


def hold(A: PETSc.Mat, is_held: NDArray) -> None:
    """Give some DOFs the rows and columns of the identity. Collective."""
    mask = A.createVecRight()
    mask.array[:] = ~is_held
    A.diagonalScale(mask, mask)
    mask.destroy()
    add_to_diagonal(A, is_held)


def random_vector(constraints: Constraints, seed: int = 0) -> NDArray:
    """Free DOFs between -1 and 1. Not collective."""
    random = np.random.default_rng([seed, constraints.comm.rank])
    return random.uniform(-1, 1, len(constraints.free))
