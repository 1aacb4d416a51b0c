"""Write to the values of a PETSc AIJ matrix in place, through C calls that petsc4py lacks."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

# A look-up in petsc4py's own library finds the very PETSc that it is linked to.
_PETSC = ctypes.CDLL(PETSc.__file__)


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


@contextmanager
def values(A: PETSc.Mat, sizes: Sequence[int] | NDArray) -> Iterator[list[NDArray]]:
    """Yield the values of the two blocks, which have these sizes. They must not be kept."""
    blocks = _blocks(A)
    pointers = [ctypes.POINTER(ctypes.c_double)() for _ in sizes]
    for block, array in zip(blocks, pointers, strict=False):
        call_petsc("MatSeqAIJGetArray", block, ctypes.byref(array))
    try:
        yield [
            np.ctypeslib.as_array(array, (size,)) if size else np.zeros(0)
            for array, size in zip(pointers, sizes, strict=True)
        ]
    finally:
        for block, array in zip(blocks, pointers, strict=False):
            call_petsc("MatSeqAIJRestoreArray", block, ctypes.byref(array))
