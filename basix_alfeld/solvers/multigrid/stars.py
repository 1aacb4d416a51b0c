"""The patches of the smoother: the DOFs around each vertex."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...arrays import runs, sorted_set
from ...parallel.exchange import Route
from ...reference.polynomials import sub_simplices
from ...space.numbering import Numbering


class Patches(NamedTuple):
    """Sets of DOFs: their sizes, and their members joined."""

    sizes: NDArray
    dofs: NDArray

    @classmethod
    def of_groups(cls, labels: NDArray, first: NDArray, sizes: NDArray) -> Patches:
        """A patch for each label, from runs of DOFs that may be repeated or empty."""
        labels, first, sizes = labels[sizes > 0], first[sizes > 0], sizes[sizes > 0]
        # Descending, so that a vertex's own DOFs, which couple to all others, are eliminated last.
        keys = labels.astype(np.int64) * (first.max(initial=0) + 1) - first
        chosen = np.unique(keys, return_index=True)[1]
        counts = np.bincount(labels[chosen], sizes[chosen]).astype(np.int64)
        return cls(counts[counts > 0], runs(first[chosen], sizes[chosen], PETSc.IntType))

    def select(self, is_chosen: NDArray) -> Patches:
        """Some of the patches."""
        return Patches(self.sizes[is_chosen], self.dofs[np.repeat(is_chosen, self.sizes)])


def vertex_stars(numbering: Numbering) -> Patches:
    """For each owned vertex, the global DOFs of the entities that touch it. Collective."""
    macro = numbering.layout.macro
    vertex_map, cell_vertices = macro.entities[0]
    found = []
    for field, basis in numbering.layout.smooth_bases.items():
        first, sizes, *_ = numbering.fields[field]
        for t, (_, of_cell) in enumerate(macro.sectors):
            if basis.reference.num_entity_dofs[t][0]:
                touching = cell_vertices[:, np.array(sub_simplices(macro.tdim, t))]
                bundles = basis.entity_starts[t][of_cell][..., None]
                keys = touching.astype(np.int64) * len(first) + bundles
                vertices, bundles = np.divmod(sorted_set(keys), len(first))
                found.append(np.c_[vertices, first[bundles], sizes[bundles]][sizes[bundles] > 0])
    table = np.concatenate(found)
    route, vertices = Route.to_owners(vertex_map, table[:, 0])
    first, sizes = route.send(table[:, 1:]).T
    return Patches.of_groups(vertices, first, sizes)
