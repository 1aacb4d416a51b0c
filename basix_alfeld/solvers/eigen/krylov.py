"""SLEPc's Krylov method, for the largest eigenvalues of an operator."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from slepc4py import SLEPc

from ...conditions.constraints import Constraints
from ...scalars import IS_COMPLEX
from ..accuracy.gauge import ACCURATE, CONVERGED, USELESS
from ..petsc.exceptions import PETSC_ERRORS, complaint, own_exceptions
from ..petsc.operators import Operator, shell
from ..petsc.options import Options
from ..report import report
from .options import UNSHIFTED

SLACK = 100  # how much less exact than its solves a vector may be
_RESTARTS = 20  # if the method needs more, a nearer shift or a larger basis is cheaper
_EXTRA_VECTORS = 12  # the least room that its basis has beyond the wanted vectors
_VECTOR_VIEWERS = "eps_error_", "eps_view_vectors"  # they turn Schur vectors into eigenvectors


class Krylov:
    """Calls are collective.

    Attributes:
        eps: The EPS. Between runs it holds only what the user has chosen.
    """

    def __init__(self, constraints: Constraints, options: Options):
        self._constraints, self._options = constraints, options
        self.eps = SLEPc.EPS().create(constraints.comm)
        self.eps.setOptionsPrefix(options.prefix)
        self.eps.setTolerances(CONVERGED, _RESTARTS)
        with self._explaining(), options.active():
            self.eps.setFromOptions()
        self._rest()

    @property
    def tolerance(self) -> float:
        """The relative error that a mode may have."""
        return float(np.clip(SLACK * self.eps.getTolerances()[0], ACCURATE, USELESS / SLACK))

    def highest(self, operator: Operator, start: NDArray, wanted: int) -> list[NDArray]:
        """Vectors for an operator's largest positive eigenvalues, as far as SLEPc converges."""
        with self._solved(operator, start, wanted, SLEPc.EPS.Which.LARGEST_REAL):
            return [x for value, x in self._pairs()[:wanted] if value.real > 0]

    def dominant(
        self, operator: Operator, start: NDArray, wanted: int, tightening: float
    ) -> tuple[list[NDArray], float]:
        """A basis for the largest eigenvalues, as far as SLEPc converges, and their top size.

        `tightening` multiplies the tolerance.
        """
        with self._solved(operator, start, wanted, SLEPc.EPS.Which.LARGEST_MAGNITUDE, tightening):
            if not self.eps.getConverged():
                return [], np.inf
            largest = abs(self.eps.getEigenvalue(0))
            if any(name.startswith(_VECTOR_VIEWERS) for name in self._options.chosen()):
                return [x for _, x in self._pairs()], largest
            return [vector.array_r.copy() for vector in self.eps.getInvariantSubspace()], largest

    def _pairs(self) -> list[tuple[complex, NDArray]]:
        """The values that have converged, each with a vector of PETSc's type."""
        (real, imaginary), pairs = self.eps.getOperators()[0].createVecs(), []
        for i in range(self.eps.getConverged()):
            # Round-off can make a repeated value a complex pair, whose two parts span its vectors.
            value = self.eps.getEigenpair(i, real, imaginary)
            pairs.append(
                (value, (imaginary if value.imag < 0 and not IS_COMPLEX else real).array_r.copy())
            )
        return pairs

    @contextmanager
    def _solved(
        self, operator: Operator, start: NDArray, wanted: int, which: Any, tightening: float = 1
    ) -> Iterator[None]:
        """Run the EPS, and give it the user's settings back after the block."""
        eps, matrix = self.eps, shell(self._constraints, operator)
        (nev, ncv, mpd), tolerance = eps.getDimensions(), eps.tol
        first = matrix.createVecRight()
        first.array[:] = start
        room = mpd if mpd > 0 else max(wanted, _EXTRA_VECTORS)
        try:
            with self._explaining():
                eps.setOperators(matrix)
                eps.setInitialSpace([first])
                size = ncv if ncv > 0 else min(self._constraints.size, wanted + room)
                eps.setDimensions(wanted, size, mpd)
                # These describe the operator, whatever the user has said of a and m.
                eps.setProblemType(eps.ProblemType.NHEP)
                eps.setWhichEigenpairs(which)
                if eps.getST().getType() not in UNSHIFTED:
                    eps.getST().setType(SLEPc.ST.Type.SHIFT)
                eps.tol = tolerance * tightening
                eps.solve()
            report(
                f"{eps.getType()} found {eps.getConverged()} vector(s) for {wanted} wanted, in "
                f"{eps.getIterationNumber()} iteration(s)"
            )
            yield
        finally:
            eps.reset()
            eps.tol = tolerance
            eps.setDimensions(nev, ncv, mpd)
            self._rest()

    def _rest(self) -> None:
        """Ask for what every search implies, so that another choice shows as the user's."""
        self.eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_REAL)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            with own_exceptions():
                yield
        except PETSC_ERRORS as error:
            raise ValueError(
                f"SLEPc cannot work with these options: {self._options.chosen()} "
                f"({complaint(error)}). EigenProblem needs an eps_type for operators that are not "
                "Hermitian, such as krylovschur, and an eps_ncv above count. Leave the others out."
            ) from error
