"""A concrete slab with a joint that carries shear but little moment, in SI units.

It is 4 m square and 200 mm thick: clamped at y = 0 and simply supported on its other edges. Along
y = 1 m the deflection w is continuous, but the slope may jump. A rotational spring of stiffness k
resists that, so with the moments M of `demo_plate.py` the weak form is

    (-M(w), grad grad v) + (k [dw/dn], [dv/dn]) on the joint = (q, v).

For k = 0 the joint is a hinge. Last, a wheel rolls across it, with one factorisation for all its
places.
"""

import numpy as np
import ufl
from common import comm, flags, for_paraview, grid, picture, say
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import basix_alfeld as ba

args = flags(__doc__, n=(4, "cells a metre"), degree=(5, "the polynomial degree"))
side, thickness, young, nu = 4.0, 0.2, 30e9, 0.2
D = young * thickness**3 / (12 * (1 - nu**2))

parent = mesh.create_rectangle(comm, [[0, 0], [side, side]], [4 * args.n] * 2)
joint = mesh.locate_entities(parent, 1, lambda x: np.isclose(x[1], 1))
msh = ba.alfeld_split(parent, seams={0: joint})
tags = ba.transfer_meshtags(msh, mesh.meshtags(parent, 1, joint, 1))
V = fem.functionspace(msh, ba.element("triangle", smoothness=1, degree=args.degree))


def moments(w):
    curvature = grad(grad(w))
    return -D * ((1 - nu) * curvature + nu * ufl.tr(curvature) * ufl.Identity(2))


def fold(w):
    return ufl.jump(grad(w), ufl.FacetNormal(msh))


wall = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0))
bcs = [ba.dirichletbc(V, orders=(0,)), ba.dirichletbc(V, orders=(1,), facets=wall)]
u, v, spring = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
a = -inner(moments(u), grad(grad(v))) * dx
a += spring * fold(u) * fold(v) * ufl.dS(1, subdomain_data=tags)

problem = ba.LinearProblem(a, 10e3 * v * dx, bcs=bcs)
for name, spring.value in ("spring", D), ("hinge", 0):
    w = problem.solve()
    say(f"Deflection of the {name} under 10 kPa: {1e3 * ba.evaluate(w, [(2, 1)])[0]:.6f} mm")

wheel = fem.Constant(msh, (2.0, 0.0))
crossing = ba.LinearProblem(a, None, bcs=bcs, point_loads=[(wheel, 50e3)])
for y in 0.5, 1.5, 2.0, 1.0:
    wheel.value[1] = y
    w = crossing.solve()
    at_hinge, at_middle = 1e3 * ba.evaluate(w, [(2, 1), (2, 2)])
    say(f"50 kN at y = {y:g} m, hinge: {at_hinge:.6f} mm; y = {y:g} m, middle: {at_middle:.6f} mm")

w.name = "deflection"
for_paraview(args.output / "hinged_slab", w)
fields = {"deflection (mm)": 1e3 * w, "slope along y (mm/m)": 1e3 * w.dx(1)}
picture(args.output / "hinged_slab.png", grid(side, side), fields)
