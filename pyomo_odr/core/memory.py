"""Refuse a conic program that would not fit in memory, before it is built."""

from __future__ import annotations

import os

from pyomo_odr.backends.program import Backend, ProgramSize
from pyomo_odr.errors import TooLargeError


def available_memory() -> float:
    return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")) / 2


def fits(backend: Backend, size: ProgramSize, limit: float | None) -> bool:
    needed = 100 * size.nonzeros + 60 * sum((n * (n + 1) // 2) ** 2 for n in size.cones.psd)
    return needed <= (available_memory() if limit is None else limit)


def require_memory(backend: Backend, size: ProgramSize, limit: float | None, what: str, remedy: str) -> None:
    if not fits(backend, size, limit):
        raise TooLargeError(f"{what} would need too much memory. {remedy}")
