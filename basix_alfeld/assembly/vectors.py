"""Integrals that are linear in one test function, or have none."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..reference.polynomials import position
from ..symbolic.analysis import factorise
from ..symbolic.lowering import Lowering
from ..symbolic.program import Known, Program
from .regions import Region


def integrate(program: Program, regions: Sequence[Region]) -> float:
    """This rank's part of the integral of a program's one output."""
    total = 0.0
    for region in regions:
        for _, (sites, weights, volumes) in region.batches():
            (values,) = program(sites).values()
            values = np.broadcast_to(values, (*sites[0].rule.shape, len(volumes)))
            total += (weights.reshape(len(weights), -1) * values).sum(axis=(0, 1)) @ volumes
    return total


class VectorIntegrand:
    """An integrand as coefficients of the jets of source 0."""

    def __init__(self, lowering: Lowering, root: int):
        self.macro, self.fields = lowering.macro, lowering.sources[0].fields
        terms = factorise(lowering.graph, root, [0])
        self.program = Program(lowering, terms.values())
        # (field, side) -> (component, order) -> [(derivative, coefficient)]
        self.groups: dict[tuple, dict[tuple, list]] = defaultdict(lambda: defaultdict(list))
        for (jet,), node in terms.items():
            group = self.groups[jet.field, jet.side or 0][jet.component, sum(jet.derivative)]
            group.append((position(jet.derivative), node))

    def add(self, region: Region, local: Sequence[NDArray], known: Known | None = None) -> None:
        """Add the integral over a region to each field's local vector."""
        for _, (sites, weights, volumes) in region.batches():
            values = self.program(sites, known)
            for (field, side), groups in self.groups.items():
                basis, site = self.fields[field].basis, sites[side]
                subcells, points = site.rule.shape
                vectors = np.zeros((subcells, basis.dim, len(volumes)))
                for (component, order), terms in groups.items():
                    derivatives, nodes = map(list, zip(*terms, strict=True))
                    physical = np.empty((subcells, len(nodes), points, len(volumes)))
                    for i, node in enumerate(nodes):
                        np.multiply(values[node], weights.reshape(points, -1), out=physical[:, i])
                    chain_rule = site.take(self.macro.chain_rule(order))[derivatives] * volumes
                    reference = np.einsum("apc,saqc->spqc", chain_rule, physical)
                    table = basis.table(site.rule, order)[component]
                    if site.rule.scattered:
                        vectors += np.einsum("cpqn,spqc->snc", site.rule.by_cell(table), reference)
                    else:
                        table = table.reshape(subcells, -1, basis.dim).swapaxes(1, 2)
                        vectors += table @ reference.reshape(subcells, -1, len(volumes))
                basis.add(site, vectors, local[field])
