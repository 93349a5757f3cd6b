"""dro.from_nominal, on models that were written as deterministic ones."""

import logging
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.collections import ComponentMap
from pyomo.gdp import Disjunction
from pyomo.util.check_units import assert_units_consistent

import pyomo_odr as odr
from tests.support.portfolio import assert_encloses, snapshot, solved
from tests.support.stages import assert_refused, scarf

FROM_NOMINAL = pyo.TransformationFactory("dro.from_nominal")
KEYS = [("north", 1), ("south", 1)]


def stores():
    """Two newsvendors, in nested blocks. The worst expected profit of each is 500 − (100 + 2 deviations)."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(["north", "south"], [1], default=100, mutable=True)
    m.price = pyo.Param(initialize=5, mutable=True)
    m.order = pyo.Var(KEYS, within=pyo.NonNegativeReals)

    @m.Block(KEYS)
    def store(b, *key):
        b.till = pyo.Block()
        b.till.sold = pyo.Var(bounds=(None, m.demand[key]))
        b.stock = pyo.Constraint(expr=b.till.sold <= m.order[key])
        b.profit = pyo.Expression(expr=m.price * b.till.sold - m.order[key])

    m.profit = pyo.Objective(expr=sum(b.profit for b in m.store.values()), sense=pyo.maximize)
    m.outlook = odr.MomentSet(over=KEYS[::-1], mean=m.demand, covariance=np.diag([100, 0]))
    return m


def make_robust(m, **options):
    return FROM_NOMINAL.apply_to(
        m, **{"uncertain": m.demand, "moments": m.outlook, "recourse": m.store, **options}
    )


def test_blocks_bounds_expressions_and_maximisation(caplog):
    m = stores()
    with caplog.at_level(logging.INFO, "pyomo.odr"):
        make_robust(m)
    assert_encloses(solved(m), 380 + 400)
    assert m.order["north", 1].value == pytest.approx(100, abs=0.1)  # the set lists south first
    assert pyo.value(m.dro.objective.expr) == pytest.approx(780, rel=1e-4)
    assert m.dro.objective.simulate([[0, 0]]) == pytest.approx([-sum(x.value for x in m.order.values())])
    for name in "profit", "store[north,1].stock", "store[south,1].till.sold.ub":
        assert f"'{name}' became" in caplog.text
    m.price = 10
    m.demand["south", 1] = 50
    assert_encloses(solved(m), (500 - 80) + 900)


@pytest.mark.parametrize("copy", [lambda m: m, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_it_can_be_reversed(copy):
    m = line()
    m.x.setub(2 * m.demand)
    before = snapshot(m)
    token = apply_line(m, probability=0.9)
    other = copy(m)
    assert snapshot(other) != before
    FROM_NOMINAL.apply_to(other, reverse=token)
    assert snapshot(other) == before


def test_it_can_be_reversed_after_a_rewrite_for_other_solvers():
    m = stores()
    make_robust(m)
    pyo.TransformationFactory("dro.socp").apply_to(m)
    FROM_NOMINAL.apply_to(m, reverse=True)
    assert m.outlook.active
    assert_encloses(solved(m), 800)


def test_create_using_leaves_the_original_alone():
    m = stores()
    options = {"uncertain": m.demand, "moments": m.outlook, "recourse": (b.till for b in m.store.values())}
    before = snapshot(m)
    assert_encloses(solved(FROM_NOMINAL.create_using(m, **options)), 780)
    assert snapshot(m) == before
    assert_encloses(solved(m), 800)


def line(**moments):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=100, mutable=True)
    m.x, m.y = pyo.Var(bounds=(0, 1000)), pyo.Var(within=pyo.NonNegativeReals)
    m.need = pyo.Expression(expr=m.demand - m.x)
    m.meet = pyo.Constraint(expr=m.need <= m.y)
    m.cost = pyo.Objective(expr=m.x + 5 * m.y)
    m.outlook = odr.MomentSet(mean=[100], covariance=[[400]], **moments)
    return m


def apply_line(m, **options):
    return FROM_NOMINAL.apply_to(m, **{"uncertain": m.demand, "moments": m.outlook, **options})


@pytest.mark.parametrize(
    "options, optimum",
    [
        (lambda m: {"recourse": m.y}, 140),
        (lambda m: {"recourse": ComponentMap([(m.y, [m.demand])])}, 140),
        (lambda m: {"recourse": [], "probability": 0.8}, 140),
        (lambda m: {"probability": 1}, 160),
        (lambda m: {"recourse": m.y, "cvar_level": 0.95}, 160),
    ],
)
def test_what_a_constraint_becomes(options, optimum):
    m = line(bounds=(40, 160))
    apply_line(m, **options(m))
    assert_encloses(solved(m), optimum)
    assert m.need.expr.args[0] is m.demand and not m.meet.active


@pytest.mark.parametrize(
    "outlook, optimum, robust",
    [
        (lambda: odr.MomentSet(mean=[100], variance=[400], bounds=(40, 160)), 140, 160),
        (lambda: odr.UncertaintySet(over=["demand"], bounds=(40, 160)), 160, 160),
        (lambda: odr.UncertaintySet(over=["demand"], bounds=(90, 200), mean=[100]), 140, 200),
        (lambda: odr.WassersteinSet([[80], [100], [120]], radius=2, bounds=(0, 500)), 130, 500),
    ],
)
def test_any_set(outlook, optimum, robust):
    for options, expected in (lambda m: {"recourse": m.y}, optimum), (lambda m: {"probability": 1}, robust):
        m = line()
        m.del_component(m.outlook)
        m.outlook = outlook()
        apply_line(m, **options(m))
        assert_encloses(solved(m), expected)


def test_the_certain_end_of_a_range_stays_an_ordinary_row():
    m = line()
    m.y.fix(0)
    m.meet.set_value((m.demand, m.x, 140.001))
    apply_line(m, probability=0.8)
    assert_encloses(solved(m), 140)
    assert list(m.dro.certain) == ["meet.upper"]


def test_the_bound_of_a_first_stage_variable():
    m = line()
    m.meet.deactivate()
    m.x.setlb(m.demand / 2)
    m.unused = pyo.Block()
    m.unused.z = pyo.Var(bounds=(m.demand, m.demand))
    m.unused.deactivate()
    apply_line(m, probability=0.8)
    assert_encloses(solved(m), 70)


def test_a_list_is_matched_in_order_and_a_maximised_cvar_guards_the_low_tail():
    m = pyo.ConcreteModel()
    m.rent = pyo.Param(initialize=1, mutable=True)
    m.price = pyo.Param([1, 2], initialize=1, mutable=True)
    m.x = pyo.Var(bounds=(0, 1))
    m.profit = pyo.Objective(expr=m.price[2] * m.x - m.rent + 0 * m.price[1], sense=pyo.maximize)
    m.outlook = odr.MomentSet(mean=[7, 30, 4], covariance=np.diag([1, 9, 16]))
    FROM_NOMINAL.apply_to(m, uncertain=[m.price, m.rent], moments=m.outlook, cvar_level=0.8)
    assert_encloses(solved(m), 30 - 4 - 2 * 5)


def test_a_quadratic_first_stage_cost_and_another_term_in_the_objective():
    m = line()
    m.fee = odr.WorstCaseExpectation(cost=m.outlook.xi[0] / 10)
    m.cost.set_value(m.x**2 / 200 + 5 * m.y + m.fee.expr)
    apply_line(m, recourse=m.y)
    orders = np.linspace(0, 200, 200_001)
    assert_encloses(solved(m), (orders**2 / 200 + 5 * scarf(orders)).min() + 10)
    assert m.dro.objective.respond([0]) == pytest.approx(m.x.value**2 / 200)


def test_a_shared_expression_is_copied_once():
    m = line()
    m.level = pyo.Expression(
        range(60), rule=lambda m, t: (m.level[t - 1] + m.level[t - 1]) / 2 if t else m.need
    )
    m.meet.set_value(m.level[59] <= m.y)
    apply_line(m, recourse=m.y)
    assert len(m.dro.expressions) == 61
    assert_encloses(solved(m), 140)


def add(name, component):
    return lambda m: m.add_component(name, component(m))


@pytest.mark.parametrize(
    "change, options, message",
    [
        (None, lambda m: {}, "no recourse variable: 'meet'.*probability="),
        (
            lambda m: m.meet.set_value(m.need == 0),
            lambda m: {"probability": 0.9},
            "equality 'meet'.*recourse=",
        ),
        (None, lambda m: {"probability": 95}, "Write 95 % as 0.95"),
        (None, lambda m: {"recourse": m.y, "cvar_level": 1}, "cvar_level is 1"),
        (None, lambda m: {"recourse": m.meet}, "recourse holds"),
        (None, lambda m: {"moments": m.x}, "moments is 'x'"),
        (None, lambda m: {"moments": line().outlook}, "part of this model"),
        (None, lambda m: {"uncertain": m.x}, "'x', which is no mutable Param"),
        (None, lambda m: {"uncertain": [m.demand, m.demand]}, "has 2 entries"),
        (None, lambda m: {"recurse": m.y}, "no option 'recurse'"),
        (
            add("p", lambda m: pyo.Param(initialize=1)),
            lambda m: {"uncertain": m.p},
            "'p' is immutable.*mutable=",
        ),
        (
            add("p", lambda m: pyo.Param(["a"], initialize=1, mutable=True)),
            lambda m: {"uncertain": m.p},
            "the set lacks 'a' and the Param lacks 0",
        ),
        (
            add("p", lambda m: pyo.Param(initialize=1, mutable=True)),
            lambda m: {"uncertain": m.p},
            "holds 'p'",
        ),
        (add("dro", lambda m: pyo.Block()), lambda m: {}, "has one already"),
        (lambda m: setattr(m.y, "domain", pyo.Integers), lambda m: {"recourse": m.y}, "'y' is integer"),
        (lambda m: m.meet.set_value(m.demand * m.y >= 1), lambda m: {"recourse": m.y}, "meet.*multiplies"),
        (
            add("s", lambda m: odr.SOCConstraint(vector=[m.x], bound=m.demand)),
            lambda m: {},
            "'s' uses 'demand'",
        ),
        (
            add("d", lambda m: Disjunction(expr=[[m.need <= 0], [m.x == 0]])),
            lambda m: {},
            "Disjunct.*gdp.bigm",
        ),
    ],
)
def test_bad_input_leaves_the_model_as_it_was(change, options, message):
    m = line()
    m.y.setub(9 * m.demand if "integer" in message else None)
    if change:
        change(m)
    assert_refused(m, message, lambda m: apply_line(m, **options(m)))


def weeks():
    """Only the demands of week 2 are to be uncertain. Each costs its mean and two deviations."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(["a", "b"], [1, 2], default=100, mutable=True)
    m.x = pyo.Var(m.demand.index_set())
    m.y = pyo.Var(m.demand.index_set(), within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(m.demand.index_set(), rule=lambda m, *i: m.x[i] + m.y[i] >= m.demand[i])
    m.cost = pyo.Objective(expr=sum(m.x[i] + 5 * m.y[i] for i in m.x))
    m.outlook = odr.MomentSet(mean={"b": 50, "a": 100}, variance=[0, 400])
    return m


@pytest.mark.parametrize(
    "uncertain, steady",
    [
        (lambda m: pyo.Reference(m.demand[:, 2]), "b"),
        (lambda m: m.demand[:, 2], "a"),
        (lambda m: [m.demand["b", 2], m.demand["a", 2]], "b"),
        (lambda m: [m.demand[:, 2]], "a"),
    ],
)
def test_a_part_of_a_param(uncertain, steady, caplog):
    m = weeks()
    m = FROM_NOMINAL.create_using(m, uncertain=uncertain(m), moments=m.outlook, recourse=m.y[:, 2])
    assert_encloses(solved(m), 200 + 50 + 140)
    assert m.x[steady, 2].value == pytest.approx(50, abs=0.1)
    assert ("'demand[a,2]' is taken for 'b'" in caplog.text) == (steady == "a")


def test_columns_that_are_named_after_params_in_another_order(caplog):
    m = line()
    m.spare = pyo.Param(initialize=0, mutable=True)
    m.need.set_value(m.demand - m.spare - m.x)
    m.both = odr.MomentSet(mean={"spare": 0, "demand": 100}, variance=[1, 400])
    FROM_NOMINAL.create_using(m, uncertain=[m.spare, m.demand], moments=m.both, recourse=m.y)
    assert not caplog.text
    FROM_NOMINAL.create_using(m, uncertain=[m.demand, m.spare], moments=m.both, recourse=m.y)
    assert "'demand' is taken for 'spare'" in caplog.text


def test_components_of_another_model_are_refused():
    m, other = line(), line()
    assert_refused(m, "'y', which is not part", lambda m: apply_line(m, recourse=other.y, probability=0.9))
    assert_refused(m, "'demand' is not part", lambda m: apply_line(m, uncertain=other.demand, recourse=m.y))
    m.bill = odr.WorstCaseExpectation(cost=m.outlook.xi[0] * m.y, recourse=other.y)
    assert_refused(m, "'bill': recourse holds 'y', which is not part")


def weighed(mean_units):
    units = pyo.units
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=100, units=units.kg)
    m.x, m.y = pyo.Var(units=units.kg), pyo.Var(within=pyo.NonNegativeReals, units=units.kg)
    m.meet = pyo.Constraint(expr=m.x + m.y >= m.demand)
    m.cost = pyo.Objective(expr=m.x + 5 * m.y)
    if mean_units is None:
        m.outlook = odr.MomentSet(mean=[100], variance=[400])
    else:
        m.forecast = pyo.Param([0], initialize=0.1, units=getattr(units, mean_units))
        m.outlook = odr.MomentSet(mean=m.forecast, variance=[0.02**2])
    return m


def test_xi_takes_the_units_of_its_param():
    pytest.importorskip("pint")
    for mean_units in None, "tonne":
        m = weighed(mean_units)
        apply_line(m, recourse=m.y)
        assert_units_consistent(m)
        assert_encloses(solved(m), 140)
    assert_refused(weighed("second"), "'demand' is in kg.*is in s", lambda m: apply_line(m, recourse=m.y))


@pytest.mark.parametrize("row", [lambda m: m.x * m.y, lambda m: m.y**2])
def test_a_product_with_a_recourse_variable_suggests_no_other_solver(row):
    m = line()
    m.meet.set_value(row(m) >= m.demand)
    assert_refused(
        m, r"meet.*y'\. Recourse variables must enter linearly", lambda m: apply_line(m, recourse=m.y)
    )


def test_a_maximum_of_a_slice():
    m = weeks()
    m.demand["b", 2] = 130
    assert pyo.value(2 * odr.maximum(m.demand[:, 2])) == 260
