"""Conditions on the l-th normal derivative D_l u over curved facets.

For a vector, u is its part along a direction, which may turn with the facet but is not
differentiated by D_l. The equations stay with the entities that have the DOFs:

- At a vertex, the Taylor coefficients of D_l u along the facet are those of the data, as far as the
  vertex has DOFs.
- On an edge of a tetrahedron, so are the moments of those that leave the edge, along its arc.
  Derivatives there come from Taylor's formula at the edge. Those that the edge's DOFs do not fix
  are interpolated between its ends.
- On the facet, so are as many Legendre moments as it has DOFs of order l.
- If it has none for the value, that would drift wherever the facet leaves its chord, as the slope
  times the offset. So the slope's DOFs hold the value's moments, unless a condition needs them.

If the domain ends at the chords, as with `dirichletbc(curved=True)` on a straight mesh, values on
the arc come from Taylor's formula at the chord. No integral sees the sliver between the two, so a
steep polynomial could meet the condition there for free. The formula therefore takes its
derivatives from a fit of low degree.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from math import comb, factorial
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from ..assembly.interpolate import derivatives
from ..mesh.curved.facets import CurvedFacets, facet_corners
from ..mesh.macro import subcell_vertices
from ..reference.dofs import DofBlock
from ..reference.parameters import CELL_NAMES
from ..reference.polynomials import bernstein, multi_indices, multinomials, symmetric_power
from ..space.basis import SmoothBasis
from ..space.equations import Equations, root_weights
from ..space.points import LIMIT_WEIGHTS, Rule, facet_batches, facet_site, from_one_side
from ..symbolic.analysis import factorise
from ..symbolic.graph import ALONG, ZERO, Graph, Jet
from ..symbolic.lowering import Lowering
from ..symbolic.program import Program
from .condition import GIVES_WAY, Tie
from .directions import Part
from .ties import closure_dofs

_ANY_FUNCTION = -1  # the source of jets that stand for the function under the condition
_EXTRA_DEGREE = 16  # beyond what a flat facet needs; enough for a sixth of a circle
# A slope that holds a value magnifies that value's error by the facet's size over its height. So
# the element must have orders of accuracy to spare, and a flatter facet is left to drift a little.
_LEAST_LEVER_DEGREE, _LEAST_LEVER = 5, 3e-3


def normal_derivative(graph: Graph, node: int, order: int) -> int:
    """The node of D_l."""
    normal, tdim = graph.curve_normal(), graph.tdim
    weights = [
        graph.multiply(graph.number(count), *np.repeat(normal, index).tolist())
        for count, index in zip(multinomials(tdim, order), multi_indices(tdim, order), strict=True)
    ]
    return graph.dot(weights, derivatives(graph, node, tdim, order))


class _Taylor(NamedTuple):
    """Programs for the derivatives of one order of D_l u by a facet's parameters."""

    terms: Program  # (derivative, field, jet): their coefficients of the fields' derivatives in x
    data: Program | None  # (derivative,)


