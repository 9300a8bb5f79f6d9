"""Several arms, subgroups, a baseline and known chances in `remote_effect`, on real signals."""

from functools import partial

import numpy as np
import pandas as pd

import surrokit as sk
from benchmarks.calibration.designs import Pool
from benchmarks.calibration.replicate import Case, Rows, event, intervals

UNITS, FEATURES = 1800, 32
ARMS = np.array(["control", "food", "cash"])
# Each arm's effect in the north and in the south.
EFFECTS = np.array([[0, 0], [0.1, 0.1], [0.1, 0.3]])
TRUTH = {"ate[cash]": 0.2, "ate[food]": 0.1, "ate[cash, region=south]": 0.3, "mean_control": 0.24}


def _world(pool: Pool, rng: np.random.Generator, villages: int, elsewhere: int):
    """Land mostly keeps its use. Returns the table, and the images from before and after."""
    village = np.arange(UNITS) * villages // UNITS
    place = rng.permutation(villages)[village]
    arm, south = place % 3, rng.integers(2, size=UNITS)
    was = rng.random(UNITS) < 0.3 + rng.uniform(-0.2, 0.2, villages)[village]
    chance = 0.06 + 0.6 * was + EFFECTS[arm, south]
    units = pool.draw(rng, np.r_[chance, np.full(elsewhere, 0.3)])
    earlier = pool.draw(rng, np.r_[was, np.zeros(elsewhere)])
    data = pd.DataFrame({"arm": ARMS[arm], "region": np.array(["north", "south"])[south]})
    data = data.reindex(range(len(units))).assign(y=pool.outcome[units], map=pool.score[units])
    data["village"] = np.r_[village, villages + np.arange(elsewhere)]
    return data, pool.features[earlier, :FEATURES], pool.features[units, :FEATURES]


def _rows(result: sk.RemoteEffect) -> Rows:
    same = ["difference[food, region=south less region=north]"]
    low, high = result.subgroup_test().tidy().loc[same[0], ["conf_low", "conf_high"]]
    found = intervals(result, TRUTH, TRUTH)
    return found + event("a difference between subgroups", low <= 0 <= high)


def labels_elsewhere(pool: Pool, villages: int, baseline: bool, seed: int) -> Rows:
    data, before, after = _world(pool, np.random.default_rng(seed), villages, 1000)
    data["y"] = data["y"].where(data["arm"].isna())
    options = {"by": "region", "cluster": "village", "baseline": before if baseline else None}
    return _rows(sk.remote_effect(data, treatment="arm", outcome="y", rsv=after, **options))


def labels_by_map(pool: Pool, seed: int) -> Rows:
    rng = np.random.default_rng(seed)
    data, before, after = _world(pool, rng, UNITS, 0)
    data["chance"] = np.where(data["map"] > 0.4, 0.5, 0.15)
    data["y"] = data["y"].where(rng.random(UNITS) < data["chance"])
    options = {"by": "region", "baseline": before, "surveyed": "chance", "repeats": 1}
    return _rows(sk.remote_effect(data, treatment="arm", outcome="y", rsv=after, **options))


def cases(pool: Pool) -> dict[str, Case]:
    return {
        "Three arms and two subgroups, 36 villages": partial(labels_elsewhere, pool, 36, False),
        "With a baseline image, 120 villages": partial(labels_elsewhere, pool, 120, True),
        "With a baseline, and labels drawn by map class": partial(labels_by_map, pool),
    }
