"""An expression as pixels. Each rank draws its own cells, so no mesh is gathered."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..arrays import runs
from ..parallel.failures import together
from .sampling import Sampler, subdivision
from .views import Triangles, View

_PIXELS = 1e6  # about twice as many each way as a panel on a screen has
_STEP = 10  # pixels, at most, between the points at which the expression is evaluated
_MOST_PARTS = 128  # along a triangle's edge, which a close view would otherwise multiply at will
_CURVE_POINTS = 100_000  # about the most that a graph in 1D has
_BATCH = 20_000  # small triangles
_OVERLAP = 1e-2  # of a small triangle, to close the cracks between unequal divisions of a curve
_EDGE_ON = 1e-6  # a cosine; such a triangle covers nothing
_ALL_BUT_REAL = 1e-6  # a relative imaginary part that no picture could show


class Image(NamedTuple):
    """Arrays have the shape (row from below, column), and are NaN where there is no cell.

    Attributes:
        values: The expression's.
        facing: The cosine of the angle between the surface's normal and the way to the eye.
        window: The picture's ends, shape (direction, 2).
        ends: The least and the greatest value in the window, in 2D even within a pixel.
    """

    values: NDArray
    facing: NDArray
    window: NDArray
    ends: NDArray


def window_of(sampler: Sampler, view: View) -> NDArray:
    """The ends of all that a view shows, shape (direction, 2). Collective."""
    ends = np.full((2, 2), -np.inf)
    for j, cells, corners, _ in view.triangles:
        points = subdivision(2, 8 if sampler.blending.is_bent.any() else 1)[0] @ corners
        x = (sampler.positions(j, cells, points) @ view.axes[:2].T).reshape(-1, 2)
        ends = np.maximum(ends, np.stack([-x, x], axis=2).max(axis=0, initial=-np.inf))
    sampler.macro.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
    return ends * [-1, 1]


def rendered(sampler: Sampler, view: View, window: NDArray) -> Image:
    """The image of a scalar expression, on every rank. Collective."""
    comm, lengths = sampler.macro.comm, window[:, 1] - window[:, 0]
    size = np.ceil(lengths * np.sqrt(_PIXELS / lengths.prod())).astype(int)
    pixel = np.r_[lengths / size, (lengths / size).mean()]
    projection, origin = view.axes.T / pixel, np.r_[window[:, 0], 0] / pixel + [0.5, 0.5, 0]
    layers, ends = np.full((3, size.prod()), -np.inf), np.full(2, -np.inf)  # depth, value, facing
    with together(comm):
        for triangles, n in _batches(sampler, view, projection, origin, size):
            (j, cells, corners, lift), (points, parts) = triangles, subdivision(2, n)
            barycentric = points @ corners
            x = sampler.positions(j, cells, barycentric) @ projection - origin + [0, 0, lift]
            values = _real(sampler.values(j, cells, barycentric)[..., 0])
            values[~np.isfinite(values)] = np.nan
            seen = values[(np.abs(x[..., :2] - (size - 1) / 2) <= size / 2 + 1).all(axis=2)]
            ends = np.fmax(ends, [np.fmax.reduce(v, initial=-np.inf) for v in (-seen, seen)])
            small = x.T[:, parts.T].swapaxes(0, 1).reshape(3, 3, -1)
            _draw(layers, size, small, values.T[parts.T].reshape(3, -1))
    depths = layers[0].copy()
    comm.Allreduce(MPI.IN_PLACE, depths, op=MPI.MAX)
    layers[np.isnan(layers) | (layers[0] < depths)] = -np.inf
    comm.Allreduce(MPI.IN_PLACE, layers, op=MPI.MAX)
    comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
    if sampler.macro.tdim == 3:  # where some of those values are hidden
        ends[:] = -np.inf
    ends = np.fmax(
        ends, [-layers[1].min(where=layers[1] > -np.inf, initial=np.inf), layers[1].max()]
    )
    values, facing = np.where(layers[1] > -np.inf, layers[1:], np.nan).reshape(2, *size[::-1])
    return Image(values, facing, window, ends * [-1, 1])


def _real(values: NDArray) -> NDArray:
    sizes = np.abs(values[np.isfinite(values)]).max(initial=0)
    if np.iscomplexobj(values) and (np.abs(values.imag) > _ALL_BUT_REAL * sizes).any():
        raise ValueError("The expression is complex. Draw its ufl.real, ufl.imag or abs.")
    return values.real


def _batches(
    sampler: Sampler, view: View, projection: NDArray, origin: NDArray, size: NDArray
) -> Iterator[tuple[Triangles, int]]:
    """The triangles in the window, with the number of parts that their edges need."""
    for triangles in view.triangles:
        x = sampler.positions(*triangles[:3]) @ projection - origin
        reach = np.ptp(x, axis=1).max(axis=1)  # which also allows for a bulge
        distances = np.abs(x[..., :2].mean(axis=1) - size / 2) - size / 2
        counts = 2 ** np.ceil(np.log2(np.clip(reach / _STEP, 1, _MOST_PARTS))).astype(int)
        counts[distances.max(axis=1) > reach] = 0
        for n in np.unique(counts[counts > 0]).tolist():
            chosen = np.flatnonzero(counts == n)
            for part in np.array_split(chosen, -(-len(chosen) * n**2 // _BATCH)):
                yield triangles.select(part), n


def _draw(layers: NDArray, size: NDArray, x: NDArray, values: NDArray) -> None:
    """Add flat triangles (corner, coordinate in pixels, triangle) where they are nearest."""
    normals = np.cross(x[1] - x[0], x[2] - x[0], axis=0)
    lengths = np.linalg.norm(normals, axis=0)
    is_seen = np.abs(normals[2]) > _EDGE_ON * lengths
    x, values, areas = x[..., is_seen], values[:, is_seen], normals[2, is_seen]
    facing = np.abs(areas) / lengths[is_seen]

    # Each row of pixels meets a triangle in one run. There, barycentric coordinates are linear.
    own, rows = _whole_numbers(x[:, 1].min(axis=0), x[:, 1].max(axis=0), size[1])
    ahead, behind = (np.roll(x, -k, axis=0)[..., own] for k in (1, 2))
    slopes = (ahead[:, 1] - behind[:, 1]) / areas[own]
    starts = (ahead[:, 0] * (behind[:, 1] - rows) - behind[:, 0] * (ahead[:, 1] - rows)) / areas[
        own
    ]
    with np.errstate(all="ignore"):
        zeros = -(starts + _OVERLAP) / slopes
    left = np.where(slopes > 0, zeros, -np.inf).max(axis=0)
    run, columns = _whole_numbers(left, np.where(slopes < 0, zeros, np.inf).min(axis=0), size[0])

    def at_pixels(at_corners: NDArray) -> NDArray:
        start, slope = ((at_corners[:, own] * part).sum(axis=0) for part in (starts, slopes))
        return start[run] + slope[run] * columns

    places, depths = rows[run] * size[0] + columns, at_pixels(x[:, 2])
    np.maximum.at(layers[0], places, depths)
    is_nearest, triangles = depths == layers[0, places], own[run]
    found = np.clip(at_pixels(values), values.min(axis=0)[triangles], values.max(axis=0)[triangles])
    layers[1:, places[is_nearest]] = found[is_nearest], facing[triangles[is_nearest]]


def _whole_numbers(low: NDArray, high: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Those below `count` in some intervals, and before them the interval of each."""
    first = np.clip(np.ceil(low - _OVERLAP), 0, count).astype(int)
    counts = np.maximum(np.clip(np.floor(high + _OVERLAP) + 1, 0, count).astype(int) - first, 0)
    return np.repeat(np.arange(len(first)), counts), runs(first, counts)


