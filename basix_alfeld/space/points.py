"""Sets of points in macro cells, and batches of cells that fit the processor's cache."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiled import GROUP
from ..mesh.curved.facets import CurvedFacets, Pieces
from ..mesh.macro import subcell_vertices
from ..reference.polynomials import barycentric, snapped

# The number of values that one array of a batch should hold.
_BATCH_VALUES = 16_000

# A limit from one side is extrapolated from values at these fractions of the way into the cell.
# They are far enough for rounded coordinates, and the error is as small as their fourth power.
LIMIT_STEPS, LIMIT_WEIGHTS = 1e-3 * np.arange(1, 5), np.array([4.0, -6.0, 4.0, -1.0])


@dataclass(eq=False)
class Rule:
    """Points on some subcells of a macro cell. It keeps the tables of bases at them.

    Attributes:
        points: Shape (point, coordinate), on the reference cell of the split mesh.
        entity: The subcell's vertices that span the facet, edge or vertex on which they lie.
        scattered: If not 0, each cell has this many points of its own, cell after cell.
        unmoved: For a curved subcell, the points of the rule that was mapped onto it.
        on_curved: For a curved facet, each cell's, and the points' parameters on it.
    """

    subcells: tuple[int, ...]
    points: NDArray
    entity: tuple[int, ...] | None = None
    scattered: int = 0
    unmoved: NDArray | None = None
    on_curved: tuple[CurvedFacets, NDArray] | None = None
    tables: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def in_subcell(cls, subcell: int, macro_points: NDArray, **options: Any) -> Rule:
        """The rule of barycentric points (point, vertex) of the macro cell."""
        simplex = subcell_vertices(macro_points.shape[1] - 1)[subcell]
        return cls((subcell,), (macro_points @ np.linalg.inv(simplex))[:, 1:], **options)

    @cached_property
    def simplices(self) -> NDArray:
        """Shape (subcell, vertex, barycentric coordinate in the macro cell)."""
        return subcell_vertices(self.points.shape[1])[list(self.subcells)]

    @cached_property
    def barycentric(self) -> NDArray:
        """Shape (subcell, point, barycentric coordinate in the macro cell)."""
        return snapped(snapped(barycentric(self.points)) @ self.simplices)

    @property
    def macro_points(self) -> NDArray:
        """Shape (subcell, point, coordinate on the reference macro cell)."""
        return self.barycentric[..., 1:]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of subcells, and of points on each."""
        return len(self.subcells), self.scattered or len(self.points)

    def by_cell(self, table: NDArray) -> NDArray:
        """A scattered rule's table (1, derivative, point, function), with cells in front."""
        return table.reshape(table.shape[1], -1, self.scattered, table.shape[3]).swapaxes(0, 1)


class Site(NamedTuple):
    """A rule on some macro cells. Values there have shape (subcell, point, cell)."""

    rule: Rule
    cells: NDArray

    def select(self, part: slice) -> Site:
        return Site(self.rule, self.cells[part])

    def take(self, by_cell: NDArray) -> NDArray:
        """This site's part of an array whose last axis is the cell. It may be a view."""
        if len(cells := self.cells) and (cells[1:] - cells[:-1] == 1).all():
            return by_cell[..., cells[0] : cells[-1] + 1]
        return np.take(by_cell, self.cells, axis=-1)

    @property
    def split_cells(self) -> NDArray:
        """The cells of the split mesh, shape (subcell, cell)."""
        parts = self.rule.points.shape[1] + 1
        return parts * self.cells + np.array(self.rule.subcells)[:, None]


def from_one_side(points: NDArray, weights: NDArray, target: NDArray) -> tuple[NDArray, NDArray]:
    """A rule for the limits at points (point, vertex) as one comes from a barycentric target.

    On a seam itself, a `conditional` has the same branch for the cells on both sides. The weights
    have shape (moment, point).
    """
    moved = points[:, None] + LIMIT_STEPS[:, None] * (target - points)[:, None]
    return moved.reshape(-1, points.shape[1]), np.kron(weights, LIMIT_WEIGHTS)


def piece_sites(pieces: Pieces) -> Iterator[tuple[Site, NDArray]]:
    """Batches of pieces as sites, each with its weights (point, cell)."""
    cells, count, tdim = pieces.points.shape
    for part in map(pieces.select, batches(cells, count)):
        points = part.points.reshape(-1, tdim)
        entity = None if part.on_curved is None else tuple(range(tdim))
        rule = Rule((pieces.subcell,), points, entity, count, part.unmoved, part.on_curved)
        yield Site(rule, part.cells), part.weights.T


def facet_site(curved: CurvedFacets, s: NDArray) -> Site:
    """The points with parameters (point, parameter) on curved facets that have one local index."""
    points = curved.subcell_points(s)
    subcells, entity = (int(curved.facets[0]),), tuple(range(curved.tdim))
    rule = Rule(subcells, points.reshape(-1, curved.tdim), entity, len(s), on_curved=(curved, s))
    return Site(rule, curved.cells)


def facet_batches(curved: CurvedFacets, points: int) -> Iterator[CurvedFacets]:
    """Batches for `facet_site`, with this many points on each facet."""
    for facet in np.unique(curved.facets):
        alike = curved[curved.facets == facet]
        yield from (alike[part] for part in batches(len(alike), points))


class OwnTables(NamedTuple):
    """A scattered rule's table of one order, as a product that takes far less memory.

    Attributes:
        left: Shape (cell, 1 or derivative, point, term).
        right: Shape (derivative, term, function), the same for all cells.
    """

    left: NDArray
    right: NDArray

    def left_of(self, derivative: int) -> NDArray:
        return self.left[:, derivative % self.left.shape[1]]

    def values(self, coefficients: NDArray) -> NDArray:
        """From coefficients (function, cell), shape (derivative, point, cell)."""
        terms = (self.right @ coefficients).transpose(2, 0, 1)
        if self.left.shape[1] == 1:
            return np.ascontiguousarray((terms @ self.left[:, 0].swapaxes(1, 2)).transpose(1, 2, 0))
        return np.einsum("cpqm,cpm->pqc", self.left, terms)

    def sums(self, weighted: NDArray) -> NDArray:
        """The transpose of `values`."""
        if self.left.shape[1] == 1:
            terms = np.ascontiguousarray(weighted.transpose(2, 0, 1)) @ self.left[:, 0]
        else:
            terms = np.einsum("cpqm,pqc->cpm", self.left, weighted)
        return np.tensordot(self.right, terms, ((0, 1), (1, 2)))


def batches(count: int, values_per_cell: int) -> Iterator[slice]:
    """Slices of `count` cells."""
    wanted = _BATCH_VALUES // max(values_per_cell, 1)
    # An odd multiple of a group, so that the rows of a batch fall in different cache sets.
    size = GROUP * (wanted // GROUP | 1)
    return (slice(start, start + size) for start in range(0, count, size))


def scattered_sites(
    cells: NDArray, points: NDArray, near: NDArray | None = None
) -> Iterator[tuple[NDArray, Site]]:
    """Batches of barycentric points (point, vertex), each in its own cell, and their indices.

    A point between subcells goes to the one that holds its neighbour in `near`.
    """
    subcells = np.argmin(np.round(points if near is None else near, 10), axis=1)
    for subcell in range(points.shape[1]):
        chosen = np.flatnonzero(subcells == subcell)
        for part in batches(len(chosen), 16):
            rule = Rule.in_subcell(subcell, points[chosen[part]], scattered=1)
            yield chosen[part], Site(rule, cells[chosen[part]].astype(np.int32))
