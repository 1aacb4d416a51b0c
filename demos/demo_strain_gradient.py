"""Strain-gradient elasticity around a hole, on a Gmsh mesh with physical tags.

In Aifantis's model the energy has one length l besides the usual moduli:

    (sigma(u), eps(v)) + l^2 (grad sigma(u), grad eps(v)) = (p n, v) on the outer rim.

Second derivatives of the displacement appear, so it needs a vector C^1 element. We pull a ring
outwards and model a quarter of it. As l nears the radius of the hole, the stress concentration
falls below Lame's value.
"""

import numpy as np
import ufl
from common import comm, flags, for_paraview, grid, picture, say
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh
from ufl import dx, grad, inner

import basix_alfeld as ba

# isort: split
import gmsh  # last, or its wheel may load a C++ library that is too old for DOLFINx

args = flags(__doc__, size=(0.05, "the size of the cells at the hole"))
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

displacement.name = "displacement"
for_paraview(args.output / "strain_gradient", displacement)
radius, angle = np.moveaxis(grid(rim - hole, np.pi / 2) + np.array([hole, 0]), 2, 0)
picture(
    args.output / "strain_gradient.png",
    np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=2),
    fields,
    shared=True,
)
