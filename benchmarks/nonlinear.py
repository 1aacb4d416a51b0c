"""Time steps of nonlinear problems, on one rank and two, and with `--firedrake` beside it."""

import tempfile

import ufl
from common import best_time, command_line, fresh, least, main, peak_mb, table, timed
from jobs import JOBS, STEPS
from problems import MPI, ba, fem, unit_mesh, wall_clock

FIGURES = "step", "residual", "jacobian", "first"


def steps(name: str, size: int = 0, count: int = STEPS) -> dict[str, float] | None:
    job, n, components = JOBS[name]
    parent = unit_mesh(MPI.COMM_WORLD, 2, size or n)
    ba.alfeld_split, ba.NonlinearProblem, ba.LinearProblem  # noqa: B018  (imports are not timed)

    def first_step():
        msh = ba.alfeld_split(parent)
        V = fem.functionspace(msh, ba.element("triangle", 1, shape=components and (components,)))
        u, u_old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        start, F = job(u, u_old, v, ufl.SpatialCoordinate(msh))
        mass = ufl.inner(ufl.TrialFunction(V), v) * ufl.dx
        ba.LinearProblem(mass, ufl.inner(start, v) * ufl.dx(degree=12), u=u).solve()
        problem = ba.NonlinearProblem(F, u)

        def step():
            u_old.x.array[:] = u.x.array
            problem.solve()

        step()
        return step, F, u

    (step, F, u), first = timed(first_step)
    start = wall_clock()
    figures = {"step": timed(lambda: [step() for _ in range(count)])[1] / count, "first": first}
    figures |= {"wall": wall_clock() - start, "peak_mb": peak_mb()}
    J = ufl.derivative(F, u)
    b, A = ba.assemble_vector(F), ba.assemble_matrix(J)
    figures["residual"] = best_time(lambda: ba.assemble_vector(b, F))
    figures["jacobian"] = best_time(lambda: ba.assemble_matrix(A, J))
    figures["check"] = ba.assemble_scalar(ufl.inner(u, u) * ufl.dx)
    return figures if MPI.COMM_WORLD.rank == 0 else None


def rows(args):
    for name in JOBS:
        ours, theirs, lagged, paired = [], [], [], []
        for _ in range(args.repeats):
            with tempfile.TemporaryDirectory() as cache:
                ours.append(fresh(steps, name, XDG_CACHE_HOME=cache))
                paired.append(fresh(steps, name, ranks=2, XDG_CACHE_HOME=cache))
            if args.firedrake:
                theirs.append(args.firedrake("steps", name, False))
                lagged.append(args.firedrake("steps", name, True))
        own = least(ours)
        speed_up = own["wall"] / least(paired)["wall"]
        yield [name, "seconds", *(own[key] for key in FIGURES), "", speed_up, round(own["peak_mb"])]
        if theirs:
            peer = least(theirs + lagged) | {"step": least(theirs)["step"]}
            assert abs(peer["check"] / own["check"] - 1) < 1e-8, "The two answers differ."
            ratios = [peer[key] / own[key] for key in FIGURES]
            yield [
                name,
                "Firedrake's over ours",
                *ratios,
                least(lagged)["step"] / own["step"],
                "",
                "",
            ]


def report() -> None:
    header = ["Job", "", "Step", "Residual", "Jacobian", "First step", "Step, theirs lagged"]
    table([*header, "Speed-up on two ranks", "Peak MB"], rows(command_line(__doc__)))
    one, two = (fresh(steps, "Cahn-Hilliard", 256, 3, ranks=ranks)["wall"] / 3 for ranks in (1, 2))
    table(["Job", "Step", "Speed-up on two ranks"], [["Cahn-Hilliard, n = 256", one, one / two]])


if __name__ == "__main__":
    main(report)
