"""Additive Schwarz over the DOFs around each vertex, as a PETSc preconditioner.

PCASM does the same, but a solver object and a sparse factor for each patch cost several times
the time and the memory.
"""

from __future__ import annotations

from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...arrays import distinct, runs, sorted_set
from ...compiled import Library, pointer
from ...parallel.exchange import Route
from ...parallel.failures import is_interrupted, together
from ...reference.polynomials import sub_simplices
from ...space.numbering import Numbering

_LIBRARY = Library(Path(__file__).with_suffix(".c"), "-O3")
_DOFS_AT_ONCE = 20_000  # the matrix's rows are copied for this many at a time
_NEIGHBOURS = 1024  # patches


class VertexPatches:
    """The context of a PC of type "python". Calls are collective."""

    def __init__(self, numbering: Numbering):
        self.comm = numbering.comm
        with together(self.comm):
            _LIBRARY.load()
        self._lanes = _LIBRARY.load().lanes_in_use()
        sizes, dofs = _stars(numbering)
        self._indices, local = distinct(dofs)
        if self.comm.size == 1:  # then the patches work on PETSc's own vectors
            self._indices, local = np.arange(numbering.size_local), dofs
        heights, self._dofs = _in_groups(sizes, local, self._lanes)
        self._offsets = np.concatenate([[0], np.cumsum(heights)])
        self._factor_offsets = self._lanes * np.concatenate(
            [[0], np.cumsum(heights * (heights + 1) // 2)]
        )
        self._factors = np.empty(self._factor_offsets[-1], dtype=np.float32)
        self._largest = int(sizes.max(initial=0))
        whole = PETSc.Vec().createMPI((numbering.size_local, numbering.size_global), comm=self.comm)
        self._b = PETSc.Vec().createSeq(len(self._indices), comm=PETSc.COMM_SELF)
        self._x = self._b.duplicate()
        self._gather = PETSc.Scatter().create(whole, _index_set(self._indices), self._b, None)

    def setUp(self, pc: PETSc.PC) -> None:
        # The patches see the matrix with a unit diagonal, which fits single precision in any units.
        diagonal = pc.getOperators()[1].getDiagonal()
        self._gather.scatter(diagonal, self._b)
        diagonal.destroy()
        self._units = np.abs(np.where(self._b.array_r, self._b.array_r, 1)) ** -0.5
        rounds = max(self.comm.allgather(self._dofs.size // _DOFS_AT_ONCE + 1))
        ends = np.linspace(0, len(self._offsets) - 1, rounds + 1).astype(int).tolist()
        for first, stop in pairwise(ends):
            offsets = self._offsets[first : stop + 1]
            dofs = self._dofs[offsets[0] : offsets[-1]].copy()
            used, dofs[dofs >= 0] = distinct(dofs[dofs >= 0])
            (block,) = pc.getOperators()[1].createSubMatrices([_index_set(self._indices[used])])
            starts, columns, values = block.getValuesCSR()
            block.destroy()
            values *= np.repeat(self._units[used], np.diff(starts)) * self._units[used][columns]
            _LIBRARY.call(
                "factorise_patches",
                stop - first,
                self._largest,
                pointer(offsets - offsets[0], np.int64),
                pointer(dofs, np.int32),
                len(used),
                *(
                    pointer(indices.astype(np.int32, copy=False), np.int32)
                    for indices in (starts, columns)
                ),
                pointer(values, np.float64),
                pointer(self._factors[self._factor_offsets[first] :], np.float32),
            )

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # A NaN stops the KSP on all ranks. An exception would leave PCMG damaged.
        x.array[:] = np.nan if is_interrupted() else 0
        if self.comm.size == 1:
            return self._solve(b, x)
        self._gather.scatter(b, self._b)
        self._x.zeroEntries()
        self._solve(self._b, self._x)
        self._gather.scatter(self._x, x, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        _LIBRARY.call(
            "solve_patches",
            len(self._offsets) - 1,
            self._largest,
            pointer(self._offsets, np.int64),
            pointer(self._dofs, np.int32),
            pointer(self._factors, np.float32),
            *(pointer(array, np.float64) for array in (self._units, b.array_r, x.array)),
        )


def _in_groups(sizes: NDArray, dofs: NDArray, lanes: int) -> tuple[NDArray, NDArray]:
    """Patches of like size side by side: each group's height, and the DOFs (row, lane)."""
    # Sorting only among neighbours keeps the vectors' entries in the cache.
    order = np.lexsort((sizes, np.arange(len(sizes)) // _NEIGHBOURS))
    heights = np.pad(sizes[order], (0, -len(sizes) % lanes)).reshape(-1, lanes).max(axis=1)
    groups, lane = np.divmod(np.argsort(order), lanes)
    table = np.full((heights.sum(), lanes), -1, dtype=np.int32)
    table[runs((np.cumsum(heights) - heights)[groups], sizes), np.repeat(lane, sizes)] = dofs
    return heights, table


def _index_set(indices: NDArray) -> PETSc.IS:
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), PETSc.COMM_SELF)


def _stars(numbering: Numbering) -> tuple[NDArray, NDArray]:
    """The sizes of the owned vertices' patches, and their DOFs: those on entities that touch it."""
    macro = numbering.layout.macro
    vertex_map, cell_vertices = macro.entities[0]
    found = []
    for field, (first, sizes, *_) in zip(numbering.layout.fields, numbering.fields, strict=True):
        for t, (_, of_cell) in enumerate(macro.sectors):
            if field.smooth.reference.num_entity_dofs[t][0]:
                touching = cell_vertices[:, np.array(sub_simplices(macro.tdim, t))]
                bundles = field.smooth.entity_starts[t][of_cell][..., None]
                keys = touching.astype(np.int64) * len(first) + bundles
                vertices, bundles = np.divmod(sorted_set(keys), len(first))
                found.append(np.c_[vertices, first[bundles], sizes[bundles]][sizes[bundles] > 0])
    table = np.concatenate(found)
    route, vertices = Route.to_owners(vertex_map, table[:, 0])
    first, sizes = route.send(table[:, 1:]).T
    # Descending, so that the vertex's own DOFs, which couple to all others, are eliminated last.
    chosen = np.unique(vertices * (numbering.size_global + 1) - first, return_index=True)[1]
    counts = np.bincount(vertices[chosen], sizes[chosen]).astype(np.int64)
    return counts[counts > 0], runs(first[chosen], sizes[chosen])
