"""Whole solves, from the unsplit mesh to the answer: multigrid beside the direct solver.

python benchmarks/solvers.py              the comparison, in about fifteen minutes
python benchmarks/solvers.py CASE SIZE    one multigrid solve, to find the largest that fits
"""

import sys

import ufl
from common import fresh, main, peak_mb, table, timed
from parts import meshed
from problems import MPI, ba, fem, mesh, stiffness, unit_mesh, wall_clock

# The size is the cells a side of a square or cube, or the length of the bracket's cells.
CASES = [
    ("square", 128),
    ("square", 416),
    ("refined square", 416),
    ("refined square, C^2", 64),
    ("cube", 16),
    ("refined cube", 16),
    ("bracket", 0.097),
    ("bracket, elastic", 0.15),
]
GROWTH = [("bracket", 0.147), ("bracket", 0.062)]  # with ten times the DOFs


def first_mesh(case: str, size: float) -> tuple[mesh.Mesh, int]:
    """An unsplit mesh, and how often to refine it."""
    if "bracket" in case:
        return meshed("bracket", size)[0], 0
    n, levels = int(size), 0
    while "refined" in case and n % 2 == 0 and n > 2:
        n, levels = n // 2, levels + 1
    return unit_mesh(MPI.COMM_WORLD, 3 if "cube" in case else 2, n), levels


def gradient_elasticity(V: fem.FunctionSpace) -> ufl.Form:
    strain, virtual = (ufl.sym(ufl.grad(w)) for w in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    stress = 2 * strain + 1.5 * ufl.tr(strain) * ufl.Identity(3)
    higher = 0.1**2 * ufl.inner(ufl.grad(stress), ufl.grad(virtual))
    return (ufl.inner(stress, virtual) + higher) * ufl.dx


def solved(case: str, parent: mesh.Mesh, levels: int, multigrid: bool) -> ba.LinearProblem:
    """Under a uniform load. The bracket is clamped at one end, and the others all round."""
    msh = ba.alfeld_split(parent)
    for _ in range(levels):
        msh = ba.refine(msh)
    tdim, m, is_elastic = msh.topology.dim, 3 if "C^2" in case else 2, "elastic" in case
    V = fem.functionspace(msh, ba.element(tdim, m - 1, shape=(3,) if is_elastic else None))
    v = ufl.TestFunction(V)
    a, load = (gradient_elasticity(V), v[2]) if is_elastic else (stiffness(V, m), v)
    end = mesh.locate_entities(msh, 2, lambda x: x[0] < 1e-9) if "bracket" in case else None
    bcs = [ba.dirichletbc(V, orders=range(m), facets=end)]
    problem = ba.LinearProblem(a, load * ufl.dx, bcs=bcs, multigrid=multigrid)
    problem.solve()
    return problem


def solve(case: str, size: float, multigrid: bool) -> dict[str, float] | None:
    solved(case, *first_mesh(case, 0.6 if "bracket" in case else 4), multigrid)  # compiles
    parent, levels = first_mesh(case, size)
    problem, seconds = timed(lambda: solved(case, parent, levels, multigrid), wall_clock)
    figures = {"dofs": ba.num_dofs(problem.u.function_space), "iterations": problem.iterations}
    figures |= {"seconds": seconds, "peak_mb": round(peak_mb())}
    return figures if MPI.COMM_WORLD.rank == 0 else None


def comparison():
    for case, size in CASES:
        direct, iterative = (fresh(solve, case, size, multigrid) for multigrid in (False, True))
        costs = [figures[key] for figures in (direct, iterative) for key in ("seconds", "peak_mb")]
        paired = fresh(solve, case, size, True, ranks=2)
        gains = (a["seconds"] / b["seconds"] for a, b in ((direct, iterative), (iterative, paired)))
        yield [case, iterative["dofs"], *costs, iterative["iterations"], *gains]


def report() -> None:
    cases = [(sys.argv[1], float(sys.argv[2]))] if len(sys.argv) == 3 else GROWTH
    if cases is GROWTH:
        costs = [f"{solver} ({unit})" for solver in ("Direct", "Multigrid") for unit in ("s", "MB")]
        table(["Problem", "DOFs", *costs, "Iterations", "Gain", "On two ranks"], comparison())
    rows = ([case, *fresh(solve, case, size, True).values()] for case, size in cases)
    table(["Problem", "DOFs", "Iterations", "Multigrid (s)", "Multigrid (MB)"], rows)


if __name__ == "__main__":
    main(report)
