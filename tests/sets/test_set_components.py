"""What every set does as a Pyomo component: labels, changes, copies, pictures and refusals."""

import io
import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure

import pyomo_odr as odr
from pyomo_odr.core.term import Form
from tests.support.portfolio import FUELS, assert_encloses, snapshot, solved

# Each is given in another order than FUELS, with the least CVaR at 0.8 and a change that raises it.
SAMPLES = pd.DataFrame({"coal": [9.0, 9, 9, 9, 9], "oil": [8.0, 8, 8, 8, 10], "gas": [1.0, 2, 3, 4, 5]})
MEAN, HIGH = {"coal": 6, "gas": 5, "oil": 4}, pd.Series({"gas": 9, "coal": 8, "oil": 10})
SETS = {
    "variance": (odr.MomentSet, {"mean": MEAN, "variance": {"gas": 1, "coal": 1, "oil": 4}}, 7),
    "range": (odr.UncertaintySet, {"bounds": (0, HIGH)}, 8),
    "mean": (odr.UncertaintySet, {"bounds": (3.5, HIGH), "mean": MEAN}, 6),
    "wasserstein": (odr.WassersteinSet, {"samples": SAMPLES, "radius": 0.1}, 5.5),
}
CHANGES = {
    "variance": ({"variance": [4, 4, 1]}, 8),
    "range": ({"bounds": (0, [10, 9, 12])}, 9),
    "mean": ({"mean": None}, 8),
    "wasserstein": ({"samples": SAMPLES + 1, "radius": 0.2, "norm": 2}, 7),
}
every_set = pytest.mark.parametrize("kind", SETS)


def purchase(kind, **changes):
    component, arguments, _ = SETS[kind]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(FUELS, bounds=(0, 1))
    m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.price = component(over=FUELS, **{**arguments, **changes})
    m.risk = odr.WorstCaseCVaR(loss=sum(m.price.xi[f] * m.x[f] for f in FUELS), level=0.8)
    m.total = pyo.Objective(expr=m.risk.expr)
    return m


