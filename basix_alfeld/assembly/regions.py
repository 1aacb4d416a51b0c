"""Where a UFL measure integrates, and with which quadrature rule."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from math import factorial
from typing import Any, NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from ..internals import unwrap
from ..mesh.curved.rules import Demand, cell_pieces, facet_pieces, replaces_subcells
from ..mesh.macro import MacroMesh, cell_entities, curved_indices, facet_opposites
from ..mesh.tags import checked_indices
from ..parallel.exchange import anywhere, local_size, share
from ..parallel.failures import together
from ..reference.parameters import CELL_NAMES
from ..reference.polynomials import barycentric, sub_simplices
from ..space.points import Rule, Site, batches, piece_sites
from ..symbolic.geometry import vertex_offsets


class Region(NamedTuple):
    """Entities that lie alike in their macro cells."""

    sites: tuple[Site, ...]  # two for interior facets
    weights: NDArray  # (point,), or (point, cell) if the points are scattered
    volumes: NDArray  # (cell,), over that of the reference entity

    def batches(self, values_per_cell: int = 0) -> Iterator[tuple[slice, Region]]:
        if self.sites[0].rule.scattered:  # such sites are made as batches
            yield slice(None), self
            return
        points = int(np.prod(self.sites[0].rule.shape))
        for part in batches(len(self.volumes), values_per_cell or points):
            sites = tuple(site.select(part) for site in self.sites)
            yield part, Region(sites, self.weights, self.volumes[part])


def entity_dimension(integral_type: str, tdim: int) -> int:
    dimensions = {"cell": tdim, "exterior_facet": tdim - 1, "interior_facet": tdim - 1}
    dim = (dimensions | {"ridge": tdim - 2, "vertex": 0}).get(integral_type, -1)
    if dim < 0:
        raise NotImplementedError(
            f"Integrals of type '{integral_type}' are not supported here. Use dx, ds, dS or dP."
        )
    return dim


def quadrature(
    dim: int, degree: int, metadata: Mapping[str, Any], polyset: basix.PolysetType
) -> tuple[NDArray, NDArray]:
    """Points and weights on the reference entity, as FFCx reads the metadata."""
    scheme = metadata.get("quadrature_rule", "default")
    if dim == 0:
        return np.zeros((1, 0)), np.ones(1)
    if scheme == "custom":
        points, weights = metadata["quadrature_points"], metadata["quadrature_weights"]
    elif scheme == "vertex":
        points, weights = np.eye(dim + 1)[:, 1:], np.full(dim + 1, 1 / factorial(dim + 1))
    else:
        rule = basix.quadrature.string_to_type(scheme)
        cell = basix.CellType[CELL_NAMES[dim]]
        points, weights = basix.make_quadrature(cell, degree, rule, polyset)
    return np.asarray(points, dtype=float).reshape(-1, dim), np.asarray(weights, dtype=float)


def integration_entities(macro: MacroMesh, integral: Any) -> NDArray:
    """This rank's entities, shape (entity, side, 2): a split cell and a local entity.

    Collective.
    """
    kind, tag, tags = integral.integral_type(), integral.subdomain_id(), integral.subdomain_data()
    tdim, dim = macro.tdim, entity_dimension(kind, macro.tdim)
    sides = 1 + (kind == "interior_facet")
    if macro.sides and kind in ("ridge", "vertex") and tag == "everywhere":
        raise NotImplementedError(
            "On a periodic mesh, dP and dr without a tag would repeat the periodic sides. Tag the "
            "entities that are meant, and just one image of each."
        )
    if kind == "interior_facet":
        _check_interior_facets(macro)
    if tag != "everywhere" and isinstance(tags, list):  # DOLFINx's explicit integration entities
        given = np.concatenate([np.zeros(0, int), *(np.ravel(e) for t, e in tags if t == tag)])
        with together(macro.comm):
            entities = (np.c_[given, 0 * given] if dim == tdim else given).reshape(-1, sides, 2)
            checked_indices(entities[..., 0], macro.num_cells * (tdim + 1), "cell")
            checked_indices(entities[..., 1], len(sub_simplices(tdim, dim)), "local entity")
        return entities
    if tag == "everywhere" and kind == "cell":
        cells = np.arange(macro.num_owned * (tdim + 1))
        return np.c_[cells, 0 * cells][:, None]
    if kind == "exterior_facet":
        cells, facets = np.nonzero(macro.boundary if tag == "everywhere" else macro.exterior)
        return _whole_facets(macro, cells[:, None], facets[:, None], tags, tag)

    index_map, of_cell = cell_entities(macro.split, dim)
    topology = macro.split.topology
    topology.create_connectivity(dim, tdim)
    links = topology.connectivity(dim, tdim)
    entities = np.arange(index_map.size_local)
    if tag != "everywhere":
        entities = np.intersect1d(entities, _tagged(macro, tags, tag, dim))
    entities = entities[np.diff(links.offsets)[entities] >= sides]
    cells = links.array[links.offsets[entities, None] + np.arange(sides)]
    found = np.stack([cells, np.argmax(of_cell[cells] == entities[:, None, None], axis=2)], axis=2)
    if macro.sides and kind == "interior_facet":
        across = _whole_facets(macro, macro.sides.cells, macro.sides.facets, tags, tag)
        return np.concatenate([found, across])
    return found


def _whole_facets(
    macro: MacroMesh, cells: NDArray, facets: NDArray, tags: Any, tag: Any
) -> NDArray:
    """Macro cells' facets (entity, side) that have a tag on any side, as entities. Collective."""
    tdim = macro.tdim
    subcells = (tdim + 1) * cells + facet_opposites(tdim)[facets]
    outer = sub_simplices(tdim, tdim - 1).index(tuple(range(tdim)))
    if tag != "everywhere":
        index_map, of_cell = cell_entities(macro.split, tdim - 1)
        marks = np.zeros(local_size(index_map), dtype=np.int8)
        marks[_tagged(macro, tags, tag, tdim - 1)] = 1
        subcells = subcells[share(index_map, marks)[of_cell[subcells, outer]].any(axis=1)]
    return np.stack([subcells, np.full_like(subcells, outer)], axis=2)


