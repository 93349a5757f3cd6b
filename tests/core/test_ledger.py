"""The ledger is given false or rough evidence, and each of its checks must keep the bounds true."""

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

import pyomo_odr as odr
from pyomo_odr.bridge.extract import extract
from pyomo_odr.core.affine import Affine
from pyomo_odr.core.certify.feasibility import backed_off
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.certify.reach import least_reach
from pyomo_odr.core.certify.small_rows import smallest_missed
from pyomo_odr.core.outcome import Distribution, Duals, Ending
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.reductions.rebalancing import Rebalancing
from pyomo_odr.core.reductions.scaling import Scaling
from pyomo_odr.core.reductions.standard import reduced
from pyomo_odr.core.runtime.run import Options, Run
from tests.support import cases

INF, ROOT2 = math.inf, 2**0.5


def array(*values):
    return np.array(values, float)


def plain(cost, bounds=(-INF, INF), equal=(), above=(), cone=(), psd=(), integer=False, **rest):
    """Each row is its coefficients and then its constant."""

    def rows(given):
        dense = np.array(given, float).reshape(-1, len(cost) + 1)
        return Affine(sp.csr_array(dense[:, :-1]), dense[:, -1])

    lower, upper = (np.full(len(cost), side, float) for side in bounds)
    cones = {name: (rows(each),) for name, each in (("second_order", cone), ("psd", psd)) if each}
    whole = np.full(len(cost), integer)
    return Problem(array(*cost), lower, upper, whole, rows(equal), rows(above), **cones, **rest)


def ledger_of(problem, **options):
    return Ledger(problem, Run(Options(**options)))


def duals(equal=(), above=(), cones=None):
    return Duals(array(*equal), array(*above), cones and array(*cones))


def lower_bound(problem, point, multipliers, solved=True):
    ledger = ledger_of(problem)
    ledger.offer_dual(array(*point), multipliers, (), solved)
    return ledger.lower


# Each says x ≥ 1, with the multipliers that prove it.
AT_LEAST_ONE = {
    "inequality": ({"above": [1, -1]}, duals(above=[1])),
    "equality": ({"equal": [-1, 1]}, duals(equal=[-1])),
    "cone": ({"cone": [[1, 0], [0, 1]]}, duals(cones=[1, -1])),
    "psd": ({"psd": [[1, 0], [0, ROOT2], [1, 0]]}, duals(cones=[0.5, -0.5 * ROOT2, 0.5])),
    "psd of rank 0": ({"psd": [[1, -1], [0, 0], [1, -1]]}, duals(cones=[0.5, 0, 0.5])),
}


@pytest.mark.parametrize("kind", AT_LEAST_ONE)
def test_a_point_may_miss_a_constraint_only_by_the_tolerance(kind):
    ledger = ledger_of(plain([1], **AT_LEAST_ONE[kind][0]))
    assert not ledger.offer_valued(array(1 - 2e-7), ())
    assert ledger.offer_valued(array(1 - 1e-8), ())


def test_an_equality_is_checked_on_both_sides():
    assert not ledger_of(plain([1], equal=[1, -1])).offer_valued(array(1 + 2e-7), ())
    assert not ledger_of(plain([1], equal=[1, -1])).offer_valued(array(1 - 2e-7), ())


def test_the_tolerance_follows_a_rows_units_and_allows_for_rounding():
    for unit in 1e-6, 1e6:
        ledger = ledger_of(Chain(plain([1], above=[unit, -unit])).then(Scaling.apply))
        size = ledger.chain.restored(array(1))[0]
        assert not ledger.offer_valued(array((1 - 2e-7) / size), ())
        assert ledger.offer_valued(array((1 - 1e-8) / size), ())
    ledger = ledger_of(plain([1, 0], equal=[1, -1, -0.1]))
    assert not ledger.offer_valued(array(1e10 + 0.101, 1e10), ())
    assert ledger.offer_valued(array(1e10 + 0.1, 1e10), ())


@pytest.mark.parametrize("value", [-1e-12, 5 + 1e-12, 2.5, np.nan])
def test_bounds_and_integers_are_met_exactly(value):
    assert not ledger_of(plain([1], (0, 5), integer=value == 2.5)).offer_valued(array(value), ())


