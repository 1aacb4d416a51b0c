"""Split every cell of a distributed mesh at its barycentre."""

from __future__ import annotations

import sys
from collections.abc import Sequence

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from ..reference.mapping import generic_axes
from ..reference.parameters import CELL_NAMES
from ..reference.polynomials import sub_simplices
from . import internals
from .failures import together
from .macro import Entities, MacroMesh, cell_entities, register, spanned_entities
from .parallel import (
    anywhere,
    global_indices,
    joined_numbering,
    lasting,
    limit_blas_threads,
    local_size,
    share,
)
from .periodic import identify_sides

# UFL nests a sum of n terms n deep, and recurses through it for every term that is added. Python's
# default would stop a double Fourier series at 32 terms each way.
_RECURSION_LIMIT = 20_000


class SplitMesh(mesh.Mesh):
    """A mesh from `alfeld_split` or `refine`.

    Attributes:
        parent: The mesh that was split.
        coarse: The split mesh that `refine` made this one from, or None.
        periods: The translations under which its smooth spaces are periodic, one a row.
    """

    def __init__(self, macro: MacroMesh):
        cell, tdim = macro.cell_type, macro.tdim
        domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(tdim,)))
        super().__init__(internals.unwrap(macro.split), domain)
        register(domain, macro)
        self.parent = macro.parent
        self.coarse: SplitMesh | None = None
        self.periods = macro.periods


def alfeld_split(mesh: mesh.Mesh, *, periods: Sequence[ArrayLike] = ()) -> SplitMesh:
    """Split each cell at its barycentre. Collective.

    Subcells stay on their parent's rank and ghost cells stay ghosts. A flat mesh with further
    coordinates that are all zero, as Gmsh gives by default, loses them.

    Args:
        mesh: Straight-sided intervals, triangles or tetrahedra.
        periods: Translations that take one side of the mesh to another. Smooth spaces on the
            result are smooth across those sides.
    """
    parent = mesh
    _check_kind(parent)
    comm = lasting(parent.comm)
    limit_blas_threads()
    sys.setrecursionlimit(max(sys.getrecursionlimit(), _RECURSION_LIMIT))
    tdim = parent.topology.dim
    x = parent.geometry.x[:, :tdim]
    nodes = parent.geometry.dofmaps[0]
    vertices = cell_entities(parent, 0)
    with together(comm):
        _check_volumes(x[nodes], internals.input_cell_indices(parent))

    # Sorting along a direction does not depend on numbering or partition, and periodic images
    # sort alike. No BLAS: all ranks must round the same way.
    height = (x * generic_axes(tdim)[0]).sum(axis=1)
    order = np.lexsort((global_indices(vertices.index_map)[vertices.of_cell], height[nodes]))
    nodes = np.take_along_axis(nodes, order, axis=1)
    entities = []
    for t in range(tdim + 1):
        index_map, of_cell = cell_entities(parent, t)
        local = spanned_entities(tdim, t, np.eye(tdim + 1, dtype=bool)[order])
        entities.append(Entities(index_map, np.take_along_axis(of_cell, local, axis=1)))

    # DOLFINx's own list of exterior facets is wrong for intervals without ghost cells.
    facet_map, facets = entities[tdim - 1]
    facets = facets[: entities[tdim].index_map.size_local]
    neighbours = share(
        facet_map, np.bincount(facets.ravel(), minlength=local_size(facet_map)), np.add
    )
    macro = MacroMesh(
        parent,
        _split_mesh(parent, entities, nodes),
        np.ascontiguousarray(x[nodes].transpose(1, 2, 0)),
        entities,
        entities,
        exterior=neighbours[facets] == 1,
        periods=_period_vectors(periods, tdim),
    )
    if len(macro.periods):
        macro.entities, macro.boundary = identify_sides(macro)
    return SplitMesh(macro)


def _check_kind(parent: mesh.Mesh) -> None:
    if not isinstance(parent, mesh.Mesh):
        raise TypeError(f"alfeld_split needs a dolfinx.mesh.Mesh, not a {type(parent).__name__}.")
    name, tdim, x = parent.topology.cell_name(), parent.topology.dim, parent.geometry.x
    if name not in CELL_NAMES.values():
        raise ValueError(
            f"The Alfeld split needs simplices, and this mesh has {name} cells. "
            "Mesh the domain with triangles or tetrahedra."
        )
    if (degree := parent.geometry.cmaps[0].degree) != 1:
        raise ValueError(
            f"The mesh has curved geometry of degree {degree}. Use a first-order mesh, and "
            "dirichletbc(..., curved=True) on its curved boundaries."
        )
    if x.dtype != np.float64:
        raise TypeError(
            f"The mesh's coordinates are {x.dtype}, which is not supported. "
            "Create it with dtype=numpy.float64."
        )
    comm = lasting(parent.comm)
    extent = comm.allreduce(np.abs(x).max(initial=0), op=MPI.MAX)
    if anywhere(comm, (np.abs(x[:, tdim:]) > 1e-13 * extent).any()):
        raise ValueError(
            f"This {name} mesh has gdim={parent.geometry.dim} and leaves the first {tdim} "
            f"coordinate(s); manifolds are not supported. Lay it flat and read it with gdim={tdim}."
        )


def _check_volumes(corners: NDArray, names: NDArray) -> None:
    edges = corners[:, 1:] - corners[:, :1]
    lengths = np.sort(np.linalg.norm(edges, axis=2), axis=1)
    round_off = 1e-14 * np.abs(corners).max(axis=(1, 2)) * lengths[:, 1:].prod(axis=1)
    for cell in np.flatnonzero(~(np.abs(np.linalg.det(edges)) > round_off))[:1]:
        raise ValueError(
            f"Cell {names[cell]} of the input mesh has zero volume: its vertices are "
            f"{corners[cell].tolist()}. Remove it or move a vertex."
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


def _split_mesh(parent: mesh.Mesh, entities: list[Entities], nodes: NDArray) -> mesh.Mesh:
    comm, tdim = lasting(parent.comm), parent.topology.dim
    cell_map = entities[tdim].index_map
    vertex_map, (old, centres) = joined_numbering([(entities[0].index_map, 1), (cell_map, 1)])
    corners = old[entities[0].of_cell]
    cells = np.empty((len(corners), tdim + 1, tdim + 1), dtype=np.int32)
    cells[:, :, :-1] = corners[:, sorted(sub_simplices(tdim, tdim - 1), reverse=True)]
    cells[:, :, -1] = centres[:, None]

    x = np.empty((local_size(vertex_map), tdim))
    x[corners] = parent.geometry.x[nodes, :tdim]
    x[centres] = x[corners].mean(axis=1)
    input_nodes = np.asarray(parent.geometry.input_global_indices)
    input_cells = internals.input_cell_indices(parent)
    names = np.empty(len(x), dtype=np.int64)
    names[corners] = input_nodes[nodes]
    names[centres] = comm.allreduce(input_nodes.max(initial=-1), op=MPI.MAX) + 1 + input_cells
    split = internals.partitioned_mesh(
        parent.topology.cell_type,
        vertex_map,
        joined_numbering([(cell_map, tdim + 1)])[0],
        cells.reshape(-1, tdim + 1),
        x,
        (names, ((tdim + 1) * input_cells[:, None] + np.arange(tdim + 1)).ravel()),
    )
    return mesh.Mesh(split, None)
