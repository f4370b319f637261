"""Imports point one way."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("errors", "files", "parallel", "interrupts", "gathering", "compiled", "domain", "linear"),
    *("equilibration", "control", "residual", "schemes", "laws", "soils", "diffusion", "reaction"),
    *("heat", "richards", "paraview", "progress", "estimates", "result", "storage", "runs"),
    *("solving", "evolving", "plot", "gallery", "__init__"),
]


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
