"""Bounds on a nonlinear problem's values, and the test of an answer that must keep them.

PETSc's solver finds where the bounds are met, by tests that depend on the units. Residual
correction with those values fixed then gives the answer, which must keep the other bounds and press
on these.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..assembly.evaluate import Expression, as_expression
from ..assembly.interpolate import field_components, point_values
from ..conditions.constraints import Constraints
from ..parallel.exchange import anywhere
from ..parallel.failures import together
from ..symbolic.lowering import Lowering
from .correction import correct
from .ksp import LinearSolver
from .newton import Newton
from .petsc import Options
from .steps import CONVERGED, ROUND_OFF, SHRUNK, STALLED, Gauge

_MOST_ROUNDS = 100  # of changing the set of values that lie on their bounds
_TOUCHING = 1e-12  # a gap, or the move of a released value, of this much of a field is round-off


Bound: TypeAlias = Expression | None  # a sequence has one for each block or sub-space


class Bounds:
    """Calls are collective."""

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

    def in_free_dofs(self, offset: NDArray) -> tuple[NDArray, NDArray]:
        """The present bounds. Raises if they cross, or contradict the conditions' data."""
        constraints, layout = self._constraints, self._constraints.layout
        self.lowering.refresh()
        lower, upper = ends = np.full((2, layout.size_local), [[-np.inf], [np.inf]])
        for end, sign, by_field in zip(ends, (1, -1), self._nodes, strict=True):
            for field, part, nodes in zip(layout.fields, layout.parts, by_field, strict=True):
                if nodes is not None:
                    dofs, values = point_values(field, self.lowering, nodes, sign)
                    end[part][dofs] = values
        ends[np.abs(ends) >= PETSc.INFINITY] *= np.inf
        is_fixed = np.ones(layout.size_local, dtype=bool)
        is_fixed[constraints.free] = False
        slack = np.zeros(layout.size_local)
        for part in layout.parts:
            data = offset[part][is_fixed[part] & np.isfinite(ends[:, part]).any(axis=0)]
            sizes = _size(layout.comm, -lower[part]), _size(layout.comm, upper[part])
            slack[part] = _TOUCHING * max(*sizes, _largest(layout.comm, np.abs(data)))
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
        scales = layout.scales[constraints.free]
        return np.minimum(lower, upper)[constraints.free] / scales, upper[constraints.free] / scales


def _largest(comm: MPI.Comm, values: NDArray) -> float:
    return comm.allreduce(values.max(initial=0), op=MPI.MAX)


def _size(comm: MPI.Comm, upper: NDArray) -> float:
    """That of an upper bound, without its greatest value: a huge one may stand for no bound."""
    finite = upper[np.isfinite(upper)]
    return _largest(comm, np.abs(finite[finite < (1 - ROUND_OFF) * _largest(comm, finite)]))


def check_held(newton: Newton, y: NDArray, lower: NDArray, upper: NDArray) -> None:
    """Raise if the Jacobian is singular with the values at their bounds held. Collective."""
    _Held(newton, np.clip(y, lower, upper), (y <= lower) | (y >= upper))


def pressed(newton: Newton, y: NDArray, lower: NDArray, upper: NDArray) -> NDArray:
    """A guess in balance, with each value held at the bound that it is pushed to. Collective."""
    push = newton.residual(y)
    ahead = np.where(push < 0, lower, upper)
    is_held = (push != 0) & (np.abs(ahead) < PETSc.INFINITY)
    y = np.where(is_held, ahead, y)
    held = _Held(newton, y, is_held)
    y = np.where(is_held, y, y + held.linear.inverse(held.residual(y)))
    return np.clip(y, lower, upper)


def within_bounds(newton: Newton, y: NDArray, lower: NDArray, upper: NDArray) -> NDArray | None:
    """The answer near y, or None if there is none. It warns of round-off. Collective."""
    constraints, last_error = newton.constraints, np.inf
    y = np.clip(y, lower, upper)
    push = newton.residual(y)
    is_low, is_high = (y <= lower) & (push <= 0), (y >= upper) & (push >= 0)
    for _ in range(_MOST_ROUNDS):
        y = np.where(is_low, lower, np.where(is_high, upper, y))
        held = _Held(newton, y, is_low | is_high)
        y, error, has_settled = correct(
            held.gauge, held.residual, y, y, not held.linear.is_faithful
        )
        if not np.isfinite(error):
            return None
        least = _TOUCHING * constraints.by_dof(held.gauge.scales(y))
        moves = newton.residual(y) / held.stiffness
        before = is_low, is_high
        is_low = np.where(is_low, (moves <= least) | (lower == upper), y < lower - least)
        is_high = np.where(is_high, (moves >= -least) | (lower == upper), y > upper + least)
        if anywhere(constraints.comm, not np.array_equal(before, (is_low, is_high))):
            last_error = np.inf
        elif has_settled and (error <= CONVERGED or STALLED * last_error < error <= ROUND_OFF):
            held.linear.judge(error)
            return np.clip(y, lower, upper)
        else:
            last_error = error
    return None


class _Held:
    """The equations at y, with some free DOFs held where they are."""

    def __init__(self, newton: Newton, y: NDArray, is_held: NDArray):
        self._newton, self._is_held = newton, is_held
        newton.assemble(y)
        matrix = newton.matrix.matrix.copy()
        diagonal, mask = matrix.getDiagonal(), matrix.createVecRight()
        self.stiffness = np.where(diagonal.array_r, np.abs(diagonal.array_r), 1)
        mask.array[:], diagonal.array[:] = ~is_held, is_held * self.stiffness
        matrix.diagonalScale(mask, mask)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD)
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(matrix)
        self.linear = LinearSolver(ksp, Options(None, None), newton.constraints)
        self.linear.matrix_changed()
        stiffness = self.stiffness  # and not self, which would then wait for the garbage collector
        system = self.linear.system(
            lambda x: np.where(is_held, stiffness * x, newton.action(x * ~is_held))
        )
        self.linear.check_regular(system)
        # A plate that lies flat on its floor is only round-off, of the moves that the floor stops.
        constraints, stopped = newton.constraints, is_held * newton.residual(y) / stiffness
        peaks = np.maximum(constraints.norms(y), constraints.norms(stopped))
        self.gauge = Gauge(system, constraints.offset_norms(newton.offset), peaks, SHRUNK)

    def residual(self, y: NDArray) -> NDArray:
        return self._newton.residual(y) * ~self._is_held
