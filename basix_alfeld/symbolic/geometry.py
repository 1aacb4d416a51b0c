"""The geometric quantities to which UFL lowers all others. They describe the split mesh's cells."""

from __future__ import annotations

from collections.abc import Callable
from math import factorial
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from ..mesh.curved.facets import cross_product
from ..mesh.macro import MacroMesh
from ..reference.polynomials import sub_simplices
from ..space.points import Site
from .graph import CURVE, LEAN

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


def facet_derivative(macro: MacroMesh, site: Site, along: tuple[int, ...]) -> NDArray:
    """A derivative of a facet, whose first parameter runs so that its normal leaves the cell.

    With no derivative it is the way from the points to the facet, on which they lie.
    """
    facet, order = _entity(macro, site, 1), sum(along)
    if site.rule.on_curved and order:
        curved, s = site.rule.on_curved
        values = curved.frame(s)[:, :, along.index(1)] if order == 1 else curved.offset(s, along)
        return (values.T * curved.sense ** along[0])[:, None]
    simplices = vertex_offsets(macro, site)
    first, *others = simplices[list(sub_simplices(macro.tdim, macro.tdim - 1)[facet])]
    if order != 1:
        return 0 * first
    normal = cross_product(np.moveaxis(others - first, (0, 1), (-2, -1)))
    sense = -np.sign((np.moveaxis(normal, -1, 0) * (simplices[facet] - first)).sum(axis=0))
    return (others[along.index(1)] - first) * sense ** along[0]


def facet_lean(macro: MacroMesh, site: Site, along: tuple[int, ...]) -> NDArray:
    """A derivative of a curved facet's `lean`, by the parameters of `facet_derivative`."""
    assert site.rule.on_curved is not None
    curved, s = site.rule.on_curved
    return ((curved.terms(s, along) @ curved.lean).T * curved.sense ** along[0])[:, None]


ON_FACETS = {CURVE: facet_derivative, LEAN: facet_lean}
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
