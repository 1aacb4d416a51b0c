"""Multigrid's iteration counts, and what it refuses."""

import numpy as np
import pytest
import ufl
from problems import (
    about,
    at,
    ba,
    clamped,
    cube,
    disc,
    energy,
    hardening_plate,
    norm,
    plane,
    plate,
    space,
)
from ufl import div, dx, grad, inner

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
    assert max(counts) <= min(15, counts[0] + 5)  # the README's figure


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
    assert at(plate(V, [walls], multigrid=True).solve(), 0.5, 0.5) == about(-1 / 6144)
