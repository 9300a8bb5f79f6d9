"""Ratios, lifts and adjusted metrics, from each arm's means and covariances.

Each is a function of an arm's means, with Jacobian J, so its covariance matrix is J S J' (the delta
method; Deng, Knoblich and Lu, 2018).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from surrokit.core.matrices import cluster_sums
from surrokit.core.runtime.cautions import Caution, caution, threshold
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.types import Floats, Ints, Mask
from surrokit.experiments.arms import Arms


def with_ratio(arms: Arms, name: str, numerator: int, denominator: int) -> Arms:
    """Add the ratio of two metrics' means as a further metric."""
    bottom = arms.means[:, denominator]
    ratio, width = arms.means[:, numerator] / bottom, len(arms.metrics)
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
    level = arms.means[base]
    ratio = arms.means / level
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
    overall = cluster_sums(arms.means * count, experiment) / cluster_sums(count, experiment)
    gaps = arms.means - overall[experiment]
    of_arms = arms.covariances * (count - 1)[..., None] + _outer(gaps) * count[..., None]
    products = cluster_sums(of_arms.reshape(len(arms), -1), experiment).reshape(-1, width, width)
    slopes = np.zeros(products.shape)
    for metric, before in covariates.items():
        among = products[:, before[:, None], before]
        spread = np.sqrt(np.einsum("eii->ei", among))
        spread[spread == 0] = 1
        inverse = np.linalg.pinv(among / _outer(spread), 1e-10, hermitian=True) / _outer(spread)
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


def check_divisors(arms: Arms, rows: Mask, columns: Ints, mend: str) -> Iterator[Caution]:
    """Check that these arms' means of these metrics are safe to divide by."""
    means, names = arms.means[:, columns], np.array(arms.metrics, object)[columns]
    errors = np.sqrt(arms.variances[:, columns] / arms.count[:, None])
    bar = threshold("noisy-divisor")
    low, unsteady = (rows[:, None] & (means <= bar[key] * errors) for key in ("refused", "warned"))
    if low.any():
        raise DataError(
            f"Cannot divide by the mean of {listing(names[low.any(axis=0)])}: it is not clearly "
            f"above zero in (experiment, arm) {arms.names(low.sum(axis=1) > 0)}. {mend}"
        )
    if unsteady.any():
        where = arms.names(unsteady.sum(axis=1) > 0)
        yield caution("noisy-divisor", metrics=listing(names[unsteady.any(axis=0)]), arms=where)


def moved_covariates(z: Floats, tests: int) -> Mask:
    """The covariates that the treatments moved. `z` has the comparisons' z statistics."""
    bar, spread = threshold("covariate-moved"), (np.nan_to_num(z) ** 2).mean(axis=0)
    unlikely = chdtrc(tests, tests * spread) < bar["chance"] / len(spread)
    return (spread > bar["mean_square"]) & unlikely
