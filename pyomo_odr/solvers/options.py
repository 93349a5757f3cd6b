"""The solvers' options: one table, which both of Pyomo's interfaces read."""

from __future__ import annotations

import ast
import contextlib
import difflib
import math
import os
import re
import shlex
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.common.config import Bool
from pyomo.contrib.solver.common.config import TextIO_or_Logger

from pyomo_odr.backends.registry import get_backend
from pyomo_odr.core.runtime.run import Options
from pyomo_odr.errors import InputError
from pyomo_odr.solvers.milp import milp_solver

METHODS = ("auto", "subspace", "admm")
FILE_KEYWORDS = ("keepfiles", "symbolic_solver_labels", "file_determinism")  # we write no file


def _number(given: Any) -> float:
    if isinstance(given, bool) or math.isnan(number := float(given)):
        raise ValueError
    return number


def _gap(given: Any) -> float:
    if not 0 <= (number := _number(given)) < math.inf:
        raise ValueError
    return number


def _penalty(given: Any) -> float:
    if not 0 < (number := _number(given)) < math.inf:
        raise ValueError
    return number


def _bytes(given: Any) -> float:
    if (number := _number(given)) <= 0:
        raise ValueError
    return number


def _seconds(given: Any) -> float | None:
    if (number := _number(given)) < 0:
        raise ValueError
    return None if number == math.inf else number


def _count(given: Any) -> int:
    if (number := _gap(given)) != int(number):
        raise ValueError
    return int(number)


def _method(given: Any) -> str:
    if given not in METHODS:
        raise ValueError
    return str(given)


def _text(given: Any) -> str:
    if not isinstance(given, str):
        raise ValueError
    return given


def _threads(given: Any) -> int | None:
    return _count(given) or None  # 0 leaves the choice to the solver, as it does for Gurobi and HiGHS


def _patterns(given: Any) -> list[str]:
    try:
        return [re.compile(_text(name)).pattern for name in ([given] if isinstance(given, str) else given)]
    except re.error:
        raise ValueError from None


@dataclass(frozen=True)
class Option:
    default: Any
    convert: Callable[[Any], Any]
    expected: str


OPTIONS = {
    "backend": Option("clarabel", _text, "a conic solver's name: 'clarabel', 'scs', 'mosek' or 'cvxpy:NAME'"),
    "backend_options": Option({}, dict, "a dict of the back end's own options"),
    "rel_gap": Option(1e-4, _gap, "the relative gap to stop at, a number of at least 0"),
    "abs_gap": Option(None, _gap, "the absolute gap to stop at, a number of at least 0"),
    "time_limit": Option(None, _seconds, "a number of seconds, at least 0"),
    "max_iterations": Option(None, _count, "a whole number, at least 0"),
    "memory_limit": Option(None, _bytes, "a positive number of bytes"),
    "method": Option("auto", _method, "'auto', 'subspace' or 'admm'"),
    "rho": Option(None, _penalty, "ADMM's penalty, a positive number"),
    "mip_solver": Option("highs", lambda given: given, "a MILP solver that Pyomo has, or its name"),
    "solver": Option(None, lambda given: given, "a Pyomo solver to drive, or its name"),
    "solver_options": Option({}, dict, "a dict of that solver's own options"),
    "threads": Option(None, _threads, "a whole number, at least 0"),
    "warmstart": Option(None, Bool, "True or False"),
    "suffixes": Option((), _patterns, "a list of names, such as ['dual', 'rc']"),
    "logfile": Option(None, os.fspath, "the path of a file"),
    "verbose": Option(False, Bool, "True or False"),
    "tee": Option(False, TextIO_or_Logger, "True, False, a text stream or a logger"),
    "load_solutions": Option(True, Bool, "True or False"),
    "report_timing": Option(False, Bool, "True or False"),
}


def checked(name: str, given: Any) -> Any:
    """An option's value, converted. None stands for the default."""
    option = OPTIONS[name]
    given = option.default if given is None else given
    try:
        return None if given is None else option.convert(given)
    except (TypeError, ValueError):
        raise InputError(f"The option {name} is {given!r}, but must be {option.expected}.") from None


def merge(layers: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """The checked value of every option. A later layer overrides an earlier one."""
    merged: dict[str, Any] = {}
    for layer in layers:
        own = {name: given for name, given in layer.items() if name not in FILE_KEYWORDS}
        alias = checked("time_limit", own.pop("timelimit", None))
        if alias and checked("time_limit", own.get("time_limit")) not in (None, alias):
            raise InputError("The options timelimit and time_limit mean the same, but differ. Give one.")
        if alias:
            own["time_limit"] = alias
        for name in own:
            if name not in OPTIONS:
                raise InputError(_unknown(name))
        merged.update(own)
    return {name: checked(name, merged.get(name)) for name in OPTIONS}


def parse(options: Any) -> dict[str, Any]:
    """Options from a mapping, or from the text "name=value name=value" of the `pyomo` command."""
    if isinstance(options, Mapping):
        return dict(options.items())
    if not isinstance(options, str):
        raise InputError(f"The options are {options!r}. Give a dict, or text such as 'rel_gap=1e-3'.")
    words = shlex.split(options)
    if len(words) == 1 and options.lstrip()[0] in "'\"":  # some shells leave the outer quotes on
        words = shlex.split(words[0])
    parsed = {}
    for word in words:
        name, equals, text = word.partition("=")
        if not equals:
            raise InputError(f"The option '{word}' has no value. Write each as name=value.")
        parsed[name] = text
        with contextlib.suppress(ValueError, SyntaxError):
            parsed[name] = ast.literal_eval(text)
    return parsed


def layers_of(keywords: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """The keywords of `solve`, in the order in which they override each other."""
    rest = dict(keywords)
    return [parse(rest.pop("options", None) or {}), parse(rest.pop("options_string", None) or {}), rest]


def core_options(settings: Mapping[str, Any]) -> Options:
    get_backend(settings["backend"])  # so that a wrong name is refused before any work
    shared = ("backend", "backend_options", "rel_gap", "abs_gap", "method", "rho", "threads", "verbose")
    limits = ("time_limit", "max_iterations", "memory_limit")
    milp = milp_solver(settings["mip_solver"])
    return Options(**{name: settings[name] for name in shared + limits}, milp=milp)


def _unknown(name: Any) -> str:
    close = difflib.get_close_matches(str(name), OPTIONS, n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    return (
        f"There is no option '{name}'.{hint} The options are {', '.join(OPTIONS)}. "
        "A conic solver's own go in backend_options, and those of solver= in solver_options."
    )
