"""The shape of a supported boundary: how well its normals are known, and where it bends.

Arrays of facets have shape (owned cell, local facet, ...).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..arrays import padded_groups
from ..mesh.macro import Ancestry, MacroMesh, arc_indices, facet_entities, spanned_entities
from ..mesh.parallel import Route
from ..mesh.quality import CORNER_ANGLE, ROUNDING, facet_areas, facet_tilts, least_turns


def coarsened(facets: NDArray, ancestry: Ancestry) -> NDArray:
    """The facets of a coarser mesh that hold some of these."""
    tdim = ancestry.macro.tdim
    within = spanned_entities(tdim, tdim - 1, ancestry.corners)
    cells, local = np.nonzero(facets & (within >= 0))
    coarse = np.zeros_like(ancestry.macro.boundary)
    coarse[ancestry.cells[cells], within[cells, local]] = True
    return coarse


class _Corners(NamedTuple):
    """What each facet meets at each of its vertices. Shape (facet, vertex, ...)."""

    normal: NDArray  # averaged with the neighbours' that are not across a true corner
    kink: NDArray  # the largest angle to those neighbours
    sharp: NDArray  # whether there is a true corner


class Surface:
    """Some facets, judged on the mesh that theirs was refined from, which alone has true vertices.

    The constructor is collective.

    Attributes:
        tilt: For each facet, the angle by which its normal may be wrong.
        curved: In 3D, whether each facet stands for a piece of a curved surface.
        looks_curved: Whether there are many shallow corners that are not known to be curves.
    """

    def __init__(self, macro: MacroMesh, marked: NDArray, curved: bool):
        self.macro, self._root = macro, macro.ancestors()[-1]
        root, tdim, comm = self._root.macro, macro.tdim, macro.comm
        root_marked = coarsened(marked, self._root)
        cells, facets = np.nonzero(root.boundary | root_marked)
        normals, tilt = root.outward_normals(cells, facets), facet_tilts(root, cells, facets)
        size, weights = _facet_shapes(root, cells, facets)
        is_arc = arc_indices(root, root.arcs)[cells, facets] >= 0
        corners = _corners(root, cells, facets, normals, weights, is_arc)
        kink = corners.kink.max(axis=1, initial=0)
        bent = (kink > least_turns(root, size, tilt)) & root_marked[cells, facets] & ~is_arc
        is_meant = curved | root.stands_for_curve[cells, facets]
        self.looks_curved = (
            _count_directions(comm, normals[bent & ~is_meant & (kink > 2 * tilt)], 0.01) >= 6
            or _count_directions(comm, normals[bent & ~is_meant], 0.05) >= 24
        )
        bent &= is_meant & (tdim == 3)
        # At a ridge the normal is the mean of one side's facets only.
        tilt = np.where(bent & corners.sharp.any(axis=1), np.maximum(tilt, kink / 4), tilt)

        # Pass all this down to the facets of the refined mesh.
        index = np.full((root.num_owned, tdim + 2), -1)  # the last column is for no facet
        index[cells, facets] = np.arange(len(cells))
        within = spanned_entities(tdim, tdim - 1, self._root.corners)
        self._index = index[self._root.cells[:, None], within]
        self._normals = np.zeros((len(cells) + 1, tdim + 1, tdim))
        self._normals[np.arange(len(cells))[:, None], facet_entities(tdim, 0)[facets]] = (
            corners.normal
        )
        self.tilt = np.r_[tilt, ROUNDING][self._index]
        self.curved = np.r_[bent, False][self._index]

    def normals(self, cells: NDArray, facet: int, entity: tuple[int, ...]) -> NDArray:
        """The outward normals (cell, coordinate) of a local facet at one of its entities."""
        flat = self.macro.outward_normals(cells, np.full(len(cells), facet))
        centre = self._root.corners[cells][:, list(entity)].mean(axis=1)
        smooth = np.einsum("cv,cvx->cx", centre, self._normals[self._index[cells, facet]])
        return np.where(self.curved[cells, facet, None], smooth, flat)


def _facet_shapes(macro: MacroMesh, cells: NDArray, facets: NDArray) -> tuple[NDArray, NDArray]:
    """Facets' diameters, and weights (facet, vertex) for normals that are exact on a sphere."""
    x = macro.facet_vertices(cells, facets)
    lengths = np.linalg.norm(x[:, :, None] - x[:, None], axis=3)
    products = (lengths + np.eye(macro.tdim)).prod(axis=2)
    return lengths.max(axis=(1, 2)), facet_areas(macro, cells, facets)[:, None] / products**2


def _corners(
    macro: MacroMesh,
    cells: NDArray,
    facets: NDArray,
    normals: NDArray,
    weights: NDArray,
    is_arc: NDArray,
) -> _Corners:
    tdim, (index_map, of_cell) = macro.tdim, macro.entities[0]
    vertices = of_cell[cells[:, None], facet_entities(tdim, 0)[facets]]
    route, arrived = Route.to_owners(index_map, vertices.ravel())
    interior = route.send(np.repeat(~macro.boundary[cells, facets], tdim).astype(np.int8)) > 0
    is_arc = route.send(np.repeat(is_arc, tdim))
    normals, weights = route.send(np.repeat(normals, tdim, axis=0)), route.send(weights.ravel())

    distinct, members = padded_groups(arrived)
    others = members[np.searchsorted(distinct, arrived)]
    cosines = np.einsum("fx,fox->fo", normals, normals[others])
    signs = np.where(
        interior[others] & interior[:, None], np.sign(cosines), 1
    )  # either side may speak
    chords = np.linalg.norm(signs[..., None] * normals[others] - normals[:, None], axis=2)
    angles = 2 * np.arcsin(np.minimum(chords / 2, 1))
    near = (others >= 0) & (angles < CORNER_ANGLE) & (interior[others] == interior[:, None])
    mean = np.einsum("fo,fox->fx", near * signs * weights[others], normals[others])
    answers = np.c_[
        mean / np.linalg.norm(mean, axis=1, keepdims=True),
        np.where(near & ~is_arc[others] & (angles > 1e-12), angles, 0).max(axis=1),
        ((others >= 0) & ~near).any(axis=1),
    ]
    answers = route.reply(answers).reshape(len(cells), tdim, tdim + 2)
    return _Corners(answers[..., :tdim], answers[..., tdim], answers[..., tdim + 1] > 0)


def _count_directions(comm: MPI.Comm, normals: NDArray, resolution: float) -> int:
    """The number of distinct normals, if it is small. Collective."""
    distinct = np.unique(np.round(normals / resolution).astype(int), axis=0)[:100]
    return len(np.unique(np.concatenate(comm.allgather(distinct)), axis=0))
