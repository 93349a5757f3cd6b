"""A term's exact worst case at a fixed point."""

from __future__ import annotations

from pyomo_odr.backends.program import Array
from pyomo_odr.core.methods.table import new_run
from pyomo_odr.core.methods.tightening import solve_declared_at
from pyomo_odr.core.outcome import Distribution, Ending, Outcome
from pyomo_odr.core.runtime.run import Options
from pyomo_odr.core.runtime.threads import one_blas_thread
from pyomo_odr.core.term import Term
from pyomo_odr.errors import InputError, ODRError

ACCURACY = 1e-7
ACCEPTABLE = 1e-5


@one_blas_thread()
def worst_case(term: Term, point: Array, options: Options | None = None) -> tuple[float, Distribution]:
    """The term's value at the point, and a member of its set that attains it."""
    outcome, unit = solve_declared_at(term, point, new_run(options or Options()), ACCURACY)
    if outcome.ending is Ending.INTERRUPTED:
        raise KeyboardInterrupt
    distribution = outcome.terms[0].distribution if outcome.terms else None
    if distribution is None or outcome.upper - outcome.lower > ACCEPTABLE * max(abs(outcome.upper), unit):
        raise ODRError(
            f"The worst case of '{term.name}' could only be placed between {outcome.lower:.8g} and "
            f"{outcome.upper:.8g}. Check the pieces for coefficients of very different sizes."
        )
    assert outcome.point is not None
    return float(outcome.point[term.column]), distribution


@one_blas_thread()
def bounded_worst_case(term: Term, point: Array, options: Options | None = None) -> Outcome:
    """Bounds on the term's value, which need not meet, with the distribution behind the lower one."""
    outcome, _ = solve_declared_at(term, point, new_run(options or Options()), ACCEPTABLE)
    if outcome.ending is Ending.INTERRUPTED:
        raise KeyboardInterrupt
    distribution = outcome.terms[0].distribution if outcome.terms else None
    if distribution is None or outcome.ending is Ending.INFEASIBLE:
        raise InputError(
            f"'{term.name}' has no finite worst case with the first stage held at its current values. "
            f"{outcome.message}"
        )
    return outcome
