"""Each keyword and PETSc option of the linear and nonlinear problems that the manual names."""

from functools import partial

import pytest
import ufl
from problems import (
    about,
    at,
    ba,
    bending,
    clamped,
    cube,
    fem,
    hardening_plate,
    norm,
    plate,
    space,
    warns,
)
from ufl import dx

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def V():
    return space(ba.refine(cube(2, 2)))


def is_solution(w, problem, accuracy=1e-11):
    return norm(w - problem.solve()) < accuracy * norm(problem.u)


def stiffer(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return (bending(u, v) + 1e3 * u * v) * dx


@pytest.mark.parametrize("make", [plate, hardening_plate])
@pytest.mark.parametrize("correction", [True, False])
@pytest.mark.parametrize("preconditioner", [True, False])
def test_preconditioners_and_correction(V, make, correction, preconditioner):
    bcs = [clamped(V)] if make is plate else []
    P = stiffer(V) if preconditioner else None
    problem = make(V, *bcs, P=P, residual_correction=correction, jit_options={"timeout": 1})
    with warns(None):
        assert is_solution(problem.solve(), make(V, *bcs), 1e-11 if correction else 1e-7)


def test_a_preconditioner_that_is_taken_for_the_operator(V):
    options = {"P": stiffer(V), "petsc_options": {"ksp_type": "preonly"}}
    assert is_solution(plate(V, clamped(V), **options).solve(), plate(V, clamped(V)))
    with warns("stopped at a relative error of about .e-01"):
        plate(V, clamped(V), residual_correction=False, **options).solve()


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_type": "cg", "pc_type": "none", "ksp_norm_type": "none", "ksp_max_it": 3},
        {"ksp_type": "richardson", "pc_type": "jacobi", "ksp_atol": 1e30},
        {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 0.9},
    ],
    ids=str,
)
def test_a_weak_solver_is_right_or_raises(V, options):
    try:
        w = plate(V, clamped(V), petsc_options=options).solve()
    except RuntimeError as error:
        assert "petsc_options" in str(error)
    else:
        assert is_solution(w, plate(V, clamped(V)), 1e-8)


@pytest.mark.parametrize("factor", [1, 1.5, 1e9])
def test_a_jacobian_of_the_users_own(V, factor):
    w, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    F = (bending(w, v) + (1e3 * w**3 - 1e4) * v) * dx
    J = factor * (bending(u, v) + 3e3 * w**2 * u * v) * dx
    problem = ba.NonlinearProblem(F, w, bcs=clamped(V), J=J)
    ba.interpolate(w, 0.99 * hardening_plate(V).solve())
    if factor < 10:
        assert is_solution(problem.solve(), hardening_plate(V), 1e-9)
    else:  # its steps are all tiny
        with pytest.raises(RuntimeError, match="did not converge"):
            problem.solve()


@pytest.mark.parametrize("kind", ["newtonls", "newtontr", "ngmres", "ksponly"])
def test_kinds_of_snes(V, kind):
    options = {"snes_type": kind, "snes_max_it": 2000, "snes_rtol": 1e-12, "snes_stol": 0}
    w, v = fem.Function(V), ufl.TestFunction(V)
    F = (1e-4 * bending(w, v) + (w + w**3 - 2) * v) * dx
    if kind == "ngmres":  # which has no Jacobian, and so needs a mild problem
        options |= {"npc_snes_type": "newtonls"}
    problem = ba.NonlinearProblem(F, w, petsc_options=options)
    with warns("stopped at a relative error" if kind == "ksponly" else None):
        problem.solve()
    assert problem.solver.getType() == kind
    assert at(w, 0.3, 0.3) == about(2 if kind == "ksponly" else 1, rel=1e-6)


@pytest.mark.parametrize("kind", ["newtontr", "vinewtonrsls"])
def test_a_kind_of_snes_that_is_set_by_hand(V, kind):
    problem = hardening_plate(V, load=300)
    problem.solver.setType(kind)
    assert is_solution(problem.solve(), hardening_plate(V, load=300), 1e-7)
    assert problem.solver.getType() == kind


@pytest.mark.parametrize("kind", ["linear", "nonlinear", "eigen"])
def test_an_option_that_nothing_uses_gets_one_warning(V, kind):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    options = {"petsc_options": {"pc_type": "lu", "kps_type": "cg", "pc_gamg_threshold": 0.1}}
    if kind == "eigen":
        solve = partial(ba.EigenProblem(stiffer(V), u * v * dx, **options).solve, 1)
    else:
        problem = plate(V, clamped(V), **options) if kind == "linear" else None
        solve = (problem or hardening_plate(V, **options)).solve
    for expected in "Nothing used kps_type, pc_gamg_threshold in", None:
        with warns(expected):
            solve()


@pytest.mark.parametrize("is_linear", [True, False])
def test_null_pivots_solve_only_a_balanced_load(V, is_linear):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    excess, w = fem.Constant(V.mesh, 0.0), fem.Function(V)
    a, L = bending(u, v) * dx, (x[0] - 0.5 + excess) * v * dx
    lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    guided = [ba.dirichletbc(V, orders=(1,))]
    null_pivots = {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-10}
    given = {"u": w, "bcs": guided, "petsc_options": lu | null_pivots}
    if is_linear:
        problem = ba.LinearProblem(a, L, **given)
    else:
        problem = ba.NonlinearProblem(ufl.action(a, w) - L, **given)
    assert at(problem.solve(), 1, 0.5) - at(w, 0, 0.5) == about(1 / 120, rel=1e-3)
    excess.value = 1
    with pytest.raises(ba.SingularError):
        problem.solve()


