"""Cell matrices in the reference basis.

An integrand is a sum of terms c D^a v D^b u. The chain rule turns the terms with one pair of
derivative orders into a small matrix G of coefficients of reference derivatives. Where c is
constant, G contracts with integrals that are the same for all cells. Elsewhere there is a G at
each quadrature point.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..reference.polynomials import lagrange_element, position
from ..space import kernel
from ..space.basis import Basis
from ..space.layout import Field
from ..space.points import Rule, Site
from ..symbolic.analysis import Terms, separate
from ..symbolic.graph import ONE
from ..symbolic.lowering import Lowering
from ..symbolic.program import Known, Program
from .regions import Region
from .scatter import Block, Contribution


class Slot(NamedTuple):
    """The jets of a test or trial function that one table serves."""

    field: int
    side: int
    component: int
    order: int


@dataclass
class Group:
    """Two slots' terms: (test derivative, trial derivative, constant) by varying factor."""

    test: Slot
    trial: Slot
    terms: dict[int, list[tuple[int, int, int]]]
    same_basis: bool

    @property
    def slots(self) -> tuple[Slot, Slot]:
        return self.test, self.trial

    @cached_property
    def is_symmetric(self) -> bool:
        mirrored = all(set(ts) == {(b, a, c) for a, b, c in ts} for ts in self.terms.values())
        return self.same_basis and self.test[1:] == self.trial[1:] and mirrored

    @property
    def is_constant(self) -> bool:
        return list(self.terms) == [ONE]


