"""Generated models on every kind of set and support, in shifted and scaled units, against CVXPY."""

import numpy as np
import pyomo.environ as pyo
import pytest

from tests.support.sets import KINDS, SHAPES, Case


def check(case, **options):
    model, optimum = case.model(), case.optimum()
    size = max(abs(optimum), case.money)
    results = pyo.SolverFactory("odr_admm").solve(model, **options)
    assert results.problem.lower_bound <= optimum + 1e-6 * size
    assert results.problem.upper_bound >= optimum - 1e-6 * size
    assert results.solver.termination_condition == "optimal"

    worst, x = model.risk.worst_case(), np.array([each.value for each in model.x.values()])
    size = max(abs(worst.value), case.money)
    assert case.outside(worst.weights, worst.atoms) < 1e-7
    assert case.attained(x, worst.weights, worst.atoms) == pytest.approx(worst.value, abs=1e-5 * size)
    assert case.money * case.cost @ x / case.x_unit + worst.value <= results.problem.upper_bound + 1e-6 * size


@pytest.mark.parametrize("seed", range(len(KINDS) * len(SHAPES)))
def test_the_bounds_are_true_and_the_worst_case_belongs_to_the_set(seed):
    check(Case(seed))


@pytest.mark.parametrize("shape", ["ellipsoid", "paraboloid"])
def test_a_quadratic_far_from_the_origin_keeps_its_digits(shape):
    case = Case(95, "range", shape)
    case.shift = 1e6 * case.scale
    check(case)


def test_an_atom_in_a_sharp_corner_of_a_flat_support_stays_there():
    check(Case(2088))
