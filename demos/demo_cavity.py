"""The lid-driven cavity by its stream function, at Re = 0, 100 and 1000.

The velocity u = (dpsi/dy, -dpsi/dx) has no divergence by construction, and there is no pressure.
The steady Navier-Stokes equations become

    (laplace psi, laplace v) + Re (laplace psi, u . grad v) = 0    for all v,

with psi = 0 on the boundary, and dpsi/dn = 1 on the lid and 0 on the walls.
"""

import numpy as np
import ufl
from common import comm, flags, grid, picture, say
from dolfinx import fem, mesh
from ufl import div, dx, grad

import basix_alfeld as ba

args = flags(__doc__, n=(24, "cells a side"), degree=(5, "the polynomial degree"))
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
    points = grid(count=51).reshape(-1, 2)
    centre = points[np.argmin(ba.evaluate(psi, points))]
    return ba.evaluate(psi, centre + 0.04 * (points - 0.5)).min()


published = {0: -0.100076, 100: -0.10352, 1000: -0.11894}
fields = {}
for reynolds.value in 0, 100, 400, 700, 1000:  # each solution is the next one's initial guess
    problem.solve()
    if (Re := int(reynolds.value)) in published:
        say(f"Re = {Re}, least stream function: {least_value():.6f} (published: {published[Re]})")
        fields[f"Re = {Re}"] = psi.copy()

streamlines = [*np.linspace(-0.115, -0.01, 8), -1e-3, 1e-6, 1e-4, 5e-4, 1.5e-3]
picture(args.output / "cavity.png", grid(), fields, streamlines)
