"""Worlds for `remote_outcome`, in the manner of `worlds`. The outcome is binary throughout."""

import numpy as np
import pandas as pd

import surrokit as sk
from benchmarks.stress.worlds import assigned, groups, noise


def _measure(rng, study, chance, labels, signal, **options):
    """The labels come from elsewhere. Each is a unit and a cluster of its own."""
    y = 1.0 * (rng.random(len(study) + labels) < np.r_[chance, np.full(labels, 0.4)])
    data = study.reindex(range(len(y))).assign(inside=lambda d: d.index < len(study))
    data["y"] = np.where(data["inside"], np.nan, y)
    for name in {options.get("unit"), options.get("cluster")} - {None}:
        data[name] = data[name].fillna(pd.Series(10**6 + data.index))
    if "time" in options:
        data["year"] = data["year"].fillna(2020)
    rsv = rng.standard_normal((len(y), 3)) + np.outer(y, [signal, 0, 0])
    return sk.remote_outcome(data, outcome="y", rsv=rsv, experimental="inside", **options)


def regressions(
    seed,
    units=1000,
    labels=500,
    signal=2,
    clusters=None,
    inequality=0,
    treated=0.5,
    first_stage=None,
    instruments=0,
):
    """With a `first_stage` F, or several `instruments`, a confounded dose is instrumented."""
    rng = np.random.default_rng(seed)
    cluster = groups(rng, units, clusters, inequality)
    study = pd.DataFrame({"d": assigned(rng, cluster, treated), "cluster": cluster})
    hidden, formula = rng.uniform(-0.15, 0.15, cluster.max() + 1)[cluster], "y ~ d"
    if first_stage or instruments:
        z = pd.DataFrame(rng.choice([-1, 1], (units, instruments or 1))).add_prefix("z")
        hidden = rng.choice([-0.25, 0.25], units)
        moved = z.sum(axis=1) * np.sqrt(((first_stage or 4) - 1) / units)
        study = study.join(z).assign(d=0.5 + hidden + moved / 4)
        formula = f"y ~ 1 | d ~ {' + '.join(z)}"
    measured = _measure(
        rng, study, 0.35 + 0.2 * study["d"] + hidden, labels, signal, cluster="cluster"
    )
    checks = {"effect": (measured.regress(formula), "d", 0.2)}
    if formula == "y ~ d":
        checks["mean"] = measured.mean(), "mean", 0.35 + 0.2 * study["d"].mean()
    return checks


def events(seed, units=300, signal=2, clusters=None, treated=0.6, missing=0.0):
    """Five years. Two cohorts adopt, and the effect grows by 0.05 a year."""
    rng = np.random.default_rng(seed)
    cluster = groups(rng, units, clusters, 0)
    count = cluster.max() + 1
    adopts = np.where(np.arange(count) < treated * count, 2 + np.arange(count) % 2, np.nan)
    unit, t = np.indices((units, 5)).reshape(2, -1)
    cluster, start = cluster[unit], adopts[cluster[unit]]
    shocks = rng.uniform(-0.1, 0.1, (count, 5))[cluster, t]
    chance = rng.uniform(0.15, 0.45, units)[unit] + 0.02 * t + shocks
    chance += np.where(t >= start, 0.15 + 0.05 * (t - start), 0)
    study = pd.DataFrame(
        {"unit": unit, "year": 2018 + t, "start": 2018 + start, "cluster": cluster}
    )
    kept = rng.random(len(study)) >= missing
    roles = {"unit": "unit", "time": "year", "cluster": "cluster"}
    measured = _measure(rng, study[kept].reset_index(drop=True), chance[kept], 500, signal, **roles)
    fit = measured.event_study(first_treated="start")
    at = [int(term[4:-1]) for term in fit.terms[1:] if "-" not in term]
    checks = {"mean effect": (fit, "att", 0.15 + 0.05 * np.mean(at))}
    return checks | ({"before adoption": (fit, "att[-2]", 0)} if "att[-2]" in fit.terms else {})


def chances(seed, labels=300, signal=2, ratio=2, share=0.4, tails="normal"):
    """Labels are drawn from 3,000 units, `ratio` times as often where the signal is high. The
    outcome has this `share`, and the dose shows in the signal."""
    rng = np.random.default_rng(seed)
    dose = rng.uniform(-1, 1, 3000)
    y = 1.0 * (rng.random(3000) < share * (1 + dose / 2))
    score = signal * y + 0.3 * dose + rng.standard_normal(3000)
    odds = np.where(score > np.quantile(score, 1 - share), ratio, 1)
    data = pd.DataFrame({"dose": dose, "score": score, "chance": odds * labels / odds.sum()})
    data["y"] = np.where(rng.random(3000) < data["chance"], y, np.nan)
    data["illness"] = 0.5 * y + dose + noise(rng, 3000, tails)
    measured = sk.remote_outcome(data, outcome="y", rsv="score", surveyed="chance")
    return {
        "as the outcome": (measured.regress("y ~ dose"), "dose", share / 2),
        "as a regressor": (measured.regress("illness ~ y + dose"), "y", 0.5),
    }


_SIGNAL = ("Signal (in SDs of noise)", [1, 0.4, 0.2, 0])
SWEEPS = {
    regressions: {
        "units": ("Units in the study", [1000, 100, 20, 8]),
        "labels": ("Labels", [100, 40, 16]),
        "signal": _SIGNAL,
        "clusters": ("Clusters", [30, 16, 8, 4]),
        "inequality": ("Inequality (SD of log size)", [1, 1.5, 2.5]),
        "treated": ("Share treated", [0.03, 0.01, 0.002]),
        "first_stage": ("An instrument's F", [100, 20, 5, 1]),
        "instruments": ("Instruments, each with an F of 4", [3, 10, 30]),
    },
    events: {
        "units": ("Units", [300, 50, 12]),
        "signal": _SIGNAL,
        "clusters": ("Clusters", [30, 15, 7]),
        "treated": ("Share ever treated", [0.98, 0.1, 0.02, 0.006]),
        "missing": ("Share of rows missing", [0.3, 0.7]),
    },
    chances: {
        "labels": ("Labels", [300, 100, 40, 20]),
        "signal": ("Signal (in SDs of noise)", [5, 1, 0]),
        "ratio": ("Ratio of chances", [5, 20]),
        "share": ("Share with the outcome", [0.1, 0.03]),
        "tails": ("Tails (t's degrees of freedom)", [3, "lognormal"]),
    },
}
