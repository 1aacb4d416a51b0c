import os

import pytest
from hypothesis import HealthCheck, settings

# The matrices here are small, and the tests start MPI jobs on the same cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import mpi4py.MPI  # noqa: F401  (the wheel of DOLFINx finds MPI only after this)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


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
