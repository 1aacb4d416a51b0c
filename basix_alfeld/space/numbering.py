"""The rows or columns of a matrix: all DOFs of a layout, or those that conditions leave free."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from ..arrays import components, runs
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
    """Matrices S that act on the DOFs of some fields together, in a few cells.

    A cell's vector has the DOFs of each field in turn.
    """

    fields: tuple[int, ...]
    of_cell: NDArray  # for each cell, its matrix or -1
    changes: sparse.csr_array  # S - I for each matrix, one below the other

    def apply(self, cells: NDArray, matrices: NDArray) -> None:
        """Multiply some cells' matrices (cell, row, column) by S from the right, in place."""
        chosen, size = np.flatnonzero(self.of_cell[cells] >= 0), self.changes.shape[1]
        rows = self.of_cell[cells[chosen], None] * size + np.arange(size)
        changed = np.flatnonzero(
            (self.changes.indptr[rows + 1] > self.changes.indptr[rows]).any(axis=0)
        )
        own = (
            self.changes[rows[:, changed].ravel()]
            .toarray()
            .reshape(len(chosen), len(changed), size)
        )
        matrices[chosen] += matrices[..., changed][chosen] @ own


class Reduction(NamedTuple):
    """Free DOFs y, which stand for the owned DOFs `matrix @ (scales * y)`.

    A column of the matrix may reach several bundles of one entity, as the two sides of a seam or
    the components of a vector are. Such bundles are a group, which the first of them leads.
    """

    matrix: sparse.csr_array
    scales: NDArray
    leaders: NDArray  # for each owned DOF, the first DOF of its group
    free: NDArray  # for each free DOF, an owned DOF of its group; they ascend by their leaders
    touched: NDArray  # the owned DOFs whose rows are not those of the identity
    projections: dict[int, Projections]  # by field: what then ties DOFs to others of their cell


def leading_dofs(layout: Layout, links: NDArray | None = None) -> NDArray:
    """`Reduction.leaders`, for the groups that some pairs (2, pair) of owned DOFs make."""
    starts = np.concatenate(
        [
            part.start + basis.bundle_starts[basis.bundle_starts < part.stop - part.start]
            for basis, part in zip(layout.bases, layout.parts, strict=True)
        ]
    )
    sizes, leaders = np.diff(starts, append=layout.size_local), starts.astype(np.int32)
    if links is not None:
        links = np.searchsorted(starts, links, side="right") - 1
        links = links[:, links[0] != links[1]]
        labels = components(links.ravel(), np.tile(np.arange(links.shape[1]), 2))
        least = np.full(labels.max(initial=-1) + 1, layout.size_local)
        np.minimum.at(least, labels, starts[links.ravel()])
        leaders[links.ravel()] = least[labels]
    return np.repeat(leaders, sizes)


class _FieldNumbering(NamedTuple):
    """Each array is indexed by a bundle's first local DOF."""

    first: NDArray  # the first row or column that the bundle's group has in the matrix, or -1
    sizes: NDArray  # how many it has
    rows: NDArray  # where `table` has the bundle's part of the reduction; -1 for the identity
    table: NDArray  # (DOF, free DOF of its group)


class Numbering:
    """Free DOFs are numbered group by group, in the order of the owned DOFs, rank after rank.

    Where a condition mixes a bundle's DOFs, the kernel gets a small table that writes each of them
    in the free ones of their group. The constructor is collective.

    Args:
        layout: The DOFs.
        reduction: By default, all DOFs are kept as they are.
        dual: The cell matrices' axis holds reference DOFs, not reference basis functions.
    """

    def __init__(self, layout: Layout, reduction: Reduction | None = None, dual: bool = False):
        self.layout, self.comm, self.dual = layout, layout.comm, dual
        self.scales = None if reduction is None else reduction.scales
        self.projections = {} if reduction is None else reduction.projections
        leaders = leading_dofs(layout) if reduction is None else reduction.leaders
        free = slice(None) if reduction is None else reduction.free
        counts = np.bincount(leaders[free], minlength=layout.size_local)
        self.size_local = int(counts.sum())
        self.starts = offsets(self.comm, self.size_local)
        self.size_global = int(self.starts[-1])
        # For each owned DOF, its group's first free DOF and their number.
        firsts, counts = (np.cumsum(counts) - counts)[leaders], counts[leaders]

        self.fields = []
        for basis, part in zip(layout.bases, layout.parts, strict=True):
            first = basis.with_ghosts(firsts[part] + self.starts[self.comm.rank]).astype(np.int64)
            sizes = basis.with_ghosts(counts[part]).astype(np.int32)
            first[sizes == 0] = -1
            rows, table = np.full(len(first), -1, dtype=np.int32), np.zeros((0, 0))
            if reduction is not None:
                dofs, table = _reduction_table(reduction, basis, part, firsts, counts)
                rows[dofs] = np.arange(len(dofs))
            self.fields.append(_FieldNumbering(first, sizes, rows, table))

    def bundles(self, field: int, site: Site) -> Bundles:
        local = self.layout.bases[field].bundles(site)
        return Bundles(self.fields[field].first[local], self.fields[field].sizes[local])

    def cell_map(self, field: int) -> kernel.CellMap:
        """What takes an axis of cell matrices from the reference basis to the cells' DOFs."""
        if self.dual:
            return self.layout.fields[field].smooth.from_reference
        return self.layout.bases[field].matrix_map

    def side(self, field: int, site: Site, is_mapped: bool) -> kernel.Side:
        """The kernel's view of an axis. If it is mapped, it has had `cell_map` already."""
        basis, (_, sizes, rows, table) = self.layout.bases[field], self.fields[field]
        cell_map = kernel.CellMap.identity(basis.dim) if is_mapped else self.cell_map(field)
        return kernel.Side(
            cell_map, site.cells, basis.bundles(site), basis.bundle_sizes, sizes, rows, table
        )


def _reduction_table(
    reduction: Reduction, basis: Basis, part: slice, firsts: NDArray, counts: NDArray
) -> tuple[NDArray, NDArray]:
    """The local DOFs of a field's touched groups, and their rows of the reduction. Collective.

    The table's columns count from the first free DOF of each row's group.
    """
    is_touched = np.zeros(len(firsts))
    is_touched[reduction.leaders[reduction.touched]] = 1
    starts = basis.bundle_starts
    sizes = np.diff(starts, append=local_size(basis.index_map))
    touched = basis.with_ghosts(is_touched[reduction.leaders[part]])[starts] > 0
    dofs = runs(starts[touched], sizes[touched])

    # Only its owner has a DOF's row.
    route, asked = Route.to_owners(basis.index_map, dofs)
    asked += part.start
    entries = reduction.matrix[asked].tocoo()
    table = np.zeros((len(asked), route.comm.allreduce(counts[asked].max(initial=0), op=MPI.MAX)))
    table[entries.row, entries.col - firsts[asked[entries.row]]] = entries.data
    return dofs, route.reply(table)
