"""Integrals, points and interpolation see the domain that the arcs enclose."""

import basix.ufl
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import (
    about,
    arrays,
    at,
    ba,
    disc,
    disc_arrays,
    facets,
    fem,
    mesh,
    mesh_from,
    norm,
    plane,
    plate,
    polynomial,
    space,
    stock_integral,
    warns,
)
from scipy.spatial import Delaunay
from scipy.special import ellipe
from shapes import WAYS, circle, curved_mesh, raised, ring, ring_arrays, round_plate, stadium
from ufl import ds, dx, grad

pytestmark = pytest.mark.parallel

EXACT = ["vertices", "level sets"]


def sizes(msh):
    return [ba.assemble_scalar(1 * measure(domain=msh)) for measure in (dx, ds)]


@pytest.mark.parametrize("way", EXACT)
def test_circles_and_lines_are_exact(way):
    with warns(None):
        for msh, area, length in [
            (ring(2, way), 0.75 * np.pi, 3 * np.pi),
            (round_plate(12, way, quarter=True), np.pi / 4, 2 + np.pi / 2),
            (stadium(2, way), 2 + np.pi / 2, 4 + np.pi),
        ]:
            for level in msh, ba.refine(ba.refine(msh), [0, 1]):
                assert sizes(level) == about([area, length], rel=1e-13)


@pytest.mark.parametrize("degree", [2, 3])
def test_higher_order_meshes_have_the_size_that_dolfinx_gives_them(degree):
    msh = ring(2, f"degree {degree}")
    stock = [stock_integral(1 * measure(domain=msh.parent, degree=16)) for measure in (dx, ds)]
    assert sizes(msh) == about(stock, rel=1e-13)
    assert sizes(ba.refine(msh)) == about(stock, rel=1e-13)
    polygon = ba.alfeld_split(mesh_from(*ring_arrays(2)))
    assert stock_integral(1 * dx(domain=msh)) == about(sizes(polygon)[0], rel=1e-13)


def test_an_ellipse():
    def errors(edges, curved):
        x, cells = disc_arrays(edges)
        msh = ba.alfeld_split(mesh_from(x * [1.5, 1], cells), curved=curved)
        return np.abs(np.array(sizes(msh)) / [1.5 * np.pi, 6 * ellipe(1 - 1 / 1.5**2)] - 1)

    assert errors(24, [lambda x: (x[0] / 1.5) ** 2 + x[1] ** 2 - 1]).max() < 1e-13
    assert (errors(96, True) < errors(48, True) / 12).all()


@settings(max_examples=6)
@given(st.sampled_from(WAYS), st.integers(0, 14), st.sampled_from([1, 2, 6]))
def test_the_divergence_theorem(way, degree, n):
    msh = ring(n, way) if n > 1 else round_plate(12, way)
    x, normal = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    flux = polynomial(msh, degree) * ufl.as_vector([1 + x[1], x[1]])
    size = ba.assemble_scalar(abs(ufl.dot(flux, normal)) * ds)
    assert abs(ba.assemble_scalar(ufl.div(flux) * dx - ufl.dot(flux, normal) * ds)) < 1e-12 * size


def test_the_normal_and_its_derivatives():
    msh = round_plate(12)
    x, normal = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    error = normal - x / ufl.sqrt(ufl.dot(x, x))
    for _ in range(4):
        assert ba.assemble_scalar(ufl.inner(error, error) * ds(degree=2)) < 1e-18
        error = grad(error)
    inner = ufl.inner(grad(normal)("+"), grad(normal)("-")) + ufl.dot(normal("+"), normal("-")) + 1
    assert ba.assemble_scalar(abs(inner) * ufl.dS) < 1e-13
    u = fem.Function(space(msh))
    shear = ufl.dot(grad(ufl.dot(grad(u), normal)), -x[1] * ufl.perp(normal)) * ds
    derived = ufl.action(ufl.derivative(shear, u), u)
    ba.interpolate(u, x[0] ** 2 * x[1] + x[0] ** 3)
    assert [ba.assemble_scalar(form) for form in (shear, derived)] == about([2.25 * np.pi] * 2)
    assert stock_integral((1 + ufl.div(normal)) * ds) == about(24 * np.sin(np.pi / 12))
    msh = stadium(2)
    assert ba.assemble_scalar(ufl.div(ufl.FacetNormal(msh)) * ds) == about(np.pi)


