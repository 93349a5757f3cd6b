"""Hold BLAS to one thread during a solve.

The wheels of NumPy and SciPy each bring an OpenBLAS whose idle threads spin. A solve alternates between the
two on small matrices, and is several times slower if they compete for the cores.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (a controller sees only the libraries that are loaded)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_held: list[Any] = []  # for each solve under way, the limiter of the first, which knows the counts before


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        _held.append(_held[0] if _held else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limiter = _held.pop()
            if not _held:
                limiter.restore_original_limits()


@functools.cache
def _blas() -> ThreadpoolController:
    """Finding the libraries takes longer than a small solve."""
    return ThreadpoolController().select(user_api="blas")
