import pyomo.environ as pyo
import pytest

from pyomo_odr.core.methods import driver, plan


@pytest.fixture(params=["exact", "newton", "subspace"])
def solve(request, monkeypatch):
    """`odr_admm` held to one method, so that small models try what large ones run, with no fallback."""
    options = {}
    if request.param != "exact":
        monkeypatch.setattr(plan, "exact_is_quick", lambda problem: False)
        monkeypatch.setattr(plan, "exact_is_affordable", lambda problem: False)
    if request.param == "newton":
        monkeypatch.setattr(plan, "_NEWTON_PIECES_ALIKE", 100)
        monkeypatch.setattr(driver._Driver, "_steps", lambda *arguments: None)
        monkeypatch.setattr(driver._Driver, "_finish_nearby", lambda *arguments: None)
    if request.param == "subspace":
        options["method"] = "subspace"
    return lambda model, **more: pyo.SolverFactory("odr_admm").solve(model, **options, **more)
