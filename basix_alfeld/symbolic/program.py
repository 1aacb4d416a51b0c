"""Evaluate nodes of a graph on a batch of cells."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..reference.polynomials import position
from ..space.layout import LocalVector
from ..space.points import Site
from .geometry import QUANTITIES, facet_derivative
from .graph import CURVE, OPERATIONS, Geometry, Jet
from .lowering import Lowering

# For some sources, each field's local vector of DOFs. It stands in for a function's array, which
# gives derivatives with more round-off, and it gives a trial function a value.
Known = dict[int, list[LocalVector]]

MISPLACED_RESTRICTION = "Restrictions such as u('+') and jump(u) belong in dS integrals only."


class Program:
    """The steps that compute some nodes."""

    def __init__(self, lowering: Lowering, outputs: Iterable[int]):
        self.lowering, self.outputs = lowering, set(map(int, outputs))
        nodes = lowering.graph.nodes
        order = lowering.graph.reachable(self.outputs)
        last_use = {a: i for i in order for a in nodes[i].operands if a not in self.outputs}
        self._steps = [
            (i, nodes[i], {a for a in nodes[i].operands if last_use.get(a) == i}) for i in order
        ]

    def __call__(self, sites: Sequence[Site], known: Known | None = None) -> dict[int, Any]:
        """Each output's values, which broadcast to (subcell, point, cell).

        Args:
            sites: One, or the two sides of interior facets.
            known: See `Known`.
        """
        leaves = _Leaves(self.lowering, sites, known or {})
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):  # both branches of a conditional are evaluated
            for i, (operation, operands, data), finished in self._steps:
                if operands:
                    values[i] = OPERATIONS[operation](*[values[a] for a in operands])
                else:
                    values[i] = getattr(leaves, operation)(data)
                for a in finished:
                    del values[a]
        return values

    def stacked(self, nodes: NDArray, site: Site) -> NDArray:
        """The values of an array of outputs, shape (*nodes.shape, subcell, point, cell)."""
        values = self([site])
        result = np.empty((*nodes.shape, *site.rule.shape, len(site.cells)))
        for index in np.ndindex(nodes.shape):
            result[index] = values[int(nodes[index])]
        return result


class _Leaves:
    """The values of each kind of leaf on one batch."""

    def __init__(self, lowering: Lowering, sites: Sequence[Site], known: Known):
        self.lowering, self.sites, self.known = lowering, sites, known
        self._cache: dict[tuple, NDArray] = {}

    def number(self, value: float) -> np.float64:
        return np.float64(value)

    def constant(self, data: tuple[int, tuple[int, ...]]) -> np.float64:
        return self.lowering.constants[data[0]].value[data[1]]

    def geometry(self, leaf: Geometry) -> NDArray:
        macro, site = self.lowering.macro, self._site(leaf.side)
        key = leaf.name, leaf.side, leaf.order
        if key not in self._cache:
            self._cache[key] = (
                facet_derivative(macro, site, leaf.order)
                if leaf.name == CURVE
                else QUANTITIES[leaf.name](macro, site)
            )
        return self._cache[key][leaf.entry]

    def jet(self, jet: Jet) -> NDArray:
        site, order = self._site(jet.side), sum(jet.derivative)
        key = jet.source, jet.field, jet.side, jet.component, order
        if key not in self._cache:
            self._cache[key] = self._reference_derivatives(jet, site, order)
        if order == 0:
            return self._cache[key][:, 0]
        chain_rule = site.take(self.lowering.macro.chain_rule(order)[position(jet.derivative)])
        return np.einsum("pc,spqc->sqc", chain_rule, self._cache[key])

    def _site(self, side: int | None) -> Site:
        if side is not None and len(self.sites) == 1:
            raise ValueError(MISPLACED_RESTRICTION)
        return self.sites[side or 0]

    def _reference_derivatives(self, jet: Jet, site: Site, order: int) -> NDArray:
        """Shape (subcell, derivative, point, cell)."""
        terminal, fields = self.lowering.sources[jet.source]
        field, is_known = fields[jet.field], jet.source in self.known
        basis, x = (
            self.known[jet.source][jet.field] if is_known else (field.stored, terminal.x.array)
        )
        key = jet.source, jet.field, jet.side
        if key not in self._cache:
            self._cache[key] = basis.coefficients(site, x)
        coefficients = self._cache[key]
        if order and field.is_smooth and not is_known:
            # Lagrange tables give a constant's derivatives as zero only to round-off.
            coefficients = coefficients - coefficients[:, :1]
        table = basis.table(site.rule, order)[jet.component]
        if site.rule.scattered:
            return np.einsum("cpqn,snc->spqc", site.rule.by_cell(table), coefficients)
        values = table.reshape(len(table), -1, basis.dim) @ coefficients
        return values.reshape(*table.shape[:3], -1)
