import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.opt import SolverResults

import pyomo_odr as odr
from tests.support import cases

matplotlib.use("Agg")


@pytest.fixture
def ax():
    yield pyplot.subplots(layout="constrained")[1]
    pyplot.close("all")


def curves(ax):
    return {line.get_label(): np.array(line.get_ydata(), float) for line in ax.get_lines()}


def fuel_cost(sense=pyo.minimize):
    """With no support, the tail's atom lies √19 deviations of the cost out, and the other 1/√19 back."""
    m = pyo.ConcreteModel()
    m.price = odr.MomentSet(mean={"oil": 1, "gas $": 2, "tax": 3}, covariance=np.diag([4, 9, 0]))
    m.amount = pyo.Var(bounds=(1, 2), initialize=1)
    m.risk = odr.WorstCaseCVaR(loss=m.amount * (2 * m.price.xi["oil"] + m.price.xi["gas $"]))
    m.objective = pyo.Objective(expr=m.risk.expr if sense == pyo.minimize else -m.risk.expr, sense=sense)
    return m


SHIFTS = np.outer([-(19**-0.5), 19**0.5], [0.8, 0.6, 0])  # in standard deviations
OPTIMUM = 4 + 5 * 19**0.5


def test_the_frame_has_a_row_an_atom_and_a_column_an_entry():
    frame = fuel_cost().risk.worst_case().to_frame()
    assert list(frame.columns) == ["weight", "oil", "gas $", "tax"]
    np.testing.assert_allclose(frame, np.c_[[0.95, 0.05], [1, 2, 3] + SHIFTS * [2, 3, 0]], atol=1e-3)


def test_the_frame_keeps_tuple_labels_and_an_entry_named_weight():
    worst = replace(fuel_cost().risk.worst_case(), labels=("weight", ("a", 1), ("a", 2)))
    assert list(worst.to_frame().columns) == ["weight_", "weight", ("a", 1), ("a", 2)]


def test_the_worst_case_is_drawn_in_standard_deviations(ax):
    assert fuel_cost().risk.worst_case().plot(ax=ax) is ax
    np.testing.assert_allclose([bars.datavalues for bars in ax.containers], SHIFTS, atol=1e-3)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0: 0.95", "1: 0.05"]
    assert [text.get_text() for text in ax.get_xticklabels()] == ["oil", r"gas \$", "tax"]


@pytest.mark.parametrize(("atoms", "size"), [(1, 3), (4, 40), (30, 500)])
def test_the_legend_of_the_likeliest_atoms_hides_none_of_them(atoms, size, ax):
    weights = np.arange(1.0, atoms + 1) / (atoms * (atoms + 1) / 2)
    points = np.random.default_rng(0).uniform(-1, 2, (atoms, size))
    odr.WorstCase(1.0, weights, points, tuple(range(size)), np.zeros(size), np.ones(size)).plot(ax)
    ax.figure.canvas.draw()
    legend = ax.get_legend()
    assert [int(text.get_text().split(":")[0]) for text in legend.get_texts()] == list(range(atoms))[-10:]
    assert legend.get_window_extent().y0 > ax.transData.transform((0, points[-10:].max()))[1]


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewSolverFactory])
def test_convergence_ends_with_both_bounds_at_the_optimum(factory, ax):
    assert odr.plot_convergence(factory("odr_admm").solve(fuel_cost()), ax=ax) is ax
    drawn = curves(ax)
    assert [drawn["lower bound"][-1], drawn["upper bound"][-1]] == pytest.approx([OPTIMUM] * 2, rel=1e-4)
    assert np.ptp(ax.get_ylim()) > 1e-3 * OPTIMUM


def test_convergence_leaves_out_what_was_not_proven(ax):
    results = SolverResults()
    results.solver.history = [
        {"seconds": 1, "lower": -np.inf, "upper": np.inf},
        {"seconds": 3, "lower": -np.inf, "upper": 7},
    ]
    drawn = curves(odr.plot_convergence(results, ax))
    np.testing.assert_array_equal(drawn["upper bound"], [np.nan, 7])
    assert np.isnan(drawn["lower bound: none proven"]).all()
    assert list(ax.get_lines()[0].get_xdata()) == [1, 3]


