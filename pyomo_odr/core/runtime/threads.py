"""Hold BLAS to one thread during a solve.

The wheels of NumPy and SciPy each bring an OpenBLAS whose idle threads spin. A solve alternates between the
two on small matrices, and is several times slower if they compete for the cores. Other builds share one
BLAS, and are left alone. (threadpoolctl does this in general, but is not a required dependency.)
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy
import scipy

_lock = threading.Lock()
_held: list[list[int]] = []  # for each solve under way, the counts from before the first


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        _held.append(_held[0] if _held else [count() for count, _ in _controls()])
    try:
        for _, set_count in _controls():
            set_count(1)
        yield
    finally:
        with _lock:
            before = _held.pop()
            if not _held:
                for (_, set_count), count in zip(_controls(), before, strict=True):
                    set_count(count)


@functools.cache
def _controls() -> list[tuple[Any, Any]]:
    """The functions that read and set the number of threads of each bundled OpenBLAS."""
    controls = []
    for package in numpy, scipy:
        folder = Path(package.__path__[0])
        for file in *folder.with_suffix(".libs").glob("*openblas*"), *folder.glob(".dylibs/*openblas*"):
            suffix = "64_" if "openblas64" in file.name else ""
            with contextlib.suppress(OSError, AttributeError):
                library = ctypes.CDLL(str(file))
                get, put = (library[f"scipy_openblas_{verb}_num_threads{suffix}"] for verb in ("get", "set"))
                controls.append((get, put))
    return controls
