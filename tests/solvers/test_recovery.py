"""After a failure the caller sees that very exception, and the problem solves again."""

import signal

import numpy as np
import pytest
import ufl
from problems import about, ba, bending, clamped, comm, cube, fem, norm, space
from ufl import dx

pytestmark = pytest.mark.parallel

KINDS = ["linear", "linear multigrid", "nonlinear", "nonlinear multigrid", "eigen"]


class Case:
    """A problem with a constant in its matrix, in its load and in its data."""

    def __init__(self, kind):
        V = space(msh := ba.refine(cube(2, 2)))
        u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        self.constants = spring, load, data = [fem.Constant(msh, 1.0) for _ in range(3)]
        root = ufl.sqrt(spring + ufl.SpatialCoordinate(msh)[0])  # NaN in some rows, if it is -0.5
        a, self.kind = (bending(u, v) + root * u * v) * dx(degree=4), kind
        options = {"bcs": [ba.dirichletbc(V, data, orders=(0, 1))], "multigrid": "grid" in kind}
        if kind == "eigen":
            self.problem = ba.EigenProblem(a, load * u * v * dx, bcs=clamped(V))
        elif "nonlinear" in kind:
            F = ufl.action(a, w) + (w**3 - 100 * load) * v * dx(degree=4)
            self.problem = ba.NonlinearProblem(F, w, **options)
        else:
            self.problem = ba.LinearProblem(a, 100 * load * v * dx, u=w, **options)
        self.w, self.solver = w, self.problem.solver
        self.ksp = self.solver.getKSP() if "nonlinear" in kind else self.solver

    def solve(self):
        self.w.x.array[:] = 0
        return self.problem.solve(1)[0][0] if self.kind == "eigen" else norm(self.problem.solve())

    def survives(self, arm, expected, times=3):
        for _ in range(times):
            arm()
            with pytest.raises(expected) as caught:
                self.solve()
            assert not self.w.x.array.any()
        return caught.value


class Trap:
    """A callback that raises once each time that it is armed."""

    def __init__(self, error, ranks):
        self.error, self.ranks, self.is_armed = error, ranks, False

    def arm(self):
        self.is_armed = comm.rank in self.ranks

    def __call__(self, *_):
        if self.is_armed:
            self.is_armed = False
            raise self.error


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("error", [KeyboardInterrupt(), KeyError("mine")], ids=repr)
def test_a_monitor_that_one_rank_has(kind, error):
    case, trap = Case(kind), Trap(error, [0])
    expected = case.solve()
    if comm.rank == 0:
        (case.solver if isinstance(error, KeyError) else case.ksp).setMonitor(trap)
    caught = case.survives(trap.arm, type(error))
    assert caught is error or (comm.rank and caught.args == error.args)
    assert case.solve() == about(expected, rel=1e-10)


@pytest.mark.parametrize("kind", KINDS[:4])
def test_an_exception_that_passes_through_petsc(kind):
    case, trap = Case(kind), Trap(ZeroDivisionError(), range(comm.size))
    expected = case.solve()

    def arm():
        trap.arm()
        if "multigrid" in kind:
            case.ksp.getPC().getMGSmoother(1).setPostSolve(trap)

    if kind == "linear":
        case.ksp.setPostSolve(trap)
    elif kind == "nonlinear":
        case.solver.setUpdate(trap)
    assert case.survives(arm, ZeroDivisionError) is trap.error
    assert case.solve() == about(expected, rel=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_ctrl_c_on_one_rank(kind):
    case, handler = Case(kind), signal.getsignal(signal.SIGINT)
    expected, pending = case.solve(), []

    def press(*_):
        if pending and pending.pop() == comm.rank:
            signal.raise_signal(signal.SIGINT)

    case.ksp.setMonitor(press)
    try:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        case.survives(lambda: pending.append(comm.size - 1), KeyboardInterrupt, times=1)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert case.solve() == about(expected, rel=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_a_nan_is_named(kind):
    case = Case(kind)
    for constant, value in zip(case.constants, [-0.5, np.nan, np.inf], strict=True):
        if kind != "eigen" or value != np.inf:
            constant.value = value
            error = case.survives(lambda: None, (ValueError, RuntimeError), times=1)
            assert "not finite" in str(error)
            constant.value = 1
    assert case.solve() == about(Case(kind).solve(), rel=1e-10)


def test_multigrid_after_a_singular_matrix():
    V = space(msh := ba.refine(cube(2, 2)))
    u, v, c = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    problem = ba.LinearProblem(c * (bending(u, v) + u * v) * dx, v * dx, multigrid=True)
    with pytest.raises(RuntimeError, match="singular"):
        problem.solve()
    c.value = 0.5
    assert norm(problem.solve() - 2) < 1e-10
