"""The rows or columns of a matrix: all DOFs of a layout, or those that conditions leave free."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..arrays import runs
from ..parallel.exchange import Route, local_size, offsets
from . import kernel
from .basis import Basis
from .layout import Layout
from .points import Site


class Bundles(NamedTuple):
    """The global first indices of bundles, -1 if they have none, and their sizes.

    Shape (cell, bundle).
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

    Each column of the matrix lies within one bundle, and bundles keep their order.
    """

    matrix: sparse.csr_array
    scales: NDArray
    free: NDArray  # for each free DOF, an owned DOF of its bundle
    touched: NDArray  # the owned DOFs whose rows are not those of the identity
    projections: dict[int, Projections]  # by field: what then ties DOFs to others of their cell


class _FieldNumbering(NamedTuple):
    """Each array is indexed by a bundle's first local DOF."""

    first: NDArray  # the bundle's first row or column of the matrix; -1 if it has none
    sizes: NDArray  # how many it has
    rows: NDArray  # where `table` has the bundle's part of the reduction; -1 for the identity
    table: NDArray  # (DOF, free DOF of its bundle)


class Numbering:
    """Free DOFs are numbered in the order of the owned DOFs, rank after rank.

    A bundle's free DOFs are then consecutive. Where a condition mixes its DOFs, the kernel gets a
    small table that writes each of them in the free ones. The constructor is collective.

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
        free_before = (np.cumsum(is_free) - is_free).astype(np.int64)  # each owned DOF

        self.fields = []
        for basis, part in zip(layout.bases, layout.parts, strict=True):
            global_index = free_before[part] + self.starts[self.comm.rank]
            first = basis.with_ghosts(global_index).astype(np.int64)
            sizes = np.zeros(len(first), dtype=np.int32)
            sizes[basis.bundle_starts] = _sum_by_bundle(basis, is_free[part])
            first[sizes == 0] = -1
            rows, table = np.full(len(first), -1, dtype=np.int32), np.zeros((0, 0))
            if reduction is not None:
                dofs, table = _reduction_table(reduction, basis, part, free_before)
                rows[dofs] = np.arange(len(dofs))
            self.fields.append(_FieldNumbering(first, sizes, rows, table))

    def bundles(self, field: int, site: Site) -> Bundles:
        local = self.layout.bases[field].bundles(site)
        return Bundles(self.fields[field].first[local], self.fields[field].sizes[local])

    def prepare(self, field: int, site: Site, matrices: NDArray, axis: int) -> None:
        """Get one axis of cell matrices (row, column, cell) ready for the kernel, in place."""
        if field in self._projections:
            self._projections[field].apply(site.cells, matrices, axis)
        self.layout.bases[field].orient(site, matrices, axis)

    def side(self, field: int, site: Site) -> kernel.Side:
        basis, (_, sizes, rows, table) = self.layout.bases[field], self.fields[field]
        cell_map = (
            self.layout.fields[field].smooth.from_reference if self.dual else basis.matrix_map
        )
        return kernel.Side(
            cell_map, site.cells, basis.bundles(site), basis.bundle_sizes, sizes, rows, table
        )


def _sum_by_bundle(basis: Basis, owned: NDArray) -> NDArray:
    """From a value for each owned DOF, the sum over each owned and ghost bundle. Collective."""
    return np.add.reduceat(basis.with_ghosts(owned), basis.bundle_starts)


def _reduction_table(
    reduction: Reduction, basis: Basis, part: slice, free_before: NDArray
) -> tuple[NDArray, NDArray]:
    """The local DOFs of a field's touched bundles, and their rows of the reduction. Collective.

    The table's columns count from the first free DOF of each row's bundle.
    """
    is_touched = np.zeros(len(free_before))
    is_touched[reduction.touched] = 1
    starts = basis.bundle_starts
    sizes = np.diff(starts, append=local_size(basis.index_map))
    touched = _sum_by_bundle(basis, is_touched[part]) > 0
    dofs = runs(starts[touched], sizes[touched])

    # Only its owner has a DOF's row.
    route, asked = Route.to_owners(basis.index_map, dofs)
    entries = reduction.matrix[part.start + asked].tocoo()
    bundle_start = starts[np.searchsorted(starts, asked, side="right") - 1]
    first_column = free_before[part.start + bundle_start]
    table = np.zeros((len(asked), basis.bundle_sizes.max()))
    table[entries.row, entries.col - first_column[entries.row]] = entries.data
    return dofs, route.reply(table)
