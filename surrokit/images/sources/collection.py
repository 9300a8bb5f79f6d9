"""Images that the user already has, one for each unit, which are read only when they are needed."""

import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surrokit.core.runtime.cautions import Caution, inherit
from surrokit.core.runtime.errors import DataError, flag, private, tally
from surrokit.core.runtime.extras import require
from surrokit.core.types import FilePath, Floats, Ints
from surrokit.images.sources import arrays, encoding, grids, names, rasters
from surrokit.images.sources.encoding import Encoding

if TYPE_CHECKING:
    from PIL.Image import Image
    from rasterio.io import DatasetReader

ImagesLike: TypeAlias = "Iterable[FilePath | ArrayLike | Image]"

SCALES_MEND = (
    "Put them on one scale, or give each its factor, as in sk.images.Images(images, scale=[...]). "
    "If they are right as they are, pass scale=1 there."
)
_SUFFIXES = (*rasters.SUFFIXES, ".jpg", ".jpeg", ".png", ".bmp", ".gif", ".webp")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@dataclass(frozen=True, eq=False)
class RawImage:
    """An image's stored numbers, which may be masked, and what it declares of them. They are
    (height, width, bands) for certain only if `laid_out`."""

    values: np.ndarray
    names: tuple[str, ...] | None = None
    encodings: tuple[Encoding, ...] = ()
    laid_out: bool = True

    @property
    def eight_bit(self) -> bool:
        return encoding.is_eight_bit(self.values.dtype, *self.encodings)


class Format(NamedTuple):
    """What all images of a collection share."""

    bands: int
    eight_bit: bool
    names: tuple[str, ...] | None


