"""The geometric quantities to which UFL lowers all others. They describe the split mesh's cells."""

from __future__ import annotations

from collections.abc import Callable
from math import factorial
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from ..mesh.macro import MacroMesh
from ..reference.polynomials import sub_simplices
from ..space.points import Site

# Each gives shape (*the quantity's shape, subcell, point, cell), where an axis may have length 1.
Quantity = Callable[[MacroMesh, Site], NDArray]


def _coordinates(macro: MacroMesh, site: Site) -> NDArray:
    """Each point is measured from a vertex of its own entity, so it stays on its planes."""
    vertices, weights = site.take(macro.vertices), site.rule.barycentric
    origins = np.argmax(weights != 0, axis=2)
    x = np.zeros((macro.tdim, *site.rule.shape, len(site.cells)))
    for origin in np.unique(origins):
        edges = (vertices - vertices[origin]).transpose(1, 0, 2)
        if site.rule.scattered:
            by_cell = weights.reshape(len(site.cells), site.rule.scattered, -1)
            offsets = np.einsum("cqv,xvc->xqc", by_cell, edges)[:, None]
            chosen = origin == origins.reshape(by_cell.shape[:2]).T
        else:
            offsets, chosen = weights @ edges[:, None], origins[..., None] == origin
        np.add(offsets, vertices[origin][:, None, None], out=x, where=chosen.all() or chosen)
    return x


def corner_offsets(macro: MacroMesh, site: Site) -> NDArray:
    """From the macro cell's vertex 0 to the subcell's vertices, with the vertex as first axis."""
    vertices = site.take(macro.vertices)
    offsets = np.einsum("svb,bxc->vxsc", site.rule.corners, vertices - vertices[0])
    return offsets[..., None, :]


def _vertices(macro: MacroMesh, site: Site) -> NDArray:
    return np.einsum("svb,bxc->vxsc", site.rule.corners, site.take(macro.vertices))[..., None, :]


def _edge_vectors(corners: NDArray) -> NDArray:
    """From each edge's second vertex to its first, as FFCx has them."""
    first, second = np.transpose(sub_simplices(len(corners) - 1, 1))
    return corners[first] - corners[second]


def _jacobian(macro: MacroMesh, site: Site) -> NDArray:
    corners = corner_offsets(macro, site)
    return (corners[1:] - corners[0]).swapaxes(0, 1)


def _entity(macro: MacroMesh, site: Site, codimension: int) -> int:
    """The local index of the facet or ridge on which a site lies."""
    entities = sub_simplices(macro.tdim, macro.tdim - codimension)
    if site.rule.entity not in entities:
        raise ValueError(
            "Facet quantities such as FacetNormal have values only on facets, and ridge quantities "
            "only on ridges. Use them in such integrals, or in the data of dirichletbc."
        )
    return entities.index(site.rule.entity)


def _tabulated(table: Callable[[basix.CellType], Any], codimension: int = 1) -> Quantity:
    """A quantity of which Basix has a table by facet or by ridge."""

    def quantity(macro: MacroMesh, site: Site) -> NDArray:
        rows = np.asarray(table(macro.cell_type), dtype=float)
        return rows[..., None, None, None][_entity(macro, site, codimension)]

    return quantity


def _facet_edge_vectors(macro: MacroMesh, site: Site) -> NDArray:
    facet = sub_simplices(macro.tdim, macro.tdim - 1)[_entity(macro, site, 1)]
    return _edge_vectors(corner_offsets(macro, site)[list(facet)])


def facet_derivative(macro: MacroMesh, site: Site, order: int) -> NDArray:
    """A derivative of the curve of a triangle's facet, which runs with the cell on its left.

    Order 0 is the way from the points to the curve, on which they lie.
    """
    facet = _entity(macro, site, 1)
    if site.rule.on_arcs and order:
        arcs, t = site.rule.on_arcs
        values = arcs.tangents(t) if order == 1 else arcs.offsets(t, order)
        return (values.T * arcs.sense**order)[:, None]
    corners = corner_offsets(macro, site)
    a, b = corners[list(sub_simplices(2, 1)[facet])]
    (x, y), (inward_x, inward_y) = b - a, corners[facet] - a
    return (order == 1) * np.sign(x * inward_y - y * inward_x) * (b - a)


QUANTITIES: dict[str, Quantity] = {
    "SpatialCoordinate": _coordinates,
    "Jacobian": _jacobian,
    "CellVertices": _vertices,
    "CellOrigin": lambda macro, site: _vertices(macro, site)[0],
    "CellEdgeVectors": lambda macro, site: _edge_vectors(corner_offsets(macro, site)),
    "FacetEdgeVectors": _facet_edge_vectors,
    "ReferenceNormal": _tabulated(basix.cell.facet_outward_normals),
    "CellFacetJacobian": _tabulated(basix.cell.facet_jacobians),
    "CellRidgeJacobian": _tabulated(basix.cell.edge_jacobians, codimension=2),
    "ReferenceCellVolume": lambda macro, _: np.array(1 / factorial(macro.tdim)),
    "ReferenceFacetVolume": lambda macro, _: np.array(1 / factorial(macro.tdim - 1)),
}
