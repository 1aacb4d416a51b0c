"""On a curved edge, a condition ties the edge's DOFs to the other DOFs of its cell.

Let B hold the moments that the conditions prescribe, and let e be the tied DOFs. A vector that has
the moments' values m in the places e stands for the one with

    x_e = B_e^-1 (m - B_others x_others).

A cell's matrix becomes S^T A S, where S is that map for m = 0. So the pattern stays as it is.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..space.basis import SmoothBasis
from ..space.numbering import Projections
from .equations import Tie


class Ties:
    """Those of one field. Of two ties on one edge, the later wins. Calls are collective.

    Attributes:
        projections: S for each cell that has ties, in the reference basis.
    """

    def __init__(self, basis: SmoothBasis, ties: Sequence[Tie]):
        self._basis, macro, dim = basis, basis.macro, basis.dim
        tied = [tie.cells for tie in ties if tie.moments is not None]
        cells = np.unique(np.concatenate([np.zeros(0, np.int32), *tied]))
        index = np.full(macro.num_cells, -1)
        index[cells] = np.arange(len(cells))
        moments = np.zeros((len(cells), dim, dim))  # B, with zeros in the other rows
        for block, own_cells, rows in ties:
            chosen = index[own_cells]
            moments[chosen[chosen >= 0], block.dofs] = 0 if rows is None else rows

        to_reference = basis.cell_maps(cells)
        is_tied = moments.any(axis=2)
        own = is_tied[:, :, None] & is_tied[:, None]
        on_dofs = moments @ to_reference
        # With DOFs of several orders in one matrix, pivots must be chosen without their units.
        units = np.where(is_tied, macro.diameters[cells, None] ** basis.orders, 1)
        ratios = units[:, :, None] / units[:, None]
        inverse = np.linalg.inv(np.where(own, on_dofs * ratios, np.eye(dim))) * own / ratios
        self.projections = Projections(index, np.eye(dim) - to_reference @ inverse @ moments)

        # What the map adds to the identity, from the owned cells.
        change = np.where(own, inverse - np.eye(dim), -inverse @ on_dofs)
        cell, row = np.nonzero(is_tied & (cells < macro.num_owned)[:, None])
        dofs = basis.cell_dofs[:, cells].T
        places = np.repeat(dofs[cell, row], dim), dofs[cell].ravel()
        self._change = sparse.csr_array(
            (change[cell, row].ravel(), places), (len(basis.zeros()),) * 2
        )

    def apply(self, x: NDArray) -> NDArray:
        """The owned DOFs for which x stands. Both cells of an inner edge give the same."""
        return (
            x + self._basis.summed(self._change @ self._basis.with_ghosts(x)) / self._basis.valence
        )

    def apply_transposed(self, residual: NDArray) -> NDArray:
        local = self._basis.with_ghosts(residual / self._basis.valence)
        return residual + self._basis.summed(local @ self._change)
