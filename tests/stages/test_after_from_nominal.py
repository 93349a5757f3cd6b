"""What a user does to a model after dro.from_nominal is followed or refused, and never lost."""

import pickle

import pyomo.environ as pyo
import pytest
from pyomo.common.collections import ComponentMap

import pyomo_odr as odr
from tests.support.portfolio import assert_encloses, solved
from tests.support.stages import assert_refused

FROM_NOMINAL = pyo.TransformationFactory("dro.from_nominal")


def shop():
    """With a late price p, Scarf's rule gives the cost 100 + 20·sqrt(p − 1)."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=100, mutable=True)
    m.x, m.y = pyo.Var(), pyo.Var(within=pyo.NonNegativeReals)
    m.need = pyo.Expression(expr=m.demand)
    m.spare = pyo.Expression(expr=0)
    m.bill = pyo.Expression(expr=m.x + 5 * m.y)
    m.site = pyo.Block()
    m.site.meet = pyo.Constraint([1, 2], rule=lambda _, i: m.x + m.y >= m.need + m.spare - 10 * (i - 1))
    m.surge = pyo.Constraint(expr=m.x + m.y >= m.demand + 30)
    m.surge.deactivate()
    m.cost = pyo.Objective(expr=m.bill)
    m.outlook = odr.MomentSet(mean=[100], covariance=[[400]])
    return m


def robust(m, **options):
    FROM_NOMINAL.apply_to(m, **{"uncertain": m.demand, "moments": m.outlook, "recourse": m.y, **options})
    return m


def drop_site(m):
    m.site.deactivate()
    m.x.setlb(7)
    m.other = pyo.Constraint(expr=m.x + m.y >= m.demand - 10)


EDITS = [
    (lambda m: m.cost.set_value(m.x + 10 * m.y), "'cost' has changed", 160),
    (lambda m: m.site.meet[1].set_value(m.x + m.y >= m.demand + 5), r"'site.meet\[1\]' has changed", 145),
    (lambda m: m.need.set_value(m.demand + 5), "'need' has changed", 145),
    (lambda m: m.site.meet.__delitem__(1), r"'site.meet\[1\]' was deleted", 130),
    (drop_site, "its block was deactivated", 130),
    (lambda m: m.surge.activate(), "'surge' holds the uncertain Param 'demand'", 170),
    (lambda m: m.spare.set_value(m.demand), "holds the uncertain Param 'demand'", 280),
    (lambda m: m.y.setlb(m.demand - 1e5), "'y.lb' holds the uncertain Param", 140),
]


@pytest.mark.parametrize("edit, message, optimum", EDITS)
def test_an_edit_that_the_copies_miss_is_refused_and_the_remedy_works(edit, message, optimum):
    m = robust(shop())
    m.x.value = 100
    edit(m)
    term = m.dro.objective
    socp = pyo.TransformationFactory("dro.socp").apply_to
    for action in None, socp, lambda _: term.simulate([[90]]), lambda _: term.worst_case():
        assert_refused(m, f"{message}.*reverse=True", action)
    FROM_NOMINAL.apply_to(m, reverse=True)
    assert_encloses(solved(robust(m)), optimum)


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_of_the_model_notices_edits_too(copy):
    m = shop()
    m.site.meet._rule = None  # a pickle takes no lambda
    m = copy(robust(m))
    assert_encloses(solved(m), 140)
    m.cost.sense = pyo.maximize
    assert_refused(m, "'cost' has changed")


def test_a_row_outside_the_transformed_block():
    m = pyo.ConcreteModel()
    m.shop = shop()
    m.more = pyo.Constraint(expr=m.shop.x + m.shop.y >= m.shop.demand + 30)
    robust(m.shop)
    assert_refused(m, "'more' holds the uncertain Param 'shop.demand'.*outside the block")


def test_edits_that_the_copies_share_are_followed():
    m = robust(shop())
    m.bill.set_value(m.x + 10 * m.y)
    m.spare.set_value(5)
    m.least = pyo.Constraint(expr=m.x + m.y >= m.outlook.xi[0] + 8)
    assert_encloses(solved(m), 168)


def test_an_expression_that_was_taken_apart_is_watched():
    m = shop()
    m.bill.set_value(m.x + 5 * m.y + (m.x - 115) ** 2)
    assert_encloses(solved(robust(m)), 140)
    m.bill.set_value(m.x + 10 * m.y)
    assert_refused(m, "'bill' has changed")


def test_a_probability_of_one_cannot_be_lowered_in_silence():
    m = shop()
    m.sure = pyo.Param(initialize=1, mutable=True)
    robust(m, recourse=None, probability=m.sure)
    m.sure = 0.8
    assert_refused(m, "'sure' has changed")


@pytest.mark.parametrize("options", [{}, {"recourse": None, "probability": 0.8}])
def test_scaling_is_no_edit(options):
    m = robust(shop(), **options)
    m.scaling_factor = pyo.Suffix()
    m.scaling_factor[m.x] = 0.1
    assert_encloses(solved(pyo.TransformationFactory("core.scale_model").create_using(m)), 140)


def test_explaining_infeasibility_is_no_edit():
    m = shop()
    m.cap = pyo.Constraint(expr=m.x <= 110)
    m.y.fix(0)
    why = odr.explain_infeasibility(robust(m, recourse=None, probability=0.8))
    assert "cap" in why.constraints and why.feasible_at_mean


def test_reversing_keeps_a_later_bound_on_the_other_side():
    m = shop()
    m.y.setub(2 * m.demand)
    robust(m).y.setlb(3)
    FROM_NOMINAL.apply_to(m, reverse=True)
    assert m.y.bounds == (3, 200)


def periods():
    """The second order sees the first demand, and both demands must be met."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param([0, 1, 2], initialize={0: 0, 1: 40, 2: 40}, mutable=True)
    m.order = pyo.Var([1, 2], bounds=(0, 100))
    m.meet = pyo.Constraint(expr=m.order[1] + m.order[2] >= sum(m.demand.values()))
    m.cost = pyo.Objective(expr=3 * m.order[1] + m.order[2])
    m.outlook = odr.UncertaintySet(over=[1, 2], mean=[30, 30], bounds=(20, 40))
    past = ComponentMap([(m.order[2], [m.demand[0], m.demand[1]])])  # the first of which is certain
    FROM_NOMINAL.apply_to(m, uncertain=[m.demand[1], m.demand[2]], moments=m.outlook, recourse=past)
    return m


def test_the_decision_rule_follows_the_set():
    m = periods()
    pyo.assert_optimal_termination(pyo.SolverFactory("odr_admm").solve(m))
    term = m.dro.objective
    assert term.simulate([[25, 20]]) == pytest.approx([25 + 40], abs=0.01)
    with pytest.raises(odr.ODRError, match=r"the decision rule breaks.*widen"):
        term.respond([25, 55])
    with pytest.warns(UserWarning, match="the decision rule breaks a constraint in 1 of 2 rows"):
        term.simulate([[25, 20], [25, 55]])
    m.outlook.update(bounds=(20, [40, 60]))
    assert term.respond([25, 55]) == pytest.approx(25 + 60, abs=0.01)


def test_an_outcome_by_component_is_refused():
    m = robust(shop())
    m.x.value = 100
    assert_refused(m, "Give a dict", lambda m: m.dro.objective.respond(ComponentMap([(m.demand, 90)])))
