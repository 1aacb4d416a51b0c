"""Eigenvalues near a number, and those of forms that are not symmetric."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from hypothesis import given
from hypothesis import strategies as st
from problems import about, ba, bending, clamped, cube, dense, mesh, norm, space, warns
from shapes import round_plate
from ufl import dx, grad, inner

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("near", [0.24, 0.24 + 0.004j])
def test_orr_sommerfeld(near):
    """Orszag's wave speed of plane Poiseuille flow at Re = 10,000."""
    V = space(
        msh := ba.alfeld_split(mesh.create_interval(cube(1, 2).comm, 40, [-1, 1])),
        degree=9,
        shape=(2,),
    )
    u, v, U = ufl.TrialFunction(V), ufl.TestFunction(V), 1 - ufl.SpatialCoordinate(msh)[0] ** 2

    def helmholtz(w):
        return w.dx(0).dx(0) - w

    times_i = ufl.as_vector([-u[1], u[0]])
    a = inner(U * helmholtz(u) + 2 * u, v) + inner(helmholtz(times_i), helmholtz(v)) / 1e4
    values, _ = ba.EigenProblem(a * dx, inner(helmholtz(u), v) * dx, bcs=clamped(V)).solve(2, near)
    assert values == pytest.approx([0.23752649 + 0.00373967j, 0.23752649 - 0.00373967j], abs=1e-8)


@pytest.mark.sweep
@given(
    st.sampled_from([0, 3, 40]),
    st.sampled_from([None, 0, 500.5, -80, 4e3, 300 + 200j]),
    st.integers(1, 7),
    st.booleans(),
)
def test_against_a_dense_solve(twist, near, count, is_singular):
    """Three copies of a free beam: two are coupled, and all values are repeated without that."""
    V = space(cube(1, 3), shape=(3,))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    a = (
        inner(grad(grad(u)), grad(grad(v)))
        + twist * (u[0] * v[1] - u[1] * v[0] + x * u[2].dx(0) * v[2])
    ) * dx
    m = inner(u, v) * dx
    if is_singular:
        a, m = a + u[2] * v[2] * dx, m - u[2] * v[2] * dx
    values, modes = ba.EigenProblem(a, m).solve(count, near)
    expected = scipy.linalg.eigvals(dense(a), dense(m))
    distances = np.sort(np.abs(expected[np.isfinite(expected)] - (near or 0)))[:count]
    assert np.sort(np.abs(values - (near or 0))) == pytest.approx(distances, rel=1e-7, abs=1e-6)
    assert np.iscomplexobj(values) == (twist != 0)
    for value, mode in zip(values, modes, strict=True):
        real, imaginary = mode if twist else (mode, 0 * mode)
        assert norm(real) ** 2 + (twist and norm(imaginary) ** 2) >= 1 - 1e-9
        if twist:
            residual = ufl.action(a - value.real * m, real) + value.imag * ufl.action(m, imaginary)
            assert ba.assemble_vector(residual).norm() < 1e-6 * (1 + abs(value))


def test_interior_modes_of_a_disc():
    V = space(round_plate(18), degree=6)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = ba.EigenProblem(bending(u, v) * dx, u * v * dx, bcs=clamped(V))
    lowest, _ = problem.solve(10)
    values, modes = problem.solve(3, near=lowest[5])
    assert values == about(lowest[3:6], rel=1e-9)
    gram = [[ba.assemble_scalar(p * q * dx) for p in modes] for q in modes]
    assert np.array(gram) == pytest.approx(np.eye(3), abs=1e-9)


def test_bad_requests():
    V = space(cube(1, 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, m = (bending(u, v) + u * v) * dx, u * v * ufl.ds
    with pytest.raises(ValueError, match="finite number"):
        ba.EigenProblem(a, m).solve(1, near=np.nan)
    with pytest.raises(ValueError, match="fewer than 3"):
        ba.EigenProblem(a, m).solve(3, near=1)
    with pytest.raises(ValueError, match="eps_smallest_real"):
        ba.EigenProblem(a, m, petsc_options={"eps_smallest_real": None}).solve(1, near=1)


@pytest.mark.sweep
def test_sensitive_values_are_right_or_say_that_they_are_not():
    V = space(cube(1, 16), degree=6)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def error(speed, near=None):
        a = (u.dx(0) * v.dx(0) + speed * u.dx(0) * v) * dx
        values, _ = ba.EigenProblem(a, u * v * dx, bcs=clamped(V, 1)).solve(4, near)
        return np.abs(values / (speed**2 / 4 + (np.pi * np.arange(1, 5)) ** 2) - 1).max()

    with warns(None):
        assert error(35) < 1e-8
        assert error(60, near=900) < 1e-5  # the mesh's own error
    with warns("sensitive to round-off"):
        assert error(60) < 1e-3


def test_a_form_without_energy():
    V = space(
        ba.alfeld_split(mesh.create_unit_interval(cube(1, 2).comm, 12), periods=[(1,)]), degree=5
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values, _ = ba.EigenProblem(u.dx(0) * v * dx, u * v * dx).solve(4)
    assert values[2:] == about([2j * np.pi, -2j * np.pi], rel=1e-8)


def test_a_second_solve_may_ask_for_many_more():
    V = space(cube(1, 32), degree=7)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = ba.EigenProblem(bending(u, v) * dx, u * v * dx, bcs=clamped(V, 1))
    for count in 1, 20:
        assert problem.solve(count)[0] == about((np.pi * np.arange(1, count + 1)) ** 4)
