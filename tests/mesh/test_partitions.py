"""Nothing depends on the ranks, the ghost mode, or the order of vertices and cells."""

import numpy as np
import pytest
import ufl
from dolfinx import graph
from problems import MPI, about, arrays, ba, bending, comm, mesh, mesh_from, plane, space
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
