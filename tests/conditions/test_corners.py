"""What is a corner on a straight mesh, in any frame and after rounding."""

import warnings

import numpy as np
import pytest
from problems import (
    about,
    arrays,
    at,
    ba,
    comm,
    cube,
    disc,
    facets,
    mesh_from,
    norm,
    plane,
    plate,
    space,
)

pytestmark = pytest.mark.parallel


def turned_plate(tdim, element, move, scale=1.0):
    """A deflection of the unit plate with mixed supports, on a mesh turned and then moved."""
    x, cells = arrays(tdim, 8 if tdim == 2 else 2)
    turn = (
        np.linalg.qr(np.random.default_rng(3).normal(size=(tdim, tdim)))[0]
        if move
        else np.eye(tdim)
    )
    moved = move(x @ turn) if move else x
    V = space(msh := ba.alfeld_split(mesh_from(moved, cells)), **element)

    def side(axis, position):
        return facets(
            msh,
            lambda y: (
                np.abs(
                    (turn @ (y[:tdim] - moved[x.sum(axis=1).argmin(), :, None]))[axis] / scale
                    - position
                )
                < 1e-3
            ),
        )

    bcs = [
        ba.dirichletbc(V, orders=(0,), facets=np.r_[side(0, 0), side(1, 1)]),
        ba.dirichletbc(V, orders=(1,), facets=side(1, 0)),
    ]
    problem = plate(V, bcs, nu=0.3)
    return problem.A.getSize()[0], at(problem.solve(), *moved.mean(axis=0)) / scale**4


def rounded(digits):
    return np.vectorize(lambda x: float(f"{x:.{digits}g}"))


@pytest.mark.sweep
@pytest.mark.parametrize(("tdim", "element"), [(2, {}), (2, {"smoothness": 2}), (3, {})])
@pytest.mark.parametrize(
    ("move", "scale", "accuracy"),
    [
        (lambda x: x, 1, 1e-11),
        (lambda x: x + 1000, 1, 1e-9),
        (lambda x: x * 1e-6, 1e-6, 1e-11),
        (lambda x: x * 1e6, 1e6, 1e-11),
        (rounded(6), 1, 1e-4),
        (lambda x: rounded(7)(x + 100), 1, 1e-3),
        (lambda x: x.astype(np.float32).astype(float), 1, 1e-5),
    ],
    ids=[
        "turned",
        "moved",
        "tiny",
        "huge",
        "six digits",
        "seven digits far off",
        "single precision",
    ],
)
def test_answers_do_not_depend_on_the_frame(tdim, element, move, scale, accuracy):
    free, deflection = turned_plate(tdim, element, None)
    assert turned_plate(tdim, element, move, scale) == (
        free,
        about(deflection, rel=accuracy),
    )


def test_a_shallow_true_corner_is_a_corner():
    x, cells = arrays(2, 4)
    free = []
    for slope in 0, 0.005:
        V = space(
            ba.alfeld_split(
                mesh_from(x - np.c_[0 * x[:, 0], slope * np.abs(x[:, 0] - 0.5) * x[:, 1]], cells)
            )
        )
        free.append(plate(V, [ba.dirichletbc(V, orders=(0,))]).A.getSize()[0])
    assert free[1] == free[0] - 1


DISC = {(0,): 5.3 / (64 * 1.3), (0, 1): 1 / 64}


@pytest.mark.parametrize("orders", DISC)
@pytest.mark.parametrize("smoothness", [1, 2])
def test_discs(orders, smoothness):
    def error(msh, make):
        V = space(msh, smoothness)
        return abs(at(plate(V, make(V), nu=0.3).solve(), 0, 0) / DISC[orders] - 1)

    def whole(V):
        return [ba.dirichletbc(V, orders=orders, curved=True)]

    def quarter(V):
        cuts = np.r_[plane(V.mesh, 0, 0), plane(V.mesh, 1, 0)]
        arc = facets(V.mesh, lambda x: np.hypot(x[0], x[1]) > 0.9999)
        return [
            ba.dirichletbc(V, orders=orders, facets=arc, curved=True),
            ba.dirichletbc(V, orders=(1,), facets=cuts),
        ]

    assert error(disc(96), whole) < min(0.002, error(disc(48), whole) / 3)
    assert error(disc(96, quarter=True), quarter) < 0.002
    assert error(ba.refine(ba.refine(disc(24))), whole) < 0.02


def test_a_polygon_warns_once_and_is_a_polygon():
    V = space(disc(48))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        w = plate(V, [ba.dirichletbc(V, orders=(0,))], nu=0.3).solve()
    assert comm.allreduce(sum("curved=True" in str(w.message) for w in caught)) == 1
    assert at(w, 0, 0) / DISC[(0,)] == pytest.approx(0.26, abs=0.01)


def test_curved_keeps_true_corners_and_straight_sides():
    V = space(cube(2, 4), 2)
    flat, curved = (
        plate(V, [ba.dirichletbc(V, orders=(0,), curved=c)]).solve() for c in (False, True)
    )
    assert norm(flat - curved) < 1e-13 * norm(flat)
