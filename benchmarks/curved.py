"""Simply supported curved bodies beside their polygons, from the mesh to the solution."""

import warnings

import numpy as np
import ufl
from common import fresh, least, main, peak_mb, table, timed
from parts import meshed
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


def solve_solid(name: str, size: float, curved: bool) -> dict[str, float]:
    def job(parent, level_sets):
        V = fem.functionspace(
            ba.alfeld_split(parent, curved=curved and level_sets), ba.element(3, 1)
        )
        bcs = [ba.dirichletbc(V, orders=(0,))]
        problem = ba.LinearProblem(stiffness(V, 2), ufl.TestFunction(V) * ufl.dx, bcs=bcs)
        problem.solve()
        return problem.A.getSize()[0]

    warnings.simplefilter("ignore")
    job(*meshed("ball", 0.7))
    part = meshed(name, size)
    dofs, seconds = timed(lambda: job(*part))
    return {"dofs": dofs, "seconds": seconds, "memory": peak_mb()}


def solid_rows():
    for name, size in ("ball", 0.13), ("bracket", 0.14):
        flat, curved = (fresh(solve_solid, name, size, curved) for curved in (False, True))
        ratios = [curved[figure] / flat[figure] for figure in ("seconds", "memory")]
        yield [name, curved["dofs"], flat["seconds"], curved["seconds"], *ratios]


def report():
    table(["Element", "Polygon (s)", "Disc (s)", "Ratio"], rows())
    table(["Part", "DOFs", "Polyhedron (s)", "Solid (s)", "Ratio", "Of memory"], solid_rows())


if __name__ == "__main__":
    main(report)
