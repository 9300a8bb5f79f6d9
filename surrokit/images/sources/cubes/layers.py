"""Layers: each is one band of one tile at one date. Opening the files, and choosing the bands."""

import numbers
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from surrokit.core.runtime.errors import DataError, counted, listing, suggestion
from surrokit.core.runtime.progress import in_threads
from surrokit.images.sources import arrays, names, products, rasters
from surrokit.images.sources.arrays import Stack
from surrokit.images.sources.encoding import Encoding
from surrokit.images.sources.grids import Grid
from surrokit.images.sources.products import Label
from surrokit.images.sources.rasters import Raster

Bands: TypeAlias = str | Sequence[str | int] | Mapping[str, str | int] | None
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
    label: Label
    band: str
    named: bool = True
    aliases: tuple[str, ...] = ()
    date: pd.Timestamp | None = None
    step: int | None = None
    classes: bool = False

    @property
    def grid(self) -> Grid:
        return self.store.grid

    @property
    def extra(self) -> bool:
        return self.label.extra


def open_layers(labels: Sequence[Label], crs: str | None, dates: int | None) -> list[Layer]:
    """`dates` is how many dates the user gave, if any: a file with as many layers holds dates."""
    by_source = defaultdict(list)
    for label in labels:
        by_source[label.path, id(label.opened)].append(label)
    if dates == len(by_source) > 1:  # unless each file is a date, and only happens to have as many
        dates = None
    opening = partial(_layers_of, crs, dates)
    files = in_threads(opening, list(by_source.values()), "Opening files", _OPENING_THREADS)
    return [layer for layers in files for layer in layers]


def _layers_of(crs: str | None, dates: int | None, labels: list[Label]) -> list[Layer]:
    first = labels[0]
    opened: Any = first.opened
    if rasters.is_dataset(opened):
        layers = raster_layers(rasters.raster_of(opened, crs), first)
    elif opened is not None:
        layers = _array_layers(arrays.variables(opened, crs, first.path, costly=True), first)
    elif arrays.is_array_file(first.path) and not first.path.lower().startswith("netcdf:"):
        name = repr(rasters.without_tokens(first.path))
        layers = _array_layers(arrays.variables(arrays.open_arrays(first.path), crs, name), first)
    else:
        layers = raster_layers(rasters.open_raster(first.path, crs), first)
    if len(labels) > 1 or first.number is not None:
        return [_labelled(_pick(layers, labels, k), label) for k, label in enumerate(labels)]
    return _as_labelled(layers, first, dates)


def raster_layers(raster: Raster, label: Label) -> list[Layer]:
    """With the bands and dates that the file's own descriptions give."""
    described = names.real_names([band.description for band in raster.bands])
    dated = [names.date_in(text) for text in described or ()]
    short = [names.band_in(text) for text in described or ()]
    is_short = len({*zip(short, dated, strict=True)}) == len(short)
    layers = []
    for k, band in enumerate(raster.bands):
        name, date = described[k] if described else None, None
        if name and all(dated):
            name, date = (is_short and short[k]) or names.without_date(name), dated[k]
        layers.append(
            Layer(
                raster,
                band.number,
                band.dtype,
                _merged(band.encoding, label.encoding),
                label,
                name or f"band_{1 if date else k + 1}",
                bool(name),
                (f"band_{k + 1}",) * (date is None),
                date,
                classes=raster.colours is not None,
            )
        )
    return layers


def _merged(file: Encoding, stated: Encoding | None) -> Encoding:
    """What a catalogue or metadata file says goes first; a scale is never applied twice."""
    if stated is None:
        return file
    scale = file.scale if stated.scale == 1 else stated.scale
    return replace(
        file, scale=scale, offset=stated.offset or file.offset, nodata=file.nodata + stated.nodata
    )


def _array_layers(variables: Sequence[arrays.Variable], label: Label) -> list[Layer]:
    return [
        Layer(
            variable.stack,
            plane + 1,
            variable.stack.data.dtype,
            _merged(variable.encoding, label.encoding),
            label,
            variable.band or f"band_{k + 1}",
            variable.band is not None,
            (*variable.aliases, f"band_{k + 1}"),
            variable.dates[plane] if variable.dates else None,
            None if variable.dates or len(variable.stack.data) == 1 else plane,
            variable.classes,
        )
        for k, variable in enumerate(variables)
        for plane in range(len(variable.stack.data))
    ]


def _labelled(layer: Layer, label: Label) -> Layer:
    """One layer, of which the label speaks."""
    band = label.band if label.certain or not layer.named else None
    aliases = (*label.aliases, *filter(None, [label.band]), layer.band, *layer.aliases)
    encoding = layer.encoding
    if label is not layer.label and isinstance(layer.store, Raster):
        stored = next(band for band in layer.store.bands if band.number == layer.number)
        encoding = _merged(stored.encoding, label.encoding)
    return replace(
        layer,
        label=label,
        encoding=encoding,
        band=band or layer.band,
        named=layer.named or band is not None,
        aliases=aliases,
        date=label.date or layer.date,
        step=None if label.date else layer.step,
        classes=layer.classes or label.classes,
    )


