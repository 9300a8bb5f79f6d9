"""Pixel grids: where each pixel lies on the ground, and moving values from one grid to another."""

import threading
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import numpy as np

from surrokit.core.distances import kilometres
from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.extras import require
from surrokit.core.types import Floats

WGS84 = "EPSG:4326"
# In pixels. Coordinates that went through text or single precision agree no better.
_SLACK = 1e-4
# Opening and warping change the warnings filter for a moment, and all threads share that.
WARNINGS_LOCK = threading.Lock()

Window = tuple[range, range]  # rows and columns
Flips = tuple[bool, bool]  # whether a file stores its rows, and its columns, in reverse


def crs_text(given: object) -> str:
    """Any way to name a coordinate system, as text that PROJ reads."""
    crs = require("rasterio.crs", "geo")
    try:
        return crs.CRS.from_user_input(given).to_wkt(version="WKT2_2019")
    except (ValueError, TypeError) as error:
        raise DataError(
            f"crs={given!r} is not a coordinate system. Give one such as 'EPSG:32643'."
        ) from error


@cache
def same_crs(first: str, second: str) -> bool:
    from rasterio.crs import CRS

    return first == second or CRS.from_user_input(first) == CRS.from_user_input(second)


@cache
def in_degrees(crs: str) -> bool:
    from rasterio.crs import CRS

    return CRS.from_user_input(crs).is_geographic


