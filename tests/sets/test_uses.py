"""Every kind of set in every kind of term and constraint, on generated supports and units, against CVXPY."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn import generate_standard_repn

import pyomo_odr as odr
from tests.support.portfolio import assert_encloses, solved
from tests.support.sets import KINDS, Case, least

CURVED = "ball", "ellipsoid", "budget"


def start(case, domain=pyo.Reals):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-3, 3), within=domain)
    return m, case.declare(m), cp.Variable(2, bounds=[-3, 3]), np.eye(case.m)


def chance(case):
    m, u, x, unit = start(case)
    m.limit = odr.ChanceConstraint(
        expr=[m.x[0] + 0.3 * u[0] * m.x[0] + 0.3 * u[1] * m.x[1] <= 2, m.x[1] * (1 - 0.2 * u[1]) <= 1],
        probability=0.8,
    )
    m.total = pyo.Objective(expr=-2 * m.x[0] - m.x[1])
    value, rows = case.worst([(x[0] - 2, 0.3 * x @ unit[:2]), (x[1] - 1, -0.2 * x[1] * unit[1])], 0.2)
    return m, least(cp.Problem(cp.Minimize(-2 * x[0] - x[1]), [*rows, value <= 0]))


def robust(case):
    m, u, x, unit = start(case)
    m.limit = odr.RobustConstraint(expr=(1 + 0.3 * u[0]) * m.x[0] + (1 - 0.2 * u[1]) * m.x[1] <= 2)
    m.total = pyo.Objective(expr=1 - 2 * m.x[0] - m.x[1])
    rows = case.always(cp.sum(x) - 2, 0.3 * x[0] * unit[0] - 0.2 * x[1] * unit[1])
    return m, least(cp.Problem(cp.Minimize(1 - 2 * x[0] - x[1]), rows))


def stocking(case, x, unit, tail=None):
    """Stock costs 1 a unit, and a shortage of either product 3."""
    chosen = map(np.array, itertools.product([0, 3], repeat=2))
    value, rows = case.worst([(cp.sum(x) - short @ x, short @ unit[:2]) for short in chosen], tail)
    return value, rows


def reward(case):
    m, u, x, unit = start(case)
    profit = sum(3 * odr.minimum(m.x[j] - u[j], 0) - m.x[j] for j in range(2))
    m.profit = odr.WorstCaseExpectation(reward=profit)
    m.total = pyo.Objective(expr=-m.profit.expr)
    value, rows = stocking(case, x, unit)
    return m, least(cp.Problem(cp.Minimize(value), rows))


def recourse(case):
    """With an integer in the first stage, and under a CVaR."""
    m, u, x, unit = start(case)
    m.x[0].domain = pyo.Integers
    m.x[0].bounds = 0, 1
    m.short = pyo.Var(range(2), bounds=(0, None))
    m.meet = pyo.Constraint(range(2), rule=lambda m, j: m.x[j] + m.short[j] >= u[j])
    m.risk = odr.WorstCaseCVaR(loss=sum(m.x[j] + 3 * m.short[j] for j in m.x), level=0.5, recourse=m.short)
    m.total = pyo.Objective(expr=m.risk.expr)
    value, rows = stocking(case, x, unit, 0.5)
    return m, min(least(cp.Problem(cp.Minimize(value), [*rows, x[0] == whole])) for whole in (0, 1))


def nominal(case):
    m, _, x, unit = start(case)
    m.demand = pyo.Param(range(case.m), initialize=dict(enumerate(case.shift)), mutable=True)
    u = [(m.demand[j] - float(case.shift[j])) / float(case.scale[j]) for j in range(2)]
    m.short = pyo.Var(range(2), bounds=(0, None))
    m.meet = pyo.Constraint(range(2), rule=lambda m, j: m.x[j] + m.short[j] >= u[j])
    m.limit = pyo.Constraint(expr=m.x[0] * (1 + 0.3 * u[1]) <= 0.5)
    m.total = pyo.Objective(expr=sum(m.x[j] + 3 * m.short[j] for j in m.x))
    pyo.TransformationFactory("dro.from_nominal").apply_to(
        m, uncertain=m.demand, moments=m.knowledge, recourse=m.short, probability=0.9
    )
    value, rows = stocking(case, x, unit)
    violation, more = case.worst([(x[0] - 0.5, 0.3 * x[0] * unit[1])], 0.1)
    return m, least(cp.Problem(cp.Minimize(value), [*rows, *more, violation <= 0]))


USES = chance, robust, reward, recourse, nominal


def check(use, case):
    model, optimum = use(case)
    assert_encloses(solved(model), optimum)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("kind", KINDS)
def test_every_set_serves_every_use(kind, use):
    """The supports take turns, so that each meets every set and every use."""
    turn = KINDS.index(kind) + USES.index(use)
    check(use, Case(turn, kind, (*CURVED, "box", "half")[turn % 5]))


def is_linear(model):
    rows = model.component_data_objects(pyo.Constraint, active=True)
    return all(generate_standard_repn(row.body, quadratic=False).is_linear() for row in rows)


def check_plain(case, linear):
    model, optimum = case.model(), case.optimum()
    plain = pyo.TransformationFactory("dro.socp").create_using(model)
    assert is_linear(plain) or not linear
    pyo.assert_optimal_termination(pyo.SolverFactory("highs" if linear else "odr_admm").solve(plain))
    slack = 2e-4 * max(abs(optimum), case.money)
    assert pyo.value(plain.total) >= optimum - slack
    assert plain.risk.reformulation.exact or case.kind == "covariance"
    if plain.risk.reformulation.exact:
        assert pyo.value(plain.total) <= optimum + slack
        assert plain.risk.worst_case().value == pytest.approx(pyo.value(plain.risk.expr), abs=slack)


@pytest.mark.parametrize("shape", ["box", "budget", "polytope"])
@pytest.mark.parametrize(
    "kind, norm", [("range", 1), ("mean", 1), ("wasserstein", 1), ("wasserstein", math.inf)]
)
def test_a_linear_form_is_a_program_for_highs(kind, norm, shape):
    case = Case(1, kind, shape)
    case.norm, case.radius = norm, 0.5
    check_plain(case, linear=True)


def test_one_loss_on_variances_and_a_box_is_linear():
    case = Case(2, "variance", "box")
    case.levels, case.slopes, case.tail = case.levels[:1], case.slopes[:1], 0.1
    check_plain(case, linear=True)


@pytest.mark.parametrize("kind", KINDS)
def test_an_ellipsoid_gives_cones(kind):
    check_plain(Case(3, kind, "ellipsoid"), linear=False)
