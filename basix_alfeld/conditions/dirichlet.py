"""Conditions on normal derivatives over facets."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl.algorithms.analysis import extract_type

from ..assembly.interpolate import Data, as_data, field_components, is_python_function
from ..assembly.smoothness import kinks, warn_of_kinks
from ..internals import unwrap
from ..mesh.curved.arcs import Arcs
from ..mesh.curved.bending import inherited, with_ghosts
from ..mesh.curved.facets import MORE_FACETS, CurvedFacets, place_of
from ..mesh.curved.outline import Outline, too_coarse
from ..mesh.macro import (
    HIGHEST_CURVED_DEGREE,
    Ancestry,
    MacroMesh,
    curved_indices,
    facet_opposites,
    spanned_entities,
)
from ..mesh.surface import Surface, coarsened
from ..mesh.tags import on_macro_cells
from ..parallel.exchange import anywhere
from ..parallel.failures import together, warn_once
from ..reference.polynomials import mean_rule
from ..space.equations import Equations
from ..space.layout import Field, fields_of
from ..space.points import Rule, Site
from ..symbolic.graph import Jet
from ..symbolic.lowering import Lowering
from ..symbolic.program import Program
from .condition import Condition, Tie
from .curved import CurvedConditions
from .directions import Direction, parts_of
from .flat import FlatConditions

# The interpolant of any Python function has small kinks. Kinks of this size mean that it jumps.
_LEAST_JUMP = 0.05
_ROUND_OFF = 1e-12
_THIN_WALL = 0.06  # a face's height over its cell's; a clamped wall is 1% off at 0.05, 30% at 0.1
_SURE_NORMAL = 1e-4  # a tilt; ten times as much can hold a tenth of a rigid spin
_FEWEST_SIDES = 7  # of a polygon with one edge a side that is more likely meant as a circle

ConditionData: TypeAlias = Data | Mapping[int, Data]  # the second by order of derivative


def dirichletbc(
    V: fem.FunctionSpace,
    value: ConditionData = 0,
    *,
    orders: Iterable[int],
    facets: ArrayLike | None = None,
    direction: Direction = None,
    curved: bool = False,
) -> DirichletBC:
    """Prescribe normal derivatives on facets. Collective.

    Where conditions disagree at a shared vertex or edge, the later one in `bcs` wins.

    Args:
        V: A smooth space, or `W.sub(i)` for a part or a component of one.
        value: A number, `fem.Constant`, UFL expression, `fem.Function` or Python function of `x`,
            whose normal derivatives are taken. Or a dict that gives the outward normal derivative
            of each order its own data; orders that it leaves out get zero.
        orders: (0, 1) clamps a plate, (0,) supports it and (1,) guides it.
        facets: Local facets of the split mesh, inside the domain too. By default, the boundary.
        direction: For a space of vectors, the only part that is fixed: "normal", "tangential" or a
            constant vector. `value` is still a vector, or 0.
        curved: Straight facets stand for a smooth curve through their vertices, with corners where
            it turns by 44 degrees or more. This is second-order accurate. A mesh that
            `alfeld_split` has curved needs no flag, and keeps the element's full order.

    Raises:
        ValueError: For an order above the smoothness, data of the wrong shape, facets that are
            none or not those of the unsplit mesh, or a direction that the space does not have.
        TypeError: For orders that are not integers, or data of another kind.
        NotImplementedError: For a support other than a clamp on a polyhedron that stands for a
            curved solid.

    Example:
        >>> tilted = ba.dirichletbc(V, x[0], orders=(0,))
        >>> plane = ba.LinearProblem(a, None, bcs=[tilted]).solve()
        >>> ba.evaluate(plane, [(0.3, 0.6)]).round(10)
        array([0.3])
    """
    return DirichletBC(V, value, orders, facets, curved, direction)


def smooth_fields(V: fem.FunctionSpace) -> list[Field]:
    """The fields of a space on which this package's conditions may act. Collective."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"The first argument must be the function space, not a {type(V).__name__}.")
    fields = fields_of(V)
    fields[0].macro.check_unmoved()
    if not all(field.is_smooth for field in fields):
        raise ValueError(
            "The space has an ordinary element. Pass the smooth part as W.sub(i), and use "
            "dolfinx.fem.dirichletbc for the ordinary part."
        )
    return fields


class _Support(NamedTuple):
    """A condition's facets on one mesh, those of ghost cells too."""

    surface: Surface
    straight: NDArray  # (cell, facet)
    curved: list[tuple[CurvedFacets, bool]]  # each with whether the domain ends at their chords


