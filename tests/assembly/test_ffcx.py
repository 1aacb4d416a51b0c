"""Ordinary spaces, operators and geometry give the numbers that stock DOLFINx gives."""

import re

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type
from dolfinx.fem import petsc
from problems import CELLS, about, arrays, ba, comm, cube, fem, mesh_from, norm, space
from ufl import avg, dS, ds, dx, grad, inner
from ufl import classes as uc

pytestmark = pytest.mark.parallel


def stock(form):
    return fem.form(form, jit_options={"cffi_extra_compile_args": ["-O0"]})


@pytest.fixture(scope="module")
def meshes():
    return {tdim: cube(tdim, {1: 5, 2: 2, 3: 1}[tdim], rough=True) for tdim in CELLS}


def scalars(random, shape):
    """Between 0.2 and 0.8, and on the complex build with such an imaginary part too."""
    real, imaginary = random.uniform(0.2, 0.8, (2, *np.ravel(shape).astype(int)))
    return real + 1j * imaginary if default_scalar_type == np.complex128 else real


def random_function(V, seed):
    u = fem.Function(V)
    u.x.array[:] = scalars(np.random.default_rng([seed, comm.rank]), len(u.x.array))
    u.x.scatter_forward()
    return u


def elements(tdim):
    """Every family that Basix has on this simplex. Scalar ones come in every shape."""
    cell, found = CELLS[tdim], {}

    def blocked(scalar):
        shapes = [((3,), None), ((1,), None), ((2, 3), None), ((2, 2), True)]
        return [scalar, *(basix.ufl.blocked_element(scalar, *shape) for shape in shapes)]

    for family in basix.ElementFamily:
        for degree in 3, 2, 1, tdim + 1:  # at 3, DOFs on edges are permuted
            degree -= tdim == 3 and degree == 3 and family.name not in ("P", "Hermite")
            try:
                variant = {"lagrange_variant": basix.LagrangeVariant.gll_warped}
                options = variant if family.name in ("P", "iso") else {}
                found[family.name] = basix.ufl.element(family, cell, degree, **options)
                break
            except (RuntimeError, ValueError):
                continue
    found["DG"] = basix.ufl.element("DG", cell, 1)
    found["enriched"] = basix.ufl.enriched_element(
        [basix.ufl.element("P", cell, 1), basix.ufl.element("Bubble", cell, tdim + 1)]
    )
    points = blocked(basix.ufl.quadrature_element(cell, degree=2))
    linear = blocked(basix.ufl.element("P", cell, 1))
    found["mixed quadrature"] = basix.ufl.mixed_element([linear[1], *points])
    found["symmetric quadrature"] = points[-1]
    found["tensor real"] = basix.ufl.real_element(cell, (2, 2))
    if tdim == 2:
        found["mixed shapes"] = basix.ufl.mixed_element([*linear, found["RT"]])
        found["vector quadrature"], found["symmetric P"] = points[1], linear[-1]
        found["real"] = basix.ufl.real_element(cell, ())
        for name in "P", "iso", "CR", "bubble", "Hermite":
            found[f"vector {name}"] = basix.ufl.blocked_element(found[name], (2,))
    return found


ELEMENTS = {(tdim, name): e for tdim in CELLS for name, e in elements(tdim).items()}


def test_the_list_of_elements_is_whole():
    names = {name for tdim, name in ELEMENTS if tdim == 2}
    cubes_only = {"custom", "serendipity", "DPC"}
    assert {family.name for family in basix.ElementFamily} - names == cubes_only


