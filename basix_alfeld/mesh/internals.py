"""Every use of DOLFINx's private attributes and C++ constructors."""

from __future__ import annotations

from typing import Any

import numpy as np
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
    """A C++ mesh that keeps this very numbering, which `create_mesh` would change. Collective.

    `input_indices` are those of the vertices and of the cells.
    """
    cells = np.ascontiguousarray(cells, dtype=np.int32)
    connectivity = unwrap(graph.adjacencylist(cells))
    topology = cpp.mesh.Topology(cell_type, vertex_map, cell_map, connectivity, input_indices[1])
    element = fem.coordinate_element(cell_type, 1)
    geometry = mesh.create_geometry(vertex_map, cells, element, x, input_indices[0])
    return cpp.mesh.Mesh_float64(vertex_map.comm, topology, unwrap(geometry))


def form_cache(form: Any) -> dict[Any, Any]:
    """The dictionary that a UFL form keeps for form compilers."""
    return form._cache


def input_cell_indices(msh: mesh.Mesh) -> NDArray:
    """Each local cell's index in the input. A submesh has none, and gets its global indices."""
    if len(unwrap(msh.topology).original_cell_indices):
        return np.asarray(msh.topology.original_cell_index)
    cells = msh.topology.index_map(msh.topology.dim)
    return np.concatenate([np.arange(*cells.local_range), cells.ghosts])
