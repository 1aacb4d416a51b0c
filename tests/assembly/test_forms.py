"""Each kind of form against stock DOLFINx assembly in Lagrange, restricted by P^T A P."""

import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx.fem import petsc
from hypothesis import given
from hypothesis import strategies as st
from problems import (
    about,
    ba,
    bending,
    comm,
    cube,
    fem,
    mesh,
    plane,
    randomise,
    space,
    stock_integral,
)
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

from basix_alfeld.reference.ufl_element import AlfeldElement

pytestmark = pytest.mark.parallel


def lagrange_twin(e):
    if isinstance(e, AlfeldElement):
        return basix.ufl.wrap_element(e.basix_element)
    if e.is_mixed:
        return basix.ufl.mixed_element([lagrange_twin(part) for part in e.sub_elements])
    if e.sub_elements:
        return basix.ufl.blocked_element(
            lagrange_twin(e.sub_elements[0]), e.block_shape, e.is_symmetric or None
        )
    return e


def check(form):
    """Compare y^T A x with (P y)^T A_stock (P x) for random vectors, or likewise for a vector."""
    arguments = form.arguments()
    twins = [
        fem.functionspace(v.ufl_function_space().mesh, lagrange_twin(v.ufl_element()))
        for v in arguments
    ]
    stock = fem.form(
        ufl.replace(
            form, {v: ufl.Argument(W, v.number()) for v, W in zip(arguments, twins, strict=True)}
        )
    )
    if len(arguments) == 2:
        ours, theirs = ba.assemble_matrix(form), petsc.assemble_matrix(stock)
        theirs.assemble()
    else:
        ours, theirs = ba.assemble_vector(form), petsc.assemble_vector(stock)
        theirs.ghostUpdate(addv=2, mode=1)
    values = []
    for seed in range(3):
        functions = [fem.Function(v.ufl_function_space()) for v in arguments]
        smooth = [randomise(u, 2 * seed + i) for i, u in enumerate(functions)]
        stored = [u.x.petsc_vec for u in functions]
        values.append(
            [
                xs[0].dot(T * xs[1] if len(xs) == 2 else T)
                for xs, T in ((smooth, ours), (stored, theirs))
            ]
        )
    ours, theirs = np.transpose(values)
    assert np.abs(ours - theirs).max() < 1e-10 * np.abs(theirs).max()


@pytest.fixture(scope="module")
def msh():
    return cube(2, 3, rough=True)


def function(msh, element, seed=5):
    u = fem.Function(fem.functionspace(msh, element))
    randomise(u, seed)
    return u


def tags(msh, dim):
    """Tags that cut through macro cells."""
    msh.topology.create_connectivity(dim, 2)
    index_map = msh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    return mesh.meshtags(
        msh,
        dim,
        entities,
        1 + (mesh.compute_midpoints(msh, dim, entities)[:, 0] > 0.45).astype(np.int32),
    )


SCALAR_FORMS = {
    "variable coefficients": lambda u, v, x, m: (
        (1 + ufl.sin(x[0]) * x[1]) * bending(u, v, 0.3) * dx + x[0] * u.dx(0) * v * dx
    ),
    "constants": lambda u, v, x, m: (
        inner(fem.Constant(m, [[1.0, 2.0], [3.0, 4.0]]) * grad(u), grad(v)) * dx
        + u * v / fem.Constant(m, 3.0) * dx
    ),
    "conditional": lambda u, v, x, m: (
        ufl.conditional(ufl.And(x[0] < 0.6, ufl.Not(x[1] > 0.7)), 2 * u, x[0] * u)
        * ufl.max_value(x[0], 0.3)
        * v
        * dx
    ),
    "cell tags": lambda u, v, x, m: (
        bending(u, v) * dx(1, subdomain_data=(t := tags(m, 2)))
        + x[0] * u * v * dx((1, 2), subdomain_data=t)
    ),
    "nitsche": lambda u, v, x, m: (
        (div(grad(u)) * dot(grad(v), ufl.FacetNormal(m)) + u * v / ufl.CellDiameter(m) ** 3) * ds
    ),
    "facet tags": lambda u, v, x, m: u * v.dx(0) * ds(2, subdomain_data=tags(m, 1)),
    "interior facets": lambda u, v, x, m: (
        (jump(div(grad(u))) * jump(div(grad(v))) + x[1] * avg(u) * v("+"))
        * ufl.FacetArea(m)("+")
        * dS
    ),
    "interior tags": lambda u, v, x, m: (
        inner(avg(grad(u)), avg(grad(v))) * dS(1, subdomain_data=tags(m, 1))
    ),
    "vertices": lambda u, v, x, m: (1 + x[0]) * u * v * ufl.dP(1, subdomain_data=tags(m, 0)),
    "geometry": lambda u, v, x, m: (
        (ufl.CellVolume(m) + ufl.Circumradius(m) + ufl.MinCellEdgeLength(m)) * u * v * dx
    ),
    "too few points": lambda u, v, x, m: (
        u * v * dx(degree=2)
        + u.dx(0) * v * dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    ),
    "many points": lambda u, v, x, m: ufl.exp(3 * x[0]) * (u * v + u.dx(0) * v) * dx(degree=20),
    "adjoint": lambda u, v, x, m: ufl.adjoint(x[1] * u.dx(0) * v * dx),
    "lhs": lambda u, v, x, m: ufl.lhs(inner(grad(u - x[0] ** 2), grad(v)) * dx),
    "rhs": lambda u, v, x, m: ufl.rhs(
        inner(grad(u - x[0] ** 2), grad(v)) * dx + ufl.cos(x[1]) * v * ds
    ),
    "quadrature function": lambda u, v, x, m: (
        function(m, basix.ufl.quadrature_element("triangle", degree=4)) * u * v * dx(degree=4)
    ),
}


