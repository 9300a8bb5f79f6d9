"""The sizes that surrokit is built for. Beyond them it refuses at once, rather than dying later."""

import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from surrokit.core.runtime.errors import DataError

LIMITS = {
    "features": 100_000,
    "features for ols or lasso": 10_000,
    "periods": 500,
    "cells in the table of effects": 20_000,
    "metrics": 200,
    "surrogates or features of a bridge": 2_000,
    "values in an image": 250_000_000,
    "values in a patch": 5_000,
    "chunks in a cube": 2_000_000,
    "bytes in a table's file": 2_000_000_000,
    "bytes in a saved file": 8_000_000_000,
}


def address_space() -> float:
    """The cap that `ulimit -v` sets, in bytes."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float("inf") if cap == resource.RLIM_INFINITY else cap


@cache
def machine_memory() -> float:
    """In bytes: the machine's, or the container's or the process's cap if that is less."""
    caps = [psutil.virtual_memory().total, address_space()]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            caps.append(int((Path("/sys/fs/cgroup") / name).read_text()))
    return min(caps)


def check_limit(what: str, count: int, needed: float, mend: str) -> None:
    """Refuse a `count` beyond its limit, or a job whose `needed` bytes exceed the memory."""
    cost = f"This would need about {needed / 1e9:,.1f} GB of memory"
    if count > LIMITS[what]:
        raise DataError(
            f"There are {count:,} {what}, and the limit is {LIMITS[what]:,}. {cost}. {mend}"
        )
    if needed > machine_memory():
        raise DataError(
            f"{cost} for {count:,} {what}, and there are {machine_memory() / 1e9:.1f} GB here. "
            f"{mend}"
        )
