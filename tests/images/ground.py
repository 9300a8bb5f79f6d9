"""Small scenes and places on one patch of ground."""

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
import xarray as xr

CRS, WEST, NORTH = "EPSG:32643", 500_000, 3_400_000
RNG = np.random.default_rng(0)
COUNTS = RNG.integers(1000, 5000, (4, 40, 48), dtype=np.uint16)  # planes, rows, columns
DATES = pd.to_datetime(["2020-01-05", "2020-01-21", "2020-02-06", "2020-03-25"])


def write(path, planes, row=0, column=0, side=10, driver="GTiff", names=None, tags=None, **profile):
    """A raster whose top left corner is that many pixels of 10 m from the ground's."""
    planes = planes[None] if planes.ndim == 2 else planes
    late = {key: profile.pop(key) for key in ("scales", "offsets") if key in profile}
    corner = rasterio.Affine(side, 0, WEST + 10 * column, 0, -side, NORTH - 10 * row)
    profile = {"crs": CRS, "transform": corner, "dtype": planes.dtype} | profile
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", driver, *planes.shape[:0:-1], len(planes), **profile) as file:
        file.write(planes)
        for key, value in (late | ({"descriptions": names} if names else {})).items():
            setattr(file, key, value)
        file.update_tags(**tags or {})
    return path


def labelled(planes, dates=DATES):
    y, x = (
        NORTH - 10 * (np.arange(planes.shape[1]) + 0.5),
        WEST + 10 * (np.arange(planes.shape[2]) + 0.5),
    )
    array = xr.DataArray(planes, {"time": dates, "y": y, "x": x}, ("time", "y", "x"))
    return array.assign_attrs(crs=CRS)


def boxes(*spans, **columns):
    """From (top, bottom, left, right) in pixels."""
    shapes = [
        shapely.box(WEST + 10 * left, NORTH - 10 * bottom, WEST + 10 * right, NORTH - 10 * top)
        for top, bottom, left, right in spans
    ]
    return gpd.GeoDataFrame(columns, geometry=shapes, crs=CRS)


def points(*cells, **columns):
    """The centres of the pixels at (row, column), in degrees."""
    rows, across = np.array(cells).T + 0.5
    found = gpd.GeoSeries.from_xy(WEST + 10 * across, NORTH - 10 * rows, crs=CRS).to_crs(4326)
    return pd.DataFrame({"longitude": found.x, "latitude": found.y, **columns})


def blobs(count, shape, size, seed=0):
    """Irregular plots, some of which reach over the edge."""
    rng = np.random.default_rng(seed)
    centres = rng.uniform(0, shape[::-1], (count, 1, 2))
    spokes = rng.uniform(-size, size, (count, 7, 2)) * (np.arange(7) > 0)[:, None]
    corners = (centres + spokes) * (10, -10) + (WEST, NORTH)
    return gpd.GeoDataFrame(geometry=shapely.convex_hull(shapely.multipoints(corners)), crs=CRS)
