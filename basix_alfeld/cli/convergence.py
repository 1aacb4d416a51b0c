"""The convergence suite."""

from __future__ import annotations

import argparse
import csv
from collections.abc import Iterator
from itertools import pairwise
from math import log
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from mpi4py import MPI

from ..parallel.failures import together
from ..reference.ufl_element import element
from .manufactured import Errors, ring_mesh, solve, unit_mesh, unstructured_mesh

FORMAT_VERSION = 1
_REQUIRED_FRACTION = 0.9  # of the theoretical rate, between the two finest meshes


class Case(NamedTuple):
    continuity: tuple[int, ...]
    degree: int
    order: int  # of the equation
    mesh: str
    sizes: tuple[int, ...]  # in the asymptotic range, and above the round-off floor
    frequency: float | None = None  # of a solution with non-zero boundary data
    quick: bool = True
    by_table: bool = False  # the asymptotic range is out of reach, so compare with known errors
    limit: float | None = None  # of the energy rate on a curve, for an element with r_2 > r_1

    @property
    def data(self) -> str:
        return "zero" if self.frequency is None else "nonzero"

    @property
    def rates(self) -> tuple[float, float]:
        """In the energy norm and in L2, by theory."""
        energy = self.limit or self.degree + 1 - self.order // 2
        return energy, min(self.degree + 1, 2 * energy)

    def __str__(self) -> str:
        return (
            f"{len(self.continuity)}D, order {self.order}, r = {self.continuity}, degree "
            f"{self.degree}, {self.mesh}, {self.data} data"
        )


CASES = [
    Case((1, 1), 3, 4, "structured", (16, 32, 64)),
    Case((1, 1), 3, 4, "unstructured", (16, 32, 64), 5),
    Case((1, 1), 4, 4, "unstructured", (8, 16, 32)),
    Case((1, 1), 5, 4, "structured", (8, 16, 32), 5),
    Case((1, 2), 5, 4, "unstructured", (8, 16, 32), 5),
    Case((2, 3), 7, 4, "unstructured", (4, 8, 16), 9),
    Case((2, 3), 7, 6, "structured", (4, 8, 16)),
    Case((2, 3), 7, 6, "unstructured", (4, 8, 16), 9),
    Case((2, 3), 8, 6, "unstructured", (4, 8, 16)),
    Case((2, 3), 9, 6, "structured", (4, 8, 16), 14),
    Case((3, 4), 9, 8, "structured", (3, 6, 12)),
    Case((3, 4), 9, 8, "unstructured", (4, 8, 16), 18),
    Case((3, 4), 10, 8, "structured", (3, 6, 12), 18),
    Case((4, 6), 13, 10, "structured", (2, 4), by_table=True),
    Case((4, 6), 13, 10, "unstructured", (2, 4, 8), 20),
    Case((4, 6), 14, 10, "structured", (2, 4, 7), 20),
    Case((1, 1), 3, 4, "curved", (4, 8, 16), 5),
    Case((1, 1), 5, 4, "curved", (2, 4, 8), 5),
    Case((1, 1), 7, 4, "curved", (2, 4, 8), 9),
    Case((2, 3), 7, 6, "curved", (2, 4, 8), 9, limit=3.5),
    Case((1, 1, 2), 5, 4, "structured", (2, 4, 6), 2),
    Case((1, 1, 2), 5, 4, "structured", (4, 8, 12), quick=False),
    Case((1, 1, 2), 5, 4, "unstructured", (3, 6, 10), 2, quick=False),
    Case((1, 1, 2), 6, 4, "unstructured", (2, 4, 8), 2, quick=False),
    Case((2, 3, 6), 13, 6, "structured", (1, 2, 3), quick=False, by_table=True),
]


def reference_errors() -> list[dict[str, str]]:
    """The Galerkin errors of the clamped problems, from a separate implementation."""
    with open(Path(__file__).with_name("galerkin_errors.csv"), newline="") as file:
        return list(csv.DictReader(file))


