"""Laws that hold for every input: a problem's history and its options do not change its answer."""

import re
import warnings
from functools import cache

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import ba, bending, clamped, comm, cube, fem, plate, space
from scipy.optimize import lsq_linear
from ufl import dot, dx, grad

pytestmark = [pytest.mark.parallel, pytest.mark.sweep]

POINTS = np.random.default_rng(0).uniform(0, 1, (40, 2))


@cache
def small_space(tdim):
    return space(ba.refine(cube(tdim, 6 if tdim == 1 else 2)))


class Plate:
    """A plate whose every datum can change, as a linear, nonlinear or bounded problem."""

    def __init__(self, kind, tdim):
        self.kind, self.V = kind, small_space(tdim)
        msh = self.V.mesh
        self.patches = fem.Function(fem.functionspace(msh.parent, ("DG", 0)))
        self.patches.x.array[:] = 1
        values = {"stiffness": 1.0, "load": 30.0, "wind": 0.0, "lift": 0.0, "gap": 0.02}
        self.data = {name: fem.Constant(msh, value) for name, value in values.items()}

    def change(self, name, value):
        if name in self.data:
            self.data[name].value = value
        else:
            x = self.patches.function_space.tabulate_dof_coordinates()[
                :, : self.V.mesh.topology.dim
            ]
            self.patches.x.array[(abs(x - name) < 0.26).all(axis=1)] = value

    def problem(self, **options):
        V, (stiffness, load, wind, lift, gap) = self.V, self.data.values()
        v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        w = ufl.TrialFunction(V) if self.kind == "linear" else fem.Function(V)
        inside = stiffness * bending(w, v) + wind * w.dx(0) * v - load * v
        bcs = [ba.dirichletbc(V, lift * x[0], orders=(0, 1))]
        if self.kind == "linear":
            return ba.LinearProblem(
                *ufl.system(self.patches * inside * dx(V.mesh)), bcs=bcs, **options
            )
        inside += 100 * dot(grad(w), grad(w)) * dot(grad(w), grad(v))
        F = self.patches * inside * dx(V.mesh)
        bounds = (None, lift * x[0] + gap) if self.kind == "bounded" else None
        return ba.NonlinearProblem(F, w, bcs=bcs, bounds=bounds, **options)


