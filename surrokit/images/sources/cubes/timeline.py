"""Which layers belong to one step in time, and so are tiles of one another."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from surrokit.core.inputs.dates import as_dates
from surrokit.core.runtime.errors import DataError, counted
from surrokit.core.runtime.notes import warn
from surrokit.images.sources import names, products
from surrokit.images.sources.cubes.layers import Layer
from surrokit.images.sources.grids import Grid

Dates: TypeAlias = Iterable[object] | str | os.PathLike[str] | None
# A satellite's pass over neighbouring tiles takes less than this.
_ONE_PASS = pd.Timedelta(minutes=15)
_MEND = "Say what each file is: pass {band: path}, or a table with the columns path, band and date."


@dataclass(frozen=True)
class Timeline:
    """`times` are dates, or 0, 1, ... if there are none. `tiles[band][step]` are the layers that
    make up a band at a step. A band without dates, such as elevation, stands at every step."""

    times: pd.Index
    tiles: dict[str, list[list[Layer]]]


def read_dates(dates: Dates) -> pd.DatetimeIndex | None:
    if dates is None:
        return None
    if isinstance(dates, str | os.PathLike) and Path(dates).is_file():
        lines = Path(dates).read_bytes()
        text = lines.decode("utf-16" if b"\0" in lines else "utf-8-sig", errors="replace")
        dates = [
            line.strip(" \t\"',;") for line in text.splitlines() if any(map(str.isdigit, line))
        ]
    is_one = isinstance(dates, str | os.PathLike) or not isinstance(dates, Iterable)
    days = as_dates(pd.Series([dates] if is_one else list(dates), dtype=object), "dates")  # type: ignore[arg-type]
    if days.hasnans or days.has_duplicates or days.empty:
        raise DataError("dates must give each layer a date of its own; some are missing or repeat.")
    return days


def with_dates(
    layers: Sequence[Layer], dates: pd.DatetimeIndex | None, listed: bool
) -> list[Layer]:
    """The user's dates go to undated stacks, and to files that were `listed` in order. Failing
    that, a year or a folder's date counts, if every file has one and they are not all alike."""
    layers = list(layers)
    undated = defaultdict(list)
    for position, layer in enumerate(layers):
        if layer.date is None:
            stack = layer.step is not None and (layer.label.path, id(layer.label.opened))
            undated[layer.band, stack].append(position)
    if dates is None:
        single = [p for (_, stack), positions in undated.items() if not stack for p in positions]
        hints = [products.hinted_date(layers[position].label.path) for position in single]
        several = any(len(positions) > 1 for (_, stack), positions in undated.items() if not stack)
        # 2010-11, 2011-12, ... are seasons, and no months.
        differ = several and all(hints) and len(set(hints)) > 1
        if differ and any(h.month != (h.year + 1) % 100 for h in hints if h):
            for position, hint in zip(single, hints, strict=True):
                layers[position] = replace(layers[position], date=hint)
            if not any(_crowded(layers[a], layers[b]) for a, b in combinations(single, 2)):
                warn(
                    "numbers-as-dates",
                    f"The numbers in names such as {layers[single[0]].store.name} were taken for "
                    "dates. If they number tiles, pass a table with the columns path and band.",
                )
        return layers
    fitting = [
        positions
        for (_, stack), positions in undated.items()
        if len(positions) == len(dates) and (stack or listed or len(dates) == 1)
    ]
    if not fitting:
        counts = sorted({len(positions) for positions in undated.values()})
        raise DataError(
            f"dates has {counted(len(dates), 'date')}, "
            + (
                f"and a band has {counted(counts[-1], 'layer')} without one. Give a date for each "
                "layer of a stack, or for each file of a list."
                if counts
                else "but the imagery has its own. Leave dates out."
            )
        )
    for positions in fitting:
        for position, date in zip(positions, dates, strict=True):
            layers[position] = replace(layers[position], date=date, step=None)
    return layers


