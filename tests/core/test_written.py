"""A back end errs by as much as it may and still count as optimal. Forms and nodes keep true bounds."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from pyomo_odr.backends import Status, get_backend
from pyomo_odr.bridge.extract import extract
from pyomo_odr.core.methods.approximation.incumbent import with_complete_bases
from pyomo_odr.core.methods.approximation.written import solve_written
from pyomo_odr.core.methods.integer.conic import ConicRelaxation
from pyomo_odr.core.methods.loop import search
from pyomo_odr.core.methods.table import new_run
from pyomo_odr.core.outcome import Ending
from pyomo_odr.core.runtime.run import Options


def run_with(change):
    """Its back end solves the changed program, and gives that answer for the one it was asked."""

    def solve(program, settings):
        return get_backend("clarabel").solve(change(program), replace(settings, tolerance=1e-11))

    odr.register_backend("errs", solve)
    return new_run(Options(backend="errs"))


def loosened(by):
    def change(program):
        cones = program.cones
        inwards = [np.zeros(cones.zero + cones.nonnegative)]
        inwards += [np.eye(1, size)[0] for size in cones.second_order]
        inwards += [np.eye(order)[np.tril_indices(order)] for order in cones.psd]
        return replace(program, constant=program.constant + by * np.concatenate(inwards))

    return change


def dearer(program):
    return replace(loosened(-1e-8)(program), cost=program.cost * (1 + 3e-8))


def without_small_entries(program):
    matrix = program.matrix.copy()
    matrix.data[abs(matrix.data) < 1e-4] = 0.0
    return replace(program, matrix=matrix)


def newsvendor(entries=2):
    """Only the first entry matters, and it is the principal one, so that every form is exact."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.set = odr.MomentSet(mean=np.ones(entries), covariance=np.diag([1] + [0.5] * (entries - 1)))
    m.shortage = odr.WorstCaseExpectation(max_of=[0, m.set.xi[0] - m.x])
    return m


def written(m, form, **options):
    pyo.TransformationFactory(f"dro.{form}").apply_to(m, **options)
    return with_complete_bases(extract(m).problem)


@pytest.mark.parametrize(
    "change",
    [loosened(1e-8), loosened(-1e-8), dearer],
    ids=["outside", "inside", "dearer"],
)
def test_a_forms_bounds_allow_for_the_back_ends_error(change):
    """Scarf's optimum is 3. Taking it off leaves no margin to hide behind."""
    m = newsvendor()
    m.cost = pyo.Objective(expr=m.x + 5 * m.shortage.expr - 3)
    outcome = solve_written(written(m, "pca_lower", dimension=1), run_with(change))
    assert outcome.ending is Ending.OPTIMAL
    assert -1e-6 <= outcome.lower <= 1e-9 and -1e-9 <= outcome.upper <= 1e-6


@pytest.mark.parametrize("with_integer", [False, True])
def test_the_residuals_of_a_safe_form_do_not_add_up_to_a_broken_limit(with_integer):
    m = newsvendor(entries=12)
    m.n = pyo.Var(within=pyo.Binary if with_integer else pyo.UnitInterval)
    m.limit = pyo.Constraint(expr=m.shortage.expr <= 0.25)
    m.cost = pyo.Objective(expr=m.x / 100 + m.n)
    problem = written(m, "pca_upper", dimension=11)
    outcome = solve_written(problem, run_with(loosened(2e-8)))
    excess = outcome.point[problem.cost == 0.01][0] - 1
    assert outcome.upper == np.inf or (np.hypot(1, excess) - excess) / 2 <= 0.25 + 3e-8
    assert outcome.lower <= 0.0175 <= outcome.upper + 1e-9


def with_far_point(m):
    """It needs y ≥ 1e5."""
    m.y = pyo.Var()
    m.x.setub(1)
    m.row = pyo.Constraint(expr=m.x + 1e-5 * m.y >= 2)
    return m


def test_a_rough_certificate_does_not_make_a_form_infeasible():
    m = with_far_point(newsvendor())
    m.cost = pyo.Objective(expr=m.shortage.expr)
    outcome = solve_written(written(m, "full_sdp"), run_with(without_small_entries), confirm=False)
    assert outcome.ending is Ending.STALLED and outcome.lower < np.inf


def node(m, change):
    problem = extract(m).problem
    return ConicRelaxation(problem, np.ones(problem.size), run_with(change)).solve(
        problem.lower, problem.upper
    )


def test_a_rough_certificate_does_not_prune_a_node():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    with_far_point(m).cost = pyo.Objective(expr=m.x)
    answer = node(m, without_small_entries)
    assert answer.status is Status.INFEASIBLE and answer.bound == -np.inf


def test_a_nodes_bound_allows_for_the_back_ends_error():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cone = odr.SOCConstraint(vector=[m.x - 1, 0], bound=1)
    m.cost = pyo.Objective(expr=m.x)
    answer = node(m, loosened(-5e-8))
    assert answer.status is Status.OPTIMAL and -1e-6 <= answer.bound <= 1e-10


def test_a_point_just_outside_a_cone_is_drawn_inside():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.cone = odr.SOCConstraint(vector=[m.x, m.y], bound=1)
    m.cost = pyo.Objective(expr=3 * m.x + 4 * m.y)
    outcome = search(extract(m).problem, run_with(loosened(8e-8)))
    assert outcome.ending is Ending.OPTIMAL and outcome.lower <= -5 <= outcome.upper
    assert np.linalg.norm(outcome.point) <= 1