class CurvedConditions:
    """The conditions on one part of a space over some curved facets.

    Only the constructor is collective.

    Args:
        basis: That of the part's fields.
        part: The combination of fields that is u.
        lowering: That of the data.
        orders: The l.
        data: As for `FlatConditions`.
        curved: The facets, of owned and ghost cells.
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
        curved: CurvedFacets,
        tilts: NDArray,
        ends_at_chords: bool,
        form_order: int | None,
    ):
        self.basis, self.macro, self.blocks = basis, basis.macro, basis.reference.blocks
        self._part, self._lowering, self._curved, self._tilts = part, lowering, curved, tilts
        graph, self._data = lowering.graph, {}  # for each order, the node of D_l u
        for order in orders:
            nodes = [normal_derivative(graph, node, order) for node in data.get(None, ())]
            self._data[order] = graph.dot(part.nodes(graph), data.get(order, nodes))
        self._weights = Program(lowering, part.nodes(graph))
        self._ends_at_chords, self._is_outer = ends_at_chords, self.macro.outer_facets
        # The highest order that has values on facets, in the form's energy.
        self._top = min(basis.reference.smoothness, (form_order or basis.degree) - 1)
        self._jets = np.vstack([b.derivatives for b in self.blocks if b.entity == (0, 0)])
        self._programs: dict[tuple[int, int], _Taylor] = {}

    def equations(self) -> Iterator[Equations]:
        """On a facet they set its DOFs to the data's moments, which `ties` then makes true."""
        tdim, owned = self.macro.tdim, self._curved[self._curved.cells < self.macro.num_owned]
        for curved in facet_batches(owned, 1):
            corners = set(facet_corners(tdim)[curved.facets[0]].tolist())
            for block in (block for block in self.blocks if set(block.vertices) < corners):
                for order in (order for order in self._data if order <= block.order):
                    yield self._on_rim(curved, block, order)
        for curved, block, order in self._on_faces(owned, 1):
            yield self._on_facets(curved, block, order)

    def ties(self) -> Iterator[Tie]:
        for curved, block, order in self._on_faces(self._curved, self.basis.dim):
            s, moments = self._moments(curved, block, order)
            weights = self._weights(facet_site(curved, s))[:, 0].transpose(2, 0, 1)
            weighted = moments[:, :, None] * weights[:, None]
            rows = weighted @ self._basis_on(curved, s, order)[:, None]
            rows *= self._signs(curved, block)[:, None, None, None]
            middle = self._in_middle(curved)
            yield Tie(block, curved.cells, self._part.fields, middle, rows, order < block.order)

    def _on_faces(
        self, every: CurvedFacets, cost: int
    ) -> Iterator[tuple[CurvedFacets, DofBlock, int]]:
        """Batches of facets, each with a block of its DOFs and the order l that this holds."""
        for curved in facet_batches(every, cost):
            facet = self.macro.tdim - 1, curved.facets[0]
            blocks = {block.order: block for block in self.blocks if block.entity == facet}
            yield from ((curved, blocks[order], order) for order in self._data if order in blocks)
            has_lever = 1 in blocks.keys() - self._data and 0 in self._data.keys() - blocks
            if has_lever and self.basis.degree >= _LEAST_LEVER_DEGREE and not self._ends_at_chords:
                heights = np.abs(curved.rise(curved.probes)).max(axis=1)
                if (is_high := heights > _LEAST_LEVER * curved.sizes).any():
                    yield curved[is_high], blocks[1], 0

    def _taylor(self, order: int, steps: int) -> _Taylor:
        if (order, steps) not in self._programs:
            graph, part = self._lowering.graph, self._part
            zero = (0,) * graph.tdim
            jets = [Jet(_ANY_FUNCTION, i, 0, zero, self.basis.degree) for i in part.fields]
            normal = [normal_derivative(graph, graph.leaf("jet", jet), order) for jet in jets]
            terms, data = [], []
            for index in multi_indices(graph.tdim - 1, steps):
                left, right = graph.dot(part.nodes(graph), normal), self._data[order]
                for axis in np.repeat(ALONG[: len(index)], index).tolist():
                    left, right = graph.derivative(left, axis), graph.derivative(right, axis)
                found = factorise(graph, left, [_ANY_FUNCTION])
                keys = [
                    (j._replace(derivative=tuple(d)),) for j in jets for d in self._jets.tolist()
                ]
                terms.append(np.reshape([found.get(key, ZERO) for key in keys], (len(jets), -1)))
                data.append(right)
            self._programs[order, steps] = _Taylor(
                Program(self._lowering, terms), Program(self._lowering, data) if any(data) else None
            )
        return self._programs[order, steps]

    def _on_rim(self, curved: CurvedFacets, block: DofBlock, order: int) -> Equations:
        """The equations on a vertex or an edge that differentiate D_l u up to the block's order."""
        macro, (dim, entity), steps = self.macro, block.entity, block.order - order
        corners = facet_corners(macro.tdim)[curved.facets[0]]
        ((_, points, moments),) = self.basis.reference.moment_rules(block)
        # The last point is the entity's middle, where the leading terms are taken.
        points = np.vstack([points, points.mean(axis=0)])[:, corners]
        s, programs = points[:, 1:], self._taylor(order, steps)
        mixing = self._leaving(curved, block, s, steps) * np.sqrt(comb(block.order, order))
        terms = programs.terms(facet_site(curved, s))[:, :, :, 0]
        rows = np.einsum("cqed,dfjqc->cefqj", mixing, terms, optimize=True)

        frames = macro.frames(curved.cells, block.vertices)
        in_frame = symmetric_power(frames.transpose(2, 1, 0), block.order)
        is_leading = self._jets.sum(axis=1) == block.order
        leading = np.einsum("cefj,jdc->cefd", rows[:, :, :, -1, is_leading], in_frame)
        coupling = self._on_closure(curved, block, s[:-1], moments, rows[:, :, :, :-1])
        own = (
            block.start - self.basis.reference.entity_dofs[dim][entity][-1] - 1 + coupling.shape[4]
        )
        identity = np.einsum("cefd,mn->cefmdn", leading, np.eye(len(moments)))
        coupling[..., own : own + block.size] -= identity.reshape(*coupling.shape[:4], -1)
        # The two sides of a seam must give an edge the same DOFs, but have other DOFs at its ends.
        coupling[macro.is_cut(block.entity, curved.cells) & (dim > 0)] = 0

        count, ends = mixing.shape[2], np.isin(corners, block.vertices)
        tilt = curved.tilt[:, ends].max(axis=1) + self._tilts[curved.cells, curved.facets]
        sectors = np.repeat(macro.sectors[dim].of_cell[curved.cells, entity], count)
        return Equations(
            block,
            self._part.fields,
            np.tile(sectors[:, None], len(self._part.fields)),
            leading.reshape(-1, *leading.shape[2:]) / root_weights(len(block.others), block.order),
            np.repeat(tilt, count),
            np.full(len(sectors), order),
            programs.data
            and self._rim_data(curved, block, programs.data, points[:-1], moments, mixing[:, :-1]),
            coupling.reshape(-1, *coupling.shape[2:]),
            self._part.turns,
        )

    def _leaving(self, curved: CurvedFacets, block: DofBlock, s: NDArray, steps: int) -> NDArray:
        """Weighted derivatives along orthonormal tangents that leave an entity.

        They are written in those by the parameters, shape (facet, point, new, old).
        """
        frame = curved.frame(s)
        frame[:, :, 0] *= curved.sense[:, None, None]  # as the graph has it
        if block.entity[0]:
            a, b = self.macro.vertices[list(block.vertices)][..., curved.cells]
            tangents = np.cross(curved.normal(s), (b - a).T[:, None])[:, :, None]
            tangents /= np.linalg.norm(tangents, axis=3, keepdims=True)
        else:
            tangents = np.linalg.qr(frame.swapaxes(2, 3))[0].swapaxes(2, 3)
        rates = np.linalg.solve(frame @ frame.swapaxes(2, 3), frame @ tangents.swapaxes(2, 3))
        power = symmetric_power(rates.transpose(3, 2, 0, 1), steps).transpose(2, 3, 0, 1)
        return power * root_weights(tangents.shape[2], steps)[:, None]

    def _on_closure(
        self, curved: CurvedFacets, block: DofBlock, s: NDArray, moments: NDArray, rows: NDArray
    ) -> NDArray:
        """Moments of terms in the derivatives on a facet, in the DOFs on an entity's closure.

        The terms have the shape (facet, equation, field, point, jet), and the result
        (facet, equation, field, moment, DOF).
        """
        # A clamp's vertices may stay on the chords, and so give no steep polynomial a handle.
        if not (self._ends_at_chords and set(range(self._top + 1)) <= set(self._data)):
            rows = np.einsum(
                "cefqa,cqab->cefqb",
                rows,
                _taylor_shift(self._jets, curved.offset(s)),
                optimize=True,
            )
        if not block.entity[0]:
            return rows.copy()
        reference, subcell = self.basis.reference, int(curved.facets[0])
        on_edge = np.c_[1 - s.sum(axis=1), s] @ subcell_vertices(self.macro.tdim)[subcell, :-1]
        ends = np.eye(self.macro.tdim + 1)[list(block.vertices)]
        total = np.zeros((self.basis.dim, *rows.shape[1:3], len(moments), len(curved)))
        for n in range(reference.parameters.top_order(0) + 1):
            if n <= reference.parameters.top_order(1):
                table = self.basis.table(Rule.in_subcell(subcell, on_edge), n)[0, 0]
            else:
                table = (
                    on_edge[:, block.vertices]
                    @ self.basis.table(Rule.in_subcell(subcell, ends), n)[0, 0]
                )
            own, chain_rule = (
                rows[..., self._jets.sum(axis=1) == n],
                self.macro.chain_rule(n + (n == 0)),
            )
            own = np.einsum("cefqj,jpc->cefqp", own, chain_rule[..., curved.cells]) if n else own
            total += np.einsum("cefqp,mq,pqn->nefmc", own, moments, table, optimize=True)
        on_dofs = self.basis.transposed.apply(curved.cells, total)
        return on_dofs[closure_dofs(self.basis, block.entity)].transpose(4, 1, 2, 3, 0).copy()

    def _rim_data(
        self,
        curved: CurvedFacets,
        block: DofBlock,
        program: Program,
        points: NDArray,
        moments: NDArray,
        mixing: NDArray,
    ) -> Callable[[], NDArray]:
        """A function that gives an entity's present data. On a seam it takes limits in the facet.

        The points are barycentric in the facet, and `mixing` is from `_leaving`.
        """
        is_cut = self.macro.is_cut(block.entity, curved.cells) & (block.order > 0)
        nearby, _ = from_one_side(points, moments, np.full(points.shape[1], 1 / points.shape[1]))

        def data() -> NDArray:
            values = program(facet_site(curved, points[:, 1:]))[:, 0]
            if is_cut.any():
                near = program(facet_site(curved[is_cut], nearby[:, 1:]))[:, 0]
                values[..., is_cut] = LIMIT_WEIGHTS @ near.reshape(
                    *values.shape[:2], len(LIMIT_WEIGHTS), -1
                )
            return np.einsum("mq,cqed,dqc->cem", moments, mixing, values).reshape(-1, len(moments))

        return data

    def _on_facets(self, curved: CurvedFacets, block: DofBlock, order: int) -> Equations:
        node, data = self._data[order], None
        if node != ZERO:
            s, moments = self._moments(curved, block, order)
            program, site = Program(self._lowering, node), facet_site(curved, s)

            def data() -> NDArray:
                return np.einsum("cmq,qc->cm", moments, program(site)[0])

        facets = self.macro.sectors[-2].of_cell[curved.cells, curved.facets]
        return Equations(
            block,
            self._part.fields,
            np.tile(facets[:, None], len(self._part.fields)),
            (self._signs(curved, block)[:, None] * self._in_middle(curved))[..., None],
            np.zeros(len(curved)),
            np.full(len(curved), order if order == block.order else GIVES_WAY),
            data,
        )

    def _in_middle(self, curved: CurvedFacets) -> NDArray:
        """The weights (facet, field) of the combination of each facet's DOFs that is tied."""
        middle = np.full((1, curved.tdim - 1), 1 / curved.tdim)
        return self._weights(facet_site(curved, middle))[:, 0, 0].T

    def _signs(self, curved: CurvedFacets, block: DofBlock) -> NDArray:
        """From outward derivatives to those along the facet's own normal, which its cells share."""
        own = self.macro.frames(curved.cells, block.vertices)[:, 0]
        outward = self.macro.outward_normals(curved.cells, curved.facets)
        return np.sign((own * outward).sum(axis=1)) ** block.order

    def _moments(
        self, curved: CurvedFacets, block: DofBlock, order: int
    ) -> tuple[NDArray, NDArray]:
        """The parameters and weights (facet, moment, point) of Legendre means over the facets."""
        s, weights = _legendre_rule(curved.tdim - 1, len(block.moments), self.basis.degree)
        stretch = curved.stretch(s)
        means = stretch / (stretch @ weights[0])[:, None]
        if order < block.order:  # with the sign of the lever, which may change on a saddle
            rise = curved.rise(s)
            means *= np.sign(rise) / np.abs(rise).max(axis=1, keepdims=True)
        return s, weights * means[:, None]

    def _basis_on(self, curved: CurvedFacets, s: NDArray, order: int) -> NDArray:
        """D_l of the reference basis, shape (facet, point, function)."""
        chords = replace(curved, series=0 * curved.series)
        rule = facet_site(chords if self._ends_at_chords else curved, s).rule
        directions = np.stack([curved.normal(s), curved.offset(s)])
        directions = np.einsum(
            "dcqx,xpc->dpcq", directions, self.macro.chain_rule(1)[..., curved.cells]
        )

        # A concave facet passes through the cell's other subcells.
        in_cell = rule.barycentric[0]
        holders = np.where(
            in_cell[:, rule.subcells[0]] > 0, in_cell.argmin(axis=1), rule.subcells[0]
        )
        rules = {
            j: Rule.in_subcell(j, in_cell, scattered=len(s)) for j in np.unique(holders).tolist()
        }

        def term(steps: int) -> NDArray:
            """Of Taylor's formula: D_l, and this many derivatives towards the facet."""
            along = symmetric_power(directions, order + steps)[steps] / factorial(steps)
            total = np.zeros((len(curved), len(s), self.basis.dim))
            for j, own in rules.items():
                left, right = self.basis.own_tables(own, order + steps, 0)
                weights = along.transpose(1, 2, 0) * (holders == j).reshape(len(curved), -1, 1)
                total += np.tensordot(weights[..., None] * left[:, 0, :, None], right, 2)
            return total

        values = term(0)
        if not self._ends_at_chords:
            return values
        spare = self._top - order
        is_outer = self._is_outer[curved.cells, curved.facets, None, None]
        shift = np.sum([0 * values, *map(term, range(1, spare + 1))], axis=0)
        # In the highest order, half the way makes up for the energy that the sliver would have.
        outer_shift = (term(1) / 2 if spare == 0 else shift) @ _low_degree_fit(self.basis)
        # Inside the domain the sliver is in a cell, and both cells must agree.
        return values + np.where(is_outer, outer_shift, shift)


