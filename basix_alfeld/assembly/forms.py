"""A UFL form, analysed once and assembled many times."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..mesh.macro import macro_mesh
from ..parallel.failures import together, warn_once
from ..private import form_cache
from ..scalars import SCALAR
from ..space.basis import StockBasis
from ..space.layout import Functions, Layout, LocalVector, Spaces, each
from ..space.numbering import Numbering
from ..space.seams import warn_of_curved_seams
from ..symbolic.analysis import factorise
from ..symbolic.lowering import Lowering
from ..symbolic.pairs import split
from ..symbolic.program import Known, Program
from .blocks import argument_spaces, joined
from .integrals import Integral
from .matrices import MatrixIntegrand
from .regions import Region
from .scatter import Contribution, Scatter
from .smoothness import warn_of_kinks, warn_of_thin_cells
from .stiffness import warn_of_stiffness_jumps
from .vectors import VectorIntegrand, integrate

# Functions, each with the DOFs to use in place of its array.
Unknown = list[tuple[fem.Function, list[LocalVector]]]

_KINDS = "a functional", "a linear form", "a bilinear form"


# Blocks are a list of linear forms, or a list of rows of bilinear ones.
Blocks = Sequence[ufl.Form | Sequence[ufl.Form | None] | None]


def form(
    a: ufl.Form | Form | Blocks, *, form_compiler_options: Mapping[str, Any] | None = None
) -> Form:
    """Prepare a UFL form for this package's assemblers and solvers. Collective.

    Args:
        a: A functional, or a linear or bilinear form, on a split mesh. It may be on a
            `ufl.MixedFunctionSpace`, or be lists of blocks as from `ufl.extract_blocks`.
        form_compiler_options: `quadrature_degree` and `quadrature_rule` apply to the integrals
            that do not set their own. FFCx's other options have no effect.

    Raises:
        ValueError: If the form is not on a split mesh, or mixes meshes.
        TypeError: If it is not a form.
        NotImplementedError: For a part of UFL that is not supported, which it names.

    Example:
        >>> ba.form(a).rank
        2
    """
    return _prepared(a, form_compiler_options, None)


def checked_form(
    a: Any, rank: int, name: str, options: Any = None, spaces: Spaces | None = None
) -> Form:
    """`form(a)`, if it has this many arguments. Blocks that it lacks have `spaces`. Collective."""
    compiled = _prepared(a, options, spaces if isinstance(spaces, list) else None)
    if compiled.rank != rank:
        raise ValueError(
            f"{name} must be {_KINDS[rank]}, with {rank} test and trial function(s), "
            f"but it is {_KINDS[compiled.rank]}."
        )
    compiled.macro.check_unmoved()
    return compiled


def _prepared(a: Any, options: Mapping[str, Any] | None, spaces: Spaces | None) -> Form:
    if isinstance(a, Form):
        is_whole = spaces is None or all(
            len(each(V)) == len(each(spaces)) for V in a.function_spaces
        )
        return (
            a
            if is_whole
            else Form(a.ufl_form, a.options, argument_spaces(a.ufl_form.arguments(), spaces))
        )
    if isinstance(a, fem.Form):
        raise TypeError("This form came from dolfinx.fem.form. Pass the UFL form itself.")
    if isinstance(a, list | tuple):
        whole, arguments = joined(a)
        return Form(whole, options or {}, argument_spaces(arguments, spaces))
    if not isinstance(a, ufl.Form | ufl.ZeroBaseForm):
        raise TypeError(f"Expected a UFL form or lists of blocks, not a {type(a).__name__}.")
    # Lists of integration entities, unlike mesh tags, can change.
    can_change = isinstance(a, ufl.ZeroBaseForm) or any(
        isinstance(i.subdomain_data(), list) for i in a.integrals()
    )
    if options or spaces or can_change:
        return Form(a, options or {}, argument_spaces(a.arguments(), spaces))
    if __name__ not in form_cache(a):
        form_cache(a)[__name__] = Form(a, {}, argument_spaces(a.arguments(), None))
    return form_cache(a)[__name__]


class Form:
    """A form that is ready for assembly. Make one with `form`. Calls are collective.

    Attributes:
        rank: The number of arguments.
        ufl_form: The UFL form.
        function_spaces: Those of the test and trial functions; for blocks, a list for each.
    """

    def __init__(
        self, a: ufl.Form | ufl.ZeroBaseForm, options: Mapping[str, Any], spaces: list[Spaces]
    ):
        integrals = a.integrals() if isinstance(a, ufl.Form) else ()
        if not integrals and not spaces:
            raise ValueError(
                "The form is empty. For a zero load, use a fem.Constant with the value 0."
            )
        if len(spaces) > 2:
            raise NotImplementedError("Forms with more than two arguments are not supported.")
        self.macro = macro_mesh((integrals[0] if integrals else each(spaces[0])[0]).ufl_domain())
        self.rank, self.function_spaces, self.options = len(spaces), spaces, options
        self.ufl_form = ufl.Form(integrals)  # a copy, since `a` caches this object
        self.lowering = Lowering(self.macro, spaces, sorted({v.number() for v in a.arguments()}))
        self.layouts = [Layout(V, self.lowering.sources[i].fields) for i, V in enumerate(spaces)]
        self.constrained: tuple[Any, Any] = None, None  # the latest bcs, and their `scatter`
        self._has_checked_stiffness = False
        self._check_periodic()

        by_measure = defaultdict(list)
        for integral in integrals:
            self.lowering.check_mesh(integral.ufl_domain())
            metadata = [
                (k, np.asarray(v).tobytes()) for k, v in sorted(integral.metadata().items())
            ]
            tags = (
                None if integral.subdomain_id() == "everywhere" else id(integral.subdomain_data())
            )
            by_measure[integral.integral_type(), integral.subdomain_id(), tags, *metadata].append(
                integral
            )
        self._integrals = [Integral(self.lowering, group, options) for group in by_measure.values()]
        self._check_conformity()
        for field in (f for layout in self.layouts[:1] for f in layout.fields if f.is_smooth):
            warn_of_curved_seams(field.smooth)
        warn_of_thin_cells(self.lowering, (jet for i in self._integrals for jet in i.jets))
        self._smooth_jets = [j for i in self._integrals for j in i.jets_that_need_smoothness()]

    @property
    def order(self) -> int:
        """That of the highest derivatives of the test and trial functions."""
        jets = (jet for i in self._integrals for jet in i.jets if jet.source < self.rank)
        return max((sum(jet.derivative) for jet in jets), default=0)

    def check_data(self, guess: Functions | None = None) -> None:
        """Read the present data, and warn of kinks that matter, but for those of `guess`."""
        self.lowering.refresh()
        warn_of_kinks(self.lowering, self._smooth_jets, guess)

    def check_stiffness(self) -> None:
        """The first time, warn if a problem's bilinear form has a joint that needs a seam."""
        if not self._has_checked_stiffness:
            self._has_checked_stiffness = True
            self.lowering.refresh()
            warn_of_stiffness_jumps(self.lowering, self._integrals)

    def _check_conformity(self) -> None:
        """Warn of derivatives that are not square integrable, unless there are dS terms."""
        if self.rank < 2 or any(integral.kind == "interior_facet" for integral in self._integrals):
            return
        for jet in (
            jet for i in self._integrals if i.kind == "cell" for jet in i.jets if jet.source < 2
        ):
            field, order = self.layouts[jet.source].fields[jet.field], sum(jet.derivative)
            if field.is_smooth and order > field.element.reference.smoothness + 1:
                message = (
                    f"The form has derivatives of order {order} of a test or trial function that "
                    "is not smooth enough for them, so dx misses their jumps between cells. "
                    f"Integrate by parts, or use smoothness={order - 1}."
                )
                return warn_once(self.macro.comm, message)

    def _check_periodic(self) -> None:
        fields = [field for layout in self.layouts for field in layout.fields]
        for field in fields if self.macro.sides else ():
            basis = field.basis
            if isinstance(basis, StockBasis) and basis.facet_dofs and not basis.can_be_periodic:
                raise NotImplementedError(
                    f"{field.element} cannot be periodic, so on this mesh it would give a wrong "
                    "answer. Use basix_alfeld.element, or a Lagrange or discontinuous element, for "
                    "that field."
                )

    def state(self) -> list[NDArray]:
        """The arrays of the functions and constants on which the form depends."""
        functions = [function.x.array for function in self.lowering.functions]
        return functions + [constant.value for constant in self.lowering.constants]

    def _known(self, unknown: Unknown | None) -> Known:
        sources = enumerate(self.lowering.sources)
        return {
            i: dofs for i, source in sources for u, dofs in unknown or () if source.terminal is u
        }

    def scalar(self) -> Any:
        with together(self.macro.comm):
            total = sum(map(integrate, self._programs, (i.regions() for i in self._integrals)))
        return SCALAR(self.macro.comm.allreduce(total)).item()

    @cached_property
    def _programs(self) -> list[Program]:
        return [Program(self.lowering, integral.root) for integral in self._integrals]

    @cached_property
    def _vector_parts(self) -> list[tuple[VectorIntegrand, Integral]]:
        parts = (part for integral in self._integrals for part in integral.linear_parts())
        return [(VectorIntegrand(self.lowering, terms), rule) for terms, rule in parts if terms]

    def vector(self, unknown: Unknown | None = None, trial: NDArray | None = None) -> NDArray:
        """The owned entries of a linear form, or of a bilinear form's action, without a matrix.

        Args:
            unknown: See `Unknown`.
            trial: The owned DOFs of the function on which a bilinear form acts.
        """
        known = self._known(unknown)
        if trial is not None:
            known[1] = self.layouts[1].localise(trial)
        local, parts = self.layouts[0].local_zeros(), self._vector_parts
        # A line search may try a state where the form is not finite.
        with together(self.macro.comm), np.errstate(all="ignore"):
            for integrand, integral in parts:
                for region in integral.regions():
                    integrand.add(region, local, known)
        return self.layouts[0].accumulate(local)

    @cached_property
    def _matrix_parts(self) -> list[tuple[MatrixIntegrand, Region]]:
        parts = []
        for integral in self._integrals:
            by_kind: dict[tuple[bool, int], dict] = defaultdict(dict)
            whole = factorise(self.lowering.graph, integral.root, [0, 1])
            for jets, pair in zip(whole, split(self.lowering.graph, whole.values()), strict=True):
                # An ordinary element has its own DOFs on each subcell.
                smooth = all(self.layouts[j.source].fields[j.field].is_smooth for j in jets)
                for part in np.flatnonzero(pair).tolist():
                    by_kind[smooth, part][jets] = pair[part]
            for (smooth, part), terms in by_kind.items():
                integrand = MatrixIntegrand(self.lowering, terms, part)
                parts += [(integrand, region) for region in integral.regions(whole_cells=smooth)]
        return parts

    def scatter(self, rows: Numbering, columns: Numbering) -> Scatter:
        """What makes a matrix of a bilinear form's `contributions`."""
        couplings = [
            b for integrand, region in self._matrix_parts for b in integrand.couplings_on(region)
        ]
        return Scatter(rows, columns, couplings)

    def contributions(self, unknown: Unknown | None = None) -> Iterator[Contribution]:
        """A bilinear form's cell matrices. Not collective."""
        known, first = self._known(unknown), 0
        for integrand, region in self._matrix_parts:
            for index, part, matrices in integrand.contributions(region, known):
                yield first + index, part, matrices
            first += len(integrand.couplings_on(region))

    @cached_property
    def unconstrained(self) -> Scatter:
        """The `scatter` for all DOFs."""
        return self.scatter(*map(Numbering, self.layouts))
