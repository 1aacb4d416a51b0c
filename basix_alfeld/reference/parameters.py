"""Which elements exist (Condition 1 of the paper) and how many DOFs they have."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import comb
from numbers import Integral
from typing import Any

import basix

CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}

# Past these, even counting the DOFs would not be instant.
_MAX_COUNTED_DIMENSION = 12
_MAX_COUNTED_ORDER = 600


@dataclass(frozen=True)
class Parameters:
    """The paper's continuity vector r, degree k and split continuity rho."""

    continuity: tuple[int, ...]
    degree: int
    split_continuity: int

    @property
    def tdim(self) -> int:
        return len(self.continuity)

    @property
    def layers(self) -> int:
        """The paper's b. It is 0 for an unsplit element."""
        return self.degree - self.split_continuity

    def top_order(self, entity_dim: int) -> int:
        """The highest derivative that is a DOF on entities of this dimension."""
        return self.continuity[self.tdim - entity_dim - 1] if entity_dim < self.tdim else 0

    def dofs_per_entity(self) -> list[int]:
        """The number of DOFs on one vertex, edge, ..., cell, by the dimension theorem."""
        d = self.tdim
        moments: list[list[int]] = []  # the paper's B[t][n]

        def taken_by_boundary(t: int, n: int) -> int:
            return sum(
                comb(t + 1, s + 1) * comb(m - n + t - s - 1, t - s - 1) * moments[s][m]
                for s in range(t)
                for m in range(n, len(moments[s]))
            )

        for t in range(d):
            orders = range(self.top_order(t) + 1)
            moments.append([comb(self.degree - n + t, t) - taken_by_boundary(t, n) for n in orders])
        boundary = [
            sum(comb(n + d - t - 1, n) * count for n, count in enumerate(moments[t]))
            for t in range(d)
        ]
        return [*boundary, comb(self.split_continuity + d, d) - taken_by_boundary(d, self.layers)]

    @property
    def dim(self) -> int:
        return sum(comb(self.tdim + 1, t + 1) * n for t, n in enumerate(self.dofs_per_entity()))

    def __str__(self) -> str:
        return (
            f"continuity={self.continuity}, degree={self.degree}, "
            f"split_continuity={self.split_continuity}"
        )


def resolve(
    cell: str | basix.CellType | int,
    smoothness: int,
    degree: int | None = None,
    continuity: Sequence[int] | None = None,
    split_continuity: int | None = None,
) -> Parameters:
    """Check what is given and choose the rest: the lowest r, then k, then b."""
    tdim = _dimension(cell)
    smoothness = _integer("smoothness", smoothness)
    if smoothness < 1:
        raise ValueError(
            f"smoothness must be at least 1, not {smoothness}. For a C^0 space use "
            "basix.ufl.element('Lagrange', cell, degree)."
        )
    k = None if degree is None else _integer("degree", degree)
    rho = None if split_continuity is None else _integer("split_continuity", split_continuity)
    given = None if continuity is None else _continuity_vector(continuity, tdim, smoothness)
    if tdim > _MAX_COUNTED_DIMENSION or (
        max(given or _raise_to_chain([smoothness] * tdim)) > _MAX_COUNTED_ORDER
    ):
        raise ValueError(
            f"This C^{smoothness} element in dimension {tdim} is too large. "
            "Use a lower smoothness, continuity or dimension."
        )

    vectors = [given] if given else _minimal_vectors(tdim, smoothness)
    failures = []
    for candidate in (p for r in vectors for p in _completions(r, k, rho)):
        if (failure := _failure(candidate)) is None:
            return candidate
        failures.append((failure, candidate))
    failure, candidate = failures[0]
    raise ValueError(
        f"There is no element with {candidate}: Condition 1 needs {failure}. "
        f"The nearest values that work are {_nearest(candidate)}."
    )


def unsplit(tdim: int, smoothness: int) -> Parameters:
    """The smallest element of this smoothness that needs no split (Hu, Lin and Wu)."""
    continuity = tuple(smoothness * 2**s for s in range(tdim))
    return Parameters(continuity, 2 * continuity[-1] + 1, 2 * continuity[-1] + 1)


def _integer(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}. Use a whole number such as 2.")
    return int(value)


