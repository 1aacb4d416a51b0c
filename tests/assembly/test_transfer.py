"""Data from and to other meshes, and checkpoints."""

import basix.ufl
import numpy as np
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
    mesh,
    mixed,
    norm,
    polynomial,
    space,
    warns,
)
from processes import ROOT, python
from shapes import ring
from ufl import dx

from basix_alfeld.cli.manufactured import unit_mesh


@pytest.mark.parallel
@pytest.mark.parametrize("refined", [False, True])
@pytest.mark.parametrize("tdim", [1, 2, 3])
def test_data_of_the_parent_in_forms(tdim, refined):
    parent = (msh := cube(tdim, 2)).parent
    V = space(msh := ba.refine(msh) if refined and tdim < 3 else msh)
    thickness, load = fem.Function(fem.functionspace(parent, ("P", 2))), fem.Constant(parent, 2.0)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)

    def problem(t):
        bcs = [ba.dirichletbc(V, t, orders=(0, 1))]
        a = t**3 * bending(u, v) * dx(msh) + t * u("+") * v("+") * ufl.dS(msh)
        return ba.LinearProblem(a, load * t.dx(0) * v * dx(msh), bcs=bcs)

    on_parent = problem(thickness)
    for c in 1, 3:
        thickness.interpolate(lambda x, c=c: 1 + c * x[0] ** 2)
        assert norm(on_parent.solve() - problem(1 + c * x[0] ** 2).solve()) < 1e-11
    assert at(thickness * x[0], *[0.3] * tdim) == about(0.3 * 1.27)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "make", [lambda: cube(2, 3), lambda: ring(2), lambda: ring(2, "degree 2"), lambda: cube(3, 2)]
)
def test_to_and_from_the_parent(make):
    V = space(msh := make())
    u, back = fem.Function(V), fem.Function(V)
    degree = 3 if msh.parent.geometry.cmaps[0].degree == 1 else 1
    ba.interpolate(u, polynomial(msh, degree))
    on_parent = fem.Function(fem.functionspace(msh.parent, ("P", 3)))
    ba.interpolate(on_parent, u)
    ba.interpolate(back, on_parent)
    assert norm(back - u) < 1e-8
    slope = fem.Function(fem.functionspace(msh.parent, ("DG", 2, (msh.topology.dim,))))
    ba.interpolate(slope, ufl.grad(u))
    assert ba.assemble_scalar((slope - ufl.grad(u)) ** 2 * dx(msh)) < 1e-16


@pytest.mark.parallel
@pytest.mark.parametrize("is_parent", [True, False])
def test_mixed_functions_go_in_and_out(is_parent):
    msh = cube(2, 3)
    scalar, vector = (basix.ufl.element("P", "triangle", 2, shape=s) for s in (None, (2,)))
    other = msh.parent if is_parent else unit_mesh(comm, 2, 4)
    stock = fem.Function(mixed(other, vector, scalar))
    own, back = (fem.Function(mixed(msh, vector, space(msh).ufl_element())) for _ in range(2))
    x = ufl.SpatialCoordinate(msh)
    ba.interpolate(own, ufl.as_vector([x[0], x[1] ** 2, 3 + x[0] * x[1]]))
    ba.interpolate(stock, own)
    ba.interpolate(back, stock)
    assert norm(back - own) < 1e-12
    if is_parent:
        assert ba.assemble_scalar(ufl.split(stock)[1] * dx(msh)) == about(3.25)


@pytest.mark.parallel
def test_a_parent_that_was_moved():
    msh = cube(2, 2)
    thickness = fem.Function(fem.functionspace(msh.parent, ("P", 1)))
    volume = ba.form(thickness * dx(msh))
    msh.parent.geometry.x[:, 0] += 1
    for use in (
        lambda: ba.assemble_scalar(volume),
        lambda: ba.interpolate(thickness, fem.Function(space(msh))),
    ):
        with pytest.raises(ValueError, match="coordinates were changed"):
            use()


@pytest.mark.parallel
def test_unrelated_meshes():
    u, stock = (
        fem.Function(space(cube(2, 3))),
        fem.Function(fem.functionspace(unit_mesh(comm, 2, 5), ("P", 3))),
    )
    other = fem.Function(space(cube(2, 4, rough=True), degree=5))
    ba.interpolate(other, polynomial(other.function_space.mesh, 3))
    ba.interpolate(stock, 2 * other)
    for source, factor in (other, 1), (3 * other, 3), (stock, 2):
        ba.interpolate(u, source)
        assert norm(u - factor * polynomial(u.function_space.mesh, 3)) < 1e-11
    wide = fem.Function(
        space(ba.alfeld_split(mesh.create_rectangle(comm, [[0, 0], [1.2, 1]], [2, 2])))
    )
    with pytest.raises(ValueError, match="outside the other mesh"):
        ba.interpolate(wide, stock)
    coarse, fine = (fem.Function(space(ring(n))) for n in (2, 3))
    ba.interpolate(coarse, polynomial(coarse.function_space.mesh, 3))
    ba.interpolate(fine, coarse)
    assert norm(fine - polynomial(fine.function_space.mesh, 3)) < 1e-11


@pytest.mark.parallel
def test_each_mesh_that_is_not_split_has_its_own_remedy():
    msh = cube(2, 4)
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    for other, remedy in [
        (msh.parent, "it is the parent"),
        (mesh.create_submesh(msh, 2, cells)[0], "it is a submesh"),
        (unit_mesh(comm, 2, 4), "Call msh = basix_alfeld.alfeld_split"),
    ]:
        with pytest.raises(ValueError, match=remedy):
            clamped(space(other))
    with warns("already split"):
        ba.alfeld_split(msh)


RUN = """
import sys
from pathlib import Path
from problems import *
import io4dolfinx

io4dolfinx.set_default_backend("h5py-serial")

V = space(msh := ba.refine(cube(2, 3, rough=True)), degree=5)
c, old = fem.Function(V, name="c"), fem.Function(V)
v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
F = 100 * (c - old) * v + energy(c**3 - c, v, 1) + 0.01 * bending(c, v)
problem = ba.NonlinearProblem(F * ufl.dx, c, bcs=[ba.dirichletbc(V, orders=(1,))])
path = Path(sys.argv[1])


def advance():
    for _ in range(3):
        old.x.array[:] = c.x.array
        problem.solve()


if path.exists():
    stored = fem.Function(fem.functionspace(io4dolfinx.read_mesh(path, comm), V.ufl_element()))
    io4dolfinx.read_function(path, stored, name="c")
    ba.interpolate(c, stored)
    try:
        clamped(stored.function_space)
    except ValueError as error:
        assert "Do not split it again" in str(error)
else:
    comm.barrier()
    ba.interpolate(c, 0.4 * ufl.cos(2 * np.pi * x[0]) * ufl.cos(np.pi * x[1]))
    advance()
    io4dolfinx.write_mesh(path, msh)
    io4dolfinx.write_function(path, c)
advance()
values = ba.evaluate(c, np.random.default_rng(0).random((9, 2)))
if comm.rank == 0:
    print(*values)
"""


@pytest.mark.mpiexec
def test_a_restart_on_other_ranks_goes_on_as_if_it_had_not_stopped(tmp_path):
    whole, restarted = (
        python("-c", RUN, tmp_path / "state.h5", ranks=ranks, cwd=ROOT / "tests").split()
        for ranks in (2, 1)
    )
    assert np.array(restarted, dtype=float) == pytest.approx(
        np.array(whole, dtype=float), abs=1e-11
    )
