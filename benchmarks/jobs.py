"""Nonlinear jobs in plain UFL, so that this package and Firedrake run the very same ones.

Each gives the start and the residual of an implicit Euler step on the unit square.
"""

import ufl
from ufl import cos, dx, grad, inner, pi, sin

STEPS = 10
LAG = {"snes_lag_preconditioner": 10, "snes_lag_preconditioner_persists": True}


def spinodal_start(x):
    return (
        0.1
        + 0.3 * cos(7 * pi * x[0]) * cos(5 * pi * x[1])
        + 0.2 * cos(3 * pi * x[0]) * cos(8 * pi * x[1])
    )


def cahn_hilliard(c, c_old, v, x, eps=0.02, degree=8):
    flux = inner(grad(c**3 - c), grad(v)) + eps**2 * inner(grad(grad(c)), grad(grad(v)))
    return spinodal_start(x), ((c - c_old) / eps**2 * v + flux) * dx(degree=degree)


def shell(u, u_old, v, x, thickness=0.02):
    """A dented cylindrical panel creeps back into shape."""
    rest = ufl.as_vector([sin(x[0]), x[1], cos(x[0])])

    def metric(surface):
        return grad(surface).T * grad(surface)

    def curvature(surface):
        normal = ufl.cross(surface.dx(0), surface.dx(1))
        return ufl.dot(normal / ufl.sqrt(inner(normal, normal)), grad(grad(surface)))

    def stored(strain):
        return inner(strain, strain) + 0.4 * ufl.tr(strain) ** 2

    stretching = stored((metric(rest + u) - metric(rest)) / 2)
    bending = thickness**2 / 12 * stored(curvature(rest + u) - curvature(rest))
    force = ufl.derivative((stretching + bending) * dx(degree=6), u, v)
    dent = ufl.as_vector([0, 0, 0.03 * sin(3 * x[0]) * cos(4 * x[1])])
    return dent, force + 30 * inner(u - u_old, v) * dx(degree=6)


# The function, the cells a side, and the number of components.
JOBS = {"Cahn-Hilliard": (cahn_hilliard, 64, None), "shell": (shell, 12, 3)}
