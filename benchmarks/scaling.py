"""How assembly of the C^1 cubic's plate matrix scales with the size and with the ranks."""

import time

from common import best_time, fresh, least, main, peak_mb, table, timed
from problems import MPI, ba, distorted_mesh, fem, stiffness


def first_matrix(split):
    a = ba.form(stiffness(fem.functionspace(split, ba.element("triangle", 1)), 2))
    return a, ba.assemble_matrix(a)


def alone(n: int) -> dict[str, float]:
    first_matrix(ba.alfeld_split(distorted_mesh(2, 2)))
    before = peak_mb()
    split = ba.alfeld_split(distorted_mesh(2, n))
    (a, A), first = timed(lambda: first_matrix(split))
    refill = best_time(lambda: ba.assemble_matrix(A, a))
    per_cell = {"first": 1e6 * first, "refill": 1e6 * refill, "kB": 1024 * (peak_mb() - before)}
    return {"dofs": A.getSize()[0]} | {name: x / (2 * n * n) for name, x in per_cell.items()}


def together(n: int) -> dict[str, float] | None:
    comm = MPI.COMM_WORLD

    def wall_clock() -> float:
        comm.barrier()
        return time.perf_counter()

    first_matrix(ba.alfeld_split(distorted_mesh(2, 8)))
    split = ba.alfeld_split(distorted_mesh(2, n))
    (a, A), first = timed(lambda: first_matrix(split), wall_clock)
    refill = min(timed(lambda: ba.assemble_matrix(A, a), wall_clock)[1] for _ in range(10))
    cells = comm.allgather(a.macro.num_owned)
    sent = max(comm.allgather(a.unconstrained.pattern.bytes_sent))
    figures = {
        "first": first,
        "refill": refill,
        "balance": max(cells) * comm.size / sum(cells),
        "sent": sent,
    }
    return figures if comm.rank == 0 else None


def report() -> None:
    sizes = 128, 408
    runs = [[fresh(alone, n) for n in sizes] for _ in range(3)]
    small, large = map(least, zip(*runs, strict=True))
    growth = [large[name] / small[name] for name in list(small)[1:]]
    header = ["DOFs", "First matrix (us a cell)", "Refill (us a cell)", "Peak memory (kB a cell)"]
    table(header, [list(small.values()), list(large.values()), ["growth", *growth]])

    runs = [[fresh(together, 256, ranks=ranks) for ranks in (1, 2)] for _ in range(5)]
    one, two = map(least, zip(*runs, strict=True))
    rows = [
        [2, one["first"] / two["first"], one["refill"] / two["refill"], two["balance"], two["sent"]]
    ]
    for ranks in 4, 8:  # more than there may be cores, so not timed
        figures = fresh(together, 256, ranks=ranks)
        rows.append([ranks, "", "", figures["balance"], figures["sent"]])
    table(
        [
            "Ranks",
            "First matrix speed-up",
            "Refill speed-up",
            "Most cells / mean",
            "Most bytes sent",
        ],
        rows,
    )


if __name__ == "__main__":
    main(report)
