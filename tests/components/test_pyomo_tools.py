"""Pyomo's diagnostics and transformations, on a model as it is declared."""

import logging
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.core.base.units_container import UnitsError
from pyomo.gdp import Disjunction
from pyomo.util.check_units import assert_units_consistent
from pyomo.util.infeasible import find_infeasible_constraints, log_infeasible_constraints
from pyomo.util.model_size import build_model_size_report
from pyomo.version import version_info

import pyomo_odr as odr
from tests.support.portfolio import BOUNDS, EXAMPLE_1, FUELS, cvar, fuel_mix, least_cvar, shares, solved

transform = pyo.TransformationFactory


def with_every_kind():
    """The chance constraint, the cone and the matrix inequality all bind."""
    model = fuel_mix()
    model.price.support.add(model.price.xi["oil"] + model.price.xi["gas"] <= 1000)
    model.y = pyo.Var([0, 1])
    model.chance = odr.ChanceConstraint(expr=model.cost <= 6)
    model.risk = odr.WorstCaseCVaR(loss=model.cost, level=0.5)
    model.limit = pyo.Constraint(expr=model.risk.expr <= 9)
    model.cone = odr.SOCConstraint(vector=model.x, bound=model.y[0])
    model.matrix = odr.PSDConstraint(matrix=[[model.y[1], model.x["coal"]], [model.x["coal"], 1]])
    model.objective = pyo.Objective(expr=0.01 * (model.risk.expr + sum(model.y.values())) - model.x["coal"])
    return model


def set_values(model, x, y):
    model.x.set_values(dict(zip(FUELS, x, strict=True)))
    model.y.set_values(dict(enumerate(y)))


def test_a_solved_model_has_no_infeasible_constraint():
    model = with_every_kind()
    model.unused = pyo.Var()
    model.idle = odr.WorstCaseCVaR(loss=model.unused * model.price.xi["oil"])
    solved(model, rel_gap=1e-7)
    assert list(find_infeasible_constraints(model)) == []
    slacks = {row.name: row.slack() for row in model.component_data_objects(pyo.Constraint, active=True)}
    assert slacks["limit"] == pytest.approx(9 - cvar(shares(model), 0.5), rel=1e-4)
    assert slacks["chance.guard"] == pytest.approx(0, abs=1e-4)


def test_broken_components_are_found_with_their_violations(caplog):
    model = with_every_kind()
    set_values(model, [0, 0, 3], [1, 1])
    found = {row.name: body for row, body, _ in find_infeasible_constraints(model)}
    assert found == pytest.approx(
        {
            "budget": 3,
            "limit": cvar(shares(model), 0.5),
            "chance.guard": cvar(shares(model)) - 6,
            "cone.guard": 2,
            "matrix.guard": 2,
        },
        rel=1e-4,
    )
    with caplog.at_level(logging.INFO, "pyomo.util.infeasible"):
        log_infeasible_constraints(model, log_expression=True, log_variables=True)
    assert "violation(chance)" in caplog.text and "VAR y[1]: 1" in caplog.text


def test_a_component_whose_variables_have_no_values_is_undefined():
    found = {row.name: body for row, body, _ in find_infeasible_constraints(with_every_kind())}
    assert found == dict.fromkeys(["budget", "limit", "chance.guard", "cone.guard", "matrix.guard"])


def test_the_size_report_counts_variables_that_only_a_term_holds():
    model = least_cvar()
    model.open = pyo.Var(within=pyo.Binary)
    model.chance = odr.ChanceConstraint(expr=model.cost <= 100 * model.open)
    assert build_model_size_report(model).activated.binary_variables == 1


def test_bounds_tightening_passes_over_our_components():
    model = with_every_kind()
    fbbt(model)
    assert [model.x["oil"].bounds, model.y[0].bounds] == [(0, 1), (None, None)]


def with_units(piece_units, other_units):
    model = pyo.ConcreteModel()
    model.order = pyo.Var(units=pyo.units.kg)
    model.demand = odr.MomentSet(mean=[100], covariance=[[400]])
    model.sales = odr.WorstCaseExpectation(min_of=[0, model.order, model.demand.xi[0] * piece_units])
    model.enough = odr.ChanceConstraint(expr=model.demand.xi[0] * pyo.units.kg <= model.order)
    model.objective = pyo.Objective(expr=model.sales.expr + 1 * other_units, sense=pyo.maximize)
    return model


def test_a_term_has_the_units_of_its_pieces():
    kg, metre = pyo.units.kg, pyo.units.m
    assert_units_consistent(with_every_kind())
    assert_units_consistent(with_units(kg, kg))
    assert str(pyo.units.get_units(with_units(kg, kg).sales.expr)) == "kg"
    for wrong in with_units(metre, kg), with_units(kg, metre):
        with pytest.raises(UnitsError):
            assert_units_consistent(wrong)


def test_a_maximum_has_the_units_of_its_arguments():
    model = with_units(pyo.units.kg, pyo.units.kg)
    model.excess = odr.WorstCaseExpectation(
        cost=odr.maximum(0, model.order - model.demand.xi[0] * pyo.units.kg)
    )
    assert str(pyo.units.get_units(model.excess.expr)) == "kg"
    with pytest.raises(UnitsError):
        assert_units_consistent(odr.minimum(model.order, 2 * pyo.units.m))


