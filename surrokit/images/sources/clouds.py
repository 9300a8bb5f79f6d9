"""Which pixels a cloud mask hides."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.runtime.extras import require
from surrokit.core.types import Floats, Mask
from surrokit.images.sources import arrays, grids, names
from surrokit.images.sources.layers import Layer, Wanted, assign_dates, open_layers
from surrokit.images.sources.listing import list_assets
from surrokit.images.sources.names import find_band
from surrokit.images.sources.products import CLOUD_RULES

if TYPE_CHECKING:
    import xarray

Rule: TypeAlias = Callable[[Floats], Mask]
Clouds: TypeAlias = (
    "bool | str | os.PathLike[str] | Mapping[str, Rule | Sequence[int]] | xarray.DataArray"
    " | np.ndarray | None"
)

# The band of a mask's layers. It differs from its `source`, which the cube may show as well.
MASK = "the cloud mask"
MASKS = (*CLOUD_RULES, "clm", "cloud_mask")  # the bands that are known for masks


class CloudMask(NamedTuple):
    """A mask's layers, and the rule that is true where they hide a pixel. `source` is the band of
    the imagery that they come from, or None if the mask was given apart."""

    layers: list[Layer]
    rule: Rule
    source: str | None


def default_mask(layers: Sequence[Layer], wanted: Wanted = None) -> str | None:
    """The band that is the product's cloud mask, unless that is itself all that is wanted."""
    mask = next(filter(None, (find_band(name, layers) for name in MASKS)), None)
    bands = {find_band(band, layers) for band in (wanted or {}).values()}
    return mask if (bands or {layer.band for layer in layers}) != {mask} else None


def read_mask(clouds: Clouds, layers: Sequence[Layer]) -> CloudMask:
    asked, rule = clouds, None
    if isinstance(clouds, Mapping) and not arrays.is_xarray(clouds):
        if len(clouds) != 1:
            raise DataError("clouds takes one band and its rule, as in {'scl': [3, 8, 9]}.")
        ((asked, given),) = clouds.items()
        rule = given if callable(given) else partial(np.isin, test_elements=np.ravel(given))
    band = default_mask(layers) if asked is True else None
    if isinstance(asked, str):
        band = find_band(asked, layers)
    if band is not None:
        masks = [layer for layer in layers if layer.band == band]
    elif asked is True or (isinstance(asked, str) and not _may_be_file(asked)):
        known = listing(dict.fromkeys(layer.band for layer in layers), 20)
        raise DataError(
            f"clouds={asked!r} needs {'SCL or QA_PIXEL' if asked is True else 'that band'} among "
            f"the imagery, which has {known}. Add its files, or pass the mask's path as clouds."
        )
    else:
        masks = _open_mask(asked, layers)
    spellings = {names.plain(name) for layer in masks for name in (layer.band, *layer.aliases)}
    by_product = (rule for name, rule in CLOUD_RULES.items() if names.plain(name) in spellings)
    rule = rule or next(by_product, None) or partial(_yes_or_no, masks[0].band)
    return CloudMask([_as_mask(layer) for layer in masks], rule, band)


def _yes_or_no(band: str, values: Floats) -> Mask:
    other = (values != 0) & (values != 1) & (values != 255)
    if other.any():
        raise DataError(
            f"A cloud mask must be 1 for cloud and 0 for clear, but {band!r} holds "
            f"{values[other][0]:g}. Say which values are cloud, as in clouds={{{band!r}: [8, 9]}} "
            f"or clouds={{{band!r}: lambda value: value > 40}}."
        )
    return values != 0


def _may_be_file(text: str) -> bool:
    return bool({*text} & {*"./\\*"}) or os.path.exists(text)


def _as_mask(layer: Layer) -> Layer:
    # Masks are often written with 0, which means clear, as their nodata.
    nodata = tuple(code for code in layer.encoding.nodata if code != 0)
    encoding = replace(layer.encoding, nodata=nodata, checked=False)
    return replace(layer, band=MASK, encoding=encoding, classes=True)


def _open_mask(mask: object, layers: Sequence[Layer]) -> list[Layer]:
    """The layers of a mask that was given apart, with the dates of the imagery's."""
    first = layers[0]
    steps = [x for x in layers if x.band == first.band and x.grid == first.grid]
    if isinstance(mask, np.ndarray):
        mask = _on_grid_of(first, mask, len(steps))
    masks = open_layers(list_assets(mask), first.grid.crs, len(steps) if steps[1:] else None)
    if len({layer.band for layer in masks}) > 1:
        raise DataError("The cloud mask has several bands. Give one, with a layer for each date.")
    masks = assign_dates(masks, None, listed=False) if first.date else masks
    if len(masks) == len(steps) and not any(layer.date for layer in masks):
        pairs = zip(masks, steps, strict=True)
        return [replace(layer, date=like.date, step=like.step) for layer, like in pairs]
    if not first.date and len(steps) == 1:
        return [replace(layer, date=None) for layer in masks]
    return masks


def _on_grid_of(layer: Layer, mask: np.ndarray, steps: int) -> "xarray.DataArray":
    """Place a bare array on the layer's grid. It is laid out as the imagery is stored."""
    shape = layer.grid.shape.yx
    mask = mask[..., 0] if mask.ndim == 4 and mask.shape[-1] == 1 else mask
    if mask.shape not in (shape, (1, *shape), (steps, *shape)):
        raise DataError(
            f"As an array, clouds must have the imagery's shape, {(steps, *shape)} or {shape}; "
            f"got {mask.shape}."
        )
    planes = grids.flip(mask.reshape(-1, *shape).transpose(1, 2, 0), layer.store.flips)
    return require("xarray", "geo").DataArray(planes, grids.axes(layer.grid), ("y", "x", "time"))


def masks_for(layer: Layer, masks: Sequence[Layer]) -> Sequence[Layer]:
    """The masks of the layer's own tile among one step's; or, if it has none, all that touch it."""
    aligned = [mask for mask in masks if min(grids.overlap(layer.grid, mask.grid)) > 0.9]
    if len(aligned) > 1:
        folder = os.path.dirname(layer.asset.path)
        beside = [mask for mask in aligned if os.path.dirname(mask.asset.path) == folder]
        aligned = beside or aligned
    over = aligned or [mask for mask in masks if grids.window_of(layer.grid, mask.grid)]
    if not over:
        when = f" on {layer.date:%Y-%m-%d}" if layer.date else ""
        raise DataError(
            f"There is no cloud mask for {layer.store.name}{when}. Add it, leave that scene out, "
            "or keep all the clouds with sk.images.cube(..., clouds=False)."
        )
    return over
