"""The canonical interpolant: the function that has an expression's DOFs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..mesh.failures import together
from ..mesh.macro import Ancestry
from ..mesh.parallel import anywhere, lasting
from ..reference.polynomials import lowered, symmetric_power
from ..space.basis import SmoothBasis
from ..space.layout import Field, check_scalar_type, fields_of
from ..space.points import Rule, Site, arc_batches, batches, curved_site
from ..symbolic.graph import Graph
from ..symbolic.lowering import Lowering
from ..symbolic.program import Program
from .curved_data import refitted, within_arcs
from .evaluate import as_expression, at_points, mesh_of
from .smoothness import warn_of_kinks


def interpolate(u: fem.Function, expression: Any) -> None:
    """Set a function to the canonical smooth interpolant of an expression. Collective.

    Where a derivative that a DOF needs jumps between cells, the cells' values are averaged.

    Args:
        u: A function on a split mesh, or `u.sub(i)`.
        expression: A number, a UFL expression or function on that mesh or on one that it was
            refined from, or a Python function of `x` as `Function.interpolate` takes.
    """
    check_scalar_type(u)
    fields = fields_of(u.function_space)
    macro = fields[0].macro
    macro.check_unmoved()
    expression = as_data(expression, u.function_space, "The expression")
    source = mesh_of(expression) or macro
    ancestry = next((a for a in macro.ancestors() if a.macro is source), None)
    if ancestry is None:
        raise ValueError(
            "The expression is on another mesh. Use u's own mesh, or one that "
            "basix_alfeld.refine made it from."
        )
    lowering = Lowering(source)
    components = field_components(u.function_space, lowering.lower(expression))
    for field, nodes in zip(fields, components, strict=True):
        # Smooth DOFs take slopes, and so second derivatives of an expression that has first ones.
        jets = lowering.graph.jets(nodes)
        warn_of_kinks(lowering, (jet for jet in jets if sum(jet.derivative) + field.is_smooth > 1))

    array = u.x.array.copy()  # the expression may hold u itself
    for field, nodes in zip(fields, components, strict=True):
        sampler = _Sampler(lowering, None if source is macro else ancestry)
        if field.is_smooth:
            dofs = field.smooth.average(_cell_dofs(field.smooth, sampler, int(nodes[0])))
            if macro.arcs is not None:
                dofs = refitted(field.smooth, sampler(nodes), dofs)
        else:
            dofs = _ordinary_dofs(field, sampler, nodes)
        if anywhere(macro.comm, not np.isfinite(dofs).all()):
            raise ValueError(
                "The expression, or a derivative of it that is a DOF, is not finite somewhere. "
                "Remove the singularity, for example with ufl.conditional."
            )
        field.write(field.basis.with_ghosts(dofs), array)
    u.x.array[:] = array
    u.x.scatter_forward()


def is_python_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, ufl.classes.Expr)


def as_data(value: Any, V: fem.FunctionSpace, name: str) -> Any:
    """A user's data for a space, as a UFL expression. Collective."""
    if is_python_function(value):
        function = fem.Function(V.collapse()[0] if V.component() else V)
        with together(lasting(V.mesh.comm)):
            function.interpolate(within_arcs(value, function.function_space))
        function.x.scatter_forward()
        return function
    return as_expression(value, V.value_shape, name)


def field_components(V: fem.FunctionSpace, nodes: NDArray) -> list[NDArray]:
    """The entries of a value of V that belong to each of its fields."""
    return _components(V.ufl_domain(), V.ufl_element(), nodes.ravel())


def _components(domain: ufl.Mesh, element: Any, entries: NDArray) -> list[NDArray]:
    parts = element.sub_elements
    if not parts:
        return [entries]
    if element.is_symmetric:
        entries = entries.reshape(element.block_shape)[np.tril_indices(element.block_shape[0])]
    sizes = [int(np.prod(ufl.FunctionSpace(domain, e).value_shape)) for e in parts]
    pieces = zip(parts, np.split(entries, list(accumulate(sizes))), strict=False)
    return [leaf for part, piece in pieces for leaf in _components(domain, part, piece)]


