"""The canonical interpolant: the function that has an expression's DOFs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any, TypeAlias

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import traverse_unique_terminals

from ..mesh.curved.rules import moved_pieces
from ..mesh.macro import (
    Ancestry,
    MacroMesh,
    facet_opposites,
    is_split,
    macro_mesh,
    subcell_vertices,
)
from ..mesh.split import SplitMesh
from ..parallel.exchange import anywhere, lasting, local_size, share
from ..parallel.failures import together
from ..reference.dofs import DofBlock
from ..reference.polynomials import lowered, symmetric_power
from ..scalars import IS_COMPLEX, parts
from ..space.basis import SmoothBasis, StockBasis
from ..space.layout import Field, check_scalar_type, fields_of
from ..space.points import Rule, Site, batches, from_one_side, piece_sites
from ..symbolic.graph import PARTS, Graph
from ..symbolic.lowering import Lowering
from ..symbolic.parents import parent_level
from ..symbolic.program import Program
from .curved_data import refitted, within_domain
from .evaluate import Expression, as_expression, at_points, domains_of, mesh_of
from .smoothness import warn_of_kinks
from .transfer import broken, from_unrelated, to_parent

Data: TypeAlias = Expression | Callable[[NDArray], NDArray]


def interpolate(u: fem.Function, expression: Data) -> None:
    """Set a function to the canonical smooth interpolant of an expression. Collective.

    Where a derivative that a DOF needs jumps between cells, the cells' values are averaged. At a
    seam, each side has its own.

    Args:
        u: A function on a split mesh, or `u.sub(i)`. It may be on a mesh that is not split, such
            as the parent, if the expression is on a split one.
        expression: A number, a Python function of `x` as `Function.interpolate` takes, or a UFL
            expression. That may be on u's mesh, on one that it was refined from, or on the parent
            of either. A function may also be on any other mesh that covers u's.

    Raises:
        ValueError: If the expression has the wrong shape, is not finite, or is on a mesh that
            does not cover u's.
        TypeError: If `u` is not of float64, or the expression is of another kind.

    Example:
        >>> ba.interpolate(w, x[0] ** 5)
        >>> round(6 * ba.assemble_scalar(w * dx), 12)
        1.0
    """
    check_scalar_type(u)
    V = u.function_space
    expression = (
        as_data(expression, V, "The expression") if is_split(V.ufl_domain()) else expression
    )
    domains = [] if is_python_function(expression) else domains_of(expression)
    if not is_split(V.ufl_domain()) and any(map(is_split, domains)):
        return _from_split(u, as_expression(expression, V.value_shape, "The expression"))
    fields = fields_of(V)
    macro = fields[0].macro
    macro.check_unmoved()
    for copy in (level.macro for level in macro.ancestors()):
        homes = (
            (copy.origin.macro.domain(), copy.origin.macro.parent.ufl_domain())
            if copy.origin
            else ()
        )
        if any(domain is home for domain in domains for home in homes):
            return interpolate(u, _carried_over(expression, copy))
    source = (mesh_of(expression) if any(map(is_split, domains)) else None) or macro
    ancestry = next((a for a in macro.ancestors() if a.macro is source), None)
    if ancestry is None or not all(is_split(d) or parent_level(source, d) for d in domains):
        return _from_other_mesh(u, expression)
    lowering = Lowering(source)
    components = field_components(u.function_space, lowering.lower(expression))
    for field, nodes in zip(fields, components, strict=True):
        # Smooth DOFs take slopes, and so second derivatives of an expression that has first ones.
        jets = lowering.graph.jets(nodes)
        warn_of_kinks(lowering, (jet for jet in jets if sum(jet.derivative) + field.is_smooth > 1))

    array = u.x.array.copy()  # the expression may hold u itself
    for field, nodes, view in _by_parts(lowering, fields, components, array):
        sampler = _Sampler(lowering, None if source is macro else ancestry)
        if field.is_smooth:
            dofs = field.average(_cell_dofs(field.smooth, sampler, int(nodes[0])))
            if macro.curved is not None:
                dofs = refitted(field.smooth, sampler(nodes), dofs)
        else:
            dofs = _ordinary_dofs(field, sampler, nodes)
        if anywhere(macro.comm, not np.isfinite(dofs).all()):
            raise ValueError(
                "The expression, or a derivative of it that is a DOF, is not finite somewhere. "
                "Remove the singularity, for example with ufl.conditional."
            )
        _store(field, dofs, view)
    u.x.array[:] = array
    u.x.scatter_forward()


def _carried_over(expression: Any, copy: MacroMesh) -> Any:
    """An expression on a mesh or its parents, on the copy that rebalancing made of that mesh."""
    origin = copy.origin
    assert origin is not None
    old, replaced = origin.macro, {}
    for terminal in filter(domains_of, traverse_unique_terminals(expression)):
        if not isinstance(terminal, fem.Function):
            replaced[terminal] = type(terminal)(copy.domain())
            continue
        degree, shape = terminal.ufl_element().embedded_superdegree, terminal.ufl_shape or None
        element = basix.ufl.element("DG", copy.cell_type, degree, shape=shape)
        meshes = old.user_mesh() if old.domain() else SplitMesh(old), copy.user_mesh()
        there, here = (
            fem.Function(fem.functionspace(msh, element), dtype=terminal.dtype) for msh in meshes
        )
        interpolate(there, terminal)
        (source, rows), (target, own) = _by_cell(there, old), _by_cell(here, copy)
        target[own] = origin.fetch(source[rows])
        here.x.scatter_forward()
        replaced[terminal] = here
    return ufl.replace(expression, replaced)


def _by_cell(u: fem.Function, macro: MacroMesh) -> tuple[NDArray, NDArray]:
    """A view of a function's values (node, component), and the nodes of each owned macro cell."""
    dofmap, count = u.function_space.dofmap, macro.tdim + 1
    nodes = dofmap.list[: count * macro.num_owned].reshape(-1, count * dofmap.list.shape[1])
    return u.x.array.reshape(-1, dofmap.bs), nodes


