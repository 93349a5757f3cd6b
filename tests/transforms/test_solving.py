"""The ADMMs, the limits and the endings, on transformed models."""

import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

import pyomo_odr as odr
from pyomo_odr.backends import ConicSolution, Status, get_backend
from pyomo_odr.core.methods.admm.splits import procrustes
from tests.support import cases, oracle
from tests.transforms import support
from tests.transforms.support import FORMS, bounds, ending, solve, transformed

ADMM_FORMS = ["odr_lower", "odr_upper", "odr_lower_revisited"]
_names = itertools.count()


class Spy:
    """A back end that notes each call, and acts as Ctrl-C from a given one on."""

    def __init__(self, inner="clarabel", interrupt_at=None):
        self.inner, self.interrupt_at, self.calls = get_backend(inner), interrupt_at, []
        self.name = f"transforms-spy-{next(_names)}"
        odr.register_backend(self.name, self)

    def solve(self, program, settings):
        self.calls.append((program, settings))
        if len(self.calls) == self.interrupt_at:
            raise KeyboardInterrupt
        return self.inner.solve(program, settings)


def transport(suppliers=2, customers=4, pieces=4):
    """Production, then one shipment plan a piece, under a convex disutility of the random shipping cost."""
    rng, routes = np.random.default_rng(0), suppliers * customers
    samples = rng.uniform(0.2, 1, routes) * rng.uniform(0.5, 1.5, (500, routes))
    mean, spread = samples.mean(0), 3 * samples.std(0)
    ambiguity = cases.Ambiguity(mean, np.cov(samples.T), 1.0, 2.0, mean - spread, mean + spread)
    size, knots = suppliers + pieces * routes, np.linspace(0, 1, pieces + 1)
    heights = np.expm1(2 * knots) / 4
    rises, levels = np.diff(heights) * pieces, np.zeros((pieces, size + 1))
    levels[:, -1] = heights[:-1] - rises * knots[:-1]
    plans = [sp.eye_array(routes, size + 1, k=suppliers + k * routes).toarray() for k in range(pieces)]
    demand = np.outer(rng.uniform(0.1, 0.3, customers), np.eye(size + 1)[-1])
    rows = []
    for plan in (plan.reshape(suppliers, customers, -1) for plan in plans):
        rows += [plan.sum(0) - demand, plan.sum(1) - np.eye(suppliers, size + 1)]
    risk = cases.Risk(ambiguity, levels, [rise * plan for rise, plan in zip(rises, plans, strict=True)])
    cost = np.r_[rng.uniform(0.3, 0.9, suppliers), np.zeros(pieces * routes)]
    return cases.Case([risk], np.zeros(size), cost=cost, equalities=np.vstack(rows))


def test_the_procrustes_step_is_the_polar_factor():
    rng = np.random.default_rng(0)
    basis, root = np.linalg.qr(rng.normal(size=(6, 3)))[0], rng.normal(size=(3, 3))
    assert procrustes(basis @ root @ root.T, np.eye(6, 3)) == pytest.approx(basis, abs=1e-6)
    assert procrustes(np.zeros((6, 3)), basis) == pytest.approx(basis)


@pytest.mark.parametrize("form", ADMM_FORMS)
def test_admm_alone_runs_on_production_transportation_below_k(form):
    case = transport()
    exact, model = (
        oracle.full_sdp(case),
        transformed(cases.as_model(case), form, dimension=2, directions="pca"),
    )
    start = bounds(solve(model, "odr_conic"))[0]
    results = solve(model, method="admm")
    (lower, upper), history = bounds(results), results.solver.history
    assert ending(results) in ("optimal", "locallyOptimal")
    assert -np.inf < lower <= exact + 1e-6 and exact - 1e-6 <= upper < np.inf
    error = abs(pyo.value(model.objective) - exact)
    assert error <= abs(start - exact) / 10
    assert (history[-1]["lower"], history[-1]["upper"]) == pytest.approx((lower, upper))
    for old, new in itertools.pairwise(history):
        assert old["lower"] <= new["lower"] + 1e-7 and new["upper"] <= old["upper"] + 1e-7


def in_units(case, money):
    risks = [replace(r, levels=r.levels * money, slopes=[s * money for s in r.slopes]) for r in case.risks]
    return replace(case, risks=risks, cost=case.cost * money)


@pytest.mark.parametrize("form", ADMM_FORMS)
@pytest.mark.parametrize("money", [1e-5, 1e6])
def test_admm_needs_no_tuning_in_any_units(form, money):
    case = cases.random_case(1, size=6, pieces=2)
    model = transformed(cases.as_model(in_units(case, money)), form, directions="pca")
    solve(model, method="admm")
    assert pyo.value(model.objective) / money == pytest.approx(oracle.full_sdp(case), rel=1e-3)