class DirichletBC(Condition):
    """A condition on normal derivatives, for `bcs=` and `reaction`. Make one with `dirichletbc`."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        value: Any,
        orders: Any,
        facets: ArrayLike | None,
        curved: bool,
        direction: Direction = None,
    ):
        fields = smooth_fields(V)
        macro = self._macro = fields[0].macro
        self.function_space, self.curved = V, bool(curved)
        self.orders = _checked_orders(orders, min(f.element.reference.smoothness for f in fields))
        self.marked = _marked_facets(macro, facets)
        self._parts = parts_of(V, fields, direction)
        self.joined_fields = [part.fields for part in self._parts]
        self._degree = V.ufl_element().embedded_superdegree

        self.set_value(value)
        self._surface = Surface(macro, self.marked, self.curved, self._degree)
        self._form_order: int | None = None
        self._support = self._support_on(macro.ancestors()[0])
        self.is_curved = anywhere(macro.comm, any(len(own) for own, _ in self._support.curved))
        self.depends_on_form = anywhere(
            macro.comm, any(len(own) and at_chords for own, at_chords in self._support.curved)
        )
        self._check_surface()
        if macro.tdim == 2:
            self._check_corners()
        elif self.is_curved:
            self._check_patches()

    def set_value(self, value: Any) -> None:
        V, macro = self.function_space, self._macro
        self._by_order = isinstance(value, Mapping)
        if self._by_order and not set(value) <= set(self.orders):
            raise ValueError(
                f"The data has the orders {tuple(value)}, but orders={self.orders}. "
                "Add them to orders or leave them out of the data."
            )
        self.lowering = Lowering(macro)
        self.lowering.is_curved |= self.curved and macro.tdim == 2
        given = value if self._by_order else {None: value}
        given = {j: as_data(g, V, "The boundary value") for j, g in given.items()}
        lowered = {j: self.lowering.lower(g) for j, g in given.items()}
        self._data = {j: [int(c[0]) for c in field_components(V, g)] for j, g in lowered.items()}
        self.value = value
        if is_python_function(value) and any(
            size > _LEAST_JUMP for _, size in kinks(self.lowering, self._slopes_used())
        ):
            message = (
                "The Python function jumps or is too rough for this mesh: its interpolant has "
                "kinks, and so wrong slopes. Give a UFL expression, or each order's data in a dict."
            )
            warn_once(macro.comm, message)
        has_sign = any(j and j % 2 and any(nodes) for j, nodes in self._data.items())
        if has_sign and anywhere(macro.comm, (self.marked & ~macro.exterior).any()):
            raise ValueError(
                "Facets inside the domain have no outward normal, so a dict cannot give odd orders "
                "there. Pass one expression whose derivatives are the data."
            )

        if any(map(self._turns_with_the_normal, given.values())):
            raise ValueError(
                "Facets inside the domain have no outward normal, and this data changes with the "
                "sign of FacetNormal. Write the direction that is meant as a vector."
            )

    def _turns_with_the_normal(self, data: Any) -> bool:
        """Whether some data differs between the two sides of inner facets. Collective."""
        macro, is_inner = self._macro, self.marked & ~self._macro.exterior
        normals = {n: -n for n in extract_type(data, ufl.FacetNormal)}
        if not (normals and anywhere(macro.comm, is_inner.any())):
            return False
        both = self.lowering.lower(ufl.as_tensor([data, ufl.replace(data, normals)]))
        program, differs = Program(self.lowering, both), False
        points = np.pad(mean_rule(macro.tdim - 1, 2)[0][:, 1:], ((0, 0), (0, 1)))
        with together(macro.comm):
            for facet, subcell in enumerate(facet_opposites(macro.tdim).tolist()):
                cells = np.flatnonzero(is_inner[:, facet]).astype(np.int32)
                rule = Rule((subcell,), points, entity=tuple(range(macro.tdim)))
                if len(cells):
                    own, other = program(Site(rule, cells))
                    differs |= np.abs(own - other).max() > _ROUND_OFF * np.abs(own).max()
        return anywhere(macro.comm, differs)

    def for_order(self, order: int) -> DirichletBC:
        suited = copy(self)
        suited._form_order = order
        return suited

    def is_like(self, other: DirichletBC) -> bool:
        """Whether another condition prescribes the same things, on its own facets."""
        kinds = [
            (
                bc.orders,
                bc.curved,
                [(p.fields, np.array(p.constant).tolist(), p.axis) for p in bc._parts],
            )
            for bc in (self, other)
        ]
        V, W = unwrap(self.function_space), unwrap(other.function_space)
        return kinds[0] == kinds[1] and V.contains(W) and W.contains(V)

    def _outline(self) -> Outline:
        """The straight edges of the boundary and of the support, on the coarsest mesh."""
        level = self._macro.ancestors()[-1]
        macro = level.macro
        is_straight = curved_indices(macro, macro.curved)[: macro.num_owned] < 0
        return Outline(macro, (macro.boundary | coarsened(self.marked, level)) & is_straight)

    def _check_corners(self) -> None:
        level = self._macro.ancestors()[-1]
        root, marked = level.macro, coarsened(self.marked, level)
        corners = self._outline().coarse_corners(marked)
        if len(corners) >= (1 if self.curved else _FEWEST_SIDES):
            warn_once(root.comm, too_coarse(corners))
        if not isinstance(root.curved, Arcs) or self.orders[:2] == (0, 1):
            return
        for corner in Outline(root, root.boundary).shallow_corners(root.curved, marked)[:1]:
            message = (
                f"The curved boundary has a shallow corner at {corner}. This support holds the "
                "slope there, and the error from that can be 10% and falls very slowly. Round the "
                "corner, or refine many times around it."
            )
            warn_once(root.comm, message)

    def _check_patches(self) -> None:
        comm, ((patches, _),) = self._macro.comm, self._support.curved
        vertices = self._macro.entities[0].of_cell[patches.cells]
        is_apex = patches.facets[:, None] == np.arange(4)
        spans_wall = np.isin(vertices[is_apex], vertices[~is_apex])
        # The split point is a quarter of the way up its cell.
        rises = np.abs(patches.in_subcell(patches.offset(patches.probes))[..., -1]).max(axis=1) / 4
        is_owned = patches.cells < self._macro.num_owned
        steep, patches = patches[is_owned & spans_wall & (rises > _THIN_WALL)], patches[is_owned]
        if 4 * comm.allreduce(len(steep)) > comm.allreduce(len(patches)):
            message = (
                "This support is on both sides of a wall that is one cell thick, and its faces "
                f"bulge by much of that, as at {place_of(comm, steep)}. It then holds poorly, and "
                "the answer can be several times too large. Use smaller faces, until this warning "
                "goes."
            )
            warn_once(comm, message)
        turns = any(part.turns for part in self._parts)
        if turns and (place := place_of(comm, patches[patches.tilt.max(axis=1) > _SURE_NORMAL])):
            message = (
                f"The surface's normal is not exact near {place}, so a condition along it also "
                "resists sliding. A body that should turn freely is held, and can be tens of "
                "percent off. Give each surface a level set, cut off a cone's tip, and use smaller "
                f"faces before you refine ({MORE_FACETS})."
            )
            warn_once(comm, message)

    def _check_surface(self) -> None:
        comm = self._macro.comm
        if self._surface.looks_curved:
            message = (
                "This boundary has many shallow corners, and each is supported as a true corner. "
                "If the polygon stands for a curve, pass curved=True to alfeld_split: without it, "
                "a simply supported disc converges to a quarter of the right deflection."
            )
            warn_once(comm, message)
        if not anywhere(comm, self._surface.curved.any()):
            return
        is_clamp = self.orders == tuple(range(max(len(self.orders), 2)))
        if not is_clamp or any(part.turns for part in self._parts):
            if self._macro.curved is not None and self._macro.curved_for(self._degree) is None:
                remedy = f"Use a degree up to {HIGHEST_CURVED_DEGREE}, which follows the surface."
            elif self.curved:
                remedy = "On the boundary, give curved=True to alfeld_split in the place of this."
            else:
                remedy = f"Use smaller faces, which can follow the surface ({MORE_FACETS})."
            raise NotImplementedError(
                "In 3D, a polyhedron that stands for a curved solid can only be clamped, as with "
                f"orders=(0, 1), and not given orders={self.orders} or a direction that turns. "
                + remedy
            )
        if self._by_order and any(map(any, self._data.values())):
            message = (
                "On a polyhedron that stands for a curved solid, data in a dict is only "
                "first-order accurate. For second order, pass one expression whose derivatives "
                "are the data."
            )
            warn_once(comm, message)

    def _support_on(self, level: Ancestry) -> _Support:
        macro, marked, surface = level.macro, self.marked, self._surface
        if macro is not self._macro:
            marked = coarsened(marked, level)
            surface = Surface(macro, marked, self.curved, self._degree)
        facets = macro.entities[-2]
        straight = facets.spread(marked.astype(np.int8))[facets.of_cell] > 0
        curved = macro.curved_for(self._degree)
        kinds = [] if curved is None else [(curved, False)]
        if self.curved and macro.tdim == 2:
            arcs = self._outline().traced(keeps_corners=False)
            arcs = inherited(macro, macro.ancestors()[-1], arcs, pinned=False)
            kinds.append((with_ghosts(macro, arcs), True))
            is_held = marked[arcs.cells, arcs.facets]
            if anywhere(macro.comm, macro.is_seam(arcs.cells, arcs.facets)[is_held].any()):
                raise NotImplementedError(
                    "A seam is a true polygon, so a support on it cannot stand for a curve. Leave "
                    "out curved=True, or the seam."
                )
        kinds = [(own[straight[own.cells, own.facets]], at_chords) for own, at_chords in kinds]
        for own, _ in kinds:
            straight[own.cells, own.facets] = False
        return _Support(surface, straight, kinds)

    def check_data(self) -> None:
        self.lowering.refresh()
        if not is_python_function(self.value):  # which cannot change, and has been checked
            warn_of_kinks(self.lowering, self._slopes_used())

    def _slopes_used(self) -> list[Jet]:
        jets = self.lowering.graph.jets(node for nodes in self._data.values() for node in nodes)
        takes_slopes = not self._by_order and self.orders[-1] > 0
        return [jet for jet in jets if takes_slopes or any(jet.derivative)]

    def exists_on(self, level: Ancestry) -> bool:
        tdim = self._macro.tdim
        inside = spanned_entities(tdim, tdim - 1, level.simplices) < 0
        return not anywhere(self._macro.comm, (self.marked & inside).any())

    def equations(self, fields: Sequence[Field], level: Ancestry) -> Iterator[Equations]:
        for conditions in self._conditions(fields, level, level.macro is self._macro):
            yield from conditions.equations()

    def ties(self, fields: Sequence[Field], level: Ancestry) -> Iterator[Tie]:
        for conditions in self._conditions(fields, level, has_data=False):
            yield from conditions.ties()

    def _conditions(
        self, fields: Sequence[Field], level: Ancestry, has_data: bool
    ) -> Iterator[FlatConditions | CurvedConditions]:
        """Those of each part, on each kind of facet. Collective."""
        support = self._support if level.macro is self._macro else self._support_on(level)
        lowering = self.lowering if has_data else Lowering(level.macro)
        for part in self._parts:
            basis = fields[part.fields[0]].smooth
            data = {j: [nodes[i] for i in part.fields] for j, nodes in self._data.items()}
            data = {j: nodes for j, nodes in data.items() if has_data and any(nodes)}
            given = basis, part, lowering, self.orders, data
            yield FlatConditions(*given, support.surface, support.straight)
            for own, at_chords in support.curved:
                yield CurvedConditions(
                    *given, own, support.surface.tilt, at_chords, self._form_order
                )


def _checked_orders(orders: Any, smoothness: int) -> tuple[int, ...]:
    given = list(orders) if isinstance(orders, Iterable) else [orders]
    if not given or not all(isinstance(j, Integral) and int(j) >= 0 for j in given):
        raise ValueError(
            f"orders must hold integers from 0, such as (0, 1) to clamp or (0,) to support, not "
            f"{orders!r}. A free edge needs no condition."
        )
    if max(given) > smoothness:
        raise ValueError(
            f"The order {max(given)} is above the element's smoothness, {smoothness}. Use an "
            f"element with smoothness={max(given)}, or put that condition in the form as a natural "
            "one."
        )
    return tuple(sorted(set(map(int, given))))


def _marked_facets(macro: MacroMesh, facets: ArrayLike | None) -> NDArray:
    marked = (
        macro.boundary if facets is None else on_macro_cells(macro, macro.tdim - 1, facets, 1) > 0
    )
    if not anywhere(macro.comm, marked.any()):
        raise ValueError(
            "The mesh is periodic on all sides, so it has no boundary. Leave out the condition, "
            "or give facets."
            if facets is None
            else "facets is empty on every rank, so the condition would do nothing. Check the tag "
            "or the marker function, and locate the facets on the split mesh."
        )
    return marked
