"""Coarse levels under that of the vertices: ever fewer of them, with the same DOFs.

The vertices that stay are a maximal independent set. Each of the others takes its derivatives from
a polynomial that is fitted to those of the nearest. Where a seam cuts through a vertex, each side
is a node of its own, so the two sides of a hinge stay free to turn.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.special import factorial

from ...arrays import sorted_set
from ...conditions.constraints import Constraints
from ...parallel.exchange import Route, anywhere, global_indices, offsets
from ...reference.polynomials import multi_indices
from ...space.basis import SmoothBasis
from ...space.points import batches
from .stars import Patches
from .transfers import distributed
from .vertices import vertex_dofs

_DAMPING = 1e-6  # of the fit's terms beyond the vertices' order, which few neighbours leave open
_FALL_OFF = 2  # the power of the distance by which a neighbour's highest derivatives count less

# Takes an array over the owned nodes, and gives the entries of some global ones. Collective.
Reader = Callable[[NDArray], NDArray]


class VertexGraph:
    """Some of a mesh's vertices, and which are neighbours. Calls are collective.

    A node is a sector of a vertex. Arrays have an entry for each owned node, even if it has gone.

    Attributes:
        constraints: The free DOFs of the nodes that are left.
    """

    def __init__(self, constraints: Constraints):
        self.constraints, layout = constraints, constraints.layout
        macro, (index_map, of_cell) = layout.macro, layout.macro.sectors[0]
        self._comm, self._size = layout.comm, index_map.size_local
        self._starts = offsets(self._comm, self._size)
        self._own = self._starts[self._comm.rank] + np.arange(self._size)
        cells = of_cell[: macro.num_owned]
        route, arrived = Route.to_owners(index_map, cells.ravel())
        x = macro.vertices[..., : macro.num_owned].transpose(2, 0, 1).reshape(-1, macro.tdim)
        self._x = np.zeros((self._size, macro.tdim))
        self._x[arrived] = route.send(x)
        vertices = global_indices(macro.entities[0].index_map)[macro.entities[0].of_cell]
        self._vertices = np.zeros(self._size, dtype=np.int64)
        self._vertices[arrived] = route.send(vertices[: macro.num_owned].ravel())
        others = np.repeat(global_indices(index_map)[cells], macro.tdim + 1, axis=0)
        self._link(np.repeat(arrived, macro.tdim + 1), route.send(others).ravel())
        self._dofs = {field: vertex_dofs(layout, field) for field in layout.smooth_bases}
        self._freedom = self._count_free()

    def _link(self, nodes: NDArray, neighbours: NDArray) -> None:
        """Set the edges, from owned nodes to global ones. Each node is its own neighbour."""
        total = self._starts[-1]
        self._nodes, self._neighbours = np.divmod(
            sorted_set(nodes.astype(np.int64) * total + neighbours), total
        )

    def _reader(self, nodes: NDArray) -> Reader:
        """A function that gives these global nodes' entries of an array."""
        route, asked = Route.to_indices(self._comm, self._starts, nodes)
        return lambda values: route.reply(values[asked])

    def _count_free(self) -> NDArray:
        is_free = np.zeros(self.constraints.layout.size_local, dtype=bool)
        is_free[self.constraints.free] = True
        return np.sum([is_free[dofs].sum(axis=1) for dofs in self._dofs.values()], axis=0)

    def coarsen(self) -> tuple[PETSc.Mat, Patches]:
        """Drop most nodes.

        Returns:
            The prolongation from the new free DOFs to the old, and patches that cover the old.
        """
        fine, layout = self.constraints, self.constraints.layout
        read = self._reader(self._neighbours)
        stays = self._independent_set(read)
        roots, patches = self._nearest(stays, read), self._stars(stays, read)

        # A node that goes follows the roots of its neighbours, as in smoothed aggregation.
        nodes, others = self._nodes, read(roots)
        self._link(nodes, np.where(stays[nodes], roots[nodes], others))
        extension = self._extension()
        route, own_roots = Route.to_indices(self._comm, self._starts, roots[nodes])
        self._link(own_roots, route.send(others))

        is_kept = np.zeros(layout.size_local, dtype=bool)
        for dofs in self._dofs.values():
            is_kept[dofs[stays]] = True
        self.constraints = coarse = fine.only(is_kept)
        first = coarse.numbering.starts[self._comm.rank]
        left = distributed(fine.projector() @ extension, layout.size_local, self._comm)
        right = distributed(coarse.expander(), len(coarse.free), self._comm, first)
        prolongation = left.matMult(right)
        left.destroy(), right.destroy()
        return prolongation, patches

    def _stars(self, centres: NDArray, read: Reader) -> Patches:
        """For some nodes, the free DOFs of their neighbours."""
        layout, is_used, found = self.constraints.layout, centres[self._nodes], []
        for field, basis in layout.smooth_bases.items():
            numbering = self.constraints.numbering.fields[field]
            own = basis.entity_starts[0][: self._size]
            groups = read(np.c_[numbering.first[own], numbering.sizes[own]])
            found.append(np.c_[self._nodes, groups][is_used])
        return Patches.of_groups(*np.concatenate(found).T)

    def _independent_set(self, read: Reader) -> NDArray:
        """Luby's method. Supported nodes go first, and all sectors of a vertex stay if one does."""
        chance = np.random.default_rng(self._comm.rank).random(self._size)
        priority = chance - self._freedom
        is_open, stays = np.zeros((2, self._size), dtype=bool)
        is_open[self._nodes] = True
        while anywhere(self._comm, is_open.any()):
            is_beaten = read(np.where(is_open, priority, -np.inf)) > priority[self._nodes]
            stays |= is_open & (np.bincount(self._nodes[is_beaten], minlength=self._size) == 0)
            stays |= np.isin(self._vertices, self._vertices[stays])
            is_open[self._nodes[read(stays)]] = False
        return stays

    def _nearest(self, stays: NDArray, read: Reader) -> NDArray:
        """Each node's root: the nearest of its neighbours that stay."""
        lengths = np.linalg.norm(self._steps(read), axis=1)
        edges = np.flatnonzero(read(stays))
        edges = edges[np.argsort(-lengths[edges])]
        roots = self._own.copy()
        roots[self._nodes[edges]] = self._neighbours[edges]  # the last one wins
        return np.where(stays, self._own, roots)

    def _steps(self, read: Reader) -> NDArray:
        """The edges as vectors, the short way round any periods. Shape (edge, coordinate)."""
        steps, periods = read(self._x) - self._x[self._nodes], self.constraints.layout.macro.periods
        if len(periods):
            steps -= np.round(steps @ np.linalg.pinv(periods)) @ periods
        return steps

    def _extension(self) -> sparse.csr_array:
        """Each node's owned DOFs from the global ones of its present neighbours."""
        layout, read = self.constraints.layout, self._reader(self._neighbours)
        steps, counts = self._steps(read), np.bincount(self._nodes, minlength=self._size)
        first_edges, fits, parts = np.cumsum(counts) - counts, {}, []
        for field, basis in layout.smooth_bases.items():
            if basis not in fits:
                fits[basis] = _fits(basis, steps, first_edges, counts)
            dofs, width = self._dofs[field], fits[basis].shape[1]
            columns = read(dofs[:, 0] + layout.starts[self._comm.rank])
            rows = np.broadcast_to(dofs[self._nodes][:, :, None], fits[basis].shape)
            columns = np.broadcast_to(columns[:, None, None] + np.arange(width), rows.shape)
            parts.append((fits[basis].ravel(), rows.ravel(), columns.ravel()))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), (layout.size_local, layout.size_global))


