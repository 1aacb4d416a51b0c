"""What the rest of the package knows of a curved boundary, in any dimension.

A curved facet is g(s) = flat(s) + offset(s), for s in the reference simplex of the facet. The
facet's vertices are in the macro cell's order. Facet j is opposite vertex j, and belongs to subcell
j. Parameters have the shape (point, parameter), or (facet, point, parameter).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...reference.polynomials import barycentric, lagrange_element, sub_simplices

MORE_FACETS = "in Gmsh, set Mesh.MeshSizeFromCurvature to 20"  # a remedy, for messages
_PROBE_DEGREE = 6  # of the Lagrange points at which a facet's height is measured
_PROJECTIONS = 12  # Newton's steps to a nearest point; they start within a fraction of the facet


class Pieces(NamedTuple):
    """Quadrature points that differ from cell to cell, in subcells of one local index."""

    subcell: int
    cells: NDArray
    points: NDArray  # (cell, point, coordinate on the reference subcell)
    weights: NDArray  # (cell, point), in units of measure; negative for what is cut off
    unmoved: NDArray | None = None  # the reference points that these stand for, if there are any
    on_curved: tuple[CurvedFacets, NDArray] | None = None  # their facets and parameters, if on any

    def select(self, chosen: Any) -> Pieces:
        cells, points, weights = (
            array[chosen] for array in (self.cells, self.points, self.weights)
        )
        on_curved = self.on_curved
        if on_curved is not None:
            curved, s = on_curved
            on_curved = curved[chosen], s if s.ndim == 2 else s[chosen]
        return Pieces(self.subcell, cells, points, weights, self.unmoved, on_curved)


@dataclass(frozen=True)
class CurvedFacets(ABC):
    """Each array has one row a facet."""

    cells: NDArray
    facets: NDArray
    simplices: NDArray  # of the subcell, (facet, vertex, coordinate): the split point is last
    series: NDArray  # (facet, term, coordinate), of the offset
    tilt: NDArray  # (facet, vertex): the angle by which the normal may be wrong, rounding apart
    lean: NDArray  # the series of what makes the unit normal continuous where it should be

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @classmethod
    def flat(cls, vertices: NDArray, cells: NDArray, facets: NDArray) -> Self:
        """Flat facets of the cells whose vertices are (vertex, coordinate, cell)."""
        tdim, own = len(vertices) - 1, vertices[..., cells].transpose(2, 0, 1)
        corners = np.take_along_axis(own, facet_corners(tdim)[facets][..., None], axis=1)
        simplices = np.concatenate([corners, own.mean(axis=1, keepdims=True)], axis=1)
        series, lean = np.zeros((2, len(cells), len(cls.samples()), tdim))
        tilt = np.zeros((len(cells), tdim))
        return cls(cells.astype(np.int32), facets, simplices, series, tilt, lean)

    @staticmethod
    @abstractmethod
    def samples() -> NDArray:
        """The parameters at which offsets determine a series."""

    @staticmethod
    @abstractmethod
    def terms(s: NDArray, derivative: tuple[int, ...]) -> NDArray:
        """A derivative of the terms of a series, shape (..., point, term)."""

    @abstractmethod
    def through(self, offsets: NDArray, pinned: bool = True) -> Self:
        """The facets with these offsets (facet, point, coordinate) at `samples`.

        Pinned ones are moved to pass through their vertices.
        """

    def leaning(self, values: NDArray) -> Self:
        """The facets whose `lean` has these values (facet, point, coordinate) at `samples`."""
        table = self.terms(self.samples(), (0,) * (self.tdim - 1))
        return replace(self, lean=np.linalg.inv(table) @ values)

    @property
    def tdim(self) -> int:
        return self.simplices.shape[2]

    @property
    def axes(self) -> NDArray:
        """The subcell's edges from its first vertex, shape (facet, edge, coordinate)."""
        return self.simplices[:, 1:] - self.simplices[:, :1]

    @property
    def sizes(self) -> NDArray:
        """The flat facets' diameters."""
        first, second = np.transpose(sub_simplices(self.tdim - 1, 1))
        edges = self.simplices[:, first] - self.simplices[:, second]
        return np.linalg.norm(edges, axis=2).max(axis=1, initial=0)

    @property
    def sense(self) -> NDArray:
        """1 if `cross_product` of the tangents leaves the cell, and -1 if it enters it."""
        return -np.sign((cross_product(self.axes[:, :-1]) * self.axes[:, -1]).sum(axis=1))

    def offset(self, s: NDArray, derivative: tuple[int, ...] = ()) -> NDArray:
        """A derivative of the offset, shape (facet, point, coordinate)."""
        return self.terms(s, derivative or (0,) * (self.tdim - 1)) @ self.series

    def position(self, s: NDArray) -> NDArray:
        """g(s), shape (facet, point, coordinate)."""
        return barycentric(s) @ self.simplices[:, :-1] + self.offset(s)

    def frame(self, s: NDArray) -> NDArray:
        """The derivatives of g, shape (facet, point, parameter, coordinate)."""
        slopes = [self.offset(s, tuple(unit)) for unit in np.eye(self.tdim - 1, dtype=int).tolist()]
        return self.axes[:, None, :-1] + np.stack(slopes, axis=2)

    def normal(self, s: NDArray) -> NDArray:
        """The unit normals that leave the cell, shape (facet, point, coordinate)."""
        normals = cross_product(self.frame(s)) * self.sense[:, None, None]
        return normals / np.linalg.norm(normals, axis=2, keepdims=True)

    def stretch(self, s: NDArray) -> NDArray:
        """The facet's measure over that of its parameters, shape (facet, point)."""
        return np.linalg.norm(cross_product(self.frame(s)), axis=2)

    def subcell_points(self, s: NDArray) -> NDArray:
        """g(s) on the reference subcell, shape (facet, point, coordinate)."""
        return np.pad(s, ((0, 0), (0, 1))) + self.in_subcell(self.offset(s))

    def rise(self, s: NDArray) -> NDArray:
        """How far g(s) lies outside the flat facet's plane, shape (facet, point)."""
        normals = cross_product(self.axes[:, :-1]) * self.sense[:, None]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        return (self.offset(s) @ normals[..., None])[..., 0]

    def in_subcell(self, vectors: NDArray) -> NDArray:
        """Vectors (facet, point, coordinate) along the axes of the reference subcell."""
        return vectors @ np.linalg.inv(self.axes)

    @property
    def probes(self) -> NDArray:
        """Parameters that are dense enough to find a facet's greatest offset."""
        return np.array(lagrange_element(self.tdim - 1, _PROBE_DEGREE).points)

    @property
    def heights(self) -> NDArray:
        """The length of each facet's greatest offset."""
        return np.linalg.norm(self.offset(self.probes), axis=2).max(axis=1, initial=0)

    @property
    def doubts(self) -> NDArray:
        """How far from each facet the true boundary may be."""
        return self.tilt.max(axis=1, initial=0) * self.sizes / 4

    def distances(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """How far points (facet, coordinate) lie beyond their facets, and how far beside them."""
        s = np.full((len(self), 1, self.tdim - 1), 1 / self.tdim)
        for _ in range(_PROJECTIONS):
            frame, gap = self.frame(s), x[:, None] - self.position(s)
            step = np.linalg.solve(frame @ frame.swapaxes(2, 3), frame @ gap[..., None])
            s = _clipped(s + step[..., 0])
        gap, normal = x - self.position(s)[:, 0], self.normal(s)[:, 0]
        beyond = (gap * normal).sum(axis=1)
        return beyond, np.linalg.norm(gap - beyond[:, None] * normal, axis=1)

    def within(self, parts: Self, corners: NDArray, pinned: bool) -> Self:
        """Flat facets `parts`, bent like the parts of these that have some corners.

        The corners have the shape (facet, vertex, barycentric coordinate in this facet). The parts
        may be pinned only if their vertices have been moved onto these facets.
        """
        weights, moves = (
            barycentric(self.samples()),
            parts.simplices[:, :-1] - corners @ self.simplices[:, :-1],
        )
        terms = self.terms(weights @ corners[..., 1:], (0,) * (self.tdim - 1))
        parts = parts.through(terms @ self.series - (0 if pinned else weights @ moves), pinned)
        return replace(
            parts.leaning(terms @ self.lean), tilt=(corners @ self.tilt[..., None])[..., 0]
        )


def place_of(comm: MPI.Comm, facets: CurvedFacets) -> list[float] | None:
    """The middle of one of some facets, for a message, or None if no rank has any. Collective."""
    middles = comm.allreduce(np.round(facets.simplices[:1, :-1].mean(axis=1), 6).tolist())
    return middles[0] if middles else None


def facet_corners(tdim: int) -> NDArray:
    """The local vertices of each local facet."""
    return np.array(sub_simplices(tdim, tdim - 1))


def cross_product(vectors: NDArray) -> NDArray:
    """A normal to d - 1 vectors (..., vector, coordinate), as long as their parallelogram."""
    if vectors.shape[-1] == 2:
        return vectors[..., 0, ::-1] * [1, -1]
    return np.cross(vectors[..., 0, :], vectors[..., 1, :])


def _clipped(s: NDArray) -> NDArray:
    """Parameters that are moved into the reference simplex."""
    weights = np.maximum(barycentric(s), 0)
    return weights[..., 1:] / weights.sum(axis=-1, keepdims=True)
