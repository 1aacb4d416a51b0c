"""Every demo, small and on two ranks, with the number that it is about."""

import re
import shutil

import numpy as np
import pytest
from formulas import hinged_levy
from matplotlib.image import imread
from problems import about
from processes import ROOT, python
from scipy import special
from scipy.integrate import solve_bvp

pytestmark = pytest.mark.mpiexec


@pytest.fixture
def demo(tmp_path):
    def run(name, *flags):
        alone = shutil.copy(ROOT / f"demos/demo_{name}.py", tmp_path)
        output = python(alone, *flags, "--output", tmp_path, ranks=2)
        assert "Warning" not in output
        assert imread(tmp_path / f"{name}.png").std() > 0.05
        assert (tmp_path / f"{name}.pvd").exists() or name == "adaptive"

        def number(label):
            (text,) = re.findall(re.escape(label) + r":? +(\S+)", output)  # once, not once a rank
            return float(text)

        return number

    return run


def test_biharmonic(demo):
    assert demo("biharmonic", "-n", 16)("16     1667") == about(3.7837e-01, rel=0.01)
    assert demo("biharmonic", "--dim", 3, "-n", 2)("2      874") == about(2.6718, rel=0.01)


def test_triharmonic(demo):
    assert demo("triharmonic", "-n", 8, "--degree", 7)("8     1562") == about(5.69e-02, rel=0.01)


def levy_series(length, width, nu):
    """Unit load and stiffness: the deflection of the free edge and w_xx at the clamped one."""
    deflection = curvature = 0
    for m in range(1, 400, 2):
        k = m * np.pi / width
        beam = 4 / (m * np.pi * k**4)

        def modes(x, n, k=k):
            """The n-th derivatives of exp(-s) and s exp(-s), from each end."""
            ends = (k * x, -k), (k * (length - x), k)
            return np.array([rate**n * np.exp(-s) * f for s, rate in ends for f in (1, s - n)])

        moment = modes(length, 2) - nu * k**2 * modes(length, 0)
        shear = modes(length, 3) - (2 - nu) * k**2 * modes(length, 1)
        c = np.linalg.solve(
            [modes(0, 0), modes(0, 1), moment, shear], [-beam, 0, nu * k**2 * beam, 0]
        )
        deflection += (beam + c @ modes(length, 0)) * np.sin(m * np.pi / 2)
        curvature += c @ modes(0, 2) * np.sin(m * np.pi / 2)
    return deflection, curvature


def test_plate(demo):
    number = demo("plate", "-n", 4)
    deflection, curvature = levy_series(3, 2, 0.3)
    D = 210e9 * 0.02**3 / (12 * (1 - 0.3**2))
    assert number("free edge:") == about(1e3 * 5e3 * deflection / D, rel=1e-5)
    assert number("clamped edge") == about(-5e3 * curvature, rel=1e-3)
    reactions = [number(f"Reaction of the {name}") for name in ("sides", "wall", "column")]
    assert sum(reactions) == pytest.approx(-5 * 3 * 2 - 10, abs=1e-5) and max(reactions) < 0


def test_hinged_slab(demo):
    number, D = demo("hinged_slab", "-n", 2), 30e9 * 0.2**3 / (12 * (1 - 0.2**2))
    for name, spring in ("hinge", 0), ("spring", 4):
        waves = np.pi * np.arange(1, 12, 2)
        terms = [4 / k * np.sin(k / 2) * hinged_levy(0.25, 0.25, spring, 0.2, k) for k in waves]
        exact = 1e3 * 10e3 * 4**4 / D * sum(terms)
        assert number(f"{name} under 10 kPa") == about(exact, rel=5e-5)
    assert number("y = 2 m, hinge") == about(number("y = 1 m, middle"), rel=1e-5)


