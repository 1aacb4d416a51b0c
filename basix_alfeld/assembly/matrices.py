"""Cell matrices in the reference basis.

An integrand is a sum of terms c f D^a v D^b u, where c is constant and f may vary. The chain rule
turns the terms that have one f into a small matrix G of coefficients of reference derivatives,
which is constant on each cell. Where f is 1, G contracts with integrals that are the same for all
cells. Elsewhere there is a sum over quadrature points.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count
from math import comb
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..reference.polynomials import lagrange_element
from ..space import kernel
from ..space.basis import Basis
from ..space.points import Rule, Site
from ..symbolic.analysis import Terms, is_symmetric, separate
from ..symbolic.graph import ONE, Graph, Jet
from ..symbolic.lowering import Lowering
from ..symbolic.program import Known, Program, chain_rule
from .regions import Region
from .scatter import Contribution, Coupling
from .vectors import Slot

# A reference derivative of a test or trial function: a slot, and a row of its table.
Derivative = tuple[Slot, int]

# With more factors than this, two slots' terms are cheaper if each entry has an f of its own.
_FEW_FACTORS = 2
_ROOM = 32  # a batch's values pass through memory only once, so it may be this much larger


class _Entry(NamedTuple):
    """An entry of some G."""

    test: Derivative
    trial: Derivative
    factor: int  # the node of f
    row: int  # of the geometry program's values

    @property
    def pair(self) -> tuple[Derivative, Derivative]:
        return self.test, self.trial


class MatrixIntegrand:
    """Real terms for one part of a matrix, sorted into couplings by their fields and sides."""

    def __init__(self, lowering: Lowering, terms: Terms, part: int):
        self._part = part
        self.fields = [source.fields for source in lowering.sources[:2]]
        # Of a symmetric form only the couplings on and above the diagonal are computed.
        elements = [[field.element for field in fields] for fields in self.fields]
        self._is_symmetric = elements[0] == elements[1] and is_symmetric(lowering.graph, terms)
        if self._is_symmetric:
            terms = {jets: c for jets, c in terms.items() if Slot.of(jets[0]) <= Slot.of(jets[1])}
        geometry = _geometry(lowering.graph, terms)
        if self._is_symmetric:
            geometry = {(p, r, f): node for (p, r, f), node in geometry.items() if p <= r}
            geometry |= {(r, p, f): n for (p, r, f), n in geometry.items() if p[0][:2] == r[0][:2]}
        rows = {node: i for i, node in enumerate(dict.fromkeys(geometry.values()))}
        self._geometry = Program(lowering, list(rows))
        factors = list(dict.fromkeys(f for *_, f in geometry if f != ONE))
        self._factors = Program(lowering, factors)
        self._factor_rows = {node: i for i, node in enumerate(factors)}
        self.couplings: dict[tuple, list[_Entry]] = defaultdict(list)
        for (test, trial, factor), node in geometry.items():
            self.couplings[test[0][:2], trial[0][:2]].append(
                _Entry(test, trial, factor, rows[node])
            )
        self._centre = Rule((0,), np.zeros((1, lowering.macro.tdim)))
        self._plans: dict[tuple, _Plan] = {}

    def couplings_on(self, region: Region) -> list[Coupling]:
        keys = (k for key in self.couplings for k in [key, key[::-1]][: 1 + self._is_mirrored(key)])
        return [
            Coupling((i, j), (region.sites[a], region.sites[b]), self._part)
            for (i, a), (j, b) in keys
        ]

    def _is_mirrored(self, coupling: tuple) -> bool:
        return self._is_symmetric and coupling[0] != coupling[1]

    def contributions(self, region: Region, known: Known) -> Iterator[Contribution]:
        """The cell matrices of `couplings_on(region)`."""
        rules = tuple(site.rule for site in region.sites)
        plans = [self._plan(key, rules, region.weights) for key in self.couplings]
        size = max(plan.shape[0] * plan.shape[1] for plan in plans)
        size += len(self._factor_rows) * int(np.prod(rules[0].shape))
        for part, (sites, _, volumes) in region.batches(size // _ROOM + 1):
            geometry = self._geometry(*(Site(self._centre, site.cells) for site in sites))[:, 0, 0]
            geometry *= volumes
            factors = (
                self._factors.in_groups(*sites, known=known) if self._factor_rows else np.zeros(0)
            )
            indices = count()
            for key, plan in zip(self.couplings, plans, strict=True):
                matrices = [plan.matrices(geometry, factors)]
                if self._is_mirrored(key):  # a copy, since the consumer may write to them
                    matrices.append(matrices[0].swapaxes(0, 1).copy())
                yield from ((next(indices), part, values) for values in matrices)

    def _plan(self, coupling: tuple, rules: tuple[Rule, ...], weights: NDArray) -> _Plan:
        if (coupling, rules) not in self._plans:
            fields = [self.fields[axis][field] for axis, (field, _) in enumerate(coupling)]
            self._plans[coupling, rules] = _Plan(
                [field.basis for field in fields],
                [rules[side] for _, side in coupling],
                weights,
                self.couplings[coupling],
                self._factor_rows,
                all(field.is_smooth for field in fields),
            )
        return self._plans[coupling, rules]


def _geometry(graph: Graph, terms: Terms) -> dict[tuple[Derivative, Derivative, int], int]:
    """The node of each entry of G, by its derivatives and its f."""
    parts, products = separate(graph, terms.values()), defaultdict(list)
    varying: dict[tuple[Slot, ...], Terms] = defaultdict(dict)
    for jets, node in terms.items():
        if parts[node][1] != ONE:
            varying[Slot.of(jets[0]), Slot.of(jets[1])][jets] = node
    terms = dict(terms)
    for group in varying.values():
        if len({parts[node][1] for node in group.values()}) > _FEW_FACTORS:
            for pair, node in _in_reference_derivatives(graph, group).items():
                products[*pair, node].append(ONE)
            terms = {jets: node for jets, node in terms.items() if jets not in group}
    for (test, trial), node in terms.items():
        constant, factor = parts[node]
        for p, left in _derivatives(graph, test):
            for r, right in _derivatives(graph, trial):
                products[p, r, factor].append(graph.multiply(left, right, constant))
    return {key: graph.add(*nodes) for key, nodes in products.items()}


def _derivatives(graph: Graph, jet: Jet) -> list[tuple[Derivative, int]]:
    """The reference derivatives that make up a jet, with the nodes of their weights."""
    nodes = chain_rule(graph, jet.derivative, jet.side)
    return [((Slot.of(jet), row), node) for row, node in enumerate(nodes)]


def _in_reference_derivatives(
    graph: Graph, terms: Terms
) -> dict[tuple[Derivative, Derivative], int]:
    """Two slots' coefficients after the chain rule, which is applied to one side at a time."""
    halves: dict[tuple[Jet, Derivative], int] = defaultdict(int)
    for (test, trial), node in terms.items():
        for r, weight in _derivatives(graph, trial):
            halves[test, r] = graph.add(halves[test, r], graph.multiply(weight, node))
    whole: dict[tuple[Derivative, Derivative], int] = defaultdict(int)
    for (test, r), node in halves.items():
        for p, weight in _derivatives(graph, test):
            whole[p, r] = graph.add(whole[p, r], graph.multiply(weight, node))
    return whole


