"""VTK's XML files, with a Lagrange cell for each subcell.

`name.pvd` lists the time steps. In the folder `name.vtk`, step i has the file `i.pvtu`, which lists
the ranks' pieces `i_rank.vtu`.
"""

from __future__ import annotations

import base64
import os
import re
import xml.etree.ElementTree as xml
from collections.abc import Mapping
from math import prod
from pathlib import Path
from typing import Any

import basix
import numpy as np
from dolfinx import fem, mesh
from dolfinx.io.utils import cell_perm_vtk
from numpy.typing import NDArray

from ..assembly.evaluate import Expression
from ..files import replacing
from ..mesh.macro import subcell_vertices
from ..parallel.failures import together, warn_once
from ..reference.polynomials import barycentric
from ..scalars import parts
from .sampling import Sampler

_FORMAT = {"basix_alfeld_format": "1"}
_LAGRANGE_CELLS = {1: 68, 2: 69, 3: 71}  # VTK's numbers, by dimension
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_NOT_NAMED = 'fields must be a dict from names to expressions, such as {"u": u}.'

_SERIES: set[Path] = set()  # the files to which this program has written a step


def write_vtk(
    path: str | os.PathLike,
    fields: Mapping[str, Expression],
    t: float | fem.Constant | None = None,
    *,
    append: bool = False,
) -> None:
    """Write expressions to one file for ParaView, at the elements' own degree. Collective.

    Each subcell has its own points, so jumps are kept. A curved boundary is curved. Vectors and
    matrices of the mesh's dimension are padded with zeros to VTK's three. A complex field
    becomes two, whose names end in `_real` and `_imag`.

    Args:
        path: A `.pvd` file. Its data goes to a folder of the same name that ends in `.vtk`.
        fields: The functions or UFL expressions on one split mesh, by name.
        t: A time. The fields then become the file's last step, after those that this program has
            written for earlier times. By default they are its only step.
        append: Keep the steps of an earlier run too, as after a restart.

    Raises:
        ValueError: If no expression is on a split mesh, for a name that XML cannot hold, or if a
            step is to be added to a file that this function did not write.
        TypeError: If `fields` is not a dict with strings as keys.
        OSError: If the files cannot be written.

    Example:
        >>> ba.write_vtk("out/plate.pvd", {"deflection": w, "curvature": ufl.grad(ufl.grad(w))})
    """
    if not isinstance(fields, Mapping):
        raise TypeError(_NOT_NAMED)
    sampler = Sampler(list(fields.values()))
    comm = sampler.macro.comm
    with together(comm):
        _check_names(fields)
        path, time = _checked_path(path), _checked_time(t)
        piece = _piece(sampler, list(fields))
        is_continued = t is not None and (append or path.resolve() in _SERIES)
        old: list[float] = _times(path) if is_continued and comm.rank == 0 else []
    path, time, old = comm.bcast((path, time, old))
    (_SERIES.discard if t is None else _SERIES.add)(path.resolve())
    folder = path.with_suffix(".vtk")
    times = [*(earlier for earlier in old if earlier < time), time]
    if old and old[0] != time and old[-1] > time:  # a new run would start where the old one did
        message = (
            f"{path} had steps up to t = {old[-1]:g}, and those from t = {time:g} on are replaced. "
            "To keep every step, give times that ascend."
        )
        warn_once(comm, message)

    step = len(times) - 1
    with together(comm):
        if comm.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
            _write(path, _collection(folder, times[:-1]))  # so that it never names a missing step
            _remove_steps(folder, step)
    counts = comm.allgather(sampler.macro.num_owned)
    with together(comm):
        if counts[comm.rank]:
            _write(folder / f"{step}_{comm.rank}.vtu", _file("UnstructuredGrid", [piece]))
    with together(comm):
        if comm.rank == 0:
            pieces = [f"{step}_{rank}.vtu" for rank in np.flatnonzero(counts)]
            _write(folder / f"{step}.pvtu", _summary(piece, pieces))
            _write(path, _collection(folder, times))


def _check_names(fields: Mapping[str, Expression]) -> None:
    if not all(isinstance(name, str) for name in fields):
        raise TypeError(_NOT_NAMED)
    for name in fields:
        if not name or _NOT_XML.search(name):
            raise ValueError(
                f"The name {name!r} is empty or has a control character, which VTK's files cannot "
                "hold. Choose another."
            )


def _checked_time(t: Any) -> float:
    value = np.asarray(0 if t is None else getattr(t, "value", t))
    if value.shape or value.dtype.kind not in "iufc" or not np.isfinite(value) or value.imag:
        raise ValueError(f"t must be a finite real number, a fem.Constant or None, not {t!r}.")
    return float(value.real)


def _checked_path(given: str | os.PathLike) -> Path:
    path = Path(given)
    if path.suffix not in ("", ".pvd"):
        raise ValueError(f"The path must end in .pvd, as {path.name}.pvd does.")
    return path.with_suffix(".pvd")


