"""Landsat's and Sentinel-2's own files, their cloud masks, and STAC."""

import json
import re
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pystac
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import surrokit as sk
from surrokit.core.runtime.cautions import cautions_in
from tests.images.ground import COUNTS, DATES, boxes, labelled, points, write

cube = sk.images.cube
SCL = (np.arange(20 * 24).reshape(20, 24) % 12).astype(np.uint8)
CLEAR = np.isin(SCL, [2, 4, 5, 6, 7, 11]).repeat(2, 0).repeat(2, 1)
MTL = {
    "txt": "GROUP = {group}\n REFLECTANCE_MULT_BAND_{n} = {a}\n REFLECTANCE_ADD_BAND_{n} = {b}\n",
    "json": '"{group}": {{"REFLECTANCE_MULT_BAND_{n}": "{a}", "REFLECTANCE_ADD_BAND_{n}": "{b}"}},',
    "xml": "<{group}><REFLECTANCE_MULT_BAND_{n}>{a}</REFLECTANCE_MULT_BAND_{n}>"
    "<REFLECTANCE_ADD_BAND_{n}>{b}</REFLECTANCE_ADD_BAND_{n}></{group}>",
}


def landsat(folder, satellite="LC08", date="20200105", red=4, form="txt"):
    scene = f"{satellite}_L2SP_008059_{date}_20200825_02_T1"
    write(folder / f"{scene}_SR_B{red}.TIF", COUNTS[0] * 3)
    write(folder / f"{scene}_ST_QA.TIF", COUNTS[1])
    write(folder / f"{scene}_QA_PIXEL.TIF", np.tile(2 ** (np.arange(48, dtype="u2") % 16), (40, 1)))
    groups = [
        ("LEVEL1_RADIOMETRIC_RESCALING", 2e-5, -0.1),
        ("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS", 2.75e-5, -0.2),
    ]
    if form:
        text = "".join(MTL[form].format(group=group, n=red, a=a, b=b) for group, a, b in groups)
        (folder / f"{scene}_MTL.{form}").write_text(text)
    return folder


def sentinel(folder, date, shift, metadata=True):
    root = folder / f"S2A_MSIL2A_{date}.SAFE"
    name = "GRANULE/L2A/IMG_DATA/R{1}m/T43REQ_" + date + "T053011_{0}_{1}m.tif"
    write(root / name.format("B04", 10), COUNTS[0] + shift)
    write(root / name.format("B04", 20), COUNTS[1, ::2, ::2], side=20)
    write(root / name.format("SCL", 20), SCL, side=20)
    write(root / name.format("TCI", 10), COUNTS[:3].astype("u1"))
    write(root / "GRANULE/L2A/QI_DATA/MSK_DETFOO_B04.tif", SCL, side=20)
    offsets = f'<BOA_ADD_OFFSET band_id="3">{-shift}</BOA_ADD_OFFSET>' * bool(shift)
    if metadata:
        (root / "MTD_MSIL2A.xml").write_text(
            f'<BOA_QUANTIFICATION_VALUE unit="none">10000</BOA_QUANTIFICATION_VALUE>{offsets}'
        )


@pytest.mark.parametrize("form", MTL)
def test_landsat_7_and_8_agree_on_red_and_on_clouds(form, tmp_path):
    landsat(landsat(tmp_path, form=form), "LE07", "20200121", 3, form)
    found = cube(tmp_path, clouds="QA_PIXEL")
    assert list(found) == ["red"] and list(found.time) == list(DATES[:2])
    expected = np.where(np.arange(48) % 16 >= 5, COUNTS[0] * 3 * 2.75e-5 - 0.2, np.nan)
    assert_allclose(found.red, [expected] * 2, atol=1e-6)


def test_a_missing_metadata_file_is_named(tmp_path):
    with pytest.warns(
        sk.SurrokitWarning, match=r"no metadata file LC08\w+_MTL.txt.*scale= and offset="
    ):
        assert_array_equal(cube(landsat(tmp_path, form=None), clouds=False).red[0], COUNTS[0] * 3)
    given = cube(tmp_path, clouds=False, scale=2.75e-5, offset=-0.2)
    assert_allclose(given.red[0], COUNTS[0] * 3 * 2.75e-5 - 0.2, atol=1e-6)
    assert given.qa_pixel.max() == 2**15
    with pytest.raises(sk.DataError, match="different scales"):
        cube(landsat(tmp_path, date="20200121"))