def test_a_point_that_has_overflowed_is_no_ray():
    assert not ledger_of(plain([1])).offer_valued(array(-INF), ())


@pytest.mark.parametrize(
    "rows",
    [
        {"above": [-1, 0, 1e-3]},
        {"equal": [1, 0, -1e-3]},
        {"cone": [[0, 0, 1e-3], [1, 0, 0]]},
        {"cone": [[0, 1, 0], [1, 0, 0]], "above": [0, -1, 1e-3]},
    ],
)
def test_a_small_row_is_held_to_its_own_size(rows):
    chain = Chain(plain([1, 0], **rows))
    assert 1e-3 <= smallest_missed(chain, array(1e-3 + 1e-8, 1e-3)) <= 3e-3
    assert smallest_missed(chain, array(1e-3 + 1e-10, 1e-3)) is None


def test_a_row_without_a_constant_takes_its_size_from_variables_that_are_not_noise():
    chain = Chain(plain([1, 0], equal=[1, -1e-3, 0]))
    assert smallest_missed(chain, array(0, 1)) == pytest.approx(1e-3)
    assert smallest_missed(chain, array(5e-4, 0)) is None


def test_a_cone_that_is_scaled_to_nothing_is_not_taken_as_met():
    chain = Chain(plain([1, 0], cone=[[0, 1e-8, 0], [1e-8, 0, 0]], above=[0, -1, 1]))
    assert 1e-8 <= smallest_missed(chain, array(2, 1)) <= 1e-7
    assert smallest_missed(chain, array(1, 1)) is None


@pytest.mark.parametrize(
    "rows", [{"cone": [[1, 0, 1], [1, 0, -1], [0, 2, 0]]}, {"psd": [[1, 0, 0], [0, ROOT2, 0], [0, 0, 1]]}]
)
def test_a_lopsided_cone_is_balanced_where_its_tolerance_hides_a_miss(rows):
    """Both say x ≥ y²."""
    problem, outside, inside = plain([1, 0], **rows), array(0.9e8, 1e4), array(1.001e8, 1e4)
    assert ledger_of(problem).offer_valued(outside, ())
    balanced = ledger_of(Rebalancing.apply(problem, outside).problem)
    assert not balanced.offer_valued(outside, ()) and balanced.offer_valued(inside, ())
    assert Rebalancing.apply(problem, inside) is None


def test_a_nearly_feasible_point_is_mended():
    ledger = ledger_of(plain([1, 1, 1], (0, 5), equal=[1, 1, 1, -4], integer=[True, False, False]))
    ledger.offer_point(array(1 + 1e-6, 3 - 1e-5, -1e-6))
    assert ledger.point == pytest.approx([1, 3, 0], abs=1e-8) and ledger.point[0] == 1


def test_only_better_evidence_is_kept():
    ledger = ledger_of(plain([1]))
    for lower, upper in (1, 4), (2, 3), (0, 5), (np.nan, np.nan):
        ledger.offer_bound(lower)
        ledger.offer_valued(array(upper), ())
    assert ledger.bounds == pytest.approx((2, 3))


@pytest.mark.parametrize("bound_first", [True, False])
@pytest.mark.parametrize("kind", AT_LEAST_ONE)
def test_a_point_pays_for_its_use_of_the_tolerance(kind, bound_first):
    """With the offset the optimum is 0, which leaves no margin to hide the miss."""
    rows, multipliers = AT_LEAST_ONE[kind]
    ledger = ledger_of(plain([1], offset=-1.0, **rows))
    offers = [
        lambda: ledger.offer_dual(array(1), multipliers, ()),
        lambda: ledger.offer_valued(array(1 - 2e-8), ()),
    ]
    for offer in offers if bound_first else reversed(offers):
        offer()
    assert -1e-12 <= ledger.lower <= 0 and -1e-15 <= ledger.upper <= 1e-7


def test_a_certificate_sets_no_price():
    ledger = ledger_of(plain([1], above=[1, -1]))
    ledger.offer_bound(INF, duals(above=[1e9]))
    ledger.offer_valued(array(1 - 1e-8), ())
    assert ledger.upper == pytest.approx(1)


def test_a_surcharge_counts():
    ledger = ledger_of(plain([1]))
    ledger.offer_valued(array(1), (), 0.5)
    assert ledger.upper == pytest.approx(1.5)


