"""PETSc's multigrid over the meshes that `refine` made.

The spaces are not nested. A coarse function is fitted on each fine macro cell, and the DOFs that
cells share are averaged. Coarse matrices are Galerkin products. The smoother is Chebyshev over
additive Schwarz, with a patch for the DOFs around each vertex.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from ..assembly.pattern import Nodes, Pattern
from ..conditions.constraints import Constraints
from ..mesh.parallel import Route
from ..reference.polynomials import barycentric, sub_simplices
from ..space import kernel
from ..space.basis import SmoothBasis
from ..space.layout import Layout
from ..space.points import Site, batches


class Multigrid:
    """The levels under a problem. Calls are collective."""

    def __init__(self, constraints: Constraints):
        finest = constraints.layout
        if not all(field.is_smooth for field in finest.fields):
            raise NotImplementedError(
                "multigrid=True supports smooth fields only. With an ordinary element in the space, "
                "use the direct solver."
            )
        if finest.macro.coarse is None:
            raise ValueError(
                "multigrid=True needs coarser levels, and this mesh has none. Split a coarse mesh "
                "and call basix_alfeld.refine on it once or more."
            )
        self.levels, mesh = [constraints], finest.space.mesh
        while mesh := mesh.coarse:
            layout = Layout(fem.functionspace(mesh, finest.space.ufl_element()))
            level = Constraints(layout, constraints.bcs, finest)
            if not level.size:
                break
            self.levels.insert(0, level)

    def options(self, symmetric: bool, direct: dict[str, Any]) -> dict[str, Any]:
        """The default options, given those of a direct solver."""
        return {
            "ksp_type": "cg" if symmetric else "gmres",
            "ksp_rtol": 1e-8,
            "ksp_max_it": 200,
            "pc_type": "mg",
            "pc_mg_cycle_type": "w",
            "pc_mg_galerkin": "pmat",
            "pc_use_amat": False,
            "mg_levels_ksp_type": "chebyshev",
            "mg_levels_ksp_max_it": 2,
            "mg_levels_pc_type": "asm",
            "mg_levels_pc_asm_type": "basic",
            "mg_levels_sub_pc_type": "cholesky" if symmetric else "lu",
            **{f"mg_coarse_{name}": value for name, value in direct.items()},
        }

    def attach(self, pc: PETSc.PC) -> None:
        pc.setType("mg")
        pc.setMGLevels(len(self.levels))
        for i, (coarse, fine) in enumerate(pairwise(self.levels), start=1):
            full = prolongation(coarse.layout, fine.layout)
            pc.setMGInterpolation(i, fine.left_inverse().matMatMult(full, coarse.matrix))
            full.destroy()
            smoother = pc.getMGSmoother(i).getPC()
            smoother.setType("asm")
            smoother.setASMOverlap(0)
            patches = [PETSc.IS().createGeneral(dofs, PETSc.COMM_SELF) for dofs in _stars(fine)]
            smoother.setASMLocalSubdomains(len(patches), patches)


def prolongation(coarse: Layout, fine: Layout) -> PETSc.Mat:
    """The matrix that takes a coarse function's DOFs to those of a nearby fine one."""
    assert fine.macro.coarse is not None
    _, parents, corners = fine.macro.coarse
    # The few ways in which a child lies in its parent. Its corners are multiples of a half.
    codes = (2 * corners).reshape(len(corners), corners.shape[1] ** 2) @ 3.0 ** np.arange(
        corners.shape[1] ** 2
    )
    _, examples, kinds = np.unique(codes, return_index=True, return_inverse=True)
    children = np.argsort(kinds, kind="stable").astype(np.int32)
    parents, kinds = parents[children].astype(np.int32), kinds[children]

    def nodes(layout: Layout, i: int, cells: NDArray) -> Nodes:
        basis = layout.fields[i].smooth
        return Nodes(
            layout.global_indices[i][basis.nodes(Site(basis.nodal_rule, cells))], basis.node_sizes
        )

    fields = range(len(fine.fields))
    pattern = Pattern(
        fine, coarse, [(nodes(fine, i, children), nodes(coarse, i, parents)) for i in fields]
    )
    P, values = pattern.create_matrix()
    for i, pairs in zip(fields, pattern.pairs, strict=True):
        to, of = fine.fields[i].smooth, coarse.fields[i].smooth
        fits = _fits(to, corners[examples])
        for part in batches(len(children), to.dim**2 // 8):
            rows = kernel.Side(to.from_reference, children[part], to.node_sizes)
            columns = kernel.Side(of.transposed, parents[part], of.node_sizes)
            matrices = np.take(fits, kinds[part], axis=2)
            kernel.add_matrices(rows, columns, matrices, pairs[part], pattern.places, values)
    pattern.finish(P, values)
    shares = fine.create_vector()
    shares.array[:] = 1 / np.concatenate([field.smooth.valence for field in fine.fields])
    P.diagonalScale(L=shares)
    return P


def _fits(basis: SmoothBasis, children: NDArray) -> NDArray:
    """For children (kind, vertex, barycentric): (child's reference DOF, parent's function, kind)."""
    points = barycentric(basis.nodal_rule.macro_points).reshape(-1, children.shape[1])
    fits = np.empty((basis.dim, basis.dim, len(children)))
    for i, corners in enumerate(children):
        fits[..., i] = (
            basis.nodal_fit @ basis.reference.tabulate(0, points @ corners[:, 1:])[0, ..., 0]
        )
    return fits


def _stars(constraints: Constraints) -> list[NDArray]:
    """For each owned vertex, the free DOFs of the entities that touch it. Never an empty list."""
    layout, macro = constraints.layout, constraints.layout.macro
    numbers = np.full(layout.size_local, -1.0)
    numbers[constraints.free] = constraints.starts[layout.comm.rank] + np.arange(
        len(constraints.free)
    )
    vertex_map, cell_vertices = macro.entities[0]
    pairs = [np.zeros((0, 2), dtype=np.int64)]
    for field, (_, local) in zip(layout.fields, layout.localise(numbers), strict=True):
        basis = field.smooth
        for t, (_, of_cell) in enumerate(macro.entities):
            touching = cell_vertices[:, np.array(sub_simplices(macro.tdim, t))].astype(np.int64)
            stride = len(basis.entity_starts[t])
            vertices, entities = np.divmod(
                np.unique(touching * stride + of_cell[..., None]), stride
            )
            dofs = basis.entity_starts[t][entities, None] + np.arange(
                basis.reference.num_entity_dofs[t][0]
            )
            free = local[dofs] >= 0
            pairs.append(np.c_[vertices[np.nonzero(free)[0]], local[dofs][free].astype(np.int64)])
    vertices, dofs = np.concatenate(pairs).T
    route, vertices = Route.to_owners(vertex_map, vertices)
    vertices, dofs = np.divmod(
        np.unique(vertices * constraints.size + route.send(dofs)), constraints.size
    )
    return np.split(dofs.astype(PETSc.IntType), np.flatnonzero(np.diff(vertices)) + 1)