def _by_parts(
    lowering: Lowering, fields: Sequence[Field], components: Sequence[NDArray], array: NDArray
) -> Iterator[tuple[Field, NDArray, NDArray]]:
    """Each field with the nodes of each part of its value, and that part of a function's array."""
    graph, lost = lowering.graph, np.zeros(len(array))  # what a real function cannot hold
    for field, nodes in zip(fields, components, strict=True):
        count = 1 + (np.iscomplexobj(array) or any(graph.is_complex[node] for node in nodes))
        for name, view in zip(PARTS[:count], [*parts(array), lost], strict=False):
            yield field, np.array([graph.call(name, node) for node in nodes]), view
    if IS_COMPLEX and anywhere(lowering.macro.comm, lost.any()):
        raise TypeError("u is real, and the expression is complex. Take its real part.")


def _store(field: Field, owned: NDArray, array: NDArray) -> None:
    """Write a field's DOFs. An ordinary one is left as DOLFINx has it, and so is not periodic."""
    if field.is_smooth:
        field.write(field.basis.with_ghosts(owned), array)
    else:
        array[field.positions[: len(owned)]] = owned


def _from_split(u: fem.Function, expression: Any) -> None:
    """`interpolate`, to a mesh that is not split."""
    macro = mesh_of(expression)
    assert macro is not None
    macro.check_unmoved()
    if macro.parent.ufl_domain() is u.function_space.ufl_domain():
        return to_parent(u, macro, expression)
    from_unrelated(u, _as_function(expression, u.ufl_element().embedded_superdegree))


def _from_other_mesh(u: fem.Function, expression: Any) -> None:
    """`interpolate`, by values at the points that store u, to which smooth fields are fitted."""
    V, degree = u.function_space, u.ufl_element().embedded_superdegree
    values = broken(V)
    from_unrelated(values, _as_function(expression, degree))
    lowering, array = Lowering(macro_mesh(V.mesh)), u.x.array.copy()
    components = field_components(V, lowering.lower(values))
    for field, nodes, view in _by_parts(lowering, fields_of(V), components, array):
        _store(field, _fitted_dofs(field, _Sampler(lowering, None), nodes), view)
    u.x.array[:] = array
    u.x.scatter_forward()