@cache
def _legendre_rule(dim: int, count: int, degree: int) -> tuple[NDArray, NDArray]:
    """Points of a simplex, and the weights (moment, point) of its first Legendre polynomials."""
    cell = basix.CellType[CELL_NAMES[dim]]
    top = next(n for n in range(count) if comb(n + dim, n) >= count)
    points, weights = map(np.asarray, basix.make_quadrature(cell, degree + top + _EXTRA_DEGREE))
    polynomials = np.asarray(
        basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, top, points)
    )
    return points, polynomials[:count] / polynomials[0] * weights


def _taylor_shift(derivatives: NDArray, offsets: NDArray) -> NDArray:
    """Derivatives at x + offset from those at x, shape (*offsets' leading axes, there, at x)."""
    powers = derivatives[None] - derivatives[:, None]
    factorials = np.vectorize(factorial)(np.maximum(powers, 0)).prod(axis=2)
    monomials = (offsets[..., None, :] ** derivatives).prod(axis=-1)
    which = (powers[:, :, None] == derivatives).all(axis=3)
    return monomials[..., which.argmax(axis=2)] * (which.any(axis=2) / factorials)


def _low_degree_fit(basis: SmoothBasis) -> NDArray:
    """From a function's reference DOFs to those of the nearest polynomial of degree r + 1."""
    points = basis.storage_rule.barycentric.reshape(-1, basis.macro.tdim + 1)
    polynomials = bernstein(basis.reference.smoothness + 1, points)
    return basis.storage_fit @ polynomials @ np.linalg.pinv(polynomials) @ basis.storage_values
