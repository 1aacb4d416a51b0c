"""SLEPc's Krylov method on (a - shift m)^-1 m, with each field in a unit of its own."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from slepc4py import SLEPc

from .petsc import PETSC_ERRORS, Operator, Options, multiply, own_exceptions, shell
from .steps import ACCURATE, CONVERGED, USELESS, System
from .system import ReducedMatrix

SLACK = 100  # how much less exact than its solves a vector may be
_RESTARTS = 20  # if the method needs more, a nearer shift or a larger basis is cheaper
_EXTRA_VECTORS = 12  # the least room that its basis has beyond the wanted vectors


class Krylov:
    """Calls are collective."""

    def __init__(self, mass: ReducedMatrix, options: Options):
        self._mass, self._constraints, self._options = mass, mass.constraints, options
        self.eps = SLEPc.EPS().create(mass.constraints.comm)
        self.eps.setOptionsPrefix(options.prefix)
        self.eps.setTolerances(CONVERGED, _RESTARTS)

    @property
    def tolerance(self) -> float:
        """The relative error that a mode may have."""
        return float(np.clip(SLACK * self.eps.getTolerances()[0], ACCURATE, USELESS / SLACK))

    def mode_sizes(self, system: System) -> NDArray:
        """The size of each field in a smooth mode with m(u, u) = 1 that is mostly that field."""
        constraints, smooth = self._constraints, system.softest_mode()
        sizes = np.zeros(len(constraints.parts))
        for i, part in enumerate(constraints.parts):
            own = np.zeros_like(smooth)
            own[part] = smooth[part]
            size, momentum = (
                constraints.norms(y)[i] for y in (own, multiply(self._mass.matrix, own))
            )
            sizes[i] = np.sqrt(size / momentum) if momentum else 0
        if not sizes.all():  # a field without mass follows the others
            sizes = np.where(sizes > 0, sizes, sizes @ system.influences())
        sizes = np.where(sizes > 0, sizes, constraints.norms(smooth))
        return np.where(sizes > 0, sizes, 1)  # it has no free DOFs

    def highest(self, operator: Operator, start: NDArray, wanted: int) -> list[NDArray]:
        """Vectors for an operator's largest positive eigenvalues, as far as SLEPc converges."""
        self._run(operator, start, wanted, SLEPc.EPS.Which.LARGEST_REAL)
        (real, imaginary), vectors = self._mass.matrix.createVecs(), []
        for i in range(min(self.eps.getConverged(), wanted)):
            # Round-off can make a repeated value a complex pair, whose two parts span its vectors.
            value = self.eps.getEigenpair(i, real, imaginary)
            if value.real > 0:
                vectors.append((imaginary if value.imag < 0 else real).array_r.copy())
        return vectors

    def dominant(
        self, operator: Operator, start: NDArray, wanted: int, tightening: float
    ) -> tuple[list[NDArray], float]:
        """A basis for the largest eigenvalues, as far as SLEPc converges, and their top size.

        `tightening` multiplies the tolerance.
        """
        self._run(operator, start, wanted, SLEPc.EPS.Which.LARGEST_MAGNITUDE, tightening)
        if not self.eps.getConverged():
            return [], np.inf
        largest = abs(self.eps.getEigenvalue(0))
        return [vector.array_r.copy() for vector in self.eps.getInvariantSubspace()], largest

    def _run(
        self, operator: Operator, start: NDArray, wanted: int, which: Any, tightening: float = 1
    ) -> None:
        eps, mass, size = self.eps, self._mass.matrix, self._constraints.size
        first = mass.createVecRight()
        first.array[:] = start
        eps.reset()
        eps.setOperators(shell(mass, operator))
        room = int(self._options.get("eps_mpd") or max(wanted, _EXTRA_VECTORS))
        eps.setDimensions(wanted, min(size, wanted + room), SLEPc.DECIDE)
        eps.setInitialSpace([first])
        try:
            with self._options.active(), own_exceptions():
                eps.setFromOptions()
                # These describe the operator, whatever the options say of a and m.
                eps.setProblemType(eps.ProblemType.NHEP)
                eps.setWhichEigenpairs(which)
                own = eps.tol
                eps.tol = own * tightening
                try:
                    eps.solve()
                finally:
                    eps.tol = own
        except PETSC_ERRORS as error:
            raise ValueError(
                f"SLEPc cannot work with these options: {self._options.chosen()}. EigenProblem "
                "needs an eps_type for operators that are not Hermitian, such as krylovschur, and "
                "an eps_ncv above count. Leave the others out of petsc_options."
            ) from error
