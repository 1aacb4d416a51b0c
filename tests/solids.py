"""Curved solids for Gmsh to mesh, with their level sets, volumes and areas."""

from collections.abc import Callable
from math import pi
from typing import NamedTuple

import numpy as np
from dolfinx.io.gmsh import model_to_mesh
from problems import ba, comm


def sphere(radius, centre=(0, 0, 0)):
    return lambda x: sum((x[i] - centre[i]) ** 2 for i in range(3)) - radius**2


def cylinder(radius, axis=2):
    return lambda x: x[axis - 1] ** 2 + x[axis - 2] ** 2 - radius**2


def ring(big, small):
    return lambda x: (np.hypot(x[0], x[1]) - big) ** 2 + x[2] ** 2 - small**2


def ball(occ, radius):
    return [(3, occ.addSphere(0, 0, 0, radius))]


def rod(occ, radius, low, high):
    return [(3, occ.addCylinder(0, 0, low, 0, 0, high - low, radius))]


def block(occ, half, height):
    return [(3, occ.addBox(-half, -half, -height / 2, 2 * half, 2 * half, height))]


def octant(occ, inner, outer):
    right = pi / 2
    outer, inner = (occ.addSphere(0, 0, 0, r, -1, 0, right, right) for r in (outer, inner))
    occ.cut([(3, outer)], [(3, inner)])


class Part(NamedTuple):
    draw: Callable
    level_sets: list
    volume: float
    area: float


PARTS = {
    "ball": Part(lambda occ: ball(occ, 1), [sphere(1)], 4 * pi / 3, 4 * pi),
    "hollow ball": Part(
        lambda occ: occ.cut(ball(occ, 1), ball(occ, 0.5)),
        [sphere(0.5), sphere(1)],
        7 * pi / 6,
        5 * pi,
    ),
    "torus": Part(lambda occ: occ.addTorus(0, 0, 0, 1, 0.5), [ring(1, 0.5)], pi**2 / 2, 2 * pi**2),
    "drum": Part(lambda occ: rod(occ, 1, 0, 1), [cylinder(1)], pi, 4 * pi),
    "pipe": Part(
        lambda occ: occ.cut(rod(occ, 1, 0, 1), rod(occ, 0.6, 0, 1)),
        [cylinder(1), cylinder(0.6)],
        0.64 * pi,
        4.48 * pi,
    ),
    "drilled block": Part(
        lambda occ: occ.cut(block(occ, 1, 1), rod(occ, 0.4, -1, 1)),
        [cylinder(0.4)],
        4 - 0.16 * pi,
        16 + 0.48 * pi,
    ),
    "pinhole": Part(
        lambda occ: occ.cut(block(occ, 1, 0.5), rod(occ, 0.1, -1, 1)),
        [cylinder(0.1)],
        2 - 0.005 * pi,
        12 + 0.08 * pi,
    ),
    "void": Part(
        lambda occ: occ.cut(block(occ, 1, 2), ball(occ, 0.5)), [sphere(0.5)], 8 - pi / 6, 24 + pi
    ),
    "octant": Part(
        lambda occ: octant(occ, 1, 2), [sphere(1), sphere(2)], 7 * pi / 6, 2.5 * pi + 2.25 * pi
    ),
    "bead": Part(
        lambda occ: occ.cut(ball(occ, 1), rod(occ, 0.6, -2, 2)),
        [sphere(1), cylinder(0.6)],
        pi * 1.6**3 / 6,
        3.2 * pi + 1.92 * pi,
    ),
    "boss": Part(
        lambda occ: occ.fuse(block(occ, 1, 0.5), rod(occ, 0.5, 0, 1)),
        [cylinder(0.5)],
        2 + 0.1875 * pi,
        12 + 0.75 * pi,
    ),
    "frustum": Part(
        lambda occ: occ.addCone(0, 0, 0, 0, 0, 1, 1, 0.5),
        [lambda x: np.hypot(x[0], x[1]) - 1 + x[2] / 2],
        1.75 * pi / 3,
        pi * (1.25 + 1.5 * 1.25**0.5),
    ),
}


def meshed(gmsh, draw, size=1e22, order=1, **options):
    """The unsplit mesh. Without a size it is Gmsh's default."""
    gmsh.clear()
    if comm.rank == 0:
        draw(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)])
        defaults = {"MeshSizeMax": size, "MeshSizeMin": 0, "MeshSizeFromCurvature": 0}
        if size < 1e22:
            defaults["MeshSizeMin"] = size
        for name, value in (defaults | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
    return model_to_mesh(gmsh.model, comm, 0, gdim=3).mesh


def solid(gmsh, name, size=1e22, way="level sets", **options):
    """The split mesh of a part, whose surface is from "level sets", "vertices" or "degree 2"."""
    part = PARTS[name]
    if way.startswith("degree"):
        return ba.alfeld_split(meshed(gmsh, part.draw, size, int(way[-1])), **options)
    curved = way == "vertices" or part.level_sets
    return ba.alfeld_split(meshed(gmsh, part.draw, size), curved=curved, **options)
