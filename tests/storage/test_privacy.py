"""By default neither a saved result nor a report holds anything about a single unit."""

import zipfile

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
