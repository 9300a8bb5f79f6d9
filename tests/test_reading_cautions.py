"""A result keeps the cautions from reading its table, whoever read it."""

import pytest

import surrokit as sk
from tests.estimators import ESTIMATORS


def in_windows_encoding(frame, folder):
    path = folder / "table.csv"
    frame.assign(owner="Zoë Müller").to_csv(path, index=False, encoding="cp1252")
    return path


@pytest.mark.parametrize("read", [str, sk.read_table])
@pytest.mark.parametrize("name", ["remote_effect", "dynamic_effects", "series_effects", "bridge"])
def test_a_fit_keeps_them_and_warns_once(name, read, tmp_path):
    entry, heard = ESTIMATORS[name], []
    with sk.monitor(warning=heard.append):
        result = entry.fit(read(in_windows_encoding(entry.data(), tmp_path)))
    assert [one.code for one in heard] == ["guessed-encoding"]
    loaded = sk.load(sk.save(result, tmp_path / "saved"))
    assert "guessed-encoding" in loaded.codes and "Zoë" not in " ".join(loaded.notes)


def test_what_is_made_from_a_remote_effect_keeps_them(tmp_path):
    entry = ESTIMATORS["remote_effect"]
    with sk.monitor(ignore="guessed-encoding"):
        result = entry.fit(in_windows_encoding(entry.data(), tmp_path))
        made = [result.common_practice, result.relevance, result.specification_test()]
        made += [result.sensitivity(), result.refit(seed=1), result.contrast({"ate": 2})]
    assert all("guessed-encoding" in one.codes for one in made)


def test_a_long_term_effect_keeps_those_of_its_history(tmp_path):
    made = sk.datasets.surrogate_history(200, 200, horizon=2, surrogates=2)
    roles = {"unit": "unit", "time": "period", "outcome": "outcome", "surrogates": ["s1", "s2"]}
    with sk.monitor(ignore="guessed-encoding"):
        index = sk.surrogate_index(in_windows_encoding(made.history, tmp_path), **roles)
    assert "guessed-encoding" in index.effect(made.experiment, treatments="new_1").codes
