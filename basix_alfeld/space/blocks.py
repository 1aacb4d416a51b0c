"""The equations on one block of DOFs, solved by the ranks that own its entities."""

from __future__ import annotations

from collections.abc import Sequence
from math import comb
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from ..arrays import components, padded_groups, sparse_matrix
from ..parallel.exchange import Route, global_indices
from ..parallel.failures import together
from ..reference.dofs import DofBlock
from ..scalars import SCALAR
from .basis import SmoothBasis
from .equations import Equations, root_weights, solve_equations

# A term of this size is the round-off of a normal along an axis. It would join two fields in vain.
_NO_TERM = 1e-14


class SolvedBlock:
    """The derivatives of one order on entities of one dimension. Calls are collective.

    An unknown is the block of one field on one sector. Those that equations join are a group, and
    each group is solved on its own.

    Args:
        basis: That of the fields.
        block: Any one that has this order and dimension.
        equations: This rank's.
        starts: For each field, where its owned DOFs start in the vector of all fields.

    Attributes:
        dofs: Those that the equations involve, shape (row, moment). A row is one derivative of one
            unknown.
        weights: Those of the derivatives, shape (row, 1).
        directions: Orthonormal columns (row, row), for weighted derivatives.
        is_free: Whether the equations leave each of those columns free.
    """

    def __init__(
        self, basis: SmoothBasis, block: DofBlock, equations: Sequence[Equations], starts: NDArray
    ):
        self.block, self._equations = block, equations
        comm, dim, count = basis.macro.comm, block.entity[0], len(block.derivatives)
        self._terms = comm.allreduce(max((len(e.fields) for e in equations), default=1), op=MPI.MAX)
        sizes = [counts[0] for counts in basis.reference.num_entity_dofs]
        self._closure_size = sum(comb(dim + 1, t + 1) * sizes[t] for t in range(dim + 1))
        index_map = basis.macro.sectors[dim].index_map
        sectors = self._padded([e.sectors for e in equations], (), "edge")
        fields = [np.broadcast_to(e.fields, e.sectors.shape) for e in equations]
        self._route, _ = Route.to_owners(index_map, sectors[:, 0])
        send = self._route.send
        sectors = send(global_indices(index_map)[sectors]) - index_map.local_range[0]
        self._fields = send(self._padded(fields, (), "edge"))  # (equation, term)
        self._bundles = starts[self._fields] + basis.entity_starts[dim][sectors]
        coefficients = send(self._padded([e.coefficients for e in equations], (count,)))
        traits = [np.c_[e.tilt, e.tilt * e.turns, e.priority] for e in equations]
        unknowns = self._solve(coefficients, send(np.concatenate([np.zeros((0, 3)), *traits])))

        first = block.start - basis.reference.entity_dofs[dim][block.entity[1]][0]
        dofs = unknowns[:, None] + first + np.arange(block.size)
        self.dofs = dofs.reshape(-1, len(block.moments))
        self.weights = np.tile(root_weights(len(block.others), block.order), len(unknowns))[:, None]

    def _padded(
        self, arrays: Sequence[NDArray], shape: tuple[int, ...], mode: str = "constant"
    ) -> NDArray:
        """Arrays (equation, term, *shape) joined, each filled up to the same number of terms."""
        filled = [np.zeros((0, self._terms, *shape), dtype=float if shape else int)]
        for array in filter(len, arrays):
            widths = [(0, 0), (0, self._terms - array.shape[1]), *[(0, 0)] * len(shape)]
            filled.append(np.pad(array, widths, mode) if widths[1][1] else array)  # type: ignore[call-overload]
        return np.concatenate(filled)

    def _solve(self, coefficients: NDArray, traits: NDArray) -> NDArray:
        """Solve the equations that have arrived. Returns each unknown's bundle."""
        equation, term = np.nonzero(np.abs(coefficients).max(axis=2) > _NO_TERM)
        unknowns, unknown = np.unique(self._bundles[equation, term], return_inverse=True)
        group_of_unknown, group = np.empty(len(unknowns), int), np.full(len(coefficients), -1)
        group_of_unknown[unknown] = group[equation] = components(unknown, equation)
        _, members = padded_groups(group_of_unknown)
        sizes, place = (members >= 0).sum(axis=1), np.empty(len(unknowns), dtype=int)
        place[members[members >= 0]] = np.nonzero(members >= 0)[1]

        count = coefficients.shape[2]
        rows = np.zeros((len(coefficients), members.shape[1], count))
        np.add.at(rows, (equation, place[unknown]), coefficients[equation, term])
        self.is_free = np.zeros(len(unknowns) * count, dtype=bool)
        inverse, directions = [], []
        for size in np.unique(sizes):  # groups of one size are solved at once
            chosen = np.flatnonzero(sizes[group] == size)
            found = solve_equations(
                self.block, group[chosen], rows[chosen, :size], *traits[chosen].T
            )
            own = members[found.groups, :size, None] * count + np.arange(count)
            own = own.reshape(len(own), -1)
            self.is_free[own] = found.is_free
            directions.append((found.directions, own[:, :, None], own[:, None]))
            # The padding has zeros, which may go to any of the group's equations.
            used = np.where(found.members < 0, found.members[:, :1], found.members)
            inverse.append((found.inverse, own[:, :, None], chosen[used][:, None]))
        self.directions = sparse_matrix(directions, (len(self.is_free),) * 2)
        self._inverse = sparse_matrix(inverse, (len(self.is_free), len(coefficients)))
        return unknowns

    def coupling(self) -> tuple[NDArray, NDArray, NDArray]:
        """What the equations' further terms take from `dofs`: values, rows and columns.

        At a vertex the columns are owned DOFs, as the rows are. Elsewhere they count through the
        DOFs on the entity's closure, field after field.
        """
        shape = len(self.block.moments), self._closure_size
        given = [
            np.zeros((*e.sectors.shape, *shape)) if e.coupling is None else e.coupling
            for e in self._equations
        ]
        arrived = self._route.send(self._padded(given, shape))
        equation, term, moment, dof = np.nonzero(arrived)
        firsts = self._fields * self._closure_size if self.block.entity[0] else self._bundles
        columns = (firsts[equation, term] + dof) * shape[0] + moment
        entries = arrived[equation, term, moment, dof], equation, columns
        terms = sparse_matrix([entries], (len(arrived), columns.max(initial=0) + 1))
        solved = (self._inverse @ terms).tocoo()
        columns, moment = np.divmod(solved.col, shape[0])
        return solved.data / self.weights[solved.row, 0], self.dofs[solved.row, moment], columns

    def values(self) -> NDArray:
        """Values of `dofs` that satisfy the equations with their present data."""
        moments = len(self.block.moments)
        with together(self._route.comm):
            data = [
                e.data() if e.data else np.zeros((len(e.tilt), moments)) for e in self._equations
            ]
        arrived = self._route.send(np.concatenate([np.zeros((0, moments), SCALAR), *data]))
        return self._inverse @ arrived / self.weights


