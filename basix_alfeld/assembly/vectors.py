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


def integrate(program: Program, regions: Sequence[Region]) -> float:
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
                terms[Place(Slot.of(jet), row)].append(graph.multiply(factor, node))
        self._slots = list(dict.fromkeys(Slot(*place.port) for place in terms))  # type: ignore[misc]
        self._program = Program(lowering, [graph.add(*parts) for parts in terms.values()], terms)

    def add(self, region: Region, local: Sequence[NDArray], known: Known | None = None) -> None:
        """Add the integral over a region to each field's local vector."""
        # No values at points pass through memory, so batches can be long.
        for _, batch in region.batches(sum(field.basis.dim for field in self.fields) // 8 + 1):
            for (field, side), vectors in self._cell_vectors(batch, known).items():
                vectors *= batch.volumes
                self.fields[field].basis.add(batch.sites[side], vectors, local[field])

    def _cell_vectors(self, batch: Region, known: Known | None) -> dict[tuple[int, int], NDArray]:
        """By field and side, shape (subcell or 1, function, cell)."""
        sites, weights, volumes = batch
        (subcells, points), is_scattered = sites[0].rule.shape, sites[0].rule.scattered
        vectors, tables = {}, {}
        ports: dict[Hashable, Port] = {}
        for slot in self._slots:
            field = self.fields[slot.field]
            shape = 1 if field.is_smooth else subcells, field.basis.dim, len(volumes)
            if slot[:2] not in vectors:
                vectors[slot[:2]] = np.zeros(shape)
            rule = sites[slot.side].rule
            if is_scattered:  # each cell has a table of its own
                own = tables[slot] = field.basis.own_tables(rule, slot.order, slot.component)
                ports[slot] = Port(np.empty((len(own.right), 1, points, len(volumes))))
            else:
                table = field.basis.table(rule, slot.order)[slot.component]
                ports[slot] = Port(vectors[slot[:2]], table)
        self._program.write(ports, sites, known, weights)
        for slot, own in tables.items():
            vectors[slot[:2]] += own.sums(ports[slot].data[:, 0] * weights.reshape(points, -1))
        return vectors
