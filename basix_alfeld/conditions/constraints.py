"""All of a problem's conditions and its mesh's seams, as x = Z y + g in the free DOFs y."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from ..arrays import sparse_matrix
from ..internals import scalar_type, unwrap
from ..mesh.macro import Ancestry
from ..parallel.exchange import anywhere
from ..scalars import SCALAR, by_parts, parts
from ..space.blocks import NullSpace, SolvedBlock
from ..space.equations import Equations
from ..space.layout import Layout, each
from ..space.numbering import Numbering, Reduction, leading_dofs
from ..space.seams import seam_equations
from .condition import Condition
from .dirichlet import DirichletBC
from .points import PointSupport
from .ties import Ties, closure_dofs

BoundaryCondition: TypeAlias = DirichletBC | PointSupport | fem.DirichletBC

_PRIORITIES_PER_CONDITION = 1000  # more than any derivative order
_SQUARINGS = 4  # a vertex has fewer than 2^5 orders


class Constraints:
    """Z's columns change the function by about 1.

    Z is block diagonal, with a block for each derivative order on each entity. On curved facets two
    more factors follow, which change only DOFs that are not free: one within each vertex, and
    `Ties`.

    Calls are collective.

    Args:
        layout: The DOFs.
        bcs: This package's conditions, and stock ones.
        finest: The layout that the conditions are for, if `layout` is on a coarser mesh.
        order: That of the form's highest derivatives, if there is a form.

    Attributes:
        stock_winners: For each owned DOF, the index in `bcs` of the stock condition that sets it,
            or -1.
        free: For each free DOF, the owned DOF of the same block that it takes the place of.
        parts: Each field's range of the free DOFs. Where a direction mixes a vector's components,
            the first of them has the free DOFs of all.
    """

    def __init__(
        self,
        layout: Layout,
        bcs: Sequence[Any],
        finest: Layout | None = None,
        order: int | None = None,
    ):
        self.layout, self.bcs, self.comm = layout, list(bcs), layout.comm
        finest = finest or layout
        level = next(a for a in finest.macro.ancestors() if a.macro is layout.macro)
        self._stock = {i: bc for i, bc in enumerate(bcs) if not isinstance(bc, Condition)}
        self.conditions = [bc for bc in bcs if isinstance(bc, Condition)]
        if order is not None:
            self.conditions = [bc.for_order(order) for bc in self.conditions]
        self._blocks = self._solve(finest, level)

        size = layout.size_local
        directions, self._metric, is_free, is_touched = NullSpace.of(self._blocks, size)
        matrix, self._bending, self._ties = directions, sparse.csr_array((size, size)), []
        if any(bc.is_curved for bc in self.conditions):
            self._bending, self._ties = self._solve_vertices(), self._tie(finest, level)
            matrix = matrix + self._bending @ matrix
        touched = np.flatnonzero(is_touched)
        entries = (abs(matrix[touched]) + abs(directions[touched])).tocoo()
        leaders = leading_dofs(layout, np.array([touched[entries.row], entries.col]))
        self.stock_winners = self._find_winners()
        free = np.flatnonzero(is_free & (self.stock_winners < 0))
        free = free[np.argsort(leaders[free], kind="stable")]
        self._directions = directions[:, free]
        reduction = Reduction(
            self._directions if matrix is directions else matrix[:, free],
            layout.scales[free],
            leaders,
            free,
            touched,
            {i: t.projections for t in self._ties for i in t.projections.fields},
        )
        self._number(reduction)

    def _number(self, reduction: Reduction) -> None:
        self._reduction, self.free = reduction, reduction.free
        self.numbering = Numbering(self.layout, reduction)
        self.size = self.numbering.size_global
        stops = [0, *(part.stop for part in self.layout.parts)]
        ends = np.searchsorted(reduction.leaders[self.free], stops).tolist()
        self.parts = [slice(*pair) for pair in pairwise(ends)]

    def only(self, is_kept: NDArray) -> Constraints:
        """These constraints without ties, and with zero for all but some owned DOFs.

        The DOFs of one entity must be kept or dropped together.
        """
        fewer, kept, whole = copy(self), is_kept[self.free], self._reduction
        fewer._directions, fewer._ties = self._directions[:, kept], []
        matrix, scales, free = whole.matrix[:, kept], whole.scales[kept], whole.free[kept]
        touched = whole.touched[is_kept[whole.touched]]
        fewer._number(Reduction(matrix, scales, whole.leaders, free, touched, {}))
        return fewer

    def _equations(self, finest: Layout, level: Ancestry) -> Iterator[Equations]:
        """This rank's, of the seams and of the conditions, in the layout's fields."""
        fields = self.layout.fields
        for i in (i for i, field in enumerate(fields) if field.is_smooth):
            yield from seam_equations(fields[i].smooth, i)
        for age, bc in enumerate(reversed(self.conditions)):
            indices = _field_indices(finest, bc.function_space)
            for e in bc.equations([fields[i] for i in indices], level):
                yield e._replace(
                    fields=tuple(indices[i] for i in e.fields),
                    priority=e.priority + _PRIORITIES_PER_CONDITION * age,
                )

    def _solve(self, finest: Layout, level: Ancestry) -> list[SolvedBlock]:
        layout, collected = self.layout, defaultdict(list)
        for e in self._equations(finest, level):
            first_alike = layout.bases.index(layout.bases[e.fields[0]])
            collected[first_alike, e.block.entity[0], e.block.order].append(e)
        solved, starts = [], np.array([part.start for part in layout.parts])
        for i, t, order in sorted(set().union(*self.comm.allgather(set(collected)))):
            basis = layout.fields[i].smooth
            block = next(b for b in basis.reference.blocks if (b.entity[0], b.order) == (t, order))
            solved.append(SolvedBlock(basis, block, collected[i, t, order], starts))
        return solved

    def _solve_vertices(self) -> sparse.csr_array:
        """(I + N)^-1 - I, where N couples the orders at vertices.

        Its powers vanish, or fall off with the distance from a vertex to the curve, so this is
        (I - N) (I + N^2) (I + N^4) ... - I, which needs no pivots and so no units.
        """
        size = self.layout.size_local
        entries = [part.coupling() for part in self._blocks if part.block.entity[0] == 0]
        total = power = -sparse_matrix(entries, (size, size))
        for _ in range(_SQUARINGS):
            power = power @ power
            total = total + power + total @ power
        return total

    def _tie(self, finest: Layout, level: Ancestry) -> list[Ties]:
        """The ties of each set of fields that directions join."""
        layout, ties, joined = self.layout, [], set()
        for bc in self.conditions:
            indices = _field_indices(finest, bc.function_space)
            joined |= {tuple(indices[i] for i in own) for own in bc.joined_fields}
            for tie in bc.ties([layout.fields[i] for i in indices], level):
                ties.append(tie._replace(fields=tuple(indices[i] for i in tie.fields)))
        ties.sort(key=lambda tie: not tie.gives_way)
        # Those are the fields of sub-spaces, so two sets that meet lie one within the other.
        largest = sorted(a for a in joined if not any(set(a) < set(b) for b in joined))
        on_edges = [
            b.coupling() for b in self._blocks if 0 < b.block.entity[0] < layout.macro.tdim - 1
        ]
        found = []
        for own in largest:
            basis, edges = layout.fields[own[0]].smooth, None
            if on_edges:
                width, rows = (
                    len(closure_dofs(basis, (1, 0))),
                    slice(layout.parts[own[0]].start, layout.parts[own[-1]].stop),
                )
                kept = [
                    (a[m], i[m] - rows.start, j[m] - own[0] * width)
                    for a, i, j in on_edges
                    for m in [(i >= rows.start) & (i < rows.stop)]
                ]
                edges = sparse_matrix(kept, (rows.stop - rows.start, len(own) * width))
            found.append(Ties(basis, own, [tie for tie in ties if tie.fields[0] in own], edges))
        return found

    def _tied(self, x: NDArray, apply: Callable[[Ties, NDArray], NDArray] = Ties.apply) -> NDArray:
        """x after a method of each `Ties`."""
        for ties in self._ties:
            ranges = [self.layout.parts[i] for i in ties.projections.fields]
            own, x = slice(ranges[0].start, ranges[-1].stop), x.copy()
            x[own] = apply(ties, x[own].reshape(len(ranges), -1)).ravel()
        return x

    def _find_winners(self) -> NDArray:
        layout = self.layout
        winners = np.full(layout.size_local, -1, dtype=np.int32)
        for index, bc in self._stock.items():
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(
                    f"bcs holds a {type(bc).__name__}. Give a list of conditions from "
                    "basix_alfeld.dirichletbc, point_support and dolfinx.fem.dirichletbc."
                )
            dofs, block = bc.dof_indices()[0], layout.block_of(bc.function_space)
            own = [
                (f, part)
                for f, part in zip(layout.fields, layout.parts, strict=True)
                if f.block == block
            ]
            on_smooth = any(np.isin(dofs, f.stored.cell_dofs).any() for f, _ in own if f.is_smooth)
            if anywhere(self.comm, on_smooth) or all(f.is_smooth for f in layout.fields):
                raise ValueError(
                    "dolfinx.fem.dirichletbc cannot constrain a smooth space. Use "
                    "basix_alfeld.dirichletbc(V, value, orders=(0,)), or orders=(0, 1) to clamp."
                )
            if block is None:
                raise ValueError(_FOREIGN_SPACE)
            for field, part in ((f, part) for f, part in own if not f.is_smooth):
                marks = np.zeros(max(field.positions.max(initial=0), dofs.max(initial=0)) + 1)
                marks[dofs] = 1
                winners[part][field.greatest(marks) > 0] = index
        return winners

    def averaging(self) -> Numbering:
        """The rows that `project` the average of the cells' own DOFs of smooth fields."""
        valence = np.ones(self.layout.size_local)
        for i, basis in self.layout.smooth_bases.items():
            valence[self.layout.parts[i]] = basis.valence
        # The scales must hold the valence, since the matrix's untouched rows are not read.
        matrix = self._directions * (self._metric / valence)[:, None] * valence[self.free]
        dual = self._reduction._replace(
            matrix=matrix.tocsr(),
            scales=1 / (self._reduction.scales * valence[self.free]),
            projections={},
        )
        return Numbering(self.layout, dual, dual=True)

    def offset(self) -> NDArray:
        """The owned entries of g, from the conditions' present data."""
        for bc in self.conditions:
            bc.check_data()
        g = np.zeros(self.layout.size_local, SCALAR)
        with np.errstate(all="ignore"):
            for block in self._blocks:
                g[block.dofs] = block.values()
        layout = self.layout
        for index, bc in self._stock.items():
            own = layout.block_of(bc.function_space) or 0
            array = fem.Function(layout.spaces[own], dtype=scalar_type(bc)).x.array
            for view in parts(array):
                view[:] = -np.inf
            bc.set(array)
            for field, part in zip(layout.fields, layout.parts, strict=True):
                if field.block == own and not field.is_smooth:
                    np.copyto(
                        g[part],
                        by_parts(field.greatest, array),
                        where=self.stock_winners[part] == index,
                    )
        if anywhere(self.comm, not np.isfinite(g).all()):
            raise ValueError(
                "A boundary value, or a derivative of it that is a DOF, is not finite. Remove the "
                "singularity, for example with ufl.conditional."
            )
        return self._tied(g + self._bending @ g)

    def norms(self, y: NDArray) -> NDArray:
        """The size of each field in a vector of free DOFs."""
        return self._norms(y, self.parts)

    def offset_norms(self, g: NDArray) -> NDArray:
        """The same for `offset`."""
        return self._norms(g / self.layout.scales, self.layout.parts)

    def _norms(self, values: NDArray, ranges: list[slice]) -> NDArray:
        with np.errstate(all="ignore"):
            return np.sqrt(
                self.comm.allreduce(np.array([np.vdot(values[p], values[p]).real for p in ranges]))
            )

    def by_dof(self, by_field: NDArray) -> NDArray:
        """For each free DOF, its field's entry. Not collective."""
        return np.repeat(by_field, [part.stop - part.start for part in self.parts])

    def index_set(self, is_chosen: NDArray) -> PETSc.IS:
        """The global numbers of the free DOFs of some fields, given a mark for each field."""
        indices = self.numbering.starts[self.comm.rank] + np.flatnonzero(self.by_dof(is_chosen))
        return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), self.comm)

    def by_field(self, y: NDArray) -> Iterator[NDArray]:
        """For each field, a vector that is y in it and zero in the others. Not collective."""
        for part in self.parts:
            own = np.zeros_like(y)
            own[part] = y[part]
            yield own

    def resized(self, y: NDArray, sizes: NDArray) -> NDArray:
        """y with each field scaled to this size, unless it is zero."""
        norms = self.norms(y)
        return y * self.by_dof(sizes / np.where(norms > 0, norms, 1))

    def expand(self, y: NDArray) -> NDArray:
        """Z y."""
        return self._tied(self._reduction.matrix @ (self._reduction.scales * y))

    def restrict(self, residual: NDArray) -> NDArray:
        """Z^T residual."""
        return (
            self._tied(residual, Ties.apply_transposed)
            @ self._reduction.matrix
            * self._reduction.scales
        )

    def rows(self, dofs: NDArray) -> sparse.csr_array:
        """How owned DOFs follow the free ones, leaving out what curves add. Not collective."""
        return (self._directions[dofs] * self._reduction.scales).tocsr()

    def expander(self) -> sparse.csr_array:
        """`expand` without ties, as a matrix. Not collective."""
        return (self._reduction.matrix * self._reduction.scales).tocsr()

    def projector(self) -> sparse.csr_array:
        """`project` without ties, as a matrix. Not collective."""
        return (self._directions * self._metric[:, None] / self._reduction.scales).T.tocsr()

    def project(self, x: NDArray) -> NDArray:
        """A y for which Z y is near x, and is x if it can be. Not collective."""
        return (self._metric * self._tied(x, Ties.undo)) @ self._directions / self._reduction.scales


