"""Small models in every state that a pickle can hold.

`write()`, run with the package of commit 2e97c02, made the pickles beside this file. They stand for
the files that users have, so do not write them again with later code.
"""

import pickle
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

import pyomo_odr as odr

LABELS = ("oil", "gas", "coal")
MEAN = np.array([1.0, 2.0, 1.5])
LOADINGS = np.array([[2.0, 0.0], [1.0, 1.0], [-0.5, 1.5]])
SINGULAR = LOADINGS @ LOADINGS.T
COVARIANCE = SINGULAR + np.diag([0.5, 0.25, 1.0])
ASYMMETRIC = COVARIANCE + np.triu(np.full((3, 3), 1e-3), 1)
SAMPLES = np.array([[1, 2, 0], [3, 1, 2], [-1, 4, 1], [0, 0, 3], [2, 3, 1.5]])
LEVEL = 0.9


def total_loss(model, key=None):
    return sum(model.loss[key].xi[i] * model.x[i] for i in LABELS)


def mean_risk(model):
    return sum(term.expr for term in model.risk.values()) / len(model.risk)


def whole_budget(model):
    return sum(model.x.values()) == 1


def portfolio(moment_set=None, model=None, **arguments):
    """The least CVaR of a loss over the simplex. Beside an indexed set, the term is indexed too."""
    model = pyo.ConcreteModel() if model is None else model
    if moment_set is None:
        moment_set = odr.MomentSet(**{"over": LABELS, "mean": MEAN, "covariance": COVARIANCE, **arguments})
    model.loss = moment_set
    model.x = pyo.Var(LABELS, bounds=(0, None))
    model.budget = pyo.Constraint(rule=whole_budget)
    indexes = [model.loss.index_set()] if model.loss.is_indexed() else []
    model.risk = odr.WorstCaseCVaR(*indexes, loss=total_loss, level=LEVEL)
    model.objective = pyo.Objective(rule=mean_risk)
    return model


def solved(model, solver="odr_admm"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    return model


def transformed(form, **options):
    return pyo.TransformationFactory(f"dro.{form}").create_using(portfolio(), **options)


def with_params():
    model = pyo.ConcreteModel()
    model.mean = pyo.Param(LABELS, initialize=dict(zip(LABELS, MEAN, strict=True)), mutable=True)
    entries = {(i, j): ASYMMETRIC[a, b] for a, i in enumerate(LABELS) for b, j in enumerate(LABELS)}
    model.covariance = pyo.Param(LABELS, LABELS, initialize=entries, mutable=True)
    return portfolio(model=model, mean=model.mean, covariance=model.covariance)


def with_every_component():
    """None of the additions binds."""
    model = portfolio(bounds=(-50, 60))
    model.loss.support.add(sum(model.loss.xi.values()) <= 100)
    model.safe = odr.ChanceConstraint(expr=model.loss.xi["oil"] * model.x["oil"] <= 40, probability=0.9)
    model.reward = odr.WorstCaseExpectation(min_of=[model.loss.xi["gas"], 100])
    model.norm = odr.SOCConstraint(vector=list(model.x.values()), bound=2)
    model.matrix = odr.PSDConstraint(matrix=[[2, model.x["oil"]], [model.x["oil"], 2]])
    return model


def abstract():
    return portfolio(odr.MomentSet.from_samples(SAMPLES, over=LABELS), pyo.AbstractModel())


def with_stored_solution():
    model = portfolio()
    model.solutions.load_from(pyo.SolverFactory("odr_admm").solve(model, load_solutions=False))
    return model


MODELS = {
    "unsolved": portfolio,
    "solved": lambda: solved(with_every_component()),
    "stored_solution": with_stored_solution,
    "params": lambda: solved(with_params()),
    "samples": lambda: solved(portfolio(odr.MomentSet.from_samples(SAMPLES, over=LABELS))),
    "indexed": lambda: solved(portfolio(odr.MomentSet.from_samples(SAMPLES, ["now", "later"], over=LABELS))),
    "factors": lambda: solved(portfolio(covariance=odr.FactorCovariance(LOADINGS, [0.5, 0.25, 1.0]))),
    "singular": lambda: solved(portfolio(covariance=SINGULAR)),
    "diagonal": lambda: solved(portfolio(covariance=sp.diags_array(COVARIANCE.diagonal()))),
    "full_sdp": lambda: transformed("full_sdp"),
    "compact_sdp": lambda: solved(transformed("compact_sdp"), "odr_conic"),
    "pca_upper": lambda: solved(transformed("pca_upper", dimension=3), "odr_conic"),
    "odr_upper": lambda: solved(transformed("odr_upper")),
    "odr_lower": lambda: transformed("odr_lower"),
}


def record(model):
    """What a user can read of the model, as plain data."""
    terms = model.risk.values()
    return {
        "x": [variable.value for variable in model.x.values()],
        "values": [pyo.value(term.expr, exception=False) for term in terms],
        "directions": [term.directions for term in terms],
        "forms": [term.reformulation.form.value for term in terms if term.component("reformulation")],
        "variables": {variable.name: variable.value for variable in model.component_data_objects(pyo.Var)},
    }


def write():
    folder = Path(__file__).parent
    for name, build in MODELS.items():
        model = build()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps((model, record(model))))
    (folder / "abstract.pickle").write_bytes(pickle.dumps(abstract()))
    (folder / "worst_case.pickle").write_bytes(pickle.dumps(solved(portfolio()).risk.worst_case()))
