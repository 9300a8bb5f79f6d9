"""Predicting each past experiment from all the others."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from surrokit.core.estimate import Estimate, critical_value, estimate_fields, new_estimate
from surrokit.core.influence import cluster_sums, covariance
from surrokit.core.types import Floats
from surrokit.experiments import kclass
from surrokit.experiments.experiments import arm_index
from surrokit.experiments.roots import smallest_root
from surrokit.experiments.system import System


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest(Estimate):
    """For each method, the mean squared error of its weights on held-out *true* effects.

    The held-out experiment's own noise is subtracted. Left in, it would favour the naive weights,
    which predict that noise well. `coverage` is the share of the observed effects that lie within
    the fitted method's 95% range.
    """

    coverage: float
    _predictions: pd.DataFrame

    @property
    def predictions(self) -> pd.DataFrame:
        """By experiment and arm: observed, predicted, and the range (low, high) for the
        observed."""
        return self._predictions.copy()

    def _remarks(self) -> list[str]:
        return [
            "Lower is better; an error near zero can come out negative. "
            f"{self.coverage:.0%} of the observed effects lie within their predicted 95% range."
        ]


def held_out_slopes(system: System, method: str, stabilize: bool, metric: Floats | None) -> Floats:
    """The weights without each experiment in turn, by taking its terms out of the sums."""
    arms, width = system.arms, len(system.columns)
    own = arms.with_metrics(system.columns).covariances.reshape(len(arms), -1)

    def without(terms: Floats, cluster: np.ndarray) -> Floats:
        sums = cluster_sums(terms.reshape(len(terms), -1), cluster)
        return sums.sum(axis=0) - sums

    z, w = system.points, system.weights[:, None]
    left = without(w, system.cluster)
    mean = without(w * z, system.cluster) / left
    total = without((w * z)[:, :, None] * z[:, None, :], system.cluster) / left
    total = total.reshape(-1, width, width) - mean[:, :, None] * mean[:, None, :]

    used = np.bincount(system.point_arms.ravel(), np.repeat(system.weights, 2), len(arms))[:, None]
    shares = kclass.for_method(system, method).shares

    def noise_sum(terms: Floats) -> Floats:
        each = terms / arms.count[:, None]
        return (
            without(used * each, arms.experiment) - without(used**2 * each, arms.experiment) / left
        ) / left

    if shares is None:
        noise = noise_sum(own)
    else:
        pooled = without(shares[:, None] * own, arms.experiment) / without(shares, arms.experiment)
        noise = noise_sum(np.ones((len(arms), 1))) * pooled
    noise = noise.reshape(total.shape)
    if method == "tls" and metric is not None:
        return kclass.solve(
            total - noise - smallest_root(total - noise, metric)[0][:, None, None] * metric
        )
    freedom = system.freedom - np.bincount(system.cluster)
    return kclass.solve(
        total - kclass.choose_k(total, noise, method, stabilize, freedom)[:, None, None] * noise
    )


def backtest(
    system: System, slopes: dict[str, Floats], fit: Estimate, method: str, direct_variance: float
) -> Backtest:
    """`slopes` has each method's `held_out_slopes`."""
    effects, noise = system.points + system.centre, system.point_noise()
    errors, ranges = [], {}
    for name, beta in slopes.items():
        g = np.column_stack([np.ones(len(beta)), -beta])[system.cluster]
        missed, expected = (g * effects).sum(axis=1), np.einsum("ki,kij,kj->k", g, noise, g)
        errors.append(missed**2 - expected)
        ranges[name] = missed, expected
    table, count = np.column_stack(errors), system.clusters
    means = system.weights @ table
    vcov = (
        covariance((table - means) * system.weights[:, None], system.cluster) * count / (count - 1)
    )

    missed, expected = ranges[method]
    of_weights = ((effects[:, 1:] @ fit.vcov().to_numpy()) * effects[:, 1:]).sum(axis=1)
    reach = critical_value(0.95, count - 1) * np.sqrt(expected + of_weights + direct_variance)
    predicted = effects[:, 0] - missed
    columns = {
        "observed": effects[:, 0],
        "predicted": predicted,
        "low": predicted - reach,
        "high": predicted + reach,
    }
    title = "Backtest: squared error on each experiment's true effect, fitted without it"
    return Backtest(
        **estimate_fields(
            new_estimate(slopes, means, vcov, count - 1, title, fit.sample, fit.notes)
        ),
        coverage=float(np.mean(np.abs(missed) <= reach)),
        _predictions=pd.DataFrame(columns, arm_index(system.arms, system.point_arms[:, 0])),
    )
