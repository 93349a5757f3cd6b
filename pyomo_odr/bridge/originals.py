"""Refuse a model that was edited after dro.from_nominal, where the edit would be lost in silence."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NoReturn

from pyomo.core.base import Block, Constraint, Expression, Objective
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct

from pyomo_odr.bridge.snapshot import first_changed
from pyomo_odr.bridge.trees import find, parts
from pyomo_odr.components.ambiguity_set import AmbiguitySetData
from pyomo_odr.components.base import DeclaredData
from pyomo_odr.components.rewritten import Rewritten
from pyomo_odr.errors import InputError

AGAIN = "Undo that transformation with reverse=True, and apply it again"


def require_current(block: BlockData, model: BlockData) -> None:
    """Does nothing unless the block is one that dro.from_nominal added, somewhere in `model`."""
    if "_uncertain_params" not in vars(block) or not block.active:
        return
    for name, original in block._deactivated:
        if not _stands_in(original, block.parent_block()):
            _refuse(name, "was deleted, or its block was deactivated,")
    changed = first_changed(block._originals)
    if changed is not None and first_changed(block._copies) is None:  # core.scale_model rewrites both
        _refuse(changed.name, "has changed")
    uncertain = set(map(id, block._uncertain_params))
    seen: set[int] = set()
    for holder, expression in _held(model):
        for part in parts(expression):
            if id(part) in uncertain:
                _refuse_nominal(holder.name, part)
            if part.is_variable_type() and id(part) not in seen:
                seen.add(id(part))
                for side, bound in ("lb", part._lb), ("ub", part._ub):
                    if (param := find(bound, lambda each: id(each) in uncertain)) is not None:
                        _refuse_nominal(f"{part.name}.{side}", param)


def require_current_objective(term: BlockData) -> None:
    """The same for a question to its objective. For each chance constraint, it would take too long."""
    if term.local_name == "objective" and term.parent_block() is not None:
        require_current(term.parent_block(), term.model())


def _stands_in(original: Any, model: BlockData) -> bool:
    block = original.parent_block()
    while block is not None and block is not model and block.active:
        block = block.parent_block()
    return block is model


def _held(model: BlockData) -> Iterator[tuple[Any, Any]]:
    """Each active component with an expression of its own. A set may well read the Params."""
    for block in model.block_data_objects(active=True, descend_into=(Block, Disjunct)):
        if isinstance(block, AmbiguitySetData | Rewritten):
            continue
        if isinstance(block, DeclaredData):
            for held in block.component_data_objects(Expression, descend_into=False):
                yield block, held
        else:
            for row in block.component_data_objects((Constraint, Objective), True, descend_into=False):
                yield row, row.expr


def _refuse(name: str, what: str) -> NoReturn:
    raise InputError(
        f"'{name}' {what} after dro.from_nominal copied it, and the copy does not follow. {AGAIN}."
    )


def _refuse_nominal(name: str, param: Any) -> NoReturn:
    raise InputError(
        f"'{name}' holds the uncertain Param '{param.name}', and would take its nominal value: it was added, "
        "activated or edited after dro.from_nominal, or lies outside the block that was transformed. "
        f"{AGAIN} to the whole model. Or write this with the set's xi, or with a copy of the Param."
    )