def run(args: argparse.Namespace) -> int:
    """Run the chosen cases and write their results. Returns 1 if any falls short. Collective."""
    comm = MPI.COMM_WORLD

    def say(text: str) -> None:
        if comm.rank == 0:
            print(text, flush=True)

    cases = [case for case in CASES if _is_chosen(case, args)]
    if not cases:
        raise ValueError("No case matches these flags. `convergence --list` names the cases.")
    if args.list:
        say("\n".join(map(str, cases)))
        return 0
    with together(comm):
        args.output.mkdir(parents=True, exist_ok=True)
        if comm.rank == 0:
            (args.output / "convergence.csv").touch()

    results: dict[Case, list[dict[str, Any]]] = {}
    failed = 0
    for number, case in enumerate(cases, start=1):
        say(f"[{number}/{len(cases)}] {case}")
        say(f"{'n':>6} {'DOFs':>8} {'energy error':>13} {'rate':>6} {'L2 error':>10} {'rate':>6}")
        rows = results[case] = []
        for row in _measure(comm, case):
            rows.append(row)
            rates = [
                "" if row[key] is None else f"{row[key]:.2f}" for key in ("rate_energy", "rate_L2")
            ]
            say(
                f"{row['n']:6} {row['dofs']:8} {row['error_energy']:13.3e} {rates[0]:>6} "
                f"{row['error_L2']:10.3e} {rates[1]:>6}"
            )
        passed, verdict = _by_table(case, rows) if case.by_table else _by_rates(case, rows)
        failed += not passed
        say(f"{'theory':>29} {case.rates[0]:6.2f} {'':10} {case.rates[1]:6.2f}  {verdict}\n")
        for row in rows:
            row["passed"] = passed
    with together(comm):
        if comm.rank == 0:
            _write(results, args.output)
    say(
        f"{len(cases) - failed} of {len(cases)} cases passed. Wrote convergence.csv and "
        f"convergence.png in {args.output}"
    )
    return int(failed > 0)


def _is_chosen(case: Case, args: argparse.Namespace) -> bool:
    numbers = (len(case.continuity), args.dim), (case.order, args.order), (case.degree, args.degree)
    return (
        (case.quick or not args.quick)
        and all(wanted is None or own in wanted for own, wanted in numbers)
        and args.mesh in (None, case.mesh)
        and args.data in (None, case.data)
    )


def _measure(comm: MPI.Comm, case: Case) -> Iterator[dict[str, Any]]:
    tdim = len(case.continuity)
    smooth = element(tdim, case.continuity[0], case.degree, continuity=case.continuity)
    create = {"structured": unit_mesh, "unstructured": unstructured_mesh, "curved": ring_mesh}
    last: Errors | None = None
    for coarser, n in pairwise([0, *case.sizes]):
        parent = create[case.mesh](comm, tdim, n)
        now = solve(parent, smooth, case.order // 2, case.frequency, case.mesh == "curved")
        yield {
            "format_version": FORMAT_VERSION,
            "dim": tdim,
            "order": case.order,
            "continuity": " ".join(map(str, case.continuity)),
            "degree": case.degree,
            "mesh": case.mesh,
            "data": case.data,
            "n": n,
            "dofs": now.dofs,
            "error_energy": now.energy,
            "rate_energy": last and log(last.energy / now.energy, n / coarser),
            "theory_energy": case.rates[0],
            "error_L2": now.l2,
            "rate_L2": last and log(last.l2 / now.l2, n / coarser),
            "theory_L2": case.rates[1],
        }
        last = now


def _by_rates(case: Case, rows: list[dict[str, Any]]) -> tuple[bool, str]:
    observed = rows[-1]["rate_energy"], rows[-1]["rate_L2"]
    passed = all(
        rate >= _REQUIRED_FRACTION * theory
        for rate, theory in zip(observed, case.rates, strict=True)
    )
    return passed, "ok" if passed else "FAILED: a rate falls short"


def _by_table(case: Case, rows: list[dict[str, Any]]) -> tuple[bool, str]:
    known = {
        (r["continuity"], int(r["degree"]), 2 * int(r["m"]), int(r["n"])): r
        for r in reference_errors()
    }
    passed = True
    for row in rows:
        reference = known[row["continuity"], case.degree, case.order, row["n"]]
        for ours, theirs in ("error_energy", "error_Hm"), ("error_L2", "error_L2"):
            passed &= abs(row[ours] / float(reference[theirs]) - 1) <= 0.01
    outcome = "ok: within 1% of" if passed else "FAILED: over 1% from"
    return passed, f"{outcome} the reference table (these meshes are too coarse for rates)"


def _write(results: dict[Case, list[dict[str, Any]]], folder: Path) -> None:
    rows = [row for case_rows in results.values() for row in case_rows]
    with open(folder / "convergence.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)

    figure = Figure(figsize=(13, 6), layout="constrained")
    for axes, norm in zip(figure.subplots(1, 2), ("energy", "L2"), strict=True):
        for i, (case, case_rows) in enumerate(results.items()):
            h, errors = [1 / n for n in case.sizes], [row[f"error_{norm}"] for row in case_rows]
            colour, slope = f"C{i % 10}", case_rows[0][f"theory_{norm}"]
            axes.loglog(
                h,
                errors,
                marker="os^"[i // 10 % 3],
                color=colour,
                label=str(case) if norm == "L2" else None,
            )
            axes.loglog(h, [errors[-1] * (x / h[-1]) ** slope for x in h], ":", color=colour)
        axes.set(xlabel="h = 1 / n", ylabel=f"error in the {norm} norm")
    figure.suptitle("Errors, and the slopes that theory gives (dotted)")
    figure.legend(loc="outside right center", fontsize=8)
    figure.savefig(folder / "convergence.png", dpi=110)
