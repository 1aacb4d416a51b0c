r"""Stress at a hole

In Aifantis's strain-gradient elasticity, the energy has one length $\ell$ besides the usual moduli.
We pull the rim $\Gamma$ of a ring outwards:

$$(\sigma(u), \varepsilon(v)) + \ell^2 (\nabla \sigma(u), \nabla \varepsilon(v)) = (n, v)_\Gamma.$$

Second derivatives of the displacement appear, so it needs a vector $C^1$ element. We model a
quarter of the ring, on a Gmsh mesh with physical tags. As $\ell$ nears the radius of the hole, the
stress concentration falls.

**Check.** Lamé's stress concentration is $32/15 = 2.1333$. For $\ell = 0.5$ a closed form in Bessel
functions gives 1.7879.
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
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh

# isort: split
import gmsh  # last, or its wheel may load a C++ library that is too old for DOLFINx

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument(
    "--size", type=float, default=0.05, help="the size of the cells at the hole (0.05)"
)
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print  # which prints once
args.output.mkdir(parents=True, exist_ok=True)

hole, rim, lam, mu = 1.0, 4.0, 1.5, 1.0
BOTTOM, RIM, LEFT = 1, 2, 3

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    geo = gmsh.model.geo
    centre = geo.addPoint(0, 0, 0)
    p, q, r, s = (
        geo.addPoint(x, y, 0, args.size * (x + y))
        for x, y in [(hole, 0), (rim, 0), (0, rim), (0, hole)]
    )
    sides = [
        geo.addLine(p, q),
        geo.addCircleArc(q, centre, r),
        geo.addLine(r, s),
        geo.addCircleArc(s, centre, p),
    ]
    ring = geo.addPlaneSurface([geo.addCurveLoop(sides)])
    geo.synchronize()
    gmsh.model.addPhysicalGroup(2, [ring])
    for tag, side in zip((BOTTOM, RIM, LEFT), sides, strict=False):
        gmsh.model.addPhysicalGroup(1, [side], tag)
    gmsh.model.mesh.generate(2)
data = model_to_mesh(gmsh.model, comm, 0, gdim=2)
gmsh.finalize()

circles = [lambda x, radius=radius: np.hypot(x[0], x[1]) - radius for radius in (hole, rim)]
msh = ba.alfeld_split(data.mesh, curved=circles)
tags = ba.transfer_meshtags(msh, data.facet_tags)
V = fem.functionspace(msh, ba.element("triangle", smoothness=1, degree=4, shape=(2,)))

# On a plane of symmetry the normal displacement is odd and the tangential one is even.
planes = np.r_[tags.find(LEFT), tags.find(BOTTOM)]
bcs = [
    ba.dirichletbc(V, orders=(0,), facets=planes, direction="normal"),
    ba.dirichletbc(V, orders=(1,), facets=planes, direction="tangential"),
]


def strain(w):
    return ufl.sym(grad(w))


def stress(w):
    return lam * ufl.div(w) * ufl.Identity(2) + 2 * mu * strain(w)


u, v, length = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
a = (inner(stress(u), strain(v)) + length**2 * inner(grad(stress(u)), grad(strain(v)))) * dx
L = inner(ufl.FacetNormal(msh), v) * ufl.ds(RIM, subdomain_data=tags)
problem = ba.LinearProblem(a, L, bcs=bcs)

x = ufl.SpatialCoordinate(msh)
around = ufl.perp(x) / ufl.sqrt(inner(x, x))
fields = {}
for length.value in 0, 0.5:
    displacement = problem.solve().copy()
    hoop_stress = fields[f"hoop stress, l = {length.value:g}"] = inner(
        stress(displacement) * around, around
    )
    say(
        f"l = {length.value:g}, stress concentration: "
        f"{ba.evaluate(hoop_stress, [(hole, 0)])[0]:.4f}"
    )

ba.write_vtk(args.output / "strain_gradient.pvd", {"displacement": displacement, **fields})
figure = Figure(figsize=(9, 3.7), layout="compressed")
for ax, (title, field) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
    ba.plot(field, ax=ax, title=title, levels=np.linspace(1, 2.2, 13))
if comm.rank == 0:
    figure.savefig(args.output / "strain_gradient.png", dpi=110, bbox_inches="tight")
