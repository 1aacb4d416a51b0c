"""The coarse levels: the meshes that `refine` made, and under them sets of vertices.

The meshes' spaces are not nested. A coarse function is fitted on each fine macro cell, and the DOFs
that cells share are averaged. A coarse cell's matrix is the Galerkin product of its children's with
that fit: the product with the averaged fit would have ten times the entries in 3D.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from ...assembly.scatter import Coupling, Scatter
from ...conditions.constraints import Constraints
from ...parallel.exchange import anywhere
from ...reference.polynomials import barycentric
from ...space.basis import SmoothBasis
from ...space.points import Site, batches
from .schwarz import Schwarz
from .stars import Patches, vertex_stars

Block = tuple[int, ...]  # two fields, and 0 for the real part or 1 for the imaginary
CellMatrices = dict[Block, NDArray]  # (owned cell, row, column), in the reference basis


class Level:
    """A coarse level, and how it lies under the next finer one.

    Attributes:
        constraints, fine: The free DOFs of the two levels.
        schwarz: The smoother of the finer one.
    """

    matrix: PETSc.Mat
    prolongation: PETSc.Mat

    def __init__(self, constraints: Constraints, fine: Constraints, patches: Patches):
        self.constraints, self.fine, self.layout = constraints, fine, constraints.layout
        self.schwarz = Schwarz(fine.numbering, patches)


class VertexLevel(Level):
    """Vertices of the finer level's mesh. Its matrix is empty until `assemble`."""

    def __init__(
        self, constraints: Constraints, fine: Constraints, prolongation: PETSc.Mat, patches: Patches
    ):
        super().__init__(constraints, fine, patches)
        self.prolongation = prolongation
        self.forget()

    def forget(self) -> None:
        """Let the next `assemble` make a new matrix, from one that may have another pattern."""
        self.matrix, self._state = PETSc.Mat(), -1

    def assemble(self, fine_matrix: PETSc.Mat) -> None:
        """Fill the matrix with the Galerkin product, if the finer one has changed. Collective."""
        if not anywhere(self.layout.comm, self._state != fine_matrix.stateGet()):
            return
        # Two plain products are quicker than PETSc's triple one.
        half = fine_matrix.matMult(self.prolongation)
        restriction = self.prolongation.transpose(PETSc.Mat())
        product = restriction.matMult(half)
        if self.matrix:  # PCMG keeps the first that it is given
            product.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        else:
            self.matrix = product.duplicate(copy=True)
        product.destroy(), half.destroy(), restriction.destroy()
        self._state = fine_matrix.stateGet()


class MeshLevel(Level):
    """The mesh from which that of the finer level was refined."""

    def __init__(self, constraints: Constraints, fine: Constraints, blocks: list[Block]):
        super().__init__(constraints, fine, vertex_stars(fine.numbering))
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
            numbering, numbering, [Coupling((i, j), (site, site), part) for i, j, part in blocks]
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
            (i, j, part): np.zeros((cells, bases[i].dim, bases[j].dim))
            for (i, j), _, part in self._scatter.couplings
        }

    def restrict(
        self, block: Block, children: NDArray, matrices: NDArray, total: CellMatrices
    ) -> None:
        """Add fine cells' matrices (cell, row, column) to those of their parents."""
        left, right = (self._fits[i][self._kinds[children]] for i in block[:2])
        products = left.swapaxes(1, 2) @ np.ascontiguousarray(matrices) @ right
        parents, rows = np.unique(self._parents[children], return_inverse=True)
        summing = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
        sums = summing @ products.reshape(len(rows), -1)
        total[block][parents] += sums.reshape(-1, *products.shape[1:])

    def restricted(self, fine: CellMatrices) -> CellMatrices:
        """The cells' matrices, from those of all their children."""
        total = self.zeros()
        for block, matrices in fine.items():
            children = np.arange(len(matrices))
            for part in _batches_of(matrices):
                self.restrict(block, children[part], matrices[part], total)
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
