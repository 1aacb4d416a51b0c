r"""A wheel on a hinged slab

A concrete slab, 4 m square and 200 mm thick, is clamped at $y = 0$ and simply supported on its
other edges. Along a joint $\Gamma$ at $y = 1$ m the deflection $w$ is continuous, but the slope may
jump. A rotational spring of stiffness $k$ resists that. With the moments $M$ of the steel plate,

$$(-M(w), \nabla^2 v) + (k \, [\partial_n w], [\partial_n v])_\Gamma = (q, v).$$

For $k = 0$ the joint is a hinge. Last, a wheel rolls across it, with one factorisation for all its
places.

**Check.** Under 10 kPa, Levy's series gives the middle of the hinge a deflection of 0.20484 mm.
"""

import argparse
from pathlib import Path

import numpy as np
import ufl
from matplotlib.figure import Figure
from mpi4py import MPI
from petsc4py import PETSc
from ufl import dx, grad, inner

import basix_alfeld as ba

# isort: split
from dolfinx import fem, mesh

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--n", "-n", type=int, default=4, help="cells a metre (4)")
parser.add_argument("--degree", type=int, default=5, help="the polynomial degree (5)")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print  # which prints once
args.output.mkdir(parents=True, exist_ok=True)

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

fields = {"deflection (mm)": 1e3 * w, "slope along y (mm/m)": 1e3 * w.dx(1)}
ba.write_vtk(args.output / "hinged_slab.pvd", fields)
figure = Figure(figsize=(9, 3.7), layout="compressed")
for ax, (title, field) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
    ba.plot(field, ax=ax, title=title)
if comm.rank == 0:
    figure.savefig(args.output / "hinged_slab.png", dpi=110, bbox_inches="tight")
