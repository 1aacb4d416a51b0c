"""Interpolate between meshes that `refine` does not relate. Calls are collective."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI

from ..mesh.failures import together
from ..mesh.macro import MacroMesh
from ..mesh.parallel import lasting, local_size
from ..symbolic.lowering import Lowering
from ..symbolic.program import Program
from .evaluate import at_points

# How far outside the source a point may lie, over its largest cell: an arc's height over its chord.
_OVERHANG = 0.05


def to_parent(u: fem.Function, macro: MacroMesh, expression: Any) -> None:
    """Set a function on a split mesh's parent to its interpolant of an expression on that mesh."""
    lowering = Lowering(macro)
    program = Program(lowering, lowering.lower(expression).ravel())

    def values(x: np.ndarray) -> np.ndarray:
        points = macro.barycentric(cells, x[: macro.tdim].T.reshape(len(cells), -1, macro.tdim))
        by_point = np.repeat(cells, points.shape[1])
        return np.ascontiguousarray(
            at_points(program, by_point, points.reshape(len(by_point), -1)).T
        )

    cells = np.arange(macro.num_cells, dtype=np.int32)
    with together(macro.comm):
        if len(cells):
            u.interpolate(values)
    u.x.scatter_forward()


def from_unrelated(target: fem.Function, source: fem.Function) -> None:
    """DOLFINx's interpolation between meshes that do not match, but with no zeros outside."""
    msh, other = target.function_space.mesh, source.function_space.mesh
    comm, tdim = lasting(msh.comm), other.topology.dim
    if msh.topology.dim != tdim or comm.Compare(other.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("The two meshes must have one dimension and one communicator.")
    source.x.scatter_forward()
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


def _sizes(msh: mesh.Mesh) -> np.ndarray:
    tdim = msh.topology.dim
    return msh.h(tdim, np.arange(msh.topology.index_map(tdim).size_local, dtype=np.int32))
