"""Match the uncertain Params of a deterministic model to a set's `xi`, and put the one for the other."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from typing import Any

from pyomo.core.base.expression import Expression
from pyomo.core.base.param import Param, ParamData
from pyomo.core.base.units_container import UnitsError, units
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import native_types
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from pyomo_odr.components.recourse import is_collection
from pyomo_odr.components.term import describe
from pyomo_odr.data.labels import listed, plain_label
from pyomo_odr.errors import InputError

NAME = "dro.from_nominal"
logger = logging.getLogger("pyomo.odr")


def match(uncertain: Any, ambiguity: Any) -> list[tuple[ParamData, VarData]]:
    """Each entry of the Params with its entry of xi: by label for one indexed Param, else in order."""
    xi = ambiguity.xi
    if isinstance(uncertain, Mapping | set):
        raise InputError(
            f"{NAME}: uncertain is a {type(uncertain).__name__}. Give a Param or a list of them."
        )
    params = [_checked(param, ambiguity) for param in _flat(uncertain)]
    if not is_collection(uncertain) and uncertain.is_indexed():
        return _by_label(uncertain, ambiguity)
    entries = [entry for param in params for entry in _entries(param).values()]
    if len(entries) != len(xi):
        raise InputError(
            f"{NAME}: uncertain has {len(entries)} entries, and {ambiguity._title} has {len(xi)}. They are "
            "matched in order, so give the set one entry for each."
        )
    seen: set[int] = set()
    for entry in entries:
        if id(entry) in seen:
            raise InputError(f"{NAME}: uncertain holds '{entry.name}' twice. Give it once.")
        seen.add(id(entry))
    _warn_of_another_order(entries, ambiguity)
    return list(zip(entries, xi.values(), strict=True))


def _flat(given: Any) -> Iterator[Any]:
    if is_collection(given):
        for member in given:
            yield from _flat(member)
    else:
        yield given


def _warn_of_another_order(entries: list[ParamData], ambiguity: Any) -> None:
    labels = list(ambiguity.xi)
    readings = [list(each) for each in zip(*map(_possible_labels, entries), strict=False)]
    other = next((each for each in readings if set(each) == set(labels)), None)
    if other is not None and labels not in readings:
        entry, label = next((e, b) for e, a, b in zip(entries, other, labels, strict=True) if a != b)
        logger.warning(
            "%s: a list is matched in order, but its entries have the labels of %s in another order: '%s' "
            "is taken for %r. Reorder the list. One Param, or a Reference to a slice, is matched by label.",
            *(NAME, ambiguity._title, entry.name, label),
        )


def _possible_labels(entry: ParamData) -> list[Any]:
    """What a table's column for this entry might be called."""
    index = plain_label(entry.index())
    names = [entry.name, entry.local_name, plain_label(entry.parent_block().index())]
    return [index, *names, *(index if isinstance(index, tuple) else ())]


def _checked(param: Any, ambiguity: Any) -> Any:
    if isinstance(param, Param | ParamData):
        for entry in param.values() if param.is_reference() else (param,):
            if not entry.parent_component().mutable:
                raise InputError(
                    f"{NAME}: the Param '{entry.name}' is immutable, so the model holds only its numbers, "
                    "and no trace of where it stood. Declare it with mutable=True."
                )
            if entry.model() is not ambiguity.model():
                raise InputError(
                    f"{NAME}: the Param '{entry.name}' is not part of this model. Give the model's own: a "
                    "clone or an instance has Params of its own."
                )
        return param
    shown = f"'{param.name}'" if hasattr(param, "ctype") else describe(param)
    raise InputError(
        f"{NAME}: uncertain holds {shown}, which is no mutable Param. Give the Param, and declare it with "
        "mutable=True: an entry of an immutable one is a plain number."
    )


def _entries(param: Any) -> dict[Any, ParamData]:
    """By label. An index with neither a value nor a default, which nothing has asked for, is left out."""
    if not param.is_indexed():
        return {None: param}
    return {plain_label(index): entry for index, entry in param.items()}


def _by_label(param: Any, ambiguity: Any) -> list[tuple[ParamData, VarData]]:
    xi, entries = ambiguity.xi, _entries(param)
    missing = [label for label in entries if label not in xi]
    extra = [label for label in xi if label not in param.index_set()]
    if missing or extra:
        faults = [f"the set lacks {listed(missing)}"] if missing else []
        faults += [f"the Param lacks {listed(extra)}"] if extra else []
        raise InputError(
            f"{NAME}: the labels of '{param.name}' do not match those of {ambiguity._title}: "
            f"{' and '.join(faults)}. Give the set over= the Param's index, or pass a list of the Param's "
            "entries, which is matched in order."
        )
    return [(entries[label], entry) for label, entry in xi.items() if label in entries]


def _in_units_of(param: ParamData, entry: VarData) -> Any:
    """An entry of xi with no units is taken to have those of its Param."""
    wanted, own = param.parent_component().get_units(), entry.get_units()
    if wanted is None or wanted is own:
        return entry
    try:
        return entry * wanted if own is None else units.convert(entry, wanted)
    except UnitsError:
        raise InputError(
            f"{NAME}: '{param.name}' is in {wanted}, and '{entry.name}' is in {own}, as its set's mean is. "
            "Give the mean in units that convert to the Param's."
        ) from None


class Substitution(ExpressionReplacementVisitor):
    """Leaves the original as it is. A named Expression that changes is copied once, into `copies`."""

    def __init__(self, pairs: list[tuple[ParamData, VarData]], copies: Expression) -> None:
        entries = {id(param): _in_units_of(param, entry) for param, entry in pairs}
        super().__init__(entries, remove_named_expressions=False)
        self.copies = copies
        self.copied: list[Any] = []  # their originals
        self.used: set[int] = set()  # the ids of the Params that were met
        self._done: dict[int, tuple[Any, Any]] = {}  # by id; the original is kept so that its id is too

    def __call__(self, expression: Any) -> Any:
        """The same object, if it holds no uncertain Param."""
        return self.walk_expression(expression)

    def beforeChild(self, node: Any, child: Any, child_idx: int) -> tuple[bool, Any]:
        if type(child) in native_types:
            return False, child
        if id(child) in self.substitute:
            self.used.add(id(child))
        elif id(child) in self._done:
            return False, self._done[id(child)][1]
        return super().beforeChild(node, child, child_idx)

    def exitNode(self, node: Any, data: Any) -> Any:
        changed, arguments, _ = data
        if not changed:
            result = node
        elif node.is_named_expression_type():
            self.copied.append(node)
            self.copies[len(self.copies)] = arguments[0]
            result = self.copies[len(self.copies) - 1]
        else:
            result = node.create_node_with_local_data(arguments)
        self._done[id(node)] = node, result
        return result
