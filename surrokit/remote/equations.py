"""Algorithm 1 of Rambachan, Singh and Viviano; with several classes, their Algorithm E.1.

Y is the outcome, D the treatment, R the signal, and S the sample: e (experimental) or o
(observational, here called labelled).

    1     Divide the sample into folds          core.learning.folds
    2(a)  Count marginals                       count_marginals
    2(b)  Train predictors of Y, D and S        core.learning.crossfit, giving Predictions
    2(c)  Initial estimate                      initial_estimate
    2(d)  The representation H(R)               representation
    3(b)  theta = E[Delta^e H] / E[Delta^o H]   labelled_link, implied_basis
    3(c)  Its interval                          the influence rows that each Statistic carries

Every fold is TEST in its turn. Step 3(b) is taken unit by unit: each H implies an outcome, and
theta is the arms' difference in that, and 3(a)'s counts are those of their means. There are three
departures, none of which affects validity, since any H identifies the effect (Corollary 1):

- The few numbers of 2(a) and 2(c) come from all units' out-of-fold predictions, not from TRAIN.
- In 2(d), PRED_S may be held constant, and H is set to zero where PRED_Y is constant.
- Influence rows replace the bootstrap of 3(c), which a result's `bootstrap()` still offers.
"""

from dataclasses import dataclass

import numpy as np

from surrokit.core.inference.influence import FoldRegression, Sampling, Statistic
from surrokit.core.matrices import row_products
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


def labelled_link(
    h: Floats, b: Floats, z: Floats, x: Floats, y: Ints | None, sampling: Sampling
) -> FoldRegression:
    """Step 3(b)'s denominator, among the labelled units: E(H | Y, x) = z'c + M(x) B(Y).

    B(Y) is the outcome's basis: Y itself, indicators of classes or bins, or polynomials. M is
    E[Delta^o H], and is linear in the series `x` (section E.4). Both `z` and `x` start with a
    constant.
    """
    every = np.ones(len(h), dtype=bool)
    return FoldRegression(np.hstack([z, row_products(x, b)]), h, every, sampling, y)


def response(link: FoldRegression, x: Floats) -> Floats:
    """M(x), as (draws, units, B, H). If it is constant, one unit stands for all."""
    draws, _, width = link.coefficients.shape
    slopes = link.coefficients[:, -x.shape[1] * width :].reshape(draws, -1, width, width)
    return np.einsum("is,dsbh->dibh", x if x.shape[1] > 1 else x[:1], slopes)


def implied_basis(h: Floats, z: Floats, c: Floats, m_inverse: Floats) -> Floats:
    """Step 3(b), unit by unit: B* = M^-1 (H - z'c), as (draws, units, B).

    Stability makes an arm's mean of B* its mean of B(Y). With one link for all arms, c cancels and
    their difference is the ratio of Corollary 1. With a link for each, this is Theorem 2.
    """
    return np.einsum("dih,dihb->dib", h - z @ c, m_inverse)


def strength(link: FoldRegression, at: slice, h: Floats, b: Floats) -> Statistic:
    """How far Corollary 1's denominator M, the coefficients `at`, is from zero (section 6.2).

    It is M itself if that is a number. Otherwise it is the smallest canonical correlation of the
    labelled units' H and B, which is zero just when M is singular, with the sign of M's
    determinant.
    """
    m, gradient = np.nan_to_num(link.coefficients[0, at].T), np.zeros(link.coefficients.shape[1:])
    of_h, of_b = np.ones((2, 1))
    if len(m) > 1:
        whiten, colour = _power(h, -0.5), _power(b, 0.5)
        left, _, right = np.linalg.svd(whiten @ m @ colour)
        of_h, of_b = whiten @ left[:, -1] * np.sign(np.linalg.det(m)), colour @ right[-1]
    gradient[at] = np.outer(of_b, of_h)
    values = np.tensordot(link.coefficients, gradient, axes=2)
    return Statistic(values[:, None], link.influence(gradient[None]))


def _power(values: Floats, exponent: float) -> Floats:
    """Cov(values) to a power, on the directions in which the values vary."""
    spectrum, axes = np.linalg.eigh(np.cov(values, rowvar=False))
    kept = spectrum > 1e-24 + 1e-14 * spectrum[-1]
    return axes[:, kept] * spectrum[kept] ** exponent @ axes[:, kept].T
