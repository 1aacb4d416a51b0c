"""PETSc's scalar type. Bases, maps, conditions and kernels are real, and take its parts in turn."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

SCALAR: Any = PETSc.ScalarType
IS_COMPLEX = np.issubdtype(SCALAR, np.complexfloating)
NUM_PARTS = 1 + IS_COMPLEX


def parts(x: NDArray) -> list[NDArray]:
    """A real array, or views of a complex one's real and imaginary part."""
    return [x.real, x.imag] if np.iscomplexobj(x) else [x]


def joined(found: Sequence[NDArray] | NDArray) -> NDArray:
    """The inverse of `parts`. An infinity in one part does not reach the other."""
    if len(found) == 1:
        return found[0]
    whole = np.empty(np.shape(found[0]), dtype=np.complex128)
    whole.real, whole.imag = found
    return whole


def by_parts(function: Callable[[NDArray], NDArray], x: NDArray) -> NDArray:
    """A linear function of real arrays, on any. If it is collective, all ranks need one dtype."""
    return joined([function(part) for part in parts(x)])
