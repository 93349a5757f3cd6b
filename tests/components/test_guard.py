"""No other solver or writer answers a model that holds one of our components."""

import contextlib
import importlib
import operator

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory

import pyomo_odr as odr
from pyomo_odr.components.dispatch_tables import HANDLERS
from pyomo_odr.components.guard import GuardOf_odr_admm, SolveWith_odr_admm
from tests.support.portfolio import fuel_mix, solved
from tests.support.real_solvers import each

ROUTES = r"(?s)odr_admm.*solver=.*dro\.socp.*dro\.nlp"


def declare(name):
    model = fuel_mix()
    model.objective = pyo.Objective(expr=model.x["oil"])
    if name in ("objective", "constraint", "idle term"):
        model.risk = odr.WorstCaseCVaR(loss=model.cost)
    if name == "objective":
        model.objective.expr += model.risk.expr
    elif name == "constraint":
        model.limit = pyo.Constraint(expr=model.risk.expr <= 20)
    elif name == "chance":
        model.part = pyo.Block([1])
        model.part[1].chance = odr.ChanceConstraint([1], rule=lambda *_: model.cost <= 20)
    elif name == "psd":
        model.cone = odr.PSDConstraint(matrix=[[model.x["oil"], 0.5], [0.5, 1]])
    elif name == "soc":
        model.cone = odr.SOCConstraint(vector=model.x, bound=0.7)
    if name == "stray xi":
        model.limit = pyo.Constraint(expr=model.x["oil"] >= model.price.xi["oil"])
    elif name in ("psd", "soc"):
        model.del_component("cost")
        model.del_component("price")
    return model


MODELS = ["objective", "constraint", "idle term", "chance", "psd", "soc", "stray xi"]
REAL = each(
    "ipopt",
    "ipopt_v2",
    "appsi_ipopt",
    "scip",
    "gurobi",
    "gurobi_direct",
    "gurobi_direct_minlp",
    "cplex_direct",
)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("solver", ["highs", "appsi_highs", "mosek_direct", "contrib highs", *REAL])
def test_other_solvers_refuse(solver, name):
    other = ContribFactory("highs") if solver == "contrib highs" else pyo.SolverFactory(solver)
    with pytest.raises(Exception, match=ROUTES):
        other.solve(declare(name))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["lp", "lp_v1", "nl", "mps", "gams", "bar"])
def test_writers_refuse(kind, name, tmp_path):
    """Ipopt and the other AMPL solvers read the NL file."""
    with pytest.raises(odr.ODRError, match=ROUTES):
        declare(name).write(str(tmp_path / "model"), format=kind)


@pytest.mark.parametrize("name", ["objective", "chance"])
def test_a_transformed_model_is_guarded_too(name, tmp_path):
    model = pyo.TransformationFactory("dro.odr_upper").create_using(declare(name))
    model.price.deactivate()
    with pytest.raises(Exception, match="odr_admm"):
        pyo.SolverFactory("highs").solve(model)
    with pytest.raises(odr.ODRError, match="odr_admm"):
        model.write(str(tmp_path / "model.nl"))


@pytest.mark.parametrize("solver", ["highs", "appsi_highs"])
def test_a_persistent_solver_notices_a_later_component(solver):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 5))
    model.objective = pyo.Objective(expr=-model.x)
    other = pyo.SolverFactory(solver)
    other.solve(model)
    model.cone = odr.SOCConstraint(vector=[model.x], bound=1)
    with pytest.raises(Exception, match="odr_admm"):
        other.solve(model)


def test_a_solved_term_is_still_no_constant():
    model = declare("objective")
    solved(model)
    model.risk.deactivate()
    model.price.deactivate()
    with pytest.raises(Exception, match="odr_admm"):
        pyo.SolverFactory("highs").solve(model)


def test_deactivating_every_constraint_does_not_disarm_the_guard():
    model = declare("chance")
    for constraint in model.component_objects(pyo.Constraint):
        constraint.deactivate()
    with pytest.raises(odr.ODRError, match="odr_admm"):
        pyo.SolverFactory("highs").solve(model)


@pytest.mark.parametrize("remove", [pyo.ConcreteModel.del_component, lambda _, part: part.deactivate()])
def test_without_our_components_the_model_is_ordinary(remove):
    model = declare("idle term")
    remove(model, model.risk)
    remove(model, model.price)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model))
    assert model.x["oil"].value == 0


@pytest.mark.parametrize("name", ["objective", "chance", "soc"])
@pytest.mark.parametrize("kind", ["lp", "nl", "mps", "gams"])
def test_writers_refuse_without_our_entries_in_pyomos_tables(kind, name, tmp_path, monkeypatch):
    for module, path, _ in HANDLERS:
        with contextlib.suppress(ImportError, AttributeError):  # an older Pyomo lacks some
            table = operator.attrgetter(path)(importlib.import_module(module))
            monkeypatch.delitem(table, SolveWith_odr_admm)
            monkeypatch.delitem(table, GuardOf_odr_admm)
    with pytest.raises(Exception, match="odr_admm"):
        declare(name).write(str(tmp_path / "model"), format=kind)
