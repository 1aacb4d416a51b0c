"""No answer depends on the unit of a field, of an equation or of length."""

import re
import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from hypothesis import example, given, settings
from hypothesis import strategies as st
from problems import (
    about,
    arrays,
    at,
    ba,
    bending,
    clamped,
    comm,
    cube,
    fem,
    mesh_from,
    mixed,
    norm,
    plane,
    plate,
    space,
    warns,
)
from ufl import dx, grad, inner

pytestmark = pytest.mark.parallel

units = st.integers(-9, 9).map(lambda n: 10.0**n)
triples = st.tuples(units, units, units)
SAME = 1.0, 1.0, 1.0
WIDEST = {"fields": (1e9, 1e-9, 1e9), "equations": (1e-9, 1e9, 1e9), "length": 1e-9}


class Scaled:
    """A plate, a membrane and a field without mass, each in its own unit."""

    def __init__(self, fields=SAME, equations=SAME, length=1.0, multigrid=False):
        x, cells = arrays(2, 2, rough=True)
        msh = ba.alfeld_split(mesh_from(length * x, cells))
        msh = ba.refine(msh) if multigrid else msh
        smooth = ba.element("triangle", 1)
        third = smooth if multigrid else basix.ufl.element("P", "triangle", 1)
        self.W = mixed(msh, smooth, ba.element("triangle", 1, 4), third)
        self.fields, self.length = fields, length
        self.x, self.dx = ufl.SpatialCoordinate(msh) / length, dx(degree=6)
        self.tests = [c / length**2 * v for c, v in zip(equations, ufl.TestFunctions(self.W))]  # noqa: B905

    def plain(self, w):
        return [w[i] / unit for i, unit in enumerate(self.fields)]

    def stiffness(self, w, sign=-1):
        (u, s, p), (v, t, q), h = self.plain(w), self.tests, self.length
        plate, membrane = h**4 * bending(u, v), h**2 * inner(grad(s), grad(t))
        coupling = 3 * (u * t + s * v) + h * (p * v.dx(0) + q * u.dx(0))
        return (plate + membrane + coupling + sign * p * q) * self.dx

    def supports(self, data=0):
        return [
            ba.dirichletbc(self.W.sub(0), data * self.fields[0], orders=(0, 1)),
            ba.dirichletbc(self.W.sub(1), orders=(0,)),
        ]

    def values(self, w):
        points = self.length * np.array([(0.3, 0.45), (0.6, 0.7)])
        return ba.evaluate(ufl.as_vector(self.plain(w)), points)


def linear(**choices):
    s = Scaled(**choices)
    L = (100 * s.tests[0] + s.x[0] * s.tests[1]) * s.dx
    multigrid = choices.get("multigrid", False)
    a = s.stiffness(ufl.TrialFunction(s.W), 1 if multigrid else -1)
    return s.values(ba.LinearProblem(a, L, bcs=s.supports(s.x[1]), multigrid=multigrid).solve())


def nonlinear(**choices):
    s = Scaled(**choices)
    (u, m, p), (v, t, q) = s.plain(w := fem.Function(s.W)), s.tests
    F = s.stiffness(w) + ((1e3 * u**3 - 1e3) * v + (ufl.exp(m) - 20) * t - p**3 * q) * s.dx
    return s.values(ba.NonlinearProblem(F, w, bcs=s.supports(s.x[1] / 10)).solve())


def eigen(fields=SAME, length=1.0, stiffness=1.0, mass=1.0):
    # A symmetric form scales each equation with its field.
    s = Scaled(fields, [1 / unit for unit in fields], length)
    (u, m, _), (v, t, _) = s.plain(w := ufl.TrialFunction(s.W)), s.tests
    forms = stiffness * s.stiffness(w), mass * (u * v + 0.02 * m * t) * s.dx
    values, modes = ba.EigenProblem(*forms, bcs=s.supports()).solve(3)
    return np.r_[values * mass / stiffness, np.abs(s.values(modes[0])).ravel() * mass**0.5]


