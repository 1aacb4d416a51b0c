"""The arcs for which edges of triangles stand.

An arc is g(t) = (1 - t) a + t b + offset(t) for t in [0, 1], where a and b are the ends of its edge
in the macro cell's order. The offset is a Chebyshev series. A triangle's facet j is opposite its
vertex j, and belongs to its subcell j.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

_DEGREE = 16  # which gives half a circle to round-off
SAMPLES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
MORE_EDGES = "in Gmsh, set Mesh.MeshSizeFromCurvature to 20"  # for messages


@dataclass(frozen=True)
class Arcs:
    """Each array has one row an arc."""

    cells: NDArray
    facets: NDArray
    simplices: NDArray  # of the subcell, shape (arc, vertex, coordinate): a, b and the split point
    series: NDArray  # (arc, term, coordinate)
    tilt: NDArray  # (arc, end): the angle by which the tangent may be wrong, rounding apart

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: Any) -> Arcs:
        return Arcs(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def through(self, offsets: NDArray, pinned: bool = True) -> Arcs:
        """The arcs with these offsets (arc, point, coordinate) at `SAMPLES`.

        Pinned arcs are moved to end at their vertices.
        """
        series = np.linalg.solve(_terms(SAMPLES), offsets)
        # Terms that are only the coordinates' round-off would spoil the high derivatives.
        noise = np.finfo(float).eps * np.abs(self.simplices).max(axis=(1, 2), initial=0)
        series[np.linalg.norm(series, axis=2) < noise[:, None]] = 0
        if pinned:
            series[:, 0], series[:, 1] = -series[:, 2::2].sum(1), -series[:, 3::2].sum(1)
        return replace(self, series=series)

    @property
    def chords(self) -> NDArray:
        """b - a, shape (arc, coordinate)."""
        return self.simplices[:, 1] - self.simplices[:, 0]

    @property
    def lengths(self) -> NDArray:
        """Those of the chords."""
        return np.linalg.norm(self.chords, axis=1)

    @property
    def sense(self) -> NDArray:
        """1 if the cell lies to the left of the arc, and -1 if to the right."""
        return np.sign(cross(self.chords, self.simplices[:, 2] - self.simplices[:, 0]))

    def offsets(self, t: NDArray, order: int = 0) -> NDArray:
        """A derivative of the offset at t (point,) or (arc, point): (arc, point, coordinate)."""
        return _terms(t, order) @ self.series

    def tangents(self, t: NDArray) -> NDArray:
        """g'(t), with shapes as for `offsets`."""
        return self.chords[:, None] + self.offsets(t, 1)

    def normals(self, t: NDArray) -> NDArray:
        """The unit normals that leave the cell."""
        x, y = np.moveaxis(self.tangents(t) * self.sense[:, None, None], 2, 0)
        return np.stack([y, -x], axis=2) / np.hypot(x, y)[..., None]

    def rays(self, t: NDArray) -> NDArray:
        """g(t) less the split point."""
        a, _, centre = self.simplices.transpose(1, 0, 2)[:, :, None]
        return a - centre + t[..., None] * self.chords[:, None] + self.offsets(t)

    @property
    def bulges(self) -> NDArray:
        """How far each arc leaves its chord, over the chord's length."""
        across = cross(self.chords[:, None], self.offsets(SAMPLES))
        return np.abs(across).max(axis=1, initial=0) / self.lengths**2

    def in_subcell(self, vectors: NDArray) -> NDArray:
        """Vectors (arc, point, coordinate) along the axes of the subcells' reference triangle."""
        return vectors @ np.linalg.inv(self.simplices[:, 1:] - self.simplices[:, :1])

    def blend(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """Map the reference triangle to the fan between each arc and its split point.

        With the barycentric coordinates l_a and l_b, a point of the straight triangle moves by
        l_a l_b e(t), where t = (1 + l_b - l_a) / 2 and e = offset / (t (1 - t)). The arcs must be
        pinned.

        Returns:
            The points less a, shape (arc, point, coordinate), and the Jacobians (arc, point), which
            are positive where the fan opens to the left.
        """
        x, y = points.T
        t, bubble = x + y / 2, ((1 - x - y) * x)[:, None]
        quotient, axes = (
            _bubble_division() @ self.series,
            self.simplices[:, 1:] - self.simplices[:, :1],
        )
        e, slope = _terms(t) @ quotient, _terms(t, 1) @ quotient
        along_x = axes[:, :1] + (1 - 2 * x - y)[:, None] * e + bubble * slope
        along_y = axes[:, 1:] - x[:, None] * e + bubble * slope / 2
        return points @ axes + bubble * e, cross(along_x, along_y)

    def positions(self, t: NDArray) -> NDArray:
        """g(t), with shapes as for `offsets`."""
        return self.rays(t) + self.simplices[:, 2:]

    def between(self, starts: NDArray, stops: NDArray) -> Arcs:
        """The pieces between two parameters of each arc, each with its own ends as a and b."""
        t = starts[:, None] * (1 - SAMPLES) + stops[:, None] * SAMPLES
        simplices = np.concatenate([self.positions(t[:, [0, -1]]), self.simplices[:, 2:]], axis=1)
        return replace(self, simplices=simplices).through(self.offsets(t))

    def overshoots(self, x: NDArray) -> NDArray:
        """How far beyond its arc each point (arc, coordinate) lies, seen from the split point."""
        towards = (x - self.simplices[:, 2])[:, None]
        t = np.full((len(self), 1), 0.5)
        for step in 0.5 ** np.arange(2, 54):  # bisect for the ray through the point
            t += step * np.sign(cross(self.rays(t), towards)) * self.sense[:, None]
        return ((towards - self.rays(t)) * self.normals(t)).sum(axis=(1, 2))


def cross(a: NDArray, b: NDArray) -> NDArray:
    """Of plane vectors on the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def chords_as_arcs(vertices: NDArray, cells: NDArray, facets: NDArray) -> Arcs:
    """Straight arcs on facets of the cells whose vertices are (vertex, coordinate, cell)."""
    own = vertices[..., cells].transpose(2, 0, 1)
    ends = np.take_along_axis(own, edge_ends(facets)[..., None], axis=1)
    simplices = np.concatenate([ends, own.mean(axis=1, keepdims=True)], axis=1)
    series, tilt = np.zeros((len(cells), _DEGREE + 1, 2)), np.zeros((len(cells), 2))
    return Arcs(cells.astype(np.int32), facets, simplices, series, tilt)


def edge_ends(facets: NDArray) -> NDArray:
    """The local vertices a and b, shape (facet, end)."""
    return np.array([[1, 2], [0, 2], [0, 1]])[facets]


def _terms(t: NDArray, order: int = 0) -> NDArray:
    """A derivative of the Chebyshev polynomials on [0, 1], shape (*t.shape, term)."""
    derivatives = chebyshev.chebder(np.eye(_DEGREE + 1), order, scl=2)
    return chebyshev.chebvander(2 * t - 1, len(derivatives) - 1) @ derivatives


@cache
def _bubble_division() -> NDArray:
    """The matrix that divides a series by t (1 - t)."""
    matrix = np.zeros((_DEGREE + 1, _DEGREE + 1))
    for term in range(2, _DEGREE + 1):
        matrix[: term - 1, term] = chebyshev.chebdiv(np.eye(term + 1)[term], [1 / 8, 0, -1 / 8])[0]
    return matrix
