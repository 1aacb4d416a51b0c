"""Turn a graph into instructions for `machine.c`, and run them. No form needs a compiler.

The machine adds and multiplies by itself. For all else it calls the inner loops of NumPy's and
SciPy's ufuncs.
"""

from __future__ import annotations

import ctypes
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiled import GROUP, Library, pointer
from .graph import ONE, OPERATIONS, PARTS, Graph

LIBRARY = Library(Path(__file__).with_suffix(".c"), "-O2")

_END, _READ, _WRITE, _SUM, _WHERE, _CALL, _COMPARE, _REAL, _IMAGINARY = range(9)  # as in machine.c
ONCE, BY_CELL, BY_POINT = range(3)  # how often an instruction runs


class Gather(NamedTuple):
    """Coefficients that the machine picks from a function's array."""

    dofs: NDArray  # (macro cell, subcell, function), for the subcells that it runs on
    cells: NDArray
    is_centred: bool  # whether each subcell's first coefficient is taken from all


class Port(NamedTuple):
    """An array that the machine reads or writes.

    Without a table it has shape (row, subcell, point, cell). With one it holds coefficients
    (subcell, function, cell) of the table (subcell, row, point, function), and writing gives the
    weighted sum over the points and over all such ports. An axis of length 1 stands for all. An
    output may also have the shape (group, row, subcell, point, cell of the group).
    """

    data: NDArray
    table: NDArray | None = None
    gather: Gather | None = None  # then `data` is the function's array


class Place(NamedTuple):
    """A row of a port."""

    port: Hashable
    row: int
    level: int = BY_POINT


class _Instruction(NamedTuple):
    kind: int
    operands: Sequence[int] = ()  # nodes
    detail: Place | str | None = None  # what is read, or the operation


class Code:
    """The instructions that write some nodes.

    Args:
        graph: Their graph.
        outputs: Each node, and where it goes.
        resolve: Gives a leaf's place, or another node that it stands for.

    Attributes:
        inputs, outputs: The names of the ports, in the order that `run` takes them.
    """

    def __init__(
        self,
        graph: Graph,
        outputs: Sequence[tuple[int, Place]],
        resolve: Callable[[int], Place | int],
    ):
        roots = graph.substitute([node for node, _ in outputs], resolve)
        steps = _fused_steps(graph, roots, resolve)
        reads = [step.detail for step in steps.values() if isinstance(step.detail, Place)]
        self.inputs = list(dict.fromkeys(place.port for place in reads))
        self.outputs = list(dict.fromkeys(place.port for _, place in outputs))
        operations = sorted({s.detail for s in steps.values() if isinstance(s.detail, str)})
        self._ufuncs = np.array([_inner_loop(name) for name in operations], np.uintp)
        numbers = {name: i for i, name in enumerate(operations)}
        ports = {name: i for i, name in enumerate([*self.inputs, *self.outputs])}

        writes: dict[int, list[Place]] = {node: [] for node in roots}
        for node, (_, place) in zip(roots, outputs, strict=True):
            writes[node].append(place)
        levels = _levels(steps)
        uses = Counter(a for step in steps.values() for a in step.operands)
        # What runs more often needs its operands again, so their tiles are never free.
        kept = {a for i, step in steps.items() for a in step.operands if levels[a] < levels[i]}
        kept |= {node for node in writes if levels[node] < BY_POINT}
        sections: list[list[int]] = [[], [], []]
        free: list[list[int]] = [[], [], []]
        tiles, self._num_tiles = {}, 0
        for i, (kind, operands, detail) in steps.items():
            level = levels[i]
            if not free[level]:
                free[level].append(self._num_tiles)
                self._num_tiles += 1
            tiles[i] = free[level].pop()
            if isinstance(detail, Place):
                sections[level] += kind, tiles[i], ports[detail.port], 1, detail.row
            else:
                sections[level] += kind, tiles[i], numbers.get(detail or "", 0), len(operands)
                sections[level] += (tiles[a] for a in operands)
            for place in writes.get(i, ()):
                sections[BY_POINT] += _WRITE, tiles[i], ports[place.port], 1, place.row
            uses.subtract(operands)
            free[level] += (tiles[a] for a in {i, *operands} if not uses[a] and a not in kept)
        self._code = np.array([n for part in sections for n in (*part, _END, 0, 0, 0)], np.int32)

    def run(
        self, ports: Sequence[Port], shape: Sequence[int], weights: NDArray | None = None
    ) -> None:
        """Run on (subcell, point, cell). `weights` (point,) are for outputs that have tables."""
        described = [_described(port, i >= len(self.inputs)) for i, port in enumerate(ports)]
        if all(shape):
            LIBRARY.call(
                "evaluate",
                pointer(self._code, np.int32),
                self._num_tiles,
                pointer(self._ufuncs, np.uintp),
                pointer(np.array(described, dtype=np.int64), np.int64),
                len(ports),
                *shape,
                None if weights is None else pointer(np.ascontiguousarray(weights), np.float64),
            )


