"""xarray objects, and the NetCDF and Zarr files that open as them."""

import json
import uuid
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from surrokit.core.inputs.times import as_dates
from surrokit.core.runtime.cautions import Caution, inherit
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.runtime.extras import require
from surrokit.images.sources import grids, names, products
from surrokit.images.sources.encoding import Encoding
from surrokit.images.sources.grids import WGS84, Flips, Window, flip
from surrokit.images.sources.rasters import tile_shape, without_tokens

if TYPE_CHECKING:
    import dask.array
    import xarray
    from odc.geo import CRS
    from odc.geo.geobox import GeoBox

SUFFIXES = (".nc", ".nc4", ".cdf", ".zarr")
_AXES = {
    "y": ("y", "lat", "latitude", "northing", "ydim"),
    "x": ("x", "lon", "longitude", "easting", "xdim"),
}
_TIMES = ("time", "t", "date", "valid_time")


@dataclass(frozen=True, eq=False)
class Stack:
    """One band's planes, north up, as a Dask array (plane, y, x). Planes count from 1, as a
    raster's bands do. It is `costly` if a look at it would set off the user's own computation.
    `band` is None if it has no name, and `dates` if its planes have none."""

    name: str
    grid: "GeoBox"
    flips: Flips
    data: "dask.array.Array"
    costly: bool
    band: str | None
    aliases: tuple[str, ...]
    dates: list[pd.Timestamp] | None
    encoding: Encoding
    classes: bool
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        return self.data.chunks[1:]

    def read(self, numbers: Sequence[int], window: Window) -> list[np.ndarray]:
        part = self.data[:, *window]
        return [part[number - 1].compute(scheduler="synchronous") for number in numbers]


def is_xarray(value: object) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords")


def is_array_file(path: str) -> bool:
    marks = ("zarr.json", ".zgroup", ".zmetadata")
    named = path.lower().rstrip("/\\").endswith(SUFFIXES)
    return named or any((Path(path) / mark).is_file() for mark in marks)


def open_arrays(path: str) -> "xarray.Dataset":
    xr = require("xarray", "geo")
    is_zarr = Path(path).is_dir() or path.rstrip("/").endswith(".zarr")
    require("zarr" if is_zarr else "netCDF4", "geo")
    options = {"engine": "zarr", "consolidated": False} if is_zarr else {"engine": "netcdf4"}
    opening = partial(xr.open_dataset, path, mask_and_scale=False, decode_timedelta=False)
    try:
        with suppress(ValueError):  # xarray refuses "months since"
            return opening(**options)
        return opening(**options, decode_times=False)
    except (OSError, ValueError) as error:
        raise DataError(without_tokens(f"Cannot read {path!r}: {error}")) from error


def read_stacks(source: Any, crs: "CRS | None", name: str, costly: bool = False) -> list[Stack]:
    """A stack for each band of each variable that lies on a map. `crs` serves if none is stated."""
    require("rioxarray", "geo")
    arrays = source.data_vars.values() if hasattr(source, "data_vars") else [source]
    mapped = [array for array in arrays if _axis(array, "y") and _axis(array, "x")]
    if not mapped:
        raise DataError(
            f"{name} has the dimensions {listing(source.dims)}, and needs two for the map. Rename "
            "them y and x, or latitude and longitude."
        )
    stacks = []
    for array in mapped:
        inherit(cautions_of(array))
        if not array.size or array.dtype.kind not in "buif":
            empty = listing(dim for dim, size in array.sizes.items() if not size)
            raise DataError(
                f"{name} is empty along {empty}. Check the selection; a cube's y runs downwards."
                if empty
                else f"The variable {array.name!r} holds {array.dtype}, not numbers. Drop it."
            )
        # rioxarray's to_dataset("band") leaves what the file declares with the dataset.
        if isinstance(array.name, int | np.integer):
            array = array.assign_coords(band=array.name).assign_attrs(source.attrs).rename(None)
        stacks += _split(array, grid_of(array, source, crs, name), name, costly)
    return stacks


def caution_attributes(cautions: Sequence[Caution]) -> dict[str, str]:
    """Attributes that carry cautions: as text and without units' names, since files keep them."""
    rows = [[one.code, one.without_units, one.warns] for one in cautions]
    return {"surrokit_cautions": json.dumps(rows)} if rows else {}


def cautions_of(array: "xarray.DataArray") -> list[Caution]:
    return [Caution(*row) for row in json.loads(array.attrs.get("surrokit_cautions", "[]"))]


def _axis(array: "xarray.DataArray", axis: Literal["y", "x"]) -> Hashable | None:
    for dim in array.dims:
        marked = dim in array.coords and array[dim].attrs.get("axis") == axis.upper()
        if marked or str(dim).lower() in _AXES[axis]:
            return dim
    return None


