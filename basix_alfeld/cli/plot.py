"""Pictures of an element."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..reference.element import ReferenceElement
from ..reference.polynomials import multi_indices

_COLUMNS, _DEFAULT_FUNCTIONS = 6, 24


def draw(element: ReferenceElement, functions: Sequence[int] | None) -> Figure:
    """The DOF diagram beside some shape functions.

    A tetrahedron's are cut through the split point.
    """
    if functions is None:
        functions = (
            np.linspace(0, element.dim - 1, min(element.dim, _DEFAULT_FUNCTIONS))
            .round()
            .astype(int)
            .tolist()
        )
    if not all(0 <= i < element.dim for i in functions):
        raise ValueError(f"--functions must be from 0 to {element.dim - 1}.")
    columns = min(len(functions), _COLUMNS)
    rows = -(-len(functions) // columns)
    figure = Figure(figsize=(5.5 + 1.8 * columns, max(5, 2 * rows)), layout="constrained")
    figure.suptitle(f"$C^{{{element.smoothness}}}$, {element.dim} functions: {element.parameters}")
    halves = figure.add_gridspec(1, 2, width_ratios=[5.5, 1.8 * columns])
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    _diagram(left.add_subplot(projection="3d" if element.tdim == 3 else None), element)

    plane = multi_indices(min(element.tdim, 2) + 1, 60)[:, 1:] / 60
    height = element.split_point[2:]
    points = np.c_[plane * (1 - height.sum()), np.tile(height, (len(plane), 1))]
    values, dofs = element.tabulate(0, points)[0, ..., 0], element.dofs
    for place, i in enumerate(functions, start=1):
        axes, reach = right.add_subplot(rows, columns, place), np.abs(values[:, i]).max() or 1
        axes.set_title(f"{i}: entity {dofs[i].entity}\nderivative {dofs[i].derivative}", fontsize=8)
        if element.tdim == 1:
            axes.plot(points[:, 0], values[:, i])
        else:
            axes.tricontourf(
                points[:, 0],
                points[:, 1],
                values[:, i],
                levels=np.linspace(-reach, reach, 22),
                cmap="RdBu_r",
            )
            axes.set_aspect("equal")
            axes.axis("off")
    if len(height):
        right.supxlabel(f"on the plane z = {height[0]:.3g}", fontsize=9)
    return figure


def _diagram(axes: Any, element: ReferenceElement) -> None:
    """The split, with a dot for each entity's values and a ring for each order of derivatives."""
    padding = ((0, 0), (0, max(2 - element.tdim, 0)))
    vertices = np.pad(np.eye(element.tdim + 1)[:, 1:], padding)
    centre = np.pad(element.split_point[None], padding)[0]
    for pair in combinations(vertices, 2):
        axes.plot(*np.transpose(pair), color="black")
    for vertex in vertices if element.parameters.layers else ():
        axes.plot(*np.transpose([vertex, centre]), color="grey", linestyle="--")
    by_entity = defaultdict(list)
    for block in element.blocks:
        by_entity[block.vertices].append(block)
    labelled = set()
    for entity, blocks in by_entity.items():
        t = len(entity) - 1
        x = vertices[list(entity)].mean(axis=0)
        counts = ", ".join(f"{block.size} of order {block.order}" for block in blocks)
        for block in blocks:
            axes.plot(
                *x[:, None],
                "o",
                color=f"C{t}",
                markersize=6 + 7 * block.order,
                fillstyle="none" if block.order else "full",
                label=None if t in labelled else f"entity of dimension {t}: {counts}",
            )
            labelled.add(t)
    axes.set_aspect("equal")
    axes.margins(0.12)
    axes.axis("off")
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), fontsize=7, markerscale=0.7, frameon=False
    )
