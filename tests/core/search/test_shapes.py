"""Each method against the full SDP, on small random models of every degenerate shape."""

import functools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from tests.support import cases, oracle


def edited(change, **shape):
    def make(seed):
        case = cases.random_case(seed, **shape)
        change(case, case.risks[0])
        return case

    return make


def without_xi(case, risk):
    risk.slopes[0] = 0 * risk.slopes[0]


def duplicated(case, risk):
    risk.slopes[1], risk.levels[1] = risk.slopes[0], risk.levels[0]


def one_slope(case, risk):
    risk.slopes = [multiple * risk.slopes[0] for multiple in np.linspace(-1, 2, len(risk.slopes))]


def constant_slopes(case, risk):
    for slope in risk.slopes:
        slope[:, :-1] = 0


def optimum_zero(case, risk):
    """The pieces are ±f(x) with f linear, so the cost is at least 0, and 0 at x = 0."""
    case.cost[:] = risk.levels[0, -1] = risk.slopes[0][:, -1] = 0
    risk.levels[1], risk.slopes[1] = -risk.levels[0], -risk.slopes[0]


def constant_entry(case, risk):
    risk.ambiguity.covariance[0] = risk.ambiguity.covariance[:, 0] = 0


def redundant_rows(case, risk):
    row = [*np.arange(case.size), 0.3]
    case.equalities = cases.Case([], case.lower, equalities=[row, row]).equalities


def loose_bounds(case, risk):
    case.lower[0], case.upper[1], case.cost[:2] = -1e9, 1e9, 0


def limited(seed):
    """Three terms on two sets: in the objective, in a binding constraint, and in both with slack."""
    case, rng = cases.random_case(seed), np.random.default_rng(seed + 100)
    binding = cases.random_risk(rng, cases.random_ambiguity(rng, 4, gamma1=0.0), 2, case.size, weight=0.0)
    binding.limit = oracle.full_sdp(replace(case, cost=None, risks=[replace(binding, weight=1.0)])) + 0.1
    slack = cases.random_risk(rng, case.risks[0].ambiguity, 3, case.size, weight=0.3, limit=100.0)
    return replace(case, risks=[*case.risks, binding, slack])


def short_sales(seed):
    given = cases.random_ambiguity(np.random.default_rng(seed), 6, support="none", gamma1=0.02)
    given.mean *= 0.1
    return cases.cvar_portfolio(given, short_sales=True)


shaped = functools.partial(functools.partial, cases.random_case)
SHAPES = {
    "plain": shaped(),
    "one piece": shaped(pieces=1),
    "one piece at the mean": shaped(pieces=1, gamma1=0.0),
    "more pieces than entries": shaped(size=2, pieces=6),
    "one entry": shaped(size=1, pieces=4, support="rows", gamma1=2.0),
    "no support": shaped(support="none"),
    "one-sided": shaped(support="one-sided"),
    "general rows": shaped(support="rows"),
    "mean on the edge": shaped(support="edge"),
    "mean on the edge and known": shaped(support="edge", gamma1=0.0),
    "known mean": shaped(gamma1=0.0),
    "idle limit on the mean": shaped(gamma1=3.0),
    "no variance": shaped(gamma2=0.0),
    "singular": shaped(size=7, rank=3),
    "a piece with no xi": edited(without_xi),
    "duplicate pieces": edited(duplicated),
    "one slope": edited(one_slope, pieces=5, support="none"),
    "one slope on a box": edited(one_slope, pieces=4),
    "constant slopes": edited(constant_slopes),
    "an optimum of 0": edited(optimum_zero, pieces=2),
    "a constant entry": edited(constant_entry),
    "redundant rows": edited(redundant_rows),
    "several terms": limited,
    "short sales": short_sales,
}


@functools.cache
def known(shape, seed):
    case = SHAPES[shape](seed)
    return case, oracle.full_sdp(case)


def assert_encloses(results, optimum, unit=1.0):
    pyo.assert_optimal_termination(results)
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    oracle_error = 1e-7 * max(unit, abs(optimum))
    assert lower <= upper and lower - oracle_error <= optimum <= upper + oracle_error
    assert upper - lower <= max(1e-4 * abs(upper), 1e-6 * unit)
    for step in results.solver.history:
        assert step["lower"] - oracle_error <= optimum <= step["upper"] + oracle_error


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_bounds_enclose_the_full_sdp_and_the_point_earns_its_own(solve, shape, seed):
    case, optimum = known(shape, seed)
    model = cases.as_model(case)
    results = solve(model)
    assert_encloses(results, optimum)

    x = np.array([variable.value for variable in model.x.values()])
    assert (case.lower <= x).all() and (x <= case.upper).all()
    assert np.abs(case.equalities @ [*x, 1]).max(initial=0) < 1e-7
    assert (case.inequalities @ [*x, 1]).min(initial=0) > -1e-7
    total = case.cost @ x
    for index, risk in enumerate(case.risks):
        value = oracle.risk_value(risk, x)
        total += risk.weight * value
        assert risk.limit is None or value <= risk.limit + 1e-6
        found = model.component(f"risk{index}").worst_case()
        oracle.assert_in_set(risk.ambiguity, found.weights, found.atoms)
        assert found.value == pytest.approx(value, rel=2e-6, abs=2e-6)
        assert oracle.expected_cost(risk, x, found.weights, found.atoms) == pytest.approx(
            value, rel=2e-6, abs=2e-6
        )
    assert total <= results.problem.upper_bound + 1e-7 * max(1, abs(total))


