"""Solutions against the errors of a separate implementation, and against stock DOLFINx."""

import numpy as np
import pytest
import ufl
from formulas import dimension_theorem
from problems import (
    about,
    at,
    ba,
    clamped,
    comm,
    cube,
    energy,
    fem,
    norm,
    space,
    stock_integral,
    unit_mesh,
)

from basix_alfeld.cli.convergence import reference_errors
from basix_alfeld.cli.manufactured import solve

pytestmark = pytest.mark.parallel


def table():
    for row in reference_errors():
        slow = row["dim"] == "3" and (row["m"] == "3" or int(row["n"]) > 4)
        yield pytest.param(
            row, id="-".join(list(row.values())[:6]), marks=[pytest.mark.slow] * slow
        )


@pytest.mark.sweep
@pytest.mark.parametrize("row", list(table()))
def test_reference_table(row):
    tdim, k, rho, m, n = (int(row[key]) for key in ("dim", "degree", "split_continuity", "m", "n"))
    r = tuple(map(int, row["continuity"].split()))
    errors = solve(
        unit_mesh(comm, tdim, n), ba.element(tdim, r[0], k, continuity=r, split_continuity=rho), m
    )
    assert (errors.dofs, errors.free_dofs) == (int(row["dofs"]), int(row["free_dofs"]))
    assert errors.energy == about(float(row["error_Hm"]), rel=0.01)
    if row["error_L2"]:
        assert errors.l2 == about(float(row["error_L2"]), rel=0.01)


@pytest.mark.sweep
@pytest.mark.filterwarnings("error:Round-off")
@pytest.mark.parametrize(
    ("smoothness", "n", "bound"), [(2, 64, 1e-12), (3, 32, 1e-9), (4, 8, 1e-9)]
)
def test_round_off_is_corrected(smoothness, n, bound):
    """The first bound is the README's."""
    assert (
        solve(unit_mesh(comm, 2, n), ba.element("triangle", smoothness), smoothness + 1).l2 <= bound
    )


def test_nonlinear_solver_is_as_accurate():
    V = space(cube(2, 32), 2)
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    exact = (ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])) ** 3
    F = (energy(u - exact, v, 3) + 1e4 * (u**3 - exact**3) * v) * ufl.dx(degree=16)
    assert norm(ba.NonlinearProblem(F, u, bcs=clamped(V, 3)).solve() - exact) < 1e-11


@pytest.mark.sweep
@pytest.mark.parametrize(("tdim", "r"), [(1, 2), (2, 1), (2, 2), (3, 1)])
def test_stock_dolfinx_finds_jumps_only_above_the_smoothness(tdim, r):
    V = space(cube(tdim, 2 if tdim == 3 else 4, rough=True), r)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    w = ba.LinearProblem(
        energy(u, v, r + 1) * ufl.dx, ufl.sin(9 * x[0]) * v * ufl.dx, bcs=clamped(V, r + 1)
    ).solve()
    if tdim == 1:  # the Galerkin solution is too smooth there
        ba.interpolate(w, ufl.sin(20 * x[0]))
    for order in range(r + 2):
        jump, size = (
            stock_integral(ufl.inner(e, e) * ufl.dS(degree=4)) ** 0.5
            for e in (ufl.jump(w), ufl.avg(w))
        )
        assert jump < 1e-10 * size if order <= r else jump > 1e-4 * size
        w = ufl.grad(w)


@pytest.mark.parametrize(
    ("r", "k", "rho"), [((1, 1), 4, 3), ((2, 3), 8, 6), ((3, 4), 9, 7), ((1, 1, 2), 6, 5)]
)
def test_dimension_theorem_on_meshes(r, k, rho):
    msh = cube(len(r), 3, rough=True)
    counts = [msh.parent.topology.index_map(t).size_global for t in range(len(r) + 1)]
    V = space(msh, r[0], k, continuity=r, split_continuity=rho)
    assert dimension_theorem(r, k, rho, counts) == (ba.num_dofs(V),) * 2


def test_clamped_triharmonic_square():
    V = space(cube(2, 8), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = energy(u, v, 3) * ufl.dx
    assert at(ba.LinearProblem(a, v * ufl.dx, bcs=clamped(V, 3)).solve(), 0.5, 0.5) == about(
        9.33440527e-6, rel=1e-5
    )
    assert ba.EigenProblem(a, u * v * ufl.dx, bcs=clamped(V, 3)).solve(1)[0] == about(
        [185579.7331], rel=1e-5
    )