@pytest.mark.sweep
@pytest.mark.parametrize(("tdim", "name"), ELEMENTS)
def test_elements_as_coefficients_and_arguments(meshes, tdim, name):
    V = fem.functionspace(msh := meshes[tdim], ELEMENTS[tdim, name])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    f, x, y = (random_function(V, seed) for seed in range(3))
    random = np.random.default_rng(0)
    left, right, own = (fem.Constant(msh, scalars(random, u.ufl_shape)) for _ in range(3))
    integrand = inner(own, f) * inner(u, left) * inner(right, v)
    a = integrand * dx(degree=2)
    if "quadrature" not in name:
        a += (inner(grad(u), grad(f)) + inner(u, left)) * inner(right, v) * ds(degree=1)
        a += inner(own, f)("+") * inner(avg(u), v("-")) * dS(degree=1)
    A = petsc.assemble_matrix(stock(a))
    A.assemble()
    expected = pytest.approx((A * x.x.petsc_vec).dot(y.x.petsc_vec), rel=1e-11, abs=0)

    ours = ba.assemble_matrix(a)
    trial, test = ours.createVecs()
    ba.assign(x, trial), ba.assign(y, test)
    assert (ours * trial).dot(test) == expected
    assert ba.assemble_vector(ufl.action(a, x)).dot(test) == expected
    if "iso" not in name:  # for which a functional gets another rule, in FFCx too
        assert ba.assemble_scalar(ufl.action(ufl.action(a, x), y)) == expected


def compare(msh, terms, measure):
    """Each expression's integral against a weight with no symmetry. FFCx compiles one form."""
    random, x = np.random.default_rng(1), ufl.SpatialCoordinate(msh)
    weight = 1 + ufl.dot(x, ufl.as_vector(random.random(len(x)).tolist()))
    weighted = {
        name: weight * inner(fem.Constant(msh, scalars(random, e.ufl_shape)), e)
        for name, e in terms.items()
    }
    switches = fem.Constant(msh, np.zeros(len(terms), default_scalar_type))
    whole = stock(sum(switches[i] * e for i, e in enumerate(weighted.values())) * measure)
    for switches.value, (name, e) in zip(np.eye(len(terms)), weighted.items(), strict=True):
        expected = comm.allreduce(fem.assemble_scalar(whole))
        assert ba.assemble_scalar(e * measure) == pytest.approx(expected, 1e-11, 1e-13), name


def operators(msh):
    tdim, (i, j, k) = msh.topology.dim, ufl.indices(3)
    s, t, a, b, A, B = (
        random_function(fem.functionspace(msh, ("P", 1, shape)), seed)
        for seed, shape in enumerate([(), (), *[(tdim,)] * 2, *[(tdim, tdim)] * 2])
    )
    A += ufl.Identity(tdim)
    p, q = (ufl.real(f) if default_scalar_type == np.complex128 else f for f in (s, t))
    z, nan = ufl.variable(a), ufl.real(ufl.sqrt(p - 0.5))
    unary = "sqrt exp ln cos sin tan acos asin atan cosh sinh tanh conj real"
    matrix = "transpose det inv cofac tr diag diag_vector dev skew sym div nabla_div nabla_grad"
    binary = "inner dot outer elem_mult elem_div elem_pow" + " cross" * (tdim == 3)
    tests = ufl.eq, ufl.ne, ufl.lt, ufl.le, ufl.gt, ufl.ge
    scalar = {name: getattr(ufl, name)(s * t) for name in unary.split()} | {
        "abs": abs(p - q),
        "powers": s**3 + s**-2 + s**0.5,
        "division": s / t,
        "erf and sign": ufl.erf(p * q) + ufl.sign(p * q),
        "atan2": ufl.atan2(p - q, q - 0.5),
        "bessel": ufl.bessel_J(1, p) + ufl.bessel_Y(2, q),
        "min and max": ufl.min_value(p, q) + 2 * ufl.max_value(p * p, q),
        "logic": ufl.conditional(ufl.Or(ufl.And(p > 0.5, q < 0.5), ufl.Not(p > 0.3)), s, t),
        "tests": sum(2**n * ufl.conditional(test(p, q), s, t) for n, test in enumerate(tests)),
    }
    if p is s:  # for complex scalars, UFL does not finish with the slopes of these
        scalar["variable powers"] = s**t + 2**s
    found = {name: getattr(ufl, name)(A) for name in matrix.split()}
    found |= {name: getattr(ufl, name)(a, b) for name in binary.split()}
    found |= {
        "curl": ufl.curl(a) + ufl.rot(b),
        "indices": ufl.as_tensor(A[i, k] * B[k, j] * a[i].dx(0), (j,)) + A[:, 0] + B[i, i] * b,
        "diff": ufl.diff(ufl.exp(inner(z, b)) * z, z),
        "derivative": ufl.derivative(ufl.det(grad(a)) * inner(a, a), a, b),
        "elem_op": ufl.elem_op(ufl.sin, A),
        "unit tensors": ufl.unit_matrix(0, 1, tdim) * ufl.unit_vector(1, tdim),
    }
    if tdim == 3:
        return found | {"permutations": ufl.PermutationSymbol(3)[i, j, k] * A[i, j] * b[k]}
    return {
        **found,
        **scalar,
        **{f"slope of {name}": grad(e) for name, e in scalar.items()},
        "perp": ufl.perp(a) + ufl.curl(s),
        "NaN in max": ufl.max_value(q, nan) + ufl.max_value(nan, q),
        "NaN in min": ufl.min_value(q, nan) + ufl.min_value(nan, q),
        "NaN in a branch": ufl.conditional(p > 0.5, nan, t),
        "size": abs(s - t),
    }


