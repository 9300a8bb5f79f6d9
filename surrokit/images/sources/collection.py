"""A sequence of images that are read only when they are needed."""

import io
import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from surrokit.core.errors import DataError, counted, require
from surrokit.core.types import Floats
from surrokit.images.sources.reading import SUFFIXES, check_size, picture_pixels, read_file


class Images:
    """Images in a fixed order.

    `images[i]` is a float32 array of shape (height, width, bands), with NaN where there is no
    data. A slice, a boolean mask or a list of positions gives a subset.
    """

    def __init__(self, items: Sequence[Any]) -> None:
        self._items = items
        self._positions = np.arange(len(items))

    def __len__(self) -> int:
        return len(self._positions)

    def __repr__(self) -> str:
        return f"<{counted(len(self), 'image')}>"

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, int | np.integer):
            return next(self._read([int(key)]))
        return self._subset(key if isinstance(key, slice) else np.asarray(key))

    def __iter__(self) -> Iterator[Floats]:
        return self._read(range(len(self)))

    def thumbnail(self, position: int, size: int = 96) -> bytes:
        """A PNG at most `size` pixels wide. Images other than 8-bit are stretched to fit."""
        pillow = require("PIL.Image", "images")
        image = self[position]
        # Sentinel-2 stores blue, green and red as its second to fourth bands.
        bands = {1: [0, 0, 0], 2: [0, 1, 0], 12: [3, 2, 1], 13: [3, 2, 1]}
        rgb = image[:, :, bands.get(image.shape[2], [0, 1, 2])]
        seen = ~np.isnan(rgb).any(axis=2)
        if self._format[1] != np.uint8 and seen.any():
            low, high = np.percentile(rgb[seen], [1, 99])
            rgb = 255 * (rgb - low) / ((high - low) or 1)
        rgba = np.dstack([np.nan_to_num(rgb).clip(0, 255), 255 * seen]).astype(np.uint8)
        picture, buffer = pillow.fromarray(rgba), io.BytesIO()
        picture.thumbnail((size, size))
        picture.save(buffer, format="PNG")
        return buffer.getvalue()

    def _subset(self, key: Any) -> Self:
        subset = object.__new__(type(self))
        vars(subset).update(vars(self))
        subset._positions = self._positions[key] if np.size(key) else self._positions[:0]
        return subset

    def __getstate__(self) -> dict[str, Any]:
        """A batch takes only its own images to a worker."""
        return vars(self) | {"_items": {p: self._items[p] for p in self._positions.tolist()}}

    def _name(self, position: int) -> str:
        item = self._items[self._positions[position]]
        place = f"image {self._positions[position]}"
        return f"{place} ({os.fspath(item)})" if isinstance(item, str | os.PathLike) else place

    def _load(self, positions: Sequence[int]) -> Iterator[np.ndarray]:
        """Pixels as stored, possibly masked."""
        for position in positions:
            item = self._items[self._positions[position]]
            try:
                if isinstance(item, str | os.PathLike):
                    pixels: np.ndarray = read_file(Path(item).expanduser())
                else:
                    pixels = picture_pixels(item) if _is_picture(item) else np.asanyarray(item)
            except (OSError, ValueError) as error:
                reason = getattr(error, "strerror", None) or error.__cause__ or error
                raise DataError(
                    f"Cannot read {self._name(position)}: {reason}. Replace the file, or leave "
                    "its row out."
                ) from error
            if pixels.ndim not in (2, 3) or pixels.dtype.kind not in "buif" or not pixels.size:
                raise DataError(
                    f"Cannot read {self._name(position)}: it must be a path, or numbers of shape "
                    f"(height, width, bands); got {type(item).__name__} of shape {pixels.shape}."
                )
            check_size(pixels.size, 1, 1)
            yield pixels[:, :, None] if pixels.ndim == 2 else pixels

    @cached_property
    def _format(self) -> tuple[int, np.dtype, str]:
        """The first image's bands, data type and name. The others must agree with it."""
        first = next(self._load([0]))
        return first.shape[2], first.dtype, self._name(0)

    def _read(self, positions: Sequence[int]) -> Iterator[Floats]:
        bands, dtype, first = self._format
        for position, pixels in zip(positions, self._load(positions), strict=True):
            if pixels.shape[2] != bands:
                raise DataError(
                    f"The images have different bands: {self._name(position)} has "
                    f"{pixels.shape[2]}, and {first} has {bands}. Give all the same bands."
                )
            if (pixels.dtype == np.uint8) != (dtype == np.uint8):
                raise DataError(
                    f"The images are on different scales: {self._name(position)} is "
                    f"{pixels.dtype}, and {first} is {dtype}. Convert all to one type and scale."
                )
            image = np.ma.getdata(pixels).astype(np.float32)
            if np.ma.is_masked(pixels):
                image[np.ma.getmaskarray(pixels)] = np.nan
            if pixels.dtype.kind == "f" and np.isinf(image).any():
                raise DataError(
                    f"There are infinite values in {self._name(position)}. Use NaN for no data."
                )
            yield image


def _is_path(item: object) -> bool:
    return isinstance(item, os.PathLike) or (
        isinstance(item, str) and item.lower().endswith(SUFFIXES)
    )


def _is_picture(item: object) -> bool:
    return hasattr(item, "getbands")


def looks_like_images(value: Any) -> bool:
    """Whether this is images, rather than features or the names of columns."""
    if isinstance(value, Images | os.PathLike) or getattr(value, "ndim", 0) >= 3:
        return True
    if isinstance(value, str) or getattr(value, "ndim", 1) != 1 or hasattr(value, "columns"):
        return False
    first = next(iter(value), None) if hasattr(value, "__len__") else None
    return _is_path(first) or _is_picture(first) or getattr(first, "ndim", 0) >= 2


def as_images(images: Any) -> Images:
    """From paths, an (n, height, width, bands) array, a list of arrays, or chips."""
    if isinstance(images, str | os.PathLike):
        raise DataError(
            f"Give one path for each image, not the single path {os.fspath(images)!r}. For a "
            "large scene, cut one chip for each unit with sk.images.chips."
        )
    if not isinstance(images, Images):
        if hasattr(images, "detach"):
            images = images.detach().cpu().numpy()
        if isinstance(images, pd.DataFrame) or not hasattr(images, "__iter__"):
            raise DataError(
                "Images must be paths, an (n, height, width, bands) array, or chips; "
                f"got a {type(images).__name__}."
            )
        if isinstance(images, np.ndarray) and images.dtype.kind in "buif":
            _check_shape(images.shape)
            images = Images(images)  # type: ignore[arg-type]
        else:
            images = Images(list(images))
    if not len(images):
        raise DataError("There are no images: the list or array is empty.")
    return images


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) == 4 and shape[1] <= 16 < shape[2] == shape[3]:
        raise DataError(
            f"The images have shape {shape}, which looks like bands first. They must be "
            "(n, height, width, bands): use images.transpose(0, 2, 3, 1)."
        )
    if len(shape) not in (3, 4) or (len(shape) == 3 and shape[2] <= 4 < shape[1]):
        raise DataError(
            f"An array of images must have shape (n, height, width, bands); got {shape}. "
            "For a single image, use [image]."
        )
