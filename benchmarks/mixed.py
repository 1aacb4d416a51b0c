"""A Cahn-Hilliard run to a given accuracy, beside the usual mixed Lagrange method in stock DOLFINx.

Both take the same implicit Euler steps from the same start, so only the error in space differs. It
is measured at random points against a much finer run. Times run from no mesh, with compiled forms
cached. The mixed method has MUMPS's LU, and keeps it for ten Newton steps if that is faster.
"""

import basix.ufl
import numpy as np
import ufl
from common import fresh, main, table, timed
from jobs import LAG, spinodal_start
from problems import MPI, ba, fem, unit_mesh
from ufl import div, grad, inner

EPS, STEPS = 0.04, 5
POINTS = np.c_[np.random.default_rng(0).random((500, 2)), np.zeros(500)]
DEGREES = {"Alfeld": (3, 5, 7), "mixed": (2, 4, 6), "mixed, lagged": (2, 4, 6)}
TARGETS = 1e-2, 1e-4, 1e-6


def smooth(n: int, degree: int):
    msh = ba.alfeld_split(unit_mesh(MPI.COMM_WORLD, 2, n))
    V, dx = fem.functionspace(msh, ba.element("triangle", 1, degree)), ufl.dx(degree=3 * degree - 1)
    c, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    ba.interpolate(c, spinodal_start(ufl.SpatialCoordinate(msh)))
    F = (
        (c - old) / EPS**2 * v
        + inner(grad(c**3 - c), grad(v))
        + EPS**2 * div(grad(c)) * div(grad(v))
    )
    problem = ba.NonlinearProblem(F * dx, c, bcs=[ba.dirichletbc(V, orders=(1,))])
    for _ in range(STEPS):
        old.x.array[:] = c.x.array
        problem.solve()
    return c


def mixed(n: int, degree: int, lag: bool):
    from dolfinx.fem.petsc import NonlinearProblem

    msh, dx = unit_mesh(MPI.COMM_WORLD, 2, n), ufl.dx(degree=3 * degree - 1)
    W = fem.functionspace(
        msh, basix.ufl.mixed_element([basix.ufl.element("P", "triangle", degree)] * 2)
    )
    w, old, (p, q) = fem.Function(W), fem.Function(W), ufl.TestFunctions(W)
    flags = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
    start = spinodal_start(ufl.SpatialCoordinate(msh))
    w.sub(0).interpolate(fem.Expression(start, W.sub(0).element.interpolation_points))
    c, mu = ufl.split(w)
    F = (c - old[0]) / EPS**2 * p + inner(grad(mu), grad(p))
    F += (mu - c**3 + c) * q - EPS**2 * inner(grad(c), grad(q))
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}
    options |= {
        "snes_linesearch_type": "basic",
        "snes_rtol": 1e-9,
        "snes_error_if_not_converged": True,
    }
    options |= LAG | {"ksp_type": "gmres"} if lag else {"ksp_type": "preonly"}
    problem = NonlinearProblem(
        F * dx, w, petsc_options=options, petsc_options_prefix="mixed_", jit_options=flags
    )
    for _ in range(STEPS):
        old.x.array[:] = w.x.array
        problem.solve()
    return w.sub(0)


def at_points(c) -> np.ndarray:
    from dolfinx import geometry

    msh = c.function_space.mesh
    boxes = geometry.compute_collisions_points(geometry.bb_tree(msh, 2), POINTS)
    cells = geometry.compute_colliding_cells(msh, boxes, POINTS)
    return c.eval(POINTS, cells.array[cells.offsets[:-1]]).ravel()


def reference() -> dict[str, list]:
    return {"values": at_points(smooth(40, 7)).tolist()}


def curve(method: str, degree: int, exact: list[float]) -> dict[str, list]:
    def solve(n):
        return smooth(n, degree) if method == "Alfeld" else mixed(n, degree, "lagged" in method)

    solve(16)
    points = []
    for n in 8, 11, 16, 22, 32, 45, 64, 90:
        c, seconds = timed(lambda n=n: solve(n))
        points.append((seconds, np.sqrt(np.mean((at_points(c) - exact) ** 2))))
        if seconds > 3 or points[-1][1] < TARGETS[-1]:
            break
    return {"points": points}


def rows():
    exact = fresh(reference)["values"]
    for method, degrees in DEGREES.items():
        runs = [(*point, k) for k in degrees for point in fresh(curve, method, k, exact)["points"]]
        best = (min((run for run in runs if run[1] <= target), default=None) for target in TARGETS)
        yield [
            method,
            *(f"{run[0]:.2f} (degree {run[2]})" if run else "not reached" for run in best),
        ]


if __name__ == "__main__":
    main(lambda: table(["Method", *(f"Seconds to {target:.0e}" for target in TARGETS)], rows()))
