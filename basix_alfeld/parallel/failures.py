"""Errors, warnings and interrupts that reach every rank alike."""

from __future__ import annotations

import inspect
import pickle
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

_PACKAGE = str(Path(__file__).parents[1] / "_").removesuffix("_")

# Ctrl-C, a timer and a batch system's notices: their Python handlers usually raise.
_SIGNALS = "SIGINT", "SIGALRM", "SIGTERM", "SIGUSR1", "SIGUSR2"

# What signal handlers and monitors have raised, and `together` has yet to pass on.
_interrupts: list[BaseException] = []


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """If the body raises on any rank, raise on all. The body must be local.

    A rank that has an exception raises its own, and the others raise the first rank's.
    """
    errors: list[BaseException] = []  # a list can be emptied, so that no frame keeps itself alive
    try:
        yield
    except GeneratorExit:
        raise
    except BaseException as caught:
        errors.append(caught)
    if _interrupts:
        errors.append(_interrupts.pop())
    first = comm.allreduce(comm.rank if errors else comm.size, op=MPI.MIN)
    if first < comm.size:
        errors.insert(0, comm.bcast(_portable(errors[-1], first) if errors else None, root=first))
        raise errors.pop()


def _portable(error: BaseException, rank: int) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"On rank {rank}: {error!r}")


def is_interrupted() -> bool:
    """Whether this rank holds an interrupt."""
    return bool(_interrupts)


def checkpoint(comm: MPI.Comm) -> None:
    """Raise an interrupt that is being held on any rank. Collective."""
    with together(comm):
        pass


def deferring(callback: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
    """Call a user's function, which perhaps only this rank has. Hold what it raises."""
    try:
        if not _interrupts:
            callback(*args, **kwargs)
    except BaseException as interrupt:
        _interrupts.append(interrupt)


@contextmanager
def deferred_interrupts() -> Iterator[None]:
    """Hold what signal handlers raise until the end of the next `together`.

    All ranks then leave at the same place. A second signal is not held, in case of a hang.
    """

    def hold(handler: Callable[..., Any], *arguments: Any) -> None:
        (handler if _interrupts else partial(deferring, handler))(*arguments)

    with ExitStack() as restore:
        restore.callback(_interrupts.clear)
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)):
                if callable(handler := signal.getsignal(number)):
                    restore.callback(signal.signal, number, handler)
                    signal.signal(number, partial(hold, handler))
        yield


def warn_once(comm: MPI.Comm, message: str, category: type[Warning] = UserWarning) -> None:
    """Warn on rank 0, at the user's call. Collective, so that a filter may raise."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    del frame
    with together(comm):
        if comm.rank == 0:
            warnings.warn(message, category, stacklevel=level)
