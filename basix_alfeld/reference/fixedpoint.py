"""High-precision matrices: NumPy arrays of Python integers that count units of 2^-bits."""

from __future__ import annotations

from math import isqrt

import flint
import numpy as np
from numpy.typing import NDArray


def zeros(*shape: int) -> NDArray:
    return np.zeros(shape, dtype=object)


class FixedPoint:
    """Linear algebra at one precision. FLINT does the cubic work."""

    def __init__(self, bits: int):
        self.bits = bits
        self.one = 1 << bits

    def identity(self, size: int) -> NDArray:
        matrix = zeros(size, size)
        np.fill_diagonal(matrix, self.one)
        return matrix

    def clean(self, matrix: NDArray) -> NDArray:
        """Make exact zeros of what cancellation left behind."""
        return np.where(np.abs(matrix) < 1 << (self.bits // 3), 0, matrix)

    def round(self, matrix: NDArray) -> NDArray:
        return (self.clean(matrix) / self.one).astype(float)

    def multiply(self, a: NDArray, b: NDArray) -> NDArray:
        """The product, skipping rows and columns of zeros."""
        result = zeros(len(a), b.shape[1])
        inner = np.flatnonzero(a.astype(bool).any(axis=0))
        b = b[inner]
        columns = np.flatnonzero(b.astype(bool).any(axis=0))
        if len(columns):
            product = flint.fmpz_mat(a[:, inner].tolist()) * flint.fmpz_mat(b[:, columns].tolist())
            entries = np.array([int(x) >> self.bits for x in product.entries()], dtype=object)
            result[:, columns] = self.clean(entries.reshape(len(a), -1))
        return result

    def invert(self, matrix: NDArray) -> NDArray:
        size = len(matrix)
        with flint.ctx.workprec(self.bits):
            right = flint.arb_mat((self.identity(size) * self.one).tolist())
            inverse = flint.arb_mat(matrix.tolist()).solve(right, algorithm="approx")
            parts = [map(int, x.mid().man_exp()) for x in inverse.entries()]
        entries = [m << e if e >= 0 else m >> -e for m, e in parts]
        return self.clean(np.array(entries, dtype=object).reshape(size, size))

    def orthonormalise(self, gram: NDArray) -> NDArray:
        """Gram-Schmidt: the lower triangular W with W gram W^T = I."""
        weights = zeros(*gram.shape)
        for i in range(len(gram)):
            overlap = weights[:i, :i].dot(gram[:i, i]) >> self.bits
            norm = isqrt(gram[i, i] * self.one - overlap.dot(overlap))
            weights[i, :i] = -overlap.dot(weights[:i, :i]) // norm
            weights[i, i] = self.one**2 // norm
        return weights
