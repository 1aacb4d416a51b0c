"""Conditions on normal derivatives over flat facets."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from ..assembly.interpolate import derivatives, moment_sites
from ..mesh.surface import Surface
from ..reference.dofs import DofBlock
from ..reference.polynomials import sub_simplices, symmetric_power
from ..scalars import SCALAR
from ..space.basis import SmoothBasis
from ..space.equations import Equations, facet_frames, root_weights, weighted_power
from ..space.points import Site
from ..symbolic.lowering import Lowering
from ..symbolic.program import Program
from .condition import Tie
from .directions import Part


class FlatConditions:
    """The conditions on one part of a space over some facets. Nothing here is collective.

    Args:
        basis: That of the part's fields.
        part: The combination of fields that is prescribed.
        lowering: That of the data.
        orders: Those of the normal derivatives.
        data: A node for each of the part's fields: under an order, that normal derivative, and
            under None, a function that has them all. What is left out is zero.
        surface: The shape of the facets.
        marked: The facets (cell, facet), those of ghost cells too.
    """

    def __init__(
        self,
        basis: SmoothBasis,
        part: Part,
        lowering: Lowering,
        orders: Sequence[int],
        data: Mapping[int | None, Sequence[int]],
        surface: Surface,
        marked: NDArray,
    ):
        self.basis, self.macro, self._part, self._lowering = basis, basis.macro, part, lowering
        self._orders, self._data, self._surface, self._marked = orders, data, surface, marked

    def equations(self) -> Iterator[Equations]:
        for block, cells, facet in self._blocks_on(self._marked[: self.macro.num_owned]):
            if block.order < self._orders[0]:
                continue
            if not self._data:
                yield self._on_entity(block, facet, cells, None)
            for site, weights in (
                moment_sites(self.basis, block, cells, facet) if self._data else ()
            ):
                yield self._on_entity(block, facet, site.cells, (site, weights))

    def ties(self) -> Iterator[Tie]:
        """These facets' DOFs are what they are, whatever an earlier condition tied them to."""
        for block, cells, facet in self._blocks_on(self._marked):
            if block.entity[0] == self.macro.tdim - 1 and block.order in self._orders:
                normals = self.macro.outward_normals(cells, np.full(len(cells), facet))
                yield Tie(block, cells, self._part.fields, self._part.weights(normals), None)

    def _blocks_on(self, marked: NDArray) -> Iterator[tuple[DofBlock, NDArray, int]]:
        """For each local facet, the cells that have it marked, with each block that lies on it."""
        for facet, vertices in enumerate(sub_simplices(self.macro.tdim, self.macro.tdim - 1)):
            cells = np.flatnonzero(marked[:, facet]).astype(np.int32)
            for block in self.basis.reference.blocks if len(cells) else ():
                if set(block.vertices) <= set(vertices):
                    yield block, cells, facet

    def _on_entity(
        self, block: DofBlock, facet: int, cells: NDArray, rule: tuple[Site, NDArray] | None
    ) -> Equations:
        """The equations that a local facet of some cells puts on a block of one of its entities.

        If there is data, `rule` has the points and weights of its moments.
        """
        (dim, entity), part = block.entity, self._part
        frames = self.macro.frames(cells, block.vertices)
        normals = self._surface.normals(cells, facet, block.vertices)
        turned = facet_frames(np.einsum("cax,cx->ac", frames, normals))
        across = block.derivatives[:, 0]
        chosen = np.tile(np.isin(across, self._orders), (len(cells), 1))
        which, derivative = np.nonzero(chosen)
        weights, data = part.weights(normals), None
        if rule is not None:
            directions = np.einsum("bac,cax->bxc", turned, frames)
            data = self._data_function(block, *rule, directions, weights, chosen)
        sectors = self.macro.sectors[dim].of_cell[cells[which], entity]
        return Equations(
            block,
            part.fields,
            np.tile(sectors[:, None], len(part.fields)),
            weights[which, :, None] * weighted_power(turned, block.order)[chosen][:, None],
            self._surface.tilt[cells[which], facet],
            across[derivative],
            data,
            turns=part.turns,
        )

    def _data_function(
        self,
        block: DofBlock,
        site: Site,
        moments: NDArray,
        directions: NDArray,
        weights: NDArray,
        chosen: NDArray,
    ) -> Callable[[], NDArray]:
        """A function that gives the present data of the `chosen` (cell, derivative).

        Args:
            block: That of the equations.
            site: The points of the moments.
            moments: Their weights (moment, point).
            directions: Those of the derivatives (direction, coordinate, cell); the normal is first.
            weights: Those of the fields (cell, field).
            chosen: Which derivatives have an equation.
        """
        graph, tdim, n = self._lowering.graph, self.macro.tdim, block.order
        # The rows, their combinations of Cartesian derivatives, and the program of those.
        parts = []
        for j, nodes in self._data.items():
            rows = np.flatnonzero((block.derivatives[:, 0] == j) | (j is None))
            if len(rows):
                along, order = (directions, n) if j is None else (directions[1:], n - j)
                jets = np.array([derivatives(graph, node, tdim, order) for node in nodes])
                parts.append((rows, symmetric_power(along, order), Program(self._lowering, jets)))
        scale = root_weights(len(directions), n)[:, None]

        def data() -> NDArray:
            values = np.zeros((*chosen.shape, len(moments)), SCALAR)
            for rows, combinations, program in parts:
                means = np.einsum("cf,fgmc->gmc", weights, moments @ program(site)[:, :, 0])
                values[:, rows] = np.einsum("tgc,gmc->ctm", combinations, means)
            return (scale * values)[chosen]

        return data
