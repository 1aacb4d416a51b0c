"""Supports, loads and data against closed forms and published values."""

import basix.ufl
import numpy as np
import pytest
import ufl
from problems import (
    about,
    arrays,
    at,
    ba,
    clamped,
    comm,
    cube,
    energy,
    fem,
    mesh,
    mesh_from,
    norm,
    plane,
    plate,
    polynomial,
    space,
)
from ufl import dot, dx, grad

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("orders", "loads", "exact", "accuracy"),
    [
        ((0, 1), (), 0.001265319087, 1e-6),
        ((0,), (), 0.00406235266, 1e-7),
        ((0,), [((0.5, 0.5), 1)], 0.01160084, 1e-4),
    ],
)
def test_square(orders, loads, exact, accuracy):
    errors = []
    for n in 4, 8, 16:
        V = space(cube(2, n), degree=5)
        w = plate(
            V, [ba.dirichletbc(V, orders=orders)], None if loads else 1, point_loads=loads
        ).solve()
        errors.append(abs(at(w, 0.5, 0.5) / exact - 1))
    assert errors[2] < min(accuracy, errors[1] / 3) and errors[1] < errors[0] / 3


def test_clamped_cube():
    errors = []
    for n in 2, 6:
        V = space(cube(3, n))
        errors.append(abs(at(plate(V, clamped(V)).solve(), 0.5, 0.5, 0.5) / 8.45855e-4 - 1))
    assert errors[1] < min(1e-3, errors[0] / 10)


@pytest.mark.parametrize("element", [{"degree": 5}, {"continuity": (1, 2)}, {"smoothness": 2}])
def test_equilateral_triangle_is_exact_from_degree_5(element):
    corners = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
    V = space(ba.refine(ba.alfeld_split(mesh_from(corners, [[0, 1, 2]]))), **element)
    w = plate(V, [ba.dirichletbc(V, orders=(0,))], nu=0.3).solve()
    assert at(w, *corners.mean(axis=0)) == about(1 / 1728, rel=1e-11)


@pytest.mark.parametrize("smoothness", [1, 2])
def test_beams(smoothness):
    V = space(msh := cube(1, 4), smoothness)
    root = ba.dirichletbc(V, orders=(0, 1), facets=plane(msh, 0, 0))
    assert at(plate(V, [root]).solve(), 1) == about(1 / 8, rel=1e-12)
    assert at(plate(V, [root], None, point_loads=[(1.0, 2)]).solve(), 1) == about(2 / 3, rel=1e-12)
    assert at(plate(V, [root, ba.point_support(V, [[1]])]).solve(), 0.5) == about(
        1 / 192, rel=1e-12
    )


def test_guided_edges_are_planes_of_symmetry():
    V = space(msh := cube(2, 6, rough=True), 2)
    inner, outer = (np.r_[plane(msh, 0, p), plane(msh, 1, p)] for p in (0, 1))
    bcs = [
        ba.dirichletbc(V, orders=(1,), facets=inner),
        ba.dirichletbc(V, orders=(0,), facets=outer),
    ]
    assert at(plate(V, bcs, nu=0.3).solve(), 0, 0) == about(16 * 0.00406235266, rel=1e-8)


def test_plate_over_a_wall_bends_as_a_beam_of_two_spans():
    V = space(msh := cube(2, 4), degree=4)
    walls = np.concatenate([plane(msh, 0, p) for p in (0, 0.5, 1)])
    w = plate(V, [ba.dirichletbc(V, orders=(0,), facets=walls)]).solve()
    assert at(w, 0.25, 0.3) == about(0.5**4 / 192, rel=1e-10)


def test_plate_on_corner_columns():
    V = space(cube(2, 8), degree=5)
    settlement = fem.Constant(V.mesh, 0.0)
    problem = plate(V, [ba.point_support(V, [(0, 0), (1, 0), (0, 1), (1, 1)], settlement)], nu=0.3)
    centre = at(problem.solve(), 0.5, 0.5)
    assert centre == about(0.025506, rel=1e-4)  # Timoshenko's plate on four corner posts
    settlement.value = 2
    assert at(problem.solve(), 0.5, 0.5) == about(centre + 2, rel=1e-12)


def notched(tdim):
    """A sheared square or cube less a corner: slanted sides, re-entrant corners and ridges."""
    x, cells = arrays(tdim, 4 if tdim == 2 else 2)
    used, cells = np.unique(cells[x[cells].mean(axis=1).min(axis=1) < 0.5], return_inverse=True)
    shear = np.array([[1, 0.3, 0.1], [0.2, 0.9, -0.3], [-0.1, 0.25, 1.1]])[:tdim, :tdim]
    return ba.alfeld_split(mesh_from(x[used] @ shear, cells.reshape(-1, tdim + 1))), np.linalg.inv(
        shear
    )


@pytest.mark.parametrize("by_order", [False, True])
@pytest.mark.parametrize(
    ("tdim", "element"),
    [(2, {}), (2, {"continuity": (1, 2)}), (2, {"smoothness": 2}), (2, {"smoothness": 3}), (3, {})],
)
def test_polynomials_are_reproduced_under_mixed_conditions(tdim, element, by_order):
    msh, unshear = notched(tdim)
    V, n = space(msh, **element), ufl.FacetNormal(msh)
    m = element.get("smoothness", 1) + 1
    exact = polynomial(msh, V.ufl_element().degree)
    data = [exact]
    while len(data) < m:
        data.append(dot(grad(data[-1]), n))

    def where(test):
        return mesh.locate_entities_boundary(msh, tdim - 1, lambda x: test(unshear.T @ x[:tdim]))

    parts = {
        tuple(range(m)): where(lambda x: (x[0] < 1e-9) & (x[1] < 0.501)),
        (0,): np.r_[
            where(lambda x: (x[0] < 1e-9) & (x[1] > 0.499)), where(lambda x: x.min(axis=0) > 0.499)
        ],
        (m - 1,): where(lambda x: x[1] < 1e-9),
        (0, m - 1): where(lambda x: x[0] > 0.999),
    }
    bcs = [
        ba.dirichletbc(
            V, {j: data[j] for j in orders} if by_order else exact, orders=orders, facets=part
        )
        for orders, part in parts.items()
    ]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    w = ba.LinearProblem(energy(u, v, m) * dx, energy(exact, v, m) * dx, bcs=bcs).solve()
    assert norm(w - exact) < 1e-10 * norm(exact)


