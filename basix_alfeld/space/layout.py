"""A function space as a list of fields, and the vector of all their DOFs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..internals import unwrap
from ..mesh.macro import MacroMesh, macro_mesh
from ..mesh.periodic import Images
from ..parallel.exchange import local_size, offsets, share
from ..reference.ufl_element import AlfeldElement
from ..scalars import NUM_PARTS, SCALAR, by_parts, joined
from .basis import Basis, SmoothBasis, StockBasis
from .points import Site, batches
from .seams import seam_projection

# One, or one for each block.
Spaces: TypeAlias = fem.FunctionSpace | list[fem.FunctionSpace]
Functions: TypeAlias = fem.Function | Sequence[fem.Function]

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
        block: Which of several spaces it belongs to.
        whole_element: That space's element.
    """

    def __init__(self, macro: MacroMesh, stored: StockBasis, first_component: int):
        self.macro, self.stored, self.first_component = macro, stored, first_component
        self.element, self.path = stored.element, tuple(stored.space.component())
        self.block, self.whole_element = 0, self.element
        self.is_smooth = isinstance(self.element, AlfeldElement)

    @cached_property
    def basis(self) -> Basis:
        """The basis of test and trial functions. Collective on first use."""
        return self.smooth if self.is_smooth else self._ordinary[0]

    @cached_property
    def _ordinary(self) -> tuple[StockBasis, Images | None]:
        """An ordinary field's basis and, if that is periodic, how the field's DOFs lie in it."""
        basis = StockBasis(self.own_space, self.element)
        is_periodic = self.macro.sides and basis.facet_dofs and basis.can_be_periodic
        return basis, basis.make_periodic(self.macro) if is_periodic else None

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
        """Where a function's array has each local DOF of `own_space`."""
        dofmap = self.own_space.dofmap
        positions = np.arange(local_size(dofmap.index_map))
        # A real space has its DOFs also on a rank that has no cells.
        positions += self.first_component * self.element.is_real
        positions[dofmap.list] = self.stored.cell_dofs
        return positions

    def write(self, x: NDArray, array: NDArray) -> None:
        """Put the function with local DOFs `x` into a function's array."""
        if np.iscomplexobj(array):
            self.write(x.real, array.real)
            return self.write(x.imag, array.imag)
        if not self.is_smooth:
            images = self._ordinary[1]
            array[self.positions] = x if images is None else x[images.of_entry]
            return
        for site in self._storage_sites(self.macro.num_cells):
            values = self.smooth.coefficients(site, x)[0].T @ self.smooth.storage_values.T
            # What should be zero, as on a support, must not be negative under a root.
            sizes = np.abs(values)
            values[sizes < _ROUND_OFF * sizes.max(axis=1, keepdims=True)] = 0
            array[self.stored.cell_dofs[site.split_cells.T].ravel()] = values.ravel()

    def read(self, array: NDArray) -> NDArray:
        """The owned DOFs of a function. One that is not smooth is fitted by cells. Collective."""
        if np.iscomplexobj(array):
            return by_parts(self.read, array)
        if self.is_smooth:
            return self.fit(lambda site: self.stored.coefficients(site, array))
        basis, images = self._ordinary
        return array[
            self.positions[images.keepers if images else slice(basis.index_map.size_local)]
        ]

    def greatest(self, array: NDArray) -> NDArray:
        """`read` for an ordinary field, with the greatest value of periodic images. Collective."""
        basis, images = self._ordinary
        if images is None:
            return self.read(array)
        values = np.full(local_size(basis.index_map), -np.inf)
        with np.errstate(invalid="ignore"):
            np.maximum.at(values, images.of_entry, array[self.positions])
            return share(basis.index_map, values)[: basis.index_map.size_local]

    def fit(self, values: Callable[[Site], NDArray]) -> NDArray:
        """The owned DOFs that fit values (subcell, point, cell) at the storage rule. Collective."""
        basis = self.smooth

        def own(site: Site) -> NDArray:
            fitted = basis.storage_fit @ values(site).reshape(-1, len(site.cells))
            return basis.from_reference.apply(site.cells, fitted)

        sites = self._storage_sites(self.macro.num_owned)
        return self.average((site, slice(None), own(site)) for site in sites)

    def average(self, parts: Iterable[tuple[Site, slice, NDArray]]) -> NDArray:
        """`SmoothBasis.average`, with the two sides of each seam made to agree. Collective."""
        dofs = self.smooth.average(parts)
        return dofs if self.macro.seams is None else seam_projection(self.smooth) @ dofs

    def _storage_sites(self, count: int) -> Iterator[Site]:
        site = Site(self.smooth.storage_rule, np.arange(count, dtype=np.int32))
        return map(site.select, batches(count, self.smooth.dim))


