"""Forms on several spaces."""

import basix.ufl
import numpy as np
import pytest
import ufl
from problems import (
    about,
    at,
    ba,
    bending,
    clamped,
    cube,
    fem,
    mesh,
    mixed,
    norm,
    plane,
    plate,
    space,
    warns,
)
from shapes import round_plate
from ufl import dx, grad, inner

pytestmark = pytest.mark.parallel

WAYS = {"whole": lambda form: form, "blocks": ufl.extract_blocks}


def with_a_number(msh, **element):
    V, R = space(msh, **element), fem.functionspace(msh, basix.ufl.real_element(msh.basix_cell()))
    return V, R, ufl.MixedFunctionSpace(V, R)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("tdim", [1, 2, 3])
def test_a_guided_plate_with_a_given_mean(tdim, way):
    V, _, W = with_a_number(msh := cube(tdim, 2), degree=5)
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)[0]
    a, L = (bending(u, v) + p * v + u * q) * dx, (120 * x * v + 3 * q) * dx
    w, multiplier = ba.LinearProblem(
        *map(WAYS[way], (a, L)), bcs=[ba.dirichletbc(V, orders=(1,))]
    ).solve()
    assert norm(w - (x**5 - 2.5 * x**4 + 2.5 * x**2 + 2.5)) < 1e-10 and norm(multiplier - 60) < 1e-9
    assert ba.num_dofs(W) == ba.num_dofs(V) + 1


@pytest.mark.parametrize("way", WAYS)
def test_a_blister_of_given_volume(way):
    V, R, W = with_a_number(msh := round_plate(12), degree=5)
    (v, q), w, p, volume = (
        ufl.TestFunctions(W),
        fem.Function(V),
        fem.Function(R),
        fem.Constant(msh, 1e-7),
    )
    F = (bending(w, v) + (w**3 - p) * v - (w - volume / np.pi) * q) * dx
    (rim,) = bcs = clamped(V)
    problem = ba.NonlinearProblem(WAYS[way](F), [w, p], bcs=bcs)
    assert problem.solve() == [w, p] and at(p, 0, 0) == pytest.approx(
        192e-7 / np.pi, rel=1e-9, abs=0
    )
    volume.value = 5
    problem.solve()
    assert ba.assemble_scalar(w * dx) == about(5, rel=1e-11)
    assert norm(plate(V, bcs, load=p - w**3).solve() - w) < 1e-9
    assert problem.reaction(rim) == about(ba.assemble_scalar((w**3 - p) * dx))


def coupled(u, p, v, q):
    return [[bending(u, v) * dx, p * v * dx], [-u * q * dx, inner(grad(p), grad(q)) * dx]]


@pytest.mark.parametrize("split", [False, True])
def test_lists_of_plain_forms_match_a_mixed_element(split):
    V, Q = space(msh := cube(2, 4)), fem.functionspace(msh, ("P", 2))
    W = mixed(msh, V.ufl_element(), Q.ufl_element())
    options = {"ksp_type": "gmres", "pc_type": "fieldsplit", "ksp_rtol": 1e-10}
    for i in 0, 1:
        options |= {
            f"fieldsplit_{i}_pc_type": "lu",
            f"fieldsplit_{i}_pc_factor_mat_solver_type": "mumps",
        }
    msh.topology.create_connectivity(1, 2)
    sides = mesh.exterior_facet_indices(msh.topology)

    def solve(a, L, smooth, ordinary, load):
        bcs = [
            *clamped(smooth),
            fem.dirichletbc(2.0, fem.locate_dofs_topological(ordinary, 1, sides), ordinary),
        ]
        problem = ba.LinearProblem(
            a,
            L,
            bcs=bcs,
            point_loads=[((0.3, 0.4), load)],
            petsc_options=options if split else None,
        )
        solution = problem.solve()
        assert problem.iterations < 6 and [name for name, _ in problem.fields] == ["0", "1"]
        return solution

    a = coupled(
        ufl.TrialFunction(V), ufl.TrialFunction(Q), v := ufl.TestFunction(V), ufl.TestFunction(Q)
    )
    u, p = solve(a, [v * dx, None], V, Q, (3, 0))
    rows = coupled(*ufl.TrialFunctions(W), *ufl.TestFunctions(W))
    whole = solve(sum(map(sum, rows)), ufl.TestFunction(W)[0] * dx, W.sub(0), W.sub(1), (3, 0))
    assert norm(whole - ufl.as_vector([u, p])) < 1e-10


