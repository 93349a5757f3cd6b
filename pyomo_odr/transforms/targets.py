"""Which terms a transformation rewrites, and which of its options goes to each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.componentuid import ComponentUID

from pyomo_odr.bridge.survey import is_active
from pyomo_odr.components.soc import SOCConstraintData
from pyomo_odr.components.term import TermData, describe
from pyomo_odr.errors import InputError


def find_terms(name: str, model: Any, targets: Any, replaces: tuple[str, ...] = ()) -> list[TermData]:
    """The active terms among and below the targets. Only a form named in `replaces` may be on one."""
    if not isinstance(model, BlockData):
        raise InputError(f"{name} takes a Pyomo ConcreteModel or one Block, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise InputError(f"{name}: model '{model.name}' is abstract. Transform its create_instance().")
    if targets is None:
        terms = _active_terms([model])
    else:
        terms = [
            term
            for target in _listed(targets)
            for term in _terms_of(name, "targets", target, model, bool(replaces))
        ]
    for term in terms:
        done = term.component("reformulation")
        if done is not None and done.transformation not in replaces:
            raise InputError(
                f"{name}: {term._title} was already transformed by {done.transformation}. Transform the "
                "original model with create_using, leave the term out with targets=, or first undo that with "
                f"del_component({done.name})."
            )
    return list(dict.fromkeys(terms))


def blocks_among(name: str, model: BlockData, targets: Any) -> list[BlockData]:
    """The active blocks among and below the targets."""
    roots = [root for target in _listed(targets) for root in _members(name, "targets", target, model)]
    return [block for root in roots for block in root.block_data_objects(active=True, descend_into=Block)]


def _listed(targets: Any) -> Iterable[Any]:
    single = isinstance(targets, str) or hasattr(targets, "ctype") or not isinstance(targets, Iterable)
    return [targets] if single else targets


def by_term(
    name: str, option: str, given: Any, model: BlockData, terms: list[TermData]
) -> dict[TermData, Any]:
    """Each term's value of an option; None where a mapping leaves the term out."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(terms, given)
    values = dict.fromkeys(terms)
    entries = [(_terms_of(name, f"the keys of {option}", key, model), value) for key, value in given.items()]
    for named, value in sorted(entries, key=lambda entry: -len(entry[0])):  # a member overrides its container
        rewritten = [term for term in named if term in values]
        if not rewritten:
            raise InputError(
                f"{name}: {option} has an entry for {named[0]._title}, which is not among the targets. "
                "Remove the entry, or add the term to targets=."
            )
        values.update(dict.fromkeys(rewritten, value))
    return values


def _members(name: str, where: str, given: Any, model: BlockData) -> list[BlockData]:
    target = model.find_component(given) if isinstance(given, str | ComponentUID) else given
    if not isinstance(target, Block | BlockData):
        raise InputError(
            f"{name}: {describe(given)}, in {where}, is not a term of this model. Give a "
            "WorstCaseExpectation, a WorstCaseCVaR, a ChanceConstraint, or a block that holds some."
        )
    owner = target
    while owner is not None and owner is not model:
        owner = owner.parent_block()
    if owner is None:
        raise InputError(
            f"{name}: '{target.name}', in {where}, is not part of '{model.name}'. Give one that is."
        )
    members = list(target.values()) if target.is_indexed() else [target]
    return [member for member in members if is_active(member, model)]


def _terms_of(name: str, where: str, given: Any, model: BlockData, cones: bool = False) -> list[TermData]:
    """With `cones`, a target may hold only SOCConstraints."""
    terms = _active_terms(_members(name, where, given, model))
    if not terms and not (
        cones and any(isinstance(block, SOCConstraintData) for block in blocks_among(name, model, given))
    ):
        raise InputError(
            f"{name}: '{getattr(given, 'name', given)}', in {where}, is no active term and holds none. "
            "Leave it out."
        )
    return terms


def _active_terms(roots: list[BlockData]) -> list[TermData]:
    blocks = (block for root in roots for block in root.block_data_objects(active=True, descend_into=Block))
    return [block for block in blocks if isinstance(block, TermData)]
