"""PETSc's multigrid over the meshes that `refine` made, and then the vertices of the coarsest.

The meshes' spaces are not nested. A coarse function is fitted on each fine macro cell, and the DOFs
that cells share are averaged. A coarse cell's matrix is the Galerkin product of its children's with
that fit: the product with the averaged fit would have ten times the entries in 3D. Such levels
need a V-cycle that smooths more as it descends (Bramble, Pasciak and Xu's variable V-cycle).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from ...assembly.scatter import Contribution, Coupling, Scatter
from ...conditions.constraints import Constraints
from ...reference.polynomials import barycentric
from ...space.basis import SmoothBasis
from ...space.layout import Layout
from ...space.points import Site, batches
from .patches import VertexPatches
from .vertices import on_vertices, vertex_prolongation

_LARGEST_ROOT = 20_000  # DOFs; in 3D a larger one takes longer to factorise than to smooth

# For each pair of fields, the matrices (owned cell, row, column) in the reference basis.
CellMatrices = dict[tuple[int, int], NDArray]


class _Level:
    """A coarse level, and how it lies under the next finer one."""

    matrix: PETSc.Mat
    prolongation: PETSc.Mat

    def __init__(self, constraints: Constraints, fine: Constraints):
        self.constraints, self.fine, self.layout = constraints, fine, constraints.layout

    @cached_property
    def patches(self) -> VertexPatches:
        """The finer level's smoother. Collective on first use."""
        return VertexPatches(self.fine.numbering)


class _VertexLevel(_Level):
    """The vertices of the finer level's mesh."""

    def __init__(self, constraints: Constraints, fine: Constraints, fine_matrix: PETSc.Mat):
        super().__init__(constraints, fine)
        self._fine_matrix, self.prolongation = fine_matrix, vertex_prolongation(constraints, fine)
        self.matrix = fine_matrix.ptap(self.prolongation)

    def assemble(self) -> None:
        """Collective."""
        self._fine_matrix.ptap(self.prolongation, self.matrix)


