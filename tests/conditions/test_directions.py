"""Conditions on one part of a vector: rollers, guides and slanted planes of symmetry."""

import numpy as np
import pytest
import ufl
from problems import (
    about,
    arrays,
    at,
    ba,
    cube,
    facets,
    fem,
    mesh_from,
    mixed,
    norm,
    plane,
    polynomial,
    space,
    warns,
    with_seams,
)
from scipy.spatial.transform import Rotation
from shapes import RADII, ring, round_plate
from ufl import dx, grad, inner

pytestmark = pytest.mark.parallel

TURNS = {
    2: Rotation.from_rotvec([0, 0, 0.4]).as_matrix()[:2, :2],
    3: Rotation.from_rotvec([0.3, -0.5, 0.4]).as_matrix(),
}


def vectors(msh, degree=None):
    return space(msh, 1, degree, shape=(msh.topology.dim,))


def elastic(u, v, length=0.3):
    stress = 1.5 * ufl.div(u) * ufl.Identity(len(u)) + 2 * ufl.sym(grad(u))
    strain = ufl.sym(grad(v))
    return (inner(stress, strain) + length**2 * inner(grad(stress), grad(strain))) * dx


def turned_box(tdim, n, turn, digits=16, seams=()):
    """The turned unit box, and for each axis the facets where it is 0 and where it is 1."""
    x, cells = arrays(tdim, n)

    def marker(axis, position):
        return lambda x: np.abs(turn[:, axis] @ x[:tdim] - position) < 1e-4

    parent = mesh_from(np.round(x @ turn.T, digits), cells)
    msh = with_seams(parent, {order: marker(0, 0.5) for order in seams})
    return msh, [[facets(msh, marker(axis, end)) for end in (0, 1)] for axis in range(tdim)]


@pytest.mark.parametrize(
    ("tdim", "digits", "seams"), [(2, 16, ()), (2, 6, ()), (2, 16, (0,)), (3, 16, ()), (3, 6, (1,))]
)
def test_a_turned_box_gives_the_turned_answer_of_conditions_on_components(tdim, digits, seams):
    """Planes of symmetry meet at corners and ridges, beside a roller that moves and a guide."""
    results = []
    for turn in np.eye(tdim), TURNS[tdim]:
        msh, sides = turned_box(tdim, 2, turn, digits, seams)
        V, R, bcs = vectors(msh), ufl.as_matrix(turn.tolist()), []
        x = R.T * ufl.SpatialCoordinate(msh)
        push = ufl.as_vector([0.1 * x[0] * (1 + x[1] ** 2), *[0] * (tdim - 1)])
        held = [(sides[a][0], 0, 0, [a], "normal") for a in range(tdim)]
        held += [(sides[a][0], 0, 1, set(range(tdim)) - {a}, "tangential") for a in range(tdim)]
        held += [(sides[1][1], 0, 1, [1], turn[:, 1]), (sides[0][1], push, 0, [0], "normal")]
        for own, value, order, axes, direction in held:
            where = {"orders": (order,), "facets": own}
            if turn is TURNS[tdim]:
                bcs += [ba.dirichletbc(V, value and R * value, direction=direction, **where)]
            else:
                bcs += [ba.dirichletbc(V.sub(a), value and value[a], **where) for a in axes]
        v = ufl.TestFunction(V)
        load = R * ufl.as_vector([ufl.sin(3 * x[1] + a * x[0]) for a in range(tdim)])
        problem = ba.LinearProblem(elastic(ufl.TrialFunction(V), v), inner(load, v) * dx, bcs=bcs)
        with warns(None):
            u = at(problem.solve(), *turn @ [0.3, 0.6, 0.4][:tdim]) @ turn
        force = problem.reaction(bcs[-1], turn[:, 0] if turn is TURNS[tdim] else 1)
        results.append([*u, force, problem.A.getSize()[0]])
    assert results[1] == about(results[0], 1e-9 if digits == 16 else 1e-3)
    assert results[1][-1] == results[0][-1]


def test_rollers_hold_a_corner_still_and_let_its_sides_slide():
    msh = ba.alfeld_split(
        mesh_from([[0, 0], [2, 0.3], [0.7, 1.5], [0.9, 0.6]], [[0, 1, 3], [1, 2, 3], [0, 2, 3]])
    )
    V = vectors(ba.refine(msh))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    rollers = ba.dirichletbc(V, orders=(0,), direction="normal")
    problem = ba.LinearProblem(elastic(u, v), v[0] * dx, bcs=[rollers])
    w, area = problem.solve(), ba.assemble_scalar(1 * dx(V.mesh))
    assert ba.assemble_scalar(inner(w, ufl.FacetNormal(V.mesh)) ** 2 * ufl.ds) < 1e-28
    assert np.abs(at(w, 2, 0.3)).max() < 1e-15 and at(w, 1, 0.15)[0] > 1e-3
    assert problem.reaction(rollers, (1, 0)) == about(-area, 1e-10)


