"""One run of each method on data whose truth is known and in which its assumptions hold.

A world's defaults are comfortable. It returns what to check: by label, an estimate, its term, and
the truth.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import surrokit as sk


def noise(rng, shape, tails):
    """Of variance 1: normal, lognormal, or Student's t with `tails` degrees of freedom."""
    if tails == "normal":
        return rng.standard_normal(shape)
    if tails == "lognormal":
        return (rng.lognormal(size=shape) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
    return rng.standard_t(tails, shape) * np.sqrt((tails - 2) / tails)


def groups(rng, units, clusters, inequality):
    """Each unit's cluster. Sizes are lognormal, with the logarithm's SD `inequality`."""
    if clusters is None and not inequality:
        return np.arange(units)
    sizes = rng.lognormal(0, inequality, clusters or 60)
    ends = np.cumsum(1 + sizes / sizes.sum() * (units - len(sizes)))
    return np.searchsorted(ends, np.arange(units) + 0.5)


def shared(rng, cluster, share=0.3):
    """A normal of variance 1, of which this share is common to a cluster."""
    common = rng.standard_normal(cluster.max() + 1)[cluster]
    return np.sqrt(share) * common + np.sqrt(1 - share) * rng.standard_normal(len(cluster))


def assigned(rng, cluster, share):
    return 1.0 * (rng.permutation(cluster.max() + 1) < share * (cluster.max() + 1))[cluster]


def remote(
    seed,
    units=1000,
    signal=2,
    clusters=None,
    inequality=0,
    treated=0.5,
    tails=None,
    controls=0,
    basis=None,
):
    """The outcome is binary, unless it has `tails` and a linear signal, or a coarse `basis` and a
    curved one."""
    rng = np.random.default_rng(seed)
    inside, trial = np.arange(2 * units) < units, groups(rng, units, clusters, inequality)
    cluster = np.r_[trial, units + np.arange(units)]
    x = rng.uniform(-1, 1, (2 * units, controls))
    risk = x.sum(axis=1) / np.sqrt(max(controls, 1))
    d = np.r_[assigned(rng, trial, treated), np.zeros(units)]
    d = inside * (rng.random(len(d)) < expit(risk)) if controls else d
    if tails or basis:
        y, truth = noise(rng, len(d), tails or "normal") + 0.5 * d, 0.5
        shown = (
            np.column_stack([np.exp(0.6 * y), np.sin(1.5 * y), y**2 / 4]) if basis else y[:, None]
        )
        options = {"degree": 1} if basis is None else {basis.split()[0]: int(basis.split()[1])}
    else:
        village = rng.uniform(-0.15, 0.15, cluster.max() + 1)[cluster]
        y, truth = 1.0 * (rng.random(len(d)) < 0.35 + 0.2 * d + 0.15 * np.tanh(risk) + village), 0.2
        shown, options = y[:, None], {}
    rsv = rng.standard_normal((len(y), 4))
    rsv[:, : shown.shape[1]] += signal * shown
    data = pd.DataFrame(x).add_prefix("x")
    data = data.assign(
        d=np.where(inside, d, np.nan), y=np.where(inside, np.nan, y), cluster=cluster
    )
    roles = {"treatment": "d", "outcome": "y", "cluster": "cluster", "covariates": list(data)[:-3]}
    return {"effect": (sk.remote_effect(data, **roles, rsv=rsv, **options), "ate", truth)}


def _effects(rng, experiments, strength, inequality, treated, tails, surrogates):
    """Tests of 10,000 units, whose true effects have `strength` times a typical test's noise
    variance. The outcome's noise goes with the first surrogate's, against the true weight."""
    sizes = (10_000 * rng.lognormal(0, inequality, experiments)).clip(200)
    counts = np.round(np.outer(sizes, [1 - treated, treated])).clip(5)
    unit, spread = np.eye(surrogates + 1), np.sqrt(strength * 4 / 10_000)
    unit[0, 1] = unit[1, 0] = 0.8
    true = spread * noise(rng, (experiments, surrogates + 1), tails)
    true[:, 0] = 0.3 * true[:, 0] - 0.4 * true[:, 1]
    error = rng.multivariate_normal(np.zeros(len(unit)), unit, experiments)
    names = ["y", *(f"s{j + 1}" for j in range(surrogates))]
    seen = pd.DataFrame(true + error * np.sqrt((1 / counts).sum(axis=1))[:, None], columns=names)
    seen = seen.assign(n0=counts[:, 0], n1=counts[:, 1]).reset_index()
    return seen, names, unit, true, spread


def _tests(*design):
    seen, names, unit, true, spread = _effects(*design)
    sizes = {"n_treated": "n1", "n_control": "n0", "noise": unit}
    tests = sk.Experiments.from_effects(seen, experiment="index", metrics=names, **sizes)
    return tests, true, spread


def covariance(
    seed, experiments=200, strength=3, inequality=0, treated=0.5, tails="normal", surrogates=1
):
    rng = np.random.default_rng(seed)
    tests, _, spread = _tests(rng, experiments, strength, inequality, treated, tails, surrogates)
    fit = sk.effect_covariance(tests)
    return {
        "variance": (fit, "var[s1]", spread**2),
        "covariance": (fit, "cov[y, s1]", -0.4 * spread**2),
    }


def proxy(
    seed, experiments=200, strength=3, inequality=0, treated=0.5, tails="normal", surrogates=2
):
    rng = np.random.default_rng(seed)
    tests, true, _ = _tests(rng, experiments + 1, strength, inequality, treated, tails, surrogates)
    fit = sk.proxy_metric(tests.select(leave_out=0), outcome="y", surrogates=tests.metrics[1:])
    new = fit.effect(tests.select([0]))
    return {"weight": (fit, "s1", -0.4), "new test": (new, new.terms[0], -0.4 * true[0, 1])}


def reml(
    seed,
    experiments=200,
    strength=3,
    inequality=1,
    tails="normal",
    surrogates=2,
    missing=0.2,
    aa_tests=None,
):
    """From a table of results, in which this share of tests lack the outcome. With `aa_tests`, the
    noise correlation is learned from so many."""
    rng = np.random.default_rng(seed)
    count = experiments + (aa_tests or 0)
    seen, names, unit, true, spread = _effects(
        rng, count, strength, inequality, 0.5, tails, surrogates
    )
    real = np.arange(count) < experiments
    effects = seen[names].to_numpy() - true * ~real[:, None]
    effects[real & (rng.random(count) < missing), 0] = np.nan
    test, metric = np.nonzero(~np.isnan(effects))
    errors = np.sqrt(1 / seen["n0"] + 1 / seen["n1"]).to_numpy()
    columns = {"experiment": test, "metric": metric, "effect": effects[test, metric]}
    table = pd.DataFrame(columns | {"std_error": errors[test]})
    source = {"aa_tests": np.flatnonzero(~real)} if aa_tests else {"noise_correlation": unit}
    tests = sk.Experiments.from_results(table, **{name: name for name in table}, **source)
    fit = sk.proxy_metric(tests, outcome="0", surrogates=tests.metrics[1:], method="reml")
    return {
        "weight": (fit, "1", -0.4),
        "covariance": (fit.covariance, "cov[0, 1]", -0.4 * spread**2),
    }


@cache
def _further_tests(*design):
    seen, _, unit, true, _ = _effects(np.random.default_rng(10**6), 20_000, *design)
    return true, np.sqrt((1 / seen["n0"] + 1 / seen["n1"]).to_numpy() / 0.9), unit


def decisions(
    seed, experiments=200, strength=3, inequality=0, tails="normal", surrogates=2, threshold=1.96
):
    """The truth is what a rule earns on further tests, nine tenths of whose units decide."""
    design = strength, inequality, 0.5, tails, surrogates
    tests, _, _ = _tests(np.random.default_rng(seed), experiments, *design)
    fit = sk.proxy_metric(tests, outcome="y", surrogates=tests.metrics[1:], weights="size")
    true, errors, unit = _further_tests(*design)

    def gain(w):
        shipped = ndtr(true @ w / (errors * np.sqrt(w @ unit @ w)) - threshold)
        return np.mean(true[:, 0] * (shipped - shipped.mean()))  # true effects average zero

    result, ours = fit.decisions(threshold), gain(np.r_[0, fit.weights])
    return {
        "proxy": (result, "proxy", ours),
        "less the outcome's": (
            result.differences,
            "proxy - y alone",
            ours - gain(np.eye(len(unit))[0]),
        ),
    }


def derived(seed, units=200, experiments=40, skew=0.5):
    """The variance of true effects on a ratio's lift, and on an adjusted metric. Units' activity is
    lognormal, with the logarithm's SD `skew`."""
    rng = np.random.default_rng(seed)
    test, arm = np.indices((experiments, 2, units))[:2].reshape(2, -1)
    views, wobble = rng.lognormal(-(skew**2) / 2, skew, (2, len(test)))
    lift, shift = rng.normal(0, 0.1, (2, experiments))[:, test] * arm
    data = pd.DataFrame({"test": test, "arm": arm, "views": views, "before": 2 + views})
    data = data.assign(clicks=views * wobble * (1 + lift), spend=1 + views + wobble + shift)
    tests = sk.Experiments.from_units(
        data, experiment="test", arm="arm", control=0, metrics=list(data)[2:]
    )
    lifts = tests.ratio("ctr", "clicks", "views").select(metrics="ctr").relative()
    adjusted = tests.adjusted({"spend": "before"}).select(metrics="spend")
    return {
        "lift of a ratio": (sk.effect_covariance(lifts), "var[ctr]", 0.01),
        "adjusted": (sk.effect_covariance(adjusted), "var[spend]", 0.01),
    }


def bridge(
    seed,
    units=40,
    experiments=60,
    strength=4,
    inequality=0,
    treated=0.5,
    tails="normal",
    surrogates=2,
    ridge=None,
):
    """Two cells to an experiment, and a confounder. With `ridge`, that model is used, and the first
    surrogate is moved by this share of what the others are."""
    rng = np.random.default_rng(seed)
    sizes = 2 * units * rng.lognormal(0, inequality, experiments + 1)
    sizes[0] = 400  # the new experiment
    counts = np.round(np.outer(sizes, [1 - treated, treated])).clip(1).astype(int).ravel()
    cell = np.repeat(np.arange(len(counts)), counts)
    moved = np.sqrt(strength * 4 / units) * rng.standard_normal((experiments + 1, surrogates))
    moved[1:, 0] *= 1 if ridge is None else ridge
    hidden = noise(rng, len(cell), tails)
    s = moved[cell // 2] * (cell % 2)[:, None] + noise(rng, (len(cell), surrogates), tails)
    s[:, 0] += hidden
    data = pd.DataFrame(s).add_prefix("s")
    names = list(data)
    data = data.assign(
        y=s[:, 0] - 3 * hidden + noise(rng, len(cell), tails), test=cell // 2, arm=cell % 2
    )
    roles = {"outcome": "y", "surrogates": names, "cell": "arm", "experiment": "test"}
    fit = sk.bridge(data[cell > 1], **roles, model="linear" if ridge is None else "ridge")
    new = fit.effect(data[cell < 2], control=0)
    return {"weight": (fit, "s0", 1), "new test": (new, new.terms[0], moved[0, 0])}


def _panel(rng, cluster, periods, variation, treated, tails, controls):
    """Every control confounds a little. A treatment adds 1 to its outcome and 0.5 to the next."""
    units, frames = len(cluster), []
    x, before = rng.standard_normal((units, controls)), np.zeros(units)
    for period in range(periods):
        risk = x.sum(axis=1) / np.sqrt(controls)
        d = risk + variation * shared(rng, cluster, 0.7)
        d = d if treated is None else 1.0 * (rng.random(units) < treated)
        y = d + 0.5 * before + 2 * risk + shared(rng, cluster, 0.7) + noise(rng, units, tails)
        frame = pd.DataFrame(x).add_prefix("x")
        frames.append(frame.assign(unit=range(units), cluster=cluster, t=period + 1, d=d, y=y))
        x, before = 0.6 * x + 0.8 * rng.standard_normal(x.shape), d
    return pd.concat(frames, ignore_index=True), [f"x{j}" for j in range(controls)]


def dynamic(
    seed,
    units=500,
    variation=1,
    clusters=None,
    inequality=0,
    treated=None,
    tails="normal",
    controls=3,
):
    rng, units = np.random.default_rng(seed), units if controls == 3 else 200
    data, names = _panel(
        rng, groups(rng, units, clusters, inequality), 2, variation, treated, tails, controls
    )
    roles = {"unit": "unit", "time": "t", "treatments": "d", "outcome": "y", "cluster": "cluster"}
    fit = sk.dynamic_effects(data, **roles, covariates=names)
    return {"first period": (fit, "d[1]", 0.5), "last period": (fit, "d[2]", 1)}


def series(
    seed, periods=1200, variation=1, persistence=0.6, treated=None, tails="normal", controls=3
):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((periods, controls))
    for t in range(1, periods):
        x[t] = persistence * x[t - 1] + np.sqrt(1 - persistence**2) * x[t]
    risk = x.sum(axis=1) / np.sqrt(controls)
    d = risk + variation * rng.standard_normal(periods)
    d = d if treated is None else 1.0 * (rng.random(periods) < treated)
    y = d + 0.5 * np.r_[0, d[:-1]] + 2 * risk + noise(rng, periods, tails)
    data = pd.DataFrame(x).add_prefix("x").assign(t=range(periods), d=d, y=y)
    roles = {"time": "t", "treatments": "d", "outcome": "y", "covariates": list(data)[:-3]}
    fit = sk.series_effects(data, **roles, horizon=2, overlap=False)
    return {"lag 0": (fit, "d[lag 0]", 1), "lag 1": (fit, "d[lag 1]", 0.5)}


def surrogate(
    seed,
    units=500,
    history=500,
    strength=1,
    clusters=None,
    inequality=0,
    treated=0.5,
    tails="normal",
    controls=3,
):
    """The treatment moves one surrogate by 0.5, and the outcome goes with it by `strength`. With
    more than three controls, they confound the treatment too."""
    rng, units = np.random.default_rng(seed), units if controls == 3 else 120

    def sample(count, share):
        cluster = groups(rng, count, clusters, inequality)
        x = rng.standard_normal((count, controls))
        risk = x.sum(axis=1) / np.sqrt(controls)
        d = assigned(rng, cluster, share) + (controls > 3) * 0.5 * risk * bool(share)
        s = 0.5 * d + risk + shared(rng, cluster, 0.7)
        y = strength * s + risk + shared(rng, cluster, 0.7) + noise(rng, count, tails)
        return pd.DataFrame(x).add_prefix("x").assign(cluster=cluster, d=d, s=s, y=y)

    roles = {
        "surrogates": "s",
        "covariates": [f"x{j}" for j in range(controls)],
        "cluster": "cluster",
    }
    index = sk.surrogate_index(sample(history, 0), outcome="y", **roles)
    effect = index.effect(sample(units, treated), treatments="d", cluster="cluster")
    return {"effect": (effect, "d", 0.5 * strength)}


_TAILS = ("Tails (t's degrees of freedom)", ["normal", 5, 3, "lognormal"])
_INEQUALITY = ("Inequality (SD of log size)", [0.5, 1, 1.5, 2.5])
_CLUSTERS = ("Clusters", [60, 30, 16, 8, 4, 2])
_TREATED = ("Share treated", [0.5, 0.1, 0.03, 0.01, 0.004])
_TESTS = {
    "experiments": ("Experiments", [1000, 200, 50, 20, 10, 5, 2]),
    "strength": ("True variance over noise", [30, 3, 1, 0.5, 0.2, 0.02]),
    "inequality": _INEQUALITY,
    "treated": ("Share treated", [0.5, 0.1, 0.03, 0.01]),
    "tails": ("Tails of true effects", ["normal", 10, 5, "lognormal"]),
}
# For each world: by argument, its axis's title and values.
SWEEPS = {
    remote: {
        "units": ("Units in each sample", [3000, 1000, 300, 100, 40, 16, 8]),
        "signal": ("Signal (in SDs of noise)", [2, 1, 0.6, 0.4, 0.2, 0]),
        "clusters": _CLUSTERS,
        "inequality": _INEQUALITY,
        "treated": ("Share treated", [0.5, 0.1, 0.03, 0.01, 0.002]),
        "tails": _TAILS,
        "controls": ("Covariates", [1, 3, 8, 25]),
        "basis": (
            "Coarse basis",
            [
                f"{kind} {k}"
                for kind, k in zip(["bins"] * 3 + ["degree"] * 3, (8, 4, 2, 3, 2, 1), strict=True)
            ],
        ),
    },
    covariance: _TESTS | {"surrogates": ("Other metrics", [1, 5, 20])},
    proxy: _TESTS | {"tails": _TAILS, "surrogates": ("Surrogates", [1, 2, 5, 20, 60])},
    reml: {
        "experiments": ("Experiments", [200, 30, 10, 4]),
        "strength": ("True variance over noise", [30, 0.5, 0.02]),
        "inequality": ("Inequality (SD of log size)", [0, 2.5]),
        "tails": ("Tails of true effects", [5, "lognormal"]),
        "surrogates": ("Surrogates", [6]),
        "missing": ("Share without the outcome", [0.9, 0.98]),
        "aa_tests": ("A/A tests for the correlation", [20, 19]),
    },
    decisions: {
        "experiments": ("Experiments", [200, 30, 8, 4]),
        "strength": ("True variance over noise", [30, 0.5, 0.02]),
        "inequality": ("Inequality (SD of log size)", [1, 2.5]),
        "tails": ("Tails of true effects", [3, "lognormal"]),
        "threshold": ("Threshold, in standard errors", [0, 4]),
    },
    derived: {
        "units": ("Units in an arm", [200, 30, 8, 3]),
        "skew": ("SD of log activity", [1, 1.5]),
    },
    bridge: {
        "units": ("Units in a cell", [150, 40, 10, 3, 1]),
        "experiments": ("Experiments", [200, 60, 30, 10, 4, 1]),
        "strength": ("True variance over noise", [30, 4, 1, 0.3, 0.02]),
        "inequality": ("Inequality (SD of log size)", [0.5, 1, 1.5, 2]),
        "treated": ("Share treated", [0.5, 0.1, 0.03]),
        "tails": _TAILS,
        "surrogates": ("Surrogates", [1, 5, 20, 70]),
        "ridge": ("Ridge: one surrogate's move", [1, 0.5, 0.2, 0]),
    },
    dynamic: {
        "units": ("Units", [2000, 500, 150, 50, 20, 10, 3]),
        "variation": ("Treatment's own variation", [1, 0.3, 0.1, 0.02]),
        "clusters": _CLUSTERS,
        "inequality": _INEQUALITY,
        "treated": _TREATED,
        "tails": _TAILS,
        "controls": ("Covariates, with 200 units", [2, 5, 10, 30, 60, 85]),
    },
    series: {
        "periods": ("Periods", [4000, 1200, 400, 120, 50, 30]),
        "variation": ("Treatment's own variation", [1, 0.3, 0.1, 0.02]),
        "persistence": ("Persistence", [0.6, 0.9, 0.99]),
        "treated": ("Share treated", [0.5, 0.1, 0.03, 0.01]),
        "tails": _TAILS,
        "controls": ("Covariates", [3, 8, 25, 50]),
    },
    surrogate: {
        "units": ("Units in the experiment", [2000, 500, 100, 30, 12, 8]),
        "history": ("Units in the history", [2000, 500, 100, 30, 12, 8]),
        "strength": ("Surrogate's weight", [3, 1, 0.2, 0]),
        "clusters": _CLUSTERS,
        "inequality": _INEQUALITY,
        "treated": _TREATED,
        "tails": _TAILS,
        "controls": ("Covariates, with 120 units", [4, 8, 20, 40, 70, 100]),
    },
}
