"""Many terms with one slope each, against Delage and Ye's SDP in CVXPY and closed forms."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from tests.support.batches import assert_optimum, full_sdp, solve


def generated(seed, gamma1, supported, money=1.0, shift=0.0):
    """Ten terms: three in constraints, of which one is slack. Half have a slope that no variable moves."""
    rng = np.random.default_rng(seed)
    factor, mean = np.tril(rng.normal(0, 0.4, (3, 3)), -1) + np.eye(3), rng.normal(size=3) + shift
    rows, slack = np.vstack([np.eye(3), -np.eye(3)]) * supported, rng.uniform(0.7, 4, 6)
    gammas, bounds = (gamma1, 1.3), (mean - slack[3:], mean + slack[:3]) if supported else None
    m = pyo.ConcreteModel()
    m.x, m.limits = pyo.Var(range(3), bounds=(shift - 1, shift + 1)), pyo.ConstraintList()
    m.set = odr.MomentSet(mean=mean, covariance=factor @ factor.T, gamma1=gamma1, gamma2=1.3, bounds=bounds)
    centred, own = (
        np.array(list(m.set.xi.values())) - mean,
        np.append(np.array(list(m.x.values())) - shift, 1),
    )
    x, cost, total, constraints, oracles = cp.Variable(3, bounds=[-1, 1]), 0, 0, [], {}
    for index in range(10):
        count, tail = rng.integers(1, 5), rng.choice([0, 0, 0.3, 0.05])
        levels, multiples = rng.normal(size=(count, 4)), rng.normal(size=count)
        slope = rng.normal(size=(3, 4)) * [0.3, 0.3, 0.3, 1]
        slope = slope if index % 2 else np.outer(np.eye(3)[index % 3], [0, 0, 0, 1])
        pieces = [
            money * (a @ own + b * (centred @ slope @ own)) for a, b in zip(levels, multiples, strict=True)
        ]
        term = (
            odr.WorstCaseCVaR(loss=pieces, level=1 - tail)
            if tail
            else odr.WorstCaseExpectation(max_of=pieces)
        )
        m.add_component(f"term{index}", term)
        full = cp.hstack([x, 1])
        value, cones = oracles[term] = full_sdp(
            list(levels @ full), [b * slope @ full for b in multiples], factor, rows, slack, tail, gammas
        )
        constraints += cones
        if index < 3:
            limit = (
                cp.Problem(cp.Minimize(value), [*cones, x == 0]).solve("CLARABEL") + [0.01, 0.1, 50][index]
            )
            m.limits.add(term.expr <= money * limit)
            constraints.append(value <= limit)
        else:
            cost, total = cost + term.expr, total + value
    m.cost = pyo.Objective(expr=cost)

    def value_of(term):
        value, cones = oracles[term]
        return cp.Problem(cp.Minimize(value), [*cones, x == [v.value - shift for v in m.x.values()]]).solve(
            "CLARABEL"
        )

    return m, cp.Problem(cp.Minimize(total), constraints).solve("CLARABEL"), value_of


@pytest.mark.parametrize("supported", [False, True])
@pytest.mark.parametrize("seed, gamma1, money, shift", [(0, 0, 1, 0), (1, 0.02, 1e-4, 0), (2, 0.6, 1e6, 1e3)])
def test_terms_of_every_kind_against_the_full_sdp(seed, gamma1, money, shift, supported):
    model, optimum, value_of = generated(seed, gamma1, supported, money, shift)
    assert_optimum(solve(model, 10, rel_gap=1e-5), optimum, money)
    for term in model.term0, model.term1, model.term2:
        assert pyo.value(term.expr) / money == pytest.approx(value_of(term), rel=2e-4, abs=1e-5)


@pytest.mark.parametrize("methods", [("batched", "unbatched"), ("direct",)])
@pytest.mark.parametrize("seed", range(2))
def test_the_bounds_allow_for_a_product_of_two_offsets(seed, methods, only_methods):
    only_methods(*methods)
    model, optimum, _ = generated(seed, 0.6, False, shift=3e6)
    found = pyo.SolverFactory("odr_admm").solve(model).problem
    assert optimum - 1 < found.lower_bound <= optimum <= found.upper_bound < optimum + 1


@pytest.mark.parametrize("seed", range(2))
def test_the_bounds_on_a_written_form_allow_for_it_too(seed):
    model, optimum, _ = generated(seed, 0.6, False, shift=3e6)
    pyo.TransformationFactory("dro.compact_sdp").apply_to(model)
    results = pyo.SolverFactory("odr_conic").solve(model)
    assert optimum - 1 < results.problem.lower_bound <= optimum <= results.problem.upper_bound < optimum + 1
    assert results.solver.termination_condition == "feasible"


@pytest.mark.parametrize("solver", [None, pytest.param("ipopt", marks=pytest.mark.real_solver("ipopt"))])
@pytest.mark.parametrize("shift", [1e6 + 0.1, 1e7 + 0.7])
def test_they_allow_for_it_in_a_constraint_with_an_integer_or_another_solver(shift, solver):
    """The CVaR at 0.9 is three standard deviations, and the least of those is 0.7."""
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(bounds=(shift + 1, shift + 2)), pyo.Var()
    m.y = pyo.Var(within=pyo.UnitInterval if solver else pyo.Binary)
    m.set = odr.MomentSet(mean=[shift], covariance=[[1]])
    m.risk = odr.WorstCaseCVaR(loss=0.7 * (m.x - shift) * (m.set.xi[0] - shift), level=0.9)
    m.limit, m.cost = pyo.Constraint(expr=m.risk.expr <= m.z + m.y), pyo.Objective(expr=m.z + 2 * m.y)
    found = pyo.SolverFactory("odr_admm").solve(m, solver=solver).problem
    assert 1.5 < found.lower_bound <= 2.1 <= found.upper_bound
    assert found.upper_bound < 2.7 or (solver and shift > 1e7)  # there, Ipopt's point may be refused


MEAN, SHORT, OVER = np.linspace(50, 150, 12), np.linspace(2, 9, 12), 0.3
DEVIATION = 0.2 * MEAN


def shop(cost, **given):
    m = pyo.ConcreteModel()
    m.order = pyo.Var(range(12), bounds=(0, None))
    m.demand = odr.MomentSet(mean=MEAN, covariance=np.diag(DEVIATION**2), **given)
    m.bill = odr.WorstCaseExpectation(range(12), cost=lambda m, i: cost(i, m.demand.xi[i] - m.order[i]))
    m.cost = pyo.Objective(expr=sum(term.expr for term in m.bill.values()))
    return m


def textbook(i, short):
    return SHORT[i] * odr.maximum(short, 0) + OVER * odr.maximum(-short, 0)


@pytest.mark.parametrize(
    "cost",
    [
        textbook,
        lambda i, short: odr.maximum(-OVER * short, SHORT[i] * odr.maximum(short, 0)),
        lambda i, short: textbook(i, short) + 0 * abs(short),
    ],
)
def test_a_sum_of_maxima_for_each_product_costs_what_scarf_says(cost):
    assert_optimum(solve(shop(cost), 12), DEVIATION @ np.sqrt(SHORT * OVER))


def test_a_concave_part_is_still_refused():
    model = shop(lambda i, short: textbook(i, short) - int(i == 5) * abs(short - 1))
    with pytest.raises(odr.ODRError, match=r"bill\[5\]"):
        pyo.SolverFactory("odr_admm").solve(model)


def test_unused_terms_get_their_values():
    model = shop(textbook)
    model.unmet = odr.WorstCaseExpectation(range(12), max_of=lambda m, i: [0, m.demand.xi[i] - m.order[i]])
    solve(model, 12)
    excess = np.array([each.value for each in model.order.values()]) - MEAN
    found = [pyo.value(term.expr) for term in model.unmet.values()]
    assert found == pytest.approx((np.hypot(excess, DEVIATION) - excess) / 2)


@pytest.mark.parametrize("share", [1e-2, 1e-3])
def test_a_high_fill_rate_needs_scarfs_stock(share):
    model, most = shop(lambda i, short: odr.maximum(short, 0)), share * MEAN
    model.filled = pyo.Constraint(range(12), rule=lambda m, i: m.bill[i].expr <= most[i])
    model.cost.set_value(sum(model.order.values()))
    assert_optimum(solve(model, 12), (MEAN + DEVIATION**2 / (4 * most) - most).sum())


def test_chance_rows_that_just_fit_a_cap():
    model, needed = shop(textbook), MEAN + DEVIATION * 999_999**0.5
    model.served = odr.ChanceConstraint(
        range(12), rule=lambda m, i: m.demand.xi[i] <= m.order[i], probability=0.999999
    )
    model.cap = pyo.Constraint(expr=model.order[0] + model.order[1] <= needed[:2].sum())
    model.cost.set_value(sum(model.order.values()))
    assert_optimum(solve(model, 12), needed.sum())


@pytest.mark.parametrize("bounds, members", [(None, 12), ((0.8 * MEAN, 1.2 * MEAN), 0)])
def test_integer_orders(bounds, members):
    """With a support the cones are only safe, so a search over integers must not take them for a bound."""
    model = shop(textbook, bounds=bounds)
    for i in 0, 1:
        model.order[i].domain = pyo.NonNegativeIntegers

    def cost(order):
        if bounds:  # the worst case has half of its weight at each end
            return (SHORT * (bounds[1] - order).clip(0) + OVER * (order - bounds[0])) / 2
        return (SHORT + OVER) * (np.hypot(order - MEAN, DEVIATION) - order + MEAN) / 2 + OVER * (order - MEAN)

    least = DEVIATION * (OVER if bounds else np.sqrt(SHORT * OVER))
    whole = np.array([cost(order) for order in range(int(MEAN[1]), 300)])
    if bounds:  # above its range, the worst case's mean is all that matters
        whole = np.maximum(whole, OVER * (np.arange(int(MEAN[1]), 300)[:, None] - MEAN))
    assert_optimum(solve(model, members), whole.min(axis=0)[:2].sum() + least[2:].sum())
