"""The representation H: learned out of fold, built from given predictions, or given outright."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from surrokit.core.learning.crossfit import Learner, cross_fit
from surrokit.core.learning.folds import Folds
from surrokit.core.learning.neural import Neural
from surrokit.core.learning.targets import Target
from surrokit.core.runtime.progress import run_all
from surrokit.core.types import Floats, Ints
from surrokit.remote.equations.algorithm_1 import (
    Predictions,
    count_marginals,
    initial_estimate,
    representation,
)
from surrokit.remote.sample.outcome import Outcome
from surrokit.remote.sample.predictions import targets, with_first_class
from surrokit.remote.sample.signals import Signal
from surrokit.remote.sample.study import Study

if TYPE_CHECKING:
    from surrokit.core.learning.network import Inputs


@dataclass(frozen=True, eq=False)
class Representation:
    """H, and the predictions behind it. `predicted` is the outcome's quantities, as common
    practice would plug them in."""

    values: Floats
    predicted: Floats
    others: dict[str, Floats]


def predict(
    study: Study,
    outcome: Outcome,
    signal: Signal,
    features: Floats,
    folds: list[Folds],
    learners: dict[str, Learner],
    seed: int,
) -> list[dict[str, Floats]]:
    """Step 2(b) of Algorithm 1, for each repeat's folds."""
    pixels = {}
    if (trunks := pixel_trunks(learners)) and signal.images is not None:
        from surrokit.images.embedding.pixels import PixelInputs

        inputs = {
            trunk: PixelInputs(signal.images[study.used], trunk) for trunk in {*trunks.values()}
        }
        pixels = {name: inputs[trunk] for name, trunk in trunks.items()}
    task = partial(_cross_fit, features, targets(study, outcome), learners, pixels)
    draws = [(split, seed + i) for i, split in enumerate(folds)]
    return list(run_all(task, draws, "Repeats") if len(folds) > 1 else map(task, draws))


def _cross_fit(
    features: Floats,
    wanted: list[Target],
    learners: dict[str, Learner],
    pixels: "Mapping[str, Inputs]",
    draw: tuple[Folds, int],
) -> dict[str, Floats]:
    folds, seed = draw
    return cross_fit(features, wanted, folds, learners, seed, pixels)


def pixel_trunks(learners: dict[str, Learner]) -> dict[str, Any]:
    """The trunk of each learner that reads pixels."""
    networks = {name: one for name, one in learners.items() if isinstance(one, Neural)}
    return {name: network.trunk for name, network in networks.items() if network.on_pixels}


def from_predictions(
    study: Study, outcome: Outcome, predictions: Mapping[str, Floats], fold: Ints, flat: bool
) -> Representation:
    """With `flat`, H leaves out how the chance of being in each sample varies with the signal."""
    basis = predictions["outcome"][:, -outcome.basis.shape[1] :]
    others = {name: values[:, 0] for name, values in predictions.items() if name != "outcome"}
    if outcome.kind == "sieve":
        h = basis.copy()
    else:
        in_experiment = others["experimental"]
        samples = [in_experiment, others.get("observational", 1 - in_experiment)]
        if flat:
            samples = [np.full(len(basis), chance.mean()) for chance in samples]
        pred = Predictions(with_first_class(basis), others["treatment"], *samples)
        count = count_marginals(study.arm, study.experimental, outcome.group, outcome.labelled)
        h = representation(initial_estimate(pred, count), pred, count)
    for v in range(fold.max() + 1):
        # Where the outcome is not predicted at all, the other predictions must not pose as signal.
        if not np.ptp(basis[fold == v], axis=0).any():
            h[fold == v] = 0
    loadings = outcome.loadings()
    return Representation(h, loadings[0] + basis @ loadings[1:], others)


def as_given(h: Floats, outcome: Outcome) -> Representation:
    known = outcome.observed[outcome.labelled]
    within = known.shape[1] == h.shape[1] == 1 and known.min() <= h.min() <= h.max() <= known.max()
    if within and (h[outcome.labelled] * (known - known.mean())).sum() > 0:
        return Representation(h, h, {})  # already a prediction of the outcome
    design = np.column_stack([np.ones(len(h)), h - h.mean(axis=0)])
    return Representation(h, design @ np.linalg.lstsq(design[outcome.labelled], known)[0], {})
