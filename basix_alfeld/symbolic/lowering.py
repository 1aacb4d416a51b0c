"""Turn UFL expressions into nodes of a graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import classes as uc
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering

from ..mesh.macro import MacroMesh, macro_mesh
from ..parallel.failures import together
from ..private import operator_name
from ..scalars import IS_COMPLEX
from ..space.layout import Field, Spaces, check_scalar_type, each, fields_of
from . import machine
from .geometry import COORDINATE, QUANTITIES
from .graph import ONE, OPERATIONS, ZERO, ConstantEntry, Geometry, Graph, Jet
from .parents import ParentFunction, parent_level
from .series import expand_derivatives

_OPERATION_NAMES = {
    "sum": "add",
    "product": "multiply",
    "division": "divide",
    "conditional": "where",
}


class Source(NamedTuple):
    """A function, or None for an argument."""

    terminal: Any
    fields: list[Field]


class Lowering:
    """The graph of expressions on one mesh. Calls are collective.

    Attributes:
        sources: What jets refer to. The arguments come first, so that source i is argument i.
        constants: What the leaves "constant" refer to.
        is_curved: Whether facets may be curved. Set it before the first call.
    """

    def __init__(
        self, macro: MacroMesh, spaces: Sequence[Spaces] = (), numbers: Sequence[int] = ()
    ):
        """The arguments have these spaces, and UFL's numbers for them if those are not 0, 1."""
        self.macro, self.graph, self.num_arguments = macro, Graph(macro.tdim), len(spaces)
        with together(macro.comm):
            machine.LIBRARY.load()
        self.is_curved = macro.curved is not None
        self.constants: list[fem.Constant] = []
        self.sources: list[Source] = []
        # By id, with the expression to keep it alive: UFL's equality is slow and recursive.
        self._lowered: dict[int, tuple[Any, NDArray]] = {}
        self._terminals: dict[Any, NDArray] = {}
        self._reference_values: dict[Any, NDArray] = {}
        self._parent_functions: list[ParentFunction] = []
        self._arguments: dict[tuple[int, int | None], NDArray] = {}
        for number, space in zip(numbers or range(len(spaces)), spaces, strict=False):
            for part, nodes in enumerate(self._add_source(None, space)):
                self._arguments[number, part if isinstance(space, list) else None] = nodes

    def refresh(self) -> None:
        """Call this before evaluating, in case a function of the unsplit mesh has changed."""
        for function in self._parent_functions:
            function.refresh()

    def is_continuous_copy(self, jet: Jet) -> bool:
        """Whether a jet's function stands for a continuous one of the unsplit mesh."""
        terminal = self.sources[jet.source].terminal
        return any(
            f.copy is terminal and f.original.ufl_element() in ufl.H1
            for f in self._parent_functions
        )

    def lower(self, expression: Any) -> NDArray:
        """The nodes of an expression. Its axes are the expression's shape and its free indices."""
        return self._traverse(apply_algebra_lowering(ufl.as_ufl(expression)))

    def field(self, jet: Jet) -> Field:
        return self.sources[jet.source].fields[jet.field]

    @property
    def functions(self) -> list[fem.Function]:
        """Those that the expressions hold."""
        return [source.terminal for source in self.sources[self.num_arguments :]]

    def _traverse(self, root: Any) -> NDArray:
        done, stack = self._lowered, [root]
        while stack:
            e = stack[-1]
            whole = isinstance(
                e, uc.ReferenceValue | uc.CoefficientDerivative | uc.VariableDerivative
            )
            operands = (
                []
                if whole
                else [a for a in e.ufl_operands if not isinstance(a, uc.MultiIndex | uc.Label)]
            )
            if isinstance(e, uc.CoordinateDerivative | uc.BaseFormOperator):
                raise _unsupported(e)
            if id(e) in done:
                stack.pop()
            elif missing := [a for a in operands if id(a) not in done]:
                stack += missing
            elif isinstance(e, uc.Terminal):
                done[id(e)] = e, self._terminal(e)
            else:
                done[id(e)] = e, np.asarray(self._operator(e, [done[id(a)][1] for a in operands]))
        return done[id(root)][1]

    def _operator(self, e: Any, values: list[NDArray]) -> NDArray:
        graph, name, rank = self.graph, operator_name(e), len(e.ufl_shape)
        match e:
            case uc.CoefficientDerivative() | uc.VariableDerivative():
                return self._traverse(expand_derivatives(e))
            case uc.ReferenceValue() if e.ufl_operands[0] in self._reference_values:
                return self._reference_values[e.ufl_operands[0]]
            case uc.Variable():
                return values[0]
            case uc.Conj() | uc.Real() | uc.Imag():
                return (
                    _each(partial(graph.call, name), values[0])
                    if IS_COMPLEX or name == "imag"
                    else values[0]
                )
            case uc.ListTensor():
                return np.stack(values)
            case uc.Indexed():
                tensor, indices = e.ufl_operands
                fixed = tuple(
                    int(i) if isinstance(i, uc.FixedIndex) else slice(None) for i in indices
                )
                free = [i.count() for i in indices if isinstance(i, uc.Index)]
                return _reorder(
                    values[0][fixed], [*free, *tensor.ufl_free_indices], e.ufl_free_indices
                )
            case uc.ComponentTensor():
                scalar, indices = e.ufl_operands
                axes = [*(i.count() for i in indices), *e.ufl_free_indices]
                return _reorder(values[0], scalar.ufl_free_indices, axes)
            case uc.IndexSum():
                axis = rank + e.ufl_operands[0].ufl_free_indices.index(e.index().count())
                return _each(graph.add, *np.moveaxis(values[0], axis, 0))
            case uc.Grad():
                slopes = [_each(graph.derivative, values[0], a) for a in range(self.macro.tdim)]
                return np.stack(slopes, axis=rank - 1)
            case uc.ReferenceGrad():  # as UFL writes the derivatives of a curved normal
                slopes = [_each(graph.derivative, values[0], a) for a in range(self.macro.tdim)]
                jacobian = self.lower(uc.Jacobian(ufl.domain.extract_unique_domain(e)))
                terms = [
                    [_each(graph.multiply, *p) for p in zip(slopes, j, strict=True)]
                    for j in jacobian.T
                ]
                return np.stack([_each(graph.add, *row) for row in terms], axis=rank - 1)
            case uc.Restricted():
                return _each(partial(graph.restrict, side="+-".index(e.side())), values[0])

        values = [_align(value, a, e) for value, a in zip(values, e.ufl_operands, strict=False)]
        name = _OPERATION_NAMES.get(name, name)
        if name not in OPERATIONS:
            raise _unsupported(e)
        return _each(partial(graph.call, name), *values)

    def _terminal(self, e: Any) -> NDArray:
        match e:
            case uc.Zero():
                return np.full(e.ufl_shape + e.ufl_index_dimensions, ZERO)
            case uc.RealValue():
                return np.array(self.graph.number(e.value()))
            case uc.ComplexValue() if IS_COMPLEX:
                return np.array(self.graph.number(e.value()))
            case uc.ComplexValue():
                raise NotImplementedError(
                    f"UFL's ComplexValue {e} needs DOLFINx's complex build. Install that, or write "
                    "the equation as a real system."
                )
            case uc.Identity():
                return np.where(np.eye(e.ufl_shape[0]), ONE, ZERO)
            case uc.PermutationSymbol():
                return _tensor(e, lambda index: self.graph.number(int(e[index])))
        if e not in self._terminals:
            self._terminals[e] = self._data_terminal(e)
        return self._terminals[e]

    def _data_terminal(self, e: Any) -> NDArray:
        graph, name = self.graph, type(e).__name__
        match e:
            case fem.Constant():
                check_scalar_type(e)
                self.constants.append(e)
                entry, is_complex = (
                    partial(ConstantEntry, len(self.constants) - 1),
                    np.iscomplexobj(e.value),
                )
                return _tensor(e, lambda index: graph.leaf("constant", entry(index), is_complex))
            case fem.Function():
                check_scalar_type(e)
                if level := parent_level(self.macro, e.function_space.ufl_domain()):
                    self._parent_functions.append(ParentFunction(self.macro, level, e))
                    e = self._parent_functions[-1].copy
                return self._add_source(e, e.function_space)[0]
            case uc.Argument() if (e.number(), e.part()) in self._arguments:
                return self._arguments[e.number(), e.part()]
            case uc.Argument():
                raise ValueError(
                    "Test and trial functions have no values. Use a fem.Function here."
                )
            case uc.GeometricQuantity():
                domain = ufl.domain.extract_unique_domain(e)
                if not (
                    name == COORDINATE
                    and parent_level(self.macro, domain)
                    and e.ufl_shape == (self.macro.tdim,)
                ):
                    self.check_mesh(domain)
                if isinstance(e, uc.FacetNormal) and self.is_curved:
                    return np.array(graph.curve_normal())
                if name in (leaves := [COORDINATE, *QUANTITIES]):
                    return _tensor(e, lambda index: graph.leaf("geometry", Geometry(name, index)))
                lowered = apply_geometry_lowering(e, [getattr(uc, known) for known in leaves])
                if not isinstance(lowered, type(e)):
                    return self.lower(lowered)
        raise _unsupported(e)

    def _add_source(self, terminal: Any, spaces: Spaces) -> list[NDArray]:
        """The nodes of each block's value."""
        for space in each(spaces):
            self.check_mesh(space.ufl_domain())
        source, fields, values = len(self.sources), fields_of(spaces), []
        self.sources.append(Source(terminal, fields))
        is_complex = IS_COMPLEX if terminal is None else np.iscomplexobj(terminal.x.array)
        for block, space in enumerate(each(spaces)):
            element = space.ufl_element()
            jets = np.full(element.reference_value_size, ZERO)
            for i, field in enumerate(fields):
                for c in range(field.stored.value_size if field.block == block else 0):
                    jet = Jet(source, i, c, (0,) * self.macro.tdim, field.stored.degree)
                    jets[field.first_component + c] = self.graph.leaf("jet", jet, is_complex)
            # UFL knows the Piola maps. It gets a coefficient, since the guard refuses arguments.
            stand_in = ufl.Coefficient(space)
            self._reference_values[stand_in] = jets.reshape(element.reference_value_shape)
            values.append(self.lower(element.pullback.apply(uc.ReferenceValue(stand_in))))
        return values

    def check_mesh(self, domain: Any) -> None:
        if macro_mesh(domain) is not self.macro:
            raise ValueError(
                "The expression has parts on different meshes. Make every space and coordinate on "
                "one split mesh; basix_alfeld.interpolate carries a function to another mesh."
            )


def _unsupported(e: Any) -> Exception:
    return NotImplementedError(
        f"basix_alfeld does not support UFL's {type(e).__name__}. Write the expression without it, "
        "in plain arithmetic on dolfinx.fem.Function and dolfinx.fem.Constant objects."
    )


def _each(function: Callable[..., int], *arrays: Any) -> NDArray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=int)


def _tensor(e: Any, entry: Callable[[tuple[int, ...]], int]) -> NDArray:
    return np.array([entry(index) for index in np.ndindex(e.ufl_shape)]).reshape(e.ufl_shape)


def _reorder(array: NDArray, axes: Sequence[int], wanted: Sequence[int]) -> NDArray:
    """Put axes that are labelled by index in another order. A repeated label takes the diagonal."""
    return np.einsum(array, [list(wanted).index(a) for a in axes], list(range(len(wanted))))


def _align(array: NDArray, operand: Any, parent: Any) -> NDArray:
    """Give an operand's nodes an axis for each free index of its parent."""
    sizes = dict(zip(operand.ufl_free_indices, operand.ufl_index_dimensions, strict=True))
    return array.reshape(
        operand.ufl_shape + tuple(sizes.get(i, 1) for i in parent.ufl_free_indices)
    )
