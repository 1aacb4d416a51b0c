"""Integrals that are linear in one test function, or have none."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..symbolic.analysis import Terms
from ..symbolic.graph import Jet
from ..symbolic.lowering import Lowering
from ..symbolic.machine import Place, Port
from ..symbolic.pairs import split
from ..symbolic.program import Known, Program, chain_rule
from .regions import Region


class Slot(NamedTuple):
    """The jets of a test or trial function that one table serves."""

    field: int
    side: int
    component: int
    order: int

    @classmethod
    def of(cls, jet: Jet) -> Slot:
        return cls(jet.field, jet.side or 0, jet.component, sum(jet.derivative))


def integrate(program: Program, regions: Sequence[Region]) -> complex:
    """This rank's part of the integral of a program's one output."""
    total = 0.0
    for region in regions:
        for _, (sites, weights, volumes) in region.batches():
            weighted = weights.reshape(len(weights), -1) * program(*sites)
            total += weighted.sum(axis=(0, 1)) @ volumes
    return total


class VectorIntegrand:
    """An integrand as coefficients of the reference derivatives of source 0."""

    def __init__(self, lowering: Lowering, coefficients: Terms):
        graph, self.fields = lowering.graph, lowering.sources[0].fields
        terms = defaultdict(list)
        for (jet,), node in coefficients.items():
            for row, factor in enumerate(chain_rule(graph, jet.derivative, jet.side)):
                terms[Slot.of(jet), row].append(graph.multiply(factor, node))
        pairs = split(graph, [graph.add(*products) for products in terms.values()])
        outputs = [
            (slot, part, row, node)
            for (slot, row), pair in zip(terms, pairs, strict=True)
            for part, node in enumerate(pair)
        ]
        # A port's rows must all be written, if any is.
        self._ports = list(
            dict.fromkeys((slot, part) for slot, part, _, node in outputs if node or not part)
        )
        nodes = {
            Place((s, part), row): node
            for s, part, row, node in outputs
            if (s, part) in self._ports
        }
        self._program = Program(lowering, list(nodes.values()), nodes)

    def add(self, region: Region, local: Sequence[NDArray], known: Known | None = None) -> None:
        """Add the integral over a region to the arrays of `Layout.local_zeros`."""
        # No values at points pass through memory, so batches can be long.
        for _, batch in region.batches(sum(field.basis.dim for field in self.fields) // 8 + 1):
            for (field, side, part), vectors in self._cell_vectors(batch, known).items():
                vectors *= batch.volumes
                self.fields[field].basis.add(batch.sites[side], vectors, local[field][part])

    def _cell_vectors(self, batch: Region, known: Known | None) -> dict[tuple, NDArray]:
        """By field, side and part, shape (subcell or 1, function, cell)."""
        sites, weights, volumes = batch
        (subcells, points), is_scattered = sites[0].rule.shape, sites[0].rule.scattered
        vectors, tables = {}, {}
        ports: dict[Hashable, Port] = {}
        for slot, part in self._ports:
            field, key = self.fields[slot.field], (slot.field, slot.side, part)
            shape = 1 if field.is_smooth else subcells, field.basis.dim, len(volumes)
            if key not in vectors:
                vectors[key] = np.zeros(shape)
            rule = sites[slot.side].rule
            if is_scattered:  # each cell has a table of its own
                own = tables[slot, part] = field.basis.own_tables(rule, slot.order, slot.component)
                ports[slot, part] = Port(np.empty((len(own.right), 1, points, len(volumes))))
            else:
                table = field.basis.table(rule, slot.order)[slot.component]
                ports[slot, part] = Port(vectors[key], table)
        self._program.write(ports, sites, known, weights)
        for (slot, part), own in tables.items():
            weighted = ports[slot, part].data[:, 0] * weights.reshape(points, -1)
            vectors[slot.field, slot.side, part] += own.sums(weighted)
        return vectors
