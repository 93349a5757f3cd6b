"""Both bounds on a second stage, whether its pieces are listed or not."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_odr as odr
from benchmarks.recourse import KNOWN, appointments, farmer, items, network
from tests.support.stages import assert_refused, scarf
from tests.support.two_stage import brute_force, check, draw, faults, on_another_set, stopped


def bounds(model, **options):
    results = pyo.SolverFactory("odr_admm").solve(model, **options)
    return results.problem.lower_bound, results.problem.upper_bound


@pytest.mark.parametrize("other_sets", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_generated_models_agree_with_brute_force(seed, other_sets):
    assert check(seed, other_sets) == []


def test_a_costly_rounding_error_does_not_keep_the_gap_open():
    assert check(215, other_sets=True) == []


@pytest.mark.parametrize("by_user", [False, True])
def test_an_early_end_keeps_both_bounds_true(by_user):
    case = on_another_set(draw(5))
    exact = brute_force(case)
    for after in 0, 4, 15:
        assert faults(case, exact, False, False, stopped(after, by_user)) == []


@pytest.mark.parametrize("by_user, ending", [(False, "maxTimeLimit"), (True, "userInterrupt")])
def test_an_early_end_keeps_a_safe_decision(by_user, ending):
    m = network(10, 0).model()
    with stopped(12, by_user):
        results = pyo.SolverFactory("odr_admm").solve(m)
    assert results.solver.termination_condition == ending
    assert KNOWN["network(10)"][0] <= results.problem.upper_bound < np.inf
    assert pyo.value(m.cost) == pytest.approx(results.problem.upper_bound)


@pytest.mark.parametrize(
    "name, declare",
    [
        ("farmer", farmer),
        ("items(5)", lambda: items(5, 0).model(as_maxima=True)),
        ("network(4)", lambda: network(4, 0).model()),
        ("appointments(5), boxed", lambda: replace(appointments(5, 0), boxed=True).model()),
    ],
)
def test_a_small_stage_is_exact(name, declare):
    lower, upper = bounds(declare())
    exact = KNOWN[name][0]
    assert lower - 2e-6 * abs(exact) <= exact <= upper + 2e-6 * abs(exact)
    assert upper - lower <= 1e-4 * abs(exact)


def test_a_large_stage_has_a_narrow_gap():
    (lower, upper), (low, high) = bounds(network(10, 0).model()), KNOWN["network(10)"]
    assert 0.99 * low <= lower <= high and low <= upper <= 1.002 * high


def test_many_shortages_come_close_to_scarfs_bound():
    """Uncorrelated entries can each take Scarf's two points, independently."""
    case = items(60, 0)
    variances = case.covariance.diagonal()
    m = replace(case, covariance=np.diag(variances)).model(as_maxima=True)
    for i, order in enumerate(1.02 * case.mean):
        m.x[i].fix(order)
    exact = 1.02 * case.now @ case.mean + case.later @ scarf(1.02 * case.mean, case.mean, variances)
    lower, upper = bounds(m)
    assert 0.99 * exact <= lower <= exact <= upper <= 1.0001 * exact


def test_a_rule_follows_the_absolute_values_of_a_budget():
    """At most three demands rise, so the loss is the three largest shortages: a linear program."""
    case, size = items(20, 0), 20
    reach, each = 0.4 * case.mean, np.eye(size)
    m = case.model(True, odr.UncertaintySet(bounds=(case.mean - reach, case.mean + reach)))
    m.outlook.support.add(sum(abs(m.outlook.xi[i] - case.mean[i]) / reach[i] for i in range(size)) <= 3)
    # The variables are the orders, the shortages at the mean, their excesses over a level, and that level.
    at_mean = np.c_[-each, -each, 0 * each, np.zeros(size)]
    risen = np.c_[-case.later * each, -case.later * each, -each, -np.ones(size)]
    exact = linprog(
        np.r_[case.now, case.later, np.ones(size), 3],
        np.vstack([at_mean, risen, np.pad(case.limits, ((0, 0), (0, 2 * size + 1)))]),
        np.r_[-case.mean, -case.later * (case.mean + reach), case.budgets],
    ).fun
    lower, upper = bounds(m)
    assert 0.995 * exact <= lower <= exact <= upper <= 1.001 * exact


def test_a_wide_ball_changes_little():
    case = network(10, 0)
    m, deviations = case.model(), np.sqrt(case.covariance.diagonal())
    m.outlook.support.add(sum(((m.outlook.xi[i] - case.mean[i]) / deviations[i]) ** 2 for i in m.x) <= 400)
    (lower, upper), (low, high) = bounds(m), KNOWN["network(10)"]
    assert 0.99 * low <= lower <= upper <= 1.002 * high


def test_whole_orders_cost_little_more_than_fractional_ones():
    case = network(8, 0)
    m = case.model(outlook=odr.MomentSet(mean=case.mean, variance=case.covariance.diagonal()))
    low, high = bounds(m)
    m.x.domain = pyo.NonNegativeIntegers
    lower, upper = bounds(m)
    assert 0.99 * low <= lower <= upper <= 1.005 * high
    assert all(order.value == round(order.value) for order in m.x.values())


def test_a_stage_too_large_for_memory_is_refused():
    m = network(15, 0).model()
    assert_refused(m, "second stage of 'later'.*memory_limit", lambda m: bounds(m, memory_limit=1e-5))
