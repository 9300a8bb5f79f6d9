"""`sk.images.summaries`: zonal statistics across dates, from sums that merge across chunks."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from surrokit.core.runtime.cautions import attach, caution, collect, issue
from surrokit.core.runtime.errors import DataError, as_list, flag, listing
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.limits import check_limit
from surrokit.core.types import Floats, Ints
from surrokit.images.places.periods import Every, When, steps_of
from surrokit.images.places.shapes import Places, read_places, repeat_places
from surrokit.images.sources.cube import Chunks
from surrokit.images.sources.grids import Window, as_crs
from surrokit.images.sources.names import find_band
from surrokit.images.sources.products import Asset

Index: TypeAlias = Literal["ndvi", "nbr", "ndmi", "ndwi", "ndbi"]
Indices: TypeAlias = Index | Sequence[Index] | Mapping[str, tuple[str, str]]
Pairs: TypeAlias = dict[str, tuple[int, int]]  # by index, the positions of its two bands
# For each place and pixel, by place: the place, the pixel along the chunk's rows, and its share.
Cover: TypeAlias = tuple[Ints, Ints, Floats]

_INDICES = {
    "ndvi": ("nir", "red"),
    "nbr": ("nir", "swir22"),
    "ndmi": ("nir", "swir16"),
    "ndwi": ("green", "nir"),
    "ndbi": ("swir16", "nir"),
}
_PLAIN = ("mean", "std", "min", "max", "sum", "count", "median", "shares")
_STD = ("std", "stdev", "sd")
# Places are taken in batches that hold about this many values, or partial sums, at once.
_HELD_VALUES = 2e7
# A smaller share is the rounding of an edge that runs along the pixel's side.
_LEAST_SHARE = 1e-8
_MOST_CLASSES = 256


def summaries(
    cube: object,
    places: object,
    statistics: str | Iterable[str] = "mean",
    every: Every = None,
    start: When = None,
    end: When = None,
    *,
    indices: Indices = (),
    buffer: float | str | None = None,
    long: bool = False,
    longitude: str = "longitude",
    latitude: str = "latitude",
    crs: object = None,
) -> pd.DataFrame:
    """Statistics of the imagery at each place, by band and by period.

    They are ready to pass as `rsv`, the remotely sensed variable of `sk.remote_effect`.

    A polygon's pixels count by the share of each that it covers, and a point has the pixel that
    it lies in. A statistic pools all clear pixels on all the dates of its step.

    Parameters
    ----------
    cube : xarray.Dataset, path or list
        From `sk.images.cube`, or anything that it opens.
    places : table or path
        A table with columns of longitude and latitude, or with Earth Engine's `.geo`; a
        GeoDataFrame; or a GeoJSON, shapefile, GeoPackage, KML or GeoParquet file.
    statistics : str or list of str
        "mean", "std", "min", "max", "sum", "median", a percentile such as "p90", and "count":
        the number of clear pixels that the others rest on. "shares" gives the share of those
        pixels in each class, as of land cover, in columns such as "cover_share_10".
    every : str
        The length of a step, counted from each place's start: "16 days", "2 weeks", "month",
        "year"; or "date", for each image. By default the whole range is one step.
    start, end : date or str, optional
        The first and last day. Each is a date, or the name of a column of dates in `places`. By
        default they are the imagery's.
    indices : str, list or dict
        "ndvi", "nbr", "ndmi", "ndwi" or "ndbi", taken pixel by pixel and summarised as bands
        are; or `{name: (band, band)}` for another normalised difference.
    buffer : float or str, optional
        The radius in metres of a circle around each point, or the name of a column of radii.
    long : bool
        Whether to give a row for each place and step, as in a panel. It has the places' own
        columns, their index as "place", and the step's first day as "date".
    longitude, latitude : str
        The columns of coordinates, if they have other names.
    crs : str, optional
        The places' coordinate system, if they do not state it. Columns are in degrees by default.

    Returns
    -------
    pandas.DataFrame
        A row for each place, in order. Columns are named as in "red_mean", or with several steps
        "red_mean_0", "red_mean_1", ... A step without a clear pixel is NaN.

    References
    ----------
    docs/images.md, under "Summaries".

    Examples
    --------
    >>> import surrokit as sk
    >>> import numpy as np
    >>> import pandas as pd
    >>> import xarray as xr
    >>> grid = {"lat": [30.3, 30.2, 30.1, 30.0], "lon": [75.0, 75.1, 75.2, 75.3]}
    >>> rain = xr.DataArray(np.arange(1.0, 17).reshape(4, 4), grid, ("lat", "lon"), "rain")
    >>> places = pd.DataFrame({"longitude": [75.1, 75.2], "latitude": [30.2, 30.1]})
    >>> sk.images.summaries(rain, places)
       rain_mean
    0        6.0
    1       11.0
    """
    for module in ("shapely", "exactextract"):
        require(module, "geo")
    names = _read_statistics(statistics)
    with collect() as cautions:
        located, chunks = read_places(places, longitude, latitude, crs), Chunks(cube)
        pairs = index_bands(indices, chunks)
        steps, dates = steps_of(located.table, chunks.times, every, start, end, flag("long", long))
        drawn = located if buffer is None else located.circles(buffer, as_crs(chunks.grid.crs))
        count, shapes = dates.shape[1], drawn.in_pixels(chunks.grid)
        found = _summarise(chunks, located, shapes, pairs, names, steps, count)
    if not long:
        columns = [name + f"_{step}" * (count > 1) for name in found for step in range(count)]
        wide = pd.DataFrame(np.hstack([*found.values()]), located.table.index, columns)
        return attach(wide, cautions)
    kept = np.nonzero(~np.isnat(dates))
    own = repeat_places(located, kept[0])
    new = pd.DataFrame({name: values[kept] for name, values in ({"date": dates} | found).items()})
    if len(taken := own.columns.intersection(new.columns)):
        raise DataError(f"The places have a column {listing(taken)}, as the result has. Rename it.")
    return attach(own.join(new), cautions)


def _summarise(
    chunks: Chunks,
    places: Places,
    shapes: np.ndarray,
    pairs: Pairs,
    names: list[str],
    steps: Ints,
    count: int,
) -> dict[str, Floats]:
    """Each band's statistics, as (places, steps). `shapes` are in pixels, and `steps` has each
    place's step at each date, out of `count`."""
    import shapely

    bands = [*chunks.bands, *pairs]
    width = len(bands) * len(names) * count
    check_limit("features", width, 8 * width * len(places), "Use longer steps, or fewer bands.")
    inside = shapely.intersects(shapes, shapely.box(0, 0, *chunks.grid.shape.wh))
    shapes[~inside] = None
    swapped = places.check_inside(inside, chunks.grid)

    out: list[dict] = [defaultdict(lambda: np.zeros((len(places), count))) for _ in bands]
    seen, dated = np.zeros(len(places), dtype=bool), steps.max(axis=1) >= 0
    for batch in _batches(shapes, steps, len(bands), any(map(_quantile_level, names))):
        slots = np.where(steps[batch] >= 0, count * np.c_[: len(batch)] + steps[batch], -1)
        parts = _sum_chunks(chunks, shapes[batch], slots, partial(_sum_chunk, pairs, names))
        for b in range(len(bands)):
            merged = _merge([part[b] for part in parts], len(batch) * count, names)
            seen[batch] |= merged["count"].reshape(-1, count).any(axis=1)
            for name in merged.keys() - ({"mean", "sum", *_STD} - {*names}):
                out[b][name][batch] = merged[name].reshape(-1, count)
    causes = {
        "outside the imagery": ~inside,
        "with no image between start and end": inside & ~dated,
        "with no clear pixel": inside & dated & ~seen,
    }
    if found := places.name_rows(causes):
        issue(caution("places-without-values", places="; ".join(found), swapped=swapped))
    columns = {}
    for (band, own), name in product(zip(bands, out, strict=True), names):
        if name != "shares":
            columns[f"{band}_{name}"] = own[name]
            continue
        for code in sorted(key for key in own if isinstance(key, int) and own[key].any()):
            columns[f"{band}_share_{code}"] = _ratio(own[code], own["count"])
    if not columns:
        raise DataError("No place has a clear pixel, so there are no classes to take shares of.")
    return columns


