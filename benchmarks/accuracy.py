"""Error against seconds for the clamped square, beside C^0 interior penalty in stock DOLFINx.

Each time runs from no mesh to the solution, with compiled forms cached, on one thread with MUMPS's
Cholesky. Each method runs at several degrees, and its curve is the best that any of them reaches.
"""

import argparse
from pathlib import Path

import numpy as np
import ufl
from common import fresh, main, table, timed
from matplotlib.figure import Figure
from problems import MPI, ba, clamped_solution, clamped_solve, energy, fem, polyharmonic, unit_mesh
from ufl import avg, dot, grad, inner

DEGREES = {
    ("Alfeld", 2): (3, 5, 7, 9),
    ("Alfeld", 3): (7, 9, 11),
    ("interior penalty", 2): (2, 4, 6, 8, 10),
    ("interior penalty", 3): (4, 6, 8, 10),
}


def alfeld(n: int, m: int, degree: int):
    split = ba.alfeld_split(unit_mesh(MPI.COMM_WORLD, 2, n))
    problem, exact = clamped_solve(split, ba.element(2, m - 1, degree), m, 2 * degree)
    return problem.u, exact


def interior_penalty(n: int, m: int, degree: int):
    """The symmetric method, which penalises the jumps of the derivatives of orders 1 to m - 1."""
    from dolfinx import mesh
    from dolfinx.fem.petsc import LinearProblem

    msh = unit_mesh(MPI.COMM_WORLD, 2, n)
    V = fem.functionspace(msh, ("Lagrange", degree))
    u, v, normal, h = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.FacetNormal(msh),
        ufl.CellDiameter(msh),
    )

    def gradient(w, order):
        return w if order == 0 else grad(gradient(w, order - 1))

    def flux(w, j):
        """What meets grad^j v on a facet when the form is integrated by parts."""
        return grad(gradient(polyharmonic(w, m - 1 - j), j))

    a = energy(u, v, m) * ufl.dx
    for j in range(1, m):
        penalty = (3 * degree**2 / h) ** (2 * (m - j) - 1)
        du, dv = gradient(u, j), gradient(v, j)
        a += (
            penalty * inner(du, dv)
            - inner(dot(flux(u, j), normal), dv)
            - inner(dot(flux(v, j), normal), du)
        ) * ufl.ds
        du, dv = ufl.jump(du), ufl.jump(dv)
        fu, fv = (dot(avg(flux(w, j)), normal("+")) for w in (u, v))
        a += (avg(penalty) * inner(du, dv) - inner(fu, dv) - inner(fv, du)) * ufl.dS
    exact = clamped_solution(msh, m)
    msh.topology.create_connectivity(1, 2)
    bc = fem.dirichletbc(
        0.0, fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology)), V
    )
    options = {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 2,
    }
    L = polyharmonic(exact, m) * v * ufl.dx(degree=2 * degree)
    jit = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
    problem = LinearProblem(
        a, L, bcs=[bc], petsc_options=options, petsc_options_prefix="ip_", jit_options=jit
    )
    return problem.solve(), exact


def curve(method: str, m: int, degree: int) -> dict[str, list]:
    solve = alfeld if method == "Alfeld" else interior_penalty
    solve(2, m, degree)
    points = []
    for n in 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128:
        (u, exact), seconds = min(
            (timed(lambda n=n: solve(n, m, degree)) for _ in range(2)), key=lambda run: run[1]
        )
        error = (
            fem.assemble_scalar(fem.form((u - exact) ** 2 * ufl.dx(degree=2 * degree + 2))) ** 0.5
        )
        points.append((seconds, error))
        if seconds > 1:
            break
    return {"points": points}


def report() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("time_to_accuracy.png"))
    output = parser.parse_args().output
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels, rows, targets = (
        dict(zip((2, 3), figure.subplots(1, 2, sharey=True), strict=True)),
        [],
        (1e-4, 1e-7, 1e-10),
    )
    for (method, m), degrees in DEGREES.items():
        seconds, errors = np.transpose(
            sorted(p for k in degrees for p in fresh(curve, method, m, k)["points"])
        )
        colour = "C0" if method == "Alfeld" else "C1"
        panels[m].loglog(seconds, errors, ".", color=colour, alpha=0.3)
        label = f"{method}, degrees {degrees[0]} to {degrees[-1]}"
        panels[m].step(
            seconds, np.minimum.accumulate(errors), where="post", color=colour, label=label
        )
        panels[m].set(
            title=f"order {2 * m}", xlabel="CPU seconds", ylabel="L2 error", ylim=(1e-15, 1)
        )
        panels[m].legend()
        rows.append(
            [
                2 * m,
                method,
                *(min(seconds[errors <= e], default="never") for e in targets),
                errors.min(),
            ]
        )
    table(
        ["Order", "Method", *(f"Seconds to {e:.0e}" for e in targets), "Least L2 error"],
        sorted(rows),
    )
    figure.savefig(output, dpi=90)


if __name__ == "__main__":
    main(report)
