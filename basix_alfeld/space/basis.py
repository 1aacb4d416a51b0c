"""The two kinds of basis: smooth ones on macro cells, and DOLFINx's own on subcells.

Both give tables of derivatives along the reference macro cell's axes, so one assembler serves both.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from ..mesh.macro import MacroMesh, facet_opposites
from ..mesh.periodic import Images, quotient
from ..parallel.exchange import joined_numbering, local_size
from ..parallel.failures import together
from ..reference.dofs import DofBlock
from ..reference.element import ReferenceElement
from ..reference.mapping import cell_factors
from ..reference.polynomials import (
    derivative_rows,
    lagrange_element,
    snapped,
    sub_simplices,
    symmetric_power,
)
from ..scalars import by_parts
from . import kernel
from .kernel import CellMap
from .points import OwnTables, Rule, Site, batches

_TABLE_ROUND_OFF = 1e-13  # of Basix's tables, up to high degrees


class Basis(ABC):
    """The DOFs of one scalar field, or of one field whose element has a vector value.

    A bundle is a run of consecutive DOFs that every cell has wholly or not at all.
    """

    index_map: IndexMap
    bundle_sizes: NDArray  # of one cell's bundles
    bundle_starts: NDArray  # of all local bundles, ascending
    degree: int
    value_size: int = 1
    is_polynomial = True  # on each subcell, of that degree
    key: Any  # equal for bases that have the same tables

    @cached_property
    def dim(self) -> int:
        return int(self.bundle_sizes.sum())

    def table(self, rule: Rule, order: int) -> NDArray:
        """Shape (component, subcell, derivative, point, function)."""
        if (self.key, order) not in rule.tables:
            rule.tables[self.key, order] = np.ascontiguousarray(self._tabulate(rule, order))
        return rule.tables[self.key, order]

    def own_tables(self, rule: Rule, order: int, component: int) -> OwnTables:
        """The table of a scattered rule.

        A polynomial is its Lagrange interpolant, so only Lagrange's basis is needed at each cell's
        own points. All derivatives of one order, and all bases, share that.
        """
        if rule.scattered == 1 or not self.is_polynomial:
            left = rule.by_cell(self.table(rule, order)[component])
            return OwnTables(
                left, np.broadcast_to(np.eye(self.dim), (left.shape[1], *[self.dim] * 2))
            )
        lagrange = lagrange_element(rule.points.shape[1], max(self.degree - order, 1))
        if (key := ("Lagrange", lagrange.degree)) not in rule.tables:
            rule.tables[key] = np.asarray(lagrange.tabulate(0, rule.points))[:, None, ..., 0]
        if (own := (rule.subcells, order)) not in self._at_nodes:
            self._at_nodes[own] = self.table(Rule(rule.subcells, np.array(lagrange.points)), order)
        return OwnTables(rule.by_cell(rule.tables[key]), self._at_nodes[own][component, 0])

    @cached_property
    def _at_nodes(self) -> dict[Any, NDArray]:
        return {}

    @abstractmethod
    def _tabulate(self, rule: Rule, order: int) -> NDArray: ...

    @abstractmethod
    def bundles(self, site: Site) -> NDArray:
        """The first DOF of each bundle, shape (cell, bundle)."""

    @abstractmethod
    def coefficients(self, site: Site, x: NDArray) -> NDArray:
        """A local vector in the reference basis, shape (subcell or 1, function, cell)."""

    @abstractmethod
    def add(self, site: Site, vectors: NDArray, x: NDArray) -> None:
        """The transpose of `coefficients`: add (subcell or 1, function, cell) to a local vector."""

    def orient(self, site: Site, matrices: NDArray, axis: int) -> None:  # noqa: B027
        """Do to an axis of matrices (row, column, cell) what `matrix_map` leaves undone."""

    @property
    @abstractmethod
    def matrix_map(self) -> CellMap:
        """What the kernel applies to each side of cell matrices."""

    @cached_property
    def _ghosted(self) -> la.Vector:
        return la.vector(self.index_map)

    def with_ghosts(self, owned: NDArray) -> NDArray:
        """The local vector of these owned entries. Collective."""

        def real(part: NDArray) -> NDArray:
            self._ghosted.array[: len(part)] = part
            self._ghosted.scatter_forward()
            return self._ghosted.array.copy()

        return by_parts(real, owned)

    def summed(self, local: NDArray) -> NDArray:
        """The owned entries of a local vector, plus other ranks' ghosts of them. Collective."""

        def real(part: NDArray) -> NDArray:
            self._ghosted.array[:] = part
            self._ghosted.scatter_reverse(la.InsertMode.add)
            return self._ghosted.array[: self.index_map.size_local].copy()

        return by_parts(real, local)

    def zeros(self) -> NDArray:
        return np.zeros(local_size(self.index_map))

    def ones(self) -> NDArray:
        return np.ones(self.index_map.size_local)


