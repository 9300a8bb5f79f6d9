"""Every design of `remote_outcome`, on real signals.

A design gives each row a chance of being farmland, or of being in the richer half. The row then
gets the outcome and the signal of a real unit of that kind, so the truth is known.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import surrokit as sk
from benchmarks.calibration import images
from benchmarks.calibration.replicate import Case, Rows, intervals

UNITS, ELSEWHERE = 2000, 400


class Pool(NamedTuple):
    """Real units. The `score` is a fixed map, by whose classes labels may be drawn."""

    features: np.ndarray
    outcome: np.ndarray
    is_high: np.ndarray
    score: np.ndarray

    def mean(self, chance: float) -> float:
        high, low = self.outcome[self.is_high].mean(), self.outcome[~self.is_high].mean()
        return low + chance * (high - low)

    @property
    def gap(self) -> float:
        """What the mean outcome gains as the chance goes from 0 to 1."""
        return self.mean(1) - self.mean(0)

    def draw(self, rng: np.random.Generator, chance: np.ndarray) -> np.ndarray:
        """A distinct unit for each row."""
        high, units = rng.random(len(chance)) < chance, np.zeros(len(chance), dtype=int)
        for kind in (True, False):
            among = np.flatnonzero(self.is_high == kind)
            units[high == kind] = rng.choice(among, (high == kind).sum(), replace=False)
        return units


@cache
def eurosat() -> Pool:
    _, features, farmland = images.eurosat()
    x = np.c_[np.ones(len(features)), features[:, :16]]
    return Pool(
        features[:, :64], 1.0 * farmland, farmland, x @ np.linalg.lstsq(x, 1.0 * farmland)[0]
    )


@cache
def dhs() -> Pool:
    clusters = sk.datasets.dhs_wealth()
    wealth, score = clusters["label"].to_numpy(), clusters["Resnet-18 MS+NL concat"].to_numpy()
    return Pool(clusters.iloc[:, 6:].to_numpy(), wealth, wealth > np.median(wealth), score)


def _measure(pool: Pool, rng: np.random.Generator, study: pd.DataFrame, chance, **options):
    """The study has no labels. They come from elsewhere, where the chance is 0.3."""
    units = pool.draw(rng, np.r_[chance, np.full(ELSEWHERE, 0.3)])
    data = study.reindex(range(len(units)))
    for name in {options.get("unit"), options.get("cluster")} - {None}:
        data[name] = data[name].fillna(pd.Series(10**4 + data.index))
    data["inside"] = data.index < len(study)
    data["y"] = np.where(data["inside"], np.nan, pool.outcome[units])
    if "time" in options:
        data["year"] = data["year"].fillna(2020)
    rsv = pool.features[units]
    return sk.remote_outcome(data, outcome="y", rsv=rsv, experimental="inside", **options)


def _rows(result, truth: dict[str, float]) -> Rows:
    usual = intervals(result.common_practice, truth, list(truth)[:1], "*common practice*")
    return intervals(result, truth, truth) + usual


def mean(pool: Pool, rng: np.random.Generator) -> Rows:
    measured = _measure(pool, rng, pd.DataFrame(index=range(UNITS)), np.full(UNITS, 0.5))
    return _rows(measured.mean(), {"mean": pool.mean(0.5)})


def arms(pool: Pool, rng: np.random.Generator) -> Rows:
    village = np.arange(UNITS) * 120 // UNITS
    arm = rng.permutation(120)[village] % 3
    chance = 0.2 + 0.15 * arm + rng.uniform(-0.1, 0.1, 120)[village]
    study = pd.DataFrame({"arm": np.array(["control", "food", "cash"])[arm], "village": village})
    result = _measure(pool, rng, study, chance, cluster="village").regress(
        "y ~ i(arm, ref='control')"
    )
    return _rows(result, {"arm::cash": 0.3 * pool.gap, "arm::food": 0.15 * pool.gap})


def dose(pool: Pool, rng: np.random.Generator) -> Rows:
    district = rng.integers(40, size=UNITS)
    level = rng.uniform(0, 0.2, 40)[district]
    study = pd.DataFrame({"dose": level + rng.uniform(0, 0.8, UNITS), "district": district})
    measured = _measure(pool, rng, study, 0.05 + 0.5 * study["dose"] + level)
    return _rows(measured.regress("y ~ dose | district"), {"dose": 0.5 * pool.gap})


def boundary(pool: Pool, rng: np.random.Generator) -> Rows:
    km = rng.uniform(-1, 1, UNITS)
    study = pd.DataFrame({"km": km, "across": 1 * (km > 0)})
    measured = _measure(pool, rng, study, 0.25 + 0.1 * km + (0.25 + 0.1 * km) * (km > 0))
    return _rows(measured.regress("y ~ across * km"), {"across": 0.25 * pool.gap})


def adoption(pool: Pool, rng: np.random.Generator) -> Rows:
    unit, t = np.indices((500, 5)).reshape(2, -1)
    start = rng.choice([2, 3, np.nan], 500)[unit]
    level = (rng.uniform(0.05, 0.3, 500))[unit] + 0.1 * (start == 2) + 0.02 * t
    chance = level + np.where(t >= start, 0.15 + 0.05 * (t - start), 0)
    study = pd.DataFrame({"plot": unit, "year": 2018 + t, "start": 2018 + start})
    result = _measure(pool, rng, study, chance, unit="plot", time="year").event_study(
        first_treated="start"
    )
    return _rows(result, {"att": 0.2 * pool.gap, "att[-2]": 0, "att[2]": 0.25 * pool.gap})


def instrument(pool: Pool, rng: np.random.Generator) -> Rows:
    offered, keen = rng.integers(2, size=UNITS), rng.random(UNITS)
    study = pd.DataFrame({"offered": offered, "joined": 1 * (keen + 0.5 * offered > 0.8)})
    measured = _measure(pool, rng, study, 0.05 + 0.3 * study["joined"] + 0.35 * keen)
    return _rows(measured.regress("y ~ 1 | joined ~ offered"), {"joined": 0.3 * pool.gap})


def _survey(pool: Pool, rng: np.random.Generator, study: pd.DataFrame, units, shift=0.0):
    """Labels are drawn by the map's class, with chances of 30% and 10%."""
    study["chance"] = np.where(pool.score[units] > np.median(pool.score), 0.3, 0.1)
    study["y"] = np.where(rng.random(len(study)) < study["chance"], pool.outcome[units], np.nan)
    return sk.remote_outcome(
        study, outcome="y", rsv=pool.features[units] + shift, surveyed="chance"
    )


