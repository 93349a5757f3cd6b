"""The interior-point method: its early points, and parts whose faults a whole solve would hide."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.everyday import Grid, cantelli
from benchmarks.families import Capacity, FactorPortfolio, Transport
from pyomo_odr.bridge.extract import extract
from pyomo_odr.core.covariance import DenseCovariance
from pyomo_odr.core.methods import table
from pyomo_odr.core.methods.interior import group_kkt, schur
from pyomo_odr.core.methods.interior.correlation import Correlation
from pyomo_odr.core.methods.interior.lu import definite_inverses
from pyomo_odr.core.reductions.standard import reduced
from pyomo_odr.core.runtime.run import Options


@pytest.fixture
def solve(only_methods, monkeypatch):
    only_methods("interior")
    monkeypatch.setattr("pyomo_odr.bridge.extract.suits_batch", lambda problem: False)
    return pyo.SolverFactory("odr_admm").solve


def test_a_slope_that_a_singular_covariance_ignores_adds_no_variance():
    # ξ₃ = ξ₁ + ξ₂, so only the slope of 1 on ξ₁ counts. Support multipliers do grow this large.
    covariance = np.array([[1.1, 0.3, 1.4], [0.3, 0.7, 1.0], [1.4, 1.0, 2.4]])
    slope = (1e8 * np.array([1, 1, -1]) + [1, 0, 0]) * np.sqrt(covariance.diagonal())
    found = Correlation(DenseCovariance(covariance), 12).variances(slope[None, :, None])
    assert found == pytest.approx([1.1], rel=1e-6)


def test_a_power_flow_has_a_safe_point_long_before_its_gap_closes(solve):
    grid = Grid(50, 4, seed=2)
    model = grid.model()
    assert solve(model, max_iterations=6).solver.termination_condition == "maxIterations"
    output, share = (
        np.array([v.value for v in each.values()]) for each in (model.output, model.participation)
    )
    slopes = grid.farm_flows - (grid.plant_flows @ share)[:, None]
    deviations = np.sqrt(((slopes @ grid.covariance) * slopes).sum(axis=1))
    assert (grid.plant_flows @ output + cantelli(0.95) * deviations <= grid.rating + 1e-6).all()
    assert (output.sum(), share.sum()) == pytest.approx((grid.load, 1))


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_slack_constraints_do_not_stall_it(solve, seed):
    results = solve(Capacity(30, 15, seed=seed).declare())
    assert results.solver.termination_condition == "optimal"
    assert len(results.solver.history) < 18


def test_an_iterate_just_outside_its_rows_moves_inside_them(solve):
    capacity = Capacity(200, 5, seed=0)
    model = capacity.declare()
    results = solve(model)
    assert results.solver.termination_condition == "optimal" and len(results.solver.history) <= 10
    slopes = capacity.availability * [size.value for size in model.size.values()]
    deviations = np.sqrt(((slopes @ capacity.covariance()) * slopes).sum(axis=1))
    assert (slopes @ capacity.moments.mean - cantelli(0.95) * deviations >= capacity.demand - 1e-6).all()


def test_it_comes_first_on_a_large_factor_model():
    problem = reduced(extract(FactorPortfolio(60_000, seed=0).declare()).problem).problem
    run = table.new_run(Options())
    assert min(table.METHODS, key=lambda method: method.cost(problem, run)).name == "interior"


def test_spans_of_entries_give_the_same_steps(solve, monkeypatch):
    def uppers():
        results = solve(Capacity(30, 3, seed=0).declare(), max_iterations=6)
        return [step["upper"] for step in results.solver.history]

    whole = uppers()
    monkeypatch.setattr(group_kkt, "_SPAN_NUMBERS", 0)
    monkeypatch.setattr(group_kkt, "_LEAST_SPAN", 7)
    assert uppers() == pytest.approx(whole, rel=1e-6) and whole[-1] < whole[1]


def test_a_large_model_that_skips_the_first_solve_is_still_found_infeasible(solve):
    model = Transport(4, 25, 4, seed=0).declare()
    model.make.setub(0.1)
    assert solve(model).solver.termination_condition == "infeasible"


def test_both_orders_of_elimination_solve_the_system():
    rng = np.random.default_rng(0)
    first, count, order, terms = 4, 6, 3, 5
    size = first + count * order
    whole = rng.normal(size=(size + terms, size + terms))
    whole = -whole @ whole.T
    whole[first:size, first:size] *= np.kron(np.eye(count), np.ones((order, order)))
    right = rng.normal(size=size + terms)
    for kind, blocks in (schur.RowsFirst, (count, order)), (schur.TermsFirst, ()):
        factored = kind(
            whole[:size, :size].copy(), [whole[size:, size:].copy()], whole[size:, :size], *blocks
        )
        assert whole @ np.concatenate(factored.solve(right[:size], right[size:])) == pytest.approx(right)


@pytest.mark.parametrize("order", [1, 2, 12])
def test_many_small_inverses_across_batches(order):
    roots = np.random.default_rng(0).normal(size=(600, order, 2 * order + 2))
    blocks = roots @ roots.mT
    assert abs(definite_inverses(blocks) @ blocks - np.eye(order)).max() < 1e-10
