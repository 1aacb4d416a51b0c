r"""Adaptive refinement

The first mode of the clamped L-shaped plate is singular at the re-entrant corner. So with $N$ DOFs
on uniform meshes, its error in $H^2$ falls only as $N^{-0.27}$, whatever the degree $k$. We refine
where the residual estimator

$$\eta^2 = \sum_K h^4 \| \Delta^2 u - \lambda u \|^2 + \sum_F h \| [\partial_n^2 u] \|^2 +
h^3 \| [\partial_n \Delta u] \|^2$$

is largest, over the cells $K$ and the facets $F$. That recovers the optimal $N^{-(k-1)/2}$, and the
eigenvalue's error is the square of it.

**Check.** The published eigenvalue is 418.97529.
"""

import argparse
from pathlib import Path

import numpy as np
import ufl
from matplotlib.figure import Figure
from mpi4py import MPI
from petsc4py import PETSc
from ufl import avg, div, dS, dx, grad, inner, jump

import basix_alfeld as ba

# isort: split
from dolfinx import fem, mesh

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--dofs", type=int, default=20000, help="stop beyond this many DOFs (20000)")
parser.add_argument("--degree", type=int, default=4, help="the polynomial degree (4)")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print  # which prints once
args.output.mkdir(parents=True, exist_ok=True)

PUBLISHED = 418.97529


def solve(msh):
    """The DOFs, the eigenvalue, and eta^2 on each owned cell."""
    V = fem.functionspace(msh, ba.element("triangle", smoothness=1, degree=args.degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(grad(grad(u)), grad(grad(v))) * dx
    (value,), (w,) = ba.EigenProblem(a, u * v * dx, bcs=[ba.dirichletbc(V, orders=(0, 1))]).solve(1)

    Q = fem.functionspace(msh, ("DG", 0))
    q, h, n, laplace = (
        ufl.TestFunction(Q),
        ufl.CellDiameter(msh),
        ufl.FacetNormal(msh),
        div(grad(w)),
    )
    on_facets = avg(h) * jump(laplace) ** 2 + avg(h) ** 3 * jump(grad(laplace), n) ** 2
    estimator = h**4 * (div(grad(laplace)) - value * w) ** 2 * q * dx + on_facets * avg(q) * dS
    squares = fem.Function(Q)
    ba.assign(ba.assemble_vector(estimator), squares)
    owned = msh.topology.index_map(2).size_local
    return ba.num_dofs(V), value, squares.x.array[Q.dofmap.list[:owned, 0]]


def bulk(squares, fraction=0.5):
    """The cells with the largest shares that together hold this fraction of eta^2."""
    total = comm.allreduce(squares.sum())
    low, high = 0, total
    for _ in range(50):
        middle = (low + high) / 2
        enough = comm.allreduce(squares[squares >= middle].sum()) >= fraction * total
        low, high = (middle, high) if enough else (low, middle)
    return np.flatnonzero(squares >= low * (1 - 1e-6))  # ties go together


# The square (-1, 1)^2 less a quadrant. dS needs the ghost cells that DOLFINx gives by default.
square = mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [4, 4])
x, y, _ = square.geometry.x[square.geometry.dofmaps[0]].mean(axis=1).T
kept = np.flatnonzero((x < 0) | (y > 0)).astype(np.int32)
start = ba.alfeld_split(mesh.create_submesh(square, 2, kept)[0])

figure = Figure(figsize=(13, 4), layout="constrained")
estimates, errors, cells = figure.subplots(1, 3)
for name in "uniform", "adaptive":
    msh, history = start, []
    while True:
        dofs, value, squares = solve(msh)
        history.append((dofs, comm.allreduce(squares.sum()) ** 0.5, abs(value - PUBLISHED)))
        say(f"{name}: {dofs:7} DOFs, estimator {history[-1][1]:.3e}, eigenvalue {value:.6f}")
        if dofs > args.dofs:
            break
        msh = ba.refine(msh, bulk(squares) if name == "adaptive" else None)
    sizes, etas, misses = np.transpose(history)
    late = sizes >= min(sizes[-1] / 4, sizes[-2])
    say(
        f"Rate of {name} refinement in the DOFs: "
        f"{-np.polyfit(*np.log([sizes[late], etas[late]]), 1)[0]:.2f}"
    )
    estimates.loglog(sizes, etas, "o-", markersize=3, label=name)
    errors.loglog(sizes, misses, "o-", markersize=3)
say(f"First eigenvalue: {value:.6f} (published: {PUBLISHED})")

optimal = (args.degree - 1) / 2
estimates.loglog(
    sizes, etas[-1] * (sizes / sizes[-1]) ** -optimal, "k:", label=f"optimal, DOFs$^{{-{optimal}}}$"
)
estimates.set(xlabel="DOFs", title="estimator")
estimates.legend()
errors.set(xlabel="DOFs", title="error of the eigenvalue")
geometry = msh.parent.geometry
for x, triangles in comm.gather((geometry.x, geometry.dofmaps[0])) or ():  # only to draw them
    if len(triangles):
        cells.triplot(*x.T[:2], triangles, color="black", linewidth=0.4)
cells.set(title="last mesh, before the split", aspect="equal")
if comm.rank == 0:
    figure.savefig(args.output / "adaptive.png", dpi=110, bbox_inches="tight")