class MatrixIntegrand:
    """Terms, sorted into blocks by their test and trial fields and sides."""

    def __init__(self, lowering: Lowering, terms: Terms):
        self.macro = lowering.macro
        self.fields = [source.fields for source in lowering.sources[:2]]
        parts = separate(lowering.graph, terms.values())
        groups: dict[tuple[Slot, ...], dict] = defaultdict(lambda: defaultdict(list))
        for jets, node in terms.items():
            slots = tuple(Slot(j.field, j.side or 0, j.component, sum(j.derivative)) for j in jets)
            constant, varying = parts[node]
            groups[slots][varying].append((*(position(j.derivative) for j in jets), constant))
        self.blocks: dict[tuple, list[Group]] = defaultdict(list)
        for (test, trial), grouped in groups.items():
            same = self.fields[0][test.field].element == self.fields[1][trial.field].element
            self.blocks[test[:2], trial[:2]].append(Group(test, trial, grouped, same))
        self.program = Program(lowering, (n for node in terms.values() for n in parts[node]))
        self._integrals: dict[Any, NDArray] = {}
        self._condensations: dict[tuple[Rule, int], tuple[Rule, NDArray]] = {}

    def blocks_on(self, region: Region) -> list[Block]:
        return [Block((i, j), (region.sites[a], region.sites[b])) for (i, a), (j, b) in self.blocks]

    def contributions(self, region: Region, known: Known) -> Iterator[Contribution]:
        """The cell matrices of `blocks_on(region)`."""
        largest = max(np.prod([b.dim for b in self._bases(gs[0])]) for gs in self.blocks.values())
        varies = not all(group.is_constant for groups in self.blocks.values() for group in groups)
        points = np.prod(region.sites[0].rule.shape) * varies
        for part, batch in region.batches(int(max(largest // 16, points // 2, 1))):
            values = self.program(batch.sites, known)
            for index, groups in enumerate(self.blocks.values()):
                yield index, part, self._cell_matrices(groups, batch, values)

    def _fields(self, group: Group) -> tuple[Field, Field]:
        return self.fields[0][group.test.field], self.fields[1][group.trial.field]

    def _bases(self, group: Group) -> list[Basis]:
        return [field.basis for field in self._fields(group)]

    def _tables(self, group: Group, region: Region) -> list[NDArray]:
        """The test and trial tables, each of shape (subcell, derivative, point, function)."""
        return [
            basis.table(region.sites[slot.side].rule, slot.order)[slot.component]
            for basis, slot in zip(self._bases(group), group.slots, strict=True)
        ]

    def _cell_matrices(self, groups: list[Group], batch: Region, values: dict[int, Any]) -> NDArray:
        """Shape (row, column, cell)."""
        count = len(batch.volumes)
        shape = *(basis.dim for basis in self._bases(groups[0])), count
        if batch.sites[0].rule.scattered:
            return np.ascontiguousarray(sum(self._on_own_points(g, batch, values) for g in groups))
        if constant := [group for group in groups if group.is_constant]:
            geometry = [self._geometry(g, ONE, batch, values).reshape(-1, count) for g in constant]
            matrices = (
                self._reference_integrals(constant, batch) @ np.concatenate(geometry)
            ).reshape(shape)
        else:
            matrices = np.zeros(shape)
        for group in groups:
            if not group.is_constant:
                self._add_by_quadrature(group, batch, values, matrices)
        return matrices

    def _on_own_points(self, group: Group, batch: Region, values: dict[int, Any]) -> NDArray:
        """A group's matrices on curved cells, which share no tables."""
        test, trial = map(batch.sites[0].rule.by_cell, self._tables(group, batch))
        weighted = sum(
            self._geometry(group, v, batch, values)[:, :, None] * (batch.weights * values[v])
            for v in group.terms
        )
        mixed = np.einsum("prqc,crqn->cpqn", weighted, trial, optimize=True)
        left, right = (table.reshape(len(table), -1, table.shape[3]) for table in (test, mixed))
        return (left.swapaxes(1, 2) @ right).transpose(1, 2, 0)

    def _geometry(
        self, group: Group, varying: int, batch: Region, values: dict[int, Any]
    ) -> NDArray:
        """G over the varying factor, shape (test derivative, trial derivative, cell)."""
        a, b, constants = map(list, zip(*group.terms[varying], strict=True))
        left, right = (
            batch.sites[s.side].take(self.macro.chain_rule(s.order)) for s in group.slots
        )
        factors = (
            np.array([values[c] for c in constants], dtype=float)[:, None, None] * batch.volumes
        )
        return np.einsum("tpc,trc->prc", left[a] * factors, right[b])

    def _reference_integrals(self, groups: list[Group], region: Region) -> NDArray:
        """Shape (row * column, every group's test derivative * trial derivative)."""
        key = groups[0].slots, tuple(site.rule for site in region.sites)
        if key not in self._integrals:
            integrals = []
            for group in groups:
                test, trial = self._tables(group, region)
                products = np.tensordot(test * region.weights[:, None], trial, ((0, 2), (0, 2)))
                integrals.append(
                    products.transpose(1, 3, 0, 2).reshape(test.shape[-1] * trial.shape[-1], -1)
                )
            self._integrals[key] = np.hstack(integrals)
        return self._integrals[key]

    def _add_by_quadrature(
        self, group: Group, batch: Region, values: dict[int, Any], matrices: NDArray
    ) -> None:
        shape = *batch.sites[0].rule.shape, len(batch.volumes)
        geometry = np.array([self._geometry(group, v, batch, values) for v in group.terms])
        factors = np.array([np.broadcast_to(values[v], shape) for v in group.terms], dtype=float)
        degree = sum(
            b.degree - s.order for b, s in zip(self._bases(group), group.slots, strict=True)
        )
        if condensed := self._condensed(batch.sites[0].rule, batch.weights, max(degree, 1), group):
            rule, transfer = condensed
            factors = np.ascontiguousarray(
                np.moveaxis(np.tensordot(transfer, factors, (1, 2)), 0, 2)
            )
            batch = Region(
                (Site(rule, batch.sites[0].cells),), np.ones(len(transfer)), batch.volumes
            )
        test, trial = self._tables(group, batch)
        kernel.add_quadrature(
            test, trial, batch.weights, geometry, factors, matrices, group.is_symmetric
        )

    def _condensed(
        self, rule: Rule, weights: NDArray, degree: int, group: Group
    ) -> tuple[Rule, NDArray] | None:
        """Far fewer points, and the matrix that moves a weighted coefficient onto them.

        A product of basis functions is a polynomial of this degree, and so equals its interpolant
        at Lagrange nodes. The quadrature sum is then the same sum over the nodes.
        """
        tdim = self.macro.tdim
        is_polynomial = all(field.is_smooth for field in self._fields(group))
        if (
            not is_polynomial
            or len(rule.entity or range(tdim + 1)) <= tdim
            or len(weights) < 2 * comb(degree + tdim, tdim)
        ):
            return None
        if (rule, degree) not in self._condensations:
            lagrange = lagrange_element(tdim, degree)
            transfer = np.asarray(lagrange.tabulate(0, rule.points))[0, ..., 0].T * weights
            self._condensations[rule, degree] = (
                Rule(rule.subcells, np.array(lagrange.points)),
                transfer,
            )
        return self._condensations[rule, degree]
