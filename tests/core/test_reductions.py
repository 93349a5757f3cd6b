"""Each reduction keeps the answer, and neither an offset nor a large neighbour lets a point break a row."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

import pyomo_odr as odr
from pyomo_odr.bridge.extract import extract
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.methods.loop import search
from pyomo_odr.core.methods.table import new_run
from pyomo_odr.core.outcome import Ending
from pyomo_odr.core.reductions.centring import Centring
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.reductions.fixing import Fixing
from pyomo_odr.core.reductions.scaling import Scaling
from pyomo_odr.core.reductions.standard import magnified, reduced
from pyomo_odr.core.runtime.run import Options
from tests.support import cases, oracle

# x₀ is ordered against a demand, x₁ is fixed, x₂ = 8·x₀ + x₁, and x₂ ≤ 91 keeps x₀ from its best of 11.5.
CASE = cases.Case(
    [
        cases.Risk(
            cases.Ambiguity([10], [[4]]),
            np.array([[0, 0, 0, 0], [-1, 0, 0, 0]]),
            [np.zeros((1, 4)), np.eye(1, 4, 3)],
            5,
        )
    ],
    lower=[0, 3, 0],
    upper=[30, 3, 1000],
    cost=[1, 2, 0],
    equalities=[[8, 1, -1, 0]],
    inequalities=[[0, 0, -1, 91]],
)
SHORTAGE = (5**0.5 - 1) / 2  # Scarf's, at an order of 11
POINT = np.array([2.0, 3.0, 19.0, 7.0])

REDUCTIONS = {
    "fixing": lambda chain: chain.then(Fixing.apply),
    "scaling": lambda chain: chain.then(Scaling.apply),
    "centring": lambda chain: chain.then(lambda problem: Centring.at(problem, POINT.copy())),
    "magnifying": lambda chain: magnified(chain, POINT, 1 / 8),
    "all": lambda chain: reduced(magnified(chain, POINT, 4)).then(Fixing.apply),
}


@pytest.mark.parametrize("name", REDUCTIONS)
def test_a_reduction_keeps_every_value_at_any_point(name):
    problem = replace(cases.as_problem(CASE), hessian=sp.csr_array(np.pad(1 + np.eye(3), (0, 1))), offset=7.0)
    chain = REDUCTIONS[name](Chain(problem))
    after, point = chain.problem, np.random.default_rng(0).normal(size=chain.problem.size)
    before = chain.restored(point)
    assert chain.links
    assert chain.unit * after.objective(point) == pytest.approx(problem.objective(before))
    for rows, scales in zip(("equalities", "inequalities"), chain.row_scales, strict=True):
        assert scales * getattr(after, rows)(point) == pytest.approx(getattr(problem, rows)(before))
    assert chain.restored(after.lower) == pytest.approx(problem.lower)
    assert chain.restored(after.upper) == pytest.approx(problem.upper)
    term = after.terms[0]
    point[term.column] = term.upper_value(point, None, new_run(Options())).value
    assert chain.restored(point)[3] == pytest.approx(oracle.risk_value(CASE.risks[0], before[:3]), rel=1e-6)


@pytest.mark.parametrize("name", REDUCTIONS)
def test_an_outcome_comes_back_in_the_first_units(name):
    outcome = search(REDUCTIONS[name](Chain(cases.as_problem(CASE))), new_run(Options(rel_gap=1e-6)))
    assert outcome.ending is Ending.OPTIMAL
    assert outcome.lower <= 17 + 5 * SHORTAGE <= outcome.upper
    assert outcome.point == pytest.approx([11, 3, 91, SHORTAGE], rel=1e-5)
    price = (2.5 * (1 - 5**-0.5) - 1) / 8
    assert outcome.duals.inequalities == pytest.approx([price], rel=1e-3)
    assert outcome.duals.equalities == pytest.approx([-price], rel=1e-3)
    assert outcome.terms[0].distribution.atoms.ravel() == pytest.approx([11 - 5**0.5, 11 + 5**0.5], rel=1e-3)


def test_a_reduction_with_nothing_to_do_is_left_out():
    problem = cases.as_problem(replace(CASE, lower=[0, 0, 0], equalities=None, inequalities=None))
    assert not Chain(problem).then(Fixing.apply).then(Centring.apply).links


def in_bounds(m, far):
    m.x.bounds = far, far + 11
    return m.x - far


def in_rows(m, far):
    m.rows.add(m.x >= far)
    m.rows.add(2 * m.x <= 2 * far + 22)
    return m.x - far


def in_a_free_variable(m, far):
    m.rows.add(shortage(m, m.x - far, 0, "unmet") <= 100)
    m.rows.add(m.x <= far + 11)
    return m.x - far


def in_the_mean(m, far):
    m.demand.update(mean=[10 + far])
    m.rows.add(m.x <= far + 11)
    return m.x - far, far


def in_an_integer(m, far):
    m.y.domain = pyo.Integers
    m.rows.add(m.y >= m.x + far)
    m.rows.add(m.y <= far + 11.4)
    return m.x


def in_an_equality(m, far):
    m.rows.add(m.y == m.x + far)
    m.rows.add(m.y <= far + 11)
    return m.x


def in_a_ball(m, far):
    m.rows.add((m.y - far - 0.3) ** 2 + (m.x - far - 9.1) ** 2 <= 1.9**2)
    return m.x - far


def in_a_parabola(m, far):
    m.y.setub(0.7**2)
    m.rows.add(m.y >= (m.x - far - 10.3) ** 2)
    return m.x - far


def shortage(m, order, moved, name):
    m.add_component(name, odr.WorstCaseExpectation(max_of=[0, m.demand.xi[0] - moved - order]))
    return m.component(name).expr


def newsvendor():
    m = pyo.ConcreteModel()
    m.x, m.y, m.rows = pyo.Var(), pyo.Var(), pyo.ConstraintList()
    m.demand = odr.MomentSet(mean=[10], covariance=[[4]])
    return m


def limited_to_11(place, far):
    m = newsvendor()
    placed = place(m, far)
    order, moved = placed if isinstance(placed, tuple) else (placed, 0)
    m.cost = pyo.Objective(expr=order + 5 * shortage(m, order, moved, "shortage"))
    return m, order


def solve(m):
    return pyo.SolverFactory("odr_admm").solve(m)


PLACES = [
    in_bounds,
    in_rows,
    in_a_free_variable,
    in_the_mean,
    in_an_integer,
    in_an_equality,
    in_a_ball,
    in_a_parabola,
]


@pytest.mark.parametrize("far", [1e5, -1e7, 1e9])
@pytest.mark.parametrize("place", PLACES)
def test_an_offset_changes_no_answer(place, far):
    m, order = limited_to_11(place, far)
    results = solve(m)
    pyo.assert_optimal_termination(results)
    assert results.problem.lower_bound - 1e-6 <= 11 + 5 * SHORTAGE <= results.problem.upper_bound + 1e-6
    assert 10.99 <= pyo.value(order) <= 11 + 3e-6
    m.rows.add(m.shortage.expr <= SHORTAGE - 1e-4)
    assert solve(m).solver.termination_condition == "infeasible"


@pytest.mark.parametrize("far", [1e5, 1e7])
def test_an_offset_in_a_quadratic_cost_leaves_true_bounds(far):
    m = newsvendor()
    m.rows.add(m.y == m.x + far)
    m.cost = pyo.Objective(expr=m.x + 5 * shortage(m, m.x, 0, "shortage") + (m.y - far - 11.5) ** 2)
    bounds, lost = solve(m).problem, 2e-3 + 1e-15 * far**2
    assert 14 - lost <= bounds.lower_bound <= 14 <= bounds.upper_bound <= 14 + lost
    assert m.x.value == pytest.approx(11.5, abs=0.05)


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize(("far", "unit"), [(0, 1), (1e5, 1), (1e5, 1e4)])
@pytest.mark.parametrize("least", [1e-12, 1e-6])
def test_a_small_constant_does_not_loosen_a_parabola(least, unit, far, as_matrix):
    """Both rows hold up to a step of 0.7, which is an order of 11."""
    m = newsvendor()
    step = m.x / unit - far
    m.square = pyo.Var()
    if as_matrix:
        m.cone = odr.PSDConstraint(matrix=[[m.square, step], [step, 1]])
    m.rows.add(m.y >= (m.square if as_matrix else step**2) + least)
    m.rows.add(m.y + step <= 0.7**2 + 0.7 + least)
    m.cost = pyo.Objective(expr=step + 10.3 + 5 * shortage(m, step + 10.3, 0, "shortage"))
    results = solve(m)
    pyo.assert_optimal_termination(results)
    assert results.problem.lower_bound - 1e-6 <= 11 + 5 * SHORTAGE <= results.problem.upper_bound + 1e-6
    assert pyo.value(step) <= 0.7 + 1e-5


@pytest.mark.parametrize("stray", [1e-30, 6e-17, 1e-14, 1e-12, 1e-9])
def test_stray_coefficients_do_not_set_the_scale(stray):
    """The row is 2·x₀ + ‖(3·x₀, 4·x₁)‖ ≤ 7 at x₁ = 1, so x₀ is at most 1."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.rows = pyo.Var(range(2), bounds=(-3, 3)), pyo.Var(range(4)), pyo.ConstraintList()
    for y, value in (m.y[1], 3 * m.x[0]), (m.y[2], 4 * m.x[1]), (m.y[3], 0):
        m.rows.add(y == value)
    m.x[1].setlb(1)
    m.rows.add(2 * m.x[0] + m.y[0] + stray * (m.y[1] - m.y[2] + m.y[3]) <= 7)
    m.cone = odr.SOCConstraint(vector=[m.y[1], m.y[2], m.y[3]], bound=m.y[0])
    m.cost = pyo.Objective(expr=m.x[1] - m.x[0])
    bounds = solve(m).problem
    assert (bounds.lower_bound, bounds.upper_bound) == pytest.approx((0, 0), abs=1e-6)