@pytest.mark.parametrize(("rel_gap", "margin"), [(1e-4, 3e-8), (1e-8, 1e-9)])
def test_bounds_are_rounded_outwards_as_far_as_the_gap_allows(rel_gap, margin):
    ledger = ledger_of(plain([1]), rel_gap=rel_gap)
    ledger.offer_bound(100.0)
    ledger.offer_valued(array(100), ())
    assert (100 - ledger.lower, ledger.upper - 100) == pytest.approx((100 * margin,) * 2, rel=1e-3)
    assert ledger.closed


def test_a_constant_that_cancels_widens_the_bounds_by_its_rounding():
    ledger = ledger_of(plain([1, 1], ([1e12, 1e-5], INF), offset=-1e12))
    ledger.offer_valued(array(1e12, 1e-5), ())
    assert 1e-5 <= ledger.upper <= 1e-2


def test_bounds_that_cross_a_little_change_places_and_others_prove_nothing():
    ledger = ledger_of(plain([1]))
    ledger.offer_valued(array(1), ())
    ledger.offer_bound(1 + 5e-7)
    assert ledger.bounds == pytest.approx((1, 1 + 5e-7), abs=1e-7)
    ledger.offer_bound(1 + 1e-5)
    outcome = ledger.outcome(Ending.STALLED)
    assert ledger.bounds == (outcome.lower, outcome.upper) == (-INF, INF)
    assert outcome.ending is Ending.STALLED and outcome.point is None and "contradict" in outcome.message


def test_a_point_outweighs_a_claim_of_infeasibility_before_or_after():
    ledger = ledger_of(plain([1]))
    ledger.offer_bound(INF)
    ledger.offer_valued(array(1), ())
    assert ledger.lower == -INF
    ledger.offer_bound(INF)
    assert ledger.lower == -INF


@pytest.mark.parametrize("kind", AT_LEAST_ONE)
def test_multipliers_prove_the_optimum_and_wrong_ones_prove_less(kind):
    rows, right = AT_LEAST_ONE[kind]
    problem = plain([1], (-9, 9), **rows)
    assert lower_bound(problem, [3], right) == pytest.approx(1)
    doubled = Duals(*(None if part is None else 2 * part for part in vars(right).values()))
    assert lower_bound(problem, [1], doubled) == pytest.approx(2 - 9)


@pytest.mark.parametrize(
    ("rows", "outside"),
    [
        ({"above": [[1, -1], [-1, 5]]}, duals(above=[0, -1])),
        (AT_LEAST_ONE["cone"][0], duals(cones=[1, -5])),
        (AT_LEAST_ONE["psd"][0], duals(cones=[0.5, -2.5 * ROOT2, 0.5])),
    ],
)
def test_multipliers_outside_their_cone_prove_no_more_than_the_optimum(rows, outside):
    assert -INF < lower_bound(plain([1], (-9, 9), **rows), [1], outside) <= 1


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_bound_that_overflows_proves_nothing():
    assert lower_bound(plain([1], (0, 9), above=[0, -1e300]), [0], duals(above=[1e300])) == -INF


def test_a_quadratic_cost_is_bounded_by_its_tangent():
    problem = plain([-2], (-9, 9), hessian=sp.csr_array([[2.0]]))
    assert lower_bound(problem, [1], duals()) == pytest.approx(-1)
    assert lower_bound(problem, [3], duals()) == pytest.approx(3 + 4 * (-9 - 3))


def valley(slope, price=1.0, length=INF):
    """Minimise price·(x − y) − slope·y over x ≥ y, from the origin, at the multiplier `price`."""
    return plain([price, -price - slope], (0, [INF, length]), above=[1, -1, 0]), [0, 0], duals(above=[price])


def test_only_a_tiny_reduced_cost_counts_as_a_solvers_error():
    assert lower_bound(*valley(1e-6)) == pytest.approx(-1e-6)
    assert lower_bound(*valley(1e-4)) == -INF
    assert lower_bound(*valley(1e-4, length=1e6)) == pytest.approx(-100)
    assert lower_bound(*valley(1e-10), solved=False) == pytest.approx(-1e-10, rel=1e-3)
    assert lower_bound(*valley(1e-8), solved=False) == -INF


