"""Conditions that are refused."""

import basix.ufl
import numpy as np
import pytest
import ufl
from problems import (
    about,
    at,
    ba,
    clamped,
    comm,
    cube,
    fem,
    mixed,
    plane,
    plate,
    space,
    warns,
)
from ufl import dx

pytestmark = pytest.mark.parallel


def inner_facets(msh):
    count = msh.topology.index_map(1).size_local
    return np.arange(count if comm.rank == 0 else 0)


BAD = {
    "above the element's smoothness": lambda V: ba.dirichletbc(V, orders=(0, 2)),
    "orders must hold": lambda V: ba.dirichletbc(V, orders=()),
    "empty on every rank": lambda V: ba.dirichletbc(V, orders=(0,), facets=[]),
    "not a facet of the split mesh": lambda V: ba.dirichletbc(
        V, orders=(0,), facets=[10**6] * (comm.rank == 0)
    ),
    "inside a cell of the unsplit mesh": lambda V: ba.dirichletbc(
        V, orders=(0,), facets=inner_facets(V.mesh)
    ),
    "integer index": lambda V: ba.dirichletbc(V, orders=(0,), facets=[0.5]),
    "Add them to orders": lambda V: ba.dirichletbc(V, {1: 1}, orders=(0,)),
    "no outward normal": lambda V: ba.dirichletbc(
        V, {1: 1}, orders=(1,), facets=plane(V.mesh, 0, 0.5)
    ),
    "has shape": lambda V: ba.dirichletbc(V, (1, 2), orders=(0,)),
    "not finite": lambda V: plate(
        V, [ba.dirichletbc(V, ufl.sqrt(ufl.SpatialCoordinate(V.mesh)[0]), orders=(0,))]
    ).solve(),
    "Use basix_alfeld.dirichletbc": lambda V: plate(
        V, [fem.dirichletbc(0.0, np.zeros(0, np.int32), V)]
    ),
    "not a vertex": lambda V: ba.point_support(V, [(0.3, 0.3)]),
    "outside the mesh": lambda V: plate(V, clamped(V), point_loads=[((2, 0), 1)]),
    "list of pairs": lambda V: plate(V, clamped(V), point_loads=[0.5, 0.5]),
    "no part of the problem's": lambda V: plate(V, clamped(space(V.mesh, degree=4))),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_conditions(message):
    V = space(cube(2, 4))
    V.mesh.topology.create_entities(1)
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message](V)


@pytest.mark.skipif(comm.size == 1, reason="needs several ranks")
def test_ranks_that_disagree_all_get_an_error():
    V = space(cube(2, 4))
    for loads in [((0.5, 0.5), 1)] * comm.rank, [((0.5, 0.5), 1 + comm.rank)]:
        with pytest.raises(ValueError, match="different point_loads"):
            plate(V, clamped(V), point_loads=loads)

    class Unpicklable(RuntimeError):
        pass

    def data(x):
        if comm.rank:
            raise Unpicklable("no data here")
        return x[0]

    with pytest.raises(RuntimeError, match="no data here"):
        ba.dirichletbc(V, data, orders=(0,))


def test_data_that_holds_the_unknown_is_refused():
    W = mixed(cube(1, 4), *[ba.element("interval", 1)] * 2)
    w, v = fem.Function(W), ufl.TestFunction(W)
    F = ufl.inner(w, v) * dx
    for bc in [
        ba.dirichletbc(W.sub(0), {1: 1 - w[0] ** 2}, orders=(1,)),
        ba.dirichletbc(W.sub(0), w.sub(1), orders=(0,)),
        ba.dirichletbc(W, w / 2, orders=(0,)),
        ba.point_support(W.sub(0), [[0]], w[1]),
    ]:
        with pytest.raises(ValueError, match=r"holds the unknown.*Nitsche"):
            ba.NonlinearProblem(F, w, bcs=[*clamped(W), bc])
    ba.interpolate(w, (1, 2))
    with warns("unknown u itself"):
        ba.NonlinearProblem(F, w, bcs=[ba.dirichletbc(W, w, orders=(0,))]).solve()
    assert at(w, 1) == about([1, 2])


def test_a_stock_condition_must_not_hold_the_unknown():
    linear = basix.ufl.element("P", "interval", 1)
    W = mixed(msh := cube(1, 4), ba.element("interval", 1), linear, linear)
    w = fem.Function(W)
    msh.topology.create_connectivity(0, 1)
    dofs = fem.locate_dofs_topological((W.sub(1), W.sub(2)), 0, plane(msh, 0, 0))
    F = ufl.inner(w - ufl.as_vector([1, 1, 2]), ufl.TestFunction(W)) * dx
    with pytest.raises(ValueError, match="holds the unknown"):
        ba.NonlinearProblem(F, w, bcs=[fem.dirichletbc(w.sub(2), dofs, W.sub(1))])
