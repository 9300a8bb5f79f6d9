"""Cases for remotely sensed outcomes, on simulated features."""

from collections.abc import Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import surrokit as sk
from benchmarks.calibration.replicate import Case, Rows, event, intervals

# Comparators that are plainly wrong need fewer runs than a coverage near 95% does.
COMPARATOR_RUNS = 200
MEANS = ("ate", "mean_treated", "mean_control")


def fit(trial: Any, seed: int, **options: Any) -> sk.RemoteEffect:
    outcome = [name for name in trial.data if name.startswith("outcome")]
    settings = {"treatment": "treatment", "outcome": outcome, "rsv": trial.rsv, "seed": seed}
    return sk.remote_effect(trial.data, **settings | options)


def design(
    simulated: dict[str, Any],
    options: dict[str, Any],
    terms: Sequence[str] = ("ate",),
    plain: bool = False,
) -> Case:
    """With `plain`, the estimator that ignores `options` is shown too."""

    def case(seed: int) -> Rows:
        trial = sk.datasets.remote_trial(**simulated, seed=seed)
        rows = intervals(fit(trial, seed, **options), trial.truth, terms)
        if plain and seed < COMPARATOR_RUNS:
            rows += intervals(fit(trial, seed), trial.truth, label="*ate, without that option*")
        return rows

    return case


def binary(seed: int) -> Rows:
    trial = sk.datasets.remote_trial(seed=seed)
    result = fit(trial, seed)
    bands = result.joint_bands()
    truth = np.array([trial.truth[term] for term in bands.index])
    return [
        *intervals(result, trial.truth, MEANS),
        *event("joint band", ((bands.conf_low <= truth) & (truth <= bands.conf_high)).all()),
        *intervals(result.common_practice, trial.truth, label="*common practice*"),
    ]


def clustered(clusters: int, seed: int, bootstrap: bool = False) -> Rows:
    trial = sk.datasets.remote_trial(clusters=clusters, surveyed=0.1 * bootstrap, seed=seed)
    result = fit(trial, seed, cluster="cluster")
    rows = intervals(result, trial.truth)
    if bootstrap:
        return rows + intervals(result.bootstrap(200, seed=seed), trial.truth, label="bootstrap")
    return rows + event("robust interval", trial.truth["ate"] in result.robust_interval())


