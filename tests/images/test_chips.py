import tracemalloc

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from rasterio import warp
from rasterio.transform import from_origin, xy

import surrokit as sk
from surrokit.core.runtime.cautions import cautions_in, collect
from tests.images import ground
from tests.images.ground import COUNTS

GRIDS = {
    "EPSG:32643": from_origin(500_000, 3_400_000, 10, 10),
    "EPSG:3857": from_origin(-8_000_000, -4_000_000, 30, 30),
    "EPSG:4326": from_origin(179.95, 10, 0.001, 0.001),  # runs across the date line
}
UTM = {"crs": "EPSG:32643", "transform": GRIDS["EPSG:32643"]}
SCENE = np.random.default_rng(0).integers(1, 9000, (100, 120, 13), dtype=np.uint16)


def points(cells, crs, transform):
    x, y = xy(transform, *zip(*cells, strict=True))
    longitude, latitude = np.array(warp.transform(crs, "EPSG:4326", x, y))
    return pd.DataFrame({"longitude": (longitude + 180) % 360 - 180, "latitude": latitude})


@pytest.mark.parametrize("crs", GRIDS)
def test_a_chip_is_centred_on_its_point_in_any_crs(crs, write_raster):
    path = write_raster("scene.tif", SCENE, crs=crs, transform=GRIDS[crs])
    chips = sk.images.chips(path, points([(50, 100), (20, 30)], crs, GRIDS[crs]), size=9)
    np.testing.assert_array_equal(list(chips), [SCENE[46:55, 96:105], SCENE[16:25, 26:35]])


def test_points_outside_or_in_nodata_are_reported_and_keep_their_rows(write_raster):
    scene = SCENE.copy()
    scene[:, 60:] = 0
    path = write_raster("scene.tif", scene, nodata=0, **UTM)
    table = points([(50, 20), (-50, 20), (50, 90), (0, 20)], **UTM).set_axis(list("abcd"))
    table.loc["e"] = (165, 0)  # beyond what this projection can show
    with pytest.warns(
        sk.SurrokitWarning, match=r"2 rows \(at 'b', 'e'\) outside.*1 row \(at 'c'\) in nodata"
    ):
        chips = sk.images.chips(path, table, size=8)
    assert chips.status["status"].tolist() == ["ok", "outside", "nodata", "partial", "outside"]
    assert chips.status["valid_share"].tolist() == [1, 0, 0, 0.5, 0]
    assert chips[chips.usable].status.index.tolist() == ["a", "d"]
    np.testing.assert_array_equal(chips[3][4:], scene[:4, 16:24])
    with pytest.warns(sk.SurrokitWarning, match="no usable pixels in 3 images"):
        features = sk.images.Mosaiks(8).fit_transform(chips)
    np.testing.assert_array_equal(np.isfinite(features).all(axis=1), chips.usable)


def test_tiles_are_joined_and_crss_may_be_mixed(write_raster):
    paths = [
        write_raster("west.tif", SCENE[:, :60], **UTM),
        write_raster(
            "east.tif",
            SCENE[:, 60:],
            crs=UTM["crs"],
            transform=from_origin(500_600, 3_400_000, 10, 10),
        ),
        write_raster("far.tif", SCENE + 1, crs="EPSG:32644", transform=UTM["transform"]),
    ]
    table = pd.concat(
        [points([(50, 59), (50, 100)], **UTM), points([(9, 9)], "EPSG:32644", UTM["transform"])]
    )
    found = sk.images.chips(paths, table, size=8)
    np.testing.assert_array_equal(list(found[:2]), [SCENE[46:54, 55:63], SCENE[46:54, 96:104]])
    # The next zone's pixels are turned by three degrees, which moves none near the middle.
    np.testing.assert_array_equal(found[2][3:6, 3:6], SCENE[8:11, 8:11] + 1)


