"""What a pilot says about the variance of each design for a future trial. It is not in the paper.

Write Y* = Y + e for the outcome that a unit's H implies, so that its variance is V / M^2. A trial
has n units in G clusters, and L labels. Four parts make up every design:

    trial     the contrast of Y, if every unit were surveyed
    signal    the contrast of e
    link      the error in M, which grows with the effect
    sampling  the cost of surveying only L of the n, per unit of variance in what is surveyed
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from surrokit.core.groups import centred, count_clusters
from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.regression import FoldRegression
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote.estimation import Fit

# This many labelled units must share a cluster with an earlier one.
_NEIGHBOURS = 30


class Moments(NamedTuple):
    """Variances of one unit, by arm where there are two; `shared` ones are the parts that a cluster
    has in common. `link` is L times the link's variance at an effect of 1."""

    outcome: Floats
    signal: Floats
    shared_outcome: float
    shared_signal: float
    link: float
    unevenness: float  # 1 + the squared coefficient of variation of the clusters' sizes


class Trial(NamedTuple):
    """A trial's sizes, as arrays that broadcast. Without clusters, there are as many as units."""

    units: Floats
    clusters: Floats
    labels: Floats
    treated: float
    effect: Floats | float

    def over_arms(self, variances: Floats) -> float:
        return float(variances[0] / (1 - self.treated) + variances[1] / self.treated)


def _contrast(variances: Floats, shared: float, m: Moments, t: Trial) -> Floats:
    clusters = np.minimum(t.clusters / m.unevenness, t.units)
    clusters = np.where(t.clusters < t.units, clusters, t.units)
    common = np.minimum(shared, variances)
    return t.over_arms(variances - common) / t.units + t.over_arms(common) / clusters


def _trial(m: Moments, t: Trial) -> Floats:
    return _contrast(m.outcome, m.shared_outcome, m, t)


def _remote_error(m: Moments, t: Trial) -> Floats:
    return _contrast(m.signal, m.shared_signal, m, t) + m.link * t.effect**2 / t.labels


def _sampling(variances: Floats, t: Trial) -> Floats:
    return t.over_arms(variances) * (1 / t.labels - 1 / t.units).clip(0)


def _remote_variance(m: Moments, t: Trial) -> Floats:
    """The remote estimate's variance. For a binary outcome and no clusters it is
    [V_t / n_t + V_c / n_c + effect^2 (V_1 / r_1 + V_0 / r_0)] / M^2."""
    return _trial(m, t) + _remote_error(m, t)


def _pooled_variance(m: Moments, t: Trial) -> Floats:
    """The pooled estimate's variance. Beyond the trial's own error, the remote and the
    prediction-powered estimates' errors are all but independent, so their precisions add."""
    powered = _sampling(m.outcome * m.signal / (m.outcome + m.signal), t)
    other = np.where(is_relevant(m, t), _remote_error(m, t), 1e300)
    return _trial(m, t) + powered * (other / (powered + other).clip(1e-300))


def _survey_variance(m: Moments, t: Trial) -> Floats:
    return _trial(m, t) + _sampling(m.outcome, t)


def is_relevant(m: Moments, t: Trial) -> Mask:
    """Whether M's expected first-stage F, with cross-fitting's doubled variance, reaches 10."""
    return t.labels >= 20 * m.link


@dataclass(frozen=True)
class Survey:
    """A way to get the labels and use them."""

    variance: Callable[[Moments, Trial], Floats]
    images: bool = True
    inside: bool = True  # whether the labels are a random sample of the experiment


SURVEYS = {
    "pooled": Survey(_pooled_variance),
    "remote": Survey(_remote_variance, inside=False),
    "survey alone": Survey(_survey_variance, images=False),
}


