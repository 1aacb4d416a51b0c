"""Strain-gradient elasticity around a hole, on a Gmsh mesh with physical tags.

In Aifantis's model the energy has one length l besides the usual moduli:

    (sigma(u), eps(v)) + l^2 (grad sigma(u), grad eps(v)) = (p n, v) on the outer rim.

Second derivatives of the displacement appear, so it needs a vector C^1 element. We pull a ring
outwards and model a quarter of it. As l nears the radius of the hole, the stress concentration
falls below Lame's value.
"""

import gmsh
import numpy as np
import ufl
from common import comm, flags, for_paraview, grid, picture, say
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh
from scipy import special
from ufl import dx, grad, inner

import basix_alfeld as ba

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
bcs = []
for axis, tag in enumerate([LEFT, BOTTOM]):
    bcs.append(ba.dirichletbc(V.sub(axis), orders=(0,), facets=tags.find(tag)))
    bcs.append(ba.dirichletbc(V.sub(1 - axis), orders=(1,), facets=tags.find(tag)))


def strain(w):
    return ufl.sym(grad(w))


def stress(w):
    return lam * ufl.div(w) * ufl.Identity(2) + 2 * mu * strain(w)


def closed_form(length):
    """The hoop stress at the hole. The radial displacement is a sum of r, 1 / r, I_1 and K_1.

    The weights minimise the energy, which is a one-dimensional integral.
    """
    nodes, weights = np.polynomial.legendre.leggauss(200)
    r = np.r_[hole + (rim - hole) * (nodes + 1) / 2, hole, rim]
    i, k = special.iv(1, rim / length), special.kv(1, hole / length)
    u, du, ddu = (
        np.array(
            [
                line,
                inverse,
                special.ivp(1, r / length, n) / (i * length**n),
                special.kvp(1, r / length, n) / (k * length**n),
            ]
        )
        for n, (line, inverse) in enumerate([(r, 1 / r), (r**0, -(r**-2)), (0 * r, 2 * r**-3)])
    )
    hoop, slope = u / r, (du - u / r) / r
    squares = [(lam, du + hoop), (2 * mu, du), (2 * mu, hoop)]
    squares += [(c * length**2, e) for c, e in [(lam, ddu + slope), (2 * mu, ddu), (6 * mu, slope)]]
    measure = np.r_[weights * (rim - hole) / 2, 0, 0] * r
    amounts = np.linalg.solve(sum(c * (e * measure) @ e.T for c, e in squares), rim * u[:, -1])
    return amounts @ (lam * (du + hoop) + 2 * mu * hoop)[:, -2]


u, v, length = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
a = (inner(stress(u), strain(v)) + length**2 * inner(grad(stress(u)), grad(strain(v)))) * dx
L = inner(ufl.FacetNormal(msh), v) * ufl.ds(RIM, subdomain_data=tags)
problem = ba.LinearProblem(a, L, bcs=bcs)

x = ufl.SpatialCoordinate(msh)
around = ufl.perp(x) / ufl.sqrt(inner(x, x))
fields = {}
for length.value, expected in (0, 2 * rim**2 / (rim**2 - hole**2)), (0.5, closed_form(0.5)):
    displacement = problem.solve().copy()
    hoop_stress = fields[f"hoop stress, l = {length.value:g}"] = inner(
        stress(displacement) * around, around
    )
    say(
        f"l = {length.value:g}, stress concentration: "
        f"{ba.evaluate(hoop_stress, [(hole, 0)])[0]:.4f} (closed form: {expected:.4f})"
    )

displacement.name = "displacement"
for_paraview(args.output / "strain_gradient", displacement)
radius, angle = np.moveaxis(grid(rim - hole, np.pi / 2) + np.array([hole, 0]), 2, 0)
picture(
    args.output / "strain_gradient.png",
    np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=2),
    fields,
)
