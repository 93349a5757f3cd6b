"""On seeded models, the bounds enclose an independent optimum, the ending is right and the point feasible."""

import numpy as np
import pyomo.environ as pyo
import pytest

from tests.support.generated import Units, as_model, decision, draw, make_infeasible, optimum, risk_values

HIGH = 0.99, 0.999, 0.9999
FAMILIES = {
    "plain": {"terms": 2},
    "high levels": {"levels": HIGH},
    "high levels on a support": {"levels": HIGH, "support": True},
    "singular": {"levels": (0, 0.9, 0.999), "singular": True, "support": True},
    "limits": {"limits": 2, "terms": 0, "support": True},
    "high limits": {"levels": HIGH, "limits": 1, "support": True},
}
BOUND_ERROR, POINT_ERROR = 1e-6, 1e-5  # both far above the oracle's own error


def plain(rng, size):
    return Units()


def shifted(rng, size):
    return Units(shift=rng.choice([-1, 1], size) * 10 ** rng.uniform(5, 6, size))


def rescaled(rng, size):
    measure, money = 10 ** rng.uniform(-4, 5, 2)
    return Units(length=10 ** rng.uniform(-3, 4, size), measure=measure, money=rng.choice([-1, 1]) * money)


def check(instance, best, units, form=None):
    model = as_model(instance, units)
    if form:
        pyo.TransformationFactory(form).apply_to(model)
    results = pyo.SolverFactory("odr_conic" if form else "odr_admm").solve(model)
    lower, upper = sorted(np.array([results.problem.lower_bound, results.problem.upper_bound]) / units.money)
    size = max(1, abs(best))
    assert lower - BOUND_ERROR * size <= best <= upper + BOUND_ERROR * size, units
    assert pyo.check_optimal_termination(results), (units, results.solver.message)
    assert upper - lower <= 1.01e-4 * size, units

    x = decision(model, units)
    excess = np.r_[instance.lower - x, x - instance.upper, instance.rows @ x - instance.limits]
    assert excess.max() <= POINT_ERROR, units
    cost = instance.cost @ x
    for risk, value in zip(instance.risks, risk_values(instance.risks, x), strict=True):
        if risk.limit is None:
            cost += value
        else:
            assert value <= risk.limit + POINT_ERROR * max(1, abs(risk.limit)), units
    assert cost <= upper + BOUND_ERROR * size, units


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("family", FAMILIES)
def test_the_answer_is_right_in_any_units(family, seed):
    rng = np.random.default_rng([seed, *family.encode()])
    instance = draw(rng, **FAMILIES[family])
    best, size = optimum(instance), len(instance.cost)
    for units in plain, shifted, rescaled:
        check(instance, best, units(rng, size))
    check(instance, best, (shifted, rescaled)[seed % 2](rng, size), "dro.full_sdp")


@pytest.mark.parametrize(("seed", "units"), [(0, plain), (1, shifted), (2, rescaled)])
def test_many_small_terms(seed, units):
    rng = np.random.default_rng(seed)
    instance = draw(rng, terms=20, limits=3, entries=2, support=True)
    check(instance, optimum(instance), units(rng, len(instance.cost)))


@pytest.mark.parametrize("seed", range(8))
def test_a_limit_just_out_of_reach_is_infeasible(seed):
    rng = np.random.default_rng(seed)
    instance = draw(rng, levels=(0, 0.9, *HIGH), limits=1, support=True, singular=seed % 2)
    make_infeasible(instance, margin=1e-2)
    for units in plain, shifted, rescaled:
        model = as_model(instance, units(rng, len(instance.cost)))
        results = pyo.SolverFactory("odr_admm").solve(model)
        assert results.solver.termination_condition == "infeasible", units.__name__
        assert model.x[0].value is None


@pytest.mark.parametrize(("seed", "units"), [(0, plain), (1, shifted), (2, rescaled)])
def test_a_free_gain_is_unbounded(seed, units):
    rng = np.random.default_rng(seed)
    instance = draw(rng, levels=HIGH, limits=1)
    instance.cost[0], instance.upper[0], instance.rows[:, 0] = -1, np.inf, -1
    for risk in instance.risks:
        risk.pieces[:, :, 1] = 0
    results = pyo.SolverFactory("odr_admm").solve(as_model(instance, units(rng, len(instance.cost))))
    assert results.solver.termination_condition == "unbounded"
