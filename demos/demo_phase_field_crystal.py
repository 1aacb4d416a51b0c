r"""A growing crystal

The phase-field crystal equation is of sixth order, and $C^2$ elements take it as it stands:

$$\partial_t \varphi = \Delta \left( \varphi^3 - \varepsilon \varphi + (1 + \Delta)^2 \varphi
\right).$$

The cell is periodic. The cubic term is taken at the old time, with a stabilising term, so the
matrix never changes and `LinearProblem` keeps its factorisation. The energy is

$$E = \int \frac{\varphi^4}{4} - \frac{\varepsilon \varphi^2}{2} +
\frac{(\varphi + \Delta \varphi)^2}{2} \, dx.$$

**Check.** $E$ must fall in every step, and the mean of $\varphi$ must stay the same to round-off,
about $10^{-14}$.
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
parser.add_argument("--atoms", type=int, default=8, help="an even number of atoms a side (8)")
parser.add_argument("--steps", type=int, default=200, help="time steps (200)")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print  # which prints once
args.output.mkdir(parents=True, exist_ok=True)

eps, mean, dt, stabiliser = 0.25, -0.28, 2.0, 0.6

# The cell fits a hexagonal lattice of wave number 1.
spacing = 4 * np.pi / np.sqrt(3)
width, height = args.atoms * spacing, args.atoms * spacing * np.sqrt(3) / 2
parent = mesh.create_rectangle(comm, [[0, 0], [width, height]], [2 * args.atoms] * 2)
msh = ba.alfeld_split(parent, periods=[(width, 0), (0, height)])
V = fem.functionspace(msh, ba.element("triangle", smoothness=2))

# A seed of crystal in a uniform liquid. It straddles the corners of the cell.
x, y = ufl.SpatialCoordinate(msh)
lattice = ufl.cos(np.sqrt(3) / 2 * x) * ufl.cos(y / 2) + ufl.cos(y) / 2
seed = (ufl.cos(np.pi * x / width) * ufl.cos(np.pi * y / height)) ** (2 * args.atoms)
phi = fem.Function(V, name="phi")
ba.interpolate(phi, mean + 0.5 * seed * lattice)
initial = phi.copy()


def laplace(w):
    return div(grad(w))


u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (
    u * v / dt
    + (1 - eps + stabiliser) * inner(grad(u), grad(v))
    - 2 * laplace(u) * laplace(v)
    + inner(grad(laplace(u)), grad(laplace(v)))
) * dx
L = (phi * v / dt + inner(grad(stabiliser * phi - phi**3), grad(v))) * dx
problem = ba.LinearProblem(a, L, u=phi)
average = ba.form(phi / (width * height) * dx)
energy = ba.form((phi**4 / 4 - eps * phi**2 / 2 + (phi + laplace(phi)) ** 2 / 2) * dx)

means, energies = [ba.assemble_scalar(average)], [ba.assemble_scalar(energy)]
for step in range(1, args.steps + 1):
    problem.solve()
    means.append(ba.assemble_scalar(average))
    energies.append(ba.assemble_scalar(energy))
    if step % max(args.steps // 10, 1) == 0 or step == args.steps:
        ba.write_vtk(args.output / "phase_field_crystal.pvd", {"phi": phi}, t=step * dt)
        say(f"step {step} of {args.steps}: energy {energies[-1]:.6f}")

say(f"Largest change of mass: {np.ptp(means):.1e}")
say(f"Smallest fall of energy in a step: {-np.diff(energies).max():.2e}")
fields = {"seed": initial, f"t = {dt * args.steps:g}": phi}
figure = Figure(figsize=(9, 3.5), layout="compressed")
for ax, (title, field) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
    ba.plot(field, ax=ax, title=title, levels=np.linspace(-0.8, 0.6, 15))
if comm.rank == 0:
    figure.savefig(args.output / "phase_field_crystal.png", dpi=110, bbox_inches="tight")