@pytest.mark.parametrize("orders", [(0,), (1,), (0, 1)])
@pytest.mark.parametrize("direction", ["normal", "tangential", (1, 2)])
def test_a_polynomial_is_exact_on_arcs_whatever_the_data_has_in_other_directions(direction, orders):
    V = vectors(round_plate(12, "level sets"), 4)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    exact = ufl.as_vector([polynomial(V.mesh, 4), polynomial(V.mesh, 3) * x[1]])
    other = {"normal": ufl.perp(x), "tangential": x, (1, 2): ufl.as_vector([2, -1])}[direction]
    bc = ba.dirichletbc(V, exact + ufl.exp(x[0]) * other, orders=orders, direction=direction)
    a, L = (elastic(w, v) + inner(w, v) * dx for w in (u, exact))
    assert norm(ba.LinearProblem(a, L, bcs=[bc]).solve() - exact) < 1e-10 * norm(exact)


@pytest.mark.parametrize(("way", "rate"), [("level sets", 3.7), ("degree 2", 2.7)])
def test_round_rollers_keep_the_order(way, rate):
    """The load is that of a solution with a pressure on the rim, which the rollers must exert."""
    errors = []
    for edges in 24, 48:
        V = vectors(round_plate(edges, way), 3)
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        exact = ufl.cos(x[0] + 2 * x[1]) * ufl.perp(x) + (1 - inner(x, x)) * ufl.exp(x[1]) * x
        a, L = (elastic(w, v) + inner(w, v) * dx for w in (u, exact))
        L += (2 + x[0]) * inner(x, v) * ufl.ds
        problem = ba.LinearProblem(a, L, bcs=[ba.dirichletbc(V, orders=(0,), direction="normal")])
        errors.append(norm(problem.solve() - exact))
    assert np.log2(errors[0] / errors[1]) > rate
    assert problem.reaction(problem.bcs[0], ufl.FacetNormal(V.mesh)) == about(-4 * np.pi, 1e-3)


def test_a_disc_on_rollers_turns_freely():
    V = vectors(round_plate(12, "level sets"))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [ba.dirichletbc(V, orders=(0,), direction="normal")]
    values, _ = ba.EigenProblem(elastic(u, v), inner(u, v) * dx, bcs=bcs).solve(2)
    assert abs(values[0]) < 1e-10 * values[1]


@pytest.mark.parametrize("multigrid", [False, True])
@pytest.mark.sweep
def test_both_directions_on_an_arc_are_the_whole_vector(multigrid):
    V = vectors(ba.refine(ring(2, "level sets")))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    data = ufl.as_vector([ufl.sin(x[1]), x[0] ** 2])

    def solution(*directions):
        bcs = [ba.dirichletbc(V, data, orders=(0, 1), direction=d) for d in directions]
        return ba.LinearProblem(elastic(u, v), v[0] * dx, bcs=bcs, multigrid=multigrid).solve()

    whole = solution(None)
    assert norm(solution((1, 1), (1, -2)) - whole) < 1e-10 * norm(whole)
    assert norm(solution("normal", None) - whole) < 1e-10 * norm(whole)
    assert norm(solution("normal", "tangential") - whole) < 1e-4 * norm(whole)


def test_a_shaft_that_is_pressed_into_a_ring():
    """Lame's solution, u = (A r + B / r) e_r. The data is by order, and has a constant."""
    V, (a, b) = vectors(ring(2, "level sets"), 5), RADII
    u, v, fit = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.01)
    bore, rim = (facets(V.mesh, lambda x, r=r: np.isclose(np.hypot(x[0], x[1]), r)) for r in RADII)
    n = ufl.FacetNormal(V.mesh)
    bcs = [
        ba.dirichletbc(V, {0: -fit * n}, orders=(0,), facets=bore, direction="normal"),
        ba.dirichletbc(V, orders=(0,), facets=rim, direction="tangential"),
    ]
    problem = ba.LinearProblem(elastic(u, v, 0), None, bcs=bcs)
    for fit.value in 0.01, 0.03:
        A, B = np.linalg.solve([[a, 1 / a], [5, -2 / b**2]], [fit.value, 0])
        assert at(problem.solve(), 0, b)[1] == about(A * b + B / b, 1e-6)
        assert problem.reaction(bcs[0], -n) == about(2 * np.pi * a * (2 * B / a**2 - 5 * A), 1e-6)