@pytest.mark.sweep
@pytest.mark.parametrize("solve", [linear, nonlinear])
def test_solutions(solve):
    expected = solve()

    @settings(max_examples=12)
    @given(fields=triples, equations=triples, length=units)
    @example(**WIDEST)
    def check(**scales):
        with warns(None):
            np.testing.assert_allclose(solve(**scales), expected, rtol=1e-9)

    check()


def test_multigrid():
    fields = WIDEST["fields"]
    scales = {"fields": fields, "equations": [1 / unit for unit in fields], "length": 1e9}
    np.testing.assert_allclose(linear(**scales, multigrid=True), linear(multigrid=True), rtol=1e-9)


@pytest.mark.sweep
def test_eigenvalues():
    expected = eigen()

    @settings(max_examples=5)
    @given(fields=triples, length=units, stiffness=units, mass=units)
    @example(fields=WIDEST["fields"], length=1e9, stiffness=1e-9, mass=1e9)
    def check(**scales):
        with warns(None):
            np.testing.assert_allclose(eigen(**scales), expected, rtol=1e-7)

    check()


def two_fields(length):
    x, cells = arrays(1, 12)
    return mixed(ba.alfeld_split(mesh_from(length * x, cells)), *[ba.element("interval", 1)] * 2)


def test_piezoelectric_rod_in_si_units():
    W = two_fields(0.01)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    coupling = 15 * (p.dx(0) * v.dx(0) + q.dx(0) * u.dx(0))
    a = (1.2e11 * u.dx(0) * v.dx(0) + coupling - 1e-8 * p.dx(0) * q.dx(0)) * dx
    root = ba.dirichletbc(W, orders=(0,), facets=plane(W.mesh, 0, 0))
    values, _ = ba.EigenProblem(a, 7500 * u * v * dx, bcs=[root]).solve(3)
    exact = (np.array([1, 3, 5]) * np.pi / 0.02) ** 2 * (1.2e11 + 15**2 / 1e-8) / 7500
    np.testing.assert_allclose(values, exact, rtol=1e-5)


def test_a_small_field_that_newton_moves_slowly():
    w, (p, q) = fem.Function(W := two_fields(1.0)), ufl.TestFunctions(W)
    T, b = ufl.split(w)
    ba.NonlinearProblem(((T - 300) * p + (ufl.exp(b / 1e-7) - 20) * q) * dx, w).solve()
    assert at(b / 1e-7, 0.5) == about(np.log(20), rel=1e-10)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_field_that_cancels_to_zero_gets_no_warning(is_linear, unit):
    W = mixed(cube(2, 4, rough=True), *[ba.element("triangle", 1)] * 2)
    w, (v, q), x = fem.Function(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(W.mesh)
    (u, p), exact = ufl.split(w), x[0] ** 2 * x[1]
    F = (bending(u - exact, v) + p / unit * v + bending(p, q) / unit + (u - exact) * q) * dx
    bcs = [ba.dirichletbc(W, (exact, 0), orders=(0, 1))]
    with warns(None):
        if is_linear:
            F = ufl.replace(F, {w: ufl.TrialFunction(W)})
            ba.LinearProblem(ufl.lhs(F), ufl.rhs(F), bcs=bcs, u=w).solve()
        else:
            ba.NonlinearProblem(F + (u**3 - exact**3) * q * dx, w, bcs=bcs).solve()
    assert norm(u - exact) + norm(p / unit) < 1e-13


@pytest.mark.parametrize("correction", [True, False])
def test_an_absolute_tolerance_gives_no_silent_zero(correction):
    x, cells = arrays(2, 8)
    V = space(ba.alfeld_split(mesh_from(1e-6 * x, cells)))
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_atol": 1e-10}
    problem = plate(V, clamped(V), petsc_options=options, residual_correction=correction)
    with warns(None if correction else "ksp_atol"):
        centre = at(problem.solve(), 5e-7, 5e-7)
    assert centre == pytest.approx(1.253e-27 * correction, rel=1e-3, abs=0)


def needle(gap):
    x, cells = arrays(2, 4)
    x[np.isclose(x, 0.5).all(axis=1), 0] = 0.75 - gap
    V = space(msh := ba.alfeld_split(mesh_from(x, cells)))
    return plate(V, [ba.dirichletbc(V, orders=(0, 1), facets=plane(msh, 0, 0))])


@pytest.mark.parametrize("gap", [4e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-9, 1e-12])
def test_a_thin_cell_is_solved_or_named(gap):
    # The deflection is all but linear in a small gap.
    near, far = (at(needle(size).solve(), 1, 0.5) for size in (1e-3, 2e-3))
    expected = near + (far - near) * (gap - 1e-3) / 1e-3
    place = r"Cell \d+ .*\[0\.75, 0\.5\]"
    with warns(place if gap < 1e-5 else None):
        problem = needle(gap)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            tip = at(problem.solve(), 1, 0.5)
        except RuntimeError as error:
            assert gap < 1e-4 and re.search(place, str(error))
            return
    messages = comm.allreduce([str(warning.message) for warning in caught])
    assert all(gap < 1e-3 and re.search(place, message) for message in messages)
    # The manual allows a warning up to an error of 1e-3.
    assert tip == about(expected, rel=1e-3 if messages else 1e-7)


@pytest.mark.parametrize("kind", ["short cell", "stiff part"])
def test_round_off_cannot_tie_a_beam_down(kind):
    x, cells = arrays(1, 8)
    x[np.isclose(x, 0.5)] = 0.625 - 1e-8 if kind == "short cell" else 0.5
    V = space(msh := ba.alfeld_split(mesh_from(x, cells)), degree=4)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]
    stiffness = 1 if kind == "short cell" else ufl.conditional(x > 0.5, 1e22, 1)
    root = ba.dirichletbc(V, orders=(0, 1), facets=plane(msh, 0, 0))
    try:
        with warns("thinner" if kind == "short cell" else None):
            w = ba.LinearProblem(stiffness * bending(u, v) * dx, v * dx, bcs=[root]).solve()
    except RuntimeError as error:
        assert "ill-conditioned" in str(error)
    else:
        # The short cell has had its warning, which promises no more than three digits.
        exact, error = (1 / 8, 1e-3) if kind == "short cell" else (15 / 128, 1e-8)
        assert at(w, 1) == about(exact, rel=error)


