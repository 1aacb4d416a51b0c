"""Every use of DOLFINx's private attributes and C++ constructors."""

from __future__ import annotations

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, graph, mesh
from dolfinx.common import IndexMap
from numpy.typing import NDArray


def unwrap(wrapper: Any) -> Any:
    """The C++ object behind a DOLFINx object. Its identity is that of the object."""
    return getattr(wrapper, "_cpp_object", wrapper)


def index_map(comm: Any, owned: int, ghosts: NDArray, owners: NDArray) -> IndexMap:
    """Collective."""
    return IndexMap(comm, owned, ghosts.astype(np.int64), owners.astype(np.int32), 1207)


def partitioned_mesh(
    cell_type: mesh.CellType,
    vertex_map: IndexMap,
    cell_map: IndexMap,
    cells: NDArray,
    x: NDArray,
    input_indices: tuple[NDArray, NDArray],
) -> Any:
    """A C++ mesh with these very cells, whose order `create_mesh` would change. Collective.

    The vertices are numbered anew, as DOLFINx numbers the DOFs of degree 1. Its own meshes are
    like that, and its VTKHDF writer relies on it.

    `input_indices` are those of the vertices and of the cells.
    """

    def topology(vertices: IndexMap, of_cell: NDArray) -> Any:
        connectivity = unwrap(graph.adjacencylist(np.array(of_cell, dtype=np.int32, order="C")))
        return cpp.mesh.Topology(cell_type, vertices, cell_map, connectivity, input_indices[1])

    comm = cell_map.comm
    linear = fem.finiteelement(cell_type, basix.ufl.element("P", cell_type.name, 1), np.float64)
    dofmap = cpp.fem.create_dofmap(comm, topology(vertex_map, cells), unwrap(linear))
    vertex_map, renumbered = dofmap.index_map, np.array(dofmap.map())
    old = np.empty(len(x), dtype=int)
    old[renumbered] = cells
    element = fem.coordinate_element(cell_type, 1)
    geometry = mesh.create_geometry(vertex_map, renumbered, element, x[old], input_indices[0][old])
    return cpp.mesh.Mesh_float64(comm, topology(vertex_map, renumbered), unwrap(geometry))


def with_vertices(msh: mesh.Mesh, x: NDArray) -> mesh.Mesh:
    """A first-order mesh with the same topology, and these vertices (vertex, gdim). Collective."""
    topology, cell_type = msh.topology, msh.topology.cell_type
    cells = topology.connectivity(topology.dim, 0).array.reshape(-1, topology.dim + 1)
    names = np.empty(len(x), dtype=np.int64)
    x_dofs = msh.geometry.dofmaps[0][:, : topology.dim + 1]
    names[cells] = np.asarray(msh.geometry.input_global_indices)[x_dofs]
    element = fem.coordinate_element(cell_type, 1)
    geometry = mesh.create_geometry(topology.index_map(0), np.array(cells), element, x, names)
    domain = ufl.Mesh(basix.ufl.element("P", cell_type.name, 1, shape=x.shape[1:]))
    return mesh.Mesh(cpp.mesh.Mesh_float64(msh.comm, unwrap(topology), unwrap(geometry)), domain)


def scalar_type(bc: fem.DirichletBC) -> np.dtype:
    """That of a stock condition. Its C++ class is named after it."""
    return np.dtype(type(unwrap(bc)).__name__.rpartition("_")[2])


def is_submesh(msh: Any) -> bool:
    return not len(unwrap(msh.topology).original_cell_indices)


def input_cell_indices(msh: mesh.Mesh) -> NDArray:
    """Each local cell's index in the input. A submesh has none, and gets its global indices."""
    if not is_submesh(msh):
        return np.asarray(msh.topology.original_cell_index)
    cells = msh.topology.index_map(msh.topology.dim)
    return np.concatenate([np.arange(*cells.local_range), cells.ghosts])
