"""A regression with spatial errors on 100,000 points, from the table to the interval."""

from functools import partial

import numpy as np
import pandas as pd

import surrokit as sk
from benchmarks.calibration.spatial import regional
from benchmarks.speed.measure import peak_gigabytes, row, seconds

JOBS = {
    "spread evenly, randomised one by one": (False, None, None),
    "spread evenly, 20 regions": (False, 20, None),
    "spread evenly, `Nearby(km=30)`": (False, 3000, 30),
    "spread evenly, `Nearby(km=2000)`": (False, 20, 2000),
    "in 50 towns, 300 regions": (True, 300, None),
    "in 50 towns, `Nearby(km=5)`": (True, 300, 5),
}


def _places(count: int, bunched: bool, regions: int | None) -> pd.DataFrame:
    rng, sizes = np.random.default_rng(0), 1 / np.arange(1, 51)
    at = rng.uniform(0, 20, (count, 2))
    if bunched:
        at = at[rng.choice(50, count, p=sizes / sizes.sum())] + rng.normal(0, 0.02, (count, 2))
    data, y = pd.DataFrame(at, columns=["lon", "lat"]), rng.normal(size=count)
    data["paid"] = rng.integers(2, size=count) if regions is None else regional(rng, data, regions)
    return data.assign(signal=y + rng.normal(size=count), y=np.where(data.index % 10, np.nan, y))


def _fit(data: pd.DataFrame, km: float | None) -> pd.DataFrame:
    cluster = km and sk.Nearby(km)
    fit = sk.remote_outcome(data, outcome="y", rsv="signal", cluster=cluster)
    return fit.regress("y ~ paid").tidy()


def spatial(scale: float) -> pd.DataFrame:
    count, rows = round(100_000 * scale), []
    _fit(_places(1000, False, 20), None)  # the first fit loads the libraries
    for name, (bunched, regions, km) in JOBS.items():
        task = partial(_fit, _places(count, bunched, regions), km)
        rows.append(row(f"{count:,} points {name}", *seconds(task), memory=peak_gigabytes(task)))
    return pd.DataFrame(rows).drop(columns=["Peer", "Peer ÷ surrokit"])
