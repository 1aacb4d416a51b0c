"""What arcs add to the subcells of their cell, or cut off them. Nothing here is collective.

The rays from a cell's split point to a piece of an arc sweep a fan. Most arcs have just one, which
takes the place of their subcell. But near its ends, an arc that bends into a flat cell may pass
through the next subcell. Such a piece runs backwards, so its fan has a negative area: it is the
wedge that this subcell loses.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..macro import MacroMesh, curved_indices
from .arcs import SAMPLES, Arcs, cross, edge_ends
from .facets import MORE_FACETS

_PROBES = np.linspace(0, 1, 2 * len(SAMPLES))
_BISECTIONS = 52  # one for each bit of a parameter
# Of the way to the split point. Beyond it, the subcell's polynomial hardly reaches the domain.
_DEEPEST = 0.9


class Fans(NamedTuple):
    """Each has one row a fan."""

    arcs: Arcs  # the pieces
    subcells: Arcs  # the subcells that they lie in, each as its facet
    signs: NDArray  # `Arcs.sense` of the whole arcs

    @classmethod
    def whole(cls, arcs: Arcs) -> Fans:
        """One fan for each arc, wherever that lies."""
        return cls(arcs, arcs, arcs.sense)

    def select(self, chosen: NDArray) -> Fans:
        return Fans(self.arcs[chosen], self.subcells[chosen], self.signs[chosen])


def check_arcs(macro: MacroMesh, arcs: Arcs) -> None:
    """Raise unless each arc stays in its cell, clear of the split point and of other arcs."""
    starts, stops = _own_parts(arcs)
    t = starts[:, None] * (1 - _PROBES) + stops[:, None] * _PROBES
    is_sound = (cross(arcs.rays(t), arcs.tangents(t)) * arcs.sense[:, None] > 0).all(axis=1)
    is_sound &= (arcs.in_subcell(arcs.offsets(_PROBES))[..., 1] < _DEEPEST).all(axis=1)
    has_arc = curved_indices(macro, arcs) >= 0
    for end, leaves in enumerate([starts > 0, stops < 1]):
        # The next subcell's facet is opposite the arc's other end.
        facets, tip = edge_ends(arcs.facets)[:, 1 - end], np.array([float(end)])
        inward = -macro.outward_normals(arcs.cells, facets)
        stays = (1 - 2 * end) * (arcs.tangents(tip)[:, 0] * inward).sum(axis=1) > 0
        is_sound &= ~leaves | (stays & ~has_arc[arcs.cells, facets])
    for a, b in arcs.simplices[~is_sound, :2][:1].tolist():
        raise ValueError(
            f"The arc from {a} to {b} bends too far for its cell: it comes near the cell's middle, "
            f"or crosses another of its edges. Use shorter edges on the curve ({MORE_FACETS}). At "
            "a cusp no mesh will do, so cut off its tip."
        )


def fans_of(macro: MacroMesh, arcs: Arcs) -> Fans:
    """The fan of each arc in its own subcell, and then the wedges."""
    starts, stops = _own_parts(arcs)
    at_a, at_b, own = np.flatnonzero(starts > 0), np.flatnonzero(stops < 1), np.arange(len(arcs))
    if not len(at_a) + len(at_b):
        return Fans.whole(arcs)
    whole, ends = arcs[np.r_[own, at_a, at_b]], edge_ends(arcs.facets)
    pieces = whole.between(
        np.r_[starts, np.zeros(len(at_a)), stops[at_b]],
        np.r_[stops, starts[at_a], np.ones(len(at_b))],
    )
    subcells = np.r_[arcs.facets, ends[at_a, 1], ends[at_b, 0]]
    return Fans(pieces, Arcs.flat(macro.vertices, whole.cells, subcells), whole.sense)


def _own_parts(arcs: Arcs) -> tuple[NDArray, NDArray]:
    """The parameters between which each arc lies in the sector of its own subcell."""
    parts = []
    for end in 0, 1:
        edge = (arcs.simplices[:, end] - arcs.simplices[:, 2]) * (arcs.sense * (1 - 2 * end))[
            :, None
        ]
        at_end = np.full((len(arcs), 1), float(end))
        leaves = (1 - 2 * end) * cross(edge, arcs.tangents(at_end)[:, 0]) < 0
        own, outer, inner = arcs[leaves], at_end[leaves], 1 - at_end[leaves]
        for _ in range(_BISECTIONS if leaves.any() else 0):
            middle = (outer + inner) / 2
            is_inside = cross(edge[leaves, None], own.rays(middle)) > 0
            outer, inner = np.where(is_inside, outer, middle), np.where(is_inside, middle, inner)
        at_end[leaves] = inner
        parts.append(at_end[:, 0])
    return parts[0], parts[1]
