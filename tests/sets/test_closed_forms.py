"""Each set against what is known of it in closed form."""

import math

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from tests.support.portfolio import assert_encloses, solved
from tests.support.sets import Case, cvar, least

MEAN, DEVIATION, WEIGHTS = np.array([1.0, -2.0, 30.0]), np.array([0.5, 2.0, 4.0]), np.array([2.0, -1.0, 0.25])
SAMPLES = np.random.default_rng(0).normal(MEAN, DEVIATION, (23, 3))
DUAL_NORMS = [(1, math.inf), (2, 2), (math.inf, 1)]


def holding(knowledge):
    m = pyo.ConcreteModel()
    m.set = knowledge
    return m, np.array(list(m.set.xi.values()), object)


def assert_worst(m, term, expected):
    """By evaluation, and by both bounds of a solve."""
    m.term = term
    worst = term.worst_case()
    assert worst.lower - 1e-6 * abs(expected) <= expected <= worst.upper + 1e-6 * abs(expected)
    assert worst.upper - worst.lower <= 1e-4 * abs(expected)  # 0, except for a sum of many maxima
    m.x = pyo.Var(bounds=(0, 1))
    m.total = pyo.Objective(expr=term.expr + m.x)
    assert_encloses(solved(m), expected)
    assert pyo.value(term.expr) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("tail", [0.5, 0.05, 1e-4])
def test_variances_add_up_in_a_cvar(tail):
    m, xi = holding(odr.MomentSet(mean=MEAN, variance=DEVIATION**2))
    expected = WEIGHTS @ MEAN + math.sqrt((1 - tail) / tail) * np.abs(WEIGHTS) @ DEVIATION
    assert_worst(m, odr.WorstCaseCVaR(loss=WEIGHTS @ xi, level=1 - tail), expected)


def test_the_gammas_apply_to_each_entry():
    m, xi = holding(odr.MomentSet(mean=MEAN, variance=DEVIATION**2, gamma1=0.25, gamma2=2))
    expected = WEIGHTS @ MEAN + 0.5 * np.abs(WEIGHTS) @ DEVIATION
    assert_worst(m, odr.WorstCaseExpectation(cost=WEIGHTS @ xi), expected)


@pytest.mark.parametrize("size", [1, 3, 15])
def test_a_sum_of_shortages_is_the_sum_of_scarfs_bounds(size):
    mean, deviation, stock = np.random.default_rng(size).uniform(
        [[50], [5], [40]], [[90], [20], [99]], (3, size)
    )
    m, xi = holding(odr.MomentSet(mean=mean, variance=deviation**2))
    shortage = sum(odr.maximum(each, 0) for each in xi - stock)
    expected = (mean - stock + np.hypot(mean - stock, deviation)).sum() / 2
    assert_worst(m, odr.WorstCaseExpectation(cost=shortage), expected)


@pytest.mark.parametrize("kind", ["variance", "mean", "range"])
def test_tiered_costs_split_by_entry(kind):
    """Each of 14 products has its own program in CVXPY."""
    case, rng = Case(0, kind, "box", units=False, entries=1), np.random.default_rng(1)
    case.gamma1, case.gamma2 = 0.1, 1.5
    low, high, variance, rate = rng.uniform([[-2], [1], [0.2], [-3]], [[-1], [4], [1], [1]], (4, 14))
    moments = odr.MomentSet(mean=0 * low, variance=variance, gamma1=0.1, gamma2=1.5, bounds=(low, high))
    ranges = odr.UncertaintySet(bounds=(low, high), mean=0 * low if kind == "mean" else None)
    m, xi = holding(moments if kind == "variance" else ranges)
    m.x = pyo.Var(range(14), bounds=(-1, 1))
    costs = (odr.maximum(xi[j] - x, 0) * 3 + abs(xi[j] - x - 1) + x + rate[j] * xi[j] for j, x in m.x.items())
    m.term = odr.WorstCaseExpectation(cost=sum(costs))
    m.total = pyo.Objective(expr=m.term.expr)
    optimum, x = 0, cp.Variable(bounds=[-1, 1])
    for j in m.x:
        case.low, case.high, case.variance = low[j : j + 1], high[j : j + 1], variance[j : j + 1]
        pieces = [(x - a * x - b * (x + 1), np.array([a + b + rate[j]])) for a in (0, 3) for b in (-1, 1)]
        value, rows = case.worst(pieces)
        optimum += least(cp.Problem(cp.Minimize(value), rows))
    assert_encloses(solved(m), optimum)


def test_the_worst_outcome_in_a_box_is_a_corner():
    m, xi = holding(odr.UncertaintySet(bounds=(MEAN - DEVIATION, MEAN + DEVIATION)))
    assert_worst(m, odr.WorstCaseCVaR(loss=WEIGHTS @ xi), WEIGHTS @ MEAN + np.abs(WEIGHTS) @ DEVIATION)
    worst = m.term.worst_case()
    assert worst.weights @ worst.atoms == pytest.approx(MEAN + np.sign(WEIGHTS) * DEVIATION)


@pytest.mark.parametrize("root", [False, True])
def test_a_ball_adds_its_radius_times_the_norm(root):
    m, xi = holding(odr.UncertaintySet(over=range(3)))
    square = ((xi - MEAN) ** 2).sum()
    m.set.support.add(pyo.sqrt(square) <= 3 if root else square <= 9)
    assert_worst(m, odr.WorstCaseExpectation(cost=WEIGHTS @ xi), WEIGHTS @ MEAN + 3 * np.linalg.norm(WEIGHTS))


