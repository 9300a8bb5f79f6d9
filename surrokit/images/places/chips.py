"""`sk.images.chips`: a window of pixels around each place, cut in one pass over the files."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from surrokit.core.distances import kilometres
from surrokit.core.runtime.cautions import caution, collect, issue, threshold
from surrokit.core.runtime.errors import DataError, flag, tally, whole_number
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.limits import machine_memory
from surrokit.core.types import Floats, Mask
from surrokit.images.places.periods import When, steps_of
from surrokit.images.places.shapes import Places, read_places
from surrokit.images.sources import grids
from surrokit.images.sources.collection import Format, Images
from surrokit.images.sources.cube import Chunks
from surrokit.images.sources.grids import WGS84, Window
from surrokit.images.sources.rasters import check_size

if TYPE_CHECKING:
    import shapely
    from odc.geo.geobox import GeoBox

# Chips that would take more than this share of the memory go to a temporary file.
_MEMORY_SHARE = 1 / 8


class Chips(Images):
    """One chip for each place, in the table's order. `sk.images.chips` makes them.

    Parameters
    ----------
    pixels : list of arrays
        Each place's chip, of shape (size, size, bands).
    form : Format
        What the chips share: their bands, and whether they are 8-bit pictures.
    status : pandas.DataFrame
        A row for each place.

    Returns
    -------
    Chips
        `status` tells for each place whether it is "ok", "partial", in "nodata" or "outside". The
        last two are not `usable`, and their chips are all NaN.
        `valid_share` is the share of its pixels that have every band; if none has, of its values.

    References
    ----------
    docs/images.md, under "Chips".

    Examples
    --------
    >>> import surrokit as sk
    >>> import numpy as np
    >>> import pandas as pd
    >>> import xarray as xr
    >>> grid = {"lat": [30.3, 30.2, 30.1, 30.0], "lon": [75.0, 75.1, 75.2, 75.3]}
    >>> rain = xr.DataArray(np.arange(1.0, 17).reshape(4, 4), grid, ("lat", "lon"), "rain")
    >>> places = pd.DataFrame({"longitude": [75.1, 75.0], "latitude": [30.2, 30.2]})
    >>> sk.images.chips(rain, places, size=3).status[["status", "valid_share"]].round(2)
        status  valid_share
    0       ok         1.00
    1  partial         0.67
    """

    _origin: tuple[object, Places] | None = None  # the imagery and the places

    def __init__(self, pixels: Sequence[Floats], form: Format, status: pd.DataFrame) -> None:
        super().__init__(pixels)
        self._format, self._status, self._size = form, status, len(pixels[0])

    @property
    def status(self) -> pd.DataFrame:
        """A table with a row for each place, which says how much of its chip has data.

        The column status is "ok", "partial", "nodata" or "outside". The column valid_share is the
        share of its pixels that have every band.
        """
        return self._status.iloc[self._positions].copy()

    @property
    def usable(self) -> Mask:
        """For each place, whether its chip has any data."""
        return self.status["status"].isin(["ok", "partial"]).to_numpy()

    def __repr__(self) -> str:
        statuses = self.status.value_counts("status")
        counts = ", ".join(f"{n:,} {name}" for name, n in statuses.items())
        return f"<{tally(len(self), 'chip')} of {self._size} by {self._size} pixels: {counts}>"

    def __getstate__(self) -> dict[str, object]:
        """Leave the imagery behind."""
        return super().__getstate__() | {"_origin": None}

    def _read(self, positions: Sequence[int]) -> Iterator[Floats]:
        """Copy the chips, which were decoded and checked when they were cut."""
        return (self._items[self._positions[position]].copy("K") for position in positions)


def origin_of(images: Images | None) -> tuple[object, Places | None]:
    """The imagery and the places that these were cut from, if they are chips that still know."""
    if not isinstance(images, Chips) or images._origin is None:
        return None, None
    return images._origin[0], images._origin[1].take(images._positions)


def chips(
    cube: object,
    places: object,
    size: int = 64,
    *,
    start: When = None,
    end: When = None,
    mask: bool = False,
    longitude: str = "longitude",
    latitude: str = "latitude",
    crs: object = None,
) -> Chips:
    """A square of pixels around each place, to pass as the remotely sensed variable (`rsv`).

    Parameters
    ----------
    cube : xarray.Dataset, path or list
        From `sk.images.cube`, or anything that it opens. Over several dates, each pixel is the
        median of its clear values. If one file is given, its layers without dates are bands.
    places : table or path
        Points or polygons, as in `sk.images.summaries`. A polygon's chip is around its centre,
        or without `mask`, around the table's longitude and latitude if it has them too.
    size : int
        The side of a chip, in pixels.
    start, end : date or str, optional
        The first and last day to use. Each is a date, or the name of a column of dates.
    mask : bool
        Make the pixels outside a polygon gaps.
    longitude, latitude, crs : str
        As in `sk.images.summaries`.

    Returns
    -------
    Chips
        Every row gets one. Places without pixels are reported in a warning and in `status`.

    References
    ----------
    docs/images.md, under "Chips".

    Examples
    --------
    >>> import surrokit as sk
    >>> import numpy as np
    >>> import pandas as pd
    >>> import xarray as xr
    >>> grid = {"lat": [30.3, 30.2, 30.1, 30.0], "lon": [75.0, 75.1, 75.2, 75.3]}
    >>> rain = xr.DataArray(np.arange(1.0, 17).reshape(4, 4), grid, ("lat", "lon"), "rain")
    >>> places = pd.DataFrame({"longitude": [75.1, 75.2], "latitude": [30.2, 30.1]})
    >>> sk.images.chips(rain, places, size=3)
    <2 chips of 3 by 3 pixels: 2 ok>
    """
    require("rasterio", "images")
    size, mask = whole_number("size", size, 1), flag("mask", mask)
    with collect() as cautions:
        located = read_places(places, longitude, latitude, crs, centres_only=not mask)
        if mask and not located.is_area.any():
            raise DataError("mask=True needs polygons, and these places are points. Leave it out.")
        chunks = opened = Chunks(cube)
        is_stack = len(opened.bands) == 1 < len(opened.times) and opened.times.dtype.kind == "i"
        if is_stack and isinstance(cube, str | os.PathLike) and os.path.isfile(cube):
            # Only the file's name suggests that its layers are dates. A median would lose them.
            chunks = Chunks(opened.dataset[opened.bands[0]].rename(time="band"))
        check_size(size, size, len(chunks.bands))
        steps, _ = steps_of(located.table, chunks.times, None, start, end)
        inside, windows = _windows(chunks.grid, located, size)
        swapped = located.check_inside(inside, chunks.grid)
        _check_pixels(chunks.grid, windows, reprojected := "reprojected" in opened.dataset.attrs)
        cut = _cut(chunks, windows, steps[inside] >= 0, size)
        by_place = dict(zip(np.flatnonzero(inside).tolist(), windows, strict=True))
        pixels, status = _assess(cut, by_place, chunks.grid, located, mask)
        causes = {"outside the rasters": ~inside, "in nodata": status["status"] == "nodata"}
        if found := located.name_rows(causes):
            issue(caution("places-without-chips", places=" and ".join(found), swapped=swapped))
        if (partly := (status["status"] == "partial").to_numpy()).any():
            issue(caution("partial-chips", warn=reprojected, rows=located.table.where(partly)))
    # A cube's attributes outlive arithmetic, such as a division by 255.
    eight_bit = opened.eight_bit and any((chip > 1).any() for chip in cut)
    named = not all(band.startswith("band_") for band in chunks.bands)
    form = Format(len(chunks.bands), eight_bit, tuple(chunks.bands) if named else None)
    made = Chips(pixels, form, status)
    made._origin, made._cautions = (opened.dataset, located.take(np.arange(len(located)))), cautions
    return made


def _windows(grid: "GeoBox", places: Places, size: int) -> tuple[Mask, list[Window]]:
    """Which are points in the grid or polygons whose chips touch it, and those places' windows."""
    columns, rows = np.floor(grids.locate(grid, places.x, places.y, places.crs))
    corners = np.column_stack([rows, columns]) - size // 2
    touching = ((corners > -size) & (corners < grid.shape.yx)).all(axis=1)
    inside = grids.holds(grid, columns, rows) | (touching & places.is_area)
    starts = corners[inside].astype(int).tolist()
    return inside, [np.s_[i : i + size, j : j + size] for i, j in starts]


