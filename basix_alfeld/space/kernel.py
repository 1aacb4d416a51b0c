"""Compile `kernel.c` once for this processor, and call it."""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..files import cache_folder, replacing
from ..reference.mapping import Recipe

_SOURCE = Path(__file__).with_suffix(".c")
_FLAGS = "-O2", "-std=gnu11", "-ffp-contract=fast", "-shared", "-fPIC"


@cache
def library() -> ctypes.CDLL:
    """The compiled kernel, from the cache if a sound copy is there."""
    compiler = shlex.split(os.environ.get("CC", "cc"))
    key = hashlib.sha256(repr((_SOURCE.read_bytes(), compiler, _FLAGS, _processor())).encode())
    prefix = f"kernel-{key.hexdigest()[:24]}"
    with suppress(OSError):
        for path in cache_folder().glob(f"{prefix}-*.so"):
            if path.name == _name(prefix, path):  # loading a damaged library could crash
                return ctypes.CDLL(str(path))
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / "kernel.so"
        _compile(compiler, built)
        with suppress(OSError):
            path = cache_folder() / _name(prefix, built)
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as draft:
                shutil.copy(built, draft)
            return ctypes.CDLL(str(path))
        return ctypes.CDLL(str(built))


def _name(prefix: str, path: Path) -> str:
    return f"{prefix}-{hashlib.sha256(path.read_bytes()).hexdigest()[:16]}.so"


def _processor() -> str:
    """What tells processors apart: nodes of a cluster may share one cache."""
    with suppress(OSError), open("/proc/cpuinfo") as info:
        return next((line for line in info if line.startswith(("flags", "Features"))), "")
    return platform.machine()


def _compile(compiler: list[str], target: Path) -> None:
    for tuning in ["-march=native"], []:
        try:
            command = [*compiler, *_FLAGS, *tuning, str(_SOURCE), "-o", str(target)]
            subprocess.run(command, check=True, capture_output=True, text=True)
            return
        except (OSError, subprocess.CalledProcessError) as error:
            reason = getattr(error, "stderr", error)
    raise RuntimeError(
        f"Could not compile the assembly kernel with {shlex.join(compiler)}: {reason}\n"
        "Install GCC or Clang, as FFCx also needs, or name one in the environment variable CC."
    )


def _pointer(array: NDArray, dtype: type) -> ctypes.c_void_p:
    assert array.dtype == dtype and array.flags.c_contiguous
    return array.ctypes.data_as(ctypes.c_void_p)  # keeps the array alive


def _call(name: str, *arguments: Any) -> None:
    if getattr(library(), name)(*arguments):
        raise MemoryError("The assembly kernel ran out of memory.")


class CellMap(ctypes.Structure):
    """A recipe with the factors (cell, factor) of a mesh's cells."""

    _fields_ = (
        *((name, ctypes.c_int32) for name in ("size", "steps", "num_factors")),
        *((name, ctypes.c_void_p) for name in ("offsets", "sources", "factors", "outputs")),
        *((name, ctypes.c_void_p) for name in ("constants", "cell_factors")),
    )

    def __init__(self, recipe: Recipe, factors: NDArray):
        indices = recipe.offsets, recipe.sources, recipe.factors, recipe.outputs
        self._arrays = [_pointer(array, np.int32) for array in indices]
        self._arrays += [_pointer(array, np.float64) for array in (recipe.constants, factors)]
        sizes = len(recipe.outputs), len(recipe.offsets) - 1, factors.shape[1]
        super().__init__(*sizes, *self._arrays)

    def apply(self, cells: NDArray, vectors: NDArray) -> NDArray:
        """Multiply vectors (DOF, ..., cell) by their cells' matrices, in place if they are contiguous."""
        vectors = np.ascontiguousarray(vectors)
        assert vectors.shape[0] == self.size and vectors.shape[-1] == len(cells)
        _call(
            "apply_map",
            ctypes.byref(self),
            _pointer(np.ascontiguousarray(cells, dtype=np.int32), np.int32),
            len(cells),
            int(np.prod(vectors.shape[1:-1])),
            _pointer(vectors, np.float64),
        )
        return vectors


class Side(ctypes.Structure):
    """The rows or the columns of a batch of cell matrices."""

    _fields_ = (
        ("map", ctypes.POINTER(CellMap)),
        ("cells", ctypes.c_void_p),
        ("node_sizes", ctypes.c_void_p),
        ("num_nodes", ctypes.c_int32),
    )

    def __init__(self, cell_map: CellMap, cells: NDArray, node_sizes: NDArray):
        self._arrays = [_pointer(array, np.int32) for array in (cells, node_sizes)]
        super().__init__(ctypes.pointer(cell_map), *self._arrays, len(node_sizes))


def add_matrices(
    rows: Side, columns: Side, matrices: NDArray, pairs: NDArray, places: NDArray, values: NDArray
) -> None:
    """Map matrices (row, column, cell) and add them to `values`. `Pattern` gives pairs and places."""
    _call(
        "add_matrices",
        ctypes.byref(rows),
        ctypes.byref(columns),
        matrices.shape[-1],
        _pointer(matrices, np.float64),
        _pointer(pairs, np.int32),
        _pointer(places, np.int32),
        _pointer(values, np.float64),
    )


def add_quadrature(
    test: NDArray,
    trial: NDArray,
    weights: NDArray,
    geometry: NDArray,
    factors: NDArray,
    matrices: NDArray,
    symmetric: bool,
) -> None:
    """Add the sum over points and terms of weight * factor * test^T geometry trial to matrices.

    Args:
        test: Shape (subcell, derivative, point, row).
        trial: Shape (subcell, derivative, point, column).
        weights: Shape (point,).
        geometry: Shape (term, test derivative, trial derivative, cell).
        factors: Shape (term, subcell, point, cell).
        matrices: Shape (row, column, cell).
        symmetric: Whether the sum is known to be symmetric, which halves the work.
    """
    sizes = np.array(
        [*geometry.shape[:3], *factors.shape[1:3], *matrices.shape, symmetric], dtype=np.int32
    )
    arrays = test, trial, np.ascontiguousarray(weights), geometry, factors, matrices
    _call("add_quadrature", _pointer(sizes, np.int32), *(_pointer(a, np.float64) for a in arrays))
