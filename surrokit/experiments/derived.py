"""Ratios, lifts and adjusted metrics, from each arm's means and covariances.

Each is a function of an arm's means, with Jacobian J, so its covariance matrix is J S J' (the delta
method; Deng, Knoblich and Lu, 2018).
"""

from dataclasses import replace

import numpy as np

from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Ints, Mask
from surrokit.experiments.arms import Arms
from surrokit.experiments.scatter_equations import scaled_inverse, sums_by


def with_ratio(arms: Arms, name: str, numerator: int, denominator: int) -> Arms:
    """Add the ratio of two metrics' means as a further metric."""
    mend, width = "Leave those experiments out.", len(arms.metrics)
    (bottom,) = _divisors(arms, np.arange(len(arms)), np.array([denominator]), mend).T
    ratio = arms.means[:, numerator] / arms.means[:, denominator]
    jacobian = np.tile(np.eye(width + 1, width), (len(arms), 1, 1))
    jacobian[:, -1, numerator], jacobian[:, -1, denominator] = 1 / bottom, -ratio / bottom
    means, spread = np.column_stack([arms.means, ratio]), _delta_method(jacobian, arms.covariances)
    return replace(arms, metrics=[*arms.metrics, name], means=means, covariances=spread)


def as_lifts(arms: Arms, control: Mask) -> Arms:
    """Each arm's means over its control's, less 1.

    The control's error enters a lift times 1 + lift. Arms share the least such multiple, and each
    bears the rest of its own, so that the covariance matrix of every comparison is exact.
    """
    base = np.flatnonzero(control)[arms.experiment]
    mend = "Leave that metric or those experiments out, with select."
    level = _divisors(arms, base, np.arange(len(arms.metrics)), mend)
    ratio = arms.means / arms.means[base]
    least = np.full((len(arms.experiments), len(arms.metrics)), np.nan)
    np.fmin.at(least, arms.experiment[~control], np.abs(ratio[~control]))
    scaled, shared = arms.covariances / _outer(level), _outer(least)[arms.experiment]
    rest = (_outer(ratio) - shared) * scaled[base] * (arms.count / arms.count[base])[:, None, None]
    covariances = np.where(control[:, None, None], shared * scaled, scaled + rest)
    return replace(arms, means=ratio - 1, covariances=np.nan_to_num(covariances), relative=True)


def with_adjustment(arms: Arms, covariates: dict[int, Ints]) -> Arms:
    """Each of these metrics less its regression on its covariates, among all the units of the
    experiment (CUPED; Deng, Xu, Kohavi and Walker, 2013)."""
    experiment, count, width = arms.experiment, arms.count[:, None], len(arms.metrics)
    overall = sums_by(arms.means * count, experiment) / sums_by(count, experiment)
    gaps = arms.means - overall[experiment]
    of_arms = arms.covariances * (count - 1)[..., None] + _outer(gaps) * count[..., None]
    products = sums_by(of_arms, experiment)
    slopes = np.zeros(products.shape)
    for metric, before in covariates.items():
        inverse = scaled_inverse(products[:, before[:, None], before])
        slopes[:, metric, before] = np.einsum("eij,ej->ei", inverse, products[:, metric, before])
    means = arms.means - np.einsum("aij,aj->ai", slopes[experiment], gaps)
    jacobian = np.eye(width) - slopes[experiment]
    return replace(arms, means=means, covariances=_delta_method(jacobian, arms.covariances))


def _outer(rows: Floats) -> Floats:
    return rows[:, :, None] * rows[:, None, :]


def _delta_method(jacobian: Floats, covariances: Floats) -> Floats:
    result, diagonal = jacobian @ covariances @ jacobian.swapaxes(1, 2), range(jacobian.shape[1])
    result[:, diagonal, diagonal] = result[:, diagonal, diagonal].clip(0)  # against rounding
    return result


def _divisors(arms: Arms, rows: Ints, columns: Ints, mend: str) -> Floats:
    """These arms' means of these metrics, as errors are to be divided by them. The delta method
    overstates the noise if a mean is within ten standard errors of zero, so that is undone."""
    means, errors = arms.means[rows][:, columns], arms.variances[rows][:, columns]
    errors = np.sqrt(errors / arms.count[rows, None])
    if (low := means <= 3 * errors).any():
        names = listing(arms.metrics[j] for j in columns[low.any(axis=0)])
        raise DataError(
            f"Cannot divide by the mean of {names}: it is not clearly above zero in "
            f"(experiment, arm) {arms.names(np.unique(rows[low.any(axis=1)]))}. {mend}"
        )
    return means * np.sqrt(1 + 2 * ((errors / means) ** 2 - 0.01).clip(0))