def test_sentinel_2_across_its_change_of_offset(tmp_path):
    for folder, metadata in (("whole", True), ("bare", False)):
        sentinel(tmp_path / folder, "20210601", 0, metadata)
        sentinel(tmp_path / folder, "20230601", 1000, metadata)
    found = cube(tmp_path / "whole", clouds=True)
    assert list(found) == ["red"]
    assert_allclose(found.red, [np.where(CLEAR, COUNTS[0] / 1e4, np.nan)] * 2, atol=1e-6)
    with pytest.raises(sk.DataError, match="offset changed on 2022-01-25"):
        cube(tmp_path / "bare")


@pytest.mark.parametrize("road", ["folder", "table", "stac", "xarray", "bands", "cloud_mask"])
def test_clouds_are_masked_by_every_road_unless_they_are_to_be_kept(road, tmp_path):
    scl = SCL.repeat(2, 0).repeat(2, 1)
    planes = {"red": COUNTS[0], "scl": scl}
    files = {band: write(tmp_path / f"f/{band}.tif", plane) for band, plane in planes.items()}
    scene = pystac.Item("scene", None, None, datetime(2020, 1, 1, tzinfo=UTC), {})
    scene.assets = {band: pystac.Asset(str(path)) for band, path in files.items()}
    red = labelled(COUNTS[:1], DATES[:1]).to_dataset(name="red")
    source = {
        "folder": tmp_path / "f",
        "table": pd.DataFrame({"band": [*files], "path": [*files.values()]}),
        "stac": scene,
        "xarray": red.assign(SCL=labelled(scl[None], DATES[:1])),
        "bands": write(tmp_path / "export.tif", np.stack([COUNTS[0], scl]), names=["red", "SCL"]),
        "cloud_mask": red.assign(cloud_mask=labelled(~CLEAR[None], DATES[:1])),
    }[road]
    expected, plot = np.where(CLEAR, COUNTS[0], np.nan), boxes((0, 40, 0, 48))
    assert_array_equal(cube(source, "red").red[0], expected)
    assert_array_equal(sk.images.chips(source, points((4, 4)), 9)[0], expected[:9, :9, None])
    table = sk.images.summaries(source, plot)
    assert_allclose(table, [[np.nanmean(expected)]])
    assert [one.code for one in cautions_in(table)] == ["clouds-masked"]
    assert_array_equal(cube(cube(source, clouds=False)).red[0], COUNTS[0])


def test_a_mask_that_is_opened_alone_hides_nothing(tmp_path):
    sentinel(tmp_path, "20210601", 0)
    assert_array_equal(cube(tmp_path, "scl").scl[0], SCL)


def test_an_index_needs_the_offset(tmp_path):
    for band, plane in (("B04", COUNTS[0]), ("B08", COUNTS[1])):
        write(tmp_path / f"T43REQ_20230601T053011_{band}.tif", plane + 1000)
    with sk.monitor(ignore="unknown-offset"):
        bare = cube(tmp_path)
        for source in (tmp_path, cube(tmp_path, scale=1e-4), bare[["red", "nir"]], cube(bare)):
            with pytest.raises(sk.DataError, match=r"ndvi depends on the offset.*offset="):
                sk.images.summaries(source, points((0, 0)), indices="ndvi")
    red, nir = COUNTS[:2, 0, 0].astype(float)
    for source in (tmp_path, bare):
        given = cube(source, scale=1e-4, offset=-0.1)
        found = sk.images.summaries(given, points((0, 0)), indices="ndvi")
        assert_allclose(found.ndvi_mean, (nir - red) / (nir + red), 1e-5)


def test_numbers_are_years_only_where_some_ground_is_seen_twice(tmp_path):
    for k, number in enumerate((2001, 2002)):
        write(tmp_path / f"tile_{number}.tif", COUNTS[2 * k : 2 * k + 2], column=48 * k)
    assert_array_equal(cube(tmp_path).band_1, [np.hstack([COUNTS[0], COUNTS[2]])])


