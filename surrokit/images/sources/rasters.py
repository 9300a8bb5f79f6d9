"""Windows around points, cut from georeferenced rasters without loading the scenes."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.coordinates import coordinates, kilometres
from surrokit.core.errors import DataError, counted, require, warn, whole_number
from surrokit.core.progress import progress
from surrokit.core.table import Table
from surrokit.core.types import Floats, Mask
from surrokit.images.sources.collection import Images
from surrokit.images.sources.reading import check_size, open_raster, read_raster

_MOST_OPEN = 32
# A scene, and the row and column in it of a chip's top left pixel.
Piece = tuple[int, int, int]


@dataclass(frozen=True, eq=False)
class _Scene:
    path: str
    crs: Any
    matrix: Floats  # from (column, row, 1) to (x, y, 1)
    shape: tuple[int, int]
    bands: int
    dtype: np.dtype

    def locate(self, longitude: Floats, latitude: Floats) -> Floats:
        """Rows and columns, NaN where the scene's projection cannot show a point."""
        x, y = _project("EPSG:4326", self.crs, longitude, latitude)
        if self.crs.is_geographic:  # scenes may run from 0 to 360 degrees, or cross 180
            middle = (self.matrix @ (self.shape[1] / 2, self.shape[0] / 2, 1))[0]
            x = x + 360 * np.round((middle - x) / 360)
        columns, rows, _ = np.linalg.inv(self.matrix) @ np.array([x, y, np.ones_like(x)])
        return np.floor(np.column_stack([rows, columns]))

    def pixel_kilometres(self) -> float:
        row, column = self.shape[0] / 2, self.shape[1] / 2
        x, y, _ = self.matrix @ [[column, column + 1], [row, row + 1], [1, 1]]
        longitude, latitude = _project(self.crs, "EPSG:4326", x, y)
        return float(kilometres(longitude[0], latitude[0], longitude[1], latitude[1]))

    def shares_grid(self, other: "_Scene") -> bool:
        shift = np.linalg.solve(self.matrix, other.matrix)
        whole = np.column_stack([np.eye(3, 2), shift[:, 2].round()])
        return self.crs == other.crs and np.allclose(shift, whole, rtol=0, atol=1e-4)


class Chips(Images):
    """One chip for each point, in the table's order, read from the rasters when needed.

    `status` tells for each point which `raster` it is in, the `valid_share` of its pixels, and
    whether it is "ok", "partial", in "nodata" or "outside". The last two are not `usable`, and
    their chips are all NaN.
    """

    def __init__(self, scenes: list[_Scene], size: int, index: pd.Index) -> None:
        super().__init__([() for _ in index])
        self._scenes, self._size = scenes, size
        self._status = pd.DataFrame(index=index)

    @property
    def status(self) -> pd.DataFrame:
        return self._status.iloc[self._positions].copy()

    @property
    def usable(self) -> Mask:
        return self.status["status"].isin(["ok", "partial"]).to_numpy()

    def __repr__(self) -> str:
        counts = ", ".join(
            f"{n:,} {name}" for name, n in self.status.value_counts("status").items()
        )
        return f"<{counted(len(self), 'chip')} of {self._size} by {self._size} pixels: {counts}>"

    def _load(self, positions: Sequence[int]) -> Iterator[np.ndarray]:
        return self._cut([self._items[self._positions[position]] for position in positions])

    def _cut(self, chips: Sequence[Sequence[Piece]]) -> Iterator[Any]:
        """Each chip from its pieces, later ones filling what earlier ones lack."""
        size, first = self._size, self._scenes[0]
        dtype = np.result_type(*(scene.dtype for scene in self._scenes))
        opened: dict[int, Any] = {}
        with ExitStack() as files:
            for pieces in chips:
                chip: Any = np.ma.masked_array(np.zeros((size, size, first.bands), dtype), True)
                if len(opened) > _MOST_OPEN:
                    files.close()
                    opened.clear()
                for number, top, left in pieces:
                    scene = self._scenes[number]
                    rows = max(top, 0), min(top + size, scene.shape[0])
                    columns = max(left, 0), min(left + size, scene.shape[1])
                    try:
                        if number not in opened:
                            opened[number] = open_raster(scene.path)
                            files.callback(opened[number].close)
                        pixels: Any = read_raster(opened[number], (rows, columns))
                    except OSError as error:
                        raise _unreadable(scene.path, error) from error
                    part = chip[
                        rows[0] - top : rows[1] - top, columns[0] - left : columns[1] - left
                    ]
                    better = pixels.mask.sum(axis=2) < part.mask.sum(axis=2)
                    part.data[better], part.mask[better] = pixels.data[better], pixels.mask[better]
                yield chip