def grid_of(array: "xarray.DataArray", parent: Any, fallback: "CRS | None", name: str) -> "GeoBox":
    """The array's grid, as stored. It goes by the coordinates: a transform outlives a slice."""
    y, x = _axis(array, "y"), _axis(array, "x")
    mapping = array.encoding.get("grid_mapping", array.attrs.get("grid_mapping", "spatial_ref"))
    if mapping in getattr(parent, "data_vars", ()):
        array = array.assign_coords({mapping: parent[mapping]})
    crs = array.rio.crs or parent.attrs.get("crs") or fallback
    if not crs and (str(x).lower().startswith("lon") or "degree" in str(array[x].attrs)):
        crs = WGS84
    if not crs:
        raise DataError(
            f"{name} has no CRS, so nothing can be placed on it. Give it with "
            "sk.images.cube(..., crs='EPSG:...')."
        )
    text = array[mapping].attrs.get("GeoTransform", "") if mapping in array.coords else ""
    c, a, _, f, _, e = [float(word) for word in text.split()] or [np.nan] * 6
    (e, f), (a, c) = _spacing(array, y, e, f, name), _spacing(array, x, a, c, name)
    shape = array.sizes[y], array.sizes[x]
    return grids.make_grid(shape, (a, 0, c, 0, e, f), grids.read_crs(crs))


def _spacing(
    array: "xarray.DataArray", dim: Hashable, step: float, origin: float, name: str
) -> tuple[float, float]:
    """The pixels' size and first edge; from the declared ones, which are exact, if they fit."""
    centres = np.asarray(array[dim], float)
    gap = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else step
    rounding = 4e-7 * np.abs(centres).max() * (array[dim].dtype == np.float32)
    even = centres[0] + gap * np.arange(len(centres))
    if dim not in array.coords or not np.abs(centres - even).max() < 0.02 * abs(gap) + rounding:
        raise DataError(
            f"{name} has no evenly spaced coordinates along {dim!r}, so its pixels cannot be "
            "placed. Give it the coordinates of the pixels' centres, on a regular grid."
        )
    shift = (centres[0] - origin) / step - 0.5
    if abs(gap / step - 1) < 1e-6 and abs(shift - round(shift)) < 1e-3:
        return step, origin + step * round(shift)
    if len(centres) == 1:
        raise DataError(
            f"{name} has one pixel along {dim!r}, so the pixel's size is unknown. Select at least "
            "two."
        )
    return float(gap), float(centres[0] - gap / 2)


