"""Clean tables, and ways to read them."""

import io

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_odr as odr
from pyomo_odr.data.samples import read_samples

_RNG = np.random.default_rng(5)
MONTHS = pd.date_range("2018-01-31", periods=48, freq="ME", name="Date")
RETURNS = pd.DataFrame(_RNG.normal(0.004, 0.05, (48, 3)).round(4), MONTHS, ["oil", "gas", "coal"])
SALES = pd.DataFrame(_RNG.normal(1100, 300, (48, 3)).round(2), MONTHS, RETURNS.columns)
COUNTS = SALES.round().astype(int)


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def read(table, **options):
    return read_samples("Set 's'", table, **options)[1]


def assert_reads_as(table, clean, **options):
    np.testing.assert_allclose(read(table, **options), clean, rtol=1e-12)


def built(component):
    m = pyo.ConcreteModel()
    m.s = component
    return m.s


def estimated(table, **options):
    return built(odr.MomentSet.from_samples(table, **options))
