"""The eigenvalues nearest a number, for forms that need not be symmetric.

The operator (a - shift m)^-1 m has the eigenvalues 1 / (lambda - shift). We grow an invariant
subspace of it. Each search works away from that subspace and from a new random vector, so the
largest value that it finds bounds all that were still missing, copies of a repeated one too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..parallel.failures import warn_once
from .krylov import Krylov
from .ksp import SINGULAR, SingularError
from .pencil import Pencil, Shifted
from .petsc import multiply, random_vector
from .steps import USELESS

_MOST_SHIFTS = 6  # a few, in case one falls on an eigenvalue
_MOST_FAILURES = 4  # searches in a row that find nothing, each with twice the room
_CLEARANCE = 1e-3 * np.pi  # of a shift from an eigenvalue, over the spread of those that are wanted
_INFINITE = 1e-13  # of the operator's largest eigenvalue: what is left is round-off
_TIGHTENING = 1e-5  # takes the default tolerance to round-off
_TIE = 1e-8  # distances that differ by less, relatively, count as equal


class Found(NamedTuple):
    values: NDArray  # complex, nearest first
    vectors: NDArray  # (mode, free DOF), complex
    error: float
    shift: float


def nearest(pencil: Pencil, krylov: Krylov, count: int, near: complex) -> Found:
    """At least `count` modes: all that are as near as the last of those. Collective."""
    shift, stride, found = near.real, max(abs(near.real), pencil.scale), None
    for _ in range(_MOST_SHIFTS):
        move = _CLEARANCE * stride
        if pencil.at(shift).is_regular():
            found, gaps = _around(pencil, pencil.at(shift), krylov, count, near)
            # A shift that is all but an eigenvalue costs the others their digits.
            spread = max(gaps.max(), _CLEARANCE * abs(shift))
            if gaps.min() > _CLEARANCE * spread / 2 or found.error <= krylov.tolerance:
                break
            move = min(_CLEARANCE * spread, stride)
        # The scale is far too small where a form has no energy, as one that is skew.
        shift, stride = shift - move, np.sqrt(stride * max(stride, *pencil.stiffest))
    if found is None:
        raise SingularError(f"a and m have a common null space. {SINGULAR}")
    if not found.error <= USELESS:
        raise ValueError(
            f"The problem seems to have fewer than {count} finite eigenvalues, or the search did "
            "not converge. Ask for fewer, or raise eps_max_it or eps_ncv in petsc_options."
        )
    shifted = pencil.at(found.shift)
    if found.error > krylov.tolerance:
        shifted.linear.judge(found.error)
    return found if pencil.is_symmetric else _confirmed(pencil, shifted, krylov, count, near, found)


def _confirmed(
    pencil: Pencil, shifted: Shifted, krylov: Krylov, count: int, near: complex, found: Found
) -> Found:
    """The modes, once a stricter search from other vectors has given the same values.

    If the forms are not symmetric, a value with a tiny residual can still be far from any true one.
    """
    for attempt in 1, 2:
        again, gaps = _around(pencil, shifted, krylov, count, near, attempt)
        if not again.error <= USELESS:
            drift = np.inf
            continue
        # By distance, since either of two values that are equally near may come first.
        before, now = (np.abs(modes.values[:count] - near) for modes in (found, again))
        sizes = np.maximum(np.abs(again.values[:count]), gaps.max())
        found, drift = again, (np.abs(now - before) / sizes).max()
        if drift <= krylov.tolerance:
            return found
    message = (
        f"Two searches gave eigenvalues that differ by {drift:.0e}, relatively. These are very "
        "sensitive to round-off, as where convection dominates. Give a `near` that is closer to "
        "them, or change the unknown so that the forms are nearer to symmetric."
    )
    if drift > USELESS:
        raise RuntimeError(message)
    warn_once(pencil.constraints.comm, message, RuntimeWarning)
    return found


def _around(
    pencil: Pencil, shifted: Shifted, krylov: Krylov, count: int, near: complex, attempt: int = 0
) -> tuple[Found, NDArray]:
    """The modes from one shift, and its distances from them and from the closest value of all.

    Later attempts are stricter.
    """
    constraints, comm = pencil.constraints, pencil.constraints.comm
    units, errors = constraints.by_dof(krylov.mode_sizes(shifted.system)), [0.0]
    basis = images = np.zeros((0, len(units)))

    def amplify(x: NDArray) -> NDArray:
        answer = shifted.solve(multiply(pencil.m.matrix, units * x))
        errors.append(answer.error)
        return answer.y / units

    def deflate(x: NDArray) -> NDArray:
        for _ in range(2):  # the first leaves round-off
            x = x - comm.allreduce(basis @ x) @ basis
        return x

    def length(x: NDArray) -> NDArray:
        return np.sqrt(comm.allreduce((np.abs(x) ** 2).sum(axis=-1)))

    wanted, failures, reach, limit = count, 0, 0.0, np.inf
    inverses, mixing = np.zeros(0, complex), np.zeros((0, 0))
    while reach < limit * (1 - _TIE) and failures <= _MOST_FAILURES:
        # Two products leave nothing that has no mass.
        start = random_vector(
            constraints, seed=len(basis) + failures + 1 + attempt * constraints.size
        )
        for _ in range(2):
            start = deflate(amplify(deflate(start / (length(start) or 1))))
        round_off = _INFINITE * np.abs(inverses).max(initial=0)
        if len(basis) == constraints.size or length(start) <= round_off:
            reach = np.inf
            break
        room = constraints.size - len(basis)
        new, largest = krylov.dominant(
            lambda x: deflate(amplify(deflate(x))),
            start,
            min(wanted, room),
            _TIGHTENING if attempt else 1,
        )
        for x in new:
            x = deflate(x)
            if length(x) > 0.5:  # and not a vector of the basis, for which the value is 0
                basis = np.vstack([basis, x / length(x)])
                images = np.vstack([images, amplify(basis[-1])])
        failures = 0 if new else failures + 1
        inverses, mixing = np.linalg.eig(comm.allreduce(basis @ images.T))
        distances = np.sort(np.abs(shifted.shift + 1 / inverses[inverses != 0] - near))
        was_full, reach = np.isfinite(limit), 1 / largest if largest else np.inf
        limit = abs(near - shifted.shift) + np.r_[distances, [np.inf] * count][count - 1]
        wanted = 1 if new and not was_full and np.isfinite(limit) else 2 * wanted

    with np.errstate(invalid="ignore"):
        values = shifted.shift + 1 / np.where(inverses, inverses, np.nan).astype(complex)
    if reach < limit * (1 - _TIE) or np.isfinite(values).sum() < count:
        return Found(values, basis, np.inf, shifted.shift), np.array([0.0, np.inf])
    # Of a conjugate pair, the value above the real axis comes first.
    distances = np.nan_to_num(np.abs(values - near), nan=np.inf)
    order = np.lexsort((-values.imag, distances))
    order = order[distances[order] <= distances[order[count - 1]] * (1 + _TIE)]
    vectors = (mixing.T @ images)[order] / inverses[order, None]
    misfits = length(vectors - (mixing.T @ basis)[order])
    error = max(misfits.max(), *errors)
    found = Found(values[order], units * vectors, error, shifted.shift)
    return found, np.r_[np.abs(found.values - shifted.shift), 1 / np.abs(inverses).max()]


def as_real(pencil: Pencil, found: Found, count: int, near: complex) -> tuple[NDArray, NDArray]:
    """The modes of symmetric forms, ascending and orthonormal under m. Collective."""
    comm = pencil.constraints.comm
    if np.abs(found.values.imag).max() > USELESS * np.abs(found.values - near).max():
        raise ValueError(
            "a and m are both indefinite, and the eigenvalues near this number are complex. Remove "
            "the preload from a, or ask near another number."
        )
    # Round-off can make a repeated value a complex pair, whose two parts span its vectors.
    vectors = np.where(found.values.imag[:, None] < 0, found.vectors.imag, found.vectors.real)
    a, m = (
        comm.allreduce(vectors @ np.array([form.action(y) for y in vectors]).T)
        for form in (pencil.a, pencil.m)
    )
    values, signs = np.zeros(len(vectors)), np.sign(np.diag(m))
    for sign in set(signs):  # modes whose masses differ in sign are orthogonal already
        block = np.ix_(group := np.flatnonzero(signs == sign), group)
        values[group], mixing = scipy.linalg.eigh(sign * a[block], sign * m[block])
        vectors[group] = mixing.T @ vectors[group]
    chosen = np.argsort(np.abs(values - near))[:count]
    chosen = chosen[np.argsort(values[chosen])]
    return values[chosen], vectors[chosen]
