"""The manual's examples, the demos and the notebook run.

The blocks of a page share their names and run in order. One that opens with "```python fragment"
is only compiled, and one with "```python long" runs only in `make long`.

In a demo, a line `name = value  # quick: other` takes the other value, except in `make long`.
"""

import base64
import dataclasses
import io
import re

from mpi4py import MPI

import numpy as np
import pytest
from PIL import Image

import adaptreg as ar
from adaptreg.io.schema import RECORDS

from launching import IS_LONG, ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```python *(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
QUICK = re.compile(r"^(\w[\w, ]* = ).*  # quick: (.+)$", re.MULTILINE)


def assert_converged(names):
    assert "result" not in names or names["result"].converged


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        kind, before = block[1], "\n" * text.count("\n", 0, block.start(2))
        assert kind in ("", "fragment", "long")
        code = compile(before + block[2], str(page), "exec")
        if kind == "" or (kind == "long" and IS_LONG):
            exec(code, names)
    assert_converged(names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for target in re.findall(r"\]\((?!https?:)([^)#\s]+)", prose):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    "path", [*PAGES, *sorted(ROOT.glob("demos/*.py"))], ids=lambda path: path.name
)
def test_an_example_loads_mpi_before_dolfinx(path):
    """The binary wheel needs that. The other tests would not notice, since they have loaded MPI."""
    imported = re.findall(r"^(?:from|import) (adaptreg|mpi4py|dolfinx)\b", path.read_text(), re.M)
    assert imported[:1] != ["dolfinx"]


def test_the_reference_lists_every_public_name_and_returned_class():
    page = (ROOT / "docs" / "reference.md").read_text()
    for name in [*ar.__all__, *ar.laws.__all__, *ar.soils.__all__, *ar.schemes.__all__]:
        assert re.search(rf"`(ar\.)?{name}`", page), name
    for record in RECORDS.values():
        assert f".{record.kind.__name__}()" in page


@pytest.mark.parametrize("name", RECORDS)
def test_the_docstring_of_a_returned_class_names_all_its_fields(name):
    kind = RECORDS[name].kind
    text = " ".join(base.__doc__ for base in kind.__mro__)
    fields = {field.name for field in dataclasses.fields(kind) if field.name[0] != "_"}
    assert fields <= set(re.findall(r"\w+", text))


@pytest.mark.two_ranks
@pytest.mark.parametrize("demo", sorted(ROOT.glob("demos/*.py")), ids=lambda demo: demo.name)
def test_a_demo_converges_prints_on_rank_0_and_writes_its_files(demo, folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    text, names = demo.read_text(), {"__name__": "__main__", "__file__": str(demo)}
    assert "# %% [markdown]\n# # " in text, "A demo is a jupytext script with a title."
    assert text.count("# quick:") == len(QUICK.findall(text))
    exec(compile(text if IS_LONG else QUICK.sub(r"\1\2", text), str(demo), "exec"), names)
    assert_converged(names)
    assert bool(capsys.readouterr().out.strip()) == (MPI.COMM_WORLD.rank == 0)
    MPI.COMM_WORLD.barrier()
    for name in re.findall(r'"(output/[\w.]+)"', text):
        assert (folder / name).stat().st_size > 0


def test_the_notebook_shows_a_table_and_pictures(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "demos" / "tour.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    shown = {
        cell.source.splitlines()[-1]: cell.outputs[-1].get("data", {})
        for cell in notebook.cells
        if cell.get("outputs")
    }
    assert "<table>" in shown["result"]["text/html"]
    assert "Guaranteed" in shown["result"]["text/html"]
    picture = Image.open(io.BytesIO(base64.b64decode(shown["ar.plot.flux(result)"]["image/png"])))
    assert np.mean(np.ptp(np.asarray(picture.convert("RGB")), axis=2) > 30) > 0.1
    assert "image/png" in shown["ar.plot.history(result)"]
