"""Bad options get an error that names the cause, and leave the model as it was."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from tests.support import cases
from tests.transforms import support
from tests.transforms.support import rewrite, solve, transformed


def two_terms():
    """`risk0` has 2 pieces on 4 entries of rank 3, and `risk1` 3 pieces on 2 entries."""
    rng = np.random.default_rng(0)
    case = cases.random_case(0, size=4, rank=3, pieces=2)
    case.risks.append(cases.random_risk(rng, cases.random_ambiguity(rng, 2), 3, 4))
    return cases.as_model(case)


def first(model, directions, **options):
    return {"targets": model.risk0, "directions": directions, **options}


BAD = [
    ("odr_lower", lambda m: {"dimension": 0}, "risk0.*at least 1"),
    ("odr_upper", lambda m: {"dimension": 3}, "risk1.*at most 2, the rank.*each term its own"),
    ("pca_lower", lambda m: {"dimension": 1.5}, "whole number"),
    ("pca_upper", lambda m: {"dimension": True}, "whole number"),
    ("odr_lower_revisited", lambda m: {"dimension": 3}, "risk0.*at most 2, the number of pieces"),
    ("odr_lower", lambda m: {"directions": "best"}, "'slopes', 'pca'"),
    ("odr_lower", lambda m: {"dimensions": 1}, "no option 'dimensions'"),
    ("pca_lower", lambda m: {"directions": "slopes"}, "no option 'directions'.*dro.odr_"),
    ("full_sdp", lambda m: {"dimension": 1}, "no option 'dimension'.*dro.pca_"),
    ("odr_lower", lambda m: first(m, np.ones((3, 1))), r"shape \(3, 1\).*one row an entry\."),
    ("odr_lower", lambda m: first(m, np.ones((2, 4))), r"shape \(2, 4\).*its transpose"),
    ("odr_lower", lambda m: first(m, np.zeros((4, 0))), "directions|dimension"),
    ("odr_lower", lambda m: first(m, np.full((4, 1), np.nan)), "NaN"),
    ("odr_lower", lambda m: first(m, np.eye(4)[:, :1]), "column 0.*outside the range"),
    ("odr_lower", lambda m: first(m, m.set0.covariance[:, [0, 1, 0]]), "dependent.*dimension 2"),
    ("odr_upper", lambda m: first(m, m.set0.covariance[:, :2] * [1, 0]), "dependent"),
    ("odr_upper", lambda m: first(m, m.set0.covariance[:, :2], dimension=1), "has 2 columns"),
    ("odr_upper", lambda m: {"targets": m.x}, "not a term"),
    ("odr_upper", lambda m: {"targets": ["risk7"]}, "risk7.*not a term"),
    ("odr_upper", lambda m: {"targets": m.set0}, "set0.*holds none"),
    ("odr_upper", lambda m: {"targets": two_terms().risk0}, "not part of"),
    ("odr_upper", lambda m: {"dimension": {0: 1}}, "keys of dimension"),
    ("odr_upper", lambda m: {"dimension": {m.risk1: 1}, "targets": m.risk0}, "risk1.*not among the targets"),
]


@pytest.mark.parametrize(("form", "options", "message"), BAD)
@pytest.mark.parametrize("apply", [rewrite, transformed])
def test_a_bad_option_is_named_and_changes_nothing(apply, form, options, message):
    model = two_terms()
    before = [component.name for component in model.component_objects()]
    with pytest.raises(odr.ODRError, match=message) as caught:
        apply(model, form, **options(model))
    assert isinstance(caught.value, ValueError)
    assert [component.name for component in model.component_objects()] == before


def test_a_term_is_transformed_once():
    model = two_terms()
    rewrite(model, "pca_lower", targets=model.risk1)
    with pytest.raises(odr.ODRError, match=r"risk1.*already transformed by dro\.pca_lower"):
        rewrite(model, "odr_upper")
    assert model.risk0.component("reformulation") is None
    with pytest.raises(odr.ODRError, match=r"risk0.*not been transformed"):
        solve(model, "odr_conic")


def test_an_abstract_model_is_refused():
    with pytest.raises(odr.ODRError, match="create_instance"):
        rewrite(pyo.AbstractModel(), "odr_upper")


@pytest.mark.parametrize(
    "edit",
    [
        lambda block: block.s.fix(0),
        lambda block: block.q[0].setub(1),
        lambda block: block.del_component("moments"),
        lambda block: block.add_component("cap", pyo.Constraint(expr=block.model().x[0] <= 0)),
        lambda block: block.model().rows.add(block.s <= 0),
    ],
)
def test_an_edit_of_the_form_itself_is_never_ignored(edit):
    model = rewrite(two_terms(), "odr_upper")
    edit(model.risk0.reformulation)
    with pytest.raises(odr.ODRError, match=r"risk0\.reformulation"):
        solve(model)


def test_given_directions_that_an_update_puts_out_of_range_are_refused():
    model = two_terms()
    rewrite(model, "odr_lower", directions={model.risk1: [[1.0], [0.0]]})
    model.set1.update(covariance=np.ones((2, 2)))
    with pytest.raises(odr.ODRError, match=r"risk1.*outside the range"):
        solve(model, "odr_conic")


def test_other_solvers_refuse_a_transformed_model(tmp_path):
    with pytest.raises(odr.ODRError, match="odr_admm"):
        rewrite(two_terms(), "compact_sdp").write(str(tmp_path / "model.lp"))


def test_admm_alone_refuses_integers():
    with pytest.raises(odr.ODRError, match="integer"):
        solve(rewrite(cases.as_model(support.integer_case(0)), "odr_lower"), method="admm")


@pytest.mark.parametrize("solver", ["odr_conic", "odr_admm"])
@pytest.mark.parametrize(("limit", "fitting"), [(30e6, "dro.compact_sdp"), (1e4, "untransformed")])
def test_too_large_a_form_names_one_that_fits(solver, limit, fitting):
    model = cases.as_model(cases.random_case(0, size=40))
    with pytest.raises(odr.ODRError, match=f"dro.full_sdp of 'risk0'.*{fitting}"):
        solve(transformed(model, "full_sdp"), solver, memory_limit=limit)
    if fitting != "untransformed":
        assert (
            support.ending(solve(transformed(model, "compact_sdp"), solver, memory_limit=limit)) == "optimal"
        )


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_the_full_sdp_of_1000_entries_is_refused_under_a_memory_cap():
    script = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, resource.getrlimit(resource.RLIMIT_AS)[1]))
import pyomo.environ as pyo, pyomo_odr as odr
from tests.support import cases
model = cases.as_model(cases.random_case(0, size=1000, pieces=2))
pyo.TransformationFactory("dro.full_sdp").apply_to(model)
try:
    pyo.SolverFactory("odr_conic").solve(model)
except odr.ODRError as error:
    print(error)
"""
    root = Path(__file__).parents[2]
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=root, capture_output=True, text=True, check=True
    )
    assert "dro.compact_sdp" in done.stdout and "would fit" in done.stdout
