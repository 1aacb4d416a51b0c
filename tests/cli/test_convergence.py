"""The convergence suite passes for the real element and fails for a broken one."""

import csv

import numpy as np
import pytest
from processes import python

SUITE = "-m", "basix_alfeld", "convergence"


@pytest.mark.mpiexec
def test_quick_suite_on_two_ranks(tmp_path):
    output = python(*SUITE, "--quick", "--output", tmp_path, ranks=2)
    with open(tmp_path / "convergence.csv") as file:
        rows = list(csv.DictReader(file))
    assert output.count("cases passed") == 1 and "Warning" not in output
    assert {(row["dim"], row["order"]) for row in rows} == {
        ("2", "4"),
        ("2", "6"),
        ("2", "8"),
        ("2", "10"),
        ("3", "4"),
    }
    assert all(row["passed"] == "True" and row["format_version"] == "1" for row in rows)
    assert (tmp_path / "convergence.png").stat().st_size > 10_000


def test_a_broken_element_fails(tmp_path):
    flags = *SUITE, "--degree", 3, "--mesh", "structured", "--output", tmp_path
    assert "1 of 1 cases passed" in python(*flags, XDG_CACHE_HOME=tmp_path)
    # Spoil the part of the cell map that keeps normal derivatives continuous, by 1%.
    (path,) = tmp_path.glob("basix_alfeld/element-*.npz")
    with np.load(path) as stored:
        tables = {
            name: 1.01 * table if name.startswith("tangential") else table
            for name, table in stored.items()
        }
    np.savez(path, **tables)
    assert "a rate falls short" in python(*flags, XDG_CACHE_HOME=tmp_path, status=1)


def test_flags_that_match_nothing():
    assert "No case matches" in python(*SUITE, "--order", 12, status=2)


@pytest.mark.slow
def test_whole_suite(tmp_path):
    assert "FAILED" not in python(*SUITE, "--output", tmp_path, ranks=2)
