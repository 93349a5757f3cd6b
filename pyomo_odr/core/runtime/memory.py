"""Refuse a conic program that would not fit in memory, before it is built."""

from __future__ import annotations

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from pyomo_odr.backends.footprint import estimate_memory
from pyomo_odr.backends.program import Backend, ProgramSize
from pyomo_odr.errors import TooLargeError

_ALWAYS_FITS = 32e6  # for less, asking the system would take a noticeable part of the solve
_UNTOUCHED_MAPPINGS = 128e6  # BLAS buffers and thread stacks count against an address-space limit

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


def fits(backend: Backend, size: ProgramSize, limit: float | None) -> bool:
    """Whether a solve of this size fits in `limit` bytes; None means what the process may use."""
    needed = estimate_memory(backend, size)
    if limit is None:
        return needed <= _ALWAYS_FITS or needed <= available_memory()
    return needed <= limit


def require_memory(backend: Backend, size: ProgramSize, limit: float | None, what: str, remedy: str) -> None:
    """Raise TooLargeError unless it fits. `what` names the program, and `remedy` is a sentence."""
    if fits(backend, size, limit):
        return
    if limit is None:
        room = f"this process may use only {_readable(available_memory())} more (the default memory_limit)"
    else:
        room = f"memory_limit is {_readable(limit)}"
    needed = _readable(estimate_memory(backend, size))
    raise TooLargeError(f"Too large: {what} would need about {needed} of memory, and {room}. {remedy}")


def require_room(needed: float, what: str, remedy: str) -> None:
    """Raise TooLargeError unless the process may take so many more bytes, for anything but a solve."""
    if needed > _ALWAYS_FITS and needed > (available := available_memory()):
        raise TooLargeError(
            f"Too large: {what} would need about {_readable(needed)} of memory, and this process may use "
            f"only {_readable(available)} more. {remedy}"
        )


def available_memory() -> float:
    """The bytes that this process may still take: the least that machine, cgroups and ulimits allow."""
    return max(0.0, min(_machine_free(), *_cgroup_free(), *_ulimit_free(), math.inf))


def _machine_free() -> float:
    if sys.platform == "win32":
        # MEMORYSTATUSEX: its own length and the load in one word, then total and available memory.
        status = (ctypes.c_uint64 * 8)(64)
        return status[2] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    available = _table(_PROC / "meminfo").get("MemAvailable")
    if available is not None:
        return available
    try:  # macOS tells only the total this way
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    except (ValueError, OSError):
        return math.inf


def _cgroup_free() -> Iterator[float]:
    """What is left in each control group of this process, and in each group above it."""
    for line in _text(_PROC / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2
            root, limit, usage, cache = _CGROUPS, "memory.max", "memory.current", "inactive_file"
        elif "memory" in controllers.split(","):
            root, limit = _CGROUPS / "memory", "memory.limit_in_bytes"
            usage, cache = "memory.usage_in_bytes", "total_inactive_file"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (root / level for level in (own, *own.parents)):
            most, used = _text(folder / limit).strip(), _text(folder / usage).strip()
            if most.isdigit() and used.isdigit():
                yield int(most) - int(used) + _table(folder / "memory.stat").get(cache, 0.0)


def _ulimit_free() -> Iterator[float]:
    if sys.platform == "win32":
        return
    import resource

    for kind, counter in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            yield limit - _table(_PROC / "self/status").get(counter, 0.0) - _UNTOUCHED_MAPPINGS


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _table(path: Path) -> dict[str, float]:
    """Bytes by name, from lines such as "name 123" or "Name: 123 kB"."""
    lines = (line.split() for line in _text(path).splitlines())
    return {
        words[0].rstrip(":"): float(words[1]) * (1024 if words[-1] == "kB" else 1)
        for words in lines
        if len(words) > 1 and words[1].isdigit()
    }


def _readable(amount: float) -> str:
    for unit, size in ("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3):
        if amount >= size:
            return f"{amount / size:,.1f} {unit}"
    return f"{amount:.0f} bytes"
