"""One image, from a file or from memory, as the numbers that it stores and what it declares."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.extras import require
from surrokit.images.sources import rasters
from surrokit.images.sources.encoding import Encoding, is_eight_bit
from surrokit.images.sources.grids import Grid
from surrokit.images.sources.names import real_names

if TYPE_CHECKING:
    from PIL.Image import Image
    from rasterio.io import DatasetReader

SUFFIXES = (*rasters.SUFFIXES, ".jpg", ".jpeg", ".png", ".bmp", ".gif", ".webp")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@dataclass(frozen=True, eq=False)
class Stored:
    """`values` may be masked. They are (height, width, bands) for certain only if `laid_out`."""

    values: np.ndarray
    names: tuple[str, ...] | None = None
    encodings: tuple[Encoding, ...] | None = None
    laid_out: bool = True

    @property
    def eight_bit(self) -> bool:
        return is_eight_bit(self.values.dtype, *self.encodings or ())


def read_file(path: Path) -> Stored:
    with path.open("rb") as file:
        start = file.read(26)
    # Pillow would keep only the high byte of a colour PNG's sixteen bits.
    is_deep_png = start.startswith(b"\x89PNG") and start[24:25] == b"\x10" and start[25:] != b"\0"
    if start[:4] in _TIFF_MARKS or is_deep_png or path.suffix.lower() in rasters.SUFFIXES:
        require("rasterio", "images")
        with rasters.open_dataset(path) as dataset:
            pages = dataset.subdatasets if dataset.driver == "GTiff" else []
            return _pages(pages) if len(pages) > 1 else raster_pixels(dataset)
    return _read_picture(path)


def raster_pixels(dataset: "DatasetReader") -> Stored:
    rasters.check_size(dataset.height, dataset.width, dataset.count)
    rasters.check_alpha(dataset)
    numbers = rasters.data_bands(dataset)
    planes = rasters.read_bands(dataset, numbers)
    values = (np.ma.dstack if np.ma.is_masked(planes[0]) else np.dstack)(planes)
    if not dataset.transform.is_identity:
        flips = Grid("", tuple(dataset.transform)[:6], dataset.shape).north_up()[1]
        values = rasters.flipped(values, flips)
    encodings = tuple(rasters.declared(dataset, number) for number in numbers)
    if (colours := rasters.palette(dataset)) is not None:
        return Stored(in_colour(encodings[0].with_gaps(values[:, :, 0], np.float32), colours))
    descriptions = dataset.descriptions
    return Stored(values, real_names([descriptions[n - 1] for n in numbers]), encodings)


def in_colour(codes: np.ndarray, colours: np.ndarray) -> np.ma.MaskedArray:
    """Codes, with NaN for gaps, as red, green and blue."""
    rgba = colours[np.nan_to_num(codes).astype(int)]
    hidden = np.isnan(codes) | (rgba[:, :, 3] == 0)
    return np.ma.masked_array(rgba[:, :, :3], np.repeat(hidden[:, :, None], 3, axis=2))


def _pages(addresses: list[str]) -> Stored:
    """A TIFF's pages, as its bands."""
    pages = []
    for address in addresses:
        with rasters.open_dataset(address) as dataset:
            pages.append(raster_pixels(dataset))
    shapes = [page.values.shape for page in pages]
    if all(max(shape[:2]) <= max(shapes[0][:2]) // 2 for shape in shapes[1:]):
        return pages[0]  # the others are previews
    if len({shape[:2] for shape in shapes}) > 1:
        raise DataError(f"its {len(pages)} pages differ in size, so they cannot be its bands")
    encodings = [e for p in pages for e in p.encodings or [Encoding()] * p.values.shape[2]]
    return Stored(np.ma.dstack([page.values for page in pages]), None, tuple(encodings))


def _read_picture(path: Path) -> Stored:
    pillow, operations = require("PIL.Image", "images"), require("PIL.ImageOps", "images")
    try:
        with pillow.open(path) as opened:
            rasters.check_size(opened.height, opened.width, len(opened.getbands()))
            _refuse_lost_depth(opened)
            _refuse_frames(opened)
            return _converted(operations.exif_transpose(opened))
    except (pillow.DecompressionBombError, SyntaxError) as error:
        raise DataError(str(error)) from error


def picture_pixels(picture: "Image") -> Stored:
    """From a Pillow image that the user opened."""
    _refuse_lost_depth(picture)
    if picture.tell() == 0:  # on any other, the user has chosen the frame
        _refuse_frames(picture)
    return _converted(picture)


def _refuse_lost_depth(picture: "Image") -> None:
    """Pillow holds colour in eight bits, whatever the file has."""
    if picture.mode not in ("RGB", "RGBA"):
        return
    decoders = str([tile[3] for tile in getattr(picture, "tile", ())])
    deep = ";16" in decoders or max(getattr(picture, "tag_v2", {}).get(258, [8])) > 8
    if picture.format == "PPM":
        deep = max(map(int, re.findall(r"\d+", decoders)), default=0) > 255
    elif picture.format == "PNG" and (path := Path(getattr(picture, "filename", ""))).is_file():
        with path.open("rb") as file:  # once it is loaded, only the file tells
            deep = file.read(25)[24:] == b"\x10"
    if deep:
        raise DataError(
            "Pillow opened this 16-bit picture as 8-bit, and lost its detail. Pass the path of a "
            "PNG or TIFF instead"
        )


def _refuse_frames(picture: "Image") -> None:
    # A camera's MPO is a JPEG followed by previews.
    if getattr(picture, "n_frames", 1) > 1 and picture.format != "MPO":
        raise DataError(
            f"it has {picture.n_frames} pages or frames, and only the first would be read. "  # type: ignore[attr-defined]
            "Pass the path of a TIFF, whose pages become bands, or an array"
        )


def _converted(picture: "Image") -> Stored:
    """As grey or RGB, with transparent pixels masked."""
    if picture.mode.startswith(("I", "F")):
        return Stored(np.asarray(picture)[:, :, None])
    mode = "L" if picture.mode in ("1", "L", "LA") else "RGB"
    if not picture.has_transparency_data:
        return Stored(np.atleast_3d(np.asarray(picture.convert(mode))))
    pixels = np.asarray(picture.convert(mode + "A"))
    hidden = np.repeat(pixels[:, :, -1:] == 0, len(mode), 2)
    return Stored(np.ma.masked_array(pixels[:, :, :-1], hidden))
