"""Tables, mistakes, cancelling, and what the workbench writes."""

import itertools
import time
from html import escape
from pathlib import Path
from types import SimpleNamespace

import ipywidgets
import numpy as np
import pandas as pd
import polars
import pytest

import surrokit as sk
import surrokit_widgets as sw
from surrokit.core.runtime.progress import progress
from surrokit_widgets import source
from surrokit_widgets.workbench import sources
from tests.helpers import assert_same
from tests.widgets.reading import markup

PANEL = sk.datasets.dynamic_panel(200, 3, covariates=1).data.drop(columns="size")
ROLES = {"unit": "unit", "time": "period", "treatments": "treatment", "outcome": "outcome"}
EXPECTED = sk.dynamic_effects(PANEL, **ROLES, covariates="x1")


def spoiled(column, value, rows=(4,)):
    changed = PANEL.astype({column: object})
    changed.loc[list(rows), column] = value
    return changed


@pytest.fixture
def variables(monkeypatch):
    """Those of a notebook."""
    shell = SimpleNamespace(user_ns={})
    for module in (source, sources):
        monkeypatch.setattr(module, "get_ipython", lambda: shell)
    return shell.user_ns


def test_names_stay_text_in_the_page_and_in_the_code(start):
    names = ["a'\"); 1/0 #", "<img src=x onerror=y>", "$x$ {0} \\", "line\nbreak", "window="]
    unit, period, covariate, treatment, outcome = names
    user = start(PANEL.set_axis(names, axis=1)).ask("Dynamic effects")
    user.choose("Unit", unit).choose("Time", period).choose("Covariates", covariate)
    user.choose("Treatments", treatment).choose("Outcome", outcome)
    np.testing.assert_allclose(user.fit().tidy().estimate, EXPECTED.tidy().estimate)
    user.rerun()
    for page in ("Show the code", "Table", "Columns", "Check"):
        assert period in user.press(page).text and "img" not in user.page.tags


def test_code_calls_a_frame_by_its_name_and_leaves_it_alone(start, variables):
    variables["data"] = data = pd.concat([PANEL.assign(wave=1), PANEL.assign(wave=2)])
    user = start(data).choose("Use only the rows where", "wave").choose("wave is", "1")
    assert_same(user.fit(), EXPECTED)
    assert user.rerun(data=data)["data"] is data and not Path("uploads").exists()


def test_a_frame_that_changes_after_the_fit_is_read_from_a_copy(start, variables):
    variables["panel"] = panel = PANEL.copy()
    user = start().choose("Table", "panel, a frame")
    user.fit()
    panel["outcome"] *= 2
    user.rerun()
    assert [path.name for path in Path("uploads").iterdir()] == ["table.pkl"]
    assert "uploads/table.pkl" in user.press("Put the code in a new cell").text


def test_a_frame_that_is_mended_in_the_notebook_is_read_again(start, variables):
    variables["panel"] = PANEL.drop(index=4)
    user = start(variables["panel"]).press("Check", "Fit")
    assert user.errors
    variables["panel"] = PANEL
    assert_same(user.fit(), EXPECTED)
    assert "data = panel\n" in user.workbench.code


@pytest.mark.parametrize("frame", [PANEL.set_index(["unit", "period"]), polars.from_pandas(PANEL)])
def test_other_kinds_of_frame_are_taken(start, variables, frame):
    variables["panel"] = frame
    user = start(frame)
    assert_same(user.fit(), EXPECTED)
    user.rerun(panel=frame)
    assert not Path("uploads").exists()


def test_a_result_that_has_only_a_chart_still_shows_its_cautions(start):
    user = start(series=sk.datasets.dynamic_series(120, covariates=1).data).ask("One long series")
    notes = user.tick("Start a window at every date", False).fit().notes
    assert notes and all(escape(note) in markup(user.workbench) for note in notes)


def test_what_is_no_table_is_refused():
    with pytest.raises(sk.DataError, match=r"path.*got a dict"):
        sw.Workbench({"a": [1]})


def test_an_upload_is_kept_for_the_code_and_replaces_nothing(start):
    content = PANEL.to_csv(index=False).encode()
    user = start().upload("Table", {"panel.csv": b"a,b\n1,2\n"})
    for _ in range(2):
        user.upload("Table", {"../../panel.csv": content})
    assert sorted(path.name for path in Path("uploads").iterdir()) == ["panel.csv", "panel_2.csv"]
    assert Path("uploads/panel.csv").read_bytes() == b"a,b\n1,2\n"
    assert_same(user.fit(), EXPECTED)
    user.rerun()


def test_an_upload_that_breaks_off_is_not_used(start):
    user = start()
    user.send(b"a,b\n1,", upload="1", name="half.csv")
    user.send(upload="1", field="data", failure="The disk was removed.")
    assert "The disk was removed" in user.errors["Table"] and not Path("uploads").exists()


@pytest.mark.parametrize(
    ("content", "label", "mend"),
    [
        (None, "Table", None),
        (b"", "Table", None),
        (b"day,x\n01/02/2020,1\n03/04/2020,2\n", "01/02/2020 is", "1 February"),
        (b"a;b\n1,234;1\n2,345;2\n", "Decimal mark", "comma"),
    ],
)
def test_a_file_that_cannot_be_read_says_so_beside_the_mend(start, content, label, mend):
    if content is not None:
        Path("table.csv").write_bytes(content)
    user = start("table.csv").press("Next")
    assert [*user.errors] == [label] and user.analysis.page == "Table"
    if mend:
        assert not user.choose(label, mend).errors


