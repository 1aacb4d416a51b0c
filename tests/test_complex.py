"""Complex scalars, against FFCx and closed forms. Only DOLFINx's complex build runs these."""

import re
import xml.etree.ElementTree as xml

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from matplotlib.figure import Figure
from problems import (
    about,
    at,
    ba,
    clamped,
    comm,
    cube,
    energy,
    mesh,
    mesh_from,
    norm,
    plane,
    space,
    stock_integral,
)
from processes import ROOT, python
from scipy import special
from shapes import circle, round_plate
from ufl import conj, div, dx, grad, inner

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.skipif(default_scalar_type != np.complex128, reason="needs the complex build"),
]


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def test_forms_agree_with_ffcx():
    msh = cube(2, 2, rough=True)
    V = fem.functionspace(msh, ("P", 2))
    (u, v, x), c = arguments(V), fem.Constant(msh, 0.3 - 0.7j)
    f, g = fem.Function(V), fem.Function(fem.functionspace(msh, ("RT", 1)))
    f.interpolate(lambda x: 0.4 + x[0] * x[1] + 0.5j * np.cos(x[0]))
    g.interpolate(lambda x: (1j * x[1], 1 + x[0] - 2j))
    functions = ufl.sqrt(-f) + ufl.exp(c * f) + ufl.ln(f) * ufl.sin(f) + ufl.tanh(f) + f**c + f**-2
    orders = ufl.conditional(ufl.real(f) > ufl.imag(c * f) + 0.6, conj(f), abs(g[1]) * 2j)
    a = (
        inner(functions * grad(u), grad(v))
        + inner(ufl.dot(g, grad(u)), c * v)
        + orders * u * conj(v)
    )
    a = a * dx(degree=6) + inner(ufl.jump(grad(u)), (1 + 2j) * ufl.avg(grad(v))) * ufl.dS
    a += inner(u / f, x[0] * v) * ufl.ds(degree=6)
    w, z = fem.Function(V), fem.Function(V)
    w.interpolate(lambda x: np.exp(1j * x[0] + x[1]))
    z.interpolate(lambda x: x[0] - 1j * x[1] ** 2)
    functional = ufl.replace(a, {u: w, v: z})
    expected, A = stock_integral(functional), ba.assemble_matrix(a)
    trial, test = A.createVecs()
    ba.assign(w, trial), ba.assign(z, test)
    assert ba.assemble_scalar(functional) == about(expected, rel=1e-12)
    assert ba.assemble_vector(ufl.action(a, w)).dot(test) == about(expected, rel=1e-12)
    assert (A * trial).dot(test) == about(expected, rel=1e-12)


def test_functions_that_ffcx_has_only_for_real_numbers():
    x, z = ufl.SpatialCoordinate(cube(1, 2))[0], 0.3 * (2 + 1j)
    for own, expected in [
        (ufl.bessel_J(2, (2 + 1j) * x).dx(0), (2 + 1j) * special.jvp(2, z)),
        (ufl.bessel_K(0, (2 + 1j) * x), special.kv(0, z)),
        (ufl.erf((2 + 1j) * x), special.erf(z)),
        (abs((2 + 1j) * x**2).dx(0), 0.6 * 5**0.5),
    ]:
        assert at(own, 0.3) == about(expected, rel=1e-13)


def test_what_dolfinx_refuses_is_refused():
    u, v, _ = arguments(V := space(cube(2, 2)))
    w = fem.Function(V)
    for form, text in [
        (u * v * dx, "conjugate of the test function"),
        (inner(1, v) * dx + v * dx, "conjugate of the test function"),
        (inner(conj(u), v) * dx, "conjugate of the trial function"),
        (ufl.derivative(inner(inner(w, w), v) * dx, w), "conjugate of the trial function"),
        (ufl.conditional(w > 0, 1, 2) * conj(v) * dx, r"ufl\.real"),
    ]:
        with pytest.raises(ValueError, match=text):
            ba.form(form)


