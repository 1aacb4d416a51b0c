"""Conditions on curves, against exact solutions and closed forms."""

import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx.io.gmsh import model_to_mesh
from formulas import supported_ring
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import (
    about,
    at,
    ba,
    bending,
    clamped,
    comm,
    disc,
    disc_arrays,
    energy,
    facets,
    fem,
    hardening_plate,
    mixed,
    norm,
    plane,
    plate,
    polynomial,
    space,
    warns,
)
from scipy.optimize import brentq
from scipy.special import i0, iv, jv
from shapes import WAYS, curved_mesh, raised, ring, round_plate, stadium, stadium_arrays
from ufl import div, dot, ds, dx, grad

from basix_alfeld.cli.manufactured import polyharmonic, wave

pytestmark = pytest.mark.parallel

SUPPORTS = {"clamped": (0, 1), "simple": (0,), "free": ()}
DISC = {(0,): 5.3 / (64 * 1.3), (0, 1): 1 / 64}


def along(u, n, order):
    """The normal derivative."""
    for _ in range(order):
        u = grad(u)
    for _ in range(order):
        u = dot(u, n)
    return u


def manufactured_error(msh, degree, orders, frequency):
    """In the energy norm. The load has only the boundary terms that the support leaves."""
    V, n, exact = space(msh, degree=degree), ufl.FacetNormal(msh), wave(msh, frequency)
    u, v, rule = ufl.TrialFunction(V), ufl.TestFunction(V), {"degree": 2 * degree + 2}
    L = (polyharmonic(exact, 2) + exact) * v * dx(**rule)
    if orders == (0,):
        L += along(exact, n, 2) * along(v, n, 1) * ds(**rule)
    elif not orders:
        L += (dot(grad(grad(exact)) * n, grad(v)) - along(div(grad(exact)), n, 1) * v) * ds(**rule)
    bcs = [ba.dirichletbc(V, exact, orders=orders)] if orders else []
    error = ba.LinearProblem((energy(u, v, 2) + u * v) * dx, L, bcs=bcs).solve() - exact
    return ba.assemble_scalar(energy(error, error, 2) * dx(**rule)) ** 0.5


@pytest.mark.sweep
@pytest.mark.parametrize("support", SUPPORTS)
@pytest.mark.parametrize("degree", [3, 4, 5, 6, 7])
def test_rates_are_those_on_polygons(degree, support):
    coarse, fine = (manufactured_error(ring(n), degree, SUPPORTS[support], 6) for n in (3, 6))
    assert np.log2(coarse / fine) > degree - 1.25


@pytest.mark.parametrize("support", SUPPORTS)
def test_rates_under_refinement_where_an_arc_runs_into_a_line(support):
    fine = ba.refine(coarse := ba.refine(stadium(2)))
    errors = [manufactured_error(msh, 5, SUPPORTS[support], 3) for msh in (coarse, fine)]
    assert np.log2(errors[0] / errors[1]) > 3.75


def test_sixth_order():
    errors = []
    for n in 4, 8:
        V = space(msh := ring(n), 2)
        u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), wave(msh, 6)
        bcs, L = [ba.dirichletbc(V, exact, orders=range(3))], polyharmonic(exact, 3) * v
        error = ba.LinearProblem(energy(u, v, 3) * dx, L * dx(degree=16), bcs=bcs).solve() - exact
        errors.append(ba.assemble_scalar(energy(error, error, 3) * dx(degree=16)) ** 0.5)
    assert np.log2(errors[0] / errors[1]) > 3.5


SHAPES = {
    "ring": lambda way: ring(2, way),
    "stadium": lambda way: stadium(2, way),
    "quarter": lambda way: round_plate(12, way, quarter=True),
}
ELEMENTS = [(1, 3, None), (1, 6, None), (1, 5, (1, 2)), (2, 7, None), (3, 9, None)]


@pytest.mark.sweep
@settings(max_examples=16)
@given(
    st.sampled_from(list(SHAPES)),
    st.sampled_from(WAYS),
    st.sampled_from(ELEMENTS),
    st.sets(st.integers(0, 3), min_size=1),
    st.booleans(),
)
def test_polynomials_come_out_exactly(shape, way, element, orders, by_order):
    smoothness, degree, continuity = element
    orders = {order % (smoothness + 1) for order in orders}
    V = space(msh := SHAPES[shape](way), smoothness, degree, continuity=continuity)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), polynomial(msh, degree)
    data = {j: along(exact, ufl.FacetNormal(msh), j) for j in orders} if by_order else exact

    def a(w):
        return (energy(w, v, 2) + w * v) * dx

    w = ba.LinearProblem(a(u), a(exact), bcs=[ba.dirichletbc(V, data, orders=orders)]).solve()
    assert norm(w - exact) < 1e-10 * norm(exact)