class Images:
    """Images in a fixed order.

    Paths and arrays can be passed wherever images are taken. Wrap them in this class only to settle
    what they do not say themselves.

    Parameters
    ----------
    items : list or array
        Paths, arrays, Pillow images or xarray arrays; or one array with an image in each row.
    bands_first : bool, optional
        Whether arrays are (bands, height, width). By default, arrays that look so are refused.
    nodata : number or list, optional
        Values that mean "no data", beside the declared ones. False says that there are no others.
    scale : number or list, optional
        A factor for all images, or one for each, in place of the declared one.

    Returns
    -------
    Images
        `images[i]` is a float32 array of shape (height, width, bands), in physical units, with NaN
        where there is no data. A slice, a boolean mask or a list of positions gives a subset.

    References
    ----------
    docs/images.md, under "Images you already have".

    Examples
    --------
    >>> import surrokit as sk
    >>> import numpy as np
    >>> counts = np.full((5, 3, 32, 32), 2500)
    >>> images = sk.images.Images(counts, bands_first=True, scale=1e-4)
    >>> images, images[0].shape
    (<5 images>, (32, 32, 3))
    >>> print(images[0].max().round(2))
    0.25
    """

    def __init__(
        self,
        items: ImagesLike,
        *,
        bands_first: bool | None = None,
        nodata: float | Sequence[float] | None = None,
        scale: float | Sequence[float] | None = None,
    ) -> None:
        self._items: Any = _as_sequence(items)
        self._positions = np.arange(len(self._items))
        self._cautions: Sequence[Caution] = getattr(items, "_cautions", ())  # from cutting chips
        self._bands_first = None if bands_first is None else flag("bands_first", bands_first)
        self._nodata = nodata
        Encoding().with_nodata(() if nodata is None else nodata)  # refused now, if at all
        self._scales = None if scale is None else _factors(scale, len(self))

    def __len__(self) -> int:
        return len(self._positions)

    def __repr__(self) -> str:
        return f"<{tally(len(self), 'image')}>"

    def __getitem__(self, key: slice | ArrayLike) -> Any:
        if isinstance(key, int | np.integer):
            return next(self._read([int(key)]))
        # A copy that shares the items, which `copy` would thin out through __getstate__.
        subset = object.__new__(type(self))
        key = key if isinstance(key, slice) else np.asarray(key) if np.size(key) else slice(0)
        vars(subset).update(vars(self), _positions=self._positions[key])
        return subset

    def __iter__(self) -> Iterator[Floats]:
        return self._read(range(len(self)))

    def thumbnail(self, position: int, size: int = 96) -> bytes:
        """A small picture of one image. Images other than 8-bit have their contrast stretched.

        Parameters
        ----------
        position : int
            The image's position, counting from 0.
        size : int
            The most pixels that a side of the picture may have.

        Returns
        -------
        bytes
            A PNG file, in which missing pixels are transparent.
        """
        pillow = require("PIL.Image", "images")
        image = self[position]
        rgb = image[:, :, names.picture_bands(self._format.names, image.shape[2])]
        seen = ~np.isnan(rgb).any(axis=2)
        if not self._format.eight_bit and seen.any():
            low, high = np.percentile(rgb[seen], [1, 99])
            rgb = 255 * (rgb - low) / ((high - low) or 1)
        rgba = np.dstack([np.nan_to_num(rgb).clip(0, 255), 255 * seen]).astype(np.uint8)
        picture, buffer = pillow.fromarray(rgba), io.BytesIO()
        picture.thumbnail((size, size))
        picture.save(buffer, format="PNG")
        return buffer.getvalue()

    def __getstate__(self) -> dict[str, Any]:
        """Keep only this subset's images, so that a batch takes no others to a worker."""
        return vars(self) | {"_items": {p: self._items[p] for p in self._positions.tolist()}}

    def _name(self, position: int) -> str:
        item = self._items[self._positions[position]]
        place = f"image {self._positions[position]}"
        return f"{place} ({os.fspath(item)})" if isinstance(item, str | os.PathLike) else place

    def _read_raw(self, position: int) -> RawImage:
        item = self._items[self._positions[position]]
        try:
            stored = _read_item(item)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error.__cause__ or error
            raise DataError(
                f"Cannot read {self._name(position)}: {reason}. Replace the file, or leave its "
                "row out."
            ) from error
        values = stored.values
        if values.ndim not in (2, 3) or values.dtype.kind not in "buif" or not values.size:
            raise DataError(
                f"Cannot read {self._name(position)}: it must be a path, or numbers of shape "
                f"(height, width, bands); got {type(item).__name__} of shape {values.shape}."
            )
        rasters.check_size(*values.shape)
        if values.ndim == 2:
            values = values[:, :, None]
        elif self._bands_first and not stored.laid_out:
            values = values.transpose(1, 2, 0)
        encodings = stored.encodings or (Encoding(),) * values.shape[2]
        if self._nodata is not None:
            encodings = tuple(band.with_nodata(self._nodata) for band in encodings)
        if self._scales is not None:
            factor = float(self._scales[self._positions[position]])
            encodings = tuple(replace(band, scale=factor, scale_given=True) for band in encodings)
        return replace(stored, values=values, encodings=encodings)

    @cached_property
    def _first(self) -> tuple[RawImage, str]:
        """The first image and its name. The others must agree with it."""
        first = self._read_raw(0)
        if self._bands_first is None and not first.laid_out:
            shapes = (np.shape(self._items[p]) for p in self._positions[:50])
            if deep := [shape for shape in shapes if len(shape) == 3]:
                _refuse_bands_first(deep)
        return first, self._name(0)

    @cached_property
    def _format(self) -> Format:
        first = self._first[0]
        return Format(first.values.shape[2], first.eight_bit, first.names)

    def _read(self, positions: Sequence[int]) -> Iterator[Floats]:
        """Read these images in physical units, with their bands in the first one's order."""
        first, other = self._first
        second = "another" + private(f", {other},")
        for position in positions:
            stored, name = self._read_raw(position), self._name(position)
            if stored.values.shape[2] != first.values.shape[2]:
                raise DataError(
                    f"The images have different bands: {name} has {stored.values.shape[2]}, and "
                    f"{other} has {first.values.shape[2]}. Give all the same bands."
                )
            if stored.eight_bit != first.eight_bit and self._scales is None:
                raise DataError(
                    f"The images are on different scales: {name} is {stored.values.dtype}, and "
                    f"{other} is {first.values.dtype}. {SCALES_MEND}"
                )
            image = _to_physical(stored, first, name)
            order = names.band_order(stored.names, first.names, "one image", second)
            yield image if order is None else image[:, :, order]


