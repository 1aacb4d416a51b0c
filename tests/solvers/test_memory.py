"""Factors that do not fit."""

import pytest
import ufl
from problems import about, at, ba, clamped, cube, hardening_plate, plate, space
from processes import ROOT, python


@pytest.mark.parallel
@pytest.mark.parametrize("flags", [{}, {"ksp_error_if_not_converged": True}])
def test_every_problem_names_the_cause_and_multigrid_solves(flags):
    V, options = space(cube(2, 32)), {"mat_mumps_icntl_23": 1} | flags
    linear = plate(V, clamped(V), petsc_options=options)
    mass = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    modes = ba.EigenProblem(linear.a, mass, bcs=clamped(V), petsc_options=options)
    nonlinear = hardening_plate(V, petsc_options=options)
    for solve in linear.solve, linear.solve, nonlinear.solve, lambda: modes.solve(1):
        with pytest.raises(RuntimeError, match=r"do not fit in the 1 MB.*multigrid=True"):
            solve()
    assert at(plate(V, clamped(V), multigrid=True).solve(), 0.5, 0.5) == about(1.26532e-3, 2e-4)


@pytest.mark.slow
def test_the_limit_is_that_of_the_process():
    code = """
import re, resource, pytest
from problems import *
V = space(cube(3, 12))
problem = plate(V, clamped(V))
used = 1024 * int(re.search(r"VmSize:\\s+(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (used + 650_000_000, -1))
with pytest.raises(RuntimeError, match=r"do not fit in the [56]\\d\\d MB"):
    problem.solve()
del problem
print(at(plate(V, clamped(V), multigrid=True).solve(), 0.5, 0.5, 0.5))
"""
    V = space(cube(3, 8))
    coarser = at(plate(V, clamped(V)).solve(), 0.5, 0.5, 0.5)
    assert float(python("-c", code, cwd=ROOT / "tests")) == about(coarser, 1e-4)
