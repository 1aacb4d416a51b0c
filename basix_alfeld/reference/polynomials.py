"""Multi-indices, Bernstein polynomials and symmetric powers on a simplex."""

from __future__ import annotations

from functools import cache
from itertools import combinations
from math import comb, factorial, prod

import basix
import numpy as np
from numpy.typing import NDArray
from scipy.special import roots_jacobi

from .parameters import CELL_NAMES


@cache
def multi_indices(parts: int, total: int) -> NDArray:
    """All multi-indices with this sum, shape (count, parts), in Basix's order of derivatives."""
    if parts == 0:
        return np.zeros((int(total == 0), 0), dtype=int)
    tails = [multi_indices(parts - 1, rest) for rest in range(total + 1)]
    return np.vstack([np.insert(tail, 0, total - rest, axis=1) for rest, tail in enumerate(tails)])


@cache
def _position_table(parts: int, total: int) -> dict[tuple[int, ...], int]:
    return {tuple(index): i for i, index in enumerate(multi_indices(parts, total).tolist())}


def position(index: tuple[int, ...]) -> int:
    """The row of a multi-index in `multi_indices`."""
    return _position_table(len(index), sum(index))[index]


def positions(indices: NDArray) -> NDArray:
    """`position` of each row."""
    return np.array([position(tuple(index)) for index in indices.tolist()], dtype=int)


@cache
def raised(parts: int, total: int) -> NDArray:
    """Entry [i, a] is the position of multi-index a plus the i-th unit vector."""
    units = np.eye(parts, dtype=int)
    return np.array([positions(multi_indices(parts, total) + unit) for unit in units])


@cache
def lowered(parts: int, total: int) -> tuple[NDArray, NDArray]:
    """For each multi-index: its first non-zero axis, and its position with that entry lowered."""
    indices = multi_indices(parts, total)
    axes = np.argmax(indices > 0, axis=1)
    return axes, positions(indices - np.eye(parts, dtype=int)[axes])


@cache
def multinomials(parts: int, total: int) -> NDArray:
    """The multinomial coefficient of each multi-index."""
    indices = multi_indices(parts, total).tolist()
    return np.array([float(factorial(total) // prod(map(factorial, a))) for a in indices])


def symmetric_power(directions: NDArray, order: int) -> NDArray:
    """Write derivatives along new directions in terms of those along old ones.

    Args:
        directions: Shape (new, old, ...). Row i is new direction i in the old basis.
        order: The order of the derivatives.

    Returns:
        Shape (new multi-indices, old multi-indices, ...).
    """
    new, old, *batch = directions.shape
    power = np.ones((1, 1, *batch))
    for n in range(order):
        axes, parents = lowered(new, n + 1)
        lower = power[parents]
        power = np.zeros((len(axes), len(multi_indices(old, n + 1)), *batch))
        for axis, columns in enumerate(raised(old, n)):
            power[:, columns] += lower * directions[axes, axis, None]
    return power


def bernstein(degree: int, points: NDArray) -> NDArray:
    """Bernstein polynomials at barycentric points (count, parts). Shape (count, polynomials)."""
    parts = points.shape[1]
    powers = points[:, :, None] ** np.arange(degree + 1)
    values = np.tile(multinomials(parts, degree), (len(points), 1))
    for axis, exponents in enumerate(multi_indices(parts, degree).T):
        values *= powers[:, axis, exponents]
    return values


def barycentric(points: NDArray) -> NDArray:
    """Barycentric coordinates (..., d + 1) of points (..., d) of the reference simplex."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def snapped(values: NDArray, tolerance: float = 1e-14) -> NDArray:
    """Numbers of order 1, with those that are -1, 0 or 1 but for round-off made exact.

    A function that vanishes on a facet is then zero there, and its root is not a NaN.
    """
    nearest = np.clip(np.round(values), -1, 1) + 0.0
    return np.where(np.abs(values - nearest) < tolerance, nearest, values)


@cache
def sub_simplices(tdim: int, entity_dim: int) -> tuple[tuple[int, ...], ...]:
    """The vertices of each entity of a simplex, in Basix's order."""
    entities = tuple(combinations(range(tdim + 1), entity_dim + 1))
    return entities[::-1] if entity_dim else entities


@cache
def mean_rule(tdim: int, degree: int) -> tuple[NDArray, NDArray]:
    """Barycentric points and weights that give a mean over a simplex of any dimension."""
    points, weights = np.ones((1, 1)), np.ones(1)
    for t in range(tdim):  # a cone over the previous simplex
        x, w = roots_jacobi(degree // 2 + 1, t, 0)
        height = np.repeat((1 + x) / 2, len(points))[:, None]
        points = np.hstack([np.tile(points, (len(x), 1)) * (1 - height), height])
        weights = np.outer(w / w.sum(), weights).ravel()
    return points, weights


def derivative_rows(tdim: int, order: int) -> slice:
    """Where a Basix table has the derivatives of one order."""
    return slice(comb(order + tdim - 1, tdim), comb(order + tdim, tdim))


@cache
def lagrange_element(tdim: int, degree: int) -> basix.finite_element.FiniteElement:
    """Lagrange on well-conditioned points. Smooth functions are stored in it."""
    cell = basix.CellType[CELL_NAMES[tdim]]
    return basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped
    )
