"""A simply supported disc of 30,000 cells beside its polygon, from the mesh to the solution."""

import warnings

import numpy as np
import ufl
from common import fresh, least, main, table, timed
from problems import MPI, ba, fem, stiffness
from scipy.spatial import Delaunay

from basix_alfeld.cli.manufactured import mesh_from_arrays


def disc(rings: int):
    angles = [np.arange(6 * i) * np.pi / (3 * i) for i in range(1, rings + 1)]
    x = np.vstack([[0, 0], *(len(t) / (6 * rings) * np.c_[np.cos(t), np.sin(t)] for t in angles)])
    return mesh_from_arrays(MPI.COMM_WORLD, x, Delaunay(x).simplices)


def solve(smoothness: int, degree: int, curved: bool) -> dict[str, float]:
    def job(parent):
        V = fem.functionspace(ba.alfeld_split(parent, curved=curved), element)
        bcs = [ba.dirichletbc(V, orders=(0,))]
        return ba.LinearProblem(stiffness(V, 2), ufl.TestFunction(V) * ufl.dx, bcs=bcs).solve()

    warnings.simplefilter("ignore")  # the polygon's
    element, parent = ba.element(2, smoothness, degree), disc(71)
    job(disc(3))
    return {"seconds": timed(lambda: job(parent))[1]}


def rows():
    for element in (1, 3), (1, 5), (2, 7):
        runs = [[fresh(solve, *element, curved) for curved in (False, True)] for _ in range(3)]
        polygon, curve = (least(figures)["seconds"] for figures in zip(*runs, strict=True))
        yield ["C^{}, degree {}".format(*element), polygon, curve, curve / polygon]


if __name__ == "__main__":
    main(lambda: table(["Element", "Polygon (s)", "Disc (s)", "Ratio"], rows()))
