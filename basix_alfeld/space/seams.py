"""The equations that join the two sides of a seam.

A basis has separate DOFs in each sector of an entity. Where two sectors meet in a seam, their
normal derivatives up to its order have the same trace. Those are the equations of a support, for
the difference of the two.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..parallel.failures import warn_once
from .basis import SmoothBasis
from .blocks import NullSpace, SolvedBlock
from .equations import Equations, facet_frames, weighted_power

_FIRST = -1  # a priority before that of every condition
_DIFFERENCE = np.array([[1], [-1]]) / np.sqrt(2)


def seam_equations(basis: SmoothBasis, field: int) -> Iterator[Equations]:
    """Those of this rank's entities. All ranks have the same blocks."""
    seams = basis.macro.seams
    if seams is None:
        return
    for block in basis.reference.blocks:
        dim, index = block.entity
        if index or dim == basis.macro.tdim:
            continue
        joints = seams.joints[dim]
        orders = np.minimum(joints.orders, basis.reference.smoothness)
        joint, derivative = np.nonzero(block.derivatives[:, 0] <= orders[:, None])
        rows = weighted_power(facet_frames(joints.normals.T), block.order)[joint, derivative]
        yield Equations(
            block,
            (field, field),
            joints.sectors[joint],
            _DIFFERENCE * rows[:, None],
            joints.tilt[joint],
            np.full(len(joint), _FIRST),
        )


def seam_projection(basis: SmoothBasis) -> sparse.csr_array:
    """The matrix that takes owned DOFs to the nearest ones that meet the seams' equations.

    Collective on first use.
    """
    if (key := (__name__, basis.key)) not in basis.macro.cache:
        start = np.zeros(1, dtype=int)
        blocks = [SolvedBlock(basis, e.block, [e], start) for e in seam_equations(basis, 0)]
        directions, metric, *_ = NullSpace.of(blocks, basis.index_map.size_local)
        basis.macro.cache[key] = directions @ (directions.T * metric)
    return basis.macro.cache[key]


def warn_of_curved_seams(basis: SmoothBasis) -> None:
    """Warn if a bent seam keeps derivatives continuous that should jump. Collective."""
    reference, seams = basis.reference, basis.macro.seams
    for order in filter(None, seams.curved_orders if seams else ()):  # a hinge has had its warning
        if min(order, reference.smoothness) < reference.parameters.top_order(0):
            message = (
                f"The seam of order {order} has many shallow corners, and at each this element's "
                f"derivatives of order {min(order, reference.smoothness) + 1} stay continuous. "
                "If the polygon stands for a curve, the solution converges slowly near it. Refine "
                "around the seam, and take stresses some cells away from it."
            )
            warn_once(basis.macro.comm, message)
