"""Forms on several spaces at once, whole or in lists of blocks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import ufl

from ..space.layout import Spaces


def joined(blocks: Sequence[Any]) -> tuple[ufl.Form, list[ufl.Argument]]:
    """The sum of a list of blocks, or of a list of rows of them, and all their arguments.

    Each argument gets its block's place as its part, as on a `ufl.MixedFunctionSpace`.
    """
    total = ufl.Form([])
    arguments: list[ufl.Argument] = []
    for place, block in _placed(blocks, ()):
        if not isinstance(block, ufl.Form | ufl.ZeroBaseForm):
            raise TypeError(
                f"Block {list(place)} is a {type(block).__name__}, not a ufl.Form or None. To "
                "prepare blocks, give the whole list to basix_alfeld.form."
            )
        own = block.arguments()
        if own and sorted(v.number() for v in own) != list(range(len(place))):
            raise ValueError(
                f"Block {list(place)} has {len(own)} test and trial function(s). Give a list of "
                "linear forms or a list of rows of bilinear ones, as ufl.extract_blocks does."
            )
        placed = {
            v: ufl.Argument(v.ufl_function_space(), v.number(), place[v.number()]) for v in own
        }
        arguments += placed.values()
        if isinstance(block, ufl.Form):
            moved = {old: new for old, new in placed.items() if old.part() != new.part()}
            total += ufl.replace(block, moved) if moved else block
    return total, arguments


def _placed(blocks: Any, place: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Any]]:
    if isinstance(blocks, list | tuple):
        for i, block in enumerate(blocks):
            yield from _placed(block, (*place, i))
    elif blocks is not None:
        yield place, blocks


def argument_spaces(arguments: Sequence[Any], known: Spaces | None) -> list[Spaces]:
    """The space of the test and of the trial function. That of one with parts is a list.

    `known` has the spaces of the blocks, if a problem has them from elsewhere.
    """
    found: list[Spaces] = []
    for number in sorted({v.number() for v in arguments}):
        own = [(v.part(), v.ufl_function_space()) for v in arguments if v.number() == number]
        by_part = dict(own)
        if any(by_part[part] != V for part, V in own) or (None in by_part and len(by_part) > 1):
            raise ValueError(
                "The form's test or trial functions are in different spaces. Check each block."
            )
        if None in by_part:
            found.append(by_part[None])
            continue
        by_part = (dict(enumerate(known)) if isinstance(known, list) else {}) | by_part
        if missing := set(range(max(by_part))) - set(by_part):
            raise _unknown_space(min(missing))
        found.append([by_part[part] for part in sorted(by_part)])
    return found


def check_no_block_is_lost(blocks: Any, spaces: list[Spaces]) -> None:
    """Raise if the last rows or columns are all None, which would leave a smaller tensor."""
    lists = [blocks]
    for found in spaces:
        if max(map(len, lists), default=0) > len(found):
            raise _unknown_space(len(found))
        lists = [row for rows in lists for row in rows if isinstance(row, list | tuple)]


def _unknown_space(block: int) -> ValueError:
    return ValueError(
        f"The form has no term for block {block}, so its space is unknown. Give it as a list of "
        "blocks, with ufl.ZeroBaseForm((v,)), or ((v, u)), in that place."
    )
