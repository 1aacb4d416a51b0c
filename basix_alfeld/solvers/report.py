"""What a solve says of its work: records in the log, and a progress line on a terminal."""

from __future__ import annotations

import logging
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from mpi4py import MPI

_LOGGER = logging.getLogger("basix_alfeld")
_QUIET_SECONDS = 2.0  # a solve that ends sooner needs no sign of life
_CLEAR_LINE = "\r\x1b[K"


@dataclass
class _Solve:
    """The solve that this rank reports on."""

    name: str
    start: float
    has_terminal: bool
    is_shown: bool = False


_current: ContextVar[_Solve | None] = ContextVar("solve", default=None)


@contextmanager
def reporting(comm: MPI.Comm, name: str) -> Iterator[None]:
    """Let rank 0 report what the block does, and then how long it took. Not collective."""
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    # The log would write into the progress line, and says the same.
    solve = _Solve(name, time.monotonic(), is_terminal and not _LOGGER.isEnabledFor(logging.INFO))
    token = _current.set(solve if comm.rank == 0 else None)
    try:
        yield
        report(f"solved in {time.monotonic() - solve.start:.3g} s")
    except BaseException as error:
        report(f"{type(error).__name__} after {time.monotonic() - solve.start:.3g} s")
        raise
    finally:
        _current.reset(token)
        if solve.is_shown:
            print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)


def report(message: str) -> None:
    """Log what the present solve has done, and show it as its progress. Not collective."""
    if solve := _current.get():
        _LOGGER.info("%s: %s", solve.name, message)
        show(message)


def show(message: str, is_long: bool = False) -> None:
    """Put a message on the progress line, once the solve has taken a while. Not collective.

    Python cannot write while PETSc works, so work that `is_long` is shown before it starts.
    """
    solve = _current.get()
    if solve is None or not solve.has_terminal:
        return
    seconds = time.monotonic() - solve.start
    if is_long or solve.is_shown or seconds > _QUIET_SECONDS:
        solve.is_shown = True
        line = f"{solve.name}, {seconds:.0f} s: {message}"[: shutil.get_terminal_size().columns - 1]
        print(_CLEAR_LINE + line, end="", file=sys.stderr, flush=True)
