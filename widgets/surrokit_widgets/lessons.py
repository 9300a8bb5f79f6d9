"""What each teaching lab simulates and fits. A lab shows these functions as its code."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

import surrokit as sk


@lru_cache(maxsize=2)
def clear_farms(seed: int) -> Any:
    return sk.datasets.farmland(2400, 600, quality=1, size=24, seed=seed)


def add_clouds(images: np.ndarray, rows: np.ndarray, quality: float, seed: int) -> np.ndarray:
    """These rows' images. A cloud hides the farm itself, in all but the share `quality`."""
    hidden = np.random.default_rng([seed, 1]).random(len(images))[rows] >= quality
    offset = np.arange(images.shape[1]) - (images.shape[1] - 1) / 2
    cloud = (1.8 - np.hypot(offset[:, None], 0.8 * offset) / 6).clip(0, 1)[..., None]
    seen = images[rows].astype(np.float32)
    seen[hidden] += cloud * (240 - seen[hidden])
    return seen


def satellite(quality: float, farms: int, seed: int) -> tuple[Any, dict[str, float]]:
    trial, rows = clear_farms(seed), np.r_[:farms, 2400:3000]
    # The signal is the colour of the farm itself, in the middle of its image.
    colours = add_clouds(trial.rsv[:, 10:14, 10:14], rows, quality, seed).mean(axis=(1, 2))
    colours += np.random.default_rng([seed, 2]).normal(0, 2, (3000, 3))[rows]
    result = sk.remote_effect(
        trial.data.iloc[rows], treatment="paid", outcome="burned", rsv=colours
    )
    return result, trial.truth


def proxy(units: int, correlation: float, seed: int) -> tuple[Any, dict[str, float]]:
    rng, tests = np.random.default_rng(seed), 500
    arms = pd.MultiIndex.from_product([range(tests), [0, 1]], names=["test", "arm"]).to_frame(False)
    moved = arms["arm"] * rng.normal(0, 0.04, 2 * tests)
    shared, own = rng.normal(0, units**-0.5, (2, 2 * tests))
    arms["s1"] = moved + shared
    arms["outcome"] = -0.4 * moved + correlation * shared + (1 - correlation**2) ** 0.5 * own
    experiments = sk.Experiments.from_arms(
        arms.assign(units=units, variance=1.0, covariance=correlation),
        experiment="test",
        arm="arm",
        control=0,
        count="units",
        means={"outcome": "outcome", "s1": "s1"},
        variances={"outcome": "variance", "s1": "variance"},
        covariances={("outcome", "s1"): "covariance"},
    )
    return sk.proxy_metric(experiments, outcome="outcome", surrogates="s1"), {"s1": -0.4}


def bridge(confounding: float, units: int, seed: int) -> tuple[Any, dict[str, float]]:
    rng, cell = np.random.default_rng(seed), np.repeat(np.arange(400), units)
    moved = rng.normal(0, 0.2, 400)[cell]
    keenness, luck, noise = rng.standard_normal((3, len(cell)))
    users = pd.DataFrame({"test": cell // 2, "cell": cell % 2, "clicks": moved + keenness + luck})
    users["outcome"] = -0.5 * users["clicks"] + confounding * keenness + noise
    result = sk.bridge(
        users, experiment="test", cell="cell", outcome="outcome", surrogates="clicks"
    )
    return result, {"clicks": -0.5}


def dynamic(
    autocorrelation: float, confounding: float, units: int, seed: int
) -> tuple[Any, dict[str, float]]:
    panel = sk.datasets.dynamic_panel(
        units, covariates=2, autocorrelation=autocorrelation, confounding=confounding, seed=seed
    )
    roles: dict[str, Any] = {
        "treatments": "treatment",
        "outcome": "outcome",
        "covariates": ["x1", "x2"],
    }
    return sk.dynamic_effects(
        panel.data, unit="unit", time="period", **roles, learner="ols"
    ), panel.truth


def surrogate(autocorrelation: float, units: int, seed: int) -> tuple[Any, dict[str, float]]:
    study = sk.datasets.surrogate_history(
        2000, units, horizon=6, surrogates=4, autocorrelation=autocorrelation, seed=seed
    )
    roles: dict[str, Any] = {
        "outcome": "outcome",
        "surrogates": study.surrogates,
        "treatments": study.treatments,
    }
    index = sk.surrogate_index(study.history, unit="unit", time="period", **roles, learner="ols")
    return index.effect(study.experiment, treatments="new_1"), study.truth
