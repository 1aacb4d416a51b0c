"""The element on the reference simplex."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import cached_property, lru_cache
from math import comb
from numbers import Integral

import basix
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .cache import load_or_build
from .custom import custom_element
from .dofs import Dof, DofBlock, dof_blocks
from .mapping import Recipe, cell_factors, entity_frame, map_recipe
from .parameters import Parameters, resolve
from .polynomials import (
    barycentric,
    bernstein,
    derivative_rows,
    lowered,
    mean_rule,
    raised,
    snapped,
    symmetric_power,
)

MAX_DIM = 5000  # the C^4 tetrahedron has 3700 functions
MAX_DEGREE = 100


def create_element(
    cell: str | basix.CellType | int,
    smoothness: int,
    degree: int | None = None,
    *,
    continuity: Sequence[int] | None = None,
    split_continuity: int | None = None,
    split_point: ArrayLike | None = None,
) -> ReferenceElement:
    """Create a :math:`C^r` element on the reference simplex.

    Whatever is left out is minimal: the lowest continuity vector, then the lowest degree, then
    the highest split continuity.

    Args:
        cell: "interval", "triangle", "tetrahedron", a `basix.CellType` or any dimension.
        smoothness: The number of derivatives that are continuous between cells.
        degree: The polynomial degree k of the pieces.
        continuity: The paper's vector r: the smoothness on facets, ..., on edges, at vertices.
        split_continuity: The paper's rho, the smoothness at the split point.
        split_point: Cartesian coordinates inside the simplex. The default is the barycentre.

    Raises:
        ValueError: If the parameters are not admissible, or the element is too large to build.
        TypeError: For a parameter that is not an integer.

    Example:
        >>> ba.create_element("tetrahedron", 1).dim
        65
    """
    p = resolve(cell, smoothness, degree, continuity, split_continuity)
    if p.degree > MAX_DEGREE or p.dim > MAX_DIM:
        raise ValueError(
            f"The element with {p} is too large: it has {p.dim} functions, and the limit is "
            f"{MAX_DIM} functions and degree {MAX_DEGREE}. Use a lower smoothness or degree; "
            "`basix-alfeld info` describes an element without building it."
        )
    return _shared_element(p, _barycentric_split_point(split_point, p.tdim))


def _barycentric_split_point(point: ArrayLike | None, tdim: int) -> tuple[Fraction, ...]:
    if point is None:
        return (Fraction(1, tdim + 1),) * (tdim + 1)
    x = np.atleast_1d(np.asarray(point, dtype=float))
    if x.shape != (tdim,) or not (barycentric(x) > 1e-12).all():
        raise ValueError(
            f"split_point={x.tolist()} is not strictly inside the reference simplex. Use {tdim} "
            "positive Cartesian coordinates with a sum below 1, or None for the barycentre."
        )
    exact = [Fraction(repr(coordinate)) for coordinate in x.tolist()]
    return (Fraction(1) - sum(exact), *exact)


@lru_cache(maxsize=32)
def _shared_element(p: Parameters, split_point: tuple[Fraction, ...]) -> ReferenceElement:
    return ReferenceElement(p, split_point)


class ReferenceElement:
    """A macro element and its DOF maps. Make one with `create_element`.

    Subcell j has the split point in place of vertex j.

    Attributes:
        dim: The number of functions.
        tdim: The dimension of the simplex.
        degree: As for `create_element`, as are `smoothness`, `continuity` and `split_continuity`.
    """

    def __init__(self, parameters: Parameters, split_point: tuple[Fraction, ...]):
        self.parameters = parameters
        self.blocks = dof_blocks(parameters)
        self.tdim = parameters.tdim
        self.dim = self.blocks[-1].dofs.stop
        self.degree = parameters.degree
        self.continuity = parameters.continuity
        self.smoothness = parameters.continuity[0]
        self.split_continuity = parameters.split_continuity
        self._split = np.array(split_point, dtype=float)
        self._tables = load_or_build(parameters, split_point)

    def __repr__(self) -> str:
        return f"<Alfeld element with {self.dim} functions: {self.parameters}>"

    @property
    def split_point(self) -> NDArray:
        """The Cartesian coordinates of the split point."""
        return self._split[1:].copy()

    @property
    def subcells(self) -> NDArray:
        """The vertices of the subcells, shape (subcell, vertex, coordinate)."""
        simplices = np.tile(np.eye(self.tdim + 1)[:, 1:], (self.tdim + 1, 1, 1))
        simplices[np.diag_indices(self.tdim + 1)] = self.split_point
        return simplices

    @property
    def dofs(self) -> list[Dof]:
        """What each DOF is."""
        return [
            Dof(block.entity, tuple(derivative), tuple(moment))
            for block in self.blocks
            for derivative in block.derivatives.tolist()
            for moment in block.moments.tolist()
        ]

    @property
    def entity_dofs(self) -> list[list[list[int]]]:
        """The DOFs on each entity, by dimension and index."""
        dofs: list[list[list[int]]] = [
            [[] for _ in range(comb(self.tdim + 1, t + 1))] for t in range(self.tdim + 1)
        ]
        for block in self.blocks:
            dofs[block.entity[0]][block.entity[1]] += range(block.start, block.dofs.stop)
        return dofs

    @property
    def num_entity_dofs(self) -> list[list[int]]:
        """The number of DOFs on each entity, by dimension and index."""
        return [[len(dofs) for dofs in entities] for entities in self.entity_dofs]

    def tabulate(self, n: int, points: ArrayLike, subcell: int | None = None) -> NDArray:
        """Evaluate the basis and its derivatives up to order n.

        Args:
            n: The highest order.
            points: Shape (point, coordinate).
            subcell: Use this subcell's polynomials at every point. By default each point gets
                those of a subcell that holds it.

        Returns:
            Shape (derivative, point, function, 1), with derivatives as in `basix.index`.

        Raises:
            ValueError: For points of another shape, or an order or subcell that there is not.

        Example:
            >>> ba.create_element("triangle", 1).tabulate(1, [(0.2, 0.3)]).shape
            (3, 1, 12, 1)
        """
        x = np.asarray(points, dtype=float)
        if x.ndim != 2 or x.shape[1] != self.tdim:
            raise ValueError(f"points must have shape (count, {self.tdim}), not {x.shape}.")
        if not isinstance(n, Integral) or n < 0:
            raise ValueError(f"The derivative order n must be an integer >= 0, not {n!r}.")
        if subcell is None:
            holder = np.argmin(barycentric(x) / self._split, axis=1)
        elif isinstance(subcell, Integral) and 0 <= subcell <= self.tdim:
            holder = np.full(len(x), subcell)
        else:
            raise ValueError(f"subcell must be None or one of 0..{self.tdim}, not {subcell!r}.")
        table = np.zeros((comb(n + self.tdim, n), len(x), self.dim))
        for j in np.unique(holder):
            for order in range(n + 1):
                rows = derivative_rows(self.tdim, order)
                table[rows, holder == j] = self.derivatives(order, x[holder == j], j)
        return table[..., None]

    def derivatives(self, order: int, points: NDArray, subcell: int) -> NDArray:
        """One subcell's derivatives of exactly this order, shape (derivative, point, function)."""
        if order > self.degree:
            return np.zeros((comb(order + self.tdim - 1, order), len(points), self.dim))
        to_subcell = np.eye(self.tdim + 1)
        to_subcell[subcell] = -self._split / self._split[subcell]
        to_subcell[subcell, subcell] = 1 / self._split[subcell]
        slopes = to_subcell[1:] - to_subcell[0]
        coefficients = self._tables["pieces"][subcell][None]
        for n in range(order):
            axes, parents = lowered(self.tdim, n + 1)
            shifts = raised(self.tdim + 1, self.degree - n - 1)
            # The slopes sum to zero: taking differences first makes that exact.
            steps = coefficients[:, shifts[1:]] - coefficients[:, shifts[:1]]
            coefficients = (self.degree - n) * np.array(
                [
                    np.tensordot(slopes[a, 1:], steps[p], 1)
                    for a, p in zip(axes, parents, strict=True)
                ]
            )
        in_subcell = snapped(barycentric(points) @ to_subcell)
        return bernstein(self.degree - order, in_subcell) @ coefficients

    def cell_map(self, vertices: ArrayLike) -> NDArray:
        """The matrix M that takes the reference basis to the basis of a cell.

        With F the affine map onto the cell, its function i at F(X) is `tabulate(0, X) @ M[:, i]`.
        Two cells join smoothly if they list the vertices that they share in the same order.

        Args:
            vertices: Shape (vertex, coordinate).

        Raises:
            ValueError: If they have another shape, or span no volume.

        Example:
            >>> M = ba.create_element("triangle", 1).cell_map([(0, 0), (2, 0), (0, 2)])
            >>> M[1:3, 1:3]  # the slopes at vertex 0
            array([[2., 0.],
                   [0., 2.]])
        """
        return self.recipe.matrix(cell_factors(self.blocks, self._cell(vertices))[0])

    def apply_dofs(
        self, function: Callable[[int, NDArray, int], NDArray], vertices: ArrayLike | None = None
    ) -> NDArray:
        """The DOFs of a function, exact up to degree k. Shape (DOF, ...).

        Args:
            function: Called like `tabulate`, as `function(n, points, subcell)`. It returns shape
                (derivative, point, ...).
            vertices: Give the global DOFs of this cell, on which the function then lives.
                By default, the reference DOFs.

        Raises:
            ValueError: As for `cell_map`.

        Example:
            >>> cubic = ba.create_element("triangle", 1)
            >>> dofs = cubic.apply_dofs(cubic.tabulate)[..., 0]
            >>> print(abs(dofs - np.eye(12)).max() < 1e-12)
            True
        """
        cell = self._cell(np.eye(self.tdim + 1)[:, 1:] if vertices is None else vertices)
        values = []
        for block in self.blocks:
            directions = cell[list(block.others)] - cell[block.vertices[0]]
            if vertices is not None:
                directions = entity_frame(cell, block.vertices)
            along = symmetric_power(directions[..., 0], block.order)
            rows = derivative_rows(self.tdim, block.order)
            moments = sum(
                np.einsum(
                    "mq,gq...->gm...", weights, function(block.order, x @ cell[..., 0], j)[rows]
                )
                for j, x, weights in self.moment_rules(block)
            )
            values.append(np.concatenate(list(np.tensordot(along, moments, 1))))
        return np.concatenate(values)

    def moment_rules(
        self, block: DofBlock, subcell: int | None = None
    ) -> Iterator[tuple[int, NDArray, NDArray]]:
        """Quadrature for a block's moments: subcell, barycentric points, weights (moment, point).

        An interior block has a rule on each subcell. Others have one, on any subcell that
        touches the entity.
        """
        degree = self.degree - block.order
        points, means = mean_rule(block.entity[0], 2 * degree + 2)
        weights = self._tables[f"weights_{self.blocks.index(block)}"]
        weights = weights @ bernstein(degree, points).T * means
        if block.others:
            on_entity = points @ np.eye(self.tdim + 1)[list(block.vertices)]
            yield block.others[0] if subcell is None else subcell, on_entity, weights[:, 0]
        else:
            for j, simplex in enumerate(self.subcells):
                yield j, barycentric(points @ simplex), self._split[j] * weights[:, j]

    def to_basix(self) -> basix.finite_element.FiniteElement:
        """The element as a Basix custom element with one component for each subcell.

        Component j is subcell j's polynomial, pulled back by the affine map that fixes facet j
        and sends vertex j to the split point. Solve with `element`, not with this.

        Raises:
            ValueError: For a dimension above 3.

        Example:
            >>> ba.create_element("triangle", 1).to_basix().value_size
            3
        """
        return custom_element(self)

    @cached_property
    def recipe(self) -> Recipe:
        """Global DOFs to reference DOFs."""
        return map_recipe(self.blocks, self._tables, inverse=False)

    @cached_property
    def inverse_recipe(self) -> Recipe:
        """Reference DOFs to global DOFs."""
        return map_recipe(self.blocks, self._tables, inverse=True)

    def magnitude(self, block: DofBlock) -> float:
        """The size of a block's basis functions: their largest Bernstein coefficient."""
        return float(np.abs(self._tables["pieces"][:, :, block.dofs]).max())

    def _cell(self, vertices: ArrayLike) -> NDArray:
        x = np.asarray(vertices, dtype=float)
        if x.shape != (self.tdim + 1, self.tdim) or np.linalg.matrix_rank(x[1:] - x[0]) < self.tdim:
            raise ValueError(
                f"vertices must have shape {self.tdim + 1, self.tdim} and span a cell of "
                f"non-zero volume, not be {x.tolist()}."
            )
        return x[..., None]
