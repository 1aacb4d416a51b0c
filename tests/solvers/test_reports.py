"""What a solve tells its user: the log, progress on a terminal, warnings and causes."""

import io
import re

import pyadjoint
import pytest
import ufl
from problems import (
    about,
    at,
    ba,
    bending,
    clamped,
    comm,
    cube,
    fem,
    hardening_plate,
    logged,
    plate,
    space,
    warns,
)
from ufl import dx

from basix_alfeld.solvers import report

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def V():
    return space(cube(2, 4))


def modes(V, **options):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ba.EigenProblem(bending(u, v) * dx, u * v * dx, bcs=clamped(V), **options)


SOLVES = {
    "LinearProblem": (lambda V: plate(V, clamped(V)).solve(), "1 correction"),
    "NonlinearProblem": (lambda V: hardening_plate(V).solve(), "Newton step 3: residual"),
    "NonlinearProblem, bounded": (
        lambda V: hardening_plate(V, bounds=(None, 1)).solve(),
        "values are on their bounds",
    ),
    "EigenProblem": (lambda V: modes(V).solve(2), "the shift is"),
}


@pytest.mark.parametrize("kind", SOLVES)
def test_the_log_says_what_a_solve_did(V, kind):
    solve, own = SOLVES[kind]
    with logged() as lines:
        solve(V)
    assert {line.split(":")[0] for line in lines} == {kind.split(",")[0]}
    text = "\n".join(lines)
    assert f"67 free DOFs of {ba.num_dofs(V)}" in lines[0] and "solved in" in lines[-1]
    assert own in text and re.search(r"new factorisation \(.* by mumps\) in .* s: \w", text)
    assert float(re.findall(r"estimated relative error (\S+)", text)[-1]) <= 1e-8


@pytest.mark.parametrize("is_terminal", [True, False])
@pytest.mark.parametrize("is_slow", [True, False])
def test_a_slow_solve_shows_its_progress_on_a_terminal(V, monkeypatch, is_terminal, is_slow):
    class Stream(io.StringIO):
        def isatty(self):
            return is_terminal

    monkeypatch.setattr("sys.stderr", stream := Stream())
    monkeypatch.setattr(report, "_QUIET_SECONDS", -1 if is_slow else 1e6)
    hardening_plate(V).solve()
    shown = stream.getvalue()
    if is_terminal and is_slow and comm.rank == 0:
        assert "Newton step 2" in shown and shown.endswith("\r\x1b[K") and "\n" not in shown
    else:
        assert shown == ""


def test_a_solve_that_an_adjoint_would_miss(V):
    problem = plate(V, clamped(V))
    pyadjoint.continue_annotation()
    try:
        with warns("gradients will miss it"):
            first = at(problem.solve(), 0.5, 0.5)
        with warns(None), pyadjoint.stop_annotating():
            assert at(problem.solve(), 0.5, 0.5) == about(first, rel=1e-12)
    finally:
        pyadjoint.pause_annotation()


@pytest.mark.parametrize("is_linear", [True, False])
def test_zero_stiffness_is_named(is_linear):
    V = space(msh := cube(2, 4), degree=5)
    w, u, v, soft = (
        fem.Function(V),
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        fem.Constant(msh, 0.0),
    )
    D = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.5, 1, soft)
    a, L = D * bending(u, v) * dx, D * v * dx
    if is_linear:
        problem = ba.LinearProblem(a, L, bcs=clamped(V))
    else:
        problem = ba.NonlinearProblem(ufl.action(a, w) - L, w, bcs=clamped(V))
    with pytest.raises(ba.SingularError, match="have no stiffness at all"):
        problem.solve()
    soft.value = 1
    assert at(problem.solve(), 0.5, 0.5) == about(0.00126532, rel=1e-3)
