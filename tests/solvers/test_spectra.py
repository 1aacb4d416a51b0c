"""No eigenvalue is missed or wrong, whatever the spectrum and the options."""

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from hypothesis import given
from hypothesis import strategies as st
from problems import arrays, ba, bending, clamped, cube, dense, mesh_from, mixed, space, warns
from ufl import ds, dx

pytestmark = pytest.mark.parallel


def rod(n, length, **element):
    x, cells = arrays(1, n)
    V = space(ba.alfeld_split(mesh_from(length * x, cells)), **element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def finite_eigenvalues(a, m):
    """By the QZ algorithm on the dense matrices."""
    alpha, beta = scipy.linalg.eigvals(dense(a), dense(m), homogeneous_eigvals=True)
    is_finite = np.abs(beta) > 1e-11 * np.abs(beta).max()
    return np.sort((alpha[is_finite] / beta[is_finite]).real)


@pytest.mark.sweep
@given(
    n=st.integers(2, 9),
    order=st.integers(1, 2),
    offset=st.sampled_from([0, -1, 1, -4, -1e3, 1e5, -(np.pi**2), -1e7]),
    detuning=st.sampled_from([0, 1e-7, 1, 1e4]),
    mass=st.sampled_from(["whole", "half", "ends", "one field"]),
    constraint=st.booleans(),
    count=st.integers(1, 9),
)
def test_against_a_dense_solve(n, order, offset, detuning, mass, constraint, count):
    """Two free rods or beams. Their values are zero, repeated, close, or moved to be negative."""
    msh = cube(1, n)
    W = mixed(msh, *[ba.element("interval", 1)] * 2, basix.ufl.element("P", "interval", 1))
    (u, w, p), (v, z, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    half = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.5, 1, 0)
    m = {
        "whole": (u * v + w * z) * dx,
        "half": half * (u * v + w * z) * dx,
        "ends": (u * v + w * z) * ds,
        "one field": u * v * dx,
    }[mass]
    energy = bending if order == 2 else lambda u, v: u.dx(0) * v.dx(0)
    a = (energy(u, v) + (1 + detuning) * energy(w, z) - p * q) * dx + offset * m
    a += (constraint * (p * v + q * u) + (mass == "one field") * w * z) * dx(msh)
    # Those of a less its offset, since the dense solve would lose digits too.
    exact = finite_eigenvalues(a - offset * m, m)
    if mass in ("half", "ends"):
        exact = exact[: np.linalg.matrix_rank(dense(m), rtol=1e-11)]
    if count > len(exact):
        with pytest.raises((ValueError, RuntimeError), match=r"fewer|no more"):
            ba.EigenProblem(a, m).solve(count)
        return
    values, modes = ba.EigenProblem(a, m).solve(count)
    slack = 1e-14 * np.abs(exact).max() + 1e-11 * abs(offset) + 1e-8
    np.testing.assert_allclose(values - offset, exact[:count], rtol=1e-8, atol=slack)
    last = ufl.action(m, modes[-1])
    products = [ba.assemble_scalar(ufl.action(last, mode)) for mode in modes]
    np.testing.assert_allclose(products, np.eye(count)[-1], atol=1e-8)


def test_a_negative_value_below_a_zero_one():
    _, u, v = rod(32, np.pi)
    values, _ = ba.EigenProblem((u.dx(0) * v.dx(0) - u * v) * dx, u * v * dx).solve(3)
    np.testing.assert_allclose(values, [-1, 0, 3], atol=1e-7)


@pytest.mark.sweep
@pytest.mark.parametrize("spring", [0, -2])
def test_a_cluster_on_a_foundation(spring):
    """With a spring, one value lies far below the cluster."""
    V, u, v = rod(40, 100.0, degree=5)
    a = (bending(u, v) + u * v) * dx + spring * u.dx(0) * v.dx(0) * ds(V.mesh)
    values, _ = ba.EigenProblem(a, u * v * dx, bcs=[ba.dirichletbc(V, orders=(0,))]).solve(4)
    if spring:
        # The ends' modes are exp(-kx) sin(kx) with k = 1, and the rest is nearly clamped.
        np.testing.assert_allclose(values[:2], -3, rtol=1e-2)
        np.testing.assert_allclose(values[2:] - 1, np.array([0.0473, 0.07853]) ** 4, rtol=0.05)
    else:
        np.testing.assert_allclose(values - 1, (np.pi * np.arange(1, 5) / 100) ** 4, rtol=1e-6)


def test_a_soft_part_beside_a_stiff_one():
    V, u, v = rod(16, 2.0, degree=7)
    stiffness = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 1, 1, 1e-13)
    a = stiffness * bending(u, v) * dx
    values, _ = ba.EigenProblem(a, u * v * dx, bcs=clamped(V)).solve(2)
    np.testing.assert_allclose(values, 1e-13 * np.array([4.73004074, 7.85320462]) ** 4, rtol=1e-7)


