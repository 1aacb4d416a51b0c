"""Evaluate nodes of a graph on a batch of cells."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..compiled import GROUP
from ..reference.polynomials import multi_indices, position
from ..scalars import joined
from ..space.basis import StockBasis
from ..space.layout import LocalVector
from ..space.points import Site
from .geometry import COORDINATE, ON_FACETS, QUANTITIES, coordinate_terms
from .graph import Geometry, Graph
from .lowering import Lowering
from .machine import BY_CELL, ONCE, Code, Gather, Place, Port
from .pairs import split

# For some sources, each field's local vector of DOFs. It stands in for a function's array, which
# gives derivatives with more round-off, and it gives a trial function a value.
Known = dict[int, list[LocalVector]]

MISPLACED_RESTRICTION = "Restrictions such as u('+') and jump(u) belong in dS integrals only."

_CHAIN_RULE, _SCALARS = "ChainRule", "scalars"


class _Derivatives(NamedTuple):
    """The port of one function's reference derivatives of one order."""

    source: int
    field: int
    side: int | None
    component: int
    order: int
    part: int | None


def chain_rule(graph: Graph, derivative: tuple[int, ...], side: int | None) -> list[int]:
    """The nodes that write a physical derivative in the reference ones of its order."""
    order, count = sum(derivative), len(multi_indices(len(derivative), sum(derivative)))
    entries = [(position(derivative) * count + p,) for p in range(count)]
    if order == 0:
        return [graph.number(1)]
    return [graph.leaf("geometry", Geometry(_CHAIN_RULE, entry, side, order)) for entry in entries]


