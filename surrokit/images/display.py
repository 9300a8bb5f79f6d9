"""Places and imagery as a web map shows them: outlines, pictures, and a place's series in time.

The projection is Web Mercator, on a world that runs from 0 to 1 eastwards and southwards. It keeps
angles, so a small shape has its true proportions at any latitude.
"""

import base64
import io
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.extras import require
from surrokit.core.types import Floats, Ints, Mask
from surrokit.images.places.chips import median_of_dates
from surrokit.images.places.shapes import Places, read_places
from surrokit.images.places.summaries import index_bands, normalised_difference, summaries
from surrokit.images.sources import grids, names
from surrokit.images.sources.cube import Chunks, load
from surrokit.images.sources.grids import WGS84, Window, project

if TYPE_CHECKING:
    from odc.geo.geobox import GeoBox

POLE = 85.0511  # the latitude at which the world's square ends
_EQUATOR = 2 * np.pi * 6_378_137  # in metres
# Beyond this many corners in all, outlines lose what is finer than this share of their size.
_MOST_CORNERS, _FINEST = 300_000, 0.01
# The least ground that a map opens on, as a share of the equator: about 400 metres of it.
_LEAST_VIEW = 1e-5
# A composite takes as many dates as keep it within these numbers of values read, and of values
# held. A whole Sentinel-2 tile in three bands is 3.6e8, and takes seconds.
_MOST_READ, _MOST_HELD = 4e8, 3e7
# No picture is made of ground whose single date has more values than this.
_TOO_MANY = 2e9
_CLIPPED = 2  # percent of the values are black, and as many white


