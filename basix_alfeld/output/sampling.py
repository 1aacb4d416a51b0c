"""Expressions at points that each belong to one subcell, so that their jumps are kept."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..assembly.evaluate import as_tensor, mesh_of
from ..assembly.smoothness import higher_jets, warn_of_kinks
from ..mesh.curved.blending import Blending
from ..mesh.macro import subcell_vertices
from ..space.points import Rule, Site, batches
from ..symbolic.analysis import estimate_degree
from ..symbolic.lowering import Lowering
from ..symbolic.program import Program

# With a conditional, values are taken this far towards a subcell's middle. One whose edge is the
# subcell's then gives its own branch. Others are taken in place, so that a pole stays infinite.
_INWARD = 1e-10
_LEAST_CAP = 4  # the degree for curves and for what is no polynomial, if no function has more


class Sampler:
    """Some expressions on the owned cells of one split mesh. Making one is collective.

    Points are barycentric on a subcell, with the shape (cell or 1, point, vertex). On a curved mesh
    they move with their cell as it is bent to the boundary, and keep their subcell's polynomials.

    Attributes:
        shapes, is_complex: For each expression.
        degree: That of their polynomials, but no more than their functions' or 4.
    """

    def __init__(self, expressions: Sequence[Any]):
        expressions = [as_tensor(expression, "An expression") for expression in expressions]
        macro = next(filter(None, map(mesh_of, expressions)), None)
        if macro is None:
            raise ValueError(
                "No expression has a mesh. Use a function or coordinate of a split mesh."
            )
        macro.check_unmoved()
        self.macro, lowering = macro, Lowering(macro)
        nodes = [lowering.lower(expression) for expression in expressions]
        self.shapes, roots = [own.shape for own in nodes], np.concatenate(nodes, axis=None).tolist()
        self.is_complex = [any(lowering.graph.is_complex[i] for i in own.flat) for own in nodes]
        warn_of_kinks(lowering, higher_jets(lowering, roots))
        self._program = Program(lowering, roots)

        operations = {lowering.graph.nodes[i].operation for i in lowering.graph.reachable(roots)}
        self._inward = _INWARD if "where" in operations else 0

        degrees = {
            jet: lowering.field(jet).element.embedded_superdegree
            for jet in lowering.graph.jets(roots)
        }
        cap = max([_LEAST_CAP, *degrees.values()])
        curved = macro.curved_for(cap)
        self.blending = Blending(macro, curved)
        exact = max(estimate_degree(lowering.graph, root, degrees.__getitem__)[0] for root in roots)
        self.degree = cap if curved is not None else int(np.clip(exact, 1, cap))

    def positions(self, subcell: int, cells: NDArray, points: NDArray) -> NDArray:
        """Shape (cell, point, coordinate). Not collective."""
        in_cells = points @ subcell_vertices(self.macro.tdim)[subcell]
        x = in_cells @ self.macro.vertices[..., cells].transpose(2, 0, 1)
        is_bent = self.blending.is_bent[cells]
        if is_bent.any():
            own = in_cells if len(points) == 1 else in_cells[is_bent]
            x[is_bent] += self.blending.moves(cells[is_bent], own)
        return x

    def values(self, subcell: int, cells: NDArray, points: NDArray) -> NDArray:
        """Shape (cell, point, entry), with each expression's entries in turn. Not collective."""
        points = points + self._inward * (1 / points.shape[2] - points)
        count, cells = points.shape[1], cells.astype(np.int32)
        values = np.empty((len(cells), count, *self._program.shape), self._program.dtype)
        is_alike = ~self.blending.is_bent[cells] & (len(points) == 1)
        alike, others = np.flatnonzero(is_alike), np.flatnonzero(~is_alike)
        shared = Rule((subcell,), points[0, :, 1:]) if len(alike) else None
        with np.errstate(all="ignore"):
            for part in batches(len(alike), count):
                assert shared is not None
                values[alike[part]] = self._program(Site(shared, cells[alike[part]]))[:, 0].T
            for part in batches(len(others), 16 * count):
                own = others[part]
                x = self.positions(subcell, cells[own], points if len(points) == 1 else points[own])
                inside = self.macro.barycentric(cells[own], x).reshape(-1, points.shape[2])
                rule = Rule.in_subcell(subcell, inside, scattered=count)
                values[own] = self._program(Site(rule, cells[own]))[:, 0].T
        return values


@cache
def subdivision(dim: int, n: int) -> tuple[NDArray, NDArray]:
    """A simplex in n^dim parts, by Freudenthal's rule.

    Returns:
        The points (point, barycentric), and the parts (part, vertex).
    """
    corners = np.indices([n] * dim).reshape(dim, -1).T
    steps = np.eye(dim, dtype=int)[list(permutations(range(dim)))]
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    sums = (corners[:, None, None] + paths).reshape(-1, dim + 1, dim)
    lattice = np.diff(sums, prepend=0, append=n)
    lattice = lattice[(lattice >= 0).all(axis=(1, 2))]
    points, parts = np.unique(lattice.reshape(-1, dim + 1), axis=0, return_inverse=True)
    return points / n, parts.reshape(-1, dim + 1)
