"""Find where two materials meet without the seam that the element needs there."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from ..mesh.macro import facet_opposites, subcell_vertices
from ..parallel.failures import together, warn_once
from ..space.points import Rule, Site, from_one_side
from ..symbolic.analysis import factorise
from ..symbolic.lowering import Lowering
from ..symbolic.program import Program
from .integrals import Integral

_ANY_JUMP, _CLEAR_JUMP = 1.001, 1.5  # as ratios of the two sides
# A coefficient that jumps at more of the facets than this stands for one that varies smoothly.
_MOST_INTERFACES = 1 / 3
_VANISHED = 1e-6  # a limit that is this small beside the values near it is zero
_STEPS = "where", "sign"  # the operations that make continuous operands jump


def warn_of_stiffness_jumps(lowering: Lowering, integrals: Sequence[Integral]) -> None:
    """Warn if a bilinear form's highest derivatives must jump where they cannot. Collective."""
    cell_integrals = [integral for integral in integrals if integral.kind == "cell"]
    for i, field in enumerate(lowering.sources[1].fields):
        jets = (j for c in cell_integrals for j in c.jets if (j.source, j.field) == (1, i))
        order = max((sum(jet.derivative) for jet in jets), default=0)
        if not (field.is_smooth and 0 < order <= field.element.reference.parameters.top_order(0)):
            continue
        if not _may_jump(lowering, cell_integrals):
            continue
        terms = [(c, _leading_coefficient(lowering, c, i, order)) for c in cell_integrals]
        if _is_material(lowering, [node for _, node in terms]) and (
            message := _jump(lowering, terms, order)
        ):
            return warn_once(lowering.macro.comm, message)


def _leading_coefficient(lowering: Lowering, integral: Integral, field: int, order: int) -> int:
    """The coefficient with which a field's normal derivatives of one order meet themselves."""
    graph, normal = lowering.graph, lowering.lower(ufl.FacetNormal(lowering.macro.domain()))
    terms = []
    for jets, node in factorise(graph, integral.root, [0, 1]).items():
        if all(jet.field == field and sum(jet.derivative) == order for jet in jets):
            powers = np.sum([jet.derivative for jet in jets], axis=0)
            terms.append(graph.multiply(node, *np.repeat(normal, powers).tolist()))
    return graph.add(*terms)


def _may_jump(lowering: Lowering, integrals: Sequence[Integral]) -> bool:
    """Whether some integrals have regions, or anything in them that is not continuous."""
    graph = lowering.graph
    data = (jet for integral in integrals for jet in integral.jets if jet.source > 1)
    nodes = graph.reachable(integral.root for integral in integrals)
    return (
        not all(integral.is_everywhere for integral in integrals)
        or not all(lowering.field(jet).is_smooth for jet in data)
        or any(graph.nodes[i].operation in _STEPS for i in nodes)
    )


def _is_material(lowering: Lowering, coefficients: Sequence[int]) -> bool:
    """Whether coefficients have values at facets, whose jumps say something of the material.

    A smooth function's high derivatives jump a little at every facet.
    """
    for jet in lowering.graph.jets(coefficients):
        field = lowering.field(jet)
        if field.element.is_quadrature:
            return False
        if field.is_smooth and sum(jet.derivative) > field.element.reference.smoothness:
            return False
    return True


def _jump(lowering: Lowering, terms: Sequence[tuple[Integral, int]], order: int) -> str | None:
    """The message for the greatest jump at a facet that needs a seam, if any. Collective."""
    macro, facets = lowering.macro, lowering.macro.entities[-2]
    with together(macro.comm), np.errstate(all="ignore"):
        own = np.abs(sum(_at_facets(lowering, *term) for term in terms))
        own = np.where(np.isfinite(own) & (own > 0), own, np.nan)
    largest = facets.spread(np.nan_to_num(own))[facets.of_cell[: macro.num_owned]]
    ratios = np.nan_to_num(largest / own)  # above 1 on the softer side
    counts = np.array([2 * (ratios > _ANY_JUMP).sum(), (~macro.boundary).sum()])
    jumping, inner = macro.comm.allreduce(counts)
    if macro.seams is not None:
        ratios[macro.seams.orders[: macro.num_owned] < order] = 0
    worst = np.unravel_index(np.argsort(ratios, axis=None)[-1:], ratios.shape)
    mine = list(zip(ratios[worst], macro.facet_vertices(*worst).mean(axis=1).tolist(), strict=True))
    ratio, place = max(macro.comm.allreduce(mine, op=MPI.SUM))
    if ratio < _CLEAR_JUMP or jumping > _MOST_INTERFACES * inner:
        return None
    return (
        f"The form's stiffness jumps by a factor of {ratio:.3g} at {np.round(place, 12).tolist()}, "
        f"so derivatives of order {order} should jump there, but this element keeps them "
        "continuous at vertices. The solution then converges slowly, and stresses at the joint "
        f"stay wrong. Give alfeld_split the facets of the joint, as seams={{{order - 1}: facets}}."
    )


def _at_facets(lowering: Lowering, integral: Integral, node: int) -> NDArray:
    """A coefficient's limits at each (owned cell, facet), or 0 outside its integral's cells."""
    macro, program = lowering.macro, Program(lowering, node)
    values = np.zeros(macro.boundary.shape, program.dtype)
    cells, subcells = np.divmod(integral.all_entities[:, 0, 0].astype(np.int32), macro.tdim + 1)
    for facet, subcell in enumerate(facet_opposites(macro.tdim).tolist()):
        *on_facet, centre = subcell_vertices(macro.tdim)[subcell]
        middle = np.mean(on_facet, axis=0)
        points, weights = from_one_side(middle[None], np.ones(1), centre)
        rule = Rule.in_subcell(subcell, points, entity=tuple(range(macro.tdim)))
        own = cells[(subcells == subcell) & (cells < macro.num_owned)]
        if len(own):
            near = program(Site(rule, own))[0]
            limits = weights @ near
            values[own, facet] = limits * (np.abs(limits) > _VANISHED * np.abs(near[0]))
    return values
