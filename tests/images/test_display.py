"""Places and imagery land where they belong on a web map."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import surrokit as sk
from surrokit.images import display
from surrokit.images.display import Backdrop, Frame, Outlines, in_box, to_world
from tests.images.ground import COUNTS, DATES, blobs, boxes, labelled, points

EQUATOR = 2 * np.pi * 6_378_137


def read(places):
    return Outlines.read(places, "longitude", "latitude", None)


def under(picture, centres):
    """The picture's pixels at these points of the world."""
    columns, rows = ((centres - picture.frame[:2]) / picture.frame.pixel).astype(int).T
    return picture.pixels[rows, columns]


@pytest.mark.parametrize("crs", ["EPSG:32643", "EPSG:4326", "ESRI:54008"])
def test_outlines_are_those_that_geopandas_projects(crs):
    places = blobs(5, (40, 48), 6)
    ring = places.geometry[0].buffer(30) - places.geometry[0]
    places.geometry = [ring, shapely.union_all(places.centroid[:2]), *places.geometry[2:]]
    outlines = read(places.to_crs(crs))
    for k, shape in enumerate(places.to_crs(3857).geometry):
        metres = (np.vstack(outlines.rings(k)) - 0.5) * (EQUATOR, -EQUATOR)
        np.testing.assert_allclose(metres, shapely.get_coordinates(shape), rtol=0, atol=0.01)
    assert [len(outlines.rings(k)) for k in range(3)] == [2, 2, 1]


def test_places_on_both_sides_of_180_degrees_stay_together_over_their_imagery():
    x, y = 800_000 + 1000 * np.arange(40.0), 8_150_000 - 1000 * np.arange(10.0)
    scene = xr.DataArray(np.tile(x, (10, 1)), {"y": y, "x": x}, ("y", "x"), "east")
    places = gpd.GeoSeries.from_xy(x[[5, 35]], y[[5, 5]], crs=32760).buffer(900)
    outlines = read(places)
    assert outlines.longitude[0] > 179 and outlines.longitude[1] < -179
    assert np.ptp(outlines.extent[0]) < 0.001
    assert in_box(outlines.longitude, outlines.latitude, [180, 181], [-20, 0]).tolist() == [0, 1]
    backdrop = Backdrop(scene.assign_attrs(crs="EPSG:32760"), outlines.places)
    picture = backdrop.picture(Frame.around(*outlines.extent, 200, 100), "east")
    west, east = under(picture, outlines.centres)
    assert west[0] < 128 < east[0] and west[3] == east[3] == 255


def test_places_that_cannot_be_drawn_are_named():
    outlines = read(pd.DataFrame({"longitude": [1, None, 3], "latitude": [1, 2, 89]}, [*"abc"]))
    assert outlines.drawn.tolist() == [True, False, False]
    assert "'b'" in outlines.notes[0] and "pole" in outlines.notes[1]
    with pytest.raises(sk.DataError, match="No place can be drawn"):
        read(pd.DataFrame({"longitude": [1.0], "latitude": [89.0]}))


