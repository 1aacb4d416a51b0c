"""Build the basis that is dual to the DOFs, in high precision, and round it once.

The paper's unisolvence theorem gives one function for each DOF, the span: a Bernstein polynomial of
the whole simplex, or Q of one (see docs/theory.md). With A[i, j] the DOF i of span function j, the
basis is the span times A^-1. A is block lower triangular, so it is inverted one block at a time.

A piecewise polynomial is an array (piece, Bernstein coefficient, function). Piece j has the split
point in place of vertex j. Up to one factor these are the coefficients of the paper's normalised
monomials, so Q is a shift of index.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from math import comb, factorial, lcm, log2

import numpy as np
from numpy.typing import NDArray

from ..progress import progress
from .dofs import DofBlock, dof_blocks
from .fixedpoint import FixedPoint, zeros
from .parameters import Parameters
from .polynomials import lowered, multi_indices, positions, raised

# The precision. Gram matrices lose a few bits per degree, and more for each halving of a piece.
_SPARE_BITS, _BITS_PER_DEGREE, _BITS_PER_HALVING = 128, 8, 3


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
        lost = p.degree * (_BITS_PER_DEGREE - _BITS_PER_HALVING * log2(min(split_point)))
        self.exact = FixedPoint(_SPARE_BITS + int(lost))
        self.label = f"Building the C^{p.continuity[0]} element with {self.dim} functions"
        self.tables: dict[str, NDArray] = {}
        self._tangential: dict[DofBlock, NDArray] = {}  # functionals, until there is a basis

    def run(self) -> dict[str, NDArray]:
        with progress(self.label, 2 * len(self.blocks) + 2) as step:
            span = self._expand(self.exact.identity(self.dim))
            step()
            inverse = zeros(self.dim, self.dim)
            for block in sorted(self.blocks, key=self._uses_q):  # which makes A triangular
                self._substitute(block, self._dofs(block, span), inverse)
                step()
            del span
            basis = self._expand(inverse)
            self.tables["pieces"] = np.array([self.exact.round(piece) for piece in basis])
            step()
            for i, block in enumerate(self.blocks):
                moments = self._tangential_moments(block, basis)
                columns = self.tables[f"columns_{i}"] = np.flatnonzero(moments.any(axis=0))
                self.tables[f"tangential_{i}"] = moments[:, columns]
                step()
        return self.tables

    def _dofs(self, block: DofBlock, span: NDArray) -> NDArray:
        """A block's rows of A. Its weights and tangential functionals are kept on the way."""
        if block.others:
            weights, functionals = self._boundary_functionals(block)
            self._tangential[block] = functionals[block.along_entity]
            own = functionals[~block.along_entity].reshape(block.size, -1)
            rows = self.exact.multiply(own, span[block.others[0]])
        else:
            weights, rows = self._interior_dofs(block, span)
        self.tables[f"weights_{self.blocks.index(block)}"] = self.exact.round(weights)
        return rows

    def _substitute(self, block: DofBlock, rows: NDArray, X: NDArray) -> None:
        """Fill block i's rows of X = A^-1, as A_ii^-1 (I_i - sum over earlier j of A_ij X_j)."""
        diagonal_inverse = self.exact.invert(rows[:, block.dofs])
        earlier = self.exact.multiply(rows, X)  # the other rows of X are still zero
        X[block.dofs] = -self.exact.multiply(diagonal_inverse, earlier)
        X[block.dofs, block.dofs] = diagonal_inverse

    def _tangential_moments(self, block: DofBlock, basis: NDArray) -> NDArray:
        """Shape (derivative * moment, basis function), rounded."""
        if not block.along_entity.any():
            return np.zeros((0, self.dim))
        functionals = self._tangential[block].reshape(-1, basis.shape[1])
        return self.exact.round(self.exact.multiply(functionals, basis[block.others[0]]))

    def _uses_q(self, block: DofBlock) -> bool:
        """Whether the block's part of the span is Q of a polynomial, not a polynomial."""
        return not block.others or (len(block.others) == 1 and block.order >= self.p.layers)

    def _expand(self, combination: NDArray) -> NDArray:
        """The pieces of combinations (span function, column) of the span.

        The Bernstein index of a DOF's span function has the moment's exponents at the entity's
        vertices, and the derivative's at the others. Q adds b layers, so under it those are less b.
        """
        p, columns = self.p, combination.shape[1]
        plain = zeros(comb(p.degree + p.tdim, p.tdim), columns)
        under_q = zeros(comb(p.split_continuity + p.tdim, p.tdim), columns)
        for block in self.blocks:
            target, shift = (under_q, p.layers) if self._uses_q(block) else (plain, 0)
            indices = np.zeros((len(block.derivatives), len(block.moments), self.parts), dtype=int)
            indices[..., block.vertices] = block.moments
            indices[..., block.others] = block.derivatives[:, None] - shift
            target[positions(indices.reshape(-1, self.parts))] = combination[block.dofs]
        pieces = zeros(self.parts, *plain.shape)
        self._add_subdivision(pieces, plain, p.degree)
        self._add_subdivision(pieces, under_q, p.split_continuity)
        return pieces

    def _add_subdivision(self, pieces: NDArray, polynomial: NDArray, degree: int) -> None:
        """Add a polynomial's pieces, or if its degree is below k those of Q of it.

        Each round of de Casteljau's algorithm at the split point gives every piece one layer of
        coefficients: those on its facet. The last round's go to the split point. So a lower degree
        leaves the layers next to the facets zero, which is what Q does.
        """
        denominator = lcm(*(share.denominator for share in self.split_point))
        numerators = [int(share * denominator) for share in self.split_point]
        for level in range(degree, -1, -1):
            indices = multi_indices(self.parts, level)
            for j, unit in enumerate(np.eye(self.parts, dtype=int)):
                on_facet = indices[:, j] == 0
                layer = positions(indices[on_facet] + (self.p.degree - level) * unit)
                pieces[j, layer] += polynomial[on_facet]
            if level:  # c[a] becomes the sum over i of share_i c[a + e_i]
                neighbours = zip(numerators, raised(self.parts, level - 1), strict=True)
                total = reduce(np.add, (share * polynomial[rows] for share, rows in neighbours))
                polynomial = total // denominator

    def _gram(self, rows: NDArray) -> NDArray:
        """Means over a simplex of some Bernstein polynomials times all of the same degree n.

        In dimension t, that of B_a B_b is t! n!^2 / (2 n + t)! times each binomial(a_i + b_i, a_i).
        """
        parts, degree = rows.shape[1], int(rows[0].sum())
        orders = range(degree + 1)
        binomials = np.array([[comb(a + b, a) for b in orders] for a in orders], dtype=object)
        gram = np.ones(1, dtype=object)
        for a, b in zip(rows.T, multi_indices(parts, degree).T, strict=True):
            gram = gram * binomials[np.ix_(a, b)]
        scale = self.exact.one * factorial(parts - 1) * factorial(degree) ** 2
        return gram * scale // factorial(2 * degree + parts - 1)

    def _boundary_functionals(self, block: DofBlock) -> tuple[NDArray, NDArray]:
        """The weights, and the moments of every derivative along the edges of the block's order.

        The moments have shape (derivative, moment, coefficient) and act on piece `others[0]`.
        """
        degree = self.p.degree - block.order
        gram, own = self._gram(block.moments), positions(block.moments)
        weights = zeros(*gram.shape)
        weights[:, own] = self.exact.orthonormalise(gram[:, own])

        # First the moments of a polynomial of the derivatives' degree. They see only the entity.
        on_entity = np.zeros((gram.shape[1], self.parts), dtype=int)
        on_entity[:, block.vertices] = multi_indices(len(block.vertices), degree)
        functionals = zeros(1, len(own), len(multi_indices(self.parts, degree)))
        functionals[0][:, positions(on_entity)] = self.exact.multiply(weights[:, own], gram)

        # Then put one derivative after another in front.
        edges = self._edges_in_piece(block)
        for order in range(1, block.order + 1):
            directions, parents = lowered(self.p.tdim, order)
            functionals = np.array(
                [
                    self._after_derivative(functionals[parent], edges[direction], degree + order)
                    for direction, parent in zip(directions, parents, strict=True)
                ]
            )
        return weights[:, None], functionals

    def _edges_in_piece(self, block: DofBlock) -> NDArray:
        """The edges to `edge_ends`, in the barycentric coordinates of piece `others[0]`."""
        j = block.others[0]
        vertices = np.eye(self.parts, dtype=int).astype(object)
        vertices[j] = [-share / self.split_point[j] for share in self.split_point]
        vertices[j, j] = 1 / self.split_point[j]
        return vertices[block.edge_ends] - vertices[block.vertices[0]]

    def _after_derivative(self, functionals: NDArray, edge: NDArray, degree: int) -> NDArray:
        """Functionals (moment, coefficient) of the derivative along an edge, for this degree.

        The derivative's coefficient a is degree times the sum over i of edge_i c[a + e_i].
        """
        result = zeros(len(functionals), len(multi_indices(self.parts, degree)))
        for component, columns in zip(edge, raised(self.parts, degree - 1), strict=True):
            if weight := component * degree:
                result[:, columns] += functionals * weight.numerator // weight.denominator
        return result

    def _interior_dofs(self, block: DofBlock, span: NDArray) -> tuple[NDArray, NDArray]:
        """The weights, and the interior DOFs of the span.

        The weights are the block's own span functions, made orthonormal. The split point's
        coordinate j is piece j's share of the simplex's volume.
        """
        exact = self.exact
        gram = self._gram(multi_indices(self.parts, self.p.degree))
        bubbles = span[:, :, block.dofs].transpose(0, 2, 1)
        rows = zeros(block.size, self.dim)
        for share, bubble, piece in zip(self.split_point, bubbles, span, strict=True):
            means = exact.multiply(exact.multiply(bubble, gram), piece)
            rows += means * share.numerator // share.denominator
        mixing = exact.orthonormalise(rows[:, block.dofs])
        weights = np.stack([exact.multiply(mixing, bubble) for bubble in bubbles], axis=1)
        return weights, exact.multiply(mixing, rows)
