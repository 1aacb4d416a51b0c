"""A crystal grows in a periodic cell, by the sixth-order phase-field crystal equation.

    dphi/dt = laplace(phi^3 - eps phi + (1 + laplace)^2 phi)

C^2 elements take it as it stands. It lowers the energy

    E = integral of phi^4 / 4 - eps phi^2 / 2 + (phi + laplace phi)^2 / 2

and keeps the mean of phi. The cubic term is taken at the old time, with a stabilising term, so the
matrix never changes and LinearProblem keeps its factorisation.
"""

import numpy as np
import ufl
from common import comm, flags, for_paraview, grid, picture, say, steps
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import basix_alfeld as ba

args = flags(__doc__, atoms=(8, "an even number of atoms a side"), steps=(200, "time steps"))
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
for step, report in steps(args.steps):
    problem.solve()
    means.append(ba.assemble_scalar(average))
    energies.append(ba.assemble_scalar(energy))
    if report:
        say(f"step {step} of {args.steps}: energy {energies[-1]:.6f}")

say(f"Largest change of mass: {np.ptp(means):.1e}")
say(f"Smallest fall of energy in a step: {-np.diff(energies).max():.2e}")
for_paraview(args.output / "phase_field_crystal", phi)
fields = {"seed": initial, f"t = {dt * args.steps:g}": phi}
picture(args.output / "phase_field_crystal.png", grid(width, height), fields, shared=True)
