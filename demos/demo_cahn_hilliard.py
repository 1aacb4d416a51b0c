r"""Spinodal decomposition

We take the Cahn-Hilliard equation as one equation of fourth order, in 2D or 3D:

$$\partial_t c = \Delta (c^3 - c - \varepsilon^2 \Delta c).$$

No chemical potential is needed as a second unknown. At the walls, $\partial_n c = 0$ is an
essential condition and the lack of flux a natural one. We take $c^3$ at the new time and $-c$ at
the old one (convex splitting). The energy is

$$E = \int \frac{(c^2 - 1)^2}{4} + \frac{\varepsilon^2}{2} |\nabla c|^2 \, dx.$$

**Check.** $E$ must fall in every step, however long. The mass must stay the same to round-off,
about $10^{-15}$, because constants are among the test functions.
"""

import argparse
from pathlib import Path

import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc
from ufl import div, dx, grad, inner

import basix_alfeld as ba

# isort: split
from dolfinx import fem, mesh

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--dim", type=int, default=2, help="2 or 3 (2)")
parser.add_argument("--n", "-n", type=int, help="cells a side (32, or 4 in 3D)")
parser.add_argument("--steps", type=int, default=40, help="time steps (40)")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print  # which prints once
args.output.mkdir(parents=True, exist_ok=True)

n = args.n or {2: 32, 3: 4}[args.dim]
eps = {2: 0.02, 3: 0.07}[args.dim]
dt = 4 * eps**2
create_mesh = {2: mesh.create_unit_square, 3: mesh.create_unit_cube}[args.dim]
msh = ba.alfeld_split(create_mesh(comm, *[n] * args.dim))
V = fem.functionspace(msh, ba.element(msh.basix_cell(), smoothness=1))
c, c_old, v = fem.Function(V, name="c"), fem.Function(V), ufl.TestFunction(V)

# Start from a few random waves that meet the walls squarely.
x, random = ufl.SpatialCoordinate(msh), np.random.default_rng(1)
start = 0.1
for waves in random.integers(1, 1 + 0.25 / eps, (12, args.dim)).tolist():
    start += random.normal(0, 0.1) * ufl.product(
        [ufl.cos(np.pi * k * x[i]) for i, k in enumerate(waves)]
    )
ba.interpolate(c, start)

F = (c - c_old) / dt * v + inner(grad(c**3 - c_old), grad(v)) + eps**2 * div(grad(c)) * div(grad(v))
dx = dx(degree=3 * V.ufl_element().degree - 1)
problem = ba.NonlinearProblem(F * dx, c, bcs=[ba.dirichletbc(V, orders=(1,))])
mass, energy = (
    ba.form(c * dx),
    ba.form(((c**2 - 1) ** 2 / 4 + eps**2 / 2 * inner(grad(c), grad(c))) * dx),
)

history = [(ba.assemble_scalar(mass), ba.assemble_scalar(energy))]
for step in range(1, args.steps + 1):
    c_old.x.array[:] = c.x.array
    problem.solve()
    history.append((ba.assemble_scalar(mass), ba.assemble_scalar(energy)))
    if step % max(args.steps // 10, 1) == 0 or step == args.steps:
        ba.write_vtk(args.output / "cahn_hilliard.pvd", {"c": c}, t=step * dt)
        say(f"step {step} of {args.steps}: energy {history[-1][1]:.6f}")

masses, energies = np.transpose(history)
say(f"Largest change of mass: {np.ptp(masses):.1e}")
say(f"Smallest fall of energy in a step: {-np.diff(energies).max():.2e}")
ba.plot(c, args.output / "cahn_hilliard.png")