def _times(path: Path) -> list[float]:
    """Those of a file's steps, if there is a file."""
    if not path.exists():
        return []
    try:
        root = xml.parse(path).getroot()
        if root.attrib.items() >= _FORMAT.items():
            return [float(step.attrib["timestep"]) for step in root.iter("DataSet")]
        reason = "this version of write_vtk did not write it"
    except (xml.ParseError, KeyError, ValueError) as error:
        reason = f"it is damaged ({error})"
    raise ValueError(
        f"No step can be added to {path}, since {reason}. Remove it, or choose another."
    )


def _remove_steps(folder: Path, first: int) -> None:
    for path in folder.iterdir():
        step = re.fullmatch(r"(\d+)(\.pvtu|_\d+\.vtu)", path.name)
        if step and int(step[1]) >= first:
            path.unlink()


def _piece(sampler: Sampler, names: list[str]) -> xml.Element:
    """This rank's cells and values."""
    macro, nodes = sampler.macro, _nodes(sampler)
    tdim, cells = macro.tdim, np.arange(macro.num_owned)
    x, values = (
        np.concatenate([sample(j, cells, nodes[None]) for j in range(tdim + 1)])
        for sample in (sampler.positions, sampler.values)
    )
    count, size = x.shape[:2]
    # VTK's volumes and normals have signs, so some cells list their points as in a mirror.
    mirrored = (
        np.abs(nodes[:, None, [1, 0, *range(2, tdim + 1)]] - nodes).sum(axis=2).argmin(axis=1)
    )
    corners = subcell_vertices(tdim)[:, None] @ macro.vertices[..., cells].transpose(2, 0, 1)
    is_positive = np.linalg.det(corners[:, :, 1:] - corners[:, :, :1]).reshape(-1, 1) > 0
    connectivity = size * np.arange(count)[:, None] + np.where(
        is_positive, np.arange(size), mirrored
    )

    piece = xml.Element("Piece", NumberOfPoints=str(count * size), NumberOfCells=str(count))
    data, ends = xml.SubElement(piece, "PointData"), np.cumsum([*map(prod, sampler.shapes)])
    for i, own in enumerate(np.split(values, ends, axis=2)[:-1]):
        own = _padded(own.reshape(count * size, *sampler.shapes[i]), tdim)
        for suffix, part in zip(
            ("_real", "_imag") if sampler.is_complex[i] else [""], parts(own), strict=False
        ):
            data.append(_array(names[i] + suffix, part))
    xml.SubElement(piece, "Points").append(_array("x", _padded(x.reshape(-1, tdim), tdim)))
    xml.SubElement(piece, "Cells").extend(
        [
            _array("connectivity", connectivity.ravel()),
            _array("offsets", size * np.arange(1, count + 1)),
            _array("types", np.full(count, _LAGRANGE_CELLS[tdim], dtype=np.uint8)),
        ]
    )
    return piece


def _nodes(sampler: Sampler) -> NDArray:
    """The points of VTK's Lagrange cell, shape (node, barycentric)."""
    cell, variant = sampler.macro.cell_type, basix.LagrangeVariant.equispaced
    points = np.array(
        basix.create_element(basix.ElementFamily.P, cell, sampler.degree, variant).points
    )
    return barycentric(points[np.argsort(cell_perm_vtk(mesh.CellType[cell.name], len(points)))])


def _padded(values: NDArray, tdim: int) -> NDArray:
    """Values (point, ...), with vectors and matrices of the mesh's dimension in three."""
    if values.shape[1:] not in [(tdim,), (tdim, tdim)]:
        return values
    return np.pad(values, [(0, 0), *[(0, 3 - tdim)] * (values.ndim - 1)])


def _array(name: str, values: NDArray) -> xml.Element:
    array = xml.Element("DataArray", type=_TYPES[values.dtype.name], Name=name, format="binary")
    array.set("NumberOfComponents", str(prod(values.shape[1:])))
    data = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    array.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    return array


def _summary(piece: xml.Element, sources: list[str]) -> xml.Element:
    """The file that joins pieces like this one."""
    elements = []
    for tag in "PointData", "Points":
        elements.append(xml.Element(f"P{tag}"))
        elements[-1].extend(
            xml.Element("PDataArray", array.attrib) for array in piece.findall(f"{tag}/*")
        )
    return _file(
        "PUnstructuredGrid", [*elements, *(xml.Element("Piece", Source=s) for s in sources)]
    )


def _collection(folder: Path, times: list[float]) -> xml.Element:
    steps = [
        xml.Element("DataSet", timestep=repr(time), file=f"{folder.name}/{step}.pvtu")
        for step, time in enumerate(times)
    ]
    return _file("Collection", steps)


def _file(kind: str, contents: list[xml.Element]) -> xml.Element:
    root = xml.Element("VTKFile", _FORMAT, type=kind, version="2.2")
    root.attrib |= {"byte_order": "LittleEndian", "header_type": "UInt64"}
    xml.SubElement(root, kind).extend(contents)
    return root


def _write(path: Path, root: xml.Element) -> None:
    xml.indent(root)
    with replacing(path) as draft:
        xml.ElementTree(root).write(draft, encoding="UTF-8", xml_declaration=True)
