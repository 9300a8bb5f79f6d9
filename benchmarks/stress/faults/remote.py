"""Faults of a study with a remotely sensed outcome that its data can show."""

import numpy as np
import pandas as pd

import surrokit as sk
from benchmarks.stress.faults.sweep import Fault

LOADINGS = np.array([1.5, 1.2, 0.9, 0.6, 0, 0])
EFFECT = 0.2


def trial(rng, units=2000, labels=1000, share=0.4, continuous=False):
    """A table, its signal and all outcomes. The labelled units follow the experiment's."""
    inside = np.arange(units + labels) < units
    d = rng.integers(2, size=len(inside))
    if continuous:
        y = 0.5 * rng.normal(size=len(d)) + EFFECT * d * inside
    else:
        y = 1.0 * (rng.random(len(d)) < np.where(inside, 0.3 + EFFECT * d, share))
    data = pd.DataFrame({"d": np.where(inside, d, np.nan), "y": np.where(inside, np.nan, y)})
    return data, np.outer(y, LOADINGS) + rng.normal(size=(len(y), 6)), y


def fit(data, rsv, **options):
    result = sk.remote_effect(data, treatment="d", outcome="y", rsv=rsv, repeats=1, **options)
    return result, "ate", EFFECT


def brighter(rng, size):
    data, x, _ = trial(rng)
    x[:2000] += size
    return fit(data, x)


def fainter(rng, size, continuous=False):
    data, x, _ = trial(rng, continuous=continuous)
    x[:2000] *= 1 - size
    return fit(data, x)


def weaker_response(rng, size):
    data, x, y = trial(rng)
    x[:2000] -= size * np.outer(y[:2000], LOADINGS)
    return fit(data, x)


def in_sample(rng, size):
    """A score that has partly learned each labelled unit's own outcome by heart."""
    data, x, y = trial(rng)
    score = 1 / (1 + np.exp(2.8 - x @ LOADINGS))
    score[2000:] += size * (y - score)[2000:]
    return fit(data, score[:, None])


def by_map(rng, size, classes=False):
    """Units that the map calls positive are `size` times as likely to be checked."""
    data, x, y = trial(rng, 4000, 0)
    score = x @ LOADINGS
    checked = rng.random(len(y)) < np.where(score > 3, size, 1) * 0.3 / (1 + size)
    return fit(data.assign(y=np.where(checked, y, np.nan)), 1.0 * (score > 3) if classes else x)


def zero_for_missing(rng, size):
    """This share of the experiment has 0 in place of its outcome, and the rest were surveyed."""
    data, x, y = trial(rng)
    data.loc[:1999, "y"] = np.where(rng.random(2000) < size, 0, y[:2000])
    return fit(data, x)


def in_one_arm(rng, size):
    data, x, _ = trial(rng, share=0.3 + size)
    return fit(data.fillna({"d": 0}), x)


def own_treatment(rng, size):
    """The labelled units' contrast falls short of the experiment's by `size`."""
    data, x, y = trial(rng)
    data.loc[2000:, "d"] = 1.0 * (
        rng.random(1000) < 0.5 + (EFFECT - size) * (y[2000:] - 0.4) / 0.96
    )
    return fit(data, x)


def baseline_image(rng, size, continuous=False):
    """The signal includes an earlier image, which shows the untreated outcome this strongly."""
    data, x, y = trial(rng, continuous=continuous)
    treated = (data["d"] == 1).to_numpy()
    before = y - EFFECT * treated if continuous else y * ~(treated & (rng.random(len(y)) < 0.4))
    earlier = size * np.outer(before, LOADINGS) + rng.normal(size=x.shape)
    return fit(data, np.hstack([x, earlier]))


def direct_effect(rng, size, surveyed=None):
    """With a survey the treatment mimics the outcome exactly, so only the survey can tell."""
    data, x, y = trial(rng)
    x += size * np.outer(data["d"] == 1, LOADINGS if surveyed else np.eye(6)[0] * 3.24)
    if surveyed:
        data.loc[:599, "y"] = y[:600]
    return fit(data, x, surveyed=surveyed)


def blind_to_change(rng, size):
    """The map misses this share of every change. Units elsewhere are labelled twice."""
    inside, d, lasting = np.arange(2000) < 1400, rng.integers(2, size=2000), rng.normal(size=2000)
    data = pd.DataFrame({"d": np.where(inside, d, np.nan)})
    for t in (0, 1):
        change = 0.4 * rng.normal(size=2000) + EFFECT * t * d * inside
        data[f"y{t}"] = np.where(inside, np.nan, lasting + change)
        data[f"r{t}"] = lasting + (1 - size) * change + 0.4 * rng.normal(size=2000)
    result = sk.remote_did(data, treatment="d", outcome=("y0", "y1"), rsv=("r0", "r1"))
    return result, "att", EFFECT