def _dimension(cell: Any) -> int:
    name = cell.name if isinstance(cell, basix.CellType) else getattr(cell, "cellname", cell)
    name = getattr(name, "name", name)  # dolfinx.mesh.CellType
    for tdim, known in CELL_NAMES.items():
        if name == known:
            return tdim
    if isinstance(name, Integral) and not isinstance(name, bool) and int(name) >= 1:
        return int(name)
    raise ValueError(
        f"Alfeld elements exist on simplices only, not on {name!r}. Use 'interval', 'triangle', "
        "'tetrahedron' or an integer dimension of at least 1."
    )


def _continuity_vector(continuity: Any, tdim: int, smoothness: int) -> tuple[int, ...]:
    if not hasattr(continuity, "__len__") or len(continuity) != tdim:
        raise ValueError(
            f"continuity must have {tdim} entries (r_1 on facets, ..., r_d at vertices), "
            f"not be {continuity!r}."
        )
    vector = tuple(_integer("Each entry of continuity", r) for r in continuity)
    if vector[0] != smoothness:
        raise ValueError(
            f"continuity={vector} starts with r_1 = {vector[0]} but smoothness is {smoothness}. "
            "Make the two equal."
        )
    return vector


def _raise_to_chain(r: Sequence[int]) -> tuple[int, ...]:
    """The least admissible continuity vector that is at least r."""
    raised = [r[0]]
    for s in range(1, len(r)):
        raised.append(max(r[s], 3 * r[0] // 2 if s == 1 else 2 * raised[-1]))
    return tuple(raised)


def _minimal_vectors(tdim: int, r1: int) -> list[tuple[int, ...]]:
    """One vector for each r_2, up to that of the unsplit element."""
    return [_raise_to_chain([r1] + [r2] * (tdim - 1)) for r2 in range(3 * r1 // 2, 2 * r1 + 1)]


def _layer_range(r: tuple[int, ...]) -> range:
    if len(r) == 1:
        return range(r[0] + 1)
    if r[1] >= 2 * r[0]:
        return range(1)
    return range(2 * r[0] - r[1], max(r[1] - r[0] + 1, 2 * r[0] - r[1]) + 1)


def _least_degree(r: tuple[int, ...], layers: int) -> int:
    if len(r) == 1:  # vertices are facets here, so the split lowers their cost too
        return max(2 * r[0] + 1 - layers, r[0] + layers)
    return 2 * r[-1] + 1


def _completions(r: tuple[int, ...], k: int | None, rho: int | None) -> Iterator[Parameters]:
    if k is not None and rho is not None:
        yield Parameters(r, k, rho)
    elif rho is not None:
        yield from (Parameters(r, rho + b, rho) for b in _layer_range(r))
    else:
        b = _layer_range(r)[0]
        k = _least_degree(r, b) if k is None else k
        yield Parameters(r, k, k - b)


def _failure(p: Parameters) -> str | None:
    """The first inequality that fails."""
    r, b = p.continuity, p.layers
    for s, (have, need) in enumerate(zip(r, _raise_to_chain(r), strict=True)):
        if have < need:
            bound = "ceil((3 r_1 - 1) / 2)" if s == 1 else f"2 r_{s}"
            return f"{bound} <= r_{s + 1}, but {need} > {have}"
    layers = _layer_range(r)
    if p.degree < (need := _least_degree(r, b if b in layers else 0)):
        bound = "max(2 r_1 + 1 - b, r_1 + b)" if p.tdim == 1 and b else f"2 r_{p.tdim} + 1"
        return f"{bound} <= k for the degree k, but {need} > {p.degree}"
    if b in layers:
        return None
    if p.tdim == 1:
        bound = "0 <= b <= r_1"
    elif layers[0] == 0:
        bound = "r_2 <= 2 r_1 - 1, or else b = 0,"
    else:
        bound = "2 r_1 - r_2 <= b <= r_2 - r_1 + 1"
    return (
        f"{bound} for b = degree - split_continuity, "
        f"but b = {b} is not in {layers[0]}..{layers[-1]}"
    )


def _nearest(p: Parameters) -> Parameters:
    r = _raise_to_chain(p.continuity)
    b = min(_layer_range(r), key=lambda layers: abs(layers - p.layers))
    k = max(p.degree, _least_degree(r, b))
    return Parameters(r, k, k - b)
