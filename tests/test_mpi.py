"""Run the tests that are marked `parallel` again under mpiexec."""

import pytest
from processes import ROOT, python

pytestmark = pytest.mark.mpiexec


@pytest.mark.parametrize(
    ("ranks", "tests", "marks"),
    [
        (2, "tests", "not sweep"),
        (3, "tests/mesh/test_partitions.py", "not sweep"),
        pytest.param(5, "tests/mesh/test_partitions.py", "not sweep", marks=pytest.mark.slow),
        pytest.param(2, "tests", "sweep", marks=pytest.mark.slow),
    ],
)
def test_under_mpiexec(ranks, tests, marks):
    options = "-x", "-q", "-p", "no:cacheprovider", "-m", f"parallel and not slow and {marks}"
    output = python("-m", "pytest", *options, tests, ranks=ranks, cwd=ROOT)
    assert output.count(" passed") == ranks


def test_blas_threads_do_not_fight_ranks(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    code = """
import problems, threadpoolctl
problems.cube(2, 2)
print({pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
"""
    assert python("-c", code, ranks=2, cwd=ROOT / "tests").count("{1}") == 2