@pytest.mark.parametrize(("form", "power"), [("odr_upper", -1), ("odr_lower", 1)])
def test_a_given_rho_is_used_in_the_models_own_units(form, power):
    def path(money, rho):
        model = cases.as_model(in_units(cases.random_case(1, size=6, pieces=3), money))
        small = transformed(model, form, dimension=1, directions="pca")
        solve(small, method="admm", rho=rho, max_iterations=3)
        return pyo.value(small.objective) / money

    for money in 37.0, 1000.0:
        assert path(money, 2 * money**power) == pytest.approx(path(1, 2), rel=1e-4)
    assert path(1, 20) != pytest.approx(path(1, 2), rel=1e-3)


def test_scs_starts_each_subproblem_from_the_last():
    pytest.importorskip("scs")
    spy, model = Spy("scs"), transformed(cases.as_model(cases.example1()), "odr_lower", directions="pca")
    lower, upper = bounds(solve(model, method="admm", backend=spy.name))
    starts = [
        settings.warm_start is not None for program, settings in spy.calls if program.hessian is not None
    ]
    assert starts[0] is False and sum(starts) >= len(starts) // 2 > 0
    assert 5.02 <= lower <= 5.02144 + 1e-5 and upper >= 5.02144 - 1e-5


def test_the_default_upper_form_is_filled_in_without_its_dense_program():
    spy, case = Spy(), cases.random_case(0, size=150, pieces=2, support="none")
    model = transformed(cases.as_model(case), "odr_upper")
    assert ending(solve(model, backend=spy.name)) == "optimal"
    assert spy.calls[-1][0].matrix.nnz < 200 and model.risk0.directions.shape == (150, 2)