class _MeshLevel(_Level):
    """The mesh from which that of the finer level was refined."""

    def __init__(
        self, constraints: Constraints, fine: Constraints, field_pairs: list[tuple[int, int]]
    ):
        super().__init__(constraints, fine)
        assert fine.layout.macro.coarse is not None
        _, parents, simplices, positions = fine.layout.macro.coarse
        self._parents = parents.astype(np.int32)
        # A child lies in its parent in one of few ways, as its coordinates are multiples of 1/2.
        # But one with a vertex that was moved onto an arc is of its own kind.
        digits = 3.0 ** np.arange(simplices.shape[1] ** 2).reshape(simplices.shape[1:])
        codes = np.tensordot(2 * simplices, digits, 2)
        moved = np.flatnonzero((positions != simplices).any(axis=(1, 2)))
        codes[moved] = -1 - moved
        _, examples, self._kinds = np.unique(codes, return_index=True, return_inverse=True)
        self._fits = [_fits(field.smooth, positions[examples]) for field in self.layout.fields]

        site = self._site(np.arange(self.layout.macro.num_owned))
        numbering = constraints.numbering
        self._scatter = Scatter(
            numbering, numbering, [Coupling(ij, (site, site)) for ij in field_pairs]
        )
        self.matrix = self._scatter.pattern.create_matrix()
        self.prolongation = self._prolongation()

    def _site(self, cells: NDArray) -> Site:
        return Site(self.layout.fields[0].smooth.storage_rule, cells.astype(np.int32))

    def _prolongation(self) -> PETSc.Mat:
        children = len(self._parents)
        sites = self._site(np.arange(children)), self._site(self._parents)
        couplings = [Coupling((i, i), sites) for i in range(len(self._fits))]
        return Scatter(self.fine.averaging(), self.constraints.numbering, couplings).assemble(
            (i, part, _cells_last(fits[self._kinds[part]]))
            for i, fits in enumerate(self._fits)
            for part in batches(children, fits[0].size // 8 if children else 1)
        )

    def zeros(self) -> CellMatrices:
        cells, bases = self.layout.macro.num_owned, self.layout.bases
        return {
            (i, j): np.zeros((cells, bases[i].dim, bases[j].dim))
            for (i, j), _ in self._scatter.couplings
        }

    def restrict(
        self, fields: tuple[int, int], children: NDArray, matrices: NDArray, total: CellMatrices
    ) -> None:
        """Add fine cells' matrices (cell, row, column) to those of their parents."""
        left, right = (self._fits[i][self._kinds[children]] for i in fields)
        products = left.swapaxes(1, 2) @ np.ascontiguousarray(matrices) @ right
        parents, rows = np.unique(self._parents[children], return_inverse=True)
        summing = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
        sums = summing @ products.reshape(len(rows), -1)
        total[fields][parents] += sums.reshape(-1, *products.shape[1:])

    def restricted(self, fine: CellMatrices) -> CellMatrices:
        """The cells' matrices, from those of all their children."""
        total = self.zeros()
        for fields, matrices in fine.items():
            children = np.arange(len(matrices))
            for part in _batches_of(matrices):
                self.restrict(fields, children[part], matrices[part], total)
        return total

    def assemble(self, cell_matrices: CellMatrices) -> None:
        """Collective."""
        self._scatter.assemble(
            (
                (index, part, _cells_last(matrices[part]))
                for index, matrices in enumerate(cell_matrices.values())
                for part in _batches_of(matrices)
            ),
            self.matrix,
        )


class Multigrid:
    """The levels under a matrix. Calls are collective."""

    def __init__(self, constraints: Constraints, couplings: Iterable[Coupling], matrix: PETSc.Mat):
        finest = constraints.layout
        if not all(field.is_smooth for field in finest.fields):
            raise NotImplementedError(
                "multigrid=True supports smooth fields only. With an ordinary element in the "
                "space, use the direct solver."
            )
        self._couplings = list(couplings)
        self._collected: CellMatrices = {}
        field_pairs = sorted(
            set().union(*finest.comm.allgather({b.fields for b in self._couplings}))
        )
        self._meshes: list[_MeshLevel] = []
        fine, mesh = constraints, finest.spaces[0].mesh
        for ancestry in finest.macro.ancestors()[1:]:
            if not all(bc.exists_on(ancestry) for bc in constraints.conditions):
                break
            mesh = mesh.coarse
            coarse = Constraints(
                Layout([fem.functionspace(mesh, V.ufl_element()) for V in finest.spaces]),
                constraints.conditions,
                finest,
            )
            if not coarse.size:
                break
            self._meshes.append(_MeshLevel(coarse, fine, field_pairs))
            fine, matrix = coarse, self._meshes[-1].matrix
        self._vertices: list[_VertexLevel] = []
        if not self._meshes or fine.size > _LARGEST_ROOT:
            coarse = on_vertices(fine)
            if 0 < coarse.size < fine.size:
                self._vertices.append(_VertexLevel(coarse, fine, matrix))
        self.levels: list[_Level] = [*self._meshes, *self._vertices]  # from fine to coarse

    def options(self, symmetric: bool, direct: dict[str, Any]) -> dict[str, Any]:
        """The default options, given those of a direct solver."""
        return {
            "ksp_type": "cg" if symmetric else "gmres",
            "ksp_rtol": 1e-8,
            "ksp_max_it": 200,
            "pc_type": "mg",
            "pc_use_amat": False,
            "mg_levels_ksp_chebyshev_kind": "fourth",
            **{f"mg_coarse_{name}": value for name, value in direct.items()},
        }

    def attach(self, pc: PETSc.PC) -> None:
        pc.setType("mg")
        pc.setMGLevels(len(self.levels) + 1)
        for i, level in enumerate(reversed(self.levels), start=1):
            pc.getMGSmoother(i - 1).setOperators(level.matrix)
            pc.setMGInterpolation(i, level.prolongation)
            smoother = pc.getMGSmoother(i)
            smoother.setType("chebyshev")
            smoother.setTolerances(
                max_it=min(round(3 * (self.levels[0].fine.size / level.fine.size) ** 0.3), 24)
            )
            smoother.getPC().setType("python")
            smoother.getPC().setPythonContext(level.patches)

    def collecting(self, contributions: Iterable[Contribution]) -> Iterator[Contribution]:
        """Pass on the finest matrix's contributions, and keep what `assemble` needs.

        Not collective.
        """
        if not self._meshes:
            yield from contributions
            return
        level = self._meshes[0]
        self._collected = level.zeros()
        for index, part, matrices in contributions:
            fields, (rows, columns) = self._couplings[index]
            cells = rows.cells[part]
            # What dS integrals couple across macro cells is left to the smoother.
            within = (cells == columns.cells[part]) & (cells < level.fine.layout.macro.num_owned)
            if within.any():
                level.restrict(
                    fields, cells[within], matrices.transpose(2, 0, 1)[within], self._collected
                )
            yield index, part, matrices

    def assemble(self) -> None:
        """Update the coarse matrices from what `collecting` saw."""
        matrices, self._collected = self._collected, {}
        for depth, level in enumerate(self._meshes):
            if depth:
                matrices = level.restricted(matrices)
            level.assemble(matrices)
        for vertices in self._vertices:
            vertices.assemble()


def _fits(basis: SmoothBasis, children: NDArray) -> NDArray:
    """For children (kind, vertex, barycentric): shape (kind, child's DOF, parent's function)."""
    points = barycentric(basis.storage_rule.macro_points).reshape(-1, children.shape[1])
    fits = np.empty((len(children), basis.dim, basis.dim))
    for part in batches(len(children), len(points)):
        x = (points @ children[part, :, 1:]).reshape(-1, children.shape[1] - 1)
        fits[part] = basis.storage_fit @ basis.reference.tabulate(0, x).reshape(
            -1, len(points), basis.dim
        )
    return fits


def _cells_last(matrices: NDArray) -> NDArray:
    return matrices.transpose(1, 2, 0).copy()


def _batches_of(matrices: NDArray) -> Iterator[slice]:
    return batches(len(matrices), matrices.shape[1] * matrices.shape[2] // 8)
