import json
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pyproj
import pytest
import shapely
import xarray as xr
from exactextract import exact_extract
from numpy.testing import assert_allclose, assert_array_equal

import surrokit as sk
from surrokit.images.places import summaries as module
from tests.images.ground import COUNTS, CRS, DATES, blobs, boxes, labelled, points, write

summaries = sk.images.summaries
CLOUDY = np.where(COUNTS[::-1] > 4000, np.nan, COUNTS)
CLOUDY[:, 0, 1] = COUNTS[:, 0, 1]
PLOTS = blobs(12, (40, 48), 9)


@pytest.fixture(scope="module")
def scene():
    return sk.images.cube(labelled(CLOUDY).rename("red"))


@pytest.mark.parametrize("chunks", [{}, {"x": 7, "y": 11}])
def test_they_equal_exactextracts(chunks, tmp_path):
    path = write(tmp_path / "a.tif", CLOUDY[0], nodata=np.nan)
    statistics = ["mean", "stdev", "min", "max", "sum", "count"]
    expected = exact_extract(str(path), PLOTS, statistics, output="pandas")
    found = summaries(sk.images.cube(path).chunk(chunks), PLOTS, statistics)
    assert list(found) == [f"band_1_{name}" for name in statistics]
    assert_allclose(found, expected[statistics], rtol=1e-6)


def test_a_step_pools_its_clear_pixels(scene, monkeypatch):
    plots = boxes((2, 9, 3, 20), (30, 31, 5, 7), (10, 30, 10, 40))
    statistics = ["mean", "std", "median", "p10", "count"]
    found = summaries(scene.chunk(x=9, time=3), plots, statistics)
    for row, part in enumerate([CLOUDY[:, 2:9, 3:20], CLOUDY[:, 30, 5:7], CLOUDY[:, 10:30, 10:40]]):
        clear = part[~np.isnan(part)]
        tenth = np.quantile(clear, 0.1, method="averaged_inverted_cdf")
        assert_allclose(
            found.iloc[row], [clear.mean(), clear.std(), np.median(clear), tenth, len(clear)]
        )
    monkeypatch.setattr(module, "_HELD_VALUES", 100)
    assert_allclose(summaries(scene, plots, statistics), found)


def test_a_sliver_of_a_pixel_does_not_move_the_median():
    found = summaries(labelled(COUNTS)[0], boxes((0, 1, 0, 1.01)), ["median", "count"])
    assert_allclose(found.iloc[0], [COUNTS[0, 0, 0], 1.01])


def test_each_row_has_its_own_dates(scene):
    days = {
        "since": ["2020-01-05", "2020-01-22", "2019-12-06"],
        "until": ["2020-03-05", "2020-03-22", "2020-02-06"],
    }
    places = points((0, 1), (0, 1), (0, 1), **days)
    a, b, c, d = values = CLOUDY[:, 0, 1]
    assert np.isfinite(values).all()
    found = summaries(scene, places, every="month", start="since", end="until")
    assert list(found) == ["red_mean_0", "red_mean_1"]
    assert_allclose(found, [[(a + b) / 2, c], [c, np.nan], [a, (b + c) / 2]])
    assert_allclose(
        summaries(scene, places, start="since", end="until"),
        [[values[:3].mean()], [c], [values[:3].mean()]],
    )
    for options, expected in [
        ({"every": "date"}, values),
        ({"every": "MS"}, [(a + b) / 2, c, d]),
        ({"every": pd.Timedelta(days=16)}, [a, b, c, np.nan, np.nan, d]),
        ({"every": "2 weeks", "start": DATES[1], "end": "2020-02-17"}, [b, c]),
        ({"start": "2020-02", "end": 2020}, [(c + d) / 2]),
    ]:
        assert_allclose(summaries(scene, places, **options).iloc[0], expected)
    shorter = points((0, 1), (0, 1), until=DATES[[3, 1]])
    assert_allclose(summaries(scene, shorter, every="date", end="until").count(axis=1), [4, 2])
    with pytest.raises(sk.DataError, match=r"32 days apart.*every='month'"):
        summaries(scene, points((0, 1), (0, 1), since=DATES[[0, 2]]), every="date", start="since")


