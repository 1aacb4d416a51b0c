"""Bounds on the solution, against closed forms."""

import basix.ufl
import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from problems import (
    about,
    at,
    ba,
    bending,
    clamped,
    comm,
    cube,
    energy,
    factorisations,
    fem,
    mesh,
    mixed,
    norm,
    plane,
    plate,
    space,
)
from scipy.optimize import fsolve
from shapes import round_plate
from ufl import dx

pytestmark = pytest.mark.parallel


def pressed(V, load, bounds, **options):
    w, v = fem.Function(V), ufl.TestFunction(V)
    return ba.NonlinearProblem(
        (bending(w, v) - load * v) * dx, w, bcs=clamped(V), bounds=bounds, **options
    )


@pytest.mark.parametrize("unit", [1, 1e-12, 1e9])
@pytest.mark.parametrize("kind", [None, "vinewtonrsls", "vinewtonssls"])
def test_a_beam_that_lies_down(kind, unit):
    """It lifts off at a = (72 gap / load)^(1/4) from each wall."""
    V, a = space(msh := cube(1, 32), degree=4), 0.25
    gap = fem.Constant(msh, unit * a**4 / 72)
    problem = pressed(V, -unit, (-gap, None), petsc_options=kind and {"snes_type": kind})
    s = 0.1 / a
    assert at(problem.solve(), 0.1) / gap.value == about(
        -(6 * s**2 - 8 * s**3 + 3 * s**4), rel=3e-3
    )
    assert at(problem.u, 0.5) == pytest.approx(-gap.value, rel=1e-12, abs=0)
    assert problem.reaction(problem.bcs[0]) == pytest.approx(2 * unit * 2 * a / 3, rel=3e-3, abs=0)
    gap.value = unit
    assert at(problem.solve(), 0.5) == pytest.approx(-unit / 384, rel=1e-10, abs=0)


def test_a_clamped_disc_on_a_floor():
    """Outside the radius b it is r^4 / 64 plus a sum of 1, r^2, log r and r^2 log r."""
    gap = 0.002

    def terms(r):
        log = np.log(r)
        return np.array([
            [r**4 / 64, 1, r**2, log, r**2 * log],
            [r**3 / 16, 0, 2 * r, 1 / r, r * (2 * log + 1)],
            [3 * r**2 / 16, 0, 2, -1 / r**2, 2 * log + 3],
        ])  # fmt: skip

    def misfit(z):
        return np.r_[terms(1)[:2], terms(z[0])] @ np.r_[1, z[1:]] - [0, 0, gap, 0, 0]

    amounts = np.r_[1, fsolve(misfit, [0.3, 0, 0, 0, 0])[1:]]
    w = pressed(space(ba.refine(round_plate(48)), degree=4), 1, (None, gap)).solve()
    assert at(w, 0, 0) == about(gap, rel=1e-12)
    assert at(w, 0.42, 0.56) == about(terms(0.7)[0] @ amounts, rel=1e-3)


@pytest.mark.parametrize(("tdim", "n"), [(1, 400), (2, 12), (2, 32)])
def test_a_floor_takes_few_factorisations(tdim, n):
    V = space(msh := cube(tdim, n))
    problem = pressed(V, load := fem.Constant(msh, -5.0), (-2e-3, None))
    assert factorisations(problem) <= 30
    assert factorisations(problem) == 0 and problem.solver.getIterationNumber() == 0
    load.value *= 1.001
    assert factorisations(problem) <= 6
    assert at(problem.u, *[0.5] * tdim) == about(-2e-3, rel=1e-2)  # it presses only on a ring


