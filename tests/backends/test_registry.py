import sys

import pytest

from pyomo_odr.backends import (
    Cones,
    ConicSolution,
    ProgramSize,
    Settings,
    Status,
    get_backend,
    register_backend,
    registry,
)
from pyomo_odr.errors import InputError, ODRError
from tests.backends.programs import linear


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_factories", dict(registry._BUILT_IN))
    monkeypatch.setattr(registry, "_made", {})


def wrapper(program, settings):
    return get_backend("clarabel").solve(program, settings)


class Wrapper:
    def solve(self, program, settings):
        return wrapper(program, settings)

    def memory(self, size):
        return 123.0


@pytest.mark.parametrize("backend", [wrapper, Wrapper, Wrapper(), lambda: Wrapper(), Wrapper().solve])
def test_every_form_of_back_end_solves(backend):
    register_backend("Mine", backend)
    assert get_backend("mine").solve(linear(), Settings()).objective == pytest.approx(6.75)
    assert get_backend("Mine") is get_backend("mine")


def test_registering_again_replaces_and_the_answer_is_checked():
    register_backend("mine", wrapper)
    get_backend("mine")
    register_backend("mine", lambda program, settings: ConicSolution(Status.OPTIMAL, [0, 0], [0, 0, 0]))
    assert get_backend("mine").solve(linear(), Settings()).status is Status.INACCURATE


def test_memory_is_the_back_ends_own_or_clarabels():
    size = ProgramSize(10, 10, Cones(psd=(30,)))
    register_backend("own", Wrapper)
    register_backend("plain", wrapper)
    assert get_backend("own").memory(size) == 123
    assert get_backend("plain").memory(size) == get_backend("clarabel").memory(size)


@pytest.mark.parametrize("backend", [None, "scs", object(), lambda program: None])
def test_what_is_no_back_end_is_refused(backend):
    with pytest.raises(InputError, match=r"'mine'.*solve\(program, settings\)"):
        register_backend("mine", backend)


def test_a_factory_must_make_a_back_end():
    register_backend("mine", object)
    with pytest.raises(InputError, match=r"'mine'.*cannot solve"):
        get_backend("mine")


@pytest.mark.parametrize("name", ["", None, "SCS", "cvxpy:mine"])
def test_bad_names_are_refused(name):
    with pytest.raises(InputError, match="register_backend"):
        register_backend(name, wrapper)


@pytest.mark.parametrize("name", ["gurobi", "cvxpy", None, ["scs"]])
def test_an_unknown_name_lists_the_known(name):
    register_backend("mine", wrapper)
    with pytest.raises(InputError, match="'clarabel', 'scs', 'mosek', 'mine' or 'cvxpy:NAME'"):
        get_backend(name)


@pytest.mark.parametrize("name", ["scs", "mosek", "cvxpy:SCS"])
def test_a_missing_package_says_what_to_install(name, monkeypatch):
    package = name.split(":")[0]
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ODRError, match=f"pip install {package}"):
        get_backend(name)
