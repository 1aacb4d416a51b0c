"""A function space as a list of fields, and the vector of all their DOFs."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from ..mesh.macro import MacroMesh, macro_mesh
from ..mesh.parallel import local_size, offsets
from ..reference.ufl_element import AlfeldElement
from .basis import Basis, SmoothBasis, StockBasis
from .points import Site, batches

_ROUND_OFF = 1e-14  # of a function's values, relative to the largest in their cell


class LocalVector(NamedTuple):
    """One field's owned and ghost DOFs."""

    basis: Basis
    values: NDArray


class Field:
    """A sub-space with no sub-spaces of its own: a component of a vector, or a part of a mix.

    Attributes:
        stored: The basis in which a `fem.Function`'s array holds the field.
        first_component: Where the field starts in the space's flat reference value.
        path: The arguments of `sub` that lead to the field.
    """

    def __init__(self, macro: MacroMesh, stored: StockBasis, first_component: int):
        self.macro, self.stored, self.first_component = macro, stored, first_component
        self.element, self.path = stored.element, tuple(stored.space.component())
        self.is_smooth = isinstance(self.element, AlfeldElement)

    @cached_property
    def basis(self) -> Basis:
        """The basis of test and trial functions. Collective on first use."""
        return self.smooth if self.is_smooth else StockBasis(self.own_space, self.element)

    @property
    def smooth(self) -> SmoothBasis:
        return SmoothBasis.on(self.macro, self.element.reference)

    @cached_property
    def own_space(self) -> fem.FunctionSpace:
        """An ordinary field as a space of its own. Collective on first use."""
        space = self.stored.space
        is_whole = not self.path and not space.ufl_element().sub_elements
        return space if is_whole else fem.functionspace(space.mesh, self.element)

    @cached_property
    def positions(self) -> NDArray:
        """Where a function's array has each local DOF of an ordinary field."""
        dofmap = self.own_space.dofmap
        positions = np.arange(local_size(dofmap.index_map))
        # A real space has its DOFs also on a rank that has no cells.
        positions += self.first_component * self.element.is_real
        positions[dofmap.list] = self.stored.cell_dofs
        return positions

    def write(self, x: NDArray, array: NDArray) -> None:
        """Put the function with local DOFs `x` into a function's array."""
        if not self.is_smooth:
            array[self.positions] = x
            return
        for site in self._nodal_sites(self.macro.num_cells):
            values = self.smooth.coefficients(site, x)[0].T @ self.smooth.nodal_values.T
            # What should be zero, as on a support, must not be negative under a root.
            sizes = np.abs(values)
            values[sizes < _ROUND_OFF * sizes.max(axis=1, keepdims=True)] = 0
            array[self.stored.cell_dofs[site.split_cells.T].ravel()] = values.ravel()

    def read(self, array: NDArray) -> NDArray:
        """The owned DOFs of a function. One that is not smooth is fitted by cells. Collective."""
        if not self.is_smooth:
            return array[self.positions[: self.basis.index_map.size_local]]
        basis = self.smooth

        def fit(site: Site) -> NDArray:
            values = self.stored.coefficients(site, array).reshape(-1, len(site.cells))
            return basis.from_reference.apply(site.cells, basis.nodal_fit @ values)

        sites = self._nodal_sites(self.macro.num_owned)
        return basis.average((site, slice(None), fit(site)) for site in sites)

    def _nodal_sites(self, count: int) -> Iterator[Site]:
        site = Site(self.smooth.nodal_rule, np.arange(count, dtype=np.int32))
        return map(site.select, batches(count, self.smooth.dim))


def fields_of(space: fem.FunctionSpace) -> list[Field]:
    """The fields of a space on a split mesh."""
    return list(_fields(macro_mesh(space.mesh), space, space.ufl_element(), 0))


def _fields(macro: MacroMesh, part: fem.FunctionSpace, element: Any, first: int) -> Iterator[Field]:
    if not element.sub_elements:
        yield Field(macro, StockBasis(part, element), first)
    for i, sub_element in enumerate(element.sub_elements):
        # DOLFINx has no sub-spaces for the components of quadrature and real elements.
        if not element.is_mixed and (sub_element.is_quadrature or sub_element.is_real):
            yield Field(macro, StockBasis(part, sub_element, component=i), first)
        else:
            yield from _fields(
                macro, part.sub(i) if part.num_sub_spaces else part, sub_element, first
            )
        first += sub_element.reference_value_size


