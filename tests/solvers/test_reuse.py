"""Newton's method saves work by default, and gives the answer that exact steps give."""

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from problems import (
    about,
    at,
    ba,
    bending,
    clamped,
    cube,
    factorisations,
    fem,
    mesh,
    norm,
    plate,
    space,
    warns,
)
from ufl import dx, grad, inner

from basix_alfeld.solvers.nonlinear.reuse import Step, reason_to_renew

pytestmark = pytest.mark.parallel


@given(st.integers(1, 30), st.floats(0.5, 10), st.integers(0, 200), st.floats(5, 100))
def test_a_preconditioner_that_does_not_age_is_kept(work, digits, count, cost):
    steps = [Step(work, digits)] * count
    assert reason_to_renew(steps, cost) is None
    assert reason_to_renew([*steps, Step(work, digits, needs_exact=True)], cost)


@given(st.floats(0.05, 3), st.floats(5, 100))
def test_one_that_ages_is_renewed_at_about_the_cheapest_time(ageing, cost):
    steps = [Step(2 + int(ageing * i), 3.0) for i in range(200)]
    mean_work = (cost + np.cumsum([step.work for step in steps])) / np.arange(1, 201)
    served = next(i for i in range(200) if reason_to_renew(steps[:i], cost))
    assert mean_work[served - 1] < 1.2 * mean_work.min()


class Run:
    """Cahn-Hilliard steps, with a count of their preconditioners."""

    def __init__(self, **options):
        V = space(msh := ba.refine(cube(2, 4)))
        self.c, self.old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        c, x, self.rate = self.c, ufl.SpatialCoordinate(msh), fem.Constant(msh, 200.0)
        ba.interpolate(c, 0.3 * ufl.cos(2 * np.pi * x[0]) * ufl.cos(np.pi * x[1]))
        flux = inner(grad(c**3 - c), grad(v)) + 0.005 * bending(c, v)
        self.F = (self.rate * (c - self.old) * v + flux) * dx(degree=8)
        self.problem = ba.NonlinearProblem(self.F, c, **options)
        self.steps = self.renewals = 0

    def advance(self, count):
        for _ in range(count):
            self.old.x.array[:] = self.c.x.array
            self.renewals += factorisations(self.problem)
            self.steps += self.problem.solver.getIterationNumber()
        return self.c.x.array.copy()


@pytest.mark.parametrize("multigrid", [False, True])
def test_the_default_keeps_matrices_and_the_accuracy(multigrid):
    default, exact = Run(multigrid=multigrid), Run(petsc_options={"snes_lag_preconditioner": 1})
    assert default.advance(10) == pytest.approx(exact.advance(10), abs=1e-11)
    assert exact.renewals > 0.7 * exact.steps and default.renewals < default.steps / 3


def test_runs_repeat_exactly_even_if_one_reads_its_matrix():
    first, second = Run(), Run()
    for _ in range(3):
        assert second.problem.A.norm() > 0
        assert first.advance(2) == pytest.approx(second.advance(2), abs=1e-14)
    assert (first.steps, first.renewals) == (second.steps, second.renewals)


@pytest.mark.parametrize("rate", [1e-2, 1e9])
def test_a_jacobian_that_changes_at_once(rate):
    runs = Run(), Run(petsc_options={"ksp_type": "preonly"})
    for run in runs:
        run.advance(3)
        run.rate.value, run.old.x.array[:] = rate, 0
        run.c.x.array[:] = 2 * run.c.x.array + 1.5
    assert runs[0].advance(2) == pytest.approx(runs[1].advance(2), abs=1e-9)


