"""Each of DOLFINx's writers, by reading its file back."""

import json
import xml.etree.ElementTree as xml

import numpy as np
import pytest
import ufl
from dolfinx import io
from dolfinx.io import vtkhdf
from problems import about, ba, comm, cube, fem, mesh, plane, space, stock_integral
from processes import python

pytestmark = pytest.mark.parallel

# These readers bring their own HDF5 and ADIOS2, which must not meet those of DOLFINx.
READ_HDF5 = """
import h5py, json, sys
with h5py.File(sys.argv[1]) as file:
    print(json.dumps([file[name][()].tolist() for name in sys.argv[2:]]))
"""
READ_BP = """
import adios2, json, numpy, sys
with adios2.Stream(sys.argv[1], "r") as file:
    for _ in file.steps():
        blocks = range(len(file.all_blocks_info(sys.argv[2])[0]))
        arrays = [[file.read(name, block_id=b) for b in blocks] for name in sys.argv[2:]]
print(json.dumps([numpy.concatenate(parts).tolist() for parts in arrays]))
"""


def read(program, *arguments):
    comm.barrier()
    text = comm.bcast(python("-c", program, *arguments) if comm.rank == 0 else None)
    return [np.array(values) for values in json.loads(text)]


@pytest.fixture
def folder(tmp_path):
    return comm.bcast(tmp_path)


@pytest.fixture(params=["interval", "triangle", "tetrahedron", "refined"])
def msh(request):
    tdim = {"interval": 1, "tetrahedron": 3}.get(request.param, 2)
    split = cube(tdim, {1: 6, 2: 3, 3: 2}[tdim], rough=True)
    return ba.refine(split) if request.param == "refined" else split


def field(x):
    return x[0] + 2 * x[1] + 3 * x[2] ** 2


def interpolant(V):
    u = fem.Function(V, name="u")
    u.interpolate(field)
    return u


def test_vertices_nodes_and_linear_dofs_have_one_order(msh):
    V = fem.functionspace(msh, ("P", 1))
    assert np.array_equal(V.dofmap.list, msh.geometry.dofmaps[0])
    vertices = msh.topology.connectivity(msh.topology.dim, 0).array
    assert np.array_equal(V.dofmap.list.ravel(), vertices)


def test_vtkhdf(msh, folder):
    path, tdim = folder / "u.vtkhdf", msh.topology.dim
    cells = np.arange(msh.topology.index_map(tdim).size_local, dtype=np.int32)
    u = interpolant(fem.functionspace(msh, ("P", 1)))
    vtkhdf.write_mesh(path, msh)
    vtkhdf.write_point_data(path, msh, u.x.array[: u.function_space.dofmap.index_map.size_local], 0)
    x, values = read(READ_HDF5, path, "VTKHDF/Points", "VTKHDF/PointData/u")
    np.testing.assert_allclose(values.ravel(), field(x.T), atol=1e-14)

    vtkhdf.write_mesh(path := folder / "cells.vtkhdf", msh)  # a file holds one kind of data
    vtkhdf.write_cell_data(path, msh, mesh.compute_midpoints(msh, tdim, cells)[:, 0].copy(), 0)
    names = "Points", "Connectivity", "CellData/u"
    x, corners, centres = read(READ_HDF5, path, *(f"VTKHDF/{name}" for name in names))
    np.testing.assert_allclose(centres.ravel(), x[corners.reshape(-1, tdim + 1), 0].mean(axis=1))


def test_xdmf(msh, folder):
    path, tdim = folder / "u.xdmf", msh.topology.dim
    msh.topology.create_connectivity(tdim - 1, tdim)
    with io.XDMFFile(comm, path, "w") as file:
        file.write_mesh(msh)
        tags = mesh.meshtags(msh, tdim - 1, plane(msh, 0, 1), 5)
        file.write_meshtags(tags, msh.geometry)
        file.write_function(interpolant(fem.functionspace(msh, ("P", 1))))
    names = "Mesh/mesh/geometry", "Function/u/0", "Mesh/mesh/topology"
    x, values, cells, facets = read(
        READ_HDF5, path.with_suffix(".h5"), *names, f"MeshTags/{tags.name}/topology"
    )
    np.testing.assert_allclose(values.ravel(), field(np.pad(x.T, ((0, 1), (0, 0)))), atol=1e-14)
    edges = x[cells[:, 1:], :tdim] - x[cells[:, :1], :tdim]
    assert np.abs(np.linalg.det(edges)).sum() == about([1, 2, 6][tdim - 1])
    assert len(facets) and (x[facets, 0] == 1).all()
    if tdim == 2:
        with io.XDMFFile(comm, path, "r") as file:
            again = file.read_mesh()
            again.topology.create_entities(1)
            tags = file.read_meshtags(again, tags.name)
        length = ufl.SpatialCoordinate(again)[0] * ufl.ds(5, subdomain_data=tags)
        assert stock_integral(length) == about(1)


def test_vtk(msh, folder):
    with io.VTKFile(comm, folder / "u.pvd", "w") as file:
        file.write_function(interpolant(space(msh)))
    comm.barrier()
    piece = xml.parse(folder / f"u_p{comm.rank}_000000.vtu")
    x, values = (
        np.array(piece.find(path).text.split(), dtype=float)
        for path in (".//Points/DataArray", ".//PointData/DataArray[@Name='u']")
    )
    np.testing.assert_allclose(values, field(x.reshape(-1, 3).T), atol=1e-4)


def test_vtx(msh, folder):
    with io.VTXWriter(comm, folder / "u.bp", [interpolant(space(msh))]) as file:
        file.write(0.0)
    x, values = read(READ_BP, folder / "u.bp", "geometry", "u")
    np.testing.assert_allclose(values.ravel(), field(x.T), atol=1e-13)
