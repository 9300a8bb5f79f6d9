"""What a pilot says about the variance of each design for a future trial. It is not in the paper.

Write Y* = Y + e for the outcome that a unit's H implies, so that its variance is V / M^2. A trial
has n units in G clusters, and L labels. Four parts make up every design:

    trial     the contrast of Y, if every unit were surveyed
    signal    the contrast of e
    link      the error in M, which grows with the effect
    sampling  the cost of surveying only L of the n, per unit of variance in what is surveyed
"""

from typing import Any, NamedTuple

import numpy as np

from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.influence import FoldRegression
from surrokit.core.matrices import count_clusters, demean
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote.estimation import Fit

# This many labelled units must share a cluster with an earlier one.
_NEIGHBOURS = 30


class Pilot(NamedTuple):
    """What a pilot shows, and its own sizes. Variances are of one unit, by arm where there are two;
    `shared` ones are the parts that a cluster has in common."""

    outcome: Floats
    signal: Floats
    shared_outcome: float
    shared_signal: float
    link: float  # L times the link's variance at an effect of 1
    unevenness: float  # 1 + the squared coefficient of variation of the clusters' sizes
    guessed_split: bool  # whether it had to guess which of the two a cluster shares
    learned: bool
    units: int
    clusters: int | None
    labels: int
    treated: float
    has_baseline: bool = False


class Trial(NamedTuple):
    """A future trial. Its sizes are arrays that broadcast; without clusters, each unit is one."""

    pilot: Pilot
    treated: float
    effect: Floats | float
    units: Floats = np.zeros(1)
    clusters: Floats = np.zeros(1)
    labels: Floats = np.zeros(1)

    @property
    def is_relevant(self) -> Mask:
        """Whether M's expected first-stage F, with cross-fitting's doubled variance, reaches 10."""
        return self.labels >= 20 * self.pilot.link

    def over_arms(self, variances: Floats) -> float:
        return float(variances[0] / (1 - self.treated) + variances[1] / self.treated)

    def contrast(self, variances: Floats, shared: float) -> Floats:
        clusters = np.minimum(self.clusters / self.pilot.unevenness, self.units)
        clusters = np.where(self.clusters < self.units, clusters, self.units)
        common = np.minimum(shared, variances)
        return self.over_arms(variances - common) / self.units + self.over_arms(common) / clusters


class Survey(NamedTuple):
    """A way to get the labels and use them."""

    images: bool
    inside: bool  # whether the labels are a random sample of the experiment

    def std_error(self, t: Trial) -> Floats:
        """The standard error. It is infinite where too few labels would leave a remote estimate
        unreliable, and NaN where there are more labels than units to survey.

        For a binary outcome and no clusters, the remote estimate's variance is
        [V_t / n_t + V_c / n_c + effect^2 (V_1 / r_1 + V_0 / r_0)] / M^2.
        """
        m = t.pilot
        trial = t.contrast(m.outcome, m.shared_outcome)
        remote = t.contrast(m.signal, m.shared_signal) + m.link * t.effect**2 / t.labels
        if not self.inside:
            return np.where(t.is_relevant, np.sqrt(trial + remote), np.inf)
        surveyed = m.outcome * m.signal / (m.outcome + m.signal) if self.images else m.outcome
        sampling = t.over_arms(surveyed) * (1 / t.labels - 1 / t.units).clip(0)
        if self.images:  # the two estimates' own errors are all but independent, so precisions add
            remote = np.where(t.is_relevant, remote, 1e300)
            sampling = sampling * (remote / (sampling + remote).clip(1e-300))
        return np.where(t.labels <= t.units, np.sqrt(trial + sampling), np.nan)


SURVEYS = {
    "pooled": Survey(images=True, inside=True),
    "remote": Survey(images=True, inside=False),
    "survey alone": Survey(images=False, inside=True),
}


def pilot_moments(fit: Fit) -> dict[str, Any]:
    """The fields of `Pilot` for the first term, as a dict that a file can hold."""
    study, repeat = fit.study, fit.repeats[0]
    if study.roles.estimand != "ate" or study.roles.direct_effects:
        raise DataError(
            "A plan is for remote_effect without direct_effects. Fit the pilot with "
            "sk.remote_effect, and leave direct_effects out."
        )
    if len(study.arms) > 2 or (study.outcomes[0].weights is not None and study.roles.surveyed):
        raise DataError(
            "A plan is for two arms, and labels that have equal chances. Fit the pilot on the "
            "control and one other arm, without a column as surveyed."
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
    implied = demean((h @ to_outcome)[inside, None], 2 * repeat.fold[inside] + arm)[:, 0]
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
    elif study.is_surveyed.sum() < labelled.sum() / 2:  # the labelled units may spread otherwise
        known = np.maximum(total - e @ e / len(e), known / 4)
    else:
        surveyed = study.is_surveyed
        known[:] = demean(y[surveyed, None], study.arm[surveyed].astype(int)).var()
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
        "clusters": count_clusters(cluster) if study.is_clustered else None,
        "labels": len(e),
        "treated": float(arm.mean()),
        "has_baseline": study.baseline is not None,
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
