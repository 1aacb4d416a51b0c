"""Bend the faces of a mesh of tetrahedra onto implicit surfaces. Calls are collective.

An edge goes onto the surfaces of both its faces, and so onto the crease if those differ. A face is
spanned between its edges, and then goes onto its own surface.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from ...arrays import padded_groups
from ...parallel.exchange import Route
from ...parallel.failures import together
from ...reference.polynomials import barycentric
from ..macro import MacroMesh, facet_entities
from ..quality import CORNER_ANGLE, SMOOTH_ANGLE, facet_tilts
from . import levelsets
from .facets import cross_product, facet_corners
from .levelsets import LevelSet
from .patches import Patches

_STEPS = 60  # towards a surface; where two are tangent, each step only halves the distance
_ARRIVED = 1e-14  # a step, relative to the coordinates
_ON_SURFACE = 1e-3  # of a face's size: a point that ends farther away has lost its way
# Between a face's normal and a surface's: below the first the face lies across it, and above the
# second along it.
_ACROSS, _ALONG = 0.1, 0.9


class Shell:
    """The exterior faces of the owned cells, and what each meets at its edges.

    Attributes:
        faces: The faces, flat.
        normals: Their outward unit normals.
    """

    def __init__(self, macro: MacroMesh):
        cells, facets = np.nonzero(macro.exterior)
        self.macro, self.faces = macro, Patches.flat(macro.vertices, cells, facets)
        self.normals = macro.outward_normals(cells, facets)
        index_map, of_cell = macro.parent_entities[1]
        edges = of_cell[cells[:, None], facet_entities(3, 1)[facets]]
        self._route, arrived = Route.to_owners(index_map, edges.ravel())
        distinct, members = padded_groups(arrived)
        others = members[np.searchsorted(distinct, arrived)]
        is_self = others == np.arange(len(arrived))[:, None]
        self._partners = np.where(is_self, -1, others).max(axis=1, initial=-1)

    def across(self, values: NDArray) -> NDArray:
        """For each (face, edge, ...), what the other face at that edge has."""
        flat = values.reshape(3 * len(values), *values.shape[2:])
        return self._route.reply(self._route.send(flat)[self._partners]).reshape(values.shape)

    def with_tilts(self, patches: Patches, is_rough: NDArray | bool) -> Patches:
        """The patches that matter, with a tilt that covers what their edges lack to be regular.

        A regular edge is smooth or a right angle.

        Args:
            patches: One for each face.
            is_rough: Whether each may miss that by a part of its own turn, or of a neighbour's.
        """
        normals = patches.normal(Patches.samples())[:, Patches.edge_samples()]
        turns = angles(normals, self.across(normals))
        own = angles(normals, self.normals[:, None, None]).max(axis=(1, 2))
        allowed = np.repeat((is_rough * own)[:, None], 3, axis=1)
        allowed = np.maximum(allowed, self.across(allowed))[..., None]
        is_joint = turns < CORNER_ANGLE
        misfits = np.where(is_joint, turns, np.abs(turns - np.pi / 2))
        is_bent = patches.heights > _ARRIVED * np.abs(patches.simplices).max(axis=(1, 2), initial=0)
        is_beside = self.across(np.repeat(is_bent[:, None], 3, axis=1)) | is_bent[:, None]
        is_regular = misfits <= np.maximum(allowed, SMOOTH_ANGLE * is_joint)
        misfits = np.where(is_regular.all(axis=2) & is_beside, misfits.max(axis=2), 0)
        patches = patches.leaning(
            self._lean(patches, normals, is_joint.all(axis=2) & (misfits > 0))
        )

        # All faces at a vertex get its greatest misfit, since it may add up as one goes round.
        vertices = self.macro.entities[0]
        local = patches.cells[:, None], facet_corners(3)[patches.facets]
        by_corner = np.zeros(self.macro.exterior.shape)
        np.maximum.at(by_corner, local, 2 * misfits[:, facet_corners(2)].max(axis=2))
        return replace(patches, tilt=vertices.spread(by_corner)[vertices.of_cell[local]])[is_bent]

    def _lean(self, patches: Patches, normals: NDArray, is_smooth: NDArray) -> NDArray:
        """At the samples, what takes normals (face, edge, sample) to means on smooth edges."""
        corners, ends = facet_corners(3)[patches.facets], facet_corners(2)
        index_map, of_cell = self.macro.entities[0]
        route, arrived = Route.to_owners(
            index_map, of_cell[patches.cells[:, None], corners].ravel()
        )
        at_vertices = patches.normal(Patches.samples()[:3])
        theirs, (distinct, members) = route.send(at_vertices.reshape(-1, 3)), padded_groups(arrived)
        others = members[np.searchsorted(distinct, arrived)]
        is_near = (others >= 0) & (angles(theirs[:, None], theirs[others]) < CORNER_ANGLE)
        means = route.reply(
            (is_near[..., None] * theirs[others]).sum(axis=1) / is_near.sum(axis=1)[:, None]
        )
        has_smooth_edge = is_smooth[:, ends].any(axis=2)  # vertex j is on the edges other than j
        at_vertices = (means.reshape(-1, 3, 3) - at_vertices) * has_smooth_edge[..., None]
        along = (self.across(normals) - normals) / 2 * is_smooth[..., None, None]
        return barycentric(Patches.samples()) @ at_vertices + _spanned(along)


def _spanned(along: NDArray) -> NDArray:
    """Extend values (face, edge, sample, coordinate), less their linear part, to the face.

    An edge's values are t (1 - t) e(t). In the face that becomes l_a l_b e, as for an arc.
    """
    weights = barycentric(Patches.samples())
    t = weights[Patches.edge_samples()[0], 2]
    inner = (along - np.c_[1 - t, t] @ along[:, :, [0, -1]])[:, :, 1:-1] / (t * (1 - t))[1:-1, None]
    series = np.linalg.inv(polynomial.polyvander(2 * t[1:-1] - 1, len(t) - 3))
    total = np.zeros((len(along), len(weights), 3))
    for j, (a, b) in enumerate(facet_corners(2)):
        e = polynomial.polyvander(weights[:, b] - weights[:, a], len(t) - 3) @ series
        total += (weights[:, [a]] * weights[:, [b]] * e) @ inner[:, j]
    return total


def angles(a: NDArray, b: NDArray) -> NDArray:
    """Between unit vectors. Unlike arccos, this is accurate for small ones."""
    return 2 * np.arcsin(np.minimum(np.linalg.norm(a - b, axis=-1) / 2, 1))


class Implicit(NamedTuple):
    """A surface for each of some points: a user's level set, or else a quadric.

    A quadric is c + b . (x - o) + (x - o) . A (x - o). Its row has o, c, b and A.
    """

    level_sets: Sequence[LevelSet]
    kinds: NDArray  # (point,): the index of a level set, or -1
    quadrics: NDArray  # (point, 16)

    def select(self, chosen: NDArray) -> Implicit:
        return Implicit(self.level_sets, self.kinds[chosen], self.quadrics[chosen])

    def linearised(self, x: NDArray, sizes: NDArray) -> tuple[NDArray, NDArray]:
        """The signed distances of points from the surfaces, to first order, and the normals."""
        values, gradients = quadric_jets(self.quadrics, x)
        for i, phi in enumerate(self.level_sets):
            if (own := self.kinds == i).any():
                values[own], gradients[own] = levelsets.jets(phi, x[own], sizes[own])
        with np.errstate(all="ignore"):
            largest = np.abs(gradients).max(axis=1)  # or the squares might underflow
            lengths = largest * np.linalg.norm(gradients / largest[:, None], axis=1)
            return values / lengths, gradients / lengths[:, None]


def quadric_jets(quadrics: NDArray, x: NDArray) -> tuple[NDArray, NDArray]:
    """The values and gradients of quadrics (..., 16) at points (..., coordinate)."""
    y, linear = x - quadrics[..., :3], quadrics[..., 4:7]
    product = (quadrics[..., 7:].reshape(*quadrics.shape[:-1], 3, 3) @ y[..., None])[..., 0]
    return quadrics[..., 3] + ((linear + product) * y).sum(axis=-1), linear + 2 * product


def planes(shell: Shell) -> NDArray:
    """Each face's plane as the quadric of each of its vertices, shape (face, vertex, 16)."""
    quadrics = np.zeros((len(shell.faces), 3, 16))
    quadrics[..., :3], quadrics[..., 4:7] = shell.faces.simplices[:, :3], shell.normals[:, None]
    return quadrics