@pytest.mark.parametrize("way", ["an option", "vinewtonssls", "by hand"])
def test_bounds_hold_whatever_the_solver(way):
    V = space(cube(2, 8), degree=5)
    options = {"snes_error_if_not_converged": True, "ksp_error_if_not_converged": True}
    if way == "by hand":  # on the SNES, where every free DOF has bounds
        problem = pressed(V, -5, None, petsc_options=options | {"snes_type": "vinewtonrsls"})
        lower, upper = problem.x.duplicate(), problem.x.duplicate()
        lower.set(0), upper.set(0)
        problem.solver.setVariableBounds(lower, upper)
        assert norm(problem.solve()) == 0 == norm(problem.solve())
        return
    options |= {"snes_type": way} if way == "vinewtonssls" else {}
    w = pressed(V, -5, (-2e-3, None), petsc_options=options).solve()
    assert at(w, 0.5, 0.5) == about(-2e-3, rel=1e-12)
    assert norm(w - pressed(V, -5, (-2e-3, None)).solve()) < 1e-10 * norm(w)


def test_a_slab_that_rests_on_three_vertices_of_a_dome():
    V = space(msh := cube(2, 8))
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    dome, weight = -0.16 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2), fem.Constant(msh, 0.064)

    def slab(springs):
        w = fem.Function(V)
        F = (bending(w, v, 0.3) + (springs * w + weight) * v) * dx
        return ba.NonlinearProblem(F, w, bounds=(dome, None), point_loads=[((0.33, 0.6), -8e-3)])

    problem = slab(0)
    assert at(problem.solve(), 0, 0) == about(at(slab(1e-7).solve(), 0, 0), rel=1e-5)
    weight.value = -1
    with pytest.raises(ba.SingularError, match="lift it off"):
        problem.solve()


def test_an_obstacle_in_3d_and_bounds_that_are_not_met():
    V = space(msh := cube(3, 2))
    x, free = ufl.SpatialCoordinate(msh), plate(V, clamped(V)).solve()
    assert at(pressed(V, 1, (-1, 1e-3 * x[0])).solve(), 0.5, 0.5, 0.5) == about(5e-4)
    assert norm(pressed(V, 1, (-1, 1)).solve() - free) < 1e-10 * norm(free)


@pytest.mark.parametrize("way", ["list", "vector", "blocks"])
def test_one_field_of_several(way):
    V, Q = space(msh := cube(1, 16)), fem.functionspace(msh, basix.ufl.element("P", "interval", 1))
    if way == "blocks":
        unknown = w, p = [fem.Function(V), fem.Function(Q)]
        (v, q), bcs = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q)), clamped(V)
    else:
        unknown = fem.Function(W := mixed(msh, V.ufl_element(), Q.ufl_element()))
        (w, p), (v, q), bcs = ufl.split(unknown), ufl.TestFunctions(W), clamped(W.sub(0))
    F = (bending(w, v) - v + (p + p**3 - 10) * q) * dx
    upper = ufl.as_vector([1e-3, np.inf]) if way == "vector" else [1e-3, None]
    ba.NonlinearProblem(F, unknown, bcs=bcs, bounds=(None, upper)).solve()
    assert norm(w - pressed(V, 1, (None, 1e-3)).solve()) < 1e-13 and norm(p - 2) < 1e-10
    ba.NonlinearProblem(F, unknown, bcs=bcs, bounds=(None, [None, 1.5])).solve()
    assert at(w, 0.5) == about(1 / 384) and norm(p - 1.5) < 1e-13


def test_petscs_own_solver_without_bounds():
    V = space(cube(2, 4))
    w = pressed(V, 1, None, petsc_options={"snes_type": "vinewtonrsls"}).solve()
    assert norm(w - plate(V, clamped(V)).solve()) < 1e-13