def to_world(longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
    north = np.arcsinh(np.tan(np.radians(np.clip(latitude, -POLE, POLE))))
    return longitude / 360 + 0.5, 0.5 - north / (2 * np.pi)


def to_degrees(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    return 360 * (x - 0.5), np.degrees(np.arctan(np.sinh(2 * np.pi * (0.5 - y))))


def unwrap_longitudes(longitude: Floats) -> Floats:
    """The same longitudes within the narrowest range, which may pass 180 degrees."""
    wrapped = (longitude + 180) % 360 - 180
    ordered = np.sort(wrapped[np.isfinite(wrapped)])
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    # Places all round the world keep the usual map.
    west = ordered[gaps.argmax() if gaps.max() > 180 else 0]
    return longitude + 360 * np.round((wrapped + 360 * (wrapped < west) - longitude) / 360)


def in_box(longitude: Floats, latitude: Floats, x: Sequence[float], y: Sequence[float]) -> Mask:
    """Which points lie in the box. It may pass 180 degrees, and longitudes may run to 360."""
    (west, east), (south, north) = sorted(x), sorted(y)
    return ((longitude - west) % 360 <= east - west) & (latitude >= south) & (latitude <= north)


class Frame(NamedTuple):
    """A rectangle of the world, and its width on the screen in pixels."""

    left: float
    top: float
    right: float
    bottom: float
    width: int

    @classmethod
    def around(cls, x: Floats, y: Floats, width: int, height: int, least: float = 0) -> Self:
        """The frame of these proportions that holds the points, and `least` of the world."""
        pixel = np.max([np.ptp(x) / width, np.ptp(y) / height, least / max(width, height)])
        across, down = (x.min() + x.max()) / 2, (y.min() + y.max()) / 2
        half = pixel * width / 2, pixel * height / 2
        sides = across - half[0], down - half[1], across + half[0], down + half[1]
        return cls._make([*map(float, sides), width])

    @property
    def pixel(self) -> float:
        return (self.right - self.left) / self.width

    @property
    def height(self) -> int:
        return max(round((self.bottom - self.top) / self.pixel), 1)

    def enlarge(self, factor: float) -> Self:
        """A larger frame about the same middle, at the same scale."""
        across, down = ((factor - 1) / 2 * side * self.pixel for side in (self.width, self.height))
        sides = self.left - across, self.top - down, self.right + across, self.bottom + down
        return type(self)(*sides, round(factor * self.width))

    def holds(self, other: "Frame") -> bool:
        across = self.left <= other.left and other.right <= self.right
        return across and self.top <= other.top and other.bottom <= self.bottom

    def corners(self) -> list[list[float]]:
        """The frame's edges in degrees: south and west, then north and east."""
        x, y = to_degrees(np.array([self.left, self.right]), np.array([self.bottom, self.top]))
        return np.column_stack([y, x]).tolist()

    def grid(self) -> "GeoBox":
        # Centred on the frame, so that one which passes 180 degrees has no seam. Whole degrees
        # serve, and make few projections for odc-geo to keep.
        middle = round(360 * ((self.left + self.right) / 2 - 0.5))
        crs = f"+proj=webmerc +datum=WGS84 +lon_0={(middle + 180) % 360 - 180} +units=m +no_defs"
        across, down = self.pixel * _EQUATOR, (self.bottom - self.top) / self.height * _EQUATOR
        west, north = (self.left - 0.5 - middle / 360) * _EQUATOR, (0.5 - self.top) * _EQUATOR
        return grids.make_grid((self.height, self.width), (across, 0, west, 0, -down, north), crs)


@dataclass(frozen=True, eq=False)
class Outlines:
    """Places as rings of corners. Place i has the rings from `first_ring[i]` up to the next
    place's, and ring j likewise the `corners` from `first_corner[j]`. Corners are offsets from the
    place's centre; a ring of one is a point. Places that cannot be drawn have a missing centre."""

    places: Places
    longitude: Floats
    latitude: Floats
    centres: Floats
    first_ring: Ints
    first_corner: Ints
    corners: Floats
    notes: tuple[str, ...]

    @classmethod
    def read(cls, places: object, longitude: str, latitude: str, crs: object) -> Self:
        places = read_places(places, longitude, latitude, crs, gaps=True)
        east, north = places.degrees()
        missing, polar = ~np.isfinite(east + north), np.abs(north) > POLE
        if (missing | polar).all():
            raise DataError(
                f"No place can be drawn: {places.source} hold no position between 85 degrees "
                "south and north. Check the coordinates and their CRS."
            )
        causes = {"Without coordinates": missing, "Too near a pole for this map": polar}
        lost = {cause: places.table.where(rows) for cause, rows in causes.items() if rows.any()}
        notes = [f"{cause}, and so not drawn: {where}." for cause, where in lost.items()]
        along = unwrap_longitudes(np.where(missing | polar, np.nan, east))
        centres = np.column_stack(to_world(along, north))
        if places.shapes is None:
            each = np.arange(len(places) + 1)
            return cls(places, east, north, centres, each, each, np.zeros_like(centres), (*notes,))
        return cls(places, east, north, centres, *_rings(places, centres, notes), (*notes,))

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def drawn(self) -> Mask:
        return np.isfinite(self.centres[:, 0])

    def rings(self, place: int) -> list[Floats]:
        ends = self.first_corner[self.first_ring[place] : self.first_ring[place + 1] + 1]
        corners = self.centres[place] + self.corners[ends[0] : ends[-1]]
        return np.split(corners, ends[1:-1] - ends[0])

    @cached_property
    def extent(self) -> tuple[Floats, Floats]:
        """The least and the greatest x, and then y, of the ground that a map of them opens on."""
        counts = np.diff(self.first_corner[self.first_ring])
        corners = (self.centres.repeat(counts, axis=0) + self.corners)[self.drawn.repeat(counts)]
        ends = np.array([corners.min(axis=0), corners.max(axis=0)])
        ends += np.outer([-0.5, 0.5], (_LEAST_VIEW - np.ptp(ends, axis=0)).clip(0))
        return ends[:, 0], ends[:, 1]


def _rings(places: Places, centres: Floats, notes: list[str]) -> tuple[Ints, Ints, Floats]:
    import shapely

    shapes = places.shapes
    if shapely.get_num_coordinates(shapes).sum() > _MOST_CORNERS:
        shapes = shapely.simplify(shapes, _FINEST * np.sqrt(shapely.area(shapes)))
        notes.append(f"Outlines are drawn without details below {_FINEST:.0%} of their width.")
    parts, owner = shapely.get_parts(places.densify(shapes), return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    points = np.flatnonzero(shapely.get_dimensions(parts) == 0)
    rings, owner = np.concatenate([rings, parts[points]]), owner[np.concatenate([part, points])]
    order = np.argsort(owner, kind="stable")
    corners, ring = shapely.get_coordinates(rings[order], return_index=True)
    world = to_world(*project(places.crs, WGS84, corners[:, 0], corners[:, 1]))
    offsets = np.nan_to_num(np.column_stack(world) - centres[owner[order][ring]])
    offsets[:, 0] -= offsets[:, 0].round()  # a shape may cross 180 degrees
    first_ring = np.searchsorted(owner[order], np.arange(len(places) + 1))
    return first_ring, np.searchsorted(ring, np.arange(len(rings) + 1)), offsets


@dataclass(frozen=True)
class Picture:
    """The imagery in a frame. `pixels` are red, green, blue and opacity, by row and column."""

    frame: Frame
    pixels: np.ndarray
    caption: str

    def address(self) -> str:
        buffer = io.BytesIO()
        picture = require("PIL.Image", "geo").fromarray(self.pixels)
        picture.save(buffer, format="WEBP", quality=90, method=1)
        return f"data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}"


class Backdrop:
    """The user's imagery under a map. `covered` marks the places that lie in it; imagery that
    covers none is refused.

    `looks` names the ways to show it, the most natural first, with their bands' positions: one in
    grey, two as their normalised difference, or three as red, green and blue. `ranges` has the
    values of black and white in each look that has been drawn.
    """

    def __init__(self, imagery: object, places: Places) -> None:
        chunks = Chunks(imagery)
        self._cube, self._grid, self._bands = chunks.dataset, chunks.grid, chunks.bands
        self._times, self._eight_bit = chunks.times, chunks.eight_bit
        self.ranges: dict[str, tuple[float, float]] = {}
        self.looks = _looks(chunks)
        self.dates = _date_labels(chunks.times)
        self._places, self.covered, self.notes = places, places.lie_in(self._grid), []
        if (outside := np.isfinite(places.x + places.y) & ~self.covered).any():
            swapped = places.check_inside(self.covered, self._grid)
            self.notes.append(f"Outside the imagery: {places.table.where(outside)}.{swapped}")

    def pixel(self, frame: Frame) -> float:
        """The side of the imagery's pixels, in the frame's."""
        return grids.pixel_side(self._grid, frame.grid())

    def picture(self, frame: Frame, look: str, date: str = "") -> Picture:
        """Draw the imagery on a date. Without one, each pixel is the median of its clear values."""
        target, bands = frame.grid(), self.looks[look]
        # A local projection cannot show a continent's edges.
        is_wide = frame.right - frame.left > 0.1
        window = grids.window_of(self._grid, self._grid if is_wide else target)
        size = np.prod(self._grid[window].shape.yx) * len(bands) if window else 0
        pixels = np.zeros((frame.height, frame.width, 4), np.uint8)
        if not window or size > _TOO_MANY:
            return Picture(frame, pixels, "Zoom in to see the imagery." * bool(size))
        stride = max(int(1 / (self.pixel(frame) or 1)), 1)
        if not date:
            count = max(int(min(_MOST_READ, _MOST_HELD * stride**2) / size), 1)
            last = len(self.dates) - 1
            steps = np.unique(np.linspace(last, 0, min(count, last + 1)).round().astype(int))
        else:
            steps = np.array([self.dates.index(date)])
        values = self._read(bands, steps, window, stride)
        grid = self._grid[window].zoom_out(stride).crop(values.shape[2:])
        values = normalised_difference(*values)[None] if len(bands) == 2 else values
        values = median_of_dates(values.swapaxes(0, 1))
        low, high = self._range(look, values)
        shown = np.stack([grids.resample(band, grid, target, "average") for band in values], axis=2)
        pixels[..., :3] = np.nan_to_num(255 * (shown - low) / (high - low)).clip(0, 255).round()
        pixels[..., 3] = 255 * np.isfinite(shown).all(axis=2)
        caption = "" if len(bands) == 3 else f"{look}: {low:.3g} (black) to {high:.3g} (white)."
        if not date and len(steps) < len(self.dates):
            caption += f" The composite takes {len(steps)} of the {len(self.dates)} dates."
        if not pixels[..., 3].any():
            caption = "The imagery has no clear pixel here."
        return Picture(frame, pixels, caption.strip())

    def series(self, place: int, look: str) -> pd.DataFrame:
        """The place's mean on each date. Colours give way to NDVI, where the bands allow it."""
        look = "NDVI" if len(self.looks[look]) == 3 and "NDVI" in self.looks else look
        places, bands = self._places, [self._bands[band] for band in self.looks[look]]
        one = pd.DataFrame({"longitude": places.x[[place]], "latitude": places.y[[place]]})
        if places.shapes is not None:
            one = pd.DataFrame({"geometry": places.shapes[[place]]})
        indices = {look: (bands[0], bands[1])} if len(bands) == 2 else {}
        means = summaries(self._cube[bands], one, every="date", indices=indices, crs=places.crs)
        values = means.to_numpy().reshape(-1, len(self._times)).T
        table = pd.DataFrame(values, self._times.sort_values(), [*bands, *indices])
        return table[[*indices] or bands]

    def _read(self, bands: Sequence[int], steps: Ints, window: Window, stride: int) -> Floats:
        """Read the middle pixel of each square of `stride`, by band, date, row and column."""
        y, x = (slice(s.start + min(stride, s.stop - s.start) // 2, s.stop, stride) for s in window)
        part = self._cube[[self._bands[band] for band in bands]].isel(time=steps, y=y, x=x)
        return load(part.to_array(), "Reading the imagery")

    def _range(self, look: str, values: Floats) -> tuple[float, float]:
        """The values of black and white. The first picture's are kept, so that others compare."""
        seen = values[np.isfinite(values)]
        if look not in self.ranges:
            if not seen.size:
                return 0, 1
            low, high = np.percentile(seen, [_CLIPPED, 100 - _CLIPPED])
            if self._eight_bit and len(values) == 3 and high > 1:
                low, high = 0, 255
            self.ranges[look] = float(low), float(high if high > low else low + 1)
        return self.ranges[look]


def _looks(chunks: Chunks) -> dict[str, Sequence[int]]:
    bands = chunks.bands
    meanings = [common or band for band, common in zip(bands, chunks.common_names, strict=True)]
    looks: dict[str, Sequence[int]] = {}
    if colours := names.colour_bands(meanings):
        looks["True colour"] = colours
    elif len(bands) in (3, 4, 12, 13) and all(band.startswith("band_") for band in bands):
        looks["In colour"] = names.picture_bands(None, len(bands))
    own = {names.plain(band): k for k, band in enumerate(bands)}
    if "ndvi" in own:
        looks["NDVI"] = [own["ndvi"]]
    else:
        with suppress(DataError):
            looks["NDVI"] = index_bands("ndvi", chunks)["ndvi"]
    return looks | {band: [k] for k, band in enumerate(bands) if k != own.get("ndvi")}


def _date_labels(times: pd.Index) -> list[str]:
    if not isinstance(times, pd.DatetimeIndex):
        return [f"Step {step}" for step in range(len(times))]
    return list(times.strftime("%Y-%m-%d" if times.normalize().is_unique else "%Y-%m-%d %H:%M:%S"))
