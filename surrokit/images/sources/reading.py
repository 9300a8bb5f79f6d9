"""One image file to pixels of shape (height, width, bands), masked where there is no data."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from surrokit.core.errors import DataError, require, warn
from surrokit.core.limits import within

RASTER_SUFFIXES = (".tif", ".tiff", ".jp2", ".vrt")
SUFFIXES = (*RASTER_SUFFIXES, ".jpg", ".jpeg", ".png", ".bmp", ".gif", ".webp")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_file(path: Path) -> np.ma.MaskedArray:
    with path.open("rb") as file:
        is_tiff = file.read(4) in _TIFF_MARKS
    if is_tiff or path.suffix.lower() in RASTER_SUFFIXES:
        with open_raster(path) as raster:
            check_size(raster.height, raster.width, raster.count)
            return read_raster(raster)
    return _read_picture(path)


def check_size(height: int, width: int, bands: int) -> None:
    values = height * width * bands
    within(
        "values in an image", values, 16 * values, "Cut a chip for each unit with sk.images.chips."
    )


def open_raster(path: Path | str) -> Any:
    rasterio = require("rasterio", "images")
    with warnings.catch_warnings():
        # Plain TIFFs are welcome as images; `chips` makes its own check for a CRS.
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return rasterio.open(path)


def _data_bands(raster: Any) -> list[int]:
    """Rasterio's numbers of the bands other than alpha."""
    return [i + 1 for i, kind in enumerate(raster.colorinterp) if kind.name != "alpha"]


def read_raster(raster: Any, window: Any = None) -> np.ma.MaskedArray:
    bands = _data_bands(raster)
    pixels = raster.read(bands, window=window, masked=True)
    mask = np.ma.getmaskarray(pixels) | np.isnan(pixels.data)
    for band in set(raster.indexes) - set(bands):
        alpha = raster.read(band, window=window)
        mask |= alpha == 0
        if len(np.unique(alpha)) > 8 and np.mean(alpha == alpha.max()) < 0.25:
            warn(
                f"Band {band} of a raster is marked as transparency and was left out, but it "
                "varies like a measurement. If it is one (near infrared, say), write the file "
                "with photometric='MINISBLACK'."
            )
    values = pixels.data
    if raster.colorinterp[0].name == "palette":
        colours = raster.colormap(1)
        table = np.array([colours[i] for i in range(len(colours))], dtype=np.uint8)
        rgba = table[values[0]].transpose(2, 0, 1)
        values, mask = rgba[:3], np.repeat(mask | (rgba[3] == 0), 3, axis=0)
    return np.ma.masked_array(values, mask).transpose(1, 2, 0)


def _read_picture(path: Path) -> np.ma.MaskedArray:
    pillow, operations = require("PIL.Image", "images"), require("PIL.ImageOps", "images")
    try:
        with pillow.open(path) as opened:
            check_size(opened.height, opened.width, len(opened.getbands()))
            picture = operations.exif_transpose(opened)
    except (pillow.DecompressionBombError, SyntaxError) as error:
        raise DataError(str(error)) from error
    return picture_pixels(picture)


def picture_pixels(picture: Any) -> np.ma.MaskedArray:
    """A Pillow image as grey or RGB, with transparent pixels masked."""
    if picture.mode.startswith(("I", "F")):
        return np.ma.masked_array(np.asarray(picture)[:, :, None])
    mode = "L" if picture.mode in ("1", "L", "LA") else "RGB"
    if not picture.has_transparency_data:
        return np.ma.masked_array(np.atleast_3d(np.asarray(picture.convert(mode))))
    pixels = np.asarray(picture.convert(mode + "A"))
    return np.ma.masked_array(pixels[:, :, :-1], np.repeat(pixels[:, :, -1:] == 0, len(mode), 2))