@pytest.mark.parametrize("tdim", [2, 3])
def test_operators(meshes, tdim):
    compare(meshes[tdim], operators(meshes[tdim]), dx(degree=2))


def test_operators_on_facets(meshes):
    V = fem.functionspace(msh := meshes[2], ("DG", 1, (2,)))
    a, n = random_function(V, 0), ufl.FacetNormal(msh)
    terms = {"jump": ufl.jump(a), "flux": ufl.jump(a, n), "scalar": ufl.jump(a[0], n)}
    compare(msh, terms | {"avg": avg(grad(a)), "slope": (grad(a) * n)("-")}, dS(degree=2))


# Those that only a form compiler needs. FFCx has the last five.
REFUSED = {
    *("FacetCoordinate", "RidgeCoordinate", "FacetOrigin", "RidgeOrigin", "CellFacetOrigin"),
    *("CellRidgeOrigin", "FacetRidgeJacobian", "ReferenceRidgeVolume", "CellFacetJacobianInverse"),
    *("CellFacetJacobianDeterminant", "CellRidgeJacobianDeterminant", "CellRidgeJacobianInverse"),
    *("CellOrientation", "FacetOrientation", "QuadratureWeight"),
    *("ReferenceCellEdgeVectors", "ReferenceFacetEdgeVectors"),
}
QUANTITIES = [
    c for c in uc.terminal_classes if issubclass(c, uc.GeometricQuantity) and not c.__subclasses__()
]


@pytest.mark.parametrize("tdim", [1, 2, 3])
def test_geometric_quantities(meshes, tdim):
    msh, by_measure = meshes[tdim], {"dx": {}, "ds": {}, "dr": {}}
    for kind in sorted(QUANTITIES, key=lambda c: c.__name__):
        name = kind.__name__
        measure = "ds" if issubclass(kind, uc.GeometricFacetQuantity) else "dx"
        measure = "dr" if issubclass(kind, uc.GeometricRidgeQuantity) else measure
        # The least dimension in which the quantity means anything.
        least = 2 if re.search("Edge|Facet(Jacobian|Coordinate|Volume)", name) else 1
        least = 3 if measure == "dr" or "FacetEdge" in name else least
        if tdim < least or name == "CellNormal":
            continue
        if name in REFUSED:
            with pytest.raises(NotImplementedError, match=name):
                ba.form(inner(kind(msh), kind(msh)) * ufl.Measure(measure))
        elif name not in ("CellOrigin", "CellCoordinate"):  # which FFCx lacks
            by_measure[measure][name] = kind(msh)
    x = uc.CellVertices(msh)[0, :] + ufl.Jacobian(msh) * uc.CellCoordinate(msh)
    assert norm(x - ufl.SpatialCoordinate(msh)) < 1e-14
    assert norm(uc.CellOrigin(msh) - uc.CellVertices(msh)[0, :]) == 0
    for measure, terms in by_measure.items():
        if terms:
            compare(msh, terms, ufl.Measure(measure)(degree=2))


