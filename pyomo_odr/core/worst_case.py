"""A term's exact worst case at a fixed point."""

from __future__ import annotations

from dataclasses import replace

from pyomo_odr.backends.program import Array
from pyomo_odr.core.methods.driver import search
from pyomo_odr.core.outcome import Distribution, Ending, Outcome
from pyomo_odr.core.problem import Problem, Term
from pyomo_odr.core.reductions.fixing import alone_at, without_fixed
from pyomo_odr.core.reductions.scaling import scale
from pyomo_odr.core.runtime.run import Options, Run, Stop
from pyomo_odr.core.runtime.threads import one_blas_thread
from pyomo_odr.errors import ODRError

ACCURACY = 1e-7
ACCEPTABLE = 1e-5


@one_blas_thread()
def worst_case(term: Term, point: Array, options: Options | None = None) -> tuple[float, Distribution]:
    """The term's value at the point, and a member of its set that attains it."""
    outcome, unit = _solve_at(term, point, Run(options or Options()), ACCURACY)
    distribution = outcome.terms[0].distribution if outcome.terms else None
    if distribution is None or outcome.upper - outcome.lower > ACCEPTABLE * max(abs(outcome.upper), unit):
        raise ODRError(
            f"The worst case of '{term.name}' could only be placed between {outcome.lower:.8g} and "
            f"{outcome.upper:.8g}. Check the pieces for coefficients of very different sizes."
        )
    assert outcome.point is not None
    return float(outcome.point[term.own_columns.index(term.column)]), distribution


def with_exact_terms(problem: Problem, outcome: Outcome, run: Run) -> Outcome:
    """Lower each term's column from an upper value to the worst case itself, where they may differ.

    The search's support multipliers are only as good as the term matters: in a slack constraint, arbitrary.
    """
    if outcome.point is None or outcome.ending is not Ending.OPTIMAL:
        return outcome
    point = outcome.point.copy()
    prices = problem.prices(outcome.duals)
    try:
        for term, constrained in zip(problem.terms, problem.constrained_terms, strict=True):
            # The gap pins a term down in proportion to its price. One in the objective alone gets more room.
            allowed = run.allowed_gap(point[term.column]) * (1 if constrained else 10)
            if term.valued and outcome.upper - outcome.lower >= prices[term.column] * allowed:
                _lower_column(term, point, run)
    except (Stop, KeyboardInterrupt):
        pass  # the bounds are proven already, and the remaining columns err on the safe side
    return replace(outcome, point=point)


def _lower_column(term: Term, point: Array, run: Run) -> None:
    """CVaR's own variable moves with the column, so that the point stays feasible."""
    found = _solve_at(term, point, run, min(run.options.rel_gap, ACCEPTABLE))[0]
    if found.point is not None and found.upper < point[term.column]:
        point[term.own_columns] = found.point


def _solve_at(term: Term, point: Array, run: Run, accuracy: float) -> tuple[Outcome, float]:
    """Minimise the term's column over its own variables; also return the scale of its value."""
    problem = alone_at(replace(term, form=None, basis=None), point)
    scaling = scale(without_fixed(problem).problem)
    outcome = search(scaling.problem, run.nested(rel_gap=accuracy, abs_gap=None, method="auto"))
    if outcome.ending is Ending.INTERRUPTED:
        raise KeyboardInterrupt
    if outcome.ending is Ending.TIME_LIMIT:
        raise Stop(outcome.ending)
    return scaling.restore(outcome), scaling.unit
