"""Sets of points in macro cells, and batches of cells that fit the processor's cache."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiled import GROUP
from ..mesh.curved.arcs import Arcs
from ..mesh.curved.fans import Fans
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
        on_arcs: For a curved facet, each cell's arc, and the points' parameters on it.
    """

    subcells: tuple[int, ...]
    points: NDArray
    entity: tuple[int, ...] | None = None
    scattered: int = 0
    unmoved: NDArray | None = None
    on_arcs: tuple[Arcs, NDArray] | None = None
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


def curved_site(fans: Fans, points: NDArray) -> tuple[Site, NDArray]:
    """Points of the reference triangle, mapped onto fans that lie in subcells of one local index.

    Also returns the map's Jacobians, shape (point, cell). They are negative for a part that is cut
    off.
    """
    moved, jacobians = fans.arcs.blend(points)
    moved += fans.arcs.simplices[:, :1] - fans.subcells.simplices[:, :1]
    own = fans.subcells.in_subcell(moved).reshape(-1, 2)
    rule = Rule(_subcell_of(fans.subcells), own, scattered=len(points), unmoved=points)
    return Site(rule, fans.arcs.cells), jacobians.T * fans.signs


def arc_site(arcs: Arcs, t: NDArray) -> Site:
    """The points with these parameters on arcs that have one local index."""
    points = np.c_[t, 0 * t] + arcs.in_subcell(arcs.offsets(t))
    rule = Rule(_subcell_of(arcs), points.reshape(-1, 2), (0, 1), len(t), on_arcs=(arcs, t))
    return Site(rule, arcs.cells)


def arc_batches(arcs: Arcs, points: int) -> Iterator[Arcs]:
    """Batches for `arc_site`, with this many points on each arc."""
    for facet in np.unique(arcs.facets):
        alike = arcs[arcs.facets == facet]
        yield from (alike[part] for part in batches(len(alike), points))


def fan_batches(fans: Fans, points: int) -> Iterator[Fans]:
    """The same for `curved_site`."""
    for subcell in np.unique(fans.subcells.facets):
        alike = np.flatnonzero(fans.subcells.facets == subcell)
        yield from (fans.select(alike[part]) for part in batches(len(alike), points))


def _subcell_of(arcs: Arcs) -> tuple[int]:
    return (int(arcs.facets[0]),)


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
