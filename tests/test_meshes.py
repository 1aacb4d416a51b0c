"""Splitting, tags, refinement and periodic cells, on meshes as users bring them."""

import numpy as np
import pytest
import ufl
from dolfinx import io
from problems import (
    arrays,
    at,
    ba,
    bending,
    clamped,
    comm,
    cube,
    energy,
    fem,
    mesh,
    mesh_from,
    norm,
    plate,
    polynomial,
    randomise,
    space,
    stock_integral,
    unit_mesh,
)
from ufl import dx

pytestmark = pytest.mark.parallel


def tag_by_position(msh, dim):
    """Tag the owned entities in the plane x = 0, or the cells next to it."""
    found = mesh.locate_entities(
        msh, dim, lambda x: x[0] < (0.51 if dim == msh.topology.dim else 1e-9)
    )
    return mesh.meshtags(msh, dim, found[found < msh.topology.index_map(dim).size_local], 7)


def tagged_size(msh, tags):
    """The number of vertices with tag 7, or the total length, area or volume."""
    owned = tags.find(7)[tags.find(7) < msh.topology.index_map(tags.dim).size_local]
    msh.topology.create_connectivity(tags.dim, msh.topology.dim)
    x = msh.geometry.x[mesh.entities_to_geometry(msh, tags.dim, owned)]
    edges = x[:, 1:] - x[:, :1]
    return comm.allreduce(np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))).sum())


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("tdim", [1, 2, 3])
def test_split_and_tags(tdim, ghosts):
    parent = mesh_from(*arrays(tdim, 4 if tdim < 3 else 2), ghosts=ghosts)
    msh = ba.alfeld_split(parent)
    fine = ba.refine(ba.refine(msh, [0] * (comm.rank == 0)))
    cells, subcells = (m.topology.index_map(tdim) for m in (parent, msh))
    assert msh.parent is parent and fine.coarse.coarse is msh
    assert (subcells.size_local, subcells.num_ghosts) == (
        (tdim + 1) * cells.size_local,
        (tdim + 1) * cells.num_ghosts,
    )
    # DOLFINx counts the ends of each rank's intervals as boundary if there are no ghost cells.
    assert stock_integral(1 * ufl.ds(msh)) == pytest.approx(stock_integral(1 * ufl.ds(parent)))
    assert [ba.assemble_scalar(1 * ufl.ds(m)) for m in (msh, fine)] == pytest.approx([2 * tdim] * 2)
    for dim in range(tdim + 1):
        tags = tag_by_position(parent, dim)
        on_split = ba.transfer_meshtags(msh, tags)
        for m, carried in (
            (msh, on_split),
            (fine, ba.transfer_meshtags(fine, tags)),
            (fine, ba.transfer_meshtags(fine, on_split)),
        ):
            assert tagged_size(m, carried) == pytest.approx(tagged_size(parent, tags))
    with pytest.raises(ValueError, match="neither"):
        ba.transfer_meshtags(msh, tag_by_position(fine, tdim))


def test_interior_facets_need_ghosts():
    msh = ba.alfeld_split(mesh_from(*arrays(2, 4), ghosts=mesh.GhostMode.none))
    if comm.size == 1:
        assert ba.assemble_scalar(1 * ufl.dS(msh)) == pytest.approx(stock_integral(1 * ufl.dS(msh)))
    else:
        with pytest.raises(ValueError, match="shared_facet"):
            ba.assemble_scalar(1 * ufl.dS(msh))


