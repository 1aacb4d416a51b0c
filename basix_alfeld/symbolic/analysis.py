"""What an assembler needs to know of an integrand."""

from __future__ import annotations

import math
import random
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from typing import Any

from .graph import ONE, PARTS, ZERO, Graph, Jet

Terms = dict[tuple[Jet, ...], int]

_PRIME = 2**127 - 25
_PIECEWISE_LINEAR = "where", "abs", "min_value", "max_value"
_UNEVEN_TERMS = (
    "The form is not linear: each term must have each test and trial function exactly once. "
    "Separate the terms with ufl.lhs and ufl.rhs, or use NonlinearProblem."
)


def factorise(graph: Graph, root: int, arguments: Collection[int]) -> Terms:
    """Write a node as a sum of coefficients times one jet of each of these sources.

    Returns:
        The coefficient of each tuple of jets, which are in the order of their sources.
    """
    first, *rest = sorted(arguments)
    terms: Terms = {(jet,): node for jet, node in _pulled_back(graph, root, first).items()}
    for source in rest:
        expanded = _pushed_forward(graph, list(terms.values()), source)
        terms = {
            (*jets, jet): node
            for jets, linear in zip(terms, expanded, strict=True)
            for jet, node in linear.items()
        }
    return {jets: node for jets, node in terms.items() if node != ZERO}


def without_conjugates(graph: Graph, root: int, rank: int) -> int:
    """A form's integrand, less the conjugate of its test function, whose basis is real.

    Raises unless it has the test function only so, and the trial function never.
    """
    if not (rank and graph.has_complex[root]):
        return root

    def source(node: int) -> int | None:
        return graph.nodes[node].data.source if graph.nodes[node].operation == "jet" else None

    image: dict[int, int] = {}
    for i in graph.reachable([root]):
        operation, operands, _ = graph.nodes[i]
        sources = {source(a) for a in (*operands, i if i == root else ZERO)}
        arguments = [number for number in range(rank) if number in sources]
        check_conjugate(operation, arguments)
        if operation == "conj" and arguments:
            image[i] = operands[0]
        else:
            image[i] = graph.call(operation, *(image[a] for a in operands)) if operands else i
    return image[root]


def check_conjugate(operation: str, arguments: Collection[int]) -> None:
    """Raise if an operation may not have these arguments among its operands."""
    if operation == "conj" and 1 in arguments:
        raise ValueError(
            "The form has the conjugate of the trial function, so it is not linear. Write "
            "inner(u, v), with u first. A Jacobian has one if F holds conj(u) or "
            "inner(u, u); if u is real, write dot(u, u)."
        )
    if operation != "conj" and 0 in arguments:
        raise ValueError(
            "With complex scalars a form must have the conjugate of the test function. Write "
            "inner(f, v) or f * conj(v) in the place of f * v, and keep v second in inner. "
            "Write an energy E with dot, and take replace(derivative(E, u, v), {v: conj(v)})."
        )


def _linear_operands(graph: Graph, roots: list[int], source: int) -> dict[int, list[int]]:
    """For each node that holds a source's jets, which of its operands do. They must be linear."""
    found: dict[int, list[int]] = {}
    for i in graph.reachable(roots):
        operation, operands, data = graph.nodes[i]
        holders = [k for k, a in enumerate(operands) if a in found]
        if not holders and not (operation == "jet" and data.source == source):
            continue
        found[i] = holders
        if operation in ("add", "where") and (operation == "add" or 0 not in holders):
            if any(a not in found and a != ZERO for a in operands[-2:]):
                raise ValueError(_UNEVEN_TERMS)
        elif operation == "multiply" and len(holders) == 2:
            raise ValueError(_UNEVEN_TERMS)
        elif operation not in ("jet", "multiply") and (operation, holders) != ("divide", [0]):
            raise ValueError(
                f"The form is not linear: a test or trial function is inside '{operation}'. "
                "Use a fem.Function there, with NonlinearProblem."
            )
    if any(root not in found and root != ZERO for root in roots):
        raise ValueError(_UNEVEN_TERMS)
    return found


def _scaled(graph: Graph, node: int, k: int, value: int) -> int:
    """A sum, product or quotient with `value` for its linear operand k, and no other."""
    operation, operands, _ = graph.nodes[node]
    return value if operation == "add" else graph.call(operation, value, operands[1 - k])


def _pulled_back(graph: Graph, root: int, source: int) -> dict[Jet, int]:
    """A linear node's coefficients, by one sweep from the root. That costs as much as the node."""
    linear, weights = _linear_operands(graph, [root], source), {root: ONE}
    terms: dict[Jet, int] = {}
    for i in sorted(linear, reverse=True):
        operation, operands, _ = graph.nodes[i]
        if i not in weights:
            continue
        if operation in (
            "jet",
            "where",
        ):  # the branch that is not taken may be NaN, so keep it inside
            for jet, node in _pushed_forward(graph, [i], source)[0].items():
                terms[jet] = graph.add(terms.get(jet, ZERO), graph.multiply(weights[i], node))
            continue
        for k in linear[i]:
            share = _scaled(graph, i, k, weights[i])
            weights[operands[k]] = graph.add(weights.get(operands[k], ZERO), share)
    return terms