def test_a_large_multiplier_excuses_only_its_own_last_digits():
    assert lower_bound(*valley(1e-4, price=1e4)) == pytest.approx(-1e-4, rel=1e-3)
    assert lower_bound(*valley(1e-2, price=1e4)) == -INF


def test_an_error_is_charged_in_proportion_to_the_point():
    problem, _, multipliers = valley(1e-6)
    assert lower_bound(problem, [1e3, 1e3], multipliers) == pytest.approx(-2e-3)


def test_a_point_beyond_its_bounds_earns_nothing():
    problem, _, multipliers = valley(1e-6, length=1.0)
    assert lower_bound(problem, [-1e3, -1e3], multipliers) == pytest.approx(-1e-6)


def test_a_small_cost_that_nothing_opposes_is_charged_in_full():
    assert lower_bound(plain([1, -1e-7], (0, 1e9)), [0, 0], duals()) == pytest.approx(-100)


def is_proven_infeasible(rows, weights):
    ledger = ledger_of(plain([3, 3], above=rows, offset=7.0))
    ledger.offer_certificate(duals(above=weights), ())
    return ledger.lower == INF


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_a_certificate_must_hold_whatever_its_size(size):
    assert is_proven_infeasible([[1, 0, -2], [-1, 0, 1]], [size, size])
    assert not is_proven_infeasible([[1, 0, -2], [-1, 0, 1]], [size, 0])
    assert not is_proven_infeasible([[1, 0, -1 - 1e-12], [-1, 0, 1]], [size, size])


def test_a_certificate_must_rule_out_far_points():
    """The rows meet at y = 1e6."""
    assert not is_proven_infeasible([[1, 1e-6, -2], [-1, 0, 1]], [1, 1])


def newsvendor(limit=None):
    """The columns are the order and its shortage. Scarf's optimum is 14, at an order of 11.5."""
    slopes = [np.zeros((1, 2)), np.eye(1, 2, 1)]
    risk = cases.Risk(cases.Ambiguity([10], [[4]]), np.array([[0, 0], [-1, 0]]), slopes, 5, limit)
    return cases.as_problem(cases.Case([risk], [0], [30], [1]))


def two_atoms(low, high, weights=(0.8, 0.2)):
    return [Distribution(array(*weights), array(low, high)[:, None])]


def test_a_term_is_valued_afresh():
    ledger = ledger_of(newsvendor())
    ledger.offer_point(array(11.5, 0))
    assert 14 <= ledger.upper <= 14 + 1e-5


def test_a_term_that_cannot_be_valued_gives_no_point(monkeypatch):
    ledger = ledger_of(newsvendor())
    monkeypatch.setattr(type(ledger.problem.terms[0]), "upper_value", lambda *_: None)
    assert ledger.offer_point(array(11.5, 0)) is None and ledger.upper == INF


def covers(count):
    """Each is met from x = 10 + 2·√(0.9 / 0.1) = 16."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.set = odr.MomentSet(mean=[10], covariance=[[4]])
    m.cover = odr.ChanceConstraint(range(count), rule=lambda m, _: m.set.xi[0] <= m.x, probability=0.9)
    m.cost = pyo.Objective(expr=m.x)
    return extract(m, batched=True).problem


def test_a_batch_is_valued_afresh():
    problem = covers(200)
    assert problem.batch is not None
    for x, is_kept in (15.999, False), (16.001, True):
        ledger = ledger_of(problem)
        ledger.offer_point(x * problem.cost)
        assert (ledger.point is not None) == is_kept


def test_a_threshold_moves_to_its_best_place():
    """It lies midway between the worst case's atoms, which are 6 above the mean and 2/3 below it."""
    problem = covers(1)
    point = ledger_of(problem).offer_point(16 * problem.cost).point
    assert point[problem.terms[0].threshold] == pytest.approx(10 + (6 - 2 / 3) / 2 - 16)


def test_a_distribution_is_moved_into_its_set():
    ledger = ledger_of(newsvendor())
    assert ledger.offer_dual(array(11.5, 0), duals(), two_atoms(9, 14)) == pytest.approx(14)
    for outside in two_atoms(8, 18), two_atoms(12, 17), two_atoms(9, 14, (1.6, 0.4)):
        assert -INF < ledger.offer_dual(array(11.5, 0), duals(), outside) <= 14 + 1e-9
    assert ledger.offer_dual(array(11.5, 0), duals(), [None]) == -INF
    ledger.offer_certificate(duals(), [None])
    assert ledger.lower <= 14


