"""Cases for random surveys, blocks and weights, and the planner against simulation."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import surrokit as sk
from benchmarks.calibration.images import eurosat
from benchmarks.calibration.remote import MEANS, fit
from benchmarks.calibration.replicate import Case, Rows, event, intervals, replicate

ROLES = {"treatment": "treatment", "outcome": "outcome"}
# The direct effect under which the survey test's power is found, in units of the outcome.
MARK = 0.1


def _on_images(pool: Any, share: float, elsewhere: int, mark: float, seed: int) -> Rows:
    from ppi_py import ppi_mean_pointestimate

    features, labels = pool
    trial = sk.datasets.semi_synthetic(features, labels, seed=seed)
    y, d = trial.outcomes["outcome"], trial.data["treatment"]
    known = np.where(d.notna(), np.random.default_rng([1, seed]).random(len(y)) < share, elsewhere)
    kept = d.notna() | (known > 0)
    data = trial.data.assign(outcome=y.where(known > 0))[kept]
    moved = features[labels].mean(axis=0) - features[~labels].mean(axis=0)
    rsv = (trial.rsv + mark * np.outer(d == 1, moved))[kept]
    result = sk.remote_effect(data, **ROLES, rsv=rsv, surveyed="random", seed=seed)
    test, p, truth = result.survey_test(), result.units["predicted_outcome"], trial.truth["ate"]

    def tuned(arm: pd.Series) -> float:
        seen = data["outcome"].notna()
        parts = data["outcome"][arm & seen], p[arm & seen], p[arm & ~seen]
        return ppi_mean_pointestimate(*(part.to_numpy() for part in parts)).item()

    assert result.prediction_powered is not None and result.benchmark is not None
    others = {
        "remote": result.prediction_powered.tidy().estimate["ate"] + test.tidy().estimate.item(),
        "survey alone": result.benchmark.tidy().estimate["ate"],
        "ppi-python": tuned(data["treatment"] == 1) - tuned(data["treatment"] == 0),
        "full survey": y[d == 1].mean() - y[d == 0].mean(),
    }
    return [
        *intervals(result, trial.truth, label="pooled"),
        *({"label": name, "error": value - truth} for name, value in others.items()),
        *event("rejects", test.p_value < 0.05),
    ]


def on_images(scale: float) -> pd.DataFrame:
    rows, pool = [], eurosat()[1:]
    for share, elsewhere in ((0.1, 1000), (0.3, 0), (0.5, 1000), (0.9, 0)):
        held, broken = (
            replicate(partial(_on_images, pool, share, elsewhere, mark), round(runs * scale), -1)
            for mark, runs in ((0, 2000), (MARK, 100))
        )
        ratios = held["sd"] / held.at["full survey", "sd"]
        rows.append(
            {"Surveyed": f"{share:.0%}", "Labelled elsewhere": f"{elsewhere:,}"}
            | {n: f"{ratios[n]:.3f}" for n in ("remote", "survey alone", "ppi-python", "pooled")}
            | {
                "Coverage, %": f"{100 * held.at['pooled', 'rate']:.1f}",
                "Test's size, %": f"{100 * held.at['rejects', 'rate']:.1f}",
                "Power, %": f"{100 * broken.at['rejects', 'rate']:.0f}",
            }
        )
    return pd.DataFrame(rows)


def pooled(simulated: dict[str, Any], options: dict[str, Any], seed: int) -> Rows:
    trial = sk.datasets.remote_trial(**{"surveyed": 0.3} | simulated, seed=seed)
    result = fit(trial, seed, surveyed="random", **options)
    rows = intervals(result, trial.truth)
    if np.isnan(p_value := result.survey_test().p_value):
        return rows
    return rows + event("the survey test keeps the assumptions", p_value >= 0.05)


def blocked_trial(
    seed: int, blocks: int = 12, size: int = 1, informative: bool = False, surveyed: float = 0
) -> tuple[pd.DataFrame, np.ndarray, dict[str, float]]:
    """1,200 units in clusters of `size`. Richer blocks have higher outcomes, larger effects,
    another look and, unless they are pairs, more treated. `informative` samples rich units less
    often, and labelled units more often if they show their outcome clearly."""
    rng = np.random.default_rng(seed)
    count = 1200 // size
    each = count // blocks
    wealth = rng.uniform(0, 1, blocks) if blocks > 20 else np.linspace(0, 1, blocks)
    treated = np.clip(np.round(each * (0.2 + 0.6 * wealth)), 1, each - 1)
    d = rng.permuted(np.arange(each) < treated[:, None], axis=1).ravel().repeat(size)
    block, cluster = np.arange(1200) // (each * size), np.arange(1200) // size
    rich = rng.random(1200) < (0.2 if informative else 0.5)
    chance = 0.15 + 0.3 * wealth[block] + rng.uniform(-0.1, 0.1, count)[cluster]
    y = np.r_[rng.random(1200) < chance + d * 0.2 * (wealth[block] + rich), rng.random(800) < 0.4]
    clear = np.r_[rng.random(1200) < 0.5, rng.random(800) < (0.8 if informative else 0.5)]
    rsv = rng.standard_normal((2000, 3))
    rsv[:, 0] += y * (1.5 + clear) + np.r_[0.5 * (wealth[block] - 0.5), np.zeros(800)]
    weight = np.r_[np.where(rich, 4.0, 1), np.where(clear[1200:], 25.0, 100)]
    known = np.r_[rng.random(1200) < surveyed, np.ones(800, bool)]
    columns = {"treatment": d * 1.0, "block": block}
    data = pd.DataFrame(columns).reindex(range(2000))
    data = data.assign(outcome=np.where(known, y, np.nan), weight=weight if informative else 1.0)
    data["cluster"] = np.r_[cluster, 2000 + np.arange(800)]
    return data, rsv, {"ate": 0.2, "mean_treated": 0.5, "mean_control": 0.3}


def blocked(simulated: dict[str, Any], options: dict[str, Any], without: str, seed: int) -> Rows:
    data, rsv, truth = blocked_trial(seed, **simulated)
    options = ROLES | {"rsv": rsv, "cluster": "cluster", "blocks": "block", "seed": seed} | options
    rows = intervals(
        sk.remote_effect(data, **options), truth, MEANS[: 1 + 2 * ("surveyed" in options)]
    )
    if without and seed < 200:
        plain = sk.remote_effect(data, **options | {without: None})
        rows += intervals(plain, truth, label=f"*without {without}*")
    return rows


POOLED: dict[str, Case] = {
    "40 clusters": partial(pooled, {"clusters": 40}, {"cluster": "cluster"}),
    "Strata that confound": partial(pooled, {"confounder": "discrete"}, {"strata": "covariate"}),
    "Three classes": partial(pooled, {"outcome": "classes"}, {}),
    "A continuous outcome, degree 2": partial(pooled, {"outcome": "continuous"}, {"degree": 2}),
    "2% surveyed": partial(pooled, {"surveyed": 0.02}, {}),
    "A useless signal": partial(pooled, {"signal": 0}, {}),
}
WEIGHTED = {"sample_weight": "weight"}
BLOCKED: dict[str, Case] = {
    "12 blocks, 20% to 80% treated": partial(blocked, {}, {}, "blocks"),
    "The same, in 120 clusters": partial(blocked, {"size": 10}, {}, ""),
    "30 blocks of 4 clusters": partial(blocked, {"blocks": 30, "size": 10}, {}, ""),
    "60 matched pairs of clusters": partial(blocked, {"blocks": 60, "size": 10}, {}, ""),
    "Blocks and informative weights": partial(
        blocked, {"informative": True}, WEIGHTED, "sample_weight"
    ),
    "The same, pooled with a survey": partial(
        blocked, {"informative": True, "surveyed": 0.3}, WEIGHTED | {"surveyed": "random"}, ""
    ),
}


def planned_trial(seed: int, units: int, clusters: int | None, labels: int, inside: bool) -> Any:
    """Villages differ in their outcome and in their look. Labels from elsewhere are unclustered."""
    rng = np.random.default_rng(seed)
    count, outside = clusters or units, 0 if inside else labels
    cluster = np.r_[np.arange(units) * count // units, count + np.arange(outside)]
    d = (np.r_[rng.permutation(count) % 2, np.zeros(outside)])[cluster]
    village, look = rng.uniform(-0.2, 0.2, (2, count + outside))[:, cluster]
    y = rng.random(len(d)) < 0.3 + village + 0.15 * d
    rsv = rng.standard_normal((len(d), 3))
    rsv[:, 0] += 2 * y + look
    known = rng.permutation(units) < labels if inside else np.arange(len(d)) >= units
    data = {
        "treatment": np.where(cluster < count, d, np.nan),
        "outcome": np.where(known, y, np.nan),
    }
    return sk.remote_effect(
        pd.DataFrame(data).assign(cluster=cluster),
        **ROLES,
        rsv=rsv,
        cluster=clusters and "cluster",
        surveyed="random" if inside else None,
        seed=seed,
    )


def _realised(units: int, clusters: int | None, labels: int, seed: int) -> Rows:
    inside, outside = (planned_trial(seed, units, clusters, labels, one) for one in (True, False))
    fits = {"pooled": inside, "remote": outside, "survey alone": inside.benchmark}
    return [row for name, one in fits.items() for row in intervals(one, {"ate": 0.15}, label=name)]


def _planned(units: int, clusters: int | None, labels: int, seed: int) -> pd.Series:
    with sk.monitor(warning=lambda _: None):
        pilot = planned_trial(10**6 + seed, 2000, clusters and 100, 800, True)
        found = sk.plan(pilot, units=units, clusters=clusters, labels=labels, effect=0.15)
    return found.tidy().set_index("design")["std_error"]


def planner(scale: float) -> pd.DataFrame:
    """The planned standard error over the simulated SD: the median and deciles of 40 pilots."""
    rows = []
    for units, labels in ((1000, 200), (1000, 800), (4000, 400)):
        for clusters in (None, 40, 200):
            design = units, clusters, labels
            simulated = replicate(partial(_realised, *design), round(600 * scale), -1)["sd"]
            plans = Parallel(-1)(delayed(_planned)(*design, seed) for seed in range(40))
            spread = (pd.DataFrame(plans) / simulated).quantile([0.5, 0.1, 0.9])
            sizes = {"Units": f"{units:,}", "Clusters": clusters or "None", "Labels": labels}
            rows.append(sizes | {n: "{:.2f} ({:.2f} to {:.2f})".format(*spread[n]) for n in spread})
    return pd.DataFrame(rows)
