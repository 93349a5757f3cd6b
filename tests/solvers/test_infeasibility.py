"""Why a model is infeasible: the solve's message, and `explain_infeasibility`."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from pyomo_odr.diagnostics import conflict
from tests.support.portfolio import fuel_mix, least_cvar, snapshot, solved


def capped(count=20, cap=0.04):
    """Caps that sum to less than the budget, among rows and bounds that play no part."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(count), bounds=(0, 1))
    model.order = pyo.Constraint(range(count - 1), rule=lambda m, i: m.x[i] <= m.x[i + 1] + 0.5)
    model.budget = pyo.Constraint(expr=sum(model.x.values()) == 1)
    model.cap = pyo.Constraint(range(count), rule=lambda m, i: m.x[i] <= cap)
    model.returns = odr.MomentSet(mean=np.linspace(0, 1, count), covariance=np.eye(count))
    model.risk = odr.WorstCaseCVaR(loss=-sum(model.returns.xi[i] * model.x[i] for i in range(count)))
    model.objective = pyo.Objective(expr=model.risk.expr)
    return model


def stock(limit, probability=0.95, domain=pyo.NonNegativeReals):
    """Demand has mean 100 and deviation 20: an order of 100 + 20 k covers it with probability k²/(1 + k²)."""
    model = pyo.ConcreteModel()
    model.order = pyo.Var(within=domain, bounds=(None, limit))
    model.demand = odr.MomentSet(mean=[100], covariance=[[400]])
    model.service = odr.ChanceConstraint(expr=model.demand.xi[0] <= model.order, probability=probability)
    model.objective = pyo.Objective(expr=model.order)
    return model


def test_caps_under_a_budget():
    model = capped()
    before = snapshot(model)
    found = odr.explain_infeasibility(model)
    assert found.constraints == ["budget", *(f"cap[{i}]" for i in range(20))]
    assert found.violation == pytest.approx(0.2, rel=1e-5)
    assert found.irreducible and found.feasible_at_mean is False and not found.shortfalls
    assert "cap[3] and 16 more" in str(found) and "0.2 in total" in str(found)
    assert "infeasible even at the mean" in str(found)
    assert snapshot(model) == before


@pytest.mark.parametrize("domain, reach", [(pyo.NonNegativeReals, 140.5), (pyo.NonNegativeIntegers, 140)])
def test_a_chance_constraint_that_holds_only_at_the_mean(domain, reach):
    found = odr.explain_infeasibility(stock(140.5, domain=domain))
    assert found.constraints == ["service", "order.ub"] and found.feasible_at_mean
    shortfall, deviations = found.shortfalls["service"], (reach - 100) / 20
    assert shortfall.amount == pytest.approx(100 + 20 * math.sqrt(19) - reach, rel=1e-5)
    assert shortfall.highest_probability == pytest.approx(deviations**2 / (1 + deviations**2), abs=1e-5)
    assert "order <= 140.5" in str(found) and "feasible at the mean" in str(found)


def test_the_printed_probability_can_be_asked_for():
    printed = str(odr.explain_infeasibility(stock(150)).shortfalls["service"]).split()[-1]
    assert printed == "0.862."  # 25/29 = 0.86207
    solved(stock(150, float(printed[:-1])))


def test_a_chance_constraint_that_no_probability_helps():
    found = odr.explain_infeasibility(stock(90))
    assert found.shortfalls["service"].highest_probability == 0 and found.feasible_at_mean is False


def test_the_shortfall_counts_the_rows_outside_the_conflict():
    model = stock(150)
    model.shelf = pyo.Constraint(expr=model.order <= 170)
    found = odr.explain_infeasibility(model)
    assert found.constraints == ["shelf", "service"]
    assert found.shortfalls["service"].amount == pytest.approx(20 * math.sqrt(19) - 50, rel=1e-5)


def test_a_second_conflict_is_mentioned():
    model = stock(150)
    model.y = pyo.Var(bounds=(0, 1))
    model.far = pyo.Constraint(expr=model.y >= 4)
    found = odr.explain_infeasibility(model)
    assert found.constraints in (["service", "order.ub"], ["far", "y.ub"])
    assert "another conflict" in str(found)