@pytest.mark.parametrize("is_curved", [False, True])
def test_complex_data_loads_and_reactions(is_curved):
    V = space(round_plate(12, "level sets") if is_curved else cube(2, 3, rough=True), degree=5)
    (u, v, x), c = arguments(V), fem.Constant(V.mesh, 2 - 1j)
    exact = c * x[0] ** 2 + 1j * x[0] * x[1] - 3j
    bc = ba.dirichletbc(V, exact, orders=(0, 1))
    a = (1 + 0.3j) * energy(u, v, 2) * dx + 5j * inner(u, v) * dx
    problem = ba.LinearProblem(a, ufl.replace(a, {u: exact}), bcs=[bc])
    for c.value in 2 - 1j, 4j:
        assert norm(problem.solve() - exact) < 1e-10
    assert problem.solver.getPC().getType() == "cholesky"
    ba.interpolate(w := fem.Function(V), lambda x: 4j * x[0] ** 2 + 1j * x[0] * x[1] - 3j)
    assert norm(w - exact) < 1e-10

    loaded = ba.LinearProblem(
        (1 + 0.3j) * energy(u, v, 2) * dx, None, bcs=[bc], point_loads=[((0.3, 0.4), 2 + 3j)]
    )
    loaded.solve()
    assert loaded.reaction(bc) == about(-2 - 3j, rel=1e-9)
    assert loaded.reaction(bc, 1j) == about(1j * (2 + 3j), rel=1e-9)


def test_a_damped_plate_follows_its_modal_series():
    u, v, _ = arguments(V := space(cube(2, 8), degree=6))
    frequency, bcs = fem.Constant(V.mesh, 0j), [ba.dirichletbc(V, orders=(0,))]
    a = (1 + 0.05j) * energy(u, v, 2) * dx - frequency**2 * inner(u, v) * dx
    problem, (m, n) = ba.LinearProblem(a, conj(v) * dx, bcs=bcs), np.pi * np.mgrid[1:400:2, 1:400:2]
    for frequency.value in 5, 2 * np.pi**2, 90:
        modes = 16 / (m * n) * np.sin(0.3 * m) * np.sin(0.4 * n)
        series = (modes / ((1 + 0.05j) * (m**2 + n**2) ** 2 - frequency.value**2)).sum()
        assert at(problem.solve(), 0.3, 0.4) == about(series, rel=1e-6)


def scattered_by_a_hole(k, nu, r, angle):
    """What a free hole of radius 1 adds to the flexural wave exp(i k x)."""
    total, kinds = 0, [(special.jvp, -1), (special.h1vp, -1), (special.kvp, 1)]
    for n in range(20):
        edge = []
        for bessel, sign in kinds:  # the Laplacian of each is sign k^2 times itself
            f, slope, bend = (k**m * bessel(n, k, m) for m in range(3))
            edge.append(
                [
                    bend + nu * (slope - n**2 * f),
                    sign * k**2 * slope - (1 - nu) * n**2 * (slope - f),
                ]
            )
        amounts = np.linalg.solve(np.transpose(edge[1:]), np.negative(edge[0]))
        radial = amounts @ [special.hankel1(n, k * r), special.kv(n, k * r)]
        total += (2 if n else 1) * 1j**n * np.cos(n * angle) * radial
    return total


