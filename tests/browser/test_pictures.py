"""A saved notebook keeps its views as pictures."""

import base64
import io

import nbformat
import numpy as np
import pytest
from nbconvert import HTMLExporter
from PIL import Image

from tests.browser.lab import PANEL

pytestmark = pytest.mark.slow

PROXY = """
tests = sk.datasets.ab_tests(100, 200_000).experiments
view = sw.explore(sk.proxy_metric(tests, outcome="outcome", surrogates=["s1", "s2"]))
view
"""


def grey(png):
    return np.asarray(Image.open(io.BytesIO(png)).convert("L"), float)


def saved_picture(lab, path):
    lab.page.evaluate("() => panel.context.save()")
    return nbformat.read(path, as_version=4).cells[1].outputs[0].data["image/png"]


def test_a_view_is_saved_as_it_stands_and_shown_when_its_kernel_is_gone(lab, notebook):
    first = notebook(PROXY)
    name = first.page.evaluate(f"(window.panel = {PANEL}).context.path")
    untouched = saved_picture(first, lab.folder / name)

    scatter = first.chart("view.charts['scatter']")
    scatter.drag((0.6, 0.02), (0.98, 0.98))
    first.page.get_by_text("left out by hand").first.wait_for()
    first.page.mouse.move(0, 0)
    picture = saved_picture(first, lab.folder / name)
    assert picture != untouched and scatter.signal("brush")

    seen = grey(first.page.locator(".jp-OutputArea-output > .surrokit-view").screenshot())
    taken = grey(base64.b64decode(picture))
    assert np.abs(np.subtract(seen.shape, taken.shape)).max() <= 4
    # Compared in coarse cells, since the two may be a pixel or two apart.
    coarse = [np.ravel(Image.fromarray(p).resize((40, 40), Image.BOX)) for p in (seen, taken)]
    assert np.corrcoef(coarse)[0, 1] > 0.9

    first.command("launcher:create")  # hides the notebook, as when an autosave comes
    assert grey(base64.b64decode(saved_picture(first, lab.folder / name))).std() > taken.std() / 2
    first.page.evaluate("() => jupyterapp.shell.activateById(panel.id)")
    first.reload()
    first.chart("view.charts['scatter']")
    assert not first.page.locator(".surrokit-picture").count()
    first.close()

    again = lab.open(name).connected()
    picture = nbformat.read(lab.folder / name, as_version=4).cells[1].outputs[0].data["image/png"]
    again.page.wait_for_function("document.querySelector('.surrokit-picture img')?.naturalWidth")
    again.page.locator(".jupyter-widgets > .surrokit-picture").wait_for()  # ipywidgets gave up
    assert "model not found" not in again.page.locator(".jp-Notebook").inner_text()
    again.page.evaluate(f"window.panel = {PANEL}, 0")
    assert saved_picture(again, lab.folder / name) == picture
    html, _ = HTMLExporter().from_filename(str(lab.folder / name))
    assert f"data:image/png;base64,{picture}" in html

    again.run_all()
    again.chart("view.charts['scatter']")
    assert not again.page.locator(".surrokit-picture").count()
    before = again.python("view.model_id")
    again.run_all()
    assert not again.python(f"{before!r} in sw.release._instances")