def _fused_steps(
    graph: Graph, roots: Sequence[int], resolve: Callable[[int], Place | int]
) -> dict[int, _Instruction]:
    """The steps of the nodes that need a tile, each after its operands.

    A sum takes in the products and the one sum that nothing else uses, in the graph's own order.
    """
    nodes = graph.nodes
    uses = Counter([*roots, *(a for i in graph.reachable(roots) for a in nodes[i].operands)])

    def is_private(node: int, operation: str) -> bool:
        return uses[node] == 1 and nodes[node].operation == operation

    def factors(node: int) -> Sequence[int]:
        return nodes[node].operands if is_private(node, "multiply") else (node, ONE)

    def step(node: int) -> _Instruction:
        operation, operands, _ = nodes[node]
        if not operands:
            place = resolve(node)
            assert isinstance(place, Place)
            return _Instruction(_READ, (), place)
        if operation == "add":
            terms = []
            while any(is_private(a, "add") for a in operands):
                rest, last = operands if is_private(operands[0], "add") else operands[::-1]
                terms.append(last)
                operands = nodes[rest].operands
            return _Instruction(
                _SUM, [f for term in (*operands, *terms[::-1]) for f in factors(term)]
            )
        if operation in ("multiply", "where"):
            return _Instruction(_SUM if operation == "multiply" else _WHERE, operands)
        if operation not in OPERATIONS:  # a part of a complex one
            return _Instruction(_REAL + PARTS.index(operation.split()[0]), operands, operation)
        gives_truth = _signature(operation).endswith("?")
        return _Instruction(_COMPARE if gives_truth else _CALL, operands, operation)

    # Depth first, so that few values wait.
    steps: dict[int, _Instruction] = {}
    opened: dict[int, _Instruction] = {}
    stack = list(roots[::-1])
    while stack:
        if (node := stack[-1]) in opened:
            steps.setdefault(stack.pop(), opened[node])
        else:
            opened[node] = step(node)
            stack += (a for a in opened[node].operands[::-1] if a not in steps)
    return steps


def _levels(steps: dict[int, _Instruction]) -> dict[int, int]:
    levels: dict[int, int] = {}
    for i, (_, operands, detail) in steps.items():
        levels[i] = detail.level if isinstance(detail, Place) else max(levels[a] for a in operands)
    return levels


def _described(port: Port, is_output: bool) -> list[int]:
    """The Port of machine.c."""
    data, table, gather = port
    assert data.dtype == np.float64 and (table is None or table.flags.c_contiguous)
    address = data.ctypes.data
    strides = [0 if n == 1 else s // 8 for n, s in zip(data.shape, data.strides, strict=True)]
    if is_output:  # the stride of groups takes the place of that of cells
        strides = [*strides[1:-1], strides[0]] if data.ndim == 5 else [*strides[:-1], GROUP]
    if table is None:
        return [address, 0, *strides, 0, 0, is_output, 0, 0, 0]
    if gather is None:
        return [address, table.ctypes.data, 0, *strides, *table.shape[1::2], is_output, 0, 0, 0]
    dofs, cells, is_centred = gather
    assert dofs.dtype == cells.dtype == np.int32 and cells.flags.c_contiguous
    head = [address, table.ctypes.data, 0, 1, 0, dofs.strides[0] // 4, *table.shape[1::2], 0]
    return [*head, dofs.ctypes.data, cells.ctypes.data, is_centred]


class _UfuncFields(ctypes.Structure):
    """How NumPy's public C struct PyUFuncObject goes on after the header of every object."""

    _fields_ = (
        *((name, ctypes.c_int) for name in ("nin", "nout", "nargs", "identity")),
        *((name, ctypes.POINTER(ctypes.c_size_t)) for name in ("functions", "data")),
        ("ntypes", ctypes.c_int),
    )


@cache
def _signature(operation: str) -> str:
    """That of the loop for doubles or, for a part, for complex numbers with a real order if any."""
    ufunc = OPERATIONS[operation.split()[-1]]
    if operation in OPERATIONS:
        return next(types for types in ufunc.types if types[:-1] == "d" * ufunc.nin + "->")
    return next(types for types in ufunc.types if types in ("D->D", "DD->D", "dD->D"))


@cache
def _inner_loop(operation: str) -> tuple[int, int]:
    """The Ufunc of machine.c."""
    ufunc = OPERATIONS[operation.split()[-1]]
    fields = _UfuncFields.from_address(id(ufunc) + object.__basicsize__)
    index = ufunc.types.index(_signature(operation))
    is_as_expected = (fields.nin, fields.nargs, fields.ntypes) == (
        ufunc.nin,
        ufunc.nargs,
        ufunc.ntypes,
    )
    if not (is_as_expected and fields.functions[index]):
        raise RuntimeError(f"NumPy {np.__version__} hides the loop of {ufunc}. Install NumPy 2.")
    return fields.functions[index], fields.data[index] if fields.data else 0
