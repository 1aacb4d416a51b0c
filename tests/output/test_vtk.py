"""`write_vtk`, by reading its files back with VTK."""

import json
import shutil
import xml.etree.ElementTree as xml

import numpy as np
import pytest
import ufl
from problems import about, ba, comm, cube, fem, space, warns
from processes import ROOT, python
from shapes import curved_mesh, disc_arrays
from solids import block, cylinder, meshed, rod

from basix_alfeld.output import vtk

pytestmark = pytest.mark.parallel

# VTK's own values at a point inside each cell, and its Jacobians' signs. Its wheel has an HDF5.
READ = """
import json, sys
import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader
reader = vtkXMLPUnstructuredGridReader()
reader.SetFileName(sys.argv[1])
reader.Update()
grid, inside = reader.GetOutput(), json.loads(sys.argv[2])
data = grid.GetPointData()
arrays = [data.GetArray(i) for i in range(data.GetNumberOfArrays())]
arrays = {array.GetName(): vtk_to_numpy(array) for array in arrays}
found = {name: [] for name in ["x", *arrays]}
found["nodes"] = vtk_to_numpy(grid.GetPoints().GetData()).tolist()
for i in range(grid.GetNumberOfCells()):
    cell = grid.GetCell(i)
    points = [cell.GetPointId(j) for j in range(cell.GetNumberOfPoints())]
    for place in inside:
        x, weights = [0.0] * 3, [0.0] * len(points)
        cell.EvaluateLocation(reference(0), place, x, weights)
        found["x"].append(x)
        for name, values in arrays.items():
            found[name].append((np.array(weights) @ values[points]).tolist())
print(json.dumps(found))
"""


@pytest.fixture
def path(tmp_path):
    return comm.bcast(tmp_path) / "new folder" / "a & b.pvd"


def steps(path):
    comm.barrier()
    listed = xml.parse(path).iter("DataSet")
    found = {float(step.get("timestep")): path.parent / step.get("file") for step in listed}
    comm.barrier()
    return found


def read(path, t=0, inside=((0.21, 0.17, 0.33),)):
    arguments = steps(path)[t], json.dumps(inside)
    text = comm.bcast(python("-c", READ, *arguments) if comm.rank == 0 else None)
    return {name: np.array(values) for name, values in json.loads(text).items()}


