"""Runs the notebooks, and every Python block of the manual, one namespace to a page."""

import importlib
import re
import runpy
from pathlib import Path

import matplotlib
import pytest

from tests.optional import optional

nbclient = optional("nbclient")
nbformat = optional("nbformat")

matplotlib.use("Agg")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists()


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit it without outputs"
    nbclient.NotebookClient(notebook, timeout=300).execute(cwd=ROOT)


def test_the_reference_is_built_from_todays_docstrings():
    built = runpy.run_path(str(ROOT / "docs" / "build.py"))["reference"]()
    assert "### LatentGraphicalLasso" in built and "**`.global_test(" in built
    assert built == (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"), "run `make docs`"


def test_the_papers_table_names_functions_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    names = re.findall(r"`(\w+(?:\.\w+)+)`", page[: page.index("## An estimator")])
    assert len(names) > 20
    for module, _, name in (x.rpartition(".") for x in names):
        assert callable(getattr(importlib.import_module(f"jaxgraph.{module}"), name))
