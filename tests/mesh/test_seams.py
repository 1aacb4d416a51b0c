"""The spaces on a mesh with seams: what they hold, and what they keep continuous."""

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import (
    arrays,
    at,
    ba,
    comm,
    dense,
    disc_arrays,
    facets,
    fem,
    mesh,
    mesh_from,
    norm,
    on,
    polynomial,
    randomise,
    space,
    unit_mesh,
    warns,
    with_seams,
)
from ufl import dx, grad

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("tdim", "smoothness", "order", "added"),
    [
        (1, 1, 0, [1]),
        (1, 2, 0, [2]),
        (1, 2, 1, [1]),
        (2, 1, 0, [1, 1]),
        (2, 1, 1, [0, 0]),
        (2, 1, 7, [0, 0]),
        (3, 1, 0, [4, 1, 3]),
        (3, 1, 1, [1, 0, 0]),
    ],
)
def test_the_dofs_that_a_flat_seam_adds(tdim, smoothness, order, added):
    parent = unit_mesh(comm, tdim, 2)
    entities = {1: [1], 2: [3, 2], 3: [9, 16, 8]}[tdim]
    whole = ba.num_dofs(space(ba.alfeld_split(parent), smoothness))
    V = space(with_seams(parent, {order: on(0, 0.5)}), smoothness)
    assert ba.num_dofs(V) == whole + np.dot(entities, added)
    mass = ufl.TrialFunction(V) * ufl.TestFunction(V) * dx
    assert ba.assemble_matrix(mass).getSize() == (ba.num_dofs(V),) * 2


def jumps(u, tags, tag, order):
    """The size of the jump in the derivatives of one order, over the size of the derivatives."""
    for _ in range(order):
        u = grad(u)
    jump, dS = u("+") - u("-"), ufl.dS(tag, subdomain_data=tags)
    return (ba.assemble_scalar(ufl.inner(jump, jump) * dS)) ** 0.5 / norm(u)


@pytest.mark.filterwarnings("ignore:.*(shallow corners|meet no other)")
@settings(max_examples=8)
@given(st.sampled_from([(1, 3), (2, 1), (2, 2), (3, 1)]), st.integers(0, 1000), st.booleans())
def test_any_seams_keep_just_the_continuity_of_their_orders(kind, seed, is_refined):
    """Seams at random end, bend, branch and meet the boundary."""
    tdim, smoothness = kind
    parent = mesh_from(*arrays(tdim, [0, 12, 4, 2][tdim], rough=tdim > 1))
    inner = np.setdiff1d(facets(parent, lambda x: x[0] < 2), facets_on_boundary(parent))
    parent.topology.create_connectivity(tdim - 1, tdim)
    middles = mesh.compute_midpoints(parent, tdim - 1, inner.astype(np.int32))
    orders = (np.sin(middles @ [seed + 91.7, 63.1, 37.9]) * 1e3).astype(int) % (smoothness + 3)
    orders = np.minimum(orders, smoothness + 1)  # which stands for no seam
    present = sorted(set(comm.allreduce(orders.tolist())))
    msh = ba.alfeld_split(parent, seams={j: inner[orders == j] for j in present if j <= smoothness})
    if is_refined:
        msh = ba.refine(msh, mesh.locate_entities(msh, tdim, lambda x: x.sum(axis=0) < 0.76))
    tags = ba.transfer_meshtags(
        msh, mesh.meshtags(parent, tdim - 1, inner, orders.astype(np.int32))
    )
    u = fem.Function(space(msh, smoothness))
    dofs = randomise(u, seed)
    with warns(None):
        for order in present:
            for j in range(min(order, smoothness) + 1):
                assert jumps(u, tags, order, j) < 1e-9
            if order < smoothness:
                assert jumps(u, tags, order, order + 1) > 1e-3
        norm(grad(grad(u)))
    back = dofs.duplicate()
    ba.assign(u, back)
    assert (back - dofs).norm() < 1e-8 * dofs.norm()


def facets_on_boundary(parent):
    return facets(parent, lambda x: x[0] < 2)[
        np.abs(midpoints(parent) - 0.5)[:, : parent.topology.dim].max(axis=1) > 0.5 - 1e-12
    ]


def midpoints(parent):
    dim = parent.topology.dim - 1
    every = facets(parent, lambda x: x[0] < 2)
    parent.topology.create_connectivity(dim, dim + 1)
    return mesh.compute_midpoints(parent, dim, every)


@pytest.mark.parametrize(("tdim", "smoothness", "order"), [(1, 2, 1), (2, 2, 0), (3, 1, 1)])
def test_interpolation_takes_each_side_from_within(tdim, smoothness, order):
    parent = mesh_from(*arrays(tdim, 2), ghosts=mesh.GhostMode.none)
    msh = with_seams(parent, {order: on(0, 0.5)})
    u, x = fem.Function(space(msh, smoothness)), ufl.SpatialCoordinate(msh)
    degree = u.ufl_element().embedded_superdegree
    fold = (x[0] - 0.5) ** (order + 1) * polynomial(msh, degree - order - 1)
    exact = polynomial(msh, degree) + ufl.conditional(x[0] < 0.5, fold, 0)
    ba.interpolate(u, exact)
    assert norm(u - exact) < 1e-11 * norm(exact)
    fine = fem.Function(space(ba.refine(msh), smoothness))
    ba.interpolate(fine, u)
    assert at(fine, *[0.4] * tdim) == pytest.approx(at(exact, *[0.4] * tdim), rel=1e-10)


