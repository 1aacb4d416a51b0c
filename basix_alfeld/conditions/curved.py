"""Conditions on the l-th normal derivative D_l u along arcs.

For a vector, u is its part along a direction, which may turn with the arc but is not differentiated
by D_l.

At each end of an arc, the Taylor coefficients of D_l u along it are those of the data, as far as
the vertex has DOFs. In between, so are as many Legendre moments as the edge has DOFs of order l.

If the domain ends at the chords, as with `dirichletbc(curved=True)` on a straight mesh, values on
the arc come from Taylor's formula at the chord. No integral sees the sliver between the two, so a
steep polynomial could meet the condition there for free. The formula therefore takes its
derivatives from a fit of low degree.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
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
from ..space.equations import Equations, root_weights
from ..space.points import LIMIT_STEPS, LIMIT_WEIGHTS, Site, arc_batches, arc_site
from ..symbolic.analysis import factorise
from ..symbolic.graph import ALONG, ZERO, Graph, Jet
from ..symbolic.lowering import Lowering
from ..symbolic.program import Program
from .condition import Tie
from .directions import Part

_ENDS, _NEAR_ENDS = np.array([0.0, 1.0]), np.r_[LIMIT_STEPS, 1 - LIMIT_STEPS]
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
    """The conditions on one part of a space along some arcs. Only the constructor is collective.

    Args:
        basis: That of the part's fields.
        part: The combination of fields that is u.
        lowering: That of the data.
        orders: The l.
        data: As for `FlatConditions`.
        arcs: Those of owned and ghost cells.
        tilts: How far rounding may have turned each facet (owned cell, facet).
        ends_at_chords: Whether the domain does.
        form_order: That of the form's highest derivatives, if it is known.
    """

    def __init__(
        self,
        basis: SmoothBasis,
        part: Part,
        lowering: Lowering,
        orders: Sequence[int],
        data: Mapping[int | None, Sequence[int]],
        arcs: Arcs,
        tilts: NDArray,
        ends_at_chords: bool,
        form_order: int | None,
    ):
        self.basis, self.macro, self.blocks = basis, basis.macro, basis.reference.blocks
        self._part, self._lowering, self._arcs, self._tilts = part, lowering, arcs, tilts
        graph, self._data = lowering.graph, {}  # for each order, the node of D_l u
        for order in orders:
            nodes = [normal_derivative(graph, node, order) for node in data.get(None, ())]
            self._data[order] = graph.dot(part.nodes(graph), data.get(order, nodes))
        self._ends_at_chords, self._is_outer = ends_at_chords, self.macro.outer_facets
        # The highest order that has values on facets, in the form's energy.
        self._top = min(basis.reference.smoothness, (form_order or basis.degree) - 1)
        t, weights = legendre.leggauss(basis.degree + 1 + _EXTRA_POINTS)
        self._t, self._weights = (1 + t) / 2, weights / 2

    def equations(self) -> Iterator[Equations]:
        """On an edge they set its DOFs to the data's moments, which `ties` then makes true."""
        for arcs in arc_batches(self._arcs[self._arcs.cells < self.macro.num_owned], 1):
            sites = arc_site(arcs, _ENDS), arc_site(arcs, _NEAR_ENDS)
            for block in (block for block in self.blocks if block.entity == (0, 0)):
                for order in (order for order in self._data if order <= block.order):
                    yield self._at_ends(arcs, sites, block, order)
            for block in self._edge_blocks(arcs):
                yield self._on_edges(arcs, block)

    def ties(self) -> Iterator[Tie]:
        for arcs in arc_batches(self._arcs, len(self._t)):
            for block in self._edge_blocks(arcs):
                normals = arcs.normals(self._t)
                weights = self._part.weights(normals.reshape(-1, 2)).reshape(*normals.shape[:2], -1)
                moments = np.einsum(
                    "cmq,cqf,cqn->cmfn",
                    self._signs(arcs, block)[:, None, None] * self._moments(arcs, block),
                    weights,
                    self._basis_on_arcs(arcs, block.order),
                    optimize=True,
                )
                yield Tie(block, arcs.cells, self._part.fields, self._on_chords(arcs), moments)

    def _at_ends(
        self, arcs: Arcs, sites: tuple[Site, Site], block: DofBlock, order: int
    ) -> Equations:
        """The equations that differentiate D_l u until they have the block's order."""
        graph, steps, part = self._lowering.graph, block.order - order, self._part
        jets = [Jet(_ANY_FUNCTION, i, 0, (0, 0), self.basis.degree) for i in part.fields]
        normal = [normal_derivative(graph, graph.leaf("jet", jet), order) for jet in jets]
        left, right = graph.dot(part.nodes(graph), normal), self._data[order]
        for _ in range(steps):
            left, right = graph.derivative(left, ALONG), graph.derivative(right, ALONG)
        speeds = np.linalg.norm(arcs.tangents(_ENDS), axis=2).ravel()
        scales = np.sqrt(comb(block.order, order)) / speeds[:, None] ** steps

        terms = factorise(graph, left, [_ANY_FUNCTION])
        derivatives = np.vstack([b.derivatives for b in self.blocks if b.entity == (0, 0)])
        nodes = [
            [terms.get((jet._replace(derivative=tuple(d)),), ZERO) for d in derivatives.tolist()]
            for jet in jets
        ]
        rows = scales * self._sampler(np.ravel(nodes), sites[0])().reshape(len(scales), -1)
        coupling = rows = rows.reshape(len(scales), len(jets), len(derivatives))
        # A clamp's vertices may stay on the chords, and so give no steep polynomial a handle.
        if self._ends_at_chords and not set(range(self._top + 1)) <= set(self._data):
            coupling = rows @ _taylor_shift(derivatives, arcs.offsets(_ENDS))
        leading = rows[..., block.dofs].copy()
        coupling[..., block.dofs] -= leading

        ends = arcs.cells[:, None], edge_ends(arcs.facets)
        data = None if right == ZERO else self._data_at_ends(right, arcs, sites, block)
        return Equations(
            block,
            part.fields,
            self.macro.sectors[0].of_cell[ends].reshape(-1, 1).repeat(len(jets), axis=1),
            leading / root_weights(2, block.order),
            (arcs.tilt + self._tilts[arcs.cells, arcs.facets, None]).ravel(),
            np.full(len(rows), order),
            data and (lambda: scales * data()),
            coupling,
            part.turns,
        )

    def _data_at_ends(
        self, node: int, arcs: Arcs, sites: tuple[Site, Site], block: DofBlock
    ) -> Callable[[], NDArray]:
        """A function that gives shape (arc * end, 1). On a seam it takes limits along the arc."""
        at_ends, near_ends = (self._sampler(np.array([node]), site) for site in sites)
        ends = edge_ends(arcs.facets[:1])[0]
        is_cut = np.array([self.macro.is_cut((0, end), arcs.cells) for end in ends]).T.ravel()

        def data() -> NDArray:
            values = at_ends().ravel()
            if block.order and is_cut.any():
                values[is_cut] = (near_ends().reshape(len(values), -1) @ LIMIT_WEIGHTS)[is_cut]
            return values[:, None]

        return data

    def _on_edges(self, arcs: Arcs, block: DofBlock) -> Equations:
        node, data = self._data[block.order], None
        if node != ZERO:
            moments = self._moments(arcs, block)
            sample = self._sampler(np.array([node]), arc_site(arcs, self._t))

            def data() -> NDArray:
                return (moments @ sample())[..., 0]

        edges = self.macro.sectors[1].of_cell[arcs.cells, arcs.facets]
        return Equations(
            block,
            self._part.fields,
            np.tile(edges[:, None], len(self._part.fields)),
            (self._signs(arcs, block)[:, None] * self._on_chords(arcs))[..., None],
            np.zeros(len(arcs)),
            np.full(len(arcs), block.order),
            data,
        )

    def _on_chords(self, arcs: Arcs) -> NDArray:
        """The weights (arc, field) of the combination of each edge's DOFs that is tied."""
        return self._part.weights(self.macro.outward_normals(arcs.cells, arcs.facets))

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