@pytest.mark.parametrize("orders", DISC)
@pytest.mark.parametrize("way", ["vertices", "level sets"])
@pytest.mark.parametrize("element", [(1, 4), (2, 8)], ids=str)
def test_the_loaded_disc_is_a_quartic(element, way, orders):
    """The shear force is constant, so one moment of the value on each edge makes it exact."""
    V = space(round_plate(12, way), *element)
    w = plate(V, [ba.dirichletbc(V, orders=orders)], nu=0.3).solve()
    assert at(w, 0, 0) == about(DISC[orders], rel=1e-11)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("element", [(1, 5), (2, 8)], ids=str)
def test_a_quarter_between_planes_of_symmetry(element, way):
    V = space(msh := round_plate(24, way, quarter=True), *element)
    bcs = [
        ba.dirichletbc(V, orders=(0,), facets=facets(msh, lambda x: np.hypot(*x[:2]) > 0.999)),
        ba.dirichletbc(V, orders=(1,), facets=np.r_[plane(msh, 0, 0), plane(msh, 1, 0)]),
    ]
    error = {"degree 2": 1e-4, "degree 5": 1e-7}.get(way, 1e-11)
    assert at(plate(V, bcs, nu=0.3).solve(), 0, 0) == about(DISC[(0,)], rel=error)


def test_a_stadium_is_not_pinned_where_its_curvature_jumps():
    deflections = []
    for way, element in ("level sets", (1, 7)), ("vertices", (2, 8)), ("degree 2", (2, 8)):
        V = space(stadium(4, way), *element)
        deflections.append(at(plate(V, [ba.dirichletbc(V, orders=(0,))], nu=0.3).solve(), 0, 0))
    assert deflections[1:] == about([deflections[0]] * 2, rel=5e-4)


def bessel_modes(orders, nu):
    """The first six eigenvalues of the unit disc, with their repeats."""

    def determinant(k, n):
        ratios = jv(n + 1, k) * iv(n, k) + iv(n + 1, k) * jv(n, k)
        return ratios - (orders == (0,)) * 2 * k / (1 - nu) * jv(n, k) * iv(n, k)

    grid, roots = np.linspace(1, 8, 100), []
    for n in range(4):
        for i in np.flatnonzero(np.diff(np.sign(determinant(grid, n)))):
            roots += [brentq(determinant, grid[i], grid[i + 1], (n,), xtol=1e-14)] * (1 + (n > 0))
    return np.sort(roots)[:6] ** 4


@pytest.mark.parametrize("orders", DISC)
def test_modes_of_discs(orders):
    V = space(round_plate(24), degree=7)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = ba.EigenProblem(
        bending(u, v, 0.3) * dx, u * v * dx, bcs=[ba.dirichletbc(V, orders=orders)]
    )
    assert problem.solve(6)[0] == about(bessel_modes(orders, 0.3), rel=1e-7)


def test_a_second_order_ring_from_gmsh(gmsh):
    errors = []
    for size in 0.2, 0.1, 0.05:
        gmsh.clear()
        occ = gmsh.model.occ
        occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])
        occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in gmsh.model.getEntities(2)])
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(2)
        with warns(None):
            V = space(ba.alfeld_split(model_to_mesh(gmsh.model, comm, 0).mesh), degree=5)
            w = plate(V, [ba.dirichletbc(V, orders=(0,))], nu=0.3).solve()
        angles = np.linspace(0, 2 * np.pi, 40)
        values = ba.evaluate(w, 0.75 * np.c_[np.cos(angles), np.sin(angles)])
        errors.append(np.abs(values / supported_ring(np.array([0.75])) - 1).max())
    assert errors[-1] < 1e-6 and (np.diff(np.log2(errors)) < -3.6).all()


@pytest.mark.parametrize("way", WAYS[:3])
@pytest.mark.parametrize("element", [(1, 5), (2, 7)], ids=str)
def test_answers_do_not_depend_on_the_frame(element, way):
    def deflection(angle, shift, scale):
        x, cells = stadium_arrays(2)
        turn = scale * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        V = space(curved_mesh(x @ turn + shift, cells, [(scale, (shift, shift))], way), *element)
        w = plate(V, [ba.dirichletbc(V, orders=(0,))], nu=0.3).solve()
        return at(w, *([0.3, 0.2] @ turn + shift)) / scale**4

    expected = deflection(0, 0, 1)
    for frame in (2.1, 0, 1), (0.4, 1e3, 1), (4, 0, 1e-6), (1, 0, 1e6):
        assert deflection(*frame) == about(expected, rel=1e-8)


