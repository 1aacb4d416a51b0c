"""Linear solves: options, symmetry and singular problems."""

import gc

import basix.ufl
import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from problems import (
    about,
    at,
    ba,
    bending,
    clamped,
    cube,
    fem,
    norm,
    plane,
    plate,
    space,
    warns,
)
from processes import resident_bytes
from ufl import dx

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "cg", "pc_type": "bjacobi", "ksp_rtol": 1e-6},
    ],
)
def test_petsc_options_are_used_and_leave_no_trace(options):
    V = space(cube(2, 4))
    before = PETSc.Options().getAll()
    problem = plate(V, clamped(V), petsc_options=options, petsc_options_prefix="mine_")
    assert norm(problem.solve() - plate(V, clamped(V)).solve()) < 1e-13
    assert (problem.solver.getType(), problem.solver.getPC().getType()) == (
        options["ksp_type"],
        options["pc_type"],
    )
    assert PETSc.Options().getAll() == before


def test_cholesky_is_used_only_while_the_matrix_is_symmetric():
    V = space(cube(2, 4))
    u, v, wind, x = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        fem.Constant(V.mesh, 0.0),
        ufl.SpatialCoordinate(V.mesh),
    )
    a, exact = (bending(u, v) + wind * u.dx(0) * v) * dx, x[0] ** 3 + x[1]
    problem = ba.LinearProblem(
        a, ufl.replace(a, {u: exact}), bcs=[ba.dirichletbc(V, exact, orders=(0, 1))]
    )
    for wind.value, kind in (0, "cholesky"), (500, "lu"):
        assert norm(problem.solve() - exact) < 1e-12
        assert problem.solver.getPC().getType() == kind


def test_saddle_point():
    msh = cube(2, 4)
    W = fem.functionspace(
        msh,
        basix.ufl.mixed_element(
            [ba.element("triangle", 1), basix.ufl.element("DG", "triangle", 0)]
        ),
    )
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)
    a = (bending(u, v) + p * v + q * u - 1e-6 * p * q) * dx
    exact = ufl.as_vector([x[0] * x[1] ** 2, 2])
    w = ba.LinearProblem(
        a,
        ufl.replace(a, {ufl.TrialFunction(W): exact}),
        bcs=[ba.dirichletbc(W.sub(0), exact[0], orders=(0, 1))],
    ).solve()
    assert norm(w - exact) < 1e-8


@pytest.mark.parametrize("multigrid", [False, True])
@pytest.mark.parametrize("load", [1.0, "balanced"])
@pytest.mark.parametrize("support", ["none", "one hinge", "guided"])
def test_singular_problems_raise(support, load, multigrid):
    V = space(msh := ba.refine(cube(2, 4)))
    bcs = {
        "none": [],
        "one hinge": [ba.dirichletbc(V, orders=(0,), facets=plane(msh, 0, 0))],
        "guided": [ba.dirichletbc(V, orders=(1,))],
    }[support]
    load = ufl.cos(2 * np.pi * ufl.SpatialCoordinate(msh)[1]) if load == "balanced" else load
    problem = plate(V, bcs, load, multigrid=multigrid)
    problem.u.x.array[:] = 7
    with pytest.raises(RuntimeError, match="singular"):
        problem.solve()
    assert (problem.u.x.array == 7).all()


def test_round_off_is_reported():
    """A strain of 3e-10 is added to 1, which leaves it six digits."""
    V = space(cube(1, 8))
    w, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    F = (((1 + w.dx(0)) ** 2 - 1) / 2 - 3e-10 * ufl.exp(x)) * v.dx(0) * dx
    root = ba.dirichletbc(V, orders=(0,), facets=plane(V.mesh, 0, 0))
    with warns("Round-off limits"):
        ba.NonlinearProblem(F, w, bcs=[root]).solve()
    assert at(w, 1) / 3e-10 == about(np.e - 1, rel=1e-5)


@pytest.mark.sweep
def test_problems_are_freed():
    def bytes_after(count):
        for _ in range(count):
            V = space(cube(2, 6), 2)
            plate(V, clamped(V)).solve()
        gc.collect()
        return resident_bytes()

    memory = bytes_after(40)
    assert (bytes_after(40) - memory) < 20e6


def test_a_problem_can_be_solved_after_it_was_singular():
    V = space(cube(2, 2))
    u, v, c = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    problem = ba.LinearProblem(c * u * v * dx, v * dx)
    with pytest.raises(RuntimeError, match="singular"):
        problem.solve()
    c.value = 0.5
    assert norm(problem.solve() - 2) < 1e-12
