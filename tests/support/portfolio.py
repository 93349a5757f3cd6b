"""Small models for the tests of the Pyomo layer."""

import io
import re

import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr
from tests.support.oracle import cvar_factor

FUELS = ["oil", "gas", "coal"]
MEAN = np.array([1.0, 2.0, 3.0])
COVARIANCE = np.array([[1, 0.2, 0.1], [0.2, 3, 0.15], [0.1, 0.15, 2]])
BOUNDS = ([0, 1, 2], [8, 12, 16])
EXAMPLE_1 = 5.02144  # the paper's optimum, with BOUNDS


def fuel_mix(**moments):
    """Shares `x` that sum to 1, random prices `price`, and the Expression `cost`; no term yet."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(FUELS, within=pyo.NonNegativeReals)
    model.budget = pyo.Constraint(expr=sum(model.x.values()) == 1)
    model.price = odr.MomentSet(over=FUELS, **{"mean": MEAN, "covariance": COVARIANCE, **moments})
    model.cost = pyo.Expression(expr=sum(model.price.xi[i] * model.x[i] for i in FUELS))
    return model


def least_cvar(**moments):
    model = fuel_mix(**moments)
    model.risk = odr.WorstCaseCVaR(loss=model.cost)
    model.objective = pyo.Objective(expr=model.risk.expr)
    return model


def shares(model):
    return np.array([variable.value for variable in model.x.values()])


def cvar(weights, level=0.95, gamma1=0.0, gamma2=1.0, mean=MEAN, covariance=COVARIANCE):
    """The closed form, for a set with no support."""
    return mean @ weights + cvar_factor(level, gamma1, gamma2) * np.sqrt(weights @ covariance @ weights)


def solved(model, solver="odr_admm", **options):
    results = pyo.SolverFactory(solver).solve(model, **options)
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    return results


def assert_encloses(results, optimum, slack=1e-6):
    """Within the default gap; `slack` is the accuracy of `optimum`."""
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    slack *= max(1, abs(optimum))
    assert lower <= upper and lower - slack <= optimum <= upper + slack
    assert upper - lower <= 1.001e-4 * abs(optimum) + slack


def snapshot(model):
    """All that a user can see of a model, but the stale flags, which any other model's solve sets."""
    text = io.StringIO()
    model.pprint(text)
    return re.sub(r"(True|False) : (False| True) :", r"\1 :", text.getvalue()), [
        pyo.value(expression, exception=False) for expression in model.component_data_objects(pyo.Expression)
    ]
