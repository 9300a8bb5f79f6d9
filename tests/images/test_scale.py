"""Large files, remote files and clusters."""

import subprocess
import sys
import tracemalloc
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_array_equal

import surrokit as sk
from surrokit.images.sources import rasters
from tests.images.ground import blobs, points, write

LARGE = np.random.default_rng(0).integers(1, 9000, (2, 2304, 2304), dtype=np.uint16)
PLOTS = blobs(300, (2304, 2304), 20)
LAYOUTS = {
    "tiles": {"tiled": True, "blockxsize": 256, "blockysize": 256},
    "tiles by band": {"tiled": True, "blockxsize": 256, "blockysize": 256, "interleave": "band"},
    "strips": {"blockysize": 16},
}


@pytest.fixture
def reads(monkeypatch):
    """How often each block of each file is read."""
    counts, real = Counter(), rasters.read_bands

    def counting(dataset, numbers, window):
        spans = [
            range(span.start // side, -(-span.stop // side))
            for span, side in zip(window, dataset.block_shapes[0], strict=True)
        ]
        bands = numbers if dataset.interleaving.name == "band" else [0]
        counts.update((dataset.name, b, i, j) for b in bands for i in spans[0] for j in spans[1])
        return real(dataset, numbers, window)

    monkeypatch.setattr(rasters, "read_bands", counting)
    return counts


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.slow
def test_each_block_is_read_once(layout, reads, tmp_path):
    options = LAYOUTS[layout] | {"nodata": 0, "scales": [2, 2], "names": ["red", "nir"]}
    tiles = [
        write(tmp_path / "west.tif", LARGE[:, :, :1300], **options),
        write(tmp_path / "east.tif", LARGE[:, :, 1270:], column=1270, **options),
    ]
    mask = write(tmp_path / "mask.tif", np.zeros((1152, 1152), "u1"), side=20, **LAYOUTS[layout])
    cube = sk.images.cube(tiles, clouds=mask)
    assert not reads
    for job in (
        lambda: sk.images.summaries(cube, PLOTS, ["mean", "median"], indices="ndvi"),
        lambda: sk.images.Mosaiks(8).fit_transform(sk.images.chips(cube, PLOTS)),
        lambda: assert_array_equal(cube.to_array()[:, 0], 2 * LARGE),
    ):
        reads.clear()
        job()
        assert set(reads.values()) == {1}


def test_only_the_dates_and_ground_in_use_are_read(reads, tmp_path):
    files = [
        write(tmp_path / f"2020-0{m}-01.tif", LARGE[0], nodata=0, **LAYOUTS["tiles"])
        for m in (1, 2)
    ]
    cube = sk.images.cube(files)
    reads.clear()
    sk.images.summaries(cube, points((5, 5)), start="2020-02")
    assert {name for name, *_ in reads} == {str(files[1])} and len(reads) == 16


@pytest.mark.slow
def test_a_cube_is_never_held_whole(tmp_path):
    path = write(tmp_path / "a.tif", LARGE[0], nodata=0, **LAYOUTS["tiles"])
    dates = pd.date_range("2020", periods=40)
    for date in dates:
        (tmp_path / f"{date:%F}.tif").symlink_to(path)
    cube = sk.images.cube(str(tmp_path / "2020*.tif"))
    sk.images.summaries(cube, PLOTS[:1])
    tracemalloc.start()
    found = sk.images.summaries(cube, PLOTS, every="date")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.shape == (300, 40) and peak < cube.nbytes / 4


def test_chips_that_outgrow_the_memory_go_to_disk(monkeypatch, tmp_path):
    path = write(tmp_path / "a.tif", LARGE, nodata=0)
    expected = list(sk.images.chips(path, PLOTS, 8))
    monkeypatch.setattr("surrokit.images.places.chips.machine_memory", lambda: 0)
    assert_array_equal(list(sk.images.chips(path, PLOTS, 8)), expected)


def test_progress_shows_and_can_stop_the_work(tmp_path):
    cube, seen = sk.images.cube(write(tmp_path / "a.tif", LARGE, nodata=0)), []
    with sk.monitor(progress=lambda *step: seen.append(step)):
        sk.images.summaries(cube, PLOTS)
    assert seen[0][:2] == ("Summarising", 0) and seen[-1][1] == seen[-1][2] == len(seen) - 1 > 5

    def stop(_, done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), sk.monitor(progress=stop):
        sk.images.summaries(cube, PLOTS)


@pytest.mark.slow
def test_a_cluster_gives_the_same_answer(tmp_path):
    files = [write(tmp_path / f"red_2020-0{m + 1}-01.tif", LARGE[m], nodata=0) for m in (0, 1)]
    cube = sk.images.cube(
        files, clouds=write(tmp_path / "mask.tif", (LARGE[0] > 8900).astype("u1"))
    )

    def both():
        found = sk.images.summaries(cube, PLOTS, ["mean", "std", "median"], "month")
        return found, list(sk.images.chips(cube, PLOTS, 16))

    here, seen = both(), set()
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(**local) as client, sk.monitor(progress=lambda name, *_: seen.add(name)):
        there = both()
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        files[0].unlink()
        with pytest.raises(sk.DataError, match="Cannot read the raster"):
            both()
    pd.testing.assert_frame_equal(here[0], there[0], check_exact=True)
    assert_array_equal(here[1], there[1])
    assert seen == {"Summarising", "Cutting chips"}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    write(folder / "a.tif", LARGE[0], driver="COG", nodata=0, overviews="none")
    command = [sys.executable, Path(__file__).with_name("server.py"), folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        yield f"http://127.0.0.1:{int(server.stdout.readline())}", folder
        server.kill()


@pytest.mark.parametrize("manner", ["sound", "flaky", "cut-once"])
def test_a_remote_file_is_read_by_ranges_and_again_after_a_failure(manner, served):
    address, folder = served
    place, url = points((2200, 2200)), f"{address}/{manner}/a.tif"
    assert sk.images.summaries(url, place).iloc[0, 0] == LARGE[0, 2200, 2200]
    assert_array_equal(sk.images.chips(url, place, 4)[0][:, :, 0], LARGE[0, 2198:2202, 2198:2202])
    sent = sum(map(int, (folder / f"{manner}.log").read_text().split()))
    assert sent < (folder / "a.tif").stat().st_size / 4


@pytest.mark.parametrize("address", ["down/a.tif", "cut/a.tif", "sound/absent.tif"])
def test_a_failed_read_is_never_a_gap(address, served, monkeypatch):
    monkeypatch.setattr(rasters, "_PAUSES", (0, 0))
    url = f"{served[0]}/{address}?token=secret"
    for read in (sk.images.summaries, sk.images.chips):
        with pytest.raises(sk.DataError, match="Cannot read the raster") as caught:
            read(url, points((2200, 2200)))
        assert "secret" not in str(caught.value)
