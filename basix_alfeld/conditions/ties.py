"""On a curved boundary, conditions tie an entity's DOFs to other DOFs of its cells.

A cell's matrix becomes S^T A S, where S is the map that does that. So no new cells are coupled.

An edge of a tetrahedron has many cells, and so follows only its own DOFs and those of its ends. Its
equations have been solved for their leading terms, and N holds the rest. Then x stands for the
vector that has the DOFs x_edge - (I + N_edge)^-1 N x there.

A facet follows its whole cell, after the edges. Let B hold the moments that the conditions
prescribe, and let Q pick the DOFs that they tie. For a vector those may be a combination of the
components'. x has the moments' values in the places Q x, and stands for the vector with those
moments. The tied DOFs alone may be unable to give them: as a facet bends further, B Q^T passes
through singular matrices. So the cell's inner DOFs help. Let P project onto both kinds, let
C = B P, and let the columns of K be the orthonormal basis of C's null space in P that is nearest to
the inner DOFs. Then x stands for

    (I - P) x + C^+ (Q x - B (I - P) x) + K x_inner.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..arrays import sparse_matrix
from ..parallel.exchange import Route, local_size, share
from ..reference.polynomials import sub_simplices
from ..space.basis import SmoothBasis
from ..space.numbering import Projections
from ..space.points import batches
from .condition import Tie

_LEAST_ANGLE = 1e-12  # between two directions, or two rows, that are not the same

_Entries: TypeAlias = tuple[NDArray, ...]  # of cells' matrices: values, cells, rows and columns


class Ties:
    """Those of some fields with one basis. Of two ties on the same DOFs, the later wins.

    Calls are collective. Vectors have the owned DOFs, shape (field, DOF).

    Args:
        basis: That of the fields.
        fields: Their indices in the layout.
        ties: Those of facets.
        edges: N, or None in 2D. Its rows are the fields' owned DOFs, and its columns their DOFs on
            an edge's closure.

    Attributes:
        projections: S for each cell that has ties.
    """

    def __init__(
        self,
        basis: SmoothBasis,
        fields: tuple[int, ...],
        ties: Sequence[Tie],
        edges: sparse.csr_array | None,
    ):
        self._basis, macro, count = basis, basis.macro, len(fields)
        size, scales = count * basis.dim, basis.with_ghosts(basis.scales)
        on_edges = [] if edges is None else _edge_changes(basis, scales, count, edges)
        on_facets, back = _facet_changes(basis, scales, fields, ties)
        cells = np.unique(np.concatenate([np.zeros(0, int), *(e[1] for e in on_edges + on_facets)]))
        index = np.full(macro.num_cells, -1)
        index[cells] = np.arange(len(cells))

        def by_cell(entries: list[_Entries]) -> sparse.csr_array:
            """The cells' matrices on the diagonal of one."""
            placed = ((a, index[c] * size + i, index[c] * size + j) for a, c, i, j in entries)
            return sparse_matrix(placed, (len(cells) * size,) * 2)

        def assembled(matrix: sparse.coo_array, length: int) -> sparse.csr_array:
            """From the owned cells, on vectors that have so many DOFs of each field."""
            dofs = np.hstack(
                [i * length + basis.cell_dofs[:, cells].T for i in range(count)]
            ).ravel()
            own = cells[matrix.row // size] < macro.num_owned
            entries = matrix.data[own], dofs[matrix.row[own]], dofs[matrix.col[own]]
            return sparse_matrix([entries], (count * length,) * 2)

        first, second = by_cell(on_edges), by_cell(on_facets)
        change = (first + second + second @ first).tocoo()
        stacked = sparse_matrix(
            [(change.data, change.row, change.col % size)], (change.shape[0], size)
        )
        self.projections = Projections(fields, index, stacked)
        self._change = assembled(change, len(basis.zeros()))
        self._back = assembled(by_cell(back).tocoo(), basis.index_map.size_local)

    def undo(self, x: NDArray) -> NDArray:
        """For DOFs whose moments are zero, what stands for them outside Q. Not collective."""
        return x + (self._back @ x.ravel()).reshape(x.shape)

    def apply(self, x: NDArray) -> NDArray:
        """The owned DOFs for which x stands. All cells of an edge give the same."""
        return x + self._product(self._change, x) / self._basis.valence

    def apply_transposed(self, residual: NDArray) -> NDArray:
        return residual + self._product(self._change.T, residual / self._basis.valence)

    def _product(self, matrix: sparse.sparray, x: NDArray) -> NDArray:
        local = matrix @ np.concatenate([self._basis.with_ghosts(own) for own in x])
        return np.array([self._basis.summed(own) for own in np.split(local, len(x))])


def _edge_changes(
    basis: SmoothBasis, scales: NDArray, count: int, N: sparse.csr_array
) -> list[_Entries]:
    """What the edges' ties add to the identity, in all cells round those edges. Collective."""
    (index_map, of_cell), reference = basis.macro.sectors[1], basis.reference
    own_size, length = reference.num_entity_dofs[1][0], basis.index_map.size_local
    dofs = basis.entity_starts[1][: index_map.size_local, None] + np.arange(own_size)
    rows = np.hstack([i * length + dofs for i in range(count)])
    is_tied = np.zeros(local_size(index_map), dtype=np.int8)
    is_tied[: len(rows)] = (N.indptr[rows + 1] > N.indptr[rows]).any(axis=1)
    tied = np.flatnonzero(share(index_map, is_tied))

    route, asked = Route.to_owners(index_map, tied)
    terms = N[rows[asked].ravel()].toarray().reshape(len(asked), rows.shape[1], N.shape[1])
    on_itself = terms.reshape(*terms.shape[:2], count, N.shape[1] // count)[..., -own_size:]
    units = np.tile(scales[dofs[asked]], count)[..., None]  # pivots must not depend on them
    square = (
        np.eye(rows.shape[1])
        + on_itself.reshape(len(asked), *rows.shape[1:] * 2) * units.swapaxes(1, 2) / units
    )
    changes = route.reply(-np.linalg.solve(square, terms / units) * units)

    entries: list[_Entries] = []
    for edge in range(of_cell.shape[1]):
        cells = np.flatnonzero(np.isin(of_cell[:, edge], tied))
        own = changes[np.searchsorted(tied, of_cell[cells, edge])]
        closure = closure_dofs(basis, (1, edge)) + basis.dim * np.arange(count)[:, None]
        cell, row, column = np.nonzero(own)
        entries.append(
            (
                own[cell, row, column],
                cells[cell],
                closure[:, -own_size:].ravel()[row],
                closure.ravel()[column],
            )
        )
    return entries


def closure_dofs(basis: SmoothBasis, entity: tuple[int, int]) -> NDArray:
    """A cell's DOFs on a vertex, or on an edge's ends and then on the edge."""
    dofs, (dim, index) = basis.reference.entity_dofs, entity
    ends = sub_simplices(basis.macro.tdim, dim)[index] if dim else ()
    return np.concatenate([*(dofs[0][end] for end in ends), dofs[dim][index]]).astype(int)


def _facet_changes(
    basis: SmoothBasis, scales: NDArray, fields: tuple[int, ...], ties: Sequence[Tie]
) -> tuple[list[_Entries], list[_Entries]]:
    """What the facets' ties add to the identity, and what the map back to x_inner does."""
    macro, count = basis.macro, len(fields)
    found: tuple[list[_Entries], list[_Entries]] = [], []
    tied = [tie for tie in ties if tie.moments is not None]
    every = np.unique(np.concatenate([np.zeros(0, np.int32), *(tie.cells for tie in tied)]))
    is_inner = np.tile(np.isin(np.arange(basis.dim), basis.reference.entity_dofs[-1][0]), count)
    # Both cells of an edge inside the domain must give it the same DOFs.
    can_help, is_outer = np.ones(macro.num_cells, dtype=bool), macro.outer_facets
    for tie in tied:
        can_help[tie.cells] &= is_outer[tie.cells, tie.block.entity[1]]
    for cells in (every[part] for part in batches(len(every), len(is_inner) ** 2 // 100)):
        index = np.full(macro.num_cells, -1)
        index[cells] = np.arange(len(cells))
        Q, B = _rows(ties, fields, index, basis.dim)
        used = np.flatnonzero(Q.any(axis=(0, 2)))
        Q, B = Q[:, used], B[:, used].reshape(len(cells), -1, basis.dim)
        B = basis.transposed.apply(cells, B.T).T.reshape(Q.shape)
        # Each DOF is scaled to change the function by about 1, so that orthogonality has a meaning.
        units = np.tile(scales[basis.cell_dofs[:, cells].T], count)
        own, *changes = _changes(Q * units[:, None], B * units[:, None], is_inner, can_help[cells])
        for entries, matrices in zip(found, changes, strict=True):
            cell, row, column = np.nonzero(matrices)
            values = matrices[cell, row, column] * units[cell, own[row]] / units[cell, column]
            entries.append((values, cells[cell], own[row], column))
    return found


def _changes(
    Q: NDArray, B: NDArray, is_inner: NDArray, can_help: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The DOFs in P, and their rows of what a facet's map and the map back add to the identity.

    Args:
        Q: Shape (cell, row, DOF), with zeros in unused rows.
        B: The same.
        is_inner: By DOF.
        can_help: Whether each cell's inner DOFs take part.
    """
    lengths = np.linalg.norm(Q, axis=2, keepdims=True)
    Q, B = (rows / np.where(lengths > 0, lengths, 1) for rows in (Q, B))
    own = np.flatnonzero(Q.any(axis=(0, 1)) | is_inner)  # P is zero on the other DOFs
    places, is_inner, helps = Q[..., own], is_inner[own], can_help[:, None, None]
    inner = np.diag(is_inner) * helps
    P = np.linalg.pinv(places, _LEAST_ANGLE) @ places * places.any(axis=1)[..., None] + inner
    C = B[..., own] @ P
    inverse = P @ np.linalg.pinv(C, _LEAST_ANGLE)
    U, _, Vt = np.linalg.svd((P - inverse @ C)[..., is_inner], full_matrices=False)
    K = np.zeros_like(P)
    K[..., is_inner] = P @ U @ Vt * helps

    change, back = inverse @ (Q - B), np.zeros((len(Q), len(own), Q.shape[2]))
    change[..., own] += inverse @ C + K - P
    back[..., own] = K.swapaxes(1, 2) - inner
    return own, change, back


def _rows(
    ties: Sequence[Tie], fields: tuple[int, ...], index: NDArray, dim: int
) -> tuple[NDArray, NDArray]:
    """Q, and B in the reference basis. Shape (cell, row, field * function), with unused rows 0.

    A block has room for as many ties as there are fields. A tie takes the next place, unless its
    direction lies in the span of those that have won before it.
    """
    cells, count = int(index.max(initial=-1)) + 1, len(fields)
    Q, B = np.zeros((2, cells, count, dim, count, dim))
    spans: dict[int, NDArray] = {}  # by block, orthonormal rows (cell, place, field)
    for block, own_cells, own_fields, weights, moments, _ in reversed(ties):
        span = spans.setdefault(block.start, np.zeros((cells, count, count)))
        spread = np.eye(count)[[fields.index(field) for field in own_fields]]
        known = np.flatnonzero(index[own_cells] >= 0)
        cell, directions = index[own_cells[known]], weights[known] @ spread
        new = directions - np.einsum("cpf,cpg,cg->cf", span[cell], span[cell], directions)
        lengths = np.linalg.norm(new, axis=1)
        wins = lengths > _LEAST_ANGLE
        cell, place = cell[wins], span[cell[wins]].any(axis=2).sum(axis=1)
        span[cell, place] = new[wins] / lengths[wins, None]
        if moments is not None:
            picks = np.eye(dim)[block.dofs]
            Q[cell, place, block.dofs] = np.einsum("cf,mn->cmfn", directions[wins], picks)
            B[cell, place, block.dofs] = np.einsum("cmtn,tf->cmfn", moments[known[wins]], spread)
    return Q.reshape(cells, count * dim, count * dim), B.reshape(cells, count * dim, count * dim)
