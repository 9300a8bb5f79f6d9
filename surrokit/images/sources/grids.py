"""Pixel grids, which are odc-geo's GeoBoxes: where places and other grids lie on them.

odc-geo comes with an extra, and so is imported only where a grid or a projection is needed.
"""

import threading
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations
from typing import TYPE_CHECKING, Literal

import numpy as np

from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.extras import require
from surrokit.core.types import Floats, Mask

if TYPE_CHECKING:
    from odc.geo import CRS
    from odc.geo.geobox import GeoBox

WGS84 = "EPSG:4326"
APART = "Give each region's files and places by themselves, and join the results."
# In pixels. Coordinates that went through text or single precision agree no better.
_SLACK = 1e-4
# Opening and warping change the warnings filter for a moment, and all threads share that.
WARNINGS_LOCK = threading.Lock()
# The points of a grid, as shares of its sides, that outline it in its own or another projection.
_CORNERS, _LATTICE = (np.indices((n, n)).reshape(2, -1) / (n - 1) for n in (2, 9))

Window = tuple[slice, slice]  # rows and columns
Coarsen = Literal["nearest", "average", "max"]
Flips = tuple[bool, bool]  # whether a file stores its rows, and its columns, in reverse


def read_crs(given: object) -> "CRS":
    """The coordinate system that the user or a file names, in any way that GDAL knows."""
    rasterio, odc = require("rasterio", "geo"), require("odc.geo", "geo")
    try:
        return odc.CRS(rasterio.CRS.from_user_input(given).to_wkt(version="WKT2_2019"))
    except (ValueError, TypeError) as error:
        raise DataError(
            f"crs={given!r} is not a coordinate system. Give one such as 'EPSG:32643'."
        ) from error


def as_crs(crs: "CRS | str | None") -> "CRS":
    return require("odc.geo", "geo").CRS(crs)


def make_grid(shape: tuple[int, int], transform: Sequence[float], crs: "CRS | str") -> "GeoBox":
    """The grid with x = a column + b row + c and y = d column + e row + f at a pixel's top left
    corner, where `transform` is (a, b, c, d, e, f)."""
    from affine import Affine
    from odc.geo.geobox import GeoBox

    return GeoBox(shape, Affine(*transform[:6]), crs)


def flips_of(transform: Sequence[float]) -> Flips:
    """The flips that put north at the top and east to the right. A rotated grid has none."""
    a, b, _, d, e = transform[:5]
    return (False, False) if b or d else (e > 0, a < 0)


def flip(plane: np.ndarray, flips: Flips) -> np.ndarray:
    return plane[:: -1 if flips[0] else 1, :: -1 if flips[1] else 1]


def north_up(grid: "GeoBox") -> "tuple[GeoBox, Flips]":
    flips = flips_of(grid.affine[:6])
    grid = grid.flipy() if flips[0] else grid
    return grid.flipx() if flips[1] else grid, flips


def axes(grid: "GeoBox") -> dict[str, Floats]:
    """The y of each row's centre and the x of each column's, for a grid that is not rotated."""
    a, _, c, _, e, f = grid.affine[:6]
    return {"y": f + e * (np.arange(grid.height) + 0.5), "x": c + a * (np.arange(grid.width) + 0.5)}


def project(
    source: "CRS | str | None", target: "CRS | str | None", x: Floats, y: Floats
) -> tuple[Floats, Floats]:
    """The points in the target's coordinates, with NaN where it cannot show one."""
    if source == target:
        return x, y
    moved = np.array(as_crs(source).transformer(as_crs(target)).transform(x, y))
    x, y = np.where(np.isfinite(moved).all(axis=0), moved, np.nan)
    return x, y


def locate(grid: "GeoBox", x: Floats, y: Floats, crs: "CRS | str | None") -> tuple[Floats, Floats]:
    """The points' columns and rows, with their fractions."""
    x, y = project(crs, grid.crs, x, y)
    if as_crs(grid.crs).geographic:  # scenes may run from 0 to 360 degrees, or cross 180
        middle, _ = grid.pix2wld(grid.width / 2, grid.height / 2)
        x = x + 360 * np.round((middle - x) / 360)
    return grid.wld2pix(x, y)


def holds(grid: "GeoBox", columns: Floats, rows: Floats) -> Mask:
    return (rows >= 0) & (rows < grid.height) & (columns >= 0) & (columns < grid.width)


@lru_cache(2**14)
def extent_of(grid: "GeoBox", other: "GeoBox") -> tuple[float, ...]:
    """The top, bottom, left and right of the other's ground, in this grid's pixels."""
    points = _CORNERS if grid.crs == other.crs else _LATTICE
    x, y = other.pix2wld(points[0] * other.width, points[1] * other.height)
    if as_crs(other.crs).geographic:  # its longitudes stay in one piece
        columns, rows = grid.wld2pix(*project(other.crs, grid.crs, x, y))
    else:
        columns, rows = locate(grid, x, y, other.crs)
    if np.isnan(rows).all():
        return 0, 0, 0, 0
    return tuple(end.reduce(along) for along in (rows, columns) for end in (np.fmin, np.fmax))


def window_of(grid: "GeoBox", other: "GeoBox") -> Window | None:
    """This grid's pixels that touch the other's ground, if any do.

    odc-geo's `compute_reproject_roi` finds none beyond 180 degrees east.
    """
    top, bottom, left, right = extent_of(grid, other)
    # Between the points that were projected, an edge may bulge.
    bulge = 0 if grid.crs == other.crs else 1 + 0.002 * max(bottom - top, right - left)
    rows = _span(max(top - bulge, 0), min(bottom + bulge, grid.height))
    columns = _span(max(left - bulge, 0), min(right + bulge, grid.width))
    return (rows, columns) if rows.start < rows.stop and columns.start < columns.stop else None


