"""By default neither a saved result nor a report holds anything about a single unit."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import surrokit as sk

SECRET = "@clinic"
TIMED = {"unit": "unit", "time": "period", "outcome": "outcome"}


def named(data):
    return data.assign(unit="o'neil (" + data["unit"].astype(str) + SECRET)


def incomplete_panel():
    data = named(sk.datasets.dynamic_panel(200, 3).data.drop(index=[4, 10]))
    return sk.dynamic_effects(data, **TIMED, treatments="treatment", drop_incomplete=True)


def incomplete_history():
    made = sk.datasets.surrogate_history(200, 200, horizon=2, surrogates=2)
    history = named(made.history.drop(index=7))
    index = sk.surrogate_index(history, **TIMED, surrogates=["s1", "s2"], drop_incomplete=True)
    return index.effect(named(made.experiment), treatments="new_1")


def rows_left_out():
    trial = sk.datasets.remote_trial(200, 200, signal=4)
    data = trial.data.assign(treatment=trial.data["treatment"].mask(trial.data.index < 2))
    rsv = np.where(data.index.to_numpy()[:, None] == 5, np.nan, trial.rsv)
    data.index = data.index.astype(str) + SECRET
    return sk.remote_effect(data, treatment="treatment", outcome="outcome", rsv=rsv)


def stored_text(path):
    with zipfile.ZipFile(path) as archive:
        return "".join(archive.read(name).decode("latin-1") for name in archive.namelist())


@pytest.mark.parametrize("fit", [incomplete_panel, incomplete_history, rows_left_out])
def test_units_are_named_in_files_only_on_request(fit, tmp_path):
    with sk.monitor(warning=lambda _: None):
        result = fit()
    assert SECRET in " ".join(result.notes) and str(result).replace("\n", "").isprintable()
    assert SECRET not in stored_text(sk.save(result, tmp_path / "bare"))
    assert sk.load(tmp_path / "bare").codes == result.codes
    assert SECRET not in sk.report(result, tmp_path / "page").read_text("utf-8")
    assert SECRET in sk.report(result, tmp_path / "page", units=True).read_text("utf-8")
    assert sk.load(sk.save(result, tmp_path / "whole", units=True)).notes == result.notes


def test_a_report_shows_images_only_on_request(tmp_path):
    farms = sk.datasets.farmland(150, 150, size=16, quality=1)
    roles = {"treatment": "paid", "outcome": "burned", "rsv": farms.rsv}
    with sk.monitor(warning=lambda _: None):
        result = sk.remote_effect(farms.data, **roles, embedder=sk.images.Mosaiks(16))
    for units, count in [(False, 0), (True, 8)]:
        page = sk.report(result, tmp_path / "page", units=units).read_text("utf-8")
        assert page.count("<img") == count


def test_the_ends_of_bins_are_no_unit_s_value(tmp_path):
    trial = sk.datasets.remote_trial(400, 400, signal=4, outcome="continuous", surveyed=0.5)
    outcome = trial.data["outcome"]
    data = trial.data.assign(outcome=outcome.mask(outcome == outcome.max(), 8.76543))
    with sk.monitor(warning=lambda _: None):
        result = sk.remote_effect(
            data, treatment="treatment", outcome="outcome", rsv=trial.rsv, bins=2
        )
    assert "and over" in result.stability().terms[-1]
    assert "8.765" not in stored_text(sk.save(result, tmp_path / "bare"))


@pytest.mark.parametrize(
    ("code", "text"),
    [
        ("incomplete-units", "Left out 2 units ('o\\'neil (1@clinic', \"a'b)@clinic\") with gaps."),
        (None, "Left out 3 rows (at ('a@clinic', 1), ('b@clinic', 2) and 1 more) that are empty."),
        (None, "Column 'id' holds digits stored as text ('1@clinic', '2@clinic' and 7 more)."),
        ("text-in-digits", "Column 'id' holds digits stored as text ('1@clinic', '2', '3')."),
        ("bands-by-position", "The bands of 'ann@clinic.tif' have no names."),
    ],
)
def test_an_old_file_loses_its_units_when_it_is_saved_again(code, text, tmp_path):
    original = Path(__file__).parent / "saved/format_5/diagnostic.surrokit"
    with zipfile.ZipFile(original) as source, zipfile.ZipFile(tmp_path / "old", "w") as old:
        manifest = json.loads(source.read("surrokit.json"))
        manifest["object"]["value"]["notes"]["value"] = [text]
        manifest["note_codes"] = {text: code} if code else {}
        old.writestr("surrokit.json", json.dumps(manifest))
        for name in {*source.namelist()} - {"surrokit.json"}:
            old.writestr(name, source.read(name))
    loaded = sk.load(tmp_path / "old")
    assert loaded.notes == (text,) and SECRET not in stored_text(sk.save(loaded, tmp_path / "new"))


def test_a_covariate_that_names_units_is_not_saved(tmp_path):
    panel = named(sk.datasets.dynamic_panel(120, 3).data)
    history = named(sk.datasets.surrogate_history(150, 20, horizon=2, surrogates=2).history)
    panel, history = (data.assign(who=data["unit"]) for data in (panel, history))
    with sk.monitor(warning=lambda _: None):
        effects = sk.dynamic_effects(panel, **TIMED, treatments="treatment", covariates="who")
        index = sk.surrogate_index(history, **TIMED, surrogates="s1", covariates="who")
    assert SECRET not in stored_text(sk.save(effects, tmp_path / "effects"))
    with pytest.raises(sk.DataError, match=r"'who'.*units=True"):
        sk.save(index, tmp_path / "index")