def test_vector_and_mixed_spaces():
    msh = ring(2)
    x, linear = ufl.SpatialCoordinate(msh), basix.ufl.element("DG", "triangle", 1)
    W = mixed(msh, linear, ba.element("triangle", 1, 4, shape=(2,)), ba.element("triangle", 2))
    exact = ufl.as_vector([x[0], x[0] ** 2 * x[1], 1 + x[1] ** 4, polynomial(msh, 7)])
    hole = facets(msh, lambda x: np.hypot(x[0], x[1]) < 0.501)
    bcs = [
        ba.dirichletbc(W.sub(1), (exact[1], 5), orders=(0,)),
        ba.dirichletbc(W.sub(1).sub(1), exact[2], orders=(0, 1)),
        ba.dirichletbc(W.sub(2), exact[3], orders=(0, 2), facets=hole),
    ]
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)

    def a(w):
        jumps = ufl.jump(w[1].dx(0).dx(0)) * ufl.jump(v[1].dx(0).dx(0)) * ufl.dS
        return (energy(w, v, 2) + ufl.inner(w, v) + w[0] * v[3] + w[1] * v[2]) * dx + jumps

    assert norm(ba.LinearProblem(a(u), a(exact), bcs=bcs).solve() - exact) < 1e-9


def test_data_on_the_arc_itself():
    """On the unit circle, u = 1 and du/dn = x give u = 1 + x (r^2 - 1) / 2."""
    V = space(msh := round_plate(12), degree=7)
    x, slope = ufl.SpatialCoordinate(msh), fem.Constant(msh, 0.0)
    data = {0: dot(x, x) ** 3, 1: slope * ufl.FacetNormal(msh)[0]}
    problem = plate(V, [ba.dirichletbc(V, data, orders=(0, 1))], load=None)
    for slope.value in 1, -2:
        assert norm(problem.solve() - 1 - slope * x[0] * (dot(x, x) - 1) / 2) < 1e-10


@pytest.mark.sweep
@pytest.mark.parametrize("orders", DISC)
@pytest.mark.parametrize("element", [(1, 3), (1, 5), (2, 7)], ids=str)
def test_multigrid_keeps_its_iterations(element, orders):
    counts, msh = [], ba.refine(round_plate(12))
    for _ in range(2):
        V = space(msh := ba.refine(msh), *element)
        problem = plate(V, [ba.dirichletbc(V, orders=orders)], nu=0.3, multigrid=True)
        assert at(problem.solve(), 0, 0) == about(DISC[orders], rel=1e-4)
        counts.append(problem.iterations)
    assert counts[1] <= min(counts[0] + 3, 15)


def test_newton():
    V = space(ba.refine(round_plate(18)), degree=5)
    w, iterative = hardening_plate(V).solve(), hardening_plate(V, multigrid=True).solve()
    assert norm(w - iterative) < 1e-9 * norm(w)
    assert at(w, 0.6, 0) == about(at(w, 0.6 * np.cos(1), 0.6 * np.sin(1)), rel=1e-4)
    assert norm(plate(V, clamped(V), load=1e4 - 1e3 * w**3).solve() - w) < 1e-8 * norm(w)


def tension(u, v):
    return 1e-5 * energy(u, v, 2) + energy(u, v, 1)


LAYER = 1e-5**0.5
FORMS = {
    "plate": (lambda u, v: bending(u, v, 0.3), (0,), DISC[(0,)]),
    "clamped": (bending, (0, 1), 1 / 64),
    "laplacians": (lambda u, v: div(grad(u)) * div(grad(v)), (0,), 3 / 64),
    "poisson": (lambda u, v: energy(u, v, 1), (0,), 1 / 4),
    "tension": (tension, (0, 1), 1 / 4 - LAYER / 2 * i0(1 / LAYER) / iv(1, 1 / LAYER)),
}


@pytest.mark.sweep
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("element", [(1, 3), (1, 7), (2, 7)], ids=str)
def test_the_flag_on_a_straight_mesh_is_second_order(element, form):
    integrand, orders, exact = FORMS[form]
    for edges, refinements in (24, 0), (48, 0), (24, 2):
        msh = disc(edges)
        for _ in range(refinements):
            msh = ba.refine(msh)
        V = space(msh, *element)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        bcs = [ba.dirichletbc(V, orders=orders, curved=True)]
        w = ba.LinearProblem(integrand(u, v) * dx, v * dx, bcs=bcs).solve()
        # An unresolved boundary layer costs the part of a cell that the clamp holds.
        allowed = 0.4 * (2 * np.pi / edges) ** 2 + (form == "tension") * 1 / edges
        if (form, element, refinements) == ("poisson", (2, 7), 0):  # no moment holds the value
            allowed += 4 * (2 * np.pi / edges) ** 3
        assert at(w, 0, 0) == about(exact, rel=allowed)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("element", [(1, 5), (2, 7)], ids=str)
