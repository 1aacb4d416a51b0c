"""The calls into `kernel.c`."""

from __future__ import annotations

import ctypes
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..compiled import Library, pointer
from ..reference.mapping import Recipe

LIBRARY = Library(Path(__file__).with_suffix(".c"), "-O2")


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


class Side(ctypes.Structure):
    """The rows or the columns of a batch of cell matrices.

    Args:
        cell_map: What takes them from the reference basis to the cells' DOFs.
        cells: Shape (cell,).
        nodes: The nodes' first local DOFs, shape (cell, node).
        node_sizes: Shape (node,).
        kept: By local DOF, the number of a node's DOFs in the matrix.
        rows: By local DOF, a node's first row in `table`; -1 if its DOFs are kept as they are.
        table: Each row writes one DOF in terms of those that its node keeps.
    """

    _fields_ = (
        ("map", ctypes.POINTER(CellMap)),
        *(
            (name, ctypes.c_void_p)
            for name in ("cells", "nodes", "node_sizes", "kept", "rows", "table")
        ),
        *((name, ctypes.c_int32) for name in ("num_nodes", "table_width")),
    )

    def __init__(
        self,
        cell_map: CellMap,
        cells: NDArray,
        nodes: NDArray,
        node_sizes: NDArray,
        kept: NDArray,
        rows: NDArray,
        table: NDArray,
    ):
        self._arrays = [
            pointer(array, np.int32) for array in (cells, nodes, node_sizes, kept, rows)
        ]
        self._arrays.append(pointer(table, np.float64))
        super().__init__(ctypes.pointer(cell_map), *self._arrays, len(node_sizes), table.shape[1])


def add_matrices(
    rows: Side,
    columns: Side,
    matrices: NDArray,
    pairs: NDArray,
    places: NDArray,
    values: list[NDArray],
) -> None:
    """Map matrices (row, column, cell) and add them to `values`.

    `Pattern` gives pairs, places and the three arrays of values.
    """
    LIBRARY.call(
        "add_matrices",
        ctypes.byref(rows),
        ctypes.byref(columns),
        matrices.shape[-1],
        pointer(matrices, np.float64),
        pointer(pairs, np.int32),
        pointer(places, np.int32),
        (ctypes.c_void_p * 3)(*(pointer(array, np.float64) for array in values)),
        pointer(np.cumsum([0, *map(len, values)]), np.int64),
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
    LIBRARY.call(
        "add_quadrature", pointer(sizes, np.int32), *(pointer(a, np.float64) for a in arrays)
    )
