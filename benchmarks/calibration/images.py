"""Cases on images: real EuroSAT chips with a planted effect, and pure noise."""

import time
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import surrokit as sk
from benchmarks.calibration.remote import fit, useless
from benchmarks.calibration.replicate import Case, Rows, intervals, replicate


@cache
def eurosat() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """600 chips of each class: their paths, 128 features, and whether they are farmland."""
    chips = sk.datasets.eurosat().groupby("land_use").head(600)
    features = sk.images.Mosaiks(128).fit_transform(chips["path"])
    return chips["path"].to_numpy(), features, chips["farmland"].to_numpy()


def _main(features: np.ndarray, labels: np.ndarray, seed: int) -> Rows:
    trial = sk.datasets.semi_synthetic(features, labels, seed=seed)
    result = fit(trial, seed)
    measured = trial.data.assign(outcome=trial.outcomes["outcome"])
    everyone = sk.remote_effect(
        measured, treatment="treatment", outcome="outcome", representation="outcome"
    )
    assert everyone.benchmark is not None
    return [
        *intervals(result, trial.truth),
        *intervals(result.common_practice, trial.truth, label="*common practice*"),
        *intervals(everyone.benchmark, trial.truth, label="*every outcome measured*"),
    ]


def main_cases() -> dict[str, Case]:
    return {"EuroSAT": partial(_main, *eurosat()[1:])}


def _noise(features: np.ndarray, labels: np.ndarray, seed: int) -> Rows:
    # Labels are dealt afresh, or chance would tie them to the finite pool of images in every run.
    labels = np.random.default_rng([1, seed]).permutation(labels)
    trial = sk.datasets.semi_synthetic(features, labels, seed=seed)
    return useless(fit(trial, seed), trial.truth["ate"])


def noise_cases() -> dict[str, Case]:
    images = np.random.default_rng(0).integers(256, size=(6000, 16, 16, 3), dtype=np.uint8)
    features = sk.images.Mosaiks(64).fit_transform(images)
    return {"Noise images": partial(_noise, features, np.arange(6000) % 10 < 3)}


def _learner(pool: tuple[Any, Any, Any], learner: Any, seed: int) -> Rows:
    paths, features, labels = pool
    trial = sk.datasets.semi_synthetic(features, labels, seed=seed)
    options: dict[str, Any] = {"learner": "ridge" if learner == "alone" else learner}
    if isinstance(learner, sk.Neural):
        options |= {"rsv": list(paths[trial.data["source"]]), "embedder": sk.images.Mosaiks(2)}
    started = time.perf_counter()
    result = fit(trial, seed, **options)
    seconds = time.perf_counter() - started
    if learner == "alone":
        data = trial.data.join(result.units[["predicted_outcome", "fold"]])
        roles = {"treatment": "treatment", "outcome": "outcome", "folds": "fold"}
        result = sk.remote_effect(data, **roles, representation="predicted_outcome")
    return [*intervals(result, trial.truth), {"label": "seconds", "truth": seconds}]


def learners(scale: float) -> pd.DataFrame:
    """Slow learners get fewer runs; their mean standard error is the steadier guide to their SD."""
    entries = {
        "Ridge": ("ridge", 1000),
        "Ridge's outcome prediction alone as H": ("alone", 1000),
        "Forest": ("forest", 40),
        "Network on the embedding": ("neural", 100),
        "Convolutional network on pixels": (sk.Neural("convolutional"), 12),
    }
    rows = []
    for name, (learner, runs) in entries.items():
        runs = max(round(runs * scale), 2)
        summary = replicate(partial(_learner, eurosat(), learner), runs, jobs=-1)
        ate = summary.loc["ate"]
        rows.append(
            {
                "Learner": name,
                "Bias": f"{ate.bias:+.4f} ± {ate.sd / np.sqrt(runs):.4f}",
                "SD": f"{ate.sd:.4f} ± {ate.sd / np.sqrt(2 * runs - 2):.4f}",
                "Mean SE": f"{ate.std_error:.4f}",
                "Covered": f"{ate.rate * runs:.0f} of {runs:,}",
                "Seconds on one core": f"{summary.at['seconds', 'truth']:.2g}",
            }
        )
    return pd.DataFrame(rows)


@cache
def mato_grosso() -> tuple[pd.DataFrame, pd.Series]:
    """Each farmed place's monthly means over its own year, and whether it grew millet."""
    folder = sk.datasets.mato_grosso()
    farms = sk.read_table(folder / "samples.csv").query("label != 'Forest'")
    cube = sk.images.cube(folder, ["red", "nir", "mir", "ndvi"], dates=folder / "timeline")
    months = sk.images.summaries(cube, farms, every="month", start="from", end="to")
    return months, farms["label"] == "Soybean-millet"


def _millet(features: pd.DataFrame, labels: pd.Series, cloudy: float, seed: int) -> Rows:
    """`cloudy` is the share of the experiment's months that are then hidden, in every band."""
    trial = sk.datasets.semi_synthetic(features, labels, 220, 110, effect=0.25, seed=seed)
    hidden = np.random.default_rng([1, seed]).random((330, 12)) < cloudy
    hidden = np.tile(hidden, 4) & trial.data[["treatment"]].notna().to_numpy()
    result = fit(trial, seed, rsv=trial.rsv.mask(hidden))
    return [
        *intervals(result, trial.truth),
        *intervals(result.common_practice, trial.truth, label="*common practice*"),
    ]


def modis_cases() -> dict[str, Case]:
    return {
        "Mato Grosso": partial(_millet, *mato_grosso(), 0),
        "With 40% of the experiment's months hidden": partial(_millet, *mato_grosso(), 0.4),
    }
