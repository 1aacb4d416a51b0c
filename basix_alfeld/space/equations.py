"""Linear equations on the derivatives of one order at one entity, and their solution.

Derivatives are weighted by the roots of their multinomial coefficients throughout. A rotation of
the frame is then an orthogonal matrix, and nothing depends on the frame.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import padded_groups
from ..reference.dofs import DofBlock
from ..reference.mapping import normal_frame
from ..reference.polynomials import multinomials, symmetric_power

# Equations have norm about 1. A smaller singular value than this is round-off, whatever the tilt.
_ROUND_OFF = 1e-12
_LEAST_PIVOT = 1e-13  # once earlier equations are projected out, which makes values smaller
_SMALL_TURN = 1e-6  # for a difference quotient that only has to be roughly right


class Equations(NamedTuple):
    """Equations for a block's DOFs on some entities. Each holds for every moment.

    An equation is a sum of terms, each in one field on one sector of its entity.
    """

    block: DofBlock
    fields: tuple[int, ...]  # (term,)
    sectors: NDArray  # (equation, term)
    coefficients: NDArray  # (equation, term, derivative)
    tilt: NDArray  # (equation,): the angle by which its directions may be wrong
    priority: NDArray  # (equation,): where equations disagree, the least wins
    data: Callable[[], NDArray] | None = None  # gives (equation, moment); None for zero
    coupling: NDArray | None = None  # (equation, term, moment, DOF on the entity's closure): more
    turns: bool = False  # whether the terms are a vector's part along one of those directions


class Solution(NamedTuple):
    """What equations leave of the weighted derivatives of each group of unknowns."""

    groups: NDArray
    members: NDArray  # (group, equation), padded with -1
    inverse: NDArray  # (group, unknown * derivative, equation): takes data to a solution
    directions: NDArray  # (group, unknown * derivative, direction), orthonormal
    is_free: NDArray  # (group, direction)


def solve_equations(
    block: DofBlock,
    groups: NDArray,
    coefficients: NDArray,
    tilt: NDArray,
    vector_tilt: NDArray,
    priority: NDArray,
) -> Solution:
    """Satisfy each priority's equations as well as those before them allow.

    For one group, let d = X b solve the earlier equations for the data b, and let P project onto
    the directions that they leave free. For the next priority's equations R d = S b, where S picks
    their data, take the SVD U s V^T of R P. Keep as many values as the rank has grown by. Then

        X += V s^-1 U^T (S - R X),    P -= V V^T.

    All groups do this at once, each with its own least priority that is left.

    Args:
        block: That of the unknowns.
        groups: Each equation's.
        coefficients: Shape (equation, unknown, derivative).
        tilt: The angle by which each equation's directions of derivatives may be wrong.
        vector_tilt: The same for the direction in which it combines a vector's components.
        priority: Each equation's.
    """
    distinct, members = padded_groups(groups)
    count, size, is_member = len(distinct), coefficients[0].size, members >= 0
    rows = coefficients.reshape(-1, size)[members] * is_member[..., None]
    tilts = np.stack([tilt, vector_tilt])[:, members]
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
        gained = _certain_rank(block, all_rows, *tilts[:, active]) - rank[active]
        U, s, Vt = np.linalg.svd(R @ P[active], full_matrices=False)
        keep = (np.arange(s.shape[1]) < gained[:, None]) & (s > _LEAST_PIVOT)
        V = Vt.swapaxes(1, 2) * keep[:, None]

        pseudo_inverse = V / np.where(keep, s, 1)[:, None] @ U.swapaxes(1, 2)
        X[active] += pseudo_inverse @ (S - R @ X[active])
        P[active] -= V @ Vt
        rank[active] += keep.sum(axis=1)
    _, directions = np.linalg.eigh(P)  # the fixed ones, of eigenvalue 0, come first
    return Solution(distinct, members, X, directions, np.arange(size) >= rank[:, None])


def _certain_rank(block: DofBlock, rows: NDArray, tilt: NDArray, vector_tilt: NDArray) -> NDArray:
    """The number of singular values that turning each row within its tilt could not make zero.

    A fixed threshold cannot do: a shallow true corner gives a power of its angle, which may be
    smaller than what a rounded straight edge or right angle gives.

    A value is u^T R v. A turn of row r by the angle t changes it by t u_r (R_r W v), where W is
    one of `_rotations`, or turns the unknowns into one another. The doubt is the sum over the rows
    of the largest such change.
    """
    u, s, vt = np.linalg.svd(rows, full_matrices=False)
    rows, vt = (a.reshape(*a.shape[:2], -1, len(block.derivatives)) for a in (rows, vt))
    rotations = _rotations(len(block.others), block.order)
    # The indices: group, row, singular value, plane of rotation, unknowns i and j, and derivatives.
    turned = np.einsum("eria,pab,esib->ersp", rows, rotations, vt, optimize=True)
    changes = tilt[..., None] * np.linalg.norm(turned, axis=3)
    if vector_tilt.any():
        mixed = np.einsum("eria,esja->ersij", rows, vt, optimize=True)
        changes += vector_tilt[..., None] * np.linalg.norm(mixed, axis=(3, 4))
    return (s > (np.abs(u) * changes).sum(axis=1) + _ROUND_OFF).sum(axis=1)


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


def facet_frames(normals: NDArray) -> NDArray:
    """Facets' normals, and then their directions that leave an entity, in that entity's frame.

    The normals have shape (normal of the entity, facet), and the result (direction, the same).
    """
    unit = (normals / np.linalg.norm(normals, axis=0))[None]
    return np.concatenate([unit, normal_frame(unit)])
