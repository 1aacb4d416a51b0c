"""Keep built elements on disk. Any trouble with the cache only costs a rebuild."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..files import cache_folder, replacing
from .construction import build
from .parameters import Parameters


@cache
def _code_digest() -> str:
    """A digest of all the code that can build an element, so that other code's tables go unused."""
    sources = sorted(Path(__file__).parent.glob("*.py*"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def load_or_build(p: Parameters, split_point: Sequence[Fraction]) -> dict[str, NDArray]:
    """The result of `build`, from the disk if a sound copy is there."""
    key = f"code {_code_digest()}, {p}, split at {', '.join(map(str, split_point))}"
    path = cache_folder() / f"element-{hashlib.sha256(key.encode()).hexdigest()[:24]}.npz"
    # A damaged archive can fail in many ways. Zip's checksums catch changed numbers.
    with suppress(Exception), open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
        if stored["key"] == key:
            return {name: stored[name] for name in stored["names"].tolist()}
    tables = build(p, split_point)
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft, open(draft, "wb") as output:
            np.savez(output, allow_pickle=False, key=key, names=list(tables), **tables)
    return tables
