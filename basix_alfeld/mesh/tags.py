"""Carry sets of entities between a split mesh, its parent and its ancestors."""

from __future__ import annotations

import numpy as np
from dolfinx import mesh
from numpy.typing import ArrayLike, NDArray

from ..internals import unwrap
from ..parallel.exchange import local_size, share
from ..parallel.failures import together
from .macro import (
    MacroMesh,
    cell_entities,
    macro_mesh,
    spanned_entities,
    subcell_vertices,
)


def transfer_meshtags(split_mesh: mesh.Mesh, tags: mesh.MeshTags) -> mesh.MeshTags:
    """The tags of a mesh's parent, of any dimension, on the split mesh. Collective.

    After `refine`, the tags may also be those of any coarser mesh, split or not.

    Raises:
        ValueError: If the tags belong to none of those meshes.

    Example:
        >>> left = mesh.locate_entities_boundary(parent, 1, lambda x: x[0] == 0)
        >>> tags = ba.transfer_meshtags(msh, mesh.meshtags(parent, 1, left, 7))
        >>> round(ba.assemble_scalar(1 * ufl.ds(7, domain=msh, subdomain_data=tags)), 12)
        1.0
    """
    macro, dim = macro_mesh(split_mesh), tags.dim
    owner = unwrap(tags.topology)
    homes = [
        (level, source)
        for level in macro.ancestors()
        for source in (level.macro, *(level.macro.origin or ())[:1])
        if any(unwrap(m.topology) is owner for m in (source.parent, source.split))
    ]
    if not homes:
        raise ValueError(
            "These tags belong to neither this mesh's parent nor a mesh that it was refined from. "
            "Pass the tags of the mesh that was given to alfeld_split."
        )
    (ancestor, cells, simplices, _), source = homes[0]
    # Number the values from 1, so that 0 can stand for no tag.
    values = np.unique(np.concatenate(macro.comm.allgather(np.unique(tags.values))))
    codes = np.searchsorted(values, tags.values) + 1
    if owner is unwrap(source.split.topology):
        if source is macro:
            return tags
        by_cell = on_macro_cells(source, dim, tags.indices, codes)
    else:
        index_map, of_cell = source.parent_entities[dim]
        by_entity = np.zeros(local_size(index_map), dtype=np.int64)
        by_entity[tags.indices] = codes
        by_cell = share(index_map, by_entity)[of_cell]
    if source is not ancestor and ancestor.origin:
        by_cell = ancestor.origin.fetch(by_cell)

    within = spanned_entities(macro.tdim, dim, subcell_vertices(macro.tdim) @ simplices[:, None])
    inherited = np.where(within >= 0, by_cell[cells[:, None, None], within], 0)
    codes = cell_entities(macro.split, dim).spread(inherited.reshape(-1, inherited.shape[-1]))
    indices = np.flatnonzero(codes).astype(np.int32)
    result = mesh.meshtags(split_mesh, dim, indices, values[codes[indices] - 1])
    result.name = tags.name
    return result


def checked_indices(indices: ArrayLike, count: int, kind: str) -> NDArray:
    """A user's local entity indices, of which there are `count`, as an array."""
    array = np.asarray(indices)
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(
            f"Give each {kind} by its integer index in the split mesh, as tags.find(...) and "
            f"dolfinx.mesh.locate_entities do, not as {array.dtype} values."
        )
    array = array.astype(np.int64).ravel()
    for index in array[(array < 0) | (array >= count)][:1]:
        raise ValueError(
            f"{index} is not a {kind} of the split mesh, which has {count} on this rank. "
            f"Locate each {kind} on the split mesh, or carry tags over with transfer_meshtags."
        )
    return array


def on_macro_cells(macro: MacroMesh, dim: int, indices: ArrayLike, codes: ArrayLike) -> NDArray:
    """Positive codes on entities of the split mesh, as (owned macro cell, local entity).

    Collective. Raises if an entity is not the whole of one of the parent's.
    """
    tdim = macro.tdim
    kind = "cell" if dim == tdim else "facet" if dim == tdim - 1 else ("vertex", "edge")[dim]
    index_map, of_subcell = cell_entities(macro.split, dim)
    by_entity = np.zeros(local_size(index_map), dtype=np.int64)
    with together(macro.comm):
        by_entity[checked_indices(indices, len(by_entity), kind)] = codes
    of_subcell = of_subcell.reshape(-1, tdim + 1, of_subcell.shape[1])[: macro.num_owned]
    given = share(index_map, by_entity)[of_subcell]

    within = spanned_entities(tdim, dim, subcell_vertices(tdim))
    by_cell = np.zeros((macro.num_owned, within.shape[1]), dtype=np.int64)
    by_cell[:, within[within >= 0]] = given[:, within >= 0]
    with together(macro.comm):
        for index in of_subcell[given != np.where(within >= 0, by_cell[:, within], 0)][:1]:
            raise ValueError(
                f"The {kind} {index} of the split mesh is inside a cell of the unsplit mesh. Use "
                f"only whole entities of the unsplit mesh. If these are its indices, carry them "
                "over with transfer_meshtags, or locate them on the split mesh."
            )
    return by_cell
