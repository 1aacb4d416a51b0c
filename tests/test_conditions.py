"""Supports, loads and data against closed forms and published values."""

import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from problems import (
    arrays,
    at,
    ba,
    clamped,
    comm,
    cube,
    disc,
    energy,
    facets,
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
    assert at(w, *corners.mean(axis=0)) == pytest.approx(1 / 1728, rel=1e-11)


@pytest.mark.parametrize("smoothness", [1, 2])
def test_beams(smoothness):
    V = space(msh := cube(1, 4), smoothness)
    root = ba.dirichletbc(V, orders=(0, 1), facets=plane(msh, 0, 0))
    assert at(plate(V, [root]).solve(), 1) == pytest.approx(1 / 8, rel=1e-12)
    assert at(plate(V, [root], None, point_loads=[(1.0, 2)]).solve(), 1) == pytest.approx(
        2 / 3, rel=1e-12
    )
    assert at(plate(V, [root, ba.point_support(V, [[1]])]).solve(), 0.5) == pytest.approx(
        1 / 192, rel=1e-12
    )


def test_guided_edges_are_planes_of_symmetry():
    V = space(msh := cube(2, 6, rough=True), 2)
    inner, outer = (np.r_[plane(msh, 0, p), plane(msh, 1, p)] for p in (0, 1))
    bcs = [
        ba.dirichletbc(V, orders=(1,), facets=inner),
        ba.dirichletbc(V, orders=(0,), facets=outer),
    ]
    assert at(plate(V, bcs, nu=0.3).solve(), 0, 0) == pytest.approx(16 * 0.00406235266, rel=1e-8)


def test_plate_over_a_wall_bends_as_a_beam_of_two_spans():
    V = space(msh := cube(2, 4), degree=4)
    walls = np.concatenate([plane(msh, 0, p) for p in (0, 0.5, 1)])
    w = plate(V, [ba.dirichletbc(V, orders=(0,), facets=walls)]).solve()
    assert at(w, 0.25, 0.3) == pytest.approx(0.5**4 / 192, rel=1e-10)


def test_plate_on_corner_columns():
    V = space(cube(2, 8), degree=5)
    settlement = fem.Constant(V.mesh, 0.0)
    problem = plate(V, [ba.point_support(V, [(0, 0), (1, 0), (0, 1), (1, 1)], settlement)], nu=0.3)
    centre = at(problem.solve(), 0.5, 0.5)
    assert centre == pytest.approx(0.025506, rel=1e-4)  # Timoshenko's plate on four corner posts
    settlement.value = 2
    assert at(problem.solve(), 0.5, 0.5) == pytest.approx(centre + 2, rel=1e-12)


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
    assert at(plate(V, [left, bottom]).solve(), 0, 0) == pytest.approx(2)
    assert at(plate(V, [bottom, left]).solve(), 0, 0) == pytest.approx(1)


def test_a_slope_that_a_corner_cannot_have_does_not_spoil_the_value():
    V = space(cube(2, 4), 2)
    w = plate(V, [ba.dirichletbc(V, {0: 0, 1: 1}, orders=(0, 1))]).solve()
    assert ba.assemble_scalar(w**2 * ufl.ds) < 1e-26
    assert at(w.dx(0), 1, 0.5) == pytest.approx(1)


def turned_plate(tdim, element, move, scale=1.0):
    """A deflection of the unit plate with mixed supports, on a mesh turned and then moved."""
    x, cells = arrays(tdim, 8 if tdim == 2 else 2)
    turn = (
        np.linalg.qr(np.random.default_rng(3).normal(size=(tdim, tdim)))[0]
        if move
        else np.eye(tdim)
    )
    moved = move(x @ turn) if move else x
    V = space(msh := ba.alfeld_split(mesh_from(moved, cells)), **element)

    def side(axis, position):
        return facets(
            msh,
            lambda y: (
                np.abs(
                    (turn @ (y[:tdim] - moved[x.sum(axis=1).argmin(), :, None]))[axis] / scale
                    - position
                )
                < 1e-3
            ),
        )

    bcs = [
        ba.dirichletbc(V, orders=(0,), facets=np.r_[side(0, 0), side(1, 1)]),
        ba.dirichletbc(V, orders=(1,), facets=side(1, 0)),
    ]
    problem = plate(V, bcs, nu=0.3)
    return problem.A.getSize()[0], at(problem.solve(), *moved.mean(axis=0)) / scale**4


def rounded(digits):
    return np.vectorize(lambda x: float(f"{x:.{digits}g}"))


@pytest.mark.parametrize(("tdim", "element"), [(2, {}), (2, {"smoothness": 2}), (3, {})])
@pytest.mark.parametrize(
    ("move", "scale", "accuracy"),
    [
        (lambda x: x, 1, 1e-11),
        (lambda x: x + 1000, 1, 1e-9),
        (lambda x: x * 1e-6, 1e-6, 1e-11),
        (lambda x: x * 1e6, 1e6, 1e-11),
        (rounded(6), 1, 1e-4),
        (lambda x: rounded(7)(x + 100), 1, 1e-3),
        (lambda x: x.astype(np.float32).astype(float), 1, 1e-5),
    ],
    ids=[
        "turned",
        "moved",
        "tiny",
        "huge",
        "six digits",
        "seven digits far off",
        "single precision",
    ],
)
def test_answers_do_not_depend_on_the_frame(tdim, element, move, scale, accuracy):
    free, deflection = turned_plate(tdim, element, None)
    assert turned_plate(tdim, element, move, scale) == (
        free,
        pytest.approx(deflection, rel=accuracy),
    )


def test_a_shallow_true_corner_is_a_corner():
    x, cells = arrays(2, 4)
    free = []
    for slope in 0, 0.005:
        V = space(
            ba.alfeld_split(
                mesh_from(x - np.c_[0 * x[:, 0], slope * np.abs(x[:, 0] - 0.5) * x[:, 1]], cells)
            )
        )
        free.append(plate(V, [ba.dirichletbc(V, orders=(0,))]).A.getSize()[0])
    assert free[1] == free[0] - 1


DISC = {(0,): 5.3 / (64 * 1.3), (0, 1): 1 / 64}


@pytest.mark.parametrize("orders", DISC)
@pytest.mark.parametrize("smoothness", [1, 2])
def test_discs(orders, smoothness):
    def error(msh, make):
        V = space(msh, smoothness)
        return abs(at(plate(V, make(V), nu=0.3).solve(), 0, 0) / DISC[orders] - 1)

    def whole(V):
        return [ba.dirichletbc(V, orders=orders, curved=True)]

    def quarter(V):
        cuts = np.r_[plane(V.mesh, 0, 0), plane(V.mesh, 1, 0)]
        arc = facets(V.mesh, lambda x: np.hypot(x[0], x[1]) > 0.9999)
        return [
            ba.dirichletbc(V, orders=orders, facets=arc, curved=True),
            ba.dirichletbc(V, orders=(1,), facets=cuts),
        ]

    assert error(disc(96), whole) < min(0.002, error(disc(48), whole) / 3)
    assert error(disc(96, quarter=True), quarter) < 0.002
    assert error(ba.refine(ba.refine(disc(24))), whole) < 0.02


def test_a_polygon_warns_once_and_is_a_polygon():
    V = space(disc(48))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        w = plate(V, [ba.dirichletbc(V, orders=(0,))], nu=0.3).solve()
    assert comm.allreduce(sum("curved=True" in str(w.message) for w in caught)) == 1
    assert at(w, 0, 0) / DISC[(0,)] == pytest.approx(0.26, abs=0.01)


def test_curved_keeps_true_corners_and_straight_sides():
    V = space(cube(2, 4), 2)
    flat, curved = (
        plate(V, [ba.dirichletbc(V, orders=(0,), curved=c)]).solve() for c in (False, True)
    )
    assert norm(flat - curved) < 1e-13 * norm(flat)


@pytest.mark.parametrize("point", [(0.31, 0.47), (0.5, 0.5), (0.5, 0.375), (1, 1), (0, 0.3)])
def test_a_point_load_counts_once(point):
    V = space(cube(2, 4), shape=(2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    w = ba.LinearProblem(
        ufl.inner(u, v) * dx, None, point_loads=[(point, (3, fem.Constant(V.mesh, -1.0)))]
    ).solve()
    x = ufl.SpatialCoordinate(V.mesh)
    assert ba.assemble_scalar(w[0] * dx) == pytest.approx(3)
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


def inner_facets(msh):
    count = msh.topology.index_map(1).size_local
    return np.arange(count if comm.rank == 0 else 0)


BAD = {
    "above the element's smoothness": lambda V: ba.dirichletbc(V, orders=(0, 2)),
    "orders must hold": lambda V: ba.dirichletbc(V, orders=()),
    "empty on every rank": lambda V: ba.dirichletbc(V, orders=(0,), facets=[]),
    "not a facet of the split mesh": lambda V: ba.dirichletbc(
        V, orders=(0,), facets=[10**6] * (comm.rank == 0)
    ),
    "inside a cell of the unsplit mesh": lambda V: ba.dirichletbc(
        V, orders=(0,), facets=inner_facets(V.mesh)
    ),
    "integer index": lambda V: ba.dirichletbc(V, orders=(0,), facets=[0.5]),
    "Add them to orders": lambda V: ba.dirichletbc(V, {1: 1}, orders=(0,)),
    "no outward normal": lambda V: ba.dirichletbc(
        V, {1: 1}, orders=(1,), facets=plane(V.mesh, 0, 0.5)
    ),
    "has shape": lambda V: ba.dirichletbc(V, (1, 2), orders=(0,)),
    "not finite": lambda V: plate(
        V, [ba.dirichletbc(V, ufl.sqrt(ufl.SpatialCoordinate(V.mesh)[0]), orders=(0,))]
    ).solve(),
    "Use basix_alfeld.dirichletbc": lambda V: plate(
        V, [fem.dirichletbc(0.0, np.zeros(0, np.int32), V)]
    ),
    "not a vertex": lambda V: ba.point_support(V, [(0.3, 0.3)]),
    "outside the mesh": lambda V: plate(V, clamped(V), point_loads=[((2, 0), 1)]),
    "list of pairs": lambda V: plate(V, clamped(V), point_loads=[0.5, 0.5]),
    "no part of the problem's": lambda V: plate(V, clamped(space(V.mesh, degree=4))),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_conditions(message):
    V = space(cube(2, 4))
    V.mesh.topology.create_entities(1)
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message](V)


@pytest.mark.skipif(comm.size == 1, reason="needs several ranks")
def test_ranks_that_disagree_all_get_an_error():
    V = space(cube(2, 4))
    for loads in [((0.5, 0.5), 1)] * comm.rank, [((0.5, 0.5), 1 + comm.rank)]:
        with pytest.raises(ValueError, match="different point_loads"):
            plate(V, clamped(V), point_loads=loads)

    class Unpicklable(RuntimeError):
        pass

    def data(x):
        if comm.rank:
            raise Unpicklable("no data here")
        return x[0]

    with pytest.raises(RuntimeError, match="no data here"):
        ba.dirichletbc(V, data, orders=(0,))