class Occluded(Images):
    """Images that also lack whatever their `donors` lack. Those are given by position."""

    def __init__(self, images: Any, donors: Mapping[int, Ints]) -> None:
        self._first, self._format = images._first, images._format
        super().__init__(images[pd.unique(np.r_[k, donors.get(k, k)])] for k in range(len(images)))
        self._scales = np.ones(len(self))  # they have been checked

    def _read(self, positions: Sequence[int]) -> Iterator[Floats]:
        for image, *donors in (self._items[self._positions[p]] for p in positions):
            for donor in donors:
                image[resize(np.isnan(donor), *image.shape[:2])] = np.nan
            yield image


def resize(image: np.ndarray, height: int, width: int) -> np.ndarray:
    """The image in another size, by the nearest pixel."""
    rows = (2 * np.arange(height) + 1) * image.shape[0] // (2 * height)
    return image[rows][:, (2 * np.arange(width) + 1) * image.shape[1] // (2 * width)]


def as_images(images: object) -> Images:
    """Take paths, arrays or chips as images, and keep the cautions that they carry."""
    if not isinstance(images, Images):
        images = Images(cast(ImagesLike, images))
        shape = images._items.shape if isinstance(images._items, np.ndarray) else None
        if shape and (len(shape) not in (3, 4) or (len(shape) == 3 and shape[2] <= 4 < shape[1])):
            raise DataError(
                f"An array of images must have shape (n, height, width, bands); got {shape}. "
                "For a single image, use [image]."
            )
    if not len(images):
        raise DataError("There are no images: the list or array is empty.")
    inherit(images._cautions)
    return images


def looks_like_images(value: Any) -> bool:
    """Whether this is images, rather than features or the names of columns."""
    is_dataset = hasattr(value, "data_vars")
    if is_dataset or isinstance(value, Images | os.PathLike) or getattr(value, "ndim", 0) >= 3:
        return True
    if isinstance(value, str) or getattr(value, "ndim", 1) != 1 or hasattr(value, "columns"):
        return False
    first = next(iter(value), None) if hasattr(value, "__len__") else None
    is_path = isinstance(first, str) and first.lower().endswith(_SUFFIXES)
    is_file = is_path or isinstance(first, os.PathLike) or _is_picture(first)
    return is_file or rasters.is_dataset(first) or getattr(first, "ndim", 0) >= 2


def _is_picture(item: object) -> bool:
    return hasattr(item, "getbands")


def _as_sequence(items: Any) -> Any:
    if hasattr(items, "detach"):
        items = items.detach().cpu().numpy()
    if hasattr(items, "data_vars") or (arrays.is_xarray(items) and "fills" in items.attrs):
        raise DataError(
            "This is a cube, and each unit needs its own part of it. Pass "
            "sk.images.summaries(cube, places) or sk.images.chips(cube, places)."
        )
    if isinstance(items, str | os.PathLike):
        raise DataError(
            f"Give one path for each image, not the single path {os.fspath(items)!r}. For a "
            "large scene, cut one chip for each unit with sk.images.chips."
        )
    if isinstance(items, pd.DataFrame) or not hasattr(items, "__iter__"):
        raise DataError(
            "Images must be paths, an (n, height, width, bands) array, or chips; "
            f"got a {type(items).__name__}."
        )
    return items if isinstance(items, np.ndarray) and items.dtype.kind in "buif" else list(items)


def _factors(scale: object, count: int) -> Floats:
    factors = np.asarray(scale)
    is_numbers = factors.dtype.kind in "iuf" and factors.shape in ((), (count,))
    if not (is_numbers and (factors > 0).all()):
        raise DataError(
            f"scale must be a positive number, or one for each of the {count:,} images."
        )
    return np.broadcast_to(factors, count)


def _refuse_bands_first(shapes: list[tuple[int, ...]]) -> None:
    """Refuse shapes that look like bands first: chips are mostly square, with few bands."""
    first, height, width = shapes[0]
    varies = [len({shape[axis] for shape in shapes}) > 1 for axis in range(3)]
    square = height == width != first and (width > 13 or (width > 4 and first <= 13))
    side = min(height, width)
    thin = first < side and (side > 16 >= first or (first <= 4 and side >= 8))
    if not varies[0] and ((varies[2] and first <= 16) or square or (thin and not varies[1])):
        raise DataError(
            f"The images have shape {shapes[0]}, which looks like bands first, and they are taken "
            "as (height, width, bands). Pass sk.images.Images(images, bands_first=True); or "
            "bands_first=False, if the bands do come last."
        )


def _with_gaps(stored: RawImage) -> Floats:
    encodings, dtype = stored.encodings, encoding.float_type(stored.values.dtype)
    if len(set(encodings)) == 1:
        return encodings[0].with_gaps(stored.values, dtype)
    bands = [band.with_gaps(stored.values[:, :, b], dtype) for b, band in enumerate(encodings)]
    return np.dstack(bands)


def _to_physical(stored: RawImage, first: RawImage, name: str) -> Floats:
    """The image in physical units, with NaN for its gaps and fills, even doubtful ones: to hide a
    real value only costs a fit precision, but to keep a fill biases it."""
    image, encodings = _with_gaps(stored), stored.encodings
    if stored.values.dtype.kind == "f" and np.isinf(image).any():
        raise DataError(f"There are infinite values in {name}. Use NaN for no data.")
    # In eight bits, only a black collar can be told from a value.
    zeros, others = not encodings[0].nodata, stored.values.dtype != np.uint8
    if encodings[0].checked and (others or encoding.may_have_collar(stored.values)):
        # A band that is all zero says nothing itself of what its zeros mean.
        blank = any(not image[:, :, band].any() for band in np.flatnonzero(image[0, 0] == 0))
        samples = [image, _with_gaps(first)] if blank else [image]
        by_band = encoding.find_fills(samples, zeros, others)
        for plane, fills in zip(image.transpose(2, 0, 1), by_band, strict=True):
            for code in fills.sure + fills.doubtful:
                plane[encoding.is_code(plane, code)] = np.nan
        encoding.report_fills(by_band)
    for band, declared in enumerate(encodings):
        if declared.rescales:
            declared.rescale(image[:, :, band])
    return image.astype(np.float32, copy=False)


def _read_item(item: Any) -> RawImage:
    if isinstance(item, str | os.PathLike):
        return _read_file(Path(item).expanduser())
    if _is_picture(item):
        return _read_picture(item)
    if rasters.is_dataset(item):
        return _read_dataset(item)
    if arrays.is_xarray(item) and (image := arrays.read_image(item)):
        return RawImage(*image)
    return RawImage(np.asanyarray(item), laid_out=False)


def _read_file(path: Path) -> RawImage:
    with path.open("rb") as file:
        start = file.read(26)
    # Pillow would keep only the high byte of a colour PNG's sixteen bits.
    is_deep_png = start.startswith(b"\x89PNG") and start[24:25] == b"\x10" and start[25:] != b"\0"
    if start[:4] in _TIFF_MARKS or is_deep_png or path.suffix.lower() in rasters.SUFFIXES:
        require("rasterio", "images")
        with rasters.open_dataset(path) as dataset:
            pages = dataset.subdatasets if dataset.driver == "GTiff" else []
            return _read_pages(pages) if len(pages) > 1 else _read_dataset(dataset)
    pillow = require("PIL.Image", "images")
    try:
        with pillow.open(path) as opened:
            rasters.check_size(opened.height, opened.width, len(opened.getbands()))
            return _read_picture(opened, upright=True)
    except (pillow.DecompressionBombError, SyntaxError) as error:
        raise DataError(str(error)) from error


def _read_dataset(dataset: "DatasetReader") -> RawImage:
    rasters.check_size(dataset.height, dataset.width, dataset.count)
    numbers = rasters.data_bands(dataset)
    planes = rasters.read_bands(dataset, numbers)
    values = (np.ma.dstack if np.ma.is_masked(planes[0]) else np.dstack)(planes)
    if not dataset.transform.is_identity:
        values = grids.flip(values, grids.flips_of(dataset.transform))
    encodings = tuple(rasters.read_encoding(dataset, number) for number in numbers)
    if dataset.colorinterp[0].name == "palette":  # the one band holds the codes of colours
        codes, colours = encodings[0].with_gaps(values[:, :, 0], np.float32), dataset.colormap(1)
        palette = np.array([colours[code] for code in range(len(colours))], dtype=np.uint8)
        rgba = palette[np.nan_to_num(codes).astype(int)]
        rgba[np.isnan(codes), 3] = 0
        return _mask_transparent(rgba)
    descriptions = dataset.descriptions
    return RawImage(values, names.real_names([descriptions[n - 1] for n in numbers]), encodings)


def _read_pages(addresses: list[str]) -> RawImage:
    """Read a TIFF's pages as its bands."""
    pages = []
    for address in addresses:
        with rasters.open_dataset(address) as dataset:
            pages.append(_read_dataset(dataset))
    shapes = [page.values.shape for page in pages]
    if all(max(shape[:2]) <= max(shapes[0][:2]) // 2 for shape in shapes[1:]):
        return pages[0]  # the others are previews
    if len({shape[:2] for shape in shapes}) > 1:
        raise DataError(f"its {len(pages)} pages differ in size, so they cannot be its bands")
    encodings = [e for p in pages for e in p.encodings or [Encoding()] * p.values.shape[2]]
    return RawImage(np.ma.dstack([page.values for page in pages]), None, tuple(encodings))


def _read_picture(picture: "Image", upright: bool = False) -> RawImage:
    """Read a Pillow image as grey or RGB; if `upright`, turned as its EXIF tag says."""
    _refuse_lost_depth(picture)
    # On any frame but the first, the user has chosen. A camera's MPO is a JPEG and its previews.
    frames = getattr(picture, "n_frames", 1)
    if frames > 1 and picture.tell() == 0 and picture.format != "MPO":
        raise DataError(
            f"it has {frames} pages or frames, and only the first would be read. Pass the path of "
            "a TIFF, whose pages become bands, or an array"
        )
    picture = require("PIL.ImageOps", "images").exif_transpose(picture) if upright else picture
    if picture.mode.startswith(("I", "F")):
        return RawImage(np.asarray(picture)[:, :, None])
    mode = "L" if picture.mode in ("1", "L", "LA") else "RGB"
    if not picture.has_transparency_data:
        return RawImage(np.atleast_3d(np.asarray(picture.convert(mode))))
    return _mask_transparent(np.asarray(picture.convert(mode + "A")))


def _mask_transparent(pixels: np.ndarray) -> RawImage:
    """The colours, masked where the last band, which is their opacity, is zero."""
    hidden = np.repeat(pixels[:, :, -1:] == 0, pixels.shape[2] - 1, axis=2)
    return RawImage(np.ma.masked_array(pixels[:, :, :-1], hidden))


def _refuse_lost_depth(picture: "Image") -> None:
    """Refuse colour of over eight bits, which Pillow cuts to eight whatever the file has."""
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
