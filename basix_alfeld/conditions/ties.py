"""On a curved edge, a condition ties the edge's DOFs to the other DOFs of its cell.

Let B hold the moments that the conditions prescribe, and let Q pick the DOFs that they tie. For a
vector those may be a combination of the components'. A vector x has the moments' values in the
places Q x, and stands for the one that has those moments.

The tied DOFs alone may be unable to give them: as an arc grows taller, B Q^T passes through
singular matrices. So the cell's inner DOFs help. Let P project onto both kinds, let C = B P, and
let the columns of N be the orthonormal basis of C's null space in P that is nearest to the inner
DOFs. Then x stands for

    (I - P) x + C^+ (Q x - B (I - P) x) + N x_inner.

A cell's matrix becomes S^T A S, where S is that map. So no new cells are coupled.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..arrays import sparse_matrix
from ..space.basis import SmoothBasis
from ..space.numbering import Projections
from .condition import Tie

_LEAST_ANGLE = 1e-12  # between two directions, or two rows, that are not the same


class Ties:
    """Those of some fields with one basis. Of two ties on the same DOFs, the later wins.

    Calls are collective. Vectors have the owned DOFs, shape (field, DOF).

    Attributes:
        projections: S for each cell that has ties, in the reference basis.
    """

    def __init__(self, basis: SmoothBasis, fields: tuple[int, ...], ties: Sequence[Tie]):
        self._basis, macro, count = basis, basis.macro, len(fields)
        tied = [tie.cells for tie in ties if tie.moments is not None]
        cells = np.unique(np.concatenate([np.zeros(0, np.int32), *tied]))
        index = np.full(macro.num_cells, -1)
        index[cells] = np.arange(len(cells))
        Q, B = _rows(ties, fields, index, basis.dim)

        # Each DOF is scaled to change the function by about 1, so that orthogonality has a meaning.
        local = basis.cell_dofs[:, cells].T
        scales = np.tile(basis.with_ghosts(basis.scales)[local], count)[:, None]
        to_reference = np.kron(np.eye(count), basis.cell_maps(cells)) * scales
        is_inner = np.tile(np.arange(basis.dim) >= basis.dim - _inner_count(basis), count)
        # Both cells of an edge inside the domain must give it the same DOFs.
        can_help = np.ones(len(cells), dtype=bool)
        for tie in (tie for tie in ties if tie.moments is not None):
            can_help[index[tie.cells]] &= macro.outer_facets[tie.cells, tie.block.entity[1]]
        change, back = _changes(Q * scales, B @ to_reference, is_inner, can_help)
        S = np.eye(len(is_inner)) + to_reference @ change @ np.linalg.inv(to_reference)
        self.projections = Projections(fields, index, S.reshape(-1, *(count, basis.dim) * 2))

        def assembled(matrices: NDArray, size: int) -> sparse.csr_array:
            """From the owned cells, on vectors that have so many DOFs of each field."""
            matrices = matrices * scales.swapaxes(1, 2) / scales
            cell, row, column = np.nonzero(matrices * (cells < macro.num_owned)[:, None, None])
            dofs = np.hstack([i * size + local for i in range(count)])
            entries = matrices[cell, row, column], dofs[cell, row], dofs[cell, column]
            return sparse_matrix([entries], (count * size,) * 2)

        self._change = assembled(change, len(basis.zeros()))
        self._back = assembled(back, basis.index_map.size_local)

    def undo(self, x: NDArray) -> NDArray:
        """For DOFs whose moments are zero, what stands for them outside Q. Not collective."""
        return x + (self._back @ x.ravel()).reshape(x.shape)

    def apply(self, x: NDArray) -> NDArray:
        """The owned DOFs for which x stands. Both cells of an inner edge give the same."""
        return x + self._product(self._change, x) / self._basis.valence

    def apply_transposed(self, residual: NDArray) -> NDArray:
        return residual + self._product(self._change.T, residual / self._basis.valence)

    def _product(self, matrix: sparse.sparray, x: NDArray) -> NDArray:
        local = matrix @ np.concatenate([self._basis.with_ghosts(own) for own in x])
        return np.array([self._basis.summed(own) for own in np.split(local, len(x))])


def _inner_count(basis: SmoothBasis) -> int:
    """The number of a cell's DOFs that no other has. They come last."""
    return basis.reference.num_entity_dofs[-1][0]


def _changes(
    Q: NDArray, B: NDArray, is_inner: NDArray, can_help: NDArray
) -> tuple[NDArray, NDArray]:
    """What the module's map adds to the identity, and what the map to x_inner does.

    Args:
        Q: Shape (cell, row, DOF), with zeros in unused rows.
        B: The same.
        is_inner: By DOF.
        can_help: Whether each cell's inner DOFs take part.
    """
    lengths = np.linalg.norm(Q, axis=2, keepdims=True)
    used = np.flatnonzero(lengths.any(axis=(0, 2)))
    Q, B = (rows[:, used] / np.where(lengths > 0, lengths, 1)[:, used] for rows in (Q, B))
    own = np.flatnonzero(Q.any(axis=(0, 1)) | is_inner)  # P is zero on the other DOFs
    places, is_inner, helps = Q[..., own], is_inner[own], can_help[:, None, None]
    inner = np.diag(is_inner) * helps
    P = np.linalg.pinv(places, _LEAST_ANGLE) @ places * places.any(axis=1)[..., None] + inner
    C = B[..., own] @ P
    inverse = P @ np.linalg.pinv(C, _LEAST_ANGLE)
    U, _, Vt = np.linalg.svd((P - inverse @ C)[..., is_inner], full_matrices=False)
    N = np.zeros_like(P)
    N[..., is_inner] = P @ U @ Vt * helps

    change, back = np.zeros((2, len(Q), Q.shape[2], Q.shape[2]))
    change[:, own] = inverse @ (Q - B)
    change[:, own[:, None], own] += inverse @ C + N - P
    back[:, own[:, None], own] = N.swapaxes(1, 2) - inner
    return change, back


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
    for block, own_cells, own_fields, weights, moments in reversed(ties):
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