def test_an_optimal_lower_form_loads_a_good_decision_though_it_is_flat():
    ambiguity = cases.random_ambiguity(np.random.default_rng(0), 150, gamma1=0.0, support="none")
    model = transformed(cases.as_model(cases.cvar_portfolio(ambiguity)), "odr_lower", dimension=1)
    results = solve(model)
    weights = support.decision(model)[:-1]
    factor = oracle.cvar_factor(0.95, 0.0, 1.6)
    true = factor * (weights @ ambiguity.covariance @ weights) ** 0.5 - ambiguity.mean @ weights
    assert ending(results) == "optimal" and true == pytest.approx(bounds(results)[0], rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.parametrize("form", ADMM_FORMS)
def test_an_iteration_limit_keeps_a_point_and_true_bounds(form, method):
    case = cases.random_case(3, size=6, pieces=4)
    exact, model = oracle.full_sdp(case), transformed(cases.as_model(case), form, dimension=1)
    results = solve(model, method=method, max_iterations=3)
    lower, upper = bounds(results)
    assert ending(results) == "maxIterations" and len(results.solver.history) == 3
    assert -np.inf < lower <= exact + 1e-6 and exact - 1e-6 <= upper < np.inf
    assert pyo.value(model.objective) == pytest.approx(upper if form == "odr_upper" else lower, rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.parametrize("form", ["odr_lower", "odr_upper"])
def test_ctrl_c_at_any_solve_keeps_what_was_found(form, method):
    case = cases.random_case(3, size=6, pieces=4)
    exact, model, found = oracle.full_sdp(case), cases.as_model(case), []
    for call in range(1, 9):
        small = transformed(model, form, dimension=1)
        results = solve(small, method=method, backend=Spy(interrupt_at=call).name)
        lower, upper = bounds(results)
        assert ending(results) == "userInterrupt" and lower <= exact + 1e-6 and exact - 1e-6 <= upper
        found.append(small.x[0].value is not None)
    assert found == sorted(found) and all(found[3:])


@pytest.mark.parametrize("solver", ["odr_conic", "odr_admm"])
@pytest.mark.parametrize(
    ("limit", "expected"), [({"time_limit": 1e-9}, "maxTimeLimit"), ({"max_iterations": 0}, "maxIterations")]
)
def test_a_limit_before_any_solve_proves_nothing(solver, limit, expected):
    model = transformed(cases.as_model(cases.example1()), "odr_upper")
    results = solve(model, solver, **limit)
    assert ending(results) == expected and bounds(results) == (-np.inf, np.inf) and model.x[0].value is None


@pytest.mark.parametrize("solver", ["odr_conic", "odr_admm"])
@pytest.mark.parametrize(
    ("form", "case"),
    [("pca_upper", cases.random_case(2, support="none")), ("pca_lower", support.short_sales_case(11))],
)
def test_directions_that_give_no_bound_are_not_blamed_on_the_model(form, case, solver):
    model = transformed(cases.as_model(case), form, dimension=1)
    results = solve(model, solver)
    assert ending(results) == "other" and model.x[0].value is None
    assert "No finite bound" in results.solver.message and "risk0" in results.solver.message
    if solver == "odr_admm":
        assert bounds(results) == (-np.inf, np.inf)


@pytest.mark.parametrize("solver", ["odr_conic", "odr_admm"])
@pytest.mark.parametrize("form", FORMS)
def test_a_model_with_no_optimum_says_so_under_every_form(form, solver):
    case = cases.random_case(1, size=3, pieces=2)
    impossible = replace(case, risks=[replace(case.risks[0], limit=-1e3)])
    assert ending(solve(transformed(cases.as_model(impossible), form), solver)) == "infeasible"
    endless = cases.as_model(case)
    endless.free = pyo.Var()
    endless.objective.expr += endless.free
    assert ending(solve(transformed(endless, form), solver)) == "unbounded"


@pytest.mark.parametrize("form", ["odr_lower", "odr_upper"])
def test_odr_conic_with_integers_equals_enumeration(form):
    case = support.integer_case(4)
    directions = support.principal_directions(case.risks[0].ambiguity, 2)
    best = np.inf
    for values in itertools.product([-1, 0, 1], repeat=2):
        fixed = replace(case, lower=np.r_[values, case.lower[2:]], upper=np.r_[values, case.upper[2:]])
        best = min(best, support.reduced_optimum(fixed, [directions], upper=form == "odr_upper"))
    model = transformed(cases.as_model(case), form, directions=directions)
    assert bounds(solve(model, "odr_conic")) == pytest.approx((best, best), rel=2e-4)
    assert {model.x[0].value, model.x[1].value} <= {
        -1,
        0,
        1,
    } and model.risk0.reformulation.s.value is not None


def test_the_default_keeps_its_answer_when_admm_would_not_fit():
    model = transformed(cases.as_model(cases.random_case(0, size=200, pieces=3)), "odr_lower", dimension=1)
    results = solve(model, memory_limit=3e6)
    assert ending(results) == "locallyOptimal" and "the ADMM for dro.odr_lower" in results.solver.message
    assert pyo.value(model.objective) == pytest.approx(bounds(results)[0]) and bounds(results)[1] < np.inf
    with pytest.raises(odr.ODRError, match=r"the ADMM for dro\.odr_lower"):
        solve(model, memory_limit=3e6, method="admm")


@pytest.mark.parametrize("form", FORMS)
def test_a_set_with_no_variance_gives_the_nominal_problem(form):
    case = cases.random_case(0, size=3)
    case.risks[0].ambiguity.covariance *= 0
    model = transformed(cases.as_model(case), form)
    assert ending(solve(model)) == "optimal"
    assert pyo.value(model.objective) == pytest.approx(oracle.full_sdp(case), abs=1e-6)


@pytest.mark.parametrize("form", ["odr_lower", "odr_upper"])
def test_a_feasible_point_outweighs_a_back_ends_claim_of_infeasibility(form):
    calls = itertools.count()

    def turns_wrong(program, settings):
        if next(calls) >= 2 and program.hessian is None:
            return ConicSolution(Status.INFEASIBLE)
        return get_backend("clarabel").solve(program, settings)

    odr.register_backend("transforms-turns-wrong", turns_wrong)
    model = transformed(cases.as_model(cases.example1()), form, directions="pca")
    results = solve(model, method="admm", backend="transforms-turns-wrong")
    lower, upper = bounds(results)
    assert ending(results) == "locallyOptimal" and lower <= 5.02144 <= upper < np.inf


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_a_back_end_that_fails_is_quoted(method):
    odr.register_backend("transforms-broken", lambda program, settings: 1 / 0)
    model = transformed(cases.as_model(cases.example1()), "odr_lower", dimension=1)
    results = solve(model, backend="transforms-broken", method=method)
    assert ending(results) == "solverFailure"
    assert "failed" in results.solver.message and "ZeroDivisionError" in results.solver.message


def test_a_form_that_the_back_end_cannot_fill_in_leaves_the_declared_solution():
    """With so few iterations SCS proves nothing, and the search closes the gap by Newton's method."""
    model = transformed(cases.as_model(cases.example1()), "odr_upper")
    results = solve(model, backend="scs", backend_options={"max_iters": 5})
    assert ending(results) == "optimal" and "No form was solved" in results.solver.message
    assert pyo.value(model.objective) == pytest.approx(5.0214, abs=1e-3)
    assert model.risk0.reformulation.s.value is None


@pytest.mark.parametrize("form", ["pca_lower", "pca_upper"])
def test_an_integer_model_is_solved_again_after_an_update(form):
    case = support.integer_case(0)
    model, fresh = transformed(cases.as_model(case), form), cases.as_model(case)
    solve(model)
    for each in model, fresh:
        each.set0.update(gamma2=3.0)
    solve(model)
    assert pyo.value(model.objective) == pytest.approx(support.optimum(fresh, form), rel=1e-3)


def test_a_partly_transformed_model_is_solved_again():
    case = support.limited_case(0)
    model = cases.as_model(case)
    support.rewrite(model, "pca_lower", targets=model.risk0, dimension=1)
    first = bounds(solve(model))[0]
    assert bounds(solve(model))[0] == pytest.approx(first, rel=1e-3)
    assert first <= oracle.full_sdp(case)
