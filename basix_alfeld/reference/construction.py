"""Build the basis that is dual to the DOFs, in high precision, and round it once.

A piecewise polynomial is an array (piece, Bernstein coefficient, function). Piece j has the split
point in place of vertex j. Up to one factor these are the coefficients of the paper's normalised
monomials, so its operator Q is a shift of index.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from math import comb, factorial, lcm, log2

import numpy as np
from numpy.typing import NDArray

from ..progress import progress
from .dofs import Block, dof_blocks
from .fixedpoint import FixedPoint, zeros
from .parameters import Parameters
from .polynomials import lowered, multi_indices, positions, raised


def build(p: Parameters, split_point: Sequence[Fraction]) -> dict[str, NDArray]:
    """The tables of an element, for a split point in barycentric coordinates.

    Returns:
        `pieces`: the basis, shape (piece, Bernstein coefficient, DOF).
        `weights_i`: block i's orthonormal weights, shape (moment, piece, Bernstein coefficient).
            On the simplex's boundary there is one piece, the entity.
        `tangential_i`, `columns_i`: block i's moments of the derivatives that have a part along
            the entity, shape (derivative * moment, column), on the basis functions `columns_i`.
    """
    return _Construction(p, split_point).run()


class _Construction:
    def __init__(self, p: Parameters, split_point: Sequence[Fraction]):
        self.p, self.split_point = p, split_point
        self.parts = p.tdim + 1
        self.blocks = dof_blocks(p)
        self.dim = self.blocks[-1].dofs.stop
        # Gram matrices lose a few bits per degree, and thin pieces lose more.
        self.exact = FixedPoint(128 + int(p.degree * (8 - 3 * log2(min(split_point)))))
        self.label = f"Building the C^{p.continuity[0]} element with {self.dim} functions"

    def run(self) -> dict[str, NDArray]:
        exact = self.exact
        with progress(self.label, 2 * len(self.blocks) + 2) as step:
            span = self._expand(exact.identity(self.dim))
            step()
            dual = zeros(self.dim, self.dim)
            tables, tangential = {}, {}
            # In this order the matrix of the DOFs on the span is block lower triangular.
            for block in sorted(self.blocks, key=self._uses_q):
                if block.others:
                    weights, functionals = self._boundary_functionals(block)
                    tangential[block] = functionals[block.along_entity]
                    own = functionals[~block.along_entity].reshape(block.size, -1)
                    rows = exact.multiply(own, span[block.others[0]])
                else:
                    weights, rows = self._interior_dofs(block, span)
                tables[f"weights_{self.blocks.index(block)}"] = exact.round(weights)
                inverse = exact.invert(rows[:, block.dofs])
                rows[:, block.dofs] = 0
                dual[block.dofs] = -exact.multiply(inverse, exact.multiply(rows, dual))
                dual[block.dofs, block.dofs] = inverse
                step()
            del span
            basis = self._expand(dual)
            tables["pieces"] = np.array([exact.round(piece) for piece in basis])
            step()
            for i, block in enumerate(self.blocks):
                moments = np.zeros((0, self.dim))
                if block.along_entity.any():
                    functionals = tangential[block].reshape(-1, basis.shape[1])
                    moments = exact.round(exact.multiply(functionals, basis[block.others[0]]))
                tables[f"columns_{i}"] = np.flatnonzero(moments.any(axis=0))
                tables[f"tangential_{i}"] = moments[:, tables[f"columns_{i}"]]
                step()
        return tables

    def _uses_q(self, block: Block) -> bool:
        """Whether the block's part of the span is Q of a polynomial, not a polynomial."""
        return not block.others or (len(block.others) == 1 and block.order >= self.p.layers)

    def _expand(self, combination: NDArray) -> NDArray:
        """The pieces of combinations (span function, column) of the unisolvence theorem's basis."""
        p, columns = self.p, combination.shape[1]
        plain = zeros(comb(p.degree + p.tdim, p.tdim), columns)
        under_q = zeros(comb(p.split_continuity + p.tdim, p.tdim), columns)
        for block in self.blocks:
            indices = np.zeros((len(block.derivatives), len(block.moments), self.parts), dtype=int)
            indices[..., block.vertices] = block.moments
            indices[..., block.others] = block.derivatives[:, None] - p.layers * self._uses_q(block)
            target = under_q if self._uses_q(block) else plain
            target[positions(indices.reshape(-1, self.parts))] = combination[block.dofs]
        pieces = zeros(self.parts, *plain.shape)
        self._add_subdivision(pieces, plain, p.degree)
        self._add_subdivision(pieces, under_q, p.split_continuity)
        return pieces

    def _add_subdivision(self, pieces: NDArray, polynomial: NDArray, degree: int) -> None:
        """De Casteljau's algorithm at the split point. It applies Q if the degree is below k."""
        denominator = lcm(*(mu.denominator for mu in self.split_point))
        numerators = [int(mu * denominator) for mu in self.split_point]
        for level in range(degree, -1, -1):
            indices = multi_indices(self.parts, level)
            for j, unit in enumerate(np.eye(self.parts, dtype=int)):
                on_facet = indices[:, j] == 0
                rows = positions(indices[on_facet] + (self.p.degree - level) * unit)
                pieces[j, rows] += polynomial[on_facet]
            if level:
                shifts = zip(numerators, raised(self.parts, level - 1), strict=True)
                polynomial = (
                    reduce(np.add, (n * polynomial[rows] for n, rows in shifts)) // denominator
                )

    def _gram(self, rows: NDArray) -> NDArray:
        """Means over a simplex of some Bernstein polynomials times all of the same degree."""
        parts, degree = rows.shape[1], int(rows[0].sum())
        orders = range(degree + 1)
        binomials = np.array([[comb(a + b, a) for b in orders] for a in orders], dtype=object)
        gram = np.ones(1, dtype=object)
        for a, b in zip(rows.T, multi_indices(parts, degree).T, strict=True):
            gram = gram * binomials[np.ix_(a, b)]
        scale = self.exact.one * factorial(parts - 1) * factorial(degree) ** 2
        return gram * scale // factorial(2 * degree + parts - 1)

    def _boundary_functionals(self, block: Block) -> tuple[NDArray, NDArray]:
        """The weights, and the moments of every derivative along the edges of the block's order.

        The moments have shape (derivative, moment, coefficient) and act on piece `others[0]`.
        """
        degree = self.p.degree - block.order
        gram, own = self._gram(block.moments), positions(block.moments)
        weights = zeros(*gram.shape)
        weights[:, own] = self.exact.orthonormalise(gram[:, own])
        on_entity = np.zeros((gram.shape[1], self.parts), dtype=int)
        on_entity[:, block.vertices] = multi_indices(len(block.vertices), degree)
        functionals = zeros(1, len(own), len(multi_indices(self.parts, degree)))
        functionals[0][:, positions(on_entity)] = self.exact.multiply(weights[:, own], gram)

        # The vertices of the simplex in the piece's barycentric coordinates.
        j = block.others[0]
        corners = np.eye(self.parts, dtype=int).astype(object)
        corners[j] = [-mu / self.split_point[j] for mu in self.split_point]
        corners[j, j] = 1 / self.split_point[j]
        edges = corners[block.edge_ends] - corners[block.vertices[0]]
        for n in range(block.order):
            axes, parents = lowered(self.p.tdim, n + 1)
            lower = functionals
            functionals = zeros(len(axes), len(own), len(multi_indices(self.parts, degree + n + 1)))
            for functional, edge, parent in zip(functionals, edges[axes], parents, strict=True):
                for slope, columns in zip(edge, raised(self.parts, degree + n), strict=True):
                    if slope := slope * (degree + n + 1):
                        functional[:, columns] += (
                            lower[parent] * slope.numerator // slope.denominator
                        )
        return weights[:, None], functionals

    def _interior_dofs(self, block: Block, span: NDArray) -> tuple[NDArray, NDArray]:
        """The weights, and the interior DOFs of the span."""
        exact = self.exact
        gram = self._gram(multi_indices(self.parts, self.p.degree))
        bubbles = span[:, :, block.dofs].transpose(0, 2, 1)
        rows = zeros(block.size, self.dim)
        for mu, bubble, piece in zip(self.split_point, bubbles, span, strict=True):
            means = exact.multiply(exact.multiply(bubble, gram), piece)
            rows += means * mu.numerator // mu.denominator
        mixing = exact.orthonormalise(rows[:, block.dofs])
        weights = np.stack([exact.multiply(mixing, bubble) for bubble in bubbles], axis=1)
        return weights, exact.multiply(mixing, rows)
