"""The time and memory to reach an error on the clamped cube, with `--firedrake` beside its own."""

import os
import tempfile

import ufl
from common import command_line, fresh, main, peak_mb, table, timed
from problems import MPI, ba, clamped_solve, unit_mesh

OURS = {"direct": (4, 6, 8), "multigrid": (8, 12, 16)}  # cells a side
THEIRS = {"cholmod": (4, 6, 8, 12, 16), "mumps": (12,), "multigrid": (8,)}


def cube(n: int, solver: str) -> dict[str, float]:
    def job(n):
        msh = ba.alfeld_split(unit_mesh(MPI.COMM_WORLD, 3, n))
        return clamped_solve(msh, ba.element(3, 1), 2, 8, multigrid=solver == "multigrid")

    job(2)  # compiles
    (problem, exact), seconds = timed(lambda: job(n))
    figures = {"dofs": ba.num_dofs(problem.u.function_space), "seconds": seconds}
    figures["peak_mb"] = round(peak_mb())
    return figures | {
        "error": ba.assemble_scalar((problem.u - exact) ** 2 * ufl.dx(degree=12)) ** 0.5
    }


def rows(args):
    for solver, sizes in OURS.items():
        yield from (["Alfeld", solver, n, *fresh(cube, n, solver).values()] for n in sizes)
    for solver, sizes in THEIRS.items() if args.firedrake else ():
        yield from (
            ["Walkington", solver, n, *args.firedrake("cube", n, solver).values()] for n in sizes
        )


def report() -> None:
    header = ["Element", "Solver", "n", "DOFs", "Seconds", "Peak MB", "L2 error"]
    with tempfile.TemporaryDirectory() as cache:
        os.environ.setdefault("BENCHMARK_CACHE", cache)  # so that Firedrake compiles only once
        table(header, rows(command_line(__doc__)))


if __name__ == "__main__":
    main(report)
