"""Out-of-fold predictions with any learner: the one way that estimators fit anything."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit, logit

from surrokit.core.learning.folds import Folds
from surrokit.core.learning.learners import Learner, Neural, Scores, Target, is_linear
from surrokit.core.learning.linear import linear_scores
from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.limits import check_limit
from surrokit.core.types import Floats

if TYPE_CHECKING:
    from surrokit.core.learning.network import Inputs

# No probability falls below this fraction of its class's share.
_FLOOR = 0.02


def cross_fit(
    features: Floats,
    targets: Sequence[Target],
    folds: Folds,
    learners: Mapping[str, Learner],
    seed: int,
    pixels: "Mapping[str, Inputs] | None" = None,
) -> dict[str, Floats]:
    """Each target predicted for every unit by models that never saw that unit's fold.

    `learners` comes from `check_learner`. Targets with the same learner are fitted together, so
    that they share Gram matrices or a trunk. `pixels` feeds the networks that read images.
    """
    mend = "Use fewer features, or fewer units."
    check_limit("features", features.shape[1], 12 * features.size, mend)
    predictions: dict[str, Floats] = {}
    for first in targets:
        if first.name in predictions:
            continue
        learner = learners[first.name]
        alike = (target for target in targets if learners[target.name] == learner)
        together = [target for target in alike if target.weights is first.weights]
        if isinstance(learner, Neural):
            from surrokit.core.learning.network import DenseInputs, network_scores

            if learner.on_pixels and not pixels:
                raise DataError(
                    "This learner works on pixels, but was given no images. Choose another learner."
                )
            inputs = (pixels or {}).get(first.name) or DenseInputs(features)
            fitted = network_scores(learner, inputs, together, folds, seed)
        elif is_linear(learner):
            fitted = linear_scores(learner, features, together, folds)
        else:
            from surrokit.core.learning.scikit import estimator_scores

            fitted = [estimator_scores(learner, features, one, folds, seed) for one in together]
        for target, scores in zip(together, fitted, strict=True):
            if not np.isfinite(scores.held_out).all():
                raise DataError(
                    f"The learner gave missing or infinite predictions of the {target.name}. "
                    "Try another learner, or a smaller learning rate."
                )
            predicted = _calibrate(scores, target, folds) if target.classes else scores.held_out
            predictions[target.name] = predicted
    return predictions


def _calibrate(scores: Scores, target: Target, folds: Folds) -> Floats:
    """Probabilities from scores, by Platt scaling on tuning scores that owe nothing to the fold."""
    out = np.empty_like(scores.held_out)
    for fold in range(folds.count):
        test, known = np.flatnonzero(folds.fold == fold), target.rows & (folds.fold != fold)
        share = np.average(target.values[np.flatnonzero(known)], 0, target.weights_of(known))
        for j in range(out.shape[1]):
            tuning = scores.tuning[fold, :, j]
            seen = np.flatnonzero(~np.isnan(tuning))
            labels, weights = target.values[seen, j], target.weights_of(seen)
            curve = _platt_curve(tuning[seen], labels, scores.held_out[test, j], weights)
            out[test, j] = share[j] if curve is None else curve
        out[test] = out[test].clip(_FLOOR * share, 1 - _FLOOR * (1 - share))
    return out if out.shape[1] == 1 else out / out.sum(axis=1, keepdims=True)


def _platt_curve(score: Floats, y: Floats, new: Floats, weights: Floats | None) -> Floats | None:
    """Platt's curve at `new`, or None where the scores say nothing about the label."""
    if len(score) < 4 or np.ptp(score) < 1e-10 or np.ptp(y) == 0:
        return None
    centre, spread = score.mean(), score.std()
    score = (score - centre) / spread
    z = np.sqrt(len(score)) * np.mean(score * y) / y.std()
    if z <= 1:
        return None
    # Platt's softened labels keep the slope finite when the classes separate.
    ones = y.sum()
    label = np.where(y == 1, (ones + 1) / (ones + 2), 1 / (len(y) - ones + 2))
    powers = np.stack([np.ones_like(score), score, score**2])
    base = np.array([logit(np.average(label, weights=weights)), 0.0])
    coefficients, weighted = base, powers if weights is None else powers * weights
    for _ in range(50):  # Newton's method
        p = expit(coefficients @ powers[:2])
        (a, b, c), (u, v) = weighted @ (p - p * p), weighted[:2] @ (label - p)
        step = np.array([c * u - b * v, a * v - b * u]) / (a * c - b * b + 1e-12)
        coefficients = coefficients + step / max(1, np.abs(step).max() / 2)
        if np.abs(step).max() < 1e-6:
            break
    # James and Stein's factor: a slope that is barely significant is mostly noise.
    intercept, slope = base + (1 - 1 / z**2) * (coefficients - base)
    return expit(intercept + slope * (new - centre) / spread)