def derivatives(graph: Graph, node: int, tdim: int, order: int) -> NDArray:
    """The nodes of all derivatives of one order."""
    nodes = [node]
    for n in range(1, order + 1):
        nodes = [graph.derivative(nodes[p], int(a)) for a, p in zip(*lowered(tdim, n), strict=True)]
    return np.array(nodes)


class _Sampler:
    """Evaluates nodes on a mesh, which may be a refinement of the one that they live on."""

    def __init__(self, lowering: Lowering, ancestry: Ancestry | None):
        self.lowering, self.ancestry = lowering, ancestry

    def __call__(self, nodes: NDArray) -> Callable[[Site], NDArray]:
        """A function that gives shape (node, subcell, point, cell) on a site."""
        program, ancestry = Program(self.lowering, nodes), self.ancestry

        def sample(site: Site) -> NDArray:
            if ancestry is None:
                return program(site)
            rule, count = site.rule, len(site.cells) if site.rule.scattered else 1
            points = rule.barycentric.reshape(len(rule.subcells), count, rule.shape[1], -1)
            inward = points + 1e-6 * (rule.corners.mean(axis=1)[:, None, None] - points)
            points, near = (
                (p @ ancestry.positions[site.cells]).swapaxes(1, 2) for p in (points, inward)
            )
            cells = np.broadcast_to(ancestry.cells[site.cells], points.shape[:3]).ravel()
            values = at_points(program, cells, *(p.reshape(len(cells), -1) for p in (points, near)))
            return values.T.reshape(len(nodes), *points.shape[:3])

        return sample


def _cell_dofs(
    basis: SmoothBasis, sampler: _Sampler, node: int
) -> Iterator[tuple[Site, slice, NDArray]]:
    """A node's DOFs on the owned cells, as `SmoothBasis.average` takes them."""
    macro, reference = basis.macro, basis.reference
    cells = np.arange(macro.num_owned, dtype=np.int32)
    for block in reference.blocks:
        sample = sampler(derivatives(sampler.lowering.graph, node, macro.tdim, block.order))
        for subcell, points, weights in reference.moment_rules(block):
            everywhere = Site(Rule.in_subcell(subcell, points), cells)
            for site in map(everywhere.select, batches(len(cells), len(points))):
                frames = macro.frames(site.cells, block.vertices).transpose(1, 2, 0)
                along, moments = symmetric_power(frames, block.order), weights @ sample(site)[:, 0]
                yield site, block.dofs, np.einsum("tgc,gmc->tmc", along, moments)


def _ordinary_dofs(field: Field, sampler: _Sampler, nodes: NDArray) -> NDArray:
    macro, tdim = field.macro, field.macro.tdim
    target = fem.Function(field.own_space)
    rule = Rule(tuple(range(tdim + 1)), field.own_space.element.interpolation_points)
    everywhere = Site(rule, np.arange(macro.num_owned, dtype=np.int32))
    sites = list(map(everywhere.select, batches(macro.num_owned, len(rule.points))))
    if macro.arcs is not None and field.element.is_quadrature:  # its points move with the arcs
        owned = macro.arcs[macro.arcs.cells < macro.num_owned]
        sites += [curved_site(a, rule.points)[0] for a in arc_batches(owned, len(rule.points))]
    with together(macro.comm):
        sample = sampler(nodes)
        for site in sites:
            values = sample(site).transpose(0, 3, 1, 2).reshape(len(nodes), -1)
            cells = np.ascontiguousarray(site.split_cells.T, dtype=np.int32).ravel()
            target.interpolate(lambda _, values=values: values, cells)
    return target.x.array[: field.basis.index_map.size_local]
