"""Cases for platforms' results: REML, learned correlations, derived metrics and decisions."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import surrokit as sk
from benchmarks.calibration.replicate import Case, Rows, event, intervals, replicate
from surrokit.core.inference.estimate import inference_of

ROLES = {"outcome": "outcome", "surrogates": ["s1", "s2"]}
COLUMNS = {name: name for name in ("experiment", "arm", "metric", "effect", "std_error")}


def reml(simulated: dict[str, Any], seed: int, full: bool = False) -> Rows:
    made = sk.datasets.ab_results(**simulated, seed=seed)
    fit = sk.proxy_metric(made.experiments, **ROLES, method="reml")
    rows = intervals(fit, made.truth, label="weight of s1")
    rows += intervals(fit.covariance, made.truth, ["var[s1]", "cov[outcome, s1]"])
    if not full:
        return rows
    rng, units = np.random.default_rng([1, seed]), 50_000
    true, direct = rng.normal(0, 0.01, 2), rng.normal(0, 0.002)
    seen = true + rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]]) * np.sqrt(2 / units)
    effect = fit.effect(dict(zip(fit.terms, seen, strict=True)), units_per_arm=units)
    mediated, whole = true @ [0.4, 0.3], effect.prediction_intervals().iloc[0]
    return [
        *rows,
        *event("robust interval", made.truth["s1"] in fit.robust_interval()),
        *intervals(effect, {"effect": mediated}, label="new test, mediated effect"),
        *event("new test, prediction interval", whole.low <= mediated + direct <= whole.high),
    ]


def learned(aa_tests: int, unit_rows: int, seed: int) -> Rows:
    """The correlation's error is as large as the tests' own."""
    made = sk.datasets.ab_results(400, unequal=0.5, missing=0, aa_tests=aa_tests, seed=seed)
    source = {"aa_tests": made.aa_tests} if aa_tests else {"unit_rows": made.unit_rows[:unit_rows]}
    tests = sk.Experiments.from_results(made.data, **COLUMNS, **source)
    rows = []
    for method in ("reml", "jackknife"):
        fit = sk.proxy_metric(tests, **ROLES, method=method)
        rows += intervals(fit, made.truth, label=f"weight of s1, {method}")
    return rows + intervals(fit.covariance, made.truth, ["cov[outcome, s1]"])


def true_gain(weights: Any, variances: Any, true: Any, noise: Any, threshold: float) -> float:
    """Of shipping on these weights, for normal effects of mean zero and covariance `true`. A
    test's noise is `noise` times one of `variances`, and nine tenths of its units decide."""
    own = variances * (weights @ noise @ weights) / 0.9
    spread = np.sqrt(weights @ true @ weights + own)
    density = np.exp(-((threshold / spread) ** 2) * own / 2) / np.sqrt(2 * np.pi)
    return float(np.mean(true[0] @ weights / spread * density))


@cache
def _normal_quantiles() -> Any:
    grid = np.linspace(-6, 6, 4001)
    return np.interp((np.arange(1000) + 0.5) / 1000, ndtr(grid), grid)


def decisions(simulated: dict[str, Any], seed: int, method: str = "reml") -> Rows:
    """The truth is what the rule, with the weights as fitted, earns on further tests."""
    made = sk.datasets.ab_results(**simulated, seed=seed)
    fit, names = sk.proxy_metric(made.experiments, **ROLES, method=method), ["outcome", "s1", "s2"]
    true = np.zeros((3, 3))
    for i, j in zip(*np.triu_indices(3), strict=True):
        term = f"var[{names[i]}]" if i == j else f"cov[{names[i]}, {names[j]}]"
        true[i, j] = true[j, i] = made.truth[term]
    noise = made.noise_correlation.to_numpy() * np.outer([2, 1, 1], [2, 1, 1])
    sizes = simulated["units"] * np.exp(simulated["unequal"] * _normal_quantiles())
    gain = partial(true_gain, variances=2 / sizes, true=true, noise=noise, threshold=1.96)
    truth = {"proxy": gain(np.r_[0, fit.weights]), "outcome alone": gain(np.eye(3)[0])}
    difference, result = "proxy - outcome alone", fit.decisions()
    truth[difference] = truth["proxy"] - truth["outcome alone"]
    plain = result.tidy().loc["outcome alone"]
    error = inference_of(result).total_errors[result.terms.index("outcome alone")]
    claimed = plain["face_value"] - truth["outcome alone"]
    return [
        *intervals(result, truth, ["proxy", "outcome alone"]),
        *intervals(result.differences, truth, [difference]),
        {"label": "*outcome alone, at face value*", "truth": truth["outcome alone"]}
        | {"error": claimed, "hit": abs(claimed) < 1.96 * error},
    ]


