"""Declaring terms and cones, and what a term offers."""

import copy
import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from tests.support import oracle
from tests.support.cases import Ambiguity
from tests.support.portfolio import (
    BOUNDS,
    COVARIANCE,
    FUELS,
    MEAN,
    cvar,
    fuel_mix,
    least_cvar,
    snapshot,
    solved,
)

POINT = np.array([0.5, 0.3, 0.2])


def at_point(model):
    model.x.set_values(dict(zip(FUELS, POINT.tolist(), strict=True)))
    return model


@pytest.mark.parametrize("level, gamma1, gamma2", [(0.95, 0, 1), (0.9, 0.05, 2), (0.8, 1, 1.5), (0.9, 0, 0)])
def test_the_worst_case_cvar_needs_no_solve(level, gamma1, gamma2):
    model = at_point(fuel_mix(gamma1=gamma1, gamma2=gamma2))
    model.risk = odr.WorstCaseCVaR(loss=model.cost, level=level)
    before = snapshot(model)
    worst = model.risk.worst_case()
    expected = cvar(POINT, level, gamma1, gamma2) if gamma2 else MEAN @ POINT
    assert worst.value == pytest.approx(expected, rel=1e-6)
    assert worst.weights.shape == (2,) and worst.atoms.shape == (2, 3)
    assert snapshot(model) == before


@pytest.mark.parametrize("keyword, pick", [("max_of", np.max), ("min_of", np.min)])
def test_the_distribution_lies_in_the_set_and_attains_the_value(keyword, pick):
    model = at_point(fuel_mix(gamma1=0.3, gamma2=1.5, bounds=BOUNDS))
    model.term = odr.WorstCaseExpectation(**{keyword: [2, model.cost, 3 * model.cost - 5]})
    worst = model.term.worst_case()
    oracle.assert_in_set(Ambiguity(MEAN, COVARIANCE, 0.3, 1.5, *BOUNDS), worst.weights, worst.atoms)
    cost = worst.atoms @ POINT
    assert worst.weights @ pick([np.full(3, 2), cost, 3 * cost - 5], 0) == pytest.approx(
        worst.value, rel=1e-5
    )


def test_a_chance_constraint_reports_the_cvar_of_its_largest_violation():
    model = at_point(fuel_mix())
    model.single = odr.ChanceConstraint(expr=model.cost <= 9, probability=0.9)
    model.ranged = odr.ChanceConstraint(expr=pyo.inequality(-2, model.cost, 9))
    model.joint = odr.ChanceConstraint(expr=[model.cost >= -2, model.cost <= 9])
    model.triple = odr.ChanceConstraint(expr=(-2, model.cost, 9))
    model.open = odr.ChanceConstraint(expr=(None, model.cost, 9), probability=0.9)
    assert model.single.worst_case().value == pytest.approx(cvar(POINT, 0.9) - 9, rel=1e-6)
    assert model.open.worst_case().value == pytest.approx(cvar(POINT, 0.9) - 9, rel=1e-6)
    joint = model.joint.worst_case()
    assert joint.atoms.shape == (3, 3)
    assert joint.value >= cvar(-POINT) - 2 - 1e-6
    assert model.ranged.worst_case().value == pytest.approx(joint.value, rel=1e-6)
    assert model.triple.worst_case().value == pytest.approx(joint.value, rel=1e-6)


def test_the_frame_is_labelled():
    worst = at_point(least_cvar()).risk.worst_case()
    frame = worst.to_frame()
    assert list(frame.columns) == ["weight", *FUELS]
    assert np.array_equal(frame[FUELS], worst.atoms)
    assert list(frame["weight"]) == pytest.approx([0.95, 0.05], abs=1e-4)


def test_worst_case_names_a_variable_without_a_value():
    with pytest.raises(odr.ODRError, match=r"'risk'.*x\[oil\]"):
        least_cvar().risk.worst_case()


def test_a_value_exists_only_after_a_solve_and_does_not_follow_edits():
    model = least_cvar()
    assert pyo.value(model.risk.expr, exception=False) is None
    assert model.risk.directions is None
    for expression in model.risk.expr, model.objective:
        with pytest.raises(odr.ODRError, match=r"worst_case\(\)"):
            pyo.value(expression)
    solved(model)
    value = pyo.value(model.risk.expr)
    assert value == pytest.approx(model.risk.worst_case().value, rel=1e-4)
    at_point(model)
    assert pyo.value(model.risk.expr) == value


def test_directions_span_the_displacement_of_the_slope():
    model = least_cvar()
    solved(model, rel_gap=1e-7)
    directions = model.risk.directions
    displacement = COVARIANCE @ [variable.value for variable in model.x.values()]
    assert directions.shape[0] == 3
    fitted = directions @ np.linalg.lstsq(directions, displacement)[0]
    assert fitted == pytest.approx(displacement, rel=1e-2)


