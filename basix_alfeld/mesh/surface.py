"""The shape of a support or a seam: how well its normals are known, and where it bends.

Arrays of facets have shape (owned cell, local facet, ...).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..arrays import padded_groups
from ..parallel.exchange import Route
from .macro import Ancestry, MacroMesh, curved_indices, facet_entities, spanned_entities
from .quality import CORNER_ANGLE, ROUNDING, facet_areas, facet_tilts, least_turns

# Shallow corners look like a curve if their facets face many ways. A few are enough if the corners
# are clearly more than rounding. Each pair is a number of normals and the distance that parts two.
_CLEAR_BENDS, _ANY_BENDS = (6, 0.01), (24, 0.05)
_FLAT = 1e-12  # the angle that round-off leaves between the normals of one plane
_RIDGE_TILT = 0.25  # times the turn: how wrong the mean normal of one side of a ridge may be


def coarsened(facets: NDArray, ancestry: Ancestry) -> NDArray:
    """The facets of a coarser mesh that hold some of these."""
    tdim = ancestry.macro.tdim
    within = spanned_entities(tdim, tdim - 1, ancestry.simplices)
    cells, local = np.nonzero(facets & (within >= 0))
    coarse = np.zeros_like(ancestry.macro.boundary)
    coarse[ancestry.cells[cells], within[cells, local]] = True
    return coarse


class _AtVertices(NamedTuple):
    """What each facet meets at each of its vertices. Shape (facet, vertex, ...)."""

    normal: NDArray  # averaged with the neighbours' that are not across a true corner
    turn: NDArray  # the largest angle to those neighbours
    sharp: NDArray  # whether there is a true corner


class Surface:
    """Some facets, judged on the mesh that theirs was refined from, which alone has true vertices.

    The constructor is collective. Facets that are truly curved for functions of the given degree
    are none of its business.

    Attributes:
        tilt: For each facet, the angle by which its normal may be wrong.
        curved: In 3D, whether each facet stands for a piece of a curved surface.
        looks_curved: Whether there are many shallow corners that are not known to be curves.
    """

    def __init__(self, macro: MacroMesh, marked: NDArray, curved: bool, degree: int = 1):
        self.macro, self._root = macro, macro.ancestors()[-1]
        root = self._root.macro
        root_marked = coarsened(marked, self._root)
        cells, facets = np.nonzero(root.boundary | root_marked)
        normals, tilt = root.outward_normals(cells, facets), facet_tilts(root, cells, facets)
        diameters, weights = _facet_shapes(root, cells, facets)
        is_arc = curved_indices(root, root.curved_for(degree))[cells, facets] >= 0
        around = _at_vertices(root, cells, facets, normals, weights, is_arc)

        # A supported flat facet is bent if it meets a neighbour at a shallow angle that is real.
        turn = around.turn.max(axis=1, initial=0)
        is_bent = (turn > least_turns(root, diameters, tilt)) & root_marked[cells, facets] & ~is_arc
        is_meant = curved | root.stands_for_curve[cells, facets]
        suspect = is_bent & ~is_meant
        clear = suspect & (turn > 2 * tilt)  # more than both normals can be wrong by
        self.looks_curved = _face_many_ways(macro.comm, normals[clear], *_CLEAR_BENDS)
        self.looks_curved |= _face_many_ways(macro.comm, normals[suspect], *_ANY_BENDS)

        is_curved = is_bent & is_meant & (macro.tdim == 3)
        at_ridge = is_curved & around.sharp.any(axis=1)
        tilt = np.where(at_ridge, np.maximum(tilt, _RIDGE_TILT * turn), tilt)
        self._pass_down(cells, facets, around.normal, tilt, is_curved)

    def _pass_down(
        self, cells: NDArray, facets: NDArray, normals: NDArray, tilt: NDArray, is_curved: NDArray
    ) -> None:
        """Give each facet of the refined mesh what was found for the root's facet that it lies in.

        Those that lie in none have the index -1, which picks a last, plain entry.
        """
        tdim, count = self.macro.tdim, len(cells)
        index = np.full((self._root.macro.num_owned, tdim + 2), -1)
        index[cells, facets] = np.arange(count)
        within = spanned_entities(tdim, tdim - 1, self._root.simplices)
        self._index = index[self._root.cells[:, None], within]
        self._normals = np.zeros((count + 1, tdim + 1, tdim))  # at the vertices of the root's cell
        self._normals[np.arange(count)[:, None], facet_entities(tdim, 0)[facets]] = normals
        self.tilt = np.append(tilt, ROUNDING)[self._index]
        self.curved = np.append(is_curved, False)[self._index]

    def normals(self, cells: NDArray, facet: int, entity: tuple[int, ...]) -> NDArray:
        """The outward normals (cell, coordinate) of a local facet at one of its entities."""
        flat = self.macro.outward_normals(cells, np.full(len(cells), facet))
        centre = self._root.simplices[cells][:, list(entity)].mean(axis=1)
        smooth = np.einsum("cv,cvx->cx", centre, self._normals[self._index[cells, facet]])
        return np.where(self.curved[cells, facet, None], smooth, flat)


def _facet_shapes(macro: MacroMesh, cells: NDArray, facets: NDArray) -> tuple[NDArray, NDArray]:
    """Facets' diameters, and weights (facet, vertex) for normals that are exact on a sphere.

    A weight is the facet's area over the squared lengths of its edges at that vertex.
    """
    x = macro.facet_vertices(cells, facets)
    lengths = np.linalg.norm(x[:, :, None] - x[:, None], axis=3)
    products = (lengths + np.eye(macro.tdim)).prod(axis=2)
    return lengths.max(axis=(1, 2)), facet_areas(macro, cells, facets)[:, None] / products**2


def _at_vertices(
    macro: MacroMesh,
    cells: NDArray,
    facets: NDArray,
    normals: NDArray,
    weights: NDArray,
    is_arc: NDArray,
) -> _AtVertices:
    """Ask each vertex's owner, who alone hears of all its facets. Collective."""
    tdim, (index_map, of_cell) = macro.tdim, macro.entities[0]
    vertices = of_cell[cells[:, None], facet_entities(tdim, 0)[facets]]
    route, arrived = Route.to_owners(index_map, vertices.ravel())

    def sent(by_facet: NDArray) -> NDArray:
        return route.send(np.repeat(by_facet, tdim, axis=0))

    is_interior = sent(~macro.boundary[cells, facets])
    answers = _compare(
        arrived, sent(normals), route.send(weights.ravel()), is_interior, sent(is_arc)
    )
    return _AtVertices(*(route.reply(a).reshape(*vertices.shape, *a.shape[1:]) for a in answers))