@pytest.mark.parametrize("way", ["vertices", "degree 5"])
def test_tags(way):
    msh = ring(2, way)
    hole = mesh.locate_entities_boundary(msh.parent, 1, lambda x: np.hypot(x[0], x[1]) < 0.6)
    fine = ba.refine(msh)
    tags = ba.transfer_meshtags(fine, mesh.meshtags(msh.parent, 1, hole, 7))
    length = ba.assemble_scalar(1 * ds(7, domain=fine, subdomain_data=tags))
    assert length == about(np.pi, rel=1e-7)
    fine.topology.create_connectivity(1, 2)
    x = fine.geometry.x[mesh.entities_to_geometry(fine, 1, tags.find(7))]
    assert np.linalg.norm(x, axis=2) == about(0.5, rel=1e-15 if way == "vertices" else 2e-5)
    cells = np.arange(fine.topology.index_map(2).size_local)
    parts = dx(domain=fine, subdomain_data=mesh.meshtags(fine, 2, cells, cells.astype("i4") % 2))
    assert ba.assemble_scalar(1 * parts(0) + 1 * parts(1)) == about(sizes(fine)[0])


@pytest.mark.parametrize("way", WAYS)
def test_points(way):
    V = space(msh := ring(2, way), degree=4)
    u, angles = fem.Function(V), np.linspace(0, 2 * np.pi, 50)
    ba.interpolate(u, polynomial(msh, 4))
    around = np.c_[np.cos(angles), np.sin(angles)]
    for radius in 0.5, 0.501, 0.999, 1:
        assert ba.evaluate(ufl.SpatialCoordinate(msh), radius * around) == pytest.approx(
            radius * around, abs=1e-14
        )
        assert ba.evaluate(u - polynomial(msh, 4), radius * around) == pytest.approx(0, abs=1e-12)
    for point in *(0.498 * around[:4]), *(1.002 * around[:4]):
        with pytest.raises(ValueError, match="outside the mesh"):
            ba.evaluate(u, [point])
    mass = ufl.TrialFunction(V) * ufl.TestFunction(V) * dx
    w = ba.LinearProblem(mass, None, point_loads=[(around[3], 2)]).solve()
    assert ba.assemble_scalar(w * u * dx) == about(2 * at(u, *around[3]))


@pytest.mark.parametrize(("smoothness", "degree"), [(1, 3), (1, 6), (2, 7)])
def test_interpolation_reads_only_the_domain(smoothness, degree):
    msh = ring(2)
    x, u = ufl.SpatialCoordinate(msh), fem.Function(space(msh, smoothness, degree))
    exact = polynomial(msh, degree)
    ba.interpolate(u, ufl.conditional(ufl.dot(x, x) > 0.25 - 1e-9, exact, np.nan))
    assert norm(u - exact) < 1e-11
    ba.interpolate(u, lambda x: np.where(x[0] ** 2 + x[1] ** 2 > 0.25 - 1e-9, x[0] ** 3, np.nan))
    fine = fem.Function(space(ba.refine(ba.refine(msh)), smoothness, degree))
    ba.interpolate(fine, u)
    assert norm(fine - ufl.SpatialCoordinate(fine.function_space.mesh)[0] ** 3) < 1e-9


def test_quadrature_spaces_and_ordinary_elements():
    msh = ring(2)
    x, element = ufl.SpatialCoordinate(msh), basix.ufl.quadrature_element("triangle", degree=8)
    state = fem.Function(fem.functionspace(msh, element))
    ba.interpolate(state, ufl.dot(x, x))
    assert ba.assemble_scalar((state - ufl.dot(x, x)) ** 2 * dx) < 1e-28
    assert ba.assemble_scalar(state * dx) == about(np.pi / 2 * (1 - 0.5**4), rel=1e-9)
    for family in ("P", 2), ("RT", 3):
        V = fem.functionspace(msh, family)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        exact = x * x[1] if u.ufl_shape else x[0] * x[1]
        projection = ba.LinearProblem(ufl.inner(u, v) * dx, ufl.inner(exact, v) * dx).solve()
        assert norm(projection - exact) < 1e-12


def perforated(hole_edges, side=8):
    """The square (-1, 1)^2 with a hole of radius 0.4."""
    angles = 2 * np.pi * np.arange(hole_edges) / hole_edges
    grid = 2 * arrays(2, side)[0] - 1
    x = np.r_[0.4 * np.c_[np.cos(angles), np.sin(angles)], grid[np.hypot(*grid.T) > 0.68]]
    cells = Delaunay(x).simplices
    return x, cells[(cells >= hole_edges).any(axis=1)]


