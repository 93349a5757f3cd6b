import numpy as np
import pytest

from pyomo_odr.core.runtime.run import Options, Run
from pyomo_odr.core.sets.moments import evaluation
from tests.support import cases, oracle


@pytest.mark.parametrize("gamma1", [0.0, 0.4, 3.0])
@pytest.mark.parametrize("size, pieces", [(1, 4), (6, 1), (3, 7), (8, 5)])
def test_a_quick_value_is_an_upper_one_and_the_other_is_exact(size, pieces, gamma1, monkeypatch):
    monkeypatch.setattr(evaluation, "_QUICK_WORK", -1)
    case = cases.random_case(size, size=size, pieces=pieces, support="none", gamma1=gamma1)
    point = np.linspace(-1, 1, case.size + 1)
    given = cases.as_problem(case).terms[0], point, np.zeros((pieces, 0)), Run(Options())
    exact = oracle.risk_value(case.risks[0], point[:-1])
    assert evaluation.evaluate(*given).value == pytest.approx(exact, rel=1e-7, abs=1e-7)
    quick = evaluation.evaluate(*given, quick=True).value
    assert quick >= exact - 1e-7
    if gamma1 == 3.0:  # above γ₂, so ignoring the mean's limit costs nothing
        assert quick == pytest.approx(exact, rel=0.05)
