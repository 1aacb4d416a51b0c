"""A round plate with round holes, on a second-order mesh from Gmsh.

The rim is simply supported and the holes are free. With unit load and stiffness the weak form is

    (1 - nu) (grad grad w, grad grad v) + nu (laplace w, laplace v) = (1, v).

A polygon would not do, however fine: each of its corners would clamp the plate. The mesh's curved
edges are the boundary here, so a coarse mesh gives the deflection and the moments at the holes.
"""

import numpy as np
import ufl
from common import comm, flags, for_paraview, picture, say
from dolfinx import fem, mesh
from dolfinx.io.gmsh import model_to_mesh
from ufl import dx, grad, inner

import basix_alfeld as ba

# isort: split
import gmsh  # last, or its wheel may load a C++ library that is too old for DOLFINx

args = flags(__doc__, size=(0.08, "the size of the cells"), degree=(5, "the polynomial degree"))
nu = 0.3
holes = [(0, 0, 0.2), *((0.6 * np.cos(t), 0.6 * np.sin(t), 0.17) for t in np.arange(6) * np.pi / 3)]


def generate(size, order):
    gmsh.model.mesh.clear()
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(order)


gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
disc = occ.addDisk(0, 0, 0, 1, 1)
occ.cut([(2, disc)], [(2, occ.addDisk(x, y, 0, radius, radius)) for x, y, radius in holes])
occ.synchronize()
gmsh.model.addPhysicalGroup(2, [disc])
generate(args.size, order=2)

msh = ba.alfeld_split(model_to_mesh(gmsh.model, comm, 0, gdim=2).mesh)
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

w.name = "deflection"
for_paraview(args.output / "perforated", w)
generate(0.015, order=1)  # points to draw with, up to the curves
tags, x, _ = gmsh.model.mesh.getNodes()
triangles = np.argsort(tags)[gmsh.model.mesh.getElementsByType(2)[1].reshape(-1, 3) - 1]
points, triangles = comm.bcast((x.reshape(-1, 3), triangles))
gmsh.finalize()
largest = ufl.tr(M) / 2 + ufl.sqrt((M[0, 0] - M[1, 1]) ** 2 / 4 + M[0, 1] ** 2)
fields = {"deflection": w, "largest principal moment": largest}
picture(args.output / "perforated.png", points, fields, triangles=triangles)