@pytest.mark.parametrize(
    "money, entries, variables", [(1e-3, 1, 1), (1e6, 1e6, 1), (1, 1e-3, 1e6), (1e6, 1, 1e-3)]
)
def test_units_do_not_matter(solve, money, entries, variables):
    case, optimum = known("general rows", 1)
    given, risk = case.risks[0].ambiguity, case.risks[0]
    per_unit = np.append(np.full(case.size, 1 / variables), 1.0)
    ambiguity = replace(
        given,
        covariance=given.covariance * entries**2,
        **{name: getattr(given, name) * entries for name in ("mean", "low", "high", "limits")},
    )
    slopes = [slope * per_unit * money / entries for slope in risk.slopes]
    converted = cases.Case(
        [cases.Risk(ambiguity, risk.levels * per_unit * money, slopes)],
        case.lower * variables,
        case.upper * variables,
        case.cost * money / variables,
        inequalities=case.inequalities.toarray() * per_unit,
    )
    assert_encloses(solve(cases.as_model(converted)), optimum * money, money)


def test_bounds_that_are_far_away_do_not_matter(solve):
    case = edited(loose_bounds)(3)
    unbounded = replace(
        case, lower=np.where(case.lower < -1, -np.inf, -1), upper=np.where(case.upper > 1, np.inf, 1)
    )
    assert_encloses(solve(cases.as_model(case)), oracle.full_sdp(unbounded))


@pytest.mark.parametrize("seed", [1, 2])
def test_cones_and_a_quadratic_objective(solve, seed):
    case = cases.random_case(seed)
    model = cases.as_model(case)
    x = model.x
    model.ball = odr.SOCConstraint(vector=list(x.values()), bound=0.4)
    model.wedge = odr.SOCConstraint(vector=[x[0] - 0.1], bound=x[1] + 0.2)
    model.objective.expr += (x[0] - x[2]) ** 2 + 2 * x[3] ** 2

    def extend(z):
        cones = [cp.norm(z) <= 0.4, cp.abs(z[0] - 0.1) <= z[1] + 0.2]
        return cp.square(z[0] - z[2]) + 2 * cp.square(z[3]), cones

    assert_encloses(solve(model), oracle.full_sdp(case, extend))


def test_a_tight_gap_is_met(solve):
    case, optimum = known("plain", 1)
    problem = solve(cases.as_model(case), rel_gap=1e-7).problem
    assert problem.upper_bound - problem.lower_bound <= 1e-7 * abs(problem.upper_bound)
    assert problem.upper_bound == pytest.approx(optimum, rel=2e-7)


def test_a_risk_limit_just_below_the_least_risk_is_infeasible(solve):
    case = cases.random_case(4)
    least = oracle.full_sdp(replace(case, cost=None))
    for margin, expected in (-1e-3, "infeasible"), (1e-3, "optimal"):
        risk = replace(case.risks[0], weight=0.0, limit=least + margin)
        model = cases.as_model(replace(case, risks=[risk]))
        assert solve(model).solver.termination_condition == expected
        assert (model.x[0].value is None) == (expected == "infeasible")


def test_infeasible_rows_are_not_mistaken_for_a_ray(solve):
    case = short_sales(1)
    case.risks[0].ambiguity.mean[0] = 1e3
    model = cases.as_model(case)
    assert solve(model).solver.termination_condition == "unbounded"
    model.spare = pyo.Var(bounds=(0, 1))
    model.impossible = pyo.Constraint(expr=model.spare >= 2)
    assert solve(model).solver.termination_condition == "infeasible"


@pytest.mark.parametrize("ratio, expected", [(0.98, "optimal"), (1.02, "unbounded")])
def test_short_sales_are_unbounded_only_past_the_closed_form(solve, ratio, expected):
    """Among portfolios of no net cost, the best mean per deviation must exceed CVaR's factor."""
    case = short_sales(2)
    given = case.risks[0].ambiguity
    hedges = np.eye(6)[:, 1:] - np.eye(6)[:, :1]
    gains = hedges.T @ given.mean
    best = np.sqrt(gains @ np.linalg.solve(hedges.T @ given.covariance @ hedges, gains))
    given.mean *= ratio * oracle.cvar_factor(0.95, given.gamma1, given.gamma2) / best
    assert solve(cases.as_model(case)).solver.termination_condition == expected


@pytest.mark.parametrize("seed", range(6))
def test_a_mean_on_the_edge_lends_nothing_to_the_lower_bound(solve, seed):
    """With ξ ≥ its known mean, ξ is that mean, however steep the pieces are."""
    given = cases.Ambiguity([1.0], [[1.0]], 0.0, 2.0, low=[1.0])
    risk = cases.random_risk(np.random.default_rng(seed), given, 3, 2)
    for slope, level, steep in zip(risk.slopes, risk.levels, (30.0, -30.0, 0.0), strict=True):
        slope[0, -1] += steep
        level[-1] -= steep
    case = cases.Case([risk], -np.ones(2), np.ones(2))
    certain = oracle.full_sdp(replace(case, risks=[replace(risk, ambiguity=replace(given, gamma2=0.0))]))
    assert_encloses(solve(cases.as_model(case)), certain)
