"""Gaps that differ between the samples, in features and in images; and images on two scales."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.preprocessing import FunctionTransformer

import surrokit as sk
from benchmarks.stress.faults.sweep import Fault

EFFECT = 0.3
World = tuple[sk.Estimate, str, float]


def trial(rng: np.random.Generator, n: int, m: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """n randomised units and m labelled ones; every outcome; and who is in the experiment."""
    inside, d = np.arange(n + m) < n, rng.integers(2, size=n + m)
    y = 1.0 * (rng.random(n + m) < np.where(inside, 0.3 + EFFECT * d, 0.4))
    columns = {"d": np.where(inside, d, np.nan), "y": np.where(inside, np.nan, y)}
    return pd.DataFrame(columns).assign(x=rng.normal(size=n + m) + 0.5 * inside), y, inside


def fit(data: pd.DataFrame, rsv: Any, **options: Any) -> World:
    return sk.remote_effect(data, treatment="d", outcome="y", rsv=rsv, **options), "ate", EFFECT


def cloudier_features(cause: str, rng: np.random.Generator, extra: float) -> World:
    """Beside the gaps that `cause` makes in both samples, the experiment loses an `extra` share."""
    data, y, inside = trial(rng, 2000, 1000)
    features = 1.5 * y[:, None] * [1, 0.8, 0.6, 0.4, 0, 0] + rng.normal(size=(len(y), 6))
    usual = 0.1 + 0.4 * y if cause == "outcome" else 0.3 + 0.2 * np.tanh(data["x"].to_numpy())
    features[rng.random(features.shape) > np.c_[(1 - usual) * (1 - extra * inside)]] = np.nan
    return fit(data, features, covariates=() if cause == "outcome" else "x")


def mean_colours(images: np.ndarray) -> np.ndarray:
    return np.ma.masked_invalid(images).mean(axis=(1, 2)).filled(np.nan)


def spoilt_images(fault: str, rng: np.random.Generator, size: float) -> World:
    """Only the top half of an image shows the outcome."""
    data, y, inside = trial(rng, 400, 200)
    images = rng.normal(0.3, 0.05, (len(y), 4, 4, 3))
    images[:, :2] += np.multiply.outer(y, [0.08, -0.08, 0.04])[:, None, None]
    luck = rng.random(len(y))
    if fault == "top":
        images[inside & (luck < size), :2] = np.nan
    elif fault == "smoke":
        images[luck < size * y] = np.nan
    else:
        images[inside & (luck < 0.4)] *= size
    return fit(data, images, embedder=FunctionTransformer(mean_colours))


SHARES = (0, 0.05, 0.1, 0.2, 0.5)
FAULTS = [
    Fault(
        "Gaps follow a covariate, and the experiment loses this share more",
        partial(cloudier_features, "covariate"),
        SHARES,
    ),
    Fault(
        "Gaps follow the outcome, and the experiment loses this share more",
        partial(cloudier_features, "outcome"),
        SHARES,
    ),
    Fault(
        "This share of the experiment's images lack the part that shows the outcome",
        partial(spoilt_images, "top"),
        SHARES,
    ),
    Fault("The outcome empties this share of its images", partial(spoilt_images, "smoke"), SHARES),
    Fault(
        "40% of the experiment's images are this many times as bright",
        partial(spoilt_images, "scale"),
        (1, 1.1, 2, 10, 255),
    ),
]
