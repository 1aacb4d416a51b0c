"""Give a split mesh its curved boundary: from its geometry, its vertices or level sets.

Calls are collective.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import basix
import numpy as np
from numpy.typing import NDArray

from ...parallel.exchange import Route, anywhere, local_size, share
from ...parallel.failures import together, warn_once
from ...reference.polynomials import barycentric, lagrange_element, sub_simplices
from ..macro import Ancestry, MacroMesh, curved_indices, facet_entities, spanned_entities
from ..quality import facet_tilts
from . import levelsets, surfaces
from .arcs import Arcs
from .facets import MORE_FACETS, CurvedFacets, facet_corners, place_of
from .fans import check_arcs
from .levelsets import LevelSet
from .outline import Outline, too_coarse
from .patches import Patches
from .quadrics import fitted_quadrics

_ROUND_OFF = 1e-13  # of a coordinate, after a root has been found
_ROUGH = 0.05  # a tilt that smooth surfaces have only on coarse meshes, and missed creases on all
_LEVEL_SETS = "Level sets, as in curved=[phi, ...], give the exact surface."

Curved = TypeVar("Curved", bound=CurvedFacets)


def bend(macro: MacroMesh, curved: bool | Sequence[LevelSet], order: NDArray) -> None:
    """Set `macro.curved` and, in 3D, `macro.stands_for_curve`.

    Args:
        macro: A mesh that has neither.
        curved: As for `alfeld_split`.
        order: The parent's local vertex for each of a macro cell's, shape (cell, vertex).
    """
    is_high_order = macro.parent.geometry.cmaps[0].degree > 1
    if macro.tdim == 1 or not (curved or is_high_order):
        return
    level_sets, followers = [] if isinstance(curved, bool) else curved, []
    if level_sets:
        followers = _facets_on(macro, level_sets)
        facets = np.any(followers, axis=0)
    else:
        facets = _bent_by_geometry(macro, order) if is_high_order else np.zeros_like(macro.boundary)
    # In 3D a curved edge of the boundary bends the inner faces at it too.
    outer_vertices = _outer_vertices(macro)[:, facet_entities(macro.tdim, 0)].sum(axis=2)
    _warn_of_inner_facets(
        macro, facets & ~macro.boundary & ((macro.tdim == 2) | (outer_vertices < 2))
    )

    # Flat facets with nodes on them say no more than their vertices do.
    is_traced = curved is True and not anywhere(macro.comm, (facets & macro.boundary).any())
    geometry = None if level_sets or is_traced else order
    if macro.tdim == 2:
        set_curved(macro, _arcs(macro, level_sets, followers, geometry))
        return
    macro.stands_for_curve = (facets | is_traced) & macro.boundary
    if anywhere(macro.comm, macro.stands_for_curve.any()):
        set_curved(macro, _patches(macro, level_sets, followers, geometry))


def _arcs(
    macro: MacroMesh,
    level_sets: Sequence[LevelSet],
    followers: list[NDArray],
    order: NDArray | None,
) -> Arcs:
    """From level sets, or with the cells' `order` from the geometry, or else from the vertices."""
    outline = Outline(macro, macro.boundary)
    if level_sets:
        return _following(outline, level_sets, followers)
    if order is not None:
        cells, facets = np.nonzero(macro.boundary)
        offsets = _geometry_offsets(macro, order, cells, facets, Arcs.samples())
        return outline.interpolated(outline.edges.through(offsets))
    if corners := outline.coarse_corners(macro.boundary):
        warn_once(macro.comm, too_coarse(corners))
    return outline.traced(keeps_corners=True)


def _patches(
    macro: MacroMesh,
    level_sets: Sequence[LevelSet],
    followers: list[NDArray],
    order: NDArray | None,
) -> Patches:
    """The same in 3D. If a face cannot follow its surface, there are none."""
    shell = surfaces.Shell(macro)
    faces, kinds = shell.faces, np.full(len(shell.faces), -1)
    if level_sets:
        kinds = surfaces.followed_sets(shell, level_sets, followers)
        patches = surfaces.bent(shell, level_sets, kinds, surfaces.planes(shell))
    elif order is not None:
        offsets = _geometry_offsets(macro, order, faces.cells, faces.facets, Patches.samples())
        patches = faces.through(offsets)
    else:
        patches = surfaces.bent(shell, [], kinds, fitted_quadrics(shell))
    if place := place_of(macro.comm, faces[~surfaces.is_sound(patches)]):
        message = (
            f"The mesh is too coarse for its surface at {place}, where a face cannot follow it. So "
            "the domain stays the polyhedron of the vertices, which is second-order accurate and "
            f"can only be clamped. Use smaller faces there ({MORE_FACETS}, and more for a thin "
            "wall)." + ("" if level_sets or order is not None else f" {_LEVEL_SETS}")
        )
        warn_once(macro.comm, message)
        return faces[:0]
    patches = shell.with_tilts(patches, is_rough=not level_sets)
    is_traced = not level_sets and order is None
    is_rough = patches.tilt.max(axis=1) > _ROUGH
    if is_traced and (place := place_of(macro.comm, patches[is_rough])):
        message = (
            f"The vertices near {place} fit no smooth surface well, so curved=True may have "
            "changed the part's shape: a chamfer, a groove or a narrow flat is rounded off. "
            f"{_LEVEL_SETS}"
        )
        warn_once(macro.comm, message)
    return patches


