"""What patches add to the polyhedron's integrals, or cut off them. Calls are collective.

The straight lines from a flat face to its patch fill a sliver, whose volume has a sign. Slivers
meet one another without gaps, so every point of the solid counts once. Outside the polyhedron a
sliver takes the polynomials of its face's subcell. What it cuts off the polyhedron is taken from
the subcells in which it lies, for otherwise the energy of a function could be negative.
"""

from __future__ import annotations

from dataclasses import fields
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import geometry
from mpi4py import MPI
from numpy.typing import NDArray

from ...arrays import padded_groups, sorted_set
from ...parallel.exchange import Route
from ...reference.polynomials import barycentric, bernstein, mean_rule
from ..macro import MacroMesh, subcell_vertices
from .facets import cross_product
from .patches import Patches

_ROUND_OFF = 1e-12  # of a sliver's thickness over its face's size, and of a part of a line
_ACCURACY = 1e-11  # of a sliver's volume
_HIGHEST = 30  # the degree of Basix's economical rules on a triangle
_BENDING = 6  # the degrees that a patch adds to a piecewise polynomial, as far as they matter
_LEAST_SHARE = 1e-2  # of a subcell's stiffness that is kept, however much of it is cut off


class Points(NamedTuple):
    """Quadrature points in the owned cells."""

    subcells: NDArray  # (point,): cells of the split mesh
    points: NDArray  # (point, coordinate on the reference subcell)
    weights: NDArray


class Strays(NamedTuple):
    """Points of patches that lie in the owned subcells of other faces. Each has one row a point."""

    patches: Patches
    indices: NDArray  # of the points' parameters
    subcells: NDArray
    points: NDArray  # on the reference subcell


class _Parts(NamedTuple):
    """Parts of lines, each with the subcell that it counts for."""

    lines: NDArray
    starts: NDArray
    stops: NDArray
    ranks: NDArray
    subcells: NDArray