def _check_pixels(grid: "GeoBox", windows: Sequence[Window], reprojected: bool) -> None:
    """Check that the projection neither stretches nor turns the ground under some chips."""
    corners = np.array([(columns.start, rows.start) for rows, columns in windows]).T
    near, far = (grids.project(grid.crs, WGS84, *grid.pix2wld(*corners + k)) for k in (0, 1))
    sides, most = kilometres(*near, *far), threshold("pixel-sizes")
    factor = np.fmax.reduce(sides) / np.fmin.reduce(sides)
    turns = np.degrees(np.arccos(((near[1] - far[1]) * 111.2 / sides).clip(-1, 1)))
    if reprojected and (factor > most["stretch"] or np.ptp(turns) > most["turn"]):
        raise DataError(f"One projection for all would stretch or turn some chips. {grids.APART}")
    if factor > most["factor"] and not grids.as_crs(grid.crs).geographic:
        issue(caution("pixel-sizes", factor=factor))


def _cut(chunks: Chunks, windows: Sequence[Window], wanted: Mask, size: int) -> Floats:
    """Cut each window as (bands, size, size). A pixel is the median of its clear values on the
    dates that are `wanted` for that window."""
    import shapely

    pixels = _allocate((len(windows), len(chunks.bands), size, size))
    top, left = np.array([(rows.start, columns.start) for rows, columns in windows]).T + 0.5
    keys, targets = [], []
    for at, tile, members in chunks.under(shapely.box(left, top, left + size - 1, top + size - 1)):
        into, out_of = zip(*(grids.intersect(windows[k], tile) for k in members), strict=True)
        by_chunk = [(k, wanted[members][:, dates]) for k, dates in enumerate(chunks.steps)]
        by_chunk = [(k, dates) for k, dates in by_chunk if dates.any()]
        for band in range(len(chunks.bands)) if by_chunk else ():
            pieces = [
                chunks.add(partial(_pieces, out_of, dates), chunks.key(band, k, at))
                for k, dates in by_chunk
            ]
            keys.append(chunks.add(_composites, pieces))
            targets.append((band, members, into))

    def take(position: int, composites: list[Floats | float]) -> None:
        band, members, into = targets[position]
        for k, part, composite in zip(members, into, composites, strict=True):
            pixels[k, band, *part] = composite

    chunks.run(keys, take, "Cutting chips")
    return pixels


