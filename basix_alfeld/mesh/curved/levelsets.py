"""Boundaries that follow the zero set of a user's function. Nothing here is collective."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .arcs import SAMPLES, Arcs
from .outline import as_complex, as_vectors, circle

LevelSet = Callable[[NDArray], NDArray]

_STEP = 1e-5  # of differences, relative to an edge: it balances their round-off and their error
_NEWTON_STEPS = 30  # enough to come from a chord to round-off, if there is a root to find


def values(phi: LevelSet, points: NDArray) -> NDArray:
    """The function at points (..., coordinate), which it gets as DOLFINx's markers do."""
    x = np.zeros((3, points[..., 0].size))
    x[: points.shape[-1]] = points.reshape(-1, points.shape[-1]).T
    with np.errstate(all="ignore"):
        result = np.asarray(phi(x))
    if result.dtype.kind != "f" or result.shape != x.shape[1:]:
        raise TypeError(
            "A level set must give one real number for each point, which changes sign on the "
            "curve, as in lambda x: x[0] ** 2 + x[1] ** 2 - 1. This one gave "
            f"{result.dtype} values of shape {result.shape} for {x.shape[1]} points."
        )
    return result.reshape(points.shape[:-1])


def lies_on(phi: LevelSet, points: NDArray, sizes: NDArray, tolerances: NDArray) -> NDArray:
    """Whether points (..., coordinate) in cells of some sizes are this near to the zero set."""
    here, steps = values(phi, points), _STEP * sizes
    changes = [
        values(phi, points + steps[..., None] * axis) - here for axis in np.eye(points.shape[-1])
    ]
    return np.abs(here) * steps <= tolerances * np.abs(changes).sum(axis=0)


def jets(phi: LevelSet, points: NDArray, sizes: NDArray) -> tuple[NDArray, NDArray]:
    """The values and gradients at points (point, coordinate) in cells of some sizes."""
    steps = _STEP * sizes[:, None, None] * np.eye(points.shape[1])
    ahead, behind = (values(phi, points[:, None] + sign * steps) for sign in (1, -1))
    return values(phi, points), (ahead - behind) / (2 * _STEP * sizes[:, None])


def followed(phi: LevelSet, edges: Arcs) -> Arcs:
    """The arcs of the zero set between the ends of straight edges.

    Each is found from the circle through its ends and its middle, along that circle's normals.
    """
    start, chords = as_complex(edges.simplices[:, :1]), as_complex(edges.chords)[:, None]
    height = _roots(phi, start + chords / 2, -1j * chords)
    angles = 2 * np.arctan(2 * height)
    normals = -1j * chords * np.exp(1j * angles * (2 * SAMPLES - 1))
    moves = _roots(phi, start + chords * circle(angles), normals)
    for edge in np.flatnonzero(~np.isfinite(moves).all(axis=1))[:1]:
        a, b = edges.simplices[edge, :2].tolist()
        raise ValueError(
            f"The ends of the boundary edge from {a} to {b} lie on a level set, but its zero set "
            "does not lead from one to the other. Refine the mesh there, and check that the "
            "function is smooth and changes sign on the curve."
        )
    return edges.through(as_vectors(chords * (circle(angles) - SAMPLES) + moves * normals))


def _roots(phi: LevelSet, starts: NDArray, directions: NDArray) -> NDArray:
    """The multiples of the directions that lead to the zero set, or NaN if there is none near."""

    def along(moves: NDArray) -> NDArray:
        return values(phi, as_vectors(starts + moves * directions))

    moves = np.zeros(starts.shape)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            here, slopes = along(moves), (along(moves + _STEP) - along(moves - _STEP)) / (2 * _STEP)
            moves = moves - np.where(here == 0, 0, here / slopes)
        changes_sign = np.sign(along(moves + _STEP)) * np.sign(along(moves - _STEP)) < 0
    return np.where(changes_sign & (np.abs(moves) < 1), moves, np.nan)
