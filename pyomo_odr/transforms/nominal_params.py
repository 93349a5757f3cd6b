"""Match the uncertain Params of a deterministic model to a set's `xi`, and put the one for the other."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.core.base.expression import Expression
from pyomo.core.base.param import Param, ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import native_types
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from pyomo_odr.components.term import describe
from pyomo_odr.data.labels import listed, plain_label
from pyomo_odr.errors import InputError

NAME = "dro.from_nominal"
logger = logging.getLogger("pyomo.odr")


def match(uncertain: Any, ambiguity: Any) -> list[tuple[ParamData, VarData]]:
    """Each entry of the Params with its entry of xi: by label for one indexed Param, else in order."""
    xi = ambiguity.xi
    single = hasattr(uncertain, "ctype") or isinstance(uncertain, str) or not isinstance(uncertain, Iterable)
    if isinstance(uncertain, Mapping | set):
        raise InputError(
            f"{NAME}: uncertain is a {type(uncertain).__name__}. Give a Param or a list of them."
        )
    params = [_checked(param) for param in ([uncertain] if single else uncertain)]
    if single and uncertain.is_indexed():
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
    labels = [plain_label(entry.index()) for entry in entries]
    if labels != list(xi) and set(labels) == set(xi):
        logger.warning(
            "%s: a list is matched in order, but its entries have the labels of %s in another order. To "
            "match by label, give the Param itself.",
            *(NAME, ambiguity._title),
        )
    return list(zip(entries, xi.values(), strict=True))


def _checked(param: Any) -> Any:
    if isinstance(param, Param | ParamData) and param.parent_component().mutable:
        return param
    if isinstance(param, Param | ParamData):
        raise InputError(
            f"{NAME}: the Param '{param.name}' is immutable, so the model holds only its numbers, and no "
            "trace of where it stood. Declare it with mutable=True."
        )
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


class Substitution(ExpressionReplacementVisitor):
    """Leaves the original as it is. A named Expression that changes is copied once, into `copies`."""

    def __init__(self, pairs: list[tuple[ParamData, VarData]], copies: Expression) -> None:
        super().__init__({id(param): entry for param, entry in pairs}, remove_named_expressions=False)
        self.copies = copies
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
            self.copies[len(self.copies)] = arguments[0]
            result = self.copies[len(self.copies) - 1]
        else:
            result = node.create_node_with_local_data(arguments)
        self._done[id(node)] = node, result
        return result