def followed_sets(
    shell: Shell, level_sets: Sequence[LevelSet], holds: Sequence[NDArray]
) -> NDArray:
    """For each face the level set that it follows, or -1.

    Args:
        shell: The faces.
        level_sets: The user's.
        holds: For each, whether it has all vertices of each (owned cell, facet). Of several, the
            nearest wins.
    """
    faces = shell.faces
    gaps = np.full((len(level_sets) + 1, len(faces)), np.inf)
    gaps[-1] = np.finfo(float).max
    tilts = facet_tilts(shell.macro, faces.cells, faces.facets)[:, None]
    normals = np.repeat(shell.normals[:, None], 3, axis=1)
    is_coplanar = angles(normals, shell.across(normals)) < tilts
    for i, by_cell in enumerate(holds):
        held = by_cell[faces.cells, faces.facets]
        with together(shell.macro.comm):
            surface = Implicit(level_sets, np.where(held, i, -1), planes(shell)[:, 0])
            distances, own = surface.linearised(faces.simplices[:, :3].mean(axis=1), faces.sizes)
        # A face of a flat lid may have all its vertices on the rim.
        cosines = np.abs((own * shell.normals).sum(axis=1))[:, None]
        is_foreign = ~shell.across(np.repeat(held[:, None], 3, axis=1))
        is_lid = (is_coplanar & (is_foreign | (cosines < _ALONG))) | ~(cosines > _ACROSS)
        gaps[i] = np.where(held & ~is_lid.any(axis=1), np.abs(distances), np.inf)
    kinds = gaps.argmin(axis=0)
    return np.where(
        shell.macro.boundary[faces.cells, faces.facets] & (kinds < len(holds)), kinds, -1
    )


