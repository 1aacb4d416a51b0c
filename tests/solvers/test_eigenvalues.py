"""Vibration and buckling against published values."""

import basix.ufl
import numpy as np
import pytest
import ufl
from problems import (
    about,
    ba,
    bending,
    clamped,
    cube,
    energy,
    fem,
    space,
)
from ufl import dx, inner

pytestmark = pytest.mark.parallel


def test_clamped_eigenvalues_and_modes():
    V = space(cube(2, 8), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values, modes = ba.EigenProblem(bending(u, v) * dx, u * v * dx, bcs=clamped(V)).solve(3)
    assert values[0] == about(1294.93397959, rel=5e-6)
    gram = [[ba.assemble_scalar(a * b * dx) for a in modes] for b in modes]
    np.testing.assert_allclose(gram, np.eye(3), atol=1e-10)
    assert ba.EigenProblem(bending(u, v) * dx, energy(u, v, 1) * dx, bcs=clamped(V)).solve(1)[
        0
    ] == about([52.344691168], rel=2e-6)
    # A stiffness with negative eigenvalues
    shifted = ba.EigenProblem(
        (bending(u, v) - 6000 * u * v) * dx, u * v * dx, bcs=clamped(V)
    ).solve(3)[0]
    np.testing.assert_allclose(shifted, values - 6000, rtol=1e-9)


def test_clamped_cube_eigenvalue():
    V = space(cube(3, 4))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    assert ba.EigenProblem(bending(u, v) * dx, u * v * dx, bcs=clamped(V)).solve(1)[0] == about(
        [2365.5666], rel=5e-3
    )


def test_free_plate_has_its_rigid_modes():
    V = space(cube(2, 4), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values, _ = ba.EigenProblem(bending(u, v, 0.3) * dx, u * v * dx).solve(6)
    np.testing.assert_allclose(
        np.sqrt(np.abs(values)), [0, 0, 0, 13.468, 19.596, 24.270], atol=1e-3
    )


def test_repeated_eigenvalues_are_all_found():
    V = space(cube(2, 4), degree=5, shape=(2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values, _ = ba.EigenProblem(
        energy(u, v, 2) * dx, inner(u, v) * dx, bcs=[ba.dirichletbc(V, orders=(0,))]
    ).solve(8)
    np.testing.assert_allclose(values / np.pi**4, [4, 4, 25, 25, 25, 25, 64, 64], rtol=1e-3)


def test_shear_buckling_has_an_indefinite_second_form():
    V = space(cube(2, 6), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    shear = (u.dx(0) * v.dx(1) + u.dx(1) * v.dx(0)) * dx
    (load,), _ = ba.EigenProblem(
        bending(u, v) * dx, shear, bcs=[ba.dirichletbc(V, orders=(0,))]
    ).solve(1)
    assert load / np.pi**2 == about(9.3245, rel=1e-4)  # the classical coefficient


def test_whole_spectrum_and_bad_eigenproblems():
    V = space(cube(1, 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, m = bending(u, v) * dx, u * v * dx
    values, _ = ba.EigenProblem(a, m, bcs=clamped(V)).solve(4)
    assert ba.EigenProblem(a, m, bcs=clamped(V)).solve(3)[0] == about(values[:3])
    assert values[0] == about(4.73004074**4, rel=0.02) and (np.diff(values) > 0).all()
    for forms, bcs, count, message in [
        ((a, m), clamped(V), 5, "number of free DOFs, 4"),
        ((a, -m), clamped(V), 1, "sign of m"),
        ((a, m), [ba.dirichletbc(V, 1, orders=(0,))], 1, "zero data"),
    ]:
        with pytest.raises(ValueError, match=message):
            ba.EigenProblem(*forms, bcs=bcs).solve(count)


@pytest.mark.parametrize("foundation", [0, 1e-11])
def test_eigenvalues_beside_stiff_and_nearly_rigid_modes(foundation):
    W = fem.functionspace(cube(2, 2), basix.ufl.mixed_element([ba.element("triangle", 2)] * 2))
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = (bending(u[0], v[0], 0.3) + 1e6 * energy(u[1], v[1], 1) + foundation * inner(u, v)) * dx
    values, _ = ba.EigenProblem(a, inner(u, v) * dx).solve(5)
    np.testing.assert_allclose(values, [0, 0, 0, 0, 13.468**2], atol=0.02)


def test_options_written_for_slepc():
    V = space(cube(1, 20))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms, bcs = ((bending(u, v) - 1000 * u * v) * dx, u * v * dx), [ba.dirichletbc(V, orders=(0,))]
    options = {
        "st_type": "sinvert",
        "eps_target_magnitude": None,
        "st_pc_type": "lu",
        "eps_tol": 1e-11,
    }
    problem = ba.EigenProblem(*forms, bcs=bcs, petsc_options=options)
    np.testing.assert_allclose(problem.solve(2)[0] + 1000, np.pi**4 * np.array([1, 16]), rtol=1e-4)
    assert problem.solver.getTolerances()[0] == 1e-11
    with pytest.raises(ValueError, match="eps_target=5"):
        ba.EigenProblem(*forms, petsc_options={"eps_target": 5})
    problem.solver.setWhichEigenpairs(problem.solver.Which.LARGEST_REAL)
    with pytest.raises(ValueError, match="eps_largest_real"):
        problem.solve(2)


def test_a_viewer_does_not_change_the_values_near_a_number():
    V = space(cube(1, 20), degree=7)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [ba.dirichletbc(V, orders=(0,))]
    options = {"eps_error_relative": None}
    problem = ba.EigenProblem(bending(u, v) * dx, u * v * dx, bcs=bcs, petsc_options=options)
    np.testing.assert_allclose(problem.solve(1, near=1e4)[0], (3 * np.pi) ** 4, rtol=1e-9)
