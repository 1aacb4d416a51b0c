"""Expressions and loads at physical points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.tensors import ListTensor

from ..mesh.locate import locate
from ..mesh.macro import MacroMesh, is_split, macro_mesh
from ..parallel.exchange import anywhere
from ..parallel.failures import together, warn_once
from ..scalars import SCALAR
from ..space.layout import Layout
from ..space.points import scattered_sites
from ..symbolic.analysis import factorise, without_conjugates
from ..symbolic.lowering import Lowering
from ..symbolic.program import Program
from .regions import Region
from .smoothness import higher_jets, warn_of_kinks
from .vectors import VectorIntegrand

# Functions and constants are UFL expressions too.
Expression: TypeAlias = Expr | float | Sequence | NDArray


def evaluate(expression: Expression, points: ArrayLike, *, outside: float | None = None) -> NDArray:
    """Evaluate a function, or any UFL expression, at physical points. Collective.

    Where the expression jumps between cells, it is taken from one of them.

    Args:
        expression: On a split mesh.
        points: Shape (point, coordinate), the same on every rank.
        outside: The value for points outside the mesh, such as NaN. By default they are an error.

    Returns:
        Shape `(point, *the expression's shape)`, on every rank.

    Raises:
        ValueError: If a point is outside the mesh without `outside`, or the ranks' points differ.

    Example:
        >>> ba.evaluate(ufl.grad(x[0] * x[1]), [(0.25, 1)])
        array([[1.  , 0.25]])
        >>> ba.evaluate(x[0], [(0.5, 0.5), (2, 2)], outside=np.nan)
        array([0.5, nan])
    """
    expression = as_tensor(expression, "The expression")
    macro = mesh_of(expression)
    if macro is None:
        raise ValueError(
            "The expression has no mesh. Use a function or coordinate of a split mesh."
        )
    macro.check_unmoved()
    lowering = Lowering(macro)
    nodes = lowering.lower(expression)
    warn_of_kinks(lowering, higher_jets(lowering, nodes.flat))
    located = locate(macro, points, may_miss=outside is not None)
    values = np.zeros((located.total, *nodes.shape), SCALAR)
    with together(macro.comm):
        program = Program(lowering, nodes)
        values[located.indices] = at_points(program, located.cells, located.barycentric)
    macro.comm.Allreduce(MPI.IN_PLACE, values)
    if outside is not None:
        values[located.missing] = outside
    return values


def mesh_of(expression: Any) -> MacroMesh | None:
    """The mesh of an expression's functions and coordinates, if any. A split one goes first."""
    domains = sorted(domains_of(expression), key=is_split)
    return macro_mesh(domains[-1]) if domains else None


def domains_of(expression: Any) -> list[Any]:
    """The UFL domains of an expression's functions and coordinates."""
    terminals = traverse_unique_terminals(ufl.as_ufl(expression))
    kinds = ufl.classes.FormArgument | ufl.classes.GeometricQuantity
    return [ufl.domain.extract_unique_domain(t) for t in terminals if isinstance(t, kinds)]


def at_points(
    program: Program, cells: NDArray, points: NDArray, near: NDArray | None = None
) -> NDArray:
    """Outputs of a program at `scattered_sites(cells, points, near)`.

    Shape (point, *program.shape).
    """
    values = np.empty((len(cells), *program.shape), program.dtype)
    for indices, site in scattered_sites(cells, points, near):
        values[indices] = np.moveaxis(program(site)[..., 0, 0, :], -1, 0)
    return values


