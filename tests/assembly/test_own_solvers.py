"""The constrained system, for a solver of one's own."""

import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from problems import (
    about,
    ba,
    bending,
    clamped,
    comm,
    cube,
    disc_arrays,
    fem,
    hardening_plate,
    mesh_from,
    norm,
    plate,
    space,
)
from shapes import ring
from ufl import dx

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("make", [lambda: cube(2, 3), lambda: ring(2), lambda: cube(3, 1)])
def test_one_step_of_newton_solves_a_linear_problem(make):
    V = space(msh := make(), degree=5)
    x, c, w = ufl.SpatialCoordinate(msh), fem.Constant(msh, 1.0), fem.Function(V)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [ba.dirichletbc(V, c * ufl.sin(x[0] + x[1]), orders=(0,))]
    a, F = (bending(u, v) + c * u * v) * dx, (bending(w, v) + c * w * v - v) * dx
    problem = ba.LinearProblem(a, v * dx, bcs=bcs)
    A, b = ba.assemble_matrix(a, bcs=bcs), ba.assemble_vector(F, bcs=bcs)
    assert (A - problem.A).norm() < 1e-14 * A.norm()  # before any solve
    ksp, y = PETSc.KSP().create(comm), A.createVecRight()
    ksp.setOperators(A)
    ksp.setType("preonly"), ksp.getPC().setType("lu"), ksp.getPC().setFactorSolverType("mumps")
    for c.value in 2, 3:
        y.zeroEntries()
        ba.assign(y, w, bcs=bcs)
        ba.assemble_matrix(A, a, bcs=bcs), ba.assemble_vector(b, F, bcs=bcs)
        ksp.solve(-b, y)
        ba.assign(y, w, bcs=bcs)
        assert norm(w - problem.solve()) < 1e-10
    ba.assign(w, b, bcs=bcs)
    assert (b - y).norm() < 1e-11 * y.norm() and (b - problem.x).norm() < 1e-9 * y.norm()


def test_sizes_that_do_not_fit():
    V = space(cube(2, 3))
    a, bcs = bending(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx, clamped(V)
    A = ba.assemble_matrix(a, bcs=bcs)
    for call in (
        lambda: ba.assemble_matrix(A, a),
        lambda: ba.assemble_vector(A.createVecLeft(), ufl.TestFunction(V) * dx),
        lambda: ba.assign(A.createVecLeft(), fem.Function(V)),
    ):
        with pytest.raises(ValueError, match="same bcs"):
            call()
    with pytest.raises(ValueError, match="no part of the problem's"):
        ba.assemble_matrix(a, bcs=clamped(space(V.mesh, degree=4)))


def test_each_side_of_a_rectangular_matrix_takes_its_own_conditions():
    V, W = space(msh := cube(2, 3)), space(msh, degree=4)
    bcs = [*clamped(V), ba.dirichletbc(W, orders=(0,))]
    A = ba.assemble_matrix(ufl.TrialFunction(V) * ufl.TestFunction(W) * dx, bcs=bcs)
    assert A.getSize() == (plate(W, bcs[1:]).A.getSize()[0], plate(V, bcs[:1]).A.getSize()[0])


def test_a_jacobian_is_there_before_the_first_solve():
    V = space(cube(2, 3))
    problem = hardening_plate(V)
    assert problem.A.norm() == about(plate(V, clamped(V)).A.norm()) and np.isfinite(
        problem.A.norm()
    )


def test_conditions_that_the_assemblers_cannot_take():
    V = space(ba.alfeld_split(mesh_from(*disc_arrays(12))))
    a = ufl.TrialFunction(V) * ufl.TestFunction(V) * dx
    chords = [ba.dirichletbc(V, orders=(0,), curved=True)]
    with pytest.raises(NotImplementedError, match=r"alfeld_split\(mesh, curved=True\)"):
        ba.assemble_matrix(a, bcs=chords)
    with pytest.raises(TypeError, match="by name"):
        ba.assemble_matrix(a, chords)
