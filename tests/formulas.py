"""The paper's count of DOFs."""

from itertools import combinations, product
from math import comb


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