def no_overlap(rng, size):
    """Treatment follows a covariate this steeply, and the outcome bends with it."""
    x = rng.uniform(-1, 1, 3000)
    d = rng.random(3000) < 1 / (1 + np.exp(-size * x))
    y = 1.0 * (rng.random(3000) < 0.4 + 0.15 * np.sin(3 * x) + EFFECT * d)
    data = pd.DataFrame({"d": d, "y": np.where(np.arange(3000) < 900, y, np.nan), "x": x})
    return fit(data, 2 * y + rng.normal(size=3000), covariates="x")


def villages(rng, size):
    """80 villages are randomised and not named as clusters. They share this much of their look."""
    village = np.arange(3000) // 25
    inside, d = village < 80, rng.permutation(120)[village] % 2
    y = 1.0 * (rng.random(3000) < 0.3 + EFFECT * d * inside)
    look = size**0.5 * rng.normal(size=(120, 6))[village]
    x = np.outer(y, LOADINGS) + look + (1 - size) ** 0.5 * rng.normal(size=(3000, 6))
    columns = {"d": np.where(inside, d, np.nan), "y": np.where(inside, np.nan, y)}
    return fit(pd.DataFrame(columns).assign(village=village), x)


def shared_images(rng, size):
    """This share of the images belong to five households each."""
    data, x, _ = trial(rng, 600, 400)
    rows = np.repeat(np.arange(1000), np.where(rng.random(1000) < size, 5, 1))
    return fit(data.iloc[rows], x[rows])


def pixels(rng, size):
    """The labels are so many neighbouring pixels from each of 100 fields."""
    data, x, _ = trial(rng, 4000, 100, 0.5)
    rows = np.r_[:4000, np.repeat(np.arange(4000, 4100), size)]
    places = rng.random((4100, 2))[rows] + 0.0005 * rng.random((len(rows), 2))
    data = data.iloc[rows].assign(longitude=places[:, 0], latitude=places[:, 1])
    return fit(data, x[rows] + 0.3 * rng.normal(size=(len(rows), 6)))


def continuous(world):
    return lambda rng, size: world(rng, size, continuous=True)


FAULTS = [
    Fault("A brighter study, in SDs of the noise", brighter, (0, 0.05, 0.1, 0.3, 1)),
    Fault("A fainter study: the share of contrast lost", fainter, (0, 0.05, 0.1, 0.2, 0.4)),
    Fault("The same, with a continuous outcome", continuous(fainter), (0, 0.05, 0.1, 0.2, 0.4)),
    Fault("The outcome alone shows less", weaker_response, (0, 0.1, 0.2, 0.3, 0.5)),
    Fault("Scores made in sample: the share memorised", in_sample, (0, 0.1, 0.2, 0.4, 0.8)),
    Fault("Labels drawn by map class: the ratio of chances", by_map, (1, 1.3, 2, 4, 10)),
    Fault(
        "The same, with the class as the signal",
        lambda rng, size: by_map(rng, size, classes=True),
        (1, 1.3, 2, 4, 10),
    ),
    Fault('The share with 0 for "not measured"', zero_for_missing, (0, 0.1, 0.3, 0.8, 1)),
    Fault("Labels put in one arm: their mean's gap", in_one_arm, (0, 0.03, 0.06, 0.1, 0.3)),
    Fault("Labels with their own treatment", own_treatment, (0, 0.1, 0.15, 0.25, 0.5)),
    Fault("An earlier image in the signal: its strength", baseline_image, (0, 0.3, 0.5, 1, 1.5)),
    Fault("The same, with a continuous outcome", continuous(baseline_image), (0, 0.3, 0.5, 1, 1.5)),
    Fault("A direct effect on one feature", direct_effect, (0, 0.03, 0.06, 0.1, 0.3)),
    Fault(
        "One that mimics the outcome, with a random survey",
        lambda rng, size: direct_effect(rng, size, "random"),
        (0, 0.03, 0.06, 0.1, 0.3),
    ),
    Fault("The share of changes that a map misses", blind_to_change, (0, 0.1, 0.2, 0.5, 1)),
    Fault("Arms that part along a covariate", no_overlap, (0, 3, 6, 12, 100)),
    Fault("Villages not named: their shared look", villages, (0, 0.02, 0.1, 0.3)),
    Fault("The share of images that are shared", shared_images, (0, 0.01, 0.05, 0.3, 1)),
    Fault("Labelled pixels in each field", pixels, (1, 2, 5, 20)),
]
