"""Whatever the solvers cannot honour is refused by name, and the model stays as it was."""

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import pyomo_odr as odr
from tests.support.portfolio import least_cvar, snapshot, solved


@pytest.fixture
def model():
    model = least_cvar()
    model.y, model.z = pyo.Var(), pyo.Var()
    model.flag = pyo.BooleanVar()
    model.reward = odr.WorstCaseExpectation(min_of=[model.cost, 2])
    model.other = odr.MomentSet(mean=[0], covariance=[[1]])
    model.unset = pyo.Param(mutable=True)
    pyo.value(model.unset, exception=False)  # which changes how Pyomo prints it
    model.zero = pyo.Param(mutable=True, initialize=0)
    return model


def assert_refused(model, message):
    before = snapshot(model)
    with pytest.raises(odr.ODRError, match=message) as caught:
        pyo.SolverFactory("odr_admm").solve(model)
    assert isinstance(caught.value, ValueError)
    assert snapshot(model) == before


@pytest.mark.parametrize(
    "write, message",
    [
        (lambda m: m.risk.expr >= 1, "not convex in 'risk.expr'"),
        (lambda m: m.risk.expr == m.y, "not convex in 'risk.expr'"),
        (lambda m: pyo.inequality(0, m.risk.expr, 9), "not convex in 'risk.expr'"),
        (lambda m: m.risk.expr - 2 * m.risk.expr <= 9, "not convex in 'risk.expr'"),
        (lambda m: (m.zero - 1) * m.risk.expr <= 9, "not convex in 'risk.expr'"),
        (lambda m: m.reward.expr <= 9, "not convex in 'reward.expr'"),
        (lambda m: m.y * m.risk.expr <= 9, "only be multiplied by a number"),
        (lambda m: m.risk.expr**2 <= 9, "only be multiplied by a number"),
        (lambda m: abs(m.risk.expr) <= 9, "not convex in 'risk.expr'"),
        (lambda m: m.cost <= 9, r"price.xi\[.*outside a term.*odr_admm"),
        (lambda m: m.y >= m.price.xi["gas"], r"price.xi\[gas\]' outside a term"),
        (lambda m: pyo.exp(m.y) <= 9, r"not linear in 'exp\(y\)'"),
        (lambda m: m.z / m.y <= 9, "not linear"),
        (lambda m: m.y * m.y * m.z <= 9, "degree 3"),
        (lambda m: m.y * m.z <= 9, "not convex"),
        (lambda m: m.y**2 >= 9, "not convex"),
        (lambda m: m.y**2 == 9, "not convex"),
        (lambda m: m.y**2 <= m.z**2, "not convex"),
        (lambda m: m.y**2 + m.z**2 + 2.001 * m.y * m.z <= 1, "not convex"),
        (lambda m: m.unset * m.y <= 9, "Param 'unset', which has no value"),
        (lambda m: m.y <= m.unset, "Param 'unset', which has no value"),
        (lambda m: m.y / m.zero <= 9, "division by zero"),
        (lambda m: float("nan") * m.y <= 9, "nan for the coefficient of 'y'"),
        (lambda m: m.y <= float("nan"), "upper bound nan"),
    ],
)
def test_a_constraint(model, write, message):
    model.bad = pyo.Constraint(["a"], rule=lambda *_: write(model))
    assert_refused(model, rf"Constraint 'bad\[a\]'.*{message}")


@pytest.mark.parametrize(
    "write, sense, message",
    [
        (lambda m: m.risk.expr, pyo.maximize, "not convex in 'risk.expr'"),
        (lambda m: -m.risk.expr, pyo.minimize, "not convex in 'risk.expr'"),
        (lambda m: m.reward.expr, pyo.minimize, "not convex in 'reward.expr'"),
        (lambda m: m.cost, pyo.minimize, "outside a term"),
        (lambda m: m.y**2, pyo.maximize, "not concave"),
        (lambda m: m.y**2 - 1e-6 * m.z**2, pyo.minimize, r"not convex: see 'z\*z'"),
        (lambda m: pyo.log(m.y), pyo.maximize, "not linear"),
    ],
)
def test_an_objective(model, write, sense, message):
    model.objective.set_value(write(model))
    model.objective.sense = sense
    assert_refused(model, f"Objective 'objective'.*{message}")


