"""Problems on meshes with hinges and with joints between materials."""

import numpy as np
import pytest
import ufl
from formulas import hinged_levy
from problems import (
    about,
    arrays,
    at,
    ba,
    bending,
    clamped,
    comm,
    disc_arrays,
    energy,
    facets,
    fem,
    mesh,
    mesh_from,
    norm,
    on,
    plane,
    plate,
    polynomial,
    space,
    unit_mesh,
    warns,
    with_seams,
)
from shapes import circle
from ufl import dx, grad, inner

pytestmark = pytest.mark.parallel


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


@pytest.mark.parametrize(
    ("tdim", "smoothness", "order"),
    [(1, 2, 0), (2, 1, 0), (2, 2, 0), (2, 2, 1), (2, 2, 2), (3, 1, 0), (3, 1, 1)],
)
def test_a_solution_that_is_polynomial_on_each_side_is_exact(tdim, smoothness, order):
    """Two slanted seams cross, and meet a boundary that has data."""
    x, cells = arrays(tdim, 2)
    shear = np.array([[1, 0.2, 0], [0.4, 1.1, 0.1], [0.1, -0.2, 0.9]])[:tdim, :tdim]
    levels = [
        lambda x, row=row: sum(c * x[i] for i, c in enumerate(row)) - 0.5
        for row in np.linalg.inv(shear).T[:2]
    ]
    parent = mesh_from(x @ shear, cells)
    planes = [facets(parent, lambda x, level=level: np.abs(level(x)) < 1e-9) for level in levels]
    msh = ba.alfeld_split(parent, seams={order: np.concatenate(planes)})
    V, x, m = space(msh, smoothness), ufl.SpatialCoordinate(msh), smoothness + 1
    degree = V.ufl_element().embedded_superdegree
    exact = polynomial(msh, degree)
    for level in levels:
        fold = level(x) ** (order + 1) * polynomial(msh, degree - order - 1)
        exact += ufl.conditional(level(x) > 0, fold, 0)
    u, v = arguments(V)
    a, L = (energy(w, v, m) * dx + w * v * dx for w in (u, exact))
    bcs = [ba.dirichletbc(V, exact, orders=range(m))]
    with warns(None):
        assert norm(ba.LinearProblem(a, L, bcs=bcs).solve() - exact) < 1e-10 * norm(exact)


def hinged_plate(msh, tags, spring, degree, **options):
    V, n, x = space(msh, 1, degree), ufl.FacetNormal(msh), ufl.SpatialCoordinate(msh)
    u, v = arguments(V)
    a = bending(u, v, 0.3) * dx
    if spring:
        dS = ufl.dS(1, subdomain_data=ba.transfer_meshtags(msh, tags))
        a += spring * ufl.jump(grad(u), n) * ufl.jump(grad(v), n) * dS
    bcs = [ba.dirichletbc(V, orders=(0,)), ba.dirichletbc(V, orders=(1,), facets=plane(msh, 1, 0))]
    return ba.LinearProblem(a, ufl.sin(np.pi * x[0]) * v * dx, bcs=bcs, **options)


@pytest.mark.parametrize("spring", [0, 5])
def test_levys_hinged_plate(spring):
    parent = unit_mesh(comm, 2, 12)
    hinge = facets(parent, on(1, 0.25))
    msh, tags = ba.alfeld_split(parent, seams={0: hinge}), mesh.meshtags(parent, 1, hinge, 1)
    heights, errors = np.array([0.125, 0.25, 0.5, 0.75]), []
    exact = [hinged_levy(y, 0.25, spring, 0.3) for y in heights]
    for level in ba.refine(msh), ba.refine(ba.refine(msh)):
        w = hinged_plate(level, tags, spring, 3).solve()
        errors.append(np.abs(ba.evaluate(w, np.c_[0.5 + 0 * heights, heights]) / exact - 1).max())
    assert errors[1] < min(errors[0] / 14, 1e-4)

    problem = hinged_plate(ba.refine(msh), tags, spring, 5, multigrid=True)
    assert at(problem.solve(), 0.5, 0.25) == about(exact[1], 1e-9)
    assert problem.iterations < 30
    assert problem.reaction(problem.bcs[0]) == about(-2 / np.pi, 1e-9)


def test_a_strip_of_two_materials_in_shear():
    parent = mesh.create_rectangle(comm, [[0, -1], [0.1, 1]], [1, 40])
    msh = with_seams(parent, {1: on(1, 0)}, periods=[(0.1, 0)])
    V, x = space(msh, 1, 7), ufl.SpatialCoordinate(msh)
    u, v = arguments(V)
    mu, length = ufl.conditional(x[1] < 0, 1, 2), ufl.conditional(x[1] < 0, 0.1, 0.2)
    a = mu * (energy(u, v, 1) + length**2 * energy(u, v, 2)) * dx
    bottom = ba.dirichletbc(V, orders=(0,), facets=plane(msh, 1, -1))
    w = ba.LinearProblem(a, v * ufl.ds, bcs=[bottom]).solve()
    assert at(w.dx(1), 0.05, 0) == pytest.approx(0.6000072639, abs=2e-9)
    assert at(w, 0.05, 1) == pytest.approx(1.4800003633, abs=2e-10)


