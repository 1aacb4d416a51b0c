"""Sets of points in macro cells, and batches of cells that fit the processor's cache."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..mesh.macro import subcell_corners
from ..reference.polynomials import barycentric, snapped

# The number of values that one array of a batch should hold.
_BATCH_VALUES = 16_000


@dataclass(eq=False)
class Rule:
    """Points on some subcells of a macro cell. It keeps the tables of bases at them."""

    subcells: tuple[int, ...]
    points: NDArray  # (point, coordinate) on the reference cell of the split mesh
    entity: tuple[int, ...] | None = None  # the subcell's vertices that span a facet, edge, ...
    scattered: bool = False  # point i belongs to cell i alone
    tables: dict[Any, NDArray] = field(default_factory=dict)

    @classmethod
    def in_subcell(cls, subcell: int, macro_points: NDArray, **options: Any) -> Rule:
        """The rule of barycentric points (point, vertex) of the macro cell."""
        corners = subcell_corners(macro_points.shape[1] - 1)[subcell]
        return cls((subcell,), (macro_points @ np.linalg.inv(corners))[:, 1:], **options)

    @cached_property
    def corners(self) -> NDArray:
        """Shape (subcell, vertex, barycentric coordinate in the macro cell)."""
        return subcell_corners(self.points.shape[1])[list(self.subcells)]

    @cached_property
    def barycentric(self) -> NDArray:
        """Shape (subcell, point, barycentric coordinate in the macro cell)."""
        return snapped(snapped(barycentric(self.points)) @ self.corners)

    @property
    def macro_points(self) -> NDArray:
        """Shape (subcell, point, coordinate on the reference macro cell)."""
        return self.barycentric[..., 1:]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of subcells, and of points on each."""
        return len(self.subcells), 1 if self.scattered else len(self.points)


class Site(NamedTuple):
    """A rule on some macro cells. Values there have shape (subcell, point, cell)."""

    rule: Rule
    cells: NDArray

    def select(self, part: slice) -> Site:
        return Site(self.rule, self.cells[part])

    def take(self, by_cell: NDArray) -> NDArray:
        """This site's part of an array whose last axis is the cell."""
        return np.take(by_cell, self.cells, axis=-1)

    @property
    def split_cells(self) -> NDArray:
        """The cells of the split mesh, shape (subcell, cell)."""
        parts = self.rule.points.shape[1] + 1
        return parts * self.cells + np.array(self.rule.subcells)[:, None]


def batches(count: int, values_per_cell: int) -> Iterator[slice]:
    """Slices of `count` cells."""
    # An odd multiple of the kernel's lanes, so that the rows of a batch fall in different cache
    # sets.
    size = 8 * (_BATCH_VALUES // (8 * max(values_per_cell, 1)) | 1)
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
            rule = Rule.in_subcell(subcell, points[chosen[part]], scattered=True)
            yield chosen[part], Site(rule, cells[chosen[part]].astype(np.int32))
