"""The covariance of true effects across experiments (Bibaut, Chou, Ejdemyr and Kallus)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy.special import betaincc

from surrokit.core.checks import check_count
from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.estimate import Estimate
from surrokit.core.inference.record import Findings, Inference, critical_value
from surrokit.core.inference.robust import RobustSet
from surrokit.core.runtime.cautions import Caution, caution, collect, issue, threshold
from surrokit.core.runtime.errors import DataError, apply_changes, listing, one_of, tally
from surrokit.core.runtime.limits import check_limit
from surrokit.core.types import Floats, Ints, Labels, Mask
from surrokit.experiments.kclass_equations import K_CLASS, choose_k, regress
from surrokit.experiments.noise import Correlation, Matrix
from surrokit.experiments.reml_equations import WeightedScatter
from surrokit.experiments.scatter import (
    BOUNDARY,
    NamedScatter,
    Weights,
    check_scatter,
    choose_comparisons,
    comparisons,
)
from surrokit.experiments.scatter_equations import nearest_valid, shrink, skewed_sets
from surrokit.experiments.summaries import Experiments, as_experiments, moment_name

Method: TypeAlias = Literal["auto", "jackknife", "total", "naive", "reml"]

# From this many effective degrees of freedom on, a variance's t interval covers 93% or more.
_SYMMETRIC = 150


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EffectCovariance(Estimate):
    """The covariance of true effects across experiments, as `sk.effect_covariance` gives it.

    It is an `Estimate` with the terms "var[a]" and "cov[a, b]" for metrics a and b. If the
    experiments have variances alone, only the variances can be estimated, and asking for a matrix
    raises a `DataError`.

    Attributes
    ----------
    method : str
        The method that removed the noise.
    experiments : Experiments or None
        The experiments that it was fitted on. It is None for the covariance of a bridge's cells.
    """

    method: str
    # None for a bridge's cells, whose covariances are always measured.
    experiments: Experiments | None
    _scatter: NamedScatter

    @property
    def matrix(self) -> pd.DataFrame:
        """The covariance matrix of true effects. Unless the method is "reml", it may be
        indefinite."""
        return self._frame(self._true_matrix, "The covariance matrix")

    @property
    def naive(self) -> pd.DataFrame:
        """The covariance matrix of the estimated effects, which includes their noise."""
        names = self._scatter.names
        return pd.DataFrame(self._scatter.naive_covariance, names, names, copy=True)

    @property
    def noise(self) -> pd.DataFrame:
        """The part of `naive` that is noise."""
        return self._frame(self._scatter.noise, "The noise matrix")

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlation matrix of true effects.

        It comes from the nearest positive semidefinite matrix, and is NaN for a metric that shows
        no true effects.
        """
        valid, positive = self._nearest_valid(), self._true_matrix.diagonal() > 0
        if isinstance(self._scatter, WeightedScatter):  # its zeros are zero only to rounding
            positive = valid.diagonal() > 1e-9 * self._scatter.noise.diagonal()
        spread = np.sqrt(np.where(positive, valid.diagonal(), np.nan))
        return self._frame((valid / np.outer(spread, spread)).clip(-1, 1), "The correlation")

    @property
    def noise_share(self) -> pd.Series:
        """The share of each metric's variance across experiments that is noise."""
        with np.errstate(divide="ignore", invalid="ignore"):
            share = self._scatter.noise.diagonal() / self._scatter.naive_covariance.diagonal()
        return pd.Series(share, self._scatter.names, name="noise_share")

    @property
    def effects(self) -> pd.DataFrame:
        """The estimated effects that the matrices describe, with a row for each treated arm.

        For a bridge they are the cells' means, minus the mean of their experiment.
        """
        return self._by_point(self._scatter.points)

    def shrunken(self) -> pd.DataFrame:
        """Empirical Bayes estimates of each experiment's true effects.

        Each is shrunk towards the mean of all experiments, and the more so the noisier it is. With
        variances alone, each metric is shrunk by itself. With "reml", a missing metric is predicted
        from the others.

        Returns
        -------
        pandas.DataFrame
            A row for each treated arm, and a column for each metric.
        """
        scatter = self._scatter
        prior, noise = self._nearest_valid(), scatter.point_noise()
        if not self.complete:
            prior = np.diag(self._true_matrix.diagonal().clip(0))
            noise = noise * np.eye(len(prior))
        return self._by_point(shrink(scatter.points, prior, noise))

    def refit(self, *, leave_out: Labels = (), **changes: object) -> "EffectCovariance":
        """Estimate the covariance again with other settings, or without some experiments.

        Parameters
        ----------
        leave_out : label or list of labels
            The experiments to leave out.
        **changes
            New values of `method`, `weights`, `noise_correlation` or `noise`.

        Returns
        -------
        EffectCovariance
            The new fit. This one is unchanged.
        """
        if self.experiments is None:
            raise DataError("This is a bridge's covariance. Refit the bridge instead.")
        shares = self._scatter.weights
        by_size = self.method != "reml" and np.ptp(shares) > 1e-9 * shares.max()
        weights = "size" if by_size and changes.get("method") != "reml" else None
        method = "auto" if self.method == "reml" and "weights" in changes else self.method
        settings: dict[str, object] = {"method": method, "weights": weights}
        settings |= dict.fromkeys(["noise_correlation", "noise"])
        kept = self.experiments._leave_out(leave_out).select(metrics=self._scatter.names)
        return effect_covariance(kept, **apply_changes(settings, changes))

    @property
    def complete(self) -> bool:
        """Whether the noise is known for every pair of metrics, so that the matrices exist."""
        return self.experiments is None or self.experiments._knows_noise(self._scatter.columns)

    @property
    def _true_matrix(self) -> Floats:
        return self._scatter.true_covariance(float(self.method != "naive"))

    def _nearest_valid(self) -> Floats:
        return nearest_valid(self._true_matrix, self._scatter.naive_covariance)

    def _frame(self, matrix: Floats, what: str) -> pd.DataFrame:
        if self.experiments is not None and (self.method != "naive" or "noise" in what):
            self.experiments._require_known(self._scatter.columns, what)
        return pd.DataFrame(matrix, self._scatter.names, self._scatter.names, copy=True)

    def _by_point(self, centred: Floats) -> pd.DataFrame:
        scatter = self._scatter
        values = centred + (0 if self.experiments is None else scatter.centre)
        return pd.DataFrame(values, scatter.arms.index(scatter.point_arms[:, 0]), scatter.names)

    def _remarks(self) -> list[str]:
        shares = ", ".join(f"{name} {share:.0%}" for name, share in self.noise_share.items())
        return [
            "Sampling noise makes up this share of the variance of the estimated effects: "
            f"{shares}."
        ]


