"""A term's loss as a list of Pyomo expressions of which it is the largest; of a reward, the smallest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pyomo.core.base.block import Block
from pyomo.core.expr.numvalue import value

from pyomo_odr.bridge.maxima import PieceWalker, UncertainMaximum, is_uncertain, require_convex
from pyomo_odr.bridge.monomials import Monomials
from pyomo_odr.bridge.trees import as_maximum, holds, is_extreme, summands, weighted_sum
from pyomo_odr.components.base import DeclaredData
from pyomo_odr.components.robust import RobustConstraintData
from pyomo_odr.components.term import TermData
from pyomo_odr.errors import OTHER_SOLVER, InputError


def has_second_stage(term: TermData) -> bool:
    """Whether it has rows that must hold for every outcome."""
    return bool(term._recourse) or isinstance(term, RobustConstraintData)


def expand_pieces(walker: PieceWalker, term: TermData) -> Monomials | None:
    """One row a piece, negated for a reward; None where `plain_pieces` is."""
    if has_second_stage(term):
        return None
    try:
        listed = (piece.arg(0) for piece in term._listed.values())
        found = walker.expand(listed, lambda k: f"{term._title}: {term._listed_as}[{k}]")
    except UncertainMaximum:  # so a term with none pays nothing for the search
        if (pieces := plain_pieces(term)) is None:
            return None
        found = walker.expand(pieces, lambda _: term._title)
    found = replace(found, value=term._sign * found.value)
    require_convex(found)
    return bi_affine(found)


def bi_affine(found: Monomials) -> Monomials:
    """The rows, if they are affine in the variables and affine in xi."""
    found = found.without(
        found.has_term(),
        "uses another term, in {}. Bound that term by a variable in a constraint, and use the variable.",
    )
    found = found.without(found.low > 0, f"is not affine in the variables: it holds {{}}. {OTHER_SOLVER}")
    return found.without(
        found.high < 0,
        "is not affine in xi: it holds {}. Make the product an entry of the set, or use affine pieces.",
    )


def only_set(term: TermData, used: list[Any]) -> Any:
    """The set among those whose xi the term uses. If nothing is random, every set gives the same value."""
    for other in used:
        if other is not used[0]:
            raise InputError(
                f"{term._title} uses the xi of both '{used[0].name}' and '{other.name}', but one term takes "
                "one MomentSet. Put the entries in one set, or write a term for each."
            )
    if used:
        return used[0]
    for block in term.model().block_data_objects(active=True, descend_into=Block):
        if isinstance(block, DeclaredData) and block.component("xi") is not None:
            return block
    raise InputError(f"{term._title} uses no xi, and the model has no MomentSet. Declare one.")


def plain_pieces(term: TermData) -> list[Any] | None:
    """The term's pieces if no maximum in them holds xi, and it has no second stage. Otherwise None."""
    if has_second_stage(term):
        return None
    pieces = outer_pieces(term, is_uncertain)
    nested = any(holds(piece, lambda part: _is_late(part, is_uncertain)) for piece in pieces)
    return None if nested else pieces


def outer_pieces(term: TermData, late: Callable[[Any], bool]) -> list[Any]:
    """The listed expressions, with each a + w·max(b, c) written out as a + w·b and a + w·c.

    That is done where just one maximum holds a `late` part: one that is not known in the first stage.
    """
    stack = [listed.arg(0) for listed in term._listed.values()][::-1]
    pieces, opened = [], set()
    while stack:
        expression = stack.pop()
        rest: list[tuple[Any, Any]] = []
        maxima: list[tuple[Any, Any]] = []
        for weight, part in summands(expression):
            (maxima if _is_late(part, late) else rest).append((weight, part))
        # Opening a shared maximum wherever it stands could double the pieces at each level.
        if len(maxima) == 1 and id(maxima[0][1]) not in opened:
            weight, node = maxima[0]
            sign, inner = as_maximum(node)
            if (value(weight, exception=False) or 0) * sign * term._sign > 0:
                opened.add(id(node))
                common = weighted_sum(rest)
                stack += [common + sign * weight * piece for piece in reversed(inner)]
                continue
        pieces.append(expression)
    return pieces


def opened_pieces(term: TermData, most: int) -> list[Any] | None:
    """The pieces with every maximum written out. None if they are too many, or if one is not convex."""
    stack, pieces = [listed.arg(0) for listed in term._listed.values()][::-1], []
    while stack:
        expression = stack.pop()
        if not holds(expression, is_extreme):
            pieces.append(expression)
            continue
        parts = list(summands(expression))
        maxima = [place for place, (_, part) in enumerate(parts) if is_extreme(part)]
        if not maxima or len(stack) + len(pieces) + 2 ** len(maxima) > most:
            return None
        weight, node = parts.pop(maxima[0])
        (sign, inner), number = as_maximum(node), value(weight, exception=False)
        if number is None or not number * sign * term._sign >= 0:
            return None
        common = weighted_sum(parts)
        stack += [common + sign * weight * piece for piece in reversed(inner)] if number else [common]
    return pieces


def _is_late(part: Any, late: Callable[[Any], bool]) -> bool:
    return is_extreme(part) and holds(part, late)
