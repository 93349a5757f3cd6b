"""What dro.socp and dro.nlp leave is an ordinary Pyomo model."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy.optimize import minimize_scalar

import pyomo_odr as odr
from tests.support.conformance import declared, rewritten
from tests.support.portfolio import (
    BOUNDS,
    COVARIANCE,
    EXAMPLE_1,
    MEAN,
    cvar,
    fuel_mix,
    least_cvar,
    shares,
    solved,
)
from tests.support.real_solvers import each, needs
from tests.support.stages import assert_refused, buy_later, scarf, shop

BOTH = ["dro.socp", "dro.nlp"]


def apply(model, name="dro.socp", **options):
    pyo.TransformationFactory(name).apply_to(model, **options)
    return model


def optimum(model, solver="odr_conic"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    return pyo.value(model.objective)


def newsvendor():
    """One entry and no variance, so that its rows are linear. The order is 100 and the cost too."""
    m = shop(covariance=[[0]])
    m.price = pyo.Param(initialize=5, mutable=True)
    m.short = odr.WorstCaseExpectation(max_of=[0, m.price * (m.demand.xi[0] - m.x)])
    m.objective = pyo.Objective(expr=m.x + m.short.expr)
    return m


@pytest.mark.parametrize("kind", ["lp", "nl", "mps", "gams", "bar"])
def test_every_writer_reads_it(kind, tmp_path):
    model = least_cvar(bounds=BOUNDS)
    model.price.support.add(sum(model.price.xi.values()) <= 30)
    model.cone = odr.SOCConstraint(vector=model.x, bound=0.9)
    model.chance = odr.ChanceConstraint(expr=model.cost <= 9)
    rewritten(model).write(str(tmp_path / "model"), format=kind, io_options={"symbolic_solver_labels": True})
    text = "".join(file.read_text() for file in tmp_path.iterdir())
    assert "price" not in text and "link" in text


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_solves_and_watches_its_own_data(copy):
    model = apply(least_cvar(bounds=BOUNDS))
    other = copy(model)
    model.price.update(gamma2=2)
    assert optimum(other) == pytest.approx(EXAMPLE_1, rel=1e-4)
    assert pyo.value(other.risk.expr) == pytest.approx(other.risk.worst_case().value, rel=1e-4)
    other.price.update(gamma2=2)
    with pytest.raises(odr.ODRError, match="'price' has changed"):
        optimum(other)


def test_a_linear_form_gives_a_linear_program():
    assert optimum(apply(newsvendor()), "highs") == pytest.approx(100)
    m = shop(bounds=(40, 160))
    m.always = odr.RobustConstraint(expr=2 * m.x >= m.demand.xi[0])
    m.objective = pyo.Objective(expr=abs(m.x - 50) + odr.maximum(m.y, 3))
    assert optimum(apply(m), "highs") == pytest.approx(33)


CHANGES = {
    "price": (lambda m: m.price.set_value(0.5), 50),
    "demand": (lambda m: m.demand.update(mean=[70]), 70),
    "short.pieces": (lambda m: m.short.pieces[0].set_value(10), 108),
}


@pytest.mark.parametrize("solver", ["highs", "appsi_highs", "odr_admm", *each("gurobi_direct", "ipopt")])
@pytest.mark.parametrize("name", CHANGES)
def test_a_change_raises_until_the_rewrite_is_applied_again(name, solver):
    model, kept = apply(newsvendor()), pyo.SolverFactory(solver)
    kept.solve(model)
    CHANGES[name][0](model)
    with pytest.raises(odr.ODRError, match=f"'{name}.*has changed.*Apply dro.socp again"):
        kept.solve(model)
    model.pprint()
    assert optimum(apply(model), solver) == pytest.approx(CHANGES[name][1], rel=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.mean["gas"].set_value(1),
        lambda m: m.price.update(covariance=COVARIANCE + 0.1 * (1 - np.eye(3))),
        lambda m: m.price.support.add(m.price.xi["oil"] <= 3),
        lambda m: m.risk.level.set_value(0.9),
        lambda m: m.cost.set_value(2 * m.cost.expr),
        lambda m: m.x["coal"].unfix(),
        lambda m: m.x["coal"].fix(0.2),
        lambda m: m.weight.set_value(-1),
    ],
)
def test_no_kind_of_change_is_ignored(change, tmp_path):
    m = fuel_mix()
    m.mean = pyo.Param(m.price.over, initialize=dict(zip(m.price.over, MEAN, strict=True)), mutable=True)
    m.weight = pyo.Param(initialize=1, mutable=True)
    m.price.update(mean=m.mean)
    m.x["coal"].fix(0.1)
    m.first = odr.ChanceConstraint(expr=m.price.xi["oil"] * m.x["oil"] <= 90)
    m.risk = odr.WorstCaseCVaR(loss=m.cost)
    m.objective = pyo.Objective(expr=m.weight * m.risk.expr)
    apply(m).first.deactivate()  # it was the one to check the set
    m.weight.set_value(2)
    m.x["oil"].fix(0.5)
    m.write(str(tmp_path / "model.lp"))
    change(m)
    with pytest.raises(odr.ODRError, match=r"has changed|no longer convex"):
        m.write(str(tmp_path / "model.lp"))


@pytest.mark.parametrize(
    "undo", [lambda t: t.del_component("reformulation"), lambda t: t.reformulation.deactivate()]
)
def test_without_its_block_a_term_is_as_declared(undo):
    model = apply(least_cvar(bounds=BOUNDS))
    undo(model.risk)
    with pytest.raises(Exception, match="odr_admm"):
        optimum(model, "highs")
    assert optimum(model, "odr_admm") == pytest.approx(EXAMPLE_1, rel=1e-4)


def test_a_deactivated_term_is_not_taken_for_a_free_variable():
    model = apply(newsvendor())
    model.short.deactivate()
    with pytest.raises(Exception, match="odr_admm"):
        optimum(model, "highs")
    model.short.activate()
    assert optimum(model, "highs") == pytest.approx(100)


def test_a_term_that_nothing_uses_has_its_exact_value():
    model = least_cvar()
    model.idle = odr.WorstCaseCVaR(loss=model.cost, level=0.5)
    optimum(apply(model))
    assert pyo.value(model.idle.expr) == pytest.approx(cvar(shares(model), 0.5), rel=1e-6)


def test_a_term_that_was_added_to_in_place():
    """`+=` takes the term's node out of its named Expression."""
    m = newsvendor()
    total = m.short.expr
    total += m.x
    m.total = pyo.Expression(expr=total)
    m.objective.set_value(2 * m.total)
    assert optimum(apply(m), "highs") == pytest.approx(200)


