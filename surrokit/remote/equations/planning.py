"""The variance of each design for a future trial, from a pilot's moments. This is not in the paper.

Write Y^ = Y + e for the outcome that a unit's H implies, so that its variance is V / M^2. A trial
has n units in G clusters, and L labels. Four parts make up every design:

    trial     the contrast of Y, if every unit were surveyed
    signal    the contrast of e
    link      the error in M, which grows with the effect
    sampling  the cost of surveying only L of the n, per unit of variance in what is surveyed
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from surrokit.core.groups import count_clusters
from surrokit.core.types import Floats, Ints, Mask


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
    """Arrays that broadcast. Without clusters, there are as many as units."""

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


def remote(m: Moments, t: Trial) -> Floats:
    """For a binary outcome and no clusters this is
    [V_t / n_t + V_c / n_c + effect^2 (V_1 / r_1 + V_0 / r_0)] / M^2."""
    return _trial(m, t) + _remote_error(m, t)


def pooled(m: Moments, t: Trial) -> Floats:
    """Beyond the trial's own error, the remote and the prediction-powered estimates' errors are
    all but independent, so their precisions add."""
    powered = _sampling(m.outcome * m.signal / (m.outcome + m.signal), t)
    other = np.where(is_relevant(m, t), _remote_error(m, t), 1e300)
    return _trial(m, t) + powered * (other / (powered + other).clip(1e-300))


def survey_alone(m: Moments, t: Trial) -> Floats:
    return _trial(m, t) + _sampling(m.outcome, t)


def is_relevant(m: Moments, t: Trial) -> Mask:
    """Whether M's expected first-stage F, with cross-fitting's doubled variance, reaches 10."""
    return t.labels >= 20 * m.link


@dataclass(frozen=True)
class Survey:
    variance: Callable[[Moments, Trial], Floats]
    images: bool = True
    inside: bool = True  # whether the labels are a random sample of the experiment


SURVEYS = {
    "pooled": Survey(pooled),
    "remote": Survey(remote, inside=False),
    "survey alone": Survey(survey_alone, images=False),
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
