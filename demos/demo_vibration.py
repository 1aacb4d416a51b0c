r"""Vibration and buckling

For the unit square plate, each is an eigenvalue problem with the bending form $a$:

$$a(u, v) = \lambda \, m(u, v) \quad \text{for all } v.$$

For vibration $m = (u, v)$, and $\lambda$ is the square of the angular frequency. For buckling under
uniform compression $m = (\nabla u, \nabla v)$, and $\lambda$ is the load. A free plate has rigid
modes.

**Check.** The published first eigenvalue of the clamped plate is 1294.933980, and its buckling load
52.3446912.
"""

import argparse
from pathlib import Path

import numpy as np
import ufl
from matplotlib.figure import Figure
from mpi4py import MPI
from petsc4py import PETSc
from ufl import div, dx, grad, inner

import basix_alfeld as ba

# isort: split
from dolfinx import fem, mesh

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--n", "-n", type=int, default=16, help="cells a side (16)")
parser.add_argument("--degree", type=int, default=6, help="the polynomial degree (6)")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print  # which prints once
args.output.mkdir(parents=True, exist_ok=True)

msh = ba.alfeld_split(mesh.create_unit_square(comm, args.n, args.n))
V = fem.functionspace(msh, ba.element("triangle", smoothness=1, degree=args.degree))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
nu = 0.3
a = ((1 - nu) * inner(grad(grad(u)), grad(grad(v))) + nu * div(grad(u)) * div(grad(v))) * dx
clamped = [ba.dirichletbc(V, orders=(0, 1))]

values, modes = ba.EigenProblem(a, u * v * dx, bcs=clamped).solve(4)
say(f"Clamped plate, first eigenvalue: {values[0]:.6f} (published: 1294.933980)")

loads, shapes = ba.EigenProblem(a, inner(grad(u), grad(v)) * dx, bcs=clamped).solve(1)
say(f"Clamped plate, buckling load: {loads[0]:.7f} (published: 52.3446912)")

free_values, free_modes = ba.EigenProblem(a, u * v * dx).solve(6)
frequencies = " ".join(f"{x:.3f}" for x in np.sqrt(np.abs(free_values)))
say(f"Free plate, frequencies: {frequencies} (published: 0 0 0 13.468 19.596 24.270)")

fields = {"clamped, mode 4": modes[3], "buckled": shapes[0], "free, mode 5": free_modes[4]}
ba.write_vtk(args.output / "vibration.pvd", fields)
figure = Figure(figsize=(13, 3.7), layout="compressed")
for ax, (title, field) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
    ba.plot(field, ax=ax, title=title)
if comm.rank == 0:
    figure.savefig(args.output / "vibration.png", dpi=110, bbox_inches="tight")
