"""How two supports share the reaction where they meet on a curve that is only roughly known.

Such a curve has a slight kink at each vertex of the mesh that gave it. As `refine` resolves the
kink, large forces that cancel grow there. They do no work on a smooth motion, but one that ends
just at the kink would take only some of them. So each of the two supports hands the other half of
a smooth bump of its motion. The halves cancel for a reaction that is constant, and the bump's
shape makes them cancel for one that is linear. Its length lies between those of the first mesh's
edge and the present one's, so it shrinks to a point while ever more cells resolve it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from ..assembly.interpolate import as_data
from ..mesh.curved.arcs import edge_ends
from ..mesh.curved.outline import Outline
from ..mesh.macro import curved_indices, macro_mesh
from ..mesh.quality import CORNER_ANGLE, ROUNDING
from ..mesh.surface import coarsened
from .condition import Condition
from .dirichlet import DirichletBC


def motions(conditions: Sequence[Condition], moved: int | None, motion: Any) -> list[Any]:
    """Each condition's data, when the one with this index moves as `motion`. Collective."""
    data = [motion if i == moved else 0 for i in range(len(conditions))]
    bc = None if moved is None else conditions[moved]
    if not isinstance(bc, DirichletBC):
        return data
    macro = macro_mesh(bc.function_space.mesh)
    if macro.coarse is None or macro.curved is None or macro.tdim != 2:
        return data
    shares: dict[int, Any] = {}
    for own, other, bump in _junctions(conditions, bc):
        if moved == own:
            shares[own] = shares.get(own, 1) - bump / 2
        elif moved == other:
            shares[own] = shares.get(own, 0) + bump / 2
    for i, share in shares.items():
        given = motion if isinstance(motion, Mapping) else {None: motion}
        scaled = {j: share * as_data(g, bc.function_space, "It") for j, g in given.items()}
        data[i] = scaled.get(None, scaled)
    return data


def _junctions(conditions: Sequence[Condition], bc: DirichletBC) -> list[tuple[int, int, Any]]:
    """Where a support like this one ends at a kink: its index, the next one's, and its bump."""
    level = macro_mesh(bc.function_space.mesh).ancestors()[-1]
    root, holders = level.macro, np.full(level.macro.boundary.shape, -1)
    assert root.curved is not None
    for i, other in enumerate(conditions):
        if isinstance(other, DirichletBC) and other.is_like(bc):
            holders[coarsened(other.marked, level) & root.boundary] = i
    outline = Outline(root, holders >= 0)
    edges = outline.edges
    own, arcs = holders[edges.cells, edges.facets], curved_indices(root, root.curved)
    tilt = np.vstack([root.curved.tilt, [0, 0]])[arcs[edges.cells, edges.facets]]
    others, is_kink = outline.across(own[:, None]), tilt + outline.across(tilt) > ROUNDING
    is_smooth = np.abs(outline.turns) < CORNER_ANGLE
    if root.seams is not None:  # a seam's end has a true force, which belongs to the winner
        is_smooth &= ~root.seams.is_cut[0][edges.cells[:, None], edge_ends(edges.facets)]
    edge, end = np.nonzero((others != own[:, None]) & is_kink & is_smooth)
    normals, lengths = root.outward_normals(edges.cells, edges.facets), edges.lengths[:, None]
    lengths = np.minimum(lengths, outline.across(lengths))
    places = np.c_[edges.simplices[edge, end], normals[edge], lengths[edge, end]].tolist()
    found = root.comm.allreduce(list(zip(own[edge], others[edge, end], places, strict=True)))
    return [(i, j, _bump(bc, *place)) for i, j, place in sorted(found)]


def _bump(bc: DirichletBC, x: float, y: float, nx: float, ny: float, length: float) -> Any:
    """The bump that starts at (x, y), on the first mesh's edge of this normal and length."""
    msh = bc.function_space.mesh
    macro = macro_mesh(msh)
    assert macro.curved is not None
    touches = (macro.curved.simplices[:, :2] == [x, y]).all(axis=2).any(axis=1)
    finest = macro.comm.allreduce(macro.curved.sizes[touches].max(initial=0), op=MPI.MAX)
    length = min(length, np.sqrt(2 * finest * length))
    offset = (ufl.SpatialCoordinate(msh) - ufl.as_vector([x, y])) / length
    square = ufl.inner(offset, offset)
    profile = (1 - square) ** 3 * (1 - 5 * square)
    # The far side of a thin part may be as near, but it faces the other way.
    is_own_side = ufl.inner(ufl.FacetNormal(msh), ufl.as_vector([nx, ny])) > 0
    return ufl.conditional(ufl.And(square < 1, is_own_side), profile, 0)