class Layout:
    """Each rank's part of a vector has the owned DOFs of each field in turn.

    Calls are collective.
    """

    def __init__(self, space: fem.FunctionSpace, fields: list[Field] | None = None):
        self.space, self.fields = space, fields or fields_of(space)
        self.macro = self.fields[0].macro
        self.comm = self.macro.comm
        self.bases = [field.basis for field in self.fields]
        ends = np.cumsum([0, *(basis.index_map.size_local for basis in self.bases)]).tolist()
        self.parts = [slice(*pair) for pair in pairwise(ends)]
        self.size_local = ends[-1]
        self.starts = offsets(self.comm, self.size_local)
        self.size_global = int(self.starts[-1])

    def matches(self, other: fem.FunctionSpace) -> bool:
        """Whether another space has the same DOFs."""
        return other.mesh is self.space.mesh and other.ufl_element() == self.space.ufl_element()

    @cached_property
    def scales(self) -> NDArray:
        """For each owned DOF, the value that changes the function by about 1."""
        scales = np.ones(self.size_local)
        for field, part in zip(self.fields, self.parts, strict=True):
            if field.is_smooth:
                scales[part] = field.smooth.scales
        return scales

    @property
    def ones(self) -> NDArray:
        """The owned DOFs of the constant 1 in smooth fields, and ones in the others."""
        return np.concatenate([basis.ones() for basis in self.bases])

    def localise(self, owned: NDArray) -> list[LocalVector]:
        """Each field's local vector, with ghosts."""
        parts = zip(self.bases, self.parts, strict=True)
        return [LocalVector(basis, basis.with_ghosts(owned[part])) for basis, part in parts]

    def accumulate(self, local: list[NDArray]) -> NDArray:
        """The transpose of `localise`."""
        return np.concatenate([b.summed(x) for b, x in zip(self.bases, local, strict=True)])

    def write(self, owned: NDArray, u: fem.Function) -> None:
        for field, (_, x) in zip(self.fields, self.localise(owned), strict=True):
            field.write(x, u.x.array)
        u.x.scatter_forward()

    def read(self, u: fem.Function) -> NDArray:
        u.x.scatter_forward()
        return np.concatenate([field.read(u.x.array) for field in self.fields])

    def create_vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self.size_local, self.size_global), comm=self.comm)


def check_scalar_type(value: fem.Function | fem.Constant) -> None:
    if value.dtype != np.float64:
        raise TypeError(
            f"The scalar type {np.dtype(value.dtype)} is not supported. "
            "Create functions and constants with dtype=numpy.float64."
        )


def num_dofs(V: fem.FunctionSpace) -> int:
    """The global dimension of a smooth, vector or mixed space. Collective."""
    return Layout(V).size_global


def assign(source: PETSc.Vec | fem.Function, target: fem.Function | PETSc.Vec) -> None:
    """Copy a vector in the DOFs of `assemble_matrix` to a function, or the other way. Collective.

    A function that is not smooth, as `Function.interpolate` leaves it, gives a nearby smooth one.
    """
    x, u = (target, source) if isinstance(source, fem.Function) else (source, target)
    if not (isinstance(x, PETSc.Vec) and isinstance(u, fem.Function)):
        raise TypeError("assign takes one PETSc.Vec and one dolfinx.fem.Function, in either order.")
    check_scalar_type(u)
    layout = Layout(u.function_space)
    layout.macro.check_unmoved()
    if not np.array_equal(x.getOwnershipRanges(), layout.starts):
        raise ValueError(
            f"The vector has {x.getSize()} entries and the space {layout.size_global} DOFs, or "
            "they are distributed differently. Make the vector with assemble_vector or "
            "A.createVecRight."
        )
    if u is source:
        x.array[:] = layout.read(u)
    else:
        layout.write(x.array_r, u)
