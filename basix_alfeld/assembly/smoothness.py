"""Warn where derivatives are not what a user takes them for."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..mesh.quality import thinnest_cell
from ..parallel.failures import warn_once
from ..space.kinks import kink_size
from ..space.layout import each
from ..symbolic.graph import Jet
from ..symbolic.lowering import Lowering

# Smaller kinks may be round-off, as in the difference of two nearly equal functions.
_LEAST_KINK = 1e-10


def kinks(
    lowering: Lowering, jets: Iterable[Jet], guess: Any = None
) -> Iterator[tuple[Any, float]]:
    """The smooth functions of some jets, but for `guess`, and their kinks' sizes. Collective."""
    for source, index in sorted({(jet.source, jet.field) for jet in jets}):
        function, fields = lowering.sources[source]
        if (
            not any(function is g for g in each(guess))
            and source >= lowering.num_arguments
            and fields[index].is_smooth
        ):
            yield function, kink_size(fields[index], function.x.array)


def warn_of_kinks(lowering: Lowering, jets: Iterable[Jet], guess: Any = None) -> None:
    """Warn if one of these jets is of a function that has left its smooth space. Collective.

    Args:
        lowering: What the jets refer to.
        jets: Those that are wrong for a function with kinks.
        guess: A function that will be smoothed before it is used.
    """
    for function, size in kinks(lowering, jets, guess):
        if size > _LEAST_KINK:
            message = (
                f"The function '{function.name}' is in a smooth space but has kinks, of about "
                f"{10 ** np.round(np.log10(size)):.0e} of its size, so its second derivatives and "
                "its slopes on facets are wrong. Function.interpolate and setting x.array leave "
                "kinks. Set it with basix_alfeld.interpolate, or use a UFL expression."
            )
            return warn_once(lowering.macro.comm, message)


def higher_jets(lowering: Lowering, nodes: Iterable[int]) -> list[Jet]:
    """The second and higher derivatives that some nodes use."""
    return [jet for jet in lowering.graph.jets(nodes) if sum(jet.derivative) > 1]


def warn_of_thin_cells(lowering: Lowering, jets: Iterable[Jet]) -> None:
    """Warn if the round-off of one cell's energy can exceed its neighbours' energy. Collective."""
    fields = [(lowering.field(jet), sum(jet.derivative)) for jet in jets]
    orders = [min(n, f.element.reference.smoothness + 1) for f, n in fields if f.is_smooth]
    order, cell = max(orders, default=0), thinnest_cell(lowering.macro)
    if order and (2 * order - 1) * np.log(cell.ratio) > -np.log(np.finfo(float).eps):
        message = (
            f"{cell} That is too thin for derivatives of order {order} in double precision, so the "
            "result may be wrong. Remove the cell or move a vertex."
        )
        warn_once(lowering.macro.comm, message, RuntimeWarning)