@pytest.mark.parametrize("seams", [{}, {1: on(0, 0.5)}])
@pytest.mark.parametrize("way", ["conditional", "tags", "function"])
def test_two_materials_in_3d_are_exact_with_the_seam_that_a_warning_asks_for(way, seams):
    msh = with_seams(unit_mesh(comm, 3, 2), seams)
    V, x = space(msh), ufl.SpatialCoordinate(msh)
    u, v = arguments(V)
    stiff = mesh.locate_entities(msh, 3, lambda x: x[0] < 0.5 + 1e-9)
    if way == "tags":
        a = bending(u, v) * dx + 9 * bending(u, v) * dx(
            1, subdomain_data=mesh.meshtags(msh, 3, stiff, 1)
        )
    else:
        D = ufl.conditional(x[0] < 0.5, 10, 1)
        if way == "function":
            D = fem.Function(fem.functionspace(msh, ("DG", 0)))
            D.x.array[:], D.x.array[stiff] = 1, 10
        a = D * bending(u, v) * dx
    root = ba.dirichletbc(V, orders=(0, 1), facets=plane(msh, 0, 0))
    L = ufl.conditional(x[0] > 1 - 1e-9, v.dx(0), 0) * ufl.ds
    with warns(None if seams else r"jumps by a factor of 10 .* seams=\{1: facets\}"):
        tip = at(ba.LinearProblem(a, L, bcs=[root]).solve(), 1, 0.5, 0.5)
    assert (tip == about(0.1625, 1e-10)) == bool(seams)


def test_stiffness_that_is_smooth_or_varies_from_cell_to_cell_gets_no_warning():
    msh = ba.alfeld_split(unit_mesh(comm, 2, 6))
    x, rough = ufl.SpatialCoordinate(msh), fem.Function(fem.functionspace(msh, ("DG", 0)))
    steep, step = ufl.exp(9 * x[0]), ufl.conditional(x[0] < 0.5, 10, 1)
    ba.interpolate(rough, steep)
    for smoothness, stiffness, foundation in (
        (2, steep, 1),
        (2, rough, 1),
        (2, 1, step),
        (1, step, 1),
    ):
        V = space(msh, smoothness)
        u, v = arguments(V)
        a = (stiffness * energy(u, v, smoothness + 1) + foundation * u * v) * dx
        with warns(None):
            ba.LinearProblem(a, v * dx, bcs=clamped(V)).solve()


def test_a_flat_joint_keeps_the_rate_of_an_element_that_is_smoother_at_vertices():
    errors = []
    for n in 4, 8:
        msh = with_seams(unit_mesh(comm, 2, n), {2: on(0, 0.5)})
        V, x = space(msh, 2), ufl.SpatialCoordinate(msh)
        u, v = arguments(V)
        exact = ufl.sin(x[0] + 2 * x[1]) * (1 + ufl.max_value(x[0] - 0.5, 0) ** 3)
        a, L = (energy(w, v, 3) * dx for w in (u, exact))
        w = ba.LinearProblem(a, L, bcs=[ba.dirichletbc(V, exact, orders=range(3))]).solve()
        errors.append(norm(grad(grad(grad(w - exact)))))
    degree = V.ufl_element().embedded_superdegree
    assert np.log2(errors[0] / errors[1]) > degree - 2 - 0.2


def beam(hinges, cells=8):
    parent = mesh.create_interval(comm, cells, [0, 4])
    return space(with_seams(parent, {0: lambda x: np.isin(np.round(x[0], 9), hinges)}), 1, 4)


def test_a_gerber_beam_and_the_mechanism_that_a_second_hinge_makes():
    for hinges in [3], [1, 3]:
        V = beam(hinges)
        root = ba.dirichletbc(V, orders=(0, 1), facets=plane(V.mesh, 0, 0))
        problem = plate(V, [root, ba.point_support(V, [4])])
        if len(hinges) == 2:
            with pytest.raises(ba.SingularError):
                problem.solve()
            continue
        assert at(problem.solve(), 3) == about(3**4 / 8 + 0.5 * 3**3 / 3, 1e-11)
        assert [problem.reaction(bc) for bc in problem.bcs] == about([-3.5, -0.5], 1e-11)


def test_a_flap_is_a_mechanism_with_one_rigid_mode():
    V = space(with_seams(unit_mesh(comm, 2, 4), {0: on(0, 0.5)}))
    bcs = [ba.dirichletbc(V, orders=(0, 1), facets=plane(V.mesh, 0, 0))]
    with pytest.raises(ba.SingularError):
        plate(V, bcs).solve()
    u, v = arguments(V)
    values, modes = ba.EigenProblem(bending(u, v) * dx, u * v * dx, bcs=bcs).solve(2)
    assert abs(values[0]) < 1e-9 * values[1]
    assert at(modes[0], 1, 0.3) == about(2 * at(modes[0], 0.75, 0.9), 1e-8)