def with_bands(layers: Sequence[Layer]) -> list[Layer]:
    """Dated files of one unnamed layer are different bands if their names' words differ, as in
    precip_2020-01-01 and tmax_2020-01-15, and they cover the same ground."""
    counts = Counter(layer.store.key for layer in layers)
    words = {}
    for layer in layers:
        if not layer.named and layer.date and counts[layer.store.key] == 1:
            part = products.file_part(layer.label.path)
            words[layer] = names.words_in(part.stem) or names.words_in(part.parent.name)
    examples = {(word, layer.grid): layer for layer, word in words.items()}
    pairs = combinations(examples.values(), 2) if len(set(words.values())) > 1 else ()
    if not (all(words.values()) and any(words[a] != words[b] and _crowded(a, b) for a, b in pairs)):
        return list(layers)
    return [
        replace(layer, band=words[layer], named=True) if layer in words else layer
        for layer in layers
    ]


def timeline(layers: Sequence[Layer]) -> Timeline:
    passes = _passes([layer for layer in layers if layer.date is not None])
    lengths = {
        (layer.band, layer.store.name): layer.step + 1 for layer in layers if layer.step is not None
    }
    if lengths and (passes or len(set(lengths.values())) > 1):
        (band, name), length = max(lengths.items(), key=lambda pair: pair[1])
        raise DataError(
            f"{name} has {length} layers of {band!r} without dates, and the other files have "
            f"{'dates' if passes else 'another number'}, so they cannot be matched. Pass dates=, "
            "or a table with the columns path, band and date."
        )
    times = pd.RangeIndex(max(lengths.values(), default=1))
    if passes:
        times = pd.DatetimeIndex(sorted(set(passes.values())))
    positions = {time: k for k, time in enumerate(times)}
    by_band: dict[str, dict[int | None, list[Layer]]] = defaultdict(lambda: defaultdict(list))
    for layer in layers:
        step = layer.step if layer.date is None else positions[passes[layer.date]]
        by_band[layer.band][step].append(layer)
    tiles = {}
    for band, steps in by_band.items():
        if None in steps and len(steps) > 1:
            raise DataError(
                f"{steps[None][0].store.name} has no date, and other files of {band!r} have. "
                + _MEND
            )
        distinct = {step: _tiles(group) for step, group in steps.items()}
        tiles[band] = [distinct.get(None) or distinct.get(k, []) for k in range(len(times))]
    return Timeline(times, tiles)


def _passes(layers: Sequence[Layer]) -> dict[pd.Timestamp, pd.Timestamp]:
    """For each moment, the start of its pass. Two views of the same ground stay apart."""
    by_date: dict[pd.Timestamp, list[Layer]] = defaultdict(list)
    for layer in layers:
        by_date[layer.date].append(layer)
    starts, start, seen = {}, None, list[Layer]()
    for date in sorted(by_date):
        again = (
            a.band == b.band and _coincide(a.grid, b.grid) for a in by_date[date] for b in seen
        )
        if start is None or date - start > _ONE_PASS or any(again):
            start, seen = date, []
        starts[date] = start
        seen += by_date[date]
    return starts


@lru_cache(2**14)
def overlap(first: Grid, second: Grid) -> tuple[float, float]:
    """The share of each that the other covers."""
    return first.share_under(second), second.share_under(first)


def _coincide(first: Grid, second: Grid) -> bool:
    return min(overlap(first, second)) > 0.9


def _tiles(layers: list[Layer]) -> list[Layer]:
    """Layers of one band and step, once it is sure that they are tiles."""
    left_out = set()
    for first, second in combinations(layers, 2):
        pair = f"{first.store.name} and {second.store.name}"
        # Tiles in neighbouring projections can overlap widely, but then they have names and dates.
        known = all(layer.named and layer.date is not None for layer in (first, second))
        if not (_coincide(first.grid, second.grid) if known else _crowded(first, second)):
            continue
        if not (known and first.label.certain and second.label.certain):
            raise DataError(
                f"{pair} cover the same ground, and nothing tells them apart by band or date, so "
                f"one would hide the other. {_MEND}"
            )
        side = second.grid.pixel_side(first.grid)
        if not 0.8 < side < 1.25:  # Sentinel-2 comes at several resolutions
            left_out.add(second if side > 1 else first)
        else:
            warn(
                "duplicate-files",
                f"Some files, such as {pair}, hold the same band, date and ground. The first was "
                "used, and the second only where the first has gaps.",
            )
    return [layer for layer in layers if layer not in left_out]


def _crowded(first: Layer, second: Layer) -> bool:
    return max(overlap(first.grid, second.grid)) > 0.5
