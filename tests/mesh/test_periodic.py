"""Periodic sides."""

import basix.ufl
import numpy as np
import pytest
import ufl
from problems import (
    about,
    arrays,
    at,
    ba,
    bending,
    clamped,
    comm,
    energy,
    fem,
    mesh,
    mesh_from,
    mixed,
    norm,
    on,
    randomise,
    space,
    unit_mesh,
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
    with pytest.raises(NotImplementedError, match="cannot be periodic"):
        ba.assemble_vector(ufl.TestFunction(fem.functionspace(msh, ("RT", 1)))[0] * dx)
    with pytest.raises(NotImplementedError, match="dP"):
        ba.assemble_scalar(1 * ufl.dP(msh))
    with pytest.raises(ValueError, match="no boundary"):
        clamped(space(msh))
    with pytest.raises(ValueError, match="independent vectors"):
        ba.alfeld_split(msh.parent, periods=(1, 0))
    assert ba.assemble_vector(
        ufl.TestFunction(fem.functionspace(msh, ("DG", 0))) * dx
    ).sum() == about(1.02)


def waves(msh):
    """A function that has the periods of `periodic_cell`, and no symmetry."""
    tdim = msh.topology.dim
    inverse = ufl.as_matrix(np.linalg.inv(SHEAR[:tdim, :tdim]).T.tolist())
    phases = 2 * np.pi * inverse * ufl.SpatialCoordinate(msh)
    return np.prod([2 + ufl.sin(phases[i] + 1 + i) for i in range(tdim)])


@pytest.mark.parametrize(("tdim", "n", "degree"), [(1, 3, 4), (2, 1, 3), (2, 3, 4), (3, 2, 3)])
def test_lagrange_fields_are_continuous_across_periodic_sides(tdim, n, degree):
    msh = periodic_cell(tdim, n)
    msh = ba.refine(msh, mesh.locate_entities(msh, tdim, lambda x: x[0] < 0.8)[:2])
    u = fem.Function(fem.functionspace(msh, ("P", degree, (2,))))
    randomise(u)
    assert ba.assemble_scalar(ufl.jump(u[0]) ** 2 * ufl.dS) < 1e-20 * norm(u) ** 2
    for axis, period in enumerate(msh.periods):
        points = np.random.default_rng(0).random((30, tdim)) * (np.arange(tdim) != axis)
        here, there = (ba.evaluate(u, points @ msh.periods + shift) for shift in (0, period))
        assert here == pytest.approx(there, abs=1e-10)
    ba.interpolate(
        u, ufl.SpatialCoordinate(msh)[0] * ufl.as_vector([1, 2])
    )  # which is not periodic
    assert at(u, *msh.periods[0]) == about([1, 2])


def test_the_dimension_of_lagrange_spaces_on_the_torus():
    assert ba.num_dofs(fem.functionspace(periodic_cell(2, 3), ("P", 2))) == 9 * (3 + 9)


@pytest.mark.parametrize("way", ["alone", "mixed", "blocks"])
def test_a_potential_between_two_dielectrics(way):
    """The mean field is 1, so it is 3/2 and 1/2 in the layers. One image of a corner is earthed."""
    msh = ba.alfeld_split(unit_mesh(comm, 2, 4), periods=np.eye(2))
    x, elements = (
        ufl.SpatialCoordinate(msh),
        [basix.ufl.element("P", "triangle", 2), ba.element("triangle", 1)],
    )
    spaces = [fem.functionspace(msh, element) for element in elements]
    W = {
        "alone": spaces[0],
        "mixed": mixed(msh, *elements),
        "blocks": ufl.MixedFunctionSpace(*spaces),
    }[way]
    (phi, *u), (psi, *v) = (
        [f(W)] if way == "alone" else g(W)
        for f, g in [(ufl.TrialFunction, ufl.TrialFunctions), (ufl.TestFunction, ufl.TestFunctions)]
    )
    eps = ufl.conditional(x[0] < 0.5, 1, 3)
    a = eps * energy(phi, psi, 1) * dx + sum(
        ((u - phi) * v + bending(u, v)) * dx for u, v in zip(u, v, strict=True)
    )
    earth, value = W.sub(0) if way == "mixed" else spaces[0], fem.Constant(msh, 0.0)
    corner = mesh.locate_entities(msh, 0, lambda x: x[0] + x[1] > 2 - 1e-9)
    msh.topology.create_connectivity(0, 2)
    bc = fem.dirichletbc(value, fem.locate_dofs_topological(earth, 0, corner), earth)
    problem = ba.LinearProblem(
        a,
        -eps * psi.dx(0) * dx + psi * dx,
        bcs=[bc],
        point_loads=[((0, 0), {"alone": -1, "mixed": (-1, 0), "blocks": [-1, 0]}[way])],
    )
    problem.solve()
    assert problem.reaction(bc) == pytest.approx(0, abs=1e-10)
    problem = ba.LinearProblem(a, -eps * psi.dx(0) * dx, bcs=[bc])
    for value.value in 0, -7:
        found = problem.solve()
        found = found if way == "alone" else found[0]
        assert ba.evaluate(found, [(0, 0), (0.5, 0.3), (1, 0.6)]) == pytest.approx(
            value.value + np.array([0, 0.25, 0]), abs=1e-11
        )


@pytest.mark.parametrize(("tdim", "n"), [(1, 8), (2, 4)])
def test_interior_penalty_converges_across_the_period(tdim, n):
    msh, errors = periodic_cell(tdim, n), []
    for _ in range(2):
        V = fem.functionspace(msh := ba.refine(msh), ("DG", 2))
        u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), waves(msh)
        normal, h = ufl.FacetNormal(msh), ufl.avg(ufl.CellDiameter(msh))
        fluxes = sum(
            ufl.inner(ufl.avg(ufl.grad(f)), ufl.jump(g, normal)) for f, g in [(u, v), (v, u)]
        )
        a = (energy(u, v, 1) + u * v) * dx + (100 / h * ufl.jump(u) * ufl.jump(v) - fluxes) * ufl.dS
        load = exact - ufl.div(ufl.grad(exact))
        errors.append(norm(ba.LinearProblem(a, load * v * dx).solve() - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize("tdim", [1, 2, 3])
def test_a_tag_on_either_periodic_side_counts_once(tdim):
    parent = unit_mesh(comm, tdim, 4)
    msh = ba.alfeld_split(parent, periods=np.eye(tdim)[:1])
    x = ufl.SpatialCoordinate(msh)[0]
    for marker in on(0, 0), on(0, 1), lambda x: on(0, 0)(x) | on(0, 1)(x):
        tags = mesh.meshtags(parent, tdim - 1, mesh.locate_entities(parent, tdim - 1, marker), 1)
        dS = ufl.dS(1, subdomain_data=ba.transfer_meshtags(msh, tags))
        assert ba.assemble_scalar(ufl.jump(x, ufl.FacetNormal(msh))[0] * dS) == about(1, 1e-12)
    on_parent = fem.Function(fem.functionspace(parent, ("P", 1)))
    ba.interpolate(on_parent, x)
    assert ba.assemble_scalar(on_parent * dx(msh)) == about(0.5, 1e-12)


def test_a_bound_on_a_periodic_lagrange_field():
    msh = ba.alfeld_split(unit_mesh(comm, 1, 8), periods=[1])
    V, x = fem.functionspace(msh, ("P", 2)), ufl.SpatialCoordinate(msh)[0]
    w, v = fem.Function(V), ufl.TestFunction(V)
    floor = ufl.conditional(x > 0.99, 0, -1)
    ba.NonlinearProblem((energy(w, v, 1) + v) * dx, w, bounds=(floor, None)).solve()
    assert ba.evaluate(w, [0, 0.5]) == pytest.approx([0, -1 / 8], abs=1e-12)


@pytest.mark.parametrize("width", [0.02, 0])
def test_a_narrow_slot_may_cross_a_periodic_side(width):
    """Its far bank is no side that lacks a match. Moved along the period, it is the same plate."""

    def frequency(columns):
        heights = [0, 0.25, 0.5 - width / 2, 0.5 + width / 2, 0.75, 1]
        x = np.array([(i / 4, y) for y in heights for i in range(5)])
        squares = [
            5 * j + i for j in range(5) for i in range(4) if j != 2 or (width and i not in columns)
        ]
        cells = np.array([[k, k + step, k + 6] for k in squares for step in (1, 5)])
        if not width:  # a slit, whose banks share only the vertices outside it
            for i in range(5):
                if not {(i - 1) % 4, i % 4} <= set(columns):
                    cells[cells == 15 + i] = 10 + i
        used, cells = np.unique(cells, return_inverse=True)
        V = space(ba.alfeld_split(mesh_from(x[used], cells.reshape(-1, 3)), periods=np.eye(2)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return ba.EigenProblem(bending(u, v) * dx, u * v * dx).solve(2)[0][1]

    assert frequency([3, 0]) == about(frequency([1, 2]), 1e-8)
    assert frequency([3, 0]) < 0.9 * (2 * np.pi) ** 4
