"""Sets of modes, as arrays (mode, free DOF): deflation, and the method of Rayleigh and Ritz."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray

from .pencil import Pencil


def deflated(comm: MPI.Comm, y: NDArray, vectors: NDArray, duals: NDArray) -> NDArray:
    """y less its parts along some vectors, which their duals measure. Collective."""
    for _ in range(2 if len(vectors) else 0):  # the first leaves round-off
        y = y - comm.allreduce(duals.conj() @ y) @ vectors
    return y


def largest_real_part(comm: MPI.Comm, y: NDArray) -> NDArray:
    """That of y times any phase. For real forms, that of a mode is one too. Collective."""
    return (y * np.exp(-0.5j * np.angle(comm.allreduce(y @ y)))).real if np.iscomplexobj(y) else y


def rayleigh_ritz(pencil: Pencil, vectors: NDArray) -> tuple[NDArray, NDArray]:
    """Unmix the modes of Hermitian forms. Collective.

    Returns:
        Their values, and the matrix that turns `vectors` into modes with m(u, u) = 1 or -1.
    """
    a, m = (
        pencil.constraints.comm.allreduce(
            vectors.conj() @ np.array([form.action(y) for y in vectors]).T
        )
        for form in (pencil.a, pencil.m)
    )
    values, mixing, signs = np.zeros(len(m)), np.zeros_like(m), np.sign(np.diag(m).real)
    for sign in set(signs):  # modes whose masses differ in sign are orthogonal already
        block = np.ix_(group := np.flatnonzero(signs == sign), group)
        values[group], mixing[block] = scipy.linalg.eigh(sign * a[block], sign * m[block])
    return values, mixing.T