def _as_function(expression: Any, degree: int) -> fem.Function:
    """An expression on a split mesh as a discontinuous function of at least this degree."""
    if isinstance(expression, fem.Function):
        return expression
    domains = domains_of(expression)
    if not all(d is domains[0] for d in domains) or not is_split(domains[0]):
        raise ValueError(
            "The expression is on another mesh that is not split, or on several. Interpolate it "
            "into a function there first, and pass that."
        )
    macro = macro_mesh(domains[0])
    degrees = [f.ufl_element().embedded_superdegree for f in extract_coefficients(expression)]
    shape = expression.ufl_shape or None
    element = basix.ufl.element("DG", macro.cell_type, max([degree, *degrees]), shape=shape)
    function = fem.Function(fem.functionspace(macro.user_mesh(), element))
    interpolate(function, expression)
    return function


def _fitted_dofs(field: Field, sampler: _Sampler, nodes: NDArray) -> NDArray:
    """The owned DOFs that fit an expression's values at the points that store a field."""
    if not field.is_smooth:
        return _ordinary_dofs(field, sampler, nodes)
    sample = sampler(nodes)
    return field.fit(lambda site: sample(site)[0])


def point_values(
    field: Field, lowering: Lowering, nodes: NDArray, sign: int
) -> tuple[NDArray, NDArray]:
    """The owned DOFs that are values, and an expression's values there. Collective.

    Those of a smooth field lie at the vertices of the unsplit mesh. Of the cells' values at a
    point, the sign 1 takes the greatest and -1 the least.
    """
    sampler, element, index_map = _Sampler(lowering, None), field.element, field.basis.index_map
    macro, dofs = field.macro, np.arange(index_map.size_local)
    if field.is_smooth:
        basis = field.smooth
        blocks = [b for b in basis.reference.blocks if b.entity[0] == b.order == 0]
        dofs = basis.block_dofs(blocks[0], slice(macro.sectors[0].index_map.size_local))[:, 0]
        found = (
            (site.take(basis.cell_dofs[own]), values)
            for site, own, values in _cell_dofs(basis, sampler, int(nodes[0]), blocks)
        )
    elif element.is_real or element.is_quadrature:
        return dofs, _ordinary_dofs(field, sampler, nodes)
    elif element.basix_element.interpolation_is_identity:
        assert isinstance(field.basis, StockBasis)
        sample, dofmap = sampler(nodes), field.basis.cell_dofs
        found = (
            (dofmap[site.split_cells].swapaxes(1, 2), sample(site))
            for site in _interpolation_sites(field)
        )
    else:
        raise NotImplementedError(
            f"The DOFs of {element} are not values, so it cannot have bounds."
        )
    greatest = np.full(local_size(index_map), -np.inf)
    with together(macro.comm), np.errstate(invalid="ignore"):
        for where, values in found:
            np.maximum.at(greatest, where.ravel(), sign * values.ravel())
    with np.errstate(invalid="ignore"):
        return dofs, sign * share(index_map, greatest)[dofs]


def is_python_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, ufl.classes.Expr)


def as_data(value: Any, V: fem.FunctionSpace, name: str) -> Any:
    """A user's data for a space, as a UFL expression. Collective."""
    if is_python_function(value):
        function = fem.Function(V.collapse()[0] if V.component() else V)
        with together(lasting(V.mesh.comm)):
            function.interpolate(within_domain(value, function.function_space))
        function.x.scatter_forward()
        return function
    return as_expression(value, V.value_shape, name)


def field_components(V: fem.FunctionSpace, nodes: NDArray) -> list[NDArray]:
    """The entries of a value of V that belong to each of its fields."""
    return _components(V.ufl_domain(), V.ufl_element(), nodes.ravel())


