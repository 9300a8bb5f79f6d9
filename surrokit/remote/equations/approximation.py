"""The bias of bins and of a polynomial sieve (Rambachan, Singh and Viviano, appendix F).

Write Y^ for the outcome that a unit's H implies through the link. An arm's estimate is its mean of
Y^, but among units with one outcome Y^ averages that outcome only if the basis is rich enough. The
labelled units show how far off it is. What they cannot show is how an arm's outcomes are spread, so
several ways of moving their distribution are tried.
"""

import numpy as np
from scipy.special import ndtri, softmax
from scipy.stats import rankdata

from surrokit.core.types import Floats, Ints

# No arm is taken to lie further than this from the labelled units, in their standard deviations.
_FURTHEST = 3


def implied_outcomes(h: Floats, b: Floats, loadings: Floats, fold: Ints) -> Floats:
    """Y^ for the labelled units: (1, M^-1 (H - c)) times the quantities' `loadings` on (1, B)."""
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
    """The mean of Y^ - Y, with the labelled units weighted by exp(eta score) so that their mean of
    Y^ is the `estimate`."""
    etas = np.linspace(-_FURTHEST, _FURTHEST, 121)
    weights = softmax(np.outer(etas, score), axis=1)
    means = weights @ implied
    # Far out, a few units carry the weight and the means need not rise any more.
    means = np.r_[np.minimum.accumulate(means[60::-1])[:0:-1], np.maximum.accumulate(means[60:])]
    return float(np.interp(estimate, means, means - weights @ y))