def curve(sampler: Sampler) -> NDArray:
    """The points (point, 2) of a scalar's graph in 1D, on every rank. Collective.

    They are as dense as the cells are, so any view or scale of the axis shows the element. On a
    very fine mesh, only the lowest and the highest of each run of points are kept.
    """
    macro, cells = sampler.macro, np.arange(sampler.macro.num_owned)
    subcells = 2 * macro.comm.allreduce(macro.num_owned)
    n = int(np.clip(_CURVE_POINTS // subcells, sampler.degree, _MOST_PARTS))
    points = subdivision(1, n)[0][None]
    with together(macro.comm):
        x, y = (
            np.concatenate([sample(j, cells, points)[..., 0] for j in (0, 1)])
            for sample in (sampler.positions, sampler.values)
        )
        y = _real(y)
    x, y = (x + 1e-9 * (x.mean(axis=1, keepdims=True) - x)).ravel(), y.ravel()  # orders a jump
    run = np.argsort(np.argsort(x)) // -(-subcells * (n + 1) // _CURVE_POINTS)
    order = np.lexsort((y, run))
    is_new = np.diff(run[order], prepend=-1, append=-1) != 0
    graph = np.concatenate(macro.comm.allgather(np.c_[x, y][order[is_new[:-1] | is_new[1:]]]))
    return graph[np.argsort(graph[:, 0])]
