"""recourse=, RobustConstraint, respond and simulate."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.common.collections import ComponentMap

import pyomo_odr as odr
from pyomo_odr.bridge import load, responses
from pyomo_odr.transforms.maxima import lift_maxima
from tests.support.portfolio import assert_encloses, solved
from tests.support.stages import assert_refused, buy_later, scarf, shop


@pytest.mark.parametrize("moments", [{}, {"bounds": (40, 160)}])
def test_the_smallest_case(moments):
    m = buy_later(**moments)
    assert_encloses(solved(m), 140)
    assert m.x.value == pytest.approx(115, abs=1)
    assert m.y.value == 0 and pyo.value(m.cost.expr) == pytest.approx(140, rel=1e-4)


def test_after_a_solve_the_recourse_answers_the_mean():
    m = buy_later()
    m.x.setub(70)
    assert_encloses(solved(m), 70 + 5 * scarf(70))
    assert m.y.value == pytest.approx(30, abs=0.01) and not m.y.stale


def test_a_point_with_no_response_to_the_mean_is_reported(monkeypatch, caplog):
    m = buy_later(bounds=(40, 160))
    m.y.setub(50)
    monkeypatch.setattr(load.Solution, "_first_stage", lambda self, term: 0 * self.point)  # order nothing
    solved(m)
    assert m.y.value is None
    assert "'cost': the second stage is infeasible at the mean" in caplog.text


def test_a_solution_that_is_loaded_later_holds_the_recourse():
    m = buy_later()
    m.x.setub(70)
    results = solved(m, load_solutions=False)
    assert m.y.value is None
    m.solutions.load_from(results)
    assert m.y.value == pytest.approx(30, abs=0.01)


def test_a_block_with_an_equality_a_free_variable_and_a_maximum():
    m = shop()
    m.later = pyo.Block()
    m.later.order = pyo.Reference(m.x)
    m.later.inner = pyo.Block([1])
    m.later.inner[1].net = net = pyo.Var()
    m.profit = odr.WorstCaseExpectation(reward=-m.x - 5 * m.y, recourse=[m.later, m.y])
    m.balance = pyo.Constraint(expr=net == m.x - m.demand.xi[0])
    m.cover = pyo.Constraint(expr=m.y >= odr.maximum(-net, -3))
    m.objective = pyo.Objective(expr=m.profit.expr, sense=pyo.maximize)
    assert_encloses(solved(m), -140)
    assert net.value == pytest.approx(m.x.value - 100)
    m.lifted = pyo.Block()
    lift_maxima(m, m.lifted)
    assert not m.lifted.component_map()


def test_a_cvar_with_recourse():
    """The worst 20 % of demands average 140, so ordering that much in advance is best."""
    m = shop()
    m.x.fix(0)
    m.meet = pyo.Constraint(expr=m.y >= m.demand.xi[0])
    m.y.domain = pyo.Reals
    m.risk = odr.WorstCaseCVaR(loss=5 * m.y, level=0.8, recourse=m.y)
    m.objective = pyo.Objective(expr=m.risk.expr)
    assert_encloses(solved(m), 5 * (100 + 2 * 20))
    assert m.risk.simulate([[90], [110]]) == pytest.approx([450, 550])


def test_a_limit_on_a_term_with_an_integer_first_stage():
    m = buy_later()
    m.pallets = pyo.Var(within=pyo.NonNegativeIntegers)
    m.whole = pyo.Constraint(expr=m.x == 12 * m.pallets)
    m.cap = pyo.Constraint(expr=m.cost.expr <= 145)
    m.objective.set_value(m.pallets)
    assert_encloses(solved(m), min(n for n in range(20) if 12 * n + 5 * scarf(12 * n) <= 145))


def test_an_unused_term_still_keeps_its_second_stage_feasible():
    m = buy_later(bounds=(40, 160))
    m.y.setub(25)
    m.objective.set_value(m.x)
    assert_encloses(solved(m), 135)


def test_each_member_of_an_indexed_term_has_its_own_stage():
    m = pyo.ConcreteModel()
    m.demand = odr.MomentSet(mean=[100, 100], covariance=np.diag([400, 100]))
    m.x, m.y = pyo.Var([0, 1]), pyo.Var([0, 1], ["spot"], within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint([0, 1], rule=lambda m, i: m.x[i] + m.y[i, "spot"] >= m.demand.xi[i])
    m.cost = odr.WorstCaseExpectation(
        [0, 1], cost=lambda m, i: m.x[i] + 5 * m.y[i, "spot"], recourse=lambda m, i: m.y[i, :]
    )
    m.objective = pyo.Objective(expr=m.cost[0].expr + m.cost[1].expr)
    assert_encloses(solved(m), 140 + 120)


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_has_its_own_recourse(copy):
    m = buy_later()
    solved(m)
    other = copy(m)
    other.x.value = 50
    assert other.cost.respond([80]) == pytest.approx(200)
    assert (m.y.value, other.y.value) == pytest.approx((0, 30))
    assert_encloses(solved(other), 140)


def two_periods(sees):
    """Stock that is bought early costs 1, and must cover a demand between 0 and 10 in each period."""
    m = pyo.ConcreteModel()
    m.demand = odr.MomentSet(over=["may", "june"], mean=[5, 5], covariance=4 * np.eye(2), bounds=(0, 10))
    m.buy = pyo.Var(m.demand.over, within=pyo.NonNegativeReals)
    m.may = pyo.Constraint(expr=m.buy["may"] >= m.demand.xi["may"])
    m.june = odr.RobustConstraint(expr=sum(m.buy.values()) >= sum(m.demand.xi.values()))
    recourse = ComponentMap(zip(m.buy.values(), sees(m.demand.xi), strict=True))
    m.cost = odr.WorstCaseExpectation(cost=sum(m.buy.values()), recourse=recourse)
    m.objective = pyo.Objective(expr=m.cost.expr)
    return m


@pytest.mark.parametrize(
    "sees, optimum, costs",
    [
        (lambda xi: [xi, xi], 10, [3, 17]),
        (lambda xi: [[], [xi["may"]]], 15, [11, 19]),
        (lambda xi: [[], "may"], 15, [11, 19]),
        (lambda xi: [[], []], 20, [20, 20]),
    ],
)
def test_a_variable_follows_only_what_it_sees(sees, optimum, costs):
    m = two_periods(sees)
    results = pyo.SolverFactory("odr_admm").solve(m)
    assert results.problem.lower_bound <= optimum + 1e-6
    assert results.problem.upper_bound == pytest.approx(optimum, rel=1e-4)
    assert sum(buy.value for buy in m.buy.values()) == pytest.approx(optimum, rel=1e-3)
    for model in m, pickle.loads(pickle.dumps(m)):
        assert model.cost.simulate([[1, 2], [9, 8]]) == pytest.approx(costs, abs=0.01)


def test_a_rule_on_a_set_with_no_moments():
    m = pyo.ConcreteModel()
    m.demand = odr.UncertaintySet(over=[1, 2], bounds=(0, 10))
    m.buy = pyo.Var([1, 2], within=pyo.NonNegativeReals)
    m.stock = pyo.Constraint(
        [1, 2], rule=lambda m, t: (0, sum(m.buy[s] - m.demand.xi[s] for s in range(1, t + 1)), 10)
    )
    past = ComponentMap([(m.buy[1], []), (m.buy[2], [1])])
    m.cost = odr.WorstCaseExpectation(cost=sum(m.buy.values()), recourse=past)
    m.objective = pyo.Objective(expr=m.cost.expr)
    assert_encloses(solved(m), 20)
    assert m.cost.respond([3, 8]) == pytest.approx(13, abs=1e-4)  # the only feasible rule replaces what went


def test_a_rule_is_chosen_again_when_the_first_stage_changes():
    m = two_periods(lambda xi: [[], ["may"]])
    m.start = pyo.Var(initialize=0, bounds=(0, 0))
    m.may.set_value(m.start + m.buy["may"] >= m.demand.xi["may"])
    m.june.violations[0].set_value(m.june.violations[0].expr - m.start)
    assert m.cost.simulate([[1, 2]]) == pytest.approx([11], abs=0.01)  # before any solve
    m.start.set_value(4, skip_validation=True)
    assert m.cost.simulate([[1, 2]]) == pytest.approx([7], abs=0.01)


@pytest.mark.parametrize("name", ["dro.compact_sdp", "dro.odr_upper"])
def test_the_papers_transformations_refuse_a_second_stage(name):
    assert_refused(buy_later(), "'cost'.*odr_admm", pyo.TransformationFactory(name).apply_to)


def test_the_worst_case_is_attained_and_bounded():
    m = buy_later()
    m.x.value = 90
    worst = m.cost.worst_case()
    assert [worst.value, worst.upper] == pytest.approx([90 + 5 * scarf(90)] * 2, rel=1e-4)
    assert worst.lower == worst.value <= worst.upper
    assert worst.weights @ m.cost.simulate(worst.atoms) == pytest.approx(worst.value, rel=1e-6)
    assert worst.weights @ worst.atoms == pytest.approx([100])
    assert list(worst.to_frame().columns) == ["weight", 0]
    assert worst.plot().get_title().startswith("Worst case")


def test_respond_and_simulate_match_by_label():
    m = two_periods(lambda xi: [xi, xi])
    m.cost.pieces[0].set_value(3 * m.buy["may"] + m.buy["june"])
    assert m.cost.respond({"june": 2, "may": 7}) == pytest.approx(23)
    assert [buy.value for buy in m.buy.values()] == pytest.approx([7, 2])
    table = pd.DataFrame({"june": [2, 0], "note": ["a", "b"], "may": [7, 1]})
    assert m.cost.simulate(table) == pytest.approx([23, 3])
    assert_refused(m, "missing the label 'june'", lambda m: m.cost.respond({"may": 1}))


def test_any_term_simulates():
    m = shop()
    demand, table = m.demand.xi[0], [[80], [130]]
    m.reward = odr.WorstCaseExpectation(min_of=[demand, m.x])
    m.curved = odr.WorstCaseCVaR(loss=[pyo.sqrt(m.x) * demand, m.x**2 / 10])
    m.chance = odr.ChanceConstraint(expr=(90, demand, m.x))
    m.robust = odr.RobustConstraint(expr=demand == m.x)
    assert_refused(m, "needs a finite value for 'x'", lambda m: m.reward.simulate(table))
    m.x.value = 100
    assert m.reward.simulate(table) == pytest.approx([80, 100])
    assert m.curved.simulate(table) == pytest.approx([1000, 1300])
    assert m.chance.simulate(table) == pytest.approx([10, 30])
    assert m.robust.simulate(table) == pytest.approx([20, 30])
    assert m.reward.respond(70) == pytest.approx(70)


def test_an_outcome_with_no_response():
    m = buy_later()
    m.x.value = 100
    m.y.setub(10)
    with pytest.warns(UserWarning, match="1 of 2 rows, first at position 1"):
        assert m.cost.simulate([[105], [120]]) == pytest.approx([125, np.inf])
    assert_refused(m, "no recourse meets.*slack", lambda m: m.cost.respond([120]))


def test_only_a_long_simulation_shows_its_progress(monkeypatch, capsys):
    m = buy_later()
    m.x.value = 100
    m.cost.simulate([[105], [120]])
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(responses, "QUIET_SECONDS", 0)
    m.cost.simulate([[105], [120]])
    assert "2/2" in capsys.readouterr().err


def spoil(name, component):
    return lambda m: m.add_component(name, component(m))


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda m: setattr(m.y, "domain", pyo.Binary), "recourse variable 'y' is integer.*Relax"),
        (lambda m: m.y.setub(-1), "recourse variable 'y' has the crossed bounds"),
        (lambda m: m.meet.set_value(m.demand.xi[0] * m.y >= 1), r"'meet'.*xi\[0\]' multiplies.*'y'"),
        (lambda m: m.meet.set_value(m.y**2 <= m.x), r"'meet', in the second stage.*'y\*y'"),
        (lambda m: m.meet.set_value(abs(m.y) >= m.x), r"'meet'.*not convex in 'abs\(y\)'"),
        (lambda m: m.meet.set_value(m.y >= m.cost.expr), "'meet'.*uses another term"),
        (lambda m: m.cost.pieces[0].set_value(m.demand.xi[0] * m.y), "cost of 'y'.*'meet'.*not both"),
        (lambda m: m.cost.pieces[0].set_value(m.x - m.y), "unbounded"),
        (lambda m: m.objective.set_value(m.cost.expr + m.y), "Objective 'objective' uses 'y', a recourse"),
        (spoil("twin", lambda m: odr.WorstCaseCVaR(loss=m.y, recourse=m.y)), "'y' is a recourse.*of both"),
        (spoil("odds", lambda m: odr.ChanceConstraint(expr=m.y <= 9)), "'odds' uses 'y', a recourse"),
        (spoil("cone", lambda m: odr.SOCConstraint(vector=[m.y], bound=9)), "'cone' uses 'y', a recourse"),
        (spoil("twin", lambda m: odr.WorstCaseCVaR(loss=m.x, recourse=m.x)), "uses '[xy]', a recourse"),
        (spoil("row", lambda m: pyo.Constraint(expr=m.x == m.demand.xi[0])), "'row'.*recourse=.*Chance"),
    ],
)
def test_a_bad_second_stage_is_refused(change, message):
    m = buy_later()
    change(m)
    assert_refused(m, message)


@pytest.mark.parametrize(
    "given", [lambda m: "y", lambda m: [m.y, 3], lambda m: 2 * m.y, lambda m: m.demand.xi]
)
def test_recourse_takes_only_variables(given):
    m = shop()
    with pytest.raises(odr.ODRError, match="'cost': recourse holds"):
        m.cost = odr.WorstCaseExpectation(cost=m.y, recourse=given(m))
    assert m.component("cost") is None


def test_a_variable_sees_only_entries_of_the_set():
    assert_refused(two_periods(lambda xi: [[], ["july"]]), r"'buy\[june\]' is to see str 'july'")


def test_a_second_stage_that_no_order_keeps_feasible():
    m = buy_later(bounds=(40, 160))
    m.x.setub(100)
    m.y.setub(10)
    results = pyo.SolverFactory("odr_admm").solve(m, load_solutions=False)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "slack" in str(results.solver.message) and "demand.xi[0]" in str(results.solver.message)


def robust_box(**moments):
    m = pyo.ConcreteModel()
    m.set = odr.MomentSet(**{"mean": [1, 2], "covariance": np.eye(2), "bounds": ([0, 0], [3, 5]), **moments})
    m.x = pyo.Var([0, 1], bounds=(-20, 20))
    m.objective = pyo.Objective(expr=m.x[0] + m.x[1])
    return m, m.set.xi


def test_robust_rows_hold_on_the_whole_support():
    m, xi = robust_box()
    m.each = odr.RobustConstraint([0, 1], rule=lambda m, i: m.x[i] >= xi[i])
    assert_encloses(solved(m), 8)
    m.set.support.add(xi[0] + xi[1] <= 4)
    m.both = odr.RobustConstraint(expr=[abs(xi[0] - 1) + abs(xi[1] - 2) <= m.x[0], (None, xi[1], m.x[1])])
    assert_encloses(solved(m), 4 + 4)


def test_the_largest_violation_of_a_robust_constraint():
    m, xi = robust_box()
    m.set.support.add(xi[0] + xi[1] <= 4)
    m.x.set_values({0: 1, 1: 2.5})
    m.plain = odr.RobustConstraint(expr=[xi[0] - 1 <= m.x[0], xi[1] <= m.x[1]])
    m.sum = odr.RobustConstraint(expr=abs(xi[0] - 1) + abs(xi[1] - 2) <= m.x[0])
    for constraint, value, upper, outcome in (m.plain, 1.5, 1.5, [0, 4]), (m.sum, 3, np.inf, [3, 0]):
        worst = constraint.worst_case()
        assert [worst.value, worst.upper, *worst.atoms[0]] == pytest.approx(
            [value, upper, *outcome], abs=1e-5
        )
    m.set.support.clear()
    m.set.update(bounds=(0, None))
    assert m.plain.worst_case().value > 100 and m.plain.worst_case().upper == np.inf
    staged = two_periods(lambda xi: [xi, xi])
    assert_refused(staged, "part of the second stage of.*'cost'", lambda m: m.june.simulate([[1, 2]]))


def test_a_robust_row_holds_only_in_the_range_of_the_covariance():
    m, xi = robust_box(covariance=np.ones((2, 2)), bounds=None)
    m.row = odr.RobustConstraint(expr=xi[1] - xi[0] <= m.x[0] + m.x[1])
    assert_encloses(solved(m), 1)


def test_a_robust_equality_matches_coefficients():
    m, xi = robust_box()
    m.row = odr.RobustConstraint(expr=m.x[0] * xi[0] + m.x[1] == 2 * xi[0] + 7)
    assert_encloses(solved(m), 9)
    assert [m.x[0].value, m.x[1].value] == pytest.approx([2, 7], abs=1e-5)
