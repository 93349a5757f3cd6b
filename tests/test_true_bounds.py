"""Models on which rounding, a tolerance or a back end's word could make an answer false."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from pyomo_odr.backends import ConicSolution, Status, get_backend
from tests.support.generated import Ambiguity, Instance, Risk, Units, as_model, draw, optimum
from tests.support.oracle import cvar_factor

FAR = [0, 1e5, -1e6]
HIGH = [0.999, 0.9999]


def solve(model, solver="odr_admm", **options):
    return pyo.SolverFactory(solver).solve(model, **options)


def assert_proven(results, best, error=1e-6):
    slack = error * max(1, abs(best))
    assert results.problem.lower_bound - slack <= best <= results.problem.upper_bound + slack
    assert pyo.check_optimal_termination(results), results.solver.message


def reserve(far, cap):
    """The tail sits on the support's end, so the CVaR is 9 − (x − far) / 2, and at least 8."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(far, None))
    model.supply = pyo.Constraint(expr=3 * (model.x - far) <= 6)
    model.need = odr.MomentSet(mean=[2], covariance=[[4]], bounds=(1, 9))
    model.risk = odr.WorstCaseCVaR(loss=[model.need.xi[0] - (model.x - far) / 2, 0], level=0.9999)
    model.cap = pyo.Constraint(expr=model.risk.expr <= cap)
    model.cost = pyo.Objective(expr=model.x - far)
    return model


@pytest.mark.parametrize("far", FAR)
@pytest.mark.parametrize("cap", [7.7, 7.99])
def test_a_far_variable_does_not_loosen_a_cap(far, cap):
    assert solve(reserve(far, cap)).solver.termination_condition == "infeasible"


@pytest.mark.parametrize("far", FAR)
def test_a_far_variable_pays_for_a_cap_in_full(far):
    model = reserve(far, 8.25)
    assert_proven(solve(model), 1.5)
    assert model.x.value - far >= 1.5 - 1e-5


@pytest.mark.parametrize("far", FAR)
def test_far_variables_that_multiply_the_uncertainty_keep_the_upper_bound_true(far):
    """The worst mean of |ξ·y| is √(yᵀ·E[ξξᵀ]·y), so the cap is an ellipsoid."""
    mean, gain = np.array([1.0, -2.0, 3.0]), np.array([0.5, 0.2, -0.3])
    covariance = np.array([[2, 1, 0], [1, 3, -1], [0, -1, 4]])
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), bounds=(far - 4, far + 5))
    model.error = odr.MomentSet(mean=mean, covariance=covariance)
    exposure = sum(model.error.xi[i] * (model.x[i] - far) for i in range(3))
    model.size = odr.WorstCaseExpectation(max_of=[exposure, -exposure])
    model.cap = pyo.Constraint(expr=model.size.expr <= 2)
    model.cost = pyo.Objective(expr=-sum(gain[i] * (model.x[i] - far) for i in range(3)))
    assert_proven(solve(model), -2 * np.sqrt(gain @ np.linalg.solve(covariance + np.outer(mean, mean), gain)))


@pytest.mark.parametrize("form", ["full_sdp", "compact_sdp", "odr_upper"])
@pytest.mark.parametrize("constant", [1e4, 1e5, 1e6])
def test_a_conic_upper_bound_pays_for_the_residual(form, constant):
    """The CVaR is constant + 2·(4 + 3)·x, so the objective is 2x."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, None))
    model.price = odr.MomentSet(mean=[4], covariance=[[1]])
    model.risk = odr.WorstCaseCVaR(loss=[constant + 2 * model.price.xi[0] * model.x, constant], level=0.9)
    model.idle = odr.WorstCaseCVaR(loss=constant + 0 * model.price.xi[0], level=0.99)
    model.cap = pyo.Constraint(expr=model.idle.expr <= constant + 50)
    model.cost = pyo.Objective(expr=model.risk.expr - constant - 12 * model.x)
    pyo.TransformationFactory(f"dro.{form}").apply_to(model)
    results = solve(model, "odr_conic")
    assert -1e-6 <= results.problem.upper_bound <= 1e-4 * constant
    assert results.problem.lower_bound <= 1e-6


def boxed(seed, *, size, rank, pieces, level, sides, gamma1=0.0):
    """One variable and one CVaR, on a box that is near in some entries and far in others."""
    rng = np.random.default_rng(seed)
    root, rows = rng.normal(size=(size, rank)), np.vstack([side * np.eye(size) for side in sides])
    slacks = np.linalg.norm(rows @ root, axis=1) * rng.choice([0.3, 2, 10], len(rows))
    ambiguity = Ambiguity(rng.normal(size=size), root, rows, slacks, gamma1, 4.0)
    risk = Risk(ambiguity, rng.normal(size=(pieces, size + 1, 2)), level)
    return Instance(np.array([3.0]), np.array([-1.0]), np.array([2.0]), np.zeros((0, 1)), np.zeros(0), [risk])


@pytest.mark.parametrize("seed", range(6))
def test_a_singular_covariance_does_not_cancel_in_an_upper_bound(seed):
    instance = boxed(seed, size=6, rank=4, pieces=6, level=0.999, sides=(1, -1))
    assert_proven(solve(as_model(instance, Units())), optimum(instance))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", ["auto", "subspace"])
def test_a_small_tail_does_not_magnify_a_tolerance_in_a_lower_bound(method, seed):
    instance = boxed(seed, size=8, rank=6, pieces=2, level=0.9999, sides=(-1,), gamma1=0.25)
    assert_proven(solve(as_model(instance, Units()), method=method, rel_gap=1e-6), optimum(instance))


@pytest.mark.parametrize("level", HIGH)
@pytest.mark.parametrize("correlation", [-0.5, 0.9])
@pytest.mark.parametrize("distance", [1e-4, 3e-7])
def test_the_gap_closes_with_the_mean_near_the_edge(distance, correlation, level):
    """One atom holds the tail and one the rest. Both must respect the edge, which limits the first's ξ₁."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(-1, 1))
    model.set = odr.MomentSet(mean=[1, 2], covariance=[[1, correlation], [correlation, 1]], gamma2=2)
    model.set.support.add(model.set.xi[1] >= 2 - distance)
    model.risk = odr.WorstCaseCVaR(loss=model.set.xi[0], level=level)
    model.cost = pyo.Objective(expr=model.x + model.risk.expr)
    radius = cvar_factor(level, 0, 2)
    along = np.clip(correlation * radius, -distance, distance * level / (1 - level))
    assert_proven(solve(model), correlation * along + np.sqrt((1 - correlation**2) * (radius**2 - along**2)))


