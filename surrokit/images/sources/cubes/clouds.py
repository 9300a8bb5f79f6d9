"""Which pixels a cloud mask hides."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.runtime.extras import require
from surrokit.core.types import Floats, Mask
from surrokit.images.sources import arrays, names, rasters
from surrokit.images.sources.cubes import listing as sources
from surrokit.images.sources.cubes.layers import Layer, find, open_layers
from surrokit.images.sources.cubes.timeline import overlap, with_dates
from surrokit.images.sources.products import Label

if TYPE_CHECKING:
    import xarray

Rule: TypeAlias = Callable[[Floats], Mask]
Clouds: TypeAlias = (
    "bool | str | os.PathLike[str] | Mapping[str, Rule | Sequence[int]] | xarray.DataArray"
    " | np.ndarray | None"
)

# No data, saturated or defective, cloud shadow, cloud of medium and high probability, and cirrus.
_SCL_HIDDEN = (0, 1, 3, 8, 9, 10)
# The variable that holds a mask given beside the imagery.
_APART = "the cloud mask"


def _scl(values: Floats) -> Mask:
    if (values > 11).any():
        raise DataError(f"SCL has classes from 0 to 11, but this band holds {values.max():g}.")
    return np.isin(values, _SCL_HIDDEN)


def _any_bit(bits: int, values: Floats) -> Mask:
    return (values.astype(np.int64) & bits) != 0


def _yes_or_no(band: str, values: Floats) -> Mask:
    other = (values != 0) & (values != 1) & (values != 255)
    if other.any():
        raise DataError(
            f"A cloud mask must be 1 for cloud and 0 for clear, but {band!r} holds "
            f"{values[other][0]:g}. Say which values are cloud, as in clouds={{{band!r}: [8, 9]}} "
            f"or clouds={{{band!r}: lambda value: value > 40}}."
        )
    return values != 0


PRODUCT_RULES: dict[str, Rule] = {
    "scl": _scl,
    "qa_pixel": partial(_any_bit, 0b11111),  # fill, dilated cloud, cirrus, cloud and shadow
    "fmask": partial(_any_bit, 0b1110),  # HLS's cloud, the pixels beside it, and shadow
    "qa60": partial(_any_bit, 0b11 << 10),  # Earth Engine's opaque cloud and cirrus
}


@dataclass(frozen=True)
class CloudMask:
    """The band whose layers hold the mask, and the rule that is true where they hide a pixel."""

    band: str
    rule: Rule


def product_mask(among: Iterable[Layer | Label]) -> str | None:
    among = list(among)
    return next(filter(None, (find(name, among) for name in PRODUCT_RULES)), None)


def bands_needed(clouds: Clouds) -> list[str]:
    if clouds is True:
        return list(PRODUCT_RULES)
    return [clouds] if isinstance(clouds, str) else list(clouds) if _is_ruled(clouds) else []  # type: ignore[arg-type]


def _is_ruled(clouds: Clouds) -> bool:
    return isinstance(clouds, Mapping) and not arrays.is_xarray(clouds)


def cloud_mask(clouds: Clouds, layers: Sequence[Layer]) -> tuple[CloudMask, list[Layer]]:
    """The mask, and its layers. They are among `layers` unless it was given apart."""
    asked, rule = clouds, None
    if isinstance(clouds, Mapping) and _is_ruled(clouds):
        if len(clouds) != 1:
            raise DataError("clouds takes one band and its rule, as in {'scl': [3, 8, 9]}.")
        ((asked, given),) = clouds.items()
        rule = given if callable(given) else partial(np.isin, test_elements=np.ravel(given))
    band = product_mask(layers) if asked is True else None
    if isinstance(asked, str):
        band = find(asked, layers)
    if band is not None:
        masks = [layer for layer in layers if layer.band == band]
    elif asked is True or (isinstance(asked, str) and not _may_be_file(asked)):
        known = listing(dict.fromkeys(layer.band for layer in layers), 20)
        raise DataError(
            f"clouds={asked!r} needs {'SCL or QA_PIXEL' if asked is True else 'that band'} among "
            f"the imagery, which has {known}. Add its files, or pass the mask's path as clouds."
        )
    else:
        band, masks = _APART, _given_apart(asked, layers)
    spellings = {names.plain(name) for layer in masks for name in (layer.band, *layer.aliases)}
    by_product = (rule for name, rule in PRODUCT_RULES.items() if names.plain(name) in spellings)
    rule = rule or next(by_product, None) or partial(_yes_or_no, masks[0].band)
    return CloudMask(band, rule), [_as_mask(layer, band) for layer in masks]


def _may_be_file(text: str) -> bool:
    return bool({*text} & {*"./\\*"}) or os.path.exists(text)


def _as_mask(layer: Layer, band: str) -> Layer:
    # Masks are often written with 0, which means clear, as their nodata.
    nodata = tuple(code for code in layer.encoding.nodata if code != 0)
    encoding = replace(layer.encoding, nodata=nodata, checked=False)
    return replace(layer, band=band, encoding=encoding, classes=True)


def _given_apart(mask: object, layers: Sequence[Layer]) -> list[Layer]:
    first = layers[0]
    steps = [x for x in layers if x.band == first.band and x.grid == first.grid]
    if isinstance(mask, np.ndarray):
        mask = _on_grid_of(first, mask, len(steps))
    masks = open_layers(sources.labels(mask), first.grid.crs, len(steps) if steps[1:] else None)
    if len({layer.band for layer in masks}) > 1:
        raise DataError("The cloud mask has several bands. Give one, with a layer for each date.")
    masks = with_dates(masks, None, listed=False) if first.date else masks
    if len(masks) == len(steps) and not any(layer.date for layer in masks):
        pairs = zip(masks, steps, strict=True)
        return [replace(layer, date=like.date, step=like.step) for layer, like in pairs]
    if not first.date and len(steps) == 1:
        return [replace(layer, date=None) for layer in masks]
    return masks


def _on_grid_of(layer: Layer, mask: np.ndarray, steps: int) -> "xarray.DataArray":
    """A bare array is laid out as the imagery is stored."""
    shape = layer.grid.shape
    mask = mask[..., 0] if mask.ndim == 4 and mask.shape[-1] == 1 else mask
    if mask.shape not in (shape, (1, *shape), (steps, *shape)):
        raise DataError(
            f"As an array, clouds must have the imagery's shape, {(steps, *shape)} or {shape}; "
            f"got {mask.shape}."
        )
    planes = rasters.flipped(mask.reshape(-1, *shape).transpose(1, 2, 0), layer.store.flips)
    y, x = layer.grid.centres()
    return require("xarray", "geo").DataArray(planes, {"y": y, "x": x}, ("y", "x", "time"))


def masks_for(layer: Layer, masks: Sequence[Layer]) -> Sequence[Layer]:
    """Of one step's masks, the layer's own tile's; or all of them, if it has none of its own."""
    aligned = [mask for mask in masks if min(overlap(layer.grid, mask.grid)) > 0.9]
    if len(aligned) > 1:
        folder = os.path.dirname(layer.label.path)
        aligned = [
            mask for mask in aligned if os.path.dirname(mask.label.path) == folder
        ] or aligned
    over = aligned or [mask for mask in masks if layer.grid.share_under(mask.grid)]
    if not over:
        when = f" on {layer.date:%Y-%m-%d}" if layer.date else ""
        raise DataError(
            f"There is no cloud mask for {layer.store.name}{when}. Add it, or leave that scene out."
        )
    return over
