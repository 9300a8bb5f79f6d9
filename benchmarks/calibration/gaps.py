"""Cases for signals with gaps, on simulated features."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import surrokit as sk
from benchmarks.calibration.remote import COMPARATOR_RUNS, fit
from benchmarks.calibration.replicate import Rows, event, intervals

WARNED = "evens out the gaps"


def _gappy(chance: Callable[[Any], Any], seed: int, compare: bool = False, **design: Any) -> Rows:
    """`chance` gives each value's chance of being a gap. Clouds cover a whole village at once."""
    trial = sk.datasets.remote_trial(signal=3, seed=seed, **design)
    cluster = trial.data["cluster"].to_numpy()
    luck = np.random.default_rng([1, seed]).random((cluster.max() + 1, trial.rsv.shape[1]))[cluster]
    features = np.where(luck < chance(trial), np.nan, trial.rsv)
    result = fit(trial, seed, rsv=features, cluster="cluster")
    rows = intervals(result, trial.truth)
    rows += event(WARNED, "gaps-evened" in result.codes)
    if compare and seed < COMPARATOR_RUNS:
        plain = np.where(np.isnan(features), np.nanmean(features, axis=0), features)
        result = fit(trial, seed, rsv=plain, cluster="cluster")
        rows += intervals(result, trial.truth, label="*gaps filled with means alone*")
    return rows


def _by_group(control: float, treated: float, labelled: float, trial: Any) -> np.ndarray:
    arm = trial.data["treatment"].to_numpy()[:, None]
    return np.select([arm == 0, arm == 1], [control, treated], labelled)


def _by_outcome(trial: Any) -> np.ndarray:
    return 0.1 + 0.5 * trial.outcomes.to_numpy()


def _unless_surveyed(trial: Any) -> np.ndarray:
    return np.where(trial.data[["outcome"]].notna(), 0.05, 0.5)


def _in_runs(trial: Any) -> np.ndarray:
    """The experiment loses half of its features at once, and the labelled units one by one."""
    whole = np.random.default_rng(int(1e6 * abs(trial.rsv[0, 0]))).random((len(trial.rsv), 2)) < 0.4
    return np.where(trial.data[["treatment"]].notna(), whole.repeat(4, axis=1), 0.4)


def _high_values_in_the_experiment(trial: Any) -> np.ndarray:
    return _by_group(0.7, 0.7, 0, trial) * (trial.rsv > 1)


CASES = {
    "30% of values missing": partial(_gappy, partial(_by_group, 0.3, 0.3, 0.3)),
    "The same, by village (60)": partial(_gappy, partial(_by_group, 0.3, 0.3, 0.3), clusters=60),
    "The outcome causes gaps": partial(_gappy, _by_outcome),
    "Experiment 50%, labelled 5%": partial(
        _gappy, partial(_by_group, 0.5, 0.5, 0.05), compare=True
    ),
    "Treated 40%, others 10%": partial(_gappy, partial(_by_group, 0.1, 0.4, 0.1), compare=True),
    "Surveyed inside the experiment 5%, others 50%": partial(
        _gappy, _unless_surveyed, labelled=0, surveyed=0.4
    ),
    "40% everywhere, but in runs in the experiment": partial(_gappy, _in_runs),
    "Experiment 33%, labelled 30%": partial(_gappy, partial(_by_group, 0.33, 0.33, 0.3)),
    "Experiment 45%, labelled 30%, by village": partial(
        _gappy, partial(_by_group, 0.45, 0.45, 0.3), clusters=60
    ),
}
FAILING = {
    "*High values go missing, in the experiment only*": partial(
        _gappy, _high_values_in_the_experiment
    )
}