@pytest.mark.parametrize("crs", [None, "ESRI:54008", "EPSG:4326"])
def test_each_place_lies_over_its_own_pixel(crs):
    bands = dict(zip(("blue", "green", "red"), COUNTS[:3, None] // 20, strict=True))
    cube = sk.images.cube(
        xr.Dataset({name: labelled(b.astype("u1"), DATES[:1]) for name, b in bands.items()})
    )
    if crs:  # sheared, or stretched
        moved = {
            name: band.rio.reproject(crs).assign_attrs(band.attrs) for name, band in cube.items()
        }
        cube = sk.images.cube(xr.Dataset(moved))
    at = cube.isel(x=slice(15, 30, 3), y=slice(12, 27, 3), time=0)
    outlines = read(gpd.GeoSeries.from_xy(at.x, at.y, crs=cube.rio.crs))
    frame = Frame.around(*outlines.extent, 300, 200)
    backdrop = Backdrop(cube, outlines.places)
    seen = under(backdrop.picture(frame, "True colour"), outlines.centres)[:, :3]
    low, high = backdrop.ranges["True colour"] if crs else (0, 255)  # 8 bits are not stretched
    values = np.array([np.diag(at[name]) for name in ("red", "green", "blue")]).T
    np.testing.assert_allclose(
        seen, np.clip(255 * (values - low) / (high - low), 0, 255), atol=0.51
    )


def test_a_composite_is_the_median_of_clear_dates_and_says_when_it_takes_fewer(monkeypatch):
    values = COUNTS.astype(float)
    values[0, 10, 10], values[:, 20, 20] = np.nan, np.nan
    outlines = read(points((10, 10), (30, 40), (20, 20)))
    backdrop = Backdrop(labelled(values).rename("rain"), outlines.places)
    frame = Frame.around(*outlines.extent, 200, 200).enlarge(1.5)
    cases = {"": [np.median(values[1:, 10, 10]), np.median(values[:, 30, 40])]}
    for date, expected in (cases | {"2020-01-21": values[1, [10, 30], [10, 40]]}).items():
        seen = under(backdrop.picture(frame, "rain", date), outlines.centres)
        low, high = backdrop.ranges["rain"]
        grey = np.clip(255 * (np.array(expected) - low) / (high - low), 0, 255)
        np.testing.assert_allclose(seen[:2, 0], grey, atol=0.51)
        assert seen[:, 3].tolist() == [255, 255, 0]
    monkeypatch.setattr(display, "_MOST_READ", 2 * 40 * 48)
    assert "2 of the 4 dates" in backdrop.picture(frame, "rain").caption


def test_a_large_scene_is_thinned_in_place_across_its_chunks():
    east = np.broadcast_to(np.arange(900.0), (1, 700, 900))
    cube = sk.images.cube(labelled(east, DATES[:1]).rename("east")).chunk(x=250, y=130)
    outlines = read(points((50, 100), (350, 450), (650, 800)))
    backdrop = Backdrop(cube, outlines.places)
    picture = backdrop.picture(Frame.around(*outlines.extent, 100, 100).enlarge(1.4), "east")
    low, high = backdrop.ranges["east"]
    found = low + under(picture, outlines.centres)[:, 0] / 255 * (high - low)
    np.testing.assert_allclose(found, [100, 450, 800], atol=1.5 / backdrop.pixel(picture.frame))


def test_a_series_is_the_plots_mean_on_each_date():
    red, nir = COUNTS.astype(float), COUNTS[::-1] + 900.0
    cube = xr.Dataset({"red": labelled(red), "nir": labelled(nir)})
    backdrop = Backdrop(cube, read(boxes((0, 1, 0, 1), (4, 8, 10, 13))).places)
    assert [*backdrop.looks] == ["NDVI", "red", "nir"]
    for look, values in (("red", red), ("NDVI", (nir - red) / (nir + red))):
        series = backdrop.series(1, look)
        assert [*series] == [look] and series.index.tolist() == DATES.tolist()
        np.testing.assert_allclose(series[look], values[:, 4:8, 10:13].mean(axis=(1, 2)), 1e-5)


def test_a_view_of_the_whole_world_still_shows_the_imagery():
    grid = {"lat": np.arange(79.0, -80, -2), "lon": np.arange(1.0, 360, 2)}
    east = xr.DataArray(np.tile(grid["lon"], (80, 1)), grid, ("lat", "lon"), "east")
    longitude = np.array([-150.0, -30, 30, 150])
    outlines = read(pd.DataFrame({"longitude": longitude, "latitude": 10.0}))
    backdrop = Backdrop(east, outlines.places)
    picture = backdrop.picture(Frame(-0.25, 0.1, 1.25, 0.9, 600), "east")
    low, high = backdrop.ranges["east"]
    grey = under(picture, np.column_stack(to_world(longitude, np.full(4, 10))))[:, 0]
    np.testing.assert_allclose(low + grey / 255 * (high - low), longitude % 360, atol=3)
