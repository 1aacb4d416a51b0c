"""The paper's tables and its dimension theorem."""

from math import comb

import pytest
from formulas import dimension_theorem
from hypothesis import given
from hypothesis import strategies as st

import basix_alfeld as ba
from basix_alfeld.reference.dofs import dof_blocks
from basix_alfeld.reference.parameters import resolve


@pytest.mark.parametrize("m", range(1, 6))
@pytest.mark.parametrize("d", range(2, 7))
def test_table_of_minimal_parameters(d, m):
    odd, even = resolve(d, 2 * m - 1), resolve(d, 2 * m)
    assert odd.continuity[1:] == tuple(2 ** (s - 2) * (3 * m - 2) for s in range(2, d + 1))
    assert (odd.split_continuity, odd.degree) == (
        (2 ** (d - 1) * 3 - 1) * m - 2**d + 1,
        2 ** (d - 1) * (3 * m - 2) + 1,
    )
    assert even.continuity[1:] == tuple(2 ** (s - 2) * 3 * m for s in range(2, d + 1))
    assert (even.split_continuity, even.degree) == (
        (2 ** (d - 1) * 3 - 1) * m + 1,
        2 ** (d - 1) * 3 * m + 1,
    )
    assert odd.layers == even.layers == m


@pytest.mark.parametrize("m", range(1, 4))
def test_that_table_on_intervals(m):
    for r, k, rho in (2 * m - 1, 3 * m - 1, 2 * m - 1), (2 * m, 3 * m + 1, 2 * m + 1):
        assert ba.create_element(1, r, k, split_continuity=rho).num_entity_dofs == [
            [r + 1] * 2,
            [0],
        ]


@pytest.mark.parametrize("m", range(1, 6))
def test_table_and_examples_in_two_and_three_dimensions(m):
    expected = {
        (2, 2 * m - 1): (
            5 * m - 3,
            6 * m - 3,
            [(9 * m**2 - 3 * m) / 2, 2 * m**2 - m, 2 * m**2 - 3 * m + 1],
        ),
        (2, 2 * m): (
            5 * m + 1,
            6 * m + 1,
            [(9 * m**2 + 9 * m + 2) / 2, 2 * m**2 + m, 2 * m**2 - m],
        ),
        (3, 2 * m - 1): (
            11 * m - 7,
            12 * m - 7,
            [
                36 * m**3 - 36 * m**2 + 11 * m - 1,
                9 * m**3 - 9 * m**2 + 2 * m,
                (134 * m**3 - 174 * m**2 + 58 * m) / 6,
                (311 * m**3 - 639 * m**2 + 430 * m - 96) / 6,
            ],
        ),
        (3, 2 * m): (
            11 * m + 1,
            12 * m + 1,
            [
                36 * m**3 + 36 * m**2 + 11 * m + 1,
                9 * m**3 + 9 * m**2 + 2 * m,
                (134 * m**3 + 57 * m**2 - 5 * m) / 6,
                (311 * m**3 - 99 * m**2 - 2 * m) / 6,
            ],
        ),
    }
    for (d, r), values in expected.items():
        p = resolve(d, r)
        assert (p.split_continuity, p.degree, p.dofs_per_entity()) == values


@st.composite
def parameters(draw, smoothness):
    """Admissible (r, k, rho), with the highest smoothness given for each dimension."""
    d = draw(st.sampled_from(sorted(smoothness)))
    r = [draw(st.integers(1, smoothness[d]))]
    slack = int(d < 3 or smoothness[d] > 1)
    if d > 1:
        r.append(draw(st.integers(3 * r[0] // 2, 2 * r[0] - 1 + 2 * slack)))
    while len(r) < d:
        r.append(2 * r[-1] + draw(st.integers(0, int(d == 3))))
    k = 2 * r[-1] + 1 + draw(st.integers(0, 1))
    split = d > 1 and r[1] < 2 * r[0]
    return tuple(r), k, k - (draw(st.integers(2 * r[0] - r[1], r[1] - r[0] + 1)) if split else 0)


@given(parameters({2: 6, 3: 3, 4: 1}))
def test_dimension_theorem_on_one_simplex(drawn):
    r, k, rho = drawn
    p = resolve(len(r), r[0], k, r, rho)
    counts = [comb(len(r) + 1, t + 1) for t in range(len(r) + 1)]
    assert dimension_theorem(r, k, rho, counts) == (p.dim, dof_blocks(p)[-1].dofs.stop)
    assert p.dim == sum(block.size for block in dof_blocks(p))
