"""The paper's definition of the space and its DOFs, against the generator's basis."""

from fractions import Fraction
from itertools import combinations, product
from math import comb, perm, prod

import basix
import flint
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_parameters import parameters

import basix_alfeld as ba


@st.composite
def elements(draw):
    r, k, rho = draw(parameters({1: 3, 2: 3, 3: 1}))
    weights = draw(st.lists(st.integers(2, 4), min_size=len(r) + 1, max_size=len(r) + 1))
    point = np.round(np.array(weights[1:]) / sum(weights), 2)
    return ba.create_element(len(r), r[0], k, continuity=r, split_continuity=rho, split_point=point)


def required_continuities(corners, centre, r, rho):
    """From the definition: (vertices of a face of the split, order, the subcells that share it)."""
    d = len(r)
    for i, j in combinations(range(d + 1), 2):
        yield [centre, *(v for m, v in enumerate(corners) if m not in (i, j))], r[0], [i, j]
    for t in range(d - 1):
        for F in combinations(range(d + 1), t + 1):
            yield [corners[m] for m in F], r[d - t - 1], [j for j in range(d + 1) if j not in F]
    yield [centre], rho, list(range(d + 1))


def largest_jump(element, vertices, order, subcells):
    """The largest jump of a derivative of exactly this order, relative to its size on the cell."""
    d, rng = element.tdim, np.random.default_rng(0)
    points = rng.dirichlet(np.ones(len(vertices)), 4) @ np.array(vertices)
    rows = slice(comb(order + d - 1, d), None)
    tables = np.array([element.tabulate(order, points, j)[rows] for j in subcells])
    size = np.abs(element.tabulate(order, rng.dirichlet(np.ones(d + 1), 20)[:, 1:])[rows])
    return (
        np.ptp(tables, axis=0).max(axis=(0, 1))
        / np.maximum(size.max(axis=(0, 1)), 1e-6 * size.max())
    ).max()


def check_continuities(e, tolerance):
    for vertices, order, subcells in required_continuities(
        np.eye(e.tdim + 1)[:, 1:], e.split_point, e.continuity, e.split_continuity
    ):
        for n in range(order + 1):
            assert largest_jump(e, vertices, n, subcells) < tolerance


@given(elements())
def test_span_has_every_continuity_of_the_definition(e):
    check_continuities(e, 1e-6)


@pytest.mark.slow
def test_four_simplex():
    e = ba.create_element(4, 1)
    assert (e.dim, [counts[0] for counts in e.num_entity_dofs]) == (840, [70, 15, 13, 35, 35])
    for vertices, order, subcells in required_continuities(
        np.eye(5)[:, 1:], e.split_point, e.continuity, 2
    ):
        assert largest_jump(e, vertices, order, subcells) < 1e-10


def test_span_is_no_smoother_than_asked():
    e = ba.create_element("triangle", 2)
    assert largest_jump(e, [e.split_point, [1, 0]], 4, [0, 2]) > 1e-2
    assert largest_jump(e, [e.split_point], 7, [0, 1, 2]) > 1e-2


