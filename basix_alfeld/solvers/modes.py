"""The eigenpairs that have been found and have passed the test of an answer."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .pencil import Pencil, Shifted
from .steps import Gauge

_CLOSE = 1e-3  # eigenvalues whose gap is this small, seen from the shift, may have mixed vectors
_MATRIX_ROUND_OFF = 1e-14  # of the terms of y^T A y, with room to spare
_RESOLUTION = 1e-8  # eigenvalues that differ by less, relatively, count as one


class Modes:
    """Calls are collective.

    Attributes:
        values: Ascending.
        vectors: Shape (mode, free DOF), orthonormal under m.
        error: The largest relative error of a vector.
    """

    def __init__(self, pencil: Pencil):
        self._pencil, self._comm = pencil, pencil.constraints.comm
        self.values, self.error = np.zeros(0), 0.0
        self.vectors = self._momenta = np.zeros((0, len(pencil.constraints.free)))

    def __len__(self) -> int:
        return len(self.values)

    def deflate(self, y: NDArray) -> NDArray:
        """y less its parts along the modes. Twice, since the first leaves round-off."""
        for _ in range(2 if len(self) else 0):
            y = y - self._comm.allreduce(self._momenta @ y) @ self.vectors
        return y

    def offer(self, y: NDArray, shifted: Shifted, gauge: Gauge, tolerance: float) -> float | None:
        """Keep y if it is a further mode, to this relative error. Returns its value if so."""
        y = self.deflate(y)
        force, momentum = self._pencil.a.action(y), self._pencil.m.action(y)
        stiffness, mass = self._comm.allreduce(np.array([y @ force, y @ momentum]))
        if not mass > 0:
            return None
        value, (y, force, momentum) = stiffness / mass, np.array([y, force, momentum]) / mass**0.5
        residual = value * momentum - force
        error = gauge.error(y, residual, gauge.norms(self.deflate(shifted.solve(residual).y)))
        if not error <= tolerance:
            return None
        place = int(np.searchsorted(self.values, value))
        self.values, self.error = np.insert(self.values, place, value), max(self.error, error)
        self.vectors = np.insert(self.vectors, place, y, axis=0)
        self._momenta = np.insert(self._momenta, place, momentum, axis=0)
        return value

    def separate(self, shift: float) -> None:
        """Unmix close modes that were found from this shift, by Rayleigh and Ritz's method."""
        gaps = np.flatnonzero(np.diff(self.values) > _CLOSE * (self.values[1:] - shift))
        for group in np.split(np.arange(len(self)), gaps + 1):
            if len(group) > 1:
                vectors, momenta = self.vectors[group], self._momenta[group]
                forces = np.array([self._pencil.a.action(y) for y in vectors])
                a, m = self._comm.allreduce(np.array([vectors @ forces.T, vectors @ momenta.T]))
                self.values[group], mixing = scipy.linalg.eigh(a, m)
                self.vectors[group], self._momenta[group] = mixing.T @ vectors, mixing.T @ momenta

    def doubt(self, index: int) -> float:
        """How far the assembled matrices, which count eigenvalues, may have moved one."""
        squares, value = self.vectors[index] ** 2, abs(self.values[index])
        a, m = (
            self._comm.allreduce(squares @ np.abs(form.matrix.getDiagonal().array))
            for form in (self._pencil.a, self._pencil.m)
        )
        return float(_RESOLUTION * value + _MATRIX_ROUND_OFF * (a + value * m))