@pytest.mark.parametrize(
    ("table", "typed", "label"),
    [
        (PANEL, {"Lags": "many"}, "Lags"),
        (PANEL, {"Lags": "-1"}, "Lags"),
        (PANEL, {"Lags": ""}, "Lags"),
        (PANEL, {"Folds": "1"}, "Folds"),
        (PANEL, {"Window": "9"}, "Window"),
        (PANEL, {"Periods that are only history": "3"}, "Periods that are only history"),
        (spoiled("x1", np.inf), {}, "Covariates"),
        (spoiled("x1", -999), {}, "Codes for a missing value"),
        (spoiled("unit", None), {}, "Leave out rows that lack"),
        (PANEL.assign(treatment=["Ad", "ad", "none"] * 200), {}, "Odd values are real in"),
        (spoiled("treatment", 1, PANEL.index), {}, "Treatments"),
        (PANEL.drop(index=4), {}, "Incomplete units"),
    ],
)
def test_a_refusal_is_beside_the_control_that_mends_it(start, table, typed, label):
    user = start(panel=table).ask("Dynamic effects")
    for name, text in typed.items():
        user.type(name, text)
    if not user.press("Confirm").errors:
        user.press("Fit")
    assert [*user.errors] == [label] and user.workbench.result is None


def test_a_columns_name_is_not_taken_for_a_keyword(start):
    user = start(panel=spoiled("x1", np.inf).rename(columns={"x1": "window=lags"}))
    user.ask("Dynamic effects").choose("Covariates", "window").press("Confirm", "Fit")
    assert [*user.errors] == ["Covariates"]


@pytest.mark.parametrize("is_file", [True, False])
def test_a_suspect_value_can_be_declared_missing_or_real(start, is_file):
    table = spoiled("x1", -999).astype(float)
    user = start(panel=table) if is_file else start(table)
    user.choose("Odd values are real in", "x1").type("Those values", "-999")
    with sk.real_values({"x1": -999}), sk.monitor(warning=lambda _: None):
        assert_same(user.fit(), sk.dynamic_effects(table, **ROLES, covariates="x1"))
    user.rerun()
    user.press("Table").type("Codes for a missing value", "-999").press("Check")
    assert "Covariates | x1 | 1 of 600" in user.text


@pytest.mark.parametrize("how", ["cancel", "leave"])
def test_a_fit_shows_progress_and_stops(start, monkeypatch, how):
    def endless(*_, **__):
        for _ in progress(itertools.count(), "Waiting"):
            time.sleep(0.01)

    user = start(panel=PANEL).press("Check")
    with monkeypatch.context() as patch:
        patch.setattr(sk, "dynamic_effects", endless)
        user.press("Fit", wait=False)
        while "Waiting" not in user.text:
            assert user.workbench.running
            time.sleep(0.01)
        user.press("Cancel" if how == "cancel" else "Columns")
    assert not user.workbench.running and user.workbench.result is None and not user.errors
    assert_same(user.fit(), EXPECTED)


def test_a_result_keeps_its_code_when_the_answers_change(start):
    user = start(panel=PANEL)
    user.fit()
    assert "have changed" not in user.press("Columns", "Result").text
    assert "have changed" in user.press("Columns").type("Lags", "2").press("Result").text
    user.rerun()


def test_a_file_that_changes_is_checked_again_before_the_fit(start):
    user = start(panel=PANEL[:300]).press("Check")
    PANEL.to_csv("panel.csv", index=False)
    assert "Units | 200" in user.press("Fit").text and user.workbench.result is None
    assert_same(user.fit(), EXPECTED)


def test_a_refit_in_the_view_is_what_is_exported_and_saved(start):
    user = start().choose("Table", "Example for proxy")
    first = user.fit()
    user.workbench._view.selection = [0, 1, 2]
    assert len(user.workbench.result.experiments) == len(first.experiments) - 3
    user.rerun()
    user.press("Save")
    assert_same(sk.load("result.surrokit"), user.workbench.result)


@pytest.mark.parametrize(
    ("label", "button", "suffix"),
    [
        ("File for the result", "Save", "surrokit"),
        ("File for the report", "Write the report", "html"),
    ],
)
def test_a_file_is_replaced_only_on_request(start, monkeypatch, label, button, suffix):
    monkeypatch.setattr(sk, "report", lambda result, path, units: path.write_text(result.title))
    user, path = start(panel=PANEL), Path(f"mine.{suffix}").resolve()
    user.fit()
    path.write_text("precious")
    assert f"{path} exists" in user.type(label, "mine").press(button).text
    assert path.read_text() == "precious"
    assert str(path) in user.press("Replace it").text and path.read_bytes() != b"precious"
    assert "Replace it" not in user.page.buttons


def test_a_missing_folder_is_named_and_the_default_names_are_free(start):
    user = start(panel=PANEL)
    user.fit()
    user.press("Save").fit()
    assert "result_2.surrokit" in user.press("Save").text
    assert "is missing" in user.type("File for the result", "no/such").press("Save").text


def test_closing_leaves_no_widget(start):
    live = ipywidgets.widgets.widget._instances
    start(panel=PANEL).fit()  # the charts' script is shared, and stays
    before = set(live)
    user = start(panel=PANEL)
    for _ in range(2):
        user.fit()
    user.workbench.close()
    assert set(live) <= before
