"""The models that every other solver must solve, each with the optimum of the full SDP."""

import functools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from tests.support import oracle
from tests.support.cases import Risk, as_model, example1, random_ambiguity, random_case, random_risk


def one_slope():
    rng = np.random.default_rng(3)
    case = random_case(3, size=3, pieces=1, support="none")
    slopes = [multiple * case.risks[0].slopes[0] for multiple in (-1, 0.2, 1, 3)]
    return replace(case, risks=[Risk(case.risks[0].ambiguity, rng.normal(size=(4, 5)), slopes)])


def limited():
    """Two pieces in the objective, and a limit on three that the unlimited optimum would break."""
    rng = np.random.default_rng(5)
    case = random_case(5, size=2, pieces=2, gamma1=0)
    limit = random_risk(rng, random_ambiguity(rng, 2), 3, 4, weight=0)
    least = oracle.full_sdp(replace(case, risks=[replace(limit, weight=1)], cost=np.zeros(4)))
    return replace(case, risks=[*case.risks, replace(limit, limit=least + 0.02)])


# The case, and whether second-order cones are exact for it.
CASES = {
    "two pieces on a box": (example1, True),
    "one slope": (one_slope, True),
    "three pieces on a box": (lambda: random_case(1, size=3), False),
    "a singular covariance": (lambda: random_case(4, size=3, rank=2, support="none"), False),
    "a term in a constraint": (limited, False),
    "integers, two pieces": (
        lambda: replace(random_case(6, size=3, pieces=2, gamma1=0), integer=[0, 1]),
        True,
    ),
    "integers, three pieces": (lambda: replace(random_case(7, size=2), integer=[0, 1]), False),
}


@functools.cache
def case_and_optimum(name):
    case = CASES[name][0]()
    return case, oracle.enumerated(case) if case.integer else oracle.full_sdp(case)


def declared(name, unit=1.0, maximise=False):
    """(model, optimum), with every cost times `unit`."""
    case, optimum = case_and_optimum(name)
    risks = [
        replace(
            risk,
            levels=unit * risk.levels,
            slopes=[unit * slope for slope in risk.slopes],
            limit=None if risk.limit is None else unit * risk.limit,
        )
        for risk in case.risks
    ]
    model = as_model(replace(case, risks=risks, cost=unit * case.cost))
    if maximise:
        model.objective.set_value(-model.objective.expr)
        model.objective.sense = pyo.maximize
    return model, unit * optimum * (-1 if maximise else 1)


def unreadable(model):
    """Add a nonconvex row that changes nothing, so that odr_admm's own search cannot help."""
    model.other = pyo.Var([0, 1], bounds=(0, 1))
    model.nonconvex = pyo.Constraint(expr=model.other[0] * model.other[1] <= 2)
    return model


def drive(model, solver, **options):
    return pyo.SolverFactory("odr_admm").solve(model, solver=solver, **options)


def rewritten(model, name="dro.socp", **options):
    return pyo.TransformationFactory(name).create_using(model, **options)
