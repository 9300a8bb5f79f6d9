"""Spatial errors: placebo treatments on the map of the DHS wealth data, whose true effect is 0."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import surrokit as sk
from benchmarks.calibration.replicate import Rows, event, intervals
from surrokit.core.distances import EARTH_RADIUS_KM, on_sphere

ROLES = {"outcome": "label", "rsv": "Resnet-18 MS+NL concat"}


@cache
def _wealth() -> pd.DataFrame:
    return sk.datasets.dhs_wealth()[["lon", "lat", *ROLES.values()]]


def regional(rng: np.random.Generator, data: pd.DataFrame, regions: int, share=0.5) -> np.ndarray:
    """A treatment for this share of regions, each of which is the land nearest to a drawn unit."""
    points = on_sphere(data["lon"], data["lat"])
    region = KDTree(points[rng.choice(len(data), regions, replace=False)]).query(points)[1]
    return 1 * (rng.permutation(regions) < share * regions)[region]


def _field(rng: np.random.Generator, data: pd.DataFrame, km: float) -> np.ndarray:
    """Smooth noise with variance 1, whose correlation at `km` is 0.6."""
    waves = on_sphere(data["lon"], data["lat"]) @ rng.normal(0, EARTH_RADIUS_KM / km, (3, 200))
    return np.cos(waves + rng.uniform(0, 2 * np.pi, 200)).sum(axis=1) / 10


def _surveyed(rng: np.random.Generator, units: int | None, share: float) -> pd.DataFrame:
    data = _wealth() if units is None else _wealth().sample(units, random_state=rng)
    return data.assign(label=data["label"].where(rng.random(len(data)) < share))


def placebos(seed: int) -> Rows:
    """The whole map, with a random 10% labelled, and no cluster named."""
    rng, rows = np.random.default_rng(seed), []
    data = _surveyed(rng, None, 0.1)
    names = {f"d{count}": f"{count} regions" for count in (20, 60, 300)}
    drawn = {name: regional(rng, data, int(name[1:])) for name in names}
    data = data.assign(**drawn, coin=rng.integers(2, size=len(data)))
    ours, plain = (sk.remote_outcome(data, **ROLES, cluster=kind) for kind in (None, False))
    for name, label in (names | {"coin": "One by one"}).items():
        result, usual = (one.regress(f"label ~ {name}") for one in (ours, plain))
        rows += intervals(result, {name: 0}, [name], label)
        rows += intervals(usual, {name: 0}, [name], f"{label}, `cluster=False`")
    return rows + event("One by one: no change", result.tidy().equals(usual.tidy()))


def harder(seed: int) -> Rows:
    """Other treatments, for 1,500 of the map's units, with folds that keep neighbours together."""
    rng = np.random.default_rng(seed)
    data = _surveyed(rng, 1500, 0.3)
    drawn = {
        "10 of 60 regions": regional(rng, data, 60, 1 / 6),
        "A dose that is smooth over 300 km": _field(rng, data, 300),
        "Chances of 30% or 70%, by region": rng.random(1500) < 0.3 + 0.4 * regional(rng, data, 30),
    }
    data = data.assign(**{f"d{i}": 1.0 * values for i, values in enumerate(drawn.values())})
    wealth, rows = sk.remote_outcome(data, **ROLES, cluster=sk.Nearby()), []
    for i, label in enumerate(drawn):
        rows += intervals(wealth.regress(f"label ~ d{i}"), {f"d{i}": 0}, [f"d{i}"], label)
    return rows


def panel(seed: int) -> Rows:
    """Regions adopt in the third of four years, and every year brings shocks that are smooth."""
    rng = np.random.default_rng(seed)
    places = _wealth()[["lon", "lat"]].sample(600, random_state=rng).reset_index(names="unit")
    places["first"] = np.where(regional(rng, places, 60), 3, np.nan)
    data = pd.concat(places.assign(year=t, y=_field(rng, places, 200)) for t in range(1, 5))
    data["y"] += rng.normal(size=len(data))
    data["signal"] = data["y"] + rng.normal(size=len(data))
    data["y"] = data["y"].where(data["unit"].isin(places["unit"][:200]))
    fit = sk.remote_outcome(data, outcome="y", rsv="signal", unit="unit", time="year")
    return intervals(fit.event_study(first_treated="first"), {"att": 0}, ["att"])


def level(km: float, seed: int) -> Rows:
    """The mean of a smooth field, on a square of 1,000 km."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(0, 9, (1000, 2)), columns=["lon", "lat"])
    y = _field(rng, data, km) + rng.normal(size=1000)
    data = data.assign(signal=y + rng.normal(size=1000), y=np.where(data.index < 300, y, np.nan))
    fit = sk.remote_outcome(data, outcome="y", rsv="signal", cluster=sk.Nearby())
    return intervals(fit.mean(), {"mean": 0})


PLACEBOS = {"The DHS map": placebos}
HARDER = {
    "1,500 places of the DHS map": harder,
    "An event study in 60 regions": panel,
    "A mean, smooth over 60 km of 1,000": partial(level, 60),
    "A mean, smooth over 150 km of 1,000": partial(level, 150),
}
