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
from ..reference.dofs import DofBlock
from ..reference.polynomials import multinomials, symmetric_power
from ..space.layout import Field
from ..symbolic.lowering import Lowering

# Equations have norm about 1. A smaller singular value than this is round-off, whatever the tilt.
_ROUND_OFF = 1e-12
_LEAST_PIVOT = 1e-13  # once earlier equations are projected out, which makes values smaller
_SMALL_TURN = 1e-6  # for a difference quotient that only has to be roughly right


class Equations(NamedTuple):
    """Equations for a block's DOFs on some entities. Each holds for every moment."""

    block: DofBlock
    entities: NDArray  # (equation,)
    coefficients: NDArray  # (equation, derivative)
    tilt: NDArray  # (equation,): the angle by which its directions may be wrong
    priority: NDArray  # (equation,): where equations disagree, the least wins
    data: Callable[[], NDArray] | None  # gives (equation, moment); None for zero
    coupling: NDArray | None = None  # (equation, DOF): further terms in all DOFs of a vertex


class Tie(NamedTuple):
    """The moments that take the place of a block's DOFs on an edge of some cells."""

    block: DofBlock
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
    block: DofBlock, entities: NDArray, coefficients: NDArray, tilt: NDArray, priority: NDArray
) -> Solution:
    """Satisfy each priority's equations as well as those before them allow.

    For one entity, let d = X b solve the earlier equations for the data b, and let P project onto
    the directions that they leave free. For the next priority's equations R d = S b, where S picks
    their data, take the SVD U s V^T of R P. Keep as many values as the rank has grown by. Then

        X += V s^-1 U^T (S - R X),    P -= V V^T.

    All entities do this at once, each with its own least priority that is left.
    """
    distinct, members = padded_groups(entities)
    count, size, is_member = len(distinct), coefficients.shape[1], members >= 0
    rows, tilt = coefficients[members] * is_member[..., None], tilt[members]
    pending = np.where(is_member, priority[members], np.inf)
    taken = np.zeros(members.shape, dtype=bool)
    X = np.zeros((count, size, members.shape[1]))
    P = np.tile(np.eye(size), (count, 1, 1))
    rank = np.zeros(count, dtype=int)
    while len(active := np.flatnonzero(np.isfinite(pending).any(axis=1))):
        is_next = pending[active] == pending[active].min(axis=1, keepdims=True)
        taken[active] |= is_next
        pending[taken] = np.inf
        S = is_next[..., None] * np.eye(members.shape[1])
        R = is_next[..., None] * rows[active]

        all_rows = taken[active, :, None] * rows[active]
        gained = _certain_rank(block, all_rows, tilt[active]) - rank[active]
        U, s, Vt = np.linalg.svd(R @ P[active], full_matrices=False)
        keep = (np.arange(s.shape[1]) < gained[:, None]) & (s > _LEAST_PIVOT)
        V = Vt.swapaxes(1, 2) * keep[:, None]

        pseudo_inverse = V / np.where(keep, s, 1)[:, None] @ U.swapaxes(1, 2)
        X[active] += pseudo_inverse @ (S - R @ X[active])
        P[active] -= V @ Vt
        rank[active] += keep.sum(axis=1)
    _, directions = np.linalg.eigh(P)  # the fixed ones, of eigenvalue 0, come first
    return Solution(distinct, members, X, directions, np.arange(size) >= rank[:, None])


def _certain_rank(block: DofBlock, rows: NDArray, tilt: NDArray) -> NDArray:
    """The number of singular values that turning each row within its tilt could not make zero.

    A fixed threshold cannot do: a shallow true corner gives a power of its angle, which may be
    smaller than what a rounded straight edge or right angle gives.

    A value is u^T R v. A turn of row r by the angle t changes it by t u_r (R_r W v), where W is
    one of `_rotations`. The doubt is the sum over the rows of the largest such change.
    """
    u, s, vt = np.linalg.svd(rows, full_matrices=False)
    rotations = _rotations(len(block.others), block.order)
    # The indices: entity, row, singular value, plane of rotation, and the derivatives a and b.
    turned = np.einsum("era,pab,esb->ersp", rows, rotations, vt, optimize=True)
    doubt = np.einsum("er,ers,ers->es", tilt, np.abs(u), np.linalg.norm(turned, axis=3))
    return (s > doubt + _ROUND_OFF).sum(axis=1)


@cache
def _rotations(normals: int, order: int) -> NDArray:
    """How weighted derivatives change as the frame turns, shape (plane, derivative, derivative)."""
    identity = np.eye(normals)
    size = len(weighted_power(identity[..., None], order)[0])
    rates = []
    for a, b in combinations(identity, 2):
        turned = identity + _SMALL_TURN * (np.outer(a, b) - np.outer(b, a))
        rates.append((weighted_power(turned[..., None], order)[0] - np.eye(size)) / _SMALL_TURN)
    return np.reshape(rates, (-1, size, size))


def root_weights(parts: int, order: int) -> NDArray:
    return np.sqrt(multinomials(parts, order))


def weighted_power(frames: NDArray, order: int) -> NDArray:
    """`symmetric_power` of square frames between weighted derivatives, shape (frame, new, old)."""
    weights = root_weights(len(frames), order)
    return symmetric_power(frames, order).transpose(2, 0, 1) * weights[:, None] / weights
