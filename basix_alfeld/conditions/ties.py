"""On a curved edge, a condition ties the edge's DOFs to the other DOFs of its cell.

Let B hold the moments that the conditions prescribe, and let Q pick the DOFs that they tie. For a
vector those may be a combination of the components'. A vector x that has the moments' values in
the places Q x stands for

    x + Q^T (B Q^T)^-1 (Q x - B x).

A cell's matrix becomes S^T A S, where S is that map for Q x = 0. So no new cells are coupled.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..space.basis import SmoothBasis
from ..space.numbering import Projections
from .condition import Tie

_LEAST_ANGLE = 1e-12  # between two directions that are not the same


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

        size, is_tied = count * basis.dim, B.any(axis=2)
        to_reference = np.kron(np.eye(count), basis.cell_maps(cells))
        own = is_tied[:, :, None] & is_tied[:, None]
        on_dofs = B @ to_reference
        # With DOFs of several orders in one matrix, pivots must be chosen without their units.
        units = np.where(is_tied, macro.diameters[cells, None] ** np.tile(basis.orders, count), 1)
        ratios = units[:, :, None] / units[:, None]
        square = np.where(own, on_dofs @ Q.swapaxes(1, 2) * ratios, np.eye(size))
        inverse = Q.swapaxes(1, 2) @ (np.linalg.inv(square) * own / ratios)
        S = np.eye(size) - to_reference @ inverse @ B
        self.projections = Projections(fields, index, S.reshape(-1, *(count, basis.dim) * 2))

        # What the map adds to the identity, from the owned cells.
        change, local = inverse @ (Q - on_dofs), len(basis.zeros())
        cell, row, column = np.nonzero(change * (cells < macro.num_owned)[:, None, None])
        dofs = np.hstack([i * local + basis.cell_dofs[:, cells].T for i in range(count)])
        self._change = sparse.csr_array(
            (change[cell, row, column], (dofs[cell, row], dofs[cell, column])), (count * local,) * 2
        )

    def apply(self, x: NDArray) -> NDArray:
        """The owned DOFs for which x stands. Both cells of an inner edge give the same."""
        return x + self._product(self._change, x) / self._basis.valence

    def apply_transposed(self, residual: NDArray) -> NDArray:
        return residual + self._product(self._change.T, residual / self._basis.valence)

    def _product(self, matrix: sparse.sparray, x: NDArray) -> NDArray:
        local = matrix @ np.concatenate([self._basis.with_ghosts(own) for own in x])
        return np.array([self._basis.summed(own) for own in np.split(local, len(x))])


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