def sliver_points(macro: MacroMesh, patches: Patches, degree: int) -> Points:
    """The rule of the owned cells' slivers, for integrands of a polynomial degree."""
    patches = patches[patches.cells < macro.num_owned]
    s, weights = _face_rule(macro.comm, patches, degree)
    flat, lines = barycentric(s) @ patches.simplices[:, :3], patches.offset(s)
    axes = patches.axes[:, None, :2]
    slopes = patches.frame(s) - axes
    # The Jacobian of flat + t * line is a quadratic in t, which these three values fix.
    jacobians = [(cross_product(axes + t * slopes) * lines).sum(axis=2) for t in (0, 0.5, 1)]
    jacobians = np.stack(jacobians, axis=2) * patches.sense[:, None, None]
    face, point = np.nonzero(
        np.abs(jacobians).max(axis=2) > _ROUND_OFF * patches.sizes[:, None] ** 3
    )
    ends = patches.in_subcell(flat + lines - patches.simplices[:, :1])[face, point]
    flat, lines = flat[face, point], lines[face, point]
    jacobians = jacobians[face, point] * weights[point, None]

    own = 4 * patches.cells[face] + patches.facets[face]
    cuts = (ends[:, 2] > 0) | (jacobians < 0).any(axis=1)
    strays = np.flatnonzero(cuts & (barycentric(ends) < 0).any(axis=1))
    found = _crossed(macro, flat[strays], lines[strays])
    parts = _filled(found._replace(lines=strays[found.lines]), own, macro.comm.rank)

    nodes, means = mean_rule(1, 3 + degree // 3)  # the lines are short
    t = nodes[:, 0] * parts.starts[:, None] + nodes[:, 1] * parts.stops[:, None]
    quadratic = np.stack([(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)], axis=2)
    volumes = (quadratic @ jacobians[parts.lines, :, None])[..., 0]
    volumes *= (parts.stops - parts.starts)[:, None] * means
    x = flat[parts.lines, None] + t[..., None] * lines[parts.lines, None]
    send = Route(macro.comm, parts.ranks).send
    subcells = send(parts.subcells)
    points = _in_subcells(macro, subcells, send(x)).reshape(-1, 3)
    return Points(np.repeat(subcells, len(means)), points, send(volumes).ravel())


def strayed(macro: MacroMesh, patches: Patches, s: NDArray) -> tuple[NDArray, Strays]:
    """Find the points with parameters s that lie in other subcells than their patches' own.

    Returns:
        Whether each (patch, point) does, and those of all ranks that lie in this rank's subcells.
    """
    x = patches.position(s)
    own = barycentric(patches.in_subcell(x - patches.simplices[:, :1]))
    face, point = np.nonzero((own[..., 3] > _ROUND_OFF) & (own < -_ROUND_OFF).any(axis=2))
    lines = patches.offset(s)[face, point]
    found = _crossed(macro, x[face, point] - lines, lines)
    ends = np.flatnonzero(found.stops == 1)
    found = _Parts(
        *(array[ends[np.unique(found.lines[ends], return_index=True)[1]]] for array in found)
    )
    face, point, has_strayed = (
        face[found.lines],
        point[found.lines],
        np.zeros(own.shape[:2], dtype=bool),
    )
    has_strayed[face, point] = True
    send, rows = Route(macro.comm, found.ranks).send, patches[face]
    arrived = Patches(*(send(getattr(rows, field.name)) for field in fields(rows)))
    subcells = send(found.subcells)
    return has_strayed, Strays(
        arrived,
        send(point),
        subcells,
        _in_subcells(macro, subcells, send(x[face, point, None]))[:, 0],
    )


def _in_subcells(macro: MacroMesh, subcells: NDArray, x: NDArray) -> NDArray:
    """The coordinates on the reference subcell of points (subcell, point, coordinate)."""
    to_subcell = np.linalg.inv(subcell_vertices(3))[subcells % 4]
    return (macro.barycentric(subcells // 4, x) @ to_subcell)[..., 1:]


def volume_changes(macro: MacroMesh, patches: Patches) -> tuple[NDArray, NDArray]:
    """The subcells whose volumes the slivers change, and by how much. None loses all of it."""
    changes = (_shares(macro, sliver_points(macro, patches, 0))[1] - 1) * _volumes(macro)
    return np.flatnonzero(changes), changes[changes != 0]


def made_definite(macro: MacroMesh, found: Points, degree: int) -> Points:
    """A rule that gives the square of a polynomial of this degree a positive integral on a subcell.

    A flat cell with all its vertices on a concave surface lies outside the solid, and what the
    rule leaves of it is only its error. So such a subcell's rule is mixed with the flat one, just
    as far as is needed. Not collective.
    """
    flat, means = mean_rule(3, 2 * degree)
    least, (shares, wanted) = _least_eigenvalues(macro, found, degree), _shares(macro, found)
    is_weak = least < _LEAST_SHARE / 2
    kept = np.where(is_weak, 0.0, 1.0)
    is_mixed = is_weak & (shares > _LEAST_SHARE)
    kept[is_mixed] = (shares - _LEAST_SHARE / 2)[is_mixed] / (shares - least)[is_mixed]
    kept *= np.minimum(wanted / np.maximum(shares, _LEAST_SHARE), 1)
    changed = np.flatnonzero((kept < 1) | (wanted != shares))
    added = (wanted - 1 - kept * (shares - 1)) * _volumes(macro)
    return Points(
        np.r_[found.subcells, np.repeat(changed, len(means))],
        np.r_[found.points, np.tile(flat[:, 1:], (len(changed), 1))],
        np.r_[found.weights * kept[found.subcells], np.kron(added[changed], means)],
    )


def _volumes(macro: MacroMesh) -> NDArray:
    return np.repeat(macro.volumes[: macro.num_owned] / 4, 4)


def _shares(macro: MacroMesh, found: Points) -> tuple[NDArray, NDArray]:
    """How much of each owned subcell's volume a rule leaves, and how much it should.

    The rule is poor at a face between two subcells if its lines run along it. So a subcell that is
    left with too little takes it from the others of its cell.
    """
    shares = 1 + np.bincount(found.subcells, found.weights, 4 * macro.num_owned) / _volumes(macro)
    wanted = np.maximum(shares, _LEAST_SHARE).reshape(-1, 4)
    lacks, spare = wanted - shares.reshape(-1, 4), wanted - _LEAST_SHARE
    given = lacks.sum(axis=1) / np.maximum(spare.sum(axis=1), _ROUND_OFF)
    return shares, (wanted - np.minimum(given, 1)[:, None] * spare).ravel()


def _least_eigenvalues(macro: MacroMesh, found: Points, degree: int) -> NDArray:
    """For each owned subcell, the least ratio of a square's integral to its flat integral."""
    flat, means = mean_rule(3, 2 * degree)
    table = bernstein(degree, flat)
    orthonormal = np.linalg.inv(np.linalg.cholesky(table.T * means @ table)).T
    is_cut = np.isin(found.subcells, found.subcells[found.weights < 0])
    subcells, members = padded_groups(found.subcells[is_cut])
    points = barycentric(found.points[is_cut])
    weights = found.weights[is_cut][members] * (members >= 0) / _volumes(macro)[subcells, None]
    least = np.ones(4 * macro.num_owned)
    for part in np.array_split(np.argsort((members >= 0).sum(axis=1)), members.size // 50_000 + 1):
        width = (members[part] >= 0).sum(axis=1).max(initial=0)
        values = bernstein(degree, points[members[part, :width].ravel()]) @ orthonormal
        values = values.reshape(len(part), width, len(orthonormal))
        gram = values.swapaxes(1, 2) * weights[part, None, :width] @ values
        least[subcells[part]] += np.linalg.eigvalsh(gram)[:, 0]
    return least


def _face_rule(comm: MPI.Comm, patches: Patches, degree: int) -> tuple[NDArray, NDArray]:
    degree = min(max(degree + _BENDING, extra_degrees(comm, patches)), _HIGHEST)
    points, weights = basix.make_quadrature(basix.CellType.triangle, degree)
    return np.asarray(points), np.asarray(weights)


def extra_degrees(comm: MPI.Comm, patches: Patches) -> int:
    """How much higher a rule must be on patches than on flat faces.

    The part of a mapped polynomial that is j degrees higher falls as the j-th power of the angle
    by which a patch turns from its middle to its rim.
    """
    angles = 4 * patches.heights / patches.sizes
    angle = np.clip(comm.allreduce(angles.max(initial=0), op=MPI.MAX), _ACCURACY, 1)
    return 2 + int(np.ceil(np.log(_ACCURACY) / np.log(angle / 4)))


def _crossed(macro: MacroMesh, starts: NDArray, lines: NDArray) -> _Parts:
    """The parts of lines (line, coordinate) that lie in each subcell, on any rank."""
    owned = macro.vertices[..., : macro.num_owned]
    box = [owned.min(axis=(0, 2), initial=np.inf), owned.max(axis=(0, 2), initial=-np.inf)]
    lows, highs = np.transpose(macro.comm.allgather(box), (1, 0, 2))[:, :, None]
    ends = np.stack([starts, starts + lines])
    ranks, sent = np.nonzero(((ends.max(axis=0) >= lows) & (ends.min(axis=0) <= highs)).all(axis=2))
    route = Route(macro.comm, ranks)
    sources = route.send(np.c_[np.full(len(sent), macro.comm.rank), sent])
    line, first, last, subcells = _clipped(macro, route.send(starts[sent]), route.send(lines[sent]))
    back = Route(macro.comm, sources[line, 0]).send
    ranks = np.full(len(line), macro.comm.rank)
    return _Parts(*map(back, (sources[line, 1], first, last, ranks, subcells)))


def _clipped(macro: MacroMesh, starts: NDArray, lines: NDArray) -> tuple[NDArray, ...]:
    """The same on this rank alone: the line, two parameters and the subcell. Not collective."""
    line = cells = np.zeros(0, dtype=int)
    owned = np.arange(4 * macro.num_owned, dtype=np.int32)
    if len(starts) and len(owned):
        tree = geometry.bb_tree(macro.split, 3, padding=0.0, entities=owned)
        probes = starts[:, None] + np.linspace(0, 1, 4)[:, None] * lines[:, None]
        boxes = geometry.compute_collisions_points(tree, probes.reshape(-1, 3))
        probe = np.repeat(np.arange(4 * len(starts)), np.diff(boxes.offsets))
        pairs = sorted_set(probe // 4 * macro.num_owned + boxes.array // 4)
        line, cells = np.divmod(pairs, macro.num_owned)
    ends = macro.barycentric(cells, np.stack([starts, starts + lines], axis=1)[line])
    meets = (ends.max(axis=1) > 0).all(axis=1)
    line, cells, ends = line[meets], cells[meets], ends[meets]

    # In subcell j, coordinate j is not negative and is the least: (pair, end, j, inequality).
    margins = ends[:, :, None] - ends[..., None] * (1 - np.eye(4))
    at_start, rise = margins[:, 0], margins[:, 1] - margins[:, 0]
    with np.errstate(all="ignore"):
        crossings = -at_start / rise
    first = np.where(rise > 0, crossings, np.where(at_start < 0, 1, 0)).max(axis=2).clip(0)
    last = np.where(rise < 0, crossings, 1).min(axis=2).clip(None, 1)
    pair, j = np.nonzero(last - first > _ROUND_OFF)
    return line[pair], first[pair, j], last[pair, j], 4 * cells[pair] + j


def _filled(found: _Parts, own: NDArray, rank: int) -> _Parts:
    """Parts that cover each line once. What lies in no subcell counts for the line's own."""
    count = len(own)
    ends = _Parts(np.arange(count), np.ones(count), np.ones(count), np.full(count, rank), own)
    parts = _Parts(*map(np.concatenate, zip(found, ends, strict=True)))
    parts = _Parts(*(array[np.lexsort((parts.starts, parts.lines))] for array in parts))
    # A line that runs in a facet is found on both sides of it.
    reach = np.maximum.accumulate(parts.stops + 2 * parts.lines) - 2 * parts.lines
    is_first = np.diff(parts.lines, prepend=-1) > 0
    reached = np.where(is_first, 0, np.roll(reach, 1))
    starts = np.maximum(parts.starts, reached)
    gaps = _Parts(parts.lines, reached, starts, np.full(len(starts), rank), own[parts.lines])
    trimmed = parts._replace(starts=starts, stops=reach)
    both = _Parts(*map(np.concatenate, zip(trimmed, gaps, strict=True)))
    return _Parts(*(array[both.stops - both.starts > _ROUND_OFF] for array in both))
