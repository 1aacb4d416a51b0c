"""The element in Basix's custom-element format, in memory and in a file."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Protocol

import basix
import numpy as np
from numpy.typing import NDArray

from ..files import replacing
from .dofs import Dof
from .parameters import CELL_NAMES
from .polynomials import barycentric, derivative_rows, lagrange_element, symmetric_power

FORMAT_VERSION = 1


class Tabulated(Protocol):
    """What this module needs of a `ReferenceElement`."""

    tdim: int
    degree: int
    continuity: tuple[int, ...]
    split_continuity: int

    @property
    def split_point(self) -> NDArray: ...
    @property
    def subcells(self) -> NDArray: ...
    @property
    def dofs(self) -> list[Dof]: ...
    @property
    def entity_dofs(self) -> list[list[list[int]]]: ...
    def derivatives(self, order: int, points: NDArray, subcell: int) -> NDArray: ...
    def apply_dofs(self, function: Any) -> NDArray: ...


def custom_element(element: Tabulated) -> basix.finite_element.FiniteElement:
    """See `ReferenceElement.to_basix`."""
    data = _custom_data(element)
    rows = [[data["functionals"][dofs] for dofs in entities] for entities in element.entity_dofs]
    return basix.create_custom_element(
        basix.CellType[data["cell"]],
        (element.tdim + 1,),
        data["wcoeffs"],
        [[data["points"] if len(m) else data["points"][:0] for m in ms] for ms in rows],
        [[m if len(m) else m[:, :, :0] for m in ms] for ms in rows],
        0,  # with derivatives here, Basix cannot work out a tetrahedron's entity transformations
        basix.MapType.identity,
        basix.SobolevSpace.L2,
        False,
        -1,
        element.degree,
        basix.PolysetType.standard,
    )


def export(element: Tabulated, path: Path) -> None:
    """Write the arguments of `basix.create_custom_element` to a .npz file."""
    data = _custom_data(element)
    with replacing(path) as draft, open(draft, "wb") as file:
        np.savez_compressed(
            file,
            format_version=FORMAT_VERSION,
            degree=element.degree,
            continuity=element.continuity,
            split_continuity=element.split_continuity,
            split_point=element.split_point,
            dof_entities=[dof.entity for dof in element.dofs],
            **data,
        )


def _custom_data(element: Tabulated) -> dict[str, Any]:
    tdim, degree = element.tdim, element.degree
    if tdim not in CELL_NAMES:
        raise ValueError(
            f"Basix has no simplex of dimension {tdim}. Use `tabulate` and `cell_map` instead."
        )
    cell = basix.CellType[CELL_NAMES[tdim]]
    x, w = map(np.asarray, basix.make_quadrature(cell, 2 * degree))
    projection = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, x) * w
    wcoeffs = [
        projection @ element.derivatives(0, barycentric(x) @ simplex, j)[0]
        for j, simplex in enumerate(element.subcells)
    ]

    lagrange = lagrange_element(tdim, degree)

    def piecewise_lagrange(n: int, points: NDArray, subcell: int) -> NDArray:
        simplex = element.subcells[subcell]
        pull_back = np.linalg.inv(simplex[1:] - simplex[0])
        own = np.asarray(lagrange.tabulate(n, (points - simplex[0]) @ pull_back))[..., 0]
        rows = derivative_rows(tdim, n)
        table = np.zeros((*own.shape[:2], tdim + 1, lagrange.dim))
        table[rows, :, subcell] = np.tensordot(symmetric_power(pull_back, n), own[rows], 1)
        return table

    return {
        "cell": cell.name,
        "wcoeffs": np.ascontiguousarray(np.concatenate(wcoeffs).T),
        "points": np.array(lagrange.points),
        "functionals": element.apply_dofs(piecewise_lagrange)[..., None],
    }