def outcome(problem):
    """The solution at some points, and the accuracy that the solve has promised for it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        w = problem.solve()
    is_limited = comm.allreduce(sum(c.category is RuntimeWarning for c in caught))
    points = POINTS[:, : w.function_space.mesh.topology.dim]
    return ba.evaluate(w, points), 1e-2 if is_limited else 1e-7


def agree(first, second):
    return abs(first[0] - second[0]).max() <= max(first[1], second[1]) * abs(second[0]).max()


def powers(*exponents):
    return st.sampled_from(exponents).map(lambda exponent: 10.0**exponent)


KINDS = ["linear", "nonlinear", "bounded"]
CHANGES = st.one_of(
    st.tuples(st.sampled_from([0.1, 0.5, 0.8]), powers(-12, -9, -4, 0, 0.1, 4, 9, 12)),
    st.tuples(st.just("stiffness"), powers(-1, 0.01, 2, 6)),
    st.tuples(st.just("load"), st.sampled_from([-30.0, 1e-6, 31.0, 100.0])),
    st.tuples(st.just("wind"), st.sampled_from([0.0, 50.0])),
    st.tuples(st.just("lift"), st.sampled_from([0.0, 0.01, -0.1])),
    st.tuples(st.just("gap"), powers(-4, -1.8, 3)),
)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=10)
@given(st.sampled_from([1, 2]), st.lists(CHANGES, min_size=3, max_size=5))
def test_a_reused_problem_agrees_with_a_new_one(kind, tdim, changes):
    model = Plate(kind, tdim)
    reused = model.problem()
    reused.solve()
    for change in changes:
        model.change(*change)
        new = model.problem()
        try:
            expected = outcome(new)
        except RuntimeError as error:  # a stiff part may float on one that is 1e12 times softer
            assert np.ptp(np.log10(comm.allreduce([*model.patches.x.array]))) >= 12, error
            continue
        assert agree(outcome(reused), expected)
        rows = [problem.A.getRowSum().array for problem in (reused, new)]
        diagonals = [problem.A.getDiagonal().array for problem in (reused, new)]
        errors = abs(np.subtract(*rows)) + abs(np.subtract(*diagonals))
        assert comm.allreduce(int((errors > 100 * expected[1] * abs(diagonals[1])).sum())) == 0


def one_of(*groups):
    return st.sampled_from([{}, *groups])


def flags(*names):
    return st.dictionaries(st.sampled_from(names), st.just(True), max_size=3)


LU = {"ksp_type": "preonly", "pc_type": "lu"}
KSP_OPTIONS = [
    one_of(
        LU,
        LU | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 80},
        LU
        | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1, "mat_mumps_icntl_25": 0},
        LU | {"pc_factor_mat_solver_type": "superlu_dist"},
        {"pc_type": "cholesky"},
        {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10},
        {"ksp_type": "cg", "pc_type": "jacobi"},
        {"ksp_type": "gmres", "pc_type": "hypre", "pc_hypre_type": "boomeramg", "ksp_rtol": 1e-6},
        {"ksp_type": "minres", "ksp_rtol": 1e-9},
        {"ksp_type": "fgmres", "pc_type": "asm", "sub_pc_type": "lu"},
    ),
    one_of({"ksp_atol": 1e-6}, {"ksp_rtol": 1e-2}, {"ksp_max_it": 5}),
    flags(
        "ksp_error_if_not_converged",
        "ksp_initial_guess_nonzero",
        "ksp_diagonal_scale",
        "ksp_reuse_preconditioner",
    ),
]
SNES_OPTIONS = [
    one_of(*({"snes_type": t} for t in ("newtonls", "newtontr", "vinewtonrsls", "vinewtonssls"))),
    one_of(*({"snes_linesearch_type": t} for t in ("none", "basic", "bt", "cp"))),
    one_of(
        {"snes_stol": 1.5e-10, "snes_atol": 0, "snes_rtol": 0},
        {"snes_atol": 1e-6, "snes_rtol": 1e-9},
        {"snes_max_it": 3},
        {"snes_lag_jacobian": 2},
        {"snes_lag_preconditioner": -2, "snes_lag_preconditioner_persists": True},
    ),
    flags("snes_error_if_not_converged", "snes_ksp_ew"),
]
REMEDIES = "petsc_options|ignores bounds"


@pytest.mark.parametrize("kind", KINDS)
@given(st.data())
def test_options_give_the_default_answer_or_a_clear_error(kind, data):
    groups = KSP_OPTIONS + (SNES_OPTIONS if kind != "linear" else [])
    options = {name: value for group in groups for name, value in data.draw(group).items()}
    model = Plate(kind, 2)
    try:
        problem = model.problem(petsc_options=options)
        for change in ("load", 30.0), (0.5, 1e-3), ("wind", 50.0):
            model.change(*change)
            found = outcome(problem)[0], 1e-6
            assert agree(found, outcome(model.problem()))
    except (ValueError, RuntimeError) as error:
        assert options and re.search(REMEDIES, str(error)), error


@cache
def compliance(tdim):
    """The inner vertices of a clamped plate, and their deflections under a force at each."""
    V, steps = small_space(tdim), np.arange(1, 12 if tdim == 1 else 4) / (12 if tdim == 1 else 4)
    vertices = np.stack(np.meshgrid(*[steps] * tdim), axis=-1).reshape(-1, tdim)
    plates = (plate(V, clamped(V), None, point_loads=[(x, 1)]).solve() for x in vertices)
    return vertices, np.array([ba.evaluate(w, vertices) for w in plates])


@given(st.sampled_from([1, 2]), st.integers(0, 1000), powers(-9, 0, 6))
def test_bounds_agree_with_a_dense_quadratic_programme(tdim, seed, unit):
    V, (vertices, G), random = small_space(tdim), compliance(tdim), np.random.default_rng(seed)
    w, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    forces = [fem.Constant(V.mesh, 0.0) for _ in vertices]
    wave, (low, high) = fem.Constant(V.mesh, np.zeros(tdim)), 2e-3 * random.uniform(0, 1, 2)
    ripple = 1 + ufl.sin(sum(k * xi for k, xi in zip(wave, x, strict=True)))
    problem = ba.NonlinearProblem(
        bending(w, v) * dx,
        w,
        bcs=clamped(V),
        bounds=(-unit * low * ripple, unit * high * (2.001 - ripple)),
        point_loads=list(zip(vertices, forces, strict=True)),
    )
    root = np.linalg.inv(np.linalg.cholesky(G))  # the energy of deflections z is |root z|^2 / 2
    for _ in range(3):
        loads, wave.value = random.normal(size=len(G)), random.uniform(-20, 20, tdim)
        for force, load in zip(forces, loads, strict=True):
            force.value = unit * load
        heights = 1 + np.sin(vertices @ wave.value)
        box = -low * heights, high * (2.001 - heights)
        expected = lsq_linear(root, root @ G @ loads, box, method="bvls", tol=1e-14).x
        found = ba.evaluate(problem.solve(), vertices) / unit
        assert found == pytest.approx(expected, abs=1e-8 * abs(expected).max())
