"""Run programs as a user would."""

import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

ROOT = Path(__file__).parents[1]
AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
ANY_RANKS = ["--oversubscribe"] if MPI.get_vendor()[0] == "Open MPI" else []


def python(*arguments, ranks=1, cwd=None, status=0, **environment):
    """The output of Python with these arguments. A hang is a failure."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command = [shutil.which("mpiexec", path=path), *ANY_RANKS, "-n", str(ranks), *command]
    environment = os.environ | AS_ROOT | {k: str(v) for k, v in environment.items()}
    environment["MPIEXEC_TIMEOUT"] = "900"
    done = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=930
    )
    assert done.returncode == status, done.stdout[-6000:] + done.stderr[-6000:]
    return done.stdout + done.stderr


def resident_bytes():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * resource.getpagesize()
