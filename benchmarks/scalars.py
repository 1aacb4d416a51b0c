"""The time of a matrix's refill on the complex build, over that on the real one.

python benchmarks/scalars.py .venv-complex/bin/python
"""

import json
import sys

import ufl
from common import best_time, fresh, main, run, table
from problems import ba, distorted_mesh, energy, fem

# Dimension, smoothness and cells a side.
CASES = {"C^1 cubic": (2, 1, 128), "C^2 triangle": (2, 2, 32), "C^1 tetrahedron": (3, 1, 6)}


def refill(name: str) -> dict[str, float]:
    from dolfinx import default_scalar_type

    tdim, smoothness, n = CASES[name]
    V = fem.functionspace(
        msh := ba.alfeld_split(distorted_mesh(tdim, n)), ba.element(tdim, smoothness)
    )
    unit, x = 1j if isinstance(default_scalar_type(0), complex) else 1, ufl.SpatialCoordinate(msh)
    bending = energy(ufl.TrialFunction(V), ufl.TestFunction(V), smoothness + 1)
    factors = {
        "real": 1,
        "constant": 1 + 0.1 * unit,
        "variable": 1 + x[0] * x[1] + unit * x[0] ** 2,
    }
    seconds = {}
    for kind, factor in factors.items():
        A = ba.assemble_matrix(a := factor * bending * ufl.dx)
        seconds[kind] = best_time(lambda A=A, a=a: ba.assemble_matrix(A, a))
    return seconds


def rows():
    for name in CASES:
        real = fresh(refill, name)
        other = run([sys.argv[1], sys.argv[0], "--job", "refill", json.dumps([name])])
        yield [name, *(other[kind] / real[kind] for kind in real)]


if __name__ == "__main__":
    main(
        lambda: table(
            ["Element", "Real coefficient", "Complex constant", "Complex, variable"], rows()
        )
    )
