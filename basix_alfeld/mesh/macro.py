"""The cells of a split mesh's parent, as the macro element sees them.

A macro cell lists its vertices in ascending order of a key that all ranks agree on, so neighbours
order every shared edge and face alike. Subcell j of macro cell c is cell (d + 1) c + j of the
split mesh. Its vertices are the macro cell's without vertex j, and then the split point.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from math import factorial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, finalize, ref

import numpy as np
import ufl
from dolfinx import mesh
from dolfinx.common import IndexMap
from mpi4py import MPI
from numpy.typing import NDArray

from ..internals import unwrap
from ..parallel.exchange import Route, anywhere, lasting, local_size, offsets, share
from ..reference.mapping import entity_frame, invert
from ..reference.polynomials import sub_simplices, symmetric_power
from .curved.facets import CurvedFacets
from .remedies import remedy

NO_SEAM = 1000  # the order of a facet that is none, above any smoothness

# A polynomial of a higher degree grows so fast beyond a tetrahedron that a sliver costs all digits.
HIGHEST_CURVED_DEGREE = 8


class Entities(NamedTuple):
    """The entities of one dimension: their distribution, and (cell, local entity) to entity."""

    index_map: IndexMap
    of_cell: NDArray

    def spread(self, values: NDArray) -> NDArray:
        """Each entity's largest value, given (cell, local entity) on leading cells. Collective."""
        largest = np.zeros(local_size(self.index_map), dtype=values.dtype)
        np.maximum.at(largest, self.of_cell[: len(values)].ravel(), values.ravel())
        return share(self.index_map, largest)


class Ancestry(NamedTuple):
    """Where each owned cell lies in a coarser mesh."""

    macro: MacroMesh
    cells: NDArray
    simplices: NDArray  # (cell, vertex, barycentric coordinate in the coarse cell), exact
    positions: NDArray  # the same, after the vertices have been moved onto curved facets


class Origin(NamedTuple):
    """The mesh of which this one is a copy on other ranks, and each owned cell's index there."""

    macro: MacroMesh
    cells: NDArray  # global

    def fetch(self, by_cell: NDArray) -> NDArray:
        """From an array over the origin's owned cells, that over the copy's. Collective."""
        comm = self.macro.comm
        route, asked = Route.to_indices(comm, offsets(comm, self.macro.num_owned), self.cells)
        return route.reply(by_cell[asked])


class Sides(NamedTuple):
    """The periodic sides. `cells` and `facets` are the pairs whose first facet this rank owns."""

    pairs: NDArray  # (2, pair): indices into the exterior facets of all ranks
    is_matched: NDArray  # for each of this rank's exterior facets
    cells: NDArray  # (pair, 2); -1 for another rank's, if the mesh has no ghost cells
    facets: NDArray  # (pair, 2)


class Joints(NamedTuple):
    """Where two sectors of an owned entity meet in a facet of a seam."""

    sectors: NDArray  # (joint, 2)
    normals: NDArray  # (joint, normal): the facet's, in the entity's frame
    orders: NDArray
    tilt: NDArray  # the angle by which the normal may be wrong


class Seams(NamedTuple):
    """What `seams.py` makes of a mesh. The last three have an entry for each dimension."""

    orders: NDArray  # (cell, facet)
    least_order: int  # on any rank
    curved_orders: list[int]  # those whose facets have many shallow corners
    is_cut: Sequence[NDArray]  # whether each (cell, local entity) lies on a seam
    sectors: Sequence[Entities]
    joints: Sequence[Joints]


