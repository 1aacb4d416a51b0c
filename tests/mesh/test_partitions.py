"""Nothing depends on the ranks, the ghost mode, or the order of vertices and cells."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, graph
from problems import (
    MPI,
    about,
    arrays,
    at,
    ba,
    bending,
    comm,
    disc_arrays,
    mesh,
    mesh_from,
    norm,
    on,
    plane,
    space,
    with_seams,
)
from shapes import circle, ring_arrays

pytestmark = pytest.mark.parallel


def leave_rank_0_empty(_, ranks, __, cells):
    count = len(cells[0]) // leave_rank_0_empty.vertices
    owners = 1 + np.arange(count) % (ranks - 1) if ranks > 1 else np.zeros(count)
    return graph.adjacencylist(owners.astype(np.int32)[:, None])._cpp_object


def answers(parent, multigrid=False, periods=()):
    msh, tdim = ba.alfeld_split(parent, periods=periods), parent.topology.dim
    if multigrid:
        msh = ba.refine(msh)
    V = space(msh)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    bcs = [
        ba.dirichletbc(V, ufl.sin(x[tdim - 1] + 1), orders=(0,)),
        ba.dirichletbc(V, {1: 0.5}, orders=(1,), facets=plane(msh, 0, 0)),
    ]
    a = (1 + x[0]) * bending(u, v) * ufl.dx + u * v * ufl.ds
    loads = [([0.5] * tdim, 3.0), ([0.0] * tdim, 1.0)]
    w = ba.LinearProblem(
        a, ufl.exp(x[0]) * v * ufl.dx, bcs=bcs, point_loads=loads, multigrid=multigrid
    ).solve()
    points = np.random.default_rng(0).random((20, tdim))
    return np.r_[
        ba.num_dofs(V),
        ba.evaluate(w, points),
        ba.evaluate(ufl.grad(w), points).ravel(),
        ba.assemble_scalar(w * ufl.ds),
    ]


@pytest.mark.parametrize("tdim", [1, 2, 3])
@pytest.mark.parametrize("variant", ["shuffled with ghosts", "no ghosts", "empty rank"])
def test_same_solution(tdim, variant):
    x, cells = arrays(tdim, {1: 7, 2: 4, 3: 2}[tdim], rough=tdim > 1)
    expected = answers(mesh_from(x, cells, MPI.COMM_SELF))
    rng = np.random.default_rng(1)
    renumber = rng.permutation(len(x))
    x, cells = x[np.argsort(renumber)], rng.permuted(rng.permutation(renumber[cells]), axis=1)
    leave_rank_0_empty.vertices = tdim + 1
    options = {
        "no ghosts": {"ghosts": mesh.GhostMode.none},
        "empty rank": {"partitioner": leave_rank_0_empty},
    }
    np.testing.assert_allclose(
        answers(mesh_from(x, cells, **options.get(variant, {}))), expected, rtol=1e-9, atol=1e-10
    )


def test_refinement_multigrid_and_periods_with_an_empty_rank():
    x, cells = arrays(2, 2)
    leave_rank_0_empty.vertices = 3
    options = {"multigrid": True, "periods": [(0, 1)]}
    expected = answers(mesh_from(x, cells, MPI.COMM_SELF), **options)
    np.testing.assert_allclose(
        answers(mesh_from(x, cells, comm, partitioner=leave_rank_0_empty), **options),
        expected,
        atol=1e-9,
    )


def curved_answers(parent, curved):
    """With a flag, the mesh is straight and the condition curved."""
    coarse = ba.alfeld_split(parent, curved=curved != "flag" and curved)
    V = space(msh := ba.refine(coarse), degree=5)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    bc = ba.dirichletbc(V, ufl.sin(x[1] + 1), orders=(0,), curved=curved == "flag")
    a = (1 + x[0] ** 2) * bending(u, v, 0.3) * ufl.dx
    L = ufl.dot(ufl.grad(v), ufl.FacetNormal(msh)) * ufl.ds
    w = ba.LinearProblem(a, L, bcs=[bc], multigrid=True).solve()
    ba.interpolate(w, w**2)
    return ba.evaluate(w, [(0.7, 0.2), (-0.3, 0.45), (0.1, -0.9)])


@pytest.mark.parametrize(
    "curved", [True, [circle(0.5), circle(1)], "flag"], ids=["True", "sets", "flag"]
)
def test_same_solution_on_curves(curved):
    x, cells = ring_arrays(2)
    expected = curved_answers(mesh_from(x, cells, MPI.COMM_SELF), curved)
    renumber = np.random.default_rng(1).permutation(len(x))
    x, cells = x[np.argsort(renumber)], renumber[cells][::-1, ::-1]
    leave_rank_0_empty.vertices = 3
    for options in {}, {"ghosts": mesh.GhostMode.none}, {"partitioner": leave_rank_0_empty}:
        assert curved_answers(mesh_from(x, cells, **options), curved) == about(expected, rel=1e-9)


@pytest.mark.parametrize(
    "kind",
    [
        "hinged and periodic",
        *(
            pytest.param(kind, marks=pytest.mark.sweep)
            for kind in ("disc", "polygon", "no ghosts", "solid")
        ),
    ],
)
def test_rebalancing_changes_only_the_ranks(kind):
    tdim = 3 if kind == "solid" else 2
    ghosts = mesh.GhostMode.none if kind == "no ghosts" else mesh.GhostMode.shared_facet
    x, cells = disc_arrays(24) if kind in ("disc", "polygon") else arrays(tdim, 12 - 3 * tdim)
    parent = mesh_from(x, cells, ghosts=ghosts)
    if kind == "hinged and periodic":
        first = with_seams(parent, {0: on(0, 0.5)}, periods=[(0, 1)])
    else:
        first = ba.alfeld_split(parent, curved=kind == "disc")
    soft = mesh.locate_entities(parent, tdim, lambda x: x[1] < 0.51)
    tags, values = mesh.meshtags(parent, tdim, soft, 7), []
    for rebalance in False, True:
        msh = first
        for _ in range(4 - tdim):
            marked = mesh.locate_entities(msh, tdim, lambda x: x[:tdim].max(axis=0) < 0.45)
            coarse, msh = msh, ba.refine(msh, marked, rebalance=rebalance)
        before = fem.Function(space(coarse))
        ba.interpolate(before, ufl.exp(2 * (x := ufl.SpatialCoordinate(coarse))[0] + x[1]))
        step = fem.Function(fem.functionspace(parent, ("DG", 0)))
        step.interpolate(lambda x: 1 + 9 * (x[0] > 0.2))
        ba.interpolate(jump := fem.Function(fem.functionspace(msh, ("DG", 1))), step * x[0])
        ba.interpolate(load := fem.Function(V := space(msh)), before)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        dx = ufl.Measure("dx", msh, subdomain_data=ba.transfer_meshtags(msh, tags))
        bcs = [ba.dirichletbc(V, orders=(0,), **({"curved": True} if kind == "polygon" else {}))]
        a = bending(u, v) * dx + 100 * u * v * dx(7)
        w = ba.LinearProblem(a, (load + jump) * v * dx, bcs=bcs, multigrid=True).solve()
        values.append([ba.num_dofs(V), norm(w), at(w, *[0.3] * tdim)])
    assert values[1] == about(values[0], rel=1e-8)
    # A part can be off by what one cell of the first mesh has become, at each cut.
    counts = comm.allgather(msh.parent.topology.index_map(tdim).size_local)
    assert np.ptp(counts) <= 2 * 16
