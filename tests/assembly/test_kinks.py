"""Functions in a smooth space that are not smooth."""

import numpy as np
import pytest
import ufl
from problems import (
    arrays,
    at,
    ba,
    bending,
    clamped,
    cube,
    fem,
    hardening_plate,
    mesh_from,
    mixed,
    plate,
    space,
    warns,
)
from ufl import dot, ds, dx, grad

pytestmark = pytest.mark.parallel


def on_boundary(x):
    return 1.0 * (np.abs(x[:2] - 0.5).max(axis=0) > 0.4999)


def solve_with_data(g, orders):
    return plate(V := g.function_space, [ba.dirichletbc(V, g, orders=orders)]).solve()


def normal(g):
    return ufl.FacetNormal(g.function_space.mesh)


USES_OF_SMOOTHNESS = {
    "functional": lambda g, u, v: ba.assemble_scalar(bending(g, g) * dx),
    "load": lambda g, u, v: ba.LinearProblem(u * v * dx, bending(g, v) * dx).solve(),
    "matrix": lambda g, u, v: ba.assemble_matrix(g.dx(0).dx(1) * u * v * dx),
    "residual": lambda g, u, v: ba.NonlinearProblem(
        ((w := fem.Function(g.function_space)) * v + bending(g, v)) * dx, w
    ).solve(),
    "eigenvalues": lambda g, u, v: ba.EigenProblem(
        (1 + g.dx(0).dx(0) ** 2) * u * v * dx + bending(u, v) * dx, u * v * dx
    ).solve(1),
    "slope in a form": lambda g, u, v: ba.assemble_vector(dot(grad(g), normal(g)) * v * ds),
    "clamp": lambda g, u, v: solve_with_data(g, (0, 1)),
    "slope as data": lambda g, u, v: plate(
        V := g.function_space, [ba.dirichletbc(V, {1: dot(grad(g), normal(g))}, orders=(0, 1))]
    ).solve(),
    "point value": lambda g, u, v: at(g.dx(0).dx(0), 0.3, 0.4),
    "moment": lambda g, u, v: ba.interpolate(fem.Function(g.function_space), g.dx(0).dx(0)),
}
OTHER_USES = {
    "gradient": lambda g, u, v: ba.assemble_vector(dot(grad(g), grad(v)) * dx + g * v * ds),
    "jumps": lambda g, u, v: ba.assemble_scalar(ufl.jump(grad(g), normal(g)) ** 2 * ufl.dS),
    "support": lambda g, u, v: solve_with_data(g, (0,)),
    "smoothing": lambda g, u, v: ba.interpolate(g, g),
}


@pytest.mark.parametrize("name", USES_OF_SMOOTHNESS | OTHER_USES)
def test_kinks_get_a_warning_where_they_matter(name):
    V, use = space(cube(2, 3)), (USES_OF_SMOOTHNESS | OTHER_USES)[name]
    g, u, v = fem.Function(V, name="g"), ufl.TrialFunction(V), ufl.TestFunction(V)
    g.interpolate(lambda x: np.sin(x[0] + x[1] ** 2))
    with warns("'g' .* has kinks.*interpolate" if name in USES_OF_SMOOTHNESS else None):
        use(g, u, v)
    ba.interpolate(g, g)
    with warns(None):
        use(g, u, v)


@pytest.mark.parametrize(
    ("tdim", "smoothness", "stretch"),
    [(1, 1, 1), (1, 4, 1), (2, 1, 1e3), (2, 2, 100), (2, 4, 1), (3, 1, 10)],
)
def test_round_off_is_no_kink_but_one_wrong_value_is(tdim, smoothness, stretch):
    x, cells = arrays(tdim, 2 if tdim == 3 else 6, rough=tdim > 1)
    msh = ba.alfeld_split(mesh_from(1e3 + x**2 * ([stretch, 1, 1][:tdim]), cells))
    w = fem.Function(mixed(msh, *[ba.element(tdim, smoothness)] * 2))
    wave = ufl.sin(ufl.SpatialCoordinate(msh)[tdim - 1])
    ba.interpolate(w, (wave, 1e-9 * wave))
    second = w[1].dx(0).dx(0) * dx
    with warns(None):
        ba.assemble_scalar(second)
    w.x.array[w.function_space.sub(1).dofmap.list[:1, -1]] += 1e-12
    w.x.scatter_forward()
    with warns(None):
        ba.assemble_scalar(w[0].dx(0).dx(0) * dx)
    with warns("kinks"):
        ba.assemble_scalar(second)


def test_a_function_that_gets_kinks_between_solves():
    g = fem.Function(V := space(cube(2, 4)))
    problem = plate(V, [ba.dirichletbc(V, g, orders=(0, 1))])
    with warns(None):
        g.x.array[:] = 2 * problem.solve().x.array + 1
        problem.solve()
    g.interpolate(on_boundary)
    with warns("kinks"):
        problem.solve()


def test_a_python_function_gets_a_warning_only_if_it_jumps():
    V = space(cube(2, 4))
    for data, message in (lambda x: np.sin(4 * x[0] * x[1]), None), (on_boundary, "kinks"):
        with warns(message):
            plate(V, [ba.dirichletbc(V, data, orders=(0, 1))]).solve()


def test_kinks_are_a_good_initial_guess():
    problem = hardening_plate(space(cube(2, 4)))
    problem.u.interpolate(lambda x: np.abs(x[0] - 0.43))
    with warns(None):
        problem.solve()


def test_kinks_in_point_loads_and_in_interpolated_slopes():
    V = space(cube(2, 4))
    kinked = fem.Function(V)
    kinked.interpolate(lambda x: np.sin(4 * x[0] * x[1]))
    with warns("kinks"):
        plate(V, clamped(V), point_loads=[((0.3, 0.4), kinked.dx(0).dx(0))]).solve()
    with warns("kinks"):
        ba.interpolate(fem.Function(V), kinked.dx(0))