def _read_statistics(statistics: str | Iterable[str]) -> list[str]:
    given = as_list(statistics)
    known = (isinstance(s, str) and (s in _PLAIN + _STD or _quantile_level(s)) for s in given)
    if not given or not all(known) or len(set(given)) < len(given):
        raise DataError(
            f"statistics must be some of {listing(_PLAIN, 9)} or percentiles such as 'p90', each "
            f"once; got {statistics!r}."
        )
    return given


def _quantile_level(statistic: str) -> float | None:
    """The quantile that a statistic is, if it is one."""
    match = re.fullmatch(r"p([1-9]\d?)", "p50" if statistic == "median" else statistic)
    return int(match[1]) / 100 if match else None


def index_bands(indices: Indices, chunks: Chunks) -> Pairs:
    """For each index, the positions of its two bands."""
    bands = chunks.bands
    if not isinstance(indices, Mapping):
        asked = [str(name).lower() for name in as_list(indices)]
        if unknown := [name for name in asked if name not in _INDICES]:
            raise DataError(
                f"indices must be some of {listing(_INDICES)}; got {listing(unknown)}. For another "
                "normalised difference, pass {name: (band, band)}."
            )
        indices = {name: _INDICES[name] for name in asked}
    aliases = ((common,) if common else () for common in chunks.common_names)
    assets = [Asset("", band, aliases=own) for band, own in zip(bands, aliases, strict=True)]
    positions = {}
    for name, pair in indices.items():
        if name in bands:
            raise DataError(f"The imagery already has a band {name!r}. Leave it out of indices.")
        matches: list = [find_band(band, assets) for band in pair]
        if len(matches) != 2 or None in matches:
            raise DataError(
                f"{name} needs the two bands {listing(pair)}, and the imagery has "
                f"{listing(bands, 20)}. Name them with sk.images.cube(..., bands=...), or say "
                f"which they are, as in indices={{{name!r}: ('B8', 'B4')}}."
            )
        if any("unknown_offset" in chunks.dataset[band].attrs for band in matches):
            raise DataError(
                f"{name} depends on the offset of {listing(matches)}, which is unknown. Keep the "
                "product's metadata file beside it, or pass scale= and offset= to sk.images.cube."
            )
        positions[name] = bands.index(matches[0]), bands.index(matches[1])
    return positions


