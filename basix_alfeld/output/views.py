"""What a picture shows of a mesh: triangles in its subcells, and how they are seen."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..mesh.macro import facet_opposites
from .sampling import Sampler, subdivision

_BENT_PARTS = 6  # along each edge of a bent subcell, which is cut as if those were flat
_ON_PLANE = 1e-9  # of the mesh's width; a plane that is a face of the mesh must still cut it


class Triangles(NamedTuple):
    """Triangles in the subcells of one local index."""

    subcell: int
    cells: NDArray
    corners: NDArray  # (cell or 1, corner, barycentric on the subcell)
    lift: int = 0  # towards the eye, in pixels, so that they hide others in their plane

    def select(self, chosen: NDArray) -> Triangles:
        """Some of the triangles."""
        corners = self.corners if len(self.corners) == 1 else self.corners[chosen]
        return self._replace(cells=self.cells[chosen], corners=corners)


class View(NamedTuple):
    """This rank's triangles, and the directions right, up and towards the eye, one a row."""

    triangles: list[Triangles]
    axes: NDArray


def whole(sampler: Sampler) -> View:
    """A mesh in 2D."""
    cells = np.arange(sampler.macro.num_owned)
    return View([Triangles(j, cells, np.eye(3)[None]) for j in range(3)], np.eye(3, 2))


def surface(sampler: Sampler, angles: ArrayLike) -> View:
    """A solid's outside, from an elevation and an azimuth in degrees."""
    elevation, azimuth = np.radians(_numbers(angles, (2,), "view", "(elevation, azimuth)"))
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    eye = np.r_[np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)]), np.sin(elevation)]
    triangles = [
        Triangles(int(j), np.flatnonzero(is_outer), np.eye(3, 4)[None])
        for j, is_outer in zip(facet_opposites(3), sampler.macro.exterior.T, strict=True)
    ]
    return View(triangles, np.array([right, np.cross(eye, right), eye]))


def section(sampler: Sampler, plane: ArrayLike) -> View:
    """What a plane (point, normal) cuts out of a solid."""
    point, normal = _numbers(
        plane, (2, 3), "plane", "((0, 0, 0.5), (0, 0, 1)), a point and a normal"
    )
    if not normal.any():
        raise ValueError("The plane's normal is zero. Give a direction, such as (0, 0, 1).")
    normal = normal / np.linalg.norm(normal)
    first, second = np.delete(np.eye(3), np.abs(normal).argmax(), axis=0)
    right = first - (first @ normal) * normal
    right /= np.linalg.norm(right)
    up = np.cross(normal, right) * np.sign(np.cross(normal, right) @ second)
    tolerance = _ON_PLANE * sampler.macro.width
    return View(list(_cuts(sampler, point, normal, tolerance)), np.array([right, up, normal]))


def _cuts(
    sampler: Sampler, point: NDArray, normal: NDArray, tolerance: float
) -> Iterator[Triangles]:
    macro, is_bent = sampler.macro, sampler.blending.is_bent
    distances = (
        np.einsum("vxc,x->cv", macro.vertices[..., : macro.num_owned], normal) - point @ normal
    )
    is_near = np.abs(distances).min(axis=1) <= macro.diameters[: macro.num_owned]
    for n, is_chosen in (1, ~is_bent), (_BENT_PARTS, is_bent):
        cells, (points, parts) = np.flatnonzero(is_near & is_chosen), subdivision(3, n)
        for j in range(4):
            heights = (sampler.positions(j, cells, points[None]) - point) @ normal
            heights[np.abs(heights) < tolerance] = 0
            heights = heights[:, parts].reshape(-1, 4)
            # A part that only touches the plane from the front is cut as if it lay behind.
            is_in_front = (heights >= 0).all(axis=1)
            for lift, own in enumerate([heights, -heights * is_in_front[:, None]]):
                which, corners = _zero_sets(own)
                cell, part = np.divmod(which, len(parts))
                yield Triangles(j, cells[cell], corners @ points[parts[part]], lift)


def _zero_sets(heights: NDArray) -> tuple[NDArray, NDArray]:
    """Where linear functions (tetrahedron, vertex) vanish. Zero counts as positive.

    Returns:
        Each triangle's tetrahedron, and its corners (triangle, corner, barycentric).
    """
    order, below = np.argsort(heights, axis=1), (heights < 0).sum(axis=1)
    cut_edges = [  # for so many vertices below, with the vertices in ascending order
        (1, [(0, 1), (0, 2), (0, 3)]),
        (2, [(0, 2), (0, 3), (1, 3)]),
        (2, [(0, 2), (1, 3), (1, 2)]),
        (3, [(0, 3), (1, 3), (2, 3)]),
    ]
    which = np.concatenate([np.flatnonzero(below == count) for count, _ in cut_edges])
    ends = np.concatenate([order[below == count][:, edges] for count, edges in cut_edges])
    low, high = np.moveaxis(heights[which[:, None, None], ends], 2, 0)
    along = (low / (low - high))[..., None]
    return which, (1 - along) * np.eye(4)[ends[..., 0]] + along * np.eye(4)[ends[..., 1]]


def _numbers(given: ArrayLike, shape: tuple[int, ...], name: str, example: str) -> NDArray:
    error = ValueError(f"{name} must be like {example}, not {given!r}.")
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise error from None
    if array.shape != shape or not np.isfinite(array).all():
        raise error
    return array
