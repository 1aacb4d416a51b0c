"""The calls into `kernel.c`."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..compiled import Library, pointer
from ..reference.mapping import Recipe
from ..scalars import NUM_PARTS

LIBRARY = Library(Path(__file__).with_suffix(".c"), "-O2", f"-DPARTS={NUM_PARTS}")
_ROWS, _PADDING = 4, 12  # as in kernel.c


class CellMap(ctypes.Structure):
    """A recipe with the factors (cell, factor) of a mesh's cells."""

    _fields_ = (
        *((name, ctypes.c_int32) for name in ("size", "steps", "num_factors")),
        *((name, ctypes.c_void_p) for name in ("offsets", "sources", "factors", "outputs")),
        *((name, ctypes.c_void_p) for name in ("constants", "cell_factors")),
    )

    def __init__(self, recipe: Recipe, factors: NDArray):
        indices = recipe.offsets, recipe.sources, recipe.factors, recipe.outputs
        self._arrays = [pointer(array, np.int32) for array in indices]
        self._arrays += [pointer(array, np.float64) for array in (recipe.constants, factors)]
        sizes = len(recipe.outputs), len(recipe.offsets) - 1, factors.shape[1]
        super().__init__(*sizes, *self._arrays)

    @classmethod
    def identity(cls, size: int) -> CellMap:
        return cls(Recipe.identity(size), np.zeros((0, 0)))

    def apply(self, cells: NDArray, vectors: NDArray) -> NDArray:
        """Multiply vectors (DOF, ..., cell) by their cells' matrices. May overwrite them."""
        vectors = np.ascontiguousarray(vectors)
        assert vectors.shape[0] == self.size and vectors.shape[-1] == len(cells)
        LIBRARY.call(
            "apply_map",
            ctypes.byref(self),
            pointer(np.ascontiguousarray(cells, dtype=np.int32), np.int32),
            len(cells),
            int(np.prod(vectors.shape[1:-1])),
            pointer(vectors, np.float64),
        )
        return vectors

    def gather(self, cells: NDArray, dofs: NDArray, x: NDArray) -> NDArray:
        """`apply` to the entries of x at the DOFs (any cell, DOF). Shape (DOF, cell)."""
        vectors = np.empty((self.size, len(cells)))
        if not x.flags.c_contiguous:  # a part of a complex vector, which is too long to copy
            return self.apply(cells, x[dofs[cells].T])
        self._transfer(cells, dofs, x, vectors, back=False)
        return vectors

    def scatter(self, cells: NDArray, dofs: NDArray, vectors: NDArray, x: NDArray) -> None:
        """`apply`, and add the result to those entries of x."""
        self._transfer(cells, dofs, x, np.ascontiguousarray(vectors), back=True)

    def _transfer(
        self, cells: NDArray, dofs: NDArray, x: NDArray, vectors: NDArray, back: bool
    ) -> None:
        indices = (
            pointer(np.ascontiguousarray(cells, dtype=np.int32), np.int32),
            len(cells),
            pointer(dofs, np.int32),
        )
        arrays = pointer(x, np.float64), pointer(vectors, np.float64)
        LIBRARY.call("transfer", ctypes.byref(self), *indices, *arrays, back)


class Side(ctypes.Structure):
    """The rows or the columns of some cells' matrices.

    Args:
        cell_map: What takes them from the reference basis to the cells' DOFs.
        cells: Shape (cell,).
        bundles: The bundles' first local DOFs, shape (cell, bundle).
        bundle_sizes: Shape (bundle,).
        kept: By local DOF, the number of the matrix's rows or columns that a bundle has a part in.
        rows: By local DOF, a bundle's first row in `table`; -1 if its DOFs are kept as they are.
        table: Each row writes one DOF in terms of those.
    """

    _fields_ = (
        ("map", ctypes.POINTER(CellMap)),
        *(
            (name, ctypes.c_void_p)
            for name in ("cells", "bundles", "bundle_sizes", "kept", "rows", "table")
        ),
        *((name, ctypes.c_int32) for name in ("num_bundles", "table_width")),
    )

    def __init__(
        self,
        cell_map: CellMap,
        cells: NDArray,
        bundles: NDArray,
        bundle_sizes: NDArray,
        kept: NDArray,
        rows: NDArray,
        table: NDArray,
    ):
        self._arrays = [
            pointer(array, np.int32) for array in (cells, bundles, bundle_sizes, kept, rows)
        ]
        self._arrays.append(pointer(table, np.float64))
        super().__init__(ctypes.pointer(cell_map), *self._arrays, len(bundle_sizes), table.shape[1])


def add_matrices(
    rows: Side,
    columns: Side,
    part: slice,
    matrices: NDArray,
    pairs: NDArray,
    places: NDArray,
    values: list[NDArray],
) -> None:
    """Map the matrices (row, column, cell) of a part of the sides' cells, and add them to `values`.

    `Pattern` gives pairs, places and the three arrays of values.
    """
    LIBRARY.call(
        "add_matrices",
        ctypes.byref(rows),
        ctypes.byref(columns),
        part.start or 0,
        matrices.shape[-1],
        pointer(matrices, np.float64),
        pointer(pairs, np.int32),
        pointer(places, np.int32),
        (ctypes.c_void_p * 3)(*(array.ctypes.data for array in values)),
        (ctypes.c_int64 * 3)(0, len(values[0]), len(values[0]) + len(values[1])),
    )


class QuadratureSum(ctypes.Structure):
    """The sum over points and terms of geometry * factor * test^T trial.

    Args:
        test: Shape (subcell, point, derivative, row), with the weights in it.
        trial: Shape (subcell, point, derivative, column).
        terms: Each has a test and a trial derivative, a row of the geometry and one of the factors.
        symmetric: Whether the sum is known to be symmetric, which halves the work.
    """

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("test", "trial", "terms")),
        *((name, ctypes.c_int32) for name in ("num_terms", "points", "tests", "trials")),
        *((name, ctypes.c_int32) for name in ("rows", "columns", "symmetric")),
    )

    def __init__(self, test: NDArray, trial: NDArray, terms: Sequence[tuple], symmetric: bool):
        self._arrays = [
            pointer(
                np.pad(table, [(0, 0)] * 3 + [(0, -table.shape[3] % tile)]).copy("C"), np.float64
            )
            for table, tile in ((test, _ROWS), (trial, _PADDING))
        ]
        self._arrays.append(pointer(np.array(sorted(terms), dtype=np.int32), np.int32))
        sizes = test.shape[0] * test.shape[1], test.shape[2], trial.shape[2]
        super().__init__(
            *self._arrays, len(terms), *sizes, test.shape[3], trial.shape[3], symmetric
        )

    def add(self, geometry: NDArray, factors: NDArray, matrices: NDArray) -> None:
        """Add to matrices (row, column, cell).

        The geometry has shape (row, cell), and the factors
        (group, subcell, point, row, cell of the group).
        """
        arrays = (pointer(array, np.float64) for array in (geometry, factors, matrices))
        LIBRARY.call(
            "add_quadrature", ctypes.byref(self), matrices.shape[2], factors[0, 0, 0].size, *arrays
        )
