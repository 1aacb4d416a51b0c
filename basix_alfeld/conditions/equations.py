"""Linear equations on the derivatives of one order at one entity, and their solution.

Derivatives are weighted by the roots of their multinomial coefficients throughout. A rotation of
the frame is then an orthogonal matrix, and nothing depends on the frame.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from copy import copy
from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..arrays import padded_groups
from ..mesh.macro import Ancestry
from ..reference.dofs import Block
from ..reference.polynomials import multinomials, symmetric_power
from ..space.layout import Field
from ..symbolic.lowering import Lowering


class Equations(NamedTuple):
    """Equations for a block's DOFs on some entities. Each holds for every moment."""

    block: Block
    entities: NDArray  # (equation,)
    coefficients: NDArray  # (equation, derivative)
    tilt: NDArray  # (equation,): the angle by which its directions may be wrong
    priority: NDArray  # (equation,): where equations disagree, the least wins
    data: Callable[[], NDArray] | None  # gives (equation, moment); None for zero
    coupling: NDArray | None = None  # (equation, DOF): further terms in all DOFs of a vertex


class Tie(NamedTuple):
    """The moments that take the place of a block's DOFs on an edge of some cells."""

    block: Block
    cells: NDArray
    moments: NDArray | None  # (cell, moment, reference function); None for the DOFs themselves


class Condition(ABC):
    """An essential condition on the fields of a smooth space."""

    function_space: fem.FunctionSpace
    value: Any  # as the user gave it
    lowering: Lowering  # of the value
    has_arcs = False  # on any rank
    shared: Any = None  # the latest `Constraints` of a list that starts with this condition

    @abstractmethod
    def set_value(self, value: Any) -> None:
        """Collective."""

    def with_value(self, value: Any) -> Condition:
        """The same condition with other data. Collective."""
        other = copy(self)
        other.set_value(value)
        return other

    def for_order(self, order: int) -> Condition:
        """The condition as it suits a form with derivatives up to this order."""
        return self

    @abstractmethod
    def check_data(self) -> None:
        """Warn if a function in the data has kinks that matter. Collective."""

    @abstractmethod
    def exists_on(self, level: Ancestry) -> bool:
        """Whether a coarser mesh can hold the condition. Collective."""

    @abstractmethod
    def equations(self, field: Field, index: int, level: Ancestry) -> Iterator[Equations]:
        """This rank's equations for field `index` of the condition's space.

        They are for the mesh of `level`, on which `field` lives. Only its own mesh gets data.
        Collective.
        """

    def ties(self, field: Field, level: Ancestry) -> Iterator[Tie]:
        """Those of owned and ghost cells. Collective."""
        return iter(())


class Solution(NamedTuple):
    """What equations leave of the derivatives at each of their entities."""

    entities: NDArray
    members: NDArray  # (entity, equation), padded with -1
    inverse: NDArray  # (entity, derivative, equation): takes data to a solution
    directions: NDArray  # (entity, derivative, direction), orthonormal
    is_free: NDArray  # (entity, direction)


def solve_equations(
    block: Block, entities: NDArray, coefficients: NDArray, tilt: NDArray, priority: NDArray
) -> Solution:
    """Satisfy each priority's equations as well as those before them allow."""
    distinct, members = padded_groups(entities)
    size = coefficients.shape[1]
    rows, tilt = coefficients[members] * (members >= 0)[..., None], tilt[members]
    pending = np.where(members >= 0, priority[members], np.inf)
    taken = np.zeros(members.shape, dtype=bool)
    inverse = np.zeros((len(distinct), size, members.shape[1]))
    free = np.tile(np.eye(size), (len(distinct), 1, 1))  # a projector
    rank = np.zeros(len(distinct), dtype=int)
    while len(active := np.flatnonzero(np.isfinite(pending).any(axis=1))):
        now = pending[active] == pending[active].min(axis=1, keepdims=True)
        taken[active] |= now
        pending[taken] = np.inf
        gained = (
            _certain_rank(block, rows[active] * taken[active, :, None], tilt[active]) - rank[active]
        )
        new_rows = rows[active] * now[..., None]
        u, s, vt = np.linalg.svd(new_rows @ free[active], full_matrices=False)
        keep = (np.arange(s.shape[1]) < gained[:, None]) & (s > 1e-13)
        v = vt.swapaxes(1, 2) * keep[:, None]
        misfit = now[..., None] * np.eye(now.shape[1]) - new_rows @ inverse[active]
        inverse[active] += v / np.where(keep, s, 1)[:, None] @ u.swapaxes(1, 2) @ misfit
        free[active] -= v @ vt
        rank[active] += keep.sum(axis=1)
    _, directions = np.linalg.eigh(free)
    return Solution(distinct, members, inverse, directions, np.arange(size) >= rank[:, None])


def _certain_rank(block: Block, rows: NDArray, tilt: NDArray) -> NDArray:
    """The number of singular values that turning each row within its tilt could not make zero.

    A fixed threshold cannot do: a shallow true corner gives a power of its angle, which may be
    smaller than what a rounded straight edge or right angle gives.
    """
    u, s, vt = np.linalg.svd(rows, full_matrices=False)
    turned = np.einsum(
        "era,wab,esb->ersw", rows, _rotations(len(block.others), block.order), vt, optimize=True
    )
    doubt = np.einsum("er,ers,ers->es", tilt, np.abs(u), np.linalg.norm(turned, axis=3))
    return (s > doubt + 1e-12).sum(axis=1)


@cache
def _rotations(normals: int, order: int) -> NDArray:
    """How weighted derivatives change as the frame turns, shape (plane, derivative, derivative)."""
    identity, step = np.eye(normals), 1e-6
    size = len(weighted_power(identity[..., None], order)[0])
    rates = []
    for a, b in combinations(identity, 2):
        turned = identity + step * (np.outer(a, b) - np.outer(b, a))
        rates.append((weighted_power(turned[..., None], order)[0] - np.eye(size)) / step)
    return np.reshape(rates, (-1, size, size))


def root_weights(parts: int, order: int) -> NDArray:
    return np.sqrt(multinomials(parts, order))


def weighted_power(frames: NDArray, order: int) -> NDArray:
    """`symmetric_power` of square frames between weighted derivatives, shape (frame, new, old)."""
    weights = root_weights(len(frames), order)
    return symmetric_power(frames, order).transpose(2, 0, 1) * weights[:, None] / weights
