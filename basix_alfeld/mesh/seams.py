"""Cut a mesh along facets across which smooth fields are less smooth.

Seams cut the cells round an entity into sectors, and each sector gets a copy of the entity's DOFs.
The entity's owner owns them all, and knows where they meet. Calls are collective.
"""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..arrays import components
from ..parallel.exchange import (
    Route,
    anywhere,
    global_indices,
    local_numbering,
    local_size,
    offsets,
    owners,
    share,
)
from ..parallel.failures import together, warn_once
from ..reference.polynomials import sub_simplices
from .macro import (
    NO_SEAM,
    Ancestry,
    Entities,
    Joints,
    MacroMesh,
    Seams,
    facet_entities,
    spanned_entities,
)
from .surface import Surface

_FEWEST_SCATTERED = 3  # one or two seams of a single facet each may well be meant

_WHICH_FACETS = (
    "Seams are facets of the mesh that is given to alfeld_split: locate them on that mesh, or "
    "take them from its tags."
)


def cut(macro: MacroMesh, seams: Any) -> None:
    """Set `macro.seams` from the argument of `alfeld_split`."""
    orders = _given_orders(macro, seams)
    if orders is None:
        return
    macro.seams = _seams(macro, orders)
    if macro.tdim > 1:
        _warn_if_scattered(macro, orders < NO_SEAM)
    if 0 in macro.seams.curved_orders:
        message = (
            "This hinge has many shallow corners, and at each the plate cannot fold. If the "
            "polygon stands for a curve, the result is far too stiff on any mesh. Model a round "
            "hinge as a narrow band of low stiffness."
        )
        warn_once(macro.comm, message)


def inherit_seams(fine: MacroMesh, ancestry: Ancestry) -> None:
    """Give a refined mesh the seams of the mesh that it came from."""
    if ancestry.macro.seams is not None:
        within = spanned_entities(fine.tdim, fine.tdim - 1, ancestry.simplices)
        orders = ancestry.macro.seams.orders[ancestry.cells[:, None], within]
        set_seams(fine, np.where(within >= 0, orders, NO_SEAM))


def set_seams(macro: MacroMesh, orders: NDArray) -> None:
    """Set `macro.seams` from the order of each (owned cell, facet)."""
    macro.seams = _seams(macro, _on_both_sides(macro, orders))


def _given_orders(macro: MacroMesh, seams: Any) -> NDArray | None:
    """Each (cell, facet)'s order, or None if there is no seam. Of two orders, the lower holds."""
    index_map, of_cell = macro.parent_entities[-2]
    orders = np.full(local_size(index_map), NO_SEAM)
    with together(macro.comm):
        given = _checked(seams, local_size(macro.parent.topology.index_map(macro.tdim - 1)))
    keys = sorted(set().union(*macro.comm.allgather(set(given))))
    for order in reversed(keys):
        if not anywhere(macro.comm, len(given.get(order, ()))):
            raise ValueError(
                f"The seam of order {order} has no facets on any rank, so it would do nothing. "
                "Check the tag or the marker function."
            )
        orders[given.get(order, [])] = min(order, NO_SEAM - 1)
    if not keys:
        return None
    orders = _on_both_sides(macro, share(index_map, orders, np.minimum)[of_cell])
    cells, facets = np.nonzero(macro.boundary & (orders[: macro.num_owned] < NO_SEAM))
    with together(macro.comm):
        for vertices in macro.facet_vertices(cells, facets)[:1].tolist():
            raise ValueError(
                f"The seam's facet with the vertices {vertices} lies on the boundary, where there "
                f"is nothing to join. Leave such facets out. {_WHICH_FACETS}"
            )
    return orders


def _checked(seams: Any, count: int) -> dict[int, NDArray]:
    """The argument as arrays of local facets, of which there are `count`. Not collective."""
    if seams is None:
        return {}
    if not isinstance(seams, Mapping):
        raise TypeError(
            "seams must be a dict from an order to facets, such as {0: hinge_facets}, not a "
            f"{type(seams).__name__}."
        )
    checked = {}
    for order, given in seams.items():
        if not isinstance(order, Integral) or int(order) < 0:
            raise ValueError(
                f"A seam's order must be an integer from 0, not {order!r}. The order 0 is a hinge. "
                "For a crack, across which even the values jump, double the mesh's vertices."
            )
        facets = np.asarray(given)
        if facets.size and facets.dtype.kind not in "iu":
            raise TypeError(
                "Give a seam's facets by their integer indices, as tags.find(...) and "
                f"dolfinx.mesh.locate_entities do, not as a {type(given).__name__} of "
                f"{facets.dtype} values."
            )
        checked[int(order)] = facets = facets.astype(np.int64).ravel()
        for index in facets[(facets < 0) | (facets >= count)][:1]:
            raise ValueError(
                f"{index} is not a facet of the mesh, which has {count} on this rank. "
                f"{_WHICH_FACETS}"
            )
    return checked


def _on_both_sides(macro: MacroMesh, orders: NDArray) -> NDArray:
    """From orders (leading cell, facet), those of all cells. Periodic images get them too."""
    facets = macro.entities[-2]
    return NO_SEAM - facets.spread(NO_SEAM - orders)[facets.of_cell]


