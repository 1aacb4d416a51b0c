"""The patches of a surface for which faces of tetrahedra stand.

A patch's offset is a polynomial, and its series holds the values at Lagrange points. Two patches
that have the same values on an edge therefore meet without a gap.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import basix
import numpy as np
from numpy.typing import NDArray

from ...reference.polynomials import barycentric, lagrange_element
from .facets import CurvedFacets

_DEGREE = 12  # which gives a face of a sphere with seven edges round it to ten digits


@dataclass(frozen=True)
class Patches(CurvedFacets):
    """Curved faces."""

    @staticmethod
    @cache
    def samples() -> NDArray:
        return np.array(lagrange_element(2, _DEGREE).points)

    @staticmethod
    def terms(s: NDArray, derivative: tuple[int, ...]) -> NDArray:
        points = np.ascontiguousarray(s.reshape(-1, 2))
        table = lagrange_element(2, _DEGREE).tabulate(sum(derivative), points)
        own = np.asarray(table)[basix.index(*derivative), ..., 0]
        return own.reshape(*s.shape[:-1], len(Patches.samples()))

    def through(self, offsets: NDArray, pinned: bool = True) -> Patches:
        if pinned:  # the vertices are the first samples
            offsets = offsets - barycentric(self.samples()) @ offsets[:, :3]
        return replace(self, series=offsets)

    @staticmethod
    def edge_samples() -> NDArray:
        """The indices of the samples on each edge, shape (edge, sample), from its first vertex on.

        Edge j is opposite vertex j.
        """
        weights = barycentric(Patches.samples())
        on_edges = [np.flatnonzero(np.abs(weights[:, j]) < 1e-12) for j in range(3)]
        return np.array(
            [on[np.argsort(weights[on, 2 - (j == 2)])] for j, on in enumerate(on_edges)]
        )