@pytest.mark.parametrize("form", [None, "dro.full_sdp", "dro.compact_sdp"])
def test_directions_hold_the_worst_case_where_the_support_binds(form):
    model = fuel_mix(mean=100 * MEAN, covariance=1e4 * COVARIANCE, bounds=(None, [250, 900, 900]))
    at_point(model).x.fix()
    model.risk = odr.WorstCaseCVaR(loss=model.cost)
    model.objective = pyo.Objective(expr=model.risk.expr)
    if form:
        pyo.TransformationFactory(form).apply_to(model)
    solved(model, "odr_conic" if form else "odr_admm", rel_gap=1e-7)
    tail = model.risk.worst_case().atoms[1] - 100 * MEAN
    assert tail[0] == pytest.approx(150, rel=1e-4)
    directions = model.risk.directions
    assert directions.shape[1] < 3
    assert directions @ np.linalg.lstsq(directions, tail)[0] == pytest.approx(tail, rel=1e-2)


def pieces(block, i):
    return [0, block.model().cost - i]


def loss(block, i):
    return pyo.Constraint.Skip if i == 3 else i * block.model().cost


def level(block, i):
    return {1: 0.9, 2: 0.8}[i]


def limit(block, i):
    return pyo.Constraint.Skip if i == 3 else block.model().cost <= 10 * i


def matrix(block, i):
    share = block.model().x["oil"]
    return [[i, share], [share, 1]]


def vector(block, i):
    return block.model().x


def bound(block, i):
    return i


def with_every_component():
    model = at_point(fuel_mix())
    model.part = pyo.Block()
    model.part.excess = odr.WorstCaseExpectation([1, 2], max_of=pieces)
    model.part.risk = odr.WorstCaseCVaR([1, 2, 3], rule=loss, level=level)
    model.part.chance = odr.ChanceConstraint([1, 2, 3], rule=limit, probability=level)
    model.part.matrix = odr.PSDConstraint([1, 2], rule=matrix)
    model.part.norm = odr.SOCConstraint([1, 2], vector=vector, bound=bound)
    model.objective = pyo.Objective(expr=model.part.risk[1].expr + model.part.excess[2].expr)
    return model


def test_indexed_components_call_their_functions_and_skip():
    part = with_every_component().part
    model = part.model()
    assert list(part.risk) == list(part.chance) == [1, 2]
    assert part.risk[2].worst_case().value == pytest.approx(2 * cvar(POINT, 0.8), rel=1e-6)
    assert part.chance[1].worst_case().value == pytest.approx(cvar(POINT, 0.9) - 10, rel=1e-6)
    with pytest.raises(KeyError):
        model.part.risk[3]


def test_a_scalar_rule_may_skip():
    model = least_cvar()
    expected = solved(model).problem.upper_bound
    model.none = odr.ChanceConstraint(rule=lambda _: pyo.Constraint.Skip)
    model.no_matrix = odr.PSDConstraint(rule=lambda _: pyo.Constraint.Skip)
    assert solved(model).problem.upper_bound == pytest.approx(expected, rel=1e-4)
    assert "none" in snapshot(model.clone())[0]


@pytest.mark.parametrize("duplicate", [pyo.ConcreteModel.clone, copy.deepcopy, pickle.dumps])
@pytest.mark.parametrize("solve_first", [False, True])
def test_a_copy_is_complete_and_independent(duplicate, solve_first):
    model = with_every_component()
    expected = solved(with_every_component()).problem.upper_bound
    if solve_first:
        solved(model)
    before = snapshot(model)
    other = pickle.loads(duplicate(model)) if duplicate is pickle.dumps else duplicate(model)
    assert snapshot(other) == before
    assert solved(other).problem.upper_bound == pytest.approx(expected, rel=2e-4)
    other.price.update(mean=MEAN + 1)
    assert solved(other).problem.upper_bound > expected + 1
    assert snapshot(model) == before


@pytest.mark.parametrize("solve_first", [False, True])
def test_pprint_and_display_show_every_component(solve_first):
    model = with_every_component()
    model.part.single = odr.WorstCaseCVaR(loss=model.cost)
    model.limit = pyo.Constraint(expr=model.part.single.expr <= 100)
    if solve_first:
        solved(model)
    printed, shown = io.StringIO(), io.StringIO()
    model.pprint(printed)
    model.display(ostream=shown)
    for component in model.part.component_objects(pyo.Block, descend_into=False):
        assert component.local_name in printed.getvalue()
        component.pprint(printed)
        component.display(ostream=shown)
    assert "worst_case(part.risk[1])" in printed.getvalue()
    value = pyo.value(model.part.single.expr, exception=False)
    assert f"WorstCaseCVaR part.single : Value={value}" in shown.getvalue()