def test_bounds_of_the_papers_example(ax):
    m = cases.as_model(cases.example1())
    before = [component.name for component in m.component_objects()]
    assert odr.plot_bounds(m, np.array([3, 1, 2]), ax=ax) is ax
    drawn = curves(ax)
    assert list(ax.get_lines()[0].get_xdata()) == [1, 2, 3]
    assert drawn["PCA lower bound"][0] == pytest.approx(1.7877, abs=1e-3)
    assert [curve[2] for curve in drawn.values()] == pytest.approx([5.0214] * 4, abs=1e-3)
    assert [drawn["ODR lower bound"][1], drawn["ODR upper bound"][1]] == pytest.approx([5.0214] * 2, abs=1e-3)
    assert drawn["PCA upper bound"][0] > 5.1
    assert [component.name for component in m.component_objects()] == before
    assert all(variable.value is None for variable in m.x.values())


@pytest.mark.parametrize(
    ("sense", "sign", "safe", "relaxed"),
    [(pyo.minimize, 1, "upper", "lower"), (pyo.maximize, -1, "lower", "upper")],
)
def test_bounds_follow_the_sense_and_name_those_that_do_not_exist(sense, sign, safe, relaxed, ax):
    drawn = curves(odr.plot_bounds(fuel_cost(sense), [1, 2], ax))
    # The first principal component is gas alone, which cannot bound the cost of oil.
    np.testing.assert_allclose(sign * drawn[f"PCA {safe} bound (none at 1)"], [np.nan, OPTIMUM], rtol=1e-4)
    np.testing.assert_allclose(sign * drawn[f"PCA {relaxed} bound"], [4 + 3 * 19**0.5, OPTIMUM], rtol=1e-4)
    np.testing.assert_allclose(sign * drawn[f"ODR {safe} bound"], OPTIMUM, rtol=1e-4)


def test_a_term_on_a_set_of_lower_rank_keeps_all_its_directions(ax):
    m = fuel_cost()
    m.fee = odr.MomentSet(mean=[0], covariance=[[1]])
    m.excess = odr.WorstCaseExpectation(max_of=[0, m.fee.xi[0]])  # half a deviation
    m.objective.expr += m.excess.expr
    drawn = curves(odr.plot_bounds(m, [1, 2], ax))
    np.testing.assert_allclose(drawn["PCA lower bound"], [4.5 + 3 * 19**0.5, OPTIMUM + 0.5], rtol=1e-4)


DRAWINGS = [
    lambda m: m.risk.worst_case().plot(),
    lambda m: odr.plot_convergence(pyo.SolverFactory("odr_admm").solve(m)),
    lambda m: odr.plot_bounds(m, [2]),
]


@pytest.mark.parametrize("draw", DRAWINGS)
def test_without_axes_a_new_figure_is_made(draw, ax, tmp_path):
    made = draw(fuel_cost())
    assert made.figure is not ax.figure and made.has_data() and not ax.has_data()
    made.figure.savefig(tmp_path / "picture.png")


@pytest.mark.parametrize("draw", DRAWINGS)
def test_without_matplotlib_the_extra_is_named(draw, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(odr.ODRError, match=r"pyomo-odr\[plot\]"):
        draw(fuel_cost())


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda m: odr.plot_convergence(SolverResults()), "no history"),
        (lambda m: odr.plot_convergence(m), "no history"),
        (lambda m: odr.plot_bounds(m, 2), "dimensions is 2. Give a list"),
        (lambda m: odr.plot_bounds(m, []), "Give a list"),
        (lambda m: odr.plot_bounds(m, [1, 5]), "dimension.*5.*at most 2"),
        (lambda m: odr.plot_bounds(m, [1, "2"]), "whole numbers"),
        (lambda m: odr.plot_bounds(SolverResults(), [1]), "takes a Pyomo ConcreteModel"),
        (lambda m: odr.plot_bounds(pyo.AbstractModel(), [1]), "abstract"),
        (lambda m: odr.plot_bounds(pyo.ConcreteModel(), [1]), "0 active objectives"),
    ],
)
def test_bad_arguments_are_refused(draw, message):
    with pytest.raises(odr.ODRError, match=message):
        draw(fuel_cost())