def known_chances(pool: Pool, rng: np.random.Generator) -> Rows:
    """The dose also shows in the signal directly, so that stability fails."""
    study = pd.DataFrame({"dose": rng.random(UNITS)})
    units = pool.draw(rng, 0.15 + 0.4 * study["dose"])
    towards = pool.features[pool.is_high].mean(axis=0) - pool.features[~pool.is_high].mean(axis=0)
    measured = _survey(pool, rng, study, units, 0.3 * np.outer(study["dose"], towards))
    level = intervals(measured.mean(), {"mean": pool.mean(0.35)})
    return level + _rows(measured.regress("y ~ dose"), {"dose": 0.4 * pool.gap})


def regressor(pool: Pool, rng: np.random.Generator) -> Rows:
    """What else the map sees, beside the outcome, also bears on illness."""
    age, x = rng.random(UNITS), np.c_[pool.is_high, ~pool.is_high]
    x = np.hstack([x, x * pool.outcome[:, None]])
    other = pool.score - x @ np.linalg.lstsq(x, pool.score)[0]
    units = pool.draw(rng, 0.15 + 0.4 * age)
    illness = 0.5 * pool.outcome[units] + age + other[units] + 0.5 * rng.standard_normal(UNITS)
    measured = _survey(pool, rng, pd.DataFrame({"age": age, "illness": illness}), units)
    return _rows(measured.regress("illness ~ y + age"), {"y": 0.5, "age": 1})


DESIGNS = {
    "A mean": mean,
    "Three arms, 120 villages": arms,
    "A dose, with fixed effects": dose,
    "A boundary": boundary,
    "Staggered adoption": adoption,
    "An instrument": instrument,
    "Known chances, and a dose that shows in the signal": known_chances,
    "As a regressor": regressor,
}


def _run(design: Callable[..., Rows], pool: Pool, seed: int) -> Rows:
    return design(pool, np.random.default_rng(seed))


def cases(pool: Pool) -> dict[str, Case]:
    return {name: partial(_run, design, pool) for name, design in DESIGNS.items()}
