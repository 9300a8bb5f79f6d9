"""One raster file, on disk or on the web: what it declares, and its pixels, a window at a time."""

import math
import os
import re
import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeGuard, TypeVar

import numpy as np

from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.runtime.extras import require
from surrokit.core.runtime.limits import check_limit
from surrokit.images.sources import grids, products
from surrokit.images.sources.encoding import Encoding
from surrokit.images.sources.grids import WARNINGS_LOCK, Flips, Window

if TYPE_CHECKING:
    from odc.geo import CRS
    from odc.geo.geobox import GeoBox
    from rasterio.io import DatasetReader

Result = TypeVar("Result")

SUFFIXES = (".tif", ".tiff", ".jp2", ".vrt")
# Seconds to wait before each new try at a remote file.
_PAUSES = (0.2, 0.8, 3.0)
# A tile is about this many pixels wide, unless all its bands together would exceed the bytes.
TILE_SIDE, _TILE_BYTES = 1024, 2**25


def check_size(*shape: int) -> None:
    values, mend = math.prod(shape), "Cut a chip for each unit with sk.images.chips."
    check_limit("values in an image", values, 16 * values, mend)


def is_dataset(value: object) -> "TypeGuard[DatasetReader]":
    return hasattr(value, "read_masks")


def is_remote(path: str) -> bool:
    return bool(re.search(r"(https?|s3|gs|az|ftp)://|/vsi(curl|s3|gs|az)", path))


def full_path(path: str | os.PathLike[str]) -> str:
    """The absolute path, which still holds after a change of folder, and on a worker."""
    text = os.path.expanduser(path)
    return os.path.abspath(text) if os.path.exists(text) else text


def without_tokens(text: str) -> str:
    return re.sub(r"\?[^\s'=]+=[^\s']*", "", re.sub(r"://[^/\s]*@", "://", text))


def open_dataset(path: str | os.PathLike[str]) -> "DatasetReader":
    rasterio = require("rasterio", "geo")
    if is_remote(os.fspath(path)):
        return rasterio.open(path)
    with WARNINGS_LOCK, warnings.catch_warnings():
        # Plain TIFFs are welcome as images; a Raster makes its own check for a CRS.
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return rasterio.open(path)


def _with_retries(path: str, action: "Callable[[DatasetReader], Result]") -> Result:
    """Open the file and act on it, trying a remote one again. A failure raises, and is no gap."""
    rasterio = require("rasterio", "geo")
    remote = is_remote(path)
    options = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_HTTP_CONNECTTIMEOUT": 20}
    options |= {"GDAL_HTTP_LOW_SPEED_LIMIT": 1, "GDAL_HTTP_LOW_SPEED_TIME": 30}
    options = {name: value for name, value in options.items() if remote and name not in os.environ}
    pauses = list(_PAUSES) if remote else []
    while True:
        try:
            with rasterio.Env(**options), open_dataset(path) as dataset:
                return action(dataset)
        except OSError as error:
            reason = str(error.__cause__ or error)
        if not pauses or re.search(r"code: 40[0134]", reason):
            # Raised apart from GDAL's own error, which cannot be sent back from a worker.
            message = without_tokens(f"Cannot read the raster {path!r}: {reason}")
            raise DataError(message.rstrip(".") + "." + _advice(path))
        time.sleep(pauses.pop(0))
        # GDAL remembers what a server sent, failures too, until told to forget it.
        options["CPL_VSIL_CURL_NON_CACHED"] = "/vsi"


def _advice(path: str) -> str:
    if path.lower().endswith((".hdf", ".he4")):
        return " Convert HDF4 to GeoTIFF or NetCDF, or order one of those from AppEEARS."
    if path.lower().endswith((".zip", ".tar", ".gz")):
        return " Unpack the archive, and give its folder."
    return " Check the connection, and that the link has not expired." * is_remote(path)


def data_bands(dataset: "DatasetReader") -> list[int]:
    """Rasterio's numbers of the bands other than transparency."""
    kinds = enumerate(dataset.colorinterp, 1)
    return [n for n, kind in kinds if kind.name != "alpha" or _is_measurement(dataset, n)]


