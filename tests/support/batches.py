import pyomo.environ as pyo

from pyomo_odr.bridge.extract import extract


def solve(model, batched, **options):
    assert len(extract(model, batched=True).batched) == batched
    return pyo.SolverFactory("odr_admm").solve(model, **options)


def assert_optimum(results, optimum, unit=1.0):
    pyo.assert_optimal_termination(results)
    slack = 1e-6 * max(1, abs(optimum))
    assert results.problem.lower_bound / unit - slack <= optimum <= results.problem.upper_bound / unit + slack