def _pick(layers: list[Layer], labels: list[Label], k: int) -> Layer:
    """The layer that one of several rows about one file means."""
    label, store = labels[k], layers[0].store.name
    if label.number is not None and label.number <= len(layers):
        return layers[label.number - 1]
    if len(layers) == 1 and len(labels) == 1:
        return layers[0]
    one_band = len({layer.band for layer in layers}) == 1
    band = (
        layers[0].band
        if one_band
        else find(label.band or "", [layer for layer in layers if layer.named])
    )
    fitting = [layer for layer in layers if layer.band == band and layer.date in (None, label.date)]
    if len(fitting) == 1:
        return fitting[0]
    if len(labels) != len(layers) or any(
        layer.date or (layer.named and not one_band) for layer in layers
    ):
        bands = listing(dict.fromkeys(layer.band for layer in layers))
        raise DataError(
            f"{store} is listed {counted(len(labels), 'time')} and has "
            f"{counted(len(layers), 'layer')} ({bands}), so it is unclear which is {label.band!r}. "
            "List it once, or once for each layer in order."
        )
    if k and label.date and labels[k - 1].date and label.date < labels[k - 1].date:
        raise DataError(
            f"The rows of {store} are not in the order of their dates, so it is unclear which "
            "layer has which. Sort them; or pass the dates in the layers' order, as dates=."
        )
    return layers[k]


def _as_labelled(layers: list[Layer], label: Label, dates: int | None) -> list[Layer]:
    """All of a file's layers. Unnamed ones are dates if the file holds a single band."""
    if len(layers) == 1:
        return [_labelled(layers[0], label)]
    if len({layer.band for layer in layers}) == 1:
        return [_labelled(layer, replace(label, date=None)) for layer in layers]
    # "NDVI_1", "NDVI_2", ... are one band's steps, if there is a date for each.
    kinds = {names.band_in(layer.band) or names.words_in(layer.band) for layer in layers}
    if len(layers) == dates and len(kinds) == 1:
        layers = [replace(layer, named=False) for layer in layers]
    if not any(layer.named or layer.date or layer.step for layer in layers):
        stem = products.file_part(label.path).stem
        is_one_band = (label.certain or stem == label.band) and label.date is None
        if is_one_band or len(layers) == dates:
            label = replace(label, band=label.band or names.without_date(stem), date=None)
            return [_labelled(replace(layer, step=k), label) for k, layer in enumerate(layers)]
    elif label.certain and (band := find(label.band or "", layers)):
        return _as_labelled([layer for layer in layers if layer.band == band], label, dates)
    if label.certain:  # two such files on one date must not be taken for tiles
        layers = [
            replace(layer, band=layer.band if layer.named else f"{label.band}_{layer.band[5:]}")
            for layer in layers
        ]
    return [
        replace(layer, date=layer.date or (None if layer.step is not None else label.date))
        for layer in layers
    ]


def find(wanted: str | int, among: Iterable[Layer | Label]) -> str | None:
    """The band that goes by this name, or by this number in its file."""
    wanted = f"band_{wanted}" if isinstance(wanted, numbers.Integral) else str(wanted)
    known = list({(item.band, item.aliases, item.extra) for item in among if item.band})
    if any(band == wanted for band, _, _ in known):
        return wanted
    for spelling in names.stand_ins(wanted):
        for bands in (
            {band for band, _, _ in known if names.plain(band) == spelling},
            {
                b
                for b, aliases, extra in known
                if not extra and spelling in map(names.plain, aliases)
            },
            {band for band, _, _ in known if names.common_name(band) == spelling},
            {band for band, aliases, _ in known if spelling in map(names.plain, aliases)},
        ):
            if len(bands) > 1:
                raise DataError(f"The band {wanted!r} could be {listing(sorted(bands))}. Name one.")
            if bands:
                return bands.pop()
    return None


def wanted_bands(bands: Bands) -> dict[str, str | int] | None:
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


def chosen(layers: Sequence[Layer], wanted: Mapping[str, str | int] | None) -> list[Layer]:
    """The wanted bands, in their order and under their names. Names that no band has are given to
    the bands that have none, if there are just as many."""
    if wanted is None:
        return [layer for layer in layers if not layer.extra] or list(layers)
    sources = {name: find(band, layers) for name, band in wanted.items()}
    new = [name for name, band in sources.items() if band is None]
    unnamed = [
        b for b in dict.fromkeys(x.band for x in layers if not x.named) if b not in sources.values()
    ]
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