def test_your_own_mask_in_every_form(tmp_path):
    cloudy = COUNTS[::-1] > 4000
    cloudy[1] = True
    red = labelled(COUNTS).to_dataset(name="red")
    files = [
        write(tmp_path / f"m/{d:%F}.tif", c.astype("u1"), nodata=0)
        for d, c in zip(DATES, cloudy, strict=True)
    ]
    for source, clouds in [
        (red.assign(clm=labelled(cloudy)), "clm"),
        (red.assign(chance=labelled(COUNTS[::-1] + 5000 * cloudy)), {"chance": lambda p: p > 4000}),
        (red.assign(kind=labelled(3 + cloudy)), {"kind": [4, 9]}),
        (red, labelled(cloudy).drop_attrs()),
        (red, cloudy),
        (red.isel(y=slice(None, None, -1)), cloudy[:, ::-1]),
        (red, files),
        (red, str(tmp_path / "m")),
        (red, write(tmp_path / "stack.tif", cloudy.astype("u1") * 255, photometric="minisblack")),
    ]:
        found = cube(source, clouds=clouds)
        assert list(found) == ["red"]
        assert_array_equal(found.red, np.where(cloudy, np.nan, COUNTS))
    assert_array_equal(cube(red, clouds=cloudy[0]).red.isnull(), [cloudy[0]] * 4)
    for clouds, said in [
        (COUNTS, "1 for cloud and 0 for clear"),
        (cloudy[:, :9], "the imagery's shape"),
        (files[:3], "no cloud mask for .* on 2020-03-25"),
        ("scl", "needs that band"),
        (True, "needs SCL or QA_PIXEL"),
    ]:
        with pytest.raises(sk.DataError, match=said):
            cube(red, clouds=clouds).compute()


def test_no_cloud_leaks_into_a_coarser_pixel(tmp_path):
    bright = np.where(CLEAR, 1000, 9000).astype("u2")
    files = {
        "red": write(tmp_path / "a.tif", bright),
        "scl": write(tmp_path / "b.tif", SCL, side=20),
    }
    assert_array_equal(np.unique(cube(files, clouds="scl", resolution=80).red), [1000])
    files["red"] = write(tmp_path / "c.tif", COUNTS[0, :10, :12], side=40)
    wholly = CLEAR.reshape(10, 4, 12, 4).all(axis=(1, 3))
    assert_array_equal(cube(files, clouds="scl").red[0].notnull(), wholly)


def test_each_tile_has_its_own_clouds(tmp_path):
    for name, column, kind in (("west", 0, 9), ("east", 20, 4)):
        write(tmp_path / f"{name}_red.tif", COUNTS[0, :, :28] + kind, column=column)
        write(tmp_path / f"{name}_scl.tif", np.full((40, 28), kind, "u1"), column=column)
    found = cube(tmp_path, clouds="scl").red[0]
    assert found[:, :20].isnull().all() and (found[:, 20:] == COUNTS[0, :, :28] + 4).all()


def item(folder, day, fields, key="red", **properties):
    made = pystac.Item(f"scene-{day}", None, None, datetime(2020, 1, day, tzinfo=UTC), properties)
    path = write(folder / f"{day}.tif", np.where(CLEAR, COUNTS[0] + 1000, 0).astype("u2"))
    made.add_asset(key, pystac.Asset(str(path), extra_fields=fields))
    made.add_asset("thumbnail", pystac.Asset("gone.tif", roles=["thumbnail"]))
    return made


SAID = {"nodata": 0, "scale": 1e-4, "offset": -0.1}
REFLECTANCE = np.where(CLEAR, COUNTS[0] / 1e4, np.nan)


class Search:
    def __init__(self, items):
        self.item_collection = lambda: pystac.ItemCollection(items)


def test_stac_in_every_form(tmp_path):
    newer = {"bands": [{"nodata": 0, "raster:scale": 1e-4, "raster:offset": -0.1}]}
    items = [item(tmp_path, 9, {"raster:bands": [SAID]}), item(tmp_path, 2, newer)]
    pystac.ItemCollection(items).save_object(str(tmp_path / "search.json"))
    catalogue = pystac.Catalog("all", "All")
    catalogue.add_items([one.clone() for one in items])
    catalogue.normalize_and_save(str(tmp_path / "stac"), "SELF_CONTAINED")
    as_json = json.loads((tmp_path / "search.json").read_text())
    for source in (
        items,
        iter(items),
        Search(items),
        catalogue,
        tmp_path / "search.json",
        as_json,
        tmp_path / "stac",
    ):
        found = cube(source)
        assert list(found) == ["red"] and list(found.time.dt.day) == [2, 9]
        assert_allclose(found.red, [REFLECTANCE] * 2, atol=1e-6)
    with pytest.raises(sk.DataError, match="no items"):
        cube(Search([]))


