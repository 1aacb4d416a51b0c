r"""A sixth-order problem

This is the clamped square with one more derivative everywhere: in the element, which is $C^2$, in
the condition and in the weak form.

$$-\Delta^3 u = f \text{ inside},$$

$$u = \partial_n u = \partial_n^2 u = 0 \text{ on the boundary},$$

$$(\nabla^3 u, \nabla^3 v) = (f, v) \quad \text{for all } v.$$

The lowest degree is 7 on triangles and 13 on tetrahedra, so a few cells already give many digits.

**Check.** We choose $u = \sin^3 \pi x \, \sin^3 \pi y$. With degree $k$ the error falls as
$h^{k-2}$ in $H^3$, so the rate tends to 5.
"""

import argparse
from math import log2, prod
from pathlib import Path

import ufl
from matplotlib.figure import Figure
from mpi4py import MPI
from petsc4py import PETSc
from ufl import div, grad, inner

import basix_alfeld as ba

# isort: split
from dolfinx import fem, mesh

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--dim", type=int, choices=[2, 3], default=2)
parser.add_argument("--n", "-n", type=int, help="cells a side on the finest mesh (16, or 2 in 3D)")
parser.add_argument("--degree", type=int, help="the polynomial degree (the lowest)")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print  # which prints once
args.output.mkdir(parents=True, exist_ok=True)


def laplace(w):
    return div(grad(w))


def third_derivatives(w):
    return grad(grad(grad(w)))


def solve(n):
    """The discrete solution on n cells a side, and the exact one."""
    # The element's pieces live on the split of each cell at its barycentre. From here on,
    # everything is made on the split mesh.
    create_mesh = mesh.create_unit_square if args.dim == 2 else mesh.create_unit_cube
    msh = ba.alfeld_split(create_mesh(comm, *[n] * args.dim))
    V = fem.functionspace(msh, ba.element(msh.basix_cell(), smoothness=2, degree=args.degree))

    # We choose a solution that is clamped, and let UFL work out its load.
    exact = prod(ufl.sin(ufl.pi * x) ** 3 for x in ufl.SpatialCoordinate(msh))
    f = -laplace(laplace(laplace(exact)))

    # The forms are those of any DOLFINx program. The load is no polynomial, so it gets a rule.
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(third_derivatives(u), third_derivatives(v)) * ufl.dx
    L = f * v * ufl.dx(degree=2 * V.ufl_element().degree + 2)

    # The condition and the solver are this package's. The matrix of a sixth-order problem loses
    # many digits to round-off, and the solver wins them back by correcting against the form itself.
    clamped = ba.dirichletbc(V, orders=(0, 1, 2))
    return ba.LinearProblem(a, L, bcs=[clamped]).solve(), exact


# Solve on three meshes. Each halves the cells, so the rate is the logarithm of the errors' ratio.
say(f"{'n':>4} {'DOFs':>8} {'H3 error':>10} {'rate':>6} {'L2 error':>10} {'rate':>6}")
finest, last_n, last_errors = args.n or {2: 16, 3: 2}[args.dim], 0, []
for n in sorted({max(finest // 2**level, 1) for level in range(3)}):
    uh, exact = solve(n)
    dx = ufl.dx(degree=2 * uh.ufl_element().degree + 2)
    errors = [
        ba.assemble_scalar(inner(e, e) * dx) ** 0.5
        for e in (third_derivatives(uh - exact), uh - exact)
    ]
    row = f"{n:4} {ba.num_dofs(uh.function_space):8}"
    for i, error in enumerate(errors):
        rate = f"{log2(last_errors[i] / error) / log2(n / last_n):.2f}" if last_n else ""
        row += f" {error:10.3e} {rate:>6}"
    say(row)
    last_n, last_errors = n, errors

# Any expressions can go to ParaView and into a picture. In 3D we cut through the middle.
fields = {"u": uh, "Laplacian of u": laplace(uh)}
ba.write_vtk(args.output / "triharmonic.pvd", fields)
plane = ((0, 0, 0.5), (0, 0, 1)) if args.dim == 3 else None
figure = Figure(figsize=(9, 3.7), layout="compressed")
for ax, (title, field) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
    ba.plot(field, ax=ax, title=title, plane=plane)
if comm.rank == 0:
    figure.savefig(args.output / "triharmonic.png", dpi=110, bbox_inches="tight")