@pytest.mark.parametrize("kind", ["basic", "bt", "cp"])
def test_line_searches(V, kind):
    problem = hardening_plate(V, petsc_options={"snes_linesearch_type": kind})
    assert is_solution(problem.solve(), hardening_plate(V))
    assert problem.solver.getLineSearch().getType() in (kind, "none")


@pytest.mark.parametrize("name", ["snes_rtol", "snes_stol"])
def test_a_relative_tolerance_saves_steps(V, name):
    exact, loose = hardening_plate(V), hardening_plate(V, petsc_options={name: 0.1})
    with warns(None):
        assert is_solution(loose.solve(), exact, 1)
    assert loose.solver.getIterationNumber() < exact.solver.getIterationNumber()


@pytest.mark.parametrize("correction", [True, False])
def test_an_absolute_tolerance_that_the_guess_meets(V, correction):
    problem = hardening_plate(V, petsc_options={"snes_atol": 1e30}, residual_correction=correction)
    with warns(None if correction else "snes_atol"):
        assert is_solution(problem.solve(), hardening_plate(V), 1e-6) == correction


def test_a_kept_factorisation(V):
    keep = {"snes_lag_preconditioner": 10, "snes_lag_preconditioner_persists": True}
    problem = hardening_plate(V, petsc_options=keep)
    assert is_solution(problem.solve(), hardening_plate(V))
    assert problem.solver.getLinearSolveIterations() > 2 * problem.solver.getIterationNumber()


def test_multigrid_options(V):
    options = {"mg_levels_ksp_max_it": 1, "mg_coarse_pc_type": "lu", "ksp_type": "gmres"}
    problem = plate(V, clamped(V), multigrid=True, petsc_options=options)
    assert is_solution(problem.solve(), plate(V, clamped(V)))
    pc = problem.solver.getPC()
    used = pc.getMGSmoother(1).max_it, pc.getMGCoarseSolve().getPC().getType()
    assert (*used, problem.solver.getType()) == tuple(options.values())


def test_mumps_options(V):
    problem = plate(V, clamped(V), petsc_options={"mat_mumps_icntl_14": 77})
    problem.solve()
    assert problem.solver.getPC().getFactorMatrix().getMumpsIcntl(14) == 77


@pytest.mark.parametrize("kind", ["linear", "nonlinear", "eigen"])
def test_form_compiler_options(V, kind):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)

    def answer(measure, **options):
        w, a = fem.Function(V), (bending(u, v) + ufl.exp(9 * x[0]) * u * v) * measure
        if kind == "eigen":
            return ba.EigenProblem(a, u * v * measure, **options).solve(1)[0][0]
        if kind == "linear":
            return norm(ba.LinearProblem(a, v * measure, **options).solve())
        return norm(ba.NonlinearProblem(ufl.action(a, w) - v * measure, w, **options).solve())

    rule = {"quadrature_degree": 2, "quadrature_rule": "Gauss-Jacobi"}
    expected = answer(dx(metadata=rule))
    assert answer(dx, form_compiler_options=rule) == about(expected, rel=1e-10)
    assert answer(dx) != about(expected, rel=1e-6)


@pytest.mark.parametrize("flag", ["snes_mf", "snes_mf_operator", "snes_fd", "snes_fd_color"])
def test_finite_differences_give_way_to_the_exact_jacobian(V, flag):
    with warns(f"Nothing used {flag} "):
        solution = hardening_plate(V, petsc_options={flag: None}).solve()
    assert is_solution(solution, hardening_plate(V))


@pytest.mark.parametrize(
    "options", [{"snes_type": "newtontr"}, {"ksp_type": "gmres", "ksp_initial_guess_nonzero": True}]
)
def test_a_second_solve_with_nothing_to_do(V, options):
    problem = hardening_plate(V, load=1e3, petsc_options=options)
    problem.solve()
    assert is_solution(problem.solve(), hardening_plate(V, load=1e3))


def test_one_of_petscs_methods_for_bounds_after_the_other(V):
    problem = hardening_plate(V, bounds=(None, 0.5))
    for kind in "vinewtonrsls", "vinewtonssls":
        problem.solver.setType(kind)
        problem.u.x.array[:] = 0
        assert is_solution(problem.solve(), hardening_plate(V, bounds=(None, 0.5)))


def test_a_kept_multigrid_is_renewed_when_a_part_stiffens(V):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    stiffness = fem.Constant(V.mesh, 1.0)
    a = ufl.conditional(x[0] < 0.5, stiffness, 1) * bending(u, v) * dx
    keep = {"ksp_reuse_preconditioner": True}
    problem = ba.LinearProblem(a, v * dx, bcs=clamped(V), multigrid=True, petsc_options=keep)
    for stiffness.value in 1, 10, 1e3:
        assert is_solution(problem.solve(), ba.LinearProblem(a, v * dx, bcs=clamped(V)))
