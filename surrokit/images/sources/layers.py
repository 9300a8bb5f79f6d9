"""Layers, each one band of one tile at one date: opening the files, and telling which is which."""

import numbers
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from surrokit.core.inputs.sheets import decode
from surrokit.core.inputs.times import as_dates
from surrokit.core.runtime.errors import DataError, listing, suggestion, tally
from surrokit.core.runtime.progress import in_threads
from surrokit.images.sources import arrays, grids, names, products, rasters
from surrokit.images.sources.arrays import Stack
from surrokit.images.sources.encoding import Encoding
from surrokit.images.sources.names import find_band
from surrokit.images.sources.products import Asset
from surrokit.images.sources.rasters import Raster

if TYPE_CHECKING:
    from odc.geo import CRS
    from odc.geo.geobox import GeoBox

Bands: TypeAlias = str | Sequence[str | int] | Mapping[str, str | int] | None
Wanted: TypeAlias = dict[str, str | int] | None  # by variable, its band
Dates: TypeAlias = Iterable[object] | str | os.PathLike[str] | None
# Opening a file is mostly waiting, above all for a server.
_OPENING_THREADS = 8


@dataclass(frozen=True, eq=False)
class Layer:
    """Plane `number` of a store. `step` is its place in a stack of planes that have no dates.

    A layer that is not `named` has a band such as "band_2", after its place in the file.
    """

    store: Raster | Stack
    number: int
    dtype: np.dtype
    encoding: Encoding
    asset: Asset
    band: str
    named: bool = True
    aliases: tuple[str, ...] = ()
    date: pd.Timestamp | None = None
    step: int | None = None
    classes: bool = False

    @property
    def grid(self) -> "GeoBox":
        return self.store.grid

    @property
    def spellings(self) -> tuple[str, tuple[str, ...], bool]:
        return self.band, self.aliases, self.asset.extra


def share_ground(first: Layer, second: Layer) -> bool:
    """Whether either covers most of the other."""
    return max(grids.overlap(first.grid, second.grid)) > 0.5


def open_layers(assets: Sequence[Asset], crs: "CRS | None", dates: int | None) -> list[Layer]:
    """Open the files. `dates` is how many the user gave: a file of as many layers holds dates."""
    by_source = defaultdict(list)
    for asset in assets:
        by_source[asset.path, id(asset.opened)].append(asset)
    if dates == len(by_source) > 1:  # unless each file is a date, and only happens to have as many
        dates = None
    opening = partial(_open_source, crs, dates)
    files = in_threads(opening, list(by_source.values()), "Opening files", _OPENING_THREADS)
    return [layer for layers in files for layer in layers]


def _open_source(crs: "CRS | None", dates: int | None, assets: list[Asset]) -> list[Layer]:
    """The layers of the one file or object that these assets name."""
    first, path = assets[0], assets[0].path
    opened: Any = first.opened
    if rasters.is_dataset(opened):
        layers = _raster_layers(rasters.raster_of(opened, crs), first)
    elif opened is not None:
        layers = _stack_layers(arrays.read_stacks(opened, crs, path, costly=True), first)
    elif arrays.is_array_file(path) and not path.lower().startswith("netcdf:"):
        name = repr(rasters.without_tokens(path))
        layers = _stack_layers(arrays.read_stacks(arrays.open_arrays(path), crs, name), first)
    else:
        layers = _raster_layers(rasters.open_raster(path, crs), first)
    if len(assets) > 1 or first.number is not None:
        layers = [_name_layer(_pick(layers, assets, k), asset) for k, asset in enumerate(assets)]
    else:
        layers = _name_layers(layers, first, dates)
    return [replace(layer, encoding=_merge(layer)) for layer in layers]


def _raster_layers(raster: Raster, asset: Asset) -> list[Layer]:
    """A raster's layers, with the bands and dates that its own descriptions give."""
    described = names.real_names([description for description, _, _ in raster.bands.values()])
    dated = [names.date_in(text) for text in described or ()]
    short = [names.band_in(text) for text in described or ()]
    is_short = len({*zip(short, dated, strict=True)}) == len(short)
    layers = []
    for k, (number, (_, dtype, encoding)) in enumerate(raster.bands.items()):
        name, date = described[k] if described else None, None
        if name and all(dated):
            name, date = (is_short and short[k]) or names.without_date(name), dated[k]
        band, aliases = name or f"band_{1 if date else k + 1}", () if date else (f"band_{k + 1}",)
        layer = Layer(raster, number, dtype, encoding, asset, band, bool(name), aliases, date)
        layers.append(replace(layer, classes=raster.has_palette))
    return layers


def _stack_layers(stacks: Sequence[Stack], asset: Asset) -> list[Layer]:
    """The stacks' layers, one for each plane."""
    layers = []
    for k, stack in enumerate(stacks, 1):
        band, aliases = stack.band or f"band_{k}", (*stack.aliases, f"band_{k}")
        shared = stack.data.dtype, stack.encoding, asset, band, stack.band is not None, aliases
        for plane, date in enumerate(stack.dates or [None] * len(stack.data)):
            step = None if stack.dates or len(stack.data) == 1 else plane
            layers.append(Layer(stack, plane + 1, *shared, date, step, stack.classes))
    return layers


