"""Bend whole cells to a curved boundary, so that they tile the true domain. Only output needs that.

Each vertex, edge and face of a curved facet adds what the lower ones have left of its offset. That
is a bubble on the entity, which fades towards the cell's other vertices (Gordon and Hall's
transfinite blending). It depends on the entity alone, so neighbours meet without a gap.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

from ...parallel.exchange import local_size, share
from ...reference.polynomials import barycentric, lagrange_element, sub_simplices
from ..macro import MacroMesh, facet_entities
from .facets import CurvedFacets

_DEGREE = 8  # of the bubbles, which then follow the coarsest hole to 1e-5 of its radius


class Blending:
    """How far the points of owned cells move. Making one is collective.

    Attributes:
        is_bent: For each owned cell, whether it touches a curved facet.
    """

    def __init__(self, macro: MacroMesh, curved: CurvedFacets | None):
        self.is_bent = np.zeros(macro.num_owned, dtype=bool)
        self._bubbles: list[tuple[list[int], NDArray]] = []  # values (bent cell, node, coordinate)
        if curved is None:
            return
        curved = curved[curved.cells < macro.num_owned]
        for t in range(macro.tdim):
            rows, offsets = _entity_offsets(macro, curved, t)
            if t == 0:
                self.is_bent = (rows >= 0).any(axis=1)
                self._rows = np.cumsum(self.is_bent) - 1  # of each bent cell in the bubbles
                cells = np.flatnonzero(self.is_bent)
            for entity, own in zip(sub_simplices(macro.tdim, t), rows[cells].T, strict=True):
                nodes = _inner_nodes(t) @ np.eye(macro.tdim + 1)[list(entity)]
                left = offsets[own] - self.moves(cells, nodes[None])
                self._bubbles.append((list(entity), left * (own >= 0)[:, None, None]))

    def moves(self, cells: NDArray, points: NDArray) -> NDArray:
        """From points (cell or 1, point, barycentric) of bent cells, (cell, point, coordinate)."""
        rows = self._rows[cells]
        total = np.zeros((len(cells), points.shape[1], points.shape[2] - 1))
        for entity, values in self._bubbles:
            used = np.flatnonzero(values[rows].any(axis=(1, 2)))
            if len(used):
                own = points[used if len(points) > 1 else slice(None)][..., entity]
                nearness = own.sum(axis=2, keepdims=True)
                on_entity = own / np.where(nearness > 0, nearness, 1)
                total[used] += nearness ** len(entity) * _bubbles(on_entity) @ values[rows[used]]
        return total


def _entity_offsets(macro: MacroMesh, curved: CurvedFacets, t: int) -> tuple[NDArray, NDArray]:
    """The offsets at the inner nodes of the curved facets' entities of a dimension. Collective.

    Returns:
        Each (owned cell, entity)'s row, or -1. And the rows, shape (row, node, coordinate).
    """
    tdim, (index_map, of_cell) = macro.tdim, macro.parent_entities[t]
    entities = of_cell[curved.cells[:, None], facet_entities(tdim, t)[curved.facets]]
    offsets = np.full((local_size(index_map), len(_inner_nodes(t)), tdim), -np.inf)
    for corners, own in zip(sub_simplices(tdim - 1, t), entities.T, strict=True):
        offsets[own] = curved.offset((_inner_nodes(t) @ np.eye(tdim)[list(corners)])[:, 1:])
    offsets = share(index_map, offsets)
    is_curved = np.isfinite(offsets[:, 0, 0])
    rows = np.where(is_curved, np.cumsum(is_curved) - 1, -1)[of_cell[: macro.num_owned]]
    return rows, np.concatenate([offsets[is_curved], np.zeros((1, *offsets.shape[1:]))])


@cache
def _inner_nodes(t: int) -> NDArray:
    """The Lagrange points inside a simplex, shape (node, barycentric)."""
    if t == 0:
        return np.ones((1, 1))
    element = lagrange_element(t, _DEGREE)
    return barycentric(np.array(element.points))[element.entity_dofs[t][0]]


def _bubbles(points: NDArray) -> NDArray:
    """The Lagrange functions of `_inner_nodes` at points (..., barycentric), shape (..., node)."""
    if (t := points.shape[-1] - 1) == 0:
        return np.ones_like(points)
    element = lagrange_element(t, _DEGREE)
    table = np.asarray(element.tabulate(0, np.ascontiguousarray(points[..., 1:].reshape(-1, t))))
    return table[0, :, element.entity_dofs[t][0], 0].T.reshape(*points.shape[:-1], -1)
