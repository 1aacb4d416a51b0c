"""Meshes and forms for the tests. Every test that uses them runs on any number of ranks."""

import logging
import re
import warnings
from contextlib import contextmanager

import basix.ufl
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy.spatial import Delaunay

import basix_alfeld as ba
from basix_alfeld.cli.manufactured import energy, unit_mesh, unstructured_mesh

# isort: split
from dolfinx import fem, graph, mesh

comm = MPI.COMM_WORLD
CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def about(expected, rel=1e-6):
    """`pytest.approx` without its absolute 1e-12, which would let any small number pass."""
    return pytest.approx(expected, rel=rel, abs=0)


def on_rank_0(on, parts, types, cells):
    return graph.adjacencylist(np.zeros((int(on.rank == 0), 1), dtype=np.int32))._cpp_object


def mesh_from(x, cells, on=comm, ghosts=mesh.GhostMode.shared_facet, partitioner=None):
    x, cells = np.array(x, dtype=float), np.array(cells, dtype=np.int64)
    element = basix.ufl.element("Lagrange", CELLS[cells.shape[1] - 1], 1, shape=(x.shape[1],))
    keep = slice(None if on.rank == 0 else 0)
    if len(cells) == 1 and not partitioner:  # ParMETIS refuses a graph without edges
        partitioner = on_rank_0
    return mesh.create_mesh(
        on, cells[keep], element, x[keep], partitioner or mesh.create_cell_partitioner(ghosts, 2)
    )


def arrays(tdim, n, rough=False):
    """The vertices and cells of a unit mesh, on every rank."""
    geometry = (unstructured_mesh if rough else unit_mesh)(MPI.COMM_SELF, tdim, n).geometry
    return geometry.x[:, :tdim].copy(), geometry.dofmaps[0].copy()


def cube(tdim, n, rough=False):
    """The split unit interval, square or cube."""
    return ba.alfeld_split((unstructured_mesh if rough and tdim > 1 else unit_mesh)(comm, tdim, n))


def disc_arrays(edges, quarter=False):
    rings = max(edges // 6, 1)
    x = [[0, 0]]
    for ring in range(1, rings + 1):
        count = edges if ring == rings else max(edges * ring // rings // 4 * 4, 4)
        angles = 2 * np.pi * np.arange(count) / count
        x += list(ring / rings * np.c_[np.cos(angles), np.sin(angles)])
    x = np.array([p for p in x if not quarter or min(p) > -1e-12])
    return x, Delaunay(x).simplices


def disc(edges, quarter=False, curved=False):
    return ba.alfeld_split(mesh_from(*disc_arrays(edges, quarter)), curved=curved)


def space(msh, smoothness=1, degree=None, **options):
    return fem.functionspace(msh, ba.element(msh.basix_cell(), smoothness, degree, **options))


def facets(msh, marker):
    return mesh.locate_entities(msh, msh.topology.dim - 1, marker)


def plane(msh, axis, position):
    return facets(msh, lambda x: np.isclose(x[axis], position))


def bending(u, v, nu=0.0):
    return (1 - nu) * energy(u, v, 2) + nu * ufl.div(ufl.grad(u)) * ufl.div(ufl.grad(v))


def plate(V, bcs, load=1.0, nu=0.0, **options):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L = None if load is None else load * v * ufl.dx
    return ba.LinearProblem(bending(u, v, nu) * ufl.dx, L, bcs=bcs, **options)


def clamped(V, m=2):
    return [ba.dirichletbc(V, orders=range(m))]


def hardening_plate(V, load=1e4, **options):
    w, v = fem.Function(V), ufl.TestFunction(V)
    F = (bending(w, v) + (1e3 * w**3 - load) * v) * ufl.dx
    return ba.NonlinearProblem(F, w, bcs=clamped(V), **options)


def mixed(msh, *elements):
    return fem.functionspace(msh, basix.ufl.mixed_element(list(elements)))


def dense(form):
    """The assembled matrix, on every rank."""
    rows = ba.assemble_matrix(form).convert("dense")
    return np.concatenate(comm.allgather(rows.getDenseArray().copy()))


@contextmanager
def warns(text):
    """Expect just one rank to warn of this. With None, expect no warning at all."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    messages = [str(w.message) for w in caught]
    if text is None:
        assert comm.allreduce(messages) == []
    else:
        assert comm.allreduce(int(any(re.search(text, m) for m in messages))) == 1, messages


def at(u, *point):
    return ba.evaluate(u, [point])[0]


def norm(e):
    return ba.assemble_scalar(ufl.inner(e, e) * ufl.dx).real ** 0.5


def stock_integral(form):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def polynomial(msh, degree):
    """A polynomial with no symmetry and every monomial up to this degree."""
    x = list(ufl.SpatialCoordinate(msh))
    slopes = [(0.3, 0.7, -0.5, 0.4), (-0.6, 0.2, 0.9, -0.3), (0.5, -0.8, -0.1, 0.6)]
    return sum(
        (c[0] + sum(a * xi for a, xi in zip(c[1:], x, strict=False))) ** degree for c in slopes
    )


def randomise(u, seed=0):
    """Give a function random DOFs of moderate size."""
    x = ba.assemble_vector(ufl.inner(u, ufl.TestFunction(u.function_space)) * ufl.dx(degree=1))
    x.array[:] = np.random.default_rng([seed, comm.rank]).standard_normal(x.getLocalSize())
    ba.assign(x, u)
    return x


@contextmanager
def logged():
    """What the solves in a block log. When it ends, the list has rank 0's lines on every rank."""
    logger, lines, handler = logging.getLogger("basix_alfeld"), [], logging.Handler()
    handler.emit = lambda record: lines.append(record.getMessage())
    logger.addHandler(handler), logger.setLevel(logging.INFO)
    try:
        yield lines
    finally:
        logger.removeHandler(handler), logger.setLevel(logging.NOTSET)
    assert comm.rank == 0 or not lines
    lines[:] = comm.bcast(lines)


def factorisations(problem):
    """Solve, and count the factorisations or other preconditioners that it takes."""
    with logged() as lines:
        problem.solve()
    return sum(bool(re.search(": new (factorisation|preconditioner)", line)) for line in lines)


def with_seams(parent, markers, **options):
    """The split mesh that has a seam of each order where its marker says."""
    seams = {order: facets(parent, marker) for order, marker in markers.items()}
    return ba.alfeld_split(parent, seams=seams, **options)


def on(axis, position):
    return lambda x: np.isclose(x[axis], position)