class PointLoads:
    """The sum of inner(magnitude, v(point)) over a list of loads. Calls are collective.

    A point that is a `fem.Constant` is read for each vector, and any other once.
    """

    def __init__(self, layout: Layout, loads: Sequence[tuple[ArrayLike | fem.Constant, Any]]):
        self.layout, blocked = layout, layout.is_blocked
        tests = [ufl.Argument(V, 0, i if blocked else None) for i, V in enumerate(layout.spaces)]
        with together(layout.comm):
            if not all(isinstance(load, Sequence) and len(load) == 2 for load in loads):
                raise TypeError("point_loads must be a list of pairs, such as [((0.5, 0.5), 1.0)].")
            if blocked and not all(
                isinstance(m, Sequence) and len(m) == len(tests) for _, m in loads
            ):
                raise TypeError(
                    f"A point load needs a magnitude for each of {len(tests)} blocks, or 0."
                )
            magnitudes = [
                [
                    as_expression(part, v.ufl_shape, "A point load's magnitude")
                    for part, v in zip(magnitude if blocked else [magnitude], tests, strict=True)
                ]
                for _, magnitude in loads
            ]
        numbers = [
            "" if domains_of(m) or extract_constants(m) else str(m) for ms in magnitudes for m in ms
        ]
        if any(other != numbers for other in layout.comm.allgather(numbers)):
            raise ValueError(
                "The ranks gave different point_loads. Give the same list on every rank; each "
                "load is counted once."
            )
        self.functions: list[Any] = []
        self._lowering: Lowering | None = None
        if not magnitudes:
            return
        lowering = Lowering(layout.macro, [layout.spaces if blocked else layout.spaces[0]])
        # The layout's fields have their bases, and making one is collective.
        lowering.sources[0].fields[:] = layout.fields
        with together(layout.comm):
            self._points = [
                p if isinstance(p, fem.Constant) else np.array(p, float) for p, _ in loads
            ]
        entries = (e for p, _ in loads if isinstance(p, Sequence | ListTensor) for e in p)
        if any(isinstance(e, Expr) and extract_constants(e) for e in entries):
            message = (
                "A point load's point has a constant among its coordinates, and is read only now. "
                "For a load that moves, make the whole point one fem.Constant."
            )
            warn_once(layout.comm, message)
        self._place()
        works = (int(lowering.lower(sum(map(ufl.inner, parts, tests)))) for parts in magnitudes)
        roots = [without_conjugates(lowering.graph, work, 1) for work in works]
        self._lowering, self._higher_jets = lowering, higher_jets(lowering, roots)
        terms = (factorise(lowering.graph, root, [0]) for root in roots)
        self._integrands = [VectorIntegrand(lowering, own) for own in terms]
        self.functions = lowering.functions

    def _positions(self) -> list[NDArray]:
        return [np.array(getattr(point, "value", point), ndmin=1) for point in self._points]

    def _place(self) -> None:
        """Find the cells of the points' present positions."""
        positions = self._positions()
        located, self._regions = locate(self.layout.macro, positions), []
        for k, i in enumerate(located.indices):
            ((_, site),) = scattered_sites(located.cells[k, None], located.barycentric[k, None])
            self._regions.append((i, Region((site,), np.ones(1), np.ones(1))))
        self._placed = positions

    def vector(self) -> NDArray:
        """The owned entries."""
        if self._lowering is None:
            return np.zeros(self.layout.size_local)
        self._lowering.refresh()
        warn_of_kinks(self._lowering, self._higher_jets)
        has_stayed = all(map(np.array_equal, self._positions(), self._placed))
        if anywhere(self.layout.comm, not has_stayed):
            self._place()
        local = self.layout.local_zeros()
        with together(self.layout.comm):
            for i, region in self._regions:
                self._integrands[i].add(region, local)
        return self.layout.accumulate(local)


def as_tensor(value: Any, name: str) -> Any:
    """A number, an array or a UFL expression, as UFL."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    error = TypeError(
        f"{name} must be a number, an array or a UFL expression, not {type(value).__name__}."
    )
    if isinstance(value, ufl.BaseForm) and not isinstance(value, Expr):
        raise error
    try:
        return ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except ValueError as cause:
        raise error from cause


def as_expression(value: Any, shape: tuple[int, ...], name: str) -> Any:
    """The same, of this shape. Plain 0 fits any shape."""
    is_plain, value = not isinstance(value, Expr), as_tensor(value, name)
    if is_plain and isinstance(value, ufl.classes.Zero) and not value.ufl_shape:
        return ufl.zero(shape)
    if value.ufl_shape != shape:
        raise ValueError(
            f"{name} has shape {value.ufl_shape}, but the space's values have shape {shape}."
        )
    return value
