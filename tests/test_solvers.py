"""The linear, nonlinear, eigenvalue and multigrid solvers."""

import gc
import resource

import basix.ufl
import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from problems import (
    at,
    ba,
    bending,
    clamped,
    cube,
    disc,
    energy,
    fem,
    hardening_plate,
    norm,
    plane,
    plate,
    space,
    warns,
)
from ufl import div, dx, grad, inner

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "cg", "pc_type": "bjacobi", "ksp_rtol": 1e-6},
    ],
)
def test_petsc_options_are_used_and_leave_no_trace(options):
    V = space(cube(2, 4))
    before = PETSc.Options().getAll()
    problem = plate(V, clamped(V), petsc_options=options, petsc_options_prefix="mine_")
    assert norm(problem.solve() - plate(V, clamped(V)).solve()) < 1e-13
    assert (problem.solver.getType(), problem.solver.getPC().getType()) == (
        options["ksp_type"],
        options["pc_type"],
    )
    assert PETSc.Options().getAll() == before


def test_cholesky_is_used_only_while_the_matrix_is_symmetric():
    V = space(cube(2, 4))
    u, v, wind, x = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        fem.Constant(V.mesh, 0.0),
        ufl.SpatialCoordinate(V.mesh),
    )
    a, exact = (bending(u, v) + wind * u.dx(0) * v) * dx, x[0] ** 3 + x[1]
    problem = ba.LinearProblem(
        a, ufl.replace(a, {u: exact}), bcs=[ba.dirichletbc(V, exact, orders=(0, 1))]
    )
    for wind.value, kind in (0, "cholesky"), (500, "lu"):
        assert norm(problem.solve() - exact) < 1e-12
        assert problem.solver.getPC().getType() == kind


def test_saddle_point():
    msh = cube(2, 4)
    W = fem.functionspace(
        msh,
        basix.ufl.mixed_element(
            [ba.element("triangle", 1), basix.ufl.element("DG", "triangle", 0)]
        ),
    )
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)
    a = (bending(u, v) + p * v + q * u - 1e-6 * p * q) * dx
    exact = ufl.as_vector([x[0] * x[1] ** 2, 2])
    w = ba.LinearProblem(
        a,
        ufl.replace(a, {ufl.TrialFunction(W): exact}),
        bcs=[ba.dirichletbc(W.sub(0), exact[0], orders=(0, 1))],
    ).solve()
    assert norm(w - exact) < 1e-8


@pytest.mark.parametrize("multigrid", [False, True])
@pytest.mark.parametrize("load", [1.0, "balanced"])
@pytest.mark.parametrize("support", ["none", "one hinge", "guided"])
def test_singular_problems_raise(support, load, multigrid):
    V = space(msh := ba.refine(cube(2, 4)))
    bcs = {
        "none": [],
        "one hinge": [ba.dirichletbc(V, orders=(0,), facets=plane(msh, 0, 0))],
        "guided": [ba.dirichletbc(V, orders=(1,))],
    }[support]
    load = ufl.cos(2 * np.pi * ufl.SpatialCoordinate(msh)[1]) if load == "balanced" else load
    problem = plate(V, bcs, load, multigrid=multigrid)
    problem.u.x.array[:] = 7
    with pytest.raises(RuntimeError, match="singular"):
        problem.solve()
    assert (problem.u.x.array == 7).all()


def test_round_off_is_reported():
    """A strain of 3e-10 is added to 1, which leaves it six digits."""
    V = space(cube(1, 8))
    w, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    F = (((1 + w.dx(0)) ** 2 - 1) / 2 - 3e-10 * ufl.exp(x)) * v.dx(0) * dx
    root = ba.dirichletbc(V, orders=(0,), facets=plane(V.mesh, 0, 0))
    with warns("Round-off limits"):
        ba.NonlinearProblem(F, w, bcs=[root]).solve()
    assert at(w, 1) / 3e-10 == pytest.approx(np.e - 1, rel=1e-5)


