"""Read and write a PETSc AIJ matrix in place, through C calls that petsc4py lacks."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

# A look-up in petsc4py's own library finds the very PETSc that it is linked to.
_PETSC = ctypes.CDLL(PETSc.__file__)


class Rows(NamedTuple):
    """A matrix in the format CSR."""

    starts: NDArray
    columns: NDArray
    values: NDArray


def call_petsc(name: str, *arguments: Any) -> None:
    """Call a function of PETSc's C interface, and raise if it fails."""
    if error := getattr(_PETSC, name)(*arguments):
        raise PETSc.Error(error)


def _blocks(A: PETSc.Mat) -> list[ctypes.c_void_p]:
    """The sequential matrices of the owned columns and, in parallel, of the others."""
    if A.getType() == PETSc.Mat.Type.SEQAIJ:
        return [ctypes.c_void_p(A.handle)]
    blocks = [ctypes.c_void_p(), ctypes.c_void_p()]
    call_petsc("MatMPIAIJGetSeqAIJ", ctypes.c_void_p(A.handle), *map(ctypes.byref, blocks), None)
    return blocks


def fingerprint(A: PETSc.Mat) -> tuple[Any, ...] | None:
    """What changes when a matrix gets another pattern or other arrays. Not collective."""
    if A.getType() not in (PETSc.Mat.Type.SEQAIJ, PETSc.Mat.Type.MPIAIJ) or not A.isAssembled():
        return None
    marks: list[Any] = [A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]]
    for block in _blocks(A):
        state, array = ctypes.c_int64(), ctypes.c_void_p()
        call_petsc("MatGetNonzeroState", block, ctypes.byref(state))
        call_petsc("MatSeqAIJGetArrayRead", block, ctypes.byref(array))
        marks += [state.value, array.value]
        call_petsc("MatSeqAIJRestoreArrayRead", block, ctypes.byref(array))
    return tuple(marks)


def borrowed_rows(A: PETSc.Mat) -> list[Rows]:
    """The rows of the block of owned columns and, in parallel, of the other block.

    They are only to be read, and must not be kept. Not collective.
    """
    size, found = A.getLocalSize()[0], []
    for block in _blocks(A):
        starts, columns, entries = (ctypes.c_void_p() for _ in Rows._fields)
        call_petsc(
            "MatSeqAIJGetCSRAndMemType", block, *map(ctypes.byref, (starts, columns, entries)), None
        )
        offsets = _array(starts, size + 1, PETSc.IntType)
        count = int(offsets[-1])
        found.append(
            Rows(
                offsets,
                _array(columns, count, PETSc.IntType),
                _array(entries, count, PETSc.ScalarType),
            )
        )
    return found


def _array(address: ctypes.c_void_p, size: int, dtype: type) -> NDArray:
    if not (size and address.value):
        return np.zeros(size, dtype)
    memory = ctypes.c_char * (size * np.dtype(dtype).itemsize)
    return np.frombuffer(memory.from_address(address.value), dtype)


@contextmanager
def values(A: PETSc.Mat, sizes: Sequence[int] | NDArray) -> Iterator[list[NDArray]]:
    """Yield the values of the two blocks, which have these sizes. They must not be kept."""
    blocks = _blocks(A)
    pointers = [ctypes.c_void_p() for _ in sizes]
    for block, array in zip(blocks, pointers, strict=False):
        call_petsc("MatSeqAIJGetArray", block, ctypes.byref(array))
    try:
        yield [
            _array(array, int(size), PETSc.ScalarType)
            for array, size in zip(pointers, sizes, strict=True)
        ]
    finally:
        for block, array in zip(blocks, pointers, strict=False):
            call_petsc("MatSeqAIJRestoreArray", block, ctypes.byref(array))
