"""Charts where vl-convert's JavaScript engine cannot start."""

import io
import json
import os
import subprocess
import sys
from functools import partial

import pytest
from playwright.sync_api import sync_playwright

import surrokit as sk
from surrokit.charts import rendering, style
from surrokit.core.runtime.isolated import run_isolated
from surrokit_widgets import bundle
from tests.browser.lab import CHROMIUM, FLAGS

ODD = "</script><img src=x> \"a\" 'b'"
CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (8_000_000 * 1024,) * 2)
import surrokit as sk, surrokit_widgets as sw

covariance = sk.effect_covariance(sk.datasets.ab_tests(100).experiments)
result = covariance.contrast({covariance.terms[0]: 1}, sys.argv[1])
said = {"view": sw.explore(result) is not None}
with sk.monitor(warning=lambda note: said.update({note.code: note})):
    sk.report(result, "report.html")
said["shown"] = sorted(sk.plot(result)._repr_mimebundle_()[0])
for name in ("chart.png", "chart.html"):
    try:
        sk.plot(result).save(name)
    except sk.DataError as error:
        said[name] = str(error)
print(json.dumps(said))
"""


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("only Linux enforces the cap")
    folder = tmp_path_factory.mktemp("capped")
    # Each BLAS thread reserves address space of its own.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", CAPPED, ODD]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder, json.loads(done.stdout)


@pytest.fixture(scope="module")
def result():
    return sk.effect_covariance(sk.datasets.ab_tests(100).experiments)


@pytest.mark.slow
def test_under_a_cap_on_address_space_the_process_lives_and_says_why(capped):
    folder, said = capped
    assert "ulimit -v" in said["charts-not-drawn"]
    assert "save('chart.html')" in said["chart.png"]
    assert said["view"] and said["shown"] == ["text/html", "text/plain"]
    assert (folder / "chart.html").exists() and not (folder / "chart.png").exists()


@pytest.mark.slow
@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on the PATH")
def test_the_browser_then_draws_the_reports_charts_offline(capped):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)
        page = browser.new_page(offline=True)
        page.goto((capped[0] / "report.html").as_uri())
        page.locator("svg.marks").wait_for()
        assert ODD in page.locator("svg.marks").text_content()
        assert not page.locator("img").count() and "chart is missing" not in page.inner_text("body")


@pytest.mark.slow
def test_if_nothing_can_be_drawn_the_text_and_tables_remain(result, tmp_path, monkeypatch):
    monkeypatch.setenv("SURROKIT_CACHE", str(tmp_path))
    monkeypatch.setattr(rendering, "run_isolated", lambda call: run_isolated(partial(os._exit, 1)))
    with pytest.warns(sk.SurrokitWarning, match="but no charts"):
        page = sk.report(result, tmp_path / "r.html").read_text("utf-8")
    assert "<table" in page and "but no charts" in page and "<script" not in page
    assert list(sk.plot(result)._repr_mimebundle_()[0]) == ["text/plain"]
    assert "throw new Error" in bundle._source()
    monkeypatch.setattr(style, "address_space", lambda: 8e9)
    with pytest.raises(sk.DataError, match="vl-convert"):  # inline HTML starts the engine too
        sk.plot(result).save(tmp_path / "chart.html", inline=True)


@pytest.mark.slow
def test_under_a_generous_cap_pictures_are_saved_by_the_other_process(
    result, tmp_path, monkeypatch
):
    monkeypatch.setattr(style, "address_space", lambda: 1e12)
    chart, text = sk.plot(result, "estimates"), io.StringIO()
    chart.save(tmp_path / "chart.png", scale_factor=0.5)
    chart.save(text, "svg")
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")
    assert text.getvalue().startswith("<svg")