def _pushed_forward(graph: Graph, roots: list[int], source: int) -> list[dict[Jet, int]]:
    """Linear nodes' coefficients, by a sweep from the jets. Many roots share its work."""
    terms: dict[int, dict[Jet, int]] = defaultdict(dict)
    for i, holders in _linear_operands(graph, roots, source).items():
        operation, operands, data = graph.nodes[i]
        if operation == "jet":
            terms[i] = {data: ONE}
        elif operation in ("add", "where"):
            first, second = (terms[a] for a in operands[-2:])
            terms[i] = {
                jet: graph.call(
                    operation, *operands[:-2], first.get(jet, ZERO), second.get(jet, ZERO)
                )
                for jet in first | second
            }
        else:
            (k,) = holders
            terms[i] = {jet: _scaled(graph, i, k, node) for jet, node in terms[operands[k]].items()}
    return [terms[root] for root in roots]


def separate(graph: Graph, roots: Iterable[int]) -> dict[int, tuple[int, int]]:
    """Write nodes as a factor that is constant times one that varies, which may be ONE."""
    parts: dict[int, tuple[int, int]] = {}
    for i in graph.reachable(roots):
        operation, operands, _ = graph.nodes[i]
        parts[i] = (ONE, i) if graph.varies[i] else (i, ONE)
        if graph.varies[i] and operation in ("add", "multiply", "divide"):
            (c, v), (d, w) = (parts[a] for a in operands)
            if operation != "add":
                parts[i] = graph.call(operation, c, d), graph.call(operation, v, w)
            elif v == w:
                parts[i] = graph.add(c, d), v
    return parts


def estimate_degree(graph: Graph, root: int, degree_of: Callable[[Jet], int]) -> tuple[int, bool]:
    """The degree by UFL's rules, and whether the node is a polynomial, for which that is exact.

    `degree_of` gives the degree of the function that a jet differentiates.
    """
    degrees: dict[int, int] = {}
    polynomial = True
    for i in graph.reachable([root]):
        operation, operands, data = graph.nodes[i]
        known = [degrees[a] for a in operands]
        exponent = graph.value(operands[1]) if operation == "power" else None
        if operation == "jet":
            degrees[i] = degree_of(data) - sum(data.derivative)
        elif operation in (*PARTS, "conj"):
            degrees[i] = known[0]
        elif not any(known):
            degrees[i] = int(operation == "geometry" and data.name == "SpatialCoordinate")
        elif operation == "add":
            degrees[i] = max(known)
        elif operation in ("multiply", "divide"):
            degrees[i] = sum(known)
            polynomial &= operation == "multiply" or known[1] == 0
        elif exponent is not None and exponent >= 0 and exponent.is_integer():
            degrees[i] = known[0] * int(exponent)
        else:
            polynomial = False
            branches = known[1:] if operation == "where" else known
            degrees[i] = max(branches) + 2 * (operation not in _PIECEWISE_LINEAR)
    return degrees[root], polynomial


def is_symmetric(graph: Graph, terms: Terms) -> bool:
    """Whether each coefficient equals that of the jets exchanged, however the two are written."""
    values = _fingerprints(graph, terms.values())
    named = {tuple(jet._replace(source=0) for jet in jets): values[c] for jets, c in terms.items()}
    return all(named.get(jets[::-1]) == value for jets, value in named.items())


def _fingerprints(graph: Graph, roots: Iterable[int]) -> dict[int, int]:
    """The nodes' exact values modulo a prime, for random leaves and random functions.

    Nodes that the rules of fractions make equal get one value, and others all but never do.
    """
    generator, values = random.Random(0), dict[int, int]()
    unknown: dict[Any, int] = defaultdict(lambda: generator.randrange(_PRIME))
    for i in graph.reachable(roots):
        operation, operands, data = graph.nodes[i]
        known = [values[a] for a in operands]
        exponent = graph.value(operands[1]) if operation == "power" else None
        if operation == "number" and math.isfinite(data):
            numerator, denominator = data.as_integer_ratio()
            value = numerator * pow(denominator, -1, _PRIME)
        elif operation in ("add", "multiply"):
            value = sum(known) if operation == "add" else math.prod(known)
        elif operation == "divide" and known[1]:
            value = known[0] * pow(known[1], -1, _PRIME)
        elif exponent is not None and exponent.is_integer() and known[0]:
            value = pow(known[0], int(exponent), _PRIME)
        else:
            value = unknown[operation, data, *known]
        values[i] = value % _PRIME
    return values
