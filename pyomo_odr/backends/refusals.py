"""The errors that every adapter gives in the same words."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from pyomo_odr.errors import InputError, ODRError


def import_solver(package: str, backend: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ODRError(
            f"Back end {backend!r} needs the package {package}, which cannot be imported ({error}). "
            f"Run `pip install {package}`, or use backend='clarabel'."
        ) from error


def bad_options(backend: str, options: Mapping[str, Any], reason: object, remedy: str) -> InputError:
    return InputError(
        f"Back end {backend!r} refused backend_options={dict(options)!r}: {_clause(reason)}. {remedy}"
    )


def no_licence(backend: str, reason: object, remedy: str) -> ODRError:
    return ODRError(
        f"Back end {backend!r} has no usable licence: {_clause(reason)}. {remedy}, "
        "or use backend='clarabel', which needs none."
    )


def _clause(reason: object) -> str:
    return " ".join(str(reason).split()).rstrip(".")
