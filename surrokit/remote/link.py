"""How far off the stand-in may be, where bins or a polynomial approximate the outcome.

Nothing here knows a design. Write Y* for the stand-in: the outcome that a unit's H implies through
the link. An arm's estimate is its mean of Y*. With bins or a polynomial, Y* averages Y among units
with one outcome only if the basis is rich enough (Rambachan, Singh and Viviano, appendix F). The
labelled units show how far off it is. What they cannot show is how an arm's outcomes are spread, so
several ways of moving their distribution are tried.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri, softmax
from scipy.stats import rankdata

from surrokit.core.inference.influence import Statistic
from surrokit.core.types import Floats
from surrokit.remote.outcome import Outcome

# No arm is taken to lie further than this from the labelled units, in their standard deviations.
_FURTHEST = 3
TILTS = 3  # the number of scores that `tilts` gives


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


def correct_means(
    means: Sequence[Statistic], implied: Floats, outcome: Outcome, tilt: int
) -> list[Statistic]:
    """Each arm's means less their bias under one of the tilts, given every unit's Y*."""
    implied, known = implied[outcome.labelled], outcome.observed[outcome.labelled]
    columns = [(s, y, tilts(y)[tilt]) for s, y in zip(implied.T, known.T, strict=True)]
    biases = [[bias_at(mean.point[j], *of) for j, of in enumerate(columns)] for mean in means]
    return [mean.shift(-np.array(bias)) for mean, bias in zip(means, biases, strict=True)]
