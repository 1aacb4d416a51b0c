r"""A round plate with holes

The rim is simply supported and the holes are free. With unit load and stiffness the weak form is

$$(1 - \nu) (\nabla^2 w, \nabla^2 v) + \nu (\Delta w, \Delta v) = (1, v).$$

A polygon would not do, however fine: each of its corners would clamp the plate. So we ask Gmsh for
a mesh of second order. Its curved edges are the boundary, and a coarse mesh gives the deflection
and the moments at the holes.

**Check.** There is no closed form. A finer mesh, `--size 0.05`, confirms the deflection at the
middle hole, 0.08788.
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
parser.add_argument("--size", type=float, default=0.08, help="the size of the cells (0.08)")
parser.add_argument("--degree", type=int, default=5, help="the polynomial degree (5)")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print  # which prints once
args.output.mkdir(parents=True, exist_ok=True)

nu = 0.3
holes = [(0, 0, 0.2), *((0.6 * np.cos(t), 0.6 * np.sin(t), 0.17) for t in np.arange(6) * np.pi / 3)]

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
disc = occ.addDisk(0, 0, 0, 1, 1)
occ.cut([(2, disc)], [(2, occ.addDisk(x, y, 0, radius, radius)) for x, y, radius in holes])
occ.synchronize()
gmsh.model.addPhysicalGroup(2, [disc])
gmsh.option.setNumber("Mesh.MeshSizeMax", args.size)
gmsh.model.mesh.generate(2)
gmsh.model.mesh.setOrder(2)
parent = model_to_mesh(gmsh.model, comm, 0, gdim=2).mesh
gmsh.finalize()

msh = ba.alfeld_split(parent)
V = fem.functionspace(msh, ba.element("triangle", smoothness=1, degree=args.degree))
rim = mesh.locate_entities_boundary(msh, 1, lambda x: np.hypot(x[0], x[1]) > 0.99)


def moments(w):
    curvature = grad(grad(w))
    return -((1 - nu) * curvature + nu * ufl.tr(curvature) * ufl.Identity(2))


u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = -inner(moments(u), grad(grad(v))) * dx, v * dx
w = ba.LinearProblem(a, L, bcs=[ba.dirichletbc(V, orders=(0,), facets=rim)]).solve()

M, at_hole = moments(w), [(holes[0][2], 0)]
exact_area = np.pi * (1 - sum(radius**2 for _, _, radius in holes))
say(f"Area over the exact one: {ba.assemble_scalar(1 * dx(domain=msh)) / exact_area:.6f}")
say(f"Deflection at the middle hole: {ba.evaluate(w, at_hole)[0]:.6f}")
say(f"Hoop moment there: {ba.evaluate(M[1, 1], at_hole)[0]:.4f}")

largest = ufl.tr(M) / 2 + ufl.sqrt((M[0, 0] - M[1, 1]) ** 2 / 4 + M[0, 1] ** 2)
fields = {"deflection": w, "largest principal moment": largest}
ba.write_vtk(args.output / "perforated.pvd", fields)
figure = Figure(figsize=(9, 3.7), layout="compressed")
for ax, (title, field) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
    ba.plot(field, ax=ax, title=title)
if comm.rank == 0:
    figure.savefig(args.output / "perforated.png", dpi=110, bbox_inches="tight")
