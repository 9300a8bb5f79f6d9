"""The one final step: from how H differs between arms to how the outcome does.

Among labelled units E[H | Y] = c + M B(Y), and stability carries that line into the experiment.
So an arm's mean of B is M^-1 (its mean of H - c). With covariates, all three are series in them.
"""

from dataclasses import dataclass

import numpy as np

from surrokit.core.errors import DataError
from surrokit.core.influence import Statistic
from surrokit.core.regression import FoldRegression, Sampling, inverse, row_products
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote.outcome import Outcome
from surrokit.remote.study import Study

# The untreated arm's statistic, then the treated arm's.
Arms = tuple[Statistic, Statistic]


@dataclass(frozen=True, eq=False)
class Population:
    """The units of one stratum that an effect is averaged over, and their series.

    Without covariates they are all alike, and one point stands for them.
    """

    rows: Mask
    levels: Floats
    slopes: Floats
    shares: Floats  # (draws, points)

    @classmethod
    def of(cls, study: Study, stratum: Mask, sampling: Sampling) -> "Population":
        rows = study.population & stratum
        if study.levels.shape[1] == 1:
            return cls(rows, np.ones((1, 1)), np.ones((1, 1)), np.ones((1, 1)))
        return cls(rows, study.levels[rows], study.slopes[rows], sampling.shares(rows))

    def mean(self, at_points: Floats, rows: Floats) -> Statistic:
        """The average, with the noise of having drawn these units added to `rows`."""
        mean = (self.shares[:, :, None] * at_points).sum(axis=1)
        if len(self.levels) > 1:
            rows[self.rows] += (at_points[0] - mean[0]) / len(self.levels)
        return Statistic(mean, rows)


class Link:
    """The regression of H on (1, B) among some labelled units: c(x) and M(x) at each point."""

    def __init__(
        self,
        h: Floats,
        outcome: Outcome,
        rows: Mask,
        study: Study,
        population: Population,
        sampling: Sampling,
        shares: Floats | None,
    ) -> None:
        levels = study.levels[:, : study.link_terms]
        self.levels = population.levels[:, : study.link_terms]
        design = np.hstack([levels, row_products(outcome.basis, study.slopes)])
        self.fit = _regress(design, h, rows, sampling, outcome.group, "labelled units", shares)
        self.population, self._h, self._basis = population, h[rows], outcome.basis[rows]
        first, width = levels.shape[1], h.shape[1]
        slopes = self.fit.coefficients[:, first:].reshape(-1, width, study.slopes.shape[1], width)
        self.intercept = self.levels @ self.fit.coefficients[:, :first]
        self.slope = np.einsum("is,dbsh->dihb", population.slopes, slopes)

    def strength(self) -> Statistic:
        """M itself if it is a number. Otherwise the smallest canonical correlation of H and B,
        which is zero just when M is singular; it takes the sign of M's determinant."""
        mean = self.slope[0].mean(axis=0)
        of_h, of_b = np.ones((2, 1))
        if len(mean) > 1:
            whiten, colour = _power(self._h, -0.5), _power(self._basis, 0.5)
            left, _, right = np.linalg.svd(whiten @ mean @ colour)
            of_h, of_b = whiten @ left[:, -1] * np.sign(np.linalg.det(mean)), colour @ right[-1]
        on_slopes = np.kron(of_b, self.population.slopes.mean(axis=0))
        gradient = np.outer(np.r_[np.zeros(self.levels.shape[1]), on_slopes], of_h)
        values = np.tensordot(self.fit.coefficients, gradient, axes=2)
        return Statistic(values[:, None], self.fit.influence(gradient[None]))

    def faded(self) -> bool:
        """Whether M(x) nearly vanishes, or changes sign, for some units' covariates."""
        size = np.linalg.det(self.slope[0])
        return bool(
            (size * np.sign(size.mean())).min() < 0.1 ** len(self.slope[0, 0]) * abs(size.mean())
        )


def fold_shares(study: Study, rows: Mask, sampling: Sampling) -> list[Floats | None]:
    """One entry if the folds count equally, or else each arm's shares of the folds.

    Unequal clusters make unequal folds. Counting those equally would weigh a unit by its
    fold, and miss the average effect wherever effects vary with a cluster's size. An arm's shares
    weigh its link too, so that each fold's own level of H still cancels.
    """
    arms = [rows & (study.arm == value) for value in (0, 1)]
    if not sampling.fold.any() or not study.has_unequal_clusters:
        return [None]
    return [np.bincount(sampling.fold[arm]) / arm.sum() for arm in arms]


def arm_means(
    values: Floats,
    rows: Mask,
    study: Study,
    population: Population,
    sampling: Sampling,
    links: tuple[Link, Link] | None = None,
) -> Arms:
    """Each arm's mean of B, where `values` is H. Without `links`, its mean of `values` itself."""
    arm = (study.arm == 1).astype(int)
    design = row_products(np.column_stack([np.ones(len(arm)), arm]), study.levels)
    shares = fold_shares(study, rows, sampling)
    fits = [
        _regress(design, values, rows, sampling, arm, "experimental units", own) for own in shares
    ]

    def one(which: int) -> Statistic:
        fit = fits[which % len(fits)]
        at = np.hstack([population.levels, which * population.levels])
        means, width = at @ fit.coefficients, values.shape[1]
        if links is None:
            gradient = np.einsum("p,th->tph", at.mean(axis=0), np.eye(width))
            return population.mean(means, fit.influence(gradient))
        link = links[which]
        undo = inverse(link.slope)
        mu = np.einsum("dibh,dih->dib", undo, means - link.intercept)
        line = np.hstack([link.levels, row_products(mu[0], population.slopes)])
        influence = fit.influence(np.einsum("ip,ibh->bph", at, undo[0]) / len(at))
        influence -= link.fit.influence(np.einsum("ip,ibh->bph", line, undo[0]) / len(at))
        return population.mean(mu, influence)

    return one(0), one(1)


def _regress(
    design: Floats,
    targets: Floats,
    rows: Mask,
    sampling: Sampling,
    groups: Ints,
    who: str,
    shares: Floats | None,
) -> FoldRegression:
    fit = FoldRegression(design, targets, rows, sampling, groups, shares)
    if np.isnan(fit.coefficients[0]).any():
        raise DataError(
            f"Some fold has too few {who}, or too little variation among them, to fit "
            f"{design.shape[1]} terms. Use fewer folds, covariates or classes, and pass discrete "
            "covariates as strata."
        )
    return fit


def _power(values: Floats, exponent: float) -> Floats:
    """Cov(values) to a power, on the directions in which the values vary."""
    spectrum, axes = np.linalg.eigh(np.cov(values, rowvar=False))
    kept = spectrum > 1e-24 + 1e-14 * spectrum[-1]
    return axes[:, kept] * spectrum[kept] ** exponent @ axes[:, kept].T