def chips(
    raster: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    points: Any,
    size: int = 64,
    *,
    longitude: str = "longitude",
    latitude: str = "latitude",
) -> Chips:
    """Cut a window of `size` pixels around each point from one GeoTIFF or several, in any CRS.

    `points` is a table with coordinates in degrees (WGS 84). Where rasters overlap, the one with
    most data around the point is used, and tiles on the same pixel grid are joined. Every row gets
    a chip; points outside the rasters or in nodata are reported in a warning and in `status`.
    """
    require("rasterio", "images")
    size, table = whole_number("size", size, 1), Table(points, "points")
    scenes = _scenes([raster] if isinstance(raster, str | os.PathLike) else list(raster))
    check_size(size, size, scenes[0].bands)
    options = _options(scenes, *coordinates(table, longitude, latitude), size)
    if not any(options):
        raise DataError(
            f"None of the points lies in {'a' if len(scenes) > 1 else 'the'} raster. Check that "
            f"{longitude!r} and {latitude!r} are not swapped, and that the raster covers the area."
        )
    result = Chips(scenes, size, table.index)
    cut = result._cut([pieces for choices in options for pieces in choices])
    chosen, status = [], []
    for choices in progress(options, "Locating chips"):
        best: tuple[float, list[Piece]] = (0.0, [])
        for pieces in choices:
            missing = next(cut).mask
            share = float(1 - missing.any(axis=2).mean())
            if share > best[0] and not missing[size // 2, size // 2].all():
                best = share, pieces
        share, pieces = best
        kind = "ok" if share == 1 else "partial" if share else "nodata" if choices else "outside"
        chosen.append(pieces)
        status.append((kind, share, scenes[pieces[0][0]].path if pieces else None))
    result._items = chosen
    result._status = pd.DataFrame(status, table.index, ["status", "valid_share", "raster"])
    _report(result._status["status"].to_numpy(), table)
    return result


def _options(
    scenes: list[_Scene], longitude: Floats, latitude: Floats, size: int
) -> list[list[list[Piece]]]:
    """For each point, a chip from each scene that holds it, joined with neighbouring tiles."""
    touching: list[list[tuple[Piece, bool]]] = [[] for _ in longitude]
    for number, scene in enumerate(scenes):
        place = scene.locate(longitude, latitude)
        corner = place - size // 2
        inside: Any = ((place >= 0) & (place < scene.shape)).all(axis=1)
        for i in np.flatnonzero(((corner > -size) & (corner < scene.shape)).all(axis=1)):
            touching[i].append(((number, int(corner[i, 0]), int(corner[i, 1])), inside[i]))
    return [
        [
            [main, *(p for p, _ in near if p != main and scenes[main[0]].shares_grid(scenes[p[0]]))]
            for main, holds in near
            if holds
        ]
        for near in touching
    ]


def _scenes(paths: list[Any]) -> list[_Scene]:
    if not paths:
        raise DataError("raster is an empty list. Give the path of a GeoTIFF, or several.")
    scenes = [_scene(path) for path in paths]
    first = scenes[0]
    for scene in scenes:
        if scene.bands != first.bands or (scene.dtype == np.uint8) != (first.dtype == np.uint8):
            raise DataError(
                f"The rasters have different bands: {scene.path!r} has {scene.bands} of "
                f"{scene.dtype}, and {first.path!r} has {first.bands} of {first.dtype}."
            )
    sides = [scene.pixel_kilometres() for scene in scenes]
    if max(sides) > 1.25 * min(sides):
        warn(
            f"The rasters' pixels differ in size by a factor of {max(sides) / min(sides):.1f}, so "
            "their chips cover different areas. Resample them to one resolution."
        )
    return scenes


def _scene(path: Any) -> _Scene:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"raster must be a path or a list of paths; got a {type(path).__name__}.")
    path = os.path.expanduser(path)
    path = os.path.abspath(path) if os.path.exists(path) else path
    try:
        with open_raster(path) as raster:
            if not raster.crs or raster.transform.is_identity:
                raise DataError(
                    f"The raster {path!r} has no CRS or no geotransform, so points cannot be "
                    "placed on it. Assign one, for example with `rio edit-info --crs`."
                )
            corner = read_raster(raster, ((0, 1), (0, 1)))
            grid = raster.crs, np.reshape(tuple(raster.transform), (3, 3)), raster.shape
            return _Scene(path, *grid, corner.shape[2], corner.dtype)
    except OSError as error:
        raise _unreadable(path, error) from error


def _unreadable(path: str, error: OSError) -> DataError:
    return DataError(f"Cannot read the raster {path!r}: {error.__cause__ or error}")


def _project(source: Any, target: Any, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    warp, errors = require("rasterio.warp", "images"), require("rasterio._err", "images")
    try:
        moved = np.array(warp.transform(source, target, x, y))
    except errors.CPLE_BaseError:
        # One point beyond a projection's domain fails the whole call, so find it by halving.
        if len(x) == 1:
            return np.array([np.nan]), np.array([np.nan])
        half = len(x) // 2
        parts = [_project(source, target, x[s], y[s]) for s in (slice(half), slice(half, None))]
        moved = np.hstack([np.array(part) for part in parts])
    moved[~np.isfinite(moved)] = np.nan
    return moved[0], moved[1]


def _report(status: np.ndarray, table: Table) -> None:
    phrases = {"outside": "outside the rasters", "nodata": "in nodata"}
    found = [
        f"{table.where(status == kind)} {phrase}"
        for kind, phrase in phrases.items()
        if (status == kind).any()
    ]
    if found:
        warn(
            f"Some points have no chip: {' and '.join(found)}. They keep their place, with no "
            "pixels; see chips.status and chips.usable."
        )
