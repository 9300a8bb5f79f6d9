"""Trials whose signal is an image: drawn farmland, or real labelled images."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from surrokit.core.inputs.table import Table
from surrokit.core.runtime.arguments import number_within, whole_number
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import FilePath, Ints, Mask
from surrokit.datasets.scenes import render
from surrokit.datasets.trial import Trial, generator, half_of_clusters, layout

if TYPE_CHECKING:
    from surrokit.images import Images

Items: TypeAlias = "Images | np.ndarray | list[FilePath | np.ndarray] | pd.Series | pd.DataFrame"

# The share of the urge to burn that a village has in common.
_VILLAGE_SHARE = 0.05


def farmland(
    experimental: int = 2000,
    labelled: int = 1000,
    *,
    effect: float = -0.25,
    baseline: float = 0.55,
    villages: int | None = None,
    surveyed: float = 0.0,
    quality: float = 0.7,
    size: int = 64,
    seed: int = 0,
) -> Trial:
    """A trial of paying farmers not to burn their stubble, with a drawn satellite chip of each
    farm.

    Half of the `experimental` farms are paid, which moves their chance of burning from `baseline`
    by `effect`. Whether a farm burned is known for `labelled` farms elsewhere, and for a share
    `surveyed` of the experiment's. With `villages`, payment is randomised by village. `quality`
    runs from 0 (scars cannot be seen) to 1 (clear skies).

    `data` has the columns paid, burned, village, longitude and latitude; `rsv` holds the images.
    """
    rng = generator(seed)
    inside, village = layout(experimental, labelled, villages)
    paid = half_of_clusters(village, inside, rng)
    chance = _chances(baseline, effect)[paid * 1]
    shared, farm = rng.standard_normal(village.max() + 1)[village], rng.standard_normal(len(paid))
    burned = np.sqrt(_VILLAGE_SHARE) * shared + np.sqrt(1 - _VILLAGE_SHARE) * farm < ndtri(chance)
    known = ~inside | (rng.random(len(paid)) < number_within("surveyed", surveyed, 0, 1))
    centres = rng.uniform((74.6, 30.0), (75.6, 30.8), (village.max() + 1, 2))[village]
    places = centres + rng.normal(0, 0.008, centres.shape) + np.outer(~inside, (1.15, 0))
    data = pd.DataFrame(
        {
            "paid": np.where(inside, paid, np.nan),
            "burned": np.where(known, burned, np.nan),
            "village": village,
            "longitude": places[:, 0].round(5),
            "latitude": places[:, 1].round(5),
        }
    )
    size, quality = whole_number("size", size, 8), number_within("quality", quality, 0, 1)
    outcomes = pd.DataFrame({"burned": burned.astype(int)})
    return Trial(data, render(burned, size, quality, rng), _truth(baseline, effect), outcomes)


def semi_synthetic(
    rsv: Items,
    labels: ArrayLike,
    experimental: int = 2000,
    labelled: int = 1000,
    *,
    effect: float = 0.15,
    baseline: float = 0.25,
    seed: int = 0,
) -> Trial:
    """A trial with a known effect, made from any labelled images (or their features).

    Outcomes are drawn first: 1 with probability `baseline`, plus `effect` for the treated half of
    the experiment. Then each unit gets a different item of `rsv` whose label (0/1) is its outcome.

    `data` has the columns treatment, outcome and source (the item's position in `rsv`).
    """
    is_one = Table(pd.DataFrame({"labels": np.asarray(labels)})).binary("labels", "labels") == 1
    if len(rsv) != len(is_one):
        raise DataError(f"rsv has {len(rsv):,} items but there are {len(is_one):,} labels.")
    rng = generator(seed)
    inside, unit = layout(experimental, labelled, None)
    treated = half_of_clusters(unit, inside, rng)
    outcome = rng.random(len(unit)) < _chances(baseline, effect)[treated * 1]
    source = _distinct_items(is_one, outcome, rng)
    data = pd.DataFrame(
        {
            "treatment": np.where(inside, treated, np.nan),
            "outcome": np.where(inside, np.nan, outcome),
            "source": source,
        }
    )
    if isinstance(rsv, pd.Series | pd.DataFrame):
        chosen = rsv.iloc[source].reset_index(drop=True)
    else:
        chosen = [rsv[i] for i in source] if isinstance(rsv, list | tuple) else rsv[source]
    outcomes = pd.DataFrame({"outcome": outcome.astype(int)})
    return Trial(data, chosen, _truth(baseline, effect), outcomes)


def _distinct_items(is_one: Mask, outcome: Mask, rng: np.random.Generator) -> Ints:
    source = np.zeros(len(outcome), dtype=int)
    for value in (0, 1):
        pool, needed = np.flatnonzero(is_one == value), (outcome == value).sum()
        if len(pool) < needed:
            raise DataError(
                f"This trial needs {needed:,} different images labelled {value}, and there are "
                f"{len(pool):,}. Ask for fewer experimental or labelled units."
            )
        source[outcome == value] = rng.choice(pool, needed, replace=False)
    return source


def _chances(baseline: float, effect: float) -> np.ndarray:
    baseline = number_within("baseline", baseline, 0, 1)
    return np.array([baseline, baseline + number_within("effect", effect, -baseline, 1 - baseline)])


def _truth(baseline: float, effect: float) -> dict[str, float]:
    return {"ate": effect, "mean_treated": baseline + effect, "mean_control": baseline}
