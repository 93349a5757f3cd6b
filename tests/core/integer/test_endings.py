"""Limits, Ctrl-C and a MILP solver that fails: each keeps the best point and true bounds."""

import _thread
import itertools
from dataclasses import replace

import highspy
import numpy as np
import pytest

from pyomo_odr.backends import Status
from pyomo_odr.core.methods.integer import method as integer_method
from pyomo_odr.core.methods.integer.highs import solve_with_highs
from pyomo_odr.core.methods.integer.milp import Milp, MilpSolution
from pyomo_odr.core.methods.integer.regions import Region
from pyomo_odr.core.methods.integer.tree import Tree
from pyomo_odr.core.methods.loop import search
from pyomo_odr.core.methods.table import METHODS
from pyomo_odr.core.outcome import Ending
from pyomo_odr.core.reductions.scaling import Scaling
from pyomo_odr.core.runtime.run import Options, Run
from pyomo_odr.core.solve import solve_declared
from tests.support import oracle
from tests.support.cases import Case, as_problem
from tests.support.integers import (
    Curved,
    assert_encloses,
    assert_proven,
    best_pair,
    few_assets,
    market,
    market_split,
)

RETURNS = market(12)
PORTFOLIO, OPTIMUM = as_problem(few_assets(RETURNS, 2)), best_pair(RETURNS)


@pytest.fixture
def cuts_alone(monkeypatch):
    """Branching would finish the portfolio in the first iteration."""
    monkeypatch.setattr(integer_method, "_share_of_tree", lambda *_: 0)
    monkeypatch.setattr(Tree, "dive", lambda _: None)


def assert_stopped_with_a_portfolio(outcome, ending):
    assert outcome.ending is ending
    assert_encloses(outcome, OPTIMUM)
    assert outcome.lower > 0
    weights, held = outcome.point[:12], outcome.point[13:25]
    assert set(held) == {0, 1} and held.sum() <= 2 and not weights[held == 0].any()
    risk = oracle.cvar_factor(0.95, 0, 1) * np.sqrt(weights @ RETURNS.covariance @ weights)
    assert risk - RETURNS.mean @ weights == pytest.approx(outcome.upper, rel=1e-4)


def test_each_iteration_reports_true_bounds_that_only_improve(cuts_alone):
    seen = []
    outcome = solve_declared(PORTFOLIO, Options(on_progress=seen.append))
    assert len(seen) > 1 and tuple(seen) == outcome.history
    for before, after in itertools.pairwise(seen):
        assert before.lower <= after.lower and after.upper <= before.upper
        assert_encloses(before, OPTIMUM)
    assert (seen[-1].lower, seen[-1].upper) == (outcome.lower, outcome.upper)


def test_a_solve_repeats_exactly():
    first, second = (solve_declared(PORTFOLIO, Options()) for _ in range(2))
    assert (first.lower, first.point.tolist()) == (second.lower, second.point.tolist())


def test_an_iteration_limit(cuts_alone):
    outcome = solve_declared(PORTFOLIO, Options(max_iterations=1))
    assert_stopped_with_a_portfolio(outcome, Ending.ITERATION_LIMIT)
    assert len(outcome.history) == 1


@pytest.mark.parametrize(
    ("limit", "ending"),
    [({"max_iterations": 0}, Ending.ITERATION_LIMIT), ({"time_limit": 0}, Ending.TIME_LIMIT)],
)
def test_a_limit_of_zero_claims_nothing(limit, ending):
    outcome = solve_declared(PORTFOLIO, Options(**limit))
    assert (outcome.ending, outcome.lower, outcome.upper, outcome.point) == (ending, -np.inf, np.inf, None)


def test_the_point_of_a_milp_that_used_up_the_time_is_kept(cuts_alone):
    def slow(milp):
        assert 0 < milp.time_limit <= 1000
        solution = solve_with_highs(milp)
        run.started -= 1000
        return replace(solution, status=Status.LIMIT)

    scaling = Scaling.apply(PORTFOLIO)
    run = Run(Options(time_limit=1000, milp=slow, methods=METHODS), scaling.unit)
    assert_stopped_with_a_portfolio(scaling.invert(search(scaling.problem, run)), Ending.TIME_LIMIT)


@pytest.mark.parametrize("seconds", [0, 1e-3, 0.2])
def test_highs_gives_a_true_bound_at_its_time_limit(seconds):
    hard = as_problem(market_split(5, 40))
    floor = np.where(np.arange(hard.size) == 40, -7.0, hard.lower)  # so that a default bound of 0 is false
    shifted = replace(hard.equalities, constant=hard.equalities.constant + 7 * np.eye(5)[0])
    milp = Milp(hard.cost, floor, hard.upper, hard.integer, shifted, hard.inequalities, time_limit=seconds)
    solution = solve_with_highs(milp)
    assert solution.status is Status.LIMIT and solution.bound <= -7 + 1e-6


