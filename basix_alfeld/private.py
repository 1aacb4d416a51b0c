"""Every use of the private names of Basix and UFL. Those of DOLFINx are in `internals.py`."""

from __future__ import annotations

from typing import Any

import basix.ufl


class RenamedElement(basix.ufl._BasixElement):
    """A Basix element that UFL knows by another name and pullback."""

    def __init__(self, element: Any, name: str, pullback: Any):
        super().__init__(element)
        self._repr, self._pullback = name, pullback


def operator_name(expression: Any) -> str:
    """Such as "sum" or "bessel_j"."""
    return expression._ufl_handler_name_


def with_operands(expression: Any, operands: list[Any]) -> Any:
    return expression._ufl_expr_reconstruct_(*operands)


def form_cache(form: Any) -> dict[Any, Any]:
    """The dictionary that a UFL form keeps for form compilers."""
    return form._cache
