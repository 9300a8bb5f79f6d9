"""Cases for effect covariances, proxy metrics and bridges."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.preprocessing import SplineTransformer

import surrokit as sk
from benchmarks.calibration.replicate import Case, Rows, event, intervals, replicate

ROLES = {"outcome": "outcome", "surrogates": ["s1", "s2"]}


def proxy(simulated: dict[str, Any], seed: int, full: bool = False, **options: Any) -> Rows:
    tests = sk.datasets.ab_tests(**simulated, seed=seed)
    fit = sk.proxy_metric(tests.experiments, **ROLES, **options)
    rows = intervals(fit, tests.truth, label="weight of s1")
    if not full:
        return rows
    new = sk.datasets.ab_tests(**simulated | {"experiments": 1}, seed=10**6 + seed)
    effect, true = fit.effect(new.experiments), new.effects.iloc[0]
    mediated = true["s1"] * tests.truth["s1"] + true["s2"] * tests.truth["s2"]
    whole = effect.prediction_intervals().iloc[0]
    return [
        *rows,
        *event("robust interval", tests.truth["s1"] in fit.robust_interval()),
        *intervals(fit.covariance, tests.truth, ["var[s1]", "cov[outcome, s1]"]),
        *intervals(effect, {effect.terms[0]: mediated}, label="new test, mediated effect"),
        *event("new test, prediction interval", whole.low <= true["outcome"] <= whole.high),
        *intervals(fit.refit(method="naive"), tests.truth, label="*naive weight*"),
    ]


def weak_proxy(seed: int) -> Rows:
    tests = sk.datasets.ab_tests(300, 1500, seed=seed)
    fit = sk.proxy_metric(tests.experiments, **ROLES)
    truth = {name: tests.truth[name] for name in fit.terms}
    return [
        *event("robust interval", truth["s1"] in fit.robust_interval()),
        *event("robust test keeps the truth", fit.robust_test(truth).p_value >= 0.05),
    ]


def direct(simulated: dict[str, Any], seed: int) -> Rows:
    fit = sk.proxy_metric(sk.datasets.ab_tests(**simulated, seed=seed).experiments, **ROLES)
    return event("rejects", fit.direct_effects_test().p_value < 0.05)


def faint_direct_effects(seed: int) -> Rows:
    """An insensitive outcome: direct effects are 0.3 of a test's standard error."""
    rng, error = np.random.default_rng(seed), np.sqrt(2 / 10**5)
    on_surrogate = rng.normal(0, 4 * error, 101)
    true = np.column_stack([0.05 * on_surrogate + rng.normal(0, 0.3 * error, 101), on_surrogate])
    seen = pd.DataFrame(true + rng.normal(0, error, true.shape), columns=["y", "s"])
    sizes = {"n_treated": 10**5, "n_control": 10**5, "noise": np.eye(2)}
    tests = sk.Experiments.from_effects(
        seen[1:].reset_index(), experiment="index", metrics=["y", "s"], **sizes
    )
    fit = sk.proxy_metric(tests, outcome="y", surrogates="s")
    whole = fit.effect(seen.iloc[0], units_per_arm=10**5).prediction_intervals().iloc[0]
    return event("new test, prediction interval", whole.low <= true[0, 0] <= whole.high)


def daily_means(tests: int, shock: float, direct: float, seed: int) -> Rows:
    """Two arms for seven days. A day's `shock` hits both, and is in units of its standard error;
    `direct` effects are in units of a test's."""
    rng = np.random.default_rng(seed)
    test, arm, day = np.indices((tests, 2, 7)).reshape(3, -1)
    noise = rng.normal(size=(len(test), 2)) + shock * rng.normal(size=(tests, 7, 2))[test, day]
    error = np.sqrt(2 / 7)
    s = rng.normal(0, 3 * error, tests)[test] * arm + noise[:, 0]
    y = -0.5 * s + rng.normal(0, direct * error, tests)[test] * arm + noise.sum(axis=1)
    data = pd.DataFrame({"test": test, "arm": arm, "day": day, "n": 1000, "s": s, "y": y})
    roles = {"cell": "arm", "experiment": "test", "count": "n", "folds": "day"}
    fit = sk.bridge(data, outcome="y", surrogates="s", **roles)
    return intervals(fit, {"s": -0.5}, label="weight")


def fit_bridge(made: Any, **options: Any) -> sk.Bridge:
    columns = {name: name for name in ("cell", "experiment", "count") if name in made.data}
    return sk.bridge(
        made.data, outcome="outcome", **{"surrogates": made.surrogates} | columns | options
    )


def bridged(simulated: dict[str, Any], seed: int, **options: Any) -> Rows:
    made = sk.datasets.weak_cells(**simulated, seed=seed)
    fit = fit_bridge(made, **options)
    return [
        *intervals(fit, made.truth, label="weight of s1"),
        *intervals(fit.effect(made.new, control="control"), made.truth, label="new cell's effect"),
    ]


def paradox(seed: int) -> Rows:
    made = sk.datasets.surrogate_paradox(seed=seed)
    fit = fit_bridge(made)
    ours, plain = (b.effect(made.new, control="control") for b in (fit, fit.refit(method="ols")))
    return intervals(ours, made.truth, label="jive") + intervals(
        plain, made.truth, label="*plain index*"
    )


def leak(seed: int) -> Rows:
    made = sk.datasets.leaky_surrogate(seed=seed)
    fit = fit_bridge(made)
    both, one = (
        b.effect(made.new, control="control") for b in (fit, fit.refit(surrogates="clicks"))
    )
    return intervals(both, made.truth, label="with the proxy") + intervals(
        one, made.truth, label="*without it*"
    )


