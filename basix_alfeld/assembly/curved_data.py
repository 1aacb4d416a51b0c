"""Interpolate on curved cells from values in the domain alone.

A concave arc's chord lies outside the domain, where data may be undefined or wrong.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..mesh.curved.arcs import chords_as_arcs
from ..mesh.curved.fans import Fans
from ..mesh.macro import arc_indices, macro_mesh
from ..parallel.failures import together
from ..reference.polynomials import barycentric, lagrange_element
from ..space.basis import SmoothBasis
from ..space.layout import fields_of
from ..space.points import Site, curved_site


def refitted(basis: SmoothBasis, sample: Callable[[Site], NDArray], dofs: NDArray) -> NDArray:
    """Owned DOFs, with those of curved edges and of their cells' insides fitted anew. Collective.

    The fit is by least squares, to the values of `sample` at the curved cells' points.
    """
    macro = basis.macro
    assert macro.arcs is not None
    cells = np.unique(macro.arcs.cells[macro.arcs.cells < macro.num_owned])
    index = arc_indices(macro, macro.arcs)[cells]
    is_own = np.zeros((basis.dim, len(cells)), dtype=bool)
    for block in basis.reference.blocks:
        t, entity = block.entity
        is_own[block.dofs] = t == 2 or (t == 1 and index[:, entity] >= 0)
    cell_dofs = basis.cell_dofs[:, cells]
    others = np.where(is_own, 0, basis.with_ghosts(dofs)[cell_dofs])

    fitted, marks = basis.zeros(), basis.zeros()
    with together(macro.comm):
        if len(cells):
            sites = [_subcell_points(basis, cells, index, j) for j in range(3)]
            values = np.concatenate([sample(site)[0, 0] for site in sites]).T[..., None]
            tables = [site.rule.by_cell(basis.table(site.rule, 0)[0])[:, 0] for site in sites]
            table = np.concatenate(tables, axis=1) @ basis.cell_maps(cells)
            norms = np.linalg.norm(table, axis=1, keepdims=True)
            inverse = np.linalg.pinv(table / norms * is_own.T[:, None]) / norms.swapaxes(1, 2)
            fit = (inverse @ (values - table @ others.T[..., None]))[..., 0].T
            fitted[cell_dofs[is_own]], marks[cell_dofs[is_own]] = fit[is_own], 1
    return np.where(basis.summed(marks) > 0, basis.summed(fitted), dofs)


def _subcell_points(basis: SmoothBasis, cells: NDArray, index: NDArray, subcell: int) -> Site:
    """The Lagrange points of one subcell of each cell, moved if `index` gives it an arc."""
    macro, own = basis.macro, index[:, subcell]
    assert macro.arcs is not None
    arcs = chords_as_arcs(macro.vertices, cells, np.full(len(cells), subcell))
    arcs = replace(arcs, series=macro.arcs.series[own] * (own >= 0)[:, None, None])
    return curved_site(Fans.whole(arcs), basis.storage_rule.points)[0]


def within_arcs(function: Callable, V: fem.FunctionSpace) -> Callable:
    """What `Function.interpolate` needs to call a Python function only in the domain.

    The points of a curved subcell are moved into it, and the values there are carried back by their
    polynomial.
    """
    arcs, fields = macro_mesh(V.mesh).arcs, fields_of(V)
    if arcs is None or not all(field.is_smooth for field in fields):
        return function
    lagrange = lagrange_element(2, fields[0].stored.degree)
    moved = arcs.in_subcell(arcs.blend(np.array(lagrange.points))[0])
    subcells = 3 * arcs.cells + arcs.facets
    at_moved = np.array(lagrange.tabulate(0, moved.reshape(-1, 2)))
    at_moved = at_moved.reshape(len(arcs), lagrange.dim, lagrange.dim)

    def at_points(x: NDArray) -> NDArray:
        x = x.reshape(3, -1, lagrange.dim).copy()
        x[:2, subcells] = (barycentric(moved) @ arcs.simplices).transpose(2, 0, 1)
        given = np.array(function(x.reshape(3, -1)), dtype=float)
        values = given.reshape(len(np.atleast_2d(given)), *x.shape[1:])
        values[:, subcells] = np.linalg.solve(at_moved, values[:, subcells, :, None])[..., 0]
        return values.reshape(given.shape)

    return at_points