def test_time_stepping_keeps_its_factorisation_and_its_memory():
    V = space(cube(2, 4))
    u, v, dt = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1e-6)
    bcs = [ba.dirichletbc(V, orders=(0,))]
    (value,), (w,) = ba.EigenProblem(bending(u, v) * dx, u * v * dx, bcs=bcs).solve(1)
    linear = ba.LinearProblem((u * v + dt * bending(u, v)) * dx, w * v * dx, bcs=bcs, u=w)
    z = fem.Function(V)
    nonlinear = ba.NonlinearProblem(((z + z**3 - w) * v + dt * bending(z, v)) * dx, z, bcs=bcs)
    for step in range(1000):
        linear.solve()
        if step % 5 == 0:
            nonlinear.solve()
        if step == 100:
            gc.collect()
            state, memory = linear.A.stateGet(), resident_pages()
    gc.collect()
    assert norm(w) == pytest.approx((1 + 1e-6 * value) ** -1000, rel=1e-9)
    assert linear.A.stateGet() == state
    assert (resident_pages() - memory) * resource.getpagesize() < 2e6
    dt.value, before = 1e-3, norm(w)
    assert norm(linear.solve()) == pytest.approx(before / (1 + 1e-3 * value), rel=1e-9)


def resident_pages():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1])


def test_problems_are_freed():
    def pages_after(count):
        for _ in range(count):
            V = space(cube(2, 6), 2)
            plate(V, clamped(V)).solve()
        gc.collect()
        return resident_pages()

    memory = pages_after(40)
    assert (pages_after(40) - memory) * resource.getpagesize() < 20e6


def test_newton_from_a_stock_guess_and_from_the_solution():
    V = space(cube(2, 8))
    x, w, v = ufl.SpatialCoordinate(V.mesh), fem.Function(V), ufl.TestFunction(V)
    exact = 1 + x[0] ** 2 * x[1]
    F = (bending(w, v) + 100 * (ufl.ln(w) - ufl.ln(exact)) * v) * dx
    problem = ba.NonlinearProblem(F, w, bcs=[ba.dirichletbc(V, exact, orders=(0, 1))])
    w.interpolate(lambda x: 1.2 + np.abs(x[0] - 0.43))  # from zero, the logarithm would fail
    assert problem.solve() is w and norm(w - exact) < 1e-12
    assert norm(problem.solve() - exact) < 1e-12 and problem.solver.getIterationNumber() <= 1


@pytest.mark.parametrize("extra", [{}, {"snes_error_if_not_converged": True}])
def test_newton_failure_raises_and_keeps_u(extra):
    problem = hardening_plate(space(cube(2, 4)), petsc_options={"snes_max_it": 2, **extra})
    problem.u.x.array[:] = 0.5
    with pytest.raises(RuntimeError, match="DIVERGED_MAX_IT"):
        problem.solve()
    assert (problem.u.x.array == 0.5).all()


@pytest.mark.parametrize("kind", ["no solution", "unsupported"])
def test_newton_raises_where_there_is_no_solution(kind):
    V = space(cube(2, 4))
    w, v = fem.Function(V), ufl.TestFunction(V)
    F = (bending(w, v) - (1e4 * ufl.exp(w) if kind == "no solution" else 1) * v) * dx
    with pytest.raises(RuntimeError, match=r"did not converge|singular"):
        ba.NonlinearProblem(F, w, bcs=clamped(V) if kind == "no solution" else []).solve()


