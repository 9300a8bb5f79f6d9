"""`sk.effect_covariance`."""

import numpy as np

from surrokit.core.checks import note_few_clusters
from surrokit.core.inference.estimate import estimate_fields, new_estimate
from surrokit.core.runtime.arguments import one_of
from surrokit.core.runtime.errors import counted
from surrokit.core.runtime.notes import Notes
from surrokit.experiments.covariance.checks import note_heavy_tails, note_matrix
from surrokit.experiments.covariance.equations import effect_moments
from surrokit.experiments.covariance.result import EffectCovariance
from surrokit.experiments.covariance.sample import identified, read_experiments
from surrokit.experiments.moments.checks.cautions import note_assumed_noise, note_noise
from surrokit.experiments.moments.equations.kclass import K_CLASS
from surrokit.experiments.moments.sample import NamedScatter, comparisons_of
from surrokit.experiments.summaries.experiments import Experiments, moment_name
from surrokit.experiments.summaries.noise import Correlation, Matrix


def effect_covariance(
    experiments: Experiments,
    *,
    method: str = "jackknife",
    weights: str = "equal",
    noise_correlation: Correlation | None = None,
    noise: Matrix | None = None,
) -> EffectCovariance:
    """How the true effects on the metrics vary together across experiments."""
    method = one_of("method", method, ["jackknife", "total", "naive"])
    experiments = read_experiments(experiments, noise, noise_correlation)
    scatter = comparisons_of(experiments, np.arange(len(experiments.metrics)), weights)
    notes = Notes(experiments.notes)
    note_few_clusters(len(experiments), "experiments", notes)
    return scatter_covariance(scatter, method, experiments, notes)


def scatter_covariance(
    scatter: NamedScatter, method: str, experiments: Experiments | None, notes: Notes
) -> EffectCovariance:
    """Without `experiments`, the points are a bridge's cells."""
    variant = K_CLASS[method]
    k, used = float(not variant.biased), scatter.pooled() if variant.pooled else scatter
    known = identified(scatter, experiments, k)
    if experiments is not None and k:
        note_assumed_noise(experiments, scatter, notes)
        note_noise(scatter, variant.pooled, notes)
    pairs = sorted(np.argwhere(np.triu(known)).tolist(), key=lambda pair: pair[0] != pair[1])
    terms = [moment_name(scatter.names, i, j) for i, j in pairs]
    values, influence = effect_moments(used, k, pairs)
    note_matrix(used, k, known, notes)
    note_heavy_tails(influence, terms[: len(known)], notes)
    kind = f"true effects ({method})" if k else "estimated effects, noise included"
    sample = counted(len(scatter.arms), "cell") if experiments is None else experiments._describe()
    vcov, degrees = influence.T @ influence, len(influence) - 1
    estimate = new_estimate(terms, values, vcov, degrees, f"Covariance of {kind}", sample, notes)
    return EffectCovariance(
        **estimate_fields(estimate),
        method=method,
        experiments=experiments,
        _scatter=used,
        _fit=effect_covariance,
    )
