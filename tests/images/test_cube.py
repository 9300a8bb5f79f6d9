import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine, warp
from rasterio.vrt import WarpedVRT

import surrokit as sk
from tests.images.ground import COUNTS, CRS, DATES, NORTH, WEST, labelled, points, write

cube = sk.images.cube
DECLARED = {"scales": [1e-4], "offsets": [-0.1], "nodata": 0}
GAPPY = np.where(np.arange(48) < 5, 0, COUNTS).astype(np.uint16)
PHYSICAL = np.where(GAPPY, GAPPY * 1e-4 - 0.1, np.nan)
PACKED = {"scale_factor": 1e-4, "add_offset": -0.1, "_FillValue": 0}


def dated_files(folder, pattern="red_{:%Y%m%d}.tif", **options):
    return [
        write(folder / pattern.format(date), plane, **DECLARED | options)
        for date, plane in zip(DATES, GAPPY, strict=True)
    ]


def stack(folder, name="red.tif", **options):
    return write(folder / name, GAPPY, scales=[1e-4] * 4, offsets=[-0.1] * 4, nodata=0, **options)


def table(paths):
    return pd.DataFrame({"path": paths, "band": "red", "date": DATES.strftime("%Y-%m-%d")})


def in_csv(folder):
    table([p.name for p in dated_files(folder, "{:%j}.tif")]).to_csv(folder / "files.csv")
    return folder / "files.csv"


def packed():
    return labelled(GAPPY).rio.write_crs(CRS).assign_attrs(PACKED).to_dataset(name="red")


def saved(path, write_as):
    getattr(packed(), write_as)(path, **({"consolidated": False} if "zarr" in write_as else {}))
    return path


def timeline_file(folder):
    (folder / "timeline").write_text("\n".join(DATES.strftime("%Y-%m-%d")))
    return folder / "timeline"


ROADS = {
    "list": lambda f: cube(dated_files(f)[::-1]),
    "folder": lambda f: cube(dated_files(f)[0].parent),
    "pattern": lambda f: cube(str(dated_files(f)[0].parent / "*.tif")),
    "day of year": lambda f: cube(dated_files(f, "MOD13Q1.061_red_doy{:%Y%j}_aid0001.tif")),
    "a folder a date": lambda f: cube(dated_files(f, "{:%Y-%m-%d}/red.tif")[0].parents[1]),
    "COG": lambda f: cube(dated_files(f, driver="COG")),
    "JPEG 2000": lambda f: cube(
        dated_files(f, "red_{:%F}.jp2", driver="JP2OpenJPEG", quality=100, reversible=True)
    ),
    "table": lambda f: cube(table(dated_files(f, "{:%j}.tif")).sample(frac=1, random_state=0)),
    "table's file": lambda f: cube(in_csv(f)),
    "table of a stack": lambda f: cube(table([stack(f, "a.tif")] * 4)),
    "dates by band": lambda f: cube(
        {"red": dict(zip(DATES, dated_files(f, "{:%j}.tif"), strict=True))}
    ),
    "list with dates": lambda f: cube({"red": dated_files(f, "{:%j}.tif")}, dates=DATES),
    "stack with dates": lambda f: cube({"red": stack(f, "a.tif")}, dates=timeline_file(f)),
    "stack by band": lambda f: cube(stack(f, interleave="band"), dates=DATES),
    "described stack": lambda f: cube(
        stack(f, "a.tif", names=list(DATES.strftime("%Y_%m_%d_red")))
    ),
    "NetCDF": lambda f: cube(saved(f / "a.nc", "to_netcdf")),
    "Zarr": lambda f: cube(saved(f / "a.zarr", "to_zarr")),
    "xarray, packed": lambda f: cube(packed()),
    "xarray, decoded": lambda f: cube(xr.open_dataset(saved(f / "a.nc", "to_netcdf"))),
    "xarray, in any order": lambda f: cube(
        packed()
        .isel(y=slice(None, None, -1), x=slice(None, None, -1), time=[2, 0, 3, 1])
        .transpose("x", "time", "y")
        .chunk(x=7, y=11, time=3)
    ),
    "rioxarray": lambda f: cube({"red": rioxarray.open_rasterio(stack(f))}, dates=DATES),
    "rasterio": lambda f: cube([rasterio.open(path) for path in dated_files(f)]),
    "a cube": lambda f: cube(cube(dated_files(f))),
    "a pickled cube": lambda f: pickle.loads(pickle.dumps(cube(dated_files(f)))),
}


