"""The two ways to solve a transformed problem: at its present directions, or at the best ones."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_odr.core.certify.offsets import price_of_errors, reading_errors
from pyomo_odr.core.forms.transformed import dimension_of, is_upper, overstates, understates
from pyomo_odr.core.methods.approximation.incumbent import LIMITS, Incumbent, with_complete_bases
from pyomo_odr.core.methods.approximation.memory import require_memory_for
from pyomo_odr.core.methods.approximation.recovery import theoretical_gap
from pyomo_odr.core.methods.approximation.selection import (
    choose_by_admm,
    choose_by_search,
    optimised_terms,
    prefer_safe_decision,
    recovers_iterates,
    search_declared,
)
from pyomo_odr.core.methods.approximation.written import declared, is_one_conic_program, solve_written
from pyomo_odr.core.methods.loop import search
from pyomo_odr.core.methods.tightening import tightened
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Form, Problem
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.runtime.run import Run, Stop, ending_of
from pyomo_odr.errors import InputError, TooLargeError

UNSOLVABLE = (Ending.INFEASIBLE, Ending.UNBOUNDED)


def solve_fixed(chain: Chain, run: Run) -> Outcome:
    """Solve the model once, as written. The bounds are on its own optimum."""
    problem = chain.problem
    require_memory_for(problem, problem.terms, run)
    run.check_limits()
    problem = with_complete_bases(problem)
    outcome = _allowing_for_reading(chain, solve_written(problem, run), run)
    if is_one_conic_program(problem):
        run.record(outcome.lower, outcome.upper, max(map(dimension_of, problem.terms)))
    if outcome.ending in UNSOLVABLE:
        return _diagnosed(problem, outcome, run)
    return _with_theoretical_gap(problem, tightened(problem, outcome, run))


def _allowing_for_reading(chain: Chain, outcome: Outcome, run: Run) -> Outcome:
    """The form's own ledger sees the centred problem, and so not the digits that its offsets cost."""
    price = price_of_errors(chain.problem, reading_errors(chain), outcome.duals)
    widened = replace(outcome, lower=outcome.lower - price, upper=outcome.upper + price)
    if price and outcome.ending is Ending.OPTIMAL and not run.closed(widened.lower, widened.upper):
        message = (
            "A variable far from 0 multiplies an entry far from 0, which costs digits. Shift one of them."
        )
        return replace(widened, ending=Ending.STALLED, message=message)
    return widened


def solve_transformed(chain: Chain, run: Run) -> Outcome:
    """Choose the directions of each `dro.odr_*` form. The bounds are on the declared problem."""
    problem, method = chain.problem, run.options.method
    if method == "admm" and problem.integer.any():
        raise InputError(
            "method='admm' takes no integer or binary variable, since the paper's ADMM needs a convex "
            "feasible set. Leave method out, or fix those variables."
        )
    free = optimised_terms(problem)
    searches = bool(free) and method != "admm"
    incumbent, exact, limit = Incumbent(chain, run), None, None
    # An upper form is often recovered from the search's solution or an iterate, and then never built.
    recovers = searches or recovers_iterates(incumbent)
    require_memory_for(problem, [t for t in problem.terms if t.form and not (recovers and is_upper(t))], run)
    try:
        run.check_limits()
        if searches:
            exact = search_declared(incumbent)
            if exact.ending in UNSOLVABLE:
                return exact
            choose_by_search(incumbent, exact)
        elif not recovers:
            incumbent.solve_at({}, maximise=incumbent.relaxes, show_progress=True)
            incumbent.record()
        if free and method != "subspace":
            choose_by_admm(incumbent)
        if exact is not None:
            prefer_safe_decision(incumbent, exact)
    except (Stop, KeyboardInterrupt) as stop:
        limit = ending_of(stop)
    except TooLargeError as error:
        if not searches or incumbent.best is None or incumbent.best.point is None:
            raise
        incumbent.best = replace(incumbent.best, message=f"The directions were not improved further. {error}")
        incumbent.record()
    if exact is not None and exact.point is not None:
        best = incumbent.best or Outcome(Ending.STALLED)
        if best.point is None and (limit or (incumbent.is_safe and best.ending is Ending.STALLED)):
            message = f"No form was solved, so the terms hold their values as declared. {best.message}"
            return replace(exact, ending=limit or exact.ending, message=message.strip())
    return _final_outcome(
        incumbent,
        limit,
        is_solvable=searches and math.isfinite(incumbent.ledger.upper - incumbent.ledger.lower),
    )