@pytest.mark.parametrize("name", SCALAR_FORMS)
def test_scalar_forms(msh, name):
    V = space(msh)
    check(
        SCALAR_FORMS[name](
            ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh), msh
        )
    )


@pytest.mark.parametrize("tdim", [1, 3])
def test_other_dimensions(tdim):
    V = space(msh := cube(tdim, 5 if tdim == 1 else 1))
    u, v, x, n = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.SpatialCoordinate(msh),
        ufl.FacetNormal(msh),
    )
    check(
        (1 + x[0]) * u.dx(0).dx(tdim - 1) * v.dx(0) * dx(degree=4)
        + dot(grad(u), n) * v * ds(degree=2)
        + avg(u) * avg(v) * dS(degree=1)
    )


@pytest.mark.parametrize(
    "element", [("DG", 0), ("P", 3), ("N1curl", 2), ("RT", 2), ("DG", 1, (2,))], ids=str
)
def test_ordinary_coefficients_and_arguments(msh, element):
    f, v = function(msh, element), ufl.TestFunction(space(msh))
    u = ufl.TrialFunction(f.function_space)
    test = grad(v) if f.ufl_shape else v
    check((inner(f, test) + inner(grad(f), grad(test))) * dx + inner(f, test) * ds)
    check(inner(f, f) * inner(u, test) * dx)


def test_derivative(msh):
    w, v = function(msh, ba.element("triangle", 1)), ufl.TestFunction(space(msh))
    strain = ufl.variable(grad(w))
    F = (
        inner(ufl.diff(ufl.sqrt(1 + inner(strain, strain)), strain), grad(v)) * dx(degree=6)
        + w**2 * div(grad(v)) * dx
    )
    check(F)
    check(ufl.derivative(F, w))


@pytest.mark.parametrize("shape", [(2,), (2, 2), "symmetric", (1,)], ids=str)
def test_vectors_and_tensors(msh, shape):
    scalar = ba.element("triangle", 1)
    element = (
        basix.ufl.blocked_element(scalar, (2, 2), symmetry=True)
        if shape == "symmetric"
        else ba.element("triangle", 1, shape=shape)
    )
    V = fem.functionspace(msh, element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    first, last = (0,) * len(u.ufl_shape), tuple(n - 1 for n in u.ufl_shape)
    check(inner(grad(grad(u)), grad(grad(v))) * dx + u[first].dx(0) * v[last] * dx)
    assert ba.num_dofs(V) == element.block_size * ba.num_dofs(space(msh))


def test_mixed(msh):
    parts = [
        ba.element("triangle", 1, shape=(2,)),
        basix.ufl.element("RT", "triangle", 2),
        ba.element("triangle", 1, 4),
        basix.ufl.element("P", "triangle", 2),
    ]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    (u, s, w, p), (v, t, z, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    check(
        (
            inner(grad(u), grad(v))
            + div(u) * q
            + p * div(v)
            + inner(s, t)
            + div(t) * w
            + dot(u, grad(z))
            + p * q
        )
        * dx
        + jump(p) * avg(z) * dS
    )


def test_rectangular_matrix_and_refill(msh):
    u, v, c = (
        ufl.TrialFunction(space(msh)),
        ufl.TestFunction(space(msh, 1, 4)),
        fem.Constant(msh, 1.0),
    )
    check(a := c * u.dx(0) * v * dx)
    A = ba.assemble_matrix(ba.form(a))
    size, copy = A.norm(), A.copy()
    c.value = 3
    assert ba.assemble_matrix(A, a).norm() == about(3 * size)
    assert ba.assemble_matrix(copy, a).norm() == about(3 * size)
    assert ba.assemble_matrix(A, 2 * a).norm() == about(6 * size)
    assert ba.assemble_matrix(A, a).norm() == about(3 * size)


def test_refill_after_the_user_changed_the_pattern(msh):
    V = space(msh)
    a = bending(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx
    A = ba.assemble_matrix(a)
    expected = A.copy()
    A.zeroRows([0, 5])
    assert (ba.assemble_matrix(A, a) - expected).norm() < 1e-14 * expected.norm()


UNARY = [
    ufl.sin,
    ufl.cos,
    ufl.tan,
    ufl.sinh,
    ufl.cosh,
    ufl.tanh,
    ufl.asin,
    ufl.acos,
    ufl.atan,
    ufl.exp,
    ufl.ln,
    ufl.sqrt,
    ufl.erf,
    abs,
]
UNARY += [lambda f: f**2.5, lambda f: 2**f, lambda f: 1 / f, lambda f: ufl.atan2(f, 1 + f * f)]
UNARY += [lambda f, b=b: b(1, f) for b in (ufl.bessel_J, ufl.bessel_Y, ufl.bessel_I, ufl.bessel_K)]


@pytest.mark.sweep
@pytest.mark.parametrize("outer", UNARY)
@given(st.sampled_from(UNARY), st.integers(0, 1), st.integers(0, 1))
def test_derivatives_agree_with_differences(msh, outer, inner_function, i, j):
    x, step = ufl.SpatialCoordinate(msh), 1e-5 * np.eye(2)[j]
    f = (outer(0.5 + 0.3 * ufl.sin(inner_function(0.3 + 0.4 * x[0] * x[1]))) * x[1]).dx(i)
    behind, ahead = ba.evaluate(f, [0.6 - step, 0.6 + step])
    assert ba.evaluate(f.dx(j), [[0.6, 0.6]])[0] == pytest.approx(
        (ahead - behind) / 2e-5, rel=1e-6, abs=1e-8
    )


def test_function_values_agree_with_ffcx(msh):
    x = ufl.SpatialCoordinate(msh)
    f = sum((i + 1) * function(0.3 + 0.4 * x[0] * x[1]) for i, function in enumerate(UNARY[:-2]))
    M = (f + f.dx(0)) * dx(degree=3)
    assert ba.assemble_scalar(M) == about(stock_integral(M), rel=1e-12)


@pytest.mark.parametrize(
    "element",
    [
        ba.element("triangle", 1),
        ba.element("triangle", 1, shape=(2,)),
        basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1), ba.element("triangle", 1)]),
    ],
)
def test_stock_assembly_is_refused(msh, element):
    V = fem.functionspace(msh, element)
    with pytest.raises(
        (ValueError, RuntimeError),
        match="basix_alfeld.LinearProblem" if comm.rank == 0 else "rank 0",
    ):
        fem.form(inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx)