class SmoothBasis(Basis):
    """An Alfeld element on a mesh. Its bundles are the sectors of the parent's entities.

    On a mesh with seams it spans more than the space, which `seams.py` has the equations of.
    """

    @classmethod
    def on(cls, macro: MacroMesh, reference: ReferenceElement) -> SmoothBasis:
        """The one basis of this element on this mesh. Collective."""
        if reference.parameters not in macro.cache:
            macro.cache[reference.parameters] = cls(macro, reference)
        return macro.cache[reference.parameters]

    def __init__(self, macro: MacroMesh, reference: ReferenceElement):
        with together(macro.comm):
            kernel.LIBRARY.load()
        self.macro, self.reference = macro, reference
        self.degree, self.key = reference.degree, reference.parameters
        sizes = reference.parameters.dofs_per_entity()
        parts = [(e.index_map, size) for e, size in zip(macro.sectors, sizes, strict=True)]
        self.index_map, self.entity_starts = joined_numbering(parts)
        dims = [t for t, size in enumerate(sizes) if size]
        bundles = [self.entity_starts[t][macro.sectors[t].of_cell] for t in dims]
        self._bundles = np.hstack(bundles)
        self.bundle_starts = np.sort(np.concatenate([self.entity_starts[t] for t in dims]))
        self.bundle_sizes = np.array(
            [n for ns in reference.num_entity_dofs for n in ns if n], np.int32
        )

    @cached_property
    def cell_dofs(self) -> NDArray:
        """Shape (function, cell), with each cell's together in memory."""
        within = np.concatenate([np.arange(size, dtype=np.int32) for size in self.bundle_sizes])
        return np.ascontiguousarray(np.repeat(self._bundles, self.bundle_sizes, axis=1) + within).T

    @property
    def orders(self) -> NDArray:
        """The order of the derivative in each of a cell's DOFs."""
        return np.concatenate([np.full(block.size, block.order) for block in self.reference.blocks])

    def _factors(self, inverse: bool) -> NDArray:
        vertices, blocks = self.macro.vertices, self.reference.blocks
        parts = list(batches(self.macro.num_cells, self.dim // 4)) or [slice(0)]
        return np.concatenate(
            [cell_factors(blocks, vertices[..., part], inverse) for part in parts]
        )

    @cached_property
    def _forward_factors(self) -> NDArray:
        return self._factors(inverse=False)

    @cached_property
    def inverse_factors(self) -> NDArray:
        return self._factors(inverse=True)

    @cached_property
    def to_reference(self) -> CellMap:
        return CellMap(self.reference.recipe, self._forward_factors)

    @cached_property
    def transposed(self) -> CellMap:
        return CellMap(self.reference.recipe.transposed, self._forward_factors)

    @cached_property
    def from_reference(self) -> CellMap:
        return CellMap(self.reference.inverse_recipe, self.inverse_factors)

    def cell_maps(self, cells: NDArray) -> NDArray:
        """`to_reference` as dense matrices, shape (cell, reference DOF, DOF)."""
        identities = np.repeat(np.eye(self.dim)[..., None], len(cells), axis=2)
        return self.to_reference.apply(cells, identities).transpose(2, 0, 1)

    def _tabulate(self, rule: Rule, order: int) -> NDArray:
        pieces = zip(rule.macro_points, rule.subcells, strict=True)
        return np.array([[self.reference.derivatives(order, x, j) for x, j in pieces]])

    def bundles(self, site: Site) -> NDArray:
        return self._bundles[site.cells]

    def coefficients(self, site: Site, x: NDArray) -> NDArray:
        return self.to_reference.gather(site.cells, self.cell_dofs.T, x)[None]

    def add(self, site: Site, vectors: NDArray, x: NDArray) -> None:
        (summed,) = vectors
        self.transposed.scatter(site.cells, self.cell_dofs.T, summed, x)

    @property
    def matrix_map(self) -> CellMap:
        return self.transposed

    @cached_property
    def valence(self) -> NDArray:
        """The number of cells that have each owned DOF. Collective on first use."""
        dofs = self.cell_dofs[:, : self.macro.num_owned].ravel()
        return self.summed(np.bincount(dofs, minlength=local_size(self.index_map)))

    def average(self, parts: Iterable[tuple[Site, slice, NDArray]]) -> NDArray:
        """The owned DOFs, from each owned cell's own values of them. Collective.

        Each part has a site, a range of the element's DOFs, and their values (DOF, ..., cell).
        """
        total = self.zeros()
        with together(self.macro.comm):
            for site, dofs, values in parts:
                np.add.at(total, site.take(self.cell_dofs[dofs]).ravel(), values.ravel())
        return self.summed(total) / self.valence

    @cached_property
    def scales(self) -> NDArray:
        """For each owned DOF, the value that changes the function by about 1.

        Collective on first use.
        """
        macro, scales = self.macro, self.zeros()
        diameters = macro.diameters[: macro.num_owned]
        for t, entities in enumerate(macro.sectors):
            sizes = entities.spread(
                np.repeat(diameters[:, None], entities.of_cell.shape[1], axis=1)
            )
            for block in self.reference.blocks:
                if block.entity == (t, 0):
                    scale = sizes**-block.order / self.reference.magnitude(block)
                    scales[self.block_dofs(block, slice(None))] = scale[:, None]
        return scales[: self.index_map.size_local]

    def ones(self) -> NDArray:
        """The owned DOFs of the constant 1."""
        dofs = self.zeros()
        for block in self.reference.blocks:
            if block.entity[1] == block.order == 0:
                moments = sum(w.sum(axis=1) for _, _, w in self.reference.moment_rules(block))
                dofs[self.block_dofs(block, slice(None))] = moments
        return dofs[: self.index_map.size_local]

    def block_dofs(self, block: DofBlock, entities: NDArray | slice) -> NDArray:
        """The local DOFs (entity, DOF) that a block has on sectors of its dimension."""
        t, index = block.entity
        first = block.start - self.reference.entity_dofs[t][index][0]
        return self.entity_starts[t][entities, None] + first + np.arange(block.size)

    @cached_property
    def storage_rule(self) -> Rule:
        """The points of the Lagrange element that stores functions."""
        lagrange = lagrange_element(self.macro.tdim, self.degree)
        return Rule(tuple(range(self.macro.tdim + 1)), np.array(lagrange.points))

    @cached_property
    def storage_values(self) -> NDArray:
        """The reference basis at `storage_rule`, shape (subcell * point, function)."""
        return self.table(self.storage_rule, 0).reshape(-1, self.dim)

    @cached_property
    def storage_fit(self) -> NDArray:
        """The least-squares inverse of `storage_values`."""
        norms = np.linalg.norm(self.storage_values, axis=0)
        return np.linalg.pinv(self.storage_values / norms) / norms[:, None]


class StockBasis(Basis):
    """An ordinary element with no sub-elements. Every DOF is a bundle.

    Args:
        space: A space or sub-space of the element, or of several copies of it in blocks.
        element: The element.
        component: Which of the copies this is.
    """

    def __init__(self, space: fem.FunctionSpace, element: Any, component: int = 0):
        self.space, self.element, self.key = space, element, element
        self.degree, self.value_size = element.embedded_superdegree, element.reference_value_size
        self.index_map, self.cell_dofs = space.dofmap.index_map, space.dofmap.list
        if (block_size := space.dofmap.bs) > 1:
            self.cell_dofs = block_size * self.cell_dofs + component
        elif (copies := space.ufl_element().block_size) > 1:  # a mixed space lists every DOF
            self.cell_dofs = np.ascontiguousarray(self.cell_dofs[:, component::copies])
        assert self.cell_dofs.flags.c_contiguous
        self.bundle_sizes = np.ones(self.cell_dofs.shape[1], dtype=np.int32)
        self.bundle_starts = np.arange(local_size(self.index_map), dtype=np.int32)
        is_special = element.is_quadrature or element.is_real
        self.is_polynomial = not is_special and element.polyset_type == basix.PolysetType.standard
        self._orientations = None
        self.needs_orienting = space.element.needs_dof_transformations
        if self.needs_orienting:
            space.mesh.topology.create_entity_permutations()
            self._orientations = space.mesh.topology.get_cell_permutation_info()

    @property
    def facet_dofs(self) -> list[int]:
        """The element's DOFs on the closure of a subcell's facet that its macro cell has too."""
        tdim = self.space.mesh.topology.dim
        outer = sub_simplices(tdim, tdim - 1).index(tuple(range(tdim)))
        return [] if self.element.is_real else self.element.entity_closure_dofs[tdim - 1][outer]

    @property
    def can_be_periodic(self) -> bool:
        """Whether a translation takes each DOF to another, as for Lagrange's element."""
        return (
            isinstance(self.element.pullback, ufl.pullback.IdentityPullback)
            and not self.needs_orienting
        )

    def make_periodic(self, macro: MacroMesh) -> Images:
        """Make one DOF of those that are images of one another. Collective."""
        assert macro.sides is not None
        cells, facets = np.nonzero(macro.exterior)
        subcells = (macro.tdim + 1) * cells + facet_opposites(macro.tdim)[facets]
        on_facets = self.cell_dofs[subcells][:, self.facet_dofs]
        self.index_map, images = quotient(macro.sides, self.index_map, on_facets)
        self.cell_dofs = images.of_entry[self.cell_dofs]
        self.bundle_starts = np.arange(local_size(self.index_map), dtype=np.int32)
        return images

    def _tabulate(self, rule: Rule, order: int) -> NDArray:
        if self.element.is_quadrature:
            points = self.element.custom_quadrature()[0]
            own = rule.points if rule.unmoved is None else rule.unmoved
            if order or points.shape != own.shape or not np.allclose(points, own):
                raise ValueError(
                    "A function in a quadrature space has values only at its own points, and no "
                    "derivatives. Use it in a dx integral with that quadrature rule."
                )
            table = np.tile(np.eye(self.dim), (len(rule.points) // self.dim, 1))[None, :, :, None]
        else:
            rows = derivative_rows(rule.points.shape[1], order)
            table = self.element.basix_element.tabulate(order, np.ascontiguousarray(rule.points))
            table = snapped(table[rows], _TABLE_ROUND_OFF)
        simplices = rule.simplices[..., 1:]
        axes = np.linalg.inv(simplices[:, 1:] - simplices[:, :1]).transpose(1, 2, 0)
        return np.tensordot(symmetric_power(axes, order), table, (1, 0)).transpose(4, 1, 0, 2, 3)

    def _orient(self, site: Site, data: NDArray, axis: int, transpose: bool) -> None:
        """Apply DOLFINx's DOF transformations to an axis of (subcell, ..., cell), in place."""
        if self._orientations is not None and data.size:
            view = np.moveaxis(data, (-1, axis), (1, 2))
            flat = view.flatten()
            apply = self.space.element.Tt_apply if transpose else self.space.element.T_apply
            apply(flat, self._orientations[site.split_cells.ravel()], int(np.prod(view.shape[3:])))
            view[:] = flat.reshape(view.shape)

    def bundles(self, site: Site) -> NDArray:
        (cells,) = site.split_cells
        return self.cell_dofs[cells]

    def coefficients(self, site: Site, x: NDArray) -> NDArray:
        values = x[self.cell_dofs.take(site.split_cells, axis=0)].transpose(0, 2, 1)
        self._orient(site, values, 1, transpose=True)
        return values

    def add(self, site: Site, vectors: NDArray, x: NDArray) -> None:
        self._orient(site, vectors, 1, transpose=False)
        np.add.at(x, self.cell_dofs[site.split_cells].transpose(0, 2, 1).ravel(), vectors.ravel())

    def orient(self, site: Site, matrices: NDArray, axis: int) -> None:
        self._orient(site, matrices[None], axis + 1, transpose=False)

    @property
    def matrix_map(self) -> CellMap:
        return CellMap.identity(self.dim)
