"""The cross-fold risk of Bibaut, Kallus, Ejdemyr and Zhao (equation 3), with a penalty.

For a bridge h(S) = beta'S the risk is beta'(T - N)_SS beta / 2 - beta'(T - N)_SY. Its minimum is
their JIVE (equation 8), which is in `kclass_equations`. The penalty is on the bridge's
variance within cells, so it does not depend on how the features are scaled or mixed.
"""

from collections.abc import Iterable

import numpy as np

from surrokit.core.matrices import cluster_sums
from surrokit.core.types import Floats, Ints
from surrokit.experiments.kclass_equations import Slopes
from surrokit.experiments.scatter_equations import Scatter


def cross_fold_risk(betas: Floats, scatter: Scatter) -> Floats:
    """The risk of each row of weights."""
    moments = scatter.total - scatter.noise
    return (((betas @ moments[1:, 1:]) / 2 - moments[0, 1:]) * betas).sum(axis=1)


def eigenvalue_error(scatter: Scatter) -> float:
    """The standard error of an eigenvalue of the whitened T - N, where experiments move nothing."""
    return float(np.sqrt(2 / scatter.freedom))


def choose_penalty(
    scatter: Scatter, splits: Iterable[tuple[Scatter, Scatter]], whiten: Floats, least: float
) -> float:
    """The penalty with the least risk on the held-out half of each split. Penalties start at
    `least` times the eigenvalues' error."""
    penalties = least * eigenvalue_error(scatter) * np.logspace(0, 4.5, 19)
    risk = np.zeros(len(penalties))
    for training, held_out in splits:
        scale = scatter.loads.sum() / max(training.loads.sum(), 1e-300)
        path = _ridge_path(scale * (training.total - training.noise), whiten, penalties)[0]
        risk += held_out.arms.count.sum() * cross_fold_risk(path, held_out)
    return penalties[risk.argmin()]


def ridge_slopes(scatter: Scatter, whiten: Floats, penalty: float) -> Slopes:
    """The penalised weights, with the biases that the penalty may give them."""
    moments, error = scatter.total - scatter.noise, eigenvalue_error(scatter)
    (beta,), spectrum, axes = _ridge_path(moments, whiten, np.array([penalty]))
    g, inverse = np.array([1, *-beta]), axes / (spectrum + penalty) @ axes.T
    left = np.vstack([np.zeros(len(beta)), inverse])
    sampling = scatter.score_covariance(left, g, 1, left.T @ moments @ g)
    # Shrinking biases the weights. Allow for it as if each direction's true weight were as large
    # as those seen in the directions that the experiments do move, or as its own moment suggests.
    kept = spectrum / (spectrum + penalty)
    typical = beta @ scatter.noise[1:, 1:] @ beta / max((kept**2).sum(), 1e-12)
    suggested = moments[0, 1:] @ axes / np.maximum(spectrum, 2 * error)
    bias = np.maximum(typical, suggested**2) * (1 - kept) ** 2
    return Slopes(beta, sampling, 1.0, (axes * np.sqrt(bias)).T)


def whitener(noise: Floats) -> Floats:
    """A column for each direction in which there is noise, scaled to make its variance 1."""
    spread = np.sqrt(noise.diagonal())
    scale = np.where(spread > 0, spread, np.inf)
    spectrum, axes = np.linalg.eigh(noise / scale / scale[:, None])
    kept = spectrum > 1e-9
    return axes[:, kept] / np.sqrt(spectrum[kept]) / scale[:, None]


def _ridge_path(
    moments: Floats, whiten: Floats, penalties: Floats
) -> tuple[Floats, Floats, Floats]:
    """Weights for each penalty. Negative curvature is noise, and would leave no minimum."""
    spectrum, rotation = np.linalg.eigh(whiten.T @ moments[1:, 1:] @ whiten)
    spectrum, axes = spectrum.clip(0), whiten @ rotation
    return (moments[0, 1:] @ axes / (spectrum + penalties[:, None])) @ axes.T, spectrum, axes


def level_variance(scatter: Scatter, g: Floats) -> float:
    """The error in the bridge's level for a new cell, where g = (1, -beta). A new experiment has a
    baseline of its own, which is unknown and varies as the past ones do."""
    arms = scatter.arms
    variance = g @ scatter.unit_noise() @ g / arms.count.sum()
    sizes = np.bincount(arms.experiment, arms.count)
    if len(sizes) > 1:
        residuals = (arms.means[:, scatter.columns] - scatter.centre) @ g * arms.count
        baselines = np.bincount(arms.experiment, residuals) / sizes
        between = baselines.var(ddof=1) - variance * np.mean(sizes.sum() / sizes)
        variance += max(between, 0) * (1 + sizes @ sizes / sizes.sum() ** 2)
    return float(variance)


def remove_shocks(
    deviations: Floats, count: Floats, cell: Ints, together: Ints
) -> tuple[Floats, Floats]:
    """The folds' deviations from their cell's mean, less the shock that those `together` share;
    and for each cell the share of its noise that is still seen, since it is part of that shock."""
    sizes = np.bincount(together, count)
    shocks = cluster_sums(deviations * count[:, None], together) / sizes[:, None]
    seen = np.bincount(cell, 1 - count / sizes[together]) / np.bincount(cell)
    return deviations - shocks[together], seen
