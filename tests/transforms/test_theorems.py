"""One set of models through every transformation, held to the paper's theorems and to independent SDPs."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from tests.support import cases, oracle
from tests.transforms import support
from tests.transforms.support import EXACT, FORMS, LOWER, UPPER, bounds, ending, optimum, solve, transformed

ONE_TERM = {
    "example 1": cases.example1,
    "box": lambda: cases.random_case(1),
    "no support": lambda: cases.random_case(2, support="none"),
    "one-sided": lambda: cases.random_case(3, support="one-sided"),
    "support rows": lambda: cases.random_case(4, size=4, support="rows"),
    "singular": lambda: cases.random_case(5, size=6, rank=4, pieces=2),
    "known mean": lambda: cases.random_case(6, size=4, gamma1=0.0),
    "one piece": lambda: cases.random_case(7, size=3, pieces=1),
    "more pieces than entries": lambda: cases.random_case(8, size=2, pieces=4),
    "one entry": lambda: cases.random_case(9, size=1),
    "no variance": lambda: cases.random_case(10, size=3, gamma2=0.0),
    "short sales": lambda: support.short_sales_case(11),
}
CONTINUOUS = {**ONE_TERM, "constraints": lambda: support.limited_case(12)}
MODELS = {**CONTINUOUS, "integers": lambda: support.integer_case(13)}
GAP = 1e-4


@functools.cache
def declared(name):
    """The case, its model, its exact optimum, and the least rank of its covariances."""
    case = MODELS[name]()
    rank = min(np.linalg.matrix_rank(risk.ambiguity.covariance) for risk in case.risks)
    return case, cases.as_model(case), oracle.enumerated(case), int(rank)


def terms_of(model, case):
    return [model.component(f"risk{index}") for index in range(len(case.risks))]


def slack(exact, relative=1e-6):
    return relative * max(1.0, abs(exact))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("form", FORMS)
def test_odr_admm_encloses_the_declared_optimum_and_each_form_keeps_to_its_side(name, form):
    case, model, exact, _ = declared(name)
    small = transformed(model, form, **({} if form in EXACT else {"dimension": 1}))
    results = solve(small, max_iterations=None if form in EXACT else 4)
    lower, upper = bounds(results)
    assert lower <= exact + slack(exact) and exact - slack(exact) <= upper
    assert ending(results) in (
        ["optimal"] if form in EXACT else ["optimal", "locallyOptimal", "maxIterations", "other"]
    )
    if small.x[0].value is None:
        assert (upper == np.inf) if form in UPPER else (lower == -np.inf)
        return
    value = pyo.value(small.objective)
    if ending(results) == "optimal":
        assert value == pytest.approx(exact, rel=GAP, abs=1e-6)
    if form in LOWER:
        assert value == pytest.approx(lower, abs=slack(exact, GAP))
    else:  # the decision is safe
        assert value == pytest.approx(upper, abs=slack(exact, GAP))
        x = support.decision(small)
        risks = [oracle.risk_value(risk, x) for risk in case.risks]
        assert case.cost @ x + np.dot([risk.weight for risk in case.risks], risks) <= upper + slack(exact)
        assert all(r.limit is None or v <= r.limit + 1e-6 for r, v in zip(case.risks, risks, strict=True))


@pytest.mark.parametrize("name", [name for name in CONTINUOUS if name != "no variance"])
@pytest.mark.parametrize("form", ["odr_lower", "odr_upper"])
def test_nested_directions_give_the_papers_sdp_monotone_and_exact_at_full_rank(name, form):
    case, model, exact, rank = declared(name)
    rng = np.random.default_rng(0)
    spans = [
        risk.ambiguity.covariance @ rng.normal(size=risk.ambiguity.covariance.shape) for risk in case.risks
    ]
    ranks = [np.linalg.matrix_rank(span) for span in spans]
    values = []
    for dimension in range(1, max(ranks) + 1):
        directions = [span[:, : min(dimension, own)] for span, own in zip(spans, ranks, strict=True)]
        keyed = dict(zip(terms_of(model, case), directions, strict=True))
        values.append(optimum(model, form, "odr_conic", directions=keyed))
        if dimension == (rank + 1) // 2:
            expected = support.reduced_optimum(case, directions, upper=form in UPPER)
            assert values[-1] == pytest.approx(expected, rel=1e-6, abs=1e-6)
    rising = values if form in LOWER else values[::-1]
    assert all(low <= high + slack(exact) for low, high in itertools.pairwise(rising))
    assert values[-1] == pytest.approx(exact, abs=slack(exact))


@pytest.mark.parametrize("name", ["box", "singular", "support rows"])
@pytest.mark.parametrize("form", ["pca_lower", "pca_upper"])
def test_pca_is_the_papers_sdp_on_the_leading_eigenvectors(name, form):
    case, model, _, _ = declared(name)
    directions = support.principal_directions(case.risks[0].ambiguity, 2)
    expected = support.reduced_optimum(case, [directions], upper=form in UPPER)
    assert optimum(model, form, dimension=2) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", ["example 1", "box", "singular", "known mean", "short sales", "integers"])
def test_pca_never_beats_the_default(name):
    _, model, exact, _ = declared(name)
    lower, upper = (optimum(model, form, dimension=1) for form in ("pca_lower", "pca_upper"))
    for form in "odr_lower", "odr_lower_revisited":
        assert lower - slack(exact, GAP) <= optimum(model, form, dimension=1) <= exact + slack(exact, GAP)
    assert exact - slack(exact) <= optimum(model, "odr_upper", dimension=1) <= upper + slack(exact, GAP)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("form", ["odr_upper", "odr_lower", "odr_lower_revisited"])
def test_the_default_dimension_is_exact_and_loads_an_optimal_decision(name, form):
    case, model, exact, _ = declared(name)
    small = transformed(model, form)
    results = solve(small)
    if case.integer and form in LOWER:
        assert pyo.value(small.objective) <= exact + slack(exact, GAP)
        return
    assert ending(results) == "optimal"
    assert pyo.value(small.objective) == pytest.approx(exact, abs=slack(exact, GAP))
    x = support.decision(small)
    true = case.cost @ x + sum(risk.weight * oracle.risk_value(risk, x) for risk in case.risks)
    assert true == pytest.approx(exact, abs=slack(exact, GAP))


@pytest.mark.parametrize("name", [name for name in ONE_TERM if name != "short sales"])
@pytest.mark.parametrize("solver", ["odr_conic", "odr_admm"])
def test_the_theoretical_gap_covers_the_true_one(name, solver):
    _, model, exact, _ = declared(name)
    small = transformed(model, "odr_lower", dimension=1, directions="pca")
    gap = solve(small, solver, max_iterations=5).solver.theoretical_gap
    assert exact - pyo.value(small.objective) - slack(exact) <= gap < np.inf


def test_the_theoretical_gap_is_the_papers_formula_in_the_objectives_units():
    # max(0, ξ₁ + ξ₂) along ξ₁ alone: s = Q = 1/4 and q = 1/2, so S = 1/4 and P = (1/4 + 5/4)/4.
    risk = cases.Risk(
        cases.Ambiguity([0, 0], np.eye(2)), np.zeros((2, 2)), [np.zeros((2, 2)), np.eye(2)[[1, 1]]]
    )
    model = cases.as_model(cases.Case([replace(risk, weight=1000.0)], [0], [1], [1]))
    results = solve(transformed(model, "odr_lower", directions=[[1], [0]]), "odr_conic")
    assert results.solver.theoretical_gap == pytest.approx(1000 * (2 * (1.5 / 4) ** 0.5 - 0.25), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "form"), [("constraints", "odr_lower"), ("box", "pca_lower"), ("box", "odr_upper")]
)
def test_other_solves_have_no_theoretical_gap(name, form):
    assert solve(transformed(declared(name)[1], form)).solver.theoretical_gap is None


@pytest.mark.parametrize("solver", ["odr_conic", "odr_admm"])
@pytest.mark.parametrize("form", FORMS)
def test_a_slack_term_holds_its_forms_value(form, solver):
    case, model, _, _ = declared("constraints")
    small = transformed(model, "compact_sdp", targets=[model.risk0, model.risk1])
    solve(
        support.rewrite(small, form, targets=small.risk2, **({} if form in EXACT else {"dimension": 2})),
        solver,
    )
    x, risk = support.decision(small), case.risks[2]
    if form in EXACT:
        expected = oracle.risk_value(risk, x)
    else:
        expected = support.reduced_value(risk, x, small.risk2.directions, upper=form in UPPER)
    assert pyo.value(small.risk2.expr) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("others", [None, "compact_sdp", "pca_lower", "odr_lower", "pca_upper", "odr_upper"])
@pytest.mark.parametrize("form", ["odr_lower", "odr_upper", "pca_lower", "full_sdp"])
@pytest.mark.parametrize("method", ["auto", "admm"])
def test_any_mixture_of_forms_reports_true_bounds(form, others, method):
    if method == "admm" and not any(name and name.startswith("odr") for name in (form, others)):
        method = "subspace"
    _, model, exact, _ = declared("constraints")
    small = transformed(model, form, targets=model.risk0)
    if others:
        support.rewrite(small, others, targets=[small.risk1, small.risk2])
    results = solve(small, method=method, max_iterations=4)
    lower, upper = bounds(results)
    assert lower <= exact + slack(exact) and exact - slack(exact) <= upper
    if method == "auto" and not any(name and name.startswith("pca") for name in (form, others)):
        assert ending(results) == "optimal"
        assert pyo.value(small.objective) == pytest.approx(exact, abs=slack(exact, GAP))


@pytest.mark.parametrize("form", ["odr_lower", "odr_lower_revisited"])
def test_with_integers_a_lower_form_reaches_the_continuous_optimum(form):
    """At most two assets: any pair but the best is nearly riskless along the best pair's directions."""
    case = cases.cvar_portfolio(cases.random_ambiguity(np.random.default_rng(0), 8, support="none"))
    model = cases.as_model(case)
    model.held = pyo.Var(range(8), within=pyo.Binary)
    model.link = pyo.Constraint(range(8), rule=lambda m, i: m.x[i] <= m.held[i])
    model.few = pyo.Constraint(expr=sum(model.held.values()) <= 2)
    assert support.optimum(model, form) >= oracle.full_sdp(case) - 1e-3
