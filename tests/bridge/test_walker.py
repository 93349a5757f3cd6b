"""What the bridge reads agrees with Pyomo's own evaluation, however an expression is written."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from pyomo_odr.bridge.extract import extract
from pyomo_odr.bridge.terms import read_alone


@pytest.fixture
def model():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), initialize=lambda _, i: 0.7 + i)
    model.y = pyo.Var(initialize=-1.3)
    model.fixed = pyo.Var(initialize=2.5)
    model.fixed.fix()
    model.p = pyo.Param(initialize=1.7, mutable=True)
    model.set = odr.MomentSet(mean=[0.3, -2, 5], covariance=np.eye(3))
    model.named = pyo.Expression(expr=2 * model.x[0] - model.y + model.p)
    model.random = pyo.Expression(expr=model.set.xi[0] - 3 * model.set.xi[2] + 1)
    return model


PIECES = [
    lambda m, x, xi: 4,
    lambda m, x, xi: xi[1],
    lambda m, x, xi: x[0] * xi[0] + xi[1] * x[1] - xi[2] * m.y,
    lambda m, x, xi: xi[0] * (2 - x[1]) + (3 * x[0]) * (np.float32(0.5) * xi[2]),
    lambda m, x, xi: (x[0] + 2 * x[1] + 1) * (xi[0] - xi[1] + m.p),
    lambda m, x, xi: m.named * m.random + m.named - m.random / m.p,
    lambda m, x, xi: -(m.fixed * xi[0] * x[2]) / (m.fixed + 1) + xi[1] * m.fixed + m.fixed * m.y,
    lambda m, x, xi: m.fixed * m.fixed * x[0] * xi[0] + pyo.exp(m.fixed) * xi[1] + pyo.sqrt(m.p),
    lambda m, x, xi: (x[0] * xi[0]) ** 1 + x[1] ** (m.p - m.p) + m.fixed**2 * xi[2],
    lambda m, x, xi: pyo.Expr_if(IF=m.p >= 1, THEN=x[0] * xi[1], ELSE=x[1] ** 3),
    lambda m, x, xi: (x[0] + xi[0]) ** 2 - x[0] ** 2 - xi[0] ** 2,
    lambda m, x, xi: np.array([[1, 2, 3], [4, 5, 6]]).dot(list(xi.values())).dot([x[0], m.y]),
    lambda m, x, xi: pyo.sum_product(xi, x) + np.int64(3) * x[1] + np.float64(2),
]


def values_of(variables):
    return np.array([0.0 if variable is None else variable.value for variable in variables])


@pytest.mark.parametrize("write", PIECES)
def test_a_piece(model, write):
    piece = write(model, model.x, model.set.xi)
    model.term = odr.WorstCaseExpectation(max_of=[piece, 2 * piece])
    term, reader = read_alone(model.term)
    for xi in np.random.default_rng(0).normal(size=(4, 3)):
        model.set.xi.set_values(dict(enumerate(xi.tolist())))
        point = values_of(reader.symbols.variables)
        found = term.levels(point) + xi @ term.slopes_at(point)
        assert found == pytest.approx(pyo.value(piece) * np.array([1, 2]), rel=1e-12)


@pytest.mark.parametrize(
    "write",
    [
        lambda m, x: x[0] ** 2 + x[1] * x[1] + x[0] * x[1] + 3 * x[2] + 4,
        lambda m, x: m.named**2 + m.p * (x[0] - m.fixed) ** 2 / 3,
        lambda m, x: m.fixed * (m.named * m.named) + m.y * (m.y - 1),
    ],
)
def test_a_quadratic_objective(model, write):
    model.objective = pyo.Objective(expr=write(model, model.x))
    extraction = extract(model)
    found = extraction.problem.objective(values_of(extraction.variables))
    assert found == pytest.approx(pyo.value(model.objective), rel=1e-12)


def test_depth_is_no_limit(model):
    nested = model.y
    for _ in range(3000):
        nested = 1.0001 * (nested + model.x[0] * model.set.xi[0])
    model.term = odr.WorstCaseExpectation(max_of=[nested])
    term, reader = read_alone(model.term)
    assert term.nominal(values_of(reader.symbols.variables))[0] == pytest.approx(pyo.value(nested), rel=1e-10)


def test_a_shared_expression_is_walked_once(model):
    model.chain = pyo.Expression(range(60))
    model.chain[0] = model.y
    for i in range(1, 60):
        model.chain[i] = model.chain[i - 1] + model.chain[i - 1]
    model.objective = pyo.Objective(expr=model.chain[59])
    assert extract(model).problem.cost == [2.0**59]


def test_bounds_and_domains(model):
    model.a = pyo.Var(within=pyo.Binary, bounds=(-3, None))
    model.b = pyo.Var(within=pyo.NonNegativeIntegers, bounds=(model.p, 2 * model.p))
    model.c = pyo.Var(within=pyo.UnitInterval, bounds=(np.float32(0.5), np.inf))
    model.d = pyo.Var(within=pyo.RangeSet(2, 6))
    model.objective = pyo.Objective(expr=model.a + model.b + model.c + model.d + model.y)
    problem = extract(model).problem
    assert problem.lower.tolist() == [0, 1.7, 0.5, 2, -np.inf]
    assert problem.upper.tolist() == [1, 3.4, 1, 6, np.inf]
    assert problem.integer.tolist() == [True, True, False, True, False]
