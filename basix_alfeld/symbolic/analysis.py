"""What an assembler needs to know of an integrand."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable

from .graph import ONE, ZERO, Graph, Jet

Terms = dict[tuple[Jet, ...], int]

_PIECEWISE_LINEAR = "where", "abs", "min_value", "max_value"


def factorise(graph: Graph, root: int, arguments: Collection[int]) -> Terms:
    """Write a node as a sum of coefficients times one jet of each of these sources.

    Returns:
        The coefficient of each tuple of jets, which are in the order of their sources.
    """
    expanded: dict[int, Terms] = {}

    def terms(node: int) -> Terms:
        return expanded.get(node, {} if node == ZERO else {(): node})

    for i in graph.reachable([root]):
        operation, operands, data = graph.nodes[i]
        if operation == "jet" and data.source in arguments:
            expanded[i] = {(data,): ONE}
        elif not any(a in expanded for a in operands):
            continue
        elif operation == "multiply":
            product = expanded.setdefault(i, {})
            for left, a in terms(operands[0]).items():
                for right, b in terms(operands[1]).items():
                    jets = tuple(sorted(left + right, key=lambda jet: jet.source))
                    product[jets] = graph.add(product.get(jets, ZERO), graph.multiply(a, b))
        elif operation == "divide" and operands[1] not in expanded:
            numerators = terms(operands[0]).items()
            expanded[i] = {jets: graph.call("divide", a, operands[1]) for jets, a in numerators}
        elif operation == "add" or (operation == "where" and operands[0] not in expanded):
            condition, (first, second) = operands[:-2], map(terms, operands[-2:])
            expanded[i] = {
                jets: graph.call(
                    operation, *condition, first.get(jets, ZERO), second.get(jets, ZERO)
                )
                for jets in first | second
            }
        else:
            raise ValueError(
                f"The form is not linear: a test or trial function is inside '{operation}'. "
                "Use a fem.Function there, with NonlinearProblem."
            )
    result = {jets: c for jets, c in terms(root).items() if c != ZERO}
    if any([jet.source for jet in jets] != sorted(arguments) for jets in result):
        raise ValueError(
            "The form is not linear: each term must have each test and trial function exactly "
            "once. Separate the terms with ufl.lhs and ufl.rhs, or use NonlinearProblem."
        )
    return result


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
