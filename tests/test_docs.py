"""The examples in the README, the manual, the docstrings and the notebooks all run."""

import doctest
import importlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient

import cosmiht_jax as cj

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(path):
    return path.name


@pytest.mark.slow
def test_docstrings():
    names = (module.name for module in pkgutil.walk_packages(cj.__path__, "cosmiht_jax."))
    context = {"cj": cj, "jax": jax, "jnp": jnp}
    results = [doctest.testmod(importlib.import_module(name), globs=context) for name in names]
    assert sum(r.attempted for r in results) > 20 and not any(r.failed for r in results)


@pytest.mark.parametrize("page", [p for p in PAGES if EXAMPLE.search(p.read_text())], ids=name)
@pytest.mark.slow
def test_examples(page, tmp_path, monkeypatch):
    """The blocks of a page share their variables, and carry their own assertions."""
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": __name__}
    for block in EXAMPLE.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), variables)
    plt.close("all")
    assert "cj" in variables or "CoSMIHTRegressor" in variables


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for file, part in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if part:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert part in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    for module in (
        cj,
        cj.likelihoods,
        cj.operators,
        cj.experiments,
        cj.learn,
        cj.theory,
        cj.sklearn,
    ):
        assert not [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", text)]


@pytest.mark.notebook
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=name)
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
