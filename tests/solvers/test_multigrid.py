"""Multigrid's iteration counts, and what it refuses."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from problems import (
    about,
    at,
    ba,
    bending,
    clamped,
    cube,
    disc,
    energy,
    hardening_plate,
    mixed,
    norm,
    on,
    plane,
    plate,
    polynomial,
    space,
    with_seams,
)
from ufl import div, dx, grad, inner

from basix_alfeld.solvers.multigrid import hierarchy

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("tdim", "smoothness", "n", "levels"), [(1, 1, 4, 3), (2, 1, 4, 4), (2, 2, 4, 3), (3, 1, 2, 2)]
)
@pytest.mark.sweep
def test_multigrid_iterations_are_flat(tdim, smoothness, n, levels):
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
    assert max(counts) <= min(15, counts[0] + 5)


@pytest.mark.parametrize(
    ("tdim", "smoothness", "degree", "sizes"),
    [
        (1, 1, 5, (4, 32)),
        (2, 1, 3, (8, 32)),
        (2, 1, 5, (6, 18)),
        (2, 2, 7, (6, 18)),
        (3, 1, 5, (3, 5)),
    ],
)
@pytest.mark.sweep
def test_iterations_are_flat_without_a_hierarchy(tdim, smoothness, degree, sizes):
    counts = []
    for n in sizes:
        V = space(cube(tdim, n, rough=True), smoothness, degree)
        exact, order = polynomial(V.mesh, 2 * smoothness + 1), smoothness + 1
        a = energy(u := ufl.TrialFunction(V), ufl.TestFunction(V), order) * dx
        bcs = [ba.dirichletbc(V, exact, orders=tuple(range(order)))]
        problem = ba.LinearProblem(a, ufl.replace(a, {u: exact}), bcs=bcs, multigrid=True)
        assert norm(problem.solve() - exact) < 1e-10 * norm(exact)
        counts.append(problem.iterations)
    assert problem.solver.getPC().getMGLevels() == 2
    assert 1 < counts[1] <= min(30, counts[0] + 5)


@pytest.fixture
def subsets(monkeypatch):
    """Small problems get the levels of large ones."""
    monkeypatch.setattr(hierarchy, "_FACTORING", 0.1)


@pytest.mark.parametrize(("tdim", "sizes", "most"), [(2, (24, 72), 16), (3, (4, 6), 28)])
@pytest.mark.sweep
def test_iterations_are_flat_on_subsets_of_vertices(subsets, tdim, sizes, most):
    for n in sizes:
        V = space(msh := cube(tdim, n, rough=True))
        clamp = ba.dirichletbc(V, orders=(0, 1), facets=plane(msh, 0, 0))
        problem = plate(V, [clamp], multigrid=True)
        assert at(problem.solve(), *[1] * tdim) == about(1 / 8, rel=1e-6)  # a cantilever
        assert problem.solver.getPC().getMGLevels() > 2 and problem.iterations <= most


def test_vertices_alone_with_a_hinge_a_period_and_a_stiffness_that_changes(subsets):
    parent = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12, ghost_mode=mesh.GhostMode.shared_facet)
    hinge = mesh.locate_entities(parent, 1, lambda x: np.isclose(x[0], 0.5))
    V = space(msh := ba.alfeld_split(parent, seams={0: hinge}, periods=[(0, 1)]))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    contrast = fem.Constant(msh, 1.0)
    a = ufl.conditional(x[0] < 0.25, contrast, 1) * energy(u, v, 2) * dx
    iterative, direct = (
        ba.LinearProblem(a, x[1] * v * dx, bcs=clamped(V), multigrid=m) for m in (True, False)
    )
    for contrast.value in 1.0, 1e4, 1e-4:
        assert norm(iterative.solve() - direct.solve()) < 1e-10 * norm(direct.u)
        new = ba.LinearProblem(a, x[1] * v * dx, bcs=clamped(V), multigrid=True)
        new.solve()
        assert abs(iterative.iterations - new.iterations) <= 1 and new.iterations <= 40
    assert iterative.solver.getPC().getMGLevels() > 3


@pytest.mark.sweep
def test_a_large_root_gets_a_level_of_vertices():
    V = space(ba.refine(cube(2, 60)))
    problem = plate(V, clamped(V), multigrid=True)
    assert at(problem.solve(), 0.5, 0.5) == about(1.26531908e-3, rel=1e-6)
    assert problem.solver.getPC().getMGLevels() == 3 and problem.iterations <= 15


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
        assert at(plate(W, [bc], multigrid=True).solve(), 0.5, 0.5) == about(
            at(plate(W, [bc]).solve(), 0.5, 0.5), rel=1e-9
        )


@pytest.mark.parametrize("has_hierarchy", [False, True])
def test_multigrid_under_newton(has_hierarchy):
    V = space(ba.refine(ba.refine(cube(2, 4))) if has_hierarchy else cube(2, 8))
    iterative, direct = hardening_plate(V, multigrid=True), hardening_plate(V)
    assert norm(iterative.solve() - direct.solve()) < 1e-10 * norm(direct.u)
    assert iterative.solver.getKSP().getPC().getType() == "mg"


def test_multigrid_errors():
    V = space(cube(2, 8))
    with pytest.raises(RuntimeError, match="singular"):
        plate(V, [ba.point_support(V, [(0, 0), (1, 1)])], multigrid=True).solve()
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
    assert at(plate(V, [walls], multigrid=True).solve(), 0.5, 0.5) == about(-1 / 6144)


@pytest.mark.parametrize(
    "options",
    [
        {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1},
        {"mg_levels_pc_type": "sor"},
        {"pc_mg_galerkin": "both"},
        {"pc_mg_type": "full", "ksp_type": "gmres"},
    ],
)
def test_options_for_the_smoothers(options):
    V = space(ba.refine(cube(2, 4)))
    u, v, c = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    forms, expected = (c * bending(u, v) * dx, v * dx), plate(V, clamped(V)).solve()
    problem = ba.LinearProblem(*forms, bcs=clamped(V), multigrid=True, petsc_options=options)
    for c.value in 1, 0.1:
        assert norm(c * problem.solve() - expected) < 1e-10 * norm(expected)
    assert problem.solver.getPC().getMGSmoother(1).getType() != "python"


def flexoelectric(n, is_grounded=True, **options):
    msh = cube(2, n, rough=True)
    W = mixed(msh, basix.ufl.element("P", "triangle", 2), ba.element("triangle", 1, shape=(2,)))
    (phi, u), (psi, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = inner(ufl.sym(grad(u)), grad(v)) + 0.01 * energy(u, v, 2) - inner(grad(phi), grad(psi))
    a += 0.05 * (inner(grad(div(u)), grad(psi)) + inner(grad(div(v)), grad(phi)))
    bcs = [ba.dirichletbc(W.sub(1), orders=(0,), facets=plane(msh, 0, 0))]
    if is_grounded:
        msh.topology.create_connectivity(1, 2)
        dofs = fem.locate_dofs_topological(W.sub(0), 1, plane(msh, 1, 0))
        bcs.append(fem.dirichletbc(0.0, dofs, W.sub(0)))
    return ba.LinearProblem(a * dx, v[1] * dx, bcs=bcs, **options)


def test_ordinary_fields_get_a_field_split():
    for n in 6, 18:
        iterative, direct = flexoelectric(n, multigrid=True), flexoelectric(n)
        points = [(0.3, 0.8), (1, 0.6)]
        found, expected = (ba.evaluate(p.solve(), points) for p in (iterative, direct))
        assert found == about(expected, rel=1e-9)
        assert iterative.solver.getPC().getType() == "fieldsplit" and iterative.iterations <= 50
    with pytest.raises(ba.SingularError):
        flexoelectric(6, is_grounded=False, multigrid=True).solve()


def test_ordinary_fields_alone_are_refused():
    V = fem.functionspace(cube(2, 4), ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = (inner(grad(u), grad(v)) + u * v) * dx, v * dx
    with pytest.raises(NotImplementedError, match="gamg"):
        ba.LinearProblem(*forms, multigrid=True)
    remedy = ba.LinearProblem(*forms, petsc_options={"ksp_type": "cg", "pc_type": "gamg"})
    assert norm(remedy.solve() - 1) < 1e-10


@pytest.mark.parametrize("kind", ["supported", "free", "buckled", "narrow well", "near"])
def test_eigenvalues(kind):
    V = space(cube(2, 6, rough=True))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = bending(u, v) - (60 if kind == "buckled" else 0) * inner(grad(u), grad(v))
    if kind == "narrow well":  # its mode fits in one patch of the smoother
        x = ufl.SpatialCoordinate(V.mesh) - ufl.as_vector([0.5, 0.5])
        a -= ufl.conditional(inner(x, x) < 0.05**2, 1e6, 0) * u * v
    bcs = [] if kind == "free" else [ba.dirichletbc(V, orders=(0,))]
    found, expected = (
        ba.EigenProblem(a * dx, u * v * dx, bcs=bcs, multigrid=m).solve(
            4 if kind == "free" else 2, near=2000 if kind == "near" else None
        )[0]
        for m in (True, False)
    )
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-7)
    assert (found[0] < -1) == (kind in ("buckled", "narrow well"))


def test_changes_by_hand():
    V = space(cube(2, 6))
    expected, problem = plate(V, clamped(V)).solve(), plate(V, clamped(V), multigrid=True)
    problem.b.set(1)
    problem.solver.solve(problem.b, problem.x)
    assert problem.solver.getConvergedReason() > 0
    problem, pc = (p := plate(V, clamped(V), multigrid=True)), p.solver.getPC()
    pc.getMGSmoother(1).getPC().setType("jacobi")
    assert norm(problem.solve() - expected) < 1e-10 * norm(expected)
    for kind in "lu", "mg":  # which has lost its levels
        pc.setType(kind)
        assert norm(problem.solve() - expected) < 1e-9 * norm(expected)
    with pytest.raises(ValueError, match="fieldsplit_smooth_pc_type='lu'"):
        flexoelectric(4, multigrid=True, petsc_options={"fieldsplit_smooth_pc_type": "lu"})


@pytest.mark.parametrize("kind", ["pivot", "sprung hinge", "void"])
def test_singular_problems_that_the_coarsest_level_does_not_show(subsets, kind):
    parent = mesh.create_unit_square(MPI.COMM_WORLD, *[4 if kind == "sprung hinge" else 16] * 2)
    msh = ba.refine(with_seams(parent, {0: on(0, 0.5)})) if kind == "sprung hinge" else cube(2, 16)
    V, x, n = space(msh), ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, bcs = bending(u, v) * dx, [ba.dirichletbc(V, orders=(0,), facets=plane(msh, 0, 0))]
    if kind == "sprung hinge":
        a += 10 * ufl.jump(grad(u), n) * ufl.jump(grad(v), n) * ufl.dS
    if kind == "void":
        is_void = ufl.max_value(abs(x[0] - 17 / 32), abs(x[1] - 17 / 32)) < 1 / 32
        a, bcs = ufl.conditional(is_void, 0, 1) * bending(u, v) * dx, clamped(V)
    with pytest.raises(ba.LinearSolveError, match="singular"):
        ba.LinearProblem(a, (x[1] - 0.5) * v * dx, bcs=bcs, multigrid=True).solve()