def test_a_term_is_not_sized_by_rounding_in_its_coefficients():
    m = newsvendor()
    m.x.bounds = -1, 2
    m.rows.add(shortage(m, 11 + m.x, 0, "limited") <= 5)
    m.cost = pyo.Objective(expr=1e-18 * m.x + shortage(m, 11 + 4e-17 * m.x, 0, "shortage"))
    results = solve(m)
    pyo.assert_optimal_termination(results)
    assert results.problem.upper_bound == pytest.approx(SHORTAGE, rel=1e-4)


def test_a_closed_gap_does_not_excuse_a_missed_parabola():
    m = newsvendor()
    step = m.x / 1e4 - 1e5
    m.rows.add(m.y >= step**2 + 1e-12)
    m.y.setub(0.49 + 1e-12)
    m.cost = pyo.Objective(expr=step + 10.3 + 5 * shortage(m, step + 10.3, 0, "shortage"))
    assert 11 + 5 * SHORTAGE - 1e-6 <= solve(m).problem.upper_bound < 15


def test_reading_a_far_ball_leaves_its_variables_alone():
    m = limited_to_11(in_a_ball, 1e9)[0]
    m.x.value = 4
    extract(m)
    assert (m.x.value, m.y.value, m.x.fixed, m.y.fixed) == (4, None, False, False)