@pytest.mark.parametrize(
    ("r", "k", "rho"),
    [
        ((1,), 2, 1),
        ((2,), 5, 5),
        ((1, 1), 3, 2),
        ((1, 1), 5, 4),
        ((1, 2), 5, 5),
        ((2, 3), 7, 6),
        ((2, 3), 7, 5),
        ((3, 4), 9, 7),
        ((1, 1, 2), 5, 4),
    ],
)
def test_dimension_is_the_exact_nullity_of_the_definition(r, k, rho):
    d = len(r)
    centre = [Fraction(1, 5 + i) for i in range(d)]
    powers = [a for a in product(range(k + 1), repeat=d) if sum(a) <= k]
    rows = []
    for vertices, order, subcells in required_continuities(
        np.eye(d + 1, dtype=int)[:, 1:].tolist(), centre, r, rho
    ):
        lattice = (w for w in product(range(k + 1), repeat=len(vertices)) if sum(w) == k)
        for w, derivative in product(lattice, (a for a in powers if sum(a) <= order)):
            x = [
                sum(Fraction(wi, k) * v[i] for wi, v in zip(w, vertices, strict=True))
                for i in range(d)
            ]
            values = [
                prod(
                    perm(a, n) * xi ** max(a - n, 0)
                    for xi, a, n in zip(x, power, derivative, strict=True)
                )
                for power in powers
            ]
            for j in subcells[1:]:
                signs = [(m == j) - (m == subcells[0]) for m in range(d + 1)]
                rows.append(
                    [
                        flint.fmpq(sign * v.numerator, v.denominator)
                        for sign in signs
                        for v in values
                    ]
                )
    e = ba.create_element(
        d, r[0], k, continuity=r, split_continuity=rho, split_point=np.array(centre, dtype=float)
    )
    assert len(rows[0]) - flint.fmpq_mat(rows).rank() == e.dim
    check_continuities(e, 1e-6)


def cells(d, seed):
    """A random cell, and a neighbour that shares all but its last vertex."""
    rng = np.random.default_rng(seed)
    cell = (np.eye(d + 1)[:, 1:] + rng.uniform(-0.15, 0.15, (d + 1, d))) @ np.linalg.qr(
        rng.normal(size=(d, d))
    )[0]
    other = cell.copy()
    other[-1] = 2 * cell[:-1].mean(axis=0) - cell[-1] + rng.uniform(-0.1, 0.1, d)
    return cell, other


def physical_basis(e, cell):
    """`tabulate` on a cell, by the chain rule written out on polynomials."""
    K, M, d = np.linalg.inv(cell[1:] - cell[0]), e.cell_map(cell), e.tdim
    ring = flint.fmpq_mpoly_ctx.get(("X", d))
    axes = [
        sum(flint.fmpq(*k.as_integer_ratio()) * X for k, X in zip(row, ring.gens(), strict=True))
        for row in K
    ]

    def tabulate(n, points, subcell=None):
        reference = e.tabulate(n, (points - cell[0]) @ K, subcell)[..., 0] @ M
        table = np.zeros_like(reference)
        for a in (a for a in product(range(n + 1), repeat=d) if sum(a) <= n):
            for b, c in prod(axis**i for axis, i in zip(axes, a, strict=True)).terms():
                table[basix.index(*a)] += float(c) * reference[basix.index(*map(int, b))]
        return table

    return tabulate


@given(elements(), st.integers(0, 99))
def test_basis_is_dual_to_the_dofs(e, seed):
    cell, _ = cells(e.tdim, seed)
    sizes = np.abs(
        e.tabulate(0, np.random.default_rng(0).dirichlet(np.ones(e.tdim + 1), 200)[:, 1:])
    ).max(axis=(0, 1, 3))
    for dofs in e.apply_dofs(e.tabulate)[..., 0], e.apply_dofs(physical_basis(e, cell), cell):
        assert np.abs((dofs - np.eye(e.dim)) * sizes[:, None] / sizes).max() < 1e-8


@given(elements(), st.integers(0, 99))
def test_polynomials_of_degree_k_are_reproduced(e, seed):
    cell, _ = cells(e.tdim, seed)
    kind = basix.CellType[["interval", "triangle", "tetrahedron"][e.tdim - 1]]

    def polynomials(n, points, subcell=None):
        return (
            basix.polynomials.tabulate_polynomial_set(
                kind, basix.PolysetType.standard, e.degree, n, points / 3 + 0.3
            ).swapaxes(1, 2)
            * np.concatenate([[3.0**-i] * comb(i + e.tdim - 1, i) for i in range(n + 1)])[
                :, None, None
            ]
        )

    points = np.random.default_rng(seed).dirichlet(np.ones(e.tdim + 1), 10) @ cell
    exact = polynomials(0, points)[0]
    interpolant = physical_basis(e, cell)(0, points)[0] @ e.apply_dofs(polynomials, cell)
    assert np.abs(interpolant - exact).max() < 1e-10 * np.abs(exact).max()


