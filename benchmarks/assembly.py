"""Assembly and the whole solve, beside stock DOLFINx and, if they are installed, the peers.

python benchmarks/assembly.py [--firedrake ENV_SH SCRIPT] [--getfem PYTHON SCRIPT]

The peers' scripts print one JSON line of CPU seconds; docs/performance.md lists its keys.
"""

import argparse
import tempfile
from pathlib import Path

import ufl
from common import best_time, fresh, least, main, peak_mb, run, table, timed
from problems import ba, clamped_solve, distorted_mesh, energy, fem, stiffness

# Our name: dimension, continuity, m, n, and Firedrake's nearest element.
CASES = {
    "C^1 cubic": (2, (1, 1), 2, 128, "hct"),
    "Argyris": (2, (1, 2), 2, 128, "argyris"),
    "C^2 triangle": (2, (2, 3), 3, 32, "alfeld-c2"),
    "C^1 tetrahedron": (3, (1, 1, 2), 2, 6, "walkington"),
}
# The peer's script does not time its mesh.
FIREDRAKE_MESHING = """
import json, time, firedrake
firedrake.UnitSquareMesh(2, 2).coordinates.cell_node_map()
start = time.process_time()
firedrake.UnitSquareMesh(128, 128).coordinates.cell_node_map()
print(json.dumps({"seconds": time.process_time() - start}))
"""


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


def report() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--firedrake", nargs=2, type=Path, metavar=("ENV_SH", "SCRIPT"))
    parser.add_argument("--getfem", nargs=2, type=Path, metavar=("PYTHON", "SCRIPT"))
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()

    environment, script = args.firedrake or (None, None)
    in_firedrake = "bash", "-c", 'source "$0" && python "$@"', environment

    def firedrake(*arguments):
        return run([*in_firedrake, script, *arguments])

    own, peer = [], []
    for name, (_, _, _, n, element) in CASES.items():
        ours, theirs = [], []
        for _ in range(args.repeats):
            with tempfile.TemporaryDirectory() as cache:
                ours.append(fresh(assemble, name, XDG_CACHE_HOME=cache))
            if args.firedrake:
                t = firedrake(element, n)
                cold = t["first_space"] + t["first_call"] + t["c_compiler"]
                theirs.append(
                    {"refill": t["again"], "first": t["space"] + t["fresh"], "cold": cold}
                )
        o = least(ours)
        ratios = [
            o["refill"] / o["lagrange"],
            o["variable"] / o["refill"],
            o["jacobian"] / o["refill"],
        ]
        own.append([name, n, o["dofs"], o["refill"], o["first"], o["cold"], *ratios])
        if theirs:
            peer.append([name, element, *(t / o[key] for key, t in least(theirs).items())])
    header = ["Element", "n", "DOFs", "Refill (s)", "First matrix (s)", "Cold start (s)"]
    table([*header, "Refill / Lagrange", "Variable / refill", "Jacobian / refill"], own)
    if peer:
        print("Firedrake's time over ours:")
        table(["Ours", "Theirs", "Refill", "First matrix", "Cold start"], peer)
    if args.getfem:
        t = least([run([*args.getfem, 128]) for _ in range(args.repeats)])
        print("GetFEM's time over ours:")
        table(
            ["Element", "Refill", "First matrix"],
            [["HCT", t["again"] / own[0][3], (t["space"] + t["fresh"]) / own[0][4]]],
        )

    solves = {"basix_alfeld": [], "Firedrake": []}
    for _ in range(args.repeats):
        ours, theirs = solves.values()
        ours.append(fresh(solve))
        if args.firedrake:
            t = firedrake("hct", 128, "--solve")
            seconds = t["space"] + t["cell_sizes_in_fresh"] + t["system_assembly"] + t["solve"]
            in_all = seconds + run([*in_firedrake, "-c", FIREDRAKE_MESHING])["seconds"]
            theirs.append({"from_mesh": seconds, "in_all": in_all, "peak_mb": t["peak_rss_mb"]})
    rows = [[name, *least(runs).values()] for name, runs in solves.items() if runs]
    table(
        ["Clamped solve, C^1 cubic, n = 128", "From the mesh (s)", "From no mesh (s)", "Peak MB"],
        rows,
    )


if __name__ == "__main__":
    main(report)
