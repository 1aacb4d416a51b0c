"""Whole clamped solves, from no mesh to the solution: multigrid beside the direct solver.

python benchmarks/solvers.py              the comparison, in about five minutes
python benchmarks/solvers.py DIM N        one multigrid solve, to find the largest that fits
"""

import sys

from common import fresh, main, peak_mb, table, timed
from problems import MPI, ba, clamped_solve, unit_mesh


def solve(tdim: int, smoothness: int, n: int, multigrid: bool) -> dict[str, float]:
    def job(n, element):
        levels = 0
        while n % 2 == 0 and n > 2:
            n, levels = n // 2, levels + 1
        msh = ba.alfeld_split(unit_mesh(MPI.COMM_WORLD, tdim, n))
        for _ in range(levels):
            msh = ba.refine(msh)
        return clamped_solve(msh, element, smoothness + 1, element.degree + 3, multigrid=multigrid)[
            0
        ]

    element = ba.element(tdim, smoothness)
    if multigrid:
        job(4, element)  # compiles
    problem, seconds = timed(lambda: job(n, element))
    dofs, iterations = (
        ba.num_dofs(problem.u.function_space),
        problem.iterations if multigrid else "",
    )
    return {"dofs": dofs, "iterations": iterations, "seconds": seconds, "peak_mb": round(peak_mb())}


# Dimension, smoothness and cells a side.
CASES = [(2, 1, 128), (2, 1, 416), (2, 2, 64), (3, 1, 8), (3, 1, 16)]


def rows():
    alone = len(sys.argv) == 3
    for tdim, smoothness, n in [(int(sys.argv[1]), 1, int(sys.argv[2]))] if alone else CASES:
        iterative = fresh(solve, tdim, smoothness, n, True)
        direct = dict.fromkeys(iterative, "") if alone else fresh(solve, tdim, smoothness, n, False)
        costs = [figures[key] for figures in (direct, iterative) for key in ("seconds", "peak_mb")]
        yield [f"{tdim}D, C^{smoothness}", n, iterative["dofs"], *costs, iterative["iterations"]]


def report() -> None:
    costs = [f"{solver} ({unit})" for solver in ("Direct", "Multigrid") for unit in ("s", "MB")]
    table(["Problem", "n", "DOFs", *costs, "Iterations"], rows())


if __name__ == "__main__":
    main(report)