def effect_covariance(
    experiments: Experiments,
    *,
    method: Method = "auto",
    weights: Weights | None = None,
    noise_correlation: Correlation | None = None,
    noise: Matrix | None = None,
) -> EffectCovariance:
    """How the true effects on several metrics vary together across experiments.

    Estimated effects vary more than true ones, because they include sampling noise, and that noise
    is correlated across metrics. This subtracts the noise.

    Parameters
    ----------
    experiments : Experiments
        Three or more past tests.
    method : str
        "auto" is "reml" if tests differ in size or lack some metrics, and otherwise "jackknife".
        "jackknife" subtracts each arm's own noise, "total" subtracts one pooled matrix, and "naive"
        subtracts nothing. "reml" (restricted maximum likelihood) weights tests by their precision,
        and also uses those that lack some metrics.
    weights : str, optional
        For methods other than "reml": "equal" counts every treated arm alike, as they do by
        default, and "size" counts larger ones more.
    noise_correlation : number, matrix or dict, optional
        The correlation of the metrics across units to assume, as in
        `Experiments.with_noise_correlation`.
    noise : matrix, optional
        The covariance matrix of the metrics across units, to use in place of the arms' own.

    Returns
    -------
    EffectCovariance
        With the terms "var[a]" and "cov[a, b]", and the same as a `matrix` and a `correlation`.

    References
    ----------
    Bibaut, Chou, Ejdemyr and Kallus (2024), "Learning the Covariance of Treatment Effects Across
    Many Weak Experiments", https://arxiv.org/abs/2402.17637, section 4. See docs/proxy.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> tests = sk.datasets.ab_tests().experiments
    >>> sk.effect_covariance(tests).correlation.round(2)
             outcome    s1    s2
    outcome     1.00 -0.99  0.18
    s1         -0.99  1.00 -0.08
    s2          0.18 -0.08  1.00
    """
    one_of("method", method, get_args(Method))
    metrics = list(as_experiments(experiments).metrics)
    experiments = experiments._with_noise(metrics, noise, noise_correlation)
    if len(experiments) < 3:
        raise DataError(f"A covariance needs 3 experiments or more; got {len(experiments)}.")
    chosen, used, scatter = choose_comparisons(experiments, metrics, method, weights)
    if len(used) < 3:
        raise DataError(
            f"A covariance needs 3 experiments or more, but only {len(used)} have all the metrics. "
            "Use method='reml', which takes missing metrics, or select fewer."
        )
    used = used._check(check_count(scatter.clusters, "experiments"))
    return replace(scatter_covariance(scatter, chosen, used, used._notes), experiments=experiments)


