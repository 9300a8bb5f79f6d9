"""Weighted statistics of groups of pixels, from partial sums that can be merged across chunks."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Ints

_PLAIN = ("mean", "std", "min", "max", "sum", "count", "median")
_SPELLINGS = {"stdev": "std", "sd": "std"}


def statistic_names(statistics: str | Iterable[str]) -> list[str]:
    given = (
        [statistics]
        if isinstance(statistics, str) or not isinstance(statistics, Iterable)
        else list(statistics)
    )
    known = [isinstance(s, str) and (s in (*_PLAIN, *_SPELLINGS) or level_of(s)) for s in given]
    if not given or not all(known) or len(set(given)) < len(given):
        raise DataError(
            f"statistics must be some of {listing(_PLAIN, 9)} or percentiles such as 'p90', each "
            f"once; got {statistics!r}."
        )
    return given


def level_of(statistic: str) -> float | None:
    """The quantile that a statistic is, if it is one."""
    match = re.fullmatch(r"p([1-9]\d?)", "p50" if statistic == "median" else statistic)
    return int(match[1]) / 100 if match else None


@dataclass(frozen=True, eq=False)
class Partial:
    """One band, in groups of pixels that each belong to a `slot`: a place at a step in time.

    `sums` has the groups' "count" and "sum", and as needed "squares" about their own mean, "min"
    and "max". `pixels` has each clear pixel's slot, value and weight, if quantiles need them.
    """

    slot: Ints
    sums: dict[str, Floats]
    pixels: tuple[Ints, Floats, Floats] | None


def partial_sums(
    values: Floats, share: Floats, starts: Ints, slot: Ints, statistics: Sequence[str]
) -> Partial:
    """`values` is (dates, pixels), and each place's pixels begin at one of `starts`. `slot` is
    (dates, places), negative where a date is not wanted."""
    clear, wanted = ~np.isnan(values), slot >= 0
    weights, filled = clear * share, np.where(clear, values, 0)
    sizes = np.diff(starts, append=values.shape[1])
    sums = {
        "count": np.add.reduceat(weights, starts, axis=1),
        "sum": np.add.reduceat(weights * filled, starts, axis=1),
    }
    if any(_SPELLINGS.get(name, name) == "std" for name in statistics):
        centred = filled - np.repeat(_ratio(sums["sum"], sums["count"], 0), sizes, axis=1)
        sums["squares"] = np.add.reduceat(weights * centred**2, starts, axis=1)
    for name, extreme in (("min", np.fmin), ("max", np.fmax)):
        if name in statistics:
            sums[name] = extreme.reduceat(values, starts, axis=1)
    pixels = None
    if any(map(level_of, statistics)):
        slots = np.repeat(slot, sizes, axis=1)
        kept = clear & (slots >= 0)
        pixels = slots[kept], values[kept], weights[kept].astype(np.float32)
    return Partial(slot[wanted], {name: total[wanted] for name, total in sums.items()}, pixels)


def merged(parts: Sequence[Partial], slots: int, statistics: Sequence[str]) -> dict[str, Floats]:
    """Each statistic for each slot, and "count" in any case. NaN where no pixel is clear."""
    if not parts:
        return {name: np.full(slots, np.nan) for name in statistics} | {"count": np.zeros(slots)}
    slot = np.concatenate([part.slot for part in parts])
    sums = {name: np.concatenate([part.sums[name] for part in parts]) for name in parts[0].sums}
    count, total = (np.bincount(slot, sums[name], slots).astype(float) for name in ("count", "sum"))
    stats = {
        "count": count,
        "mean": _ratio(total, count),
        "sum": np.where(count > 0, total, np.nan),
    }
    if "squares" in sums:
        apart = _ratio(sums["sum"], sums["count"], 0.0) - np.nan_to_num(stats["mean"])[slot]
        squares = np.bincount(slot, sums["squares"] + sums["count"] * apart**2, slots).astype(float)
        stats |= dict.fromkeys(("std", *_SPELLINGS), np.sqrt(_ratio(squares, count)))
    for name, extreme in (("min", np.fmin), ("max", np.fmax)):
        if name in sums:
            stats[name] = np.full(slots, np.nan)
            extreme.at(stats[name], slot, sums[name].astype(float))
    if levels := {name: level for name in statistics if (level := level_of(name))}:
        pixels = zip(*(part.pixels or () for part in parts), strict=True)
        owners, values, weights = map(np.concatenate, pixels)
        quantiles = _quantiles(owners, values, weights, slots, list(levels.values()))
        stats |= dict(zip(levels, quantiles, strict=True))
    return stats


def _ratio(top: Floats, bottom: Floats, otherwise: float = np.nan) -> Floats:
    return np.divide(top, bottom, out=np.full(top.shape, otherwise, float), where=bottom > 0)


def _quantiles(
    slot: Ints, values: Floats, weights: Floats, slots: int, levels: list[float]
) -> Floats:
    """The value below which that share of the weight lies; midway between two, on a tie."""
    out = np.full((len(levels), slots), np.nan)
    order = np.argsort(slot, kind="stable")
    present, starts, sizes = np.unique(slot[order], return_index=True, return_counts=True)
    # Slots of like size are sorted together, as the rows of one padded array.
    classes = np.ceil(np.log2(sizes))
    for group in (np.flatnonzero(classes == size) for size in np.unique(classes)):
        offsets = np.arange(sizes[group].max())
        real = offsets < sizes[group, None]
        taken = order[starts[group, None] + offsets * real]
        rows = np.where(real, values[taken], np.inf)
        ranks = rows.argsort(axis=1)
        rows = np.take_along_axis(rows, ranks, axis=1)
        below = np.take_along_axis(weights[taken] * real, ranks, axis=1).cumsum(axis=1, dtype=float)
        below /= below[:, -1:]
        for k, level in enumerate(levels):
            sides = [(below < level + slack).sum(axis=1, keepdims=True) for slack in (-1e-9, 1e-9)]
            out[k, present[group]] = np.take_along_axis(rows, np.hstack(sides), 1).mean(
                1, dtype=float
            )
    return out
