"""odr.write: MOSEK reads the file, which needs no licence, and Clarabel solves what it read."""

import itertools

import clarabel
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

import pyomo_odr as odr
from tests.support.conformance import case_and_optimum, declared, rewritten
from tests.support.portfolio import least_cvar, solved
from tests.support.stages import assert_refused, buy_later

mosek = pytest.importorskip("mosek")


def read(model, tmp_path):
    variables, task = odr.write(model, tmp_path / "model.cbf"), mosek.Task()
    task.readdata(str(tmp_path / "model.cbf"))
    return variables, task


def solve(task, fixed=()):
    """(optimum, point) of the continuous problem, with the columns in `fixed` held at its values."""
    from tests.backends.unlicensed_mosek import clarabel_cone

    width, kinds = task.getnumvar(), mosek.domaintype
    assert task.getnumcon() == task.getnumbarvar() == 0
    assert all(key == mosek.boundkey.fr for key in task.getvarboundslice(0, width)[0])
    rows, columns, values = task.getaccftrip()
    constant = np.array(task.getaccgvector())
    matrix, cones, turns = sp.csr_array((values, (rows, columns)), (len(constant), width)), [], []
    for domain in map(task.getaccdomain, range(task.getnumacc())):
        kind, size = task.getdomaintype(domain), task.getdomainn(domain)
        if kind in (kinds.rzero, kinds.rplus):
            cone, turn = (
                (clarabel.ZeroConeT if kind == kinds.rzero else clarabel.NonnegativeConeT)(size),
                np.eye(size),
            )
        else:
            cone, turn = clarabel_cone(kind, size)
        cones.append(cone)
        turns.append(sp.csr_array(turn))
    turn, fixed = sp.block_diag(turns), dict(fixed)
    matrix = sp.vstack([-turn @ matrix, sp.eye_array(width, format="csr")[list(fixed)]], format="csc")
    sign = -1 if task.getobjsense() == mosek.objsense.maximize else 1
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    data = sign * np.array(task.getc()), matrix, np.r_[turn @ constant, list(fixed.values())]
    cones.append(clarabel.ZeroConeT(len(fixed)))
    answer = clarabel.DefaultSolver(sp.csc_array((width, width)), *data, cones, settings).solve()
    if str(answer.status) == "PrimalInfeasible":
        return sign * np.inf, None
    return sign * answer.obj_val + task.getcfix(), answer.x


@pytest.mark.parametrize("name", ["two pieces on a box", "a singular covariance", "a term in a constraint"])
@pytest.mark.parametrize("maximise", [False, True])
def test_the_file_has_the_optimum_of_the_full_sdp(name, maximise, tmp_path):
    model, best = declared(name, maximise=maximise)
    model.objective.expr += 7
    variables, task = read(model, tmp_path)
    value, point = solve(task)
    assert value == pytest.approx(best + 7, rel=1e-6)
    for variable, number in zip(variables, point, strict=False):
        variable.set_value(number, skip_validation=True)
    assert pyo.value(model.objective) == pytest.approx(best + 7, rel=1e-6)


def test_integers(tmp_path):
    model, best = declared("integers, three pieces")
    variables, task = read(model, tmp_path)
    columns = [j for j in range(task.getnumvar()) if task.getvartype(j) == mosek.variabletype.type_int]
    assert (
        sorted(variables[j].index() for j in columns) == case_and_optimum("integers, three pieces")[0].integer
    )
    choices = itertools.product([-1, 0, 1], repeat=2)
    assert min(solve(task, zip(columns, each, strict=True))[0] for each in choices) == pytest.approx(
        best, rel=1e-6
    )


def test_a_quadratic_objective_and_the_users_cones(tmp_path):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var([0, 1])
    m.matrix = odr.PSDConstraint(matrix=[[m.x, 2, 0], [2, 1, 0], [0, 0, 1]])  # x ≥ 4
    m.ball = odr.SOCConstraint(vector=m.y, bound=5)
    m.objective = pyo.Objective(expr=(m.x - 1) ** 2 + 3 * m.y[0] + 4 * m.y[1])
    assert solve(read(m, tmp_path)[1])[0] == pytest.approx(9 - 25, rel=1e-6)
    m.x.fix(5)
    m.never = pyo.Constraint(expr=m.x <= 4)
    assert solve(read(m, tmp_path)[1])[0] == np.inf


def test_a_transformed_term_is_written_in_its_form(tmp_path):
    model = rewritten(declared("three pieces on a box")[0], "dro.pca_lower", dimension=1)
    value = solve(read(model, tmp_path)[1])[0]
    solved(model, "odr_conic", rel_gap=1e-6)
    assert value == pytest.approx(pyo.value(model.objective), rel=1e-5)


def test_a_second_stage_is_written_as_its_rule(tmp_path, caplog):
    assert solve(read(buy_later(), tmp_path)[1])[0] == pytest.approx(140, rel=1e-5)
    assert "may overstate 'cost'" in caplog.text


def test_a_wrong_file_is_refused(tmp_path):
    assert_refused(least_cvar(), r"End it in '\.cbf'", lambda m: odr.write(m, tmp_path / "model.lp"))
    assert_refused(least_cvar(), "cannot be written", lambda m: odr.write(m, tmp_path / "none" / "model.cbf"))
