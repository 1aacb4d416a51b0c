"""The split, its tags and refinement."""

import numpy as np
import pytest
import ufl
from dolfinx import io
from problems import (
    about,
    arrays,
    at,
    ba,
    clamped,
    comm,
    cube,
    fem,
    mesh,
    mesh_from,
    norm,
    plate,
    polynomial,
    space,
    stock_integral,
    unit_mesh,
)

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
    assert stock_integral(1 * ufl.ds(msh)) == about(stock_integral(1 * ufl.ds(parent)))
    assert [ba.assemble_scalar(1 * ufl.ds(m)) for m in (msh, fine)] == about([2 * tdim] * 2)
    for dim in range(tdim + 1):
        tags = tag_by_position(parent, dim)
        on_split = ba.transfer_meshtags(msh, tags)
        for m, carried in (
            (msh, on_split),
            (fine, ba.transfer_meshtags(fine, tags)),
            (fine, ba.transfer_meshtags(fine, on_split)),
        ):
            assert tagged_size(m, carried) == about(tagged_size(parent, tags))
    with pytest.raises(ValueError, match="neither"):
        ba.transfer_meshtags(msh, tag_by_position(fine, tdim))


def test_interior_facets_need_ghosts():
    msh = ba.alfeld_split(mesh_from(*arrays(2, 4), ghosts=mesh.GhostMode.none))
    if comm.size == 1:
        assert ba.assemble_scalar(1 * ufl.dS(msh)) == about(stock_integral(1 * ufl.dS(msh)))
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
        assert at(plate(V, bcs).solve(), 2.5, 0.5) == about(0.00406235266, rel=1e-6)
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
    middle = ba.refine(coarse)
    fine = ba.refine(middle, np.arange(middle.topology.index_map(tdim).size_local)[1:2])
    for element in space(coarse, smoothness).ufl_element(), ("DG", 2):
        u, w = (fem.Function(fem.functionspace(m, element)) for m in (coarse, fine))
        degree = u.ufl_element().degree
        ba.interpolate(u, polynomial(coarse, degree))
        ba.interpolate(w, u)
        assert norm(w - polynomial(fine, degree)) < 1e-11 * norm(w)
        u.x.array[:] = 0
        ba.interpolate(u, w)
        assert norm(u - polynomial(coarse, degree)) < 1e-11 * norm(u)