def _merge(layer: Layer) -> Encoding:
    """The file's encoding, unless a catalogue or metadata file states one. Never both scales."""
    file, stated = layer.encoding, layer.asset.encoding or Encoding()
    if layer.asset.needs and layer.dtype.kind in "iu" and not (file.rescales or stated.rescales):
        file = replace(file, unknown_offset=True)
    scale, offset = file.scale if stated.scale == 1 else stated.scale, stated.offset or file.offset
    return replace(file, scale=scale, offset=offset, nodata=file.nodata + stated.nodata)


def _name_layer(layer: Layer, asset: Asset) -> Layer:
    """The layer, with the band and date of an asset that speaks of it alone."""
    band = asset.band if asset.certain or not layer.named else None
    return replace(
        layer,
        asset=asset,
        band=band or layer.band,
        named=layer.named or band is not None,
        aliases=(*asset.aliases, *filter(None, [asset.band]), layer.band, *layer.aliases),
        date=asset.date or layer.date,
        step=None if asset.date else layer.step,
        classes=layer.classes or asset.classes,
    )


def _pick(layers: list[Layer], assets: list[Asset], k: int) -> Layer:
    """The layer that one of several rows about one file means."""
    asset, store = assets[k], layers[0].store.name
    if asset.number is not None and asset.number <= len(layers):
        return layers[asset.number - 1]
    if len(layers) == 1 and len(assets) == 1:
        return layers[0]
    one_band = len({layer.band for layer in layers}) == 1
    named = [layer for layer in layers if layer.named]
    band = layers[0].band if one_band else find_band(asset.band or "", named)
    fitting = [layer for layer in layers if layer.band == band and layer.date in (None, asset.date)]
    if len(fitting) == 1:
        return fitting[0]
    if len(assets) != len(layers) or (named and not one_band) or any(x.date for x in layers):
        bands = listing(dict.fromkeys(layer.band for layer in layers))
        raise DataError(
            f"{store} is listed {tally(len(assets), 'time')} and has "
            f"{tally(len(layers), 'layer')} ({bands}), so it is unclear which is {asset.band!r}. "
            "List it once, or once for each layer in order."
        )
    if k and asset.date and assets[k - 1].date and asset.date < assets[k - 1].date:
        raise DataError(
            f"The rows of {store} are not in the order of their dates, so it is unclear which "
            "layer has which. Sort them; or pass the dates in the layers' order, as dates=."
        )
    return layers[k]


def _name_layers(layers: list[Layer], asset: Asset, dates: int | None) -> list[Layer]:
    """Name all of a file's layers. Unnamed ones are dates if the file holds a single band."""
    if len(layers) == 1:
        return [_name_layer(layers[0], asset)]
    if len({layer.band for layer in layers}) == 1:
        return [_name_layer(layer, replace(asset, date=None)) for layer in layers]
    # "NDVI_1", "NDVI_2", ... are one band's steps, if there is a date for each.
    kinds = {names.band_in(layer.band) or names.words_in(layer.band) for layer in layers}
    if len(layers) == dates and len(kinds) == 1:
        layers = [replace(layer, named=False) for layer in layers]
    if not any(layer.named or layer.date or layer.step for layer in layers):
        stem = products.file_part(asset.path).stem
        is_one_band = (asset.certain or stem == asset.band) and asset.date is None
        if is_one_band or len(layers) == dates:
            asset = replace(asset, band=asset.band or names.without_date(stem), date=None)
            return [_name_layer(replace(layer, step=k), asset) for k, layer in enumerate(layers)]
    elif asset.certain and (band := find_band(asset.band or "", layers)):
        return _name_layers([layer for layer in layers if layer.band == band], asset, dates)
    if asset.certain:  # two such files on one date must not be taken for tiles
        layers = [x if x.named else replace(x, band=f"{asset.band}_{x.band[5:]}") for x in layers]
    return [x if x.date or x.step is not None else replace(x, date=asset.date) for x in layers]


def infer_bands(layers: Sequence[Layer]) -> list[Layer]:
    """Name dated files of one unnamed layer after their words, if those differ on the same ground,
    as in precip_2020-01-01 and tmax_2020-01-15."""
    counts = Counter(layer.store.key for layer in layers)
    words = {}
    for layer in layers:
        if not layer.named and layer.date and counts[layer.store.key] == 1:
            part = products.file_part(layer.asset.path)
            words[layer] = names.words_in(part.stem) or names.words_in(part.parent.name)
    examples = {(word, layer.grid): layer for layer, word in words.items()}
    pairs = combinations(examples.values(), 2) if len(set(words.values())) > 1 else ()
    differ = (words[a] != words[b] and share_ground(a, b) for a, b in pairs)
    if not (all(words.values()) and any(differ)):
        return list(layers)
    return [replace(x, band=words[x], named=True) if x in words else x for x in layers]


