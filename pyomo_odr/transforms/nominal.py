"""dro.from_nominal: make a deterministic model distributionally robust."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, ValuesView
from numbers import Real
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.param import ParamData
from pyomo.core.base.transformation import ReverseTransformationToken, Transformation, TransformationFactory

from pyomo_odr.components.base import DeclaredData
from pyomo_odr.components.recourse import declared_recourse
from pyomo_odr.components.term import describe
from pyomo_odr.errors import InputError
from pyomo_odr.transforms.nominal_params import NAME, logger, match
from pyomo_odr.transforms.nominal_rewrite import Rewrite, undo

KEYWORDS = ("uncertain", "moments", "recourse", "probability", "cvar_level", "reverse")


@TransformationFactory.register(NAME, doc="Make a deterministic model distributionally robust.")
class FromNominal(Transformation):
    """Puts a set's `xi` in place of mutable Params, in copies on the new block `model.dro`.

    The originals are deactivated, and not edited. `apply_to` returns a token that undoes it all. Do that
    before you edit an original or add a row with an uncertain Param, or the next solve refuses the model.

    Keyword Args:
        uncertain: A mutable Param or a Reference, matched to the set by label, or a slice or a list of them,
            matched in order. Their values then count only where the set reads them.
        moments: Any set of distributions, declared on the model.
        recourse: The Vars or Blocks that are chosen after the outcome is seen, or a ComponentMap from each
            to the entries that it may see.
        probability: With which a constraint that holds an uncertain Param, and no recourse variable, must
            hold. At 1 it holds for every outcome.
        cvar_level: If given, the objective is the worst-case CVaR at this level, not the expectation.
        reverse: The token, or True, to restore the original model.
    """

    def _apply_to(self, model: BlockData, **options: Any) -> ReverseTransformationToken | None:
        _check(model, options)
        if options.get("reverse"):
            undo(model)
            return None
        ambiguity = _checked_set(model, options["moments"])
        pairs = match(options["uncertain"], ambiguity)
        recourse = _with_entries(options.get("recourse"), pairs)
        rewrite = Rewrite(model, pairs, recourse, options.get("probability"), options.get("cvar_level"))
        with PauseGC():
            rewrite.apply()
        for name, fate in model.dro.became.items():
            logger.info("%s: '%s' became %s.", NAME, name, fate)
        return ReverseTransformationToken(type(self), model, (), {})

    def _create_using(self, model: BlockData, **options: Any) -> BlockData:
        _check(model, options)
        # Pyomo copies the options with the model, which an iterator or a token would not survive.
        options = {key: _copyable(each) for key, each in options.items()}
        if options.get("reverse"):
            options["reverse"] = True
        return super()._create_using(model, **options)


def _copyable(given: Any) -> Any:
    if isinstance(given, ComponentMap):
        return ComponentMap((key, _copyable(seen)) for key, seen in given.items())
    if isinstance(given, list | Iterator | ValuesView | IndexedComponent_slice):
        return [_copyable(member) for member in given]
    return given


def _check(model: Any, options: dict[str, Any]) -> None:
    if not isinstance(model, BlockData):
        raise InputError(f"{NAME} takes a Pyomo ConcreteModel or one Block, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise InputError(f"{NAME}: model '{model.name}' is abstract. Transform its create_instance().")
    for keyword in options.keys() - KEYWORDS:
        raise InputError(f"{NAME} has no option '{keyword}'. It takes {', '.join(KEYWORDS)}.")
    done = hasattr(getattr(model, "dro", None), "became")
    if options.get("reverse"):
        if not done:
            raise InputError(f"{NAME} was not applied to '{model.name}', so there is nothing to reverse.")
        if len(options) > 1:
            raise InputError(f"{NAME}: reverse= takes no other option. Reverse first, then apply it again.")
        return
    if hasattr(model, "dro"):
        remedy = "Undo the first application with reverse=True" if done else "Rename yours"
        raise InputError(f"{NAME} adds the block 'dro', but '{model.name}' has one already. {remedy}.")
    for keyword, meaning in ("uncertain", "the mutable Params that are random"), ("moments", "their set"):
        if options.get(keyword) is None:
            raise InputError(f"{NAME} needs {keyword}=: {meaning}.")
    for keyword, ends in ("probability", "above 0 and at most 1"), ("cvar_level", "strictly between 0 and 1"):
        given = options.get(keyword)
        if isinstance(given, Real) and not (0 < float(given) < 1 or (keyword, given) == ("probability", 1)):
            hint = f" Write {given:g} % as {given / 100:g}." if 1 < float(given) <= 100 else ""
            raise InputError(f"{NAME}: {keyword} is {given:.12g}, but must lie {ends}.{hint}")


def _checked_set(model: BlockData, given: Any) -> Any:
    if not isinstance(given, DeclaredData) or given.model() is not model.model() or not hasattr(given, "xi"):
        shown = f"'{given.name}'" if hasattr(given, "ctype") else describe(given)
        raise InputError(
            f"{NAME}: moments is {shown}. Give one set of distributions that is part of this model, as after "
            "model.outlook = odr.MomentSet(...)."
        )
    return given


def _with_entries(recourse: Any, pairs: list[tuple[Any, Any]]) -> Any:
    """The argument `recourse`, with entries of xi where it lets a variable see uncertain Params."""
    declared = declared_recourse(NAME, recourse)
    if not isinstance(recourse, Mapping):
        return [owner for owner, _ in declared]

    entry_of = {id(param): entry for param, entry in pairs}
    names = {param.parent_component().local_name for param, _ in pairs}

    def is_certain(item: Any) -> bool:
        """A known entry of a partly uncertain Param, which every stage sees."""
        return isinstance(item, ParamData) and item.parent_component().local_name in names

    def entries(item: Any) -> list[Any]:
        whole = hasattr(item, "ctype") and item.is_indexed()
        found = (entry_of.get(id(member), member) for member in (item.values() if whole else [item]))
        return list(itertools.filterfalse(is_certain, found))

    return ComponentMap(
        (owner, None if seen is None else list(itertools.chain.from_iterable(map(entries, seen))))
        for owner, seen in declared
    )
