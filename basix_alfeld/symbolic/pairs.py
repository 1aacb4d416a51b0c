"""Complex nodes as pairs of real ones, which is all that the machine can run."""

from __future__ import annotations

from collections.abc import Iterable

from .graph import ONE, PARTS, ZERO, Graph

Pair = tuple[int, int]  # the real and the imaginary part


def split(graph: Graph, roots: Iterable[int]) -> list[Pair]:
    """The parts of some nodes. They are for evaluation, and have no derivatives."""
    roots, pairs = list(map(int, roots)), graph.pairs
    for i in graph.reachable(root for root in roots if graph.has_complex[root]):
        if graph.has_complex[i] and i not in pairs:
            pairs[i] = _pair(graph, i, [pairs.get(a, (a, ZERO)) for a in graph.nodes[i].operands])
    return [pairs.get(root, (root, ZERO)) for root in roots]


def _pair(graph: Graph, node: int, given: list[Pair]) -> Pair:
    operation, operands, data = graph.nodes[node]
    call, minus = graph.call, graph.negative
    match operation, given:
        case "imaginary unit", _:
            return ZERO, ONE
        case "jet" | "constant", _:
            real, imaginary = (graph.leaf(operation, data._replace(part=p)) for p in (0, 1))
            return real, imaginary
        case "real" | "imag", [pair]:
            return pair[PARTS.index(operation)], ZERO
        case "conj", [(a, b)]:
            return a, minus(b)
        case _ if not any(imaginary for _, imaginary in given):
            return call(operation, *(real for real, _ in given)), ZERO
        case "add", [(a, b), (c, d)]:
            return graph.add(a, c), graph.add(b, d)
        case "multiply", [(a, b), (c, d)]:
            return graph.dot([a, minus(b)], [c, d]), graph.dot([a, b], [d, c])
        case "divide", [(a, b), (c, d)] if d == ZERO:
            return call("divide", a, c), call("divide", b, c)
        case "where", [(condition, _), (a, b), (c, d)]:
            return call("where", condition, a, c), call("where", condition, b, d)
        case "abs", [(a, b)]:
            return call("hypot", a, b), ZERO
        case "eq" | "ne", [(a, b), (c, d)]:
            both = "and_condition" if operation == "eq" else "or_condition"
            return call(both, call(operation, a, c), call(operation, b, d)), ZERO
        case "power", _ if (cheaper := graph.cheap_power(*operands)) != node:
            return split(graph, [cheaper])[0]
    flat = [part for pair in given for part in pair]
    real, imaginary = (graph.part_of(part, operation, flat) for part in PARTS)
    return real, imaginary
