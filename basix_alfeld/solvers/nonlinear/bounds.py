"""The bounds that a user gives, as bounds on the free DOFs."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from ...assembly.evaluate import Expression, as_expression
from ...assembly.interpolate import field_components, point_values
from ...conditions.constraints import Constraints
from ...parallel.failures import together
from ...space.layout import Field
from ...symbolic.lowering import Lowering
from ..accuracy.gauge import ROUND_OFF

TOUCHING = 1e-12  # a gap of this much of a field's size is round-off

Bound: TypeAlias = Expression | None  # a sequence has one for each block or sub-space


class Bounds:
    """The argument `bounds` of a nonlinear problem. Calls are collective.

    Attributes:
        lowering: The graph of the bounds' expressions.
    """

    def __init__(self, constraints: Constraints, bounds: Any):
        if not isinstance(bounds, list | tuple) or len(bounds) != 2:
            raise TypeError("bounds must be a pair (lower, upper), such as (0, None).")
        self._constraints, layout = constraints, constraints.layout
        self.lowering = Lowering(layout.macro)
        self._nodes = [self._by_field(bound, layout.spaces) for bound in bounds]

    def _by_field(self, bound: Any, spaces: list[Any]) -> list[NDArray | None]:
        """A bound's nodes for each field of some blocks or sub-spaces, or None."""
        (V, *others), is_split = spaces, isinstance(bound, list | tuple)
        parts = spaces if others else [V.sub(i) for i in range(V.num_sub_spaces)]
        if is_split and not others and len(bound) == 1 and len(parts) != 1:
            return self._by_field(bound[0], spaces)
        if is_split and len(bound) != len(parts):
            raise ValueError(
                f"A bound has {len(bound)} entries, but the space has {len(parts)} parts. Give one "
                "for each, with None where there is no bound."
            )
        if parts and (is_split or others or not getattr(bound, "ufl_shape", np.shape(bound))):
            entries = bound if is_split else [bound] * len(parts)
            return [n for b, W in zip(entries, parts, strict=True) for n in self._by_field(b, [W])]
        if bound is None:
            return [None]
        nodes = self.lowering.lower(as_expression(bound, V.value_shape, "A bound"))
        return list(field_components(V, nodes))

    def _real_values(self, field: Field, nodes: NDArray, sign: int) -> tuple[NDArray, NDArray]:
        """`point_values`, for a bound that may be complex in type but not in value."""
        call, comm = self.lowering.graph.call, self._constraints.comm
        sizes = np.array([call("abs", call("imag", node)) for node in nodes])
        if sizes.any():
            real_part(comm, 1j * point_values(field, self.lowering, sizes, 1)[1], "A bound")
        real = np.array([call("real", node) for node in nodes])
        return point_values(field, self.lowering, real, sign)

    def in_free_dofs(self, offset: NDArray) -> tuple[NDArray, NDArray]:
        """The present lower and upper bounds. Raises if they cross, or contradict `offset`."""
        constraints, layout = self._constraints, self._constraints.layout
        self.lowering.refresh()
        offset = real_part(layout.comm, offset, "The supports' data")
        lower, upper = ends = np.full((2, layout.size_local), [[-np.inf], [np.inf]])
        for end, sign, by_field in zip(ends, (1, -1), self._nodes, strict=True):
            for field, part, nodes in zip(layout.fields, layout.parts, by_field, strict=True):
                if nodes is not None:
                    dofs, values = self._real_values(field, nodes, sign)
                    end[part][dofs] = values
        ends[np.abs(ends) >= PETSc.INFINITY] *= np.inf
        bounded = np.flatnonzero(np.isfinite(ends).any(axis=0))
        rows = _without_round_off(constraints.rows(bounded))
        is_fixed = np.zeros(layout.size_local, dtype=bool)
        is_fixed[bounded] = np.diff(rows.indptr) == 0
        slack = np.zeros(layout.size_local)
        for part in layout.parts:
            data = offset[part][is_fixed[part]]
            sizes = _size(layout.comm, -lower[part]), _size(layout.comm, upper[part])
            slack[part] = TOUCHING * max(*sizes, _largest(layout.comm, np.abs(data)))
        with together(layout.comm):
            if np.isnan(ends).any():
                raise ValueError(
                    "A bound is NaN somewhere, or a Function that holds infinity. Where there is "
                    "no bound, give such a function a large number, such as 1e20."
                )
            for i in np.flatnonzero(
                (lower > upper + slack) | (lower == np.inf) | (upper == -np.inf)
            )[:1]:
                raise ValueError(
                    f"The bounds cross: the lower is {lower[i]:.6g} where the upper is "
                    f"{upper[i]:.6g}. Give them as (lower, upper)."
                )
            for i in np.flatnonzero(
                is_fixed & ((offset < lower - slack) | (offset > upper + slack))
            )[:1]:
                raise ValueError(
                    f"A support holds the value {offset[i]:.6g} where the bounds are "
                    f"{lower[i]:.6g} and {upper[i]:.6g}. Change the bound there, or the support."
                )
            gaps = np.array([np.minimum(lower, upper), upper])[:, bounded] - offset[bounded]
            return _on_columns(rows, gaps, slack[bounded])


def real_part(comm: MPI.Comm, values: NDArray, name: str) -> NDArray:
    """That of values of a problem with bounds, which raises if they have another. Collective."""
    if np.iscomplexobj(values) and _largest(comm, np.abs(values.imag)) > TOUCHING * _largest(
        comm, np.abs(values)
    ):
        raise ValueError(
            f"{name} has an imaginary part, and bounds need real values. Make the problem real, or "
            "leave the bounds out."
        )
    return values.real


def _without_round_off(rows: sparse.csr_array) -> sparse.csr_array:
    rows.data[np.abs(rows.data) < TOUCHING] = 0
    rows.eliminate_zeros()
    return rows


def _on_columns(rows: sparse.csr_array, ends: NDArray, slack: NDArray) -> tuple[NDArray, NDArray]:
    """The bounds on y that keep `rows @ y` between its ends (2, row). Not collective.

    Several rows may have one column, as the sides of a seam or a roller's components do.
    """
    if (np.diff(rows.indptr) > 1).any():
        raise NotImplementedError(
            "A bound is on a component that slides in a slanted plane of a support with a "
            "direction, and so is not a bound on one DOF. Turn the axes so that the component "
            "lies along that direction or across it, or leave the bound out on that support."
        )
    entries = rows.tocoo()
    low, high = np.sort(ends[:, entries.row] / entries.data, axis=0)
    lower, upper = np.full((2, rows.shape[1]), [[-np.inf], [np.inf]])
    np.maximum.at(lower, entries.col, low)
    np.minimum.at(upper, entries.col, high)
    if (lower[entries.col] > upper[entries.col] + slack[entries.row] / np.abs(entries.data)).any():
        raise ValueError(
            "The bounds leave no room on a seam, or on a support with a direction: those of its "
            "two sides or of two components cross there. Change the bounds, or the support."
        )
    return np.minimum(lower, upper), upper


def _largest(comm: MPI.Comm, values: NDArray) -> float:
    return comm.allreduce(values.max(initial=0), op=MPI.MAX)


def _size(comm: MPI.Comm, upper: NDArray) -> float:
    """That of an upper bound, without its greatest value: a huge one may stand for no bound."""
    finite = upper[np.isfinite(upper)]
    return _largest(comm, np.abs(finite[finite < (1 - ROUND_OFF) * _largest(comm, finite)]))
