"""The eigenvalues nearest a number, for forms that need not be symmetric.

The operator (a - shift m)^-1 m has the eigenvalues 1 / (lambda - shift). We grow an invariant
subspace of it. Each search works away from that subspace and from a new random vector, so the
largest value that it finds bounds all that were still missing, copies of a repeated one too.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...parallel.failures import warn_once
from ...scalars import IS_COMPLEX
from ..accuracy.gauge import USELESS
from ..errors import SINGULAR, SingularError
from ..petsc.operators import random_vector
from ..verdict import judge_error
from .krylov import Krylov
from .pencil import Pencil
from .shifted import CLEARANCE, Shifted
from .subspace import deflated, largest_real_part, rayleigh_ritz

_MOST_SHIFTS = 6  # a few, in case one falls on an eigenvalue
_MOST_FAILURES = 4  # searches in a row that find nothing, each with twice the room
_INFINITE = 1e-13  # of the operator's largest eigenvalue: what is left is round-off
_TIGHTENING = 1e-5  # takes the default tolerance to round-off
_TIE = 1e-8  # distances that differ by less, relatively, count as equal


class Found(NamedTuple):
    """Modes, their largest relative error, and the shift that gave them."""

    values: NDArray  # complex, nearest first
    vectors: NDArray  # (mode, free DOF), complex
    error: float
    shift: complex


def nearest(pencil: Pencil, krylov: Krylov, count: int, near: complex) -> Found:
    """At least `count` modes: all that are as near as the last of those. Collective."""
    shift: Any = near if IS_COMPLEX and near.imag else near.real
    stride, found = max(abs(shift), pencil.scale), None
    for _ in range(_MOST_SHIFTS):
        move = CLEARANCE * stride
        if pencil.at(shift).is_regular():
            found, gaps = _around(pencil, pencil.at(shift), krylov, count, near)
            spread = max(gaps.max(), CLEARANCE * abs(shift))
            if gaps.min() > CLEARANCE * spread / 2 or found.error <= krylov.tolerance:
                break
            move = min(CLEARANCE * spread, stride)
        # The scale is far too small where a form has no energy, as one that is skew.
        shift, stride = shift - move, np.sqrt(stride * max(stride, *pencil.stiffest))
    if found is None:
        raise SingularError(f"a and m have a common null space. {SINGULAR}")
    if not found.error <= USELESS:
        raise ValueError(
            f"The problem seems to have fewer than {count} finite eigenvalues, or the search did "
            "not converge. Ask for fewer, or raise eps_max_it or eps_ncv in petsc_options."
        )
    judge_error(found.error, pencil.constraints, krylov.tolerance)
    if pencil.is_hermitian:
        return found
    return _confirmed(pencil, pencil.at(found.shift), krylov, count, near, found)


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
    units = shifted.units
    basis = images = np.zeros((0, len(units)))

    def amplify(x: NDArray) -> NDArray:
        return shifted.amplify(units * x) / units

    def deflate(x: NDArray) -> NDArray:
        return deflated(comm, x, basis, basis)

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
        # A vector that lies in the basis is only there because its value is now 0.
        for x in [x for x in new if length(deflate(x)) > length(x) / 2]:
            x = deflate(x)
            basis = np.vstack([basis, x / length(x)])
            images = np.vstack([images, amplify(basis[-1])])
        failures = 0 if new else failures + 1
        inverses, mixing = np.linalg.eig(comm.allreduce(basis.conj() @ images.T))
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
    leads = _TIE / 4 * np.nan_to_num(np.sign(values.imag))
    order = np.argsort(distances * (1 - leads), kind="stable")
    order = order[distances[order] <= distances[order[count - 1]] * (1 + _TIE)]
    vectors = units * (mixing.T @ images)[order] / inverses[order, None]
    steps = vectors - units * (mixing.T @ basis)[order]
    errors = map(partial(_error, pencil, shifted), values[order], vectors, steps)
    found = Found(values[order], vectors, max(errors), shifted.shift)
    return found, np.r_[np.abs(found.values - shifted.shift), 1 / np.abs(inverses).max()]


def _error(pencil: Pencil, shifted: Shifted, value: complex, y: NDArray, step: NDArray) -> float:
    """The relative error of a complex mode, to which a product with the operator took this step."""
    force, momentum = (f.action(y.real) + 1j * f.action(y.imag) for f in (pencil.a, pencil.m))
    norms = pencil.constraints.norms
    changes = np.maximum(norms(np.abs(step)), shifted.error * norms(np.abs(y)))
    return shifted.mode_error(y, value * momentum - force, changes)


def as_hermitian(
    pencil: Pencil, found: Found, count: int, near: complex
) -> tuple[NDArray, NDArray]:
    """The modes of Hermitian forms, ascending and orthonormal under m. Collective."""
    if np.abs(found.values.imag).max() > USELESS * np.abs(found.values - near).max():
        raise ValueError(
            "a and m are both indefinite, and the eigenvalues near this number are complex. Remove "
            "the preload from a, or ask near another number."
        )
    vectors, comm = found.vectors.copy(), pencil.constraints.comm
    if pencil.is_real:  # complex vectors of a repeated value may have one real part
        momenta = np.zeros_like(vectors)
        for i, y in enumerate(found.vectors):
            vectors[i] = y = largest_real_part(comm, deflated(comm, y, vectors[:i], momenta[:i]))
            momenta[i] = (momentum := pencil.m.action(y)) / comm.allreduce(y @ momentum)
        vectors = vectors.real
    values, mixing = rayleigh_ritz(pencil, vectors)
    chosen = np.argsort(np.abs(values - near))[:count]
    chosen = chosen[np.argsort(values[chosen])]
    return values[chosen], mixing[chosen] @ vectors
