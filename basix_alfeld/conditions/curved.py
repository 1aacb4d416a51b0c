"""Conditions on the l-th normal derivative D_l u along arcs.

At each end of an arc, the Taylor coefficients of D_l u along it are those of the data, as far as
the vertex has DOFs. In between, so are as many Legendre moments as the edge has DOFs of order l.

If the domain ends at the chords, as with `dirichletbc(curved=True)` on a straight mesh, values on
the arc come from Taylor's formula at the chord. No integral sees the sliver between the two, so a
steep polynomial could meet the condition there for free. The formula therefore takes its
derivatives from a fit of low degree.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import comb, factorial

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from ..assembly.interpolate import derivatives
from ..mesh.curved.arcs import Arcs, edge_ends
from ..reference.dofs import DofBlock
from ..reference.polynomials import bernstein, multi_indices, multinomials, symmetric_power
from ..space.basis import SmoothBasis
from ..space.points import Site, arc_batches, arc_site
from ..symbolic.analysis import factorise
from ..symbolic.graph import ALONG, ZERO, Graph, Jet
from ..symbolic.lowering import Lowering
from ..symbolic.program import Program
from .equations import Equations, Tie, root_weights

_ENDS = np.array([0.0, 1.0])
_ANY_FUNCTION = -1  # the source of jets that stand for the function under the condition
_EXTRA_POINTS = 8  # beyond those that a straight edge needs; enough for a sixth of a circle


def normal_derivative(graph: Graph, node: int, order: int) -> int:
    """The node of D_l."""
    x, y = graph.curve_normal()
    weights = [
        graph.multiply(graph.number(count), *[x] * i, *[y] * j)
        for count, (i, j) in zip(multinomials(2, order), multi_indices(2, order), strict=True)
    ]
    return graph.dot(weights, derivatives(graph, node, 2, order))


class ArcConditions:
    """The conditions on one field along some arcs. Only the constructor is collective.

    Args:
        basis: The field's.
        lowering: That of the data.
        data: For each order, the node of D_l u.
        arcs: Those of owned and ghost cells.
        tilts: How far rounding may have turned each facet (owned cell, facet).
        ends_at_chords: Whether the domain does.
        form_order: That of the form's highest derivatives, if it is known.
    """

    def __init__(
        self,
        basis: SmoothBasis,
        lowering: Lowering,
        data: dict[int, int],
        arcs: Arcs,
        tilts: NDArray,
        ends_at_chords: bool,
        form_order: int | None,
    ):
        self.basis, self.macro, self.blocks = basis, basis.macro, basis.reference.blocks
        self._lowering, self._data, self._arcs, self._tilts = lowering, data, arcs, tilts
        self._ends_at_chords, self._is_outer = ends_at_chords, self.macro.outer_facets
        # The highest order that has values on facets, in the form's energy.
        self._top = min(basis.reference.smoothness, (form_order or basis.degree) - 1)
        t, weights = legendre.leggauss(basis.degree + 1 + _EXTRA_POINTS)
        self._t, self._weights = (1 + t) / 2, weights / 2

    def equations(self) -> Iterator[Equations]:
        """On an edge they set its DOFs to the data's moments, which `ties` then makes true."""
        for arcs in arc_batches(self._arcs[self._arcs.cells < self.macro.num_owned], 1):
            site = arc_site(arcs, _ENDS)
            for block in (block for block in self.blocks if block.entity == (0, 0)):
                for order in (order for order in self._data if order <= block.order):
                    yield self._at_ends(arcs, site, block, order)
            for block in self._edge_blocks(arcs):
                yield self._on_edges(arcs, block)

    def ties(self) -> Iterator[Tie]:
        for arcs in arc_batches(self._arcs, len(self._t)):
            for block in self._edge_blocks(arcs):
                moments = self._moments(arcs, block) @ self._basis_on_arcs(arcs, block.order)
                signs = self._signs(arcs, block)[:, None, None]
                yield Tie(block, arcs.cells, signs * moments)

    def _at_ends(self, arcs: Arcs, site: Site, block: DofBlock, order: int) -> Equations:
        """The equations that differentiate D_l u until they have the block's order."""
        graph, steps = self._lowering.graph, block.order - order
        function = graph.leaf("jet", Jet(_ANY_FUNCTION, 0, 0, (0, 0), self.basis.degree))
        left, right = normal_derivative(graph, function, order), self._data[order]
        for _ in range(steps):
            left, right = graph.derivative(left, ALONG), graph.derivative(right, ALONG)
        speeds = np.linalg.norm(arcs.tangents(_ENDS), axis=2).ravel()
        scales = np.sqrt(comb(block.order, order)) / speeds[:, None] ** steps

        terms = {jet.derivative: c for (jet,), c in factorise(graph, left, [_ANY_FUNCTION]).items()}
        derivatives = np.vstack([b.derivatives for b in self.blocks if b.entity == (0, 0)])
        nodes = np.array([terms.get(tuple(index), ZERO) for index in derivatives.tolist()])
        rows = scales * self._sampler(nodes, site)().reshape(-1, len(derivatives))
        coupling = rows
        # A clamp's vertices may stay on the chords, and so give no steep polynomial a handle.
        if self._ends_at_chords and not set(range(self._top + 1)) <= set(self._data):
            coupling = np.einsum(
                "ea,eab->eb", rows, _taylor_shift(derivatives, arcs.offsets(_ENDS))
            )
        leading = rows[:, block.dofs].copy()
        coupling[:, block.dofs] -= leading

        sample = self._sampler(np.array([right]), site)
        return Equations(
            block,
            self.macro.entities[0].of_cell[arcs.cells[:, None], edge_ends(arcs.facets)].ravel(),
            leading / root_weights(2, block.order),
            (arcs.tilt + self._tilts[arcs.cells, arcs.facets, None]).ravel(),
            np.full(len(rows), order),
            None if right == ZERO else lambda: scales * sample().reshape(-1, 1),
            coupling,
        )

    def _on_edges(self, arcs: Arcs, block: DofBlock) -> Equations:
        node, data = self._data[block.order], None
        if node != ZERO:
            moments = self._moments(arcs, block)
            sample = self._sampler(np.array([node]), arc_site(arcs, self._t))

            def data() -> NDArray:
                return (moments @ sample())[..., 0]

        return Equations(
            block,
            self.macro.entities[1].of_cell[arcs.cells, arcs.facets],
            self._signs(arcs, block)[:, None],
            np.zeros(len(arcs)),
            np.full(len(arcs), block.order),
            data,
        )

    def _edge_blocks(self, arcs: Arcs) -> list[DofBlock]:
        return [b for b in self.blocks if b.entity == (1, arcs.facets[0]) and b.order in self._data]

    def _signs(self, arcs: Arcs, block: DofBlock) -> NDArray:
        """From outward derivatives to those along the edge's own normal, which both cells share."""
        own = self.macro.frames(arcs.cells, block.vertices)[:, 0]
        outward = self.macro.outward_normals(arcs.cells, arcs.facets)
        return np.sign((own * outward).sum(axis=1)) ** block.order

    def _sampler(self, nodes: NDArray, site: Site) -> Callable[[], NDArray]:
        """A function that gives the nodes' present values, shape (arc, point, node)."""
        program = Program(self._lowering, nodes)
        return lambda: program(site)[:, 0].T

    def _moments(self, arcs: Arcs, block: DofBlock) -> NDArray:
        """The weights (arc, moment, point) of Legendre moments, by the length of the arc."""
        speeds = np.linalg.norm(arcs.tangents(self._t), axis=2) / arcs.lengths[:, None]
        polynomials = legendre.legvander(2 * self._t - 1, len(block.moments) - 1).T
        return polynomials * (self._weights * speeds)[:, None]

    def _basis_on_arcs(self, arcs: Arcs, order: int) -> NDArray:
        """D_l of the reference basis, shape (arc, point, function)."""
        chords = replace(arcs, series=0 * arcs.series)
        rule = arc_site(chords if self._ends_at_chords else arcs, self._t).rule
        directions = np.stack([arcs.normals(self._t), arcs.offsets(self._t)])
        directions = np.einsum(
            "dcqx,xpc->dpcq", directions, self.macro.chain_rule(1)[..., arcs.cells]
        )

        def term(steps: int) -> NDArray:
            """Of Taylor's formula: D_l, and this many derivatives towards the arc."""
            along = symmetric_power(directions, order + steps)[steps] / factorial(steps)
            table = rule.by_cell(self.basis.table(rule, order + steps)[0])
            return np.einsum("pcq,cpqn->cqn", along, table)

        values = term(0)
        if not self._ends_at_chords:
            return values
        spare = self._top - order
        is_outer = self._is_outer[arcs.cells, arcs.facets, None, None]
        shift = np.sum([0 * values, *map(term, range(1, spare + 1))], axis=0)
        # In the highest order, half the way makes up for the energy that the sliver would have.
        outer_shift = (term(1) / 2 if spare == 0 else shift) @ _low_degree_fit(self.basis)
        # Inside the domain the sliver is in a cell, and both cells must agree.
        return values + np.where(is_outer, outer_shift, shift)


def _taylor_shift(derivatives: NDArray, offsets: NDArray) -> NDArray:
    """Derivatives at x + offset from those at x, shape (offset, there, at x)."""
    powers = derivatives[None] - derivatives[:, None]
    factorials = np.vectorize(factorial)(np.maximum(powers, 0))
    terms = offsets.reshape(-1, 1, 1, 2) ** np.maximum(powers, 0) / factorials
    return terms.prod(axis=3) * (powers >= 0).all(axis=2)


def _low_degree_fit(basis: SmoothBasis) -> NDArray:
    """From a function's reference DOFs to those of the nearest polynomial of degree r + 1."""
    points = basis.storage_rule.barycentric.reshape(-1, 3)
    polynomials = bernstein(basis.reference.smoothness + 1, points)
    return basis.storage_fit @ polynomials @ np.linalg.pinv(polynomials) @ basis.storage_values