def set_curved(macro: MacroMesh, curved: CurvedFacets) -> None:
    """Make the domain end at these facets of owned cells."""
    if isinstance(curved, Arcs):
        with together(macro.comm):
            check_arcs(macro, curved)
    if anywhere(macro.comm, len(curved)):
        macro.curved = with_ghosts(macro, curved)


def with_ghosts(macro: MacroMesh, curved: Curved) -> Curved:
    """The curved facets of owned cells, and then those of ghost cells."""
    ghosts = np.arange(macro.num_owned, macro.num_cells)
    route, asked = Route.to_owners(macro.entities[-1].index_map, ghosts)
    index = curved_indices(macro, curved)[asked]
    cells, facets = np.nonzero(route.reply(index) >= 0)
    every = curved.flat(
        macro.vertices, np.r_[curved.cells, ghosts[cells]], np.r_[curved.facets, facets]
    )
    for name in "series", "tilt", "lean":
        own, all_rows = getattr(curved, name), getattr(every, name)
        padded = np.concatenate([own, np.zeros((1, *own.shape[1:]))])
        all_rows[:] = np.concatenate([own, route.reply(padded[index])[cells, facets]])
    return every


def inherited(macro: MacroMesh, ancestry: Ancestry, curved: Curved, pinned: bool) -> Curved:
    """The parts of a coarser mesh's curved facets that belong to owned cells. Not collective.

    They may be pinned if all the mesh's vertices have been moved onto those facets.
    """
    tdim, corners = macro.tdim, facet_corners(macro.tdim)
    within = spanned_entities(tdim, tdim - 1, ancestry.simplices)
    index = curved_indices(ancestry.macro, curved)[ancestry.cells[:, None], within]
    cells, facets = np.nonzero((within >= 0) & (index >= 0))
    whole = curved[index[cells, facets]]
    own = ancestry.simplices[
        cells[:, None, None], corners[facets, :, None], corners[whole.facets, None]
    ]
    return whole.within(curved.flat(macro.vertices, cells, facets), own, pinned)


def midpoint_offsets(macro: MacroMesh) -> NDArray:
    """From the middle of each edge to the curved boundary, shape (cell, edge, coordinate)."""
    curved, (index_map, of_cell), tdim = macro.curved, macro.parent_entities[1], macro.tdim
    assert curved is not None
    middles = np.eye(tdim)[np.array(sub_simplices(tdim - 1, 1))].mean(axis=1)[:, 1:]
    offsets = np.full((local_size(index_map), tdim), -np.inf)
    edges = of_cell[curved.cells[:, None], facet_entities(tdim, 1)[curved.facets]]
    offsets[edges] = curved.offset(middles)
    return np.nan_to_num(share(index_map, offsets), neginf=0)[of_cell]


def _geometry_offsets(
    macro: MacroMesh, order: NDArray, cells: NDArray, facets: NDArray, s: NDArray
) -> NDArray:
    """How far the parent's geometry is from flat facets, shape (facet, point, coordinate).

    The points have the parameters s. Not collective.
    """
    tdim, geometry = macro.tdim, macro.parent.geometry
    degree, variant = geometry.cmaps[0].degree, basix.LagrangeVariant(geometry.cmaps[0].variant)
    element = basix.create_element(basix.ElementFamily.P, macro.cell_type, degree, variant)
    on_facet = barycentric(s)
    vertices = order[cells[:, None], np.array(sub_simplices(tdim, tdim - 1))[facets]]
    kinds, kind_of = np.unique(vertices, axis=0, return_inverse=True)
    offsets = np.zeros((len(cells), len(on_facet), tdim))
    for i, kind in enumerate(kinds):
        points, chosen = on_facet @ np.eye(tdim + 1)[kind], kind_of.ravel() == i
        weights = np.array(element.tabulate(0, np.ascontiguousarray(points[:, 1:])))[0, ..., 0]
        weights[:, : tdim + 1] -= points
        x_dofs = geometry.x[geometry.dofmaps[0][cells[chosen]], :tdim]
        offsets[chosen] = weights @ (x_dofs - x_dofs[:, :1])
    return offsets