REFUSED = {
    "not linear": lambda u, v, m: ufl.sin(u) * v * dx,
    "ufl.lhs": lambda u, v, m: (u - 1) * v * dx,
    "Restrict it": lambda u, v, m: div(grad(u)) * v("+") * dS,
    "dS integrals only": lambda u, v, m: u("+") * v * dx,
    "only on facets": lambda u, v, m: ufl.FacetNormal(m)[0] * u * v * dx,
    "CellAvg": lambda u, v, m: ufl.cell_avg(u) * v * dx,
    "ComplexValue": lambda u, v, m: 1j * u * v * dx,
    "float32": lambda u, v, m: fem.Constant(m, np.float32(1)) * u * v * dx,
    "no tags": lambda u, v, m: u * v * ds(1),
    "transfer_meshtags": lambda u, v, m: (
        u * v * ds(1, subdomain_data=mesh.meshtags(m.parent, 1, plane(m.parent, 0, 0), 1))
    ),
    "did not come from alfeld_split": lambda u, v, m: (
        ufl.SpatialCoordinate(cube(2, 1).parent)[0] * u * v * dx(m)
    ),
    "must be a bilinear form": lambda u, v, m: v * dx,
    "CoordinateDerivative": lambda u, v, m: ufl.derivative(
        v * dx, ufl.SpatialCoordinate(m), ufl.TrialFunction(fem.functionspace(m, ("P", 1, (2,))))
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_by_name(msh, message):
    V = space(msh)
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        ba.assemble_matrix(REFUSED[message](ufl.TrialFunction(V), ufl.TestFunction(V), msh))


def test_too_many_derivatives_give_a_warning(msh):
    V = space(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="smoothness=2"):
            ba.form(inner(grad(div(grad(u))), grad(div(grad(v)))) * dx)


def test_explicit_integration_entities(msh):
    cells = [(1, np.arange(3, dtype=np.int32))]
    M = 1 * dx(1, domain=msh, subdomain_data=cells)
    assert ba.assemble_scalar(M) == about(stock_integral(M))
    cells[0] = 1, np.array([4], dtype=np.int32)
    assert ba.assemble_scalar(M) == about(stock_integral(M))
    cells[0] = 1, np.array([10**6 * (comm.rank == 0)])
    with pytest.raises(ValueError, match="not a cell"):
        ba.assemble_scalar(M)


def test_a_constant_exponent_has_finite_derivatives(msh):
    x, two = ufl.SpatialCoordinate(msh)[0], fem.Constant(msh, 2.0)
    assert ba.evaluate((x**two).dx(0).dx(0).dx(0), [[0, 0]]) == [0]
