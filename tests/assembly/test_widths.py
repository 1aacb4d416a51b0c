"""The kernels give the same numbers at every vector width, and with either compiler."""

import json
import platform
import shutil

import pytest
from processes import ROOT, python

PROGRAM = """
import json
from problems import *
from basix_alfeld.symbolic.machine import LIBRARY

V = space(msh := ba.refine(cube(2, 3, rough=True)), degree=4, shape=(2,))
w, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
stiffness = ufl.conditional(x[0] > 0.4, 2, ufl.exp(x[1])) * (1 + ufl.inner(w, w)) ** 1.5
F = ufl.derivative(stiffness * energy(w, w, 2) * ufl.dx(degree=7), w, v) - 30 * v[0] * ufl.dx
F += w[0] * w[1].dx(0) * v[1] * ufl.dx
problem = ba.NonlinearProblem(F, w, bcs=clamped(V), multigrid=True)
problem.solve()
J = ba.assemble_matrix(ufl.derivative(F, w))
numbers = [*at(w, 0.3, 0.6), J.norm(), ba.assemble_vector(F).norm(), norm(w)]
iterations = problem.solver.getLinearSolveIterations()
print(json.dumps([LIBRARY.load().lanes_in_use(), iterations, numbers]))
"""


def run(compiler):
    return json.loads(python("-c", PROGRAM, cwd=ROOT / "tests", CC=compiler).splitlines()[-1])


@pytest.fixture(scope="module")
def native():
    return run("cc")


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these flags are those of x86")
@pytest.mark.parametrize(
    ("compiler", "most_lanes"), [("cc -mno-avx512f", 4), ("cc -mno-avx", 2), ("clang", 8)]
)
def test_same_numbers(native, compiler, most_lanes):
    if not shutil.which(compiler.split()[0]):
        pytest.skip(f"there is no {compiler}")
    lanes, iterations, numbers = run(compiler)
    assert lanes == min(native[0], most_lanes) and abs(iterations - native[1]) <= 1
    assert numbers == pytest.approx(native[2], rel=1e-11, abs=0)