def _bent_by_geometry(macro: MacroMesh, order: NDArray) -> NDArray:
    """The facets (owned cell, facet) that leave their plane by more than rounding."""
    cells, facets = np.indices(macro.boundary.shape).reshape(2, -1)
    degree = macro.parent.geometry.cmaps[0].degree
    nodes = np.array(lagrange_element(macro.tdim - 1, degree).points)
    offsets = _geometry_offsets(macro, order, cells, facets, nodes)
    heights = np.abs(offsets @ macro.outward_normals(cells, facets)[..., None]).max(axis=(1, 2))
    sizes = np.linalg.norm(np.ptp(macro.facet_vertices(cells, facets), axis=1), axis=1)
    return (4 * heights > sizes * facet_tilts(macro, cells, facets)).reshape(macro.boundary.shape)


def _outer_vertices(macro: MacroMesh) -> NDArray:
    """Whether each (owned cell, vertex) lies on the boundary."""
    in_facet = (facet_entities(macro.tdim, 0)[..., None] == np.arange(macro.tdim + 1)).any(axis=1)
    vertices = macro.entities[0]
    marks = vertices.spread((macro.boundary @ in_facet).astype(np.int8))
    return marks[vertices.of_cell[: macro.num_owned]] > 0


def _facets_on(macro: MacroMesh, level_sets: Sequence[LevelSet]) -> list[NDArray]:
    """For each level set, the facets (owned cell, facet) whose vertices all lie on it."""
    tdim, owned = macro.tdim, macro.num_owned
    points, sizes = macro.vertices[..., :owned].transpose(2, 0, 1), macro.diameters[:owned, None]
    cells, facets = np.indices(macro.boundary.shape).reshape(2, -1)
    tolerances = sizes * facet_tilts(macro, cells, facets).reshape(-1, tdim + 1).min(
        1, keepdims=True
    )
    of_facet, is_outer = facet_entities(tdim, 0), _outer_vertices(macro)
    # An inner facet that only joins vertices of the boundary is no part of the curve.
    may_follow = macro.boundary | ~is_outer[:, of_facet].all(axis=2)
    found = []
    for i, phi in enumerate(level_sets):
        with together(macro.comm):
            on_set = levelsets.lies_on(phi, points, sizes, tolerances)
        found.append(on_set[:, of_facet].all(axis=2) & may_follow)
        if not anywhere(macro.comm, found[-1].any()):
            values = np.abs(levelsets.values(phi, points[is_outer]))
            mine = [(values[j], points[is_outer][j].tolist()) for j in np.argsort(values)[:1]]
            value, point = min(macro.comm.allreduce(mine), default=(np.nan, None))
            raise ValueError(
                f"No edge of the mesh lies on level set {i} of `curved`. On the boundary it is "
                f"nearest to zero at the vertex {point}, where its size is {value:.3g}. Check the "
                "function, and put the mesh's vertices on the curve."
            )
    return found


def _following(outline: Outline, level_sets: Sequence[LevelSet], followers: list[NDArray]) -> Arcs:
    """The bent arcs. An edge that lies on several level sets follows the first."""
    macro, edges, series = outline.macro, outline.edges, outline.edges.series.copy()
    with together(macro.comm):
        first = np.argmax([*followers, macro.boundary], axis=0)[edges.cells, edges.facets]
        for i, phi in enumerate(level_sets):
            series[first == i] = levelsets.followed(phi, edges[first == i]).series
    arcs = replace(edges, series=series)
    round_off = _ROUND_OFF * np.abs(arcs.simplices).max(axis=(1, 2), initial=0)
    return outline.with_tilts(arcs, arcs.bulges * arcs.lengths > round_off, False, 0)


def _warn_of_inner_facets(macro: MacroMesh, facets: NDArray) -> None:
    mine = macro.facet_vertices(*np.nonzero(facets))[:1].tolist()
    if examples := macro.comm.allreduce(mine):
        message = (
            "Curved facets inside the domain or on its periodic sides, such as the one with the "
            f"vertices {examples[0]}, are taken as straight. An interface there is second-order "
            "accurate. For a support there, pass curved=True to dirichletbc."
        )
        warn_once(macro.comm, message)