def _split(array: "xarray.DataArray", stored: "GeoBox", name: str, costly: bool) -> list[Stack]:
    y, x = _axis(array, "y"), _axis(array, "x")
    others = [dim for dim in array.dims if dim not in (y, x)]
    time = next((d for d in others if str(d).lower() in _TIMES or array[d].dtype.kind == "M"), None)
    rest = [dim for dim in others if dim != time and array.sizes[dim] > 1]
    if len(rest) > 1:
        raise DataError(
            f"{name} has the dimensions {listing(rest)} beside time and the map, and only one can "
            "hold the bands. Select a value of the others with .sel."
        )
    if time is None:  # a single date may be left as a coordinate without a dimension
        alone = [c for c, v in array.coords.items() if not v.ndim and str(c).lower() in _TIMES]
        time = alone[0] if alone else "_plane"
        array = array.expand_dims(time)
    costly = costly and array.chunks is not None
    if array.chunks is None:
        block = [array.encoding.get("preferred_chunks", {}).get(dim, 1) for dim in (time, y, x)]
        tile = tile_shape((block[1], block[2]), stored.shape.yx, 4 * block[0])
        planes = max(2**20 // (tile[0] * tile[1] * block[0]), 1) * block[0]
        array = array.chunk({time: planes, y: tile[0], x: tile[1]} | dict.fromkeys(rest, 1))
    grid, flips = grids.north_up(stored)
    array = array.squeeze([dim for dim in others if dim != time and dim not in rest])
    array = array.transpose(y, x, time, *rest)
    data: Any = flip(array.data, flips)
    if str(array.attrs.get("_Unsigned")).lower() == "true" and data.dtype.kind == "i":
        data = data.astype(f"u{data.dtype.itemsize}")
    labels = band_names(array, rest[0] if rest else None)
    title = None if array.name in (None, "band_data") else str(array.name)
    common = array.attrs.get("common_name")
    aliases, dates = (str(common),) if common and not rest else (), _dates(array, time)
    classes = bool({"flag_values", "flag_masks", "flags_definition"} & {*array.attrs})
    stacks = []
    for k in range(array.sizes[rest[0]] if rest else 1):
        band = labels[k] if labels else None if rest else title
        if rest and title and rest[0] != "band":  # such as each band's months, after a groupby
            band = f"{title}_{array[rest[0]].values[k]}"
        planes = (data[..., k] if rest else data).transpose(2, 0, 1)
        described = band, aliases, dates, read_encoding(array, k, name), classes
        stacks.append(Stack(name, grid, flips, planes, costly, *described))
    return stacks


def _dates(array: "xarray.DataArray", dim: Hashable) -> list[pd.Timestamp] | None:
    index: Any = array.indexes.get(dim)
    if index is None:
        return None
    if hasattr(index, "to_datetimeindex"):  # a climate model's calendar, which has a 30 February
        return [_real_day(day) for day in index]
    unit, since, origin = str(array[dim].attrs.get("units")).partition(" since ")
    if since and unit in ("months", "days", "hours", "seconds"):
        whole = [int(count) if unit == "months" else float(count) for count in index]
        return [pd.Timestamp(origin) + pd.DateOffset(**{unit: count}) for count in whole]
    if index.dtype.kind in "iuf" and (since or not index.isin(range(1900, 2200)).all()):
        return None
    return list(as_dates(pd.Series(index), f"The coordinate {dim!r}"))


def _real_day(day: Any) -> pd.Timestamp:
    """The nearest real day. February's last ones are kept apart by an hour each."""
    first, n = pd.Timestamp(day.year, day.month, 1), day.day - 1
    hours = day.hour + max(n - 27, 0) * (day.month == 2)
    return first + pd.Timedelta(days=min(n, first.days_in_month - 1), hours=hours)


def band_names(array: "xarray.DataArray", dim: Hashable | None) -> tuple[str, ...] | None:
    if dim is None:
        band = array.coords.get("band")
        return (str(band.item()),) if band is not None and isinstance(band.item(), str) else None
    labels = array[dim].values.tolist()
    if not all(isinstance(label, str) for label in labels):
        described = array.attrs.get("long_name")  # where rioxarray keeps a file's descriptions
        if not isinstance(described, tuple | list) or dim not in array.coords:
            return None
        labels = [described[n - 1] if n in range(1, len(described) + 1) else None for n in labels]
    return names.real_names(labels)


def read_encoding(array: "xarray.DataArray", k: int, name: str = "") -> Encoding:
    """The encoding that is still to be applied to band k. xarray moves what it has applied out of
    the attributes, and rioxarray keeps a list for all the file's bands after some are selected."""
    attrs, unsigned = array.attrs, str(array.attrs.get("_Unsigned")).lower() == "true"
    numbers = np.ravel(array.coords.get("band", 0)).tolist()
    if {*numbers} <= {*range(1, np.size(attrs.get("scales", attrs.get("offsets", ()))) + 1)}:
        k = int(numbers[k]) - 1
    scale, offset = (
        float(np.ravel(attrs[many])[k] if many in attrs else np.ravel(attrs.get(single, plain))[0])
        for many, single, plain in (("scales", "scale_factor", 1), ("offsets", "add_offset", 0))
    )

    def as_unsigned(value: float) -> float:  # NetCDF's classic format writes them as signed
        return float(value % 256**array.dtype.itemsize if unsigned and value < 0 else value)

    keys = ("_FillValue", "missing_value", "nodata")
    codes = [code for key in keys if attrs.get(key) is not None for code in np.ravel(attrs[key])]
    limits = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    ends, valid = attrs.get("valid_range", limits), None
    # The range is of stored whole numbers, unless a file gives it in physical units by mistake.
    if array.dtype.kind in "iu" and np.shape(ends) == (2,):
        low, high = (end if np.isinf(end) else as_unsigned(end) for end in map(float, ends))
        finite = [end for end in (low, high) if np.isfinite(end)]
        if finite and all(end.is_integer() for end in finite) and (scale == 1 or high - low > 2):
            valid = low, high
    nodata = tuple(as_unsigned(float(code)) for code in codes)
    checked, bare = attrs.get("fills") != "known", "unknown_offset" in attrs
    return Encoding(products.true_scale(name, scale), offset, nodata, valid, checked, False, bare)


def is_decoded(array: "xarray.DataArray") -> bool:
    """Whether it comes from a cube, and has no scale or nodata still to be applied."""
    declared = read_encoding(array, 0)
    times = array.get_index("time")
    if not isinstance(times, pd.DatetimeIndex) and _dates(array, "time") is not None:
        return False
    return not (declared.checked or declared.rescales) and all(map(np.isnan, declared.nodata))


def read_image(array: "xarray.DataArray") -> tuple[np.ndarray, Any, Any] | None:
    """One image's pixels, bands' names and encodings; None if its dimensions' names do not tell."""
    y, x = _axis(array, "y"), _axis(array, "x")
    others = [dim for dim in array.dims if dim not in (y, x)]
    if y is None or x is None or len(others) > 1:
        return None
    array = array.transpose(y, x, *others)
    south_up = y in array.coords and array[y].dtype.kind == "f" and array[y][0] < array[y][-1]
    values = np.atleast_3d(flip(np.asarray(array), (bool(south_up), False)))
    encodings = [replace(read_encoding(array, k), checked=True) for k in range(values.shape[2])]
    return values, band_names(array, others[0]) if others else None, tuple(encodings)
