"""Quadrature on the cells of a curved mesh, whatever its dimension. Calls are collective."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...arrays import padded_groups
from ..macro import MacroMesh
from . import slivers
from .arcs import Arcs
from .facets import CurvedFacets, Pieces
from .fans import Fans, fans_of
from .patches import Patches

_ROUND_OFF = 1e-13
_TALLEST = 0.2  # a taller arc gets the same 19 degrees, by when the terms fall off as a factorial
_GROWTH = 1.4  # between the numbers of points up to which subcells are padded


class Demand(NamedTuple):
    """What an integral asks of its rule.

    Attributes:
        degree: That of the integrand, or None if no other points than the rule's will do.
        definite: The degree of the polynomials whose squares must have positive integrals on each
            subcell, or None.
    """

    degree: int | None
    definite: int | None


def extra_degrees(macro: MacroMesh, dim: int) -> int:
    """How much higher a rule on entities of a dimension must be where they are curved."""
    curved = macro.curved
    if isinstance(curved, Patches):
        return slivers.extra_degrees(macro.comm, curved) if dim < macro.tdim else 0
    assert curved is not None
    # The part of a mapped polynomial that is j degrees higher is as small as the j-th power of the
    # arc's height, relative to its subcell.
    heights = np.abs(curved.in_subcell(curved.offset(curved.samples())))
    height = macro.comm.allreduce(heights.max(initial=0), op=MPI.MAX)
    return int(np.ceil(np.log(_ROUND_OFF) / np.log(min(height, _TALLEST))))


def replaces_subcells(curved: CurvedFacets) -> bool:
    """Whether `cell_pieces` take the place of the curved facets' subcells, or else add to them."""
    return isinstance(curved, Arcs)


def cell_pieces(
    macro: MacroMesh, points: NDArray, weights: NDArray, demand: Demand
) -> Iterator[Pieces]:
    """The owned cells' points that a curved boundary needs, given the reference subcell's rule."""
    curved = macro.curved
    if isinstance(curved, Arcs):
        return _on_fans(fans_of(macro, curved[curved.cells < macro.num_owned]), points, weights)
    assert isinstance(curved, Patches)
    if demand.degree is None:
        subcells, changes = slivers.volume_changes(macro, curved)
        return _on_own_rule(subcells, points, changes[:, None] * weights / weights.sum())
    if (key := (__name__, demand)) not in macro.cache:
        found = slivers.sliver_points(macro, curved, demand.degree)
        if demand.definite is not None:
            found = slivers.made_definite(macro, found, demand.definite)
        macro.cache[key] = list(_padded(found))
    return iter(macro.cache[key])


def facet_pieces(
    macro: MacroMesh, curved: CurvedFacets, s: NDArray, weights: NDArray
) -> list[Pieces]:
    """The points of a rule on some curved facets, each in a subcell whose polynomials it takes.

    An arc takes its own subcell's. But a whole tetrahedron may lie outside a concave surface, with
    next to no stiffness, and a load on the surface must act on the cells that are there.
    """
    measures, found = weights * curved.stretch(s), []
    if isinstance(curved, Patches):
        has_strayed, strays = slivers.strayed(macro, curved, s)
        measures[has_strayed] = 0
        cells, local = np.divmod(strays.subcells.astype(np.int32), 4)
        on_curved = strays.patches, s[strays.indices, None]
        own = weights[strays.indices, None] * strays.patches.stretch(on_curved[1])
        every = Pieces(0, cells, strays.points[:, None], own, on_curved=on_curved)
        found += [every.select(local == j)._replace(subcell=j) for j in range(4)]
    every = Pieces(0, curved.cells, curved.subcell_points(s), measures, on_curved=(curved, s))
    return found + [
        every.select(curved.facets == j)._replace(subcell=j) for j in range(macro.tdim + 1)
    ]


def moved_pieces(macro: MacroMesh, points: NDArray) -> Iterator[Pieces]:
    """The subcells whose own points move on a curved facet, with those points. Not collective."""
    curved = macro.curved
    if isinstance(curved, Arcs):
        yield from _on_fans(Fans.whole(curved), points, np.ones(len(points)))


def _on_fans(fans: Fans, points: NDArray, weights: NDArray) -> Iterator[Pieces]:
    for subcell in np.unique(fans.subcells.facets).tolist():
        own = fans.select(fans.subcells.facets == subcell)
        moved, jacobians = own.arcs.blend(points)
        moved = own.subcells.in_subcell(
            moved + own.arcs.simplices[:, :1] - own.subcells.simplices[:, :1]
        )
        yield Pieces(
            subcell, own.arcs.cells, moved, jacobians * own.signs[:, None] * weights, points
        )


def _on_own_rule(subcells: NDArray, points: NDArray, weights: NDArray) -> Iterator[Pieces]:
    cells, local = np.divmod(subcells.astype(np.int32), 4)
    for subcell in np.unique(local).tolist():
        own = local == subcell
        yield Pieces(subcell, cells[own], np.tile(points, (own.sum(), 1, 1)), weights[own], points)


def _padded(found: slivers.Points) -> Iterator[Pieces]:
    """Subcells with about as many points together, filled up with points that have no weight."""
    subcells, members = padded_groups(found.subcells)
    counts = (members >= 0).sum(axis=1)
    cells, local = np.divmod(subcells.astype(np.int32), 4)
    kinds = 4 * np.ceil(np.log(counts) / np.log(_GROWTH)).astype(int) + local
    for kind in np.unique(kinds).tolist():
        own = members[kinds == kind, : counts[kinds == kind].max()]
        weights, points = (
            found.weights[own] * (own >= 0),
            found.points[np.where(own < 0, own[:, :1], own)],
        )
        yield Pieces(kind % 4, cells[kinds == kind], points, weights)