def normalised_difference(first: Floats, second: Floats) -> Floats:
    """(a - b) / (a + b). Where they differ in sign, as over dark water, it is unbounded: a gap."""
    total = first + second
    usable = (first * second >= 0) & (total != 0)
    return np.divide(first - second, total, out=np.full_like(total, np.nan), where=usable)


def _batches(shapes: np.ndarray, steps: Ints, bands: int, keeps_pixels: bool) -> Iterator[Ints]:
    """Split the places into batches, from north to south so that these share few blocks."""
    import shapely

    order = np.argsort(shapely.bounds(shapes)[:, 1], kind="stable")
    pixels = 1 + np.nan_to_num(shapely.area(shapes) + shapely.length(shapes)) * keeps_pixels
    held = np.cumsum((pixels * bands * (steps >= 0).sum(axis=1))[order]) // _HELD_VALUES
    yield from np.split(order, np.flatnonzero(np.diff(held)) + 1)


class _Sums(NamedTuple):
    """One band, in groups of pixels that each belong to a `slot`: a place at a step in time.

    `sums` has the groups' "count" and "sum", and as needed "squares" about their own mean, "min"
    and "max", and under its code each class's count. `pixels` has each clear pixel's slot, value
    and weight, if quantiles need them.
    """

    slot: Ints
    sums: dict[Any, Floats]
    pixels: tuple[Ints, Floats, Floats] | None


def _sum_chunks(chunks: Chunks, shapes: np.ndarray, slots: Ints, task: Callable) -> list[list]:
    """Each band's sums in each chunk that matters, in a fixed order that fixes the rounding."""
    keys = []
    for at, window, places in chunks.under(shapes):
        covered, own = chunks.add(partial(_cover, shapes[places], window)), slots[places]
        for k, dates in enumerate(chunks.steps):
            if (own[:, dates] >= 0).any():
                blocks = [chunks.key(band, k, at) for band in range(len(chunks.bands))]
                keys.append(chunks.add(partial(task, own[:, dates]), covered, blocks))
    parts: dict[int, list[_Sums]] = {}
    chunks.run(keys, parts.__setitem__, "Summarising")
    return [parts[k] for k in sorted(parts) if parts[k]]


