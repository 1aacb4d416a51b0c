r"""A steel plate

A Kirchhoff plate of 3 m by 2 m and 20 mm thick bears a uniform pressure $q$. It is clamped at
$x = 0$, simply supported along its sides, and free at $x = 3$ m. With the deflection $w$ positive
along the load, the moments are

$$M(w) = -D \left( (1 - \nu) \nabla^2 w + \nu \Delta w \, I \right), \qquad
D = \frac{E t^3}{12 (1 - \nu^2)},$$

and the weak form is $(-M(w), \nabla^2 v) = (q, v)$. A zero moment or shear force is a natural
condition, so only deflections and slopes are stated. A second solve adds a column and a wheel load.

**Check.** Levy's series gives the free edge a deflection of 7.3569 mm. The reactions of the
second solve must add up to the load, 40 kN.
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
parser.add_argument("--n", "-n", type=int, default=8, help="cells a metre (8)")
parser.add_argument("--degree", type=int, default=5, help="the polynomial degree (5)")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print  # which prints once
args.output.mkdir(parents=True, exist_ok=True)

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

ba.write_vtk(
    args.output / "plate.pvd", {"deflection": w, "moments": M, "deflection, propped": propped}
)
fields = {
    "deflection (mm)": 1e3 * w,
    "Mxx (kN m/m)": M[0, 0] / 1e3,
    "with the column (mm)": 1e3 * propped,
}
figure = Figure(figsize=(13, 3.2), layout="compressed")
for ax, (title, field) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
    ba.plot(field, ax=ax, title=title)
if comm.rank == 0:
    figure.savefig(args.output / "plate.png", dpi=110, bbox_inches="tight")