def pointwise(equation, guess, **options):
    V = space(cube(1, 3))
    u = fem.Function(V)
    u.x.array[:] = guess
    F = equation(u) * ufl.TestFunction(V) * dx(degree=8)
    return ba.NonlinearProblem(F, u, petsc_options=options)


@pytest.mark.sweep
def test_a_far_guess_is_no_measure_of_the_error():
    with pytest.raises(RuntimeError, match="did not converge"):
        pointwise(lambda u: u**2 + 1, 1e12).solve()
    small = pointwise(lambda u: (u / 1e-9) ** 2 - 4, 1, snes_rtol=1e-6)
    assert at(small.solve(), 0.5) == pytest.approx(2e-9, rel=1e-5, abs=0)
    problem = pointwise(lambda u: ufl.exp(u) - 2, 1e40)
    with pytest.raises(RuntimeError):
        problem.solve()
    problem.u.x.array[:] = 3
    assert at(problem.solve(), 0.5) == about(np.log(2), rel=1e-10)


@pytest.mark.parametrize("offset", [1e6, 1e8, 1e9])
def test_true_steps_are_not_round_off(offset):
    u = pointwise(lambda u: ufl.exp(u - offset) - 20, offset).solve()
    assert at(u, 0.5) == about(offset + np.log(20), rel=2e-10)


@pytest.mark.parametrize("equation", [lambda u: ufl.exp(u) - 1, lambda u: ufl.sin(u + np.pi)])
def test_a_solution_that_is_zero_but_for_round_off(equation):
    with warns(None):
        assert norm(pointwise(equation, 0.5).solve()) < 1e-14


@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg", "pc_type": "jacobi"}], ids=str)
def test_decay_runs_into_underflow(options):
    V = space(cube(1, 3))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    w.x.array[:] = 1
    step = ba.LinearProblem(1e9 * u * v * dx, w * v * dx, u=w, petsc_options=options)
    with warns(None):
        for _ in range(40):
            step.solve()
    assert norm(w) < 1e-100