def _fits(basis: SmoothBasis, steps: NDArray, first_edges: NDArray, counts: NDArray) -> NDArray:
    """What each neighbour's DOFs add to a node's, shape (edge, node's DOF, neighbour's DOF)."""
    tdim, order = basis.macro.tdim, basis.reference.parameters.top_order(0)
    terms = np.vstack([multi_indices(tdim, n) for n in range(2 * order + 2)])  # as Hermite's
    degrees, width = terms.sum(axis=1), basis.reference.num_entity_dofs[0][0]
    # Derivative a of the term x^b / b! is term b - a, or else zero, which comes last.
    is_term = (terms[None, :, None] - terms[:width, None, None] == terms).all(axis=3)
    lowered = np.where(is_term.any(axis=2), is_term.argmax(axis=2), -1)
    fits = np.empty((len(steps), width, width))
    for count in sorted_set(counts[counts > 0]):
        alike = first_edges[counts == count, None] + np.arange(count)
        for part in batches(len(alike), count * len(terms)):
            x = steps[alike[part]]
            lengths = np.linalg.norm(x, axis=2)
            unit = np.where(lengths.any(axis=1), lengths.mean(axis=1), 1)[:, None, None]
            powers = (x / unit)[..., None] ** np.arange(degrees[-1] + 1)
            values = np.zeros((*lengths.shape, len(terms) + 1))
            values[..., :-1] = powers[..., np.arange(tdim), terms].prod(axis=3)
            values[..., :-1] /= factorial(terms).prod(axis=1)
            data = values[..., lowered]  # (node, neighbour, DOF, term)
            distances = np.where(lengths > 0, lengths / unit[..., 0], 1)[..., None]
            weights = distances ** (2 * (degrees[:width] - order - _FALL_OFF))
            weighted = (weights[..., None] * data).reshape(len(x), -1, len(terms)).swapaxes(1, 2)
            normal = weighted @ data.reshape(len(x), -1, len(terms))
            normal += np.diag(_DAMPING * (degrees > order))
            found = np.linalg.solve(normal, weighted)[:, :width].reshape(-1, width, count, width)
            rescaled = unit ** (degrees[:width] - degrees[:width, None])
            fits[alike[part]] = found.swapaxes(1, 2) * rescaled[:, None]
    return fits