def _span(low: float, high: float) -> slice:
    return slice(int(np.floor(low + _SLACK)), int(np.ceil(high - _SLACK)))


def intersect(first: Window, second: Window) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Where two windows overlap, as slices into the first and into the second."""
    into_first, into_second = [], []
    for a, b in zip(first, second, strict=True):
        low = max(a.start, b.start)
        high = max(low, min(a.stop, b.stop))
        into_first.append(slice(low - a.start, high - a.start))
        into_second.append(slice(low - b.start, high - b.start))
    return tuple(into_first), tuple(into_second)


@lru_cache(2**14)
def overlap(first: "GeoBox", second: "GeoBox") -> tuple[float, ...]:
    """The share of each grid that the other covers."""
    shares = []
    for grid, other in ((first, second), (second, first)):
        sides = [span.stop - span.start for span in window_of(grid, other) or (slice(0, 0),)]
        shares.append(float(np.prod(sides) / (grid.height * grid.width)))
    return tuple(shares)


def neighbours(grids: "Sequence[GeoBox]") -> list[tuple[int, int]]:
    """The positions of the pairs of grids whose ground may overlap."""
    if len(grids) < 10:
        return list(combinations(range(len(grids)), 2))
    top, bottom, left, right = np.array([extent_of(grids[0], grid) for grid in grids]).T
    meet = (top[:, None] < bottom) & (left[:, None] < right)
    return list(zip(*np.nonzero(np.triu(meet & meet.T, 1)), strict=True))


def pixel_side(grid: "GeoBox", unit: "GeoBox") -> float:
    """The side of this grid's middle pixel, in the other's pixels."""
    x, y = grid.pix2wld(grid.width / 2 + np.array([0, 0, 1]), grid.height / 2 + np.array([0, 1, 0]))
    corners = np.array(locate(unit, x, y, grid.crs))
    return float(np.sqrt(np.abs(np.linalg.det(np.nan_to_num(corners[:, 1:] - corners[:, :1])))))


def pixel_shift(grid: "GeoBox", other: "GeoBox") -> tuple[int, int] | None:
    """The row and column at which the other grid starts, if the two share their pixels."""
    a, b, c, d, e, f = (~grid.affine @ other.affine)[:6]
    off = np.abs([a - 1, b, c - round(c), d, e - 1, f - round(f)]).max()
    return (round(f), round(c)) if grid.crs == other.crs and off <= _SLACK else None


def common_grid(grids: "Sequence[GeoBox]", resolution: float | None) -> "GeoBox":
    """A grid over all their ground: north up, in the commonest projection, on its finest pixels."""
    distinct = Counter(grids)
    systems = dict.fromkeys(as_crs(grid.crs) for grid in distinct)
    crs = max(systems, key=lambda crs: sum(n for grid, n in distinct.items() if grid.crs == crs))
    native = [grid for grid in distinct if grid.crs == crs]
    finest = min(native, key=lambda grid: (not grid.axis_aligned, float(f"{_sides(grid)[0]:.6g}")))
    width, height = _sides(finest) if resolution is None else (resolution, resolution)
    if resolution is not None and crs.geographic and resolution > 5:
        raise DataError(
            f"resolution={resolution:g} is in the images' own units, which are degrees. For "
            f"{resolution:g} metres, pass about {resolution / 111_320:.2g}."
        )
    west, north = finest.pix2wld(0, 0)
    anchor = make_grid(finest.shape.yx, (width, 0, west, 0, -height, north), crs)
    tops, bottoms, lefts, rights = np.array([extent_of(anchor, grid) for grid in distinct]).T
    if (tops == bottoms).any():
        raise DataError(f"The files lie too far apart for one projection to show them. {APART}")
    rows, columns = _span(tops.min(), bottoms.max()), _span(lefts.min(), rights.max())
    shape = rows.stop - rows.start, columns.stop - columns.start
    return anchor.translate_pix(columns.start, rows.start).crop(shape)


def _sides(grid: "GeoBox") -> tuple[float, float]:
    a, b, _, d, e, _ = grid.affine[:6]
    return float(np.hypot(a, d)), float(np.hypot(b, e))


def resample(values: Floats, source: "GeoBox", target: "GeoBox", coarsen: Coarsen) -> Floats:
    """Move values onto the target grid. Each of its pixels takes the value at its centre, or where
    it spans several pixels, `coarsen` of those with data."""
    from odc.geo.warp import rio_reproject

    if source == target:
        return values
    method = coarsen if pixel_side(target, source) > 1.5 else "nearest"
    out = np.full(target.shape.yx, np.nan, values.dtype)
    upright = source.axis_aligned and target.axis_aligned
    if method == "nearest" and source.crs == target.crs and upright:
        # Picking rows and columns is over ten times as quick as a warp.
        a, _, c, _, e, f = (~source.affine @ target.affine)[:6]
        rows = np.floor(e * (np.arange(target.height) + 0.5) + f + 1e-7).astype(int)
        columns = np.floor(a * (np.arange(target.width) + 0.5) + c + 1e-7).astype(int)
        down = slice(*rows.searchsorted([0, source.height]))
        across = slice(*columns.searchsorted([0, source.width]))
        out[down, across] = values.take(rows[down], axis=0).take(columns[across], axis=1)
        return out
    values = np.ascontiguousarray(values)
    with WARNINGS_LOCK:
        # With odc-geo's XSCALE of 1, GDAL leaves out coarse pixels that reach over the edge.
        return rio_reproject(values, out, source, target, method, np.nan, np.nan, XSCALE=None)
