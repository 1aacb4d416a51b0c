"""A graph of scalar operations in which equal subexpressions are one node.

Sharing keeps high derivatives small: the cost of the n-th is polynomial in n, where expanding
it as a UFL tree is exponential. Nodes are integers, and each comes after its operands.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from math import pi, sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy import special

ZERO, ONE = 0, 1
_MOST_FACTORS = 16  # of a power that is cheaper as a product

# The name of the geometric leaves D g(s), the derivatives of a curved facet at its nearest point.
# With no derivative the leaf is g(s) - x.
CURVE = "Curve"
LEAN = "Lean"  # the same for `CurvedFacets.lean`, which has derivatives only along the facet
ALONG = (-1, -2)  # as axes, the facet's parameters s


class Jet(NamedTuple):
    """A physical derivative of one reference component of a function or an argument."""

    source: int
    field: int
    component: int
    derivative: tuple[int, ...]
    degree: int
    side: int | None = None
    part: int | None = None  # of a complex one: 0 for the real part, and 1 for the imaginary


class ConstantEntry(NamedTuple):
    """One entry of a `fem.Constant`, which has this place among those of a `Lowering`."""

    constant: int
    entry: tuple[int, ...]
    part: int | None = None  # as for a jet


class Geometry(NamedTuple):
    """One entry of a geometric quantity, named by its UFL class."""

    name: str
    entry: tuple[int, ...]
    side: int | None = None
    order: int = 0  # of the derivatives that a chain rule is for
    along: tuple[int, ...] = ()  # the derivative that a CURVE leaf is


class Node(NamedTuple):
    operation: str
    operands: tuple[int, ...] = ()
    data: Any = None


OPERATIONS: dict[str, Any] = {
    "add": np.add,
    "multiply": np.multiply,
    "divide": np.divide,  # not a product with 1 / b, which can miss a / a = 1
    "power": np.power,
    "where": np.where,
    "min_value": np.fmin,  # as in C, these two pass over a NaN
    "max_value": np.fmax,
    "abs": np.abs,
    "hypot": np.hypot,
    "sign": np.sign,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "ln": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "erf": special.erf,
    "bessel_j": special.jv,
    "bessel_y": special.yv,
    "bessel_i": special.iv,
    "bessel_k": special.kv,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and_condition": np.logical_and,
    "or_condition": np.logical_or,
    "not_condition": np.logical_not,
}

PARTS = "real", "imag"  # like "conj", these are operations only of complex nodes
_NEED_ORDER = "lt", "le", "gt", "ge", "min_value", "max_value", "atan2", "sign"
_GIVE_REAL = *PARTS, "abs", "eq", "ne"
_RATIONAL = "add", "multiply", "divide", "where"  # they commute with conj, and have no branch cuts

# Twice the derivative, as multiples of the functions of order nu - 1 and nu + 1.
_BESSEL_SIGNS = {"bessel_j": (1, -1), "bessel_y": (1, -1), "bessel_i": (1, 1), "bessel_k": (-1, -1)}


class Graph:
    """Leaves have the operation "number", "constant" (a fem.Constant's entry), "jet" or "geometry".

    Complex numbers are written with one more leaf, the "imaginary unit".

    Attributes:
        varies: For each node, whether it can vary within a macro cell.
        is_complex: For each node, whether its value can be.
        has_complex: For each node, whether it or one that it needs is complex.
        pairs: The parts that `pairs.split` has found of such nodes.
    """

    def __init__(self, tdim: int) -> None:
        self.tdim = tdim
        self.nodes: list[Node] = []
        self.varies: list[bool] = []
        self.is_complex: list[bool] = []
        self.has_complex: list[bool] = []
        self.pairs: dict[int, tuple[int, int]] = {}
        self._conjugates: dict[int, int] = {}
        self._indices: dict[Node, int] = {}
        self._derivatives: dict[tuple[int, int], int] = {}
        self._primitives: dict[int, tuple[int, int]] = {}
        self.number(0), self.number(1)

    def _node(self, node: Node, is_complex: bool = False) -> int:
        if node not in self._indices:
            self._indices[node] = len(self.nodes)
            self.nodes.append(node)
            is_field = node.operation in ("jet", "geometry", "place")
            self.varies.append(is_field or any(self.varies[a] for a in node.operands))
            self.is_complex.append(is_complex)
            self.has_complex.append(is_complex or any(self.has_complex[a] for a in node.operands))
        return self._indices[node]

    def leaf(self, kind: str, data: Any, is_complex: bool = False) -> int:
        return self._node(Node(kind, (), data), is_complex)

    def number(self, value: complex) -> int:
        if not isinstance(value, complex):
            return self.leaf("number", float(value))
        unit = self.leaf("imaginary unit", None, is_complex=True)
        return self.add(self.number(value.real), self.multiply(self.number(value.imag), unit))

    def part_of(self, part: str, operation: str, operands: Sequence[int]) -> int:
        """One of the `PARTS` of a complex operation, given the two parts of each operand."""
        return self._node(Node(f"{part} {operation}", tuple(operands)))

    def value(self, node: int) -> float | None:
        """The node's value if it is a number."""
        return self.nodes[node].data if self.nodes[node].operation == "number" else None

    def call(self, operation: str, *operands: int) -> int:
        """Apply one of `OPERATIONS`, folding numbers."""
        operands = tuple(map(int, operands))
        is_complex = any(self.is_complex[a] for a in operands)
        if operation in (*PARTS, "conj") and not is_complex:
            return ZERO if operation == "imag" else operands[0]
        if operation == "conj":
            return self._conjugate(operands[0])
        if is_complex and (
            operation in _NEED_ORDER or self._has_complex_order(operation, operands)
        ):
            raise ValueError(
                f"'{operation}' needs real values, and on this build functions and constants are "
                "complex. Put its operands into ufl.real, or abs."
            )
        values = [self.value(a) for a in operands]
        if None not in values and operation in OPERATIONS:
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[operation](*map(np.float64, values)))
        match operation, operands:
            case "add" | "multiply", (a, b):
                low, high = operands = min(a, b), max(a, b)
                if low == ZERO:
                    return high if operation == "add" else ZERO
                if operation == "multiply" and low == ONE:
                    return high
            case "divide", (a, b) if a == ZERO or b == ONE:
                return a
            case "power", (base, exponent) if exponent in (ZERO, ONE):
                return base if exponent == ONE else ONE
            case "where", (_, a, b) if a == b or values[0] is not None:
                return a if values[0] else b
        return self._node(Node(operation, operands), is_complex and operation not in _GIVE_REAL)

    def _has_complex_order(self, operation: str, operands: Sequence[int]) -> bool:
        return operation in _BESSEL_SIGNS and self.is_complex[operands[0]]

    def _conjugate(self, root: int) -> int:
        """The conjugate, taken as near to the leaves as it can be."""
        known, stack = self._conjugates, [root]
        while stack:
            operation, operands, _ = self.nodes[i := stack[-1]]
            needs = operands if operation in _RATIONAL and self.is_complex[i] else ()
            if missing := [a for a in needs if a not in known]:
                stack += missing
                continue
            if needs:
                known[i] = self.call(operation, *(known[a] for a in operands))
            elif operation == "conj" or not self.is_complex[i]:
                known[i] = operands[0] if operation == "conj" else i
            else:
                known[i] = self._node(Node("conj", (i,)), is_complex=True)
            stack.pop()
        return known[root]

    def negative(self, node: int) -> int:
        return self.multiply(self.number(-1), node)

    def add(self, *terms: int) -> int:
        total = ZERO
        for term in terms:
            total = self.call("add", total, term)
        return total

    def multiply(self, *factors: int) -> int:
        product = ONE
        for factor in factors:
            product = self.call("multiply", product, factor)
        return product

    def reachable(self, roots: Iterable[int]) -> list[int]:
        """The nodes that the roots need, operands first."""
        found = set(map(int, roots))
        stack = list(found)
        while stack:
            new = set(self.nodes[stack.pop()].operands) - found
            found |= new
            stack += new
        return sorted(found)

    def varying_leaves(self, roots: Iterable[int]) -> list[Jet | Geometry]:
        """The jets and geometric quantities that the roots need."""
        nodes = (self.nodes[i] for i in self.reachable(roots))
        return [node.data for node in nodes if node.operation in ("jet", "geometry")]

    def jets(self, roots: Iterable[int]) -> list[Jet]:
        return [leaf for leaf in self.varying_leaves(roots) if isinstance(leaf, Jet)]

    def substitute(self, roots: list[int], resolve: Callable[[int], Any]) -> list[int]:
        """The roots with cheap powers, and with the nodes for which `resolve` takes leaves."""
        image: dict[int, int] = {}
        for i in self.reachable(roots):
            operation, operands, _ = self.nodes[i]
            if operation == "power":
                image[i] = self.cheap_power(*(image[a] for a in operands))
            elif operands:
                image[i] = self.call(operation, *(image[a] for a in operands))
            else:
                image[i] = other if isinstance(other := resolve(i), int) else i
        return [image[root] for root in roots]

    def cheap_power(self, base: int, exponent: int) -> int:
        """`pow` is slow for the small whole and half exponents that most forms have."""
        n = self.value(exponent)
        if n is None or not (abs(n) <= _MOST_FACTORS and (2 * n).is_integer()):
            return self.call("power", base, exponent)
        product = self.multiply(*[base] * int(abs(n)), self.call("sqrt", base) if n % 1 else ONE)
        return product if n > 0 else self.call("divide", ONE, product)

    def restrict(self, root: int, side: int) -> int:
        """The node as one side of an interior facet sees it."""
        image: dict[int, int] = {}
        for i in self.reachable([root]):
            operation, operands, data = self.nodes[i]
            if operands:
                image[i] = self.call(operation, *(image[a] for a in operands))
            elif self.varies[i] and data.side is None:
                image[i] = self.leaf(operation, data._replace(side=side), self.is_complex[i])
            else:
                image[i] = i
        return image[root]

    def derivative(self, root: int, axis: int) -> int:
        """The derivative along a physical axis, or ALONG a facet."""
        known, stack = self._derivatives, [int(root)]
        while stack:
            i = stack[-1]
            if (i, axis) in known:
                stack.pop()
                continue
            # Differentiate along ascending axes, so that equal mixed derivatives are one node.
            primitive, last_axis = (
                (i, axis) if axis in ALONG else self._primitives.get(i, (i, axis))
            )
            needs = (primitive,) if last_axis > axis else self.nodes[i].operands
            if missing := [a for a in needs if (a, axis) not in known]:
                stack += missing
            elif last_axis > axis:
                known[i, axis] = self.derivative(known[primitive, axis], last_axis)
            else:
                first_new = len(self.nodes)
                known[i, axis] = self._chain_rule(i, axis, [known[a, axis] for a in needs])
                if known[i, axis] >= first_new and axis not in ALONG:
                    self._primitives[known[i, axis]] = i, axis
        return known[int(root), axis]

    def _chain_rule(self, i: int, axis: int, slopes: list[int]) -> int:
        operation, operands, data = self.nodes[i]
        if operation == "geometry" and data.name == CURVE:
            return self._curve_slope(data, axis)
        if operation == "geometry" and data.name == LEAN:
            along = tuple(n + (ALONG[a] == axis) for a, n in enumerate(data.along))
            return self.leaf("geometry", data._replace(along=along))
        if operation in ("jet", "geometry") and axis in ALONG:
            slopes = [self.derivative(i, a) for a in range(self.tdim)]
            return self.dot(self.curve([ALONG.index(axis)], data.side), slopes)
        if operation == "jet":
            raised = tuple(n + (a == axis) for a, n in enumerate(data.derivative))
            return (
                ZERO
                if sum(raised) > data.degree
                else self.leaf("jet", data._replace(derivative=raised), self.is_complex[i])
            )
        if operation == "geometry":
            return ONE if (data.name, data.entry) == ("SpatialCoordinate", (axis,)) else ZERO
        if operation == "where":
            return self.call("where", operands[0], *slopes[1:])
        if operation in (*PARTS, "conj"):
            return self.call(operation, slopes[0])
        if operation == "abs" and self.is_complex[operands[0]]:
            rise = self.call("real", self.multiply(self.call("conj", operands[0]), slopes[0]))
            return self.call("where", self.call("eq", i, ZERO), ZERO, self.call("divide", rise, i))
        if operation in ("min_value", "max_value"):
            return self.call("where", self.call("eq", i, operands[1]), slopes[1], slopes[0])
        terms = [self.multiply(self._partial(i, k), s) for k, s in enumerate(slopes) if s != ZERO]
        return self.add(*terms)

    def dot(self, left: Iterable[int], right: Iterable[int]) -> int:
        return self.add(*map(self.multiply, left, right))

    def curve(self, parameters: Sequence[int], side: int | None = None) -> list[int]:
        """The CURVE leaves of the derivative by these parameters, which may repeat."""
        along = tuple(parameters.count(i) for i in range(self.tdim - 1))
        return [
            self.leaf("geometry", Geometry(CURVE, (a,), side, 0, along)) for a in range(self.tdim)
        ]

    def curve_normal(self) -> list[int]:
        """The outward unit normal."""
        tangents = [self.curve([i]) for i in range(self.tdim - 1)]
        if self.tdim == 3:
            return self._unit(self._cross(*tangents))
        x, y = self._unit(tangents[0])
        return [y, self._difference(ZERO, x)]

    def curve_frame(self) -> list[list[int]]:
        """A unit normal that is continuous across slight kinks, and then orthonormal tangents."""
        none = (0,) * (self.tdim - 1)
        lean = [self.leaf("geometry", Geometry(LEAN, (a,), along=none)) for a in range(self.tdim)]
        normal = self._unit([*map(self.add, self.curve_normal(), lean)])
        if self.tdim == 2:
            return [normal, [self._difference(ZERO, normal[1]), normal[0]]]
        first = self._unit(self._cross(normal, self.curve([0])))
        return [normal, first, self._cross(normal, first)]

    def _unit(self, vector: list[int]) -> list[int]:
        length = self.call("sqrt", self.dot(vector, vector))
        return [self.call("divide", entry, length) for entry in vector]

    def _difference(self, a: int, b: int) -> int:
        return self.add(a, self.negative(b))

    def _cross(self, a: list[int], b: list[int]) -> list[int]:
        times = self.multiply
        return [
            self._difference(times(a[i - 2], b[i - 1]), times(a[i - 1], b[i - 2])) for i in range(3)
        ]

    def _curve_slope(self, leaf: Geometry, axis: int) -> int:
        """A derivative of a CURVE leaf.

        The nearest point has (g - x) . g_i = 0, so (g_i . g_j + (g - x) . g_ij) grad s_j = g_i.
        """
        parameters, side = range(self.tdim - 1), leaf.side
        own = [i for i in parameters for _ in range(leaf.along[i])]
        raised = [self.curve([*own, i], side)[leaf.entry[0]] for i in parameters]
        if axis in ALONG:
            return raised[ALONG.index(axis)] if own else ZERO
        offset, tangents = self.curve([], side), [self.curve([i], side) for i in parameters]

        def stretch(i: int, j: int) -> int:
            if max(i, j) not in parameters:  # which makes a curve's matrix 2 by 2 as well
                return ONE if i == j else ZERO
            bend = self.dot(offset, self.curve([i, j], side))
            return self.add(self.dot(tangents[i], tangents[j]), bend)

        (a, b), (_, d) = ([stretch(i, j) for j in (0, 1)] for i in (0, 1))
        p, q = [*(tangent[axis] for tangent in tangents), ZERO][:2]
        times, minus = self.multiply, self._difference
        rates = minus(times(d, p), times(b, q)), minus(times(a, q), times(b, p))
        slope = self.call("divide", self.dot(raised, rates), minus(times(a, d), times(b, b)))
        return self.add(slope, self.number(-(not own and leaf.entry == (axis,))))

    def _partial(self, f: int, k: int) -> int:
        """The derivative of node f with respect to its operand k."""
        operation, operands, _ = self.nodes[f]
        call, add, times, number = self.call, self.add, self.multiply, self.number
        x, minus = operands[k], number(-1)
        match operation:
            case "add":
                return ONE
            case "multiply":
                return operands[1 - k]
            case "divide":
                return call("divide", times(minus, f) if k else ONE, operands[1])
            case "power" if k == 0:
                # A constant's value may make this a factor 0 times a negative power of 0.
                slope = times(operands[1], call("power", x, add(operands[1], minus)))
                return call("where", call("eq", operands[1], ZERO), ZERO, slope)
            case "power":
                return times(f, call("ln", operands[0]))
            case "abs":
                return call("sign", x)
            case "sqrt":
                return call("divide", number(0.5), f)
            case "exp":
                return f
            case "ln":
                return call("divide", ONE, x)
            case "sin" | "sinh" | "cosh":
                return call({"sin": "cos", "sinh": "cosh", "cosh": "sinh"}[operation], x)
            case "cos":
                return times(minus, call("sin", x))
            case "tan" | "tanh":
                return add(ONE, times(ONE if operation == "tan" else minus, f, f))
            case "asin" | "acos":
                slope = call("power", add(ONE, times(minus, x, x)), number(-0.5))
                return times(ONE if operation == "asin" else minus, slope)
            case "atan":
                return call("divide", ONE, add(ONE, times(x, x)))
            case "atan2":
                inverse_square = call("divide", ONE, add(*(times(a, a) for a in operands)))
                return times(minus if k else ONE, operands[1 - k], inverse_square)
            case "erf":
                return times(number(2 / sqrt(pi)), call("exp", times(minus, x, x)))
            case _ if operation in _BESSEL_SIGNS:
                neighbours = (call(operation, add(operands[0], step), x) for step in (minus, ONE))
                signs = (number(sign / 2) for sign in _BESSEL_SIGNS[operation])
                return add(*map(times, signs, neighbours))
        return ZERO  # signs and conditions