def test_an_ellipsoid_adds_the_norm_of_its_inverse():
    matrix = np.array([[2, 0.5, -1], [0.5, 1, 0], [-1, 0, 3]])
    m, xi = holding(odr.UncertaintySet(over=range(3)))
    m.set.support.add((xi - MEAN) @ matrix @ (xi - MEAN) <= 1)
    expected = WEIGHTS @ MEAN + math.sqrt(WEIGHTS @ np.linalg.solve(matrix, WEIGHTS))
    assert_worst(m, odr.WorstCaseExpectation(cost=WEIGHTS @ xi), expected)


@pytest.mark.parametrize("speck", [0, 1e-17, 1e-14, 1e-12, 1e-10])
def test_a_robust_row_on_a_ball_that_rounding_has_moved(speck):
    m, xi = holding(odr.UncertaintySet(mean=np.array([6, -3, -6]) * speck))
    m.set.support.add(xi @ xi <= 1)
    m.x = pyo.Var(range(2), bounds=(-3, 3))
    m.limit = odr.RobustConstraint(expr=(1 + 0.5 * xi[0]) * m.x[0] + (1 - 0.5 * xi[1]) * m.x[1] <= 2)
    m.total = pyo.Objective(expr=-m.x[0] - m.x[1])
    assert_encloses(solved(m), -4 / (2 + 0.5 * math.sqrt(2)))


POINTS = {
    "bounds": lambda m, z: m.set.update(bounds=(MEAN, MEAN)),
    "budget": lambda m, z: m.set.support.add(sum(map(abs, z)) <= 0),
    "ball": lambda m, z: m.set.support.add(z @ z <= 0),
}
AROUND_THE_MEAN = {
    "range": lambda: odr.UncertaintySet(bounds=(MEAN - 1, MEAN + 2)),
    "mean": lambda: odr.UncertaintySet(mean=MEAN),
    "variance": lambda: odr.MomentSet(mean=MEAN, variance=1),
    "covariance": lambda: odr.MomentSet(mean=MEAN, covariance=np.eye(3)),
    "wasserstein": lambda: odr.WassersteinSet([MEAN, MEAN], radius=1),
}


@pytest.mark.parametrize("support", POINTS)
@pytest.mark.parametrize("kind", AROUND_THE_MEAN)
def test_a_support_of_one_point_gives_the_nominal_problem(kind, support):
    m, xi = holding(AROUND_THE_MEAN[kind]())
    POINTS[support](m, (xi - MEAN) / (0.3 * DEVIATION))
    m.x = pyo.Var(bounds=(-10, 10))
    m.limit = odr.RobustConstraint(expr=m.x * (WEIGHTS @ xi) <= 23)
    m.risk = odr.WorstCaseCVaR(loss=m.x * xi[1])
    m.total = pyo.Objective(expr=m.risk.expr)
    assert_encloses(solved(m), -4)


def test_a_range_and_a_mean_give_edmundson_and_madanskys_bound():
    m, xi = holding(odr.UncertaintySet(bounds=(10, 50), mean=[20, 40]))
    cost = odr.maximum(xi[0] - 30, 0) + abs(xi[1] - 35)
    assert_worst(m, odr.WorstCaseExpectation(cost=cost), 0.25 * 20 + 0.25 * 25 + 0.75 * 15)


def test_bertsimas_and_sims_portfolio():
    """The figure is the one in RSOME's manual."""
    ranks = np.arange(1, 151)
    m, z = holding(odr.UncertaintySet(over=range(150), bounds=(-1, 1)))
    m.set.support.add(sum(map(abs, z)) <= 5)
    m.w = pyo.Var(range(150), bounds=(0, None))
    m.whole = pyo.Constraint(expr=sum(m.w.values()) == 1)
    returns = 1.15 + 0.05 * ranks / 150 + 0.05 / 450 * np.sqrt(2 * ranks * 150 * 151) * z
    m.worst = odr.WorstCaseExpectation(reward=sum(returns[i] * m.w[i] for i in m.w))
    m.total = pyo.Objective(expr=m.worst.expr, sense=pyo.maximize)
    results = solved(m)
    assert round(results.problem.lower_bound, 4) == round(results.problem.upper_bound, 4) == 1.1709


@pytest.mark.parametrize("radius", [0, 0.3])
@pytest.mark.parametrize("norm, dual", DUAL_NORMS)
def test_a_wasserstein_cvar_is_that_of_the_samples_and_a_norm(norm, dual, radius):
    m, xi = holding(odr.WassersteinSet(SAMPLES, radius=radius, norm=norm))
    expected = cvar(SAMPLES @ WEIGHTS, 0.1) + radius * np.linalg.norm(WEIGHTS, dual) / 0.1
    assert_worst(m, odr.WorstCaseCVaR(loss=WEIGHTS @ xi, level=0.9), expected)


@pytest.mark.parametrize("norm, dual", DUAL_NORMS)
def test_the_steepest_piece_counts_though_no_sample_is_on_it(norm, dual):
    m, xi = holding(odr.WassersteinSet(SAMPLES, radius=0.3, norm=norm))
    average = np.maximum(SAMPLES[:, 0], SAMPLES[:, 1] + 3).mean()
    term = odr.WorstCaseExpectation(max_of=[xi[0], xi[1] + 3, WEIGHTS @ xi - 50])
    assert_worst(m, term, average + 0.3 * np.linalg.norm(WEIGHTS, dual))


@pytest.mark.parametrize("norm", [1, 2, math.inf])
def test_a_wide_wasserstein_set_is_its_support(norm):
    m, xi = holding(odr.WassersteinSet(SAMPLES, radius=1000, norm=norm, bounds=(-10, 50)))
    assert_worst(m, odr.WorstCaseExpectation(cost=WEIGHTS @ xi), 2 * 50 + 10 + 0.25 * 50)