@dataclass(eq=False)
class MacroMesh:
    """Arrays of cells include ghosts, which come last.

    Ghosts across a period come last of all, and the parent does not have them or their entities.

    Attributes:
        curved: The boundary's curved facets, those of ghost cells too. None if no rank has any.
        seams: None if no rank has any.
        sides: None if there are no periods.
        stands_for_curve: In 3D, the facets (owned cell, facet) that were given as curved. They
            matter where the domain stays a polyhedron.
    """

    parent: mesh.Mesh
    split: mesh.Mesh  # has no UFL domain, so that it does not keep the user's alive
    vertices: NDArray  # (vertex, coordinate, cell)
    parent_entities: list[Entities]
    entities: list[Entities]  # as `parent_entities`, but periodic images are one entity
    exterior: NDArray  # (owned cell, facet)
    periods: NDArray
    coarse: Ancestry | None = None
    origin: Origin | None = None
    curved: CurvedFacets | None = None
    seams: Seams | None = None
    sides: Sides | None = None
    domain: Any = None  # a weak reference to the user's UFL domain
    cache: dict[Any, Any] = field(default_factory=dict)  # for what later layers make once a mesh

    def __post_init__(self) -> None:
        self.comm = lasting(self.split.comm)
        self.tdim: int = self.split.topology.dim
        self.boundary = self.exterior  # less the periodic sides
        self.stands_for_curve = np.zeros_like(self.exterior)
        self.num_owned, self.num_cells = len(self.exterior), self.vertices.shape[-1]
        self.cell_type = self.split.basix_cell()
        self._x = self.split.geometry.x.copy()
        self._parent_x = self.parent.geometry.x.copy()
        self._chain_rules: dict[int, NDArray] = {}

    @property
    def sectors(self) -> Sequence[Entities]:
        """`entities`, with a copy for each group of cells round it that seams part from others."""
        return self.entities if self.seams is None else self.seams.sectors

    def curved_for(self, degree: int) -> CurvedFacets | None:
        """`curved`, unless polynomials of this degree must stay on the polyhedron."""
        return self.curved if self.tdim < 3 or degree <= HIGHEST_CURVED_DEGREE else None

    def is_cut(self, entity: tuple[int, int], cells: NDArray) -> NDArray:
        """Whether a local entity (dimension, index) of some cells lies on a seam."""
        if self.seams is None:
            return np.zeros(len(cells), dtype=bool)
        return self.seams.is_cut[entity[0]][cells, entity[1]]

    def is_seam(self, cells: NDArray, facets: NDArray | int) -> NDArray:
        """Whether local facets of some cells are seams."""
        if self.seams is None:
            return np.zeros(len(cells), dtype=bool)
        return self.seams.orders[cells, facets] < NO_SEAM

    def user_mesh(self) -> mesh.Mesh:
        """The split mesh with the user's UFL domain, for making spaces."""
        return mesh.Mesh(unwrap(self.split), self.domain())

    def check_unmoved(self, parent: bool = False) -> None:
        """Raise if coordinates were changed after the split. Collective."""
        now, then = (self.parent, self._parent_x) if parent else (self.split, self._x)
        if anywhere(self.comm, not np.array_equal(now.geometry.x, then)):
            raise ValueError(
                "The mesh's coordinates were changed after the split. Move the unsplit mesh "
                "first, then call alfeld_split on it and make the spaces again."
            )

    @cached_property
    def volumes(self) -> NDArray:
        edges = (self.vertices[1:] - self.vertices[0]).transpose(2, 0, 1)
        return np.abs(np.linalg.det(edges)) / factorial(self.tdim)

    @cached_property
    def diameters(self) -> NDArray:
        first, second = np.transpose(sub_simplices(self.tdim, 1))
        return np.linalg.norm(self.vertices[first] - self.vertices[second], axis=1).max(axis=0)

    @cached_property
    def _ends(self) -> NDArray:
        ends = np.stack([self._x, -self._x]).max(axis=1, initial=-np.inf)
        self.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return ends

    @property
    def width(self) -> float:
        """The diagonal of the mesh's bounding box. Collective on first use."""
        return float(np.linalg.norm(self._ends.sum(axis=0)))

    @property
    def reach(self) -> float:
        """The size of its largest coordinate. Collective on first use."""
        return float(np.abs(self._ends).max())

    @cached_property
    def outer_facets(self) -> NDArray:
        """`boundary`, with the ghost cells. Collective on first use."""
        facets = self.entities[-2]
        return facets.spread(self.boundary.astype(np.int8))[facets.of_cell] > 0

    def chain_rule(self, order: int) -> NDArray:
        """Physical derivatives from reference ones, shape (physical, reference, cell)."""
        if order not in self._chain_rules:
            self._chain_rules[order] = (
                invert(self.vertices[1:] - self.vertices[0])
                if order == 1
                else symmetric_power(self.chain_rule(1), order)
            )
        return self._chain_rules[order]

    def outward_normals(self, cells: NDArray, facets: NDArray) -> NDArray:
        """The unit normals of local facets of cells, shape (facet, coordinate)."""
        inward = self.barycentric_gradients(cells)[
            facet_opposites(self.tdim)[facets], :, np.arange(len(cells))
        ]
        return -inward / np.linalg.norm(inward, axis=1, keepdims=True)

    def barycentric_gradients(self, cells: NDArray) -> NDArray:
        """Shape (vertex, coordinate, cell)."""
        gradients = self.chain_rule(1)[..., cells].transpose(1, 0, 2)
        return np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients])

    def facet_vertices(self, cells: NDArray, facets: NDArray) -> NDArray:
        """The coordinates of local facets of cells, shape (facet, vertex, coordinate)."""
        local = np.array(sub_simplices(self.tdim, self.tdim - 1))[facets]
        return self.vertices[local, :, cells[:, None]]

    def frames(self, cells: NDArray, entity: tuple[int, ...]) -> NDArray:
        """The DOFs' directions on a local entity of cells, shape (cell, normal, coordinate)."""
        return entity_frame(self.vertices[..., cells], entity).transpose(2, 0, 1)

    def ancestors(self) -> list[Ancestry]:
        """This mesh and those that it was refined from, finest first."""
        if Ancestry not in self.cache:
            simplices = np.broadcast_to(
                np.eye(self.tdim + 1), (self.num_owned, *[self.tdim + 1] * 2)
            )
            line = [Ancestry(self, np.arange(self.num_owned), simplices, simplices)]
            while step := line[-1].macro.coarse:
                _, cells, simplices, positions = line[-1]
                simplices = simplices @ step.simplices[cells]
                positions = simplices if self.curved is None else positions @ step.positions[cells]
                line.append(Ancestry(step.macro, step.cells[cells], simplices, positions))
            self.cache[Ancestry] = line
        return self.cache[Ancestry]

    def barycentric(self, cells: NDArray, x: NDArray) -> NDArray:
        """The coordinates in some cells of points (cell, point, coordinate)."""
        offsets = x - self.vertices[0][:, cells].T[:, None]
        coordinates = np.einsum("cvx,bxc->cvb", offsets, self.barycentric_gradients(cells))
        coordinates[..., 0] += 1
        return coordinates


