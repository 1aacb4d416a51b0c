"""Newton's method: guesses, failures, units and time loops."""

import gc

import basix.ufl
import numpy as np
import pytest
import ufl
from problems import (
    about,
    at,
    ba,
    bending,
    clamped,
    cube,
    fem,
    hardening_plate,
    norm,
    space,
    warns,
)
from processes import resident_bytes
from ufl import dx, grad, inner

pytestmark = pytest.mark.parallel


@pytest.mark.sweep
def test_time_stepping_keeps_its_factorisation_and_its_memory():
    V = space(cube(2, 4))
    u, v, dt = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1e-6)
    bcs = [ba.dirichletbc(V, orders=(0,))]
    (value,), (w,) = ba.EigenProblem(bending(u, v) * dx, u * v * dx, bcs=bcs).solve(1)
    linear = ba.LinearProblem((u * v + dt * bending(u, v)) * dx, w * v * dx, bcs=bcs, u=w)
    z = fem.Function(V)
    nonlinear = ba.NonlinearProblem(((z + z**3 - w) * v + dt * bending(z, v)) * dx, z, bcs=bcs)
    for step in range(1000):
        linear.solve()
        if step % 5 == 0:
            nonlinear.solve()
        if step == 100:
            gc.collect()
            state, memory = linear.A.stateGet(), resident_bytes()
    gc.collect()
    assert norm(w) == about((1 + 1e-6 * value) ** -1000, rel=1e-9)
    assert linear.A.stateGet() == state
    assert (resident_bytes() - memory) < 2e6
    dt.value, before = 1e-3, norm(w)
    assert norm(linear.solve()) == about(before / (1 + 1e-3 * value), rel=1e-9)


def test_newton_from_a_stock_guess_and_from_the_solution():
    V = space(cube(2, 8))
    x, w, v = ufl.SpatialCoordinate(V.mesh), fem.Function(V), ufl.TestFunction(V)
    exact = 1 + x[0] ** 2 * x[1]
    F = (bending(w, v) + 100 * (ufl.ln(w) - ufl.ln(exact)) * v) * dx
    problem = ba.NonlinearProblem(F, w, bcs=[ba.dirichletbc(V, exact, orders=(0, 1))])
    w.interpolate(lambda x: 1.2 + np.abs(x[0] - 0.43))  # from zero, the logarithm would fail
    assert problem.solve() is w and norm(w - exact) < 1e-12
    assert norm(problem.solve() - exact) < 1e-12 and problem.solver.getIterationNumber() <= 1


@pytest.mark.parametrize("extra", [{}, {"snes_error_if_not_converged": True}])
def test_newton_failure_raises_and_keeps_u(extra):
    problem = hardening_plate(space(cube(2, 4)), petsc_options={"snes_max_it": 2, **extra})
    problem.u.x.array[:] = 0.5
    with pytest.raises(RuntimeError, match="DIVERGED_MAX_IT"):
        problem.solve()
    assert (problem.u.x.array == 0.5).all()


@pytest.mark.parametrize("kind", ["no solution", "unsupported"])
def test_newton_raises_where_there_is_no_solution(kind):
    V = space(cube(2, 4))
    w, v = fem.Function(V), ufl.TestFunction(V)
    F = (bending(w, v) - (1e4 * ufl.exp(w) if kind == "no solution" else 1) * v) * dx
    with pytest.raises(RuntimeError, match=r"did not converge|singular"):
        ba.NonlinearProblem(F, w, bcs=clamped(V) if kind == "no solution" else []).solve()


def two_fields():
    return fem.functionspace(cube(2, 4), basix.ufl.mixed_element([ba.element("triangle", 1)] * 2))


@pytest.mark.parametrize(("size", "stiffness"), [(1e12, 1), (1, 1e12), (0, 1)])
def test_newton_converges_in_every_field_whatever_its_units(size, stiffness):
    W = two_fields()
    w, (p, q) = fem.Function(W), ufl.TestFunctions(W)
    other, own = ufl.split(w)
    F = stiffness * (bending(other, p) - size * p) + bending(own, q) + (1e3 * own**3 - 1e4) * q
    ba.NonlinearProblem(F * dx, w, bcs=clamped(W)).solve()
    assert at(own, 0.5, 0.5) == about(
        at(hardening_plate(space(W.mesh)).solve(), 0.5, 0.5), rel=1e-11
    )


def test_asymmetry_is_seen_beside_a_stiff_field():
    W = two_fields()
    (u, w), (p, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (1e14 * bending(u, p) + bending(w, q) + 1e3 * u * q) * dx
    problem = ba.LinearProblem(a, (1e14 * p + q) * dx, bcs=clamped(W))
    problem.solve()
    assert problem.solver.getPC().getType() == "lu"


def test_solutions_that_are_zero_in_the_free_dofs():
    V = space(cube(2, 4))
    problem = hardening_plate(V, load := fem.Constant(V.mesh, 1e4))
    problem.solve()
    load.value = 0
    assert norm(problem.solve()) < 1e-14
    # Only DOFs on the boundary are not zero.
    x = ufl.SpatialCoordinate(V.mesh)
    ba.interpolate(exact := fem.Function(V), ufl.max_value(0.25 - x[0], 0) ** 3)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [ba.dirichletbc(V, exact, orders=(0, 1))]
    assert (
        norm(ba.LinearProblem(bending(u, v) * dx, bending(exact, v) * dx, bcs=bcs).solve() - exact)
        < 1e-14
    )


def test_newton_falls_back_on_a_line_search():
    V = space(cube(1, 4))
    w, v = fem.Function(V), ufl.TestFunction(V)
    ba.interpolate(w, 3)  # full steps diverge from here
    assert (
        norm(ba.NonlinearProblem((bending(w, v) + ufl.atan(w - 1) * v) * dx, w).solve() - 1) < 1e-12
    )


def test_newton_does_not_return_a_rigid_motion():
    V = space(cube(2, 4))
    w, v = fem.Function(V), ufl.TestFunction(V)
    F = bending(w, v) * dx - ufl.dot(grad(v), ufl.FacetNormal(V.mesh)) * ufl.ds
    with pytest.raises(RuntimeError, match="singular"):
        ba.NonlinearProblem(F, w).solve()


def test_newton_refuses_what_it_would_not_follow():
    W = two_fields()
    w, v = fem.Function(W), ufl.TestFunction(W)
    with pytest.raises(ValueError, match=r"ufl\.split"):
        ba.NonlinearProblem((inner(w, v) + w.sub(0) * v[1]) * dx, w)
    with pytest.raises(ValueError, match="point load"):
        ba.NonlinearProblem(inner(w, v) * dx, w, point_loads=[((0, 0), -w)])


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_a_stock_condition_that_holds_the_unknown(is_wrapped):
    Q = fem.functionspace(cube(1, 4), ("P", 1))
    p, q = fem.Function(Q), ufl.TestFunction(Q)

    class Wrapped(fem.DirichletBC):
        """As after DOLFINx 0.11, where the data is a Python object."""

        g = property(lambda _: p)

    bc = fem.dirichletbc(p, fem.locate_dofs_geometrical(Q, lambda x: x[0] < 1e-9))
    bc = Wrapped(bc._cpp_object) if is_wrapped else bc
    with warns("data is the unknown u itself"):
        ba.NonlinearProblem((p.dx(0) * q.dx(0) - q) * dx, p, bcs=[bc]).solve()
    assert at(p, 1.0) == about(0.5)
