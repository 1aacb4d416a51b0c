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

import numpy as np
from numpy.typing import NDArray

from .dofs import Block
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


def cell_factors(blocks: Sequence[Block], vertices: NDArray, inverse: bool = False) -> NDArray:
    """All that the map needs to know of cells (d + 1, d, cells). Shape (cells, factors).

    Factor 0 is 1. Each block with derivatives adds a matrix (derivative, edge derivative).
    """
    cells = vertices.shape[-1]
    factors = [np.ones((1, cells))]
    for _, group in groupby((b for b in blocks if b.order), key=lambda b: b.entity):
        first, *rest = group
        edges = vertices[first.edge_ends] - vertices[first.vertices[0]]
        leaving, own = np.split(edges, [len(first.others)])
        normal_part = np.einsum("ixc,axc->iac", leaving, normal_frame(own))
        metric = invert(np.einsum("axc,bxc->abc", own, own))
        own_part = np.einsum("ibc,bac->iac", np.einsum("ixc,bxc->ibc", leaving, own), metric)
        identity = np.broadcast_to(np.eye(len(leaving))[:, :, None], normal_part.shape)
        projected = np.concatenate([identity, -own_part], axis=1)
        if inverse:
            projected = np.einsum("aic,ijc->ajc", invert(normal_part), projected)
        for block in (first, *rest):
            power = symmetric_power(projected, block.order)
            if not inverse:
                power *= -1
                power[:, ~block.along_entity] = symmetric_power(normal_part, block.order)
            factors.append(power.reshape(len(power) * power.shape[1], cells))
    return np.ascontiguousarray(np.concatenate(factors).T)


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
    def from_steps(cls, steps: Sequence[tuple], outputs: NDArray) -> Recipe:
        """Join steps of the form (sources, factors, constants)."""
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
        """The recipe of the transposed matrices: the same graph, walked backwards."""
        size, count = len(self.outputs), len(self.offsets) - 1
        targets = size + np.repeat(np.arange(count), np.diff(self.offsets))
        order = np.argsort(self.sources, kind="stable")
        readers = np.split(order, np.searchsorted(self.sources[order], range(1, size + count)))
        slots = np.full(size + count, -1)
        slots[self.outputs] = np.arange(size)
        steps: list[tuple] = []
        for old, entries in reversed(list(enumerate(readers))):
            if len(entries) or slots[old] < 0:
                step = slots[targets[entries]], self.factors[entries], self.constants[entries]
                if slots[old] >= 0:
                    step = np.r_[step[0], slots[old]], np.r_[step[1], 0], np.r_[step[2], 1]
                slots[old] = size + len(steps)
                steps.append(step)
        return Recipe.from_steps(steps, slots[:size])

    def matrix(self, factors: NDArray) -> NDArray:
        """The dense matrix of the cell with these factors."""
        size = len(self.outputs)
        slots = np.eye(size + len(self.offsets) - 1, size)
        weights = self.constants * factors[self.factors]
        for step, entries in enumerate(map(slice, self.offsets[:-1], self.offsets[1:])):
            slots[size + step] = weights[entries] @ slots[self.sources[entries]]
        return slots[self.outputs]


def map_recipe(blocks: Sequence[Block], tables: dict[str, NDArray], inverse: bool) -> Recipe:
    """Global DOFs to reference DOFs, or back, with the factors of `cell_factors`."""
    size = blocks[-1].dofs.stop
    inputs, outputs = np.arange(size), np.arange(size)
    reference = inputs if inverse else outputs
    steps: list[tuple] = []
    factor = 1
    for i, block in enumerate(blocks):
        if not block.order:
            continue
        moments, tangential = len(block.moments), tables[f"tangential_{i}"]
        slots = np.empty((len(block.along_entity), moments), dtype=int)
        slots[~block.along_entity] = inputs[block.dofs].reshape(-1, moments)
        new = size + len(steps) + np.arange(len(tangential))
        slots[block.along_entity] = new.reshape(-1, moments)
        sources = reference[tables[f"columns_{i}"]]
        steps += [(sources[row != 0], 0, row[row != 0]) for row in tangential]
        outputs[block.dofs] = size + len(steps) + np.arange(block.size)
        for _ in block.derivatives:
            steps += [(column, factor + np.arange(len(slots)), 1.0) for column in slots.T]
            factor += len(slots)
    return Recipe.from_steps(steps, outputs)