@pytest.mark.parametrize(("tdim", "degree"), [(1, 4), (2, 7), (3, 5)])
def test_vtk_has_the_elements_polynomials_and_their_jumps(path, tdim, degree):
    w = fem.Function(space(msh := cube(tdim, 2), 1, degree))
    x = ufl.SpatialCoordinate(msh)
    ba.interpolate(w, ufl.sin(3 * x[0] + x[tdim - 1] ** 2))
    odd = "a<b> & \"c\" 'Δ'\n$x$"
    skew = ufl.outer(ufl.grad(w), ufl.as_vector([1, 2, 3][:tdim]))
    fields = {"w": w, odd: w.dx(0).dx(0).dx(0), "skew": skew, "slope": ufl.grad(w)}
    fields["step"] = ufl.conditional(x[0] < 0.5, 1, 2)
    ba.write_vtk(path, fields)
    found = read(
        path,
        inside=[(0.21, 0.17, 0.33), (0.22, 0.17, 0.33), (0.21, 0.18, 0.33), (0.21, 0.17, 0.34)],
    )
    assert len(found["x"]) == 4 * msh.topology.index_map(tdim).size_global
    for name, field in fields.items():
        expected = ba.evaluate(field, found["x"])
        padded = np.pad(expected, [(0, 0), *[(0, 3 - tdim)] * (expected.ndim - 1)])
        assert found[name].ravel() == pytest.approx(padded.ravel(), abs=1e-7)
    corners = found["x"].reshape(-1, 4, 3)[:, : tdim + 1, :tdim]
    assert (np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()


@pytest.mark.parametrize("tdim", [2, 3])
def test_curved_boundaries_are_curved(path, tdim, request):
    if tdim == 2:
        msh, radius = curved_mesh(*disc_arrays(12), [(1, (0, 0))], "level sets"), 1
    else:
        gmsh, radius = request.getfixturevalue("gmsh"), 0.4
        parent = meshed(gmsh, lambda o: o.cut(block(o, 1, 0.5), rod(o, radius, -1, 1)), 0.5)
        msh = ba.alfeld_split(parent, curved=cylinder(radius))
    x = ufl.SpatialCoordinate(msh)
    ba.write_vtk(path, {"product": x[0] * x[1]})
    found = read(path)
    assert found["product"] == pytest.approx(found["x"][:, :2].prod(axis=1), abs=1e-4)
    depths = (np.hypot(*found["nodes"].T[:2]) - radius) * (1 if tdim == 3 else -1)
    assert depths.min() > -1e-5  # no node is outside, though chords cross the hole
    assert len(np.unique(found["nodes"][depths < 1e-5].round(6), axis=0)) >= 4 * 12


def test_time_steps_and_a_second_run(path):
    x = ufl.SpatialCoordinate(cube(2, 1))
    for t in 0.1, 0.2, 0.3:
        ba.write_vtk(path, {"u": t * x[0]}, t=t)
    assert list(steps(path)) == [0.1, 0.2, 0.3]
    found = read(path, 0.2)
    assert found["u"] == about(0.2 * found["x"][:, 0])
    with warns("are replaced"):
        ba.write_vtk(path, {"u": x[0]}, t=0.15)
    assert list(steps(path)) == [0.1, 0.15]
    with warns(None):
        ba.write_vtk(path, {"u": x[0]}, t=0.1)
    assert list(steps(path)) == [0.1] and not list(path.parent.glob("*/[12]*"))


def test_another_runs_steps_go_unless_it_is_continued(path):
    x = ufl.SpatialCoordinate(msh := cube(2, 1))
    ba.write_vtk(path, {"u": x[0]}, t=fem.Constant(msh, 1.0))
    for t, append, expected in (2, True, [1, 2]), (3, False, [3]):
        vtk._SERIES.clear()  # as in a new process
        ba.write_vtk(path, {"u": x[0]}, t=t + 1e-9 * comm.rank, append=append)
        assert list(steps(path)) == expected


def test_a_file_of_format_1_can_be_continued(path):
    if comm.rank == 0:
        shutil.copytree(ROOT / "tests/data/vtk_1", path.parent)
    path = path.with_name("series_1.pvd")
    ba.write_vtk(path, {"u": ufl.SpatialCoordinate(cube(1, 2))[0]}, t=1, append=True)
    found = read(path, 0.5)
    assert list(steps(path)) == [0.5, 1] and found["u"] == about(found["x"][:, 0])


def test_bad_input_leaves_the_file(path):
    x, other = (ufl.SpatialCoordinate(cube(2, n)) for n in (1, 2))
    ba.write_vtk(path, {"u": x[0]}, t=1)
    for fields, t, kind, text in [
        ([x[0]], 2, TypeError, "dict from names"),
        ({"u\0": x[0]}, 2, ValueError, "control character"),
        ({"u": 1.0}, 2, ValueError, "has a mesh"),
        ({"u": x[0] * ufl.dx}, 2, TypeError, "not Form"),
        ({"u": x[0], "v": other[0]}, 2, (ValueError, NotImplementedError), "mesh"),
        ({"u": x[0]}, np.nan, ValueError, "finite"),
    ]:
        with pytest.raises(kind, match=text):
            ba.write_vtk(path, fields, t)
    assert list(steps(path)) == [1]
    with pytest.raises(ValueError, match=r"end in \.pvd"):
        ba.write_vtk(path.with_suffix(".bp"), {"u": x[0]})
    if comm.rank == 0:
        path.write_text("<VTKFile/>")
    with pytest.raises(ValueError, match="did not write it"):
        ba.write_vtk(path, {"u": x[0]}, t=2)
    assert path.read_text() == "<VTKFile/>"
