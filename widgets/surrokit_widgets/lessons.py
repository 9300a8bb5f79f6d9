"""What each teaching lab simulates and fits. A lab shows these functions as its code."""

from __future__ import annotations

from typing import Any

import surrokit as sk


def satellite(quality: float, farms: int, seed: int) -> tuple[Any, dict[str, float]]:
    trial = sk.datasets.farmland(farms, 600, quality=quality, size=24, seed=seed)
    embedder = sk.images.Mosaiks(64)
    result = sk.remote_effect(
        trial.data, treatment="paid", outcome="burned", rsv=trial.rsv, embedder=embedder
    )
    return result, trial.truth


def proxy(units: int, correlation: float, seed: int) -> tuple[Any, dict[str, float]]:
    tests = sk.datasets.ab_tests(500, units, noise_correlation=correlation, seed=seed)
    return sk.proxy_metric(tests.experiments, outcome="outcome", surrogates="s1"), tests.truth


def bridge(confounding: float, units: int, seed: int) -> tuple[Any, dict[str, float]]:
    cells = sk.datasets.surrogate_paradox(600, units, confounding=confounding, seed=seed)
    result = sk.bridge(
        cells.data, experiment="experiment", cell="cell", outcome="outcome", surrogates="clicks"
    )
    return result, cells.truth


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
