"""Faults in panels and in one series. In each world a treatment adds 0.5 to its own outcome."""

from functools import partial

import numpy as np
import pandas as pd

import surrokit as sk
from benchmarks.panels import ROLES, long
from benchmarks.stress.faults.sweep import Fault


def process(rng, units, periods, trait=0.0, past=1.0, carry=0.5, binary=False):
    """Treatment reacts to the last outcome. `past` scales the state in which the data begin."""
    a, y, d, rows = trait * rng.normal(size=units), 0, 0, []
    for t in range(-10, periods):
        y, d = (past * y, past * d) if t == 0 else (y, d)
        x = rng.normal(size=units)
        d = 0.5 * d - 0.4 * y + 0.3 * x + a + rng.normal(size=units)
        d = 1.0 * (d > 0) if binary else d
        y = carry * y + 0.5 * d + 0.3 * x + a + rng.normal(size=units)
        rows.append((x, d, y))
    return long(**dict(zip("xdy", np.array(rows[10:]).transpose(1, 0, 2), strict=True)))


def lasting_trait(rng, size, units=300, periods=16, binary=False, **options):
    data = process(rng, units, periods, size, binary=binary)
    fit = sk.dynamic_effects(data, **ROLES, covariates="x", baseline_periods=1, **options)
    return fit, fit.terms[-1], 0.5


def unseen_past(rng, size):
    data = process(rng, 1000, 3, past=size, carry=0.8)
    return sk.dynamic_effects(data, **ROLES, covariates="x"), "d[0]", 0.5 * 0.8**2


def scattered_starts(rng, size, units=400):
    t = np.arange(3)[:, None] + rng.integers(0, 1500, units)
    season = size * np.sin(2 * np.pi * t / 52)
    d = season + rng.normal(size=t.shape)
    data = long(d=d, y=0.5 * d + 1.5 * season + rng.normal(size=t.shape)).assign(t=t.ravel())
    return sk.dynamic_effects(data, **ROLES, window=2), "d[2]", 0.5


def regions(rng, size):
    """Forty regions are treated as wholes, and `size` is the SD of their shocks."""
    region = np.arange(600) % 40
    d, shock = (rng.random((2, 40)) < 0.5)[:, region] * 1.0, rng.normal(size=(2, 40))[:, region]
    data = long(d=d, y=0.5 * d + size * shock + rng.normal(size=d.shape))
    return sk.dynamic_effects(data.assign(area=region[data["unit"]]), **ROLES), "d[1]", 0.5


def running_total(rng, size):
    """`size` is a period's mean part, in SDs. The lower it is, the more often the total falls."""
    d = 1.0 * (rng.random((3, 400)) < 0.5)
    parts = (size or 0) + 0.5 * d + rng.normal(size=d.shape)
    data = long(d=d, y=parts if size is None else parts.cumsum(axis=0))
    return sk.dynamic_effects(data, **ROLES, target="total"), "d[0]", 0.5


def reacting_in_a_static_fit(rng, size):
    level, y, rows = rng.normal(size=500), 0, []
    for _ in range(12):
        d = level - size * y + rng.normal(size=500)
        y = level + 0.5 * d + rng.normal(size=500)
        rows.append((d, y))
    data = long(**dict(zip("dy", np.array(rows[-6:]).transpose(1, 0, 2), strict=True)))
    return sk.dynamic_effects(data, **ROLES, window=1, lags=0, fixed_effects=True), "d[1]", 0.5


def calendar(shape, rng, size, periods=400):
    t = np.arange(periods)
    moves = size * (shape(t) - shape(t).mean()) / shape(t).std()
    d = moves + rng.normal(size=periods)
    data = pd.DataFrame({"t": t, "d": d, "y": 0.5 * d + moves + rng.normal(size=periods)})
    fit = sk.series_effects(data, time="t", treatments="d", outcome="y", horizon=2)
    return fit, "d[lag 0]", 0.5


_SERIES = [0, 0.15, 0.25, 0.4, 1.5]
FAULTS = [
    Fault("A lasting trait (SD), 16 periods", lasting_trait, [0, 0.2, 0.35, 0.5, 1.5]),
    Fault(
        "The same, in windows",
        partial(lasting_trait, units=100, window=2),
        [0, 0.15, 0.25, 0.4, 1.5],
    ),
    Fault(
        "A lasting trait (SD), 5 periods",
        partial(lasting_trait, units=1000, periods=5),
        [0, 0.2, 0.35, 0.5, 1.5],
    ),
    Fault("A past before the data (share of the usual)", unseen_past, [0, 0.25, 0.4, 0.6, 1]),
    Fault("A season, with scattered starts (amplitude)", scattered_starts, [0, 0.3, 1, 2]),
    Fault("Regions treated together (SD of their shocks)", regions, [0, 0.1, 0.3, 1]),
    Fault("A running total (mean part, in SDs)", running_total, [None, 1, 1.5, 2, 10]),
    Fault("Feedback, in a short static fit", reacting_in_a_static_fit, [0, 0.05, 0.1, 0.2, 0.5]),
    Fault("A December peak in one series (SD)", partial(calendar, lambda t: t % 12 == 11), _SERIES),
    Fault("A cycle of 31.4 periods (SD)", partial(calendar, lambda t: np.sin(t / 5)), _SERIES),
    Fault("A break in one series (SD)", partial(calendar, lambda t: t > 130), _SERIES),
]
