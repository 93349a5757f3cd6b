"""`explain_infeasibility`: a small conflict, and how far it is from being resolved."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from typing import Any

from pyomo.core import Block, Objective, value
from scipy.special import expit, logit

from pyomo_odr.bridge.survey import check_model
from pyomo_odr.core.outcome import Ending
from pyomo_odr.diagnostics.conflict import fixed_variables, shrink
from pyomo_odr.diagnostics.explanation import Explanation, Shortfall
from pyomo_odr.diagnostics.trial import Requirement, Trial
from pyomo_odr.errors import InputError, ODRError
from pyomo_odr.solvers.options import layers_of, merge

DEFAULTS = {"time_limit": 120.0, "rel_gap": 1e-6}
SEARCH_SHARE = 0.6  # of the time; the rest is for measuring the conflict
LEAST_PROBABILITY = 1e-4
MOST_SHORTFALLS = 10


def explain_infeasibility(model: Any, **options: Any) -> Explanation:
    """Find a small set of constraints, bounds and chance constraints that cannot all hold.

    It solves copies of the model many times, and leaves the model itself as it is.

    Args:
        model: A model that `odr_admm` can solve. If it is feasible, the explanation names no constraint.
        **options: The options of `odr_admm`. `time_limit` is for all the solves together, and is 120 seconds
            by default. When it runs out, the set found so far is returned.

    Raises:
        ODRError: The solver proves the model neither feasible nor infeasible.
    """
    check_model(model)
    settings, started = merge([DEFAULTS, *layers_of(options)]), time.perf_counter()
    seconds = math.inf if settings["time_limit"] is None else settings["time_limit"]
    new_trial = functools.partial(Trial, model, settings, started + seconds)
    trial = new_trial()
    report = trial.solve()
    if report.solution is not None:
        return Explanation(_feasible=True)
    if report.outcome.ending is not Ending.INFEASIBLE:
        raise ODRError(f"The model was proven neither feasible nor infeasible. {report.outcome.message}")

    trial.deadline = started + SEARCH_SHARE * seconds
    conflict, irreducible = shrink(trial, {row.name for row in report.suspects})
    names = [each.name for each in conflict]
    ours = [each for each in conflict if each.owner.ctype is Block and hasattr(each.owner, "worst_case")]
    found = {each.name: _shortfall(new_trial, each.name, names) for each in ours[:MOST_SHORTFALLS]}
    violation, alone = _loosened(new_trial, names, names)
    return Explanation(
        constraints=names,
        violation=violation,
        shortfalls={name: shortfall for name, shortfall in found.items() if shortfall is not None},
        feasible_at_mean=_feasible_at_mean(new_trial()),
        irreducible=irreducible,
        _others=alone,
        _integers=_needs_integers(new_trial(), names),
        _fixed=fixed_variables(conflict),
        _statements=[(each.family, str(each)) for each in conflict],
    )


def _loosened(
    new_trial: Callable[[], Trial], names: list[str], conflict: list[str]
) -> tuple[float | None, bool]:
    """The least total slack on some requirements, and whether it had to be measured on the conflict alone."""
    for alone in False, True:
        trial = _restricted(new_trial(), conflict if alone else None)
        least = _least_slack(trial, trial.named(set(names)))()
        if least != math.inf:
            return least, alone
    return None, False


def _restricted(trial: Trial, names: list[str] | None) -> Trial:
    if names is not None:
        trial.keep(trial.named(set(names)))
    return trial


def _least_slack(trial: Trial, loosened: list[Requirement], floor: float = 0.0) -> Callable[[], float | None]:
    """A function that solves for it. That returns infinity if no slack helps, and None if it cannot tell."""
    trial.add(Objective(expr=sum(slack for each in loosened for slack in trial.slack(each, floor))))

    def solve() -> float | None:
        try:
            report = trial.solve()
        except InputError:  # a cone that is written with squares is not convex once it has a slack
            return None
        if report.outcome.ending is Ending.INFEASIBLE:
            return math.inf
        return None if report.solution is None else float(report.solution.objective)

    return solve


def _shortfall(new_trial: Callable[[], Trial], name: str, conflict: list[str]) -> Shortfall | None:
    amount, alone = _loosened(new_trial, [name], conflict)
    if amount is None:
        return None
    trial = _restricted(new_trial(), conflict if alone else None)
    (chance,) = trial.named({name})
    probability = chance.owner.component("probability")
    if probability is None:
        return Shortfall(amount)
    asked, solve = value(probability), _least_slack(trial, [chance], -amount)

    def slack_at(log_odds: float) -> float | None:
        probability.set_value(float(expit(log_odds)))
        return solve()

    return Shortfall(amount, asked, _highest_probability(slack_at, asked))


def _highest_probability(slack_at: Callable[[float], float | None], asked: float) -> float | None:
    """Where the least slack, which grows with the probability, passes 0."""
    from scipy.optimize import brentq  # its import is slow

    low, high = logit(min(LEAST_PROBABILITY, asked / 2)), logit(asked)
    least = slack_at(low)
    if least is None or least > 0:
        return None if least is None else 0.0

    def slack_or_nan(log_odds: float) -> float:
        return math.nan if (slack := slack_at(log_odds)) is None else slack

    try:
        return float(expit(brentq(slack_or_nan, low, high, xtol=1e-5)))
    except ValueError:  # a solve was undecided
        return None


def _feasible_at_mean(trial: Trial) -> bool | None:
    if not trial.sets or any(each.mean is None for each in trial.sets):
        return None
    trial.fix_at_mean()
    return trial.feasible()


def _needs_integers(trial: Trial, conflict: list[str]) -> bool:
    return _restricted(trial, conflict).relax_integers() and trial.feasible() is True