@given(elements(), st.integers(0, 99))
def test_two_cells_join_smoothly(e, seed):
    d, rng = e.tdim, np.random.default_rng(seed)
    pair = cells(d, seed)
    points = rng.dirichlet(np.ones(d), 6) @ pair[0][:-1]
    topology = basix.topology(basix.CellType[["interval", "triangle", "tetrahedron"][d - 1]])
    shared = np.array([d not in topology[t][i] for (t, i), *_ in e.dofs])
    common = rng.normal(size=e.dim)
    left, right = (
        physical_basis(e, cell)(e.smoothness + 1, points, d)
        @ np.where(shared, common, rng.normal(size=e.dim))
        for cell in pair
    )
    smooth = comb(e.smoothness + d, d)
    assert np.abs(left - right)[:smooth].max() < 1e-9 * np.abs(left[:smooth]).max()
    assert np.abs(left - right)[smooth:].max() > 1e-6 * np.abs(left[:smooth]).max()


@pytest.mark.parametrize(
    ("cell", "continuity", "dim"),
    [("interval", (7,), 16), ("triangle", (1, 2), 21), ("tetrahedron", (1, 2, 4), 220)],
)
def test_unsplit_elements_are_polynomial(cell, continuity, dim):
    e = ba.create_element(cell, continuity[0], continuity=continuity)
    points = (
        np.random.default_rng(0).dirichlet(np.ones(e.tdim + 1), 5)[:, 1:] / 10 + 0.9 * e.split_point
    )
    assert (e.dim, e.split_continuity) == (dim, e.degree)
    np.testing.assert_allclose(e.tabulate(0, points, 0), e.tabulate(0, points, 1), atol=1e-10)


def test_hermite_cubic():
    x = np.linspace(0, 1, 7)
    expected = [(1 + 2 * x) * (1 - x) ** 2, x * (1 - x) ** 2, x**2 * (3 - 2 * x), x**2 * (x - 1)]
    e = ba.create_element("interval", 1)
    np.testing.assert_allclose(
        e.tabulate(0, x[:, None])[0, ..., 0] @ e.cell_map([[0], [1]]),
        np.transpose(expected),
        atol=1e-15,
    )
    assert not e.tabulate(6, x[:, None])[4:].any()


@pytest.mark.parametrize(("degree", "continuity"), [(3, None), (4, None), (5, None), (5, (1, 2))])
def test_span_is_fiats(degree, continuity):
    """FIAT's HCT has the paper's minimal rho = k - 1 at the split point, so the spaces are equal.

    The DOFs differ: FIAT's edge moments use Jacobi weights, and its interior ones polynomials.
    """
    import FIAT

    triangle = FIAT.ufc_simplex(2)
    theirs = FIAT.Argyris(triangle, 5) if continuity else FIAT.HsiehCloughTocher(triangle, degree)
    points = np.random.default_rng(0).dirichlet(np.ones(3), 300)[:, 1:]
    ours = ba.create_element("triangle", 1, degree, continuity=continuity).tabulate(0, points)[
        0, ..., 0
    ]
    table = theirs.tabulate(0, points)[0, 0].T
    assert table.shape == ours.shape
    assert (
        np.linalg.matrix_rank(np.c_[ours, table], 1e-10)
        == np.linalg.matrix_rank(ours, 1e-10)
        == ours.shape[1]
    )


@pytest.mark.slow
def test_c3_tetrahedron_is_c3_between_its_subcells():
    e = ba.create_element("tetrahedron", 3)
    assert e.dim == 1344
    corners = np.eye(4)[:, 1:]
    for pair in combinations(range(4), 2):
        face = [e.split_point, *np.delete(corners, pair, axis=0)]
        assert largest_jump(e, face, 3, pair) < 1e-6
