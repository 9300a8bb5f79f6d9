"""Worlds for fixed effects, weights, drop-out and overlapping windows. See `worlds`."""

import numpy as np

import surrokit as sk
from benchmarks import panels
from benchmarks.panels import ROLES


def fixed_effects(seed, units=60, periods=30, persistence=0.5, window=2, gaps=0.0, sticky=False):
    data = panels.countries(np.random.default_rng(seed), units, periods, persistence, sticky, gaps)
    fit = sk.dynamic_effects(data, **ROLES, window=window, fixed_effects=True)
    return {
        "longest lag": (fit, "d[1]", persistence ** (window - 1)),
        "lag 0": (fit, f"d[{window}]", 1),
    }


def weights(seed, units=1000, spread=0.0, stay=2.0, selection=1.0):
    """Drop-out, and sampling weights whose logarithm has the SD `spread`."""
    rng = np.random.default_rng(seed)
    data = panels.thinned(rng, panels.cohort(rng, units), selection, stay)
    data = data.assign(w=rng.lognormal(0, spread, units)[data["unit"]])
    fit = sk.dynamic_effects(data, **ROLES, covariates="x", dropout="weight", sample_weight="w")
    return {"lag 2": (fit, "d[0]", 0.25), "always treating": (fit.policy_value(1), "value", 1.75)}


def long_term_options(seed, units=60, periods=24, spread=0.0, stay=None):
    """With fixed effects; or, given `stay`, from a short history with drop-out."""
    rng = np.random.default_rng(seed)
    if stay is None:
        history, option = panels.customers(rng, units, periods, traits=1), {"fixed_effects": True}
    else:
        history = panels.thinned(rng, panels.customers(rng, 600, 3), stay=stay, result="s")
        option = {"dropout": "weight"}
    history, experiment = (
        data.assign(w=rng.lognormal(0, spread, 1000)[data["unit"]])
        for data in (history, panels.customers(rng, 1000, 2, 1.0 * (stay is None), new=True))
    )
    given = {"surrogates": "s", "horizon": 2, "sample_weight": "w"} | option
    index = sk.surrogate_index(history, **ROLES, **given)
    return {"effect": (index.effect(experiment, treatments="d", sample_weight="w"), "d", 1.5)}


def overlap(seed, periods=400, horizon=4, persistence=0.5, lags=1, treated=None):
    rng = np.random.default_rng(seed)
    data = panels.series(rng, periods, persistence, treated=treated)
    roles = {"time": "t", "treatments": "d", "outcome": "y", "horizon": horizon, "lags": lags}
    fit = sk.series_effects(data, **roles)
    return {
        "lag 0": (fit, "d[lag 0]", 1),
        "longest lag": (fit, fit.terms[-1], persistence ** (horizon - 1)),
    }


_SPREAD = ("Sampling weights (SD of log)", [0.5, 1, 1.5, 2.5])
_STAY = ("Log odds of staying a period", [3, 1, 0, -1])
SWEEPS = {
    fixed_effects: {
        "units": ("Units", [500, 60, 20, 8]),
        "periods": ("Periods", [60, 20, 14, 11, 8]),
        "persistence": ("Outcome's persistence", [0, 0.9, 1]),
        "window": ("Window", [1, 4, 7, 8]),
        "gaps": ("Share of rows lost", [0.03, 0.1, 0.3]),
        "sticky": ("A sticky 0/1 treatment", [True, "for good"]),
    },
    weights: {
        "units": ("Units", [3000, 300, 100, 40]),
        "spread": _SPREAD,
        "stay": _STAY,
        "selection": ("Leaving depends on results", [0, 2, 3, 5]),
    },
    long_term_options: {
        "units": ("Fixed effects: units", [300, 60, 20, 8]),
        "periods": ("Fixed effects: periods", [40, 16, 11, 8]),
        "spread": _SPREAD,
        "stay": _STAY,
    },
    overlap: {
        "periods": ("Periods", [2000, 400, 120, 60, 30, 20]),
        "horizon": ("Horizon", [1, 12, 30, 60, 80]),
        "persistence": ("Outcome's persistence", [0, 0.9, 1]),
        "lags": ("Lags", [4, 20, 60, 120]),
        "treated": ("Share treated", [0.5, 0.1, 0.03, 0.01]),
    },
}
