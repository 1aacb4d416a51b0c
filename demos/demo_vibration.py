"""Vibration and buckling of the unit square plate, with unit stiffness and mass.

Each is an eigenvalue problem a(u, v) = lambda m(u, v) with the plate's bending form a.
For vibration m = (u, v), and lambda is the square of the angular frequency. For buckling under
uniform compression m = (grad u, grad v), and lambda is the load. A free plate has rigid modes.
"""

import numpy as np
import ufl
from common import comm, flags, grid, picture, say
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import basix_alfeld as ba

args = flags(__doc__, n=(16, "cells a side"), degree=(6, "the polynomial degree"))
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
picture(args.output / "vibration.png", grid(), fields)
