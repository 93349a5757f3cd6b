"""Solve a problem that has second stages: expand them, solve, and put the answer in the user's terms."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine
from pyomo_odr.core.losses.own_rows import SHORTFALL
from pyomo_odr.core.losses.recourse import Recourse
from pyomo_odr.core.methods.loop import search, stop_at_limit
from pyomo_odr.core.methods.recourse.breaking import breaking_outcome
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.reductions.expansion import Expansion
from pyomo_odr.core.reductions.fixing import Fixing, alone_at
from pyomo_odr.core.reductions.standard import reduced
from pyomo_odr.core.runtime.run import Run, Stop
from pyomo_odr.core.term import Term


def with_second_stages(problem: Problem, run: Run, solve: Callable[[Problem], Outcome]) -> Outcome:
    if not any(isinstance(term.loss, Recourse) for term in problem.terms):
        return solve(problem)
    expansion = Expansion.apply(problem)
    outcome = expansion.invert(solve(expansion.problem))
    with contextlib.suppress(Stop, KeyboardInterrupt):  # the bounds are proven already
        if outcome.ending is Ending.INFEASIBLE:
            outcome = replace(outcome, message=breaking_outcome(problem, run) or outcome.message)
        elif outcome.ending in (Ending.OPTIMAL, Ending.SETTLED):
            for index in expansion.kept:
                outcome = _tightened(problem, index, outcome, run) if index in expansion.static else outcome
    return outcome


def value_at(term: Term, point: Array, run: Run, accuracy: float) -> tuple[Outcome, float]:
    """Bound a term with a second stage at a point; also return the scale of its value."""
    outcome, unit = _value_at(term, point, run, accuracy)
    if outcome.point is None and outcome.ending not in (Ending.TIME_LIMIT, Ending.INTERRUPTED):
        outcome, unit = _value_at(term, point, run, accuracy, lenient=True)
    if outcome.ending is Ending.INFEASIBLE:
        outcome = replace(outcome, message=breaking_outcome(alone_at(term, point), run))
    return outcome, unit


def _value_at(
    term: Term, point: Array, run: Run, accuracy: float, lenient: bool = False
) -> tuple[Outcome, float]:
    fixing = Chain(alone_at(replace(term, form=None), point)).then(Fixing.apply)
    problem = fixing.problem
    expansion = Expansion.apply(replace(problem, terms=(_lenient(problem.terms[0]),)) if lenient else problem)
    chain = reduced(expansion.problem)
    nested = run.nested(rel_gap=accuracy, abs_gap=None, method="auto")
    return fixing.invert(expansion.invert(search(chain, nested))), chain.unit


def _lenient(term: Term) -> Term:
    """A solve leaves its point on the edge of feasibility only to within a tolerance."""
    assert isinstance(term.loss, Recourse)
    stage = term.loss.stage
    needs = stage.form.needs.only(np.abs(stage.form.needs.slopes.constant) > SHORTFALL / 10)
    levels = Affine(needs.levels.matrix, needs.levels.constant - 2 * SHORTFALL * ~stage.form.equality)
    form = replace(stage.form, needs=replace(needs, levels=levels))
    return replace(term, loss=Recourse.around(replace(stage, form=form)))


def _tightened(problem: Problem, index: int, outcome: Outcome, run: Run) -> Outcome:
    """Where the objective does not press a term down, its plans and its safe form are arbitrary."""
    term, point = problem.terms[index], outcome.point
    if point is None or not term.valued or problem.cost[term.column] > 0:
        return outcome
    rows = np.flatnonzero(problem.inequalities.matrix[:, [term.column]].toarray())
    if outcome.duals is not None and len(rows):
        price = problem.prices(outcome.duals)[term.column]
        if price * abs(point[term.column]) > 1e-3 * abs(outcome.upper):
            return outcome
    alone = stop_at_limit(value_at(term, point, run, min(run.options.rel_gap, 1e-5))[0])
    if alone.point is None or not alone.point[term.column] < point[term.column] or math.isinf(alone.upper):
        return outcome
    point, terms = point.copy(), list(outcome.terms)
    point[term.own_columns], terms[index] = alone.point[term.own_columns], alone.terms[0]
    return replace(outcome, point=point, terms=tuple(terms))
