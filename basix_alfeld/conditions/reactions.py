"""The forces that supports exert."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..assembly.interpolate import interpolate
from ..scalars import SCALAR
from ..space.layout import each
from .condition import Condition
from .constraints import Constraints
from .junctions import motions


def reaction(constraints: Constraints, forces: NDArray | None, bc: Any, motion: Any) -> Any:
    """The work of a solution's residual on a function that moves one support. Collective.

    The residual vanishes on the free DOFs, so any such function will do. We take the offset g of
    the conditions with that motion as their data. It is linear in the data, so the reactions of all
    supports add up to the residual on the motion itself.

    Args:
        constraints: The problem's.
        forces: The residual in all owned DOFs, or None if there is no solution yet.
        bc: One of the conditions.
        motion: Its data.
    """
    if not any(bc is other for other in constraints.bcs):
        raise ValueError("This condition is not one of the problem's. Pass one from its bcs.")
    if forces is None:
        raise ValueError("The problem has no solution yet. Call solve() before reaction().")
    layout = constraints.layout
    given = [other for other in constraints.bcs if isinstance(other, Condition)]
    index = max((i for i, other in enumerate(given) if other is bc), default=None)
    try:
        data = motions(constraints.conditions, index, motion)
        moved = [c.with_value(g) for c, g in zip(constraints.conditions, data, strict=True)]
    except ValueError as error:
        raise ValueError(f"motion must be data as for its condition. {error}") from None
    g = Constraints(layout, moved).offset()
    if not isinstance(bc, Condition):
        functions = layout.create_functions()
        part = each(functions)[layout.block_of(bc.function_space) or 0]
        for i in bc.function_space.component():
            part = part.sub(i)
        interpolate(part, motion)
        g += np.where(
            constraints.stock_winners == constraints.bcs.index(bc), layout.read(functions), 0
        )
    return SCALAR(layout.comm.allreduce(np.vdot(g, forces))).item()
