"""Split every cell of a distributed mesh at its barycentre."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from .. import internals
from ..parallel.exchange import (
    lasting,
    limit_blas_threads,
)
from ..parallel.failures import together, warn_once
from ..reference.parameters import CELL_NAMES
from .cells import exterior_facets, sorted_cells, split_mesh
from .curved.bending import bend
from .curved.levelsets import LevelSet
from .macro import MacroMesh, register
from .periodic import identify_sides, match_sides
from .seams import cut

# UFL nests a sum of n terms n deep, and recurses through it for every term that is added. Python's
# default would stop a double Fourier series at 32 terms each way.
_RECURSION_LIMIT = 20_000


class _CurvedCell(ufl.Cell):
    """UFL takes the normal of a facet that is a simplex for constant, and drops its derivatives."""

    has_simplex_facets = False  # type: ignore[assignment]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ufl.Cell) and other.cellname == self.cellname

    def __hash__(self) -> int:
        return hash(ufl.Cell(self.cellname))


class _CurvedDomain(ufl.Mesh):
    def ufl_cell(self) -> ufl.Cell:
        return _CurvedCell(super().ufl_cell().cellname)


class SplitMesh(mesh.Mesh):
    """A mesh from `alfeld_split` or `refine`.

    Attributes:
        parent: The mesh that was split.
        coarse: The split mesh that `refine` made this one from, or None.
        periods: The translations under which its spaces are periodic, one a row.
    """

    def __init__(self, macro: MacroMesh):
        cell, tdim = macro.cell_type, macro.tdim
        kind = ufl.Mesh if macro.curved is None else _CurvedDomain
        domain = kind(basix.ufl.element("Lagrange", cell, 1, shape=(tdim,)))
        super().__init__(internals.unwrap(macro.split), domain)
        register(domain, macro)
        self.parent = macro.parent
        self.coarse: SplitMesh | None = None
        self.periods = macro.periods


def alfeld_split(
    mesh: mesh.Mesh,
    *,
    periods: Sequence[ArrayLike] = (),
    curved: bool | LevelSet | Sequence[LevelSet] = False,
    seams: Mapping[int, ArrayLike] | None = None,
) -> SplitMesh:
    """Split each cell at its barycentre. Collective.

    Subcells stay on their parent's rank and ghost cells stay ghosts. A flat mesh with further
    coordinates that are all zero, as Gmsh gives by default, loses them.

    Args:
        mesh: Intervals, triangles or tetrahedra. With geometry of higher order, the domain is
            the one that its curved boundary encloses.
        periods: Translations that take one side of the mesh to another. Smooth spaces on the
            result are smooth across those sides, Lagrange ones are continuous, and `dS` has them.
        curved: True takes the boundary of a first-order mesh for a smooth curve or surface
            through its vertices, with corners where it turns by 44 degrees or more. Or functions of
            `x`, as DOLFINx's markers are: a boundary facet whose vertices lie on the zero set of
            one follows it.
        seams: For each order, local facets of `mesh`. Across them, smooth fields keep only their
            normal derivatives up to that order continuous. So 0 is a hinge, and the element's
            smoothness is a joint between materials.

    Raises:
        ValueError: For cells that are not simplices or have no volume, a manifold, sides that
            do not match under a period, a curve that the mesh cannot follow, or a seam that has a
            negative order or is not made of inner facets of `mesh`.
        TypeError: For coordinates that are not float64, or seams that are not a dict of indices.

    Example:
        >>> strip = ba.alfeld_split(parent, periods=[(1, 0)])
        >>> strip.topology.index_map(2).size_global
        96
    """
    if isinstance(mesh, SplitMesh):
        message = (
            "This mesh is already split, and splitting it again gives thin cells. Use it as it is, "
            "or call basix_alfeld.refine for a finer one."
        )
        warn_once(lasting(mesh.comm), message)
    macro = split_cells(mesh, periods, _checked_curves(curved))
    cut(macro, seams)
    return SplitMesh(macro)


def split_cells(
    parent: mesh.Mesh, periods: Sequence[ArrayLike], curves: bool | list[LevelSet] = False
) -> MacroMesh:
    """The work of `alfeld_split`. Collective."""
    _check_kind(parent)
    comm = lasting(parent.comm)
    limit_blas_threads()
    sys.setrecursionlimit(max(sys.getrecursionlimit(), _RECURSION_LIMIT))
    cells, order = sorted_cells(parent)
    with together(comm):
        _check_volumes(cells.x, cells.names)
    exterior, vectors, sides = (
        exterior_facets(cells),
        _period_vectors(periods, parent.topology.dim),
        None,
    )
    if len(vectors):
        cells, sides = match_sides(cells, exterior, vectors)
    macro = MacroMesh(
        parent,
        split_mesh(parent.topology.cell_type, cells),
        np.ascontiguousarray(cells.x.transpose(1, 2, 0)),
        cells.entities,
        cells.entities,
        exterior,
        vectors,
    )
    if sides is not None:
        identify_sides(macro, sides)
    bend(macro, curves, order)
    return macro


def _checked_curves(curved: Any) -> bool | list[LevelSet]:
    if isinstance(curved, bool | np.bool_):
        return bool(curved)
    curves = list(curved) if isinstance(curved, list | tuple) else [curved]
    if not all(callable(phi) and not isinstance(phi, ufl.classes.Expr) for phi in curves):
        raise TypeError(
            "curved must be True, False or a list of Python functions of x, such as "
            f"[lambda x: x[0] ** 2 + x[1] ** 2 - 1], not {curved!r}."
        )
    return curves or False


def _check_kind(parent: mesh.Mesh) -> None:
    if not isinstance(parent, mesh.Mesh):
        raise TypeError(f"alfeld_split needs a dolfinx.mesh.Mesh, not a {type(parent).__name__}.")
    name, tdim, x = parent.topology.cell_name(), parent.topology.dim, parent.geometry.x
    if name not in CELL_NAMES.values():
        raise ValueError(
            f"The Alfeld split needs simplices, and this mesh has {name} cells. "
            "Mesh the domain with triangles or tetrahedra."
        )
    if x.dtype != np.float64:
        raise TypeError(
            f"The mesh's coordinates are {x.dtype}, which is not supported. "
            "Create it with dtype=numpy.float64."
        )
    comm = lasting(parent.comm)
    ends = np.stack([x, -x]).max(axis=1, initial=-np.inf)
    comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
    round_off = 1e-13 * np.abs(ends).max()
    if np.abs(ends[:, tdim:]).max(initial=0) <= round_off:
        return
    varying = np.flatnonzero(ends.sum(axis=0) > round_off).tolist()
    if len(varying) == tdim:
        fixed = (f"{'xyz'[i]} = {ends[0, i]:g}" for i in range(3) if i not in varying)
        raise ValueError(
            f"This {name} mesh lies at {', '.join(fixed)}, and must use only the first {tdim} "
            "coordinate(s). Move it before the split, with x = mesh.geometry.x; "
            f"x[:, :{tdim}] = x[:, {varying}]; x[:, {tdim}:] = 0."
        )
    raise ValueError(
        f"This {name} mesh has gdim={parent.geometry.dim} and leaves the first {tdim} "
        f"coordinate(s); manifolds are not supported. Lay it flat and read it with gdim={tdim}."
    )


def _check_volumes(simplices: NDArray, names: NDArray) -> None:
    edges = simplices[:, 1:] - simplices[:, :1]
    lengths = np.sort(np.linalg.norm(edges, axis=2), axis=1)
    round_off = 1e-14 * np.abs(simplices).max(axis=(1, 2)) * lengths[:, 1:].prod(axis=1)
    for cell in np.flatnonzero(~(np.abs(np.linalg.det(edges)) > round_off))[:1]:
        raise ValueError(
            f"Cell {names[cell]} of the input mesh has zero volume: its vertices are "
            f"{simplices[cell].tolist()}. Remove it or move a vertex."
        )


def _period_vectors(periods: Sequence[ArrayLike], tdim: int) -> NDArray:
    vectors = [np.atleast_1d(np.asarray(period, dtype=float)) for period in periods]
    if all(len(v) >= tdim and not v[tdim:].any() and np.isfinite(v).all() for v in vectors):
        matrix = np.array([v[:tdim] for v in vectors]).reshape(-1, tdim)
        if not vectors or np.linalg.matrix_rank(matrix) == len(matrix):
            return matrix
    raise ValueError(
        f"periods must be a list of independent vectors with {tdim} entries each, "
        f"such as {np.eye(tdim)[:1].tolist()}, not {periods!r}."
    )
