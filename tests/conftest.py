import math
import signal

import pytest

from pyomo_odr.core.methods import table
from tests.support.real_solvers import remedy


@pytest.fixture
def only_methods(monkeypatch):
    """Leave only the named methods in the table. A problem without terms is still solved directly."""

    def keep(*names):
        direct = table.METHODS[[method.name for method in table.METHODS].index("direct")]
        if "direct" not in names:
            monkeypatch.setattr(direct, "cost", lambda problem, run: math.inf if problem.terms else 0.0)
        if "batched" not in names:
            monkeypatch.setattr("pyomo_odr.bridge.batches.FEWEST", math.inf)
        kept = tuple(method for method in table.METHODS if method.name in (*names, "direct"))
        monkeypatch.setattr(table, "METHODS", kept)

    return keep


def pytest_addoption(parser):
    parser.addoption(
        "--require-solvers", action="store_true", help="fail a test of a real solver that would be skipped"
    )


def pytest_configure(config):
    # A shell starts background jobs with SIGINT ignored, and the tests of Ctrl-C would then wait for ever.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    config.addinivalue_line("markers", "real_solver(*names): needs solvers that pyomo-odr does not install")


def pytest_runtest_setup(item):
    for mark in item.iter_markers("real_solver"):
        for solver in mark.args:
            if advice := remedy(solver):
                pytest.skip(f"The solver '{solver}' is missing: {advice}.")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    required = item.config.getoption("--require-solvers") and item.get_closest_marker("real_solver")
    if required and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"--require-solvers was given. {report.longrepr[2]}"
    return report
