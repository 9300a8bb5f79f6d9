"""Downloading, against a server on loopback."""

import hashlib
import threading
import zipfile
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pandas as pd
import pytest
import rdata

import surrokit as sk
from surrokit.datasets import public
from surrokit.datasets.public import Source, fetch


@pytest.fixture
def publish(tmp_path, monkeypatch):
    monkeypatch.delenv("SURROKIT_DATA", raising=False)
    monkeypatch.setenv("SURROKIT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    server = ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    )
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()

    def source(name):
        checksum = hashlib.sha256((tmp_path / name).read_bytes()).hexdigest()
        return Source(name, f"http://127.0.0.1:{server.server_port}/{name}", f"sha256:{checksum}")

    (tmp_path / "a.csv").write_text("x\n1\n")
    yield source
    server.shutdown()
    server.server_close()


def test_a_file_is_downloaded_once(publish, tmp_path):
    source = publish("a.csv")
    assert fetch(source).read_text() == "x\n1\n"
    (tmp_path / "a.csv").unlink()
    assert fetch(source) == tmp_path / "cache/a.csv"


def test_a_changed_or_absent_download_is_refused_and_not_kept(publish, tmp_path):
    source = publish("a.csv")
    (tmp_path / "a.csv").write_text("x\n2\n")
    with pytest.raises(sk.DataError, match="checksum differs"):
        fetch(source)
    (tmp_path / "a.csv").unlink()
    with pytest.raises(sk.DataError, match=r"Could not download.*SURROKIT_DATA"):
        fetch(source)
    assert not list((tmp_path / "cache").iterdir())


def test_the_data_folder_comes_first_and_is_checked(publish, tmp_path, monkeypatch):
    monkeypatch.setenv("SURROKIT_DATA", str(tmp_path))
    source = publish("a.csv")
    assert fetch(source) == tmp_path / "a.csv"
    (tmp_path / "a.csv").write_text("x\n2\n")
    with pytest.raises(sk.DataError, match="not the published file"):
        fetch(source)


def test_eurosat_is_unpacked(publish, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "EuroSAT.zip", "w") as archive:
        for name in ("Pasture", "Forest"):
            archive.writestr(f"2750/{name}/{name}_1.jpg", name)
    monkeypatch.setattr(public, "_EUROSAT", publish("EuroSAT.zip"))
    chips = sk.datasets.eurosat()
    assert chips["farmland"].tolist() == [False, True]
    assert chips["path"][1].read_text() == "Pasture"


def test_a_table_for_r_is_converted_and_checked_by_its_values(
    real_data, publish, tmp_path, monkeypatch
):
    table = pd.read_csv(real_data / "democracy.csv")
    for name, rows in {"whole.rda": table[::-1], "short.rda": table[1:]}.items():
        rdata.write_rda(tmp_path / name, {"dem": rows.reset_index(drop=True)})
    for name in ("short.rda", "a.csv"):
        with pytest.raises(sk.DataError, match="checksum differs"):
            fetch(replace(public._DEMOCRACY, url=publish(name).url))
    monkeypatch.setattr(
        public, "_DEMOCRACY", replace(public._DEMOCRACY, url=publish("whole.rda").url)
    )
    assert sk.datasets.democracy()["gdp"].sum() == pytest.approx(table["y"].sum())


def test_the_real_files_load(real_data):
    plots, villages = sk.datasets.crop_burning(), sk.datasets.smartcards()
    assert (len(plots), plots["village_id"].nunique()) == (2875, 171)
    assert plots.loc[plots["experimental"], "Y"].isna().all()
    assert len(villages) == 8312 and villages["longitude"].between(76, 85).all()


def test_the_wealth_and_wage_files_load(real_data):
    clusters, visits = sk.datasets.dhs_wealth(), sk.datasets.lsms_wealth()
    assert clusters.shape == (19_669, 18) and clusters["label"].mean() == pytest.approx(
        0.055122, 1e-5
    )
    assert not visits.duplicated(["village", "year"]).any() and visits["country"].nunique() == 5
    assert set(sk.datasets.minimum_wage()["first.treat"]) == {0, 2004, 2006, 2007}