def _components(domain: ufl.Mesh, element: Any, entries: NDArray) -> list[NDArray]:
    subs = element.sub_elements
    if not subs:
        return [entries]
    if element.is_symmetric:
        entries = entries.reshape(element.block_shape)[np.tril_indices(element.block_shape[0])]
    sizes = [int(np.prod(ufl.FunctionSpace(domain, e).value_shape)) for e in subs]
    pieces = zip(subs, np.split(entries, list(accumulate(sizes))), strict=False)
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
            inward = points + 1e-6 * (rule.simplices.mean(axis=1)[:, None, None] - points)
            points, near = (
                (p @ ancestry.positions[site.cells]).swapaxes(1, 2) for p in (points, inward)
            )
            cells = np.broadcast_to(ancestry.cells[site.cells], points.shape[:3]).ravel()
            values = at_points(program, cells, *(p.reshape(len(cells), -1) for p in (points, near)))
            return values.T.reshape(len(nodes), *points.shape[:3])

        return sample


def _cell_dofs(
    basis: SmoothBasis, sampler: _Sampler, node: int, blocks: Sequence[DofBlock] = ()
) -> Iterator[tuple[Site, slice, NDArray]]:
    """A node's DOFs on the owned cells, as `SmoothBasis.average` takes them."""
    macro, reference = basis.macro, basis.reference
    cells = np.arange(macro.num_owned, dtype=np.int32)
    for block in blocks or reference.blocks:
        sample = sampler(derivatives(sampler.lowering.graph, node, macro.tdim, block.order))
        for everywhere, weights in moment_sites(basis, block, cells):
            for site in map(everywhere.select, batches(len(everywhere.cells), weights.shape[1])):
                frames = macro.frames(site.cells, block.vertices).transpose(1, 2, 0)
                along, moments = symmetric_power(frames, block.order), weights @ sample(site)[:, 0]
                yield site, block.dofs, np.einsum("tgc,gmc->tmc", along, moments)


def moment_sites(
    basis: SmoothBasis, block: DofBlock, cells: NDArray, facet: int | None = None
) -> Iterator[tuple[Site, NDArray]]:
    """The points of a block's moments in some cells, and their weights (moment, point).

    On a seam, each cell takes derivatives as their limits from its own side. If a local facet is
    given, the points belong to it, and stay on it unless it is the seam.
    """
    macro = basis.macro
    subcell = None if facet is None else int(facet_opposites(macro.tdim)[facet])
    entity = None if facet is None else tuple(range(macro.tdim))
    is_cut = macro.is_cut(block.entity, cells) & (block.order > 0)
    leaves = is_cut if facet is None else is_cut & macro.is_seam(cells, facet)
    for j, points, weights in basis.reference.moment_rules(block, subcell):
        simplex = subcell_vertices(macro.tdim)[j]
        for chosen, towards in (~is_cut, None), (leaves, simplex), (is_cut & ~leaves, simplex[:-1]):
            if chosen.any():
                own_points, own_weights = points, weights
                if towards is not None:
                    own_points, own_weights = from_one_side(points, weights, towards.mean(axis=0))
                yield (
                    Site(Rule.in_subcell(j, own_points, entity=entity), cells[chosen]),
                    own_weights,
                )


def _interpolation_sites(field: Field) -> list[Site]:
    """An ordinary field's interpolation points in the owned cells. A later site wins."""
    macro = field.macro
    rule = Rule(tuple(range(macro.tdim + 1)), field.own_space.element.interpolation_points)
    everywhere = Site(rule, np.arange(macro.num_owned, dtype=np.int32))
    sites = list(map(everywhere.select, batches(macro.num_owned, len(rule.points))))
    if field.element.is_quadrature:  # its points may move with a curved boundary
        sites += [site for own in moved_pieces(macro, rule.points) for site, _ in piece_sites(own)]
    return sites


def _ordinary_dofs(field: Field, sampler: _Sampler, nodes: NDArray) -> NDArray:
    target = fem.Function(field.own_space, dtype=np.float64)
    with together(field.macro.comm):
        sample = sampler(nodes)
        for site in _interpolation_sites(field):
            values = sample(site).transpose(0, 3, 1, 2).reshape(len(nodes), -1)
            cells = np.ascontiguousarray(site.split_cells.T, dtype=np.int32).ravel()
            target.interpolate(lambda _, values=values: values, cells)
    return target.x.array[: field.own_space.dofmap.index_map.size_local]
