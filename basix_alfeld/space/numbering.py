"""The rows or columns of a matrix: all DOFs of a layout, or those that conditions leave free."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..mesh.parallel import Route, offsets
from . import kernel
from .layout import Layout
from .points import Site


class Nodes(NamedTuple):
    """The global first indices of nodes, -1 if they have none, and their sizes.

    Shape (cell, node).
    """

    first: NDArray
    sizes: NDArray


class Projections(NamedTuple):
    """Matrices S that act on the reference DOFs of a few cells."""

    of_cell: NDArray  # for each cell, its matrix or -1
    matrices: NDArray  # (matrix, function, function)

    def apply(self, cells: NDArray, matrices: NDArray, axis: int) -> None:
        """Multiply an axis of cell matrices (row, column, cell) by S^T, in place."""
        chosen = np.flatnonzero(self.of_cell[cells] >= 0)
        view = np.moveaxis(matrices, (2, axis), (0, 2))
        view[chosen] = view[chosen] @ self.matrices[self.of_cell[cells[chosen]]]


class Reduction(NamedTuple):
    """Free DOFs y, which stand for the owned DOFs `matrix @ (scales * y)`.

    Each column of the matrix lies within one node, and nodes keep their order.
    """

    matrix: sparse.csr_array
    scales: NDArray
    free: NDArray  # for each free DOF, an owned DOF of its node
    touched: NDArray  # the owned DOFs whose rows are not those of the identity
    projections: dict[int, Projections]  # by field: what then ties DOFs to others of their cell


class _FieldNumbering(NamedTuple):
    """Each array is indexed by a node's first local DOF."""

    first: NDArray
    sizes: NDArray
    rows: NDArray  # where `table` has the node's part of the reduction; -1 for the identity
    table: NDArray


class Numbering:
    """The constructor is collective.

    Args:
        layout: The DOFs.
        reduction: By default, all DOFs are kept as they are.
        dual: The cell matrices' axis holds reference DOFs, not reference basis functions.
    """

    def __init__(self, layout: Layout, reduction: Reduction | None = None, dual: bool = False):
        self.layout, self.comm, self.dual = layout, layout.comm, dual
        self.scales = None if reduction is None else reduction.scales
        self._projections = {} if reduction is None else reduction.projections
        is_free = np.zeros(layout.size_local)
        is_free[slice(None) if reduction is None else reduction.free] = 1
        self.size_local = int(is_free.sum())
        self.starts = offsets(self.comm, self.size_local)
        self.size_global = int(self.starts[-1])
        touched = np.zeros(layout.size_local)
        touched[[] if reduction is None else reduction.touched] = 1
        before = np.cumsum(is_free) - is_free

        self.fields = []
        for basis, part in zip(layout.bases, layout.parts, strict=True):
            starts = basis.node_starts
            first = basis.with_ghosts(before[part] + self.starts[self.comm.rank]).astype(np.int64)
            sizes, rows = np.zeros(len(first), np.int32), np.full(len(first), -1, np.int32)
            sizes[starts] = np.add.reduceat(basis.with_ghosts(is_free[part]), starts)
            first[sizes == 0] = -1
            table = np.zeros((0, 0))
            if reduction is not None:
                is_mixed = np.add.reduceat(basis.with_ghosts(touched[part]), starts) > 0
                dofs = np.flatnonzero(np.repeat(is_mixed, np.diff(starts, append=len(first))))
                rows[dofs] = np.arange(len(dofs))
                route, asked = Route.to_owners(basis.index_map, dofs)
                entries = reduction.matrix[part.start + asked].tocoo()
                nodes = starts[np.searchsorted(starts, asked, side="right") - 1]
                table = np.zeros((len(asked), basis.node_sizes.max()))
                table[entries.row, entries.col - before[part][nodes[entries.row]].astype(int)] = (
                    entries.data
                )
                table = route.reply(table)
            self.fields.append(_FieldNumbering(first, sizes, rows, table))

    def nodes(self, field: int, site: Site) -> Nodes:
        local = self.layout.bases[field].nodes(site)
        return Nodes(self.fields[field].first[local], self.fields[field].sizes[local])

    def prepare(self, field: int, site: Site, matrices: NDArray, axis: int) -> None:
        """Get one axis of cell matrices (row, column, cell) ready for the kernel, in place."""
        if field in self._projections:
            self._projections[field].apply(site.cells, matrices, axis)
        self.layout.bases[field].orient(site, matrices, axis)

    def side(self, field: int, site: Site) -> kernel.Side:
        basis = self.layout.bases[field]
        cell_map = (
            self.layout.fields[field].smooth.from_reference if self.dual else basis.matrix_map
        )
        return kernel.Side(
            cell_map, site.cells, basis.nodes(site), basis.node_sizes, *self.fields[field][1:]
        )