class _Plan:
    """How one coupling's matrices are made on one rule.

    Args:
        bases: The test and trial function's.
        rules: Theirs.
        weights: As in `Region`.
        entries: The coupling's.
        factor_rows: Where `matrices` gets each f.
        is_polynomial: Whether both bases are polynomials on each subcell.
    """

    def __init__(
        self,
        bases: Sequence[Basis],
        rules: Sequence[Rule],
        weights: NDArray,
        entries: list[_Entry],
        factor_rows: dict[int, int],
        is_polynomial: bool,
    ):
        self._bases, self._rules, self._weights = bases, rules, weights
        self._entries, self._factor_rows = entries, factor_rows
        self.shape = bases[0].dim, bases[1].dim
        if rules[0].scattered:
            return

        integrals: dict[int, NDArray] = defaultdict(lambda: np.zeros(self.shape))
        by_degree = defaultdict(list)
        for entry in entries:
            if entry.factor == ONE:
                test, trial = (self._table(axis, rules[axis], entry.pair[axis]) for axis in (0, 1))
                integrals[entry.row] += np.tensordot(
                    test * weights[:, None], trial, ((0, 1), (0, 1))
                )
            else:
                by_degree[self._condensed_degree(entry) if is_polynomial else None].append(entry)
        self._constant_rows = list(integrals)
        self._integrals = np.reshape([*integrals.values()], (len(integrals), np.prod(self.shape))).T
        self._sums = [self._sum(degree, group) for degree, group in by_degree.items()]

    def _table(self, axis: int, rule: Rule, derivative: Derivative) -> NDArray:
        """Shape (subcell, point, function)."""
        slot, row = derivative
        return self._bases[axis].table(rule, slot.order)[slot.component, :, row]

    def _condensed_degree(self, entry: _Entry) -> int | None:
        """The degree of the product of two derivatives, if it is low for the rule.

        That product equals its Lagrange interpolant, so the quadrature sum is the same sum over the
        Lagrange points, with weighted coefficients moved onto them.
        """
        rule, tdim = self._rules[0], self._rules[0].points.shape[1]
        degree = max(
            sum(self._bases[axis].degree - entry.pair[axis][0].order for axis in (0, 1)), 1
        )
        is_cell = len(rule.entity or range(tdim + 1)) > tdim
        return degree if is_cell and len(rule.points) >= 2 * comb(degree + tdim, tdim) else None

    def _sum(
        self, degree: int | None, entries: list[_Entry]
    ) -> tuple[kernel.QuadratureSum, list[int], NDArray | None]:
        """The kernel's sum, and for a condensed one its factors' rows and what moves them."""
        rules, weights, transfer = self._rules, self._weights, None
        rows = sorted({self._factor_rows[entry.factor] for entry in entries})
        factor_rows = self._factor_rows
        if degree:
            lagrange = lagrange_element(rules[0].points.shape[1], degree)
            transfer = np.asarray(lagrange.tabulate(0, rules[0].points))[0, ..., 0].T * weights
            rules = [Rule(rules[0].subcells, np.array(lagrange.points))] * 2
            weights = np.ones(len(transfer))
            factor_rows = {e.factor: rows.index(factor_rows[e.factor]) for e in entries}
        used = [sorted({entry.pair[axis] for entry in entries}) for axis in (0, 1)]
        test, trial = (
            np.stack([self._table(axis, rules[axis], d) for d in used[axis]], axis=2)
            for axis in (0, 1)
        )
        terms = [
            (used[0].index(e.test), used[1].index(e.trial), e.row, factor_rows[e.factor])
            for e in entries
        ]
        is_mirrored = set(terms) == {(r, p, *rest) for p, r, *rest in terms} and np.array_equal(
            test, trial
        )
        test *= weights[:, None, None]
        return kernel.QuadratureSum(test, trial, terms, is_mirrored), rows, transfer

    def matrices(self, geometry: NDArray, factors: NDArray) -> NDArray:
        """From G's entries (row, cell) and f from `in_groups`, shape (row, column, cell)."""
        if self._rules[0].scattered:
            return self._on_own_points(geometry, factors)
        matrices = np.dot(self._integrals, geometry[self._constant_rows]).reshape(*self.shape, -1)
        for total, rows, transfer in self._sums:
            own = factors
            if transfer is not None:
                own = transfer @ factors.take(rows, axis=3).reshape(*factors.shape[:3], -1)
            total.add(geometry, own, matrices)
        return matrices

    def _on_own_points(self, geometry: NDArray, factors: NDArray) -> NDArray:
        """`matrices` on curved cells, which share only the right factors of their tables."""
        cells = geometry.shape[1]

        def tables(axis: int, derivative: Derivative) -> tuple[NDArray, NDArray, tuple]:
            """The two factors, and a key that is the same wherever the left one is."""
            slot, row = derivative
            own = self._bases[axis].own_tables(self._rules[axis], slot.order, slot.component)
            key = (
                (slot.order,)
                if own.left.shape[1] == 1 < self._rules[axis].scattered
                else derivative
            )
            return own.left_of(row), own.right[row], (slot.component, *key)

        moments: dict[tuple, NDArray] = {}  # of the left factors, shape (cell, term, term)
        inner: dict[tuple[Derivative, Derivative], Any] = defaultdict(int)
        for test, trial, factor, row in self._entries:
            (left, _, test_key), (right, _, trial_key) = tables(0, test), tables(1, trial)
            if (key := (factor, test_key, trial_key)) not in moments:
                weights = self._weights
                if factor != ONE:
                    weights = (
                        weights
                        * np.hstack([*factors[:, 0, :, self._factor_rows[factor]]])[:, :cells]
                    )
                moments[key] = (left * weights.T[..., None]).swapaxes(1, 2) @ right
            inner[test, trial] += moments[key] * geometry[row, :, None, None]
        mixed: dict[Derivative, Any] = defaultdict(int)
        for (test, trial), values in inner.items():
            mixed[test] += np.tensordot(values, tables(1, trial)[1], 1)
        shared = np.concatenate([tables(0, test)[1] for test in mixed])
        products = shared.T @ np.concatenate([*mixed.values()], axis=1)
        return np.ascontiguousarray(products.transpose(1, 2, 0))
