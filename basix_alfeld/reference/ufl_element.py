"""The element that goes into `dolfinx.fem.functionspace`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import basix
import basix.ufl
import ufl
from ufl.algorithms import extract_arguments

from ..private import RenamedElement
from .element import ReferenceElement, create_element
from .parameters import CELL_NAMES
from .polynomials import lagrange_element


def element(
    cell: str | basix.CellType | int,
    smoothness: int,
    degree: int | None = None,
    *,
    shape: tuple[int, ...] | None = None,
    continuity: Sequence[int] | None = None,
    split_continuity: int | None = None,
) -> ufl.AbstractFiniteElement:
    """Create the UFL element of a :math:`C^r` space, for a mesh from `alfeld_split`.

    Args:
        cell: "interval", "triangle", "tetrahedron", a `basix.CellType` or a dimension.
        smoothness: The number of derivatives that are continuous between cells.
        degree: The polynomial degree. The default is the lowest.
        shape: The value shape of a vector or tensor element.
        continuity: The paper's vector r: the smoothness on facets, ..., on edges, at vertices.
        split_continuity: The paper's rho, the smoothness at the split point.

    Raises:
        ValueError: As for `create_element`, and for a dimension above 3.
        TypeError: As for `create_element`.

    Example:
        >>> vectors = fem.functionspace(msh, ba.element("triangle", 2, shape=(2,)))
        >>> vectors.value_shape, vectors.ufl_element().degree
        ((2,), 7)
    """
    reference = create_element(
        cell, smoothness, degree, continuity=continuity, split_continuity=split_continuity
    )
    if reference.tdim not in CELL_NAMES:
        raise ValueError(
            f"DOLFINx has no meshes of dimension {reference.tdim}. "
            "Use create_element for the element on its own."
        )
    scalar = AlfeldElement(reference)
    return basix.ufl.blocked_element(scalar, tuple(shape)) if shape else scalar


class _GuardPullback(ufl.AbstractPullback):
    """The identity, except that it keeps test and trial functions away from FFCx.

    It must not derive from `IdentityPullback`, which mixed elements skip.
    """

    def __repr__(self) -> str:
        return "AlfeldPullback()"

    @property
    def is_identity(self) -> bool:
        return True

    def apply(self, expr: Any, domain: Any = None) -> Any:
        if extract_arguments(expr):
            raise ValueError(
                "DOLFINx's own assembly would treat this Alfeld element as C^0 and give a wrong "
                "answer. Use basix_alfeld.LinearProblem, NonlinearProblem or EigenProblem, or "
                "basix_alfeld.form with basix_alfeld.assemble_matrix and assemble_vector."
            )
        return expr

    def physical_value_shape(self, element: Any, domain: Any) -> tuple[int, ...]:
        return element.reference_value_shape


class AlfeldElement(RenamedElement):
    """Lagrange on the split mesh, which stores smooth functions, and the macro element."""

    def __init__(self, reference: ReferenceElement):
        name = f"Alfeld element ({CELL_NAMES[reference.tdim]}, {reference.parameters})"
        super().__init__(lagrange_element(reference.tdim, reference.degree), name, _GuardPullback())
        self.reference = reference

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AlfeldElement) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))
