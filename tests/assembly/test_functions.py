"""Interpolation, evaluation and output."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import io, plot
from problems import about, at, ba, comm, cube, fem, norm, polynomial, space

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("tdim", "smoothness", "degree"),
    [(1, 3, 8), (2, 1, 3), (2, 1, 6), (2, 2, 7), (2, 4, 13), (3, 1, 6)],
)
def test_interpolation_is_exact_for_polynomials(tdim, smoothness, degree):
    u = fem.Function(space(cube(tdim, 2, rough=True), smoothness, degree))
    exact = polynomial(u.function_space.mesh, degree)
    ba.interpolate(u, exact)
    assert norm(u - exact) < 1e-12 * norm(exact)


def test_a_function_may_be_interpolated_into_itself():
    u = fem.Function(space(cube(2, 2), shape=(2,)))
    x, y = ufl.SpatialCoordinate(u.function_space.mesh)
    ba.interpolate(u, (x**3, y))
    ba.interpolate(u, (u[1], 2 * u[0]))
    assert norm(u - ufl.as_vector([y, 2 * x**3])) < 1e-14


@pytest.mark.parametrize(("smoothness", "degree"), [(1, 3), (2, 7)])
def test_interpolation_converges_at_the_optimal_rate(smoothness, degree):
    errors = []
    for n in 8, 16:
        u = fem.Function(space(cube(2, n), smoothness))
        x = ufl.SpatialCoordinate(u.function_space.mesh)
        ba.interpolate(u, exact := ufl.sin(5 * x[0]) * ufl.exp(x[1]))
        errors.append(norm(u - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.15)


def test_interpolation_into_mixed_and_symmetric_spaces():
    msh, smooth = cube(2, 3), ba.element("triangle", 1)
    x, y = ufl.SpatialCoordinate(msh)
    w = fem.Function(
        fem.functionspace(
            msh, basix.ufl.mixed_element([basix.ufl.element("N1curl", "triangle", 2), smooth])
        )
    )
    ba.interpolate(w, ufl.as_vector([y, x - y, x**3]))
    ba.interpolate(w.sub(1), y**3)
    assert norm(w - ufl.as_vector([y, x - y, y**3])) < 1e-13
    s = fem.Function(
        fem.functionspace(msh, basix.ufl.blocked_element(smooth, (2, 2), symmetry=True))
    )
    ba.interpolate(s, exact := ufl.as_matrix([[x, y], [y, 1]]))
    assert norm(s - exact) < 1e-13


def test_evaluate_many_points_and_derivatives():
    u = fem.Function(space(cube(2, 8, rough=True)))
    X = ufl.SpatialCoordinate(u.function_space.mesh)
    ba.interpolate(u, X[0] ** 2 * X[1])
    points = np.r_[
        np.random.default_rng(0).random((100_000, 2)), [[0, 0], [1, 1], [1, 0.3], [1 + 1e-15, 0.5]]
    ]
    x, y = points.T
    np.testing.assert_allclose(ba.evaluate(u, points), x * x * y, atol=1e-14)
    np.testing.assert_allclose(
        ba.evaluate(ufl.grad(ufl.grad(u)), points),
        np.transpose([[2 * y, 2 * x], [2 * x, 0 * x]]),
        atol=1e-9,
    )
    assert at(u.dx(0).dx(0).dx(1) * ufl.exp(X[0]), 0.5, 0.25, 0) == about(2 * np.exp(0.5))
    assert ba.evaluate(u, np.zeros((0, 2))).shape == (0,)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0.5, 0.5], [1.000001, 0.5]], r"Point 1, \[1.000001, 0.5\], is outside"),
        ([[np.nan, 0]], "outside"),
        ([[0, 0, 1]], "outside"),
        ([[0] * 4], "2 columns"),
    ],
)
def test_bad_points(points, message):
    with pytest.raises(ValueError, match=message):
        ba.evaluate(fem.Function(space(cube(2, 2))), points)


def test_ranks_must_agree_on_points():
    if comm.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(ValueError, match="different points"):
        at(fem.Function(space(cube(2, 2))), 0.1 * comm.rank, 0)


def test_stock_tools_take_solutions_and_derived_fields(tmp_path):
    V = space(msh := cube(2, 3))
    u, x = fem.Function(V), ufl.SpatialCoordinate(msh)
    ba.interpolate(u, x[0] ** 3)
    Q = fem.functionspace(msh, ("DG", 1))
    curvature = fem.Function(Q)
    curvature.interpolate(fem.Expression(u.dx(0).dx(0), Q.element.interpolation_points))
    folder = comm.bcast(tmp_path)
    for i, (f, exact) in enumerate([(u, lambda x: x**3), (curvature, lambda x: 6 * x)]):
        np.testing.assert_allclose(
            f.x.array, exact(plot.vtk_mesh(f.function_space)[2][:, 0]), atol=1e-10
        )
        with io.VTXWriter(comm, folder / f"{i}.bp", [f]) as file:
            file.write(0.0)
        assert (folder / f"{i}.bp/data.0").stat().st_size > f.x.array.nbytes
