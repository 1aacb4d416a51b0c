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


def report() -> None:
    cases = [
        (2, 1, 128, False),
        (2, 1, 128, True),
        (2, 1, 416, False),
        (2, 1, 416, True),
        (2, 2, 64, False),
        (2, 2, 64, True),
    ]
    cases += [
        (3, 1, 8, False),
        (3, 1, 8, True),
        (3, 1, 16, False),
        (3, 1, 16, True),
        (3, 1, 18, True),
        (3, 2, 3, False),
    ]
    if len(sys.argv) == 3:
        cases = [(int(sys.argv[1]), 1, int(sys.argv[2]), True)]
    ba.create_element(3, 2)  # into the cache: benchmarks/generator.py times that
    rows = []
    for tdim, smoothness, n, multigrid in cases:
        f = fresh(solve, tdim, smoothness, n, multigrid)
        per_dof = 1e6 * f["seconds"] / f["dofs"], 1024 * f["peak_mb"] / f["dofs"]
        rows.append(
            [
                f"{tdim}D C^{smoothness}",
                n,
                "multigrid" if multigrid else "direct",
                *f.values(),
                *per_dof,
            ]
        )
    table(
        [
            "Problem",
            "n",
            "Solver",
            "DOFs",
            "Iterations",
            "Seconds",
            "Peak MB",
            "us a DOF",
            "kB a DOF",
        ],
        rows,
    )


if __name__ == "__main__":
    main(report)