def test_default_degrees_are_those_of_ufl(meshes):
    parts = [ba.element("triangle", 1), basix.ufl.element("P", "triangle", 1)]
    w = fem.Function(fem.functionspace(meshes[2], basix.ufl.mixed_element(parts)))
    ba.interpolate(w, ufl.SpatialCoordinate(meshes[2]))
    M = (ufl.exp(10 * w[1]) + 1 / (0.1 + w[1])) * dx
    expected = comm.allreduce(fem.assemble_scalar(stock(M)))
    assert ba.assemble_scalar(M) == about(expected, rel=1e-13)


@pytest.mark.parametrize("tdim", [1, 2, 3])
def test_what_is_zero_on_a_plane_is_not_negative_there(tdim):
    x, cells = arrays(tdim, 3, rough=tdim > 1)
    msh = ba.alfeld_split(mesh_from(0.7 * x, cells))
    z = ufl.SpatialCoordinate(msh)[tdim - 1]
    lagrange, smooth = fem.Function(fem.functionspace(msh, ("P", 2))), fem.Function(space(msh))
    ba.interpolate(lagrange, z), ba.interpolate(smooth, z)
    count = fem.Function(fem.functionspace(msh, ("DG", 0)))
    count.x.array[:] = 49
    on_plane = np.c_[np.random.default_rng(0).uniform(0, 0.7, (20, tdim - 1)), np.zeros(20)]
    at_vertices = dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    for zero in z, lagrange, smooth:
        area = ba.assemble_scalar(ufl.conditional(ufl.eq(zero, 0), 1, 0) * ds(degree=4))
        assert area == about(0.7 ** (tdim - 1))
        assert (ba.evaluate(zero, on_plane) == 0).all()
    for zero in z, 0.7 - z, lagrange, smooth, count / 49 - 1:
        for measure in ds(degree=5), at_vertices:
            assert np.isfinite(ba.assemble_scalar(ufl.sqrt(zero) * measure))


def test_lists_of_cells_may_repeat(meshes):
    f = random_function(fem.functionspace(meshes[2], ("DG", 0)), 0)
    cells = np.array([0, 0, 1, 3, 4, 5, 5, 3, 4], dtype=np.int32)
    M = f * dx(1, subdomain_data=[(1, cells)])
    assert ba.assemble_scalar(M) == about(comm.allreduce(fem.assemble_scalar(stock(M))))


def test_zero_forms(meshes):
    V = space(meshes[2])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    b, A = ba.assemble_vector(inner(1, v) * dx), ba.assemble_matrix(inner(u, v) * dx)
    for zero in ba.assemble_vector(ufl.ZeroBaseForm((v,))), b:
        assert ba.assemble_vector(zero, ufl.ZeroBaseForm((v,))).norm() == 0
        assert zero.getSize() == ba.num_dofs(V)
    for zero in ba.assemble_matrix(ufl.ZeroBaseForm((v, u))), A:
        assert ba.assemble_matrix(zero, ufl.ZeroBaseForm((v, u))).norm() == 0


@pytest.mark.sweep
def test_long_series(meshes):
    """Navier's series for the simply supported square, as a value and as a nonlinear load."""
    V = space(meshes[2])
    x, y = np.pi * ufl.SpatialCoordinate(meshes[2])
    w, v, odd = fem.Function(V), ufl.TestFunction(V), range(1, 66, 2)
    series = sum(
        ufl.sin(i * x) * ufl.sin(j * y) * (16 / (np.pi**6 * i * j * (i**2 + j**2) ** 2))
        for i in odd
        for j in odd
    )
    assert ba.evaluate(series, [(0.5, 0.5)])[0] == about(0.00406235, rel=1e-6)
    ba.NonlinearProblem(inner(w - series, v) * dx(degree=6), w).solve()
    assert ba.assemble_scalar((w - series) * dx(degree=6)) == pytest.approx(0, abs=1e-15)