def read_bands(bands: Bands) -> Wanted:
    """For each variable of the cube, the band that it is to hold."""
    if bands is None:
        return None
    if isinstance(bands, str | numbers.Integral):
        bands = [bands]
    given = list(bands.values() if isinstance(bands, Mapping) else bands)
    if not given or not all(isinstance(band, str | numbers.Integral) for band in given):
        raise DataError(f"bands must be names, or numbers from 1; got {bands!r}.")
    if isinstance(bands, Mapping):
        return {str(name): band for name, band in bands.items()}
    if len(set(given)) < len(given):
        raise DataError(f"bands names a band twice: {listing(given, 20)}.")
    return {band if isinstance(band, str) else f"band_{band}": band for band in given}


def select_bands(layers: Sequence[Layer], wanted: Wanted) -> list[Layer]:
    """The wanted bands, in their order and under their names. Names that no band has are given to
    the bands that have none, if there are just as many."""
    if wanted is None:
        return [layer for layer in layers if not layer.asset.extra] or list(layers)
    sources = {name: find_band(band, layers) for name, band in wanted.items()}
    new = [name for name, band in sources.items() if band is None]
    unnamed = dict.fromkeys(x.band for x in layers if not (x.named or x.band in sources.values()))
    if new and len(new) == len(unnamed) and all(wanted[name] == name for name in new):
        sources.update(zip(new, unnamed, strict=True))
    elif new:
        raise missing_band(wanted[new[0]], layers, len(unnamed))
    return [
        replace(layer, band=name, named=True, aliases=(layer.band, *layer.aliases))
        for name, band in sources.items()
        for layer in layers
        if layer.band == band
    ]


def missing_band(name: str | int, layers: Sequence[Layer], unnamed: int = 0) -> DataError:
    known = list(dict.fromkeys(layer.band for layer in layers))
    mend = suggestion(name, known) or "To rename one, pass bands={'new name': 'its name'}."
    if unnamed:
        mend = (
            f"To name the {unnamed} that have no name, give {unnamed} names in the file's order; "
            "or pick some by number, as in bands={'red': 3}."
        )
    return DataError(f"There is no band {name!r}; the imagery has {listing(known, 20)}. {mend}")


def read_dates(dates: Dates) -> pd.DatetimeIndex | None:
    if dates is None:
        return None
    if isinstance(dates, str | os.PathLike) and Path(dates).is_file():
        lines = decode(Path(dates).read_bytes()).splitlines()
        dates = [line.strip(" \t\"',;") for line in lines if any(map(str.isdigit, line))]
    is_one = isinstance(dates, str | os.PathLike) or not isinstance(dates, Iterable)
    days = as_dates(pd.Series([dates] if is_one else list(dates), dtype=object), "dates")  # type: ignore[arg-type]
    if days.hasnans or days.has_duplicates or days.empty:
        raise DataError("dates must give each layer a date of its own; some are missing or repeat.")
    return days


def assign_dates(
    layers: Sequence[Layer], dates: pd.DatetimeIndex | None, listed: bool
) -> list[Layer]:
    """Give the user's dates to undated stacks, and to files that were `listed` in order. Failing
    that, a year or a folder's date counts, if every file has one, they are not all alike, and some
    ground is seen twice. Otherwise those numbers may as well name tiles."""
    layers, undated = list(layers), defaultdict(list)
    for position, layer in enumerate(layers):
        if layer.date is None:
            stack = layer.step is not None and (layer.asset.path, id(layer.asset.opened))
            undated[layer.band, stack].append(position)
    if dates is None:
        single = [p for (_, stack), positions in undated.items() if not stack for p in positions]
        hints = [names.date_hint(layers[position].asset.path) for position in single]
        # 2010-11, 2011-12, ... are seasons, and no months.
        differ = all(hints) and len(set(hints)) > 1
        differ = differ and any(h.month != (h.year + 1) % 100 for h in hints if h)
        pairs = combinations([layers[position] for position in single], 2)
        if differ and any(a.band == b.band and share_ground(a, b) for a, b in pairs):
            for position, hint in zip(single, hints, strict=True):
                layers[position] = replace(layers[position], date=hint)
        return layers
    fitting = [
        positions
        for (_, stack), positions in undated.items()
        if len(positions) == len(dates) and (stack or listed or len(dates) == 1)
    ]
    if not fitting:
        given = f"dates has {tally(len(dates), 'date')}"
        if not undated:
            raise DataError(f"{given}, but the imagery has its own. Leave dates out.")
        raise DataError(
            f"{given}, and a band has {tally(max(map(len, undated.values())), 'layer')} without "
            "one. Give a date for each layer of a stack, or for each file of a list."
        )
    for positions in fitting:
        for position, date in zip(positions, dates, strict=True):
            layers[position] = replace(layers[position], date=date, step=None)
    return layers
