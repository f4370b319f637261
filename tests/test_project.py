"""The package keeps its layers and its vocabulary."""

import ast
import re
from collections import Counter
from functools import cache

import pytest

from launching import ROOT

PACKAGE = ROOT / "adaptreg"
LAYERS = [
    *("common", "mesh", "fem", "linear", "equilibration", "control", "schemes", "laws", "soils"),
    *(
        "materials",
        "estimators",
        "quantities",
        "balance",
        "printing",
        "result",
        "io",
        "problems",
        "drivers",
        "plot",
        "gallery",
    ),
    "__init__",
]
PROBLEMS = {path.parent.name for path in PACKAGE.glob("problems/*/problem.py")}
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
}
# Public classes keep their hooks private. These are the classes that declare them.
HOOKS = {"Law", "Formula", "Tabulated", "Soil", "Linearization"}
HOOKS |= {"Problem", "StationaryProblem", "TransientProblem"}


def nodes(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def imports():
    """Each module of the package with each name that it imports, both as tuples."""
    for module, tree in TREES.items():
        for node in nodes(tree, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{module} has a relative import"
            prefix = [node.module] if isinstance(node, ast.ImportFrom) else []
            for alias in node.names:
                yield module, tuple(".".join([*prefix, alias.name]).split("."))


@cache
def definitions(tree):
    """The names of the functions, fields and attributes that are defined in a tree."""
    stored = [node for node in ast.walk(tree) if isinstance(getattr(node, "ctx", 0), ast.Store)]
    names = {getattr(node, "id", None) or getattr(node, "attr", None) for node in stored}
    return names | {node.name for node in nodes(tree, ast.FunctionDef)}


def test_imports_point_down_the_layers():
    for module, (package, *inner) in imports():
        if package == "adaptreg":
            assert LAYERS.index(inner[0]) <= LAYERS.index(module[0]), f"{module} imports {inner}"
        if module[0] == "control":
            assert package not in ("ufl", "petsc4py", "dolfinx"), module


def test_problem_folders_do_not_import_each_other():
    assert len(PROBLEMS) >= 4
    for module, name in imports():
        if module[0] == "problems" and name[:2] == ("adaptreg", "problems"):
            assert name[2] not in PROBLEMS - {module[1]}, f"{module} imports {name}"


def test_drivers_know_problems_through_the_protocols_only():
    for module, name in imports():
        if module[0] == "drivers" and name[:2] == ("adaptreg", "problems"):
            assert name[2] == "base", f"{module} imports {name}"


def test_only_declared_hooks_are_private_names_of_another_layer():
    classes = [node for tree in TREES.values() for node in nodes(tree, ast.ClassDef)]
    hooks = set().union(*(definitions(node) for node in classes if node.name in HOOKS))
    # NamedTuple's and DOLFINx's.
    hooks |= {"_replace", "_fields", "_asdict", "_cpp_object"}
    for module, tree in TREES.items():
        folder = module[:-1] or module
        neighbours = (other for name, other in TREES.items() if name[: len(folder)] == folder)
        known = hooks.union(*map(definitions, neighbours))
        for node in nodes(tree, ast.Attribute):
            is_private = node.attr.startswith("_") and not node.attr.endswith("__")
            if is_private and ast.unparse(node.value) != "self":
                assert node.attr in known | inherited(module), f"{module}: {ast.unparse(node)}"


def inherited(module):
    return definitions(TREES["problems", "stationary"]) if module[0] == "problems" else set()


def test_no_public_class_name_is_defined_twice():
    names = Counter(node.name for tree in TREES.values() for node in nodes(tree, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1 and not name.startswith("_")]


@pytest.mark.parametrize("word", ["own", "_own"])
def test_no_variable_is_called_own(word):
    """In an MPI code the word suggests ownership, and it says nothing of what the thing is."""
    for module, tree in TREES.items():
        assert word not in definitions(tree) | {node.arg for node in nodes(tree, ast.arg)}, module


def test_the_map_of_the_code_names_only_files_and_classes_that_exist():
    page = (ROOT / "docs" / "code.md").read_text()
    words = set(re.findall(r"`([\w./]+)`", re.sub(r"```.*?```", "", page, flags=re.DOTALL)))
    paths = {word for word in words if word.endswith((".py", "/"))}
    assert {layer + "/" for layer in LAYERS if (PACKAGE / layer).is_dir()} <= paths
    for path in paths:
        assert any(PACKAGE.glob(f"**/{path}")) or (ROOT / path).exists(), path
    known = {node.name for tree in TREES.values() for node in nodes(tree, ast.ClassDef)}
    assert {word for word in words if re.fullmatch(r"([A-Z][a-z]+)+", word)} <= known
