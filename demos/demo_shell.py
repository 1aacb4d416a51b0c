r"""Kirchhoff-Love shells

The mesh is the flat domain of the parameters, and the surface $X$ is a UFL expression on it. A
displacement $u$, with three Cartesian components, moves the surface to $X + u$. That changes its
metric from $A$ to $a$ and its curvature from $B$ to $b$, which stores the energy

$$\int t \, W\left( \frac{a - A}{2} \right) + \frac{t^3}{12} W(b - B) \, dA, \qquad
W(e) = \frac{C e : e}{2},$$

with the moduli $C$ of plane stress. The curvature holds second derivatives, so $u$ must be $C^1$.
The linear theory is the second derivative of that energy at $u = 0$. We solve two linear
benchmarks, and then bend a strip far out of its plane.

**Check.** The published deflections are 0.3006 for the Scordelis-Lo roof and
$1.8248 \times 10^{-5}$ for the pinched cylinder. The tip of the elastica rises by 6.6996.
"""

import argparse
from pathlib import Path

import numpy as np
import ufl
from matplotlib.figure import Figure
from mpi4py import MPI
from petsc4py import PETSc
from ufl import cos, grad, sin

import basix_alfeld as ba

# isort: split
from dolfinx import fem, mesh

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--n", "-n", type=int, default=16, help="cells along the cylinder (16)")
parser.add_argument("--degree", type=int, default=5, help="the polynomial degree (5)")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print  # which prints once
args.output.mkdir(parents=True, exist_ok=True)

dx = ufl.dx(degree=2 * args.degree)


def displacements(corner, cells, periods=()):
    """The space on a rectangle of parameters, and those parameters."""
    msh = ba.alfeld_split(mesh.create_rectangle(comm, [[0, 0], corner], cells), periods=periods)
    V = fem.functionspace(msh, ba.element("triangle", 1, args.degree, shape=(3,)))
    return V, ufl.SpatialCoordinate(msh)


def metric_and_curvature(surface):
    normal = ufl.cross(surface.dx(0), surface.dx(1))
    normal /= ufl.sqrt(ufl.dot(normal, normal))
    return grad(surface).T * grad(surface), ufl.dot(normal, grad(grad(surface)))


def internal_force(u, surface, young, nu, thickness):
    (A, B), (a, b) = metric_and_curvature(surface), metric_and_curvature(surface + u)

    def stored(strain):
        e = ufl.inv(A) * strain
        return young / (2 * (1 - nu**2)) * ((1 - nu) * ufl.tr(e * e) + nu * ufl.tr(e) ** 2)

    energy = thickness * stored((a - A) / 2) + thickness**3 / 12 * stored(b - B)
    return ufl.derivative(energy * ufl.sqrt(ufl.det(A)) * dx, u)


def stiffness(V, *shell):
    at_rest = fem.Function(V)
    return ufl.derivative(internal_force(at_rest, *shell), at_rest)


def edges(V, axis, *positions):
    return mesh.locate_entities(V.mesh, 1, lambda x: np.isclose(x[axis, :, None], positions).any(1))


def on_diaphragms(V, length):
    """They hold a cylinder's ends in their own planes. One point stops it from sliding."""
    held = [ba.dirichletbc(V.sub(i), orders=(0,), facets=edges(V, 1, 0, length)) for i in (0, 2)]
    return [*held, ba.point_support(V.sub(1), [(0, 0)])]


# The Scordelis-Lo roof, under its own weight. The parameters are lengths on the surface.
radius, length, angle = 25, 50, np.radians(80)
V, (s, y) = displacements([radius * angle, length], [6, 6])
roof = ufl.as_vector(
    [radius * sin(s / radius - angle / 2), y, radius * cos(s / radius - angle / 2)]
)
a, weight = stiffness(V, roof, 4.32e8, 0, 0.25), -90 * ufl.TestFunction(V)[2] * dx
u = ba.LinearProblem(a, weight, bcs=on_diaphragms(V, length)).solve()
sag = -ba.evaluate(u[2], [(0, length / 2)])[0]
say(f"Roof, middle of the free edge: {sag:.5f} (published: 0.3006)")

# A cylinder, pinched by two unit loads. It is closed by making the mesh periodic.
radius, length = 300, 600
around = 2 * np.pi * radius
V, (s, y) = displacements([around, length], [3 * args.n, args.n], periods=[(around, 0)])
cylinder = ufl.as_vector([radius * sin(s / radius), y, radius * cos(s / radius)])
top, bottom = (0, length / 2), (around / 2, length / 2)
a, loads = stiffness(V, cylinder, 3e6, 0.3, 3), [(top, (0, 0, -1)), (bottom, (0, 0, 1))]
u = ba.LinearProblem(a, None, bcs=on_diaphragms(V, length), point_loads=loads).solve()
say(f"Cylinder, under the load: {-ba.evaluate(u[2], [top])[0]:.4e} (published: 1.8248e-05)")

# A strip with the bending stiffness 100, clamped at one end and pulled sideways at the other.
length, width = 10, 2
V, (s, y) = displacements([length, width], [10, 2])
strip, u, pull = ufl.as_vector([s, y, 0]), fem.Function(V), fem.Constant(V.mesh, 0.0)
F = internal_force(u, strip, 1.2e6, 0, 0.1)
F -= ufl.conditional(s > length - 1e-9, pull, 0) * ufl.TestFunction(V)[2] * ufl.ds
# Clamping holds the slope across the surface. The other two slopes are strains, and stay free.
root = [ba.dirichletbc(V, orders=(0,), facets=edges(V, 0, 0))]
root.append(ba.dirichletbc(V.sub(2), orders=(1,), facets=edges(V, 0, 0)))
problem = ba.NonlinearProblem(F, u, bcs=root)

points = np.stack(np.meshgrid(np.linspace(0, length, 40), np.linspace(0, width, 10)), axis=2)
figure = Figure(figsize=(6, 5), layout="constrained")
axes = figure.add_subplot(projection="3d", xlabel="x", ylabel="y", zlabel="z")
for step, pull.value in enumerate(np.linspace(0, 4, 17)):
    problem.solve()
    ba.write_vtk(args.output / "shell.pvd", {"displacement": u}, t=float(pull.value))
    if step in (0, 4, 8, 16):
        shape = ba.evaluate(strip + u, points.reshape(-1, 2)).T.reshape(3, *points.shape[:2])
        axes.plot_surface(*shape, label=f"pull {pull.value:g}")
say(f"Strip, rise of the tip: {ba.evaluate(u[2], [(length, width / 2)])[0]:.4f}")
axes.set(aspect="equal", yticks=[0, width])
axes.legend()
if comm.rank == 0:
    figure.savefig(args.output / "shell.png", dpi=110, bbox_inches="tight")
