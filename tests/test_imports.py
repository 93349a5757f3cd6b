"""Data flows one way between the layers, and optional dependencies stay optional."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
OPTIONAL = {"scs", "mosek", "cvxpy", "pandas", "sklearn", "matplotlib", "tqdm"}
REQUIRED = {"pyomo", "numpy", "scipy", "clarabel", "highspy", "threadpoolctl"}
# The layers that know nothing of Pyomo, and what of this package each may import.
ARRAY_LAYERS = {"backends": {"backends", "errors"}, "core": {"core", "backends", "errors"}}
# What each Pyomo layer may not import, because it comes later in the flow.
LATER = {"components": {"transforms", "solvers"}, "bridge": {"solvers"}}


def imports(folder):
    """(file, dotted name in parts) for each import below a folder, those inside functions too."""
    files = sorted((ROOT / "pyomo_odr" / folder).rglob("*.py"))
    assert files
    for file in files:
        where = file.relative_to(ROOT)
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((str(where), alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), ".".join(where.parent.parts))
                yield from ((str(where), [*module.split("."), alias.name]) for alias in node.names)


def layer_of(name):
    return "".join(name[1:2]) if name[0] == "pyomo_odr" else None


@pytest.mark.parametrize("layer", ARRAY_LAYERS)
def test_array_layers_import_neither_pyomo_nor_a_layer_above(layer):
    allowed = {None, *ARRAY_LAYERS[layer]}
    wrong = [
        (file, name) for file, name in imports(layer) if name[0] == "pyomo" or layer_of(name) not in allowed
    ]
    assert wrong == []


@pytest.mark.parametrize("layer", LATER)
def test_pyomo_layers_import_nothing_that_comes_later(layer):
    assert [(file, name) for file, name in imports(layer) if layer_of(name) in LATER[layer]] == []


def module_graph():
    """The modules that each one imports, with the packages that Python runs on the way to them."""
    files = (file.relative_to(ROOT) for file in (ROOT / "pyomo_odr").rglob("*.py"))
    modules = {
        str(file): file.parent.parts if file.stem == "__init__" else file.with_suffix("").parts
        for file in files
    }
    graph = {module: set() for module in modules.values()}
    for file, name in imports(""):
        importer = modules[file]
        path = [prefix for end in range(1, len(name) + 1) if (prefix := tuple(name[:end])) in graph]
        # The importer's own packages are running already, and count only where it takes a name from one.
        graph[importer].update(path[-1:], (each for each in path if importer[: len(each)] != each))
    return {".".join(module): {".".join(each) for each in needs} for module, needs in graph.items()}


def test_no_imports_run_in_a_circle():
    graph = module_graph()
    assert {"pyomo_odr.components.term"} <= graph["pyomo_odr.bridge.evaluate"]
    TopologicalSorter(graph).prepare()  # raises with the modules of a circle


def test_only_back_ends_import_conic_solvers():
    solvers = {"clarabel", "scs", "mosek", "cvxpy"}
    assert [file for file, name in imports("") if name[0] in solvers and "backends" not in file] == []


def test_every_import_is_a_declared_dependency():
    known = {"pyomo_odr", *REQUIRED, *OPTIONAL, *sys.stdlib_module_names}
    assert [(file, name) for file, name in imports("") if name[0] not in known] == []


def test_importing_the_package_imports_no_optional_dependency():
    code = "import sys, pyomo_odr; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True)
    loaded = set(done.stdout.split())
    assert "pyomo_odr" in loaded
    assert not loaded & OPTIONAL
