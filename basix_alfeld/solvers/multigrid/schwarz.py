"""Multiplicative Schwarz over many small patches, as a smoother for PETSc's multigrid.

PCASM and PCPATCH do the same, but a solver object for each patch costs several times the time and
the memory. Patches inside a rank work on PETSc's own arrays. Those that reach other ranks follow,
one colour of ranks at a time, so that a sweep is always one that a single process could have made.
"""

from __future__ import annotations

from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from ...arrays import sorted_set
from ...assembly.aij import Rows, borrowed_rows
from ...compiled import Library, pointer
from ...parallel.exchange import Route
from ...parallel.failures import is_interrupted, together
from ...space.numbering import Numbering
from .stars import Patches

_LIBRARY = Library(
    Path(__file__).with_suffix(".c"), "-O3", "-fno-tree-loop-vectorize", "-fno-math-errno"
)
_TILE = 4  # the rows and columns of a tile of factors, as in the C file


class Schwarz:
    """The context of a PC of type "python", which sweeps there and back. Calls are collective."""

    def __init__(self, numbering: Numbering, patches: Patches):
        self._numbering, self._patches = numbering, patches
        with together(numbering.comm):
            _LIBRARY.load()
        self._inner: _Factors | None = None
        self._interface: _Interface | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise the patches' blocks."""
        self._matrix, self._inner = pc.getOperators()[1], None
        patches, (own, *others) = self._patches, borrowed_rows(self._matrix)
        if others:
            first = self._matrix.getOwnershipRange()[0]
            is_inner = _is_inner(patches, first, np.diff(others[0].starts) == 0)
            self._interface = _Interface(self._matrix, patches.select(~is_inner), self._numbering)
            patches = patches.select(is_inner)
            patches = patches._replace(dofs=patches.dofs - first)
        with together(self._numbering.comm):
            self._inner = _Factors(patches, own, len(own.starts) - 1)

    @property
    def is_definite(self) -> bool:
        """Whether this rank's patches have been found positive definite. Not collective."""
        is_inner_definite = self._inner is not None and self._inner.is_definite
        return is_inner_definite and (not self._interface or self._interface.factors.is_definite)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """A symmetric preconditioner, for the smoothers that options choose."""
        x.zeroEntries()
        self.sweep(b, x, is_reversed=False)
        self.sweep(b, x, is_reversed=True)

    def sweep(self, b: PETSc.Vec, x: PETSc.Vec, is_reversed: bool) -> None:
        """Improve x. The reversed sweep is the adjoint of the other."""
        assert self._inner is not None
        if is_interrupted():  # a NaN stops the KSP on all ranks; an exception would damage PCMG
            x.array[:] = np.nan
        if self._interface and is_reversed:
            self._interface.sweep(b, x, is_reversed)
        self._inner.sweep(borrowed_rows(self._matrix)[0], b.array_r, x.array, is_reversed)
        if self._interface and not is_reversed:
            self._interface.sweep(b, x, is_reversed)