@pytest.mark.parametrize("orders", [(0,), (1,), (0, 1), (2,), (0, 2), (0, 1, 2)])
def test_exactly_the_functions_with_zero_traces_are_free(orders):
    msh, _ = notched(2)
    V, n = space(msh, 2), ufl.FacetNormal(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    traces = [(u, v)]
    for _ in range(2):
        traces.append(tuple(0.02 * dot(grad(w), n) for w in traces[-1]))
    boundary = sum(traces[j][0] * traces[j][1] for j in orders) * ufl.ds
    blocks = [
        ba.assemble_matrix(a).convert("dense").getDenseArray().copy()
        for a in (boundary, u * v * dx)
    ]
    B, M = (np.concatenate(comm.allgather(block)) for block in blocks)
    scale = np.diag(M) ** -0.5
    spectrum = np.linalg.eigvalsh(B * scale * scale[:, None])
    problem = ba.LinearProblem(u * v * dx, v * dx, bcs=[ba.dirichletbc(V, orders=orders)])
    assert problem.A.getSize()[0] == (spectrum < 1e-13 * spectrum[-1]).sum()
    w = problem.solve()
    assert ba.assemble_scalar(ufl.replace(boundary, {u: w, v: w})) < 1e-22


def test_kinds_of_data_agree_and_constants_are_live():
    V = space(msh := cube(2, 4))
    c, x, f = fem.Constant(msh, 5.0), ufl.SpatialCoordinate(msh), fem.Function(V)
    ba.interpolate(f, 2)
    problems = [
        plate(V, [ba.dirichletbc(V, g, orders=(0, 1))], None)
        for g in (2, c, c + 0 * x[0], f, {0: c}, lambda x: 2 + 0 * x[0])
    ]
    problems[1].solve()
    c.value = 2
    for problem in problems:
        assert norm(problem.solve() - 2) < 1e-12


def test_the_later_condition_wins():
    V = space(msh := cube(2, 4))
    left, bottom = (
        ba.dirichletbc(V, value, orders=(0, 1), facets=plane(msh, axis, 0))
        for axis, value in ((0, 1), (1, 2))
    )
    assert at(plate(V, [left, bottom]).solve(), 0, 0) == about(2)
    assert at(plate(V, [bottom, left]).solve(), 0, 0) == about(1)


def test_a_slope_that_a_corner_cannot_have_does_not_spoil_the_value():
    V = space(cube(2, 4), 2)
    w = plate(V, [ba.dirichletbc(V, {0: 0, 1: 1}, orders=(0, 1))]).solve()
    assert ba.assemble_scalar(w**2 * ufl.ds) < 1e-26
    assert at(w.dx(0), 1, 0.5) == about(1)


@pytest.mark.parametrize("point", [(0.31, 0.47), (0.5, 0.5), (0.5, 0.375), (1, 1), (0, 0.3)])
def test_a_point_load_counts_once(point):
    V = space(cube(2, 4), shape=(2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    w = ba.LinearProblem(
        ufl.inner(u, v) * dx, None, point_loads=[(point, (3, fem.Constant(V.mesh, -1.0)))]
    ).solve()
    x = ufl.SpatialCoordinate(V.mesh)
    assert ba.assemble_scalar(w[0] * dx) == about(3)
    assert ba.assemble_scalar(w[1] * x[0] * x[1] * dx) == pytest.approx(
        -point[0] * point[1], abs=1e-12
    )


def test_conditions_on_parts_of_a_mixed_space():
    msh = cube(2, 3)
    W = fem.functionspace(
        msh,
        basix.ufl.mixed_element(
            [basix.ufl.element("P", "triangle", 2), ba.element("triangle", 1, shape=(2,))]
        ),
    )
    x, (p, u), (q, v) = ufl.SpatialCoordinate(msh), ufl.TrialFunctions(W), ufl.TestFunctions(W)
    exact = ufl.as_vector([3, x[0] ** 2 * x[1], 1 + x[1] ** 3])
    boundary = mesh.locate_entities_boundary(msh, 1, lambda x: np.isfinite(x[0]))
    stock = fem.dirichletbc(3.0, fem.locate_dofs_topological(W.sub(0), 1, boundary), W.sub(0))
    bcs = [
        stock,
        ba.dirichletbc(W.sub(1), (exact[1], 0), orders=(0, 1)),
        ba.dirichletbc(W.sub(1).sub(1), exact[2], orders=(0, 1)),
    ]
    F = (energy(p, q, 1) + energy(u, v, 2) + (p - 3) * v[0] + (u[1] - exact[2]) * q) * dx
    assert norm(ba.LinearProblem(ufl.lhs(F), ufl.rhs(F), bcs=bcs).solve() - exact) < 1e-11
    with pytest.raises(ValueError, match="without collapsing"):
        ba.LinearProblem(ufl.lhs(F), ufl.rhs(F), bcs=clamped(W.sub(1).collapse()[0]))
