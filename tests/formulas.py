"""The paper's count of DOFs."""

from itertools import combinations, product
from math import comb

import numpy as np


def dimension_theorem(r, k, rho, N):
    """Both forms, with B counted from its definition."""
    d, b = len(r), k - rho

    def B(t, n):
        faces = [E for s in range(t) for E in combinations(range(t + 1), s + 1)]
        heads = (head for head in product(range(k - n + 1), repeat=t) if sum(head) <= k - n)
        indices = [(*head, k - n - sum(head)) for head in heads]
        return sum(all(k - sum(a[i] for i in E) > r[d - len(E)] for E in faces) for a in indices)

    def total(t, shift):
        return sum(
            comb(n - shift + d - t - 1, d - t - 1) * B(t, n) for n in range(shift, r[d - t - 1] + 1)
        )

    first = comb(rho + d, d) * N[d] + sum(
        N[t] * total(t, 0) - comb(d + 1, t + 1) * N[d] * total(t, b) for t in range(d)
    )
    second = comb(k + d, d) * N[d] + sum(
        (N[t] - comb(d, t + 1) * N[d]) * total(t, 0) - comb(d, t) * N[d] * total(t, b)
        for t in range(d)
    )
    return first, second


def hinged_levy(y, hinge, spring, nu, k=np.pi):
    """Y in w = Y(y) sin(k x) under the load sin(k x), clamped at y = 0 and supported at y = 1."""

    def terms(y, n):
        """The n-th derivatives of e^(+-ky) and y e^(+-ky), and of the particular solution."""
        own = [np.exp(s * y) * f for s in (k, -k) for f in (s**n, s**n * y + n * s ** (n - 1.0))]
        return np.array([*own, (n == 0) / k**4])

    def row(below=np.zeros(5), above=np.zeros(5)):  # noqa: B008
        return np.r_[below[:4], above[:4], below[4] + above[4]]

    value, slope = terms(hinge, 0), terms(hinge, 1)
    moment = terms(hinge, 2) - nu * k**2 * value
    shear = terms(hinge, 3) - (2 - nu) * k**2 * slope
    rows = np.array(
        [
            *(row(below=terms(0, n)) for n in (0, 1)),
            *(row(above=terms(1, n)) for n in (0, 2)),
            *(row(f, -f) for f in (value, moment, shear)),
            row(moment + spring * slope, -spring * slope),
        ]
    )
    weights = np.linalg.solve(rows[:, :-1], -rows[:, -1]).reshape(2, 4)
    return terms(y, 0) @ [*weights[int(y > hinge)], 1]


def supported_ring(r, hole=0.5, rim=1, nu=0.3):
    """The deflection, as r^4 / 64 plus a sum of 1, r^2, log r and r^2 log r."""

    def terms(r):
        log = np.log(r)
        value = np.array([r**4 / 64, 1 + 0 * r, r**2, log, r**2 * log])
        slope = np.array([r**3 / 16, 0 * r, 2 * r, 1 / r, r * (2 * log + 1)])
        bend = np.array([3 * r**2 / 16, 0 * r, 2 + 0 * r, -1 / r**2, 2 * log + 3])
        return value, bend + nu * slope / r

    conditions = np.hstack(terms(np.array([hole, rim]))).T
    return np.r_[1, np.linalg.solve(conditions[:, 1:], -conditions[:, 0])] @ terms(r)[0]