def test_a_round_wall_under_the_plate(element, curved):
    """A ring of radius b takes a load P from the clamped disc, which deflects by P g(b) there."""
    b = 0.5
    at_wall = (1 - b**4 + 4 * b**2 * np.log(b)) / (16 * np.pi)
    at_centre = (1 - b**2 + 2 * b**2 * np.log(b)) / (16 * np.pi)
    exact = 1 / 64 - (1 - b**2) ** 2 / 64 * at_centre / at_wall
    V = space(msh := disc(48, curved=curved), *element)
    wall = facets(msh, lambda x: np.isclose(np.hypot(x[0], x[1]), b))
    bcs = [
        ba.dirichletbc(V, orders=(0, 1), curved=True),
        ba.dirichletbc(V, orders=(0,), facets=wall, curved=True),
    ]
    assert at(plate(V, bcs).solve(), 0, 0) == about(exact, rel=0.01)


def test_a_later_straight_condition_replaces_a_curved_one():
    V = space(msh := disc(12), degree=6)
    exact = polynomial(msh, 3)
    with warns("shallow corners"):
        bcs = [ba.dirichletbc(V, 5, orders=(0, 1), curved=True), *clamped(V)]
        bcs[1] = ba.dirichletbc(V, exact, orders=(0, 1))
    assert norm(plate(V, bcs, load=None).solve() - exact) < 1e-11


def wavy_plate(edges, degree):
    """r = 1 + cos(4 t) / 17, whose curvature falls to zero at four vertices."""
    x, cells = disc_arrays(edges)
    parent = raised(x, cells, [(1, (0, 0))], degree)
    x, angles = parent.geometry.x, np.arctan2(parent.geometry.x[:, 1], parent.geometry.x[:, 0])
    x *= (1 + np.cos(4 * angles) / 17 * (x**2).sum(axis=1) ** 2)[:, None]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Curved facets inside")
        return ba.alfeld_split(parent, curved=degree == 1)


def test_flat_points_are_not_corners():
    deflections = []
    for edges, degree in (48, 4), (32, 2), (48, 2), (80, 2), (48, 1):
        V = space(msh := wavy_plate(edges, degree), degree=4)
        with warns(None):
            w = plate(V, [ba.dirichletbc(V, orders=(0,))], nu=0.3).solve()
        deflections.append(at(w, 0, 0))
        angles = np.linspace(0, 2 * np.pi, 300)
        rim = (1 + np.cos(4 * angles) / 17) * np.array([np.cos(angles), np.sin(angles)])
        assert ba.evaluate(ufl.SpatialCoordinate(msh), rim.T) == pytest.approx(rim.T, abs=1e-12)
    assert deflections[1:] == about([deflections[0]] * 4, rel=2e-3)


@pytest.mark.parametrize("way", WAYS[:3])
def test_shallow_corners_on_arcs(way):
    """A disc of 96 edges loses a cap, and so gets two corners of half the cap's angle."""
    for lost, message in (2, None), (8, "shallow corner at"):
        x, cells = disc_arrays(96)
        is_cut = x[:, 0] > np.cos(lost * np.pi / 96) + 1e-9
        x[is_cut, 0] = np.cos(lost * np.pi / 96)
        V = space(curved_mesh(x, cells, [(1, (0, 0))], way), degree=4)
        with warns(message):
            w = plate(V, [ba.dirichletbc(V, orders=(0,))], nu=0.3).solve()
        assert message or at(w, 0, 0) == about(DISC[(0,)], rel=2e-3)  # the cap's depth


def test_a_ring_stiffens_a_simply_supported_disc():
    """With the stiffener of the manual's recipes."""
    V = space(msh := round_plate(12), degree=5)
    u, v, t = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.perp(ufl.FacetNormal(msh))
    bend_u, bend_v = (ufl.dot(ufl.grad(ufl.grad(w)) * t, t) for w in (u, v))
    a = bending(u, v, 0.3) * ufl.dx + 5 * bend_u * bend_v * ufl.ds
    w = ba.LinearProblem(a, v * ufl.dx, bcs=[ba.dirichletbc(V, orders=(0,))]).solve()
    assert at(w, 0, 0) == about((5.3 + 5) / (1.3 + 5) / 64, rel=1e-9)