_FOREIGN_SPACE = (
    "A condition is for a space that is no part of the problem's. Make it on the space of the "
    "trial function, or on W.sub(i) of it without collapsing."
)


def _field_indices(layout: Layout, V: fem.FunctionSpace) -> list[int]:
    """Which of a layout's fields make up V."""
    path, block = tuple(V.component()), layout.block_of(V)
    if block is None:
        raise ValueError(_FOREIGN_SPACE)
    return [
        i for i, f in enumerate(layout.fields) if (f.block, f.path[: len(path)]) == (block, path)
    ]


def as_list(bcs: Any) -> list[Any]:
    return [] if bcs is None else each(bcs)


def shared_constraints(layout: Layout, bcs: Any) -> Constraints:
    """Constraints that are made once for calls in a row with the same conditions. Collective."""
    given = as_list(bcs)
    if any(isinstance(bc, DirichletBC) and bc.depends_on_form for bc in given):
        raise NotImplementedError(
            "dirichletbc(curved=True) suits itself to a problem's form, so the assemblers and "
            "assign cannot take it. Leave the flag out, and use alfeld_split(mesh, curved=True)."
        )
    keeper = next((bc for bc in given if isinstance(bc, Condition)), layout)
    known = keeper.shared
    if (
        known
        and known.bcs == given
        and list(map(unwrap, known.layout.spaces)) == list(map(unwrap, layout.spaces))
    ):
        return known
    keeper.shared = Constraints(layout, given)
    return keeper.shared
