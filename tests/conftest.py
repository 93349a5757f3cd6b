import math

import pytest

from pyomo_odr.core.methods import table


@pytest.fixture
def only_methods(monkeypatch):
    """Leave only the named methods in the table. A problem without terms is still solved directly."""

    def keep(*names):
        direct = table.METHODS[[method.name for method in table.METHODS].index("direct")]
        if "direct" not in names:
            monkeypatch.setattr(direct, "cost", lambda problem, run: math.inf if problem.terms else 0.0)
        kept = tuple(method for method in table.METHODS if method.name in (*names, "direct"))
        monkeypatch.setattr(table, "METHODS", kept)

    return keep
