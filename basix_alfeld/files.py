"""Where the cache is, and how to write a file that other processes may be reading."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def cache_folder() -> Path:
    """The folder for built elements and the compiled kernel. It may be missing or read-only."""
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(root) / "basix_alfeld"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to. The file takes the place of `path` once it is whole."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        yield draft
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
