"""Settling each layer's encoding: by the user's word, and by a look at a few of its pixels."""

import numbers
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Literal, TypeAlias

import numpy as np

from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.runtime.progress import in_threads
from surrokit.core.types import Floats
from surrokit.images.sources import encoding, names, products, rasters
from surrokit.images.sources.encoding import Encoding, Fills, Level
from surrokit.images.sources.grids import Window
from surrokit.images.sources.layers import Layer, missing_band
from surrokit.images.sources.names import find_band
from surrokit.images.sources.rasters import Raster

ByBand: TypeAlias = float | Mapping[str, float] | None
NoData: TypeAlias = float | Sequence[float] | Mapping[str, float | Sequence[float]] | None
Keyword: TypeAlias = Literal["nodata", "scale", "offset"]
Samples: TypeAlias = dict[Layer, list[Floats]]

_SIDE = 128
# For each band: the files whose corners are looked at, where collars lie, and those whose middle.
_CORNERS, _MIDDLES, _REMOTE_MIDDLES = 2, 24, 2
_FEW_CLASSES, _MOST_CLASSES = 12, 40
_SCALES_MEND = (
    "Put them on one scale with the columns scale and offset in a table of files. If they are "
    "right as they are, pass scale=1 to sk.images.cube."
)


def _is_class(layer: Layer) -> bool:
    return layer.classes or any(map(names.holds_classes, (layer.band, *layer.aliases)))


def override_encodings(layers: list[Layer], keyword: Keyword, given: object) -> list[Layer]:
    """Apply the nodata, scale or offset in the user's table of files, and then the one that they
    gave as a keyword. One number for all bands spares masks and classes."""
    values: Mapping[str | None, object] = {}
    if isinstance(given, Mapping):
        values = {find_band(band, layers): value for band, value in given.items()}
        if None in values:
            raise missing_band(next(b for b in given if find_band(b, layers) is None), layers)
    elif given is not None:
        measured = [layer for layer in layers if given is False or not _is_class(layer)]
        values = dict.fromkeys((layer.band for layer in measured or layers), given)
    layers = [_override(layer, keyword, dict(layer.asset.given).get(keyword)) for layer in layers]
    return [_override(layer, keyword, values.get(layer.band)) for layer in layers]


def _override(layer: Layer, keyword: Keyword, value: object) -> Layer:
    if value is None:
        return layer
    if keyword == "nodata":
        return replace(layer, encoding=layer.encoding.with_nodata(value))
    is_number = isinstance(value, numbers.Real) and np.isfinite(float(value))
    if not is_number or (keyword, value) == ("scale", 0):
        raise DataError(f"{keyword} must be a number, or {{band: number}}; got {value!r}.")
    changed = replace(layer.encoding, **{keyword: float(value)}, scale_given=True)  # type: ignore[arg-type]
    if keyword == "offset":
        changed = replace(changed, unknown_offset=False)
    return replace(layer, encoding=changed)


def probe(layers: Sequence[Layer], coarsened: bool) -> list[Layer]:
    """Add undeclared fills to the layers' nodata, and mark classes if they are to be `coarsened`.
    Doubtful fills are refused, and so are files of one band on different scales."""
    by_band = defaultdict(list)
    for layer in layers:
        by_band[layer.band].append(layer)
    _check_metadata(by_band.values())
    samples = _sample(by_band.values(), coarsened)
    gaps = _find_fills(samples)
    suspects = [layer for layer in samples if gaps[layer.band] != Fills()]
    for layer in suspects:
        if gaps[layer.band].doubtful:
            raise encoding.fill_error(gaps[layer.band].doubtful, layer.store.name)
    if suspects:
        encoding.report_fills(gaps.values(), suspects[0].store.name)
    changed = {}
    for band, members in by_band.items():
        values = {x: _pool(x, samples[x], gaps[band].sure) for x in members if x in samples}
        _check_scales(values)
        classes = coarsened and bool(values) and all(map(_is_few_codes, values.values()))
        for layer in members:
            codes = [code for code in gaps[band].sure if code or not layer.encoding.nodata]
            known = layer.encoding.with_nodata(codes) if layer.encoding.checked else layer.encoding
            changed[layer] = replace(layer, encoding=known, classes=classes or _is_class(layer))
    return [changed[layer] for layer in layers]


def _check_metadata(by_band: Iterable[list[Layer]]) -> None:
    """Caution of products that lack the file which states their offset, or refuse a mixture."""
    lacking = []
    for layers in by_band:
        if not (bare := [x for x in layers if x.asset.needs and x.encoding.unknown_offset]):
            continue
        lacking.append(bare[0])
        fault = f"{bare[0].store.name} has no {bare[0].asset.needs} with it, which states its scale"
        change = products.offset_change((layer.asset, layer.date) for layer in bare)
        if change or len(bare) < len(layers):
            why = change or "other files have theirs"
            raise DataError(
                f"The images are on different scales: {fault} and offset, and {why}. Keep each "
                "product's metadata beside its images, or pass a table of files with the "
                "columns scale and offset."
            )
    if lacking:
        file, needs = lacking[0].store.name, lacking[0].asset.needs
        bands = listing(layer.band for layer in lacking)
        issue(caution("unknown-offset", file=file, needs=needs, bands=bands))