def _cover(shapes: np.ndarray, window: Window) -> Cover:
    """The pixels of a window that each shape covers, and their shares. A point has its own."""
    import shapely

    rows, columns = window
    height, width = rows.stop - rows.start, columns.stop - columns.start
    places, is_area = np.arange(len(shapes)), shapely.get_dimensions(shapes) == 2
    points, owner = shapely.get_coordinates(shapes[~is_area], return_index=True)
    column, row = (np.floor(points).astype(int) - (columns.start, rows.start)).T
    inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
    pixels = (row * width + column)[inside]
    parts = [(places[~is_area][owner][inside], pixels, np.ones(inside.sum()))]
    if is_area.any():
        # exactextract counts rows downwards from the top, where y is largest.
        origin = columns.start, rows.stop
        areas = shapely.transform(shapes[is_area], lambda xy: (xy - origin) * (1, -1))
        covers = _coverage(areas, height, width)
        for place, (pixel, share) in zip(places[is_area], covers, strict=True):
            kept = share > min(_LEAST_SHARE, _LEAST_SHARE * share.sum())
            parts.append((np.full(kept.sum(), place), pixel[kept].astype(int), share[kept]))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))  # type: ignore[return-value]


def _coverage(areas: np.ndarray, height: int, width: int) -> Iterator[tuple[Ints, Floats]]:
    """Each polygon's pixels and their shares, by exactextract."""
    import shapely
    from exactextract import exact_extract
    from exactextract.feature import JSONFeature, JSONFeatureSource
    from exactextract.raster import NumPyRasterSource

    class Shape(JSONFeature):  # as WKB, which spares exactextract's detour through GeoJSON
        def geometry(self) -> bytes:
            return self.feature["wkb"]

    class Shapes(JSONFeatureSource):
        def __iter__(self) -> Iterator[Shape]:
            return (Shape({"wkb": wkb}) for wkb in self.src)

    blank = NumPyRasterSource(np.broadcast_to(np.int8(0), (height, width)))
    for feature in exact_extract(blank, Shapes(shapely.to_wkb(areas)), ["cell_id", "coverage"]):
        yield feature["properties"]["cell_id"], feature["properties"]["coverage"]


def _sum_chunk(
    pairs: Pairs, statistics: Sequence[str], slots: Ints, cover: Cover, blocks: list[Floats]
) -> list[_Sums]:
    wanted = slots.max(axis=1)[cover[0]] >= 0
    place, pixel, share = (column[wanted] for column in cover)
    if not len(place):
        return []
    starts = np.flatnonzero(np.diff(place, prepend=-1))
    values = [block.reshape(len(block), -1).take(pixel, axis=1) for block in blocks]
    values += [normalised_difference(values[a], values[b]) for a, b in pairs.values()]
    slot = slots[place[starts]].T
    return [_sum_band(band, share, starts, slot, statistics) for band in values]


def _sum_band(
    values: Floats, share: Floats, starts: Ints, slot: Ints, statistics: Sequence[str]
) -> _Sums:
    """Sum one band's `values`, which are (dates, pixels). Each place's pixels begin at one of
    `starts`. `slot` is (dates, places), negative where a date is not wanted."""
    clear, wanted = ~np.isnan(values), slot >= 0
    weights, filled = clear * share, np.where(clear, values, 0)
    sizes = np.diff(starts, append=values.shape[1])
    add_up = partial(np.add.reduceat, indices=starts, axis=1)
    sums: dict = {"count": add_up(weights), "sum": add_up(weights * filled)}
    if "shares" in statistics:
        codes = pd.unique(values[clear])
        if len(codes) > _MOST_CLASSES or (codes % 1).any():
            raise DataError(
                f"'shares' needs up to {_MOST_CLASSES} classes with whole numbers as codes, but a "
                f"band holds {listing(codes.tolist(), 3)}. Keep only the bands of classes, with "
                "sk.images.cube(..., bands=...), and neither scale nor coarsen them."
            )
        sums |= {int(code): add_up(weights * (values == code)) for code in codes}
    if any(name in _STD for name in statistics):
        centred = filled - np.repeat(_ratio(sums["sum"], sums["count"], 0), sizes, axis=1)
        sums["squares"] = np.add.reduceat(weights * centred**2, starts, axis=1)
    for name, extreme in (("min", np.fmin), ("max", np.fmax)):
        if name in statistics:
            sums[name] = extreme.reduceat(values, starts, axis=1)
    pixels = None
    if any(map(_quantile_level, statistics)):
        slots = np.repeat(slot, sizes, axis=1)
        kept = clear & (slots >= 0)
        pixels = slots[kept], values[kept], weights[kept].astype(np.float32)
    return _Sums(slot[wanted], {name: total[wanted] for name, total in sums.items()}, pixels)