def scatter_covariance(
    scatter: NamedScatter, method: str, experiments: Experiments | None, earlier: Iterable[Caution]
) -> EffectCovariance:
    """The covariance of a scatter's true points. A bridge's cells have no `experiments`."""
    variant, width = K_CLASS[method], len(scatter.columns)
    needed = 8 * (width**4 // 2 + 4 * len(scatter.arms) * width**2)
    check_limit("metrics", width, needed, "Choose fewer metrics.")
    k, used = float(variant.k or 0), scatter.pool_noise() if variant.pooled else scatter
    known = np.ones((width, width), dtype=bool)  # the pairs whose noise is known, or not needed
    if experiments is not None and k:
        known = experiments._known[np.ix_(scatter.columns, scatter.columns)]
    i, j = np.hstack([np.diag_indices(width), np.nonzero(np.triu(known, 1))])
    terms = [moment_name(scatter.names, *pair) for pair in zip(i, j, strict=True)]
    influence, learned = used.entry_influence(k, i, j), k * used.noise_errors[:, i, j]
    dependence = Clustered(np.arange(used.clusters))
    vcov, degrees = dependence.covariance(influence), dependence.degrees(influence)
    if isinstance(used, WeightedScatter):
        degrees = np.fmin(degrees, used.most_entry_degrees(i, j))
    record = Inference.of(used.true_covariance(k)[i, j], vcov + learned.T @ learned, degrees)
    with collect(earlier) as cautions:
        if experiments is not None and k:
            issue(experiments._check_assumed_noise(scatter.columns))
            checked = variant.pooled, bool(known.all()), lambda m: m[i, j], record.add(cautions)
            record = record.add(issue(check_scatter(scatter, *checked)))
        issue(_check_matrix(used, k, known))
        issue(_check_tails(used, influence[:, :width], terms[:width]))
    kind = f"true effects ({method})" if k else "estimated effects, noise included"
    return EffectCovariance(
        terms=tuple(terms),
        title=f"Covariance of {kind}",
        sample=tally(len(used.arms), "cell") if experiments is None else experiments._describe(),
        _inference=record.add([*cautions, *_check_skewness(record, used, k, i, j, influence)]),
        method=method,
        experiments=experiments,
        _scatter=used,
    )


def _check_matrix(scatter: NamedScatter, k: float, known: Mask) -> Iterator[Caution]:
    if not known.all():
        yield caution("variances-only")
    matrix = scatter.true_covariance(k) * (known.all() or np.eye(len(known)))
    scale = np.sqrt(scatter.naive_covariance.diagonal()).clip(1e-300)
    if np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] < -1e-9:
        yield caution("indefinite")


