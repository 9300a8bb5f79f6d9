"""Algorithm 1 of Rambachan, Singh and Viviano; with several classes, their Algorithm E.1.

Y is the outcome, D the treatment, R the signal, and S the sample: e (experimental) or o
(observational, here called labelled).

    1     Divide the sample into folds          core.learning.folds
    2(a)  Count marginals                       count_marginals
    2(b)  Train predictors of Y, D and S        core.learning.crossfit, giving Predictions
    2(c)  Initial estimate                      initial_estimate
    2(d)  The representation H(R)               representation
    3(b)  theta = E[Delta^e H] / E[Delta^o H]   experimental_means, labelled_link, arm_mean
    3(c)  Its interval                          the influence rows that each Statistic carries

Every fold is TEST in its turn. Step 3(a)'s counts are those of the group means in 3(b). There are
three departures, none of which affects validity, since any H identifies the effect (Corollary 1):

- The few numbers of 2(a) and 2(c) come from all units' out-of-fold predictions, not from TRAIN.
- In 2(d), PRED_S may be held constant, and H is set to zero where PRED_Y is constant.
- Influence rows replace the bootstrap of 3(c), which a result's `bootstrap()` still offers.
"""

from dataclasses import dataclass

import numpy as np

from surrokit.core.inference.influence import FoldRegression, Sampling, Statistic
from surrokit.core.matrices import inverse, row_products
from surrokit.core.types import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Counts:
    """COUNT of each event, as a share of all units."""

    d1: float  # D = 1, S = e
    d0: float  # D = 0, S = e
    y: Floats  # Y = y, S = o, for each class y


@dataclass(frozen=True, eq=False)
class Predictions:
    """PRED(R) for each unit, by models that never saw it."""

    y: Floats  # Pr(Y = y | S = o, R), with a column for each class
    d: Floats  # Pr(D = 1 | S = e, R)
    e: Floats  # Pr(S = e | R)
    o: Floats  # Pr(S = o | R), which is 1 - e unless some units are in both samples


def count_marginals(d: Floats, experimental: Mask, y: Ints, labelled: Mask) -> Counts:
    """Step 2(a). `y` numbers the classes from 0."""
    d1, d0 = (float(np.mean(experimental & (d == arm))) for arm in (1, 0))
    return Counts(d1, d0, np.bincount(y[labelled]) / len(y))


def treatment_variation(pred: Predictions, count: Counts) -> Floats:
    """E(Delta^e | R), with Delta^e as in Theorem 1."""
    return pred.e * (pred.d / count.d1 - (1 - pred.d) / count.d0)


def outcome_variation(pred: Predictions, count: Counts) -> Floats:
    """E(Delta^o | R), with Delta^o as in Theorem 1: a column for each class, against the first."""
    return pred.o[:, None] * (pred.y[:, 1:] / count.y[1:] - pred.y[:, :1] / count.y[0])


def initial_estimate(pred: Predictions, count: Counts) -> Floats:
    """Step 2(c): theta_INIT minimises the mean of {E(Delta^e | R) - E(Delta^o | R) theta}^2."""
    return np.linalg.lstsq(outcome_variation(pred, count), treatment_variation(pred, count))[0]


def residual_variance(theta: Floats, pred: Predictions, count: Counts) -> Floats:
    """sigma^2(theta, R) = E{(Delta^e - Delta^o theta)^2 | R}, by Lemma 2. That is for disjoint
    samples; where they overlap, its missing cross term costs only precision."""
    # The first class loses what the others gain, and no share can move by more than 1.
    shifts = np.array([-theta.sum(), *theta]).clip(-1, 1)
    of_treatment = pred.e * (pred.d / count.d1**2 + (1 - pred.d) / count.d0**2)
    return of_treatment + pred.o * (pred.y @ (shifts / count.y) ** 2)


def representation(theta_init: Floats, pred: Predictions, count: Counts) -> Floats:
    """Step 2(d): H(R) = E(Delta^o | R) / sigma^2(theta_INIT, R)."""
    sigma2 = residual_variance(theta_init, pred, count)
    return outcome_variation(pred, count) / np.maximum(sigma2, 1e-8)[:, None]


@dataclass(frozen=True, eq=False)
class Population:
    """The `rows` that an effect is averaged over, and two series in their covariates x, each with
    a constant first (section E.4). Without covariates one point stands for them all."""

    rows: Mask
    levels: Floats
    slopes: Floats
    shares: Floats  # (draws, points)

    @classmethod
    def of(cls, rows: Mask, levels: Floats, slopes: Floats, sampling: Sampling) -> "Population":
        if levels.shape[1] == 1:
            return cls(rows, np.ones((1, 1)), np.ones((1, 1)), np.ones((1, 1)))
        return cls(rows, levels[rows], slopes[rows], sampling.shares(rows))

    def mean(self, at_points: Floats, influence: Floats) -> Statistic:
        """The average, with the noise of having drawn these units added to its influence."""
        mean = (self.shares[:, :, None] * at_points).sum(axis=1)
        if len(self.levels) > 1:
            influence[self.rows] += (at_points[0] - mean[0]) * self.shares[0, :, None]
        return Statistic(mean, influence)


