"""The argument `recourse=`: which variables are chosen after the outcome, and what each may see."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import Var, VarData

from pyomo_odr.components.base import DeclaredData
from pyomo_odr.components.term import describe
from pyomo_odr.errors import InputError

Seen = tuple[Any, ...] | None  # entries of xi or their labels; None for all of them
Recourse = tuple[tuple[Any, Seen], ...]  # each a Var or a Block, or one member of either


def declared_recourse(title: str, given: Any) -> Recourse:
    """The argument as pairs. A Var or a Block is kept whole, so that members added later count too."""
    if given is None:
        return ()
    if isinstance(given, Mapping):
        return tuple((owner, _seen(seen)) for key, seen in given.items() for owner in _owners(title, key))
    return tuple((owner, None) for owner in _owners(title, given))


def recourse_variables(recourse: Recourse) -> Iterator[tuple[VarData, Seen]]:
    """Each variable as the model now stands, and what it may see."""
    for owner, seen in recourse:
        for member in owner.values() if owner.is_indexed() else (owner,):
            variables = _variables_in(member) if isinstance(member, BlockData) else (member,)
            yield from ((variable, seen) for variable in variables)


def require_own(title: str, variables: Iterable[VarData], model: BlockData) -> None:
    """Another model's variable would leave its namesake in the first stage."""
    for component in {id(each.parent_component()): each.parent_component() for each in variables}.values():
        if component is None or component.model() is not model:
            name = "a deleted variable" if component is None else f"'{component.name}'"
            raise InputError(
                f"{title}: recourse holds {name}, which is not part of this model. Give the model's own: a "
                "clone or an instance has variables of its own."
            )


def _variables_in(block: BlockData) -> Iterator[VarData]:
    """Those declared in it. A Reference may point to the first stage, and a set's xi is no decision."""
    for component in block.component_objects((Var, Block), descend_into=False):
        if component.is_reference():
            continue
        if component.ctype is Var:
            yield from component.values()
            continue
        for member in component.values():
            if not isinstance(member, DeclaredData):
                yield from _variables_in(member)


def _owners(title: str, given: Any) -> Iterator[Any]:
    if isinstance(given, Var | VarData | Block | BlockData):
        if isinstance(given, DeclaredData) or isinstance(given.parent_block(), DeclaredData):
            raise InputError(
                f"{title}: recourse holds '{given.name}', which is no decision. Give your own Vars."
            )
        yield given
    elif is_collection(given) and not isinstance(given, Mapping):
        for member in given:
            yield from _owners(title, member)
    else:
        raise InputError(
            f"{title}: recourse holds {describe(given)}. Give Vars, Blocks, a list of them, or a "
            "ComponentMap from each to the entries of xi that it may see."
        )


def _seen(given: Any) -> Seen:
    if given is None:
        return None
    seen: list[Any] = []
    for item in given if is_collection(given) else (given,):
        seen += item if is_collection(item) and not isinstance(item, tuple) else (item,)  # a tuple is a label
    return tuple(seen)


def is_collection(given: Any) -> bool:
    """Whether it is a slice, a list or the like, and no component."""
    if isinstance(given, IndexedComponent_slice):
        return True
    return isinstance(given, Iterable) and not isinstance(given, str) and not hasattr(given, "ctype")
