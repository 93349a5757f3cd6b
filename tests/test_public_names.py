"""The reference is made from docstrings, so each public name needs one that is complete."""

import inspect
import re
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from pyomo_odr.solvers.options import OPTIONS


@pytest.mark.parametrize("name", odr.__all__)
def test_a_docstring_describes_every_keyword(name):
    named = getattr(odr, name)
    assert named.__doc__
    if hasattr(named, "_ComponentDataClass"):
        keywords = list(inspect.signature(named._ComponentDataClass._build).parameters)[1:]
        assert [word for word in keywords if not re.search(rf"^ +{word}:", named.__doc__, re.MULTILINE)] == []


def test_the_manual_has_every_option():
    page = (Path(__file__).parents[1] / "docs" / "solvers.md").read_text(encoding="utf-8")
    assert [name for name in OPTIONS if f"`{name}`" not in page] == []


def test_the_solvers_report_the_packages_version():
    assert ".".join(map(str, pyo.SolverFactory("odr_admm").version())) == odr.__version__
