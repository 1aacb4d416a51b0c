"""Newton's method within bounds: each step solves the linearised problem with its bounds."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ...parallel.exchange import anywhere
from ..accuracy.gauge import Answer
from ..equations import Equations
from ..errors import SingularError
from ..petsc.operators import multiply
from ..report import report
from .answer import corrected
from .complementarity import FREE, Complementarity
from .jacobian import Jacobian

_MOST_HALVINGS = 30  # of a damped step


class ActiveSet:
    """It keeps the last solve's active set, and the factors for that set. Calls are collective."""

    def __init__(self, jacobian: Jacobian):
        self.jacobian, self._tangent = jacobian, jacobian.matrix.twin()
        self._active: NDArray | None = None

    def solve(
        self,
        equations: Equations,
        guess: NDArray,
        bounds: tuple[NDArray, NDArray],
        most_steps: int,
        monitor: Callable[[int, float], None],
    ) -> Answer | None:
        """The answer, which keeps the bounds and presses on those that it meets, or None.

        Args:
            equations: The present equations.
            guess: The start.
            bounds: The lower and the upper bounds of the free DOFs.
            most_steps: The limit on Newton's steps, for full ones and again for damped ones.
            monitor: It gets the number of each iterate and the norm of its free residual.
        """
        last, self._active = self._active, None  # which a solve that fails leaves
        comm, guess = equations.constraints.comm, np.clip(guess, *bounds)
        is_gone = (
            last is None or (np.abs(np.choose(last > 0, bounds)[last != FREE]) == np.inf).any()
        )
        if anywhere(comm, is_gone):
            last = None
        arguments = equations, guess, bounds, most_steps, monitor
        if answer := self._run(*arguments, last, is_damped=False):
            return answer
        report("full steps have failed; starting again with damped ones")
        return self._run(*arguments, None, is_damped=True)

    def _run(
        self,
        equations: Equations,
        y: NDArray,
        bounds: tuple[NDArray, NDArray],
        most_steps: int,
        monitor: Callable[[int, float], None],
        active: NDArray | None,
        is_damped: bool,
    ) -> Answer | None:
        """Newton's method from y. `active` is the set that the solver is factorised for, if any."""
        solver, constraints = self.jacobian.preconditioner, equations.constraints
        peaks = constraints.norms(y)
        for iteration in range(most_steps + 1):
            push = equations.residual(y)
            if not np.isfinite(constraints.norms(push)).all():
                return None
            equations.assemble(self._tangent, y)
            linearised = Complementarity(equations, y, bounds, self._tangent.matrix, solver)
            has_factors = active is not None and solver.is_ready
            if active is None:
                active = linearised.touching()
            monitor(iteration, float(np.linalg.norm(constraints.norms((active == FREE) * push))))
            if has_factors and (answer := self._finish(linearised, equations, y, active, peaks)):
                self._active = active
                return answer._replace(y=np.clip(answer.y, *bounds))
            if iteration < most_steps:
                target, active = linearised.solve(active)
                self.jacobian.give_up_matrix()
                y = self._damped(equations, y, target, active) if is_damped else target
        return None

    def _finish(
        self,
        linearised: Complementarity,
        equations: Equations,
        y: NDArray,
        active: NDArray,
        peaks: NDArray,
    ) -> Answer | None:
        """The answer with this active set, if the set is right and y is near enough."""
        held, start = linearised.held(active), linearised.on_bounds(y, active)
        with suppress(SingularError):  # then the set is wrong, or the next step says so
            if answer := corrected(self.jacobian, held, start, None, peaks):
                push = equations.residual(answer.y)
                following = linearised.exchanged(active, answer.y, push, answer.error)
                if not anywhere(equations.constraints.comm, (following != active).any()):
                    return answer
        return None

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
