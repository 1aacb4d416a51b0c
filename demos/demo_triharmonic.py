"""The clamped triharmonic problem on the unit square or cube, with C^2 elements.

    -laplace^3 u = f inside,    u = du/dn = d^2u/dn^2 = 0 on the boundary.

This is demo_biharmonic.py with one more derivative everywhere: in the element, in the condition
and in the weak form

    (grad^3 u, grad^3 v) = (f, v)    for all v.

With degree k the error falls as h^(k - 2) in H^3. The lowest degree is 7 on triangles and 13 on
tetrahedra, so a few cells already give many digits.
"""

from math import prod

import ufl
from common import ErrorTable, comm, flags, for_paraview, grid, picture
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import basix_alfeld as ba


def third_derivatives(w):
    return grad(grad(grad(w)))


def laplace(w):
    return div(grad(w))


def solve(parent, degree):
    """The discrete solution and the exact one."""
    msh = ba.alfeld_split(parent)
    V = fem.functionspace(msh, ba.element(msh.basix_cell(), smoothness=2, degree=degree))
    exact = prod(ufl.sin(ufl.pi * x) ** 3 for x in ufl.SpatialCoordinate(msh))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(third_derivatives(u), third_derivatives(v)) * dx
    L = -laplace(laplace(laplace(exact))) * v * dx(degree=2 * V.ufl_element().degree + 2)
    # The matrix of a sixth-order problem loses many digits to round-off. LinearProblem wins them
    # back by correcting the solution against the form itself.
    return ba.LinearProblem(a, L, bcs=[ba.dirichletbc(V, orders=(0, 1, 2))]).solve(), exact


def norm(e, degree):
    return ba.assemble_scalar(inner(e, e) * dx(degree=2 * degree + 2)) ** 0.5


args = flags(
    __doc__,
    dim=(2, "2 or 3"),
    n=(None, "cells a side on the finest mesh (default: 16, or 2 in 3D)"),
    degree=(None, "the polynomial degree (default: the lowest)"),
)
finest = args.n or {2: 16, 3: 2}[args.dim]
table = ErrorTable("H3")
for n in sorted({max(finest // 2**level, 1) for level in range(3)}):
    parent = (
        mesh.create_unit_square(comm, n, n)
        if args.dim == 2
        else mesh.create_unit_cube(comm, n, n, n)
    )
    uh, exact = solve(parent, args.degree)
    k = uh.ufl_element().degree
    table.add(
        n,
        ba.num_dofs(uh.function_space),
        norm(third_derivatives(uh - exact), k),
        norm(uh - exact, k),
    )

uh.name = "u"
for_paraview(args.output / "triharmonic", uh)
if args.dim == 2:
    # The Laplacian of a C^2 function has no jumps to smooth over.
    picture(args.output / "triharmonic.png", grid(), {"u": uh, "Laplacian of u": laplace(uh)})