class Sweeps:
    """The context of a KSP of type "python", which takes `max_it` sweeps in one direction."""

    def __init__(self, schwarz: Schwarz, is_reversed: bool):
        self._schwarz, self._is_reversed = schwarz, is_reversed

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Improve x. Collective."""
        for _ in range(ksp.max_it):
            self._schwarz.sweep(b, x, self._is_reversed)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)


class _Factors:
    """The factors of some patches of a matrix on one rank, whose row i goes with its column i.

    A complex matrix is copied to a real one that acts on the parts of vectors.
    """

    def __init__(self, patches: Patches, rows: Rows, width: int):
        self._copy = None
        if np.iscomplexobj(rows.values):
            rows = self._copy = _on_parts(rows, width)
            patches, width = (
                Patches(2 * patches.sizes, (2 * patches.dofs[:, None] + [0, 1]).ravel()),
                2 * width,
            )
        size, tiles = len(rows.starts) - 1, -(-patches.sizes // _TILE)
        first_tiles = np.r_[0, np.cumsum(tiles * (tiles + 1) // 2)].astype(np.int64)
        self._is_repeat, units = np.empty(size, dtype=np.uint8), np.empty(size)
        self._patches = (
            len(tiles),
            int(patches.sizes.max(initial=0)),
            pointer(np.r_[0, np.cumsum(patches.sizes)].astype(np.int64), np.int64),
            pointer(patches.dofs.astype(np.int32, copy=False), np.int32),
            pointer(first_tiles, np.int64),
            pointer(np.empty(_TILE**2 * first_tiles[-1], dtype=np.float32), np.float32),
            pointer(units, np.float64),
            width,
        )
        found = pointer(self._is_repeat, np.uint8), pointer(units, np.float64)
        _LIBRARY.call("survey_rows", size, *_pointers(rows), *found)
        verdict = np.ones(1, dtype=np.uint8)
        _LIBRARY.call(
            "factorise_patches", *self._patches, *_pointers(rows), pointer(verdict, np.uint8)
        )
        self.is_definite = bool(verdict[0])

    def sweep(self, rows: Rows, b: NDArray, x: NDArray, is_reversed: bool) -> None:
        """Improve x in place. The rows may have newer values than the factors."""
        _LIBRARY.call(
            "sweep",
            *self._patches,
            *_pointers(self._copy or rows),
            pointer(self._is_repeat, np.uint8),
            int(is_reversed),
            pointer(b.view(np.float64), np.float64),
            pointer(x.view(np.float64), np.float64),
        )


class _Interface:
    """The patches that reach other ranks, with a copy of their rows. Calls are collective."""

    def __init__(self, matrix: PETSc.Mat, patches: Patches, numbering: Numbering):
        self._matrix, self._written = matrix, sorted_set(patches.dofs)
        self._state, rows = matrix.stateGet(), self._copy_rows()
        others = np.setdiff1d(sorted_set(rows.columns), self._written, assume_unique=True)
        read = np.r_[self._written, others]
        order = np.argsort(read)
        self._rows = rows._replace(
            columns=order[np.searchsorted(read[order], rows.columns)].astype(np.int32)
        )
        local = patches._replace(dofs=np.searchsorted(self._written, patches.dofs))
        with together(numbering.comm):
            self.factors = _Factors(local, self._rows, len(read))
        self._colour, self._colours = _colour(numbering, read, len(self._written))
        self._b, self._x = (PETSc.Vec().createSeq(len(read), comm=PETSc.COMM_SELF) for _ in "bx")
        whole = matrix.createVecRight()
        self._gather = PETSc.Scatter().create(whole, _index_set(read), self._x, None)
        whole.destroy()

    def _copy_rows(self) -> Rows:
        columns = PETSc.IS().createStride(self._matrix.getSize()[1], 0, 1, PETSc.COMM_SELF)
        (block,) = self._matrix.createSubMatrices([_index_set(self._written)], [columns])
        rows = Rows(*block.getValuesCSR())
        block.destroy()
        return rows

    def sweep(self, b: PETSc.Vec, x: PETSc.Vec, is_reversed: bool) -> None:
        """Improve x."""
        if self._state != self._matrix.stateGet():  # Newton's method keeps old factors
            self._state = self._matrix.stateGet()
            self._rows = self._rows._replace(values=self._copy_rows().values)
        self._gather.scatter(b, self._b)
        for colour in range(self._colours)[:: -1 if is_reversed else 1]:
            self._gather.scatter(x, self._x)
            before = self._x.array_r.copy()
            if colour == self._colour:
                self.factors.sweep(self._rows, self._b.array_r, self._x.array, is_reversed)
            self._x.array[:] -= before
            self._gather.scatter(self._x, x, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)


def _is_inner(patches: Patches, first: int, is_closed: NDArray) -> NDArray:
    """Which patches have only owned rows, counted from `first`, without others' columns."""
    local = patches.dofs - first
    is_owned = (local >= 0) & (local < len(is_closed))
    is_open = ~np.r_[is_closed, False][np.where(is_owned, local, -1)]
    of_dof = np.repeat(np.arange(len(patches.sizes)), patches.sizes)
    return np.bincount(of_dof[is_open], minlength=len(patches.sizes)) == 0


def _colour(numbering: Numbering, read: NDArray, written: int) -> tuple[int, int]:
    """This rank's colour, and the number of colours. Collective.

    Each rank reads some global DOFs and writes to the first of them. No rank reads what another of
    its colour writes.
    """
    comm = numbering.comm
    route, dofs = Route.to_indices(comm, numbering.starts, read)
    table = np.c_[np.full(len(read), comm.rank), np.arange(len(read)) < written]
    ranks, writes = route.send(table).T
    places, shape = (dofs, ranks), (numbering.size_local, comm.size)
    readers, writers = (sparse.csr_array((w, places), shape) for w in (np.ones(len(dofs)), writes))
    pairs = np.hstack(comm.allgather(np.array((readers.T @ writers).nonzero())))
    colours = np.full(comm.size, -1)
    for rank in range(comm.size):
        taken = set(colours[pairs[:, (pairs == rank).any(axis=0)]].ravel())
        colours[rank] = next(colour for colour in count() if colour not in taken)
    return int(colours[comm.rank]), int(colours.max()) + 1


def _on_parts(rows: Rows, width: int) -> Rows:
    """The real matrix with a 2 by 2 block for each complex entry."""
    a, b = rows.values.real, rows.values.imag
    blocks = np.stack([a, -b, b, a], axis=1).reshape(-1, 2, 2)
    shape = 2 * (len(rows.starts) - 1), 2 * width
    real = sparse.bsr_array((blocks, rows.columns, rows.starts), shape).tocsr()
    return Rows(real.indptr, real.indices, real.data)


def _pointers(rows: Rows) -> list[Any]:
    indices = (pointer(a.astype(np.int32, copy=False), np.int32) for a in rows[:2])
    return [*indices, pointer(rows.values, np.float64)]


def _index_set(indices: NDArray) -> PETSc.IS:
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), PETSc.COMM_SELF)