def each(blocks: Any) -> list[Any]:
    """`Spaces` or `Functions`, as a list."""
    return list(blocks) if isinstance(blocks, list | tuple) else [blocks]


def fields_of(spaces: Spaces) -> list[Field]:
    """The fields of a space on a split mesh, or of several."""
    fields = []
    for block, space in enumerate(each(spaces)):
        for field in _fields(macro_mesh(space.mesh), space, space.ufl_element(), 0):
            field.block, field.whole_element = block, space.ufl_element()
            fields.append(field)
    if any(field.macro is not fields[0].macro for field in fields):
        raise ValueError("The blocks' spaces are on different meshes. Make them on one split mesh.")
    return fields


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

    def __init__(self, spaces: Spaces, fields: list[Field] | None = None):
        self.spaces, self.is_blocked = each(spaces), isinstance(spaces, list)
        self.fields = fields or fields_of(spaces)
        self.macro = self.fields[0].macro
        self.comm = self.macro.comm
        self.bases = [field.basis for field in self.fields]
        self.smooth_bases = {i: f.smooth for i, f in enumerate(self.fields) if f.is_smooth}
        ends = np.cumsum([0, *(basis.index_map.size_local for basis in self.bases)]).tolist()
        self.parts = [slice(*pair) for pair in pairwise(ends)]
        self.size_local = ends[-1]
        self.starts = offsets(self.comm, self.size_local)
        self.size_global = int(self.starts[-1])
        self.shared: Any = None  # the latest `Constraints` that had only stock conditions or none

    def matches(self, others: Sequence[fem.FunctionSpace]) -> bool:
        """Whether other spaces have the same DOFs. Not collective."""
        return len(others) == len(self.spaces) and all(map(_are_alike, self.spaces, others))

    def is_shuffled(self, others: Sequence[fem.FunctionSpace]) -> bool:
        """Whether one of some matching spaces is another block's, not its own. Not collective."""
        holders = map(self.holders, others)
        return any(blocks and i not in blocks for i, blocks in enumerate(holders))

    def holders(self, V: Any) -> list[int]:
        """The blocks that a space, or its C++ object, is a part of. Not collective."""
        return [i for i, W in enumerate(self.spaces) if unwrap(W).contains(unwrap(V))]

    def block_of(self, V: Any) -> int | None:
        """The block that holds a space, or else is like it. Not collective."""
        blocks = self.holders(V)
        if not blocks and isinstance(V, fem.FunctionSpace) and not V.component():
            blocks = [i for i, W in enumerate(self.spaces) if _are_alike(W, V)]
        if len(blocks) > 1:
            raise ValueError(
                f"A condition could be for block {blocks[0]} or block {blocks[1]}. Give each "
                "block a space of its own, as with V.clone(), and make the condition on that."
            )
        return blocks[0] if blocks else None

    def create_functions(self, name: str = "f") -> Functions:
        functions = [fem.Function(V, name=name) for V in self.spaces]
        return functions if self.is_blocked else functions[0]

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

    def local_zeros(self) -> list[NDArray]:
        """For each field, the parts of a local vector, shape (part, DOF)."""
        return [np.zeros((NUM_PARTS, local_size(basis.index_map))) for basis in self.bases]

    def accumulate(self, local: list[NDArray]) -> NDArray:
        """The transpose of `localise`, for arrays like `local_zeros`."""
        return np.concatenate([b.summed(joined(x)) for b, x in zip(self.bases, local, strict=True)])

    def write(self, owned: NDArray, u: Functions) -> None:
        for field, (_, x) in zip(self.fields, self.localise(owned), strict=True):
            field.write(x, each(u)[field.block].x.array)
        for function in each(u):
            function.x.scatter_forward()

    def read(self, u: Functions) -> NDArray:
        for function in each(u):
            function.x.scatter_forward()
        return np.concatenate([f.read(each(u)[f.block].x.array) for f in self.fields])


def _are_alike(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    return (V.ufl_domain(), V.ufl_element(), V.component()) == (
        W.ufl_domain(),
        W.ufl_element(),
        W.component(),
    )


def check_scalar_type(value: fem.Function | fem.Constant, is_result: bool = False) -> None:
    """Raise unless it has PETSc's type. Data may be real on the complex build too."""
    if value.dtype != SCALAR and (is_result or value.dtype != np.float64):
        raise TypeError(
            f"The scalar type {np.dtype(value.dtype)} is not supported here. "
            f"Create functions and constants with dtype=numpy.{np.dtype(SCALAR)}."
        )
