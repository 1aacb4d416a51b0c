"""In 3D a curved body is its polyhedron, which can be clamped."""

import basix.ufl
import numpy as np
import pytest
import ufl
from problems import arrays, at, ba, comm, energy, mesh, mesh_from, plane, plate, space, warns
from ufl import dx

pytestmark = pytest.mark.parallel


def rounded(x, axes=3):
    """The unit cube's points, moved into the unit ball or a cylinder of height 1."""
    x = x.copy()
    y = 2 * x[:, :axes] - 1
    x[:, :axes] = y * (np.abs(y).max(axis=1) / np.maximum(np.linalg.norm(y, axis=1), 1e-9))[:, None]
    return x


def second_order(n, axes=3):
    x, cells = arrays(3, n)
    ends = np.sort(cells[:, basix.topology(basix.CellType.tetrahedron)[1]], axis=2)
    edges, index = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
    middles = x[edges].mean(axis=1)
    is_outer = np.abs(2 * middles[:, :axes] - 1).max(axis=1, keepdims=True) > 0.999
    x = rounded(x, axes)
    x = np.r_[x, np.where(is_outer, rounded(middles, axes), x[edges].mean(axis=1))]
    cells = np.c_[cells, len(x) - len(edges) + index.reshape(-1, 6)]
    keep = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("P", "tetrahedron", 2, shape=(3,))
    return mesh.create_mesh(comm, cells[keep], element, x[keep])


def ball(n, way):
    x, cells = arrays(3, n)
    if way == "flag":
        return ba.alfeld_split(mesh_from(rounded(x), cells))
    with warns("only second-order"):
        if way == "degree 2":
            return ba.alfeld_split(second_order(n))
        curved = way == "vertices" or [lambda x: (x**2).sum(axis=0) - 1]
        return ba.alfeld_split(mesh_from(rounded(x), cells), curved=curved)


def test_a_clamped_ball_is_second_order():
    errors = []
    for n in 4, 6:
        V = space(ball(n, "flag"))
        bcs = [ba.dirichletbc(V, orders=(0, 1), curved=True)]
        errors.append(1 - 120 * at(plate(V, bcs).solve(), 0, 0, 0))
    assert 0 < errors[1] < min(0.07, errors[0] / 2)  # as h^2, like the ball's volume


@pytest.mark.parametrize("way", ["flag", "vertices", "level set", "degree 2"])
def test_a_clamp_does_not_leak_under_tension(way):
    V = space(ball(3, way), degree=6)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with warns(None):
        bcs = [ba.dirichletbc(V, orders=(0, 1), curved=way == "flag")]
    w = ba.LinearProblem((1e-6 * energy(u, v, 2) + energy(u, v, 1)) * dx, v * dx, bcs=bcs).solve()
    assert 0.8 < 6 * at(w, 0, 0, 0) < 1  # the polyhedron lies within the ball
    with pytest.raises(NotImplementedError, match=r"In 3D.*orders=\(0,\)"):
        ba.dirichletbc(V, orders=(0,), curved=way == "flag")
    with warns("first-order"):
        ba.dirichletbc(V, {1: 1}, orders=(0, 1), curved=way == "flag")


def test_a_cylinder_between_planes_of_symmetry():
    errors = []
    for n in 3, 6:
        with warns("only second-order"):
            V = space(msh := ba.alfeld_split(second_order(n, axes=2)))
        caps = np.r_[plane(msh, 2, 0), plane(msh, 2, 1)]
        side = mesh.locate_entities_boundary(msh, 2, lambda x: np.hypot(x[0], x[1]) > 0.999)
        bcs = [
            ba.dirichletbc(V, orders=(1,), facets=caps),
            ba.dirichletbc(V, orders=(0, 1), facets=np.setdiff1d(side, caps)),
        ]
        errors.append(1 - 64 * at(plate(V, bcs).solve(), 0, 0, 0.3))
    assert 0 < errors[1] < errors[0] / 3.3
