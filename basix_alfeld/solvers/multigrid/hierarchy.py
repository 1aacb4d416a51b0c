"""Choose the levels, and set PETSc's multigrid up on them.

Meshes that are not nested need a V-cycle that smooths more as it descends (Bramble, Pasciak and
Xu's variable V-cycle). Subsets of vertices approximate less well, and need a W-cycle. Ordinary
fields are left to algebraic multigrid, in a field split.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ...assembly.scatter import Contribution, Coupling
from ...conditions.constraints import Constraints
from ...parallel.exchange import anywhere
from ...space.layout import Layout
from .levels import CellMatrices, Level, MeshLevel, VertexLevel
from .schwarz import Sweeps
from .stars import vertex_stars
from .subsets import VertexGraph
from .vertices import on_vertices, vertex_prolongation

_LARGEST_ROOT = 20_000  # DOFs; in 3D a larger one takes longer to factorise than to smooth
_FACTORING = 100  # operations for each entry of the cells' matrices; a cycle or two cost as much
_LEAST_SWEEPS, _MOST_SWEEPS = 2, 12  # each way, on a mesh that has a coarser one
_GROWTH = 0.3  # of the sweeps, as a power of the finest mesh's DOFs over those of the level
_CHEBYSHEV_STEPS = 3  # for each sweep, so that a weak PC of the user's still smooths
_WAY_UP = "basix_alfeld_way_up"  # a smoother's twin; asking PETSc for it would make one


class Multigrid:
    """The levels under a matrix. Calls are collective.

    Args:
        constraints: The matrix's free DOFs.
        couplings: Those of its assembly, which must then go through `collecting`. Without them, or
            with ordinary fields, the levels are all of vertices and come from the matrix alone.
        is_shifted: Whether the matrix may be indefinite, though it is symmetric.

    Attributes:
        levels: The coarse ones, from fine to coarse.
        is_split: Whether there are ordinary fields.
        pc_type: That of the whole preconditioner.
        pc_types: The options that name it and the cycle, with their only values.
        prefix: What the options of the cycle have before them.
        cycle: The PC of type "mg", once it is attached.
    """

    cycle: PETSc.PC

    def __init__(
        self,
        constraints: Constraints,
        couplings: Sequence[Coupling] | None = None,
        is_shifted: bool = False,
    ):
        layout = constraints.layout
        is_smooth = np.array([field.is_smooth for field in layout.fields])
        if not is_smooth.any():
            raise NotImplementedError(
                "multigrid=True needs a smooth field. For ordinary fields alone, leave it out and "
                "give petsc_options such as {'ksp_type': 'cg', 'pc_type': 'gamg'}."
            )
        self.is_split, self._couplings = not is_smooth.all(), couplings or ()
        self._suits_cg = not (self.is_split or is_shifted)
        self.pc_type = "fieldsplit" if self.is_split else "mg"
        self.prefix = "fieldsplit_smooth_" if self.is_split else ""
        self.pc_types = {"pc_type": self.pc_type, f"{self.prefix}pc_type": "mg"}
        self._collected: CellMatrices = {}
        self._meshes: list[MeshLevel] = []
        if self.is_split:
            masks = {"smooth": is_smooth, "ordinary": ~is_smooth}
            self._splits = [(name, constraints.index_set(mask)) for name, mask in masks.items()]
            sizes = [part.stop - part.start for part in layout.parts]
            constraints = constraints.only(np.repeat(is_smooth, sizes))
        elif couplings is not None:
            self._meshes = list(_mesh_levels(constraints, couplings))
        root = self._meshes[-1].constraints if self._meshes else constraints
        is_small = self._meshes and root.size <= _LARGEST_ROOT
        self._vertices = [] if is_small else list(_vertex_levels(root))
        self.levels: list[Level] = [*self._meshes, *self._vertices]

    def options(self, is_hermitian: bool, direct: dict[str, Any]) -> dict[str, Any]:
        """The default options, given those of a direct solver."""
        cycle = {"pc_use_amat": False, "mg_levels_ksp_chebyshev_kind": "fourth"}
        cycle |= {f"mg_coarse_{name}": value for name, value in direct.items()}
        return {
            "ksp_type": "cg" if is_hermitian and self._suits_cg else "gmres",
            "ksp_rtol": 1e-8,
            "ksp_max_it": 1000,
            "ksp_gmres_restart": 100,
            "pc_type": self.pc_type,
            "pc_use_amat": False,
            "fieldsplit_ordinary_pc_type": "gamg",
            **{self.prefix + name: value for name, value in cycle.items()},
        }

    def attach(self, pc: PETSc.PC, chosen: Iterable[str]) -> None:
        """Make a new PC run on these levels.

        Args:
            pc: It must have its options' prefix.
            chosen: The names of the user's options. If one is for the smoothers or the cycle,
                those are PETSc's usual ones, which every such option suits.
        """
        pc.setType(self.pc_type)
        if self.is_split:
            pc.setFieldSplitIS(*self._splits)
            pc = pc.getFieldSplitSubKSP()[0].getPC()
            pc.setType("mg")
        self.cycle = pc
        pc.setMGLevels(len(self.levels) + 1)
        own = self.prefix + "mg_levels", self.prefix + "pc_mg"
        is_usual = any(name.startswith(own) for name in chosen)
        for i, level in enumerate(reversed(self.levels), start=1):
            pc.setMGInterpolation(i, level.prolongation)
            sweeps = 1
            if isinstance(level, MeshLevel):
                ratio = self.levels[0].fine.size / level.fine.size
                sweeps = min(round(_LEAST_SWEEPS * ratio**_GROWTH), _MOST_SWEEPS)
            elif level is not self._vertices[0]:
                pc.setMGCycleTypeOnLevel(i, pc.MGCycleType.W)
            _set_smoothers(pc, i, level, sweeps, is_usual)
        for level in self._vertices:
            level.forget()
        self._is_connected = False

    def is_in(self, pc: PETSc.PC) -> bool:
        """Whether the attached PC still runs on these levels. Not collective."""
        is_cycle = pc.getType() == self.pc_type and self.cycle.getType() == "mg"
        return is_cycle and self.cycle.getMGLevels() == len(self.levels) + 1

    def connect(self, matrix: PETSc.Mat) -> None:
        """Bring the vertices' matrices up to date with the cycle's finest, and give it all."""
        matrix = self._meshes[-1].matrix if self._meshes else matrix
        for vertices in self._vertices:
            vertices.assemble(matrix)
            matrix = vertices.matrix
        for i, level in enumerate([] if self._is_connected else reversed(self.levels)):
            self.cycle.getMGSmoother(i).setOperators(level.matrix)
        self._is_connected = True

    def set_up(self, pc: PETSc.PC) -> None:
        """Set up the attached PC, from the present values of its matrix and of the meshes'."""
        if self.is_split:
            pc.setUp()  # which only cuts out the blocks
        self.connect(self.cycle.getOperators()[1])
        for i in range(1, len(self.levels) + 1):
            _match_smoothers(self.cycle, i)
        self.cycle.setUp()
        for i in range(len(self.levels) + 1):  # a KSP does not notice new values in its matrix
            self.cycle.getMGSmoother(i).getPC().setUp()

    @property
    def has_definite_smoothers(self) -> bool:
        """Whether the patches are known to be positive definite, on every level."""
        has_doubt = not all(level.schwarz.is_definite for level in self.levels)
        return not anywhere(self.levels[0].layout.comm, has_doubt)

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
            fields, (rows, columns), scalar_part = self._couplings[index]
            cells = rows.cells[part]
            # What dS integrals couple across macro cells is left to the smoother.
            within = (cells == columns.cells[part]) & (cells < level.fine.layout.macro.num_owned)
            if within.any():
                level.restrict(
                    (*fields, scalar_part),
                    cells[within],
                    matrices.transpose(2, 0, 1)[within],
                    self._collected,
                )
            yield index, part, matrices

    def assemble(self) -> None:
        """Fill the coarse meshes' matrices from what `collecting` saw."""
        matrices, self._collected = self._collected, {}
        for depth, level in enumerate(self._meshes):
            if depth:
                matrices = level.restricted(matrices)
            level.assemble(matrices)


