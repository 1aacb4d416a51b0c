"""The integrals of a form that have one measure, and their quadrature rule."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from typing import Any

import basix
import numpy as np
import ufl
from numpy.typing import NDArray

from ..mesh.curved.rules import Demand, extra_degrees
from ..mesh.macro import HIGHEST_CURVED_DEGREE, NO_SEAM
from ..parallel.failures import warn_once
from ..symbolic.analysis import Terms, estimate_degree, factorise, without_conjugates
from ..symbolic.graph import Jet
from ..symbolic.lowering import Lowering
from ..symbolic.program import MISPLACED_RESTRICTION
from .regions import (
    Region,
    curved_regions,
    entity_dimension,
    integration_entities,
    quadrature,
    regions,
)

# UFL's estimate for nested functions grows without bound. It may exceed 2k by this much.
_MOST_EXTRA_DEGREE = 24
_POINTS_A_PASS = 6  # a second pass over the cells costs about as much as this many points


class Integral:
    """Making one is collective.

    Attributes:
        root: The integrand's node.
        kind: UFL's integral type.
        is_everywhere: Whether the measure has no subdomain id.
        all_entities: As from `integration_entities`. `entities` are those that are not curved.
        jets: The derivatives of functions and arguments that the integrand uses.
    """

    def __init__(self, lowering: Lowering, integrals: list[Any], options: Mapping[str, Any]):
        self.lowering, graph = lowering, lowering.graph
        root = graph.add(*(int(lowering.lower(i.integrand())) for i in integrals))
        self.root = without_conjugates(graph, root, lowering.num_arguments)
        self.kind = integrals[0].integral_type()
        self.is_everywhere = integrals[0].subdomain_id() == "everywhere"
        self.entities = integration_entities(lowering.macro, integrals[0])
        self.jets = graph.jets([self.root])
        self._check_restrictions(graph.varying_leaves([self.root]))
        self._metadata = {**options, **integrals[0].metadata()}
        self.all_entities = self.entities
        fields = [f for source in lowering.sources[: lowering.num_arguments] for f in source.fields]
        fields += [f for f in map(lowering.field, self.jets) if f.is_smooth]
        self._highest_degree = max((f.stored.degree or 0 for f in fields), default=0)
        if lowering.macro.curved_for(self._highest_degree) is not lowering.macro.curved:
            message = (
                f"An element of degree {self._highest_degree} cannot follow a curved surface in "
                "3D, so its forms see the polyhedron of the mesh's vertices, and are second-order "
                f"accurate. Mesh the surface finely, or use a degree up to {HIGHEST_CURVED_DEGREE}."
            )
            warn_once(lowering.macro.comm, message)
        self._use_rule()

    def _use_rule(self) -> None:
        self._quadrature = self._choose_rule(self._metadata)
        self._regions: dict[bool, list[Region]] = {}
        self._curved: list[Region] = []
        macro = self.lowering.macro
        if macro.curved_for(self._highest_degree) is not None:
            extra = extra_degrees(macro, self._quadrature[0].shape[1])
            rule, demand = self._choose_rule(self._metadata, extra), self._demand()
            self._curved, self.entities = curved_regions(macro, self.all_entities, *rule, demand)

    def _demand(self) -> Demand:
        """What a curved boundary's rule must do.

        The highest derivatives that a test function has in L2 are where its pieces differ, so it is
        their squares that must stay positive. A load and a mass get the same rule, and so the same
        solid.
        """
        lowering, degree = self.lowering, self._metadata.get("quadrature_degree", -1)
        is_fixed = self._metadata.get("quadrature_rule", "default") != "default" or any(
            lowering.field(jet).element.is_quadrature for jet in self.jets
        )
        tests = [f for source in lowering.sources[: lowering.num_arguments] for f in source.fields]
        orders = [
            f.element.reference.smoothness + 1 if f.is_smooth else f.element in ufl.H1
            for f in tests
        ]
        definite = [max((f.stored.degree or 0) - n, 0) for f, n in zip(tests, orders, strict=True)]
        degree = self._default_degree() if degree < 0 else degree
        degree = max([degree, *(2 * (f.stored.degree or 0) for f in tests)])
        return Demand(None if is_fixed else degree, max(definite, default=None))

    def linear_parts(self) -> list[tuple[Terms, Integral]]:
        """The coefficients of the test function's jets, with the integral whose rule they take.

        Polynomial terms that far fewer points integrate exactly get a rule of their own.
        """
        graph, dim = self.lowering.graph, self._quadrature[0].shape[1]
        terms, degrees = factorise(graph, self.root, [0]), [0]
        cheap: Terms = {}
        is_plain = self._metadata.get("quadrature_rule", "default") == "default" and all(
            not element.is_quadrature and element.polyset_type == basix.PolysetType.standard
            for element in (self.lowering.field(jet).element for jet in self.jets)
        )
        for (jet,), node in terms.items() if is_plain else ():
            degree, is_polynomial = estimate_degree(graph, node, lambda jet: jet.degree)
            degree += jet.degree - sum(jet.derivative)
            points = (degree // 2 + 1) ** dim  # at most
            if is_polynomial and 2 * points + _POINTS_A_PASS < len(self._quadrature[1]):
                cheap[jet,], degrees = node, [*degrees, degree]
        if not cheap:
            return [(terms, self)]
        lower = copy(self)
        lower._metadata = {"quadrature_degree": max(degrees)}
        lower._use_rule()
        return [({j: c for j, c in terms.items() if j not in cheap}, self), (cheap, lower)]

    def regions(self, whole_cells: bool = True) -> list[Region]:
        """Not collective."""
        if whole_cells not in self._regions:
            macro = self.lowering.macro
            points, weights = self._quadrature
            self._regions[whole_cells] = regions(macro, self.entities, points, weights, whole_cells)
        return self._regions[whole_cells] + self._curved

    def _choose_rule(self, metadata: Mapping[str, Any], extra: int = 0) -> tuple[NDArray, NDArray]:
        """The points and weights that FFCx would take, or those of some degrees more."""
        lowering = self.lowering
        dim = entity_dimension(self.kind, lowering.macro.tdim)
        used = sorted({jet.source for jet in self.jets})
        elements = [f.element for source in used for f in lowering.sources[source].fields]
        rules = [e.custom_quadrature() for e in elements if e.is_quadrature]
        if rules and self.kind == "cell":
            return rules[0]

        degree = metadata.get("quadrature_degree", -1)
        if degree < 0:
            degree = self._default_degree()
        polyset = basix.PolysetType.standard
        for field in (f for s in lowering.sources[: lowering.num_arguments] for f in s.fields):
            if not field.element.is_quadrature:
                cell = field.element.cell_type
                polyset = basix.polyset_superset(cell, polyset, field.element.polyset_type)
        is_named = metadata.get("quadrature_rule", "default") != "default"
        return quadrature(dim, degree + (0 if is_named else extra), metadata, polyset)

    def _default_degree(self) -> int:
        graph = self.lowering.graph
        degree, is_polynomial = estimate_degree(graph, self.root, lambda jet: jet.degree)
        if is_polynomial:
            return degree
        # UFL gives each part of a mixed function the highest degree of any part.
        degrees = {
            jet: self.lowering.field(jet).whole_element.embedded_superdegree for jet in self.jets
        }
        degree, _ = estimate_degree(graph, self.root, degrees.__getitem__)
        return min(degree, _MOST_EXTRA_DEGREE + 2 * max(degrees.values(), default=0))

    def jets_that_need_smoothness(self) -> list[Jet]:
        """Those that a kink makes wrong: second derivatives, and slopes on facets.

        A slope that is restricted to one side is meant to see the kinks.
        """
        on_facets = self.kind != "cell"
        return [
            jet
            for jet in self.jets
            if sum(jet.derivative) > (0 if on_facets and jet.side is None else 1)
        ]

    def _check_restrictions(self, leaves: list[Any]) -> None:
        if self.entities.shape[1] == 1:
            if any(leaf.side is not None for leaf in leaves):
                raise ValueError(MISPLACED_RESTRICTION)
        elif not all(leaf.side is not None or self._is_continuous(leaf) for leaf in leaves):
            raise ValueError(
                "A dS integral has a quantity that differs between the two sides of a facet. "
                "Restrict it, as in u('+'), avg(u) or jump(u)."
            )

    def _is_continuous(self, leaf: Any) -> bool:
        if not isinstance(leaf, Jet):
            return leaf.name == "SpatialCoordinate"
        field = self.lowering.field(leaf)
        if field.is_smooth:
            seams = field.macro.seams
            least = NO_SEAM if seams is None else seams.least_order
            return sum(leaf.derivative) <= min(field.element.reference.smoothness, least)
        is_h1 = field.element in ufl.H1 or self.lowering.is_continuous_copy(leaf)
        return field.element.is_real or (is_h1 and not np.any(leaf.derivative))
