"""Interpolate between meshes that `refine` does not relate. Calls are collective."""

from __future__ import annotations

from functools import partial
from math import prod
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI

from ..mesh.macro import MacroMesh
from ..parallel.exchange import lasting, local_size
from ..parallel.failures import together
from ..symbolic.lowering import Lowering
from ..symbolic.parents import unmixed
from ..symbolic.program import Program
from .evaluate import at_points

# How far outside the source a point may lie, over its largest cell: an arc's height over its chord.
_OVERHANG = 0.05


def to_parent(u: fem.Function, macro: MacroMesh, expression: Any) -> None:
    """Set a function on a split mesh's parent to its interpolant of an expression on that mesh."""
    macro.check_unmoved(parent=True)
    lowering = Lowering(macro)
    nodes = lowering.lower(expression).ravel()
    cells = np.arange(local_size(macro.parent.topology.index_map(macro.tdim)), dtype=np.int32)

    def values(program: Program, x: np.ndarray) -> np.ndarray:
        points = macro.barycentric(cells, x[: macro.tdim].T.reshape(len(cells), -1, macro.tdim))
        by_point = np.repeat(cells, points.shape[1])
        return np.ascontiguousarray(
            at_points(program, by_point, points.reshape(len(by_point), -1)).T
        )

    with together(macro.comm):
        for part, entries in _parts(u) if len(cells) else ():
            part.interpolate(partial(values, Program(lowering, nodes[entries])))
    u.x.scatter_forward()


def from_unrelated(target: fem.Function, source: fem.Function) -> None:
    """DOLFINx's interpolation between meshes that do not match, but with no zeros outside."""
    msh, other = target.function_space.mesh, source.function_space.mesh
    comm, tdim = lasting(msh.comm), other.topology.dim
    if msh.topology.dim != tdim or comm.Compare(other.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("The two meshes must have one dimension and one communicator.")
    source.x.scatter_forward()
    if np.iscomplexobj(target.x.array) and not np.iscomplexobj(source.x.array):
        real = source.collapse() if source.function_space.component() else source
        source = fem.Function(real.function_space, dtype=target.dtype)
        source.x.array[:] = real.x.array
    if source.ufl_element().is_mixed:  # DOLFINx takes none, so go by way of a plain vector
        whole, degree = broken(source.function_space), source.ufl_element().embedded_superdegree
        for part, entries in _parts(source):
            (copy := broken(part.function_space, degree)).interpolate(part)
            _by_point(whole)[:, entries] = _by_point(copy)
        return from_unrelated(target, whole)
    if target.ufl_element().is_mixed:
        whole, degree = broken(target.function_space), target.ufl_element().embedded_superdegree
        from_unrelated(whole, source)
        for part, entries in _parts(target):
            _by_point(copy := broken(part.function_space, degree))[:] = _by_point(whole)[:, entries]
            part.interpolate(copy)
        return target.x.scatter_forward()
    padding = _OVERHANG * comm.allreduce(_sizes(other).max(initial=0), op=MPI.MAX)
    cells = np.arange(local_size(msh.topology.index_map(tdim)), dtype=np.int32)
    points = fem.create_interpolation_data(
        target.function_space, source.function_space, cells, padding
    )
    if outside := comm.allreduce(int((points.src_owner < 0).sum())):
        raise ValueError(
            f"{outside} of the points at which u needs values lie outside the other mesh. "
            "Interpolate from a mesh that covers u's."
        )
    target.interpolate_nonmatching(source, cells, points)
    target.x.scatter_forward()


def broken(V: fem.FunctionSpace, degree: int | None = None) -> fem.Function:
    """A discontinuous function with V's mesh and shape, and by default its degree."""
    degree = V.ufl_element().embedded_superdegree if degree is None else degree
    element = basix.ufl.element("DG", V.mesh.basix_cell(), degree, shape=V.value_shape or None)
    return fem.Function(fem.functionspace(V.mesh, element))


def _parts(u: fem.Function) -> list[tuple[fem.Function, slice]]:
    """The unmixed parts, each with its entries of u's value."""
    parts = unmixed(u)
    ends = np.cumsum([0, *(prod(part.ufl_shape) for part in parts)])
    return list(zip(parts, map(slice, ends, ends[1:]), strict=True))


def _by_point(u: fem.Function) -> np.ndarray:
    return u.x.array.reshape(-1, prod(u.ufl_shape))


def _sizes(msh: mesh.Mesh) -> np.ndarray:
    tdim = msh.topology.dim
    return msh.h(tdim, np.arange(msh.topology.index_map(tdim).size_local, dtype=np.int32))