def _set_smoothers(pc: PETSc.PC, i: int, level: Level, sweeps: int, is_usual: bool) -> None:
    """Smooth level i by sweeps that come back in reverse, or else by Chebyshev's method."""
    down = pc.getMGSmoother(i)
    down.getPC().setType("python")
    down.getPC().setPythonContext(level.schwarz)
    if is_usual:
        down.setType("chebyshev")
        down.setTolerances(max_it=_CHEBYSHEV_STEPS * sweeps)
        return
    up = pc.getMGSmootherUp(i)
    up.setPC(down.getPC())
    down.setAttr(_WAY_UP, up)
    for smoother, is_reversed in (down, False), (up, True):
        smoother.setType("python")
        smoother.setPythonContext(Sweeps(level.schwarz, is_reversed))
        smoother.setInitialGuessNonzero(True)
        smoother.setTolerances(max_it=sweeps)
        smoother.setNormType(PETSc.KSP.NormType.PRECONDITIONED)  # the type insists on having one


def _match_smoothers(pc: PETSc.PC, i: int) -> None:
    """If the user has changed level i's smoother by hand, use that both ways."""
    down = pc.getMGSmoother(i)
    if down.getType() == down.getPC().getType() == "python":
        return
    if down.getAttr(_WAY_UP) is not None:
        kind = "chebyshev" if down.getType() == "python" else down.getType()
        for smoother in down, down.getAttr(_WAY_UP):
            smoother.setType(kind)
            smoother.setTolerances(max_it=max(down.max_it, _CHEBYSHEV_STEPS))
            smoother.setNormType(PETSc.KSP.NormType.NONE)


