"""A colour for each place from a column, with its legend."""

from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from surrokit.charts import style
from surrokit.charts.words import format_column

_CLASSES = [style.GREEN, style.VERMILION, style.SKY, style.PURPLE, style.ORANGE, style.BLUE]
_KNOWN = style.GROUPS | {"left out": style.GREY}
_OTHERS = "#F0E442"
_RISING = ["#440154", "#3b528b", "#21918c", "#5ec962", "#fde725"]  # viridis
_SIGNED = ["#2166ac", "#67a9cf", "#f7f7f7", "#ef8a62", "#b2182b"]
_STEPS = 33
_TAIL = 1  # percent at each end share its colour, so that an outlier cannot use up the ramp


@dataclass(frozen=True, eq=False)
class Colouring:
    """Place i has the colour `palette[codes[i]]`, which means `labels[codes[i]]`. `keys` are the
    legend's entries, as HTML."""

    codes: np.ndarray
    palette: list[str]
    labels: list[str]
    keys: list[str]


def plain(count: int) -> Colouring:
    keys = [key(style.ORANGE, "places", count)]
    return Colouring(np.zeros(count, int), [style.ORANGE], ["places"], keys)


def colouring(values: pd.Series) -> Colouring:
    """Numbers with many values get a ramp, and anything else a colour for each class."""
    if values.dtype == object:
        values = values.infer_objects()
    is_ramp = values.dtype.kind in "iuf" and values.nunique() > len(_CLASSES)
    if is_ramp:
        values = pd.Series(values.to_numpy(float, na_value=np.nan), name=values.name).mask(np.isinf)
    missing = values.isna().to_numpy()
    known = (_ramp if is_ramp else _classes)(values[~missing])
    codes = np.full(len(values), len(known.palette))
    codes[~missing] = known.codes
    keys = known.keys + [key(style.GREY, "no value", missing.sum())] * bool(missing.any())
    return Colouring(codes, [*known.palette, style.GREY], [*known.labels, "no value"], keys)


def texts_of(values: Iterable[float], among: pd.Series) -> list[str]:
    """With the decimals that tell apart the numbers that they are among."""
    known, values = among[np.isfinite(among)], list(values)
    spread = 100 if (known % 1 == 0).all() else np.std(known) or 1
    return format_column(values, [spread] * len(values))


def key(colour: str, label: str, count: int) -> str:
    return f"<span>{_swatch(colour, 10)}{escape(label)} ({count:,})</span>"


def legend(keys: Iterable[str]) -> str:
    look = "display:flex;flex-wrap:wrap;gap:0 12px;font-size:12px"
    return f'<div class="legend tex2jax_ignore mathjax_ignore" style="{look}">{"".join(keys)}</div>'


def _classes(values: pd.Series) -> Colouring:
    """The commonest classes have a colour each. The charts' groups keep theirs."""
    codes, classes = pd.factorize(values.map(str) if values.dtype == object else values, sort=True)
    counts = np.bincount(codes, minlength=len(classes))
    kept = np.sort(np.argsort(-counts, kind="stable")[: len(_CLASSES)])
    labels = [f"{classes[k]:.10g}" if values.dtype.kind == "f" else str(classes[k]) for k in kept]
    spare = (colour for colour in _CLASSES if colour not in {_KNOWN.get(x) for x in labels})
    palette = [_KNOWN.get(label) or next(spare) for label in labels]
    if others := len(classes) - len(kept):
        palette, labels = [*palette, _OTHERS], [*labels, f"{others:,} more"]
    position = np.full(len(classes), len(kept))
    position[kept] = range(len(kept))
    keys = map(key, palette, labels, np.bincount(position[codes]))
    return Colouring(position[codes], palette, labels, list(keys))


def _ramp(values: pd.Series) -> Colouring:
    low, high = np.percentile(values, [_TAIL, 100 - _TAIL])
    if low == high:
        low, high = values.min(), values.max()
    # Values on both sides of zero fade to white there. Chances that stray a little are not such.
    signed = min(-low, high) > 0.25 * max(-low, high)
    if signed:
        low, high = -max(-low, high), max(-low, high)
    anchors = _SIGNED if signed else _RISING
    channels = np.array([[*bytes.fromhex(colour[1:])] for colour in anchors]).T
    steps = np.linspace(0, len(anchors) - 1, _STEPS)
    mixed = np.array([np.interp(steps, range(len(anchors)), c) for c in channels]).T.round()
    palette = [f"#{bytes(rgb).hex()}" for rgb in mixed.astype(np.uint8, order="C")]
    labels = texts_of(np.linspace(low, high, _STEPS), values)
    codes = ((values.to_numpy() - low) / (high - low)).clip(0, 1) * (_STEPS - 1)
    least = "≤ " * bool(values.min() < low) + labels[0]
    most = "≥ " * bool(values.max() > high) + labels[-1]
    bar = _swatch(f"linear-gradient(to right,{','.join(anchors)})", 110)
    keys = [f"<span>{escape(str(values.name))}</span>", f"<span>{least} {bar}{most}</span>"]
    return Colouring(codes.round(), palette, labels, keys)


def _swatch(background: str, width: int) -> str:
    size = f"display:inline-block;width:{width}px;height:10px;margin-right:4px"
    return f'<i style="{size};background:{background}"></i>'
