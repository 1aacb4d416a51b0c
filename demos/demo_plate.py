"""A steel Kirchhoff plate under uniform pressure, in SI units, with three kinds of edge.

It is 3 m by 2 m and 20 mm thick: clamped at x = 0, simply supported at y = 0 and y = 2 m, and free
at x = 3 m. With the deflection w positive along the load, the moments are

    M(w) = -D ((1 - nu) grad grad w + nu laplace(w) I),    D = E t^3 / (12 (1 - nu^2)),

and the weak form is (-M(w), grad grad v) = (q, v). A zero moment or shear force is a natural
condition, so only deflections and slopes are stated. A second solve adds a column and a wheel load.
"""

import numpy as np
import ufl
from common import comm, flags, for_paraview, grid, picture, say
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import basix_alfeld as ba

args = flags(__doc__, n=(8, "cells a metre"), degree=(5, "the polynomial degree"))
length, width, thickness = 3.0, 2.0, 0.02
young, nu, pressure = 210e9, 0.3, 5e3
D = young * thickness**3 / (12 * (1 - nu**2))

msh = ba.alfeld_split(
    mesh.create_rectangle(comm, [[0, 0], [length, width]], [3 * args.n, 2 * args.n])
)
V = fem.functionspace(msh, ba.element("triangle", smoothness=1, degree=args.degree))


def moments(w):
    curvature = grad(grad(w))
    return -D * ((1 - nu) * curvature + nu * ufl.tr(curvature) * ufl.Identity(2))


def edge(axis, position):
    return mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[axis], position))


supports = [
    ba.dirichletbc(V, orders=(0,), facets=np.r_[edge(1, 0), edge(1, width)]),
    ba.dirichletbc(V, orders=(0, 1), facets=edge(0, 0)),
]
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = -inner(moments(u), grad(grad(v))) * dx, pressure * v * dx
w = ba.LinearProblem(a, L, bcs=supports).solve()

M, tip, root = moments(w), (length, width / 2), (0, width / 2)
say(f"Deflection at the middle of the free edge: {1e3 * ba.evaluate(w, [tip])[0]:.5f} mm")
say(f"Moment at the middle of the clamped edge: {ba.evaluate(M[0, 0], [root])[0]:.2f} N m/m")
say(f"Shear force there: {ba.evaluate(ufl.div(M)[0], [root])[0]:.0f} N/m")

column, wheel = ba.point_support(V, [tip]), ((1.6, 0.7), 10e3)
problem = ba.LinearProblem(a, L, bcs=[*supports, column], point_loads=[wheel])
propped = problem.solve()
say(
    "With a column at the free edge, under a 10 kN wheel: "
    f"{1e3 * ba.evaluate(propped, [wheel[0]])[0]:.3f} mm"
)
for name, support in zip(("sides", "wall", "column"), problem.bcs, strict=True):
    say(f"Reaction of the {name}: {problem.reaction(support) / 1e3:.6f} kN")

w.name = "deflection"
for_paraview(args.output / "plate", w)
points = grid(length, width)
picture(
    args.output / "plate.png",
    points,
    {
        "deflection (mm)": 1e3 * w,
        "$M_{xx}$ (kN m/m)": M[0, 0] / 1e3,
        "$M_{xy}$ (kN m/m)": M[0, 1] / 1e3,
    },
)
picture(args.output / "plate_propped.png", points, {"deflection (mm)": 1e3 * propped})
