"""What a term costs at given outcomes, and how its recourse variables respond to them."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.var import VarData

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.evaluate import best_rule
from pyomo_odr.bridge.losses import LossReader, ReadLoss
from pyomo_odr.bridge.maxima import MaximaWalker, is_uncertain
from pyomo_odr.bridge.originals import require_current_objective
from pyomo_odr.bridge.sets import read_set
from pyomo_odr.bridge.snapshot import numbers_of, same_numbers
from pyomo_odr.bridge.stages import Stage, owner_of, stages_around
from pyomo_odr.bridge.symbols import Refusal, Symbols
from pyomo_odr.bridge.trees import holds
from pyomo_odr.components.robust import RobustConstraintData
from pyomo_odr.components.term import TermData, implements
from pyomo_odr.components.worst_case import WorstCase
from pyomo_odr.core.largest import largest_loss
from pyomo_odr.core.methods.table import new_run
from pyomo_odr.core.runtime.run import Options
from pyomo_odr.data.labels import Labels
from pyomo_odr.data.reader import Reader
from pyomo_odr.data.samples import read_outcomes
from pyomo_odr.errors import InputError

QUIET_SECONDS = 2  # a simulation that ends sooner shows no progress bar
WIDEN = "A rule is only safe on the set's support: widen that, and solve again."
NO_POINT = np.zeros(0)  # the first stage was read as numbers


@implements("respond")
def respond(term: TermData, outcome: Any) -> float:
    loss = _read_at_current_values(term)
    if isinstance(outcome, ComponentMap):
        raise InputError(
            f"{term._title}: respond(): outcome is a ComponentMap. Give a dict by the labels of "
            f"{loss.ambiguity._title}, or a list in their order."
        )
    outcome = Reader(f"{term._title}: respond()", "outcome", Labels(loss.ambiguity.xi)).vector(outcome)
    rule = _rule(term, loss)
    cost, values = response(loss, NO_POINT, outcome, rule)
    if cost == math.inf and rule is not None:
        raise InputError(f"{term._title}: the decision rule breaks a constraint at this outcome. {WIDEN}")
    if cost == math.inf:
        raise InputError(
            f"{term._title}: no recourse meets the second stage's constraints at this outcome. Keep the "
            "outcome within the support, or give the constraints a slack with a penalty."
        )
    _require_bounded(term, np.array([cost]))
    for variable, number in values:
        variable.set_value(number, skip_validation=True)
    return term._sign * cost + 0.0


@implements("simulate")
def simulate(term: TermData, table: Any) -> Array:
    loss = _read_at_current_values(term)
    outcomes = read_outcomes(f"{term._title}: simulate()", table, list(loss.ambiguity.xi))
    rule = _rule(term, loss)
    with _progress(term.name, len(outcomes)) as advance:
        costs, _ = loss.arrays.responses(NO_POINT, outcomes, on_progress=advance, rule=rule)
    _require_bounded(term, costs)
    if len(broken := np.flatnonzero(costs == math.inf)):
        fault, remedy = (
            (
                "no recourse meets the second stage's constraints",
                "A slack with a penalty would price such outcomes.",
            )
            if rule is None
            else ("the decision rule breaks a constraint", WIDEN)
        )
        warnings.warn(
            f"{term._title}: {fault} in {len(broken)} of {len(costs)} rows, first at position {broken[0]}. "
            f"Their result is {term._sign * math.inf}. {remedy}",
            stacklevel=3,
        )
    return term._sign * costs + 0.0


@implements("largest_violation")
def largest_violation(constraint: TermData) -> WorstCase:
    loss = _read_at_current_values(constraint)
    ambiguity = read_set(loss.ambiguity)
    largest = largest_loss(loss.arrays, ambiguity, NO_POINT, new_run(Options()))
    return WorstCase(
        value=largest.attained,
        weights=np.ones(1),
        atoms=largest.outcome[None],
        labels=tuple(loss.ambiguity.xi),
        mean=ambiguity.mean.copy(),
        deviation=ambiguity.deviation.copy(),
        limit=largest.limit,
    )


def response(
    loss: ReadLoss, point: Array, outcome: Array, rule: Any
) -> tuple[float, list[tuple[VarData, float]]]:
    """The loss at one outcome and, where that is finite, the value of each recourse variable."""
    costs, decisions = loss.arrays.responses(point, outcome[None], keep_decisions=True, rule=rule)
    if not np.isfinite(costs[0]):
        return float(costs[0]), []
    stage = loss.arrays.stage
    inside = np.clip(decisions[0], stage.lower, stage.upper) + 0.0  # rounding must not leave a domain
    pairs = zip(loss.variables, inside.tolist(), strict=False)  # the arrays may end with a column more
    return float(costs[0]), [(variable, number) for variable, number in pairs if variable is not None]


def remember_rule(term: TermData, loss: ReadLoss, point: Array, rule: Any) -> None:
    """Keep a decision rule on its term, with what it was chosen for."""
    if rule is None:
        term._rule = None
    else:
        term._rule = {"rule": rule, "summary": _summary(loss, point), "risk": _risk(term, loss)}


def _rule(term: TermData, loss: ReadLoss) -> Any:
    """The last solve's decision rule, or a new one if the first stage or the data has changed since."""
    if loss.arrays.stage.sees is None:
        return None
    now, then = _summary(loss, NO_POINT), (term._rule or {}).get("summary", ())
    same = len(now) == len(then) and np.allclose(now, then, rtol=1e-9, atol=1e-12 * abs(now).max())
    if not same or not same_numbers(_risk(term, loss), (term._rule or {}).get("risk", [])):
        remember_rule(term, loss, NO_POINT, best_rule(term))
    assert term._rule is not None
    return term._rule["rule"]


