"""maximum, minimum and abs: as expressions, in ordinary rows, and in terms."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from pyomo_odr.bridge.extract import extract
from pyomo_odr.transforms.maxima import lift_maxima
from tests.support import cases, oracle
from tests.support.portfolio import FUELS, assert_encloses, least_cvar, shares, solved
from tests.support.real_solvers import needs
from tests.support.stages import assert_refused, scarf, shop


def test_the_forms_of_the_arguments():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], initialize={1: 3, 2: -4})
    m.p = pyo.Param(mutable=True, initialize=5)
    assert odr.maximum(1, 2.5) == 2.5 and odr.minimum([1, 2.5]) == 1
    assert pyo.value(odr.maximum(m.x)) == 3 and pyo.value(odr.minimum(2 * x for x in m.x.values())) == -8
    assert odr.minimum(m.x[1], math.inf) is m.x[1]
    m.capped = pyo.Var(bounds=(0, odr.maximum(m.p, 1)))
    m.p = -2
    assert m.capped.ub == 1
    for arguments in (), ([],), (m.x, 0), ("a", 1), (m.x[1] >= 0, 1), (math.nan, m.p):
        with pytest.raises(odr.ODRError, match=r"odr\.maximum"):
            odr.maximum(*arguments)


def plane():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-10, 10)), pyo.Var(bounds=(-10, 10))
    m.weight = pyo.Param(mutable=True, initialize=2)
    m.rate, m.gap = pyo.Expression(expr=m.weight / 2), pyo.Expression(expr=abs(m.x - 3))
    return m


ORDINARY = [
    (lambda m: abs(m.x - 3) + m.weight * abs(m.x + 1), None, 4),
    (lambda m: m.gap + m.rate * m.gap - m.x, None, -3),
    (lambda m: -m.x - 2 * m.y, lambda m: abs(m.x) + abs(m.y - 1) <= 2, -6),
    (lambda m: m.x + m.y, lambda m: odr.minimum(m.x, 2 * m.y) >= 3, 4.5),
    (lambda m: odr.maximum(abs(m.x - 1), -odr.minimum(m.x - 5, m.y)) / 2, None, 1),
    (lambda m: odr.maximum(m.x**2, 2 - m.x), None, 1),
]


@pytest.mark.parametrize("objective, row, optimum", ORDINARY)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_in_an_objective_or_a_constraint(objective, row, optimum, sense):
    m = plane()
    m.objective = pyo.Objective(expr=sense * objective(m), sense=sense)
    m.row = pyo.Constraint(expr=row(m) if row else m.x <= 10)
    assert_encloses(solved(m), sense * optimum)
    assert pyo.value(m.objective) == pytest.approx(sense * optimum, rel=1e-4)


@pytest.mark.parametrize("objective, row, optimum", ORDINARY[:-1])
def test_lifted_for_a_linear_solver(objective, row, optimum):
    m = plane()
    m.objective = pyo.Objective(expr=objective(m))
    m.row = pyo.Constraint(expr=row(m) if row else m.x <= 10)
    m.lifted = pyo.Block()
    lift_maxima(m, m.lifted)
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.objective) == pytest.approx(optimum)


@pytest.mark.parametrize("name", ["dro.socp", "dro.nlp"])
@needs("ipopt")
def test_a_turnover_limit_after_a_rewrite(name):
    m = least_cvar()
    m.turnover = pyo.Constraint(expr=sum(abs(m.x[i] - 1 / 3) for i in FUELS) <= 0.2)
    plain = pyo.TransformationFactory(name).create_using(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(plain))
    assert_encloses(solved(m), pyo.value(plain.objective), slack=1e-5)
    assert abs(shares(plain) - 1 / 3).sum() == pytest.approx(0.2, abs=1e-5)


def test_a_turnover_limit_is_the_one_written_by_hand_and_has_its_dual():
    held = dict(zip(FUELS, [0.2, 0.3, 0.5], strict=True))
    m, by_hand = least_cvar(), least_cvar()
    m.turnover = pyo.Constraint(expr=sum(abs(m.x[i] - held[i]) for i in FUELS) <= 0.2)
    by_hand.move = pyo.Var(FUELS)
    by_hand.sides = pyo.Constraint(FUELS, [1, -1], rule=lambda m, i, s: s * (m.x[i] - held[i]) <= m.move[i])
    by_hand.turnover = pyo.Constraint(expr=sum(by_hand.move.values()) <= 0.2)
    for model in m, by_hand:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        solved(model, rel_gap=1e-7)
    assert shares(m) == pytest.approx(shares(by_hand), abs=1e-4)
    assert m.dual[m.turnover] == pytest.approx(by_hand.dual[by_hand.turnover], rel=1e-3)
    assert m.dual[m.turnover] < -0.1


def test_the_larger_of_two_terms():
    m = shop()
    m.short = odr.WorstCaseExpectation(cost=odr.maximum(m.demand.xi[0] - m.x, 0))
    m.left = odr.WorstCaseExpectation(cost=odr.maximum(m.x - m.demand.xi[0], 0))
    m.objective = pyo.Objective(expr=odr.maximum(m.short.expr, m.left.expr))
    assert_encloses(solved(m), scarf(100))


@pytest.mark.parametrize(
    "row, message",
    [
        (lambda m: abs(m.x) >= 1, r"not convex in 'abs\(x\)'"),
        (lambda m: abs(m.x) == m.y, r"not convex in 'abs\(x\)'"),
        (lambda m: pyo.inequality(0.5, abs(m.x), 1), r"not convex in 'abs\(x\)'"),
        (lambda m: (1 - m.weight) * abs(m.x) <= 1, r"not convex in 'abs\(x\)'"),
        (lambda m: odr.maximum(odr.minimum(m.x, m.y), 0) <= 1, r"not convex in 'min\(x, y\)'"),
        (lambda m: abs(abs(m.x) - 1) <= 1, r"not convex in 'abs\(x\)'"),
        (lambda m: m.y * abs(m.x) <= 1, "only be multiplied by a number"),
        (lambda m: odr.maximum(m.x, m.y) ** 2 <= 1, "only be multiplied by a number"),
    ],
)
def test_a_nonconvex_row_is_refused(row, message):
    m = plane()
    m.bad = pyo.Constraint(expr=row(m))
    assert_refused(m, f"Constraint 'bad'.*{message}")


def test_a_cone_takes_no_maximum():
    m = plane()
    m.cone = odr.SOCConstraint(vector=[odr.maximum(m.x, -1)], bound=1)
    assert_refused(m, r"SOCConstraint 'cone'.*max\(x, -1")


@pytest.mark.parametrize(
    "cost, message",
    [
        (lambda m, d: odr.minimum(d, m.x), "not convex in 'min"),
        (lambda m, d: abs(d) - abs(d - m.x), "not convex in 'abs"),
        (lambda m, d: odr.maximum(0, odr.minimum(d, m.x)), "not convex in 'min"),
        (lambda m, d: d - abs(m.x), r"not convex in 'abs\(x\)'"),
        (lambda m, d: d * abs(m.x), "only be multiplied by a number"),
        (lambda m, d: m.x * abs(d), "only be multiplied by a number"),
        (lambda m, d: abs(d) + abs(d * d), "not affine in xi"),
    ],
)
@pytest.mark.parametrize("side, sign", [("cost", 1), ("reward", -1)])
def test_a_nonconvex_term_is_refused(cost, message, side, sign):
    m = shop()
    m.bad = odr.WorstCaseExpectation(**{side: sign * cost(m, m.demand.xi[0])})
    m.objective = pyo.Objective(expr=sign * m.bad.expr)
    assert_refused(m, f"WorstCaseExpectation 'bad'.*{message}")


@pytest.mark.parametrize(
    "arguments",
    [
        lambda x, d: {"cost": x + 5 * odr.maximum(d - x, 0)},
        lambda x, d: {"cost": x + 2.5 * (abs(d - x) + d - x)},
        lambda x, d: {"cost": abs(x) + 5 * d - 5 * odr.minimum(d, odr.minimum(x, 1000))},
        lambda x, d: {"reward": -x - 5 * d + 5 * odr.minimum(x, d)},
        lambda x, d: {"max_of": [x, odr.maximum(5 * d - 4 * x, x - 1)]},
    ],
)
def test_one_maximum_is_an_ordinary_term(arguments):
    m = shop()
    given = arguments(m.x, m.demand.xi[0])
    m.term = odr.WorstCaseExpectation(**given)
    sign = -1 if "reward" in given else 1
    m.objective = pyo.Objective(expr=sign * m.term.expr)
    assert extract(m).problem.terms[0].suits_odr
    assert_encloses(solved(m), 140)
    worst = m.term.worst_case()
    assert [worst.lower, worst.value, worst.upper] == pytest.approx([sign * 140] * 3, rel=1e-4)
    pyo.TransformationFactory("dro.full_sdp").apply_to(m)
    assert_encloses(solved(m, "odr_conic"), 140)


def test_a_slack_term_is_valued_with_its_first_stage_maximum():
    m = shop()
    m.term = odr.WorstCaseExpectation(cost=abs(m.x - 50) + odr.maximum(m.demand.xi[0] - m.x, 0))
    m.cap = pyo.Constraint(expr=m.term.expr <= 1000)
    m.objective = pyo.Objective(expr=(m.x - 90) ** 2 + 1)
    solved(m, rel_gap=1e-7)
    assert pyo.value(m.term.expr) == pytest.approx(m.x.value - 50 + scarf(m.x.value), rel=1e-5)


def test_a_weight_is_read_again():
    m = shop()
    m.penalty = pyo.Param(mutable=True, initialize=5)
    m.term = odr.WorstCaseExpectation(cost=m.x + m.penalty * odr.maximum(m.demand.xi[0] - m.x, 0))
    m.objective = pyo.Objective(expr=m.term.expr)
    assert_encloses(solved(m), 140)
    m.penalty = 10
    assert_encloses(solved(m), 160)
    m.penalty = -1
    assert_refused(m, "not convex")


def nested(rng, leaves, depth):
    """A random convex expression, and its pieces as arrays over (ξ, 1) × (x, 1)."""
    if depth == 0:
        piece = rng.normal(size=leaves.shape) * (rng.random(leaves.shape) < 0.6)
        return sum(float(c) * leaf for c, leaf in zip(piece.flat, leaves.flat, strict=True)), [piece]
    kind, weight = rng.integers(4), float(rng.uniform(0.5, 2))
    if kind == 0:
        expression, (piece,) = nested(rng, leaves, 0)
        return abs(expression) / weight, [piece / weight, -piece / weight]
    (one, ones), (other, others) = nested(rng, leaves, depth - 1), nested(rng, leaves, depth - 1)
    if kind == 1:
        return weight * odr.maximum(one, other), [weight * piece for piece in ones + others]
    if kind == 2:
        return -odr.minimum(-one, -other), ones + others
    return one + weight * other, [a + weight * b for a, b in itertools.product(ones, others)]


def check_nested(seed):
    """A sum of two nested expressions against the full SDP on all of its pieces."""
    rng = np.random.default_rng(seed)
    root, mean = rng.normal(size=(2, 2)), rng.normal(size=2)
    low, high = (mean - 3, mean + 2) if rng.random() < 0.5 else (None, None)
    gammas = (0.1, 1.3) if rng.random() < 0.5 else (0.0, 1.0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(-1, 1), initialize=0)
    m.set = odr.MomentSet(
        mean=mean, covariance=root @ root.T, gamma1=gammas[0], gamma2=gammas[1], bounds=(low, high)
    )
    leaves = np.array([[a * b for b in [*m.x.values(), 1]] for a in [*m.set.xi.values(), 1]], object)
    (one, ones), (other, others) = nested(rng, leaves, 2), nested(rng, leaves, 1)
    pieces = np.array([a + b for a, b in itertools.product(ones, others)])
    unit, sign = 10.0 ** rng.integers(-3, 5), int(rng.choice([1, -1]))
    m.term = odr.WorstCaseExpectation(**{"cost" if sign > 0 else "reward": sign * unit * (one + other + 20)})
    m.objective = pyo.Objective(expr=sign * m.term.expr)

    ambiguity = cases.Ambiguity(mean, root @ root.T, *gammas, low, high)
    risk = cases.Risk(ambiguity, pieces[:, -1], list(pieces[:, :-1]))
    optimum = 20 + oracle.full_sdp(cases.Case([risk], -np.ones(2), np.ones(2)))
    assert_encloses(solved(m), unit * optimum)
    outcomes = np.c_[rng.normal(size=(5, 2)), np.ones(5)]
    costs = 20 + np.einsum("ni,kij,j->nk", outcomes, pieces, np.r_[shares(m), 1]).max(axis=1)
    assert m.term.simulate(outcomes[:, :2]) == pytest.approx(sign * unit * costs, rel=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_generated_sums_of_nested_maxima(seed):
    check_nested(seed)


def test_a_long_chain_of_maxima_is_read_without_recursion():
    count = 1500
    m = pyo.ConcreteModel()
    m.set = odr.MomentSet(mean=np.zeros(2), covariance=np.eye(2))
    waits = [0]
    for step in range(count):
        waits.append(odr.maximum(0, waits[-1] + m.set.xi[step % 2]))
    m.term = odr.WorstCaseExpectation(cost=sum(waits))
    assert m.term.simulate([[1, -2], [1, 1]]) == pytest.approx([count / 2, count * (count + 1) / 2])