def awkward_clusters(kind: str, seed: int) -> Rows:
    """60 villages, with lognormal sizes and a larger effect in the large ones, or with a covariate
    that is the same throughout a village."""
    rng = np.random.default_rng(seed)
    sizes = rng.lognormal(3, 1, 60).round().astype(int) + 2 if kind == "sizes" else np.full(60, 30)
    village = np.r_[np.repeat(np.arange(60), sizes), 60 + np.arange(1000) // 10]
    inside, treated = village < 60, rng.permutation(160)[village] % 2 == 1
    effects = np.r_[0.1 + 0.2 * (sizes > 40), np.zeros(100)][village]
    y = rng.random(len(village)) < 0.3 + rng.uniform(-0.2, 0.2, 160)[village] + effects * treated
    columns = {
        "treatment": np.where(inside, treated, np.nan),
        "outcome": np.where(inside, np.nan, y),
    }
    data = pd.DataFrame(columns).assign(cluster=village, x=rng.standard_normal(160)[village])
    trial = SimpleNamespace(data=data, rsv=rng.standard_normal((len(y), 2)) + 1.4 * y[:, None])
    result = fit(trial, seed, cluster="cluster", covariates=() if kind == "sizes" else "x")
    return intervals(result, {"ate": effects[inside].mean()})


def curved_confounder(labelled: int, seed: int, kind: str = "curve") -> Rows:
    """Treatment and outcome both rise at either end of a covariate, or around one "spot" on a
    map."""
    rng, inside = np.random.default_rng(seed), np.arange(4000 + labelled) < 4000
    x = rng.uniform(-1, 1, (len(inside), 1 + (kind == "spot")))
    risk = x[:, 0] ** 2 if kind == "curve" else np.exp(-((x - 0.2) ** 2).sum(axis=1) / 0.18)
    treated = rng.random(len(x)) < 0.25 + 0.6 * risk
    y = rng.random(len(x)) < 0.15 + 0.5 * risk + 0.1 * treated * inside
    data = pd.DataFrame(x).add_prefix("x")
    data = data.assign(
        treatment=np.where(inside, treated, np.nan), outcome=np.where(inside, np.nan, y)
    )
    trial = SimpleNamespace(data=data, rsv=rng.standard_normal((len(y), 2)) + 2 * y[:, None])
    result = fit(trial, seed, covariates=list(data)[:-2])
    warned = event(
        "the fit warns that confounding is left", "confounding is left" in " ".join(result.notes)
    )
    return intervals(result, {"ate": 0.1}) + warned


def weak(seed: int) -> Rows:
    trial = sk.datasets.remote_trial(signal=0.45, seed=seed)
    result = fit(trial, seed)
    low, high = result.tidy().loc["ate", ["conf_low", "conf_high"]]
    return [
        *event("ate", low <= trial.truth["ate"] <= high),
        *event("robust interval", trial.truth["ate"] in result.robust_interval()),
    ]


def late(compliers: float, seed: int) -> Rows:
    trial = sk.datasets.remote_late_trial(compliers=compliers, seed=seed)
    roles = {name: name for name in ("instrument", "treatment", "outcome")}
    if not np.ptp(trial.data.groupby("instrument")["treatment"].mean()):
        return []  # take-up ties exactly, which is refused
    result = sk.remote_late(trial.data, **roles, rsv=trial.rsv, seed=seed)
    robust = event("robust interval", trial.truth["late"] in result.robust_interval())
    if compliers < 0.1:
        return robust
    rows = intervals(result, trial.truth, ["late", "itt"]) + robust
    if seed < COMPARATOR_RUNS:
        truth = {"ate": trial.truth["late"]}
        rows += intervals(fit(trial, seed), truth, label="*takers against the rest*")
    return rows


def did(seed: int) -> Rows:
    trial = sk.datasets.remote_did_trial(clusters=100, seed=seed)
    shared = {"treatment": "treatment", "cluster": "cluster", "seed": seed}
    result = sk.remote_did(trial.data, outcome=("before", "after"), rsv=trial.rsv, **shared)
    after = result.contrast({"mean_treated[period=after]": 1, "mean_control[period=after]": -1})
    return [
        *intervals(result, trial.truth),
        *intervals(after, {"contrast": trial.truth["att"]}, label="*the later period alone*"),
    ]


def finer_bins(seed: int) -> Rows:
    """Each of 16 features responds to one stretch of the outcome, so fine bins stay distinct."""
    if seed >= COMPARATOR_RUNS:
        return []
    trial = sk.datasets.remote_trial(2000, 4000, outcome="continuous", effect=1, seed=seed)
    gaps = trial.outcomes.to_numpy() - np.linspace(-2.5, 3.5, 16)
    rsv = 3 * np.exp(-4 * gaps**2) + np.random.default_rng([1, seed]).standard_normal(gaps.shape)
    return [
        row
        for bins in (2, 4, 8)
        for row in intervals(fit(trial, seed, rsv=rsv, bins=bins), trial.truth, label=f"{bins=}")
    ]


def higher_degrees(seed: int) -> Rows:
    trial = sk.datasets.remote_trial(
        2000, 4000, outcome="continuous", effect=1, signal=3, seed=seed
    )
    degrees = fit(trial, seed, degree=3).by_degree()
    return intervals(degrees, dict.fromkeys(degrees.terms, trial.truth["ate"]), degrees.terms)


def checks(violation: dict[str, Any], seed: int, clusters: int = 60) -> Rows:
    if violation and seed >= COMPARATOR_RUNS:
        return []
    trial = sk.datasets.remote_trial(clusters=clusters, surveyed=0.3, **violation, seed=seed)
    result = fit(trial, seed, cluster="cluster")
    other = fit(trial, seed, cluster="cluster", rsv=trial.rsv[:, 1:4])
    stability = result.stability().p_values
    return [
        *event("specification", result.specification_test().p_value < 0.05),
        *event(
            "specification, against other features", result.specification_test(other).p_value < 0.05
        ),
        *event("stability by sample", stability["sample"] < 0.05),
        *event("stability by arm", stability["arm"] < 0.05),
        *event(
            "the fit acts",
            not {"samples-differ", "signal-misleads", "survey-disagrees"}.isdisjoint(result.codes),
        ),
    ]


def useless(result: sk.RemoteEffect, truth: float) -> Rows:
    robust = result.robust_interval()
    return [
        *event("warns", any("weak" in note for note in result.notes)),
        *event("robust interval is unbounded", not robust.bounded),
        *event("robust interval covers", truth in robust),
    ]


def noise(simulated: dict[str, Any], options: dict[str, Any], seed: int) -> Rows:
    trial = sk.datasets.remote_trial(signal=0, **simulated, seed=seed)
    return useless(fit(trial, seed, **options), trial.truth["ate"])


BINARY: dict[str, Case] = {
    "Binary outcome": binary,
    "Half the experiment labelled too, 2 repeats": design({"surveyed": 0.5}, {"repeats": 2}),
    "30 clusters": partial(clustered, 30),
    "100 clusters, a tenth labelled too": partial(clustered, 100, bootstrap=True),
    "60 very unequal clusters, effects rising with size": partial(awkward_clusters, "sizes"),
    "Weak signal": weak,
}
DESIGNS: dict[str, Case] = {
    "Three classes": design({"outcome": "classes"}, {}, ["ate", "ate[outcome=1]", "mean_treated"]),
    "Two outcomes": design({"outcome": "several"}, {}, ["ate[outcome]", "ate[outcome_2]"]),
    "Strata that confound": design(
        {"confounder": "discrete"}, {"strata": "covariate"}, ["ate", "ate[covariate=-1]"], True
    ),
    "A continuous confounder": design(
        {"confounder": "continuous"}, {"covariates": "covariate"}, MEANS[:2], True
    ),
    "60 clusters and a cluster-level covariate": partial(awkward_clusters, "covariate"),
    "A direct effect": design(
        {"direct_effect": 0.5, "surveyed": 0.4, "labelled": 0},
        {"direct_effects": True},
        MEANS,
    ),
    "Instrument, 50% compliers": partial(late, 0.5),
    "Instrument, 3% compliers": partial(late, 0.03),
    "Difference in differences, 100 clusters": did,
}
CONFOUNDERS: dict[str, Case] = {
    "A U-shaped confounder, 200 labelled units": partial(curved_confounder, 200),
    "A confounder that peaks at one spot on a map": partial(curved_confounder, 2000, kind="spot"),
}
CONTINUOUS: dict[str, Case] = {"Bins": finer_bins, "Polynomials": higher_degrees}
CHECKS: dict[str, Case] = {
    "No violation, 30 clusters": partial(checks, {}, clusters=30),
    "A direct effect of 0.7, 60 clusters": partial(checks, {"direct_effect": 0.7}),
    "Instability of 0.7, 60 clusters": partial(checks, {"instability": 0.7}),
}
NOISE: dict[str, Case] = {
    "Noise features": partial(noise, {}, {}),
    "Noise features, three classes": partial(noise, {"outcome": "classes"}, {}),
}