class NullSpace(NamedTuple):
    """What some solved blocks leave of a vector of owned DOFs.

    Attributes:
        directions: A square matrix, whose columns `is_free` span the null space. The others are 0.
        metric: The diagonal inner product in which those columns are orthonormal.
        is_free: By DOF.
        is_touched: Whether each DOF is in a block. The others' rows are those of the identity.
    """

    directions: sparse.csr_array
    metric: NDArray
    is_free: NDArray
    is_touched: NDArray

    @classmethod
    def of(cls, blocks: Sequence[SolvedBlock], size: int) -> NullSpace:
        metric, is_free, is_touched = np.ones(size), np.ones(size, bool), np.zeros(size, bool)
        entries = []
        for block in blocks:
            is_touched[block.dofs], metric[block.dofs] = True, block.weights**2
            is_free[block.dofs] = block.is_free[:, None]
            own = block.directions.tocoo()
            kept = block.is_free[own.col]
            values, rows, columns = own.data[kept, None], own.row[kept], own.col[kept]
            entries.append((values / block.weights[rows], block.dofs[rows], block.dofs[columns]))
        plain = np.flatnonzero(~is_touched)
        entries.append((np.ones(len(plain)), plain, plain))
        return cls(sparse_matrix(entries, (size, size)), metric, is_free, is_touched)