def _mesh_levels(fine: Constraints, couplings: Sequence[Coupling]) -> Iterator[MeshLevel]:
    """The meshes under this one, as far as they have its supports. Collective."""
    finest, conditions = fine.layout, fine.conditions
    blocks = sorted(set().union(*finest.comm.allgather({(*c.fields, c.part) for c in couplings})))
    mesh = finest.spaces[0].mesh
    for ancestry in finest.macro.ancestors()[1:]:
        if not all(bc.exists_on(ancestry) for bc in conditions):
            return
        mesh = mesh.coarse
        layout = Layout([fem.functionspace(mesh, V.ufl_element()) for V in finest.spaces])
        coarse = Constraints(layout, conditions, finest)
        if not coarse.size:
            return
        yield MeshLevel(coarse, fine, blocks)
        fine = coarse


def _vertex_levels(fine: Constraints) -> Iterator[VertexLevel]:
    """The levels under a mesh, down to one that is quick to factorise. Collective."""
    coarse, graph = on_vertices(fine), None
    if not 0 < coarse.size < fine.size:
        return
    yield VertexLevel(coarse, fine, vertex_prolongation(coarse, fine), vertex_stars(fine.numbering))
    while not _is_quick_to_factorise(coarse):
        fine, graph = coarse, graph or VertexGraph(coarse)
        transfer, coarse = graph.coarsen(), graph.constraints
        if not 0 < coarse.size < fine.size:
            return
        yield VertexLevel(coarse, fine, *transfer)


def _is_quick_to_factorise(vertices: Constraints) -> bool:
    """Whether that costs less than a cycle. It takes the cube of the DOFs that a plane cuts."""
    bases, macro = vertices.layout.smooth_bases.values(), vertices.layout.macro
    per_vertex = sum(basis.reference.num_entity_dofs[0][0] for basis in bases)
    separator = per_vertex * (vertices.size / per_vertex) ** (1 - 1 / macro.tdim)
    entries = macro.entities[-1].index_map.size_global * sum(basis.dim for basis in bases) ** 2
    return separator**3 <= _FACTORING * entries
