"""Compile a C file once for this processor, and call it."""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from .files import cache_folder, replacing

_FLAGS = "-std=gnu11", "-ffp-contract=fast", "-shared", "-fPIC"
GROUP = 24  # a number of cells that the kernels' tiles divide, on any processor


class Library:
    """A C file whose functions return non-zero if they run out of memory."""

    def __init__(self, source: Path, *flags: str):
        self._source, self._flags = source, (*_FLAGS, *flags)
        self._loaded: ctypes.CDLL | None = None

    def call(self, name: str, *arguments: Any) -> None:
        if getattr(self.load(), name)(*arguments):
            raise MemoryError(f"{name} in {self._source.name} ran out of memory.")

    def load(self) -> ctypes.CDLL:
        """The compiled library, from the cache if a sound copy is there."""
        if self._loaded is None:
            self._loaded = self._find_or_build()
        return self._loaded

    def _find_or_build(self) -> ctypes.CDLL:
        compiler = shlex.split(os.environ.get("CC", "cc"))
        sources = self._source.read_bytes(), Path(__file__).with_name("lanes.h").read_bytes()
        key = repr((sources, compiler, self._flags, _processor())).encode()
        prefix = f"{self._source.stem}-{hashlib.sha256(key).hexdigest()[:24]}"
        with suppress(OSError):
            for path in cache_folder().glob(f"{prefix}-*.so"):
                if path.name == _name(prefix, path):  # loading a damaged library could crash
                    return ctypes.CDLL(str(path))
        with tempfile.TemporaryDirectory() as folder:
            built = Path(folder) / f"{prefix}.so"
            self._compile(compiler, built)
            with suppress(OSError):
                path = cache_folder() / _name(prefix, built)
                path.parent.mkdir(parents=True, exist_ok=True)
                with replacing(path) as draft:
                    shutil.copy(built, draft)
                return ctypes.CDLL(str(path))
            return ctypes.CDLL(str(built))

    def _compile(self, compiler: list[str], target: Path) -> None:
        for tuning in ["-march=native"], []:
            try:
                command = [*compiler, *self._flags, *tuning, str(self._source), "-o", str(target)]
                subprocess.run(command, check=True, capture_output=True, text=True)
                return
            except (OSError, subprocess.CalledProcessError) as error:
                reason = getattr(error, "stderr", error)
        raise RuntimeError(
            f"Could not compile {self._source.name} with {shlex.join(compiler)}: {reason}\n"
            "Install GCC or Clang, as FFCx also needs, or name one in the environment variable CC."
        )


def pointer(array: NDArray, dtype: type) -> ctypes.c_void_p:
    """A pointer that keeps its array alive."""
    assert array.dtype == dtype and array.flags.c_contiguous
    address = ctypes.c_void_p(array.ctypes.data)
    address.array = array  # type: ignore[attr-defined]
    return address


def _name(prefix: str, path: Path) -> str:
    return f"{prefix}-{hashlib.sha256(path.read_bytes()).hexdigest()[:16]}.so"


def _processor() -> str:
    """What tells processors apart: the nodes of a cluster may share one cache."""
    with suppress(OSError), open("/proc/cpuinfo") as info:
        return next((line for line in info if line.startswith(("flags", "Features"))), "")
    return platform.machine()
