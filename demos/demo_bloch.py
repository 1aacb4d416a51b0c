r"""Bloch bands of a pinned plate

An endless plate of unit stiffness and mass rests on a square lattice of pins. Its waves are
$e^{i k \cdot x} u(x)$, where $u$ is periodic. So with $D = \nabla + i k$, each wave vector $k$
gives a Hermitian eigenvalue problem on one cell:

$$(D^2 u, D^2 v) = \omega^2 (u, v) \quad \text{for all } v.$$

No wave has a frequency $\omega$ below the first band. This demo needs DOLFINx's complex build.

**Check.** A wave that presses on the pins has $\sum_G (|k + G|^4 - \omega^2)^{-1} = 0$, over the
reciprocal lattice. At $k = 0$ that gives $\omega = 15.1797$.
"""

import argparse
from pathlib import Path

import numpy as np
import ufl
from matplotlib.figure import Figure
from mpi4py import MPI
from petsc4py import PETSc
from scipy.optimize import brentq
from ufl import dx, grad, inner

import basix_alfeld as ba

# isort: split
from dolfinx import default_scalar_type, fem, mesh

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--n", "-n", type=int, default=8, help="cells a side (8)")
parser.add_argument("--steps", type=int, default=10, help="wave vectors on each leg (10)")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print  # which prints once
args.output.mkdir(parents=True, exist_ok=True)
if not np.issubdtype(default_scalar_type, np.complexfloating):
    parser.error("this demo needs DOLFINx's complex build; see the manual's page on installation")

msh = ba.alfeld_split(mesh.create_unit_square(comm, args.n, args.n), periods=[(1, 0), (0, 1)])
V = fem.functionspace(msh, ba.element("triangle", smoothness=1, degree=5))
pin, k = ba.point_support(V, [(0, 0)]), fem.Constant(msh, np.zeros(2))


def curvature(w):
    slope = grad(w) + 1j * k * w
    return grad(slope) + 1j * ufl.as_matrix([[a * b for b in k] for a in slope])


# `inner` conjugates its second argument, so the form is Hermitian and its eigenvalues are real.
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
problem = ba.EigenProblem(inner(curvature(u), curvature(v)) * dx, inner(u, v) * dx, bcs=[pin])

# Go round the irreducible Brillouin zone.
corners, legs = (
    np.pi * np.array([(0, 0), (1, 0), (1, 1), (0, 0)]),
    np.linspace(0, 3, 3 * args.steps + 1),
)
bands = []
for k.value in np.transpose([np.interp(legs, range(4), entry) for entry in corners.T]):
    values, modes = problem.solve(5)
    bands.append(np.sqrt(values))

lattice = (np.linalg.norm(2 * np.pi * np.mgrid[-500:501, -500:501], axis=0) ** 4).ravel()
exact = brentq(lambda omega: np.sum(1 / (lattice - omega**2)), 1, 39)
say(f"Lowest frequency at k = 0: {bands[0][0]:.4f} (lattice sum: {exact:.4f})")
say(f"Top of the band gap: {np.min(bands):.4f}")

ba.write_vtk(args.output / "bloch.pvd", {"mode": modes[0]})
figure = Figure(figsize=(9, 3.9), layout="constrained")
graph, cell = figure.subplots(1, 2)
graph.plot(legs, bands, "C0.-")
graph.axhspan(0, np.min(bands), color="0.9")
graph.set(xlim=(0, 3), ylim=(0, None), xticks=range(4), xticklabels=[*"ΓXMΓ"], ylabel="frequency")
ba.plot(abs(modes[0]), ax=cell, title="the lowest mode at k = 0")
if comm.rank == 0:
    figure.savefig(args.output / "bloch.png", dpi=110, bbox_inches="tight")
