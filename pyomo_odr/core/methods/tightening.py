"""The value of each term alone at a given point, where a solve has left its column above that value."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.batch import Batch
from pyomo_odr.core.certify.feasibility import missed
from pyomo_odr.core.forms.transformed import understates
from pyomo_odr.core.methods.approximation.written import declared, solve_written
from pyomo_odr.core.methods.loop import search, stop_at_limit
from pyomo_odr.core.methods.recourse.entry import value_at
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.reductions.fixing import Fixing, alone_at, held_at
from pyomo_odr.core.reductions.standard import reduced
from pyomo_odr.core.runtime.run import Run, Stop
from pyomo_odr.core.term import Term

LEAST_PRICE = 1e-3  # a solver leaves the column of a term that matters less too far above its value


def solve_declared_at(term: Term, point: Array, run: Run, accuracy: float) -> tuple[Outcome, float]:
    """Minimise the term's column over its own variables; also return the scale of its value."""
    if not term.loss.complete:
        return value_at(term, point, run, accuracy)
    chain = reduced(Chain(alone_at(declared(term), point)).then(Fixing.apply))
    return search(chain, run.nested(rel_gap=accuracy, abs_gap=None, method="auto")), chain.unit


def solve_alone(term: Term, point: Array, run: Run) -> Outcome | None:
    """The point with the own columns of a term, in its form, at their best, if that can be proven."""
    accuracy = min(run.options.rel_gap, 1e-6 if term.form else 1e-5)
    if term.form is None:
        outcome = solve_declared_at(term, point, run, accuracy)[0]
    else:
        outcome = solve_written(alone_at(term, point), run.nested(rel_gap=accuracy), confirm=False)
    return outcome if stop_at_limit(outcome).point is not None and np.isfinite(outcome.upper) else None


def lowered(term: Term, point: Array, solved: Array) -> Array:
    """A column that was proven already must not rise by a solver's tolerance, and break a constraint."""
    better = point.copy()
    better[term.own_columns] = solved[term.own_columns]
    better[term.column] = min(solved[term.column], point[term.column])
    return better


def tightened(problem: Problem, outcome: Outcome, run: Run) -> Outcome:
    """Give each term that the objective did not press down its value, and each form its variables."""
    if outcome.point is None or outcome.ending is Ending.INTERRUPTED:
        return outcome
    point, found, prices = outcome.point, list(outcome.terms), problem.prices(outcome.duals)
    try:
        for index, (term, constrained) in enumerate(
            zip(problem.terms, problem.constrained_terms, strict=True)
        ):
            if term.form:
                loose = prices[term.column] < LEAST_PRICE or not found[index].variables
            else:  # the gap pins a term down in proportion to its price
                allowed = run.allowed_gap(point[term.column]) * (1 if constrained else 10)
                loose = outcome.upper - outcome.lower >= prices[term.column] * allowed
                loose &= (
                    term.valued and term.loss.complete and outcome.ending in (Ending.OPTIMAL, Ending.SETTLED)
                )
            alone = solve_alone(term, point, run) if loose else None
            if alone is not None and alone.point is not None:
                point = lowered(term, point, alone.point)
                found[index] = alone.terms[0] if term.form else found[index]
        if problem.batch is not None and outcome.ending in (Ending.OPTIMAL, Ending.SETTLED):
            point = _with_batch_values(problem.batch, point, prices, outcome.upper - outcome.lower, run)
    except (Stop, KeyboardInterrupt):
        pass  # the bounds are proven already, and the remaining columns err on the safe side
    return replace(outcome, point=point, terms=tuple(found))


def _with_batch_values(batch: Batch, point: Array, prices: Array, gap: float, run: Run) -> Array:
    """A batch values a term exactly, except that it ignores the support where that would gain nothing."""
    allowed = run.options.rel_gap * np.abs(point[batch.columns])
    loose = np.flatnonzero(batch.valued & (gap >= prices[batch.columns] * allowed))
    if not (len(loose) and len(batch.entries.support)):
        return point
    columns = batch.columns[loose]
    alone = replace(held_at(point, columns, columns), batch=batch[loose])
    found = search(alone, run.nested(rel_gap=1e-6, abs_gap=1e-6 * len(loose) * run.unit)).point
    return point if found is None else np.minimum(point, found)


def with_broken_rows(problem: Problem, outcome: Outcome, run: Run) -> Outcome:
    """A lower form understates its term, so its point may break a constraint as declared."""
    held = zip(problem.terms, problem.constrained_terms, strict=True)
    doubtful = [term for term, constrained in held if constrained and understates(term)]
    if outcome.point is None or not doubtful or outcome.ending is Ending.INTERRUPTED:
        return outcome
    point = outcome.point.copy()
    for term in doubtful:
        least = solve_declared_at(term, outcome.point, run.nested(time_limit=None), 1e-7)[0].lower
        point[term.column] = max(point[term.column], least)
    return replace(outcome, broken=tuple(np.flatnonzero(missed(problem.inequalities, point, 30.0)).tolist()))