def test_a_users_lag_is_followed():
    run = Run(
        petsc_options={"snes_lag_preconditioner": 4, "snes_lag_preconditioner_persists": True}
    )
    run.advance(5)
    assert run.renewals == -(-run.steps // 4)


def test_a_users_tolerance_rules():
    run = Run()
    run.problem.solver.getKSP().setTolerances(rtol=1e-9)
    run.advance(3)
    assert run.problem.solver.getKSP().rtol == 1e-9


def test_the_attribute_a_follows_the_load_along_a_flat_branch():
    """Newton's method takes no step there. The plate buckles at the load 2 pi^2."""
    V = space(msh := cube(2, 4), degree=4)
    w, v, load = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    F = (bending(w, v) - load * inner(grad(w), grad(v)) + w**3 * v) * dx
    problem = ba.NonlinearProblem(F, w, bcs=clamped(V, 1))
    for load.value, unstable in (10, 0), (25, 1):
        problem.solve()
        rows = problem.A.copy().convert("dense").getDenseArray().copy()
        assert (np.linalg.eigvalsh(np.concatenate(msh.comm.allgather(rows))) < 0).sum() == unstable


def test_a_stiff_stop_that_is_released():
    V = space(msh := cube(1, 400))
    w, v, load = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    middle = mesh.meshtags(msh, 0, mesh.locate_entities(msh, 0, lambda x: np.isclose(x[0], 0.5)), 1)
    stop = 1e16 * ufl.max_value(w - 0.01, 0) * v * ufl.dP(1, subdomain_data=middle)
    problem = ba.NonlinearProblem((bending(w, v) - load * v) * dx + stop, w, bcs=clamped(V, 1))
    for load.value, expected in (5, 0.01), (0.5, 2.5 / 384):
        assert at(problem.solve(), 0.5) == about(expected, rel=1e-9)


def test_a_linear_problem_keeps_old_factors_if_asked_while_they_serve():
    V = space(msh := cube(2, 4))
    u, v, c = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(msh, 1.0)
    options = {"ksp_type": "gmres", "ksp_reuse_preconditioner": True}
    problem = ba.LinearProblem(
        c * bending(u, v) * dx, v * dx, bcs=clamped(V), petsc_options=options
    )
    first = norm(problem.solve())
    for c.value, count in (1.1, 0), (1e-9, 1):
        assert factorisations(problem) == count
        assert norm(problem.u) == about(first / c.value, rel=1e-10)


def test_a_small_field_in_a_time_loop():
    V = space(msh := cube(1, 8), shape=(2,))
    w, v, load = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    small = 1e9 * w[1]
    F = sum(
        (bending(u, v[i]) + (1e3 * u**3 - load) * v[i]) * dx for i, u in enumerate([w[0], small])
    )
    problem = ba.NonlinearProblem(F, w, bcs=clamped(V))
    for load.value in 1e3, 1.1e3, 1.2e3, 3e3:
        problem.solve()
        assert norm(small - w[0]) < 1e-11 * norm(w[0])


def sprung_plate(spring, **options):
    """A free plate with a balanced load, on a spring that may be a constant or a function."""
    V = space(msh := cube(2, 4), degree=5)
    w, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    c = fem.Constant(msh, 1.0)
    F = (bending(w, v) + (1 + w.dx(0) ** 2) * inner(grad(w), grad(v)) - (x[0] - 0.5) * v) * dx
    return c, ba.NonlinearProblem(F + spring(c, w, v, x), w, petsc_options=options)


@pytest.mark.parametrize("off", ["constant", "place"])
def test_a_penalty_that_is_switched_off(off):
    def spring(c, w, v, x):
        penalty = 1e20 * (c - 1 if off == "constant" else ufl.conditional(x[0] < c - 1.5, 1, 0))
        return (w - 1) * v * dx + penalty * (w - 0.8) * v * ufl.ds

    (c, problem), (_, fresh) = sprung_plate(spring), sprung_plate(spring)
    for c.value in 3, 1:
        problem.solve()
    assert norm(problem.u) == about(norm(fresh.solve()), rel=1e-10)


def test_a_problem_that_becomes_singular():
    c, problem = sprung_plate(lambda c, w, v, _: c * (w - 1) * v * dx)
    problem.solve()
    c.value = 0
    with pytest.raises(RuntimeError, match="singular"):
        problem.solve()


@pytest.mark.parametrize(
    "options",
    [
        {"snes_lag_jacobian": 3, "snes_lag_jacobian_persists": True},
        {"ksp_error_if_not_converged": True},
        {"snes_error_if_not_converged": True},
    ],
    ids=str,
)
def test_options_across_changes_of_the_data(options):
    def spring(c, w, v, _):
        return (10**c * w - 1) * v * dx

    (c, problem), (d, exact) = (
        sprung_plate(spring, **options),
        sprung_plate(spring, ksp_type="preonly"),
    )
    for c.value in 1, 1.1, 3:
        d.value = c.value
        assert norm(problem.solve()) == about(norm(exact.solve()), rel=1e-9)


@pytest.mark.parametrize("is_linear", [True, False])
def test_a_point_load_moves_with_its_constant_and_the_factors_stay(is_linear):
    V = space(msh := cube(1, 4))
    w, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    wheel, parked = fem.Constant(msh, 0.1), np.array([0.5])
    options = {"bcs": clamped(V, 1), "point_loads": [(wheel, 1.0), (parked, 2.0)]}
    problem = (
        ba.LinearProblem(bending(u, v) * dx, None, u=w, **options)
        if is_linear
        else ba.NonlinearProblem(bending(w, v) * dx, w, **options)
    )
    parked[:] = 0.9  # which has been read
    problem.solve()
    for wheel.value in 0.3, 1, 0.85:
        assert factorisations(problem) == 0
        b = min(wheel.value, 1 - wheel.value)
        assert at(w, 0.5) == about(b * (3 - 4 * b**2) / 48 + 2 / 48, 1e-10)
    wheel.value = 1.2
    with pytest.raises(ValueError, match="outside the mesh"):
        problem.solve()


def test_a_point_that_only_holds_a_constant_says_that_it_stays():
    V = space(msh := cube(2, 2))
    loads = [((fem.Constant(msh, 0.3), 0.5), 1.0)]
    with warns("make the whole point one fem.Constant"):
        plate(V, clamped(V), point_loads=loads)