def derived(seed: int) -> Rows:
    """One test of 1,000 units an arm, with skewed counts and spending. The treatment raises clicks
    per view from 0.2 to 0.24, and spending by a fifth."""
    rng, arm = np.random.default_rng(seed), np.arange(2000) % 2
    habit = rng.gamma(2, 0.5, len(arm))
    views = 1 + rng.poisson(4 * habit)
    units = pd.DataFrame(
        {
            "test": 0,
            "arm": arm,
            "views": views,
            "clicks": rng.binomial(views, rng.beta(1, 3, len(arm)) * (0.8 + 0.16 * arm)),
            "before": habit * rng.gamma(4, 2.5, len(arm)),
            "spend": habit * rng.gamma(4, 2.5, len(arm)) * (1 + 0.2 * arm),
        }
    )
    roles = {"experiment": "test", "arm": "arm", "control": 0, "metrics": list(units)[2:]}
    tests = sk.Experiments.from_units(units, **roles).ratio("ctr", "clicks", "views")
    tests, rows = tests.adjusted({"spend": "before"}).select(metrics=["ctr", "spend"]), []
    for one, truths in (
        (tests, {"ratio": 0.04, "adjusted": 2}),
        (tests.relative(), {"lift of the ratio": 0.2, "adjusted lift": 0.2}),
    ):
        estimates, spreads = one.effects.iloc[0], one.std_errors.iloc[0]
        for (label, truth), value, spread in zip(truths.items(), estimates, spreads, strict=True):
            row = {"label": label, "truth": truth, "error": value - truth, "std_error": spread}
            rows.append(row | {"hit": abs(value - truth) < 1.96 * spread})
    return rows


REML: dict[str, Case] = {
    "300 very unequal tests, a fifth without each of two metrics": partial(reml, {}, full=True),
    "Three arms to a control, half without the outcome, no direct effects": partial(
        reml, {"experiments": 100, "arms": 3, "missing": 0.5, "unequal": 1, "direct": 0}
    ),
    "40 large tests": partial(reml, {"experiments": 40, "units": 10**6, "unequal": 1}),
    "150 weak tests": partial(reml, {"experiments": 150, "units": 8000, "unequal": 0.5}),
    "No direct effects, so at the boundary": partial(reml, {"direct": 0}),
}
LEARNED: dict[str, Case] = {
    "40 A/A tests": partial(learned, 40, 0),
    "200 unit rows": partial(learned, 0, 200),
}
DERIVED: dict[str, Case] = {"One test": derived}
DECISIONS: dict[str, Case] = {
    "300 very unequal tests": partial(decisions, {"units": 50_000, "unequal": 1.5}),
    "300 weak tests, jackknife": partial(
        decisions, {"units": 10_000, "unequal": 0, "missing": 0}, method="jackknife"
    ),
    "60 tests of two arms": partial(
        decisions, {"experiments": 60, "units": 200_000, "unequal": 0.5, "arms": 2, "missing": 0}
    ),
}


def _errors(unequal: float, missing: float, seed: int) -> Rows:
    made = sk.datasets.ab_results(unequal=unequal, missing=missing, seed=seed)
    fits = {
        "Equal weights": {"weights": "equal"},
        "By size": {"weights": "size"},
        "REML": {"method": "reml"},
    }
    rows = []
    for label, options in fits.items():
        fit = sk.proxy_metric(made.experiments, **ROLES, **options)
        rows.append({"label": label, "error": fit.weights["s1"] - made.truth["s1"]})
    return rows


def comparison(scale: float) -> pd.DataFrame:
    """The root mean squared error of s1's weight."""
    rows, runs = [], max(round(300 * scale), 4)
    for unequal, missing in ((0, 0), (1, 0), (2, 0), (1, 0.5)):
        summary = replicate(partial(_errors, unequal, missing), runs, -1)
        errors = {label: f"{np.hypot(row.bias, row.sd):.3f}" for label, row in summary.iterrows()}
        design = {"SD of log size": f"{unequal}", "Missing": f"{missing:.0%}"}
        rows.append(design | errors | {"Runs": f"{runs:,}"})
    return pd.DataFrame(rows)