def _merge(parts: Sequence[_Sums], slots: int, statistics: Sequence[str]) -> dict[Any, Floats]:
    """Each statistic for each slot, and "count" in any case. NaN where no pixel is clear."""
    if not parts:
        return {name: np.full(slots, np.nan) for name in statistics} | {"count": np.zeros(slots)}
    slot = np.concatenate([part.slot for part in parts])
    sums = {
        name: np.concatenate([part.sums.get(name, np.zeros(len(part.slot))) for part in parts])
        for name in {name for part in parts for name in part.sums}
    }
    count, total = (np.bincount(slot, sums[name], slots).astype(float) for name in ("count", "sum"))
    stats: dict = {key: np.bincount(slot, sums[key], slots) for key in sums if isinstance(key, int)}
    stats |= {"count": count, "mean": _ratio(total, count), "sum": np.where(count, total, np.nan)}
    if "squares" in sums:
        apart = _ratio(sums["sum"], sums["count"], 0.0) - np.nan_to_num(stats["mean"])[slot]
        squares = np.bincount(slot, sums["squares"] + sums["count"] * apart**2, slots).astype(float)
        stats |= dict.fromkeys(_STD, np.sqrt(_ratio(squares, count)))
    for name, extreme in (("min", np.fmin), ("max", np.fmax)):
        if name in sums:
            stats[name] = np.full(slots, np.nan)
            extreme.at(stats[name], slot, sums[name].astype(float))
    if levels := {name: level for name in statistics if (level := _quantile_level(name))}:
        pixels = zip(*(part.pixels or () for part in parts), strict=True)
        owners, values, weights = map(np.concatenate, pixels)
        quantiles = _quantiles(owners, values, weights, slots, list(levels.values()))
        stats |= dict(zip(levels, quantiles, strict=True))
    return stats


def _ratio(top: Floats, bottom: Floats, otherwise: float = np.nan) -> Floats:
    return np.divide(top, bottom, out=np.full(top.shape, otherwise, float), where=bottom > 0)


def _quantiles(
    slot: Ints, values: Floats, weights: Floats, slots: int, levels: list[float]
) -> Floats:
    """The value below which that share of the weight lies; midway between two, on a tie."""
    out = np.full((len(levels), slots), np.nan)
    order = np.argsort(slot, kind="stable")
    present, starts, sizes = np.unique(slot[order], return_index=True, return_counts=True)
    # Slots of like size are sorted together, as the rows of one padded array.
    classes = np.ceil(np.log2(sizes))
    for group in (np.flatnonzero(classes == size) for size in np.unique(classes)):
        offsets = np.arange(sizes[group].max())
        real = offsets < sizes[group, None]
        taken = order[starts[group, None] + offsets * real]
        rows = np.where(real, values[taken], np.inf)
        ranks = rows.argsort(axis=1)
        rows = np.take_along_axis(rows, ranks, axis=1)
        below = np.take_along_axis(weights[taken] * real, ranks, axis=1).cumsum(axis=1, dtype=float)
        below /= below[:, -1:]
        for k, level in enumerate(levels):
            sides = [(below < level + slack).sum(axis=1, keepdims=True) for slack in (-1e-9, 1e-9)]
            either = np.take_along_axis(rows, np.hstack(sides), axis=1)
            out[k, present[group]] = either.mean(axis=1, dtype=float)
    return out
