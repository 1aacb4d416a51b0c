"""Chains of edges in the plane: where they have corners, and the curve through their vertices.

Points and directions are complex numbers here. Arrays have shape (edge, end), and angles at an end
are positive to the left for one who walks from that end into the edge.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..arrays import padded_groups
from .arcs import NODES, Arcs, chords_as_arcs, edge_ends
from .macro import MacroMesh
from .parallel import Route
from .quality import CORNER_ANGLE, facet_tilts, least_turns

_COARSEST_TURN = np.radians(80)  # a pentagon may stand for a circle, but a square is a square
_STEADY = 0.4  # an arc's turn is at least this much of the next one, even where it ends
_ALIKE = 0.05  # how far the angles that one circle gives may differ, relatively, from rounding


class Outline:
    """Some facets (owned cell, facet) of a mesh of triangles. Calls are collective.

    Attributes:
        edges: The facets, as straight arcs.
        turns: The angle from the edge that each end continues. It is pi if there is none.
    """

    def __init__(self, macro: MacroMesh, marked: NDArray):
        cells, facets = np.nonzero(marked)
        self.macro, self.edges = macro, chords_as_arcs(macro.vertices, cells, facets)
        self._chords = as_complex(self.edges.chords)[:, None] * [1, -1]
        self._rounding = 2 * facet_tilts(macro, cells, facets)[:, None]

        # At each vertex, an edge continues the straightest one of its kind: inner or boundary.
        index_map, of_cell = macro.entities[0]
        vertices = of_cell[cells[:, None], edge_ends(facets)]
        self._route, arrived = Route.to_owners(index_map, vertices.ravel())
        directions = self._route.send((self._chords / np.abs(self._chords)).ravel())
        kinds = self._route.send(np.repeat(macro.boundary[cells, facets], 2).astype(np.int8))
        distinct, members = padded_groups(arrived)
        others = members[np.searchsorted(distinct, arrived)]
        cosines = (-directions[:, None] / directions[others]).real
        cosines[(others < 0) | (kinds[others] != kinds[:, None])] = -np.inf
        self._partners = others[np.arange(len(others)), cosines.argmax(axis=1)]
        self.turns = np.angle(-self._chords / self.across(self._chords))

    def across(self, values: NDArray) -> NDArray:
        """For each end, the value at the end that it continues."""
        flat = np.broadcast_to(values, self._chords.shape).ravel()
        return self._route.reply(self._route.send(flat)[self._partners]).reshape(-1, 2)

    def coarse_corners(self, among: NDArray) -> list[list[float]]:
        """A few of the corners on facets `among` that look like a curve with too few edges."""
        sizes = np.abs(self.turns)
        goes_on = -self.turns[:, ::-1] * self.turns > _STEADY * sizes**2
        suspects = (sizes >= CORNER_ANGLE) & (sizes < _COARSEST_TURN) & goes_on
        suspects &= self.across(goes_on) & among[self.edges.cells, self.edges.facets, None]
        mine = np.unique(self.edges.corners[:, :2][suspects], axis=0)[:100]
        return np.unique(np.concatenate(self.macro.comm.allgather(mine)), axis=0).tolist()

    def traced(self, keeps_corners: bool) -> Arcs:
        """The bent arcs of a smooth curve through the vertices, which is exact for circles.

        An end's angle, from the tangent to the chord, is that of the circle through its vertex and
        the two beside it. But where a circle or a line ends, it gives its own tangent.

        Args:
            keeps_corners: Whether two circles or lines may meet at less than `CORNER_ANGLE`.
        """
        lengths, is_smooth = np.abs(self._chords), np.abs(self.turns) < CORNER_ANGLE
        spans = np.abs(self._chords - self.across(self._chords))
        angles = np.arcsin(lengths * np.sin(self.turns * is_smooth) / np.where(is_smooth, spans, 1))

        # A vertex is inside a circle if four in a row lie on it, or inside a line if three do.
        tolerance = np.minimum(self._rounding, _ALIKE * np.abs(angles))
        is_round = is_smooth.all(axis=1)[:, None] & (np.abs(angles + angles[:, ::-1]) <= tolerance)
        is_inside = is_round | self.across(is_round) | (np.abs(self.turns) <= self._rounding)
        is_known = ~is_inside & is_inside[:, ::-1]
        angles = np.where(is_known, -angles[:, ::-1], angles)

        # Close the gap between two tangents, at the cost of the one that is not known.
        other_angles, other_is_known = self.across(angles), self.across(is_known)
        gaps = self.turns - angles + other_angles
        if keeps_corners:
            largest = np.maximum(np.abs(angles), np.abs(other_angles))
            is_smooth &= ~(is_known & other_is_known & (np.abs(gaps) > largest))
        angles += is_smooth * gaps * np.where(is_known == other_is_known, 0.5, ~is_known)
        angles = np.where(is_smooth | is_known, angles, -(is_smooth * angles)[:, ::-1])

        blend = (1 - NODES) * circle(angles[:, :1]) + NODES * circle(-angles[:, 1:])
        arcs = self.edges.through(as_vectors(self._chords[:, :1] * (blend - NODES)))
        is_exact = is_inside.any(axis=1)
        least_tilt = np.abs(angles.sum(axis=1)) / 2  # by which the two circles differ
        return self.bent(self.with_tilts(arcs, ~is_exact, least_tilt))

    def with_tilts(self, arcs: Arcs, is_rough: NDArray, least: NDArray) -> Arcs:
        """Give arcs on all the edges a tilt that covers what their joints lack to be regular.

        Args:
            arcs: One for each edge.
            is_rough: Whether an arc may miss a straight or right angle by up to a quarter of
                its own turn.
            least: Each arc's least tilt.
        """
        tangents = as_complex(arcs.tangents(np.array([0.0, 1.0]))) * [1, -1]
        allowed = is_rough[:, None] * np.abs(np.angle(self._chords / tangents)) / 2
        misfits = np.abs(np.angle((tangents / self.across(tangents)) ** 4)) / 4
        misfits[misfits > allowed + self.across(allowed)] = 0
        return replace(arcs, tilt=np.maximum(2 * misfits, least[:, None]))

    def bent(self, arcs: Arcs) -> Arcs:
        """Those of the edges' arcs that rounding could not have made of a straight line."""
        least = least_turns(self.macro, arcs.lengths, self._rounding[:, 0] / 2)
        return arcs[8 * arcs.bulges > least]  # an arc turns by eight times its bulge


def circle(angles: NDArray) -> NDArray:
    """At `NODES`, the circular arcs from 0 to 1 that turn left by twice these angles (arc, 1)."""
    sines = NODES * np.sinc(angles * NODES / np.pi) / np.sinc(angles / np.pi)
    return sines * np.exp(1j * angles * (NODES - 1))


def as_complex(vectors: NDArray) -> NDArray:
    return vectors[..., 0] + 1j * vectors[..., 1]


def as_vectors(numbers: NDArray) -> NDArray:
    return np.stack([numbers.real, numbers.imag], axis=-1)


def too_coarse(corners: list[list[float]]) -> str:
    return (
        f"The boundary turns steadily at {corners[0]}, as a curve does, but by "
        f"{np.degrees(CORNER_ANGLE):.0f} degrees or more at a vertex, so that is taken for a true "
        "corner. If it is a curve, give it more edges, at least 9 to a circle, or give "
        "alfeld_split a level set or a mesh of higher order."
    )
