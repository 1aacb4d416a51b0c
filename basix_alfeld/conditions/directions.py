"""The scalars that a condition prescribes: each component, or a vector's parts along directions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from ..space.equations import facet_frames
from ..space.layout import Field
from ..symbolic.graph import Graph

Direction: TypeAlias = Literal["normal", "tangential"] | ArrayLike | None


class Part(NamedTuple):
    """A combination of some fields of a space, with weights of norm 1.

    Attributes:
        fields: Their indices in the space.
        constant: The weights, or None if they turn with the facet.
        axis: Then which of its directions they are: the normal is 0, and the tangents follow.
    """

    fields: tuple[int, ...]
    constant: NDArray | None
    axis: int = 0

    @property
    def turns(self) -> bool:
        return self.constant is None

    def weights(self, normals: NDArray) -> NDArray:
        """On facets with these normals (facet, coordinate), shape (facet, field)."""
        if self.constant is not None:
            return np.tile(self.constant, (len(normals), 1))
        return facet_frames(normals.T)[self.axis].T

    def nodes(self, graph: Graph) -> list[int]:
        """The weights on a curved facet."""
        if self.constant is None:
            return graph.curve_frame()[self.axis]
        return [graph.number(weight) for weight in self.constant]


def parts_of(V: fem.FunctionSpace, fields: Sequence[Field], direction: Any) -> list[Part]:
    """What a condition on a space with these fields prescribes, given its `direction`."""
    if direction is None:
        return [Part((i,), np.ones(1)) for i in range(len(fields))]
    tdim, together = fields[0].macro.tdim, tuple(range(len(fields)))
    if len(V.value_shape) != 1 or any(f.element != fields[0].element for f in fields):
        raise ValueError(
            "direction needs a space of vectors whose components have one element, and this one "
            f"has values of shape {tuple(V.value_shape)}. Pass the vector's space, as W.sub(i) if "
            "it is a part of a mixed one, or leave direction out."
        )
    if not isinstance(direction, str):
        return [Part(together, _unit_vector(direction, len(fields)))]
    if direction not in ("normal", "tangential"):
        raise ValueError(f"{_CHOICES}, not {direction!r}.")
    if len(fields) != tdim:
        raise ValueError(
            f"direction={direction!r} needs vectors with {tdim} components, and these have "
            f"{len(fields)}. Give a constant vector, or put the {tdim} components in a sub-space "
            "of their own."
        )
    if direction == "tangential" and tdim == 1:
        raise ValueError("In 1D there is no tangential direction. Leave the condition out.")
    axes = [0] if direction == "normal" else range(1, tdim)
    return [Part(together, None, axis) for axis in axes]


_CHOICES = 'direction must be "normal", "tangential" or a vector of numbers'


def _unit_vector(direction: Any, size: int) -> NDArray:
    is_sequence = isinstance(direction, list | tuple | np.ndarray)
    if not is_sequence or np.asarray(direction).dtype.kind not in "iuf":
        raise TypeError(f"{_CHOICES}, not a {type(direction).__name__} such as {direction!r}.")
    vector = np.asarray(direction, dtype=float)
    largest = np.abs(vector).max(initial=0)
    if vector.shape != (size,) or not 0 < largest < np.inf:
        raise ValueError(
            f"direction must have {size} finite entries that are not all zero, not {direction!r}."
        )
    return vector / largest / np.linalg.norm(vector / largest)
