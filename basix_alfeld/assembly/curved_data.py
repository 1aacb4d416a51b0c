"""Interpolate on curved cells from values in the domain alone.

A concave arc's chord lies outside the domain, where data may be undefined or wrong.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..mesh.curved.facets import Pieces
from ..mesh.curved.rules import moved_pieces
from ..mesh.macro import curved_indices, macro_mesh, subcell_vertices
from ..parallel.failures import together
from ..reference.polynomials import barycentric, lagrange_element
from ..scalars import SCALAR
from ..space.basis import SmoothBasis
from ..space.layout import fields_of
from ..space.points import Rule, Site


def refitted(basis: SmoothBasis, sample: Callable[[Site], NDArray], dofs: NDArray) -> NDArray:
    """Owned DOFs, with those of curved edges and of their cells' insides fitted anew. Collective.

    The fit is by least squares, to the values of `sample` at the curved cells' points.
    """
    macro = basis.macro
    moved = list(moved_pieces(macro, basis.storage_rule.points))
    cells = np.unique(np.concatenate([np.zeros(0, np.int32), *(own.cells for own in moved)]))
    cells = cells[cells < macro.num_owned]
    index = curved_indices(macro, macro.curved)[cells]
    is_own = np.zeros((basis.dim, len(cells)), dtype=bool)
    for block in basis.reference.blocks:
        t, entity = block.entity
        is_own[block.dofs] = t == macro.tdim or (t == macro.tdim - 1 and index[:, entity] >= 0)
    cell_dofs = basis.cell_dofs[:, cells]
    others = np.where(is_own, 0, basis.with_ghosts(dofs)[cell_dofs])

    fitted, marks = basis.zeros(), basis.zeros()
    with together(macro.comm):
        if len(cells):
            sites = [_subcell_points(basis, cells, moved, j) for j in range(macro.tdim + 1)]
            values = np.concatenate([sample(site)[0, 0] for site in sites]).T[..., None]
            tables = [site.rule.by_cell(basis.table(site.rule, 0)[0])[:, 0] for site in sites]
            table = np.concatenate(tables, axis=1) @ basis.cell_maps(cells)
            norms = np.linalg.norm(table, axis=1, keepdims=True)
            inverse = np.linalg.pinv(table / norms * is_own.T[:, None]) / norms.swapaxes(1, 2)
            fit = (inverse @ (values - table @ others.T[..., None]))[..., 0].T
            fitted[cell_dofs[is_own]], marks[cell_dofs[is_own]] = fit[is_own], 1
    return np.where(basis.summed(marks) > 0, basis.summed(fitted), dofs)


def _subcell_points(basis: SmoothBasis, cells: NDArray, moved: list[Pieces], subcell: int) -> Site:
    """The Lagrange points of one subcell of each cell, or those that are moved in their place."""
    points = np.tile(basis.storage_rule.points, (len(cells), 1, 1))
    for own in (own.select(np.isin(own.cells, cells)) for own in moved if own.subcell == subcell):
        points[np.searchsorted(cells, own.cells)] = own.points
    return Site(
        Rule((subcell,), points.reshape(-1, points.shape[2]), scattered=points.shape[1]), cells
    )


def within_domain(function: Callable, V: fem.FunctionSpace) -> Callable:
    """What `Function.interpolate` needs to call a Python function only in the domain.

    The points of a curved subcell are moved into it, and the values there are carried back by their
    polynomial.
    """
    macro, fields = macro_mesh(V.mesh), fields_of(V)
    if macro.curved is None or not all(field.is_smooth for field in fields):
        return function
    tdim, lagrange = macro.tdim, lagrange_element(macro.tdim, fields[0].stored.degree)
    moved = list(moved_pieces(macro, np.array(lagrange.points)))

    def at_points(x: NDArray) -> NDArray:
        x = x.reshape(3, -1, tdim + 1, lagrange.dim).copy()
        for own in moved:
            weights = barycentric(own.points) @ subcell_vertices(tdim)[own.subcell]
            x[:tdim, own.cells, own.subcell] = np.einsum(
                "cqv,vxc->xcq", weights, macro.vertices[..., own.cells]
            )
        given = np.array(function(x.reshape(3, -1)), dtype=SCALAR)
        values = given.reshape(len(np.atleast_2d(given)), *x.shape[1:])
        for own in moved:
            table = np.array(lagrange.tabulate(0, own.points.reshape(-1, tdim)))
            table, sampled = (
                table.reshape(-1, lagrange.dim, lagrange.dim),
                values[:, own.cells, own.subcell],
            )
            values[:, own.cells, own.subcell] = np.linalg.solve(table, sampled[..., None])[..., 0]
        return values.reshape(given.shape)

    return at_points