@pytest.mark.parametrize("name", BOTH)
@pytest.mark.parametrize(
    ("part", "message"),
    [
        (lambda m: pyo.Constraint(expr=m.risk.expr >= 5), "not convex in 'risk.expr'"),
        (lambda m: pyo.Constraint(expr=m.risk.expr == 5), "not convex in 'risk.expr'"),
        (lambda m: pyo.Constraint(expr=m.x["oil"] * m.risk.expr <= 5), "Bound the term by a variable"),
        (lambda m: pyo.Constraint(expr=pyo.exp(m.cost) <= 5), "outside a term"),
        (lambda m: odr.PSDConstraint(matrix=[[m.x["oil"], 0], [0, 1]]), "PSDConstraint 'part'"),
        (lambda m: odr.WorstCaseCVaR(loss=pyo.exp(m.cost)), "must be affine in xi"),
        (lambda m: odr.WorstCaseCVaR(loss=m.cost * m.cost), "xi"),
        (lambda m: odr.WorstCaseCVaR(loss=m.x["oil"] ** 3 + m.risk.expr), "another term"),
    ],
)
def test_a_refusal_changes_nothing(part, message, name):
    model = least_cvar()
    model.part = part(model)
    assert_refused(model, message, lambda m: apply(m, name))


def test_a_tiny_objective_gets_a_warning(caplog):
    apply(declared("one slope")[0])
    assert not caplog.records
    apply(declared("one slope", 1e-5)[0])
    assert "absolute tolerances" in caplog.text


def test_options_are_checked():
    assert_refused(least_cvar(), "dro.nlp, dro.pca", lambda m: apply(m, dimension=1))
    assert_refused(least_cvar(), "whole number", lambda m: apply(m, "dro.nlp", dimension=0))
    assert_refused(apply(least_cvar(), "dro.full_sdp"), "already transformed", apply)
    assert_refused(apply(least_cvar()), "already transformed", lambda m: apply(m, "dro.full_sdp"))


def test_targets_leave_the_other_terms_declared(caplog):
    model, best = declared("a term in a constraint")
    apply(model, targets=model.risk0)
    assert model.set0.active and not caplog.records
    assert optimum(model, "odr_admm") == pytest.approx(best, rel=1e-4)
    apply(model)
    assert "may overstate 'risk1'." in caplog.text and not model.set0.active