def bent(
    shell: Shell, level_sets: Sequence[LevelSet], kinds: NDArray, quadrics: NDArray
) -> Patches:
    """The faces on their surfaces. One that does not find its surface gets offsets of NaN.

    Args:
        shell: The faces.
        level_sets: The user's.
        kinds: For each face, the index of its level set, or -1.
        quadrics: Shape (face, vertex, 16). Without a level set, a face follows their blend.
    """
    faces, weights, on_edges = shell.faces, barycentric(Patches.samples()), Patches.edge_samples()
    flat, ends = weights @ faces.simplices[:, :3], facet_corners(2)
    by_edge = np.repeat(kinds[:, None], 3, axis=1), quadrics[:, ends]
    sides = by_edge, tuple(map(shell.across, by_edge))
    t = weights[on_edges[0], 2]
    with together(shell.macro.comm):
        blends = [(own, _blended(q, np.c_[1 - t, t])) for own, q in sides]
        along = _projected(flat[:, on_edges], faces.sizes, level_sets, blends) - flat[:, on_edges]
        along -= np.c_[1 - t, t] @ along[:, :, [0, -1]]  # the vertices stay where they are
        surface = [(kinds, _blended(quadrics, weights))]
        offsets = _projected(flat + _spanned(along), faces.sizes, level_sets, surface) - flat
        offsets -= weights @ offsets[:, :3]
        offsets[:, on_edges] = along
    return faces.through(offsets)


def _blended(quadrics: NDArray, weights: NDArray) -> NDArray:
    """The sums of quadrics (..., vertex, 16) with weights (point, vertex): (..., point, 16)."""
    moved = quadrics.copy()
    moved[..., :3] = quadrics[..., :1, :3]
    moved[..., 3], moved[..., 4:7] = quadric_jets(quadrics, moved[..., :3])
    blend = weights @ moved
    blend[..., :3] = moved[..., :1, :3]
    return blend


def _projected(
    starts: NDArray,
    sizes: NDArray,
    level_sets: Sequence[LevelSet],
    surfaces: Sequence[tuple[NDArray, NDArray]],
) -> NDArray:
    """Points (face, ..., point, coordinate) moved onto one or two surfaces. Not collective.

    Each surface is given as kinds (face, ...) and quadrics (face, ..., point, 16). The method is
    Levenberg and Marquardt's, which does not mind if two surfaces are tangent or the same.
    """
    x, shape = starts.reshape(-1, 3).copy(), starts.shape[:-1]
    sizes = np.broadcast_to(sizes.reshape(-1, *[1] * (len(shape) - 1)), shape).ravel()
    implicit = [
        Implicit(level_sets, np.broadcast_to(kinds[..., None], shape).ravel(), q.reshape(-1, 16))
        for kinds, q in surfaces
    ]
    active, gaps = np.arange(len(x)), np.zeros(len(x))
    for _ in range(_STEPS):
        jets = [surface.select(active).linearised(x[active], sizes[active]) for surface in implicit]
        distances, normals = (np.stack(parts, axis=1) for parts in zip(*jets, strict=True))
        gaps[active] = np.linalg.norm(distances, axis=1)
        goes_on = gaps[active] > _ARRIVED * (np.abs(x[active]).max(axis=1) + sizes[active]) / 10
        active, distances, normals = active[goes_on], distances[goes_on], normals[goes_on]
        if not len(active):
            break
        damping = (gaps[active] / sizes[active]) ** 2 + _ARRIVED
        gram = normals @ normals.swapaxes(1, 2) + damping[:, None, None] * np.eye(len(implicit))
        x[active] -= (np.linalg.solve(gram, distances[..., None]) * normals).sum(axis=1)
    x[~(gaps < _ON_SURFACE * sizes)] = np.nan
    return x.reshape(starts.shape)


def is_sound(patches: Patches) -> NDArray:
    """Whether each patch is free of folds, and faces as its flat face does. Not collective."""
    middle = cross_product(patches.frame(np.full((1, 2), 1 / 3)))
    others = cross_product(
        np.concatenate([patches.axes[:, None, :-1], patches.frame(patches.samples())], axis=1)
    )
    return ((others * middle).sum(axis=2) > 0).all(axis=1)
