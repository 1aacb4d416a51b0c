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


def coordinate_terms(macro: MacroMesh, site: Site) -> tuple[NDArray, NDArray]:
    """x as coefficients (coordinate, term, cell) of a table (subcell, 1, point, term).

    Each point is measured from a vertex of its own entity, so it stays on that entity's planes.
    """
    rule, vertices = site.rule, site.take(macro.vertices)
    if __name__ not in rule.tables:
        firsts = np.argmax(rule.barycentric != 0, axis=2)
        origins = np.unique(firsts).tolist()
        weights = [np.insert(np.delete(rule.barycentric, v, 2), macro.tdim, 1, 2) for v in origins]
        table = [w * (firsts == v)[..., None] for v, w in zip(origins, weights, strict=True)]
        rule.tables[__name__] = origins, np.concatenate(table, axis=2)[:, None]
    origins, table = rule.tables[__name__]
    terms = []
    for v in origins:
        terms += [*(np.delete(vertices, v, axis=0) - vertices[v]), vertices[v]]
    return np.stack(terms, axis=1), table


def vertex_offsets(macro: MacroMesh, site: Site) -> NDArray:
    """From the macro cell's vertex 0 to the subcell's vertices, with the vertex as first axis."""
    vertices = site.take(macro.vertices)
    offsets = np.einsum("svb,bxc->vxsc", site.rule.simplices, vertices - vertices[0])
    return offsets[..., None, :]


def _vertices(macro: MacroMesh, site: Site) -> NDArray:
    return np.einsum("svb,bxc->vxsc", site.rule.simplices, site.take(macro.vertices))[..., None, :]


def _edge_vectors(simplices: NDArray) -> NDArray:
    """From each edge's second vertex to its first, as FFCx has them."""
    first, second = np.transpose(sub_simplices(len(simplices) - 1, 1))
    return simplices[first] - simplices[second]


def _jacobian(macro: MacroMesh, site: Site) -> NDArray:
    simplices = vertex_offsets(macro, site)
    return (simplices[1:] - simplices[0]).swapaxes(0, 1)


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
    return _edge_vectors(vertex_offsets(macro, site)[list(facet)])


def facet_derivative(macro: MacroMesh, site: Site, order: int) -> NDArray:
    """A derivative of the curve of a triangle's facet, which runs with the cell on its left.

    Order 0 is the way from the points to the curve, on which they lie.
    """
    facet = _entity(macro, site, 1)
    if site.rule.on_arcs and order:
        arcs, t = site.rule.on_arcs
        values = arcs.tangents(t) if order == 1 else arcs.offsets(t, order)
        return (values.T * arcs.sense**order)[:, None]
    simplices = vertex_offsets(macro, site)
    a, b = simplices[list(sub_simplices(2, 1)[facet])]
    (x, y), (inward_x, inward_y) = b - a, simplices[facet] - a
    return (order == 1) * np.sign(x * inward_y - y * inward_x) * (b - a)


COORDINATE = "SpatialCoordinate"
QUANTITIES: dict[str, Quantity] = {
    "Jacobian": _jacobian,
    "CellVertices": _vertices,
    "CellOrigin": lambda macro, site: _vertices(macro, site)[0],
    "CellEdgeVectors": lambda macro, site: _edge_vectors(vertex_offsets(macro, site)),
    "FacetEdgeVectors": _facet_edge_vectors,
    "ReferenceNormal": _tabulated(basix.cell.facet_outward_normals),
    "CellFacetJacobian": _tabulated(basix.cell.facet_jacobians),
    "CellRidgeJacobian": _tabulated(basix.cell.edge_jacobians, codimension=2),
    "ReferenceCellVolume": lambda macro, _: np.array(1 / factorial(macro.tdim)),
    "ReferenceFacetVolume": lambda macro, _: np.array(1 / factorial(macro.tdim - 1)),
}