def test_bounds_on_a_slanted_roller():
    results = []
    for turn in np.eye(2), TURNS[2]:
        msh, sides = turned_box(2, 2, turn)
        V = vectors(msh)
        w, v = fem.Function(V), ufl.TestFunction(V)
        bcs = [ba.dirichletbc(V, orders=(0,), facets=sides[1][0], direction="normal")]
        F = elastic(w, v) + inner(w - ufl.as_vector(turn[:, 0].tolist()), v) * dx
        x = ufl.SpatialCoordinate(msh)
        stop = ufl.conditional(inner(x, x) < 1e-9, 0.2 * turn[0, 0], np.inf)
        ba.NonlinearProblem(F, w, bcs=bcs, bounds=(None, (stop, None))).solve()
        results.append(ba.evaluate(w, [(0, 0), turn @ (1, 1)]) @ turn)
    assert results[0][0] == pytest.approx([0.2, 0], abs=1e-12)
    assert results[1] == pytest.approx(results[0], abs=1e-9)


def test_a_bound_across_a_slanted_plane_is_refused_unless_it_is_left_out_there():
    msh, sides = turned_box(3, 1, TURNS[3])
    V, up = vectors(msh), ufl.as_vector(TURNS[3][:, 2].tolist())
    w, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    bcs = [ba.dirichletbc(V, orders=(0,), facets=sides[2][0], direction="normal")]
    F = elastic(w, v) + (inner(w, v) - v[0]) * dx
    with pytest.raises(NotImplementedError, match="leave the bound out"):
        ba.NonlinearProblem(F, w, bcs=bcs, bounds=(None, (0.1, None, None))).solve()
    stop = ufl.conditional(inner(x, up) < 1e-9, np.inf, 0.1)
    ba.NonlinearProblem(F, w, bcs=bcs, bounds=(None, (stop, None, None))).solve()
    top = [TURNS[3] @ (i, j, 1) for i in (0, 1) for j in (0, 1)]
    assert ba.evaluate(w[0], top).max() == about(0.1, 1e-10)


def test_a_direction_on_a_part_of_a_mixed_space():
    msh, _ = turned_box(2, 2, TURNS[2])
    W = mixed(msh, ba.element("triangle", 1), ba.element("triangle", 1, shape=(2,)))
    (p, u), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = elastic(u, v) + (p * q + p * ufl.div(v) + q * ufl.div(u)) * dx
    bcs = [ba.dirichletbc(W.sub(1), orders=(0,), direction="normal")]
    p, u = ufl.split(ba.LinearProblem(a, q * dx, bcs=bcs).solve())
    assert norm(u) < 1e-12 and norm(p - 1) < 1e-12


def test_bad_directions_are_refused():
    msh = cube(2, 1)
    for V, direction, error, text in [
        (space(msh), "normal", ValueError, "space of vectors"),
        (vectors(msh).sub(0), (1, 0), ValueError, "space of vectors"),
        (space(msh, shape=(3,)), "normal", ValueError, "2 components"),
        (vectors(cube(1, 2)), "tangential", ValueError, "no tangential"),
        (vectors(msh), "radial", ValueError, '"normal", "tangential"'),
        (vectors(msh), (0, 0), ValueError, "not all zero"),
        (vectors(msh), (1, 0, 0), ValueError, "2 finite entries"),
        (vectors(msh), ufl.FacetNormal(msh), TypeError, "vector of numbers"),
        (vectors(msh), fem.Constant(msh, (1.0, 0.0)), TypeError, "vector of numbers"),
    ]:
        with pytest.raises(error, match=text):
            ba.dirichletbc(V, orders=(0,), direction=direction)


def test_rollers_do_not_catch_on_the_kinks_of_a_second_order_mesh():
    """A ring is turned rigidly by its rim. Refining resolves the kinks, and must not add strain."""
    msh, strains = ring(2, "degree 2"), []
    for level in ba.refine(msh), ba.refine(ba.refine(ba.refine(msh))):
        V, x = vectors(level), ufl.SpatialCoordinate(level)
        bore, rim = (
            facets(level, lambda x, r=r: np.abs(np.hypot(x[0], x[1]) - r) < 2e-3) for r in RADII
        )
        bcs = [
            ba.dirichletbc(V, ufl.perp(x), orders=(0,), facets=rim),
            ba.dirichletbc(V, orders=(0,), facets=bore, direction="normal"),
        ]
        a = elastic(ufl.TrialFunction(V), ufl.TestFunction(V))
        strains.append(norm(ufl.sym(grad(ba.LinearProblem(a, None, bcs=bcs).solve()))))
    assert strains[1] < 1.1 * strains[0]


def test_an_inner_wall_refuses_data_that_has_the_sign_of_its_normal():
    V = vectors(msh := cube(2, 2))
    n, where = ufl.FacetNormal(msh), {"orders": (0,), "facets": plane(msh, 0, 0.5)}
    with pytest.raises(ValueError, match=r"no outward normal.*as a vector"):
        ba.dirichletbc(V, 0.1 * n, direction="normal", **where)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    for data in (0.1, 0), 0.1 * n[0] * n:
        bcs = [ba.dirichletbc(V, data, direction="normal", **where)]
        w = ba.LinearProblem(elastic(u, v) + inner(u, v) * dx, None, bcs=bcs).solve()
        assert at(w, 0.5, 0.3)[0] == about(0.1, 1e-12)
