"""The lowest eigenvalues of symmetric forms.

SLEPc finds the largest eigenvalues of (a - shift m)^-1 m, away from the modes that are known. A
vector is kept only if it passes the test of an answer. If none does, the shift moves up to the next
eigenvalue. In the end, the pivots of a - shift m must show that none was missed.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ...scalars import SCALAR
from ..accuracy.gauge import USELESS
from ..errors import thin_cell_hint
from ..petsc.operators import diagonal, random_vector
from ..verdict import judge_error
from .krylov import SLACK, Krylov
from .pencil import Pencil
from .shifted import CLEARANCE, Shifted
from .subspace import deflated, largest_real_part, rayleigh_ritz

_MOST_MOVES = 12  # of the shift, without a new mode; each gains about two digits
_CLOSE = 1e-3  # eigenvalues whose gap is this small, seen from the shift, may have mixed vectors
_MATRIX_ROUND_OFF = 1e-14  # of the terms of y^T A y, with room to spare
_RESOLUTION = 1e-8  # eigenvalues that differ by less, relatively, count as one


class Modes:
    """The eigenpairs that have passed the test of an answer. Calls are collective.

    Attributes:
        values: Ascending.
        vectors: Shape (mode, free DOF), orthonormal under m.
        error: The largest relative error of a vector.
    """

    def __init__(self, pencil: Pencil):
        self._pencil, self._comm = pencil, pencil.constraints.comm
        self.values, self.error = np.zeros(0), 0.0
        self.vectors = self._momenta = np.zeros((0, len(pencil.constraints.free)), SCALAR)

    def __len__(self) -> int:
        return len(self.values)

    def deflate(self, y: NDArray) -> NDArray:
        """y less its parts along the modes."""
        return deflated(self._comm, y, self.vectors, self._momenta)

    def offer(self, y: NDArray, shifted: Shifted, tolerance: float) -> float | None:
        """Keep y if it is a further mode, to this relative error. Returns its value if so."""
        y = self.deflate(y)
        y = largest_real_part(self._comm, y) if self._pencil.is_real else y
        force, momentum = self._pencil.a.action(y), self._pencil.m.action(y)
        stiffness, mass = self._comm.allreduce(
            np.array([np.vdot(y, force), np.vdot(y, momentum)]).real
        )
        if not mass > 0:
            return None
        value, (y, force, momentum) = stiffness / mass, np.array([y, force, momentum]) / mass**0.5
        residual, norms = value * momentum - force, self._pencil.constraints.norms
        changes = norms(self.deflate(shifted.solve(residual)[0]))
        inherited = min(self.error, tolerance) * norms(y)  # through deflation
        error = shifted.mode_error(y, residual, np.maximum(changes, inherited))
        if not error <= tolerance:
            return None
        place = int(np.searchsorted(self.values, value))
        self.values, self.error = np.insert(self.values, place, value), max(self.error, error)
        self.vectors = np.insert(self.vectors, place, y, axis=0)
        self._momenta = np.insert(self._momenta, place, momentum, axis=0)
        return value

    def separate(self, shift: float) -> None:
        """Unmix close modes that were found from this shift."""
        gaps = np.flatnonzero(np.diff(self.values) > _CLOSE * (self.values[1:] - shift))
        for group in np.split(np.arange(len(self)), gaps + 1):
            if len(group) > 1:
                self.values[group], mixing = rayleigh_ritz(self._pencil, self.vectors[group])
                self.vectors[group] = mixing @ self.vectors[group]
                self._momenta[group] = mixing @ self._momenta[group]

    def doubt(self, index: int) -> float:
        """How far the assembled matrices, which count eigenvalues, may have moved one."""
        squares, value = np.abs(self.vectors[index]) ** 2, abs(self.values[index])
        a, m = (
            self._comm.allreduce(squares @ diagonal(form.matrix))
            for form in (self._pencil.a, self._pencil.m)
        )
        return float(_RESOLUTION * value + _MATRIX_ROUND_OFF * (a + value * m))


def lowest(pencil: Pencil, krylov: Krylov, count: int) -> Modes:
    """At least `count` modes, of which the first `count` are the lowest. Collective.

    It warns or raises if they are less exact than they should be.
    """
    shift = pencil.lowest_shift()
    modes = _from_shift(pencil, krylov, count, shift)
    lower = modes.values[0] - CLEARANCE * np.ptp(modes.values)
    if modes.error > krylov.tolerance and lower < shift and pencil.below(lower) == 0:
        modes = _from_shift(pencil, krylov, count, lower)
    judge_error(modes.error, pencil.constraints, krylov.tolerance)
    return modes


def _from_shift(pencil: Pencil, krylov: Krylov, count: int, shift: float) -> Modes:
    """The search, from a shift below every eigenvalue."""
    modes, moves, reach = Modes(pencil), 0, 0.0
    lowest_shift = shift
    while moves <= _MOST_MOVES:
        last = modes.values[count - 1] - modes.doubt(count - 1) if len(modes) >= count else None
        new = list(_search(pencil, krylov, shift, modes, max(count - len(modes), 1)))
        # A Krylov space holds one vector of a repeated value, so search until none is lower.
        if last is None or min(new, default=last) < last:
            if new:
                continue
        elif _is_complete(pencil, modes, count, lowest_shift):
            return modes
        else:
            modes, shift = Modes(pencil), lowest_shift

        if pencil.multigrid and len(modes):
            raise RuntimeError(
                f"The eigensolver found {len(modes)} of {count} eigenvalues. The others are too "
                "far above those for multigrid, whose shift stays below them all. Leave out "
                "multigrid=True, or ask for fewer."
            )
        reach = reach or max(abs(shift), pencil.scale)
        nearer = pencil.approach(shift, len(modes), reach)
        if nearer is None:
            raise ValueError(
                f"The problem has fewer than {count} finite eigenvalues with m(u, u) > 0. "
                "Ask for fewer, or check the sign of m."
            )
        reach, shift, moves = abs(nearer - shift) / 16, nearer, moves + 1
        lowest_shift = lowest_shift if len(modes) else shift
    raise RuntimeError(
        f"The eigensolver did not converge, with {len(modes)} of {count} eigenvalues found. "
        "There may be no more finite ones with m(u, u) > 0, or a and m may both be indefinite. "
        "Check the sign of m. Then ask for fewer, or raise eps_max_it or eps_ncv in "
        f"petsc_options.{thin_cell_hint(pencil.constraints)}"
    )


def _is_complete(pencil: Pencil, modes: Modes, count: int, shift: float) -> bool:
    """Whether the pivots bear out that no eigenvalue lies below the last, but those found."""
    modes.separate(shift)
    if pencil.multigrid:  # which has none, and relies on the search that found nothing lower
        return True
    limit = modes.values[count - 1] - max(map(modes.doubt, range(count)))
    return (pencil.below(limit) or 0) <= np.searchsorted(modes.values, modes.values[count - 1])


def _search(
    pencil: Pencil, krylov: Krylov, shift: float, modes: Modes, wanted: int
) -> Iterator[float]:
    """Add up to `wanted` modes from just above the shift, and yield their values."""
    shifted = pencil.at(shift)
    if len(modes) == pencil.constraints.size or not shifted.is_regular():
        return
    units = shifted.units

    def amplify(x: NDArray) -> NDArray:
        return modes.deflate(shifted.amplify(modes.deflate(units * x)))

    start = random_vector(pencil.constraints, seed=len(modes) + 1)
    vectors = krylov.highest(lambda x: amplify(x) / units, start, wanted)
    tolerance = np.clip(SLACK * shifted.error, krylov.tolerance, USELESS)
    for x in vectors:
        # One more product removes what has no mass, and what the other modes left in it.
        value = modes.offer(amplify(x), shifted, tolerance)
        if value is None:
            return
        yield value