def test_clamped_eigenvalues_and_modes():
    V = space(cube(2, 8), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values, modes = ba.EigenProblem(bending(u, v) * dx, u * v * dx, bcs=clamped(V)).solve(3)
    assert values[0] == pytest.approx(1294.93397959, rel=5e-6)
    gram = [[ba.assemble_scalar(a * b * dx) for a in modes] for b in modes]
    np.testing.assert_allclose(gram, np.eye(3), atol=1e-10)
    assert ba.EigenProblem(bending(u, v) * dx, energy(u, v, 1) * dx, bcs=clamped(V)).solve(1)[
        0
    ] == pytest.approx([52.344691168], rel=2e-6)
    # A stiffness with negative eigenvalues
    shifted = ba.EigenProblem(
        (bending(u, v) - 6000 * u * v) * dx, u * v * dx, bcs=clamped(V)
    ).solve(3)[0]
    np.testing.assert_allclose(shifted, values - 6000, rtol=1e-9)


def test_clamped_cube_eigenvalue():
    V = space(cube(3, 4))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    assert ba.EigenProblem(bending(u, v) * dx, u * v * dx, bcs=clamped(V)).solve(1)[
        0
    ] == pytest.approx([2365.5666], rel=5e-3)


def test_free_plate_has_its_rigid_modes():
    V = space(cube(2, 4), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values, _ = ba.EigenProblem(bending(u, v, 0.3) * dx, u * v * dx).solve(6)
    np.testing.assert_allclose(
        np.sqrt(np.abs(values)), [0, 0, 0, 13.468, 19.596, 24.270], atol=1e-3
    )


def test_repeated_eigenvalues_are_all_found():
    V = space(cube(2, 4), degree=5, shape=(2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values, _ = ba.EigenProblem(
        energy(u, v, 2) * dx, inner(u, v) * dx, bcs=[ba.dirichletbc(V, orders=(0,))]
    ).solve(8)
    np.testing.assert_allclose(values / np.pi**4, [4, 4, 25, 25, 25, 25, 64, 64], rtol=1e-3)


def test_shear_buckling_has_an_indefinite_second_form():
    V = space(cube(2, 6), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    shear = (u.dx(0) * v.dx(1) + u.dx(1) * v.dx(0)) * dx
    (load,), _ = ba.EigenProblem(
        bending(u, v) * dx, shear, bcs=[ba.dirichletbc(V, orders=(0,))]
    ).solve(1)
    assert load / np.pi**2 == pytest.approx(9.3245, rel=1e-4)  # the classical coefficient


def test_whole_spectrum_and_bad_eigenproblems():
    V = space(cube(1, 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, m = bending(u, v) * dx, u * v * dx
    values, _ = ba.EigenProblem(a, m, bcs=clamped(V)).solve(4)
    assert ba.EigenProblem(a, m, bcs=clamped(V)).solve(3)[0] == pytest.approx(values[:3])
    assert values[0] == pytest.approx(4.73004074**4, rel=0.02) and (np.diff(values) > 0).all()
    for forms, bcs, count, message in [
        ((a, m), clamped(V), 5, "number of free DOFs, 4"),
        ((a + u.dx(0) * v * dx, m), clamped(V), 1, "symmetric"),
        ((a, -m), clamped(V), 1, "sign of m"),
        ((a, m), [ba.dirichletbc(V, 1, orders=(0,))], 1, "zero data"),
    ]:
        with pytest.raises(ValueError, match=message):
            ba.EigenProblem(*forms, bcs=bcs).solve(count)


@pytest.mark.parametrize(
    ("tdim", "smoothness", "n", "levels", "most"),
    [(1, 1, 4, 3, 20), (2, 1, 4, 4, 20), (2, 2, 4, 3, 20), (3, 1, 2, 2, 20)],
)
def test_multigrid_iterations_are_flat(tdim, smoothness, n, levels, most):
    msh, counts = cube(tdim, n), []
    for _ in range(levels):
        V = space(msh := ba.refine(msh), smoothness)
        a = energy(ufl.TrialFunction(V), v := ufl.TestFunction(V), smoothness + 1) * dx
        iterative, direct = (
            ba.LinearProblem(a, v * dx, bcs=clamped(V, smoothness + 1), multigrid=m)
            for m in (True, False)
        )
        assert norm(iterative.solve() - direct.solve()) < 1e-10 * norm(direct.u)
        counts.append(iterative.iterations)
    assert iterative.solver.getPC().getType() == "mg"
    assert max(counts) <= min(most, counts[0] + 5)


def test_multigrid_with_vectors_mixed_supports_and_local_refinement():
    msh = ba.refine(cube(2, 3, rough=True))
    msh = ba.refine(ba.refine(msh, np.arange(5)))
    V = space(msh, shape=(2,))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    a = (
        inner(ufl.sym(grad(u)), grad(v)) + div(u) * div(v) + 0.01 * (1 + x[0]) * energy(u, v, 2)
    ) * dx
    bcs = [
        ba.dirichletbc(V, (x[1], 0), orders=(0,), facets=plane(msh, 0, 0)),
        ba.dirichletbc(V.sub(1), orders=(1,), facets=plane(msh, 1, 1)),
        ba.point_support(V.sub(0), [(1, 1)]),
    ]
    iterative, direct = (
        ba.LinearProblem(a, v[1] * dx, bcs=bcs, multigrid=m) for m in (True, False)
    )
    assert norm(iterative.solve() - direct.solve()) < 1e-10 * norm(direct.u)
    assert iterative.iterations <= 25


def test_multigrid_on_a_curve_and_on_supports_that_coarse_meshes_lack():
    V = space(ba.refine(ba.refine(disc(24))))
    square = space(ba.refine(ba.refine(cube(2, 2))))
    for W, bc in [
        (V, ba.dirichletbc(V, orders=(0,), curved=True)),
        *((square, ba.point_support(square, [(0, 0), (1, 0), (p, 1)])) for p in (0.25, 0.125)),
    ]:
        assert at(plate(W, [bc], multigrid=True).solve(), 0.5, 0.5) == pytest.approx(
            at(plate(W, [bc]).solve(), 0.5, 0.5), rel=1e-9
        )


def test_multigrid_under_newton():
    V = space(ba.refine(ba.refine(cube(2, 4))))
    iterative, direct = hardening_plate(V, multigrid=True), hardening_plate(V)
    assert norm(iterative.solve() - direct.solve()) < 1e-10 * norm(direct.u)
    assert iterative.solver.getKSP().getPC().getType() == "mg"


def test_multigrid_errors():
    V = space(cube(2, 4))
    with pytest.raises(ValueError, match="refine"):
        plate(V, clamped(V), multigrid=True)
    V = space(ba.refine(V.mesh))
    with pytest.raises(RuntimeError, match=r"did not converge: DIVERGED_(ITS|MAX_IT)"):
        plate(V, clamped(V), multigrid=True, petsc_options={"ksp_max_it": 2}).solve()


def test_multigrid_refuses_another_preconditioner():
    V = space(ba.refine(cube(2, 2)))
    with pytest.raises(ValueError, match="pc_type='lu'"):
        plate(V, clamped(V), multigrid=True, petsc_options={"pc_type": "lu"})


def test_multigrid_with_walls_that_coarse_meshes_lack():
    V = space(msh := ba.refine(ba.refine(cube(2, 2))), degree=4)
    walls = ba.dirichletbc(V, orders=(0,), facets=np.r_[plane(msh, 0, 0.25), plane(msh, 0, 0.75)])
    # A beam with two overhangs.
    assert at(plate(V, [walls], multigrid=True).solve(), 0.5, 0.5) == pytest.approx(-1 / 6144)


def two_fields():
    return fem.functionspace(cube(2, 4), basix.ufl.mixed_element([ba.element("triangle", 1)] * 2))


@pytest.mark.parametrize(("size", "stiffness"), [(1e12, 1), (1, 1e12), (0, 1)])
def test_newton_converges_in_every_field_whatever_its_units(size, stiffness):
    W = two_fields()
    w, (p, q) = fem.Function(W), ufl.TestFunctions(W)
    other, own = ufl.split(w)
    F = stiffness * (bending(other, p) - size * p) + bending(own, q) + (1e3 * own**3 - 1e4) * q
    ba.NonlinearProblem(F * dx, w, bcs=clamped(W)).solve()
    assert at(own, 0.5, 0.5) == pytest.approx(
        at(hardening_plate(space(W.mesh)).solve(), 0.5, 0.5), rel=1e-11
    )


def test_asymmetry_is_seen_beside_a_stiff_field():
    W = two_fields()
    (u, w), (p, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (1e14 * bending(u, p) + bending(w, q) + 1e3 * u * q) * dx
    problem = ba.LinearProblem(a, (1e14 * p + q) * dx, bcs=clamped(W))
    problem.solve()
    assert problem.solver.getPC().getType() == "lu"


def test_solutions_that_are_zero_in_the_free_dofs():
    V = space(cube(2, 4))
    problem = hardening_plate(V, load := fem.Constant(V.mesh, 1e4))
    problem.solve()
    load.value = 0
    assert norm(problem.solve()) < 1e-14
    # Only DOFs on the boundary are not zero.
    x = ufl.SpatialCoordinate(V.mesh)
    ba.interpolate(exact := fem.Function(V), ufl.max_value(0.25 - x[0], 0) ** 3)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [ba.dirichletbc(V, exact, orders=(0, 1))]
    assert (
        norm(ba.LinearProblem(bending(u, v) * dx, bending(exact, v) * dx, bcs=bcs).solve() - exact)
        < 1e-14
    )


def test_newton_falls_back_on_a_line_search():
    V = space(cube(1, 4))
    w, v = fem.Function(V), ufl.TestFunction(V)
    ba.interpolate(w, 3)  # full steps diverge from here
    assert (
        norm(ba.NonlinearProblem((bending(w, v) + ufl.atan(w - 1) * v) * dx, w).solve() - 1) < 1e-12
    )


def test_newton_does_not_return_a_rigid_motion():
    V = space(cube(2, 4))
    w, v = fem.Function(V), ufl.TestFunction(V)
    F = bending(w, v) * dx - ufl.dot(grad(v), ufl.FacetNormal(V.mesh)) * ufl.ds
    with pytest.raises(RuntimeError, match="singular"):
        ba.NonlinearProblem(F, w).solve()


def test_newton_refuses_what_it_would_not_follow():
    W = two_fields()
    w, v = fem.Function(W), ufl.TestFunction(W)
    with pytest.raises(ValueError, match=r"ufl\.split"):
        ba.NonlinearProblem((inner(w, v) + w.sub(0) * v[1]) * dx, w)
    with pytest.raises(ValueError, match="point load"):
        ba.NonlinearProblem(inner(w, v) * dx, w, point_loads=[((0, 0), -w)])


def test_a_problem_can_be_solved_after_it_was_singular():
    V = space(cube(2, 2))
    u, v, c = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    problem = ba.LinearProblem(c * u * v * dx, v * dx)
    with pytest.raises(RuntimeError, match="singular"):
        problem.solve()
    c.value = 0.5
    assert norm(problem.solve() - 2) < 1e-12


@pytest.mark.parametrize("foundation", [0, 1e-11])
def test_eigenvalues_beside_stiff_and_nearly_rigid_modes(foundation):
    W = fem.functionspace(cube(2, 2), basix.ufl.mixed_element([ba.element("triangle", 2)] * 2))
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = (bending(u[0], v[0], 0.3) + 1e6 * energy(u[1], v[1], 1) + foundation * inner(u, v)) * dx
    values, _ = ba.EigenProblem(a, inner(u, v) * dx).solve(5)
    np.testing.assert_allclose(values, [0, 0, 0, 0, 13.468**2], atol=0.02)


def test_options_written_for_slepc():
    V = space(cube(1, 20))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms, bcs = ((bending(u, v) - 1000 * u * v) * dx, u * v * dx), [ba.dirichletbc(V, orders=(0,))]
    options = {
        "st_type": "sinvert",
        "eps_target_magnitude": None,
        "st_pc_type": "lu",
        "eps_tol": 1e-11,
    }
    problem = ba.EigenProblem(*forms, bcs=bcs, petsc_options=options)
    np.testing.assert_allclose(problem.solve(2)[0] + 1000, np.pi**4 * np.array([1, 16]), rtol=1e-4)
    assert problem.solver.getTolerances()[0] == 1e-11
    with pytest.raises(ValueError, match="eps_target=5"):
        ba.EigenProblem(*forms, petsc_options={"eps_target": 5})
