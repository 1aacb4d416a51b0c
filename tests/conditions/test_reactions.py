"""Reactions, against statics and closed forms."""

import basix.ufl
import numpy as np
import pytest
import ufl
from problems import about, ba, bending, cube, fem, mesh, mixed, plane, plate, space
from shapes import round_plate
from ufl import dx, grad, inner

pytestmark = pytest.mark.parallel


def test_a_propped_cantilever():
    V = space(msh := cube(1, 3), degree=4)
    wall = ba.dirichletbc(V, orders=(0, 1), facets=plane(msh, 0, 0))
    prop, load = ba.point_support(V, [1.0]), fem.Constant(msh, 1.0)
    problem = plate(V, [wall, prop], load)
    with pytest.raises(ValueError, match="solve"):
        problem.reaction(wall)
    problem.solve()
    load.value = 7  # which the reactions of that solve do not see
    x = ufl.SpatialCoordinate(msh)[0]
    found = [problem.reaction(wall), problem.reaction(prop), problem.reaction(wall, x)]
    assert found == about([-5 / 8, -3 / 8, -1 / 8], rel=1e-11)
    with pytest.raises(ValueError, match="not one of the problem's"):
        problem.reaction(ba.point_support(V, [1.0]))


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("tdim", [2, 3])
def test_reactions_balance_the_load(tdim, nonlinear):
    V = space(msh := cube(tdim, 4 if tdim == 2 else 2))
    x, w, v = ufl.SpatialCoordinate(msh), fem.Function(V), ufl.TestFunction(V)
    bcs = [
        ba.dirichletbc(V, 0.01 * x[1], orders=(0, 1), facets=plane(msh, 0, 0)),
        ba.dirichletbc(V, orders=(0,), facets=plane(msh, 1, 0)),
        ba.dirichletbc(V, orders=(0,), facets=plane(msh, 0, 0.5)),
        ba.point_support(V, [(1,) * tdim], -0.02),
    ]
    options = {"bcs": bcs, "point_loads": [((0.3,) * tdim, 2.0)]}
    if nonlinear:
        F = ((1 + 100 * w**2) * bending(w, v, 0.3) - (1 + x[0]) * v) * dx
        problem = ba.NonlinearProblem(F, w, **options)
    else:
        problem = plate(V, load=1 + x[0], nu=0.3, **options)
    problem.solve()
    for motion, load in (1, 3.5), (x[0], 5 / 6 + 0.6), (x[1], 0.75 + 0.6):
        assert sum(problem.reaction(bc, motion) for bc in bcs) == about(-load, rel=1e-10)


def test_the_later_support_carries_a_shared_vertex():
    """Each corner of a simply supported square is held down by 0.065 (Timoshenko, nu = 0.3)."""
    V = space(cube(2, 8), degree=6)
    edges, corner = ba.dirichletbc(V, orders=(0,)), ba.point_support(V, [(0, 0)])
    first, last = plate(V, [corner, edges], nu=0.3), plate(V, [edges, corner], nu=0.3)
    first.solve(), last.solve()
    assert first.reaction(corner) == pytest.approx(0, abs=1e-13)
    assert last.reaction(corner) == pytest.approx(0.065, abs=0.002)
    assert last.reaction(corner) + last.reaction(edges) == about(-1, rel=1e-11)


def test_the_rim_of_a_clamped_disc():
    V = space(round_plate(12), degree=5)
    rim = ba.dirichletbc(V, orders=(0, 1))
    (problem := plate(V, [rim], nu=0.3)).solve()
    assert problem.reaction(rim) == about(-np.pi, rel=1e-11)
    assert problem.reaction(rim, {1: 1}) == about(2 * np.pi / 8, rel=1e-10)


def test_vectors_and_stock_conditions():
    msh = cube(2, 3)
    W = mixed(msh, ba.element("triangle", 1, shape=(2,)), basix.ufl.element("P", "triangle", 2))
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    left = plane(msh, 0, 0)
    msh.topology.create_connectivity(1, 2)
    sides = mesh.exterior_facet_indices(msh.topology)
    stock = [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(W.sub(1), 1, f), W.sub(1))
        for f in (sides, left)
    ]
    wall = ba.dirichletbc(W.sub(0), orders=(0,), facets=left)
    L = inner(ufl.as_vector([1, 2, 3]), v) * dx
    (problem := ba.LinearProblem(inner(grad(u), grad(v)) * dx, L, bcs=[*stock, wall])).solve()
    assert problem.reaction(wall, (0, 1)) == about(-2)
    assert problem.reaction(stock[0]) + problem.reaction(stock[1]) == about(-3)
    assert problem.reaction(stock[1]) == about(-3 / 4, rel=0.05)
    with pytest.raises(ValueError, match="shape"):
        problem.reaction(wall)
