"""From the launcher to an estimate by clicks and typing, for each method in turn."""

import numpy as np
import pytest
from playwright.sync_api import expect

import surrokit as sk
from tests.browser.bench import Bench

pytestmark = pytest.mark.slow

ROOM = 545  # what a screen of 768 pixels leaves under the launcher's cell


@pytest.fixture(scope="module")
def launched(lab):
    folder = lab.folder
    sk.datasets.ab_tests(100, 100_000).data.filter(regex="^(?!cov)").to_csv(
        folder / "arms.csv", index=False
    )
    sk.datasets.surrogate_paradox(100, 100).data.to_parquet(folder / "cells.parquet")
    sk.datasets.dynamic_series(600, covariates=1).data.to_csv(folder / "series.csv", index=False)
    firm = sk.datasets.surrogate_history(400, 400, surrogates=4)
    firm.history.to_stata(folder / "history.dta", write_index=False)
    firm.experiment.to_csv(folder / "trial.csv", index=False)
    notebook = lab.launcher().start("surrokit workbench")
    notebook.page.set_viewport_size({"width": 1366, "height": 768})
    yield Bench(notebook)
    notebook.close()


@pytest.fixture
def bench(launched):
    return launched.press("1 Table")


def fit_and_export(bench):
    """Gives the terms, once the code has been run in its new cell and found to agree."""
    bench.press("Confirm")
    bench.root.get_by_role("button", name="Fit", exact=True).wait_for()
    assert bench.root.bounding_box()["height"] < ROOM
    bench.press("Fit").is_at("Result")
    bench.lab.python("0", before="result = None")
    cells = bench.page.locator(".jp-CodeCell")
    count = cells.count()
    bench.press("Put the code in a new cell")
    expect(cells).to_have_count(count + 1)
    cells.nth(1).locator(".jp-InputPrompt").click()
    bench.page.keyboard.press("Control+Enter")
    bench.lab.until("result is not None")
    assert bench.lab.python("result is not workbench.result")
    assert bench.lab.python("result.tidy().equals(workbench.result.tidy())")
    return bench.lab.python("list(result.terms)")


def go_to_columns(bench, question):
    bench.press("Next").ask(question).press("Next")
    assert bench.root.bounding_box()["height"] < ROOM
    return bench


def test_a_remote_outcome_from_an_example_is_mapped_saved_and_reported(bench, lab):
    go_to_columns(bench.choose("Table", "Example for remote"), "Remote outcome")
    bench.press("4 Check").root.locator(".surrokit-plots canvas").first.wait_for()
    assert "ate" in fit_and_export(bench.press("3 Columns"))

    bench.type("File for the result", "farms").press("Save")
    expect(bench.root.get_by_role("status").last).to_contain_text("farms.surrokit")
    estimate = sk.load(lab.folder / "farms.surrokit").tidy().at["ate", "estimate"]
    assert estimate == bench.lab.python("result.tidy().at['ate', 'estimate']")
    (lab.folder / "mine.html").write_text("precious")
    bench.type("File for the report", "mine").press("Write the report")
    expect(bench.root.get_by_role("alert")).to_contain_text("mine.html exists")
    assert (lab.folder / "mine.html").read_text() == "precious"
    bench.press("Replace it")
    assert "Average effect" in (lab.folder / "mine.html").read_text("utf-8")


def test_a_proxy_metric_and_a_covariance_after_a_refusal(bench):
    go_to_columns(bench.choose("Table", "arms.csv"), "Proxy metric")
    noise = "Correlation of the metrics"
    expect(bench.press("Confirm").field(noise)).to_contain_text("This is needed")
    bench.type(noise, "1.5").press("Confirm").is_at("Columns")
    expect(bench.field(noise).get_by_role("alert")).to_contain_text("1.5")
    assert fit_and_export(bench.type(noise, "0.3").pick("Surrogates", "mean_s2")) == ["s2"]
    go_to_columns(bench.press("1 Table"), "Effect covariance")
    assert fit_and_export(bench) == ["var[outcome]", "var[s1]", "var[s2]"]


def test_a_bridge_after_a_file_that_is_not_there(bench):
    bench.type("Table: or type a path", "cels.parquet")
    expect(bench.field("Table").get_by_role("alert")).to_contain_text("Cannot read 'cels.parquet'")
    bench.type("Table: or type a path", "cells.parquet")
    assert fit_and_export(go_to_columns(bench, "Bridge")) == ["clicks"]


def test_dynamic_effects_from_a_large_upload_with_odd_names(bench, lab, tmp_path):
    odd = "<img src=x> $a$ 'b\""
    panel = sk.datasets.dynamic_panel(300, 2, covariates=1).data.rename(columns={"treatment": odd})
    # More than the 10 MB that the server takes in one message.
    panel.assign(remark=np.char.multiply("x", 20_000)).to_csv(tmp_path / "panel.csv", index=False)
    bench.upload("Table", tmp_path / "panel.csv").root.get_by_text("600 rows").wait_for()
    assert (lab.folder / "uploads/panel.csv").read_bytes() == (tmp_path / "panel.csv").read_bytes()
    go_to_columns(bench, "Dynamic effects").pick("Treatments", odd)
    assert not bench.root.locator(".surrokit-panel img").count()
    cells = bench.page.locator(".jp-CodeCell").count()
    bench.control("Outcome").press("x")  # which is also Jupyter's key for cutting a cell
    expect(bench.settle().control("Outcome")).to_have_value("'x1'")
    assert bench.choose("Outcome", "outcome").page.locator(".jp-CodeCell").count() == cells
    assert fit_and_export(bench) == [f"{odd}[1]", f"{odd}[2]"]


ENDLESS = """
import itertools, time
import surrokit as sk
from surrokit.core.runtime.progress import progress

def endless(*_, **__):
    for _ in progress(itertools.count(), "Waiting"):
        time.sleep(0.02)

real, sk.series_effects = sk.series_effects, endless
"""


def test_one_long_series_after_a_cancelled_fit(bench):
    go_to_columns(bench.choose("Table", "series.csv"), "One long series").type("Horizon", "2")
    bench.lab.python("0", before=ENDLESS)
    bench.press("Confirm", "Fit").root.get_by_text("Waiting").wait_for()
    bench.press("Cancel").is_at("Check")
    bench.lab.python("0", before="workbench.wait(); sk.series_effects = real")
    assert fit_and_export(bench.press("3 Columns")) == ["treatment[lag 0]", "treatment[lag 1]"]


def test_a_surrogate_index_from_two_files(bench):
    go_to_columns(bench.choose("Table", "history.dta"), "Surrogate index")
    bench.choose("The experiment's table", "trial.csv").pick("Surrogates", "s1", "s3")
    expect(bench.control("Surrogates")).to_have_text("s1, s2, s3")
    assert fit_and_export(bench) == ["new_1", "new_2"]
