"""The clamped biharmonic problem on the unit square or cube, with C^1 elements.

    laplace^2 u = f inside,    u = du/dn = 0 on the boundary.

The weak form needs only that second derivatives be square integrable, which they are in a C^1
space. So it is the textbook one, with no terms on facets:

    (grad grad u, grad grad v) = (f, v)    for all v.

We choose u, work out f from it, and watch the error fall on three meshes. With degree k it falls
as h^(k - 1) in H^2.
"""

from math import prod

import ufl
from common import ErrorTable, comm, flags, for_paraview, grid, picture
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import basix_alfeld as ba

args = flags(
    __doc__,
    dim=(2, "2 or 3"),
    n=(None, "cells a side on the finest mesh (default: 32, or 8 in 3D)"),
    degree=(None, "the polynomial degree (default: the lowest, 3, or 5 in 3D)"),
)
finest = args.n or {2: 32, 3: 8}[args.dim]
create_mesh = {2: mesh.create_unit_square, 3: mesh.create_unit_cube}[args.dim]

table = ErrorTable("H2")
for n in sorted({max(finest // 2**level, 1) for level in range(3)}):
    # The element's pieces live on the split of each cell at its barycentre.
    msh = ba.alfeld_split(create_mesh(comm, *[n] * args.dim))
    V = fem.functionspace(msh, ba.element(msh.basix_cell(), smoothness=1, degree=args.degree))

    exact = prod(ufl.sin(ufl.pi * x) ** 2 for x in ufl.SpatialCoordinate(msh))
    f = div(grad(div(grad(exact))))
    accurate_dx = dx(degree=2 * V.ufl_element().degree + 2)

    # From here on this is an ordinary DOLFINx program, but for the condition and the solver.
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(grad(grad(u)), grad(grad(v))) * dx
    clamped = ba.dirichletbc(V, orders=(0, 1))  # the value and the first normal derivative
    uh = ba.LinearProblem(a, f * v * accurate_dx, bcs=[clamped]).solve()

    errors = grad(grad(uh - exact)), uh - exact
    table.add(
        n, ba.num_dofs(V), *(ba.assemble_scalar(inner(e, e) * accurate_dx) ** 0.5 for e in errors)
    )

uh.name = "u"
for_paraview(args.output / "biharmonic", uh)
if args.dim == 2:
    picture(args.output / "biharmonic.png", grid(), {"u": uh, "error": uh - exact})