def test_no_chip_is_cut_short_turned_or_lost_by_reprojecting_without_a_word(write_raster):
    def cut(zone, size):
        there = UTM | {"crs": f"EPSG:326{zone}"}
        files = [
            write_raster(f"{k}.tif", SCENE[..., :1], **at) for k, at in enumerate([UTM, there])
        ]
        return sk.images.chips(
            files, pd.concat(points([(50, 50)], **at) for at in (UTM, there)), size
        )

    with pytest.warns(sk.SurrokitWarning, match="1 row .* lack some pixels"):
        assert cut(44, 100).status["status"].tolist() == ["ok", "partial"]
    for zone in (49, 13):  # a fifth larger, and upside down
        with pytest.raises(sk.DataError, match="stretch or turn"):
            cut(zone, 8)
    equator = [
        write_raster(
            f"{zone}.tif", SCENE, crs=f"EPSG:326{zone}", transform=from_origin(5e5, 1e5, 10, 10)
        )
        for zone in (43, 58)
    ]
    with pytest.raises(sk.DataError, match="too far apart"):
        sk.images.cube(equator)


@pytest.mark.slow
def test_small_scenes_may_lie_a_continent_apart(tmp_path):
    cells = np.random.default_rng(0).integers(0, 600_000, (10, 2))
    planes, crs = SCENE.transpose(2, 0, 1), "EPSG:6933"
    files = [
        ground.write(tmp_path / f"site_{k}.tif", planes + k, *cell, crs=crs)
        for k, cell in enumerate(cells.tolist())
    ]
    corners = [*(cells + 20), cells.mean(axis=0)]  # the last lies between the scenes
    plots = ground.boxes(*[(i, i + 1, j, j + 1) for i, j in corners])
    plots = plots.set_crs(crs, allow_override=True)
    with pytest.warns(sk.SurrokitWarning, match=r"\(at 10\) in nodata"):
        found = sk.images.chips(files, plots, 8)
    expected = [SCENE[16:24, 16:24] + k for k in range(10)]
    np.testing.assert_array_equal(list(found[:10]), expected)


def test_chips_that_a_projection_stretches_are_pointed_out():
    y, x = np.arange(9e6, 0, -1e5), np.arange(0, 1e6, 1e5)
    world = xr.DataArray(np.ones((90, 10)), {"y": y, "x": x}, attrs={"crs": "EPSG:3857"})
    with pytest.warns(sk.SurrokitWarning, match="differ in size by a factor of 2.0"):
        sk.images.chips(world, pd.DataFrame({"longitude": 4.0, "latitude": [5.0, 60]}), 2)