@pytest.mark.parametrize("road", ROADS)
def test_every_road_gives_one_cube(road, tmp_path):
    found = ROADS[road](tmp_path)
    assert list(found) == ["red"] and found.red.dims == ("time", "y", "x")
    assert dask.is_dask_collection(found) and found.rio.crs == CRS
    assert_array_equal(found.time, DATES)
    assert found.rio.transform() == Affine(10, 0, WEST, 0, -10, NORTH)
    assert_allclose(found.red, PHYSICAL, atol=1e-6)


def test_a_saved_cube_opens_as_it_was(tmp_path):
    made = cube(dated_files(tmp_path))
    made.to_netcdf(tmp_path / "cube.nc")
    xr.testing.assert_equal(cube(tmp_path / "cube.nc").red, made.red)


def test_datasets_that_have_no_file(tmp_path):
    path = write(tmp_path / "a.tif", COUNTS[0])
    with rasterio.MemoryFile(path.read_bytes()) as memory, memory.open() as dataset:
        found = cube(dataset)
    assert_array_equal(found.band_1[0], COUNTS[0])
    with rasterio.open(path) as dataset, WarpedVRT(dataset, crs=4326, nodata=0) as warped:
        found, expected = cube(warped), warped.read(1, masked=True)
    assert_array_equal(found.band_1[0], expected.astype(float).filled(np.nan))


def test_bands_are_named_picked_and_matched(tmp_path):
    plain = write(tmp_path / "a.tif", COUNTS)
    assert list(cube(plain)) == ["band_1", "band_2", "band_3", "band_4"]
    assert_array_equal(cube(plain, ["b", "g", "r", "n"]).r[0], COUNTS[2])
    assert_array_equal(cube(plain, {"red": 3}).red[0], COUNTS[2])
    assert_array_equal(cube(pd.DataFrame({"path": [plain], "band": 3})).band_3[0], COUNTS[2])
    names = ["B02", "B03", "B04", "B08"]
    tiles = [
        write(tmp_path / "west.tif", COUNTS[:, :, :20], names=names),
        write(tmp_path / "east.tif", COUNTS[::-1, :, 20:], column=20, names=names[::-1]),
    ]
    assert_array_equal(cube(tiles).to_array()[:, 0], COUNTS)
    assert_array_equal(cube(tiles, ["NIR", "b4"]).to_array()[:, 0], COUNTS[[3, 2]])
    assert_array_equal(cube({"red": tiles}).red[0], COUNTS[2])


def test_each_scene_has_its_own_scale_and_the_user_has_the_last_word(tmp_path):
    old = write(tmp_path / "2021-01-01.tif", COUNTS[0], scales=[1e-4])
    new = write(tmp_path / "2023-01-01.tif", COUNTS[0] + 1000, scales=[1e-4], offsets=[-0.1])
    assert_allclose(cube([old, new]).band_1, [COUNTS[0] * 1e-4] * 2, atol=1e-6)
    assert_array_equal(cube(new, scale=1, offset={"band_1": -1000}).band_1[0], COUNTS[0])
    files = pd.DataFrame({"path": [old, new], "scale": [1.0, 2], "offset": [5.0, -2000]})
    assert_array_equal(cube(files).band_1, [COUNTS[0] + 5, 2 * COUNTS[0]])


def test_modis_divides_by_its_scale_and_tags_count(tmp_path):
    path = write(tmp_path / "MOD13Q1.A2020033.NDVI.tif", COUNTS[0].astype("i2"), scales=[1e4])
    assert_allclose(cube(path).NDVI.sel(time="2020-02-02"), COUNTS[0] / 1e4, rtol=1e-6)
    tagged = write(tmp_path / "a.tif", GAPPY[0], tags=PACKED)
    assert_allclose(cube(tagged).band_1[0], PHYSICAL[0], atol=1e-6)


