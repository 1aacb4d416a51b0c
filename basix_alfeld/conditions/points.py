"""Conditions on the value at vertices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..assembly.evaluate import at_points
from ..assembly.interpolate import Data, as_data, field_components
from ..assembly.smoothness import higher_jets, warn_of_kinks
from ..mesh.locate import locate
from ..mesh.macro import Ancestry
from ..parallel.exchange import anywhere
from ..parallel.failures import together
from ..space.equations import Equations
from ..space.layout import Field
from ..symbolic.lowering import Lowering
from ..symbolic.program import Program
from .condition import Condition
from .dirichlet import smooth_fields


def point_support(V: fem.FunctionSpace, points: ArrayLike, value: Data = 0) -> PointSupport:
    """Prescribe the value at points, as columns do under a plate. It goes in `bcs`. Collective.

    Args:
        V: A smooth space, or `W.sub(i)`.
        points: Vertices of the unsplit mesh, shape (point, coordinate), the same on every rank.
        value: A number, `fem.Constant`, UFL expression or function.

    Raises:
        ValueError: If a point is not a vertex of the unsplit mesh, or the ranks' points differ.

    Example:
        >>> columns = ba.point_support(V, [(0, 0), (1, 0), (0, 1), (1, 1)])
        >>> table = ba.LinearProblem(a, v * dx, bcs=[columns])
        >>> deflection = table.solve()
        >>> round(table.reaction(columns), 10)
        -1.0
    """
    return PointSupport(V, points, value)


class PointSupport(Condition):
    """Given values at vertices, for `bcs=` and `reaction`. Make one with `point_support`."""

    def __init__(self, V: fem.FunctionSpace, points: ArrayLike, value: Any):
        self.function_space = V
        macro = self._macro = smooth_fields(V)[0].macro
        total, _, self._cells, coordinates, _ = locate(macro, points)
        if not total:
            raise ValueError("points is empty, so the support would do nothing. Give at least one.")
        self._vertices = np.argmax(coordinates, axis=1)
        with together(macro.comm):
            # Within a thousandth of a cell, since mesh files round coordinates.
            for i in np.flatnonzero(coordinates.max(axis=1) < 0.999)[:1]:
                simplex = macro.vertices[..., self._cells[i]]
                raise ValueError(
                    f"The point {np.round(coordinates[i] @ simplex, 12).tolist()} is not a vertex "
                    "of the unsplit mesh; a vertex near it is "
                    f"{simplex[self._vertices[i]].tolist()}. Put a vertex at each support (in "
                    "Gmsh, with mesh.embed)."
                )
        self.set_value(value)

    def set_value(self, value: Any) -> None:
        V, self.value, self.lowering = self.function_space, value, Lowering(self._macro)
        self._data = field_components(V, self.lowering.lower(as_data(value, V, "The value")))

    def check_data(self) -> None:
        self.lowering.refresh()
        warn_of_kinks(self.lowering, higher_jets(self.lowering, np.concatenate(self._data)))

    def exists_on(self, level: Ancestry) -> bool:
        between = level.simplices[self._cells, self._vertices].max(axis=1) < 1
        return not anywhere(self._macro.comm, between.any())

    def equations(self, fields: Sequence[Field], level: Ancestry) -> Iterator[Equations]:
        coordinates = level.simplices[self._cells, self._vertices]
        of_cell = level.macro.sectors[0].of_cell
        sectors = of_cell[level.cells[self._cells], coordinates.argmax(axis=1), None]
        zeros = np.zeros(len(sectors))
        for i, (field, nodes) in enumerate(zip(fields, self._data, strict=True)):
            data = partial(at_points, Program(self.lowering, nodes), self._cells, coordinates)
            yield Equations(
                field.element.reference.blocks[0],
                (i,),
                sectors,
                np.ones((len(sectors), 1, 1)),
                zeros,
                zeros,
                data if level.macro is self._macro else None,
            )