def _summary(loss: ReadLoss, point: Array) -> Array:
    """Numbers that change with any of the second stage's own: its rows and costs at one random place."""
    arrays, stage, rng = loss.arrays, loss.arrays.stage, np.random.default_rng(0)
    outcome, decision = rng.uniform(1, 2, (1, arrays.pieces.size)), rng.uniform(1, 2, len(arrays.cost))
    bounds = np.nan_to_num(np.r_[stage.lower, stage.upper], posinf=0.0, neginf=0.0)
    # A cost that all outcomes and pieces share does not bear on the rule.
    pieces = arrays.pieces.values(point, outcome)[0] - arrays.pieces.values(point, 0 * outcome)[0, 0]
    costs = np.r_[arrays.cost + arrays.cost_slopes @ outcome[0], arrays.multiples, pieces]
    return np.r_[stage.needs.values(point, outcome)[0], stage.matrix @ decision, bounds, costs]


def _risk(term: TermData, loss: ReadLoss) -> list[Array]:
    """The numbers of its set, and the level of a CVaR."""
    return numbers_of([read_set(loss.ambiguity), term._tail()])


def _require_bounded(term: TermData, costs: Array) -> None:
    if (costs == -math.inf).any():
        raise InputError(
            f"{term._title}: the second stage is unbounded, since its recourse variables can improve it "
            "without limit. Bound them, and check the signs of their costs."
        )


@contextlib.contextmanager
def _progress(name: str, total: int) -> Iterator[Callable[[int], object] | None]:
    try:
        from tqdm import tqdm
    except ImportError:
        yield None
        return
    with tqdm(desc=name, total=total, unit=" outcomes", delay=QUIET_SECONDS) as bar:
        yield bar.update


def _read_at_current_values(term: TermData) -> ReadLoss:
    with PauseGC():
        require_current_objective(term)
        if isinstance(term, RobustConstraintData) and (owner := owner_of(term)) is not None:
            raise InputError(
                f"{term._title} is part of the second stage of {owner._title}, whose recourse meets it "
                f"wherever it can. Ask '{owner.name}' instead."
            )
        stage = stages_around(term).of.get(term, Stage())
        walker = _DecidedWalker(_DecidedSymbols(term, stage))
        return LossReader(term, stage, Symbols(term), walker).read(as_loss=True)


class _DecidedSymbols(Symbols):
    """Takes each first-stage variable for the number that it holds, as if it were fixed."""

    def __init__(self, term: TermData, stage: Stage) -> None:
        super().__init__(term)
        self.stage = stage

    def is_late(self, part: Any) -> bool:
        return is_uncertain(part) or (id(part) in self.stage.seen and not part.fixed)

    def add(self, variable: VarData) -> int:
        if self.is_late(variable):
            return super().add(variable)
        if variable.value is None or not math.isfinite(variable.value):
            raise Refusal(
                f"needs a finite value for '{variable.name}', which holds {variable.value}. Solve the model, "
                "or set the value."
            )
        return 0


class _DecidedWalker(MaximaWalker):
    """So the first stage may stand in any function, linear or not."""

    symbols: _DecidedSymbols

    def _needs_column(self, node: Any) -> bool:
        return holds(node, self.symbols.is_late)

    def _is_fixed(self, node: Any) -> bool:
        return not self._needs_column(node)
