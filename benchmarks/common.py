"""What the benchmarks share: fresh one-thread processes, clocks and test problems."""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path
from typing import Any

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def cpu_seconds() -> float:
    """This process's CPU time and that of its children, such as the C compiler."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(job: Callable[[], Any], clock: Callable[[], float] = cpu_seconds) -> tuple[Any, float]:
    start = clock()
    result = job()
    return result, clock() - start


def best_time(job: Callable[[], Any], repeats: int = 5) -> float:
    return min(timed(job)[1] for _ in range(repeats))


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def run(command: list[Any], environment: dict[str, str] = ONE_THREAD) -> dict[str, Any]:
    """Run a command whose last line of output is JSON."""
    done = subprocess.run(
        list(map(str, command)),
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def fresh(
    job: Callable[..., dict], *arguments: Any, ranks: int = 1, **environment: str
) -> dict[str, Any]:
    """Call a function of the running script in a new process, with one thread if alone."""
    command = [sys.executable, sys.argv[0], "--job", job.__name__, json.dumps(arguments)]
    if ranks == 1:
        return run(command, ONE_THREAD | environment)
    mpiexec = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    return run([mpiexec, "-n", ranks, *command], environment)


def command_line(doc: str) -> argparse.Namespace:
    """The flags. `firedrake` is None, or calls a function of `firedrake_side.py`."""
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("--firedrake", metavar="ACTIVATE", help="a script that activates Firedrake")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    side = Path(__file__).with_name("firedrake_side.py")
    start = "bash", "-c", 'source "$0" && python "$@"', args.firedrake, side, "--job"
    if args.firedrake:  # which chooses its own compiler's flags
        args.firedrake = lambda job, *arguments: run(
            ["env", "-u", "CC", *start, job, json.dumps(arguments)]
        )
    return args


def main(report: Callable[[], None]) -> None:
    """Run a script's report, or the job that `fresh` asks for."""
    if sys.argv[1:2] != ["--job"]:
        return report()
    figures = getattr(sys.modules["__main__"], sys.argv[2])(*json.loads(sys.argv[3]))
    if figures is not None:
        print(json.dumps(figures))


def least(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """The best of several runs, figure by figure."""
    return {name: min(figures[name] for figures in runs) for name in runs[0]}


def table(header: list[str], rows: Iterable[list[Any]]) -> None:
    """Print a Markdown table, each row as it comes."""
    for row in chain([header, ["---"] * len(header)], rows):
        cells = (f"{x:.3g}" if isinstance(x, float) else str(x) for x in row)
        print("|", " | ".join(cells), "|", flush=True)
    print(flush=True)
