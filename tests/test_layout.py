"""Imports run one way, late ones too."""

import ast
from graphlib import TopologicalSorter

from mralp._model.families import FAMILIES
from tests.support import ROOT

# From the top down, as in docs/contributing.md.
LAYERS = [
    "__main__ cli",
    "jax pymc embedding plot selection _automatic model _blend _fitting predictor "
    "_access _report simulation empirical scoring",
    "_answers",
    "reports",
    "_io",
    "_select",
    "_assess",
    "_predict",
    "_estimate",
    "_inference",
    "_model",
    "_data",
    "kernels terms approximations paper tapers",
    "_plan",
    "_solver",
    "_checks _extras _messages _progress",
    "_core",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "mralp").rglob("*.py")
}
del SOURCES["mralp"]  # it only names the public interface, and imports that on demand


def imports_of(module):
    found = set()
    for node in ast.walk(ast.parse(SOURCES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                found.add(inner if inner in SOURCES else node.module)
    return found & SOURCES.keys() - {module}


def test_no_module_imports_from_a_layer_above():
    upward = [
        (module, imported)
        for module in SOURCES
        for imported in imports_of(module)
        if DEPTH[imported.split(".")[1]] < DEPTH[module.split(".")[1]]
    ]
    assert upward == []


def test_there_is_no_circle():
    order = TopologicalSorter({module: imports_of(module) for module in SOURCES}).static_order()
    assert len(list(order)) == len(SOURCES)


def test_only_the_model_reaches_into_its_own_state():
    found = {name for name, path in SOURCES.items() if "._state" in path.read_text("utf-8")}
    assert found == {"mralp.model", "mralp._access"}


def test_the_tests_mirror_the_folders():
    folders = {path.parent.name.lstrip("_") for path in (ROOT / "mralp").glob("*/__init__.py")}
    assert folders <= {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}


def test_only_the_families_and_the_automatic_choice_name_a_family():
    """Any other code asks the family that it has, so that a new one needs no change there."""
    files = [*(place.partition(".")[0] for place in FAMILIES.values()), "linked", "additive"]
    modules = {f"mralp._model.families.{name}" for name in files}
    names = set(FAMILIES) - {"gaussian"}  # which is also a kernel
    for module, path in SOURCES.items():
        if not module.startswith(("mralp._model.families", "mralp._select")):
            nodes = ast.walk(ast.parse(path.read_text("utf-8")))
            assert not names & {node.value for node in nodes if isinstance(node, ast.Constant)}, (
                module
            )
            assert not modules & imports_of(module), module
