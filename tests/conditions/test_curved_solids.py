"""Curved solids, against volumes, exact solutions and closed forms."""

import numpy as np
import pytest
import ufl
from problems import (
    about,
    arrays,
    at,
    ba,
    energy,
    fem,
    mesh,
    mesh_from,
    norm,
    plane,
    plate,
    polynomial,
    space,
    warns,
)
from solids import PARTS, ball, cylinder, meshed, rod, solid, sphere
from ufl import div, dot, ds, dx, grad, inner

from basix_alfeld.cli.manufactured import polyharmonic, wave

pytestmark = pytest.mark.parallel

SUPPORTS = {"clamped": (0, 1), "simple": (0,), "guided": (1,), "free": ()}


def measures(msh):
    return [ba.assemble_scalar(1 * measure(domain=msh)) for measure in (dx, ds)]


@pytest.mark.sweep
@pytest.mark.parametrize("name", PARTS)
def test_volumes_and_areas_on_default_meshes(gmsh, name):
    with warns(None):
        assert measures(solid(gmsh, name)) == about([PARTS[name].volume, PARTS[name].area], 1e-8)


@pytest.mark.parametrize(
    ("name", "way", "error"), [("bead", "vertices", 1e-9), ("void", "degree 2", 3e-4)]
)
def test_the_other_ways_and_the_divergence_theorem(gmsh, name, way, error):
    msh = solid(gmsh, name, way=way)
    assert measures(msh) == about([PARTS[name].volume, PARTS[name].area], error)
    field = grad(polynomial(msh, 4))
    flux = ba.assemble_scalar(dot(field, ufl.FacetNormal(msh)) * ds)
    assert flux == about(ba.assemble_scalar(div(field) * dx), 1e-9)


@pytest.mark.parametrize(("way", "error"), [("level sets", 2e-3), ("degree 2", 5e-3)])
def test_the_simply_supported_ball(gmsh, way, error):
    V = space(solid(gmsh, "ball", 0.3, way))
    problem = plate(V, [bc := ba.dirichletbc(V, orders=(0,))])
    assert at(problem.solve(), 0, 0, 0) == about(5 / 120, error)
    assert problem.reaction(bc) == about(-4 * np.pi / 3, 2e-4)


def manufactured_errors(msh, orders):
    """In energy and in L2. The load has only the boundary terms that the support leaves."""
    V, n, exact = space(msh), ufl.FacetNormal(msh), wave(msh, 2)
    u, v, rule = ufl.TrialFunction(V), ufl.TestFunction(V), {"degree": 10}
    moment, slope = grad(grad(exact)) * n, dot(grad(v), n)
    L = (polyharmonic(exact, 2) + exact) * v * dx(**rule)
    if 1 not in orders:
        L += dot(moment, n) * slope * ds(**rule)
    if 0 not in orders:
        shear = dot(grad(div(grad(exact))), n)
        L += (dot(moment, grad(v) - slope * n) - shear * v) * ds(**rule)
    bcs = [ba.dirichletbc(V, exact, orders=orders)] if orders else []
    e = ba.LinearProblem((energy(u, v, 2) + u * v) * dx, L, bcs=bcs).solve() - exact
    return np.sqrt([ba.assemble_scalar(square * dx(**rule)) for square in (energy(e, e, 2), e * e)])


@pytest.mark.slow
@pytest.mark.parametrize("support", SUPPORTS)
@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("ball", (0.4, 0.2)),
        ("drum", (0.4, 0.2)),
        ("torus", (0.3, 0.12)),
        ("hollow ball", (0.3, 0.12)),
    ],
)
def test_rates(gmsh, name, sizes, support):
    meshes = [solid(gmsh, name, size) for size in sizes]
    areas = [ba.assemble_scalar(1 / ufl.FacetArea(m) * ds) for m in meshes]
    coarse, fine = (manufactured_errors(msh, SUPPORTS[support]) for msh in meshes)
    rates = 2 * np.log(coarse / fine) / np.log(areas[1] / areas[0])
    print(f"{name}, {support}: {rates.round(1)}")  # the manual's table
    assert rates[0] > 2.4 and rates[1] > 3.5


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:This support is on both sides of a wall")
@pytest.mark.parametrize("orders", [(0, 1), (0,), (1,)])
def test_each_support_reproduces_a_quadratic_on_a_part_with_creases(gmsh, orders):
    V = space(msh := solid(gmsh, "bead", 0.5))
    exact, u, v = polynomial(msh, 2), ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (energy(u, v, 2) + u * v) * dx
    L = ufl.replace(a, {u: exact})
    w = ba.LinearProblem(a, L, bcs=[ba.dirichletbc(V, exact, orders=orders)]).solve()
    assert norm(w - exact) < 1e-9 * norm(exact)


