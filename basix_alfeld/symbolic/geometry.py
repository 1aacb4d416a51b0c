"""The geometric quantities to which UFL lowers all others. They describe the split mesh's cells."""

from __future__ import annotations

from collections.abc import Callable
from math import factorial

import basix
import numpy as np
from numpy.typing import NDArray

from ..mesh.macro import MacroMesh
from ..reference.polynomials import sub_simplices
from ..space.points import Site

# Each gives shape (*the quantity's shape, subcell, point, cell), where an axis may have length 1.
Quantity = Callable[[MacroMesh, Site], NDArray]


def _offsets(macro: MacroMesh, site: Site, points: NDArray) -> NDArray:
    """From vertex 0 to points (subcell, point, axis), shape (axis, subcell, point, cell)."""
    vertices = site.take(macro.vertices)
    edges = (vertices[1:] - vertices[0]).transpose(1, 0, 2)
    return points @ edges[:, None]


def _coordinates(macro: MacroMesh, site: Site) -> NDArray:
    vertices = site.take(macro.vertices)
    if site.rule.scattered:
        offsets = np.einsum("sca,axc->xsc", site.rule.macro_points, vertices[1:] - vertices[0])[
            :, :, None
        ]
    else:
        offsets = _offsets(macro, site, site.rule.macro_points)
    offsets += vertices[0][:, None, None]
    return offsets


def corner_offsets(macro: MacroMesh, site: Site) -> NDArray:
    """From the macro cell's vertex 0 to the subcell's vertices, with the vertex as first axis."""
    return _offsets(macro, site, site.rule.corners[..., 1:]).transpose(2, 0, 1, 3)[..., None, :]


def _vertices(macro: MacroMesh, site: Site) -> NDArray:
    return corner_offsets(macro, site) + site.take(macro.vertices[0])[:, None, None]


def _edge_vectors(corners: NDArray) -> NDArray:
    first, second = np.transpose(sub_simplices(len(corners) - 1, 1))
    return corners[second] - corners[first]


def _jacobian(macro: MacroMesh, site: Site) -> NDArray:
    corners = corner_offsets(macro, site)
    return (corners[1:] - corners[0]).swapaxes(0, 1)


def _facet(macro: MacroMesh, site: Site) -> int:
    facets = sub_simplices(macro.tdim, macro.tdim - 1)
    if site.rule.entity not in facets:
        raise ValueError(
            "Facet quantities such as FacetNormal have values only on facets. "
            "Use them in ds and dS integrals, or in the data of dirichletbc."
        )
    return facets.index(site.rule.entity)


def _on_facets(table: Callable[[basix.CellType], NDArray]) -> Quantity:
    return lambda macro, site: table(macro.cell_type)[_facet(macro, site)][..., None, None, None]


def _facet_edge_vectors(macro: MacroMesh, site: Site) -> NDArray:
    facet = sub_simplices(macro.tdim, macro.tdim - 1)[_facet(macro, site)]
    return _edge_vectors(corner_offsets(macro, site)[list(facet)])


QUANTITIES: dict[str, Quantity] = {
    "SpatialCoordinate": _coordinates,
    "Jacobian": _jacobian,
    "CellVertices": _vertices,
    "CellOrigin": lambda macro, site: _vertices(macro, site)[0],
    "CellEdgeVectors": lambda macro, site: _edge_vectors(corner_offsets(macro, site)),
    "FacetEdgeVectors": _facet_edge_vectors,
    "ReferenceNormal": _on_facets(basix.cell.facet_outward_normals),
    "CellFacetJacobian": _on_facets(basix.cell.facet_jacobians),
    "ReferenceCellVolume": lambda macro, _: np.array(1 / factorial(macro.tdim)),
    "ReferenceFacetVolume": lambda macro, _: np.array(1 / factorial(macro.tdim - 1)),
}
