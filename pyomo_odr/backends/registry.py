"""Back ends by name."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyomo_odr.backends.checked import CheckedBackend
from pyomo_odr.backends.clarabel import Clarabel
from pyomo_odr.backends.cvxpy import Cvxpy
from pyomo_odr.backends.mosek import Mosek
from pyomo_odr.backends.program import Backend, ConicProgram, ConicSolution, Settings
from pyomo_odr.backends.scs import Scs
from pyomo_odr.errors import InputError

SolveFunction = Callable[[ConicProgram, Settings], ConicSolution]
Factory = Callable[[], Backend]

_BUILT_IN: dict[str, Factory] = {"clarabel": Clarabel, "scs": Scs, "mosek": Mosek}
_CVXPY_PREFIX = "cvxpy:"
_FORMS = (
    "Pass a function solve(program, settings), an object with such a method, "
    "or a class or function that makes such an object from no arguments."
)

_factories: dict[str, Factory] = dict(_BUILT_IN)
_made: dict[str, CheckedBackend] = {}


def register_backend(name: str, backend: Backend | Factory | SolveFunction) -> None:
    """Make `backend=name` use your own conic solver.

    `backend` is a function `solve(program, settings)` that returns a `ConicSolution`, an object with
    such a method, or a class or function that makes such an object from no arguments, when it is first
    used. The types are in `pyomo_odr.backends`. Names ignore case, and registering one again replaces it.
    """
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"register_backend: the name must be a string such as 'mine', not {name!r}.")
    key = name.lower()
    if key in _BUILT_IN or key.startswith(_CVXPY_PREFIX):
        raise InputError(f"register_backend: {name!r} is a built-in back end. Choose another name.")
    _factories[key] = _as_factory(name, backend)
    _made.pop(key, None)


def get_backend(name: str) -> CheckedBackend:
    """The back end of this name, with its answers checked."""
    key = name.lower() if isinstance(name, str) else ""
    if key not in _made:
        factory = _factories.get(key)
        if key.startswith(_CVXPY_PREFIX):
            factory = partial(Cvxpy, key.removeprefix(_CVXPY_PREFIX))
        if factory is None:
            raise InputError(
                f"Unknown backend {name!r}. Use {', '.join(map(repr, _factories))} or 'cvxpy:NAME', "
                "or add your own with register_backend."
            )
        adapter = factory()
        if not _takes(getattr(adapter, "solve", None), 2):
            raise InputError(f"Back end {name!r} was made as {adapter!r}, which cannot solve. {_FORMS}")
        _made[key] = CheckedBackend(name, adapter)
    return _made[key]


@dataclass
class _Function:
    solve: Any


def _as_factory(name: str, backend: Any) -> Factory:
    if not inspect.isclass(backend):
        if _takes(getattr(backend, "solve", None), 2):
            return lambda: backend
        if _takes(backend, 2):
            return lambda: _Function(backend)
    if _takes(backend, 0):
        return backend
    raise InputError(f"register_backend: {backend!r}, given for {name!r}, is not a back end. {_FORMS}")


def _takes(function: Any, arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * arguments)
    except TypeError:
        return False
    except ValueError:  # compiled code may not show its signature
        return True
    return True