def test_multigrid_eigenvalues_and_assemblers():
    V = space(ba.refine(cube(2, 2)))
    W = ufl.MixedFunctionSpace(V, other := V.clone())
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a, bcs = (bending(u, v) + 2 * bending(p, q)) * dx, [*clamped(V), *clamped(other)]
    w, half = (problem := ba.LinearProblem(a, (v + q) * dx, bcs=bcs, multigrid=True)).solve()
    assert norm(w - 2 * half) < 1e-12 and norm(w - plate(V, clamped(V)).solve()) < 1e-12
    values, modes = ba.EigenProblem(a, (u * v + p * q) * dx, bcs=bcs).solve(2)
    assert values[1] == about(2 * values[0]) and norm(modes[0][1]) < 1e-8
    x = ba.assemble_matrix(ufl.extract_blocks(a), bcs=bcs).createVecRight()
    ba.assign([w, half], x, bcs=bcs)
    assert (x - problem.x).norm() < 1e-12 * x.norm()


def test_bad_blocks():
    V = space(msh := cube(2, 2))
    W = ufl.MixedFunctionSpace(V, V)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (u * v + p * q) * dx
    for message, call in {
        "V.clone": lambda: ba.LinearProblem(
            a, v * dx, bcs=[ba.dirichletbc(V, orders=(0,), facets=plane(msh, 0, 0))]
        ),
        "a function for each": lambda: ba.LinearProblem(a, v * dx, u=fem.Function(V)),
        "no term for block 0": lambda: ba.assemble_vector(q * dx),
        "each of 2 blocks": lambda: ba.LinearProblem(a, None, point_loads=[((0, 0), 1)]),
        r"Block \[0\] has 2": lambda: ba.form([u * v * dx]),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize("is_linear", [True, False])
@pytest.mark.parametrize("is_balanced", [True, False])
def test_a_field_that_is_zero_only_because_its_load_cancels(is_balanced, is_linear):
    V, R, W = with_a_number(msh := cube(2, 2), degree=5)
    (v, q), x = ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)[0]
    u, p = ufl.TrialFunctions(W) if is_linear else (fem.Function(V), fem.Function(R))
    a, L = (bending(u, v) + p * v + u * q) * dx, (120 * x - 60 if is_balanced else 1) * v * dx
    bcs = [ba.dirichletbc(V, orders=(1,))]
    with warns(None):
        problem = (
            ba.LinearProblem(a, L, bcs=bcs)
            if is_linear
            else ba.NonlinearProblem(a - L, [u, p], bcs=bcs)
        )
        w, multiplier = problem.solve()
    assert norm(w - is_balanced * (x**5 - 2.5 * x**4 + 2.5 * x**2 - 0.5)) < 1e-11
    assert norm(multiplier - (not is_balanced)) < 1e-11


@pytest.mark.parametrize("near", [None, 0])
def test_stokes_modes_with_a_pressure_of_mean_zero(near):
    V, R, _ = with_a_number(msh := cube(2, 3), degree=4, shape=(2,))
    W = ufl.MixedFunctionSpace(V, fem.functionspace(msh, ("P", 2)), R)
    (u, p, r), (v, q, s) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * ufl.div(v) - q * ufl.div(u) + p * s + q * r) * dx
    problem = ba.EigenProblem(a, inner(u, v) * dx, bcs=clamped(V, 1))
    # It is also the clamped square's buckling load under uniform compression.
    assert problem.solve(1, near)[0] == about([52.344691], rel=1e-2)


def test_blocks_that_are_alike_are_not_mistaken_for_each_other():
    V = space(cube(1, 4))
    W = ufl.MixedFunctionSpace(V, U := V.clone())
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    f, g, a = fem.Function(V), fem.Function(U), (u * v + p * q) * dx
    for make in [
        lambda: ba.LinearProblem(a, q * dx, u=[g, f]),
        lambda: ba.LinearProblem(a, q * dx, u=[f, f]),
        lambda: ba.LinearProblem(a, [q * dx]),
        lambda: ba.NonlinearProblem((f * v + g * q) * dx, [g, f]),
    ]:
        with pytest.raises(ValueError, match="another's space or function"):
            make()
    coupling = ufl.TrialFunction(V) * ufl.TestFunction(U) * dx
    assert ba.assemble_matrix(coupling, bcs=clamped(V) + clamped(U, 1)).getSize() == (8, 6)


def test_a_last_block_of_none_is_not_dropped():
    V = space(cube(1, 4))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    for assemble, blocks in [
        (ba.assemble_vector, [v * dx, None]),
        (ba.assemble_matrix, [[u * v * dx, None]]),
        (ba.assemble_matrix, [[u * v * dx], [None]]),
    ]:
        with pytest.raises(ValueError, match="no term for block 1"):
            assemble(blocks)
