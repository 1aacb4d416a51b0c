"""Newton's method within bounds: each step solves the linearised problem with its bounds."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...conditions.constraints import Constraints
from ...parallel.exchange import anywhere
from ..accuracy.gauge import ACCURATE, ROUND_OFF, Answer
from ..equations import Equations
from ..errors import SingularError
from ..petsc.operators import multiply
from ..report import report
from .answer import corrected, uncorrected
from .complementarity import FREE, Complementarity
from .jacobian import Jacobian

_MOST_HALVINGS = 30  # of a damped step


class Limits(NamedTuple):
    """When a bounded solve stops, and who watches it.

    Attributes:
        most_steps: The limit on Newton's steps, for full ones and again for damped ones.
        tolerance: The relative error at which the user is content.
        monitor: It gets the number of each iterate and the norm of its free residual.
    """

    most_steps: int
    tolerance: float
    monitor: Callable[[int, float], None]


class ActiveSet:
    """It keeps the last solve's active set, and the factors for that set. Calls are collective."""

    def __init__(self, jacobian: Jacobian):
        self.jacobian, self._tangent = jacobian, jacobian.matrix.twin()
        self._last: tuple[NDArray, NDArray] | None = None  # a solution and its set

    def solve(
        self, equations: Equations, guess: NDArray, bounds: tuple[NDArray, NDArray], limits: Limits
    ) -> Answer | None:
        """The answer, which keeps the bounds and presses on those that it meets, or None.

        The bounds are the lower and the upper ones of the free DOFs.
        """
        guess = guess.real
        active = self._last_set(equations.constraints, guess, bounds)
        self._last = None  # which a solve that fails leaves
        arguments = equations, np.clip(guess, *bounds), bounds, limits
        if answer := self._run(*arguments, active, is_damped=False):
            return answer
        report("full steps have failed; starting again with damped ones")
        return self._run(*arguments, None, is_damped=True)

    def _last_set(
        self, constraints: Constraints, guess: NDArray, bounds: tuple[NDArray, NDArray]
    ) -> NDArray | None:
        """The last solve's set, unless the guess has left it or its bounds have gone far away."""
        if self._last is None:
            return None
        (y, active), is_held = self._last, self._last[1] != FREE
        sizes = constraints.by_dof(constraints.norms(y))
        to_bound = np.abs(np.choose(active > 0, bounds) - y)
        has_left = (np.abs(guess - y) > ROUND_OFF * sizes) & (np.abs(guess - y) > to_bound)
        is_stale = (is_held & (has_left | (to_bound > sizes))).any()
        return None if anywhere(constraints.comm, is_stale) else active

    def _run(
        self,
        equations: Equations,
        y: NDArray,
        bounds: tuple[NDArray, NDArray],
        limits: Limits,
        active: NDArray | None,
        is_damped: bool,
    ) -> Answer | None:
        """Newton's method from y. `active` is the set that the solver is factorised for, if any."""
        solver, constraints = self.jacobian.preconditioner, equations.constraints
        peaks = constraints.norms(y)
        for iteration in range(limits.most_steps + 1):
            push = equations.residual(y)
            if not np.isfinite(constraints.norms(push)).all():
                return None
            equations.assemble(self._tangent, y)
            linearised = Complementarity(equations, y, bounds, self._tangent.matrix, solver, peaks)
            has_factors = active is not None and solver.is_ready
            if active is None:
                active = linearised.touching()
            residual = float(np.linalg.norm(constraints.norms((active == FREE) * push)))
            limits.monitor(iteration, residual)
            held, start = linearised.held(active), linearised.on_bounds(y, active)
            if has_factors and (answer := self._answer(held, start, peaks, limits.tolerance)):
                answer = answer._replace(y=answer.y.real)
                forces = self._contact_forces(equations, answer.y).real
                following = linearised.exchanged(active, answer.y, forces, answer.error)
                if not anywhere(constraints.comm, (following != active).any()):
                    self._last = np.clip(answer.y, *bounds), active
                    return answer._replace(y=self._last[0])
                active = following
            if iteration < limits.most_steps:
                target, active = linearised.solve(active)
                self.jacobian.give_up_matrix()
                y = self._damped(equations, y, target, active) if is_damped else target
        return None

    def _answer(
        self, held: Equations, y: NDArray, peaks: NDArray, tolerance: float
    ) -> Answer | None:
        """The answer with some DOFs held, if y is near enough to it."""
        with suppress(SingularError):  # then the set is wrong, or the next step says so
            if answer := corrected(self.jacobian, held, y, None, peaks):
                return answer
            if tolerance > ACCURATE:
                answer = uncorrected(self.jacobian, held, y, peaks)
                return answer if answer.error <= tolerance else None
        return None

    def _contact_forces(self, equations: Equations, y: NDArray) -> NDArray:
        """The residual at an answer, after the correction that its digits cannot hold.

        In a stiff part, the last digit of y can be worth more than the force on its obstacle.
        """
        push, system = equations.residual(y), self.jacobian.system()
        return push - equations.action_at(y)(system.inverse(system.mask * push))

    def _damped(
        self, equations: Equations, y: NDArray, target: NDArray, active: NDArray
    ) -> NDArray:
        """A point towards the target at which the linearisation is still good.

        This is Deuflhard's test, which compares steps and so needs no units for the equations.
        """
        norms, step, part = equations.constraints.norms, target - y, 1.0
        sizes = np.maximum(norms(y), norms(target))
        sizes = np.where(sizes > 0, sizes, np.inf)
        push, slope = equations.residual(y), multiply(self._tangent.matrix, step)
        for _ in range(_MOST_HALVINGS):
            remainder = (active == FREE) * (
                equations.residual(y + part * step) - push + part * slope
            )
            if np.isfinite(norms(remainder)).all():
                misfit = norms(self.jacobian.preconditioner.solve(remainder))
                if (misfit / sizes).max() <= part / 2 * (norms(step) / sizes).max():
                    break
            part /= 2
        return y + part * step