def test_a_hinge_on_a_support_parts_two_spans():
    V = beam([2])
    w = plate(V, [ba.point_support(V, [0, 2, 4])]).solve()
    assert ba.evaluate(w, [1, 3]) == about(5 * 2**4 / 384, 1e-11)


def test_a_hinge_that_sinks_onto_an_obstacle():
    """The span then has a support at its hinge, and the rest of the obstacle is out of reach."""
    V = beam([2])
    w, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    floor = -0.1 - 5 * abs(x[0] - 2)
    F, bcs = (bending(w, v) + v) * dx, [ba.point_support(V, [0, 4])]
    problem = ba.NonlinearProblem(F, w, bcs=bcs, bounds=(floor, None))
    problem.solve()
    assert ba.evaluate(w, [1, 2]) == about([-0.05 - 5 * 2**4 / 384, -0.1], 1e-10)
    assert problem.reaction(bcs[0]) == about(2, 1e-10)


def test_a_hinge_across_a_round_plate_with_data_on_its_rim():
    angles = 2 * np.pi * np.arange(12) / 12
    x = np.vstack([[0, 0], np.c_[np.cos(angles), np.sin(angles)]])
    parent = mesh_from(x, [[0, 1 + i, 1 + (i + 1) % 12] for i in range(12)])
    msh = ba.refine(with_seams(parent, {0: on(1, 0)}, curved=circle(1)))
    V, x = space(msh, 1, 4), ufl.SpatialCoordinate(msh)
    u, v = arguments(V)
    exact = polynomial(msh, 4) + ufl.conditional(x[1] > 0, x[1] * polynomial(msh, 3), 0)
    a, L = (inner(grad(grad(w)), grad(grad(v))) * dx for w in (u, exact))
    for orders in (0,), (0, 1):
        w = ba.LinearProblem(a, L, bcs=[ba.dirichletbc(V, exact, orders=orders)]).solve()
        assert norm(w - exact) < 1e-10 * norm(exact)


def test_a_support_on_a_seam_cannot_stand_for_a_curve():
    def ring(x):
        return np.isclose(np.hypot(x[0], x[1]), 0.5)

    V = space(with_seams(mesh_from(*disc_arrays(24)), {1: ring}))
    with pytest.raises(NotImplementedError, match="true polygon"):
        ba.dirichletbc(V, orders=(0,), facets=facets(V.mesh, ring), curved=True)


def test_a_soft_band_stands_in_for_a_round_hinge():
    """The warning's remedy. The disc is clamped, and hinged at half its radius.

    With nu = 0 the inner disc is simply supported on a ring that is clamped outside.
    """
    radii, count = [0.25, 0.499, 0.501, 0.75, 1], 96
    angles = 2 * np.pi * np.arange(count) / count
    x = np.vstack([[0, 0], *(r * np.c_[np.cos(angles), np.sin(angles)] for r in radii)])
    here, after = 1 + np.arange(count), 1 + (np.arange(count) + 1) % count
    cells = [np.c_[0 * here, here, after]]
    for k in count * np.arange(len(radii) - 1):
        cells += [
            k + np.c_[here, after, after + count],
            k + np.c_[here, after + count, here + count],
        ]
    msh = ba.alfeld_split(mesh_from(x, np.vstack(cells)), curved=True)
    V, band = space(msh, 1, 4), fem.Function(fem.functionspace(msh, ("DG", 0)))
    band.x.array[:] = 1
    inside = mesh.locate_entities(msh, 2, lambda x: np.abs(np.hypot(x[0], x[1]) - 0.5) < 0.0015)
    band.x.array[inside] = 0.002 * 1e-2
    u, v = arguments(V)
    w = ba.LinearProblem(band * bending(u, v) * dx, v * dx, bcs=clamped(V)).solve()
    # In the ring, w = r^4 / 64 + A + B r^2 + C log r.
    B, C = np.linalg.solve([[2, 1], [2, -4]], [-1 / 16, -3 / 64])
    at_hinge = (0.5**4 - 1) / 64 + B * (0.25 - 1) + C * np.log(0.5)
    assert at(w, 0, 0) == about(at_hinge + 5 * 0.5**4 / 64, 0.02)


def test_only_a_jump_in_the_stiffness_across_a_joint_counts():
    V = space(msh := ba.alfeld_split(unit_mesh(comm, 2, 4)))
    (u, v), x = arguments(V), ufl.SpatialCoordinate(msh)[0]
    step, back = ufl.conditional(x < 0.5, 1, 100), ufl.conditional(x < 0.5, 100, 1)
    for across, along, text in [
        (step, back, "factor of 100"),
        (1, step, None),
        (ufl.conditional(x < 0.5, 1e-6, 1e-6 + (x - 0.5)), 1, None),
        (ufl.conditional(x < 0.5, 0.5 - x, 3 * (x - 0.5)), 1, None),
    ]:
        a = (across * u.dx(0) * v.dx(0) + along * u.dx(1) * v.dx(1)) * dx
        with warns(text):
            ba.LinearProblem(a, v * dx, bcs=clamped(V, 1)).solve()
