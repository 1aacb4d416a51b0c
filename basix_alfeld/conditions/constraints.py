"""All of a problem's conditions, as x = Z y + g in the free DOFs y."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from scipy import sparse

from ..internals import unwrap
from ..mesh.macro import Ancestry
from ..parallel.exchange import Route, anywhere
from ..parallel.failures import together
from ..reference.dofs import DofBlock
from ..space.basis import SmoothBasis
from ..space.layout import Layout, each
from ..space.numbering import Numbering, Reduction
from .dirichlet import DirichletBC
from .equations import Condition, Equations, Tie, root_weights, solve_equations
from .points import PointSupport
from .ties import Ties

BoundaryCondition: TypeAlias = DirichletBC | PointSupport | fem.DirichletBC

_PRIORITIES_PER_CONDITION = 1000  # more than any derivative order
_SQUARINGS = 4  # a vertex has fewer than 2^5 orders


class _ConstrainedBlock:
    """The solved equations of one block of one field, on the ranks that own its entities."""

    def __init__(
        self, basis: SmoothBasis, first_dof: int, block: DofBlock, equations: list[Equations]
    ):
        self.block, self._equations = block, equations
        self._bundle_size = basis.bundle_sizes[0]
        count = len(block.derivatives)
        entities = np.concatenate([np.zeros(0, int), *(e.entities for e in equations)])
        table = [np.c_[e.coefficients, e.tilt, e.priority] for e in equations]
        self._route, entities = Route.to_owners(
            basis.macro.entities[block.entity[0]].index_map, entities
        )
        arrived = self._route.send(np.concatenate([np.zeros((0, count + 2)), *table]))
        self.solution = solve_equations(block, entities, arrived[:, :count], *arrived[:, count:].T)
        dofs = first_dof + basis.block_dofs(block, self.solution.entities)
        self.dofs = dofs.reshape(-1, count, len(block.moments))
        self.weights = root_weights(len(block.others), block.order)[:, None]

    def coupling(self) -> tuple[NDArray, ...]:
        """What other DOFs of their vertex take from these: values, rows and columns. Collective."""
        bundle_size = self._bundle_size
        table = [
            np.zeros((len(e.tilt), bundle_size)) if e.coupling is None else e.coupling
            for e in self._equations
        ]
        arrived = self._route.send(np.concatenate([np.zeros((0, bundle_size)), *table]))
        values = self.solution.inverse @ arrived[self.solution.members] / self.weights
        columns = self.dofs[:, :1] - self.block.start % bundle_size + np.arange(bundle_size)
        return np.broadcast_arrays(values, self.dofs, columns)

    def values(self) -> NDArray:
        """Values of `dofs` that satisfy the equations with their present data. Collective."""
        moments = len(self.block.moments)
        with together(self._route.comm):
            data = [
                e.data() if e.data else np.zeros((len(e.tilt), moments)) for e in self._equations
            ]
        arrived = self._route.send(np.concatenate([np.zeros((0, moments)), *data]))
        return self.solution.inverse @ arrived[self.solution.members] / self.weights


class Constraints:
    """Z's columns change the function by about 1.

    Z is block diagonal, with a block for each derivative order on each entity. On arcs two more
    factors follow, which change only DOFs that are not free: one within each vertex, and `Ties`.

    Calls are collective.

    Args:
        layout: The DOFs.
        bcs: This package's conditions, and stock ones.
        finest: The layout that the conditions are for, if `layout` is on a coarser mesh.
        order: That of the form's highest derivatives, if there is a form.

    Attributes:
        free: For each free DOF, the owned DOF of the same block that it takes the place of.
        parts: Each field's range of the free DOFs.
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
        self._stock = [bc for bc in bcs if not isinstance(bc, Condition)]
        self.conditions = [bc for bc in bcs if isinstance(bc, Condition)]
        if order is not None:
            self.conditions = [bc.for_order(order) for bc in self.conditions]
        self._blocks = self._solve(finest, level)

        is_free = self.stock_winners() < 0
        untouched, metric = np.ones(layout.size_local, dtype=bool), np.ones(layout.size_local)
        entries = []
        for part in self._blocks:
            untouched[part.dofs], metric[part.dofs] = False, part.weights**2
            is_free[part.dofs] = part.solution.is_free[..., None]
            values = (part.solution.directions / part.weights)[..., None]
            entries.append(np.broadcast_arrays(values, part.dofs[:, :, None], part.dofs[:, None]))
        plain = np.flatnonzero(untouched)
        entries.append((np.ones(len(plain)), plain, plain))
        self.free = np.flatnonzero(is_free)
        self._directions = _sparse(entries, layout.size_local)[:, self.free]
        self._metric = metric  # the one in which those columns are orthonormal
        self._bending, self._ties = sparse.csr_array((layout.size_local,) * 2), {}
        matrix = self._directions
        if any(bc.has_arcs for bc in self.conditions):
            self._bending, self._ties = self._solve_vertices(), self._tie(finest, level)
            matrix = matrix + self._bending @ matrix
        projections = {i: ties.projections for i, ties in self._ties.items()}
        self._reduction = Reduction(
            matrix, layout.scales[self.free], self.free, np.flatnonzero(~untouched), projections
        )
        self.numbering = Numbering(layout, self._reduction)
        self.size = self.numbering.size_global
        ends = np.searchsorted(self.free, [0, *(part.stop for part in layout.parts)]).tolist()
        self.parts = [slice(*pair) for pair in pairwise(ends)]

    def _solve(self, finest: Layout, level: Ancestry) -> list[_ConstrainedBlock]:
        layout = self.layout
        collected = defaultdict(list)
        for age, bc in enumerate(reversed(self.conditions)):
            for index, i in enumerate(_field_indices(finest, bc.function_space)):
                for e in bc.equations(layout.fields[i], index, level):
                    e = e._replace(priority=e.priority + _PRIORITIES_PER_CONDITION * age)
                    collected[i, e.block.entity[0], e.block.order].append(e)
        solved = []
        for i, t, order in sorted(set().union(*self.comm.allgather(set(collected)))):
            basis = layout.fields[i].smooth
            block = next(b for b in basis.reference.blocks if (b.entity[0], b.order) == (t, order))
            solved.append(
                _ConstrainedBlock(basis, layout.parts[i].start, block, collected[i, t, order])
            )
        return solved

    def _solve_vertices(self) -> sparse.csr_array:
        """(I + N)^-1 - I, where N couples the orders at vertices.

        Its powers vanish, or fall off with the distance from a vertex to the curve, so this is
        (I - N) (I + N^2) (I + N^4) ... - I, which needs no pivots and so no units.
        """
        entries = [part.coupling() for part in self._blocks if part.block.entity[0] == 0]
        total = power = -_sparse(entries, self.layout.size_local)
        for _ in range(_SQUARINGS):
            power = power @ power
            total = total + power + total @ power
        return total

    def _tie(self, finest: Layout, level: Ancestry) -> dict[int, Ties]:
        collected: dict[int, list[Tie]] = defaultdict(list)
        for bc in self.conditions:
            for i in _field_indices(finest, bc.function_space):
                collected[i] += bc.ties(self.layout.fields[i], level)
        return {i: Ties(self.layout.fields[i].smooth, collected[i]) for i in sorted(collected)}

    def _tied(self, x: NDArray) -> NDArray:
        """x after the ties, in place."""
        for i, ties in self._ties.items():
            x[self.layout.parts[i]] = ties.apply(x[self.layout.parts[i]])
        return x

    def stock_winners(self) -> NDArray:
        """For each owned DOF, the index in `bcs` of the stock condition that sets it, or -1."""
        layout = self.layout
        winners = np.full(layout.size_local, -1)
        for index, bc in (
            (i, bc) for i, bc in enumerate(self.bcs) if not isinstance(bc, Condition)
        ):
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
                winners[part][np.isin(field.positions[: part.stop - part.start], dofs)] = index
        return winners

    def averaging(self) -> Numbering:
        """The rows that `project` the average of the cells' own DOFs of smooth fields."""
        valence = np.concatenate([field.smooth.valence for field in self.layout.fields])
        dual = self._reduction._replace(
            matrix=(self._directions * self._metric[:, None]).tocsr(),
            scales=1 / (self._reduction.scales * valence[self.free]),
            projections={},
        )
        return Numbering(self.layout, dual, dual=True)

    def offset(self) -> NDArray:
        """The owned entries of g, from the conditions' present data."""
        for bc in self.conditions:
            bc.check_data()
        g = np.zeros(self.layout.size_local)
        with np.errstate(all="ignore"):
            for block in self._blocks:
                g[block.dofs] = block.values()
        if self._stock:
            layout, functions = self.layout, each(self.layout.create_functions())
            for bc in self._stock:
                bc.set(functions[layout.block_of(bc.function_space) or 0].x.array)
            for field, part in zip(layout.fields, layout.parts, strict=True):
                if not field.is_smooth:
                    g[part] = field.read(functions[field.block].x.array)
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

    def _norms(self, values: NDArray, parts: list[slice]) -> NDArray:
        with np.errstate(all="ignore"):
            return np.sqrt(self.comm.allreduce(np.array([values[p] @ values[p] for p in parts])))

    def by_dof(self, by_field: NDArray) -> NDArray:
        """For each free DOF, its field's entry. Not collective."""
        return np.repeat(by_field, [part.stop - part.start for part in self.parts])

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
        for i, ties in self._ties.items():
            part, residual = self.layout.parts[i], residual.copy()
            residual[part] = ties.apply_transposed(residual[part])
        return residual @ self._reduction.matrix * self._reduction.scales

    def project(self, x: NDArray) -> NDArray:
        """A y for which Z y is near x, and is x if it can be. Not collective."""
        return (self._metric * x) @ self._directions / self._reduction.scales


def _sparse(entries: Sequence[Sequence[NDArray]], size: int) -> sparse.csr_array:
    """A square matrix from several sets of values, rows and columns."""
    values, rows, columns = (
        np.concatenate([a.ravel() for a in arrays]) for arrays in zip(*entries, strict=True)
    )
    return sparse.csr_array((values, (rows, columns)), (size, size))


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
    keeper = next((bc for bc in given if isinstance(bc, Condition)), None)
    known = keeper and keeper.shared
    if (
        known
        and known.bcs == given
        and list(map(unwrap, known.layout.spaces)) == list(map(unwrap, layout.spaces))
    ):
        return known
    constraints = Constraints(layout, given)
    if keeper:
        keeper.shared = constraints
    return constraints