def test_indices_are_taken_pixel_by_pixel():
    red, nir, swir = (labelled(planes / 1e4) for planes in (CLOUDY, COUNTS[::-1], COUNTS[:, ::-1]))
    nir[0, 0, 0] = -0.1
    source = {"B04": red, "nir08": nir, "SWIR2": swir}
    found = summaries(source, boxes((0, 9, 0, 9)), indices=["NDVI", "nbr"])
    for name, other in (("ndvi", red), ("nbr", swir)):
        expected = ((nir - other) / (nir + other)).where(nir > 0)[:, :9, :9].mean()
        assert_allclose(found[f"{name}_mean"], expected)
    own = summaries(source, boxes((0, 9, 0, 9)), indices={"green": ("nir08", "B04")})
    assert own.green_mean[0] == found.ndvi_mean[0]


def test_places_without_values_keep_their_rows(scene, monkeypatch):
    monkeypatch.setattr(module, "_HELD_VALUES", 1)  # so that a batch has no place inside
    places = points((0, 1), (-9, 1), (0, 1), (5, 5), since=[2020, 2020, 2021, 2020]).set_axis(
        list("abcd")
    )
    with pytest.warns(
        sk.SurrokitWarning, match=r"'b'\) outside.*'c'\) with no image.*'d'\) with no clear"
    ):
        found = summaries(
            scene.where(scene.y > scene.y[5]), places, ["mean", "count"], start="since"
        )
    assert found.index.equals(places.index) and list(found.red_count) == [4, 0, 0, 0]
    assert_array_equal(found.red_mean.isna(), [False, True, True, True])


def zipped(plots, folder):
    plots.to_file(folder / "plots.shp")
    with zipfile.ZipFile(folder / "plots.zip", "w") as archive:
        for part in ("shp", "shx", "dbf", "prj"):
            archive.write(folder / f"plots.{part}", f"survey/plots.{part}")
    return folder / "plots.zip"


def earth_engine(plots):
    shapes = [
        {"geodesic": False, **shape.__geo_interface__} for shape in plots.to_crs(4326).geometry
    ]
    return pd.DataFrame({"system:index": plots.index, ".geo": map(json.dumps, shapes)})


def written(frame, method, path, **options):
    getattr(frame, method)(path, **options)
    return path


def in_utf16(plots, folder):
    (folder / "a.json").write_text(plots.to_json(to_wgs84=True), "utf-16")
    return folder / "a.json"