def test_xi_has_the_units_of_a_mean_that_is_a_param():
    model = pyo.ConcreteModel()
    model.order = pyo.Var(units=pyo.units.kg)
    model.usual = pyo.Param(["tea"], initialize=100, units=pyo.units.kg)
    model.demand = odr.MomentSet(mean=model.usual, covariance=[[400]])
    model.enough = odr.ChanceConstraint(
        expr=model.demand.xi["tea"] + 5 * pyo.units.kg <= model.order, probability=0.9
    )
    model.objective = pyo.Objective(expr=model.order)
    assert_units_consistent(model)
    assert solved(model).problem.upper_bound == pytest.approx(105 + 20 * 3, rel=1e-4)


@pytest.mark.parametrize("rename", [True, False])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_scaled_model_has_the_same_solution(rename, sign):
    expected, model = with_every_kind(), with_every_kind()
    optimum = solved(expected, rel_gap=1e-7).problem.upper_bound
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor.update([(model.x["oil"], 10), (model.x["coal"], 0.2), (model.y, sign * 4)])
    model.scaling_factor.update([(model.objective, 100), (model.limit, sign * 2)])
    for block in model.chance, model.cone, model.matrix, model.risk:
        model.scaling_factor[block.guard] = sign * 3
    scaled = pickle.loads(pickle.dumps(transform("core.scale_model").create_using(model, rename=rename)))
    assert solved(scaled, rel_gap=1e-7).problem.upper_bound == pytest.approx(100 * optimum, rel=1e-5)
    transform("core.scale_model").propagate_solution(scaled, model)
    assert shares(model) == pytest.approx(shares(expected), abs=1e-3)
    assert pyo.value(model.objective) == pytest.approx(optimum, rel=1e-5)
    with pytest.raises(odr.ODRError, match="odr_admm"):
        pyo.SolverFactory("highs").solve(scaled)


@pytest.mark.parametrize("rewrite", [False, True])
def test_a_row_that_holds_one_of_our_expressions_is_scaled_once(rewrite):
    model = fuel_mix()
    model.y = pyo.Var()
    model.cone = odr.SOCConstraint(vector=model.x, bound=model.y)
    model.later = pyo.Block()
    model.later.row = pyo.Constraint(expr=model.cone.vector[0] >= 0.6)
    model.objective = pyo.Objective(expr=model.y)
    if rewrite:
        transform("dro.socp").apply_to(model)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.x] = 10
    transform("core.scale_model").apply_to(model)
    assert solved(model).problem.upper_bound == pytest.approx(np.linalg.norm([0.6, 0.2, 0.2]), rel=1e-4)


def test_a_random_entry_cannot_be_scaled():
    model = least_cvar()
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.price.xi["gas"]] = 2
    with pytest.raises(odr.ODRError, match=r"'price.xi\[gas\]' is random"):
        transform("core.scale_model").create_using(model)


def test_slacks_measure_how_far_each_component_is_from_holding():
    model = with_every_kind()
    set_values(model, [0, 0, 3], [1, 1])
    model.x.fix(), model.y.fix()
    relaxed = transform("core.add_slack_variables").create_using(model)
    expected = 2 + (cvar(shares(model), 0.5) - 9) + (cvar(shares(model)) - 6) + 2 + 2
    assert solved(relaxed, rel_gap=1e-6).problem.upper_bound == pytest.approx(expected, rel=1e-5)


def test_a_slack_on_one_chance_constraint_is_its_shortfall():
    model = fuel_mix(bounds=BOUNDS)
    model.chance = odr.ChanceConstraint(expr=model.cost <= 4)
    transform("core.add_slack_variables").apply_to(model, targets=[model.chance.guard])
    assert solved(model, rel_gap=1e-6).problem.upper_bound == pytest.approx(EXAMPLE_1 - 4, rel=1e-4)


def test_a_guard_cannot_be_replaced():
    model = with_every_kind()
    body = model.chance.guard.body
    for row in model.x["oil"] <= 1, body == 0, body >= 0, body**2 <= 1, model.cone.guard.body <= 0:
        with pytest.raises(odr.ODRError, match="not replaced"):
            model.chance.guard.set_value(row)


def test_hull_works_beside_a_term():
    model = least_cvar()
    model.x.setub(1)
    model.either = Disjunction(expr=[[model.x["oil"] >= 1], [model.x["coal"] >= 1]])
    transform("gdp.hull").apply_to(model)
    assert solved(model).problem.upper_bound == pytest.approx(cvar(np.array([1, 0, 0])), rel=1e-4)


@pytest.mark.skipif(version_info < (6, 11), reason="An older gdp.hull leaves the refusal to the solver.")
@pytest.mark.parametrize("start", [None, 0.3])
def test_hull_of_a_term_names_the_way_out(start):
    model = least_cvar()
    model.x.setub(1)
    model.x.set_values(dict.fromkeys(FUELS, start))
    model.either = Disjunction(expr=[[model.risk.expr <= 6], [model.x["coal"] >= 1]])
    with pytest.raises(odr.ODRError, match=r"'risk'.*gdp\.hull needs.*dro\.socp"):
        transform("gdp.hull").apply_to(model)
