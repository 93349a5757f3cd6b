"""Integer problems against enumeration, closed forms and published figures."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from pyomo_odr.backends import Status
from pyomo_odr.core.methods.integer import method as integer_method
from pyomo_odr.core.methods.integer.milp import MilpSolution
from pyomo_odr.core.outcome import Ending
from pyomo_odr.core.runtime.run import Options
from pyomo_odr.core.solve import solve_declared
from tests.support import oracle
from tests.support.cases import Ambiguity, Case, Risk, as_problem
from tests.support.integers import (
    Curved,
    assert_proven,
    best_pair,
    example2,
    few_assets,
    market,
    random_curved,
)

PORT1 = Path(__file__).parents[4] / "shared" / "data" / "port1.txt"
SHAPES = [
    ("objective", "box"),
    ("objective", "none"),
    ("objective shared", "none"),
    ("objective shared", "rows"),
    ("objective shared", "edge"),
    ("objective quadratic free", "one-sided"),
    ("limit", "box"),
    ("limit limit shared", "none"),
    ("objective limit pure", "rows"),
    ("objective limit shared pure", "box"),
    ("objective limit quadratic norm matrix", "none"),
    ("norm", "none"),
    ("matrix", "none"),
    ("quadratic", "none"),
    ("quadratic norm matrix free", "none"),
    ("pure norm matrix", "none"),
    ("pure", "none"),
]


def solve(case, **options):
    return solve_declared(
        case.problem() if isinstance(case, Curved) else as_problem(case), Options(**options)
    )


@pytest.fixture(params=["together", "cuts alone", "branching alone"])
def method(request, monkeypatch):
    """Options under which one method has to give the whole proof."""
    if request.param == "together":
        return {}
    nodes = 0 if request.param == "cuts alone" else np.inf
    monkeypatch.setattr(integer_method, "_share_of_tree", lambda *_: nodes)
    return {"milp": lambda _: MilpSolution(Status.LIMIT)} if nodes else {}


@pytest.fixture(scope="module", params=list(enumerate(SHAPES)), ids=lambda each: ", ".join(each[1]))
def enumerated(request):
    seed, (features, support) = request.param
    curved = random_curved(seed, features, support)
    assignments = itertools.product((0, 1), (0, 1), (-1, 0, 1))
    return curved, {assignment: curved.value_at(assignment) for assignment in assignments}


def test_random_models_match_enumeration(enumerated, method):
    curved, values = enumerated
    outcome = solve(curved, rel_gap=1e-6, **method)
    assert_proven(outcome, min(values.values()), rel_gap=1e-6)
    assert values[tuple(outcome.point[:3])] == min(values.values())
    for index, risk in enumerate(curved.case.risks):
        if risk.limit is not None:
            value = oracle.risk_value(risk, outcome.point[: curved.case.size])
            assert value <= outcome.point[curved.case.size + index] + 1e-6 <= risk.limit + 2e-6


def test_example_2_of_the_paper(method):
    outcome = solve(example2(), **method)
    assert_proven(outcome, 5.988169)
    assert outcome.point[1] == pytest.approx(1)


@pytest.mark.parametrize("big", [1, 1e3, 1e7])
def test_a_large_big_m_lets_nothing_leak(big):
    returns = market(8)
    outcome = solve(few_assets(returns, 2, big))
    assert_proven(outcome, best_pair(returns))
    assert np.count_nonzero(outcome.point[:8]) == 2


@pytest.mark.parametrize(("gamma1", "gamma2"), [(0, 1), (0.02, 1.5), (0.5, 1.5), (3, 1.5)])
def test_cvar_in_each_regime_of_its_closed_form(gamma1, gamma2, method):
    returns = replace(market(5), gamma1=gamma1, gamma2=gamma2)
    assert_proven(solve(few_assets(returns, 2), **method), best_pair(returns))


@pytest.mark.parametrize("change", ["bound", "row", "cost"])
def test_a_threshold_that_is_not_free_is_no_cvar(change):
    case = few_assets(market(3), 1)
    if change == "bound":
        case.upper[3] = 0.01
    elif change == "row":
        case = replace(case, inequalities=[*case.inequalities.toarray(), [0, 0, 0, -1, 0, 0, 0, 0.01]])
    else:
        case.cost[3] = -0.5
    assert_proven(solve(case), min(map(Curved(case).value_at, np.eye(3))))


def test_a_support_that_binds(method):
    returns = replace(market(4, reach=3.0), gamma1=0.05)
    pairs = itertools.combinations(range(4), 2)
    values = [Curved(few_assets(returns, 2)).value_at(np.isin(range(4), pair)) for pair in pairs]
    assert min(values) < 0.9 * best_pair(returns)
    assert_proven(solve(few_assets(returns, 2), **method), min(values))


def test_a_support_leaves_the_norm_split(monkeypatch):
    """With cuts from whole distributions only, this takes dozens of MILPs."""
    monkeypatch.setattr(integer_method, "_share_of_tree", lambda *_: 0)
    outcome = solve(few_assets(market(12, reach=4.0), 2), max_iterations=8)
    assert outcome.ending is Ending.OPTIMAL


@pytest.mark.parametrize("scale", [1, 1e3, 1e6, 1e7])
def test_an_order_without_an_upper_bound_in_any_magnitude(scale):
    """Scarf's newsvendor, who buys at 2 and sells at 3."""
    mean, deviation = 10.3 * scale, 3 * scale
    slopes = [np.zeros((1, 2)), np.array([[0, -3.0]])]
    risk = Risk(Ambiguity([mean], [[deviation**2]]), np.array([[-1.0, 0], [2, 0]]), slopes)
    orders = np.floor(mean - deviation * 2**0.5 / 4) + np.arange(2)
    costs = -orders + 1.5 * (orders - mean + np.hypot(orders - mean, deviation))
    outcome = solve(Case([risk], [0], integer=[0]))
    assert_proven(outcome, costs.min())
    assert outcome.point[0] % 1 == 0


