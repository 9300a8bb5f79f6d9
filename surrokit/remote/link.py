"""The link: how the representation H responds to the outcome, and the outcome that it implies.

Nothing here knows a design. Write Y* for the stand-in: the outcome that a unit's H implies through
the link. An arm's estimate is its mean of Y*. With bins or a polynomial, Y* averages Y among units
with one outcome only if the basis is rich enough (Rambachan, Singh and Viviano, appendix F). The
labelled units show how far off it is. What they cannot show is how an arm's outcomes are spread, so
several ways of moving their distribution are tried.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax
from scipy.stats import rankdata

from surrokit.core.inference.influence import Statistic
from surrokit.core.inference.regression import FoldRegression, Sampling
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote.outcome import Outcome
from surrokit.remote.paper_equations import Link, Population, labelled_link

# No arm is taken to lie further than this from the labelled units, in their standard deviations.
_FURTHEST = 3
TILTS = 3  # the number of scores that `tilts` gives


def fit_link(
    h: Floats,
    outcome: Outcome,
    rows: Mask,
    levels: Floats,
    slopes: Floats,
    population: Population,
    sampling: Sampling,
    shares: Floats | None,
) -> Link:
    """E(H | Y, x) among the labelled `rows`, with the folds counting by their `shares`."""
    b, y = outcome.basis, outcome.group
    link = labelled_link(h, b, y, rows, levels, slopes, population, sampling, shares)
    refuse_singular(link.regression, "labelled units")
    return link


def refuse_singular(regression: FoldRegression, who: str) -> None:
    if np.isnan(coefficients := regression.coefficients[0]).any():
        raise DataError(
            f"Some fold has too few {who}, or too little variation among them, to fit "
            f"{len(coefficients)} terms. Use fewer folds, covariates or classes, and pass discrete "
            "covariates as strata."
        )


def outcome_mean(basis: Statistic, outcome: Outcome, sampling: Sampling) -> Statistic:
    """The mean of the outcome's quantities, from that of its basis."""
    if outcome.kind != "bins":
        loadings = outcome.loadings()
        return (basis @ loadings[1:]).shifted(loadings[0])
    # A bin's value is its labelled mean, which has an error of its own.
    fit = FoldRegression(
        outcome.regressors, outcome.observed, outcome.labelled, sampling.unfolded(), outcome.group
    )
    total = fit.coefficient(0)
    for j in range(outcome.basis.shape[1]):
        total += basis[j] * fit.coefficient(j + 1)
    return total


def stand_in(h: Floats, b: Floats, loadings: Floats, fold: Ints) -> Floats:
    """Y* for the labelled units: (1, M^-1 (H - c)) times the quantities' `loadings` on (1, B)."""
    implied = np.zeros((len(h), loadings.shape[1]))
    for rows in (fold == v for v in np.unique(fold)):
        design = np.column_stack([np.ones(rows.sum()), b[rows]])
        c, *m = np.linalg.lstsq(design, h[rows])[0]
        implied[rows] = loadings[0] + (h[rows] - c) @ np.linalg.pinv(np.array(m)) @ loadings[1:]
    return implied


def tilts(y: Floats) -> list[Floats]:
    """Scores by which to move the distribution of `y`: through its middle, evenly, and through its
    tails. Each has variance 1."""
    ranks = rankdata(y) / (len(y) + 1)
    scores = ranks, ndtri(ranks), y.clip(*np.quantile(y, [0.005, 0.995]))
    return [(score - score.mean()) / (score.std() or 1) for score in scores]


def bias_at(estimate: float, implied: Floats, y: Floats, score: Floats) -> float:
    """The mean of Y* - Y, with the labelled units weighted by exp(eta score) so that their mean of
    Y* is the `estimate`."""
    etas = np.linspace(-_FURTHEST, _FURTHEST, 121)
    weights = softmax(np.outer(etas, score), axis=1)
    means = weights @ implied
    # Far out, a few units carry the weight and the means need not rise any more.
    means = np.r_[np.minimum.accumulate(means[60::-1])[:0:-1], np.maximum.accumulate(means[60:])]
    return float(np.interp(estimate, means, means - weights @ y))


class Approximation(NamedTuple):
    """The labelled units' Y* and Y, which show how well the basis fits."""

    implied: Floats
    known: Floats

    @classmethod
    def of(cls, h: Floats, outcome: Outcome, fold: Ints) -> "Approximation":
        rows = outcome.labelled
        implied = stand_in(h[rows], outcome.basis[rows], outcome.loadings(), fold[rows])
        return cls(implied, outcome.observed[rows])

    def correct(self, mean: Statistic, tilt: int) -> Statistic:
        """An arm's mean of each quantity, less its bias under one of the tilts."""
        columns = zip(mean.point, self.implied.T, self.known.T, strict=True)
        return mean.shifted(-np.array([bias_at(m, s, y, tilts(y)[tilt]) for m, s, y in columns]))