def _warn_if_scattered(macro: MacroMesh, is_seam: NDArray) -> None:
    """Indices that were meant for another mesh give facets that do not hang together."""
    cells, facets = np.nonzero(is_seam[: macro.num_owned])
    index_map, of_cell = macro.entities[-3]
    ridges = of_cell[cells[:, None], facet_entities(macro.tdim, macro.tdim - 2)[facets]]
    sides = share(index_map, np.bincount(ridges.ravel(), minlength=local_size(index_map)), np.add)
    is_alone = (sides[ridges] == 2).all(axis=1)
    alone, total = macro.comm.allreduce(np.array([is_alone.sum(), len(cells)])) // 2
    if alone >= max(_FEWEST_SCATTERED, total / 3):
        message = f"{alone} of the seams' {total} facets meet no other. {_WHICH_FACETS}"
        warn_once(macro.comm, message)


def _seams(macro: MacroMesh, orders: NDArray) -> Seams:
    """The seams that have these orders (cell, facet)."""
    owned = orders[: macro.num_owned]
    present = set().union(*macro.comm.allgather(set(np.unique(owned).tolist()))) - {NO_SEAM}
    tilt, curved_orders = np.zeros(owned.shape), []
    for order in sorted(present):
        surface = Surface(macro, owned == order, curved=False)
        tilt[owned == order] = surface.tilt[owned == order]
        curved_orders += [order] * surface.looks_curved
    is_cut = [_lie_on(macro, t, orders < NO_SEAM) for t in range(macro.tdim + 1)]
    sectors, joints = zip(
        *(_sectors(macro, t, is_cut[t], orders, tilt) for t in range(macro.tdim)), strict=True
    )
    least = macro.comm.allreduce(owned.min(initial=NO_SEAM), op=MPI.MIN)
    return Seams(orders, least, curved_orders, is_cut, [*sectors, macro.entities[-1]], joints)


def _lie_on(macro: MacroMesh, dim: int, is_seam: NDArray) -> NDArray:
    """Whether each (cell, local entity) lies on a seam, of this cell or of another."""
    entities = macro.entities[dim]
    marks = np.zeros(entities.of_cell.shape, dtype=np.int8)
    if dim < macro.tdim:
        cells, facets = np.nonzero(is_seam)
        marks[cells[:, None], facet_entities(macro.tdim, dim)[facets]] = 1
    return entities.spread(marks)[entities.of_cell] > 0


def _sectors(
    macro: MacroMesh, dim: int, is_cut: NDArray, orders: NDArray, tilt: NDArray
) -> tuple[Entities, Joints]:
    """The sectors of the entities of one dimension, and where they meet.

    Each cell tells an entity's owner of its facets at that entity. Cells that share a facet which
    is no seam are in one sector.
    """
    comm, (index_map, of_cell) = macro.comm, macro.entities[dim]
    in_facets = facet_entities(macro.tdim, dim)
    cells, facets, positions = np.nonzero(is_cut[:, in_facets])
    local = in_facets[facets, positions]
    route, entities = Route.to_owners(index_map, of_cell[cells, local])

    # A periodic cell or facet may have one entity twice, so the names tell its places apart.
    cell_names, facet_names = (
        global_indices(e.index_map)[e.of_cell] for e in (macro.entities[-1], macro.entities[-2])
    )
    corners = route.send(cell_names[cells, 0] * of_cell.shape[1] + local)
    sides = route.send(facet_names[cells, facets] * in_facets.shape[1] + positions)
    order = route.send(orders[cells, facets])
    is_open = order == NO_SEAM
    labels = components(corners, np.where(is_open, sides, -1 - corners))

    # An entity's first sector keeps its number, and the others come after all entities.
    _, examples = np.unique(labels, return_index=True)
    numbers = entities[examples]
    is_further = np.ones(len(numbers), dtype=bool)
    is_further[np.unique(numbers, return_index=True)[1]] = False
    numbers[is_further] = index_map.size_local + np.arange(is_further.sum())
    count = index_map.size_local + int(is_further.sum())

    old_starts, starts = offsets(comm, index_map.size_local), offsets(comm, count)
    names = global_indices(index_map)
    names = (names + (starts - old_starts)[owners(old_starts, names)])[of_cell]
    names[cells, local] = route.reply(starts[comm.rank] + numbers[labels])
    sectors = Entities(*local_numbering(comm, count, names))

    is_owned = cells < macro.num_owned
    tilts = np.zeros(len(cells))
    tilts[is_owned] = tilt[cells[is_owned], facets[is_owned]]
    normals, tilts = route.send(_normals(macro, dim, cells, facets, local)), route.send(tilts)
    meeting = np.flatnonzero(route.send(is_owned) & ~is_open)
    pairs = meeting[np.argsort(sides[meeting], kind="stable")].reshape(-1, 2)
    pairs = pairs[labels[pairs[:, 0]] != labels[pairs[:, 1]]]  # a seam's tip has one sector
    first = pairs[:, 0]
    return sectors, Joints(numbers[labels[pairs]], normals[first], order[first], tilts[first])


def _normals(
    macro: MacroMesh, dim: int, cells: NDArray, facets: NDArray, local: NDArray
) -> NDArray:
    """The normals of facets in the frames of local entities on them. Not collective."""
    normals, outward = (
        np.empty((len(cells), macro.tdim - dim)),
        macro.outward_normals(cells, facets),
    )
    for index, entity in enumerate(sub_simplices(macro.tdim, dim)):
        chosen = local == index
        frames = macro.frames(cells[chosen], entity)
        normals[chosen] = np.einsum("cax,cx->ca", frames, outward[chosen])
    return normals
