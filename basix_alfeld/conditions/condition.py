"""What `Constraints` asks of an essential condition."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any, NamedTuple

from dolfinx import fem
from numpy.typing import NDArray

from ..mesh.macro import Ancestry
from ..reference.dofs import DofBlock
from ..space.equations import Equations
from ..space.layout import Field
from ..symbolic.lowering import Lowering

GIVES_WAY = 1e9  # the priority of an equation that yields to those of all conditions


class Tie(NamedTuple):
    """The moments that take the place of a block's DOFs on a facet of some cells.

    Attributes:
        weights: The combination of the fields whose DOFs those are, shape (cell, field).
        moments: Shape (cell, moment, field, reference function); None for the DOFs themselves.
        gives_way: Whether it yields to the ties of all conditions, as its equations then do.
    """

    block: DofBlock
    cells: NDArray
    fields: tuple[int, ...]
    weights: NDArray
    moments: NDArray | None
    gives_way: bool = False


class Condition(ABC):
    """An essential condition on the fields of a smooth space."""

    function_space: fem.FunctionSpace
    value: Any  # as the user gave it
    lowering: Lowering  # of the value
    is_curved = False  # whether it has curved facets, on any rank
    joined_fields: Sequence[tuple[int, ...]] = ()  # the sets that may have ties together
    shared: Any = None  # the latest `Constraints` of a list that starts with this condition

    @abstractmethod
    def set_value(self, value: Any) -> None:
        """Collective."""

    def with_value(self, value: Any) -> Condition:
        """The same condition with other data. Collective."""
        other = copy(self)
        other.set_value(value)
        return other

    def for_order(self, order: int) -> Condition:
        """The condition as it suits a form with derivatives up to this order."""
        return self

    @abstractmethod
    def check_data(self) -> None:
        """Warn if a function in the data has kinks that matter. Collective."""

    @abstractmethod
    def exists_on(self, level: Ancestry) -> bool:
        """Whether a coarser mesh can hold the condition. Collective."""

    @abstractmethod
    def equations(self, fields: Sequence[Field], level: Ancestry) -> Iterator[Equations]:
        """This rank's equations, which number the fields as the condition's space does.

        They are for the mesh of `level`, on which `fields` live. Only its own mesh gets data.
        Collective.
        """

    def ties(self, fields: Sequence[Field], level: Ancestry) -> Iterator[Tie]:
        """Those of owned and ghost cells. Collective."""
        return iter(())