def test_shell(demo):
    number, s = demo("shell"), np.linspace(0, 1, 50)
    assert number("free edge") == about(0.3006, rel=1e-4)
    assert number("under the load") == pytest.approx(1.8248e-5, rel=2e-3, abs=0)
    elastica = solve_bvp(  # its angle, curvature and rise, for P L^2 / (E I) = 4
        lambda _, y: [y[1], -4 * np.cos(y[0]), np.sin(y[0])],
        lambda root, tip: [root[0], tip[1], root[2]],
        s,
        np.array([s, 1 - s, s / 2]),
        tol=1e-6,
    )
    assert number("rise of the tip") == about(10 * elastica.y[2, -1], rel=2e-4)


def test_vibration(demo):
    number = demo("vibration", "-n", 8)
    assert number("first eigenvalue") == about(1294.93397959, rel=1e-6)
    assert number("buckling load") == about(52.344691168, rel=1e-6)


@pytest.mark.parametrize(
    "command",
    [
        "cahn_hilliard -n 12 --steps 5",
        "cahn_hilliard --dim 3 -n 2 --steps 3",
        "phase_field_crystal --atoms 4 --steps 20",
    ],
)
def test_phase_fields_keep_mass_and_lose_energy(demo, command):
    number = demo(*command.split())
    assert number("change of mass") < 1e-13
    assert number("energy in a step") > 1e-6


def test_cavity(demo):
    number = demo("cavity", "-n", 16)
    for reynolds, published in (0, -0.100076), (100, -0.10352), (1000, -0.11894):
        assert number(f"Re = {reynolds}, least stream function") == about(published, rel=5e-4)


def strain_gradient_ring(length, hole=1.0, rim=4.0, lam=1.5, mu=1.0):
    """The hoop stress at the hole. The radial displacement is a sum of r, 1 / r, I_1 and K_1.

    The weights minimise the energy, which is a one-dimensional integral.
    """
    nodes, weights = np.polynomial.legendre.leggauss(200)
    r = np.r_[hole + (rim - hole) * (nodes + 1) / 2, hole, rim]
    i, k = special.iv(1, rim / length), special.kv(1, hole / length)
    u, du, ddu = (
        np.array(
            [
                line,
                inverse,
                special.ivp(1, r / length, n) / (i * length**n),
                special.kvp(1, r / length, n) / (k * length**n),
            ]
        )
        for n, (line, inverse) in enumerate([(r, 1 / r), (r**0, -(r**-2)), (0 * r, 2 * r**-3)])
    )
    hoop, slope = u / r, (du - u / r) / r
    squares = [(lam, du + hoop), (2 * mu, du), (2 * mu, hoop)]
    squares += [(c * length**2, e) for c, e in [(lam, ddu + slope), (2 * mu, ddu), (6 * mu, slope)]]
    measure = np.r_[weights * (rim - hole) / 2, 0, 0] * r
    amounts = np.linalg.solve(sum(c * (e * measure) @ e.T for c, e in squares), rim * u[:, -1])
    return amounts @ (lam * (du + hoop) + 2 * mu * hoop)[:, -2]


def test_strain_gradient(demo, gmsh):
    number = demo("strain_gradient")
    assert number("l = 0, stress concentration") == about(32 / 15, rel=1e-4)
    assert number("l = 0.5, stress concentration") == about(strain_gradient_ring(0.5), rel=1e-4)


def test_void(demo, gmsh):
    number = demo("void", "--size", 0.4)
    assert number("At the void, displacement") == about(0.2515809734, rel=1e-3)
    assert number("At the void, hoop stress") == about(1.3221271896, rel=1e-2)


def test_perforated(demo, gmsh):
    coarse, fine = demo("perforated"), demo("perforated", "--size", 0.05, "--degree", 4)
    assert coarse("Area over the exact one") == pytest.approx(1, abs=3e-5)
    for label, error in ("Deflection at the middle hole", 1e-4), ("Hoop moment there", 1e-2):
        assert coarse(label) == about(fine(label), rel=error)


def test_adaptive(demo):
    number = demo("adaptive")
    assert number("Rate of uniform refinement in the DOFs") < 0.4
    assert number("Rate of adaptive refinement in the DOFs") > 1.4
    assert number("First eigenvalue") == pytest.approx(418.975, abs=5e-4)