def test_a_risk_limit_is_named_as_the_model_is_declared():
    model = least_cvar()
    model.limit = pyo.Constraint(expr=model.risk.expr <= 5)
    pyo.TransformationFactory("dro.pca_lower").apply_to(model, dimension=1)
    found = odr.explain_infeasibility(model)
    assert sorted(found.constraints) == ["budget", "limit"] and found.feasible_at_mean


def test_a_model_is_explained_as_declared_after_dro_socp():
    found = odr.explain_infeasibility(pyo.TransformationFactory("dro.socp").create_using(stock(150)))
    assert found.constraints == ["service", "order.ub"] and found.feasible_at_mean
    assert found.shortfalls["service"].highest_probability == pytest.approx(25 / 29, abs=1e-5)


def test_integers_that_fractions_would_resolve():
    model = pyo.ConcreteModel()
    model.n = pyo.Var(range(3), within=pyo.Binary)
    model.even = pyo.Constraint(expr=2 * model.n[0] + 2 * model.n[1] == 1.5)
    model.other = pyo.Constraint(expr=model.n[2] <= model.n[0])
    found = odr.explain_infeasibility(model)
    assert found.constraints == ["even"] and found.violation == pytest.approx(0.5)
    assert "fractional" in str(found) and found.feasible_at_mean is None


def test_cones_crossed_bounds_and_fixed_variables():
    model = fuel_mix()
    model.radius = pyo.Var(initialize=0.5)
    model.radius.fix()
    model.ball = odr.SOCConstraint(vector=model.x, bound=model.radius)
    found = odr.explain_infeasibility(model)
    assert found.constraints == ["budget", "ball"] and "fixed: radius" in str(found)
    assert found.violation == pytest.approx(1 / math.sqrt(3) - 0.5, rel=1e-4)
    model.ball.deactivate(), model.budget.deactivate()
    model.objective = pyo.Objective(expr=model.x["oil"])
    model.x["oil"].bounds = (0.75, 0.25)
    found = odr.explain_infeasibility(model)
    assert found.constraints == ["x[oil].lb", "x[oil].ub"] and found.violation == pytest.approx(0.5, rel=1e-5)


def test_a_block_is_explained_without_touching_variables_outside_it():
    model = pyo.ConcreteModel()
    model.y = pyo.Var(within=pyo.NonNegativeReals)
    model.part = pyo.Block()
    model.part.low = pyo.Constraint(expr=model.y <= -2)
    before = snapshot(model)
    assert odr.explain_infeasibility(model.part).constraints == ["part.low", "y.lb"]
    assert snapshot(model) == before


def test_a_search_that_is_cut_short_still_returns_a_conflict(monkeypatch):
    monkeypatch.setattr(conflict, "MOST_SOLVES", 1)
    found = odr.explain_infeasibility(capped())
    assert {"budget", "cap[0]", "cap[19]"} <= set(found.constraints)
    assert not found.irreducible and "may not be needed" in str(found)


def test_a_feasible_model_names_nothing_and_an_undecided_one_raises():
    found = odr.explain_infeasibility(stock(200))
    assert found.constraints == [] and str(found) == "The model is feasible."
    with pytest.raises(odr.ODRError, match="neither feasible nor infeasible"):
        odr.explain_infeasibility(stock(150), time_limit=0)
    with pytest.raises(odr.ODRError, match="abstract"):
        odr.explain_infeasibility(pyo.AbstractModel())


def test_the_message_names_the_rows_that_the_certificate_weighs():
    model = capped()
    model.order.deactivate()
    model.y = pyo.Var()
    model.aside = pyo.Constraint(expr=1e6 * model.y <= 1e9)
    message = pyo.SolverFactory("odr_admm").solve(model).solver.message
    assert "'cap' (20 rows" in message and "'budget'" in message and "aside" not in message
    assert "explain_infeasibility" in message
    assert "'service'" in pyo.SolverFactory("odr_admm").solve(stock(150)).solver.message


def test_a_robust_constraint_on_a_range():
    model = pyo.ConcreteModel()
    model.order = pyo.Var(bounds=(0, 150))
    model.demand = odr.MomentSet(mean=[100], covariance=[[400]], bounds=(50, 200))
    model.always = odr.RobustConstraint(expr=model.order >= model.demand.xi[0])
    found = odr.explain_infeasibility(model)
    assert found.constraints == ["always", "order.ub"] and found.feasible_at_mean
    assert found.shortfalls["always"].amount == pytest.approx(50, rel=1e-5)
