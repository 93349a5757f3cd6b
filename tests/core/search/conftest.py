import pyomo.environ as pyo
import pytest

from pyomo_odr.core.methods.interior import method as interior


@pytest.fixture(params=["direct", "interior", "subspace"])
def solve(request, monkeypatch, only_methods):
    """`odr_admm` held to one method, so that small models try what large ones run, with no fallback."""
    only_methods(request.param, "diagnosis")
    monkeypatch.setattr(interior, "_MOST_PIECES_ALIKE", 100)
    monkeypatch.setattr(interior, "_NEARBY", ())
    return pyo.SolverFactory("odr_admm").solve
