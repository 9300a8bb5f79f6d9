import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import surrokit as sk
from tests.estimators import ESTIMATORS
from tests.helpers import assert_same
from tests.storage.examples import SKIPPED, answers

SAVED = Path(__file__).parent / "saved"
PROXY = SAVED / "format_1" / "proxy.surrokit"


def assert_answers(folder, tolerance, std_errors=True):
    for name, expected in json.loads((folder / "answers.json").read_text()).items():
        obj = sk.load(folder / f"{name.replace(' ', '_')}.surrokit")
        found = np.array(answers(name, obj, std_errors))
        expected = np.where(found == SKIPPED, SKIPPED, expected)
        np.testing.assert_allclose(found, expected, tolerance, tolerance, err_msg=name)
        if isinstance(obj, sk.Estimate):
            assert obj.title in str(obj) and sk.plot(obj).to_dict(validate=False)


@pytest.mark.slow
def test_what_another_process_saved_gives_identical_answers(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "tests.storage.examples", tmp_path], cwd=SAVED.parents[2], check=True
    )
    assert_answers(tmp_path, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("folder", sorted(SAVED.iterdir()), ids=lambda folder: folder.name)
def test_what_past_releases_saved_still_opens(folder):
    # Before format 6, a standard error also held what its interval allowed for.
    assert_answers(folder, 1e-5, std_errors=int(folder.name.split("_")[1]) >= 6)


@pytest.mark.parametrize("units", [False, True])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimators_result_comes_back_whole(name, units, tmp_path):
    result = ESTIMATORS[name].fit(ESTIMATORS[name].data())
    again = sk.load(sk.save(result, tmp_path / "result", units=units))
    assert_same(again, result, 0)
    assert type(again) is type(result) and str(again) == str(result)


def test_units_stay_out_unless_asked_for():
    with pytest.raises(sk.DataError, match="units=True"):
        sk.load(SAVED / "format_1" / "remote.surrokit").bootstrap()


def rewritten(path, change, members=None):
    with zipfile.ZipFile(PROXY) as old, zipfile.ZipFile(path, "w") as new:
        manifest = json.loads(old.read("surrokit.json"))
        change(manifest)
        content = {name: old.read(name) for name in old.namelist()} | (members or {})
        for name, data in (content | {"surrokit.json": json.dumps(manifest)}).items():
            new.writestr(name, data)
    return path


def test_a_newer_version_and_a_cut_file_get_clear_errors(tmp_path):
    with pytest.raises(sk.DataError, match="Upgrade surrokit"):
        sk.load(rewritten(tmp_path / "new", lambda m: m.update(format_version=99)))
    for length in (0, 40, PROXY.stat().st_size - 30):
        (tmp_path / "cut").write_bytes(PROXY.read_bytes()[:length])
        with pytest.raises(sk.DataError, match="cut short"):
            sk.load(tmp_path / "cut")


def test_loading_makes_no_foreign_class_and_reads_no_pickle(tmp_path):
    with pytest.raises(sk.DataError, match="damaged"):
        sk.load(rewritten(tmp_path / "a", lambda m: m["object"].update({"is": "pathlib.Path"})))
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}], dtype=object))
    with pytest.raises(sk.DataError, match="damaged"):
        sk.load(rewritten(tmp_path / "b", lambda _: None, {"arrays/0.npy": pickled.getvalue()}))


def test_code_is_refused_by_name_and_the_old_file_stays(tmp_path):
    entry, path = ESTIMATORS["dynamic_effects"], tmp_path / "result"
    path.write_bytes(b"earlier work")
    with pytest.raises(sk.DataError, match="Ridge"):
        sk.save(entry.fit(entry.data(), learner=Ridge()), path, units=True)
    with pytest.raises(sk.DataError, match="Cannot save a dict"):
        sk.save({}, path)
    assert path.read_bytes() == b"earlier work" and list(tmp_path.iterdir()) == [path]
