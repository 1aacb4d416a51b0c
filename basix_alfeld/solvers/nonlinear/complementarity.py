"""One step of Newton's method within bounds, which is a linear complementarity problem.

Each DOF must either be in balance or lie on a bound that it presses on. The active set says which.
Exchanging the DOFs that break this rule settles in a few factorisations if the set is nearly right.
Otherwise it may crawl, or cycle, since a plate's matrix is no M-matrix. So exchanges are limited,
and then Mehrotra's interior-point method proposes the set. That cannot cycle and takes much the
same number of steps on any mesh. Its barrier also holds a body that touches nothing yet.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ...parallel.exchange import anywhere
from ...scalars import IS_COMPLEX
from ..accuracy.gauge import LAST_DIGITS, ROUND_OFF, SHRUNK, TINY, VANISHED, System
from ..equations import Equations
from ..errors import SingularError
from ..petsc.operators import add_to_diagonal, diagonal, hold, multiply, random_vector
from ..preconditioner import Preconditioner
from .bounds import TOUCHING, real_part

LOWER, FREE, UPPER = -1, 0, 1  # the entries of an active set

# The exchanges that the last solve's set gets, and those for each set of the interior-point method.
_WARM_EXCHANGES, _LATER_EXCHANGES = 6, 2
_MOST_INTERIOR_STEPS = 60  # three times what a convex problem takes
_BOUNDARY_FRACTION = 0.995  # of the way to a bound, which an interior point must not reach
_SETTLING = 1e-6  # the fall of the barrier before which a set that repeats is only chance
_SPRINGS = 1e-11  # over the diagonal: they hold a free body and are still well above round-off


class Complementarity:
    """The equations linearised at y, with bounds on the free DOFs. Calls are collective.

    Args:
        equations: The present equations, with no DOF held.
        y: Where they are linearised.
        bounds: The lower and the upper bounds, infinite where there is none.
        tangent: The Jacobian at y, which stays as it is.
        solver: Its matrix is overwritten for each factorisation.
        peaks: The size of each field in the initial guess.
    """

    def __init__(
        self,
        equations: Equations,
        y: NDArray,
        bounds: tuple[NDArray, NDArray],
        tangent: PETSc.Mat,
        solver: Preconditioner,
        peaks: NDArray,
    ):
        self._zero = equations.constraints.by_dof(np.maximum(VANISHED * peaks, TINY))
        self._equations, self._y, (self._lower, self._upper) = equations, y, bounds
        self._tangent, self._solver, self._constraints = tangent, solver, equations.constraints
        comm, stiffness = self._constraints.comm, diagonal(tangent)
        self._push = equations.residual(y).real
        if IS_COMPLEX:  # the terms of y give the size, since the residual may be only round-off
            terms = multiply(tangent, random_vector(self._constraints))
            real_part(comm, terms, "The Jacobian")
            real_part(comm, equations.residual(y) + np.abs(terms * y), "The residual")
        self._stiffness = np.where(stiffness > 0, stiffness, np.inf)

    def on_bounds(self, y: NDArray, active: NDArray) -> NDArray:
        """y with the DOFs of an active set on their bounds. Not collective."""
        return np.where(active == LOWER, self._lower, np.where(active == UPPER, self._upper, y))

    def held(self, active: NDArray) -> Equations:
        """The equations of the DOFs that an active set leaves free."""
        # A plate that lies flat on its floor is only round-off, of the moves that the floor stops.
        stopped = self._constraints.norms((active != FREE) * self._push / self._stiffness)
        least = np.maximum(self._equations.least, SHRUNK * stopped)
        return self._equations.holding(active != FREE, least)

    def touching(self) -> NDArray:
        """The active set of the DOFs that y has on a bound and presses against it."""
        gap = TOUCHING * self._constraints.by_dof(self._constraints.norms(self._y))
        is_low = (self._y <= self._lower + gap) & (self._push <= 0)
        is_high = (self._y >= self._upper - gap) & (self._push >= 0)
        return np.where(is_low | (self._lower == self._upper), LOWER, is_high * UPPER)

    def exchanged(
        self, active: NDArray, y: NDArray, push: NDArray, error: float | None = None
    ) -> NDArray:
        """The set without the DOFs that pull on their bound, and with those that pass theirs.

        Any pull counts, unless the solution has vanished. Round-off in a stiff part can exceed the
        force that lifts it off, so a threshold would hold it down. Freeing a DOF for mere round-off
        does no harm.

        Args:
            active: The set with which y was found.
            y: The solution for that set.
            push: The forces on the held DOFs once the others are in balance.
            error: The relative error of y, if that is known.
        """
        gap = self._gap(active, y, error)
        passes = np.where(y < self._lower - gap, LOWER, (y > self._upper + gap) * UPPER)
        stiffness = np.where(np.isfinite(self._stiffness), self._stiffness, 0)
        pulls = (-active * push > stiffness * self._zero) & (self._lower < self._upper)
        return np.where(active == FREE, passes, np.where(pulls, FREE, active))

    def _gap(self, active: NDArray, y: NDArray, error: float | None = None) -> NDArray:
        """For each DOF, a distance that may be the error of a solution y.

        One that has had no correction has the round-off of the step that led to it.
        """
        norms = self._constraints.norms
        gaps = max(TOUCHING, error or 0) * np.maximum(norms(y), self.held(active).least)
        if error is None:
            gaps = np.maximum(gaps, ROUND_OFF * norms(y - self._y))
        return np.maximum(self._constraints.by_dof(gaps), self._zero)

    def _differ(self, active: NDArray, y: NDArray, other: NDArray) -> bool:
        return anywhere(self._constraints.comm, (np.abs(y - other) > self._gap(active, y)).any())

    def solve(self, start: NDArray) -> tuple[NDArray, NDArray]:
        """The solution and its active set, for which the solver is then factorised.

        If the problem is not convex, the search may fail. The result is then the step for the
        set `start`, cut off at the bounds. Raises `SingularError` if that does not exist either.
        """
        singular, later = None, ((active, _LATER_EXCHANGES) for active in self._interior_sets())
        for active, most in chain([(start, _WARM_EXCHANGES)], later):
            try:
                if found := self._exchange(active, most):
                    return found
            except SingularError as error:
                singular = error
        try:
            y = np.clip(self._solution(start)[0], self._lower, self._upper)
            self._solver.check_regular(self._system(start))
        except SingularError as error:
            raise _lifts_off(singular or error) from None
        if singular and not self._differ(start, y, self._y):  # the next step would be this one
            raise _lifts_off(singular)
        return y, start

    def _exchange(self, active: NDArray, most: int) -> tuple[NDArray, NDArray] | None:
        """The solution and its set, if that is within so many factorisations of this one.

        Those that move nothing are not counted. They only free DOFs that bore no force.
        """
        previous = None
        while most:
            y, push = self._solution(active)
            following = self.exchanged(active, y, push)
            self._solver.check_regular(self._system(active))
            if not anywhere(self._constraints.comm, (following != active).any()):
                return y, active
            holds_more = anywhere(self._constraints.comm, following[active == FREE].any())
            most -= holds_more or previous is None or self._differ(active, y, previous)
            active, previous = following, y
        return None

    def _system(self, active: NDArray) -> System:
        held = self._equations.holding(active != FREE, self._equations.least)
        product = partial(multiply, self._solver.matrix)
        return self._solver.system(held.action_at(self._y), product, held.mask)

    def _linear_push(self, y: NDArray) -> NDArray:
        return self._push - multiply(self._tangent, y - self._y).real

    def _solution(self, active: NDArray) -> tuple[NDArray, NDArray]:
        """Factorise for an active set, and solve with its DOFs on their bounds.

        Also returns the forces on those. They come from the step, which has more digits than y.
        """
        count = self._constraints.comm.allreduce(int((active != FREE).sum()))
        self._factorise(active != FREE, 0 * self._y, f"{count:,} values are on their bounds")
        y = self.on_bounds(self._y, active)
        push = self._linear_push(y)
        step = self._solver.solve((active == FREE) * push).real
        return y + step, push - multiply(self._tangent, step).real

    def _factorise(self, is_held: NDArray, springs: NDArray, reason: str) -> None:
        matrix = self._solver.matrix
        matrix.zeroEntries()
        matrix.axpy(1, self._tangent, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        add_to_diagonal(matrix, springs)
        hold(matrix, is_held)
        self._solver.update(reason)

    def _interior_sets(self) -> Iterator[NDArray]:
        """Follow the central path, and yield each active set that two steps in a row agree on.

        Bound k is on DOF `dofs[k]`. It has the gap `signs[k] (y - bound)` and a contact force.
        Both stay positive, while their product, in units of its first value, falls to zero.
        """
        comm, is_fixed = self._constraints.comm, self._lower == self._upper
        ends = np.stack([self._lower, self._upper])
        side, dofs = np.nonzero(np.isfinite(ends) & ~is_fixed)
        signs, bounds, count = 1 - 2 * side, ends[side, dofs], comm.allreduce(len(dofs))
        if not count:
            return

        def summed(values: NDArray) -> NDArray:
            return np.bincount(dofs, values, len(y))

        def barrier(gaps: NDArray, forces: NDArray) -> float:
            return comm.allreduce((gaps * forces / weights).sum()) / count

        def direction(products: NDArray) -> tuple[NDArray, NDArray, NDArray]:
            """Newton's step towards balance, true gaps and these products."""
            lack = signs * (y[dofs] - bounds) - gaps
            wanted = (products - forces * lack) / gaps
            step = self._solver.solve(
                ~is_fixed * (self._linear_push(y) + summed(signs * wanted))
            ).real
            moves = signs * step[dofs]
            return step, moves + lack, wanted - forces - forces / gaps * moves

        def reach(gap_steps: NDArray, force_steps: NDArray) -> float:
            """The part of a step that keeps gaps and forces positive."""
            rates = np.r_[-gap_steps / gaps, -force_steps / forces]
            return 1 / comm.allreduce(np.max(rates / _BOUNDARY_FRACTION, initial=1), op=MPI.MAX)

        y = np.clip(self._y, self._lower, self._upper)
        lengths, loads = (scale[dofs] for scale in self._interior_scales(y, is_fixed))
        weights, gaps = lengths * loads, np.maximum(signs * (y[dofs] - bounds), lengths)
        forces, previous, offered = weights / gaps, np.full(len(y), np.nan), np.full(len(y), np.nan)
        for _ in range(_MOST_INTERIOR_STEPS):
            level = barrier(gaps, forces)
            if not level > LAST_DIGITS**3:
                return
            self._factorise(is_fixed, summed(forces / gaps), f"the barrier is at {level:.0e}")
            _, gap_steps, force_steps = direction(0 * gaps)
            # Tapia's indicator needs no units: is the gap heading for zero, or the force?
            is_active = gap_steps / gaps < force_steps / forces
            active = np.where(is_fixed, LOWER, np.rint(summed(-signs * is_active))).astype(int)

            part = reach(gap_steps, force_steps)
            centring = (barrier(gaps + part * gap_steps, forces + part * force_steps) / level) ** 3
            step, gap_steps, force_steps = direction(
                min(centring, 1) * level * weights - part**2 * gap_steps * force_steps
            )
            part = reach(gap_steps, force_steps)
            y, gaps, forces = y + part * step, gaps + part * gap_steps, forces + part * force_steps
            repeats = not anywhere(comm, (active != previous).any())
            if repeats and level < _SETTLING and anywhere(comm, (active != offered).any()):
                yield (offered := active)
            previous = active

    def _interior_scales(self, y: NDArray, is_fixed: NDArray) -> tuple[NDArray, NDArray]:
        """For each DOF, a gap and a contact force that are at least those of its field's solution.

        They come from the motion on soft springs. Each factor of 100 too much costs about a step.
        """
        constraints, push = self._constraints, self._linear_push(y)
        stiffness = np.where(np.isfinite(self._stiffness), self._stiffness, 0)
        self._factorise(is_fixed, _SPRINGS * stiffness, "the interior-point method needs a scale")
        motion = self._solver.solve(~is_fixed * push).real
        lengths = np.maximum(constraints.norms(motion), TOUCHING * constraints.norms(y))
        lengths = np.where(lengths > 0, lengths, 1)
        loads = np.maximum(
            constraints.norms(push), _SPRINGS * constraints.norms(stiffness * motion)
        )
        loads = np.where(loads > 0, loads, 1)
        return constraints.by_dof(lengths), constraints.by_dof(loads)


def _lifts_off(cause: SingularError) -> SingularError:
    return SingularError(
        "The supports and the bounds that the solution presses on do not hold it: the load may "
        f"lift it off, or leave it free to rock. {cause}"
    )