def _final_outcome(incumbent: Incumbent, limit: Ending | None, is_solvable: bool) -> Outcome:
    problem, run, best = incumbent.problem, incumbent.run, incumbent.best or Outcome(Ending.STALLED)
    lower, upper = incumbent.interval
    if incumbent.ledger.lower == math.inf:
        return Outcome(
            Ending.INFEASIBLE, math.inf, math.inf, duals=incumbent.ledger.duals, message=best.message
        )
    if limit is None and best.ending in UNSOLVABLE:
        outcome = _no_bound(problem, best) if is_solvable else _diagnosed(problem, best, run)
        return outcome if outcome.ending in UNSOLVABLE else replace(outcome, lower=lower, upper=upper)
    ending = limit or (Ending.SETTLED if best.ending is Ending.OPTIMAL else best.ending)
    outcome = replace(best, ending=Ending.OPTIMAL if incumbent.closed else ending, lower=lower, upper=upper)
    if not incumbent.is_recovered:
        outcome = tightened(problem, outcome, run)
    outcome, free = _with_theoretical_gap(problem, outcome), optimised_terms(problem)
    terms = tuple(replace(found, chosen=index in free) for index, found in enumerate(outcome.terms))
    return replace(outcome, terms=terms)


def _with_theoretical_gap(problem: Problem, outcome: Outcome) -> Outcome:
    term, *others = problem.terms
    weight = problem.cost[term.column]
    if others or term.form is not Form.ODR_LOWER or problem.constrained_terms[0] or not weight > 0:
        return outcome
    if outcome.point is None or not outcome.terms[0].variables or outcome.lower == -math.inf:
        return outcome
    return replace(outcome, theoretical_gap=weight * theoretical_gap(term, outcome.point, outcome.terms[0]))


def _diagnosed(problem: Problem, outcome: Outcome, run: Run) -> Outcome:
    """Whether the declared problem or the directions make the model infeasible or unbounded."""
    if outcome.ending is Ending.INFEASIBLE and not any(map(overstates, problem.terms)):
        return outcome
    exact = search(replace(problem, terms=tuple(map(declared, problem.terms))), run.nested(method="auto"))
    if exact.ending in LIMITS:
        return Outcome(exact.ending)
    if exact.ending in (Ending.INFEASIBLE, outcome.ending):
        return exact
    return _no_bound(problem, outcome)


def _no_bound(problem: Problem, outcome: Outcome) -> Outcome:
    infeasible = outcome.ending is Ending.INFEASIBLE
    causes = [term for term in problem.terms if (overstates if infeasible else understates)(term)]
    if not causes:
        return Outcome(Ending.STALLED, message="The back end called the model unbounded, but it is not.")
    names = ", ".join(f"'{term.name}'" for term in causes[:3]) + (", ..." if len(causes) > 3 else "")
    better = Form.ODR_UPPER if infeasible else Form.ODR_LOWER
    message = (
        f"No finite bound comes from these directions: the approximation of {names} has no "
        f"{'solution' if infeasible else 'finite optimum'} at them, which says nothing against the model as "
        f"declared. Raise dimension, or let odr_admm choose them after {better.value}."
    )
    return Outcome(Ending.NO_BOUND, outcome.lower, outcome.upper, message=message)