def test_a_periodic_cell_with_a_hole():
    msh = curved_mesh(*perforated(16), [], "vertices", periods=[(2, 0), (0, 2)])
    assert sizes(msh) == about([4 - 0.16 * np.pi, 0.8 * np.pi], rel=1e-13)
    V = space(msh, degree=5)
    w = plate(V, [ba.dirichletbc(V, orders=(0,))], nu=0.3).solve()
    V = space(cell := curved_mesh(*perforated(16), [], "vertices"), degree=5)
    sides = np.concatenate([plane(cell, axis, end) for axis in (0, 1) for end in (-1, 1)])
    hole = facets(cell, lambda x: np.hypot(x[0], x[1]) < 0.401)
    bcs = [
        ba.dirichletbc(V, orders=(1,), facets=sides),
        ba.dirichletbc(V, orders=(0,), facets=hole),
    ]
    assert at(w, 1, 1) == about(at(plate(V, bcs, nu=0.3).solve(), 1, 1), rel=1e-5)


def test_a_shallow_corner_between_straight_sides_stays():
    x, cells = arrays(2, 6)
    x[:, 1] *= 1 + 0.2 * np.abs(x[:, 0] - 0.5)
    assert sizes(ba.alfeld_split(mesh_from(x, cells), curved=True))[0] == about(1.05)


@pytest.mark.parametrize("edges", [5, 7, 8, 9, 16])
def test_a_curve_that_is_taken_for_corners(edges):
    parent = mesh_from(*perforated(edges))
    with warns("taken for a true corner" if edges < 9 else None):
        ba.alfeld_split(parent, curved=True)
    V = space(ba.alfeld_split(parent))
    with warns("taken for a true corner" if edges < 9 else None):
        ba.dirichletbc(V, orders=(0,), curved=True)
    with warns("corner" if edges > 6 else None):
        ba.dirichletbc(V, orders=(0,))
    with warns(None):
        ba.dirichletbc(space(round_plate(min(edges, 11), "level sets")), orders=(0,))


def test_a_coarse_oval_gets_a_warning_and_a_lens_does_not():
    x, cells = disc_arrays(12)
    with warns("taken for a true corner"):
        ba.alfeld_split(mesh_from(x * [2, 1], cells), curved=True)
    x, cells = disc_arrays(24)
    z = (x[:, 0] + 1j * x[:, 1]) * (1 - 1e-15)
    z = np.tanh(0.6 * np.arctanh(z))  # which makes two circular arcs of the unit circle
    with warns(None):
        ba.alfeld_split(mesh_from(np.c_[z.real, z.imag], cells), curved=True)


def test_curves_inside_the_domain_are_straight():
    x, cells = disc_arrays(24)
    circles = [(1, (0, 0)), (0.5, (0, 0))]
    for parent, curved in [
        (raised(x, cells, circles, 2, inner=True), False),
        (mesh_from(x, cells), [circle(1), circle(0.5)]),
    ]:
        with warns("taken as straight"):
            msh = ba.alfeld_split(parent, curved=curved)
        assert sizes(msh)[0] == about(np.pi, rel=1e-4)


TRIANGLE = [[0, 0], [1, 0], [0.5, 0.3]], [[0, 1, 2]]
BAD = {
    r"arc from \[0.0, 0.0\] to \[1.0, 0.0\] bends too far|from \[1.0, 0.0\] to \[0.0, 0.0\]": (
        TRIANGLE,
        [circle(0.5**0.5, (0.5, -0.5))],
    ),
    "No edge of the mesh lies on level set 1.*vertex": (None, [circle(1), circle(1.1)]),
    "does not lead from one to the other": (TRIANGLE, [lambda x: x[0] * (x[0] - 1)]),
    "one real number for each point": (None, [lambda x: np.isclose(x[0], 0)]),
    "list of Python functions": (None, "yes"),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_curves(message):
    given_arrays, curved = BAD[message]
    with pytest.raises((ValueError, TypeError), match=message):
        ba.alfeld_split(mesh_from(*(given_arrays or disc_arrays(12))), curved=curved)


def test_rounded_vertices_still_lie_on_their_level_set():
    x, cells = disc_arrays(24)
    for curved in True, [circle(1)], [lambda x: 1e-200 * circle(1)(x)]:
        msh = ba.alfeld_split(mesh_from(np.round(x, 6), cells), curved=curved)
        assert sizes(msh)[0] == about(np.pi, rel=2e-6)
    assert sizes(disc(24))[0] == about(12 * np.sin(np.pi / 12))
