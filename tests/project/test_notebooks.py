"""The notebooks run, and the slider of the tuning notebook redraws its plot."""

import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import browser

NOTEBOOKS = sorted(browser.NOTEBOOK.parent.glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@each_notebook
def test_stored_without_outputs_and_with_sound_links(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    for cell in notebook.cells:
        for target in re.findall(r"\]\(([^):#]+)\)", cell.source):
            assert (path.parent / target).exists()


@each_notebook
def test_runs_and_plots(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    where = {"metadata": {"path": tmp_path}}
    NotebookClient(notebook, timeout=browser.TIMEOUT, resources=where).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    # A widget catches what its callback raises, and shows it among its own outputs.
    for state in notebook.metadata.get("widgets", {}).values():
        for widget in state["state"].values():
            outputs += widget["state"].get("outputs", [])
    assert [output for output in outputs if output["output_type"] == "error"] == []
    assert [output for output in outputs if "Warning" in output.get("text", "")] == []
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.skipif(browser.CHROMIUM is None, reason="no Chromium on PATH")
def test_moving_the_slider_redraws_the_plot():
    with browser.tuning_notebook() as page:
        first = browser.picture(page)
        browser.move_slider(page, 2)
        assert browser.picture(page).startswith("data:image/png")
        assert browser.picture(page) != first
        browser.move_slider(page, 3)
        assert browser.picture(page) == first
        assert page.locator(".widget-interact img").count() == 1