def experimental_means(
    h: Floats, d: Floats, rows: Mask, levels: Floats, sampling: Sampling, shares: Floats | None
) -> FoldRegression:
    """Step 3(b)'s numerator, in the experimental `rows`: E(H | D, x) has slope E[Delta^e H]."""
    treated = (d == 1).astype(int)
    design = row_products(np.column_stack([np.ones(len(d)), treated]), levels)
    return FoldRegression(design, h, rows, sampling, treated, shares)


@dataclass(frozen=True, eq=False)
class Link:
    """E(H | Y, x) = c(x) + M(x) B(Y), with c and M at each of a population's points.

    B(Y) is the outcome's basis: Y itself, indicators of classes or bins, or polynomials.
    """

    regression: FoldRegression
    population: Population
    levels: Floats  # the series that c uses
    c: Floats  # (draws, points, H)
    m: Floats  # (draws, points, H, B)


def labelled_link(
    h: Floats,
    b: Floats,
    y: Ints,
    rows: Mask,
    levels: Floats,
    slopes: Floats,
    population: Population,
    sampling: Sampling,
    shares: Floats | None,
) -> Link:
    """Step 3(b)'s denominator, among the labelled `rows`: M is E[Delta^o H]."""
    design = np.hstack([levels, row_products(b, slopes)])
    regression = FoldRegression(design, h, rows, sampling, y, shares)
    on_levels, on_slopes = np.split(regression.coefficients, [levels.shape[1]], axis=1)
    on_slopes = on_slopes.reshape(-1, b.shape[1], slopes.shape[1], h.shape[1])
    at = population.levels[:, : levels.shape[1]]
    m = np.einsum("is,dbsh->dihb", population.slopes, on_slopes)
    return Link(regression, population, at, at @ on_levels, m)


def arm_mean(d: int, means: FoldRegression, link: Link) -> Statistic:
    """Step 3(b), one arm at a time: mu(d) = M^-1 {E(H | D = d) - c}, the arm's mean of B(Y).

    Stability carries the link into the experiment. With one link for both arms, c cancels and
    mu(1) - mu(0) is the ratio of Corollary 1. With a link for each, this is Theorem 2.
    """
    at = _in_arm(d, link.population)
    m_inverse = inverse(link.m)
    mu = np.einsum("dibh,dih->dib", m_inverse, at @ means.coefficients - link.c)

    def gradient(design: Floats) -> Floats:
        return np.einsum("ip,ibh->bph", design * link.population.shares[0, :, None], m_inverse[0])

    # An error in E(H | D = d) raises mu, and one in c + M mu lowers it.
    at_mu = np.hstack([link.levels, row_products(mu[0], link.population.slopes)])
    influence = means.influence(gradient(at)) - link.regression.influence(gradient(at_mu))
    return link.population.mean(mu, influence)


def plain_arm_mean(d: int, means: FoldRegression, population: Population) -> Statistic:
    """The arm's mean of what `means` regressed. For a predicted outcome, this is the common
    practice that Proposition 1 shows to be biased."""
    at = _in_arm(d, population)
    identity = np.eye(means.coefficients.shape[2])
    gradient = np.einsum("p,th->tph", population.shares[0] @ at, identity)
    return population.mean(at @ means.coefficients, means.influence(gradient))


def _in_arm(d: int, population: Population) -> Floats:
    return np.hstack([population.levels, d * population.levels])


def strength(link: Link, h: Floats, b: Floats) -> Statistic:
    """How far Corollary 1's denominator M is from zero (section 6.2).

    It is M itself if that is a number. Otherwise it is the smallest canonical correlation of the
    labelled units' H and B, which is zero just when M is singular, with the sign of M's
    determinant.
    """
    m = link.m[0].mean(axis=0)
    of_h, of_b = np.ones((2, 1))
    if len(m) > 1:
        whiten, colour = _power(h, -0.5), _power(b, 0.5)
        left, _, right = np.linalg.svd(whiten @ m @ colour)
        of_h, of_b = whiten @ left[:, -1] * np.sign(np.linalg.det(m)), colour @ right[-1]
    on_slopes = np.kron(of_b, link.population.slopes.mean(axis=0))
    gradient = np.outer(np.r_[np.zeros(link.levels.shape[1]), on_slopes], of_h)
    values = np.tensordot(link.regression.coefficients, gradient, axes=2)
    return Statistic(values[:, None], link.regression.influence(gradient[None]))


def least_response(link: Link) -> float:
    """The least det M(x) over the population, as a share of its mean."""
    determinants = np.linalg.det(link.m[0])
    return float((determinants / determinants.mean()).min()) if determinants.mean() else 1.0


def _power(values: Floats, exponent: float) -> Floats:
    """Cov(values) to a power, on the directions in which the values vary."""
    spectrum, axes = np.linalg.eigh(np.cov(values, rowvar=False))
    kept = spectrum > 1e-24 + 1e-14 * spectrum[-1]
    return axes[:, kept] * spectrum[kept] ** exponent @ axes[:, kept].T
