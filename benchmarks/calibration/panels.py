"""Cases for fixed effects, weights, drop-out and overlapping windows."""

from functools import partial

import numpy as np

import surrokit as sk
from benchmarks import panels
from benchmarks.calibration.replicate import Case, Rows, intervals
from benchmarks.panels import ROLES

COMPARATOR_RUNS = 200


def fixed(seed: int, window: int = 3, persistence: float = 0.5, **world) -> Rows:
    data = panels.countries(np.random.default_rng(seed), persistence=persistence, **world)
    fit = sk.dynamic_effects(data, **ROLES, window=window, fixed_effects=True, seed=seed)
    truth = {f"d[{window - lag}]": persistence**lag for lag in range(window)}
    rows = intervals(fit, truth, [f"d[{window}]"], "lag 0")
    if window > 1:
        rows += intervals(fit, truth, label=f"lag {window - 1}")
    return rows + intervals(fit.uncorrected, truth, label=f"*lag {window - 1}, uncorrected*")


def _of_cohort(fit: sk.DynamicEffects) -> Rows:
    return [
        *intervals(fit, {"d[0]": 0.25}, label="lag 2"),
        *intervals(fit, {"d[2]": 1}, ["d[2]"], "lag 0"),
        *intervals(fit.policy_value(1), {"value": 1.75}, label="value of always treating"),
    ]


def weighted(seed: int, units: int = 3000, **survey) -> Rows:
    rng = np.random.default_rng(seed)
    data = panels.surveyed(rng, panels.cohort(rng, units), **survey)
    fit = partial(sk.dynamic_effects, data, **ROLES, covariates="x", seed=seed)
    rows = _of_cohort(fit(sample_weight="w"))
    if seed < COMPARATOR_RUNS:
        rows += intervals(fit(), {"d[2]": 1}, ["d[2]"], "*lag 0, unweighted*")
    return rows


def dropout(seed: int, units: int = 1500, **leaving) -> Rows:
    rng = np.random.default_rng(seed)
    data = panels.thinned(rng, panels.cohort(rng, units), **leaving)
    fit = partial(sk.dynamic_effects, data, **ROLES, covariates="x", seed=seed)
    rows = _of_cohort(fit(dropout="weight"))
    if seed < COMPARATOR_RUNS:
        value = fit(drop_incomplete=True).policy_value(1)
        rows += intervals(value, {"value": 1.75}, label="*that value, from complete units*")
    return rows


def overlap(
    seed: int, horizon: int = 8, persistence: float = 0.5, learner="ridge", **world
) -> Rows:
    data = panels.series(np.random.default_rng(seed), persistence=persistence, **world)
    roles = {"time": "t", "treatments": "d", "outcome": "y", "horizon": horizon}
    fit = sk.series_effects(data, **roles, learner=learner)
    truth = {f"d[lag {lag}]": persistence**lag for lag in range(horizon)}
    total = intervals(fit.discounted(), {"d": sum(truth.values())}, label="total")
    return intervals(fit, truth, ["d[lag 0]", f"d[lag {horizon - 1}]"]) + total


def two_stages(seed: int, units: int = 1000, learner: str = "ridge") -> Rows:
    """The design of DTRreg's example: each blip is d (1 + x), and the outcome curves in x."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((2, units))
    d = 1.0 * (rng.random(x.shape) < 1 / (1 + np.exp(-x)))
    y = (np.exp(x) + d * (1 + x)).sum(axis=0) + rng.standard_normal(units)
    data, blip = (
        panels.long(x=x, d=d, y=np.array([y, y])),
        lambda s: {"d": s["d"], "dx": s["d"] * s["x"]},
    )
    fit = sk.dynamic_effects(data, **ROLES, covariates="x", blip=blip, learner=learner, seed=seed)
    return intervals(fit, dict.fromkeys(fit.terms, 1), ["d[0]", "dx[0]", "dx[1]"])


def long_term(seed: int, option: str, units: int = 1000, periods: int = 4, **settings) -> Rows:
    """The option is used for the history, and where it applies for the experiment too."""
    rng, traits = np.random.default_rng(seed), 1.0 * (option == "fixed_effects")
    history = panels.customers(rng, units, periods, traits)
    experiment = panels.customers(rng, 1000, 2, traits, new=True)
    given = {"sample_weight": "w", "dropout": "weight"}.get(option)
    if option == "sample_weight":
        history, experiment = (
            panels.surveyed(rng, d, result="s", **settings) for d in (history, experiment)
        )
    if option == "dropout":
        history = panels.thinned(rng, history, result="s", **{"stay": 2} | settings)
        before = experiment.groupby("unit")["s"].transform("first")
        lost = rng.random(len(before)) < 0.4 * experiment["d"] / (1 + np.exp(before))
        experiment = experiment.assign(s=experiment["s"].mask(lost))
    index = sk.surrogate_index(
        history, **ROLES, surrogates="s", horizon=3, **{option: given or True}
    )
    effect = index.effect(experiment, treatments="d", **({option: given} if given else {}))
    return intervals(effect, {"d": 1.75}, label="effect")


FIXED: dict[str, Case] = {
    "100 units, 30 periods": fixed,
    "The same, with a sticky 0/1 treatment, late starts and gaps": partial(
        fixed, sticky=True, gaps=0.03
    ),
    "The same, with an outcome of persistence 0.9": partial(
        fixed, sticky=True, gaps=0.03, persistence=0.9
    ),
    "Staggered adoption, 100 units, 30 periods": partial(fixed, sticky="for good"),
    "300 units, 12 periods": partial(fixed, units=300, periods=12, window=2),
}
WEIGHTED: dict[str, Case] = {
    "A sample that favours good results": weighted,
    "A third drop out": dropout,
}
BLIPS: dict[str, Case] = {"Two stages, blips d (1 + x), a curved outcome": two_stages}
OVERLAP: dict[str, Case] = {
    "248 periods, horizon 8": overlap,
    "The same, with an outcome of persistence 0.95": partial(overlap, persistence=0.95),
    "612 months, treated only in winter, horizon 12": partial(
        overlap, horizon=12, periods=612, winter=True
    ),
    "1,000 periods, horizon 4, lasso": partial(overlap, horizon=4, periods=1000, learner="lasso"),
}
LONG_TERM: dict[str, Case] = {
    "Every stretch of 100 units over 20 periods": partial(
        long_term, option="overlap", units=100, periods=20
    ),
    "Fixed effects, 100 units over 30 periods": partial(
        long_term, option="fixed_effects", units=100, periods=30
    ),
    "Sampling weights": partial(long_term, option="sample_weight", units=2500),
    "Drop-out": partial(long_term, option="dropout"),
}