def _compare(
    vertices: NDArray, normals: NDArray, weights: NDArray, is_interior: NDArray, is_arc: NDArray
) -> _AtVertices:
    """Compare each facet with the others at the same vertex. Arrays have a row for each meeting."""
    distinct, members = padded_groups(vertices)
    others = members[np.searchsorted(distinct, vertices)]  # (meeting, other), padded with -1
    exists, theirs = others >= 0, normals[others]

    # Two facets inside the domain may have been seen from opposite sides.
    both_inside = is_interior[others] & is_interior[:, None]
    cosines = np.einsum("mx,mox->mo", normals, theirs)
    theirs = theirs * np.where(both_inside, np.sign(cosines), 1)[..., None]

    chords = np.linalg.norm(theirs - normals[:, None], axis=2)
    angles = 2 * np.arcsin(np.minimum(chords / 2, 1))  # accurate when small, unlike arccos
    is_near = exists & (angles < CORNER_ANGLE) & (is_interior[others] == is_interior[:, None])
    mean = np.einsum("mo,mox->mx", is_near * weights[others], theirs)
    is_turn = is_near & ~is_arc[others] & (angles > _FLAT)
    return _AtVertices(
        normal=mean / np.linalg.norm(mean, axis=1, keepdims=True),
        turn=np.where(is_turn, angles, 0).max(axis=1),
        sharp=(exists & ~is_near).any(axis=1),
    )


def _face_many_ways(comm: MPI.Comm, normals: NDArray, many: int, resolution: float) -> bool:
    """Whether all ranks together have that many distinct normals. Collective."""
    distinct = np.unique(np.round(normals / resolution).astype(int), axis=0)[:many]
    return len(np.unique(np.concatenate(comm.allgather(distinct)), axis=0)) >= many