@pytest.mark.parametrize("dtype", ["int32", "float64"])
def test_no_bit_is_lost(dtype, tmp_path):
    deep = (COUNTS[0].astype(np.int64) + 2**26).astype(dtype)
    assert_array_equal(cube(write(tmp_path / "a.tif", deep)).band_1[0], deep)


def test_resolutions_and_orientations_come_onto_the_finest_grid(tmp_path):
    south_up = Affine(10, 0, WEST, 0, 10, NORTH - 400)
    classes = COUNTS[1, ::2, ::2] % 7 * 10
    found = cube(
        {
            "swir": write(tmp_path / "a.tif", COUNTS[0, ::2, ::2], side=20),
            "red": write(tmp_path / "b.tif", COUNTS[2, ::-1], transform=south_up),
            "nir": write(
                tmp_path / "c.tif", COUNTS[3].T, transform=Affine(0, 10, WEST, -10, 0, NORTH)
            ),
            "kind": write(tmp_path / "d.tif", classes.astype("u1"), side=20),
        }
    )
    assert_array_equal(found.swir[0], COUNTS[0, ::2, ::2].repeat(2, 0).repeat(2, 1))
    assert_array_equal([found.red[0], found.nir[0]], COUNTS[2:])
    coarse = cube(
        {band: tmp_path / f"{name}.tif" for band, name in (("red", "b"), ("kind", "d"))},
        resolution=40,
    )
    assert_allclose(coarse.red[0], COUNTS[2].reshape(10, 4, 12, 4).mean(axis=(1, 3)))
    assert_array_equal(coarse.kind[0], classes[1::2, 1::2])


def test_another_projection_is_warped_as_rasterio_does(tmp_path):
    (x,), (y,) = warp.transform(CRS, "EPSG:32644", [WEST], [NORTH])
    other = {"crs": "EPSG:32644", "transform": Affine(10, 0, x, 0, -10, y)}
    files = {
        "a": write(tmp_path / "a.tif", COUNTS[0]),
        "b": write(tmp_path / "b.tif", COUNTS[1], **other),
    }
    found = cube(files)
    expected = np.full(found.b.shape[1:], np.nan)
    with rasterio.open(files["b"]) as file:
        target = {"dst_crs": CRS, "dst_transform": found.rio.transform(), "dst_nodata": np.nan}
        warp.reproject(rasterio.band(file, 1), expected, **target)
    assert_array_equal(found.b[0], expected)
    assert found.a.count() == COUNTS[0].size and abs(found.b.count() - COUNTS[1].size) < 20


def test_tiles_are_joined_within_their_band_and_date(tmp_path):
    for k, (band, date) in enumerate(
        [(b, d) for b in ("B04", "B08") for d in ("20200105", "20200121")]
    ):
        write(tmp_path / f"{date}T100000_west_{band}.tif", COUNTS[k, :, :30])
        if k < 3:
            write(tmp_path / f"{date}T100015_east_{band}.tif", COUNTS[k, :, 25:], column=25)
    expected = COUNTS.astype(float)
    expected[3, :, 30:] = np.nan
    assert_array_equal(cube(tmp_path).to_array(), expected.reshape(2, 2, 40, 48))


def test_a_band_without_dates_stands_at_every_date(tmp_path):
    found = cube({"red": dated_files(tmp_path), "height": write(tmp_path / "dem.tif", COUNTS[0])})
    assert_array_equal(found.height, [COUNTS[0]] * 4)


@pytest.mark.parametrize(
    ("code", "dtype"),
    [
        (-9999, "f4"),
        (np.finfo("f4").min, "f4"),
        (-32768, "i2"),
        (65535, "u2"),
        (-1e10, "f4"),
        (-8888, "f4"),
    ],
)
def test_an_undeclared_fill_is_named_and_is_a_gap(code, dtype, tmp_path):
    values = (COUNTS[0] / (1e4 if dtype == "f4" else 1)).astype(dtype)
    values[:, :9] = code
    path = write(tmp_path / "a.tif", values)
    with pytest.warns(sk.SurrokitWarning, match=r"holds the value .* nodata=") as caught:
        guessed = cube(path).band_1[0]
    assert_array_equal(guessed.isnull(), values == code)
    suggested = float(str(caught[0].message).split("nodata=")[1].split(")")[0])
    assert_array_equal(cube(path, nodata=suggested).band_1[0], guessed)
    assert_array_equal(cube(path, nodata=False).band_1[0], values)


