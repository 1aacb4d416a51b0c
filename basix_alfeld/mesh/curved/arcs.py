"""The arcs for which edges of triangles stand.

An arc is g(t) = (1 - t) a + t b + offset(t) for t in [0, 1], where a and b are the ends of its edge
in the macro cell's order. The offset is a Chebyshev series.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from .facets import CurvedFacets

_DEGREE = 16  # which gives half a circle to round-off
SAMPLES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2


@dataclass(frozen=True)
class Arcs(CurvedFacets):
    """Curved edges. Their own methods take t with no axis for the parameter."""

    @staticmethod
    def samples() -> NDArray:
        return SAMPLES[:, None]

    @staticmethod
    def terms(s: NDArray, derivative: tuple[int, ...]) -> NDArray:
        return _terms(s[..., 0], *derivative)

    def through(self, offsets: NDArray, pinned: bool = True) -> Arcs:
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

    def offsets(self, t: NDArray, order: int = 0) -> NDArray:
        """A derivative of the offset at t (point,) or (arc, point): (arc, point, coordinate)."""
        return _terms(t, order) @ self.series

    def tangents(self, t: NDArray) -> NDArray:
        """g'(t), with shapes as for `offsets`."""
        return self.chords[:, None] + self.offsets(t, 1)

    def rays(self, t: NDArray) -> NDArray:
        """g(t) less the split point."""
        a, _, centre = self.simplices.transpose(1, 0, 2)[:, :, None]
        return a - centre + t[..., None] * self.chords[:, None] + self.offsets(t)

    @property
    def bulges(self) -> NDArray:
        """How far each arc leaves its chord, over the chord's length."""
        across = cross(self.chords[:, None], self.offsets(SAMPLES))
        return np.abs(across).max(axis=1, initial=0) / self.lengths**2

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
        quotient, axes = _bubble_division() @ self.series, self.axes
        e, slope = _terms(t) @ quotient, _terms(t, 1) @ quotient
        along_x = axes[:, :1] + (1 - 2 * x - y)[:, None] * e + bubble * slope
        along_y = axes[:, 1:] - x[:, None] * e + bubble * slope / 2
        return points @ axes + bubble * e, cross(along_x, along_y)

    def between(self, starts: NDArray, stops: NDArray) -> Arcs:
        """The pieces between two parameters of each arc, each with its own ends as a and b."""
        t = starts[:, None] * (1 - SAMPLES) + stops[:, None] * SAMPLES
        simplices = np.concatenate(
            [self.position(t[:, [0, -1], None]), self.simplices[:, 2:]], axis=1
        )
        return replace(self, simplices=simplices).through(self.offsets(t))


def cross(a: NDArray, b: NDArray) -> NDArray:
    """Of plane vectors on the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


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