def _sample(bands: Iterable[list[Layer]], coarsened: bool) -> Samples:
    plan: dict[tuple[str, bool], list[Layer]] = defaultdict(list)
    for layers in bands:
        cheap = [x for x in layers if not getattr(x.store, "costly", False) and not _is_class(x)]
        undeclared = [x for x in cheap if x.encoding.checked and not x.encoding.nodata]
        corners = _spread(undeclared, _CORNERS)
        several = len({layer.store.key for layer in cheap}) > 1
        remote = any(rasters.is_remote(layer.asset.path) for layer in cheap)
        doubtful = (several or coarsened) and not all(x.encoding.rescales for x in cheap)
        # A file that is read as a whole anyway can be looked at for free.
        small = [x for x in cheap if x.encoding.checked and max(x.grid.shape.yx) <= 2 * _SIDE]
        middles = _spread(cheap if doubtful else small, _REMOTE_MIDDLES if remote else _MIDDLES)
        for layer in dict.fromkeys(corners + middles):
            plan[layer.store.key, layer in corners].append(layer)
    parts = in_threads(_read, list(plan.items()), "Looking at the files")
    return {layer: planes for part in parts for layer, planes in part.items()}


def _spread(layers: list[Layer], count: int) -> list[Layer]:
    """Pick one layer of each kind of encoding, and `count` others evenly."""
    kinds = {(layer.dtype, layer.encoding.rescales): layer for layer in layers}
    positions = np.linspace(0, len(layers) - 1, min(count, len(layers))).round().astype(int)
    return [*kinds.values(), *(layers[position] for position in positions)]


def _read(job: tuple[tuple[str, bool], list[Layer]]) -> Samples:
    (_, corners), layers = job
    store, samples = layers[0].store, defaultdict(list)
    for window in _windows(store.grid.shape.yx, corners):
        planes = store.read([layer.number for layer in layers], window)
        for layer, plane in zip(layers, planes, strict=True):
            samples[layer].append(layer.encoding.with_gaps(plane, encoding.float_type(layer.dtype)))
    return samples


def _windows(shape: tuple[int, int], corners: bool) -> list[Window]:
    if max(shape) <= 2 * _SIDE:
        return [(slice(0, shape[0]), slice(0, shape[1]))]
    high, wide = (min(_SIDE, size) for size in shape)
    bottom, right = shape[0] - high, shape[1] - wide
    starts = [(bottom // 2, right // 2), *product((0, bottom), (0, right))][: 5 if corners else 1]
    return [(slice(i, i + high), slice(j, j + wide)) for i, j in dict.fromkeys(starts)]


def _find_fills(samples: Samples) -> dict[str, Fills]:
    """Find each band's fills. Its dates are judged together, since a cloudy one may be all fill. So
    are a date's bands, since a black collar is zero in all of them. Where a file declares its gaps,
    its zeros are values."""
    by_band: dict[tuple[str, bool], list[Floats]] = defaultdict(list)
    by_date, seen = defaultdict(list), defaultdict[str, list[Fills]](list)
    for layer, planes in samples.items():
        if layer.encoding.checked:
            by_band[layer.band, not layer.encoding.nodata] += map(np.atleast_3d, planes)
        if layer.encoding.checked and not layer.encoding.nodata:
            by_date[layer.grid, layer.date, layer.step, len(planes)].append(layer)
    for (band, zeros), pieces in by_band.items():
        seen[band] += encoding.find_fills(pieces, zeros)
    for layers in by_date.values():
        pieces = [np.dstack(planes) for planes in zip(*(samples[x] for x in layers), strict=True)]
        for layer, look in zip(layers, encoding.find_fills(pieces), strict=True):
            seen[layer.band].append(look)
    merged = defaultdict[str, Fills](Fills)
    for band, looks in seen.items():
        sure = {code for look in looks for code in look.sure}
        merged[band] = Fills([*sure], [*{code for look in looks for code in look.doubtful} - sure])
    return merged


def _pool(layer: Layer, planes: list[Floats], codes: list[float]) -> Floats:
    stored = np.concatenate([plane.ravel() for plane in planes])
    values = Encoding(nodata=tuple(codes)).with_gaps(stored, stored.dtype)
    layer.encoding.rescale(values)
    return values


def _check_scales(values: Mapping[Layer, Floats]) -> None:
    files = {layer.store.key: layer for layer in values if not layer.encoding.scale_given}
    layers = list(files.values())
    unscaled = [x for x in layers if isinstance(x.store, Raster) and not x.encoding.rescales]
    plain = {layer.dtype == np.uint8: layer for layer in unscaled}
    if len(plain) > 1 and not any(_is_few_codes(values[layer]) for layer in plain.values()):
        raise DataError(
            f"The images are on different scales: {plain[True].store.name} is 8-bit, and "
            f"{plain[False].store.name} is {plain[False].dtype}. {_SCALES_MEND}"
        )
    levels = [Level.of(values[layer]) for layer in layers]
    encoding.check_scales(levels, [layer.store.name for layer in layers], _SCALES_MEND)


def _is_few_codes(values: Floats) -> bool:
    distinct = np.unique(values[~np.isnan(values)])
    # Many codes are classes only if they come in patches, unlike rainfall in whole millimetres.
    patchy = np.mean(values[1:] == values[:-1]) > 0.5 if len(values) > 1 else False
    few = len(distinct) <= min(_MOST_CLASSES if patchy else _FEW_CLASSES, values.size / 4)
    return few and bool((distinct == distinct.round()).all()) and not (distinct > 255).any()