@pytest.mark.slow
def test_the_scene_is_never_loaded(tmp_path):
    with rasterio.open(
        tmp_path / "huge.tif",
        "w",
        "GTiff",
        60_000,
        60_000,
        3,
        dtype="uint16",
        tiled=True,
        sparse_ok=True,
        **UTM,
    ) as file:
        file.write(np.full((3, 64, 64), 7, np.uint16), window=((30_000, 30_064), (40_000, 40_064)))
    tracemalloc.start()
    chip = sk.images.chips(tmp_path / "huge.tif", points([(30_032, 40_032)], **UTM))[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (chip == 7).all() and peak < 50e6  # the scene is 21 GB


def test_bad_input(write_raster, tmp_path):
    good, table = write_raster("good.tif", SCENE, **UTM), points([(50, 50)], **UTM)
    for raster, where, said in [
        (write_raster("plain.tif", SCENE), table, "plain.tif' has no CRS"),
        ([good, write_raster("rgb.tif", SCENE[:, :, :3], **UTM)], table, "same ground"),
        (tmp_path / "absent.tif", table, "Cannot read the raster.*absent.tif"),
        (good, table.set_axis(["latitude", "longitude"], axis=1), "not swapped"),
        (good, table * 1e4, "must be in degrees"),
        (good, table.assign(latitude=np.nan), "missing"),
        (good, table.rename(columns={"longitude": "lon"}), "no column 'longitude'"),
    ]:
        with pytest.raises(sk.DataError, match=said):
            sk.images.chips(raster, where)


def test_the_landsat_scene_runs_from_file_to_embedding(real_data):
    cells = np.random.default_rng(0).integers(20, 690, (150, 2))
    with rasterio.open(real_data / "landsat_scene.tif") as file:
        table, scene = (
            points(cells, file.crs, file.transform),
            file.read(masked=True).transpose(1, 2, 0),
        )
    with pytest.warns(sk.SurrokitWarning, match="in nodata"):
        chips = sk.images.chips(real_data / "landsat_scene.tif", table, size=32)
    np.testing.assert_array_equal(chips.usable, ~scene.mask[*cells.T].all(axis=1))
    for (row, column), chip in zip(cells[chips.usable], chips[chips.usable], strict=True):
        window = scene[row - 16 : row + 16, column - 16 : column + 16]
        np.testing.assert_array_equal(chip, window.astype(float).filled(np.nan))
    assert np.isfinite(sk.images.Mosaiks(64).fit_transform(chips[chips.usable])).all()


def test_chips_go_straight_into_an_estimate(write_raster):
    farms = sk.datasets.farmland(200, 200, quality=1, size=24)
    mosaic = farms.rsv.reshape(20, 20, 24, 24, 3).transpose(0, 2, 1, 3, 4).reshape(480, 480, 3)
    data = farms.data.assign(
        **points([(24 * (i // 20) + 12, 24 * (i % 20) + 12) for i in range(400)], **UTM)
    )
    chips = sk.images.chips(write_raster("farms.tif", mosaic, **UTM), data, size=24)
    roles = {"treatment": "paid", "outcome": "burned", "embedder": sk.images.Mosaiks(64)}
    first, second = (sk.remote_effect(data, **roles, rsv=rsv).tidy() for rsv in (chips, farms.rsv))
    pd.testing.assert_frame_equal(first, second)
    with pytest.raises(sk.DataError, match="another order"):
        sk.remote_effect(data[::-1], **roles, rsv=chips)


def test_chips_of_one_pixel_on_either_side_of_a_chunks_edge():
    cube = sk.images.cube(ground.labelled(COUNTS[:1], ground.DATES[:1])).chunk(x=10, y=10)
    found = sk.images.chips(cube, ground.points((9, 9), (10, 10), (39, 0)), 1)
    np.testing.assert_array_equal(np.ravel(list(found)), COUNTS[0, [9, 10, 39], [9, 10, 0]])


def test_files_may_come_in_any_collection(write_raster):
    path, table = write_raster("scene.tif", SCENE, **UTM), points([(50, 50)], **UTM)
    for paths in ({path}, pd.Index([path]), pd.Series([str(path)]).unique(), iter([path])):
        np.testing.assert_array_equal(sk.images.chips(paths, table, 3)[0], SCENE[49:52, 49:52])


def test_a_files_layers_are_bands_unless_they_have_dates(tmp_path):
    path, place = ground.write(tmp_path / "ndvi.tif", COUNTS), ground.points((20, 20))
    layers = COUNTS[:, 19:22, 19:22].transpose(1, 2, 0)
    dated = sk.images.cube(path, dates=ground.DATES)
    np.testing.assert_array_equal(sk.images.chips(dated, place, 3)[0][..., 0], np.median(layers, 2))
    for source in (path, dated["ndvi"].drop_vars("time").rename(time="band")):
        np.testing.assert_array_equal(sk.images.chips(source, place, 3)[0], layers)


def test_a_composite_is_the_median_of_each_places_clear_dates():
    cloudy = np.where(COUNTS[::-1] > 3500, np.nan, COUNTS)
    cloudy[:, 20, 20] = cloudy[:, 10, 10] = COUNTS[:, 0, 0]
    cube = sk.images.cube(ground.labelled(cloudy)).chunk(x=11, y=9, time=3)
    places = ground.points((20, 20), (10, 10), since=["2020-01-01", "2020-02-01"])
    found = sk.images.chips(cube, places, 8, start="since")
    with pytest.warns(RuntimeWarning, match="All-NaN"):
        expected = [
            np.nanmedian(cloudy[:, 16:24, 16:24], 0),
            np.nanmedian(cloudy[2:, 6:14, 6:14], 0),
        ]
    np.testing.assert_array_equal(np.squeeze(list(found)), expected)
    assert found.status["valid_share"].tolist() == np.isfinite(expected).mean(axis=(1, 2)).tolist()


@pytest.mark.parametrize("as_cube", [False, True])
def test_a_polygons_chip_can_be_masked_to_it(as_cube, tmp_path):
    path = ground.write(tmp_path / "a.tif", COUNTS)
    source, plots = (
        sk.images.cube(path) if as_cube else path,
        ground.boxes((10, 13, 20, 25), (5.6, 5.9, 7.6, 7.9)),
    )
    plots = plots.to_crs(4326)
    whole, masked = (sk.images.chips(source, plots, 9, mask=mask) for mask in (False, True))
    np.testing.assert_array_equal(whole[0], COUNTS[:, 7:16, 18:27].transpose(1, 2, 0))
    np.testing.assert_array_equal(masked[0][3:6, 2:7], whole[0][3:6, 2:7])
    assert [np.isfinite(chip[:, :, 0]).sum() for chip in masked] == [15, 1]
    assert masked.status["status"].tolist() == ["ok", "ok"]
    with pytest.warns(sk.SurrokitWarning, match=r"1 row \(at 0\) reach beyond"):
        sk.images.chips(source, plots, 3, mask=True)
    with pytest.raises(sk.DataError, match="needs polygons"):
        sk.images.chips(source, ground.points((1, 1)), mask=True)


def test_files_on_the_same_ground_are_bands_or_are_refused(tmp_path):
    place, expected = ground.points((20, 20)), COUNTS[:2, 18:22, 18:22].transpose(1, 2, 0)
    bands = [
        ground.write(tmp_path / f"{name}.tif", COUNTS[k]) for k, name in enumerate(["red", "nir"])
    ]
    np.testing.assert_array_equal(sk.images.chips(bands, place, 4)[0], expected)
    unnamed = [ground.write(tmp_path / f"{name}.tif", COUNTS[k]) for k, name in enumerate("ab")]
    with pytest.raises(sk.DataError, match="nothing tells them apart"):
        sk.images.chips(unnamed, place, 4)


def test_scenes_agree_in_bands_units_and_orientation(tmp_path):
    names, upwards = (
        ["blue", "green", "red", "nir"],
        rasterio.Affine(10, 0, 501_000, 0, 10, 3_399_600),
    )
    encoded = {"scales": [1e-4] * 4, "offsets": [-0.1] * 4, "transform": upwards}
    files = [
        ground.write(tmp_path / "a.tif", COUNTS, names=names, scales=[1e-4] * 4),
        ground.write(tmp_path / "b.tif", COUNTS[::-1, ::-1] + 1000, names=names[::-1], **encoded),
    ]
    first, second = sk.images.chips(files, ground.points((20, 20), (20, 120)), 6)
    np.testing.assert_allclose(
        [first, second], [COUNTS[:, 17:23, 17:23].transpose(1, 2, 0) / 1e4] * 2, atol=1e-6
    )
    fractions = ground.write(tmp_path / "d.tif", COUNTS / 1e4, 0, 100)
    with pytest.raises(sk.DataError, match="different scales"):
        sk.images.chips(
            [ground.write(tmp_path / "e.tif", COUNTS), fractions], ground.points((20, 20))
        )


@pytest.mark.parametrize(("dtype", "code"), [("u2", 0), ("i2", -9999), ("u2", 65535)])
def test_an_undeclared_collar_is_nodata(dtype, code, tmp_path):
    scene = COUNTS[:3].astype(dtype)
    scene[:, :, :20] = code
    with pytest.warns(sk.SurrokitWarning) as caught:
        found = sk.images.chips(
            ground.write(tmp_path / "a.tif", scene), ground.points((9, 9), (9, 20), (9, 30)), 4
        )
    assert f"nodata={code}" in str(caught[0].message)
    assert found.status["valid_share"].tolist() == [0, 0.5, 1]


def test_what_is_read_carries_its_cautions_but_no_names_of_files_or_places(tmp_path):
    scene = COUNTS[:3].astype("i2")
    scene[:, :, :20] = -9999
    places = ground.points((9, 30), (-9, 9)).set_axis(["Ana", "Bo"])
    with pytest.warns(sk.SurrokitWarning, match="village_7.*read as a gap"):
        cube = sk.images.cube(ground.write(tmp_path / "village_7.tif", scene))
    cube.to_netcdf(tmp_path / "cube.nc")
    for source in (cube, cube["band_2"], tmp_path / "cube.nc"):
        with pytest.warns(sk.SurrokitWarning, match="'Bo'") as caught:
            table, chips = sk.images.summaries(source, places), sk.images.chips(source, places, 8)
        with collect(quiet=True) as kept:
            sk.images.Mosaiks(8).fit(chips[:1])
        assert len(caught) == 2  # the fill is no news
        assert [one.code for one in cautions_in(table)] == ["fill-as-gap", "places-without-values"]
        assert [one.code for one in kept] == ["fill-as-gap", "places-without-chips"]
        shared = " ".join([*cautions_in(table), *(one.without_units for one in kept)])
        assert "village_7" not in shared and "Bo" not in shared
