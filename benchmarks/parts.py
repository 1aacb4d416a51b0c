"""Solids from Gmsh, with the level sets of their curved surfaces."""

import numpy as np
from problems import MPI

# isort: split
from dolfinx.io.gmsh import model_to_mesh

# isort: split
import gmsh  # last, or its wheel may load a C++ library that is too old for DOLFINx


def meshed(name: str, size: float):
    """The unit "ball", or a "bracket" of 3 x 1 x 1 whose cells are half as large at its hole."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ, is_ball = gmsh.model.occ, name == "ball"

    def surface(x):
        return np.hypot.reduce(x) - 1 if is_ball else np.hypot(x[0] - 2, x[1] - 0.5) - 0.25

    if MPI.COMM_WORLD.rank == 0:
        if is_ball:
            occ.addSphere(0, 0, 0, 1)
        else:
            hole = occ.addCylinder(2, 0.5, 0, 0, 0, 1, 0.25)
            occ.cut([(3, occ.addBox(0, 0, 0, 3, 1, 1))], [(3, hole)])
        occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)])
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
        gmsh.model.mesh.setSizeCallback(
            lambda _, __, x, y, z, ___: size * (is_ball or min(1, 0.5 + 2 * surface([x, y, z])))
        )
        gmsh.model.mesh.generate(3)
    parent = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0).mesh
    gmsh.finalize()
    return parent, [surface]