@needs("ipopt")
def test_dimension_limits_the_directions():
    """The worst case of the larger of |ξ₀| and |ξ₁| has its atoms on both axes, at ±√2."""
    m = pyo.ConcreteModel()
    m.set = odr.MomentSet(mean=[0, 0], covariance=np.eye(2), bounds=(-3, 3))
    m.risk = odr.WorstCaseExpectation(
        max_of=[sign * entry for entry in m.set.xi.values() for sign in (1, -1)]
    )
    m.objective = pyo.Objective(expr=m.risk.expr)
    exact, few = rewritten(m, "dro.nlp"), rewritten(m, "dro.nlp", dimension=1)
    assert exact.risk.reformulation.exact and not few.risk.reformulation.exact
    assert optimum(exact, "ipopt") == pytest.approx(2**0.5, rel=1e-6)
    assert 1.5 < optimum(few, "ipopt") < 3.001


PIECES = {
    "a function": lambda x, xi: pyo.exp(-x) * xi[0] + x**2 * xi[1],
    "a product": lambda x, xi: (xi[0] + 1) * (2 - x) * (2 - x) + x * x * xi[1],
    "a quotient": lambda x, xi: (x * xi[1] + 3 * xi[0]) / (1 + x) + pyo.log(1 + x),
}


@needs("ipopt")
@pytest.mark.parametrize("name", PIECES)
def test_pieces_may_be_nonlinear_in_the_variables(name):
    def closed_form(x):
        level, *ends = (float(pyo.value(PIECES[name](x, xi))) for xi in np.vstack([np.zeros(3), np.eye(3)]))
        return level + cvar(np.array(ends) - level) - 2 * x

    m = fuel_mix()
    m.y = pyo.Var(bounds=(0, 2))
    m.risk = odr.WorstCaseCVaR(loss=PIECES[name](m.y, list(m.price.xi.values())))
    m.objective = pyo.Objective(expr=m.risk.expr - 2 * m.y)
    assert_refused(m, "Use dro.nlp", apply)
    best = minimize_scalar(closed_form, bounds=(0, 2), options={"xatol": 1e-9}).fun
    assert optimum(apply(m, "dro.nlp"), "ipopt") == pytest.approx(best, rel=1e-6)
    m.y.value = 1.5
    assert m.risk.worst_case().value == pytest.approx(closed_form(1.5) + 3, rel=1e-6)


def test_a_second_stage_becomes_a_decision_rule():
    m = apply(buy_later())
    assert not m.meet.active and optimum(m) == pytest.approx(140, rel=1e-4)
    assert m.cost.respond([150]) == pytest.approx(m.x.value + 5 * (150 - m.x.value))
    m.later = pyo.Constraint(expr=m.y <= 1000)
    with pytest.raises(odr.ODRError, match="'later' has changed"):
        optimum(m)
    m.del_component("later")
    m.cost.del_component("reformulation")
    assert m.meet.active and optimum(m, "odr_admm") == pytest.approx(140, rel=1e-4)


def test_a_recourse_variable_is_never_taken_for_a_coefficient():
    m = shop()
    m.meet = pyo.Constraint(expr=m.x + m.y >= m.demand.xi[0])
    m.cost = odr.WorstCaseExpectation(cost=m.x + pyo.exp(m.y), recourse=m.y)
    assert_refused(m, "Recourse variables must enter linearly", lambda m: apply(m, "dro.nlp"))


@pytest.mark.parametrize("solver", each("gurobi_direct"))
@pytest.mark.parametrize("name", ["gdp.hull", "gdp.bigm"])
def test_a_term_may_stand_in_a_disjunct(name, solver):
    m = shop()
    m.x.setub(300)
    m.y.setub(500)
    m.short = odr.WorstCaseExpectation(max_of=[0, m.demand.xi[0] - m.x])
    m.either = Disjunction(expr=[[m.short.expr <= scarf(120)], [m.y >= 130]])
    m.objective = pyo.Objective(expr=m.x + m.y)
    assert optimum(apply(apply(m), name), solver) == pytest.approx(120, rel=1e-4)
    m.x.setub(400)
    with pytest.raises(odr.ODRError, match="'x' has changed"):
        optimum(m, solver)


def test_a_cone_follows_its_params():
    m = pyo.ConcreteModel()
    m.x, m.radius = pyo.Var([0, 1]), pyo.Param(initialize=5e-4, mutable=True)
    m.ball = odr.SOCConstraint(vector=m.x, bound=m.radius)
    m.objective = pyo.Objective(expr=3 * m.x[0] + 4 * m.x[1])
    apply(m).radius.set_value(1e-3)
    solved(m)
    assert pyo.value(m.objective) == pytest.approx(-5e-3, rel=1e-4)
