"""A coarse level that needs no coarser mesh: the DOFs of the vertices alone.

Every other entity takes its DOFs from the mean of its own vertices' Taylor polynomials, with the
least change that makes them right for one degree more. So the level has the rigid motions, and its
Galerkin matrix couples only the vertices of one cell.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...assembly.scatter import Coupling, Scatter
from ...conditions.constraints import Constraints
from ...reference.polynomials import lagrange_element, sub_simplices
from ...space.basis import SmoothBasis
from ...space.layout import Layout
from ...space.points import Site, batches
from .transfers import without_zeros

_UNSEEN = 1e-9  # a relative singular value; the vertices' DOFs of such a polynomial are round-off


def on_vertices(fine: Constraints) -> Constraints:
    """Those of some free DOFs that smooth fields have on vertices. Collective."""
    is_kept = np.zeros(fine.layout.size_local, dtype=bool)
    for field in fine.layout.smooth_bases:
        is_kept[vertex_dofs(fine.layout, field)] = True
    return fine.only(is_kept)


def vertex_dofs(layout: Layout, field: int) -> NDArray:
    """A smooth field's owned DOFs on vertices, shape (sector of a vertex, DOF)."""
    basis, count = layout.smooth_bases[field], layout.macro.sectors[0].index_map.size_local
    first = layout.parts[field].start + basis.entity_starts[0][:count]
    return first[:, None] + np.arange(basis.reference.num_entity_dofs[0][0])


def vertex_prolongation(vertices: Constraints, fine: Constraints) -> PETSc.Mat:
    """The matrix that takes the free DOFs of `on_vertices` to all free DOFs. Collective."""
    bases, count = fine.layout.smooth_bases, fine.layout.macro.num_owned
    site = Site(bases[min(bases)].storage_rule, np.arange(count, dtype=np.int32))
    couplings = [Coupling((i, i), (site, site)) for i in bases]
    by_cells = Scatter(fine.averaging(), vertices.numbering, couplings).assemble(
        (i, part, np.repeat(extension[..., None], len(site.cells[part]), axis=2))
        for i, extension in enumerate(map(_extension, bases.values()))
        for part in batches(count, extension.size // 8)
    )
    # The zeros between an entity and its cells' other vertices would widen the Galerkin product.
    return without_zeros(by_cells)


def _extension(basis: SmoothBasis) -> NDArray:
    """The reference DOFs from those of the vertices, shape (DOF, DOF)."""
    reference, tdim = basis.reference, basis.macro.tdim
    order = max(block.order for block in reference.blocks if block.entity[0] == 0)
    lower, higher = _polynomials(basis, order), _polynomials(basis, order + 1)
    at_vertices, extension = reference.entity_dofs[0], np.zeros((basis.dim, basis.dim))
    for dofs in at_vertices:
        extension[dofs, dofs] = 1
    taylor = [lower @ np.linalg.inv(lower[dofs]) for dofs in at_vertices]
    for t in range(1, tdim + 1):
        for dofs, entity in zip(reference.entity_dofs[t], sub_simplices(tdim, t), strict=True):
            known = np.concatenate([at_vertices[v] for v in entity])
            mean = np.hstack([taylor[v][dofs] for v in entity]) / len(entity)
            missed = higher[dofs] - mean @ higher[known]
            extension[np.ix_(dofs, known)] = mean + missed @ np.linalg.pinv(higher[known], _UNSEEN)
    return extension


def _polynomials(basis: SmoothBasis, degree: int) -> NDArray:
    """The reference DOFs of a basis of the polynomials, shape (DOF, polynomial)."""
    tdim = basis.macro.tdim
    points = basis.storage_rule.macro_points.reshape(-1, tdim)
    values = np.asarray(lagrange_element(tdim, degree).tabulate(0, points))
    return basis.storage_fit @ values[0, ..., 0]