HONOURED = [
    {"eps_tol": 1e-12},
    {"eps_tol": 1e-1},
    {"eps_max_it": 1, "eps_ncv": 30},
    {"eps_type": "arnoldi"},
    {"eps_type": "lapack"},
    {"eps_type": "gd"},
    {"eps_non_hermitian": None},
    {"eps_gen_hermitian": None, "eps_smallest_magnitude": None},
    {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-6},
    {"st_ksp_type": "gmres", "st_pc_type": "lu"},
]


@pytest.mark.parametrize("options", HONOURED, ids=str)
def test_options_that_are_honoured(options):
    V, u, v = rod(8, 1.0, degree=5)
    problem = ba.EigenProblem(bending(u, v) * dx, u * v * dx, bcs=clamped(V), petsc_options=options)
    with warns(None):
        values, _ = problem.solve(2)
    np.testing.assert_allclose(values, np.array([4.73004074, 7.85320462]) ** 4, rtol=1e-6)
    solver = problem.solver
    used = {"eps_type": solver.getType(), "eps_ncv": solver.getDimensions()[1]}
    used["eps_tol"], used["eps_max_it"] = solver.getTolerances()
    assert all(used[name] == value for name, value in options.items() if name in used)


REFUSED = [
    {"eps_hermitian": None},
    {"eps_type": "lanczos"},
    {"eps_ncv": 1},
    {"eps_largest_real": None},
    {"eps_smallest_imaginary": None},
    {"eps_smallest_magnitude": None},
    {"eps_interval": "0,1"},
    {"rg_type": "interval"},
    {"st_type": "cayley"},
    {"eps_target": 5},
]


@pytest.mark.parametrize("options", REFUSED, ids=str)
def test_options_that_are_refused(options):
    V, u, v = rod(8, 1.0)
    forms = (bending(u, v) - 2e4 * u * v) * dx, u * v * dx
    with pytest.raises(ValueError, match=next(iter(options))):
        ba.EigenProblem(*forms, bcs=clamped(V), petsc_options=options).solve(2)


def line_problem(stiffness, mass, supported=False, x=None, degree=5):
    x = np.linspace(0, 1, 13) if x is None else np.array(x)
    cells = np.c_[np.arange(len(x) - 1), np.arange(1, len(x))]
    V = space(msh := ba.alfeld_split(mesh_from(x[:, None], cells)), degree=degree)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]
    a, m = stiffness(u, v) * dx, mass(u, v, x) * dx
    return ba.EigenProblem(a, m, bcs=[ba.dirichletbc(V, orders=(0,))] * supported), a, m


def slopes(u, v):
    return u.dx(0) * v.dx(0)


@pytest.mark.sweep
@pytest.mark.parametrize("middle", [0.3, 0.49, 0.51, 0.7])
def test_a_rigid_mode_and_an_indefinite_mass(middle):
    problem, a, m = line_problem(slopes, lambda u, v, x: (x - middle) * u * v)
    values = np.sort(scipy.linalg.eigvals(dense(a), dense(m)).real)
    expected = [0] * (middle < 0.5) + list(values[values > 1e-3])
    assert problem.solve(3)[0] == pytest.approx(expected[:3], rel=1e-7, abs=1e-9)


def test_indefinite_pencils_say_what_they_leave_out():
    with pytest.raises(ValueError, match="no shift"):
        line_problem(slopes, lambda u, v, x: (x - 0.5) * u * v)[0].solve(3)
    preloaded = line_problem(
        lambda u, v: bending(u, v) - 12 * slopes(u, v),
        lambda u, v, x: (x - 0.7) * slopes(u, v),
        supported=True,
    )
    with warns("1 positive eigenvalue"):
        preloaded[0].solve(2)


@pytest.mark.parametrize("gap", [1e-3, 1e-4])
def test_a_free_beam_with_a_short_cell(gap):
    x = [0, 0.25, 0.5, 0.5 + gap, 0.75, 1]
    values, _ = line_problem(bending, lambda u, v, _: u * v, x=x)[0].solve(3)
    assert values == pytest.approx([0, 0, 4.730040745**4], abs=1e-3)


def test_a_column_at_its_critical_load():
    column = line_problem(
        lambda u, v: bending(u, v) - np.pi**2 * slopes(u, v), lambda u, v, _: u * v, supported=True
    )
    with warns(None):
        values, _ = column[0].solve(8)
    assert values[:2] / np.pi**4 == pytest.approx([0, 12], abs=1e-7)
