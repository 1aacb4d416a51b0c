"""The smooth surface through a polyhedron's vertices, as a quadric for each corner of each face.

The faces round a vertex that no crease parts share one quadric. It is fitted to their vertices and
to those of the next ring of faces. A plane, a cylinder or a sphere is taken if it fits, and so
those are exact. Every rank gets a list of all exterior faces: a surface's worth of data.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...arrays import components, padded_groups
from ...parallel.exchange import global_indices, offsets
from ...reference.mapping import normal_frame
from ..quality import CORNER_ANGLE, facet_tilts
from .facets import cross_product, facet_corners
from .surfaces import Shell, angles, planes

_CYLINDER_STEPS = 12  # of Gauss and Newton's method, from the axis that the faces' normals give
_FEWEST = 7  # neighbours that show a cylinder or a sphere, with some to spare
_SECOND_RING = 0.3  # its weight in a paraboloid's fit, beside that of the first


def fitted_quadrics(shell: Shell) -> NDArray:
    """For this rank's faces, shape (face, vertex, 16), as `Implicit` has them. Collective."""
    macro, faces = shell.macro, shell.faces
    index_map, of_cell = macro.parent_entities[0]
    names = global_indices(index_map)[of_cell[faces.cells[:, None], facet_corners(3)[faces.facets]]]
    is_open = macro.boundary[faces.cells, faces.facets]
    rounding = facet_tilts(macro, faces.cells, faces.facets)
    names, x, normals, is_open, rounding = (
        np.concatenate(macro.comm.allgather(own))
        for own in (names, faces.simplices[:, :3], shell.normals, is_open, rounding)
    )
    sectors = _sectors(names, normals, is_open)
    mine = slice(*offsets(macro.comm, len(faces))[macro.comm.rank :][:2])
    wanted, index = np.unique(sectors[mine], return_inverse=True)
    if not len(wanted):
        return planes(shell)
    quadrics = _fits(wanted, sectors, x, normals, rounding)[index.reshape(-1, 3)]
    return np.where(is_open[mine, None, None], quadrics, planes(shell))


def _sectors(names: NDArray, normals: NDArray, is_open: NDArray) -> NDArray:
    """For each (face, vertex), a label that it shares with the faces there that it runs into."""
    ends = names[:, facet_corners(2)].reshape(-1, 2)
    _, members = padded_groups(np.unique(ends, axis=0, return_inverse=True)[1].ravel())
    (a, b), (j, k) = np.divmod(members[:, :2].T, 3)
    is_smooth = (angles(normals[a], normals[b]) < CORNER_ANGLE) & is_open[a] & is_open[b]
    # Both faces list an edge's ends in one order.
    links = np.stack([3 * a[:, None] + facet_corners(2)[j], 3 * b[:, None] + facet_corners(2)[k]])
    links, corners = links[:, is_smooth].reshape(2, -1), np.arange(names.size)
    keys = np.r_[corners, names.size + np.tile(np.arange(links.shape[1]), 2)]
    return components(np.r_[corners, links.ravel()], keys)[: names.size].reshape(-1, 3)


def _fits(
    wanted: NDArray, sectors: NDArray, x: NDArray, normals: NDArray, rounding: NDArray
) -> NDArray:
    """The quadrics (sector, 16) of some sectors, given all faces."""
    count, faces = sectors.max() + 1, np.repeat(np.arange(len(x)), 3)
    origins = np.empty((count, 3))
    origins[sectors] = x
    has = sparse.csr_array((np.ones(len(faces)), (sectors.ravel(), faces)), (count, len(x)))
    first = has[wanted] @ has.T
    second = first @ has @ has.T
    second.sort_indices()
    row, column = second.tocoo().coords
    _, members = padded_groups(row)
    weights = np.where(first[row, column] > 0, 1, _SECOND_RING)[members] * (members >= 0)

    # In a frame at the vertex, its edges are about 1 long and the mean normal is the last axis.
    areas = np.linalg.norm(cross_product(x[:, 1:] - x[:, :1]), axis=1)
    normal = has[wanted] @ (normals * areas[:, None])
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    frames = np.concatenate([normal_frame(normal.T[None]), normal.T[None]]).transpose(2, 0, 1)
    sizes = np.sqrt(has[wanted] @ areas / has[wanted].sum(axis=1))
    y = (
        (origins[column[members]] - origins[wanted, None])
        @ frames.swapaxes(1, 2)
        / sizes[:, None, None]
    )
    y *= (weights > 0)[..., None]
    tolerance = has[wanted] @ rounding / has[wanted].sum(axis=1) / 10

    spread = (first @ has) @ (normals[:, :, None] * normals[:, None]).reshape(-1, 9)
    axes = (frames @ np.linalg.eigh(spread.reshape(-1, 3, 3))[1][..., :1])[..., 0]
    linear, square = _paraboloids(y, weights)
    # On two circles, vertices lie on a sphere as well as on a cylinder, so the cylinder goes last.
    has_enough = (weights > 0).sum(axis=1) > _FEWEST
    spheres = _round(y, np.broadcast_to(np.eye(3), frames.shape))
    for own_linear, own_square in spheres, _cylinders(y, _cylinder_axes(y, axes)):
        fits = has_enough & (_misfits(y, own_linear, own_square).max(axis=1) < tolerance)
        linear[fits], square[fits] = own_linear[fits], own_square[fits]
    is_flat = (np.abs(y[..., 2]) * (weights == 1)).max(axis=1) < tolerance
    linear[is_flat], square[is_flat] = [0, 0, 1], 0

    lengths = np.linalg.norm(linear, axis=1)[:, None]
    square = frames.swapaxes(1, 2) @ square @ frames / (sizes[:, None] * lengths)[..., None]
    linear = (linear[:, None] @ frames)[:, 0] / lengths
    return np.c_[origins[wanted], np.zeros(len(wanted)), linear, square.reshape(-1, 9)]


