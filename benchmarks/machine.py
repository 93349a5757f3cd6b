"""The hardware and the package versions, which every record carries."""

import os
import platform
import re
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil

_PACKAGES = "pyomo-odr", "pyomo", "numpy", "scipy", "clarabel", "highspy", "cvxpy", "scs"


def describe() -> dict[str, str]:
    settings = [
        f"{name}={value}"
        for name, value in sorted(os.environ.items())
        if name.startswith("OPENBLAS_") or name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
    ]
    return {
        "processor": _processor(),
        "cores": str(os.cpu_count()),
        "memory": f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        "system": f"{platform.system()} {platform.machine()}",
        "BLAS settings": " ".join(settings) or "default",
        "Python": platform.python_version(),
        **{name: _version(name) for name in _PACKAGES},
    }


def peak_bytes() -> int | None:
    """This process's high-water mark of resident memory, on Linux."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else None


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor() or platform.machine()


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"
