r"""The clamped square

We solve the biharmonic problem on the unit square or cube, with $C^1$ elements:

$$\Delta^2 u = f \text{ inside}, \qquad u = \partial_n u = 0 \text{ on the boundary}.$$

The weak form needs only that second derivatives be square integrable, which they are in a $C^1$
space. So it is the textbook one, with no terms on facets:

$$(\nabla^2 u, \nabla^2 v) = (f, v) \quad \text{for all } v.$$

**Check.** We choose $u = \sin^2 \pi x \, \sin^2 \pi y$, work out $f$ from it, and watch the error
on three meshes. With degree $k$ it falls as $h^{k-1}$ in $H^2$, so the cubic's rate tends to 2.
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
parser.add_argument("--n", "-n", type=int, help="cells a side on the finest mesh (32, or 8 in 3D)")
parser.add_argument("--degree", type=int, help="the polynomial degree (the lowest)")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print  # which prints once
args.output.mkdir(parents=True, exist_ok=True)


def laplace(w):
    return div(grad(w))


def hessian(w):
    return grad(grad(w))


def solve(n):
    """The discrete solution on n cells a side, and the exact one."""
    # The element's pieces live on the split of each cell at its barycentre. From here on,
    # everything is made on the split mesh.
    create_mesh = mesh.create_unit_square if args.dim == 2 else mesh.create_unit_cube
    msh = ba.alfeld_split(create_mesh(comm, *[n] * args.dim))
    V = fem.functionspace(msh, ba.element(msh.basix_cell(), smoothness=1, degree=args.degree))

    # We choose a solution that is clamped, and let UFL work out its load.
    exact = prod(ufl.sin(ufl.pi * x) ** 2 for x in ufl.SpatialCoordinate(msh))
    f = laplace(laplace(exact))

    # The forms are those of any DOLFINx program. The load is no polynomial, so it gets a rule.
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(hessian(u), hessian(v)) * ufl.dx
    L = f * v * ufl.dx(degree=2 * V.ufl_element().degree + 2)

    # The condition and the solver are this package's. We fix the value and the normal slope.
    clamped = ba.dirichletbc(V, orders=(0, 1))
    return ba.LinearProblem(a, L, bcs=[clamped]).solve(), exact


# Solve on three meshes. Each halves the cells, so the rate is the logarithm of the errors' ratio.
say(f"{'n':>4} {'DOFs':>8} {'H2 error':>10} {'rate':>6} {'L2 error':>10} {'rate':>6}")
finest, last_n, last_errors = args.n or {2: 32, 3: 8}[args.dim], 0, []
for n in sorted({max(finest // 2**level, 1) for level in range(3)}):
    uh, exact = solve(n)
    dx = ufl.dx(degree=2 * uh.ufl_element().degree + 2)
    errors = [
        ba.assemble_scalar(inner(e, e) * dx) ** 0.5 for e in (hessian(uh - exact), uh - exact)
    ]
    row = f"{n:4} {ba.num_dofs(uh.function_space):8}"
    for i, error in enumerate(errors):
        rate = f"{log2(last_errors[i] / error) / log2(n / last_n):.2f}" if last_n else ""
        row += f" {error:10.3e} {rate:>6}"
    say(row)
    last_n, last_errors = n, errors

# Any expressions can go to ParaView and into a picture. In 3D we cut through the middle.
fields = {"u": uh, "error": uh - exact}
ba.write_vtk(args.output / "biharmonic.pvd", fields)
plane = ((0, 0, 0.5), (0, 0, 1)) if args.dim == 3 else None
figure = Figure(figsize=(9, 3.7), layout="compressed")
for ax, (title, field) in zip(figure.subplots(1, len(fields)), fields.items(), strict=True):
    ba.plot(field, ax=ax, title=title, plane=plane)
if comm.rank == 0:
    figure.savefig(args.output / "biharmonic.png", dpi=110, bbox_inches="tight")