def test_gmsh_mesh_with_a_hole_two_pieces_and_gdim_3_through_xdmf(gmsh, tmp_path):
    from dolfinx.io.gmsh import model_to_mesh

    occ = gmsh.model.occ
    occ.cut([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(0.4, 0.4, 0, 0.2, 0.3))])
    occ.addRectangle(2, 0, 0, 1, 1)
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in gmsh.model.getEntities(2)], 1)
    for group, box in enumerate(
        [(-0.1, -0.1, -1, 1.1, 1.1, 1), (1.9, -0.1, -1, 3.1, 1.1, 1)], start=1
    ):
        gmsh.model.addPhysicalGroup(
            1, [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, dim=1)], group
        )
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.15)
    gmsh.model.mesh.generate(2)
    data = model_to_mesh(gmsh.model, comm, 0)
    path = comm.bcast(tmp_path / "mesh.xdmf")
    data.mesh.topology.create_connectivity(1, 2)
    with io.XDMFFile(comm, path, "w") as file:
        file.write_mesh(data.mesh)
        file.write_meshtags(data.facet_tags, data.mesh.geometry)
    with io.XDMFFile(comm, path, "r") as file:
        read = file.read_mesh()
        read.topology.create_connectivity(1, 2)
        read_tags = file.read_meshtags(read, data.facet_tags.name)

    for parent, parent_tags in (data.mesh, data.facet_tags), (read, read_tags):
        msh = ba.refine(ba.alfeld_split(parent))
        V, tags = space(msh, degree=5), ba.transfer_meshtags(msh, parent_tags)
        bcs = [
            ba.dirichletbc(V, orders=orders, facets=tags.find(tag))
            for tag, orders in ((1, (0, 1)), (2, (0,)))
        ]
        assert at(plate(V, bcs).solve(), 2.5, 0.5) == pytest.approx(0.00406235266, rel=1e-6)
        with pytest.raises(RuntimeError, match="singular"):
            plate(V, bcs[:1]).solve()


@pytest.mark.parametrize("shape", [lambda x: x**6, lambda x: x * [1, 1e-3]], ids=["graded", "thin"])
def test_strong_grading_and_thin_cells(shape):
    x, cells = arrays(2, 8)
    V = space(ba.alfeld_split(mesh_from(shape(x), cells)), degree=4)
    exact = polynomial(V.mesh, 4)
    load = ufl.div(ufl.grad(ufl.div(ufl.grad(exact))))
    assert norm(
        plate(V, [ba.dirichletbc(V, exact, orders=(0, 1))], load).solve() - exact
    ) < 1e-9 * norm(exact)


BAD_MESHES = {
    "needs simplices": lambda: mesh.create_unit_square(comm, 2, 2, mesh.CellType.quadrilateral),
    "hexahedron cells": lambda: mesh.create_unit_cube(comm, 2, 2, 2, mesh.CellType.hexahedron),
    "float32": lambda: mesh.create_unit_square(comm, 2, 2, dtype=np.float32),
    "Cell 1 of the input mesh has zero volume": lambda: mesh_from(
        [[0, 0], [1, 0], [0, 1], [2, 0]], [[0, 1, 2], [0, 1, 3]]
    ),
    "lies at z = 3": lambda: mesh_from([[0, 0, 3], [1, 0, 3], [0, 1, 3]], [[0, 1, 2]]),
    r"y = 0.*x\[:, \[0, 2\]\]": lambda: mesh_from([[0, 0, 0], [1, 0, 0], [0, 0, 1]], [[0, 1, 2]]),
    "gdim=2": lambda: mesh_from([[0, 0, 0], [1, 0, 0], [0, 1, 1]], [[0, 1, 2]]),
}


@pytest.mark.parametrize("message", BAD_MESHES)
def test_bad_meshes(message):
    parent = BAD_MESHES[message]()
    with pytest.raises((ValueError, TypeError), match=message):
        ba.alfeld_split(parent)


def test_unsplit_and_moved_meshes():
    with pytest.raises(ValueError, match="did not come from alfeld_split"):
        clamped(space(unit_mesh(comm, 2, 2)))
    V = space(cube(2, 2))
    problem = plate(V, clamped(V))
    V.mesh.geometry.x[:] *= 1 + (comm.rank == 0)
    for call in (
        problem.solve,
        lambda: at(problem.u, 0.5, 0.5),
        lambda: norm(problem.u),
        lambda: ba.refine(V.mesh),
    ):
        with pytest.raises(ValueError, match="changed after the split"):
            call()


@pytest.mark.parametrize(("tdim", "smoothness"), [(1, 2), (2, 1), (2, 2), (3, 1)])
def test_polynomials_arrive_exactly_on_refined_meshes(tdim, smoothness):
    coarse = cube(tdim, 2, rough=True)
    fine = ba.refine(ba.refine(coarse), [1] * (comm.rank == 0))
    for element in space(coarse, smoothness).ufl_element(), ("DG", 2):
        u, w = (fem.Function(fem.functionspace(m, element)) for m in (coarse, fine))
        degree = u.ufl_element().degree
        ba.interpolate(u, polynomial(coarse, degree))
        ba.interpolate(w, u)
        assert norm(w - polynomial(fine, degree)) < 1e-11 * norm(w)
    with pytest.raises(ValueError, match="another mesh"):
        ba.interpolate(u, w)