def test_a_hole_scatters_flexural_waves_into_an_absorbing_layer():
    k, nu, count = 2.0, 0.3, 36
    radii, angles = np.meshgrid(np.geomspace(1, 7, 12), 2 * np.pi * np.arange(count) / count)
    corner = np.arange(radii.size).reshape(radii.shape)
    a, b, c, d = (np.roll(corner, -i, 0)[:, j : j + 11].ravel() for i in (0, 1) for j in (0, 1))
    points = np.c_[(radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()]
    parent = mesh_from(points, np.r_[np.c_[a, b, d], np.c_[a, c, d]])
    u, v, x = arguments(space(ba.alfeld_split(parent, curved=circle(1)), degree=6))

    def plate(u, v, stretch):
        """With each coordinate stretched into the complex plane."""
        left, right = (
            ufl.as_matrix(
                [[(w.dx(i) / stretch[i]).dx(j) / stretch[j] for i in (0, 1)] for j in (0, 1)]
            )
            for w in (u, conj(v))
        )
        bending = (1 - nu) * ufl.tr(left * right.T) + nu * ufl.tr(left) * ufl.tr(right)
        return (bending - k**4 * u * conj(v)) * stretch[0] * stretch[1] * dx(degree=14)

    layer = [1 + 0.5j * ufl.max_value(abs(x[i]) - 2.5, 0) ** 3 for i in (0, 1)]
    near_hole = ufl.exp(-((inner(x, x) - 1) ** 2) / 20)  # so that only the hole's edge is loaded
    load = -plate(ufl.exp(1j * k * x[0]), near_hole * v, [1, 1])
    w = ba.LinearProblem(plate(u, v, layer), load).solve()
    for r, angle in (1, 0), (1, 2), (2, 1), (2.4, 3):
        found = at(w, r * np.cos(angle), r * np.sin(angle))
        assert found == pytest.approx(scattered_by_a_hole(k, nu, r, angle), abs=1e-4)


def bloch(V, k):
    """The forms of a plate's periodic part, for a wave vector."""
    u, v, _ = arguments(V)

    def slope(w):
        return grad(w) + 1j * (ufl.outer(conj(w), k) if w.ufl_shape else w * k)

    return inner(slope(slope(u)), slope(slope(v))) * dx, inner(u, v) * dx


@pytest.mark.parametrize("multigrid", [False, True])
def test_hermitian_forms(multigrid):
    msh = ba.alfeld_split(mesh.create_unit_square(comm, 3, 3), periods=[(1, 0), (0, 1)])
    V = space(ba.refine(msh), degree=6)
    (a, m), (_, v, x) = bloch(V, ufl.as_vector([1.0, 0.0])), arguments(V)
    wave = ufl.exp(2j * np.pi * x[0])
    problem = ba.LinearProblem(a, inner(wave, v) * dx, multigrid=multigrid)
    assert norm((2 * np.pi + 1) ** 4 * problem.solve() - wave) < 1e-5
    assert (problem.solver.getType(), problem.solver.getPC().getType()) == (
        ("cg", "mg") if multigrid else ("preonly", "lu")
    )
    values, modes = ba.EigenProblem(a, m, multigrid=multigrid).solve(4)
    expected = [1, (2 * np.pi - 1) ** 4, *[(1 + 4 * np.pi**2) ** 2] * 2]
    assert values.dtype == np.float64 and values == about(expected, rel=1e-6)
    assert abs(ba.assemble_scalar(inner(modes[2], modes[3]) * dx)) < 1e-8 and norm(
        modes[3]
    ) == about(1)


@pytest.mark.parametrize("near", [None, 3000])
def test_real_forms_have_real_modes(near):
    u, v, _ = arguments(V := space(cube(2, 4), degree=6))
    problem = ba.EigenProblem(
        energy(u, v, 2) * dx, inner(u, v) * dx, bcs=[ba.dirichletbc(V, orders=(0,))]
    )
    values, modes = problem.solve(3, near)
    assert values == about(np.pi**4 * np.array([4, 25, 25]), rel=1e-6)
    assert not any(mode.x.array.imag.any() for mode in modes)
    assert abs(ba.assemble_scalar(inner(modes[1], modes[2]) * dx)) < 1e-8


def test_a_mixed_form_with_an_empty_diagonal_block():
    msh = cube(2, 4)
    flux, value = basix.ufl.element("RT", "triangle", 2), basix.ufl.element("DG", "triangle", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([flux, value]))
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = inner(div(sigma), v) + inner(u, div(tau)) - inner(sigma, tau)
    values, _ = ba.EigenProblem(a * dx, inner(u, v) * dx).solve(2)
    assert values == about(np.pi**2 * np.array([2, 5]), rel=1e-2)


def test_real_data_and_the_remedies_for_energies_and_sizes():
    _, v, x = arguments(V := space(cube(2, 2)))
    real, w = fem.Function(space(cube(2, 3)), dtype=np.float64), fem.Function(V)
    ba.interpolate(real, lambda x: x[0] ** 2)
    ba.interpolate(w, real)
    assert norm(w - x[0] ** 2) < 1e-12
    with pytest.raises(TypeError, match="u is real"):
        ba.interpolate(real, lambda x: 1j * x[0])
    E = (ufl.dot(grad(w), grad(w)) + (w - 2j) ** 2) * dx
    assert (
        norm(
            ba.NonlinearProblem(ufl.replace(ufl.derivative(E, w, v), {v: conj(v)}), w).solve() - 2j
        )
        < 1e-10
    )
    s = ufl.variable(x[0])
    f = ufl.exp(1j * s) * (1 + s)
    assert at(ufl.diff(ufl.sqrt(ufl.real(f * conj(f))), s), 0.3, 0.4) == about(1, rel=1e-13)


def test_a_complex_shift():
    u, v, _ = arguments(V := space(cube(1, 16), degree=7))
    a = energy(u, v, 2) * dx + 4000j * inner(grad(u), grad(v)) * dx
    problem = ba.EigenProblem(a, inner(u, v) * dx, bcs=[ba.dirichletbc(V, orders=(0,))])
    exact = (5 * np.pi) ** 4 + 4000j * (5 * np.pi) ** 2
    (value,), (mode,) = problem.solve(1, near=1.01 * exact)
    assert value == about(exact, rel=1e-8) and norm(mode) == about(1)


def test_newton_and_bounds():
    _, v, x = arguments(V := space(cube(2, 4), degree=5))
    w, exact = fem.Function(V), (1 + 2j) * x[0] ** 2 - 1j * x[1]
    F = energy(w, v, 2) * dx + 10 * inner(w**3 - exact**3, v) * dx
    ba.NonlinearProblem(F, w, bcs=[ba.dirichletbc(V, exact, orders=(0, 1))]).solve()
    assert norm(w - exact) < 1e-10

    load, w = fem.Constant(V.mesh, 1 + 0j), fem.Function(V)
    F = energy(w, v, 2) * dx + inner(load, v) * dx
    floor = ba.NonlinearProblem(
        F, w, bcs=clamped(V), bounds=(fem.Constant(V.mesh, -5e-4 + 0j), None)
    )
    assert at(floor.solve(), 0.5, 0.5) == about(-5e-4, rel=1e-10)
    load.value = 1 + 1j
    with pytest.raises(ValueError, match="bounds need real values"):
        floor.solve()


def test_a_stock_condition_in_a_mixed_space():
    msh = cube(2, 3)
    W = fem.functionspace(
        msh,
        basix.ufl.mixed_element([ba.element("triangle", 1), basix.ufl.element("P", "triangle", 1)]),
    )
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    msh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(W.sub(1), 1, plane(msh, 0, 0))
    a = (energy(u, v, 2) + inner(u - p, v) + inner(grad(p), grad(q))) * dx
    solution = ba.LinearProblem(
        a, None, bcs=[fem.dirichletbc(np.complex128(2 - 3j), dofs, W.sub(1))]
    ).solve()
    assert at(solution, 0.7, 0.2) == about([2 - 3j] * 2, rel=1e-10)


def test_output(tmp_path):
    ba.interpolate(w := fem.Function(space(msh := cube(2, 2))), 1j * ufl.SpatialCoordinate(msh)[0])
    with pytest.raises(ValueError, match=r"ufl\.real"):
        ba.plot(w, ax=Figure().subplots())
    if figure := ba.plot(ufl.imag(w), ax=Figure().subplots()):
        assert figure.axes[0].images[0].get_array().mean() == about(0.5, rel=1e-3)
    ba.write_vtk((folder := comm.bcast(tmp_path)) / "w.pvd", {"w": w, "size": abs(w)})
    names = [array.get("Name") for array in xml.parse(folder / "w.vtk/0.pvtu").iter("PDataArray")]
    assert names[:3] == ["w_real", "w_imag", "size"]


@pytest.mark.mpiexec
@pytest.mark.skipif(comm.size > 1, reason="it starts its own ranks")
def test_the_demo(tmp_path):
    output = python(ROOT / "demos/demo_bloch.py", "--steps", 1, "--output", tmp_path, ranks=2)
    found, exact = map(float, re.search(r"k = 0: (\S+) \(lattice sum: (\S+)\)", output).groups())
    assert found == about(exact, rel=1e-3) and (tmp_path / "bloch.png").exists()
