"""What a transformation does to a model, and how the model lives on afterwards."""

import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.collections import ComponentMap

import pyomo_odr as odr
from tests.support import cases, oracle
from tests.transforms.support import EXACT, FORMS, UPPER, bounds, ending, rewrite, solve, transformed

NAMES = ["oil", "gas", "coal", "wind"]
MEAN = np.array([1.0, 2.0, 3.0, 1.5])
COVARIANCE = np.array([[1, 0.2, 0.1, 0], [0.2, 3, 0.15, -0.4], [0.1, 0.15, 2, 0.3], [0, -0.4, 0.3, 1.5]])


def purchase(**moments):
    """The least CVaR of a mix of four fuels."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(NAMES, within=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.markup = pyo.Param(NAMES, initialize=1.0, mutable=True)
    m.price = odr.MomentSet(**{"over": NAMES, "mean": MEAN, "covariance": COVARIANCE, **moments})
    m.risk = odr.WorstCaseCVaR(loss=sum(m.markup[i] * m.price.xi[i] * m.x[i] for i in NAMES), level=0.9)
    m.objective = pyo.Objective(expr=m.risk.expr)
    return m


def boxed():
    return purchase(bounds=(MEAN - 2, MEAN + 3), gamma1=0.05)


def printed(component):
    stream = io.StringIO()
    component.pprint(ostream=stream)
    return stream.getvalue()


def values(variable):
    shape = [len(side) for side in variable.index_set().subsets()]
    return np.reshape([entry.value for entry in variable.values()], shape)


def same_span(one, other):
    projectors = [np.linalg.qr(part)[0] @ np.linalg.qr(part)[0].T for part in (one, other)]
    return np.allclose(*projectors, atol=1e-7)


@pytest.mark.parametrize("form", FORMS)
def test_pprint_shows_the_variables_and_cones(form):
    model = boxed()
    before = printed(model)
    text = printed(transformed(model, form).risk)
    order = {"full_sdp": 5, "compact_sdp": 6}.get(form, 3)
    assert f"dro.{form}" in text and f"Cone=PSD, Order={order}" in text and "multipliers" in text
    assert printed(model) == before


@pytest.mark.parametrize("solver", ["odr_conic", "odr_admm"])
@pytest.mark.parametrize(
    ("form", "dimension"),
    [(form, None) for form in FORMS]
    + [("odr_upper", 1), ("odr_upper", 9), ("odr_lower", 9), ("pca_upper", 11)],
)
def test_the_loaded_variables_satisfy_the_printed_cones(form, dimension, solver):
    case = cases.random_case(3, size=12, pieces=2)
    risk, given = case.risks[0], case.risks[0].ambiguity
    model = transformed(cases.as_model(case), form, **({} if form in EXACT else {"dimension": dimension}))
    solve(model, solver)
    block, factor = model.risk0.reformulation, np.linalg.cholesky(given.covariance)
    assert all(entry.value is not None and not entry.stale for entry in block.component_data_objects(pyo.Var))

    rows, limits = given.support()
    unit = 1 / np.sqrt((rows @ factor) ** 2 @ np.ones(12))
    prices, q, u = values(block.multipliers) * unit, values(block.q), values(block.u)
    levels, slopes = risk.pieces_at([entry.value for entry in model.x.values()])
    room = block.s.value - levels - slopes @ given.mean - prices @ (limits - rows @ given.mean)
    whitened = (slopes - prices @ rows) @ factor
    basis = np.eye(12) if form in EXACT else np.linalg.solve(factor, block.directions)
    assert prices.min() >= 0 and np.allclose(basis.T @ basis, np.eye(basis.shape[1]))
    if form in UPPER:
        assert u @ basis.T == pytest.approx(q - whitened, abs=1e-6)
    else:
        assert u == pytest.approx(q - whitened @ basis, abs=1e-6)
    if form == "compact_sdp":
        assert np.diag(values(block.Y)) == pytest.approx(room, abs=1e-6)
        parts = np.reshape([entry.value for entry in block.T.values()], (3, 4, 4))
        sides = zip(np.split(u, 3, axis=1), parts, strict=True)
        cones = [np.block([[values(block.Y), side / 2], [side.T / 2, part]]) for side, part in sides]
    else:
        parts = values(block.Q)[None]
        cones = [np.block([[room[k], u[[k]] / 2], [u[[k]].T / 2, parts[0]]]) for k in range(2)]
    assert np.linalg.eigvalsh(cones).min() >= -1e-6
    value = block.s.value + given.gamma1**0.5 * np.linalg.norm(q) + given.gamma2 * np.einsum("jii->", parts)
    assert pyo.value(model.risk0.expr) == pytest.approx(value, abs=2e-6)


def test_slopes_are_taken_at_the_current_point_and_padded_with_principal_components():
    model = purchase()
    model.x["oil"].value, model.x["gas"].bounds, model.x["coal"].ub = 5.0, (2, 3), 0.5
    slope, principal = COVARIANCE @ [5, 2, 0.5, 1], np.linalg.eigh(COVARIANCE)[1][:, ::-1]
    for dimension in 1, 2, 3:
        small = transformed(model, "odr_lower", dimension=dimension)
        small.x["oil"].value = 0.0
        assert same_span(small.risk.reformulation.directions, np.c_[slope, principal[:, : dimension - 1]])
    assert same_span(
        transformed(model, "odr_upper", directions="pca").risk.reformulation.directions, principal[:, :2]
    )


def test_labelled_directions_are_matched_by_label():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"a": [1.0, 2, 3, 4], "b": [0.0, 1, 0, 1]}, index=NAMES)
    small = transformed(purchase(), "odr_lower", directions=frame.iloc[::-1])
    assert same_span(small.risk.reformulation.directions, frame.to_numpy())


@pytest.mark.parametrize("form", ["odr_lower", "odr_upper"])
def test_odr_admm_keeps_the_structure_and_leaves_its_directions_for_odr_conic(form):
    model = rewrite(boxed(), form, dimension=1, directions="pca")
    names = [entry.name for entry in model.component_data_objects()]
    start = bounds(solve(model, "odr_conic"))[0]
    solve(model)
    best = pyo.value(model.objective)
    assert [entry.name for entry in model.component_data_objects()] == names
    assert abs(best - start) > 0.1 and model.risk.directions.shape == (4, 1)
    assert same_span(model.risk.directions, model.risk.reformulation.directions)
    assert bounds(solve(model, "odr_conic")) == pytest.approx((best, best), rel=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_a_copy_solves_alike_and_on_its_own(form):
    model = rewrite(boxed(), form)
    expected = bounds(solve(model.clone(), "odr_conic"))
    assert model.risk.reformulation.s.value is None
    copy = pickle.loads(pickle.dumps(model))
    assert bounds(solve(copy, "odr_conic")) == pytest.approx(expected)
    assert model.risk.reformulation.s.value is None and copy.risk.reformulation.s.value is not None


EDITS = {
    "param": lambda m: m.markup["oil"].set_value(4.0),
    "gammas": lambda m: m.price.update(gamma1=0.01, gamma2=0.02),
    "covariance": lambda m: m.price.update(covariance=COVARIANCE[::-1, ::-1]),
    "rank": lambda m: m.price.update(covariance=np.outer(MEAN, MEAN)),
    "certain": lambda m: m.price.update(gamma2=0),
    "support": lambda m: m.price.support.add(m.price.xi["oil"] + m.price.xi["wind"] <= 3),
    "constraint": lambda m: m.add_component("cap", pyo.Constraint(expr=m.x["oil"] <= 0.1)),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("form", ["compact_sdp", "pca_lower", "odr_upper"])
def test_an_edit_after_the_rewrite_counts_as_one_before_it(form, edit):
    early, late = boxed(), rewrite(boxed(), form)
    before = bounds(solve(late, "odr_conic"))
    EDITS[edit](early), EDITS[edit](late)
    expected = bounds(solve(rewrite(early, form), "odr_conic"))
    assert expected != pytest.approx(before)
    assert bounds(solve(late, "odr_conic")) == pytest.approx(expected, rel=1e-6)
    assert all(entry.value is not None for entry in late.risk.component_data_objects(pyo.Var))


@pytest.mark.parametrize("edit", ["covariance", "rank"])
def test_chosen_directions_survive_a_new_covariance(edit):
    plain, model = boxed(), rewrite(boxed(), "odr_upper", dimension=2)
    solve(model)
    EDITS[edit](plain), EDITS[edit](model)
    exact = bounds(solve(plain))[0]
    assert bounds(solve(model, "odr_conic"))[1] >= exact - 1e-6
    assert bounds(solve(model)) == pytest.approx((exact, exact), rel=1e-4)


@pytest.mark.parametrize(
    "undo", [lambda term: term.del_component("reformulation"), lambda term: term.reformulation.deactivate()]
)
def test_deleting_or_deactivating_the_block_undoes_the_rewrite(undo):
    model = rewrite(boxed(), "pca_lower", dimension=1)
    undo(model.risk)
    assert bounds(solve(model)) == pytest.approx(bounds(solve(boxed())))


def planning():
    """A reward to maximise, under indexed chance constraints in a nested block, a cone and a CVaR limit."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 5))
    m.noise = odr.MomentSet(mean=MEAN, covariance=COVARIANCE / 10, gamma1=0.01, gamma2=1.2)
    income = sum(m.noise.xi[i] * m.x[i] for i in range(4))
    m.reward = odr.WorstCaseExpectation(min_of=[income, 0.3 * income + 4])
    m.site = pyo.Block()
    m.site.load = odr.ChanceConstraint([0, 2], rule=lambda _, i: m.noise.xi[i] * m.x[i] <= 4, probability=0.9)
    m.tail = odr.WorstCaseCVaR(loss=m.noise.xi[1] * m.x[1], level=0.8)
    m.limit = pyo.Constraint(expr=m.tail.expr <= 3)
    m.ball = odr.SOCConstraint(vector=[m.x[3], m.x[0] - 1], bound=2)
    m.matrix = odr.PSDConstraint(matrix=[[3, m.x[3], 0], [m.x[3], 1, 0], [0, 0, m.x[1]]])
    m.objective = pyo.Objective(expr=2 * m.reward.expr - 0.1 * m.x[0] ** 2, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_term_under_a_maximised_objective(form):
    plain = planning()
    exact = bounds(solve(plain))[0]
    model = transformed(planning(), form)
    results = solve(model)
    lower, upper = bounds(results)
    assert lower - 1e-6 <= exact <= upper + 1e-6
    if form == "pca_lower":  # it understates the risks, so it bounds a maximum from above
        assert pyo.value(model.objective) == pytest.approx(upper) and upper > exact + 0.1
    elif form != "pca_upper":
        assert ending(results) == "optimal" and pyo.value(model.objective) == pytest.approx(exact, rel=1e-4)
        spread = [
            MEAN[i] + oracle.cvar_factor(0.9, 0.01, 1.2) * (COVARIANCE[i, i] / 10) ** 0.5 for i in (0, 2)
        ]
        assert model.x[2].value == pytest.approx(4 / spread[1], rel=1e-4)
        assert model.x[0].value <= 4 / spread[0] + 1e-6
        assert model.dual[model.limit] == pytest.approx(plain.dual[plain.limit], rel=1e-2)


def dimensions(model):
    terms = [model.reward, *model.site.load.values(), model.tail]
    blocks = [term.component("reformulation") for term in terms]
    return [None if block is None else block.directions.shape[1] for block in blocks]


@pytest.mark.parametrize("apply", [transformed, rewrite])
def test_targets_and_mappings_name_terms_of_the_model_given(apply):
    m = planning()
    options = {
        "dimension": {m.site.load[2]: 3, m.site.load: 1},
        "directions": ComponentMap([(m.tail, np.eye(4))]),
    }
    small = apply(m, "odr_lower", targets=(target for target in [m.site, m.tail, m.site.load[0]]), **options)
    assert dimensions(small) == [None, 1, 3, 4]
    assert dimensions(apply(planning(), "odr_upper", targets="site.load[2]")) == [None, None, 2, None]


def test_deactivated_terms_are_left_alone():
    m = planning()
    m.site.deactivate()
    assert dimensions(rewrite(m, "pca_lower")) == [2, None, None, 2]


def test_a_factor_covariance_gives_what_its_dense_matrix_does():
    loadings, specific = np.array([[1.0], [0.5], [-0.3], [0.8]]), np.array([0.5, 0.2, 1.0, 0.0])
    covariances = odr.FactorCovariance(loadings, specific), loadings @ loadings.T + np.diag(specific)
    for form in FORMS:
        models = [purchase(covariance=one, bounds=(MEAN - 2, MEAN + 3), gamma1=0.1) for one in covariances]
        found, expected = (bounds(solve(rewrite(model, form), "odr_conic")) for model in models)
        assert found == pytest.approx(expected, rel=1e-6)
