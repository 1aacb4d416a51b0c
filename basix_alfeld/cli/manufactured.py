"""The polyharmonic problem (grad^m u, grad^m v) = (f, v) with a known solution."""

from __future__ import annotations

from math import prod
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.spatial import Delaunay

# isort: split
from dolfinx import fem, mesh

from ..assemblers import assemble_scalar, num_dofs
from ..conditions.dirichlet import dirichletbc
from ..mesh.split import alfeld_split
from ..reference.parameters import CELL_NAMES
from ..solvers.linear import LinearProblem

RADII = 0.5, 1.0


def unit_mesh(comm: MPI.Comm, tdim: int, n: int) -> mesh.Mesh:
    """DOLFINx's unit interval, square or cube with n cells a side. Collective."""
    create = mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube
    return create[tdim - 1](comm, *[n] * tdim)


def unstructured_mesh(comm: MPI.Comm, tdim: int, n: int) -> mesh.Mesh:
    """The unit square or cube with its vertices moved at random. Collective.

    Triangles are joined anew. Tetrahedra are not, since Delaunay's would have slivers.
    """
    x, cells = np.zeros((0, tdim)), np.zeros((0, tdim + 1), dtype=np.int64)
    if comm.rank == 0:
        grid = unit_mesh(MPI.COMM_SELF, tdim, n).geometry
        x = grid.x[:, :tdim].copy()
        x += (
            np.random.default_rng(n).uniform(-0.5, 0.5, x.shape)
            / (n * tdim)
            * (np.abs(x - 0.5) < 0.499)
        )
        cells = Delaunay(x).simplices if tdim == 2 else grid.dofmaps[0]
    return mesh_from_arrays(comm, x, cells)


def ring_mesh(comm: MPI.Comm, tdim: int, n: int) -> mesh.Mesh:
    """An irregular mesh of the ring between the `RADII`, with n cells across. Collective."""
    x, cells = np.zeros((0, 2)), np.zeros((0, 3), dtype=np.int64)
    if comm.rank == 0:
        random, circles = np.random.default_rng(n), []
        for i, radius in enumerate(np.linspace(*RADII, n + 1)):
            count = round(2 * np.pi * radius * n / np.ptp(RADII))
            angles = (
                2 * np.pi * (np.arange(count) + random.uniform(-0.2, 0.2, count) + i / 2) / count
            )
            circles.append(radius * np.c_[np.cos(angles), np.sin(angles)])
        x = np.vstack(circles)
        cells = Delaunay(x).simplices
        cells = cells[(cells >= len(circles[0])).any(axis=1)]
    return mesh_from_arrays(comm, x, cells)


def mesh_from_arrays(comm: MPI.Comm, x: NDArray, cells: NDArray) -> mesh.Mesh:
    """Collective."""
    element = basix.ufl.element("Lagrange", CELL_NAMES[x.shape[1]], 1, shape=x.shape[1:])
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(comm, cells, element, x, partitioner)


def energy(u: Any, v: Any, m: int) -> Any:
    """inner(grad^m u, grad^m v)."""
    for _ in range(m):
        u, v = ufl.grad(u), ufl.grad(v)
    return ufl.inner(u, v)


def polyharmonic(u: Any, m: int) -> Any:
    """(-laplace)^m u."""
    for _ in range(m):
        u = -ufl.div(ufl.grad(u))
    return u


def clamped_solution(msh: mesh.Mesh, m: int) -> Any:
    """A function whose derivatives below order m vanish on the boundary of the unit cube."""
    return prod(ufl.sin(np.pi * x) ** m for x in ufl.SpatialCoordinate(msh))


def wave(msh: mesh.Mesh, frequency: float) -> Any:
    """A function with non-zero boundary data."""
    return prod(ufl.sin(frequency * x + i + 1) for i, x in enumerate(ufl.SpatialCoordinate(msh)))


class Errors(NamedTuple):
    dofs: int
    free_dofs: int
    energy: float
    l2: float


def solve(
    parent: mesh.Mesh, element: Any, m: int, frequency: float | None = None, curved: bool = False
) -> Errors:
    """Solve for `clamped_solution`, or for the `wave` of this frequency. Collective."""
    msh = alfeld_split(parent, curved=curved)
    V = fem.functionspace(msh, element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = clamped_solution(msh, m) if frequency is None else wave(msh, frequency)
    dx = ufl.dx(degree=2 * element.degree + 2)
    bc = dirichletbc(V, 0 if frequency is None else exact, orders=range(m))
    problem = LinearProblem(
        energy(u, v, m) * ufl.dx, ufl.inner(polyharmonic(exact, m), v) * dx, bcs=[bc]
    )
    error = problem.solve() - exact
    norms = (assemble_scalar(energy(error, error, order) * dx).real ** 0.5 for order in (m, 0))
    return Errors(num_dofs(V), problem.A.getSize()[0], *norms)
