"""Assembly and the whole solve, beside stock DOLFINx and, with `--firedrake`, Firedrake."""

import tempfile

import ufl
from common import best_time, command_line, fresh, least, main, peak_mb, table, timed
from problems import ba, clamped_solve, distorted_mesh, energy, fem, stiffness

# Our name: dimension, continuity, m, n, and Firedrake's nearest element.
CASES = {
    "C^1 cubic": (2, (1, 1), 2, 128, ("Hsieh-Clough-Tocher", 3)),
    "Argyris": (2, (1, 2), 2, 128, ("Argyris", 5)),
    "C^2 triangle": (2, (2, 3), 3, 32, ("Alfeld C2", 5)),
    "C^1 tetrahedron": (3, (1, 1, 2), 2, 6, ("Walkington", 5)),
}


def assemble(name: str) -> dict[str, float]:
    tdim, continuity, m, n, _ = CASES[name]

    def first_matrix(split):
        V = fem.functionspace(split, ba.element(tdim, continuity[0], continuity=continuity))
        a = ba.form(stiffness(V, m))
        return V, a, ba.assemble_matrix(a)

    ba.form, ba.assemble_matrix  # noqa: B018  (imports are not part of a start)
    split = ba.alfeld_split(distorted_mesh(tdim, n))
    cold = timed(lambda: first_matrix(split))[1]
    split = ba.alfeld_split(distorted_mesh(tdim, n))
    (V, a, A), first = timed(lambda: first_matrix(split))
    figures = {"dofs": ba.num_dofs(V), "cold": cold, "first": first}
    figures["refill"] = best_time(lambda: ba.assemble_matrix(A, a))

    x, w, v = ufl.SpatialCoordinate(split), fem.Function(V), ufl.TestFunction(V)
    ba.interpolate(w, ufl.sin(x[0] + x[1]))
    for kind, form in {
        "variable": (1 + x[0] * x[1]) * energy(ufl.TrialFunction(V), v, m) * ufl.dx,
        "jacobian": ufl.derivative((energy(w, v, m) + w**3 * v) * ufl.dx, w),
    }.items():
        B = ba.assemble_matrix(form)
        figures[kind] = best_time(lambda B=B, form=form: ba.assemble_matrix(B, form))
    return figures | {"lagrange": lagrange_refill(split.parent, V.ufl_element().degree)}


def lagrange_refill(msh, degree: int) -> float:
    from dolfinx.fem import petsc

    V = fem.functionspace(msh, ("Lagrange", degree))
    a = fem.form(stiffness(V, 1), jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]})
    A = petsc.assemble_matrix(a)
    A.assemble()
    return best_time(lambda: (A.zeroEntries(), petsc.assemble_matrix(A, a), A.assemble()))


def solve() -> dict[str, float]:
    def job(parent):
        return clamped_solve(ba.alfeld_split(parent), ba.element(2, 1), 2, degree=8)

    job(distorted_mesh(2, 2))  # the peer's figure leaves out compiling too
    parent, meshing = timed(lambda: distorted_mesh(2, 128))
    seconds = timed(lambda: job(parent))[1]
    return {"from_mesh": seconds, "in_all": meshing + seconds, "peak_mb": peak_mb()}


def assembly_rows(args):
    for name, (tdim, _, m, n, element) in CASES.items():
        ours, theirs = [], []
        for _ in range(args.repeats):
            with tempfile.TemporaryDirectory() as cache:
                ours.append(fresh(assemble, name, XDG_CACHE_HOME=cache))
            if args.firedrake:
                theirs.append(args.firedrake("assemble", *element, tdim, m, n))
        o = least(ours)
        ratios = [
            o["refill"] / o["lagrange"],
            o["variable"] / o["refill"],
            o["jacobian"] / o["refill"],
        ]
        yield [name, o["dofs"], o["refill"], o["first"], o["cold"], *ratios]
        if theirs:
            ratios = [seconds / o[key] for key, seconds in least(theirs).items()]
            yield [f"{element[0]} over ours", "", *ratios, "", "", ""]


def solve_rows(args):
    runs = [(fresh(solve), args.firedrake and args.firedrake("solve")) for _ in range(args.repeats)]
    for name, figures in zip(("basix_alfeld", "Firedrake"), zip(*runs, strict=True), strict=True):
        if figures[0]:
            yield [name, *least(figures).values()]


def report() -> None:
    args = command_line(__doc__)
    header = ["Element", "DOFs", "Refill (s)", "First matrix (s)", "Cold start (s)"]
    table(
        [*header, "Refill / Lagrange", "Variable / refill", "Jacobian / refill"],
        assembly_rows(args),
    )
    header = [
        "Clamped solve, C^1 cubic, n = 128",
        "From the mesh (s)",
        "From no mesh (s)",
        "Peak MB",
    ]
    table(header, solve_rows(args))


if __name__ == "__main__":
    main(report)