def project(source: str, target: str, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """NaN where the target cannot show a point."""
    from rasterio import _err, warp

    if same_crs(source, target) or not len(x):
        return x, y
    try:
        moved = np.array(warp.transform(source, target, x, y))
    except _err.CPLE_BaseError:
        # One point beyond a projection's domain fails the whole call, so find it by halving.
        if len(x) == 1:
            return np.array([np.nan]), np.array([np.nan])
        half = len(x) // 2
        parts = [project(source, target, x[s], y[s]) for s in (slice(half), slice(half, None))]
        moved = np.hstack([np.array(part) for part in parts])
    moved[~np.isfinite(moved)] = np.nan
    return moved[0], moved[1]


@dataclass(frozen=True)
class Grid:
    """`transform` is (a, b, c, d, e, f), with x = a column + b row + c and y = d column + e row + f
    at a pixel's top left corner."""

    crs: str
    transform: tuple[float, ...]
    shape: tuple[int, int]

    @cached_property
    def matrix(self) -> Floats:
        return np.reshape([*self.transform, 0, 0, 1], (3, 3))

    @property
    def is_rotated(self) -> bool:
        return bool(self.transform[1] or self.transform[3])

    def north_up(self) -> tuple[Self, Flips]:
        """The same ground with north at the top and east to the right."""
        a, b, c, d, e, f = self.transform
        flips = e > 0 and not self.is_rotated, a < 0 and not self.is_rotated
        if flips[0]:
            e, f = -e, f + e * self.shape[0]
        if flips[1]:
            a, c = -a, c + a * self.shape[1]
        return type(self)(self.crs, (a, b, c, d, e, f), self.shape), flips

    def part(self, window: Window) -> Self:
        (rows, columns), (a, b, c, d, e, f) = window, self.transform
        west, north = c + a * columns.start + b * rows.start, f + d * columns.start + e * rows.start
        return type(self)(self.crs, (a, b, west, d, e, north), (len(rows), len(columns)))

    def ground(self, rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
        a, b, c, d, e, f = self.transform
        return a * columns + b * rows + c, d * columns + e * rows + f

    def centres(self) -> tuple[Floats, Floats]:
        """The y of each row and the x of each column, for a grid that is not rotated."""
        a, _, c, _, e, f = self.transform
        return f + e * (np.arange(self.shape[0]) + 0.5), c + a * (np.arange(self.shape[1]) + 0.5)

    def locate(self, x: Floats, y: Floats, crs: str) -> tuple[Floats, Floats]:
        """Rows and columns, with their fractions."""
        x, y = project(crs, self.crs, x, y)
        if in_degrees(self.crs):  # scenes may run from 0 to 360 degrees, or cross 180
            middle = (self.matrix @ (self.shape[1] / 2, self.shape[0] / 2, 1))[0]
            x = x + 360 * np.round((middle - x) / 360)
        return self.pixels(x, y)

    def pixels(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        columns, rows, _ = np.linalg.inv(self.matrix) @ np.array([x, y, np.ones_like(x)])
        return rows, columns

    def holds(self, rows: Floats, columns: Floats) -> np.ndarray:
        return (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])

    def extent_of(self, other: "Grid") -> tuple[float, float, float, float]:
        """The top, bottom, left and right of the other's ground, in this grid's pixels."""
        rows: Floats
        columns: Floats
        steps = np.linspace(0, 1, 2 if same_crs(self.crs, other.crs) else 9)
        rows, columns = np.meshgrid(steps * other.shape[0], steps * other.shape[1])
        x, y = project(other.crs, self.crs, *other.ground(rows.ravel(), columns.ravel()))
        if in_degrees(self.crs) and not in_degrees(other.crs):
            rows, columns = self.locate(x, y, self.crs)
        else:
            rows, columns = self.pixels(x, y)
        if np.isnan(rows).all():
            return 0, 0, 0, 0
        top, bottom, left, right = (
            float(end(along)) for along in (rows, columns) for end in (np.nanmin, np.nanmax)
        )
        return top, bottom, left, right

    def window_of(self, other: "Grid") -> Window:
        """This grid's pixels that touch the other's ground. It may be empty."""
        top, bottom, left, right = self.extent_of(other)
        # Between the points that were projected, an edge may bulge.
        bulge = 0 if same_crs(self.crs, other.crs) else 1 + 0.002 * max(bottom - top, right - left)
        return (
            clipped(_spanning(top - bulge, bottom + bulge), self.shape[0]),
            clipped(_spanning(left - bulge, right + bulge), self.shape[1]),
        )

    def share_under(self, other: "Grid") -> float:
        """The share of this grid that the other covers."""
        rows, columns = self.window_of(other)
        return len(rows) * len(columns) / (self.shape[0] * self.shape[1])

    def pixel_side(self, unit: "Grid") -> float:
        """The side of this grid's middle pixel, in the other's pixels."""
        rows = self.shape[0] / 2 + np.array([0.0, 1, 0])
        columns = self.shape[1] / 2 + np.array([0.0, 0, 1])
        corners = np.array(unit.locate(*self.ground(rows, columns), self.crs))
        return float(np.sqrt(np.abs(np.linalg.det(np.nan_to_num(corners[:, 1:] - corners[:, :1])))))

    def pixel_kilometres(self) -> float:
        rows, columns = (size / 2 + np.arange(2.0) for size in self.shape)
        longitude, latitude = project(self.crs, WGS84, *self.ground(rows, columns))
        return float(kilometres(longitude[0], latitude[0], longitude[1], latitude[1]))

    def shares_pixels(self, other: "Grid") -> bool:
        """Whether the two are windows on one and the same grid."""
        shift = np.linalg.solve(self.matrix, other.matrix)
        whole = np.column_stack([np.eye(3, 2), shift[:, 2].round()])
        return same_crs(self.crs, other.crs) and np.allclose(shift, whole, rtol=0, atol=_SLACK)


def _spanning(low: float, high: float) -> range:
    return range(int(np.floor(low + _SLACK)), int(np.ceil(high - _SLACK)))


def clipped(span: range, size: int) -> range:
    return range(max(span.start, 0), min(span.stop, size))


def meeting(first: Window, second: Window) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Where two windows overlap, as slices into the first and into the second."""
    into_first, into_second = [], []
    for a, b in zip(first, second, strict=True):
        low = max(a.start, b.start)
        high = max(low, min(a.stop, b.stop))
        into_first.append(slice(low - a.start, high - a.start))
        into_second.append(slice(low - b.start, high - b.start))
    return tuple(into_first), tuple(into_second)


def common_grid(grids: Sequence[Grid], resolution: float | None) -> Grid:
    """North up over all their ground, in the commonest projection, on its finest grid's pixels."""
    distinct = Counter(grids)
    crs = max(
        (grid.crs for grid in distinct),
        key=lambda crs: sum(count for grid, count in distinct.items() if same_crs(grid.crs, crs)),
    )
    native = [grid for grid in distinct if same_crs(grid.crs, crs)]
    finest = min(native, key=lambda grid: (grid.is_rotated, float(f"{_sides(grid)[0]:.6g}")))
    width, height = _sides(finest) if resolution is None else (resolution, resolution)
    if resolution is not None and in_degrees(crs) and resolution > 5:
        raise DataError(
            f"resolution={resolution:g} is in the images' own units, which are degrees. For "
            f"{resolution:g} metres, pass about {resolution / 111_320:.2g}."
        )
    anchor = Grid(
        crs, (width, 0, finest.transform[2], 0, -height, finest.transform[5]), finest.shape
    )
    tops, bottoms, lefts, rights = np.array([anchor.extent_of(grid) for grid in distinct]).T
    return anchor.part((_spanning(tops.min(), bottoms.max()), _spanning(lefts.min(), rights.max())))


def _sides(grid: Grid) -> tuple[float, float]:
    a, b, _, d, e, _ = grid.transform
    return float(np.hypot(a, d)), float(np.hypot(b, e))


def resampled(values: Floats, source: Grid, target: Grid, coarsen: str) -> Floats:
    """Each target pixel takes the value at its centre. Where it spans several pixels, it takes
    `coarsen` of those with data: "nearest", "average" or "max"."""
    if source == target or (source.shape == target.shape and _coincide(source, target)):
        return values
    method = coarsen if target.pixel_side(source) > 1.5 else "nearest"
    if method == "nearest" and same_crs(source.crs, target.crs) and not source.is_rotated:
        shift = np.linalg.solve(source.matrix, target.matrix)
        rows, columns = (
            np.floor(shift[k, k] * (np.arange(size) + 0.5) + shift[k, 2] + 1e-7).astype(int)
            for k, size in zip((1, 0), target.shape, strict=True)
        )
        out = values.take(rows, 0, mode="clip").take(columns, 1, mode="clip")
        out[(rows < 0) | (rows >= source.shape[0])] = np.nan
        out[:, (columns < 0) | (columns >= source.shape[1])] = np.nan
        return out
    from rasterio import Affine, warp

    out = np.full(target.shape, np.nan, values.dtype)
    with WARNINGS_LOCK:
        warp.reproject(
            np.ascontiguousarray(values),
            out,
            src_transform=Affine(*source.transform),
            src_crs=source.crs,
            src_nodata=np.nan,
            dst_transform=Affine(*target.transform),
            dst_crs=target.crs,
            dst_nodata=np.nan,
            resampling=warp.Resampling[method],
        )
    return out


def _coincide(first: Grid, second: Grid) -> bool:
    corners = np.array([[0, first.shape[1]], [0, first.shape[0]], [1, 1]])
    moved = np.linalg.solve(first.matrix, second.matrix @ corners)
    return same_crs(first.crs, second.crs) and bool(np.abs(moved - corners).max() < 0.01)