@pytest.fixture
def ctrl_c_at_the_first_point(monkeypatch):
    """Ctrl-C, pressed while HiGHS is at work."""
    run, pressed = highspy.Highs.run, []

    def press(_):
        if not pressed:
            pressed.append(True)
            _thread.interrupt_main()

    def watched(highs):
        highs.cbMipImprovingSolution.subscribe(press)
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", watched)


def test_ctrl_c_inside_highs_keeps_its_point(ctrl_c_at_the_first_point, cuts_alone):
    assert_stopped_with_a_portfolio(solve_declared(PORTFOLIO, Options()), Ending.INTERRUPTED)


def test_ctrl_c_stops_a_milp_that_would_not_end(ctrl_c_at_the_first_point):
    problem = as_problem(market_split(6, 50))
    unlimited = Options(milp=lambda milp: solve_with_highs(replace(milp, node_limit=None)))
    outcome = solve_declared(problem, unlimited)
    assert outcome.ending is Ending.INTERRUPTED
    assert_encloses(outcome, 0.0)
    assert problem.objective(outcome.point) == pytest.approx(outcome.upper)
    assert np.abs(problem.equalities(outcome.point)).max() < 1e-5


def test_ctrl_c_in_another_solver_keeps_the_earlier_point(cuts_alone):
    def interrupted_later(milp):
        if milp.cutoff < np.inf:
            raise KeyboardInterrupt
        return solve_with_highs(milp)

    outcome = solve_declared(PORTFOLIO, Options(milp=interrupted_later))
    assert_stopped_with_a_portfolio(outcome, Ending.INTERRUPTED)


def test_ctrl_c_while_branching_keeps_the_point_of_the_dive(monkeypatch):
    expand = Tree._expand

    def interrupted_later(tree, node):
        if tree.solved == 0:
            raise KeyboardInterrupt
        expand(tree, node)

    monkeypatch.setattr(Tree, "_expand", interrupted_later)
    assert_stopped_with_a_portfolio(solve_declared(PORTFOLIO, Options()), Ending.INTERRUPTED)


def test_a_hard_milp_reports_between_its_batches_of_nodes():
    outcome = solve_declared(as_problem(market_split(5, 40)), Options(max_iterations=1))
    assert outcome.ending is Ending.ITERATION_LIMIT and outcome.point is not None
    assert_encloses(outcome, 0.0)


def test_a_solver_that_gives_no_bound_proves_by_the_cutoff(cuts_alone):
    options = Options(milp=lambda milp: replace(solve_with_highs(milp), bound=-np.inf))
    assert_proven(solve_declared(PORTFOLIO, options), OPTIMUM)


def test_a_solver_that_fails_leaves_the_relaxations_bound(cuts_alone):
    outcome = solve_declared(
        PORTFOLIO, Options(milp=lambda _: MilpSolution(Status.FAILED, message="no luck"))
    )
    assert outcome.ending is Ending.STALLED and "no luck" in outcome.message
    assert 0 < outcome.lower < OPTIMUM and outcome.point is None


def test_a_bound_that_a_point_refutes_is_withdrawn(cuts_alone):
    options = Options(milp=lambda milp: replace(solve_with_highs(milp), bound=1e6))
    outcome = solve_declared(PORTFOLIO, options)
    assert_stopped_with_a_portfolio(outcome, Ending.STALLED)
    assert "refutes" in outcome.message


def test_a_false_claim_of_infeasibility_by_presolve_is_caught(monkeypatch, cuts_alone):
    run = highspy.Highs.run

    def mistaken(highs):
        if highs.getOptions().presolve != "off":
            highs.addRow(1.0, 1.0, 0, [], [])
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", mistaken)
    returns = market(5)
    assert_proven(solve_declared(as_problem(few_assets(returns, 2)), Options()), best_pair(returns))


def test_an_assignment_that_returns_is_excluded(cuts_alone):
    """This solver ignores every cut, which leaves enumeration."""

    def deaf(milp):
        kept = np.flatnonzero(milp.inequalities.matrix[:, 2:].count_nonzero(axis=1) == 0)
        return solve_with_highs(replace(milp, inequalities=milp.inequalities[kept]))

    case = Case([], [-1, -1], [2, 1], cost=[-0.8, 0.1], integer=[0, 1])
    outcome = solve_declared(Curved(case, np.eye(2)).problem(), Options(milp=deaf))
    assert_proven(outcome, -0.3)


@pytest.mark.parametrize("assignment", [(0, -1, 3), (1, 0, 3), (2, 1, 3), (1, 1, 3)])
def test_an_exclusion_removes_one_assignment_and_no_other(assignment):
    region = Region(np.array([0.0, -1, 3]), np.array([2.0, 1, 3]), 0.0)
    regions = [region, *region.exclude(np.array(assignment, float))]
    for point in itertools.product(range(3), range(-1, 2), [3]):
        assert sum(np.array(point) in each for each in regions) == (point != assignment)
