"""Back ends by name."""

from __future__ import annotations

from pyomo_odr.backends.clarabel import Clarabel
from pyomo_odr.backends.program import Backend
from pyomo_odr.errors import InputError

_BACKENDS: dict[str, Backend] = {"clarabel": Clarabel()}


def register_backend(name: str, backend: Backend) -> None:
    _BACKENDS[name] = backend


def get_backend(name: str) -> Backend:
    if name not in _BACKENDS:
        raise InputError(f"Unknown backend {name!r}. Use one of {sorted(_BACKENDS)}.")
    return _BACKENDS[name]
