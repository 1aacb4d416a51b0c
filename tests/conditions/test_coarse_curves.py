"""Curves with as few edges as Gmsh gives them by default."""

import numpy as np
import pytest
import ufl
from dolfinx.io.gmsh import model_to_mesh
from formulas import supported_ring
from problems import (
    about,
    at,
    ba,
    comm,
    disc_arrays,
    facets,
    fem,
    mesh_from,
    norm,
    plate,
    randomise,
    space,
    warns,
)
from shapes import circle, raised
from ufl import dx

pytestmark = pytest.mark.parallel


def meshed(gmsh, draw, size, order=1, **options):
    gmsh.clear()
    draw(gmsh.model.occ)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in gmsh.model.getEntities(2)])
    for name, value in {"MeshSizeMax": size, "MeshSizeFromCurvature": 0, **options}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(order)
    return model_to_mesh(gmsh.model, comm, 0, gdim=2).mesh


def supported(msh):
    V = space(msh, degree=5)
    return plate(V, [ba.dirichletbc(V, orders=(0,))], nu=0.3)


def test_each_remedy_for_a_hole_of_seven_edges(gmsh):
    def draw(occ):
        occ.cut([(2, occ.addDisk(0, 0, 0, 0.5, 0.5))], [(2, occ.addDisk(0, 0, 0, 0.1, 0.1))])

    with warns("level set or a mesh of higher order.*MeshSizeFromCurvature to 20"):
        ba.alfeld_split(meshed(gmsh, draw, 0.1, Algorithm=1), curved=True)
    for curved, options, error in [
        ([circle(0.1), circle(0.5)], {}, 1e-5),
        (False, {"order": 2}, 1e-3),
        (True, {"MeshSizeFromCurvature": 20}, 1e-6),
    ]:
        with warns(None):
            msh = ba.alfeld_split(meshed(gmsh, draw, 0.1, Algorithm=1, **options), curved=curved)
            w = supported(msh).solve()
        assert at(w, 0.3, 0) == about(supported_ring(np.array([0.3]), 0.1, 0.5)[0], error)


def test_each_remedy_for_a_round_notch_of_three_edges(gmsh):
    def draw(occ):
        occ.cut(
            [(2, occ.addRectangle(-1, -0.6, 0, 2, 1.2))], [(2, occ.addDisk(0.4, 0.6, 0, 0.2, 0.2))]
        )

    with warns("turns steadily"):
        ba.alfeld_split(meshed(gmsh, draw, 0.25), curved=True)
    for curved, options in [
        (circle(0.2, (0.4, 0.6)), {}),
        (False, {"order": 2}),
        (True, {"MeshSizeFromCurvature": 20}),
    ]:
        with warns(None):
            msh = ba.alfeld_split(meshed(gmsh, draw, 0.25, **options), curved=curved)
            assert at(supported(msh).solve(), 0, 0) == about(0.01267, 5e-3)


def test_straight_edges_of_degree_two_are_traced():
    msh = ba.alfeld_split(raised(*disc_arrays(12), [], 2), curved=True)
    assert ba.assemble_scalar(1 * dx(msh)) == about(np.pi, 1e-13)


def bitten(apex):
    """Two cells, of which a flat one lies on the chord of a sixth of a circle."""
    x, cells = [[0, 0], [1, 0], apex, [1.5, 1]], [[0, 1, 2], [1, 2, 3]]
    return ba.alfeld_split(mesh_from(x, cells), curved=circle(1, (0.5, -np.sqrt(3) / 2)))


@pytest.mark.parametrize("apex", [(0.5, 0.5), (0.9, 0.7), (0.15, 0.6)])
def test_each_subcell_gives_up_the_wedge_that_an_arc_cuts_off(apex):
    """The integral of a spline's squared curvature is compared with a sum over a fine grid."""
    msh = bitten(apex)
    u, x = fem.Function(space(msh)), ufl.SpatialCoordinate(msh)
    randomise(u)
    density = u.dx(0).dx(1) ** 2 * ufl.conditional(
        x[0] * apex[1] + x[1] * (1 - apex[0]) < apex[1], 1, 0
    )
    t = (np.arange(300) + 0.5) / 300
    low = np.sqrt(1 - (t - 0.5) ** 2) - np.sqrt(3) / 2
    heights = apex[1] * np.minimum(t / apex[0], (1 - t) / (1 - apex[0])) - low
    points = np.stack(np.broadcast_arrays(t, low + t[::3, None] * heights + heights / 300), axis=2)
    values = ba.evaluate(density, points.reshape(-1, 2)).reshape(points.shape[:2])
    assert ba.assemble_scalar(density * dx) == about((values * heights).mean(), 2e-3)

    whole = apex[1] / 2 + abs(0.5 * apex[1] - (apex[0] - 1)) / 2
    assert ba.assemble_scalar(1 * dx(msh)) == about(whole - (np.pi / 6 - np.sqrt(3) / 4), 1e-13)
    for data in cubic(x), cubic:
        ba.interpolate(u, data)
        assert norm(u - cubic(x)) < 1e-11 * norm(cubic(x))


def cubic(x):
    return (0.3 + 0.7 * x[0] - 0.5 * x[1]) ** 3 + x[0] * x[1] ** 2


def test_a_point_in_a_wedge_is_outside():
    x = ufl.SpatialCoordinate(bitten((0.5, 0.5)))
    assert at(x[1], 0.1, 0.052) == about(0.052)
    with pytest.raises(ValueError, match="outside"):
        at(x[1], 0.1, 0.048)


def test_reactions_balance_the_load_where_an_arc_is_tall(gmsh):
    parent = meshed(gmsh, lambda occ: occ.addDisk(0, 0, 0, 1, 0.5), 0.25, Algorithm=6)
    with warns("turns steadily"):
        problem = supported(ba.alfeld_split(parent, curved=True))
    area = ba.assemble_scalar(1 * dx(problem.solve().function_space.mesh))
    assert problem.reaction(problem.bcs[0]) == about(-area, 1e-10)


def test_two_supports_share_the_rim_of_degree_two_better_as_it_is_refined():
    x, cells = disc_arrays(12)
    angles = np.arctan2(x[:, 1], x[:, 0]) % (2 * np.pi)
    angles = np.interp(angles, [0, np.pi / 2, 2 * np.pi], [0, 1.3, 2 * np.pi])
    x = np.hypot(*x.T)[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    msh, errors = ba.alfeld_split(raised(x, cells, [(1, (0, 0))], 2)), []
    for level in msh, ba.refine(ba.refine(ba.refine(msh))):
        V = space(level, degree=5)
        arc = facets(
            level,
            lambda x: (
                (np.hypot(x[0], x[1]) > 0.99)
                & (np.abs(np.arctan2(x[1], x[0]) - 0.65) < 0.65 + 1e-9)
            ),
        )
        bcs = [ba.dirichletbc(V, orders=(0,)), ba.dirichletbc(V, orders=(0,), facets=arc)]
        problem = plate(V, bcs, nu=0.3)
        problem.solve()
        forces = [problem.reaction(bc) for bc in bcs]
        assert sum(forces) == about(-ba.assemble_scalar(1 * dx(level)), 1e-10)
        errors.append(abs(forces[1] + 0.65))
    assert errors[1] < errors[0] / 2