_MACRO_MESHES: WeakKeyDictionary[ufl.Mesh, MacroMesh] = WeakKeyDictionary()


def register(domain: ufl.Mesh, macro: MacroMesh) -> None:
    _MACRO_MESHES[domain], macro.domain = macro, ref(domain)
    # The cache refers back to the mesh, whose communicators would wait for the garbage collector.
    finalize(domain, macro.cache.clear)


def is_split(domain: ufl.AbstractDomain) -> bool:
    return domain in _MACRO_MESHES


def macro_mesh(split: mesh.Mesh | ufl.AbstractDomain) -> MacroMesh:
    """The macro cells of a split mesh, or of its UFL domain."""
    domain = split.ufl_domain() if isinstance(split, mesh.Mesh) else split
    if domain not in _MACRO_MESHES:
        is_parent = any(m.parent.ufl_domain() is domain for m in list(_MACRO_MESHES.values()))
        raise ValueError(remedy(domain, is_parent))
    return _MACRO_MESHES[domain]


def curved_indices(macro: MacroMesh, curved: CurvedFacets | None) -> NDArray:
    """The row among some curved facets of each (cell, facet), or -1."""
    index = np.full((macro.num_cells, macro.tdim + 1), -1)
    if curved is not None:
        index[curved.cells, curved.facets] = np.arange(len(curved))
    return index


@cache
def subcell_vertices(tdim: int) -> NDArray:
    """The subcells' vertices, shape (subcell, vertex, barycentric coordinate in the macro cell)."""
    centre = np.full(tdim + 1, 1 / (tdim + 1))
    return np.array([[*np.delete(np.eye(tdim + 1), j, axis=0), centre] for j in range(tdim + 1)])


@cache
def facet_opposites(tdim: int) -> NDArray:
    """The vertex opposite each local facet, which is also the subcell that has the facet."""
    return sum(range(tdim + 1)) - np.sum(sub_simplices(tdim, tdim - 1), axis=1)


def spanned_entities(tdim: int, entity_dim: int, simplices: NDArray) -> NDArray:
    """The entity of equal dimension that holds each entity of an inner simplex, or -1.

    Args:
        tdim: The dimension of the simplices.
        entity_dim: That of the entities.
        simplices: The inner simplex's vertices, shape (..., vertex, barycentric coordinate).

    Returns:
        Shape (..., entity).
    """
    entities = np.array(sub_simplices(tdim, entity_dim))
    by_vertex_set = np.full(2 ** (tdim + 1), -1)
    by_vertex_set[(2**entities).sum(axis=1)] = np.arange(len(entities))
    vertex_sets = (simplices > 0) @ 2 ** np.arange(tdim + 1)
    return by_vertex_set[np.bitwise_or.reduce(vertex_sets[..., entities], axis=-1)]


def cell_entities(msh: mesh.Mesh, entity_dim: int) -> Entities:
    """A DOLFINx mesh's entities, in its own local order. Collective."""
    topology = msh.topology
    topology.create_entities(entity_dim)
    topology.create_connectivity(topology.dim, entity_dim)
    of_cell = topology.connectivity(topology.dim, entity_dim).array
    per_cell = len(sub_simplices(topology.dim, entity_dim))
    return Entities(topology.index_map(entity_dim), of_cell.reshape(-1, per_cell).copy())


@cache
def facet_entities(tdim: int, entity_dim: int) -> NDArray:
    """The local entities that lie in each local facet, shape (facet, entity of the facet)."""
    entities = sub_simplices(tdim, entity_dim)
    within = np.array(sub_simplices(tdim - 1, entity_dim))
    facets = np.array(sub_simplices(tdim, tdim - 1))
    return np.array(
        [[entities.index(tuple(e)) for e in facet[within].tolist()] for facet in facets]
    )