def _paraboloids(y: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """b and A for b . y + y . A y = 0, with the height a quadratic of the other coordinates."""
    u, v, height = y.transpose(2, 0, 1)
    weights = weights / np.maximum((y * y).sum(axis=2), 0.1)
    terms = np.stack([u, v, u * u, np.sqrt(2) * u * v, v * v], axis=2) * weights[..., None]
    # Where too few vertices fix a curvature, it is taken as zero.
    gram = terms.swapaxes(1, 2) @ terms + np.diag([1e-12, 1e-12, 1e-4, 1e-4, 1e-4])
    c = -np.linalg.solve(gram, terms.swapaxes(1, 2) @ (weights * height)[..., None])[..., 0]
    square = np.zeros((len(y), 3, 3))
    square[:, :2, :2] = (c[:, [2, 3, 3, 4]] * [1, 0.5**0.5, 0.5**0.5, 1]).reshape(-1, 2, 2)
    return np.c_[c[:, :2], np.ones(len(y))], square


def _round(y: NDArray, frames: NDArray) -> tuple[NDArray, NDArray]:
    """The same for the best spheres in the span of orthonormal rows, the last pointing up."""
    z = y @ frames.swapaxes(1, 2)
    terms = np.concatenate([z[..., :-1], (z * z).sum(axis=2, keepdims=True)], axis=2)
    c = -(np.linalg.pinv(terms) @ z[..., -1:])[..., 0]
    linear = (np.c_[c[:, :-1], np.ones(len(y))][:, None] @ frames)[:, 0]
    return linear, c[:, -1, None, None] * frames.swapaxes(1, 2) @ frames


def _cylinders(y: NDArray, axes: NDArray) -> tuple[NDArray, NDArray]:
    """The same for the best cylinders with these axes."""
    sideways = np.cross(axes, [1e-9, 0, 1])  # an axis may be the normal where there is no cylinder
    frames = np.stack([sideways, np.cross(sideways, axes)], axis=1)
    return _round(y, frames / np.linalg.norm(frames, axis=2, keepdims=True))


def _cylinder_axes(y: NDArray, axes: NDArray) -> NDArray:
    """The axes of the best cylinders, from guesses."""

    def residuals(axes: NDArray) -> NDArray:
        return _residuals(y, *_cylinders(y, axes))

    for _ in range(_CYLINDER_STEPS):
        turns, here = normal_frame(axes.T[None]).transpose(0, 2, 1), residuals(axes)
        slopes = np.stack([(residuals(axes + 1e-7 * turn) - here) / 1e-7 for turn in turns], axis=2)
        step = -(np.linalg.pinv(slopes, 1e-6) @ here[..., None])[..., 0]
        axes = axes + np.einsum("ct,tcx->cx", step.clip(-0.3, 0.3), turns)
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    return axes


def _residuals(y: NDArray, linear: NDArray, square: NDArray) -> NDArray:
    return ((linear[:, None] + y @ square) * y).sum(axis=2)


def _misfits(y: NDArray, linear: NDArray, square: NDArray) -> NDArray:
    """The distances of the points from the quadrics, roughly."""
    with np.errstate(all="ignore"):
        return np.abs(_residuals(y, linear, square)) / np.linalg.norm(linear, axis=1)[:, None]