@pytest.mark.parametrize(
    "write, message",
    [
        (lambda m: m.y * m.z, r"pieces\[1\] is not affine in the variables"),
        (lambda m: m.price.xi["oil"] * m.price.xi["gas"], r"pieces\[1\] is not affine in xi"),
        (lambda m: m.y * m.cost, "degree 3"),
        (lambda m: pyo.exp(m.price.xi["oil"]), "not linear"),
        (lambda m: m.y / m.price.xi["oil"], "not linear"),
        (lambda m: m.risk.expr, "uses another term"),
        (lambda m: m.cost + m.other.xi[0], "one term takes one MomentSet"),
        (lambda m: m.unset * m.cost, "Param 'unset'"),
        (lambda m: float("inf") * m.cost, "Give finite data"),
    ],
)
def test_a_piece(model, write, message):
    model.bad = odr.WorstCaseExpectation(max_of=[0, write(model)])
    model.objective.expr += model.bad.expr
    assert_refused(model, f"WorstCaseExpectation 'bad'.*{message}")


@pytest.mark.parametrize(
    "declare, message",
    [
        (lambda m: odr.PSDConstraint(matrix=[[1, m.y], [m.z, 1]]), r"matrix\[0\]\[1\] differs"),
        (lambda m: odr.PSDConstraint(matrix=[[m.y**2]]), "not affine"),
        (lambda m: odr.PSDConstraint(matrix=[[m.cost]]), "outside a term"),
        (lambda m: odr.SOCConstraint(vector=[m.risk.expr], bound=1), "Bound that term by a variable"),
        (lambda m: odr.SOCConstraint(vector=[m.y], bound=m.risk.expr), "not convex"),
        (lambda m: odr.ChanceConstraint(expr=m.cost <= 9, probability=m.unset), "'unset', has no value"),
        (lambda m: pyo.SOSConstraint(var=m.x, sos=1), "binary variables"),
        (lambda m: pyo.LogicalConstraint(expr=pyo.lnot(m.flag)), "logical_to_linear"),
        (lambda m: pyo.Objective(expr=m.y), "both active"),
        (lambda m: Disjunction(expr=[[m.y >= 1], [m.y <= 0]]), "gdp.bigm"),
    ],
)
def test_a_component(model, declare, message):
    model.bad = declare(model)
    assert_refused(model, f"'bad.*{message}")


@pytest.mark.parametrize(
    "edit, message",
    [
        (lambda m: m.risk.deactivate(), "'risk' is deactivated"),
        (lambda m: m.price.deactivate(), "'price' is deactivated"),
        (lambda m: m.del_component("risk"), "not part of this model"),
        (lambda m: m.del_component("price"), "not part of this model|deleted from the model"),
        (lambda m: m.price.xi["gas"].fix(2), r"xi\[gas\]' is fixed"),
        (lambda m: m.price.xi["gas"].setub(5), r"xi\[gas\]' has bounds"),
        (lambda m: m.x["gas"].fix(), r"fixed variable 'x\[gas\]', which has no value"),
        (lambda m: m.x["gas"].setub(m.unset), r"Var 'x\[gas\]' uses the Param 'unset'"),
        (lambda m: m.x["gas"].setub(float("nan")), r"Var 'x\[gas\]' has the upper bound nan"),
        (lambda m: setattr(m.x["gas"], "domain", pyo.RangeSet(0, 4, 2)), "no interval"),
        (lambda m: m.price.support.add(m.price.xi["oil"] <= m.y), "support row.*no variable"),
        (lambda m: m.price.support.add(m.price.xi["oil"] ** 2 >= 0.1), "support row.*not convex"),
        (lambda m: m.price.support.add(m.other.xi[0] <= 9), "support row.*its own set"),
        (lambda m: m.price.support.add(m.price.xi["oil"] >= 2), "mean outside the support"),
    ],
)
def test_an_edit(model, edit, message):
    edit(model)
    assert_refused(model, message)


def test_only_a_concrete_model_is_solved():
    with pytest.raises(odr.ODRError, match="create_instance"):
        pyo.SolverFactory("odr_admm").solve(pyo.AbstractModel())
    with pytest.raises(odr.ODRError, match="ConcreteModel"):
        pyo.SolverFactory("odr_admm").solve("model.lp")


def test_a_component_inside_a_disjunct(model):
    model.either = Disjunct([0, 1])
    model.choice = Disjunction(expr=list(model.either.values()))
    with pytest.raises(odr.ODRError, match=r"inside Disjunct 'either\[0\]'.*outside.*explicit M"):
        model.either[0].chance = odr.ChanceConstraint(expr=model.cost <= 9)
        pyo.TransformationFactory("gdp.bigm").apply_to(model, bigM=100)


def test_weights_count_by_their_sum(model):
    expected = solved(model).problem.upper_bound
    model.objective.expr = 3 * model.risk.expr - 2 * model.risk.expr
    model.harmless = pyo.Constraint(expr=model.zero * model.risk.expr >= -1)
    assert solved(model).problem.upper_bound == pytest.approx(expected, rel=2e-4)
