r"""The lid-driven cavity

With a stream function $\psi$, the velocity $u = (\partial_y \psi, -\partial_x \psi)$ has no
divergence by construction, and there is no pressure. The steady Navier-Stokes equations become

$$(\Delta \psi, \Delta v) + \mathrm{Re} \, (\Delta \psi, u \cdot \nabla v) = 0
\quad \text{for all } v,$$

with $\psi = 0$ on the boundary, and $\partial_n \psi = 1$ on the lid and 0 on the walls.

**Check.** The published least values of $\psi$ are $-0.100076$, $-0.10352$ and $-0.11894$, at the
Reynolds numbers 0, 100 and 1000.
"""

import argparse
from pathlib import Path

import numpy as np
import ufl
from matplotlib.figure import Figure
from mpi4py import MPI
from petsc4py import PETSc
from ufl import div, dx, grad

import basix_alfeld as ba

# isort: split
from dolfinx import fem, mesh

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--n", "-n", type=int, default=24, help="cells a side (24)")
parser.add_argument("--degree", type=int, default=5, help="the polynomial degree (5)")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print  # which prints once
args.output.mkdir(parents=True, exist_ok=True)

parent = mesh.create_unit_square(comm, args.n, args.n)
# Crowd the cells towards the boundary, where the lid meets the walls. Move vertices before the
# split.
parent.geometry.x[:] -= 0.95 * np.sin(2 * np.pi * parent.geometry.x) / (2 * np.pi)
msh = ba.alfeld_split(parent)
V = fem.functionspace(msh, ba.element("triangle", smoothness=1, degree=args.degree))

# Where the two conditions disagree, at the top corners, the later one wins.
lid = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 1))
walls = np.setdiff1d(mesh.locate_entities_boundary(msh, 1, lambda x: np.isfinite(x[0])), lid)
bcs = [
    ba.dirichletbc(V, {0: 0, 1: 1}, orders=(0, 1), facets=lid),
    ba.dirichletbc(V, orders=(0, 1), facets=walls),
]
psi, v, reynolds = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
velocity = ufl.as_vector([psi.dx(1), -psi.dx(0)])
F = div(grad(psi)) * (div(grad(v)) + reynolds * ufl.dot(velocity, grad(v))) * dx
problem = ba.NonlinearProblem(F, psi, bcs=bcs)


def least_value():
    """Search a grid, and then a finer one around its best point."""
    points = np.mgrid[0:1:51j, 0:1:51j].reshape(2, -1).T
    centre = points[np.argmin(ba.evaluate(psi, points))]
    return ba.evaluate(psi, centre + 0.04 * (points - 0.5)).min()


published = {0: -0.100076, 100: -0.10352, 1000: -0.11894}
fields = {}
for reynolds.value in 0, 100, 400, 700, 1000:  # each solution is the next one's initial guess
    problem.solve()
    if (Re := int(reynolds.value)) in published:
        say(f"Re = {Re}, least stream function: {least_value():.6f} (published: {published[Re]})")
        fields[f"Re = {Re}"] = psi.copy()

ba.write_vtk(args.output / "cavity.pvd", {"stream function": psi, "velocity": velocity})
streamlines = [-0.12, -0.1, -0.08, -0.06, -0.04, -0.02, -1e-3, 0, 1e-5, 1e-4, 5e-4, 1e-3, 2e-3]
figure = Figure(figsize=(13, 3.7), layout="compressed")
for ax, (title, field) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
    ba.plot(field, ax=ax, title=title, levels=streamlines)
if comm.rank == 0:
    figure.savefig(args.output / "cavity.png", dpi=110, bbox_inches="tight")