def _allocate(shape: tuple[int, ...]) -> Floats:
    if 4 * np.prod(shape) <= _MEMORY_SHARE * machine_memory():
        pixels = np.empty(shape, np.float32)
    else:
        with tempfile.TemporaryFile() as file:  # the mapping outlives the file's handle
            pixels = np.asarray(np.memmap(file, np.float32, "w+", shape=shape))
    pixels.fill(np.nan)
    return pixels


def _pieces(parts: Sequence[tuple[slice, ...]], wanted: np.ndarray, block: Floats) -> list[Floats]:
    return [block[:, *part][dates] for part, dates in zip(parts, wanted, strict=True)]


def _composites(by_dates: list[list[Floats]]) -> list[Floats | float]:
    stacks = map(np.concatenate, zip(*by_dates, strict=True))
    return [median_of_dates(stack) if len(stack) else np.nan for stack in stacks]


def median_of_dates(stack: Floats) -> Floats:
    """The median of the clear values along the first axis: np.nanmedian, but far quicker."""
    if len(stack) == 1:
        return stack[0]
    clear = (~np.isnan(stack)).sum(axis=0)
    middle = np.stack([np.maximum(clear - 1, 0) // 2, clear // 2])  # sorting puts NaN last
    return np.take_along_axis(np.sort(stack, axis=0), middle, axis=0).mean(axis=0)


def _assess(
    cut: Floats, windows: dict[int, Window], grid: "GeoBox", places: Places, mask: bool
) -> tuple[list[Floats], pd.DataFrame]:
    """Each place's chip as (size, size, bands), masked to its polygon if asked, and its status."""
    blank = np.broadcast_to(np.float32(np.nan), cut[0].transpose(1, 2, 0).shape)
    pixels: list[Floats] = [blank] * len(places)
    status = [("outside", 0.0)] * len(places)
    is_area, cropped = places.is_area, np.zeros(len(places), dtype=bool)
    outlines = places.in_pixels(grid) if is_area.any() else ()
    for chip, (place, window) in zip(cut, windows.items(), strict=True):
        missing, plot = np.isnan(chip), None
        if is_area[place] and (mask or missing.any()):
            plot, cropped[place] = _inside(outlines[place], window)
        share = _valid_share(missing, plot, mask)
        if mask and plot is not None:
            chip[:, ~plot] = np.nan
        status[place] = "ok" if share == 1 else "partial" if share else "nodata", share
        pixels[place] = chip.transpose(1, 2, 0) if share else blank
    if mask and cropped.any():
        issue(caution("cropped-polygons", rows=places.table.where(cropped)))
    return pixels, pd.DataFrame(status, places.table.index, ["status", "valid_share"])


def _inside(outline: "shapely.Geometry | None", window: Window) -> tuple[Mask, bool]:
    """The pixels whose centres lie in the polygon, or else the middle one; and whether the polygon
    reaches beyond the window."""
    import shapely

    rows, columns = (range(span.start, span.stop) for span in window)
    shapely.prepare(outline)
    inside = shapely.contains_xy(outline, np.add(columns, 0.5), np.add(rows, 0.5)[:, None])
    inside[len(rows) // 2, len(columns) // 2] |= not inside.any()
    frame = shapely.box(columns.start - 0.5, rows.start - 0.5, columns.stop + 0.5, rows.stop + 0.5)
    return inside, not frame.covers(outline)


def _valid_share(missing: Mask, plot: Mask | None, masked: bool) -> float:
    """The share of a chip that has data; zero if the place itself is not seen."""
    if not missing.any():
        return 1.0
    middle = missing.shape[1] // 2
    at_place = missing[:, middle, middle] if plot is None else missing[:, plot]
    if at_place.all():
        return 0.0
    gaps = at_place if masked and plot is not None else missing
    return float(1 - gaps.any(axis=0).mean()) or float(1 - gaps.mean())
