r"""Stress at a spherical void

A hollow ball is pulled outwards by a unit traction on its outer sphere $\Gamma$. In Aifantis's
strain-gradient elasticity, with the length $\ell$,

$$(\sigma(u), \varepsilon(v)) + \ell^2 (\nabla \sigma(u), \nabla \varepsilon(v)) = (n, v)_\Gamma.$$

We model one eighth of it, between three planes of symmetry. Level sets give the true spheres.

**Check.** The radial displacement is a sum of $r$, $r^{-2}$ and two modified spherical Bessel
functions. At the void it is 0.251581, and the hoop stress is 1.322127.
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
from dolfinx.io.gmsh import model_to_mesh

# isort: split
import gmsh  # last, or its wheel may load a C++ library that is too old for DOLFINx

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument(
    "--size", type=float, default=0.2, help="the size of the cells at the void (0.2)"
)
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print  # which prints once
args.output.mkdir(parents=True, exist_ok=True)

void, rim, lam, mu, length = 1.0, 4.0, 1.5, 1.0, 0.5
CLOSED_FORM = {"displacement": 0.2515809734, "hoop stress": 1.3221271896}

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    occ, right = gmsh.model.occ, np.pi / 2
    outer, inner_ball = (occ.addSphere(0, 0, 0, r, -1, 0, right, right) for r in (rim, void))
    ((_, body),), _ = occ.cut([(3, outer)], [(3, inner_ball)])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [body])
    gmsh.model.mesh.setSizeCallback(
        lambda _, __, x, y, z, ___: args.size * np.hypot.reduce([x, y, z])
    )
    gmsh.model.mesh.generate(3)
parent = model_to_mesh(gmsh.model, comm, 0).mesh
gmsh.finalize()


def radius(x):
    return np.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2)


msh = ba.alfeld_split(parent, curved=[lambda x: radius(x) - void, lambda x: radius(x) - rim])
V = fem.functionspace(msh, ba.element("tetrahedron", smoothness=1, shape=(3,)))

# On a plane of symmetry the normal displacement is odd and the tangential one is even.
planes = np.concatenate(
    [mesh.locate_entities_boundary(msh, 2, lambda x, i=i: np.isclose(x[i], 0)) for i in range(3)]
)
bcs = [
    ba.dirichletbc(V, orders=(0,), facets=planes, direction="normal"),
    ba.dirichletbc(V, orders=(1,), facets=planes, direction="tangential"),
]
pulled = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(radius(x), rim))
ds = ufl.ds(subdomain_data=mesh.meshtags(msh, 2, pulled, 1))


def strain(w):
    return ufl.sym(grad(w))


def stress(w):
    return lam * ufl.div(w) * ufl.Identity(3) + 2 * mu * strain(w)


u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (inner(stress(u), strain(v)) + length**2 * inner(grad(stress(u)), grad(strain(v)))) * dx
displacement = ba.LinearProblem(a, inner(ufl.FacetNormal(msh), v) * ds(1), bcs=bcs).solve()

x = ufl.SpatialCoordinate(msh)
outward, sigma = x / ufl.sqrt(inner(x, x)), stress(displacement)
fields = {
    "displacement": inner(displacement, outward),
    "hoop stress": (ufl.tr(sigma) - inner(sigma * outward, outward)) / 2,
}
radii, ray = np.linspace(void, rim, 100), np.array([2, 3, 6]) / 7
along = {name: ba.evaluate(field, radii[:, None] * ray) for name, field in fields.items()}
for name, values in along.items():
    say(f"At the void, {name}: {values[0]:.6f} (closed form {CLOSED_FORM[name]:.6f})")

ba.write_vtk(args.output / "void.pvd", {"displacement": displacement, "stress": sigma})
figure = Figure(figsize=(10, 4), layout="constrained")
solid, graph = figure.subplots(1, 2)
ba.plot(fields["hoop stress"], ax=solid, title="hoop stress", view=(-25, -140))
lame = (1 + (void / radii) ** 3 / 2) / (1 - (void / rim) ** 3)
graph.plot(radii, lame, "--", label="Lamé, l = 0")
graph.plot(radii, along["hoop stress"], label=f"l = {length}")
graph.plot(void, CLOSED_FORM["hoop stress"], "ko", label="closed form")
graph.set(xlabel="radius", ylabel="hoop stress")
graph.legend()
if comm.rank == 0:
    figure.savefig(args.output / "void.png", dpi=110, bbox_inches="tight")
