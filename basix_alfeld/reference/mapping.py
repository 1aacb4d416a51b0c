"""The map between a cell's global DOFs and the reference DOFs.

Reference DOFs differentiate along the edges e that leave an entity, global DOFs along its
orthonormal normals n. With the entity's own edges t, e = N n + H t, and so

    (e - H t)^theta = (N n)^theta.

Expanding both sides gives each reference DOF from the global DOFs of its block and from moments
of derivatives with a tangential part. Those are fixed combinations of earlier reference DOFs.

Arrays of cells have the cell as their last axis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .dofs import DofBlock
from .polynomials import symmetric_power


@cache
def generic_axes(tdim: int) -> NDArray:
    """Orthonormal rows that no edge or face of a real mesh is likely to be aligned with."""
    mirror = np.sqrt(np.arange(tdim) + np.e) ** np.pi
    return np.eye(tdim) - 2 * np.outer(mirror, mirror) / (mirror @ mirror)


def normal_frame(tangents: NDArray) -> NDArray:
    """Orthonormal normals (d - t, d, cells) to tangents (t, d, cells); the axes if t = 0.

    Householder reflections choose them. Their sign rule jumps on a plane, so they work in generic
    axes: round-off in the tangents then cannot give two cells different frames.
    """
    count, tdim, cells = tangents.shape
    axes = generic_axes(tdim) if count else np.eye(tdim)
    frame = np.repeat(axes[:, :, None], cells, axis=2)
    for tangent in tangents:
        mirror = (frame * tangent).sum(axis=1)
        mirror[0] += np.copysign(np.sqrt((mirror**2).sum(axis=0)), mirror[0])
        image = (mirror[:, None] * frame).sum(axis=0) * (2 / (mirror**2).sum(axis=0))
        frame = frame[1:] - mirror[1:, None] * image
    return frame


def entity_frame(vertices: NDArray, entity: Sequence[int]) -> NDArray:
    """The directions of the global DOFs on an entity of cells (d + 1, d, cells)."""
    return normal_frame(vertices[list(entity[1:])] - vertices[entity[0]])


def invert(matrices: NDArray) -> NDArray:
    """The inverses of small matrices (n, n, cells)."""
    if len(matrices) < 2:
        return 1 / matrices
    if len(matrices) == 2:  # where LAPACK's calls cost far more than their arithmetic
        (a, b), (c, d) = matrices
        return np.array([[d, -b], [-c, a]]) / (a * d - b * c)
    return np.ascontiguousarray(np.linalg.inv(matrices.transpose(2, 0, 1)).transpose(1, 2, 0))


def cell_factors(blocks: Sequence[DofBlock], vertices: NDArray, inverse: bool = False) -> NDArray:
    """All that the map needs to know of cells (d + 1, d, cells). Shape (cells, factors).

    Factor 0 is 1. Each block with derivatives adds a matrix (derivative, edge derivative), whose
    columns are the derivatives along `edge_ends`. Row theta solves the module's equation for
    e^theta, or if `inverse` for n^theta = (N^-1 (e - H t))^theta.
    """
    cells = vertices.shape[-1]
    factors = [np.ones((1, cells))]
    for _, group in groupby((b for b in blocks if b.order), key=lambda b: b.entity):
        first, *rest = group
        N, H = _edge_parts(first, vertices)
        identity = np.broadcast_to(np.eye(len(N))[:, :, None], N.shape)
        normal_part = np.concatenate([identity, -H], axis=1)  # e - H t, in the directions (e, t)
        for block in (first, *rest):
            if inverse:
                normals = np.einsum("aic,ijc->ajc", invert(N), normal_part)
                matrix = symmetric_power(normals, block.order)
            else:  # the terms with a t change sides, and global DOFs fill the other columns
                matrix = -symmetric_power(normal_part, block.order)
                matrix[:, ~block.along_entity] = symmetric_power(N, block.order)
            factors.append(matrix.reshape(len(matrix) * matrix.shape[1], cells))
    return np.ascontiguousarray(np.concatenate(factors).T)


def _edge_parts(block: DofBlock, vertices: NDArray) -> tuple[NDArray, NDArray]:
    """N and H in e = N n + H t, shapes (leaving edge, normal or own edge, cells)."""
    edges = vertices[block.edge_ends] - vertices[block.vertices[0]]
    e, t = np.split(edges, [len(block.others)])
    N = np.einsum("ixc,axc->iac", e, normal_frame(t))
    overlaps = np.einsum("ixc,bxc->ibc", e, t)
    metric = np.einsum("axc,bxc->abc", t, t)
    return N, np.einsum("ibc,bac->iac", overlaps, invert(metric))


class _Step(NamedTuple):
    """The entries of one step of a `Recipe`. A number stands for the same value in each."""

    sources: NDArray
    factors: NDArray | int = 0  # which is the factor 1
    constants: NDArray | float = 1.0


@dataclass(frozen=True, eq=False)
class Recipe:
    """A square matrix for each cell, as steps that all cells share.

    Slots 0..size-1 hold the input. Step i fills slot size + i with the sum, over its entries e,
    of `constants[e] * cell factor[factors[e]] * slot[sources[e]]`.
    """

    offsets: NDArray  # where each step's entries start
    sources: NDArray
    factors: NDArray
    constants: NDArray
    outputs: NDArray  # the slots that hold the result

    @classmethod
    def identity(cls, size: int) -> Recipe:
        none = np.zeros(0, np.int32)
        return cls(np.zeros(1, np.int32), none, none, np.zeros(0), np.arange(size, dtype=np.int32))

    @classmethod
    def from_steps(cls, steps: Sequence[_Step], outputs: NDArray) -> Recipe:
        if not steps:
            return cls.identity(len(outputs))
        entries = [np.broadcast_arrays(*step) for step in steps]
        sources, factors, constants = map(np.concatenate, zip(*entries, strict=True))
        offsets = np.cumsum([0, *(len(entry[0]) for entry in entries)])
        offsets, sources, factors, outputs = (
            indices.astype(np.int32) for indices in (offsets, sources, factors, outputs)
        )
        return cls(offsets, sources, factors, constants.astype(float), outputs)

    @cached_property
    def transposed(self) -> Recipe:
        """The recipe of the transposed matrices: the same graph, walked backwards.

        Each old slot becomes the weighted sum of the new slots of the steps that read it. If it was
        an output, the input of the same number is added.
        """
        size, count = len(self.outputs), len(self.offsets) - 1
        target = size + np.repeat(np.arange(count), np.diff(self.offsets))  # of each entry
        by_source = np.argsort(self.sources, kind="stable")
        ends = np.searchsorted(self.sources[by_source], range(1, size + count))
        readers = np.split(by_source, ends)  # for each old slot, the entries that read it

        new_slot = np.full(size + count, -1)
        new_slot[self.outputs] = np.arange(size)
        steps: list[_Step] = []
        for old in reversed(range(size + count)):
            entries, is_output = readers[old], new_slot[old] >= 0
            if is_output and not len(entries):
                continue
            step = _Step(new_slot[target[entries]], self.factors[entries], self.constants[entries])
            if is_output:
                step = _Step(*map(np.append, step, _Step(new_slot[old])))
            new_slot[old] = size + len(steps)
            steps.append(step)
        return Recipe.from_steps(steps, new_slot[:size])

    def matrix(self, factors: NDArray) -> NDArray:
        """The dense matrix of the cell with these factors."""
        size = len(self.outputs)
        slots = np.eye(size + len(self.offsets) - 1, size)
        weights = self.constants * factors[self.factors]
        for step, entries in enumerate(map(slice, self.offsets[:-1], self.offsets[1:])):
            slots[size + step] = weights[entries] @ slots[self.sources[entries]]
        return slots[self.outputs]


def map_recipe(blocks: Sequence[DofBlock], tables: dict[str, NDArray], inverse: bool) -> Recipe:
    """Global DOFs to reference DOFs, or back, with the factors of `cell_factors`.

    Blocks of order 0 pass through. Each other block takes two rounds of steps:

    1. Its moments of the derivatives with a tangential part, from earlier reference DOFs.
    2. Its outputs. For each moment, the block's matrix of factors multiplies that moment of all
       derivatives: those of round 1, and the block's inputs.
    """
    size = blocks[-1].dofs.stop
    inputs, outputs = np.arange(size), np.arange(size)  # the slot of each DOF
    reference_dofs = inputs if inverse else outputs
    steps: list[_Step] = []

    def add(new: list[_Step]) -> NDArray:
        """The slots of further steps."""
        steps.extend(new)
        return size + np.arange(len(steps) - len(new), len(steps))

    next_factor = 1
    for i, block in enumerate(blocks):
        if not block.order:
            continue
        sources = reference_dofs[tables[f"columns_{i}"]]
        tangential = [
            _Step(sources[row != 0], constants=row[row != 0]) for row in tables[f"tangential_{i}"]
        ]
        derivatives, moments = len(block.along_entity), len(block.moments)
        slots = np.empty((derivatives, moments), dtype=int)
        slots[block.along_entity] = add(tangential).reshape(-1, moments)
        slots[~block.along_entity] = inputs[block.dofs].reshape(-1, moments)

        count = len(block.derivatives) * derivatives
        matrix = next_factor + np.arange(count).reshape(-1, derivatives)
        outputs[block.dofs] = add([_Step(moment, row) for row in matrix for moment in slots.T])
        next_factor += count
    return Recipe.from_steps(steps, outputs)