def test_a_support_holds_a_membrane_between_its_edges(gmsh):
    V = space(msh := solid(gmsh, "ball", 0.5))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    bcs = [ba.dirichletbc(V, 3.0, orders=(0,))]
    w = ba.LinearProblem(energy(u, v, 1) * dx, 6 * v * dx, bcs=bcs).solve()
    assert norm(w - (4 - dot(x, x))) < 1e-7


@pytest.mark.sweep
def test_a_slope_and_a_value_may_come_from_two_conditions(gmsh):
    V = space(solid(gmsh, "ball", 0.6))
    value, slope = (ba.dirichletbc(V, orders=(order,)) for order in (0, 1))
    clamp = plate(V, [ba.dirichletbc(V, orders=(0, 1))]).solve()
    for bcs in [value, slope], [slope, value]:
        assert norm(plate(V, bcs).solve() - clamp) < 1e-9 * norm(clamp)


def gradient_elasticity(V, length=0.5, lam=1.5, mu=1.0):
    def stress(w):
        return lam * div(w) * ufl.Identity(3) + 2 * mu * ufl.sym(grad(w))

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    e = ufl.sym(grad(v))
    return (inner(stress(u), e) + length**2 * inner(grad(stress(u)), grad(e))) * dx, stress


@pytest.mark.sweep
def test_a_thick_sphere_between_planes_of_symmetry(gmsh):
    V = space(msh := solid(gmsh, "octant", 0.35), shape=(3,))
    planes = np.concatenate([plane(msh, axis, 0) for axis in range(3)])
    bcs = [
        ba.dirichletbc(V, orders=(0,), facets=planes, direction="normal"),
        ba.dirichletbc(V, orders=(1,), facets=planes, direction="tangential"),
    ]
    outer = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(sphere(2)(x), 0))
    tags, (a, stress) = mesh.meshtags(msh, 2, outer, 1), gradient_elasticity(V)
    L = dot(ufl.FacetNormal(msh), ufl.TestFunction(V)) * ds(1, subdomain_data=tags)
    w, n = ba.LinearProblem(a, L, bcs=bcs).solve(), np.array([2, 3, 6]) / 7
    assert at(w, *n) @ n == about(0.2759850762, 1e-3)
    sigma = at(stress(w), *n)
    assert (np.trace(sigma) - n @ sigma @ n) / 2 == about(1.4474092872, 1e-2)


@pytest.mark.sweep
def test_a_free_hollow_ball_has_its_rigid_modes_and_no_negative_one(gmsh):
    V = space(solid(gmsh, "hollow ball"))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values, _ = ba.EigenProblem(energy(u, v, 2) * dx, u * v * dx).solve(5)
    assert np.abs(values[:4]).max() < 1e-9 * values[4] and values[4] > 10


def spin_error(msh):
    """That of a solid of revolution on rollers, which should turn rigidly."""
    V, x = space(msh, shape=(3,)), ufl.SpatialCoordinate(msh)
    u, v, spin = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.as_vector([-x[1], x[0], 0])
    a = gradient_elasticity(V)[0] + dot(u, v) * dx
    rollers = ba.dirichletbc(V, orders=(0,), direction="normal")
    return norm(ba.LinearProblem(a, dot(spin, v) * dx, bcs=[rollers]).solve() - spin) / norm(spin)


@pytest.mark.sweep
def test_a_ball_turns_freely_on_rollers(gmsh):
    with warns(None):
        assert spin_error(solid(gmsh, "ball", 0.45)) < 1e-8


@pytest.mark.sweep
def test_rollers_need_exact_normals(gmsh):
    frustum = PARTS["frustum"]
    cone = meshed(gmsh, lambda occ: occ.addCone(0, 0, 0, 0, 0, 1, 1, 0), 0.5)
    side = [lambda x: np.hypot(x[0], x[1]) - 1 + x[2]]
    for parent, curved in (cone, side), (meshed(gmsh, frustum.draw, 0.6, 2), False):
        V = space(ba.alfeld_split(parent, curved=curved), shape=(3,))
        with warns("normal is not exact.*level set, cut off a cone's tip"):
            ba.dirichletbc(V, orders=(0,), direction="normal")
    with warns(None):
        assert spin_error(solid(gmsh, "frustum", 0.5)) < 1e-6


def test_a_chamfer_needs_level_sets(gmsh):
    def draw(occ):
        occ.fuse(rod(occ, 0.5, 0, 2), [(3, occ.addCone(0, 0, 2, 0, 0, 0.05, 0.5, 0.45))])

    with warns("a chamfer.*Level sets"):
        ba.alfeld_split(parent := meshed(gmsh, draw), curved=True)
    msh = ba.alfeld_split(parent, curved=[cylinder(0.5), lambda x: np.hypot(*x[:2]) + x[2] - 2.5])
    assert measures(msh)[0] == about(np.pi * (0.5 + (0.5**3 - 0.45**3) / 3), 1e-8)