def _tagged(macro: MacroMesh, tags: Any, tag: int, dim: int) -> NDArray:
    if tags is None:
        raise ValueError(
            f"The measure has the subdomain id {tag} but no tags. Make it with "
            "ufl.Measure(..., domain=msh, subdomain_data=tags)."
        )
    if unwrap(tags.topology) is not unwrap(macro.split.topology):
        raise ValueError(
            "The measure's tags belong to another mesh. Carry them to the split mesh with "
            "basix_alfeld.transfer_meshtags."
        )
    if tags.dim != dim:
        raise ValueError(f"This measure needs tags of dimension {dim}, not {tags.dim}.")
    return tags.find(tag)


def _check_interior_facets(macro: MacroMesh) -> None:
    facets = macro.parent_entities[macro.tdim - 1].of_cell
    one_sided = np.bincount(facets.ravel())[facets[: macro.num_owned]] == 1
    lacks_images = macro.sides and (macro.sides.cells < 0).any()
    if anywhere(macro.comm, (one_sided & ~macro.exterior).any() or lacks_images):
        raise ValueError(
            "dS integrals need ghost cells in parallel. Create or read the mesh with "
            "dolfinx.mesh.GhostMode.shared_facet."
        )


def curved_regions(
    macro: MacroMesh, entities: NDArray, points: NDArray, weights: NDArray, demand: Demand
) -> tuple[list[Region], NDArray]:
    """The regions that a curved boundary gives some entities, and those that stay flat. Collective.

    A flat subcell may have such regions too, which add to it or cut a part off.
    """
    curved, dim, tdim = macro.curved, points.shape[1], macro.tdim
    assert curved is not None
    index = curved_indices(macro, curved).ravel()[entities[:, 0, 0]]
    is_curved, every = (index >= 0) & (dim >= tdim - 1), []
    if dim == tdim - 1:
        is_curved &= entities[:, 0, 1] == sub_simplices(tdim, dim).index(tuple(range(tdim)))
        every = facet_pieces(macro, curved[index[is_curved]], points, weights)
    elif dim == tdim:
        is_curved &= replaces_subcells(curved)
        # A list of entities may have a subcell several times.
        counts = np.bincount(entities[:, 0, 0], minlength=(tdim + 1) * macro.num_cells)
        for pieces in cell_pieces(macro, points, weights, demand):
            repeats = counts[(tdim + 1) * pieces.cells + pieces.subcell]
            every.append(pieces.select(np.repeat(np.arange(len(repeats)), repeats)))
    sites = (pair for pieces in every for pair in piece_sites(pieces))
    found = [Region((site,), own, np.ones(len(site.cells))) for site, own in sites]
    return found, entities[~is_curved]


def regions(
    macro: MacroMesh, entities: NDArray, points: NDArray, weights: NDArray, whole_cells: bool
) -> list[Region]:
    """Sort integration entities into regions.

    Args:
        macro: The mesh.
        entities: As `integration_entities` gives them.
        points: Quadrature points on the reference entity.
        weights: Their weights.
        whole_cells: Whether to take all subcells of a macro cell at once where possible.
    """
    tdim, dim = macro.tdim, points.shape[1]
    cells, subcells = np.divmod(entities[..., 0].astype(np.int32), tdim + 1)
    found = []
    if dim == tdim and whole_cells:
        is_first = np.zeros(len(cells), dtype=bool)  # a list of entities may repeat a cell
        is_first[np.unique(entities[:, 0, 0], return_index=True)[1]] = True
        complete = np.bincount(cells[:, 0], is_first) == tdim + 1
        site = Site(Rule(tuple(range(tdim + 1)), points), np.flatnonzero(complete).astype(np.int32))
        found.append(
            Region((site,), weights, macro.volumes[site.cells] * factorial(tdim) / (tdim + 1))
        )
        rest = ~(complete[cells[:, 0]] & is_first)
        entities, cells, subcells = entities[rest], cells[rest], subcells[rest]

    local_entities = sub_simplices(tdim, dim)
    kinds = subcells * len(local_entities) + entities[..., 1]
    keys = kinds @ (len(local_entities) * (tdim + 1)) ** np.arange(kinds.shape[1])
    rules: dict[int, Rule] = {}
    for kind in np.unique(kinds).tolist():
        subcell, local = divmod(kind, len(local_entities))
        # Both sides of a facet list its vertices in one order, so their points agree.
        simplex = np.eye(tdim + 1)[list(local_entities[local]), 1:]
        rules[kind] = Rule((subcell,), barycentric(points) @ simplex, local_entities[local])
    for key in np.unique(keys):
        chosen = np.flatnonzero(keys == key)
        sites = tuple(
            Site(rules[k], cells[chosen, side]) for side, k in enumerate(kinds[chosen[0]])
        )
        simplex = vertex_offsets(macro, sites[0])[list(sites[0].rule.entity or ()), :, 0, 0]
        triangular = np.linalg.qr((simplex[1:] - simplex[0]).T, mode="r")
        found.append(Region(sites, weights, np.abs(np.linalg.det(triangular))))
    return [region for region in found if len(region.volumes)]
