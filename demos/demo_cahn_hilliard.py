"""Spinodal decomposition by the Cahn-Hilliard equation, as one equation of fourth order.

    dc/dt = laplace(c^3 - c - eps^2 laplace c),    with dc/dn = 0 and no flux through the walls.

No chemical potential is needed as a second unknown. The slope is an essential condition and the
flux a natural one. Taking c^3 at the new time and -c at the old one (convex splitting) makes

    E = integral of (c^2 - 1)^2 / 4 + eps^2 |grad c|^2 / 2

fall for any time step. Mass is kept, because constants are among the test functions.
"""

import numpy as np
import ufl
from common import comm, flags, for_paraview, grid, picture, say, steps
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import basix_alfeld as ba

args = flags(
    __doc__,
    dim=(2, "2 or 3"),
    n=(None, "cells a side (default: 32, or 4 in 3D)"),
    steps=(40, "time steps"),
)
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
for step, report in steps(args.steps):
    c_old.x.array[:] = c.x.array
    problem.solve()
    history.append((ba.assemble_scalar(mass), ba.assemble_scalar(energy)))
    if report:
        say(f"step {step} of {args.steps}: energy {history[-1][1]:.6f}")

masses, energies = np.transpose(history)
say(f"Largest change of mass: {np.ptp(masses):.1e}")
say(f"Smallest fall of energy in a step: {-np.diff(energies).max():.2e}")
for_paraview(args.output / "cahn_hilliard", c)
points = np.pad(grid(), ((0, 0), (0, 0), (0, args.dim - 2)), constant_values=0.5)  # a cut in 3D
picture(args.output / "cahn_hilliard.png", points, {"c": c})
