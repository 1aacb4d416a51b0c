"""Nothing dangles or leaks."""

import ctypes
import gc
from contextlib import suppress

import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from problems import MPI, ba, bending, clamped, comm, cube, fem, hardening_plate, mesh, plate, space
from processes import resident_bytes
from ufl import dx

pytestmark = pytest.mark.parallel


def test_petsc_owns_a_matrix_and_its_blocks():
    V = space(cube(2, 8))
    a = ufl.TrialFunction(V) * ufl.TestFunction(V) * dx
    cycle = [ba.assemble_matrix(a), ba.assemble_matrix(a)]
    ksp, block = PETSc.KSP().create(comm), cycle[1].getDiagonalBlock()
    ksp.setOperators(cycle[0])
    before = cycle[0].norm(), block.norm()
    if comm.size > 1:  # in serial the block is the matrix itself
        cycle[1].destroy()
    cycle.append(cycle)
    del cycle, a
    gc.collect()
    PETSc.garbage_cleanup(comm)
    filler = [np.full(size, 7.0) for size in range(1000, 20000, 50)]
    assert (ksp.getOperators()[0].norm(), block.norm()) == before and filler


def communicators_in_use():
    """MPI gives out the lowest free handles, so some new ones reach past all that are in use."""
    new = [comm.Dup() for _ in range(100)]
    highest = max(c.py2f() & 0xFFFFFF for c in new)
    for c in new:
        c.Free()
    return highest


def whole_programs(on, kept=[]):  # noqa: B006
    if not kept:  # with ParMETIS, DOLFINx loses a communicator for each mesh that it partitions
        kept.append(mesh.create_unit_interval(on, 4))
    V = space(ba.refine(ba.alfeld_split(kept[0])))
    w, v = fem.Function(V), ufl.TestFunction(V)
    plate(V, clamped(V), u=w, multigrid=True).solve()
    ba.NonlinearProblem((bending(w, v) + w * v - v) * dx, w).solve()
    ba.assemble_matrix(w.dx(0).dx(0) * ufl.TrialFunction(V) * v * dx)


def eigenvalue_solves(on, kept=[]):  # noqa: B006
    if not kept:
        V = space(ba.alfeld_split(mesh.create_unit_interval(on, 2)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        kept.append(ba.EigenProblem((bending(u, v) - 1e4 * u * v) * dx, u * v * dx))
    kept[0].solve(1)


def failing_solves(on, kept=[]):  # noqa: B006
    if not kept:
        V = space(ba.refine(ba.alfeld_split(mesh.create_unit_interval(on, 4))))
        kept.append(hardening_plate(V, multigrid=True))
        kept[0].solver.getKSP().setMonitor(lambda *_: 1 / 0)
    with suppress(ZeroDivisionError):
        kept[0].solve()


@pytest.mark.parametrize("work", [whole_programs, eigenvalue_solves, failing_solves])
@pytest.mark.parametrize("count", [20, pytest.param(1000, marks=pytest.mark.slow)])
def test_loops_on_a_subcommunicator(work, count):
    on = comm.Split(0, -comm.rank)
    gc.collect()
    gc.disable()  # a program with much data collects rarely
    try:
        usage = []
        for repeats in 10, count:
            for i in range(repeats):
                if repeats > 20 and i % 10 == 0:  # UFL and tracebacks leave cycles, which add up
                    gc.collect()
                work(on)
            communicators = communicators_in_use()
            gc.collect()
            ctypes.CDLL(None).malloc_trim(0)  # freed pages are no leak either
            usage.append((communicators, resident_bytes()))
    finally:
        gc.enable()
    assert usage[1][0] <= usage[0][0] + 4
    assert usage[1][1] <= usage[0][1] + 5e6


def test_meshes_that_an_exception_frees():
    with pytest.raises(KeyError):
        for _ in [ba.alfeld_split(mesh.create_unit_square(comm, 2, 2)) for _ in range(2)]:
            raise KeyError
    assert comm.allreduce(1, op=MPI.SUM) == comm.size