@pytest.mark.parametrize("mixture", [(2, 0, 0), (2, -0.8, -0.2)])
def test_a_mixture_of_cuts_is_made_a_true_one(mixture):
    bound = ledger_of(newsvendor()).offer_dual(
        array(11.5, 0), duals(), two_atoms(9, 14), mixtures=[array(*mixture)]
    )
    assert bound == pytest.approx(14)


def test_the_digits_lost_in_multiplying_out_widen_both_bounds():
    """The product holds 1e12, whose last place is 1e-4. The optimum is 0, at x = 1e6."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1e6 - 1, 1e6 + 1))
    m.set = odr.MomentSet(mean=[1e6], covariance=[[1]])
    m.risk = odr.WorstCaseCVaR(loss=(m.x - 1e6) * (m.set.xi[0] - 1e6), level=0.5)
    m.cost = pyo.Objective(expr=m.risk.expr)
    ledger = ledger_of(reduced(extract(m).problem))
    ledger.offer_bound(0.0)
    ledger.offer_point(np.clip([ledger.problem.lower, ledger.problem.upper], -1e3, 1e3).mean(axis=0))
    outcome = ledger.outcome(Ending.STALLED)
    assert -1e-2 < outcome.lower < -1e-4 and 1e-4 < outcome.upper < 1e-2


def test_backing_off_tightens_only_tight_rows_with_terms():
    problem = newsvendor(limit=0.5)
    rows = problem.inequalities, problem.inequalities, plain([0, 0], above=[1, 0, 0]).inequalities
    problem = replace(problem, inequalities=Affine.stack(*rows))
    assert backed_off(problem, array(-1e-8, 1, 0)) is problem
    margins = problem.inequalities.constant - backed_off(problem, array(-1e-6, 1, 0)).inequalities.constant
    assert 1e-6 < margins[0] < 3e-6 and not margins[1:].any()


def twins(distance=1e-12, bounds=(None, None), hedges=True):
    """The CVaR at 0.5 of x·(ξ₀ − ξ₁) is √(2·distance)·|x|."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds)
    m.set = odr.MomentSet(mean=[0, 0], covariance=[[1, 1 - distance], [1 - distance, 1]])
    m.risk = odr.WorstCaseCVaR(loss=m.x * (m.set.xi[0] + (-1) ** hedges * m.set.xi[1]), level=0.5)
    m.cost = pyo.Objective(expr=m.risk.expr)
    return m


def test_a_variable_that_hedges_twins_may_lie_far_off_unless_it_is_held():
    def reach(m):
        return least_reach(extract(m).problem).max()

    assert reach(twins()) > 1e5
    assert reach(twins(hedges=False)) < 2
    assert reach(twins(bounds=(0, 50))) == 50
    held = twins(bounds=(0, None))
    held.cap = pyo.Constraint(expr=2 * held.x <= 100)
    assert reach(held) == 50


def test_an_error_in_a_hedge_is_charged_as_far_as_it_may_go():
    problem = extract(twins()).problem
    problem.cost[problem.terms[0].loss.slopes.matrix.indices] = 1e-7
    at_mean = [Distribution(array(0.5, 0.5), np.zeros((2, 2)))]
    assert ledger_of(problem).offer_dual(np.zeros(problem.size), duals(), at_mean, solved=True) < -1e-2


def test_the_digits_that_a_covariance_lacks_widen_both_bounds():
    """One unit in the last place of the correlation moves the value by 5e-5 of itself."""
    problem = extract(twins(bounds=(1e6, 1e6))).problem
    value, ledger = 1e6 * (2 * (1 - (1 - 1e-12))) ** 0.5, ledger_of(problem)
    point = ledger.offer_point(np.zeros(problem.size)).point
    worst = [Distribution(array(0.5, 0.5), value / 2e6 * np.array([[-1, 1], [1, -1]]))]
    ledger.offer_dual(point, duals(), worst)
    assert value * (1 - 1e-1) < ledger.lower < value * (1 - 5e-5)
    assert value * (1 + 5e-5) < ledger.upper < value * (1 + 1e-1)
