"""The manual's examples and the demos run, and imports point one way."""

import ast
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
LAYERS = [
    *("errors", "parallel", "compiled", "domain", "linear", "equilibration", "control", "schemes"),
    *(
        "laws",
        "soils",
        "diffusion",
        "richards",
        "paraview",
        "progress",
        "estimates",
        "result",
        "solving",
    ),
    *("evolving", "plot", "gallery", "__init__"),
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    assert "result" not in names or names["result"].converged


@pytest.mark.parametrize("demo", sorted(ROOT.glob("demos/*.py")), ids=lambda demo: demo.name)
def test_a_demo_ends_with_a_guarantee(demo, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(demo)
    assert re.search("Guaranteed|Reached t", capsys.readouterr().out)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = [node.module] if isinstance(node, ast.ImportFrom) else []
            yield from (".".join([*prefix, alias.name]).split(".") for alias in node.names)


def test_imports_point_down_the_layers():
    for path in (ROOT / "adaptreg").rglob("*.py"):
        layer = path.relative_to(ROOT / "adaptreg").with_suffix("").parts[0]
        for package, *inner in imports(path):
            if package == "adaptreg":
                assert LAYERS.index(inner[0]) <= LAYERS.index(layer), (
                    f"{path.name} imports {inner[0]}"
                )
            if layer == "control":
                assert package not in ("ufl", "petsc4py", "dolfinx"), path.name