def test_a_fill_that_the_first_look_missed_is_refused_when_it_is_read(tmp_path):
    values = np.random.default_rng(0).random((600, 600), "f4")
    values[150, 150] = -9999
    found = cube(write(tmp_path / "a.tif", values, nodata=np.nan))
    with pytest.raises(sk.DataError, match="nodata=-9999"):
        found.compute()


def test_real_zeros_and_extremes_pass_quietly(tmp_path):
    rng, land = np.random.default_rng(0), np.arange(48) >= 20
    for name, values in {
        "lights": (land * rng.integers(3, 64, (40, 48))).astype("f4"),
        "people": (land * rng.lognormal(6, 2, (40, 48))).astype("f4"),
        "share": (land * rng.beta(0.5, 2, (40, 48))).astype("f4"),
        "depth": rng.integers(-9999, -9000, (40, 48)).astype("i2"),
        "switch": np.tile(land * 65535, (40, 1)).astype("u2"),
    }.items():
        assert_array_equal(cube(write(tmp_path / f"{name}.tif", values)).band_1[0], values)


@pytest.mark.parametrize("other", [COUNTS[1] / 1e4, (COUNTS[1] // 20).astype("u1")])
def test_scenes_on_different_scales_are_refused(other, tmp_path):
    files = [
        write(tmp_path / "2020-01-01.tif", COUNTS[0]),
        write(tmp_path / "2020-02-01.tif", other),
    ]
    with pytest.raises(sk.DataError, match=r"different scales.*scale=1"):
        cube(files)
    assert_array_equal(cube(files, scale=1).band_1[1], other)


def test_a_vrt_whose_file_is_gone_is_no_gap(tmp_path):
    rasterio.shutil.copy(
        write(tmp_path / "a.tif", COUNTS, nodata=0), tmp_path / "a.vrt", driver="VRT"
    )
    assert_array_equal(cube(tmp_path / "a.vrt").to_array()[:, 0], COUNTS)
    (tmp_path / "a.tif").unlink()
    with pytest.raises(sk.DataError, match="Cannot read the raster"):
        cube(tmp_path / "a.vrt").compute()


def test_degrees_from_0_to_360_need_no_crs():
    grid = {
        "lat": np.arange(-10, 10.0, dtype="f4") / 10,
        "lon": 300 + np.arange(30, dtype="f4") / 10,
    }
    source = xr.Dataset({"rain": (("lat", "lon"), COUNTS[0, :20, :30])}, grid)
    place = pd.DataFrame({"longitude": [-59.5], "latitude": [-0.8]})
    assert sk.images.summaries(source, place).rain_mean[0] == COUNTS[0, 2, 5]


def test_bad_input(tmp_path):
    one, two = write(tmp_path / "one.tif", COUNTS[0]), write(tmp_path / "two.tif", COUNTS[1])
    many, bare = stack(tmp_path, "many.tif"), write(tmp_path / "bare.tif", COUNTS[0], crs=None)
    (tmp_path / "empty").mkdir()
    (tmp_path / "empty/scene.tar").touch()
    (tmp_path / "text.nc").write_text("no")
    for source, options, said in [
        ([one, two], {}, "nothing tells them apart"),
        ({"red": [one, two]}, {}, "nothing tells them apart"),
        ({"red": many, "nir": dated_files(tmp_path, "{:%F}.tif")}, {}, "cannot be matched.*dates="),
        ({"red": many}, {"dates": DATES[:3]}, "3 dates, and a band has 4"),
        ({"red": many}, {"dates": ["01/02/2020", "02/02/2020"]}, "day or the month"),
        (table([many] * 4)[::-1], {}, "not in the order of their dates"),
        (table([many] * 4)[:2], {}, "listed 2 times and has 4"),
        (table([many] * 4).drop(columns="path"), {}, "no column 'path'"),
        (many, {"bands": ["red", "nir"]}, "give 4 names"),
        (one, {"scale": "big"}, "scale must be a number"),
        (one, {"scale": {"red": 2}}, "no band 'red'"),
        (one, {"nodata": "none"}, "nodata must be"),
        (one, {"resolution": 0}, "resolution must be"),
        (one, {"resolution": 1e-4}, "chunks in a cube"),
        (bare, {}, "no CRS.*crs="),
        (bare, {"crs": "Mars"}, "not a coordinate system"),
        (labelled(COUNTS).drop_attrs(), {}, "no CRS.*crs="),
        (labelled(COUNTS).isel(x=[0, 1, 5]), {}, "evenly spaced"),
        (labelled(COUNTS).drop_vars("x"), {}, "evenly spaced"),
        (labelled(COUNTS).rename(x="across"), {}, "Rename them"),
        (COUNTS, {}, "does not say where it lies"),
        ([], {}, "empty list"),
        (7, {}, "got a int"),
        (tmp_path / "empty", {}, "Unpack"),
        (tmp_path / "*.jp2", {}, "No file matches"),
        (tmp_path / "absent.tif", {}, "Cannot read the raster"),
        (tmp_path / "text.nc", {}, "Cannot read"),
    ]:
        with pytest.raises(sk.DataError, match=said):
            cube(source, **options)
    assert sk.images.summaries(cube(bare, crs=CRS), points((3, 4))).iloc[0, 0] == COUNTS[0, 3, 4]


@pytest.mark.parametrize(("code", "divisor"), [(0, 1), (0, 1e4), (-1, 1e4), (6.5535, 1e4)])
def test_a_value_that_may_be_a_fill_is_refused_until_it_is_declared(code, divisor, tmp_path):
    values = np.where(np.arange(48) < 9, code, COUNTS[0] / divisor).astype("f4")
    path = write(tmp_path / "a.tif", values)
    with pytest.raises(sk.DataError, match=r"looks like a fill.*nodata=False"):
        cube(path)
    assert cube(path, nodata=code).band_1.count() == 40 * 39
    assert_array_equal(cube(path, nodata=False).band_1[0], values)


def test_a_black_collar_is_a_gap_also_with_a_file_for_each_band(tmp_path):
    files = {band: write(tmp_path / f"{band}.tif", GAPPY[k]) for k, band in enumerate("rgb")}
    with pytest.warns(sk.SurrokitWarning, match="value 0.*read as a gap"):
        assert_array_equal(cube(files).to_array()[:, 0].isnull(), GAPPY[:3] == 0)


def test_days_of_burning_and_dry_days_pass_quietly(tmp_path):
    burned = (GAPPY[0] > 0) * (280 + COUNTS[0] % 40)
    assert_array_equal(cube(write(tmp_path / "burn.tif", burned)).band_1[0], burned)
    days = [write(tmp_path / f"2020-01-0{k}.tif", COUNTS[k] / mm) for k, mm in ((1, 1e6), (2, 100))]
    assert cube(days).sizes["time"] == 2


def test_a_scale_that_outlived_the_users_arithmetic_is_not_applied_again(tmp_path):
    path = write(tmp_path / "a.tif", COUNTS[:3], scales=[1e-4, 1e-4, 0.02])
    opened = rioxarray.open_rasterio(path, masked=True)
    red, nir = opened.sel(band=1, drop=True), opened.sel(band=2, drop=True)
    ndvi = ((nir - red) / (nir + red)).assign_attrs(opened.attrs)
    assert_allclose(cube(ndvi).band_1[0], ndvi)
    assert_allclose(cube(opened.sel(band=3)).band_1[0], COUNTS[2] * 0.02, 1e-6)
    assert_allclose(cube(opened.assign_coords(band=[0, 1, 2])).band_3[0], COUNTS[2] * 0.02, 1e-6)
    assert_allclose(cube(opened.to_dataset("band")).band_3[0], COUNTS[2] * 0.02, 1e-6)


def test_part_of_a_scale_leaves_the_rest_as_declared(tmp_path):
    path = write(tmp_path / "a.tif", GAPPY[0], **DECLARED)
    for said in ({"scale": 1e-4}, {"offset": -0.1}, {"nodata": 7}):
        assert_allclose(
            cube(pd.DataFrame({"path": [path], **said})).band_1[0], PHYSICAL[0], atol=1e-6
        )


@pytest.mark.parametrize(
    ("names", "bands", "dates"),
    [
        (["red_cloud_free_20200105", "nir_cloud_free_20200105"], ["red", "nir"], ["2020-01-05"]),
        (
            ["precip_2020-01-01", "tmax_2020-01-15"],
            ["precip", "tmax"],
            ["2020-01-01", "2020-01-15"],
        ),
        (["day/20200105", "night/20200105"], ["day", "night"], ["2020-01-05"]),
        (["S2A_20200105", "S2B_20200110"], ["band_1"], ["2020-01-05", "2020-01-10"]),
        (["ndvi_2019_9", "ndvi_2019_10"], ["ndvi"], ["2019-09-01", "2019-10-01"]),
        (["chirps-v2.0.2020.01", "chirps-v2.0.2020.02"], ["band_1"], ["2020-01-01", "2020-02-01"]),
        (["ndvi_2019", "ndvi_2020"], ["ndvi"], ["2019-01-01", "2020-01-01"]),
        (
            ["MCD43A4.A2020005.h12v10_B01", "MCD43A4.A2020005.h12v10_B04"],
            ["red", "green"],
            ["2020-01-05"],
        ),
        (
            ["HLS.L30.T43REQ.2020005T052301.v2.0.B05", "HLS.S30.T43REQ.2020007T052301.v2.0.B8A"],
            ["nir08"],
            ["2020-01-05", "2020-01-07"],
        ),
    ],
)
def test_what_file_names_say(names, bands, dates, tmp_path):
    found = cube([write(tmp_path / f"{name}.tif", COUNTS[0]) for name in names], scale=2)
    assert list(found) == bands and list(found.time) == list(pd.to_datetime(dates))
    assert (found.max().to_array() == 2 * COUNTS[0].max()).all()


@pytest.mark.parametrize(
    "names", [["15-06-2020", "15-06-2021"], ["Nov_2019", "Mar_2020"], ["2010-11", "2011-12"]]
)
def test_a_date_that_is_half_understood_is_not_used(names, tmp_path):
    with pytest.raises(sk.DataError, match="nothing tells them apart"):
        cube([write(tmp_path / f"ndvi_{name}.tif", COUNTS[0]) for name in names])


def test_as_many_dates_as_bands_go_to_the_files(tmp_path):
    files = [write(tmp_path / f"{name}.tif", COUNTS + k) for k, name in enumerate("abcd")]
    assert_array_equal(cube(files, dates=DATES).band_2, COUNTS[1] + np.arange(4)[:, None, None])
    stacked = write(tmp_path / "e.tif", COUNTS, names=[f"NDVI_{k}" for k in range(4)])
    assert_array_equal(cube({"ndvi": stacked}, dates=DATES).ndvi, COUNTS)
    with pytest.raises(sk.DataError, match="dates has 4 dates"):
        cube(write(tmp_path / "f.tif", COUNTS, names=["B2", "B3", "B4", "B8"]), dates=DATES)


def test_netcdfs_conventions(tmp_path):
    source = labelled(COUNTS).assign_attrs(valid_max=4000).rename(x="xdim", y="ydim")
    months = xr.Variable("time", [0.5, 1.5, 2.5, 3.5], {"units": "months since 2020-01-01"})
    source.assign_coords(time=months).to_dataset(name="rain").to_netcdf(tmp_path / "a.nc")
    found = cube(tmp_path / "a.nc")
    assert list(found.time.dt.month) == [1, 2, 3, 4]
    assert_array_equal(found.rain.isnull(), COUNTS > 4000)
    model = xr.date_range("2021-02-28", periods=4, calendar="360_day", use_cftime=True)
    assert list(cube(labelled(COUNTS, model)).time.dt.month) == [2, 2, 2, 3]
    with pytest.raises(sk.DataError, match="empty along 'y'"):
        cube(found.sel(y=slice(0, NORTH)))
