"""Tests that need a solver which pyomo-odr does not install.

Mark a test with `needs("ipopt")`, or run it for several solvers with
`pytest.mark.parametrize("solver", each("ipopt", "scip"))`. It is skipped where the solver is missing, unless
pytest was given `--require-solvers`: then it fails.
"""

import functools
import importlib.util
import shutil

import pytest

PROGRAMS = {"ipopt": "ipopt", "appsi_ipopt": "ipopt", "ipopt_v2": "ipopt", "scip": "scip"}
PACKAGES = {"gurobi": "gurobipy", "cplex": "cplex"}  # by a word in the solver's name


def needs(*solvers):
    """The mark for a test that uses these solvers, named as in Pyomo's factories."""
    return pytest.mark.real_solver(*solvers)


def each(*solvers):
    """The names as parameters, each marked as needing its solver."""
    return [pytest.param(solver, marks=needs(solver)) for solver in solvers]


@functools.cache
def remedy(solver):
    """How to get the solver, or None if it is here."""
    if solver in PROGRAMS:
        program = PROGRAMS[solver]
        return None if shutil.which(program) else f"install {program} from conda-forge, and put it on PATH"
    (package,) = (package for word, package in PACKAGES.items() if word in solver)
    return None if importlib.util.find_spec(package) else f"pip install {package}"