def _check_skewness(
    record: Inference, scatter: NamedScatter, k: float, i: Ints, j: Ints, influence: Floats
) -> Findings:
    """Give robust sets to the entries whose metrics have variances that are far from normal. The
    variances are the first terms."""
    total, usual = scatter.total.diagonal(), record.std_errors**2
    few = (2 * total**2 < _SYMMETRIC * usual[: len(total)]) | (scatter.clusters < _SYMMETRIC)
    by_reml, skewed = isinstance(scatter, WeightedScatter), few[i] | few[j]
    if few.any() or (isinstance(scatter, WeightedScatter) and scatter.at_boundary):
        critical = critical_value(0.95, record.degrees)
        centre, variance, slope = skewed_sets(scatter, k, i, j, influence, critical)
        why = ("skewness", "the skewness of an estimated variance") if few.any() else BOUNDARY
        centre = np.where(skewed | by_reml, centre, record.values)
        yield RobustSet.of(*why, centre, np.where(skewed, variance, usual), slope * skewed)


def _check_tails(scatter: NamedScatter, influence: Floats, terms: list[str]) -> Iterator[Caution]:
    """Look for one experiment that rules a variance, given each one's `influence` on them."""
    bar, squares = threshold("heavy-tails"), influence**2
    if len(influence) < bar["experiments"]:
        return
    expected = np.einsum("kii->ki", scatter.point_covariances()).clip(1e-300)
    z2, count = np.nan_to_num(scatter.points) ** 2 / expected, (~np.isnan(scatter.points)).sum(0)
    share = z2.max(axis=0) / z2.sum(axis=0).clip(1e-300) * count / (count - 1)
    chance = z2.size * betaincc(0.5, count / 2 - 1, share.clip(0, 1))  # Grubbs's test
    ruled = (squares.max(axis=0) > bar["share"] * squares.sum(axis=0)) & (chance < bar["chance"])
    if ruled.any():
        yield caution("heavy-tails", terms=listing(compress(terms, ruled)))


def pair_noise(covariance: EffectCovariance, pair: tuple[str, str]) -> tuple[Floats, Floats]:
    """Two metrics' noise matrix without pooling: that of the whole scatter, and each point's."""
    scatter = _pair_scatter(covariance, pair)
    return scatter.noise, scatter.point_noise()


def pair_line(
    covariance: EffectCovariance, pair: tuple[str, str], method: str
) -> tuple[Floats, float]:
    """The two metrics' mean point, and this method's slope of the second on the first alone."""
    scatter, variant = covariance._scatter, K_CLASS[method]
    if variant.weighted:
        order = [scatter.names.index(name) for name in pair[::-1]]
        both = np.ix_(order, order)
        k = choose_k(scatter.total[both], scatter.noise[both], variant, True, scatter.freedom)
        matrix = covariance._true_matrix + (1 - k) * scatter.noise
        return scatter.centre[order[::-1]], regress(matrix[both])[0]
    scatter = _pair_scatter(covariance, pair[::-1])
    t, n = scatter.total, (scatter.pool_noise() if variant.pooled else scatter).noise
    slope = regress(t - choose_k(t, n, variant, True, scatter.freedom) * n)[0]
    return (scatter.centre * (covariance.experiments is not None))[::-1], slope


def _pair_scatter(covariance: EffectCovariance, pair: tuple[str, str]) -> NamedScatter:
    scatter = covariance._scatter
    order = [scatter.names.index(name) for name in pair]
    columns, points = scatter.columns[order], scatter.points[:, order]
    if isinstance(scatter, WeightedScatter) and covariance.experiments is not None:
        return comparisons(covariance.experiments._select_comparisons([*pair]), columns)
    centre = scatter.centre[order]
    return replace(scatter, columns=columns, points=points, centre=centre, shares=None)