def curved(seed: int, networks: int = 40) -> Rows:
    made, rows = sk.datasets.curved_cells(seed=seed), []
    models = {"*linear*": "linear", "splines": SplineTransformer()} | (
        {"neural": "neural"} if seed < networks else {}
    )
    for label, model in models.items():
        effect = fit_bridge(made, model=model, seed=seed).effect(made.new, control="control")
        rows += intervals(effect, made.truth, label=label)
    return rows


def many_surrogates(seed: int) -> Rows:
    made = sk.datasets.weak_cells(150, 50, surrogates=60, strength=0.2, seed=seed)
    fit = fit_bridge(made, model="ridge", seed=seed)
    effects = {"ridge": fit, "linear": fit.refit(model="linear")}
    return [
        row
        for label, b in effects.items()
        for row in intervals(b.effect(made.new, control="control"), made.truth, label=label)
    ]


PROXY: dict[str, Case] = {
    "The paper's design, with direct effects": partial(proxy, {"direct_effects": True}, full=True),
    "Unequal arms and noise, shared controls": partial(
        proxy,
        {"experiments": 500, "units": 50_000, "arms": 3, "unequal": 0.7, "direct_effects": True},
    ),
    "The same, weighted by size, means of a million": partial(
        proxy,
        {"experiments": 500, "units": 50_000, "arms": 3, "unequal": 0.7, "level": 1e6},
        weights="size",
    ),
    "40 large experiments": partial(
        proxy, {"experiments": 40, "units": 10**6, "direct_effects": True}
    ),
    "total": partial(proxy, {}, method="total"),
    "limlk": partial(proxy, {}, method="limlk"),
    "tls": partial(proxy, {}, method="tls"),
    "100 experiments, faint direct effects": faint_direct_effects,
    "300 very weak experiments": weak_proxy,
}
DIRECT: dict[str, Case] = {
    "No direct effects": partial(direct, {}),
    "None; unequal arms, shared controls": partial(
        direct, {"experiments": 300, "arms": 3, "unequal": 0.7}
    ),
    "Direct effects": partial(direct, {"direct_effects": True}),
}
STRONG = {"surrogates": 2, "strength": 0.5, "confounding": 1}
BRIDGE: dict[str, Case] = {
    "5 experiments of 4 cells": partial(bridged, STRONG | {"cells": 20, "arms": 4}),
    "The same, liml": partial(bridged, STRONG | {"cells": 20, "arms": 4}, method="liml"),
    "200 experiments of 2 cells, 5 fold means each": partial(
        bridged, STRONG | {"cells": 400, "arms": 2, "folds": 5}
    ),
    "300 experiments as daily means, with shared shocks": partial(daily_means, 300, 1, 0),
    "20 experiments with large direct effects": partial(daily_means, 20, 0, 10),
}
SPECIAL: dict[str, Case] = {
    "Surrogate paradox": paradox,
    "A leak with a proxy": leak,
    "A curved bridge": curved,
    "60 surrogates, 150 cells": many_surrogates,
}


def _slopes(units: int, direct_effects: bool, seed: int) -> Rows:
    tests = sk.datasets.ab_tests(1000, units, direct_effects=direct_effects, seed=seed)
    rows = []
    for method in ("naive", "total", "limlk"):
        weights = sk.proxy_metric(
            tests.experiments, **ROLES, method=method, stabilize=False
        ).weights
        rows += [{"label": f"{method} {term}", "error": weight} for term, weight in weights.items()]
    return rows


def figures(scale: float) -> pd.DataFrame:
    """Figures 3 and 4 of the covariance paper: the estimators by sample size."""
    rows = []
    for direct_effects in (False, True):
        for units in (5000, 20_000, 100_000):
            found = replicate(
                partial(_slopes, units, direct_effects), max(round(300 * scale), 4), -1
            )
            cells = {
                label: f"{row['median']:.3f} ({row.iqr:.3f})" for label, row in found.iterrows()
            }
            rows.append(
                {"Direct effects": "yes" if direct_effects else "no", "Units per arm": f"{units:,}"}
                | cells
            )
    return pd.DataFrame(rows)


def _new_cell(cells: int, seed: int) -> Rows:
    made = sk.datasets.weak_cells(cells, seed=seed)
    fit, new = fit_bridge(made), made.new[made.new["cell"] == "new"]
    fits = {
        "jive": fit,
        "jive, 5 folds": fit_bridge(made, folds=5, seed=seed) if seed < 300 else None,
        "jive, not stabilised": fit.refit(stabilize=False),
        "2sls": fit.refit(method="2sls"),
        "ols": fit.refit(method="ols"),
    }
    return [
        row
        for label, b in fits.items()
        if b
        for row in intervals(b.effect(new), made.truth, label=label)
    ]


def comparison(scale: float) -> pd.DataFrame:
    """The cross-fold paper's comparison: the error in a new cell's mean."""
    rows = []
    for cells, runs in ((45, 300), (200, 500), (500, 500), (2000, 2000)):
        found = replicate(partial(_new_cell, cells), max(round(runs * scale), 4), -1)
        entries = {
            label: f"{row.bias**2 + row.sd**2:.3g}; {100 * row.rate:.1f}%"
            + f" ({row.unbounded:.0%} unbounded)" * bool(row.unbounded >= 0.005)
            for label, row in found.iterrows()
        }
        rows.append({"Cells": f"{cells:,}", "Runs": f"{found.runs.max():,}"} | entries)
    return pd.DataFrame(rows)