def pilot_moments(fit: Fit) -> dict[str, Any]:
    """The fields of `Moments` for the first term, and the pilot's own design."""
    study, repeat = fit.study, fit.repeats[0]
    if study.roles.estimand != "ate" or study.roles.direct_effects:
        raise DataError(
            "A plan is for remote_effect without direct_effects. Fit the pilot with "
            "sk.remote_effect, and leave direct_effects out."
        )
    if fit.is_unidentified(fit.terms[0]):
        raise DataError(
            "The pilot's signal is not significant as a predictor of the outcome. On this "
            "evidence images do not pay, and nothing can be planned from them. Try more labelled "
            "units or another embedding."
        )
    outcome, h = study.outcomes[0], repeat.representations[0].values
    inside, labelled, y = study.experimental, outcome.labelled, outcome.observed[:, 0]
    design = outcome.regressors
    link = FoldRegression(design, h, labelled, study.sampling(repeat.fold), outcome.group)
    to_outcome = np.linalg.solve(link.coefficients[0, 1:], outcome.loadings()[1:, 0])

    arm, cluster = study.arm[inside].astype(int), study.given_cluster[inside]
    implied = centred((h @ to_outcome)[inside, None], 2 * repeat.fold[inside] + arm)[:, 0]
    total = np.bincount(arm, implied**2) / (np.bincount(arm) - fit.folds)
    e = (link.residuals @ to_outcome)[labelled]
    e *= np.sqrt(len(e) / max(len(e) - design.shape[1] * fit.folds, 1))
    value = dict(zip((term.name for term in fit.terms), fit.mean.statistic.point, strict=True))
    label = fit.terms[0].name.removeprefix("ate")
    known = np.full(2, y[labelled].var(ddof=1))
    if np.isin(y[labelled], (0, 1)).all():
        least = min(known[0] / 2, 0.02)  # an estimated mean may lie beyond 0 or 1
        means = np.array([value[f"mean_{d}{label}"] for d in ("control", "treated")])
        means = means.clip(least, 1 - least)
        known = means * (1 - means)
    elif study.surveyed.sum() < labelled.sum() / 2:  # the labelled units may spread otherwise
        known = np.maximum(total - e @ e / len(e), known / 4)
    else:
        known[:] = centred(y[study.surveyed, None], study.arm[study.surveyed].astype(int)).var()
    known = np.minimum(known, total)

    shared = shared_variance(implied, cluster, 2 * fit.folds)
    neighbours = study.given_cluster[labelled]
    # Only labelled units in one cluster can show whether they share their outcome or their look.
    split = len(neighbours) - count_clusters(neighbours) >= _NEIGHBOURS
    of_signal = shared * (1 - known.sum() / total.sum())
    if split:
        of_signal = min(shared_variance(e, neighbours, fit.folds), shared)
    of_signal = max(of_signal, shared - known.min())
    about = y[labelled] - y[labelled].mean()
    slope_rows = (about * e / (about @ about))[:, None]
    sizes = np.bincount(cluster)[np.unique(cluster)]
    return {
        "outcome": known,
        "signal": total - known,
        "shared_outcome": shared - of_signal,
        "shared_signal": of_signal,
        "link": len(e) * Clustered(neighbours, corrected=True).covariance(slope_rows).item(),
        "unevenness": float((sizes**2).mean() / sizes.mean() ** 2),
        "guessed_split": bool(shared > 0 and not split),
        "learned": fit.folds > 1,
        "units": int(inside.sum()),
        "clusters": None if study.roles.cluster is None else count_clusters(cluster),
        "labels": len(e),
        "treated": float(arm.mean()),
    }


def shared_variance(residuals: Floats, cluster: Ints, means: int) -> float:
    """The part of their variance that a cluster has in common, by the analysis of variance, where
    this many `means` have been taken out."""
    n, count = len(residuals), count_clusters(cluster)
    if not means < count < n:
        return 0.0
    sizes, sums = np.bincount(cluster), np.bincount(cluster, residuals)
    between = float((sums**2 / sizes.clip(1)).sum())
    within = (residuals @ residuals - between) / (n - count)
    size = (n - sizes @ sizes / n) / (count - 1)
    return max(float((between / (count - means) - within) / size), 0.0)