BAD = {
    "The bounds cross": ((0, -1), {}),
    "A support holds the value 0": ((0.1, None), {}),
    "is NaN": ((np.nan, None), {}),
    "must be a pair": (0, {}),
    "has 2 entries": (([0, 0], None), {}),
    "ignores bounds": ((0, None), {"petsc_options": {"snes_type": "newtonls"}}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_bounds(message):
    bounds, options = BAD[message]
    with pytest.raises((ValueError, TypeError), match=message):
        pressed(space(cube(2, 2)), 1, bounds, **options).solve()


@pytest.mark.parametrize("far", [1e10, 1e20, PETSc.INFINITY])
def test_a_huge_number_is_no_bound_and_hides_no_contradiction(far):
    V = space(msh := cube(2, 4))
    x = ufl.SpatialCoordinate(msh)

    def left(near, far):
        return ufl.conditional(x[0] < 0.3, near, far)

    w = pressed(V, 1, (-far, left(1e-4, far))).solve()
    assert norm(w - pressed(V, 1, (None, left(1e-4, 1))).solve()) < 1e-15
    for message, bounds in [
        ("A support holds", (1e-4, far)),
        ("A support holds", (left(1e-4, -far), None)),
        ("The bounds cross", (left(0, -far), left(-1e-4, far))),
    ]:
        with pytest.raises(ValueError, match=message):
            pressed(V, 1, bounds).solve()


def test_a_bound_may_touch_a_support_to_round_off():
    V = space(msh := cube(1, 8))
    x = ufl.SpatialCoordinate(msh)
    assert at(pressed(V, -1, (ufl.sin(np.pi * x[0]), None)).solve(), 0.125) >= np.sin(np.pi / 8)


def test_a_function_that_holds_infinity():
    V = space(msh := cube(2, 2))
    ceiling = fem.Function(fem.functionspace(msh, ("P", 1)))
    ceiling.interpolate(lambda x: np.where(x[0] < 0.3, 1, np.inf))
    with pytest.raises(ValueError, match="a large number"):
        pressed(V, 1, (None, ceiling)).solve()


@pytest.mark.parametrize("bounds", [(0, None), (0, 0)])
@pytest.mark.parametrize("tdim", [1, 2])
def test_a_plate_that_lies_flat_on_its_floor(tdim, bounds):
    problem = pressed(space(cube(tdim, 8)), -1, bounds)
    assert at(problem.solve(), *[0.25] * tdim) == pytest.approx(0, abs=1e-18)
    assert norm(problem.u) < 1e-5


@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_stepped_bound_holds_on_both_sides_of_its_step(sign, smooth):
    msh = cube(2, 4)
    step = fem.Function(fem.functionspace(msh.parent, ("DG", 0)))
    step.interpolate(lambda x: sign * np.where(x[0] < 0.5, 1.0, 2.0))
    V = space(msh) if smooth else fem.functionspace(msh, ("P", 3))
    w, v = fem.Function(V), ufl.TestFunction(V)
    F = ((w - 10 * sign) * v + 1e-2 * (bending(w, v) if smooth else energy(w, v, 1))) * dx
    ba.NonlinearProblem(F, w, bounds=(None, step) if sign > 0 else (step, None)).solve()
    for y in np.linspace(0, 1, 5):
        assert at(w, 0.5, y) == about(sign)


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.parametrize("is_hinged", [True, False])
@pytest.mark.parametrize("tdim", [1, 2])
def test_a_plate_that_only_its_floor_holds(tdim, is_hinged, unit):
    V = space(msh := cube(tdim, 8), degree=4)
    w, v = fem.Function(V), ufl.TestFunction(V)
    hinge = mesh.locate_entities_boundary(msh, tdim - 1, lambda x: np.isclose(x[0], 0))
    bcs = [ba.dirichletbc(V, facets=hinge, orders=(0,))] if is_hinged else []
    F = (bending(w, v) + unit * v) * dx
    problem = ba.NonlinearProblem(F, w, bcs=bcs, bounds=(-0.05 * unit, None))
    assert at(problem.solve(), *[1] * tdim) == about(-0.05 * unit)
    if is_hinged:  # it tilts, and sags as a simply supported span
        assert at(w, *[0.5] * tdim) == about(-(0.025 + 5 / 384) * unit, rel=1e-3)


@pytest.mark.parametrize(("cells", "contrast"), [(256, 1e6), (16, 1e12)])
def test_a_stiff_part_comes_off_its_obstacle(cells, contrast):
    """The last digit of its deflection is worth more than the force that lifts it."""
    V = space(msh := cube(1, cells))
    w, v, load = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    stiffness = ufl.conditional(ufl.SpatialCoordinate(msh)[0] > 0.5, contrast, 1)
    root = ba.dirichletbc(V, orders=(0, 1), facets=plane(msh, 0, 0))
    F = (stiffness * bending(w, v) - load * v) * dx
    problem = ba.NonlinearProblem(F, w, bcs=[root], bounds=(-0.01, None))
    for load.value in -1, -0.05, -1, 1:
        tip = load.value * (15 + 1 / contrast) / 128
        assert at(problem.solve(), 1) == about(max(tip, -0.01), 1e-9)


def test_each_guess_picks_the_wall_that_a_beam_buckles_against():
    V = space(msh := cube(1, 16))
    w, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    F = (bending(w, v) - 12 * energy(w, v, 1)) * dx
    problem = ba.NonlinearProblem(F, w, bcs=clamped(V, 1), bounds=(-0.1, 0.1))
    for side in 0.1, -0.1, 0.1:
        ba.interpolate(w, side * ufl.sin(np.pi * x[0]))
        assert at(problem.solve(), 0.5) == about(side, 1e-12)


def test_a_floor_that_is_taken_far_away():
    V = space(msh := cube(1, 8), degree=4)
    floor = fem.Constant(msh, 0.0)
    problem = pressed(V, -1, (floor, None))
    for floor.value in -1e-3, -1e300, -1e-3, -np.inf:
        assert at(problem.solve(), 0.5) == about(max(floor.value, -1 / 384), 1e-10)


def test_a_load_that_lifts_a_resting_body_off_is_named_as_the_cause():
    msh = ba.alfeld_split(mesh.create_unit_interval(comm, 8), periods=[1])
    w, load, x = fem.Function(space(msh)), fem.Constant(msh, -1.0), ufl.SpatialCoordinate(msh)
    v = ufl.TestFunction(w.function_space)
    floor = 0.01 * ufl.cos(2 * np.pi * x[0])
    problem = ba.NonlinearProblem((bending(w, v) - load * v) * dx, w, bounds=(floor, None))
    assert at(problem.solve(), 0.5) == about(0.01 - 1 / 384, 1e-10)
    load.value = 1
    with pytest.raises(ba.SingularError, match="lift it off"):
        problem.solve()


def test_a_loose_tolerance_lets_a_rough_jacobian_stop_in_time():
    V = space(cube(1, 8), degree=4)
    w, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    options = {"snes_rtol": 1e-2, "snes_max_it": 12}
    F, J = (bending(w, v) + v) * dx, 2 * bending(u, v) * dx
    problem = ba.NonlinearProblem(F, w, J=J, bcs=clamped(V), bounds=(-1, 1), petsc_options=options)
    assert at(problem.solve(), 0.5) == about(-1 / 384, 0.1)


@pytest.mark.parametrize("kind", ["vinewtonrsls", "vinewtonssls"])
def test_petscs_methods_go_on_after_a_solve_that_fails(kind):
    V = space(msh := cube(1, 8), degree=4)
    load = fem.Constant(msh, np.nan)
    problem = pressed(V, load, (-1, 1), petsc_options={"snes_type": kind})
    with pytest.raises(RuntimeError, match="not finite"):
        problem.solve()
    load.value = 1
    assert at(problem.solve(), 0.5) == about(1 / 384, 1e-10)


def test_a_beam_that_is_unloaded_onto_its_floor():
    """Every force is then round-off, and so must not keep the active set changing."""
    V = space(msh := cube(1, 100))
    w, v, load = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 1.0)
    half = ufl.conditional(ufl.SpatialCoordinate(msh)[0] > 0.5, load, 0)
    root = ba.dirichletbc(V, orders=(0, 1), facets=plane(msh, 0, 0))
    problem = ba.NonlinearProblem((bending(w, v) - half * v) * dx, w, bcs=[root], bounds=(0, 1e-4))
    problem.solve()
    load.value = 0
    assert factorisations(problem) < 30 and norm(w) < 1e-20
