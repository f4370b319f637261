"""Sphinx's settings for the manual. `make docs` builds it."""

import re
from typing import Any

from docutils import nodes

import adaptreg

project = "adaptreg"
release = adaptreg.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    # A copy of MathJax in the site, so that formulas show without a network.
    "sphinx-mathjax-offline",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes only, since quotes in docstrings are Python's.
default_role = "literal"

add_module_names = False
autodoc_default_options = {"members": True, "inherited-members": "BaseException, tuple"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "adaptreg"
html_show_copyright = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]


def escape_formulas(app: Any, what: str, name: str, item: Any, options: Any, lines: list) -> None:
    """In docstrings, | and * are mathematics and not reStructuredText's markup."""
    for number, line in enumerate(lines):
        parts = line.split("`")
        parts[::2] = [re.sub(r"([|*])", r"\\\1", part) for part in parts[::2]]
        lines[number] = "`".join(parts)


def name_defaults(
    app: Any, what: str, name: str, item: Any, options: Any, signature: str | None, returns: Any
) -> tuple[str | None, Any]:
    """Show default arguments as users would write them."""
    if signature:
        signature = re.sub(r"<mpi4py\.MPI\.Intracomm object[^>]*>", "MPI.COMM_WORLD", signature)
        signature = signature.replace(repr(adaptreg.Criteria()), "Criteria()")
    return signature, returns


def keep_formulas(app: Any, page: nodes.document) -> None:
    """Sphinx would put a formula of several lines into `split`, which allows no number."""
    for node in page.findall(nodes.math_block):
        node["no-wrap"] = True
        node[:] = [nodes.Text(f"\\[{node.astext()}\\]")]


def setup(app: Any) -> None:
    # Before napoleon, which writes markup of its own.
    app.connect("autodoc-process-docstring", escape_formulas, priority=400)
    app.connect("autodoc-process-signature", name_defaults)
    app.connect("doctree-read", keep_formulas)
