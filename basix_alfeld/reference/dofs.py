"""The degrees of freedom of the paper's Definition "Local degrees of freedom", in blocks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .parameters import Parameters
from .polynomials import multi_indices, sub_simplices


class Dof(NamedTuple):
    """One DOF: the mean over an entity of a derivative times a weight.

    Attributes:
        entity: The entity's dimension and its index in Basix's order.
        derivative: How often it differentiates along each direction that leaves the entity.
        moment: The exponents of the weight's leading monomial, one for each vertex of the entity.
    """

    entity: tuple[int, int]
    derivative: tuple[int, ...]
    moment: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class DofBlock:
    """The DOFs of one derivative order on one entity, numbered by derivative and then by moment."""

    entity: tuple[int, int]
    vertices: tuple[int, ...]
    others: tuple[int, ...]  # the simplex's remaining vertices
    order: int
    moments: NDArray  # (moments, entity dimension + 1)
    start: int

    @property
    def derivatives(self) -> NDArray:
        return multi_indices(len(self.others), self.order)

    @property
    def size(self) -> int:
        return len(self.derivatives) * len(self.moments)

    @property
    def dofs(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def edge_ends(self) -> list[int]:
        """Where the edges from the entity's first vertex end: first those that leave it."""
        return [*self.others, *self.vertices[1:]]

    @property
    def along_entity(self) -> NDArray:
        """Which derivatives along `edge_ends` have a tangential part, and so are not DOFs."""
        indices = multi_indices(len(self.edge_ends), self.order)
        return indices[:, len(self.others) :].any(axis=1)


def dof_blocks(p: Parameters) -> list[DofBlock]:
    """The non-empty blocks, by entity dimension, entity and order."""
    blocks: list[DofBlock] = []
    start = 0
    for t in range(p.tdim + 1):
        moments = [_moment_indices(p, t, n) for n in range(p.top_order(t) + 1)]
        for index, vertices in enumerate(sub_simplices(p.tdim, t)):
            others = tuple(v for v in range(p.tdim + 1) if v not in vertices)
            for order, indices in enumerate(moments):
                if len(indices):
                    blocks.append(DofBlock((t, index), vertices, others, order, indices, start))
                    start += blocks[-1].size
    return blocks


def _moment_indices(p: Parameters, entity_dim: int, order: int) -> NDArray:
    """The paper's Sigma_0: the multi-indices that no smaller entity has claimed."""
    shift = p.layers if entity_dim == p.tdim else order
    indices = multi_indices(entity_dim + 1, p.degree - shift)
    # The nearest entity of dimension t is the one that holds the t + 1 largest entries.
    distances = np.cumsum(np.sort(indices, axis=1), axis=1)[:, -2::-1][:, :entity_dim]
    claimed = np.array([p.top_order(t) - shift for t in range(entity_dim)])
    return indices[(distances > claimed).all(axis=1)]