@pytest.mark.slow
def test_a_thin_wall_needs_smaller_faces(gmsh):
    def clamped_shell(size):
        parent = meshed(gmsh, lambda occ: occ.cut(ball(occ, 1), ball(occ, 0.95)), size)
        V = space(ba.alfeld_split(parent, curved=[sphere(1), sphere(0.95)]))
        return plate(V, [ba.dirichletbc(V, orders=(0, 1))])

    with warns("one cell thick.*smaller faces"):
        clamped_shell(0.18)
    with warns(None):
        w = clamped_shell(0.12).solve()
    mean = ba.assemble_scalar(w * dx) / (4 * np.pi / 3 * (1 - 0.95**3))
    assert mean == about(0.05**4 / 720, 0.02)  # a flat slab's


def test_refinement_and_points_keep_the_surface(gmsh):
    msh = ba.refine(solid(gmsh, "pipe", 0.6))
    assert measures(msh) == about([PARTS["pipe"].volume, PARTS["pipe"].area], 1e-8)
    w, exact = fem.Function(space(msh)), polynomial(msh, 5)
    ba.interpolate(w, exact)
    angles = np.linspace(0, 6, 40)
    around = np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    for radius in 0.6, 1:
        points = radius * around + [0, 0, 0.37]
        assert np.abs(ba.evaluate(w - exact, points)).max() < 1e-9
    with pytest.raises(ValueError, match="outside"):
        ba.evaluate(w, 0.595 * around + [0, 0, 0.37])


@pytest.mark.sweep
def test_each_remedy_for_a_mesh_that_is_too_coarse(gmsh):
    draw = PARTS["void"].draw
    with warns("too coarse.*stays the polyhedron.*MeshSizeFromCurvature to 20"):
        msh = ba.alfeld_split(meshed(gmsh, draw), curved=True)
    with pytest.raises(NotImplementedError, match=r"only be clamped.*MeshSizeFromCurvature"):
        ba.dirichletbc(space(msh), orders=(0,))
    with warns(None):
        msh = ba.alfeld_split(meshed(gmsh, draw, MeshSizeFromCurvature=20), curved=True)
        ba.dirichletbc(space(msh), orders=(0,))
    assert measures(msh) == about([PARTS["void"].volume, PARTS["void"].area], 1e-8)


@pytest.mark.slow
def test_the_smoother_tetrahedron_is_clamped_on_the_polyhedron(gmsh):
    V = space(solid(gmsh, "ball", 2), smoothness=2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with warns("degree 13 cannot follow"):
        bcs = [ba.dirichletbc(V, orders=range(3))]
        w = ba.LinearProblem(energy(u, v, 3) * dx, v * dx, bcs=bcs).solve()
    assert 0.3 < 5040 * at(w, 0, 0, 0) < 1  # the polyhedron lies within the ball


def rounded_cube(n):
    """The unit cube's mesh, moved into the unit ball."""
    x, cells = arrays(3, n)
    y = 2 * x - 1
    scales = np.abs(y).max(axis=1) / np.maximum(np.linalg.norm(y, axis=1), 1e-9)
    return ba.alfeld_split(mesh_from(y * scales[:, None], cells))


def test_a_clamp_on_a_polyhedron_that_stands_for_a_ball_is_second_order():
    errors = []
    for n in 4, 6:
        V = space(rounded_cube(n))
        bcs = [ba.dirichletbc(V, orders=(0, 1), curved=True)]
        errors.append(1 - 120 * at(plate(V, bcs).solve(), 0, 0, 0))
    assert 0 < errors[1] < min(0.07, errors[0] / 2)  # as h^2, like the ball's volume


def test_such_a_clamp_does_not_leak_under_tension():
    V = space(rounded_cube(3), degree=6)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with warns(None):
        bcs = [ba.dirichletbc(V, orders=(0, 1), curved=True)]
    w = ba.LinearProblem((1e-6 * energy(u, v, 2) + energy(u, v, 1)) * dx, v * dx, bcs=bcs).solve()
    assert 0.8 < 6 * at(w, 0, 0, 0) < 1  # the polyhedron lies within the ball
    with pytest.raises(NotImplementedError, match=r"In 3D.*orders=\(0,\)"):
        ba.dirichletbc(V, orders=(0,), curved=True)
    with warns("first-order"):
        ba.dirichletbc(V, {1: 1}, orders=(0, 1), curved=True)
