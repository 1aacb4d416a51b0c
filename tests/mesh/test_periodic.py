"""Periodic sides."""

import numpy as np
import pytest
import ufl
from problems import (
    about,
    arrays,
    ba,
    bending,
    clamped,
    energy,
    fem,
    mesh,
    mesh_from,
    randomise,
    space,
)
from ufl import dx

pytestmark = pytest.mark.parallel

SHEAR = np.array([[1, 0.2, 0], [0.4, 1.1, 0], [0.1, -0.2, 0.9]])


def periodic_cell(tdim, n, directions=None):
    x, cells = arrays(tdim, n)
    return ba.alfeld_split(
        mesh_from(x @ SHEAR[:tdim, :tdim], cells), periods=list(SHEAR[:tdim, :tdim][:directions])
    )


@pytest.mark.parametrize(
    ("tdim", "n", "smoothness"), [(1, 3, 2), (2, 1, 1), (2, 2, 1), (2, 4, 2), (3, 1, 1), (3, 3, 1)]
)
def test_dimension_on_the_torus(tdim, n, smoothness):
    entities = {1: [1, 1], 2: [1, 3, 2], 3: [1, 7, 12, 6]}[tdim]
    per_entity = [counts[0] for counts in ba.create_element(tdim, smoothness).num_entity_dofs]
    assert ba.num_dofs(space(periodic_cell(tdim, n), smoothness)) == n**tdim * np.dot(
        entities, per_entity
    )


@pytest.mark.parametrize(("tdim", "smoothness"), [(2, 2), (3, 1)])
def test_spaces_are_smooth_across_periodic_sides_through_refinement(tdim, smoothness):
    msh = periodic_cell(tdim, 2)
    for _ in range(3):
        msh = ba.refine(
            msh, mesh.locate_entities(msh, tdim, lambda x: np.linalg.norm(x, axis=0) < 0.8)[:3]
        )
    u = fem.Function(space(msh, smoothness))
    randomise(u)
    for _ in range(smoothness + 1):
        for axis, period in enumerate(msh.periods):
            points = (
                np.random.default_rng(0).random((30, tdim)) * (np.arange(tdim) != axis)
            ) @ msh.periods
            here, there = ba.evaluate(u, points), ba.evaluate(u, points + period)
            assert np.abs(here - there).max() < 1e-9 * np.abs(here).max()
        u = ufl.grad(u)


@pytest.mark.parametrize("directions", [1, 2])
def test_optimal_rate_on_periodic_cells(directions):
    errors = []
    for n in 8, 16:
        V = space(msh := ba.refine(periodic_cell(2, n, directions)), degree=4)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        s, t = (
            2
            * np.pi
            * ufl.as_matrix(np.linalg.inv(SHEAR[:2, :2]).T.tolist())
            * ufl.SpatialCoordinate(msh)
        )
        exact = ufl.sin(s + 1) * ufl.cos(t + 0.3)
        load = ufl.div(ufl.grad(ufl.div(ufl.grad(exact)))) + exact
        bcs = [ba.dirichletbc(V, exact, orders=(0, 1))] if directions == 1 else []
        error = (
            ba.LinearProblem((bending(u, v) + u * v) * dx, load * v * dx, bcs=bcs).solve() - exact
        )
        errors.append(ba.assemble_scalar(energy(error, error, 2) * dx) ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.15)
    assert ba.assemble_scalar(1 * ufl.ds(msh)) == about(
        2 * (2 - directions) * np.linalg.norm(SHEAR[0])
    )


@pytest.mark.parametrize(
    ("shift", "period"),
    [((0, 0.05), (1, 0)), ((-0.01, 0), (1, 0)), ((0, 0), (0.5, 0)), ((0, 0), (1.3, 0))],
)
def test_sides_that_do_not_match(shift, period):
    x, cells = arrays(2, 4)
    x[np.isclose(x, [1, 0.5]).all(axis=1)] += shift
    with pytest.raises(ValueError, match=r"do not match.*vertex \["):
        ba.alfeld_split(mesh_from(x, cells), periods=[period])


def test_what_cannot_be_periodic_is_refused():
    msh = periodic_cell(2, 3)
    with pytest.raises(NotImplementedError, match="only smooth spaces are periodic"):
        ba.assemble_vector(ufl.TestFunction(fem.functionspace(msh, ("P", 1))) * dx)
    with pytest.raises(NotImplementedError, match="dS"):
        ba.assemble_scalar(1 * ufl.dS(msh))
    with pytest.raises(ValueError, match="no boundary"):
        clamped(space(msh))
    with pytest.raises(ValueError, match="independent vectors"):
        ba.alfeld_split(msh.parent, periods=(1, 0))
    assert ba.assemble_vector(
        ufl.TestFunction(fem.functionspace(msh, ("DG", 0))) * dx
    ).sum() == about(1.02)