class Program:
    """The steps that compute an array of nodes.

    Args:
        lowering: Their graph and what its leaves refer to.
        nodes: The outputs.
        places: Where `write` puts each of them, if they are real. By default, in the rows of one
            array, with any imaginary parts after all the real ones.
    """

    def __init__(self, lowering: Lowering, nodes: ArrayLike, places: Iterable[Place] | None = None):
        self.lowering, self.shape = lowering, np.shape(nodes)
        self._scalars: dict[int, int] = {}
        pairs = split(lowering.graph, np.ravel(nodes).tolist())
        self._num_parts = 1 + any(imaginary for _, imaginary in pairs)
        self.dtype = np.complex128 if self._num_parts == 2 else np.float64
        flat = [pair[part] for part in range(self._num_parts) for pair in pairs]
        places = places or (Place(None, row) for row in range(len(flat)))
        self._code = Code(lowering.graph, list(zip(flat, places, strict=True)), self._resolve)
        scalars = [lowering.graph.nodes[i] for i in self._scalars]
        self._numbers = np.array([n.data if n.operation == "number" else 0.0 for n in scalars])
        self._constants = [(i, *n.data) for i, n in enumerate(scalars) if n.operation == "constant"]

    def _resolve(self, leaf: int) -> Place | int:
        graph = self.lowering.graph
        operation, _, data = graph.nodes[leaf]
        if operation == "jet":
            port = _Derivatives(
                data.source, data.field, data.side, data.component, sum(data.derivative), data.part
            )
            factors = chain_rule(graph, data.derivative, data.side)
            rows = [graph.leaf("place", Place(port, row)) for row in range(len(factors))]
            return graph.dot(factors, rows)
        if operation == "geometry" and data.name == _CHAIN_RULE:
            return Place(data._replace(entry=()), data.entry[0], BY_CELL)
        if operation == "geometry":
            return Place(data, 0)
        if operation == "place":
            return data
        return Place(_SCALARS, self._scalars.setdefault(leaf, len(self._scalars)), ONCE)

    def __call__(self, *sites: Site, known: Known | None = None) -> NDArray:
        """The values, shape (*nodes.shape, subcell, point, cell).

        Args:
            sites: One, or the two sides of interior facets.
            known: See `Known`.
        """
        shape = *sites[0].rule.shape, len(sites[0].cells)
        values = np.empty((self._num_parts * int(np.prod(self.shape)), *shape))
        self.write({None: Port(values)}, sites, known)
        return joined(values.reshape(self._num_parts, *self.shape, *shape))

    def in_groups(self, *sites: Site, known: Known | None = None) -> NDArray:
        """The values by groups of cells, shape (group, subcell, point, node, cell in it)."""
        groups, count = -(-len(sites[0].cells) // GROUP), int(np.prod(self.shape))
        values = np.empty((groups, *sites[0].rule.shape, count, GROUP))
        values[-1, ..., len(sites[0].cells) % GROUP or GROUP :] = 0  # where there are no cells
        self.write({None: Port(np.moveaxis(values, 3, 1))}, sites, known)
        return values

    def write(
        self,
        outputs: dict[Hashable, Port],
        sites: Sequence[Site],
        known: Known | None = None,
        weights: NDArray | None = None,
    ) -> None:
        """Write to the ports of `places`. Those with tables get sums with these weights."""
        numbers = self._numbers.copy()
        for row, index, entry, part in self._constants:
            value = self.lowering.constants[index].value[entry]
            numbers[row] = value.imag if part else value.real
        inputs = _Inputs(self.lowering, sites, known or {})
        ports = [
            Port(numbers[:, None, None, None]) if name == _SCALARS else inputs.port(name)
            for name in self._code.inputs
        ]
        ports += [outputs[name] for name in self._code.outputs]
        self._code.run(ports, (*sites[0].rule.shape, len(sites[0].cells)), weights)


class _Inputs:
    """The ports of functions and of geometry on one batch."""

    def __init__(self, lowering: Lowering, sites: Sequence[Site], known: Known):
        self.lowering, self.sites, self.known = lowering, sites, known
        self._cache: dict[tuple, Any] = {}

    def port(self, name: Any) -> Port:
        if name.side is not None and len(self.sites) == 1:
            raise ValueError(MISPLACED_RESTRICTION)
        site = self.sites[name.side or 0]
        return (
            self._geometry(name, site) if isinstance(name, Geometry) else self._function(name, site)
        )

    def _geometry(self, leaf: Geometry, site: Site) -> Port:
        macro, key = self.lowering.macro, (leaf.name, leaf.side, leaf.along)
        if leaf.name == _CHAIN_RULE:
            return Port(site.take(macro.chain_rule(leaf.order)).reshape(-1, 1, 1, len(site.cells)))
        if leaf.name == COORDINATE:
            if key not in self._cache:
                self._cache[key] = coordinate_terms(macro, site)
            coefficients, table = self._cache[key]
            if site.rule.scattered:  # the machine's tables are the same for all cells
                by_cell = site.rule.by_cell(table)
                return Port(np.einsum("cpqn,nc->pqc", by_cell, coefficients[leaf.entry])[:, None])
            return Port(coefficients[leaf.entry][None], table)
        if key not in self._cache:
            self._cache[key] = (
                ON_FACETS[leaf.name](macro, site, leaf.along)
                if leaf.name in ON_FACETS
                else QUANTITIES[leaf.name](macro, site)
            )
        return Port(np.array(self._cache[key][leaf.entry], copy=None, ndmin=4))

    def _function(self, name: _Derivatives, site: Site) -> Port:
        terminal, fields = self.lowering.sources[name.source]
        field, is_known, key = fields[name.field], name.source in self.known, (*name[:3], name.part)
        basis, x = (
            self.known[name.source][name.field] if is_known else (field.stored, terminal.x.array)
        )
        if name.part is not None:
            x = x.imag if name.part else x.real
        # Lagrange tables give a constant's derivatives as zero only to round-off.
        is_centred = bool(name.order) and field.is_smooth and not is_known
        is_shared = x.flags.c_contiguous and not (
            site.rule.scattered or field.element.is_quadrature
        )
        if is_shared and isinstance(basis, StockBasis) and not basis.needs_orienting:
            by_cell = basis.cell_dofs.reshape(-1, self.lowering.macro.tdim + 1, basis.dim)
            cells = self._cache.setdefault((name.side,), np.ascontiguousarray(site.cells))
            table = basis.table(site.rule, name.order)[name.component]
            return Port(x, table, Gather(by_cell[:, site.rule.subcells[0] :], cells, is_centred))
        if key not in self._cache:
            self._cache[key] = basis.coefficients(site, x)
        coefficients = (
            self._cache[key] - self._cache[key][:, :1] if is_centred else self._cache[key]
        )
        if field.element.is_quadrature:
            basis.table(site.rule, name.order)  # which is the identity, or raises
            return Port(coefficients[None])
        if site.rule.scattered:
            tables = basis.own_tables(site.rule, name.order, name.component)
            return Port(tables.values(coefficients[0])[:, None])
        return Port(coefficients, basis.table(site.rule, name.order)[name.component])
