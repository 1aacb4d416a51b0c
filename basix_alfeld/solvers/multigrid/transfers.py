"""What the levels share in making their prolongations."""

from __future__ import annotations

import ctypes

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from ...assembly import aij

_ROUND_OFF = 1e-14  # every free DOF changes its function by about 1


def distributed(rows: sparse.csr_array, width: int, comm: MPI.Comm, first: int = 0) -> PETSc.Mat:
    """The matrix with this rank's rows and `width` owned columns. Collective.

    The rows' columns are global ones, counted from `first`.
    """
    rows = rows.tocsr()
    rows.sort_indices()
    starts, columns = (a.astype(PETSc.IntType) for a in (rows.indptr, rows.indices + first))
    sizes = (rows.shape[0], None), (width, None)
    return PETSc.Mat().createAIJ(sizes, csr=(starts, columns, rows.data), comm=comm)


def without_zeros(prolongation: PETSc.Mat) -> PETSc.Mat:
    """Replace a prolongation by one without the entries that are round-off. Collective."""
    sizes = [len(rows.values) for rows in aij.borrowed_rows(prolongation)]
    with aij.values(prolongation, sizes) as blocks:
        for values in blocks:
            values[np.abs(values) < _ROUND_OFF] = 0
    aij.call_petsc("MatEliminateZeros", ctypes.c_void_p(prolongation.handle), 0)
    prolongation.assemble()
    smaller = prolongation.duplicate(copy=True)
    prolongation.destroy()
    return smaller