SHEAR = np.array([[1, 0.2, 0], [0.4, 1.1, 0], [0.1, -0.2, 0.9]])


def periodic_cell(tdim, n, directions=None):
    x, cells = arrays(tdim, n)
    return ba.alfeld_split(
        mesh_from(x @ SHEAR[:tdim, :tdim], cells), periods=list(SHEAR[:tdim, :tdim][:directions])
    )


@pytest.mark.parametrize(
    ("tdim", "n", "smoothness"), [(1, 3, 2), (2, 1, 1), (2, 2, 1), (2, 4, 2), (3, 1, 1), (3, 3, 1)]
)
def test_dimension_on_the_torus(tdim, n, smoothness):
    entities = {1: [1, 1], 2: [1, 3, 2], 3: [1, 7, 12, 6]}[tdim]
    per_entity = [counts[0] for counts in ba.create_element(tdim, smoothness).num_entity_dofs]
    assert ba.num_dofs(space(periodic_cell(tdim, n), smoothness)) == n**tdim * np.dot(
        entities, per_entity
    )


@pytest.mark.parametrize(("tdim", "smoothness"), [(2, 2), (3, 1)])
def test_spaces_are_smooth_across_periodic_sides_through_refinement(tdim, smoothness):
    msh = periodic_cell(tdim, 2)
    for _ in range(3):
        msh = ba.refine(
            msh, mesh.locate_entities(msh, tdim, lambda x: np.linalg.norm(x, axis=0) < 0.8)[:3]
        )
    u = fem.Function(space(msh, smoothness))
    randomise(u)
    for _ in range(smoothness + 1):
        for axis, period in enumerate(msh.periods):
            points = (
                np.random.default_rng(0).random((30, tdim)) * (np.arange(tdim) != axis)
            ) @ msh.periods
            here, there = ba.evaluate(u, points), ba.evaluate(u, points + period)
            assert np.abs(here - there).max() < 1e-9 * np.abs(here).max()
        u = ufl.grad(u)


@pytest.mark.parametrize("directions", [1, 2])
def test_optimal_rate_on_periodic_cells(directions):
    errors = []
    for n in 8, 16:
        V = space(msh := ba.refine(periodic_cell(2, n, directions)), degree=4)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        s, t = (
            2
            * np.pi
            * ufl.as_matrix(np.linalg.inv(SHEAR[:2, :2]).T.tolist())
            * ufl.SpatialCoordinate(msh)
        )
        exact = ufl.sin(s + 1) * ufl.cos(t + 0.3)
        load = ufl.div(ufl.grad(ufl.div(ufl.grad(exact)))) + exact
        bcs = [ba.dirichletbc(V, exact, orders=(0, 1))] if directions == 1 else []
        error = (
            ba.LinearProblem((bending(u, v) + u * v) * dx, load * v * dx, bcs=bcs).solve() - exact
        )
        errors.append(ba.assemble_scalar(energy(error, error, 2) * dx) ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.15)
    assert ba.assemble_scalar(1 * ufl.ds(msh)) == pytest.approx(
        2 * (2 - directions) * np.linalg.norm(SHEAR[0])
    )


@pytest.mark.parametrize(
    ("shift", "period"),
    [((0, 0.05), (1, 0)), ((-0.01, 0), (1, 0)), ((0, 0), (0.5, 0)), ((0, 0), (1.3, 0))],
)
def test_sides_that_do_not_match(shift, period):
    x, cells = arrays(2, 4)
    x[np.isclose(x, [1, 0.5]).all(axis=1)] += shift
    with pytest.raises(ValueError, match=r"do not match.*vertex \["):
        ba.alfeld_split(mesh_from(x, cells), periods=[period])


def test_what_cannot_be_periodic_is_refused():
    msh = periodic_cell(2, 3)
    with pytest.raises(NotImplementedError, match="only smooth spaces are periodic"):
        ba.assemble_vector(ufl.TestFunction(fem.functionspace(msh, ("P", 1))) * dx)
    with pytest.raises(NotImplementedError, match="dS"):
        ba.assemble_scalar(1 * ufl.dS(msh))
    with pytest.raises(ValueError, match="no boundary"):
        clamped(space(msh))
    with pytest.raises(ValueError, match="independent vectors"):
        ba.alfeld_split(msh.parent, periods=(1, 0))
    assert ba.assemble_vector(
        ufl.TestFunction(fem.functionspace(msh, ("DG", 0))) * dx
    ).sum() == pytest.approx(1.02)