def test_a_missing_expr_is_explained():
    model = least_cvar()
    for write in lambda t: t <= 3, lambda t: model.x["oil"] + t, lambda t: 2 * t, lambda t: t >= 9:
        with pytest.raises(odr.ODRError, match=r"'risk'.*Use its \.expr"):
            write(model.risk)
    abstract = pyo.AbstractModel()
    abstract.risk = odr.WorstCaseCVaR(rule=loss)
    with pytest.raises(AttributeError, match="inside a rule"):
        pyo.Objective(expr=abstract.risk.expr)


def test_a_decorator_gives_the_rule():
    model = at_point(fuel_mix())

    @model.ChanceConstraint([5, 9], probability=0.9)
    def within(model, most):
        return model.cost <= most

    assert model.within[9].worst_case().value == pytest.approx(cvar(POINT, 0.9) - 9, rel=1e-6)


REFUSALS = {
    "exactly one of max_of": lambda m: odr.WorstCaseExpectation(),
    "exactly one of": lambda m: odr.WorstCaseExpectation(max_of=[1], min_of=[1]),
    "max_of is empty": lambda m: odr.WorstCaseExpectation(max_of=[]),
    "max_of is a dict": lambda m: odr.WorstCaseExpectation(max_of={0: m.cost}),
    r"min_of\[1\] is str": lambda m: odr.WorstCaseExpectation(min_of=[1, "2"]),
    r"max_of\[0\] is InequalityExpression": lambda m: odr.WorstCaseExpectation(max_of=[m.cost <= 1]),
    "takes no rule=": lambda m: odr.WorstCaseExpectation(rule=pieces),
    "no argument 'alpha'": lambda m: odr.WorstCaseCVaR(loss=m.cost, alpha=0.9),
    "needs loss=": lambda m: odr.WorstCaseCVaR(level=0.9),
    "both rule= and loss=": lambda m: odr.WorstCaseCVaR(loss=m.cost, rule=loss),
    r"Write 95 % as 0\.95": lambda m: odr.WorstCaseCVaR(loss=m.cost, level=95),
    "level is 1,": lambda m: odr.WorstCaseCVaR(loss=m.cost, level=1),
    "level is nan": lambda m: odr.WorstCaseCVaR(loss=m.cost, level=float("nan")),
    "level must be a number": lambda m: odr.WorstCaseCVaR(loss=m.cost, level=m.x["oil"]),
    r"loss\[0\] is NoneType": lambda m: odr.WorstCaseCVaR(rule=lambda _: None),
    "probability is 0,": lambda m: odr.ChanceConstraint(expr=m.cost <= 1, probability=0),
    "row 1 is an equality": lambda m: odr.ChanceConstraint(expr=[m.cost <= 1, m.cost == 1]),
    "row 0 is an equality": lambda m: odr.ChanceConstraint(expr=(1, m.cost, 1)),
    "strict inequality": lambda m: odr.ChanceConstraint(expr=m.cost < 1),
    "Give a Pyomo inequality": lambda m: odr.ChanceConstraint(expr=m.cost),
    "expr is empty": lambda m: odr.ChanceConstraint(expr=[]),
    "row 1 has length 1": lambda m: odr.PSDConstraint(matrix=[[1, 0], [1]]),
    "matrix is empty": lambda m: odr.PSDConstraint(matrix=[]),
    "bound is list": lambda m: odr.SOCConstraint(vector=m.x, bound=[1, 2]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_bad_declaration_is_refused_and_leaves_nothing(message):
    model = fuel_mix()
    before = snapshot(model)
    with pytest.raises(odr.ODRError, match=message) as caught:
        model.bad = REFUSALS[message](model)
    assert isinstance(caught.value, ValueError)
    assert snapshot(model) == before


@pytest.mark.parametrize(
    "term, name", [("risk", "loss"), ("risk", "expr"), ("mean", "max_of"), ("safe", "expr"), ("safe", "rule")]
)
def test_an_assignment_that_no_solve_would_read_is_refused(term, name):
    model = least_cvar()
    model.mean = odr.WorstCaseExpectation(max_of=[model.cost])
    model.safe = odr.ChanceConstraint(expr=model.cost <= 100)
    before = snapshot(model)
    with pytest.raises(odr.ODRError, match=f"'{term}': {name} cannot be assigned"):
        setattr(model.component(term), name, 2 * model.cost)
    assert snapshot(model) == before


def test_the_slips_of_indexing_are_explained():
    model = fuel_mix()
    with pytest.raises(odr.ODRError, match=r"by position.*max_of"):
        odr.WorstCaseExpectation([model.cost, 0])
    with pytest.warns(UserWarning, match="every member takes all 3 entries of loss"):
        model.each = odr.WorstCaseCVaR(FUELS, loss=[model.price.xi[i] for i in FUELS])
    with pytest.raises(AttributeError, match=r"each\[i\].expr"):
        _ = model.each.expr
