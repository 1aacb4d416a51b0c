"""Meshes of curved domains, each with its exact level sets."""

import basix
import basix.ufl
import numpy as np
from mpi4py import MPI
from problems import ba, comm, disc_arrays, mesh, mesh_from
from scipy.spatial import Delaunay

from basix_alfeld.cli.manufactured import RADII, ring_mesh

WAYS = ["vertices", "level sets", "degree 2", "degree 5"]


def circle(radius, centre=(0, 0)):
    return lambda x: (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2 - radius**2


def ring_arrays(n):
    geometry = ring_mesh(MPI.COMM_SELF, 2, n).geometry
    return geometry.x[:, :2].copy(), geometry.dofmaps[0].copy()


def ring(n, way="vertices"):
    return curved_mesh(*ring_arrays(n), [(r, (0, 0)) for r in RADII], way)


def round_plate(edges, way="vertices", quarter=False):
    return curved_mesh(*disc_arrays(edges, quarter), [(1, (0, 0))], way)


def stadium_arrays(n):
    """The square (-1, 1)^2 with half a disc on its right, which has 3 n edges."""
    x = [(i / n, j / n) for i in range(-n, 1) for j in range(-n, n + 1)]
    for i in range(1, n + 1):
        angles = np.linspace(-np.pi / 2, np.pi / 2, 3 * i + 1)[1:-1]
        x += list(i / n * np.c_[np.cos(angles), np.sin(angles)])
    return np.array(x), Delaunay(x).simplices


def stadium(n, way="vertices"):
    return curved_mesh(*stadium_arrays(n), [(1, (0, 0))], way)


def curved_mesh(x, cells, circles, way, **options):
    """The split mesh whose boundary follows some circles (radius, centre)."""
    if way.startswith("degree"):
        return ba.alfeld_split(raised(x, cells, circles, int(way[-1])), **options)
    curved = way == "vertices" or [circle(*c) for c in circles]
    return ba.alfeld_split(mesh_from(x, cells), curved=curved, **options)


def raised(x, cells, circles, degree, inner=False):
    """A mesh of higher order, whose boundary nodes lie on the circles."""
    element = basix.ufl.element("P", "triangle", degree, shape=(2,))
    reference = element.basix_element.points
    weights = np.c_[1 - reference.sum(axis=1), reference]
    edges = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]], axis=2).reshape(-1, 2)
    edges, counts = np.unique(edges, axis=0, return_counts=True)
    bending = {tuple(edge) for edge in edges[(counts == 1) | inner]}
    names, nodes, raised_cells = {}, [], []
    for cell in cells:
        raised_cells.append([])
        for weight in weights:
            used = sorted((v, round(w, 9)) for v, w in zip(cell, weight, strict=True) if w > 1e-9)
            point, ends = weight @ x[cell], tuple(v for v, _ in used)
            for radius, centre in circles if ends in bending else ():
                if np.allclose(np.linalg.norm(x[list(ends)] - centre, axis=1), radius):
                    point = centre + (point - centre) * radius / np.linalg.norm(point - centre)
            if tuple(used) not in names:
                names[tuple(used)] = len(nodes)
                nodes.append(point)
            raised_cells[-1].append(names[tuple(used)])
    keep = slice(None if comm.rank == 0 else 0)
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(
        comm, np.array(raised_cells)[keep], element, np.array(nodes)[keep], partitioner
    )