def test_free_integers_far_from_the_origin(method):
    """(x − 1000.4)² + (x + y + 7.3)²."""
    root, shift = np.array([[1.0, 0], [1, 1]]), np.array([-1000.4, 7.3])
    curved = Curved(Case([], [-np.inf] * 2, cost=2 * shift @ root, integer=[0, 1]), 2 * root.T @ root)
    problem = replace(curved.problem(), offset=shift @ shift)
    outcome = solve_declared(problem, Options(rel_gap=0.1, **method))
    assert_proven(outcome, 0.25, rel_gap=0.1)
    assert outcome.point.tolist() == [1000, -1007]


@pytest.mark.parametrize("gamma2", [0.0, 1.5])
def test_a_term_on_part_of_its_set(gamma2):
    returns = replace(market(7), gamma2=gamma2)
    case = few_assets(returns, 2)
    case.upper[[0, 3]] = 0
    for slope in case.risks[0].slopes:
        slope[[0, 3]] = 0
    kept = [1, 2, 4, 5, 6]
    part = Ambiguity(returns.mean[kept], returns.covariance[np.ix_(kept, kept)], gamma2=gamma2)
    assert_proven(solve(case), best_pair(part))


@pytest.mark.skipif(not PORT1.exists(), reason="needs OR-Library's port1.txt")
@pytest.mark.parametrize(("most", "optimum"), [(3, 0.113845), (5, 0.109083)])
def test_few_assets_of_the_or_library(most, optimum):
    numbers = np.array(PORT1.read_text().split(), float)
    mean, deviation = numbers[1:63].reshape(31, 2).T
    correlation = np.eye(31)
    for row, column, value in numbers[63:].reshape(-1, 3):
        correlation[int(row) - 1, int(column) - 1] = correlation[int(column) - 1, int(row) - 1] = value
    outcome = solve(few_assets(Ambiguity(mean, correlation * np.outer(deviation, deviation)), most))
    assert_proven(outcome, optimum, error=5e-7)
    assert np.count_nonzero(outcome.point[:31]) == most


def ball(size, radius):
    """Whole points within a radius of (½, …, ½)."""
    rows = np.vstack([np.eye(1, size + 1, size) * radius, np.c_[np.eye(size), np.full(size, -0.5)]])
    return Curved(Case([], [-np.inf] * size, cost=np.ones(size), integer=list(range(size))), norms=[rows])


def risk_limit_between_integers():
    """sup E|x − ½ − ξ| is 0.1 at x = ½, and over 0.5 at any whole x."""
    slopes = [np.array([[0, -1.0]]), np.array([[0, 1.0]])]
    risk = Risk(
        Ambiguity([0], [[0.01]], low=[-1], high=[1]), np.array([[1, -0.5], [-1, 0.5]]), slopes, 0, 0.3
    )
    return Case([risk], [-np.inf], cost=[1], integer=[0])


FREE = [-np.inf, -np.inf]
INFEASIBLE = {
    "bounds": Case([], [0.2], [0.8], integer=[0]),
    "relaxation": Case([], [0], [1], inequalities=[[1, -2]], integer=[0]),
    "parity": Case([], [0, 0], [9, 9], equalities=[[2, -2, -1]], integer=[0, 1]),
    "cone": ball(4, 0.95),
    "term": risk_limit_between_integers(),
    "despite a ray": Case([], FREE, cost=[1, 0], inequalities=[[0, 1, -0.3], [0, -1, 0.6]], integer=[1]),
}


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible(name):
    outcome = solve(INFEASIBLE[name])
    assert (outcome.ending, outcome.lower, outcome.point) == (Ending.INFEASIBLE, np.inf, None)


def unbounded_term(support):
    """The worst mean of x·ξ falls without limit."""
    ambiguity = Ambiguity([-1], [[1]], 0.25, 1, low=[-3] if support else None)
    return Case([Risk(ambiguity, np.zeros((1, 2)), [np.array([[1.0, 0]])])], [0], integer=[0])


UNBOUNDED = {
    "integer": Case([], FREE, cost=[1, 0], inequalities=[[-1, 1, 0]], integer=[0, 1]),
    "continuous": Case([], [-np.inf, 0], [np.inf, 1], cost=[1, 1], integer=[1]),
    "cone": Curved(
        Case([], FREE, cost=[-1, 0], integer=[0, 1]), norms=[np.array([[1.0, 0, 0], [0, 1, 0.5]])]
    ),
    "term": unbounded_term(support=False),
    "term with a support": unbounded_term(support=True),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name):
    outcome = solve(UNBOUNDED[name])
    assert (outcome.ending, outcome.upper, outcome.point) == (Ending.UNBOUNDED, -np.inf, None)


def test_an_optimum_of_zero(method):
    assert_proven(solve(ball(3, 0.9), **method), 0.0)
