"""Differentiate expressions that hold long sums, which UFL nests as deeply as they are long."""

from __future__ import annotations

from typing import Any

from ufl import classes as uc
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import unique_post_traversal

from ..private import with_operands

# UFL differentiates by recursion, and takes several of Python's frames for each level.
_DEEPEST_SUM = 32


def expand_derivatives(expression: Any) -> Any:
    """UFL's `apply_derivatives`, after long sums have been made into balanced trees."""
    rebuilt: dict[Any, Any] = {}
    terms: dict[Any, list[Any]] = {}  # of the sums that are yet to be rebuilt

    def finished(e: Any) -> Any:
        if e not in rebuilt:
            rebuilt[e] = _balanced_sum(terms[e])
        return rebuilt[e]

    depths: dict[Any, int] = {}
    for e in unique_post_traversal(expression):
        if isinstance(e, uc.Sum):
            depths[e] = 1 + max(depths.get(a, 0) for a in e.ufl_operands)
        if depths.get(e, 0) > _DEEPEST_SUM:
            shallow, deep = sorted(e.ufl_operands, key=lambda a: depths.get(a, 0))
            terms[e] = [*(terms.get(deep) or [finished(deep)]), finished(shallow)]
            continue
        operands = [finished(a) for a in e.ufl_operands]
        unchanged = all(a is b for a, b in zip(operands, e.ufl_operands, strict=True))
        rebuilt[e] = e if unchanged else with_operands(e, operands)
    return apply_derivatives(finished(expression))


def _balanced_sum(terms: list[Any]) -> Any:
    half = len(terms) // 2
    return uc.Sum(_balanced_sum(terms[:half]), _balanced_sum(terms[half:])) if half else terms[0]