@pytest.mark.parametrize("level", HIGH)
@pytest.mark.parametrize("below", [1e3, 1e5])
def test_the_gap_closes_with_free_variables_and_a_piece_that_never_binds(below, level):
    """x = 1 hedges the risk, y is the CVaR of ξ, and z is as near to x as the band allows."""
    model = pyo.ConcreteModel()
    model.x, model.y, model.z = pyo.Var(), pyo.Var(), pyo.Var()
    model.set = odr.MomentSet(mean=[-3], covariance=[[4]], bounds=(-10, None))
    xi = model.set.xi[0]
    model.risk = odr.WorstCaseCVaR(loss=[xi * (1 - model.x), xi * (1 - model.x) - below], level=0.99)
    model.safe = odr.ChanceConstraint(expr=[xi <= model.y, -xi <= model.y + 500], probability=level)
    model.band = odr.ChanceConstraint(expr=[xi * model.z <= 10, -xi * model.z <= 10], probability=0.999)
    model.cost = pyo.Objective(expr=model.y + (model.x - model.z) ** 2 + model.risk.expr)
    y, z = 2 * cvar_factor(level, 0, 1) - 3, 10 / (2 * cvar_factor(0.999, 0, 1) - 3)
    assert_proven(solve(model), y + (1 - z) ** 2)


def cover():
    """The least x that covers ξ in the worst thousandth: √999."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var()
    model.set = odr.MomentSet(mean=[0, 0], covariance=np.diag([1, 9]), bounds=(-40, 40))
    model.risk = odr.WorstCaseCVaR(loss=model.set.xi[0] - model.x, level=0.999)
    model.cap = pyo.Constraint(expr=model.risk.expr <= 0)
    model.cost = pyo.Objective(expr=model.x)
    return model


@pytest.mark.parametrize("backend", ["scs", "cvxpy:SCS"])
def test_a_lax_test_of_infeasibility_is_not_believed(backend):
    assert_proven(solve(cover(), backend=backend, backend_options={"eps_infeas": 0.2}), 999**0.5)


@pytest.mark.parametrize("status", [Status.INFEASIBLE, Status.UNBOUNDED])
def test_a_back_end_with_no_certificate_is_not_believed(status):
    odr.register_backend(f"always {status.value}", lambda program, settings: ConicSolution(status))
    results = solve(cover(), backend=f"always {status.value}")
    assert results.solver.termination_condition not in ("infeasible", "unbounded", "infeasibleOrUnbounded")
    assert results.problem.lower_bound <= 999**0.5 <= results.problem.upper_bound


@pytest.mark.parametrize("seed", range(3))
def test_scs_closes_the_gap_at_high_levels(seed):
    instance = draw(np.random.default_rng(seed), levels=(0.99, 0.9999), limits=1, support=True)
    assert_proven(solve(as_model(instance, Units()), backend="scs"), optimum(instance))


def test_the_iterate_at_a_time_limit_gives_a_point_and_a_bound(monkeypatch, only_methods):
    """The back end uses up all the time, on a clock of the test's own."""
    now = [0.0]

    def slow(program, settings):
        found = get_backend("clarabel").solve(program, settings)
        now[0] += settings.time_limit
        return ConicSolution(Status.INACCURATE, found.x, found.dual)

    only_methods("direct")
    odr.register_backend("slow", slow)
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    model = pyo.ConcreteModel()
    model.order = pyo.Var(bounds=(0, 30))
    model.demand = odr.MomentSet(mean=[10], covariance=[[4]])
    model.shortage = odr.WorstCaseExpectation(max_of=[0, model.demand.xi[0] - model.order])
    model.cost = pyo.Objective(expr=model.order + 5 * model.shortage.expr)
    results = solve(model, backend="slow", time_limit=60)
    assert 14 - 1e-4 <= results.problem.lower_bound <= 14 <= results.problem.upper_bound < np.inf  # Scarf
    assert model.order.value == pytest.approx(11.5, abs=0.1)


def unbounded_hedges(seed):
    """More free variables than a nearly singular set has entries. The terms keep the optimum near."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(2, 2)) * [1, 1e-5]
    ambiguity = Ambiguity(rng.normal(size=2), root, np.zeros((0, 2)), np.zeros(0), 0.3)
    risks = [Risk(ambiguity, rng.normal(size=(5, 3, 6)), level) for level in (0, 0.95, 0.99)]
    free = np.full(5, np.inf)
    return Instance(rng.normal(size=5) / 10, -free, free, np.zeros((0, 5)), np.zeros(0), risks)


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_the_gap_closes_at_once_though_free_variables_could_hedge(seed):
    instance = unbounded_hedges(seed)
    results = solve(as_model(instance, Units()), max_iterations=3)
    assert_proven(results, optimum(replace(instance, lower=np.full(5, -100), upper=np.full(5, 100))))
