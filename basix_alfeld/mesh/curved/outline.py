"""Chains of edges in the plane: where they have corners, and the curve through their vertices.

Points and directions are complex numbers here. Arrays have shape (edge, end), and angles at an end
are positive to the left for one who walks from that end into the edge.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...arrays import padded_groups
from ...parallel.exchange import Route
from ..macro import MacroMesh, curved_indices
from ..quality import CORNER_ANGLE, SMOOTH_ANGLE, facet_tilts, least_turns
from .arcs import SAMPLES, Arcs, edge_ends
from .facets import MORE_FACETS

_COARSEST_TURN = np.radians(80)  # a pentagon may stand for a circle, but a square is a square
_SHARPEST_TIP = np.radians(120)  # that a coarse oval may have
_STEADY = 0.15  # a coarse curve turns by at least this much of the next turn, even beside a tip
_EVEN = 1.5  # the greatest ratio of two edges in a row that a mesher puts on a coarse curve
_ALIKE = 0.05  # how far the angles that one circle gives may differ, relatively, from rounding


class Outline:
    """Some facets (owned cell, facet) of a mesh of triangles. Calls are collective.

    Attributes:
        edges: The facets, as straight arcs.
        turns: The angle from the edge that each end continues. It is pi if there is none.
    """

    def __init__(self, macro: MacroMesh, marked: NDArray):
        cells, facets = np.nonzero(marked)
        self.macro, self.edges = macro, Arcs.flat(macro.vertices, cells, facets)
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

        # The angle from tangent to chord, for the circle through a vertex and the two beside it.
        is_smooth = self._is_smooth = np.abs(self.turns) < CORNER_ANGLE
        spans = np.where(is_smooth, np.abs(self._chords - self.across(self._chords)), 1)
        angles = self._angles = np.arcsin(
            np.abs(self._chords) * np.sin(self.turns * is_smooth) / spans
        )
        # A vertex is inside a circle if four in a row lie on it, or inside a line if three do.
        tolerance = np.minimum(self._rounding, _ALIKE * np.abs(angles))
        is_round = is_smooth.all(axis=1)[:, None] & (np.abs(angles + angles[:, ::-1]) <= tolerance)
        self._is_inside = is_round | self.across(is_round) | (np.abs(self.turns) <= self._rounding)

    def across(self, values: NDArray) -> NDArray:
        """For each end, the value at the end that it continues."""
        flat = np.broadcast_to(values, self._chords.shape).ravel()
        return self._route.reply(self._route.send(flat)[self._partners]).reshape(-1, 2)

    def coarse_corners(self, among: NDArray) -> list[list[float]]:
        """A few of the corners on facets `among` that look like a curve with too few edges."""
        sizes, next_turns = np.abs(self.turns), -self.turns[:, ::-1] * np.sign(self.turns)
        goes_on = (next_turns > _STEADY * sizes) & (next_turns < _COARSEST_TURN)
        is_circle = self._is_inside[:, ::-1]
        suspects = ~self._is_smooth & (sizes < _SHARPEST_TIP) & goes_on & self.across(goes_on)
        suspects &= ~(is_circle & self.across(is_circle))
        # A notch of three edges turns the other way at its ends, but its edges are alike.
        is_whole_side = ~self._is_smooth.any(axis=1, keepdims=True)
        is_alike = np.abs(self._chords) < _EVEN * self.across(np.abs(self._chords))
        is_step = is_whole_side & is_alike & (sizes < _COARSEST_TURN)
        suspects |= is_step & self.across(is_step) & (goes_on | self.across(goes_on))
        return self._vertices(suspects, among)

    def shallow_corners(self, arcs: Arcs, among: NDArray) -> list[list[float]]:
        """A few of the corners under `CORNER_ANGLE` that these arcs have with facets `among`."""
        index = curved_indices(self.macro, arcs)[self.edges.cells, self.edges.facets]
        series, tilt = self.edges.series.copy(), self._rounding + self.edges.tilt
        series[index >= 0] = arcs.series[index[index >= 0]]
        tilt[index >= 0] += arcs.tilt[index[index >= 0]]
        angles = np.abs(self._joints(replace(self.edges, series=series))[1])
        is_shallow = (angles > tilt + self.across(tilt)) & (angles < CORNER_ANGLE)
        is_held = self.across(among[self.edges.cells, self.edges.facets, None])
        return self._vertices(is_shallow & (index >= 0)[:, None] & is_held, among)

    def _vertices(self, ends: NDArray, among: NDArray) -> list[list[float]]:
        """A few of these ends of facets `among`, the same on all ranks."""
        chosen = ends & among[self.edges.cells, self.edges.facets, None]
        mine = np.unique(self.edges.simplices[:, :2][chosen], axis=0)[:100]
        return np.unique(np.concatenate(self.macro.comm.allgather(mine)), axis=0).tolist()

    def _joints(self, arcs: Arcs) -> tuple[NDArray, NDArray]:
        """For an arc on each edge: the angles from tangent to chord, and the tangents' turns."""
        tangents = as_complex(arcs.tangents(np.array([0.0, 1.0]))) * [1, -1]
        return np.angle(self._chords / tangents), np.angle(-tangents / self.across(tangents))

    def traced(self, keeps_corners: bool) -> Arcs:
        """The bent arcs of a smooth curve through the vertices, which is exact for circles.

        Where a circle or a line ends, it gives its own tangent.

        Args:
            keeps_corners: Whether two circles or lines may meet at less than `CORNER_ANGLE`.
        """
        angles, is_inside, is_smooth = self._angles, self._is_inside, self._is_smooth.copy()
        is_known = ~is_inside & is_inside[:, ::-1]
        angles = np.where(is_known, -angles[:, ::-1], angles)

        # Close the gap between two tangents, at the cost of the one that is not known.
        other_angles, other_is_known = self.across(angles), self.across(is_known)
        gaps = self.turns - angles + other_angles
        if keeps_corners:
            largest = np.maximum(np.abs([angles, other_angles]).max(axis=0), SMOOTH_ANGLE)
            is_smooth &= ~(is_known & other_is_known & (np.abs(gaps) > largest))
        angles += is_smooth * gaps * np.where(is_known == other_is_known, 0.5, ~is_known)
        angles = np.where(is_smooth | is_known, angles, -(is_smooth * angles)[:, ::-1])

        blend = (1 - SAMPLES) * circle(angles[:, :1]) + SAMPLES * circle(-angles[:, 1:])
        arcs = self.edges.through(as_vectors(self._chords[:, :1] * (blend - SAMPLES)))
        doubt = np.abs(angles.sum(axis=1))  # the misfit of the edge's two circles
        for _ in range(2):  # which vanishes where the curvature is greatest, unlike the error
            doubt = np.maximum(doubt, (self.across(doubt[:, None]) * is_smooth).max(axis=1))
        return self.with_tilts(arcs, self._is_bent(arcs), ~is_inside.any(axis=1), doubt / 2)

    def interpolated(self, arcs: Arcs) -> Arcs:
        """The bent ones among polynomials through points of a curve, one for each edge."""
        angles, turns = self._joints(arcs)
        # A parabola's tangent errs by a quarter of its angle's cube, and as the curvature changes.
        lengths = np.abs(self._chords)
        changes = np.abs(angles + self.across(angles / lengths) * lengths) * (
            np.abs(turns) < SMOOTH_ANGLE
        )
        doubt = (np.abs(angles) ** 3 + changes / 4).max(axis=1)
        return self.with_tilts(arcs, self._is_bent(arcs), True, doubt)

    def with_tilts(self, arcs: Arcs, is_bent: NDArray, is_rough: Any, least: Any) -> Arcs:
        """The arcs that matter, with a tilt that covers what their joints lack to be regular.

        Args:
            arcs: One for each edge.
            is_bent: Whether each is more than a straight edge.
            is_rough: Whether each may miss a straight or right angle by up to a quarter of its own
                turn, or of a neighbour's.
            least: Each one's least tilt.
        """
        angles, turns = np.abs(self._joints(arcs))
        is_joint = turns < CORNER_ANGLE
        near = np.maximum(angles, self.across(angles) * is_joint).max(axis=1)
        allowed = (is_rough * near / 2)[:, None]
        allowed = np.maximum(
            allowed + self.across(allowed), SMOOTH_ANGLE * is_joint * is_bent[:, None]
        )
        misfits = np.where(is_joint, turns, np.abs(turns - np.pi / 2))
        misfits[misfits > allowed] = 0
        # Where the curvature vanishes, edges may be straight and still have a turn to cover.
        matters = is_bent | (is_joint & (misfits > self._rounding / 2)).any(axis=1)
        normals = as_complex(arcs.normal(np.array([[0.0], [1.0]])))
        # An inner edge may face the other way from the one that it continues.
        others = self.across(normals)
        gaps = (others * np.sign((others / normals).real) - normals) * (is_joint & (misfits > 0))
        arcs = arcs.leaning(as_vectors(gaps @ np.array([1 - SAMPLES, SAMPLES]) / 2))
        return replace(arcs, tilt=np.maximum(2 * misfits.T, least).T)[matters]

    def _is_bent(self, arcs: Arcs) -> NDArray:
        """Whether rounding could not have made each arc of a straight line."""
        least = least_turns(self.macro, arcs.lengths, self._rounding[:, 0] / 2)
        return 8 * arcs.bulges > least  # an arc turns by eight times its bulge


def circle(angles: NDArray) -> NDArray:
    """At `SAMPLES`, the circular arcs from 0 to 1 that turn left by twice these angles (arc, 1)."""
    sines = SAMPLES * np.sinc(angles * SAMPLES / np.pi) / np.sinc(angles / np.pi)
    return sines * np.exp(1j * angles * (SAMPLES - 1))


def as_complex(vectors: NDArray) -> NDArray:
    return vectors[..., 0] + 1j * vectors[..., 1]


def as_vectors(numbers: NDArray) -> NDArray:
    return np.stack([numbers.real, numbers.imag], axis=-1)


def too_coarse(corners: list[list[float]]) -> str:
    return (
        f"The boundary turns steadily at {corners[0]}, as a curve does, but by "
        f"{np.degrees(CORNER_ANGLE):.0f} degrees or more at a vertex, so that is taken for a true "
        "corner. If it is a curve, give alfeld_split a level set or a mesh of higher order, or "
        f"give the curve more edges, at least 9 to a circle ({MORE_FACETS})."
    )