def test_the_services_ways_to_state_sentinel_2s_offset(tmp_path):
    named = {"eo:bands": [{"name": "B04", "common_name": "red"}]}
    planetary = item(tmp_path, 1, named, "B04", **{"s2:processing_baseline": "05.10"})
    assert_allclose(cube(planetary, "red").red[0], REFLECTANCE, atol=1e-6)
    applied = item(
        tmp_path, 1, {"raster:bands": [SAID]}, **{"earthsearch:boa_offset_applied": True}
    )
    assert_allclose(cube(applied).red[0], REFLECTANCE + 0.1, atol=1e-6)
    applied.properties["earthsearch:boa_offset_applied"] = False
    assert_allclose(cube(applied).red[0], REFLECTANCE, atol=1e-6)
    write(tmp_path / "1.tif", COUNTS[0] // 5)  # vegetation, whose offset is gone after all
    with pytest.raises(sk.DataError, match=r"darker than black.*offset=0"):
        cube(applied).compute()
    assert_allclose(cube(applied, offset=0).red[0], COUNTS[0] // 5 / 1e4, atol=1e-6)


def test_a_scale_that_file_and_catalogue_both_state_is_applied_once(tmp_path):
    made = item(
        tmp_path,
        1,
        {"raster:bands": [SAID, SAID | {"offset": 0}], "eo:bands": [{"name": "a"}, {"name": "b"}]},
    )
    write(tmp_path / "1.tif", COUNTS[:2], scales=[1e-4] * 2)
    assert_allclose(
        cube(made)[["a", "b"]].to_array()[:, 0], COUNTS[:2] / 1e4 - [[[0.1]], [[0]]], atol=1e-6
    )


def test_the_manuals_way_from_a_download_to_an_estimate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial, rng = sk.datasets.remote_trial(900, 700, clusters=90), np.random.default_rng(0)
    scars = trial.outcomes["outcome"].to_numpy().reshape(40, 40)
    for date in ("20230910", "20231020"):
        name = f"downloads/{date}.SAFE/GRANULE/T43REQ_{date}T053011_{{}}.tif"
        for band, scar in (("B04", 0), ("B08", -400), ("B12", 400)):
            counts = rng.integers(2500, 3500, (40, 40)) + scar * scars * (date > "202310")
            write(tmp_path / name.format(band), counts.astype("u2"))
        write(tmp_path / name.format("SCL"), np.full((20, 20), 4, "u1"), side=20)
        (tmp_path / f"downloads/{date}.SAFE/MTD_MSIL2A.xml").write_text(
            "<BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>"
        )
    farms = trial.data.set_axis(["paid", "burned", "village"], axis=1).to_dict("list")
    spans = [(i, i + 1, j, j + 1) for i in range(40) for j in range(40)]
    boxes(*spans, **farms, start="2023-09-01", end="2023-11-01").to_file("plots.gpkg")
    page = (Path(__file__).parents[2] / "docs/images.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names := {})
    effect = names["result"].tidy().loc["ate"]
    assert names["months"].shape == (1600, 8) and effect.std_error < 0.1
    assert abs(effect.estimate - trial.truth["ate"]) < 3 * effect.std_error


def test_one_key_for_two_bands_goes_by_their_common_names(tmp_path):
    items = [
        item(
            tmp_path, day, {"eo:bands": [{"name": "B05", "common_name": name}], "nodata": 0}, "B05"
        )
        for day, name in ((1, "nir"), (2, "rededge"))
    ]
    assert list(cube(items)) == ["nir", "rededge"] and cube(items, "nir").sizes["time"] == 1


def test_bits_and_years_of_ones_own_masks(tmp_path):
    files = [write(tmp_path / f"ndvi_{year}.tif", COUNTS[0]) for year in (2020, 2019)]
    for year, bits in ((2019, 64), (2020, 66)):
        write(tmp_path / f"m/fmask_{year}.tif", np.full((40, 48), bits, "u1"))
    for clouds in (tmp_path / "m", {str(tmp_path / "m"): lambda bits: bits & 2 > 0}):
        assert list(cube(files, clouds=clouds).ndvi.count(["y", "x"])) == [40 * 48, 0]