@pytest.mark.parametrize("level", [0.5, 0.9999, 1 - 1e-6])
@pytest.mark.parametrize("far", [0, 1e5, 1e9])
def test_neither_an_offset_nor_a_small_tail_widens_the_tolerance(far, level):
    m = newsvendor()
    m.x.setlb(far)
    m.cover = odr.ChanceConstraint(expr=m.demand.xi[0] <= m.x - far, probability=level)
    m.cost = pyo.Objective(expr=m.x)
    chain, needed = reduced(extract(m).problem), far + 10 + 2 * (level / (1 - level)) ** 0.5
    origin = chain.restored(np.zeros(chain.problem.size))
    units = chain.restored(np.ones(chain.problem.size)) - origin
    for missing, accepted in (2e-5, False), (-2e-5, True):
        ledger = Ledger(chain, new_run(Options()))
        ledger.offer_point((needed - missing - origin) / units * (np.arange(len(units)) == 0))
        assert (ledger.point is not None) == accepted


def among_flows(size):
    m = newsvendor()
    m.flow = pyo.Var(range(6), bounds=(0, size))
    for i in range(6):
        m.rows.add(m.flow[i] + m.flow[(i + 1) % 6] - m.x >= size * (1 + i / 10) * (-1) ** i / 2)
        m.rows.add(m.flow[i] + m.flow[(i + 2) % 6] >= size * (0.2 + i / 10))
    m.cost = pyo.Objective(expr=m.x + sum(m.flow.values()))
    return m


def by_a_row(m):
    m.rows.add(m.x + m.y >= 12.5)
    m.y.setub(1)


def by_an_equality(m):
    m.rows.add(m.x + m.y == 12.5)
    m.y.bounds = None, 1


def by_a_term(m):
    m.rows.add(shortage(m, m.x, 0, "shortage") <= 0.5)


def by_a_chance(m):
    m.cover = odr.ChanceConstraint(expr=m.demand.xi[0] <= m.x + 0.5, probability=0.5)


def by_a_ball(m):
    m.rows.add((m.x - 13.5) ** 2 + m.y**2 <= 4)


def by_a_cone(m):
    m.cone = odr.SOCConstraint(vector=[m.x - 13.5, m.y], bound=2)


def by_a_form(m):
    by_a_term(m)
    pyo.TransformationFactory("dro.full_sdp").apply_to(m)


@pytest.mark.parametrize("size", [1e6, 1e9])
@pytest.mark.parametrize(
    "needs_11_5", [by_a_row, by_an_equality, by_a_term, by_a_chance, by_a_ball, by_a_cone, by_a_form]
)
def test_large_neighbours_do_not_loosen_a_small_row(needs_11_5, size):
    m = among_flows(size)
    needs_11_5(m)
    pyo.assert_optimal_termination(solve(m))
    assert m.x.value >= 11.5 - 2e-4
    m.rows.add(m.x <= 11.49)
    assert solve(m).solver.termination_condition == "infeasible"


@pytest.mark.parametrize("needs_11_5", [by_a_row, by_a_term, by_a_ball, by_a_form])
def test_a_ray_does_not_hide_a_small_row_that_cannot_hold(needs_11_5):
    m = among_flows(1e9)
    m.free = pyo.Var()
    m.cost.expr += m.free
    needs_11_5(m)
    assert solve(m).solver.termination_condition == "unbounded"
    m.rows.add(m.x <= 11.49)
    assert solve(m).solver.termination_condition == "infeasible"
