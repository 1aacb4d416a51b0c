"""The meshes and forms that the benchmarks time."""

import time
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

import basix_alfeld as ba
from basix_alfeld.cli.manufactured import clamped_solution, energy, polyharmonic, unit_mesh

# isort: split
from dolfinx import fem, mesh


def wall_clock() -> float:
    MPI.COMM_WORLD.barrier()
    return time.perf_counter()


def distorted_mesh(tdim: int, n: int) -> mesh.Mesh:
    """The unit square or cube, in which no two cells are alike."""
    msh = unit_mesh(MPI.COMM_WORLD, tdim, n)
    x = msh.geometry.x[:, :tdim]
    x += (
        0.15
        / n
        * np.sin(1e3 * x @ np.arange(1.0, tdim**2 + 1).reshape(tdim, tdim) ** 0.5)
        * (x % 1 > 0)
    )
    return msh


def stiffness(V: fem.FunctionSpace, m: int) -> ufl.Form:
    return energy(ufl.TrialFunction(V), ufl.TestFunction(V), m) * ufl.dx


def clamped_solve(
    split: mesh.Mesh, element: Any, m: int, degree: int, **options: Any
) -> tuple[Any, Any]:
    """The solved clamped problem of order 2m, and the exact solution. `degree` is the load's."""
    V = fem.functionspace(split, element)
    exact = clamped_solution(split, m)
    L = polyharmonic(exact, m) * ufl.TestFunction(V) * ufl.dx(degree=degree)
    problem = ba.LinearProblem(
        stiffness(V, m), L, bcs=[ba.dirichletbc(V, orders=range(m))], **options
    )
    problem.solve()
    return problem, exact
