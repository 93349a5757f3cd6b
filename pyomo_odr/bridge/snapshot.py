"""Note the data that a rewrite turned into numbers, and say later whether any of it has changed.

A note is a list of plain tuples, so that a model can pickle it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.expr.numvalue import NumericConstant

from pyomo_odr.bridge.symbols import Symbols
from pyomo_odr.bridge.trees import parts
from pyomo_odr.core.covariance import Covariance

Note = list[tuple[Any, str, Any]]  # a component, one of its attributes, and what that was


def noted(component: Any, *attributes: str) -> Note:
    return [(component, attribute, _read(component, attribute)) for attribute in attributes]


def note_of(expressions: Iterable[Any]) -> Note:
    """The mutable Params, fixed variables and named Expressions within these."""
    note: Note = []
    for part in {id(part): part for each in expressions for part in parts(each)}.values():
        if part.is_named_expression_type():
            note += noted(part, "expr")
        elif part.is_parameter_type():
            note += noted(part, "value")
        elif part.is_variable_type() and part.fixed and not Symbols.is_random(part):
            note += noted(part, "value", "fixed")
    return note


def first_changed(note: Note) -> Any:
    """The first component that is no longer as it was noted, or None."""
    for component, attribute, before in note:
        now = _read(component, attribute)
        if now is not before and (_is_symbolic(now) or _is_symbolic(before) or now != before):
            return component
    return None


def _read(component: Any, attribute: str) -> Any:
    found = getattr(component, attribute)
    return found.value if isinstance(found, NumericConstant) else found  # Pyomo makes these anew


def _is_symbolic(item: Any) -> bool:
    return hasattr(item, "is_expression_type")


def numbers_of(data: Any) -> list[np.ndarray]:
    """The arrays that define an ambiguity set, without what it caches."""
    return list(_numbers(data))


def same_numbers(now: list[np.ndarray], before: list[np.ndarray]) -> bool:
    """Up to the rounding of a factorisation, which a pickle may repeat on another machine."""
    return len(now) == len(before) and all(
        one is other or (one.shape == other.shape and np.allclose(one, other, rtol=1e-11, atol=0))
        for one, other in zip(now, before, strict=True)
    )


def _numbers(data: Any) -> Iterator[np.ndarray]:
    if isinstance(data, Covariance):
        probes = np.random.default_rng(0).normal(size=(data.size, 2))
        scales = np.sqrt(np.where(data.variances > 0, data.variances, 1.0))[:, None]
        yield from (data.variances, np.linalg.norm(data.project(probes / scales), axis=0))
    elif sp.issparse(data):
        rows = sp.csr_array(data)
        yield from (rows.indptr, rows.indices, rows.data)
    elif isinstance(data, np.ndarray | float | int):
        yield np.asarray(data)
    elif isinstance(data, list | tuple):
        for item in data:
            yield from _numbers(item)
    elif dataclasses.is_dataclass(data):
        yield from _numbers([getattr(data, field.name) for field in dataclasses.fields(data)])
    elif hasattr(data, "__dict__"):
        cached = (name for name in vars(data) if isinstance(getattr(type(data), name, None), cached_property))
        yield from _numbers([vars(data)[name] for name in sorted(vars(data).keys() - set(cached))])