@every_set
def test_the_worst_case_is_labelled_and_drawn(kind):
    m, optimum = purchase(kind), SETS[kind][2]
    assert_encloses(solved(m), optimum)
    worst = m.risk.worst_case()
    frame, best = worst.to_frame(), max(FUELS, key=lambda fuel: m.x[fuel].value)
    assert list(frame.columns) == ["weight", *FUELS] and frame.weight.sum() == pytest.approx(1)
    assert frame[frame.weight > 1e-6][best].max() == pytest.approx(optimum, rel=1e-4)
    assert m.risk.simulate(frame[FUELS[::-1]]) == pytest.approx(frame[best].to_numpy(), rel=1e-4)
    ax = worst.plot(Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == FUELS
    assert np.isfinite(ax.get_ylim()).all() and ax.get_title() == f"Worst case: {optimum:g}"


@every_set
@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_is_updated_alone(kind, copy):
    m, (change, raised) = purchase(kind), CHANGES[kind]
    solved(m)
    other = copy(m)
    assert pyo.value(other.risk.expr) == pytest.approx(SETS[kind][2], rel=1e-4)
    other.price.update(**change)
    assert_encloses(solved(other), raised)
    assert_encloses(solved(m), SETS[kind][2])


@every_set
def test_a_param_in_the_support_is_read_at_each_solve_of_a_clone(kind):
    """No outcome of the set's own data breaks the row, which holds the price of gas alone."""
    m = purchase(kind)
    m.x["gas"].fix(1)
    m.reach = pyo.Param(initialize=50, mutable=True)
    m.price.support.add((m.price.xi["gas"] - 3) ** 2 <= m.reach**2)
    loose, other = solved(m).problem.upper_bound, m.clone()
    other.reach = 2.25
    assert_encloses(solved(other), 5.25)
    assert loose > 5.4 and solved(m).problem.upper_bound == pytest.approx(loose, rel=1e-4)


def test_a_radius_may_be_a_param():
    m = purchase("wasserstein")
    m.radius = pyo.Param(initialize=0, mutable=True)
    m.price.update(radius=m.radius)
    assert_encloses(solved(m), 5)
    m.radius = 0.2
    assert_encloses(solved(m), 6)
    m.radius = -1
    with pytest.raises(odr.ODRError, match=r"radius.* is -1"):
        solved(m)


@every_set
def test_a_set_may_be_indexed_and_abstract(kind):
    component, arguments, optimum = SETS[kind]
    m = pyo.AbstractModel()
    m.price = component([1, 2], over=FUELS, **{name: lambda m, t, v=v: v for name, v in arguments.items()})
    m.x = pyo.Var(FUELS, bounds=(0, 1))
    m.whole = pyo.Constraint(rule=lambda m: sum(m.x.values()) == 1)
    m.risk = odr.WorstCaseCVaR(
        [1, 2], loss=lambda m, t: sum(m.price[t].xi[f] * m.x[f] for f in FUELS), level=0.8
    )
    m.total = pyo.Objective(rule=lambda m: m.risk[1].expr + m.risk[2].expr)
    instance, text = m.create_instance(), io.StringIO()
    assert_encloses(solved(instance), 2 * optimum)
    instance.price.pprint(text)
    assert text.getvalue().count("xi : Size=3") == 2


@every_set
@pytest.mark.parametrize("form", Form)
def test_the_papers_transformations_refuse_it_by_name(kind, form):
    m = purchase(kind)
    before, options = snapshot(m), {"dimension": 1} if form.understates or form.overstates else {}
    with pytest.raises(odr.ODRError, match=rf"'risk'.*{SETS[kind][0].__name__}.*dro\.socp"):
        pyo.TransformationFactory(form.value).apply_to(m, **options)
    assert snapshot(m) == before


EMPTY = {
    "linear": lambda xi: [xi["oil"] + xi["gas"] >= 30, xi["oil"] + xi["gas"] <= 29],
    "ball": lambda xi: [sum(each**2 for each in xi.values()) <= -1],
    "budget": lambda xi: [sum(abs(each) for each in xi.values()) <= -1],
    "two balls": lambda xi: [(xi["oil"] - c) ** 2 + (xi["gas"] - c) ** 2 <= 1 for c in (4, 5.5)],
}


@every_set
@pytest.mark.parametrize("rows", EMPTY)
def test_an_empty_support_is_refused(kind, rows):
    m = purchase(kind)
    for row in EMPTY[rows](m.price.xi):
        m.price.support.add(row)
    with pytest.raises(odr.ODRError, match=r"'price'.*(empty support|outside the support).*Widen"):
        solved(m)
    assert m.x["oil"].value is None


@pytest.mark.parametrize("kind", ["range", "mean"])
def test_an_unbounded_support_is_refused(kind):
    m = purchase(kind, bounds=(0, [10, None, None]))
    m.price.support.add(abs(m.price.xi["gas"] - m.price.xi["coal"]) <= 2)
    with pytest.raises(odr.ODRError, match=r"unbounded support.*xi\[gas\]' from above.*bounds="):
        solved(m)


def test_a_radius_needs_its_keyword():
    with pytest.raises(odr.ODRError, match="samples and index sets by position"):
        odr.WassersteinSet(SAMPLES, 0.1)


def test_a_sample_outside_the_support_is_refused():
    with pytest.raises(odr.ODRError, match=r"sample 4 .*'oil' is 10.*Widen"):
        purchase("wasserstein", bounds=(0, 9))
    m = purchase("wasserstein")
    m.price.support.add(m.price.xi["oil"] ** 2 + m.price.xi["gas"] ** 2 <= 100)
    with pytest.raises(odr.ODRError, match=r"support\[1\]' puts sample 4 .*125"):
        solved(m)


@every_set
@pytest.mark.parametrize(
    "row",
    [
        lambda a, b: a**2 + b**2 >= 1,
        lambda a, b: a * b <= 100,
        lambda a, b: abs(a) + abs(b) >= 1,
        lambda a, b: abs(a) - abs(b) <= 20,
        lambda a, b: a * abs(b) <= 100,
        lambda a, b: pyo.exp(a) <= 1e9,
    ],
)
def test_any_other_row_is_refused_by_name(kind, row):
    m = purchase(kind)
    m.price.support.add(row(m.price.xi["oil"], m.price.xi["gas"]))
    with pytest.raises(odr.ODRError, match=r"price\.support\[1\]"):
        solved(m)


@pytest.mark.parametrize(
    "kind, change, message",
    [
        ("wasserstein", {"radius": -0.1}, "radius.* is -0.1.*not negative"),
        ("wasserstein", {"radius": math.nan}, "radius"),
        ("wasserstein", {"norm": 3}, "1, 2 or math.inf"),
        ("wasserstein", {"samples": SAMPLES[["oil", "gas"]]}, "coal"),
        ("variance", {"variance": [1, -1, 1]}, "gas.*negative"),
        ("variance", {"covariance": np.eye(3)}, "covariance.*variance|variance.*covariance"),
        ("range", {"bounds": (9, HIGH)}, "coal.*crossed"),
        ("range", {"bounds": dict.fromkeys(FUELS, (0, 1))}, "dict d of pairs"),
        ("range", {"bounds": pd.DataFrame({"low": 0, "high": HIGH})}, "its two columns"),
        ("range", {"bounds": lambda m, fuel: (0, 1)}, "function for bounds.*whole argument"),
        ("variance", {"variance": None, "covariance": [1, 2, 3]}, "use variance="),
        ("mean", {"mean": [4, 5, 9]}, "coal.*outside the support"),
    ],
)
def test_bad_data_is_refused_and_changes_nothing(kind, change, message):
    with pytest.raises(odr.ODRError, match=message):
        purchase(kind, **change)
    m = purchase(kind)
    before = snapshot(m)
    if list(change) == ["covariance"]:  # alone, it would replace the variances
        change = {**change, "variance": 1}
    with pytest.raises(odr.ODRError, match=message):
        m.price.update(**change)
    assert snapshot(m) == before
