"""Products that others made, against plain rasterio and exactextract."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from exactextract import exact_extract
from exactextract.raster import NumPyRasterSource
from numpy.testing import assert_allclose, assert_array_equal

import surrokit as sk

STATISTICS = ["mean", "stdev", "min", "max", "count"]


@pytest.fixture
def imagery(real_data):
    return real_data / "imagery"


def read(path):
    with rasterio.open(path) as file:
        return file.read(masked=True).astype(float).filled(np.nan), file.bounds, file.crs


def by_hand(plane, bounds, plots):
    source = NumPyRasterSource(np.ma.masked_invalid(plane), *bounds)
    found = exact_extract(source, list(plots[["geometry"]].iterfeatures()), STATISTICS)
    return np.array([[one["properties"].get(name) for name in STATISTICS] for one in found], float)


def test_landsat_through_its_files_and_its_catalogue(imagery):
    folder = imagery / "landsat_c2"
    quality, bounds, crs = read(next(folder.glob("*QA_PIXEL.TIF")))
    clear = quality[0].astype(int) & 31 == 0
    stored = np.vstack([read(path)[0] for path in sorted(folder.glob("*SR_B*.TIF"))])
    expected = np.where(clear, stored * 2.75e-5 - 0.2, np.nan)
    centres = np.random.default_rng(0).uniform(bounds[:2], bounds[2:], (40, 2))
    plots = gpd.GeoDataFrame(geometry=shapely.buffer(shapely.points(centres), 9000), crs=crs)
    for source in (folder, imagery / "stac/catalog.json"):
        cube = sk.images.cube(source, clouds="qa_pixel")
        assert list(cube) == ["blue", "green", "red", "nir08", "swir16", "swir22"]
        assert cube.red.count() == 21_334 and cube.time[0] == np.datetime64("2019-12-01")
        assert_allclose(cube.to_array()[:, 0], expected, atol=1e-6)
        with pytest.warns(sk.SurrokitWarning, match="no clear pixel"):
            found = sk.images.summaries(cube, plots.to_crs(4326), STATISTICS, indices="ndvi")
        ndvi = (expected[3] - expected[2]) / (expected[3] + expected[2])
        for band, plane in (("red", expected[2]), ("ndvi", ndvi)):
            assert_allclose(found.filter(like=band), by_hand(plane, bounds, plots), 1e-5, 1e-6)


def test_sentinel_2_with_its_coarser_mask_and_three_kinds_of_outline(imagery):
    folder = imagery / "s2_scl"
    names = ["B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B09", "B11", "B12"]
    cube = sk.images.cube(folder, names, clouds="scl", scale=1e-4)
    assert list(cube.time.dt.year) == [2017, 2019]
    for k, path in enumerate(sorted(folder.glob("*BOA*"))):
        stored, bounds, crs = read(path)
        classes = read(str(path).replace("BOA", "SCL"))[0].repeat(2, 1).repeat(2, 2)
        expected = np.where(np.isin(classes, [2, 4, 5, 6, 7, 11]), stored / 1e4, np.nan)
        assert_allclose(cube.to_array()[:, k], expected, rtol=1e-6)
        for name in ("dam.geojson", "barbellino.geojson"):
            found = sk.images.summaries(cube, folder / name, STATISTICS, "date")
            plots = gpd.read_file(folder / name)
            assert_allclose(
                found.filter(regex=f"B04.*_{k}"), by_hand(expected[3], bounds, plots), 1e-5
            )
    valley = gpd.read_file(folder / "scalve.kml").to_crs(crs)
    assert not valley.intersects(shapely.box(*bounds)).any()
    with pytest.raises(sk.DataError, match="None of the places"):
        sk.images.summaries(cube, folder / "scalve.kml")


@pytest.mark.slow
def test_modis_with_a_year_for_each_place(imagery):
    folder = imagery / "mato_grosso_modis"
    cube, places = (
        sk.images.cube(folder, dates=folder / "timeline"),
        pd.read_csv(folder / "samples.csv"),
    )
    dates = pd.to_datetime((folder / "timeline").read_text().split())
    found = sk.images.summaries(cube, folder / "samples.csv", start="from", end="to")
    own = (dates.to_numpy() >= pd.to_datetime(places["from"]).to_numpy()[:, None]) & (
        dates.to_numpy() <= pd.to_datetime(places["to"]).to_numpy()[:, None]
    )
    for band in ("blue", "doy", "evi", "mir", "ndvi", "nir", "red"):
        assert_array_equal(cube[band], read(folder / f"{band}.tif")[0])
        with rasterio.open(folder / f"{band}.tif") as file:
            x, y = rasterio.warp.transform("EPSG:4326", file.crs, places.longitude, places.latitude)
            series = np.ma.array(list(file.sample(zip(x, y, strict=True), masked=True)))
        assert_allclose(found[f"{band}_mean"], np.ma.masked_where(~own, series).mean(axis=1))


@pytest.mark.slow
def test_arrays_with_their_own_cloud_mask(imagery):
    folder = imagery / "slovenia_s2"
    ndvi, cloudy = (np.load(folder / f"{name}.npy") for name in ("NDVI", "CLM"))
    west, south, east, north = bounds = gpd.read_file(folder / "bbox.geojson").total_bounds
    grid = {
        "time": json.loads((folder / "timestamps.json").read_text()),
        "y": np.linspace(north, south, 203)[1::2],
        "x": np.linspace(west, east, 201)[1::2],
    }
    dims = ("time", "y", "x", "band")
    source = xr.Dataset({"ndvi": (dims, ndvi), "clm": (dims, cloudy)}, grid)
    cube, plots = (
        sk.images.cube(source, clouds="clm", crs=32633),
        gpd.read_file(folder / "LULC.gpkg"),
    )
    expected = np.where(cloudy, np.nan, ndvi)[..., 0]
    assert_array_equal(cube.ndvi, expected)
    found = sk.images.summaries(cube, folder / "LULC.gpkg", STATISTICS, "date")
    assert found.filter(like="mean").isna().all().sum() == 20
    for k in range(68):
        assert_allclose(
            found.filter(regex=f"_{k}$"), by_hand(expected[k], bounds, plots), 1e-5, 1e-6
        )
