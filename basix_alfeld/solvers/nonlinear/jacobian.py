"""The Jacobian at the latest iterate, with a preconditioner that may be of an earlier one."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...parallel.exchange import anywhere
from ..accuracy.gauge import System
from ..accuracy.probe import Recovery
from ..equations import Equations, ReducedMatrix
from ..petsc.operators import Operator, multiply
from ..preconditioner import Preconditioner
from .reuse import Step


class Jacobian:
    """Calls are collective.

    Args:
        matrix: That of J, or of the form that stands in for it. Only `renew` fills it.
        preconditioner: What is made from that matrix.

    Attributes:
        equations, y: Where the Jacobian is taken.
        is_current: Whether the preconditioner was made just there.
        steps: Those of Newton's steps that the preconditioner has served, over all solves.
    """

    equations: Equations
    y: NDArray

    def __init__(self, matrix: ReducedMatrix, preconditioner: Preconditioner):
        self.matrix, self.preconditioner, self.is_current = matrix, preconditioner, False
        self.steps: list[Step] = []
        self._action_at_renewal: Operator | None = None

    def move_to(self, equations: Equations, y: NDArray) -> None:
        """Linearise these equations at y. That assembles nothing."""
        is_there = self.is_current and equations is self.equations and np.array_equal(y, self.y)
        if not anywhere(equations.constraints.comm, not is_there):
            return
        self.equations, self.y, self.is_current = equations, y.copy(), False
        self._action = equations.action_at(y)
        operator = self.preconditioner.ksp.getOperators()[0]
        if operator.getType() == "python":
            operator.getPythonContext().operator = self._action
            operator.assemble()

    def renew(self, reason: str) -> None:
        """Assemble the matrix here, and make the preconditioner from it."""
        self.preconditioner.expire()  # in case the assembly fails
        self.equations.assemble(self.matrix, self.y)
        self.preconditioner.update(reason)
        self.is_current, self.steps, self._action_at_renewal = True, [], self._action

    def give_up_matrix(self) -> None:
        """Note that the caller has made the preconditioner from other values. Not collective."""
        self.is_current, self._action_at_renewal = False, None

    def is_sound(self) -> bool:
        """Whether the preconditioner is regular, and can measure these equations' errors."""
        solver, system = self.preconditioner, self.system()
        if not solver.fits(system):
            return False
        if (
            self.matrix.form is self.equations.J
            and self._action_at_renewal
            and not solver.is_multigrid
        ):
            # Where they were made, the factors need no iterations.
            system = system._replace(action=self._action_at_renewal, inverse=solver.apply)
        return solver.probe(system) is Recovery.AT_ONCE

    def action(self, x: NDArray) -> NDArray:
        """The product with the Jacobian."""
        return self._action(x)

    def system(self, enough: float = 0, is_suspect: bool = False) -> System:
        """The linearised equations. They follow later calls of `move_to`.

        Args:
            enough: The norm of an error at which the inverse may stop.
            is_suspect: Whether the test of an answer is to compare them with the older matrix.
        """
        solver = self.preconditioner
        step = partial(solver.step, enough=enough)
        system = solver.system(self.action, self.action, self.equations.mask)
        return system._replace(
            inverse=step,
            inverse_to=system.inverse_to and step,
            outdated=partial(multiply, self.matrix.matrix) if is_suspect else None,
        )
