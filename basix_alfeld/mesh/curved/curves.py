"""Give a split mesh its curved boundary: from its geometry, its vertices or level sets.

Calls are collective.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import basix
import numpy as np
from numpy.typing import NDArray

from ...parallel.exchange import Route, anywhere
from ...parallel.failures import together, warn_once
from ...reference.polynomials import barycentric, lagrange_element, sub_simplices
from ..macro import Ancestry, MacroMesh, arc_indices, facet_entities, spanned_entities
from ..quality import facet_tilts
from . import levelsets
from .arcs import SAMPLES, Arcs, chords_as_arcs, edge_ends
from .fans import check_arcs
from .levelsets import LevelSet
from .outline import Outline, too_coarse

_ROUND_OFF = 1e-13  # of a coordinate, after a root has been found


def bend(macro: MacroMesh, curved: bool | Sequence[LevelSet], order: NDArray) -> None:
    """Set `macro.arcs` or, in 3D, `macro.stands_for_curve`.

    Args:
        macro: A mesh that has neither.
        curved: As for `alfeld_split`.
        order: The parent's local vertex for each of a macro cell's, shape (cell, vertex).
    """
    is_high_order = macro.parent.geometry.cmaps[0].degree > 1
    if macro.tdim == 1 or not (curved or is_high_order):
        return
    if is_high_order and curved is True:  # straight edges with nodes on them say nothing more
        is_high_order = anywhere(
            macro.comm, (_bent_by_geometry(macro, order) & macro.boundary).any()
        )
    if not isinstance(curved, bool):
        followers = _facets_on(macro, curved)
        facets = np.any(followers, axis=0)
    else:
        facets = _bent_by_geometry(macro, order) if is_high_order else np.array(macro.boundary)
    if not isinstance(curved, bool) or is_high_order:
        # In 3D a curved edge of the boundary bends the inner faces at it too.
        is_apart = (macro.tdim == 2) | (
            _outer_vertices(macro)[:, facet_entities(macro.tdim, 0)].sum(axis=2) < 2
        )
        _warn_of_inner_facets(macro, facets & ~macro.boundary & is_apart)

    if macro.tdim == 3:
        macro.stands_for_curve = facets & macro.boundary
        if anywhere(macro.comm, macro.stands_for_curve.any()):
            message = (
                "In 3D the domain is the polyhedron of the mesh's vertices, so a curved boundary "
                "is only second-order accurate, whatever the degree. Mesh it finely."
            )
            warn_once(macro.comm, message)
        return

    outline = Outline(macro, macro.boundary)
    if not isinstance(curved, bool):
        arcs = _following(outline, curved, followers)
    elif is_high_order:
        offsets = _geometry_offsets(macro, order, *np.nonzero(macro.boundary))
        arcs = outline.interpolated(outline.edges.through(offsets))
    else:
        if corners := outline.coarse_corners(macro.boundary):
            warn_once(macro.comm, too_coarse(corners))
        arcs = outline.traced(keeps_corners=True)
    set_arcs(macro, arcs)


def set_arcs(macro: MacroMesh, arcs: Arcs) -> None:
    """Make the domain end at these arcs of owned cells."""
    with together(macro.comm):
        check_arcs(macro, arcs)
    if anywhere(macro.comm, len(arcs)):
        macro.arcs = with_ghosts(macro, arcs)


def with_ghosts(macro: MacroMesh, arcs: Arcs) -> Arcs:
    """The arcs of owned cells, and then those of ghost cells."""
    ghosts = np.arange(macro.num_owned, macro.num_cells)
    route, asked = Route.to_owners(macro.entities[-1].index_map, ghosts)
    index = arc_indices(macro, arcs)[asked]
    cells, facets = np.nonzero(route.reply(index) >= 0)
    extra = chords_as_arcs(
        macro.vertices, np.r_[arcs.cells, ghosts[cells]], np.r_[arcs.facets, facets]
    )
    for own, all_rows in (arcs.series, extra.series), (arcs.tilt, extra.tilt):
        padded = np.concatenate([own, np.zeros((1, *own.shape[1:]))])
        all_rows[:] = np.concatenate([own, route.reply(padded[index])[cells, facets]])
    return extra


def inherited(macro: MacroMesh, ancestry: Ancestry, arcs: Arcs, pinned: bool) -> Arcs:
    """The pieces of a coarser mesh's arcs that belong to owned cells. Not collective.

    They are pinned if the mesh's vertices have been moved onto the arcs.
    """
    within = spanned_entities(2, 1, ancestry.simplices)
    index = arc_indices(ancestry.macro, arcs)[ancestry.cells[:, None], within]
    cells, facets = np.nonzero((within >= 0) & (index >= 0))
    whole = arcs[index[cells, facets]]
    ends = ancestry.simplices[cells[:, None], edge_ends(facets), edge_ends(whole.facets)[:, 1:]]
    pieces = chords_as_arcs(macro.vertices, cells, facets)
    offsets = whole.offsets(ends[:, :1] * (1 - SAMPLES) + ends[:, 1:] * SAMPLES)
    tilt = whole.tilt[:, :1] * (1 - ends) + whole.tilt[:, 1:] * ends
    return replace(pieces.through(offsets, pinned), tilt=tilt)


def _geometry_offsets(macro: MacroMesh, order: NDArray, cells: NDArray, facets: NDArray) -> NDArray:
    """How far the parent's geometry is from flat facets, shape (facet, point, coordinate).

    On edges the points are `SAMPLES`. Not collective.
    """
    tdim, geometry = macro.tdim, macro.parent.geometry
    degree, variant = geometry.cmaps[0].degree, basix.LagrangeVariant(geometry.cmaps[0].variant)
    element = basix.create_element(basix.ElementFamily.P, macro.cell_type, degree, variant)
    on_facet = barycentric(
        SAMPLES[:, None] if tdim == 2 else np.array(lagrange_element(2, degree).points)
    )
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
    offsets = _geometry_offsets(macro, order, cells, facets)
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
