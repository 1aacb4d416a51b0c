"""A progress line for long jobs."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 0.5


@contextmanager
def progress(label: str, steps: int) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step. Only a terminal sees it, after a moment."""
    start, done, shown = time.monotonic(), 0, False

    def step() -> None:
        nonlocal done, shown
        done += 1
        if (
            time.monotonic() - start > _QUIET_SECONDS
            and sys.stderr is not None
            and sys.stderr.isatty()
        ):
            shown = True
            print(f"\r{label}: step {done} of {steps}", end="", file=sys.stderr, flush=True)

    try:
        yield step
    finally:
        if shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