FORMS = {
    "another CRS": lambda plots, _: plots.to_crs(3857),
    "GeoSeries": lambda plots, _: plots.geometry,
    "another column": lambda plots, _: plots.rename_geometry("outline").assign(
        longitude=0, latitude=0
    ),
    "with heights": lambda plots, _: plots.force_3d(200),
    "with stray lines": lambda plots, _: gpd.GeoSeries(
        [shapely.GeometryCollection([p, p.exterior]) for p in plots.geometry], crs=CRS
    ),
    "loaded GeoJSON": lambda plots, _: json.loads(plots.to_json(to_wgs84=True)),
    **{
        end: lambda plots, folder, end=end: written(plots, "to_file", folder / f"a.{end}")
        for end in ("geojson", "shp", "gpkg", "kml")
    },
    "GeoJSON in UTF-16": in_utf16,
    "zipped shapefile": zipped,
    "GeoParquet": lambda plots, folder: written(plots, "to_parquet", folder / "a.parquet"),
    "GeoParquet as a table": lambda plots, folder: sk.read_table(
        written(plots, "to_parquet", folder / "a.parquet")
    ),
    "Earth Engine": lambda plots, _: earth_engine(plots),
    "Earth Engine, Polars": lambda plots, _: pl.from_pandas(earth_engine(plots)),
    "Earth Engine's CSV": lambda plots, folder: written(
        earth_engine(plots.assign(geometry=plots.segmentize(0.05))),
        "to_csv",
        folder / "a.csv",
        index=False,
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_places_gives_the_same(form, scene, tmp_path):
    found = summaries(scene, FORMS[form](PLOTS, tmp_path))
    assert_allclose(found, summaries(scene, PLOTS), rtol=1e-6)


def test_points_in_every_form(scene):
    table = points((0, 1), (39, 47))
    shapes = gpd.GeoSeries.from_xy(table.longitude, table.latitude, crs=4326).to_crs(CRS)
    projected = pd.DataFrame({"east": shapes.x, "north": shapes.y})
    expected = np.nanmean(CLOUDY[:, [0, 39], [1, 47]], axis=0)
    for places, options in [
        (table, {}),
        (shapes, {}),
        (projected, {"longitude": "east", "latitude": "north", "crs": CRS}),
        (pd.DataFrame({"WKT": shapes.to_wkt()}), {"crs": 32643}),
    ]:
        assert_allclose(summaries(scene, places, **options).red_mean, expected)


def test_a_file_of_shapes_is_a_table(tmp_path):
    PLOTS.assign(plot=range(12)).to_file(tmp_path / "a.gpkg", layer="plots")
    assert list(sk.read_table(tmp_path / "a.gpkg")["plot"]) == list(range(12))
    PLOTS[:2].to_file(tmp_path / "a.gpkg", layer="villages")
    with pytest.raises(sk.DataError, match="several layers: 'plots', 'villages'"):
        sk.read_table(tmp_path / "a.gpkg")
    assert len(sk.read_table(tmp_path / "a.gpkg", sheet="villages")) == 2


def test_row_order_and_units_change_nothing_else(scene):
    before, statistics = PLOTS.copy(), ["mean", "std", "median"]
    found = summaries(scene, PLOTS, statistics, "month")
    shuffled = summaries(scene, PLOTS.sample(frac=1, random_state=0), statistics, "month")
    pd.testing.assert_frame_equal(shuffled.sort_index(), found)
    assert_allclose(summaries(scene * 3, PLOTS, statistics, "month"), 3 * found)
    assert PLOTS.equals(before)


def test_bad_input(scene, tmp_path):
    degrees, table = PLOTS.to_crs(4326), points((1, 1), (2, 2), (3, 3))
    swapped = degrees.transform(lambda xy: xy[:, ::-1])
    x, y = PLOTS.total_bounds[:2]
    bow = shapely.Polygon([(x, y), (x + 50, y + 50), (x + 50, y), (x, y + 50)])
    PLOTS.to_file(tmp_path / "a.shp")
    (tmp_path / "a.prj").unlink()
    (tmp_path / "cut.geojson").write_text(degrees.to_json()[:300])
    for places, options, said in [
        (swapped, {}, "seem to be swapped"),
        (swapped.translate(0, 40), {}, "seem to be swapped"),
        (table.set_axis(["latitude", "longitude"], axis=1), {}, "seem to be swapped"),
        (degrees.translate(1, 0), {}, "None of the places.*longitude 76.0"),
        (PLOTS.set_crs(None, allow_override=True), {}, "no CRS.*crs="),
        (tmp_path / "a.shp", {}, r"no CRS.*\.prj"),
        (PLOTS.set_crs(4326, allow_override=True), {}, "seem to be projected"),
        (PLOTS, {"crs": 4326}, "state their own CRS"),
        (
            gpd.GeoSeries([*PLOTS.geometry[:2], bow], crs=CRS),
            {},
            r"1 row \(at 2\).*Self-inter.*make_valid",
        ),
        (gpd.GeoSeries([bow.envelope, None], crs=CRS), {}, r"no shape in 1 row \(at 1\)"),
        (PLOTS.exterior, {}, "are lines"),
        (pd.DataFrame({".geo": ['{"type": "Poly']}), {}, "must hold shapes"),
        (tmp_path / "cut.geojson", {}, "damaged"),
        (tmp_path / "absent.kml", {}, "no such file"),
        (table, {"statistics": "average"}, "statistics must be"),
        (table, {"every": 16}, "every must be"),
        (table, {"every": "5min"}, "every must be"),
        (table, {"start": "surveyed"}, "no column 'surveyed'"),
        (table, {"start": "2020-03-01", "end": "2020-02-01"}, "end comes before start"),
        (table, {"start": "2030"}, "runs from 2020-01-05 to 2020-03-25"),
        (table.assign(day="01/02/2020"), {"start": "day"}, "day or the month"),
        (
            table.assign(day=["2020-01-01", None, "2020-01-01"]),
            {"end": "day"},
            r"missing in 1 row \(at 1\)",
        ),
        (table.assign(day=43831), {"end": "day"}, "must hold dates"),
        (table, {"indices": "ndvi"}, "needs the two bands 'nir', 'red'"),
        (table, {"indices": "greenness"}, "indices must be"),
    ]:
        with pytest.raises(sk.DataError, match=said):
            summaries(scene, places, **options)
    with pytest.raises(sk.DataError, match="need dates"):
        summaries(scene.drop_vars("time"), table, start="2020")


@pytest.mark.parametrize(("west", "seam"), [(0, 0), (-180, 180)])
def test_a_polygon_across_the_seam_of_a_global_grid(west, seam):
    longitudes = west + np.arange(360) + 0.5
    near = np.abs((longitudes - seam + 180) % 360 - 180)
    world = xr.DataArray(np.tile(near, (20, 1)), {"lat": np.arange(20) + 0.5, "lon": longitudes})
    plots = gpd.GeoSeries([shapely.box(seam - 3, 6, seam + 1, 8)], crs=4326)
    for places in (plots, plots.to_crs(3832 if seam else 3857)):
        assert_allclose(summaries(world, places, ["mean", "count"]).iloc[0], [1.25, 8])


def test_the_active_geometry_counts(scene):
    places = PLOTS.assign(geometry=PLOTS.centroid, outline=PLOTS.geometry).set_geometry("outline")
    assert_array_equal(summaries(scene, places), summaries(scene, PLOTS))


def test_days_are_those_of_the_local_calendar(scene):
    day = pd.Timestamp("2020-01-21", tz="Asia/Kolkata")
    places = points((0, 1), day=[day]).rename(columns=str.upper)
    for source in (scene, scene.assign_coords(time=DATES.tz_localize("Asia/Kolkata"))):
        assert summaries(source, places, start="DAY", end="DAY").red_mean[0] == COUNTS[1, 0, 1]
    for every in ("monthly", pd.DateOffset(months=1), pd.offsets.MonthBegin()):
        assert summaries(scene, places, every=every).shape == (1, 3)


def test_a_misspelt_feature_is_not_passed_over(scene, tmp_path):
    (tmp_path / "a.geojson").write_text(PLOTS.to_json().replace('"Feature"', '"feature"', 1))
    with pytest.raises(sk.DataError, match="some have 'feature'"):
        summaries(scene, tmp_path / "a.geojson")


@pytest.mark.parametrize("chunks", [{}, {"x": 7, "y": 11}])
def test_shares_of_classes_equal_exactextracts(chunks, tmp_path, monkeypatch):
    loss = np.where(COUNTS[0] < 4000, 0, COUNTS[1] // 400).astype(np.uint8)  # 0 is "no loss"
    loss[::5] = 255
    path = write(tmp_path / "lossyear.tif", loss, nodata=255)
    monkeypatch.setattr(module, "_HELD_VALUES", 5)
    found = summaries(sk.images.cube(path, ["loss"]).chunk(chunks), PLOTS, ["shares", "count"])
    theirs = exact_extract(str(path), PLOTS, ["unique", "frac"], output="pandas")
    rows = [dict(zip(*pair, strict=True)) for pair in theirs[["unique", "frac"]].to_numpy()]
    expected = pd.DataFrame(rows).fillna(0).sort_index(axis=1)
    assert list(found) == [*(f"loss_share_{code}" for code in expected), "loss_count"]
    assert_allclose(found.iloc[:, :-1], expected, atol=1e-6)


def test_shares_are_zero_for_an_absent_class_and_missing_without_pixels():
    cover = np.ones((4, 40, 48))
    cover[1, :, :5], cover[2], cover[3] = 7, np.nan, 9
    scene, plot = labelled(cover).rename("cover"), boxes((0, 2, 0, 20))
    found = summaries(scene, plot, "shares", "date", end="2020-02-28", long=True)
    assert list(found.filter(like="share")) == ["cover_share_1", "cover_share_7"]
    assert_allclose(found.filter(like="share"), [[1, 0], [0.75, 0.25], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("crs", "longitude", "latitude", "side"),
    [
        ("EPSG:4326", 30, 0, 0.001),
        ("EPSG:4326", 180, 70, 0.001),
        ("EPSG:3857", 10, -60, 100),
        ("EPSG:3031", 0, -90, 50),
        ("EPSG:2263", -74, 40.7, 150),  # in feet
    ],
)
def test_a_buffer_holds_the_pixels_within_that_many_metres(crs, longitude, latitude, side):
    place = gpd.GeoSeries.from_xy([longitude], [latitude], crs=4326).to_crs(crs)
    x, y = (at[0] + side * np.arange(-99.7, 100) for at in (place.x, place.y))
    ground = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    centre = np.full((200, 200), float(longitude)), np.full((200, 200), float(latitude))
    metres = pyproj.Geod(ellps="WGS84").inv(*centre, *ground)[2]
    scene = xr.DataArray(metres, {"y": y, "x": x}, ("y", "x"), "far", {"crs": crs})
    columns = pd.DataFrame({"longitude": [longitude], "latitude": [latitude], "radius": [3000]})
    for places, buffer in ((place, 3000), (columns, "radius")):
        found = summaries(scene, places, ["mean", "count"], buffer=buffer)
        assert_allclose(found.iloc[0], [2000, (metres < 3000).sum()], rtol=0.005)


def test_a_long_table_has_the_wide_ones_values_at_real_dates(scene):
    since = ["2020-01-05", "2019-12-31"]
    places = boxes((0, 5, 0, 5), (9, 12, 9, 12), name=["a", "b"], since=since).set_axis([7, 3])
    before = places.copy()
    wide = summaries(scene, places, every="month", start="since")
    long = summaries(scene, places, every="month", start="since", long=True)
    assert list(long) == ["place", "name", "since", "longitude", "latitude", "date", "red_mean"]
    assert list(long["place"]) == [7] * 3 + [3] * 3 and places.equals(before)
    days = ["2020-01-05", "2020-02-05", "2020-03-05", "2019-12-31", "2020-01-31", "2020-02-29"]
    assert list(long["date"]) == list(pd.to_datetime(days))
    assert_allclose(long["red_mean"], wide.to_numpy().ravel())
    survey = pd.DataFrame({"name": ["b"], "date": pd.to_datetime(["2020-01-31"]), "y": [1]})
    assert long.merge(survey, how="left")["y"].notna().tolist() == [0, 0, 0, 0, 1, 0]
    years = summaries(scene, places.set_index("name"), every="year", long=True)
    assert years[["name", "date"]].astype(str).to_numpy().tolist() == [
        [name, "2020-01-01"] for name in "ab"
    ]


def test_in_a_long_table_places_need_not_share_their_dates(scene):
    places = pl.from_pandas(points((0, 1), (0, 1), since=["2020-01-01", "2020-02-01"]))
    long = summaries(scene, places, every="date", start="since", long=True)
    assert list(long["date"]) == [*DATES, *DATES[2:]]
    assert_allclose(long["red_mean"], CLOUDY[[0, 1, 2, 3, 2, 3], 0, 1])
    steps = summaries(scene, places, every="30 days", start="since", long=True)
    assert steps["date"].dt.strftime("%m-%d").tolist() == [
        "01-01",
        "01-31",
        "03-01",
        "02-01",
        "03-02",
    ]


def test_bad_buffers_classes_and_long_tables(scene):
    place = points((5, 5), radius=[-1])
    grid = {"lat": [89.95, 89.85], "lon": [0.0, 0.1]}
    arctic = xr.DataArray(np.ones((2, 2)), grid, ("lat", "lon"), "ice")
    pole = pd.DataFrame({"longitude": [0], "latitude": [89.95]})
    for source, places, options, words in [
        (scene, place, {"buffer": 0}, "in metres"),
        (scene, place, {"buffer": "radius"}, "in metres"),
        (scene, place, {"buffer": "5 km"}, "no column"),
        (scene, PLOTS, {"buffer": 10}, "single points"),
        (arctic, pole, {"buffer": 20_000}, "cross a pole"),
        (arctic, pole, {"long": True}, "need dates"),
        (scene, place, {"long": "yes"}, "True or False"),
        (scene, place.assign(date=1), {"long": True}, "Rename"),
        (scene / 7, PLOTS, {"statistics": "shares"}, "whole numbers"),
    ]:
        with pytest.raises(sk.DataError, match=words):
            summaries(source, places, **options)


@pytest.mark.slow
def test_a_long_table_goes_straight_into_an_event_study():
    rng = np.random.default_rng(0)
    banned, dates = rng.random((20, 20)) < 0.5, pd.date_range("2018-07-01", periods=4, freq="365D")
    cleared = rng.random((4, 20, 20)) < 0.6 - 0.4 * banned * (np.arange(4) >= 2)[:, None, None]
    scene = labelled(cleared + rng.normal(0, 0.3, cleared.shape), dates).rename("red")
    first = pd.Series(pd.Timestamp("2020-01-01"), range(400)).where(banned.ravel())
    panel = summaries(scene, points(*np.ndindex(20, 20), ban=first), every="year", long=True)
    survey = {"place": range(400), "date": pd.Timestamp("2018-01-01"), "y": cleared[0].ravel() * 1}
    panel = panel.merge(pd.DataFrame(survey), how="left")
    with sk.monitor(warning=print):
        fit = sk.remote_outcome(panel, outcome="y", rsv="red_mean", unit="place", time="date")
        att = fit.event_study(first_treated="ban").tidy().loc["att"]
    assert att.conf_low < -0.4 < att.conf_high < 0
