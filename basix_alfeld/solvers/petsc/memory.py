"""Stop a factorisation that will not fit, before the system kills the program for it."""

from __future__ import annotations

import re
import resource
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

from ..errors import LinearSolveError
from .ksp import mumps_factors

_MOST_BYTES = 400  # of factors, for an entry of the matrix; in 3D, 300,000 DOFs need about 100
_OUT_OF_MEMORY = -5, -7, -13, -19  # the values of MUMPS's INFOG(1) for a lack of it
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def mumps_limit(comm: MPI.Comm, entries: float) -> int:
    """MUMPS's ICNTL(23) for a matrix with so many entries: each rank's megabytes. Collective.

    MUMPS compares that with its estimate before it factorises, but then reserves much of it. So
    this is 0, which means no limit, if the factors are sure to fit or the system is not Linux.
    """
    free = comm.allreduce(_free_bytes(comm), op=MPI.MIN)
    return max(int(free / 1e6), 1) if _MOST_BYTES * entries > free * comm.size else 0


def check_memory(pc: PETSc.PC) -> None:
    """Raise if MUMPS had too little for a PC that has been set up. All ranks do, or none."""
    factors = mumps_factors(pc)
    if factors and factors.getMumpsInfog(1) in _OUT_OF_MEMORY:
        limit = factors.getMumpsIcntl(23)
        room = f"the {limit:,} MB that a rank has (mat_mumps_icntl_23)" if limit else "memory"
        raise LinearSolveError(
            f"The factors of {factors.getSize()[0]:,} DOFs do not fit in {room}. Use "
            "multigrid=True, or a coarser mesh."
        )


def _free_bytes(comm: MPI.Comm) -> float:
    """This rank's share of what its machine, its container and `ulimit -v` leave. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = node.size
    node.Free()
    if not Path("/proc/meminfo").exists():
        return float("inf")
    machine, own = _sizes("/proc/meminfo"), _sizes("/proc/self/status")
    shares = [(machine["MemAvailable"] + machine["SwapFree"]) / ranks]
    for path in filter(Path.exists, map(Path, _CONTAINER_LIMITS)):
        if (limit := path.read_text().strip()) != "max":
            shares.append((int(limit) + machine["SwapFree"]) / ranks - own["VmRSS"])
    if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        shares.append(addresses - own["VmSize"])
    return min(shares)


def _sizes(path: str) -> dict[str, int]:
    """The sizes that a file in /proc lists, in bytes."""
    lines = re.findall(r"(\w+):\s+(\d+) kB", Path(path).read_text())
    return {name: 1024 * int(size) for name, size in lines}
