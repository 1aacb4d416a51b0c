"""From SciPy's matrices on each rank to PETSc's."""

from __future__ import annotations

from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse


def distributed(rows: sparse.csr_array, width: int, comm: MPI.Comm, first: int = 0) -> PETSc.Mat:
    """The matrix with this rank's rows and `width` owned columns. Collective.

    The rows' columns are global ones, counted from `first`.
    """
    rows = rows.tocsr()
    rows.sort_indices()
    starts, columns = (a.astype(PETSc.IntType) for a in (rows.indptr, rows.indices + first))
    sizes = (rows.shape[0], None), (width, None)
    return PETSc.Mat().createAIJ(sizes, csr=(starts, columns, rows.data), comm=comm)


def without_zeros(A: PETSc.Mat) -> PETSc.Mat:
    """A matrix with only the other entries of A, which is destroyed. Collective."""
    (height, width), comm = A.getLocalSize(), A.comm.tompi4py()
    starts, columns, values = A.getValuesCSR()
    rows = sparse.csr_array((values, columns, starts), shape=(height, A.getSize()[1]))
    rows.eliminate_zeros()
    fewer = distributed(rows, width, comm)
    A.destroy()
    return fewer