def test_only_kinks_that_are_not_declared_get_a_warning():
    x, cells = arrays(2, 4)
    turned = np.round(x @ np.array([[0.8, 0.6], [-0.6, 0.8]]) * np.pi, 5)  # as a mesh file rounds
    line = lambda x: (0.8 * x[0] + 0.6 * x[1]) / np.pi  # noqa: E731
    msh = with_seams(mesh_from(turned, cells), {0: lambda x: np.abs(line(x) - 0.5) < 1e-3})
    u = fem.Function(space(msh))
    assert ba.num_dofs(u.function_space) == 131 + 9
    with warns(None):
        ba.interpolate(u, abs(line(ufl.SpatialCoordinate(msh)) - 0.5))
        assert norm(grad(grad(u))) < 1e-3
    u.interpolate(lambda x: np.abs(line(x) - 0.25))
    with warns("has kinks"):
        norm(grad(grad(u)))


def test_interpolating_a_fold_across_a_joint_gives_a_function_of_the_space():
    msh = with_seams(unit_mesh(comm, 2, 2), {1: on(0, 0.5)})
    u = fem.Function(space(msh, 2))
    ba.interpolate(u, abs(ufl.SpatialCoordinate(msh)[0] - 0.5))
    assert ba.assemble_scalar(ufl.jump(u.dx(0)) ** 2 * ufl.dS) < 1e-20


def test_a_seam_on_a_periodic_side_is_as_one_inside():
    def spectrum(position):
        parent = unit_mesh(comm, 2, 2)
        V = space(with_seams(parent, {0: on(0, position)}, periods=[(1, 0), (0, 1)]))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        stiffness, mass = (dense(ufl.inner(f(u), f(v)) * dx) for f in (grad, lambda w: w))
        return np.sort(np.linalg.eigvals(np.linalg.solve(mass, stiffness)).real)

    assert len(spectrum(0.5)) == 24 + 4
    assert spectrum(0) == pytest.approx(spectrum(0.5), abs=1e-7)
    assert spectrum(1) == pytest.approx(spectrum(0.5), abs=1e-7)


def test_a_slope_in_a_facet_integral_needs_a_side():
    u = fem.Function(space(with_seams(unit_mesh(comm, 2, 2), {0: on(0, 0.5)})))
    ba.interpolate(u, 1)
    with pytest.raises(ValueError, match="Restrict it"):
        ba.assemble_scalar(u.dx(0) * ufl.dS)
    assert ba.assemble_scalar((ufl.avg(u.dx(0)) + u - 1) * ufl.dS) == pytest.approx(0, abs=1e-12)


def test_bad_seams_are_refused():
    parent = unit_mesh(comm, 2, 4)
    middle = facets(parent, on(0, 0.5))
    of_split = facets(ba.alfeld_split(unit_mesh(comm, 2, 16)), on(0, 0.5))
    tags = mesh.meshtags(parent, 1, middle, 1)
    for seams, error, text in [
        ({0: facets(parent, on(0, 1))}, ValueError, "lies on the boundary"),
        ({0: of_split}, ValueError, "not a facet of the mesh"),
        ({-1: middle}, ValueError, "integer from 0"),
        ({"hinge": middle}, ValueError, "integer from 0"),
        ({0: middle, 1: []}, ValueError, "order 1 has no facets"),
        ({0: middle * 1.0}, TypeError, "integer indices"),
        ({0: tags}, TypeError, "tags.find"),
        (middle, TypeError, "must be a dict"),
    ]:
        with pytest.raises(error, match=text):
            ba.alfeld_split(parent, seams=seams)


def test_scattered_facets_get_a_warning():
    def short_dashes(x):
        return np.isin(np.round(8 * x[0]), [2, 4, 6]) & np.isin(np.round(8 * x[1]), [3, 4])

    with warns("3 of the seams' 3 facets meet no other"):
        with_seams(unit_mesh(comm, 2, 8), {0: short_dashes})


@pytest.mark.parametrize(
    ("order", "smoothness", "text"), [(0, 1, "cannot fold"), (1, 1, None), (2, 2, "slowly")]
)
def test_a_round_seam_gets_a_warning_where_it_matters(order, smoothness, text):
    parent = mesh_from(*disc_arrays(24))
    with warns(text):
        msh = with_seams(parent, {order: lambda x: np.isclose(np.hypot(x[0], x[1]), 0.5)})
        ba.form(ufl.TestFunction(space(msh, smoothness)) * dx)
