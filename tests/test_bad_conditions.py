"""Conditions that are refused."""

import numpy as np
import pytest
import ufl
from problems import (
    ba,
    clamped,
    comm,
    cube,
    fem,
    plane,
    plate,
    space,
)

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
