import atexit
import os
import shutil
import sys
import tempfile
import time

import pytest
from hypothesis import HealthCheck, settings

# The matrices here are small, and the tests start MPI jobs on the same cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# A cache of the tests' own, so that every run builds its elements. Their programs share it.
if "BASIX_ALFELD_TEST_CACHE" not in os.environ:
    cache = tempfile.mkdtemp(prefix="basix-alfeld-tests-")
    os.environ["BASIX_ALFELD_TEST_CACHE"] = cache
    atexit.register(shutil.rmtree, cache, ignore_errors=True)
os.environ["XDG_CACHE_HOME"] = os.environ["BASIX_ALFELD_TEST_CACHE"]

from mpi4py import MPI  # the wheel of DOLFINx finds MPI only after this

# As alfeld_split does. Hypothesis would warn if that happened inside a test.
sys.setrecursionlimit(20_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Most tests write f * v, as real programs do. This lets the complex build run them too."""
    if os.environ.get("BASIX_ALFELD_TEST_ANY_CONJUGATES"):
        from basix_alfeld.symbolic import analysis

        analysis.check_conjugate = lambda *_: None


def pytest_runtest_logreport(report):
    """A rank that fails alone would leave the others waiting, even as it shuts PETSc down."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(report.nodeid, report.longreprtext, sep="\n", file=sys.__stderr__, flush=True)
        time.sleep(0.5)  # for mpiexec to pass that on
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(f"Gmsh does not load ({error}); docker/gmsh-libraries.txt lists what it needs")
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()