def _is_measurement(dataset: "DatasetReader", number: int) -> bool:
    """Whether a band that is marked as transparency varies as none does."""
    spans = [(max(size // 2 - 128, 0), min(size // 2 + 128, size)) for size in dataset.shape]
    alpha, least = dataset.read(number, window=tuple(spans)), threshold("transparency-band")
    if len(np.unique(alpha)) <= least["values"] or np.mean(alpha == alpha.max()) >= least["opaque"]:
        return False
    issue(caution("transparency-band", number=number))
    return True


def read_encoding(dataset: "DatasetReader", number: int) -> Encoding:
    """A band's encoding, from GDAL's fields or the tags that a conversion from NetCDF leaves."""
    tags = {**dataset.tags(), **dataset.tags(number)}
    scale, offset = dataset.scales[number - 1], dataset.offsets[number - 1]
    if (scale, offset) == (1, 0) and np.dtype(dataset.dtypes[number - 1]).kind in "iu":
        scale, offset = (*_floats(tags, "scale_factor"), 1)[0], (*_floats(tags, "add_offset"), 0)[0]
    nodata = dataset.nodatavals[number - 1]
    codes = _floats(tags, "_FillValue") if nodata is None else (nodata,)
    return Encoding(products.true_scale(dataset.name, scale), offset, codes)


def _floats(tags: dict[str, str], name: str) -> tuple[float, ...]:
    try:
        return (float(tags[name]),)
    except (KeyError, ValueError):
        return ()


def read_bands(
    dataset: "DatasetReader", numbers: Sequence[int], window: Window | None = None
) -> list[np.ndarray]:
    """Read bands as they are stored, masked where an alpha band or the file's own mask says so."""
    spans = window and tuple((span.start, span.stop) for span in window)
    types, bands = dataset.dtypes, dict[int, np.ndarray]()
    kinds = enumerate(dataset.colorinterp, 1)
    alphas = [n for n, kind in kinds if kind.name == "alpha" and n not in numbers]
    for dtype in {types[number - 1] for number in (*numbers, *alphas)}:
        alike = [number for number in (*numbers, *alphas) if types[number - 1] == dtype]
        bands.update(zip(alike, dataset.read(alike, window=spans), strict=True))
    hidden = [bands[number] == 0 for number in alphas]
    flags = {flag.name for flag in dataset.mask_flag_enums[numbers[0] - 1]}
    if "per_dataset" in flags and "alpha" not in flags:
        hidden.append(dataset.read_masks(numbers[0], window=spans) == 0)
    mask = np.any(hidden, axis=0)
    return [np.ma.masked_array(bands[n], mask) if mask.any() else bands[n] for n in numbers]


def tile_shape(block: tuple[int, ...], shape: tuple[int, ...], pixel_bytes: int) -> tuple[int, int]:
    """The shape to read at once: a whole number of blocks, so that none is decoded twice."""
    pixels = min(TILE_SIDE**2, _TILE_BYTES // pixel_bytes)
    width = min(max(round(pixels**0.5 / block[1]), 1) * block[1], shape[1])
    return min(max(round(pixels / width / block[0]), 1) * block[0], shape[0]), width


@dataclass(frozen=True, eq=False)
class Raster:
    """An opened file. `grid` is north up, whichever way the file is stored, and `chunks` cut it
    into tiles of whole blocks. If `interleaved`, a block holds every band.

    `bands` has each band's description, type and encoding, by its number. `held` keeps the pixels
    of a dataset that cannot be opened again by name.
    """

    path: str
    grid: "GeoBox"
    flips: Flips
    chunks: tuple[tuple[int, ...], ...]
    interleaved: bool
    bands: dict[int, tuple[str | None, np.dtype, Encoding]]
    has_palette: bool
    held: dict[int, np.ndarray] | None = None
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def name(self) -> str:
        return repr(without_tokens(self.path))

    def read(self, numbers: Sequence[int], window: Window) -> list[np.ndarray]:
        rows, columns = (
            slice(size - span.stop, size - span.start) if reverse else span
            for span, size, reverse in zip(window, self.grid.shape.yx, self.flips, strict=True)
        )
        if self.held is None:
            planes = _with_retries(self.path, lambda d: read_bands(d, numbers, (rows, columns)))
        else:
            planes = [self.held[number][rows, columns] for number in numbers]
        return [grids.flip(plane, self.flips) for plane in planes]


def open_raster(path: str, crs: "CRS | None") -> Raster:
    """Read a file's header. `crs` serves if the file has none."""
    return _with_retries(path, lambda dataset: _read_header(dataset, path, crs))


def raster_of(dataset: "DatasetReader", crs: "CRS | None") -> Raster:
    """The raster of a dataset that the user opened, and may close afterwards."""
    path = full_path(dataset.name)
    if os.path.exists(path) or (is_remote(path) and not path.startswith("Warped")):
        again = open_raster(path, crs) if dataset.closed or dataset.mode == "r" else None
        if again is not None and (dataset.closed or again.grid.shape.yx == dataset.shape):
            return again
    if dataset.closed:
        raise DataError(f"The dataset {dataset.name!r} is closed. Pass it while it is open.")
    check_size(dataset.height, dataset.width, dataset.count)
    numbers = data_bands(dataset)
    held = dict(zip(numbers, read_bands(dataset, numbers), strict=True))
    return replace(_read_header(dataset, path, crs), held=held)


def _read_header(dataset: "DatasetReader", path: str, crs: "CRS | None") -> Raster:
    from dask.array.core import normalize_chunks

    shown = repr(without_tokens(path))
    has_pages = dataset.driver == "GTiff" and not dataset.name.startswith("GTIFF_DIR")
    if len(dataset.subdatasets) > 1 and (not dataset.count or has_pages):
        raise DataError(
            f"The raster {shown} holds several pages or variables: {listing(dataset.subdatasets)}. "
            "Name those that you want, as in sk.images.cube({'red': ..., 'nir': ...})."
        )
    if dataset.transform.is_identity or not (dataset.crs or crs):
        raise DataError(
            f"The raster {shown} has no CRS or no geotransform, so nothing can be placed on it. "
            "If only the CRS is missing, give it with sk.images.cube(..., crs='EPSG:...')."
        )
    if any("complex" in dtype for dtype in dataset.dtypes):
        raise DataError(f"The raster {shown} holds complex numbers. Use their amplitude.")
    stored = grids.make_grid(dataset.shape, dataset.transform, grids.read_crs(dataset.crs or crs))
    grid, flips = grids.north_up(stored)
    descriptions, types = dataset.descriptions, dataset.dtypes
    bands = {
        n: (descriptions[n - 1], np.dtype(types[n - 1]), read_encoding(dataset, n))
        for n in data_bands(dataset)
    }
    interleaved = getattr(dataset.interleaving, "name", None) != "band"
    pixel_bytes = 4 * (len(bands) if interleaved else 1)
    tile = tile_shape(dataset.block_shapes[0], dataset.shape, pixel_bytes)
    sizes = normalize_chunks(tile, dataset.shape)
    chunks = tuple(along[::-1] if flips[k] else along for k, along in enumerate(sizes))
    has_palette = dataset.colorinterp[0].name == "palette"
    return Raster(path, grid, flips, chunks, interleaved, bands, has_palette)
