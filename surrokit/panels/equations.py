"""The formulas for panels, as functions of arrays.

G-estimation follows Algorithms 1 and 3 of Lewis and Syrgkanis. Y is the outcome and Z_t the history
before period t's treatment. That treatment's own effect, its blip, is psi_t' phi_t (equation 43).
Q_j is phi_j less its value under the target policy (46). A tilde marks the residual on Z_t (47 and
48), which `panels.model` makes out of fold.

A unit's fixed effect is a mean that holds its later outcomes, and so its later treatments react to
what is in it. With n windows for each unit, that biases an estimate by B / n + C / n^2 + ...
(Nickell). The half-panel jackknife of Dhaene and Jochmans removes B.

Weights for drop-out follow Robins, Rotnitzky and Zhao. At each step, those still present stay with
a chance p, a logistic function of what is known by then. A complete trajectory counts for one over
the product of its chances.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from surrokit.core.inference.influence import Statistic, mean_of_rows
from surrokit.core.matrices import (
    cluster_sums,
    combinations_of,
    demean,
    effective_clusters,
    row_products,
)
from surrokit.core.types import Floats, Ints, Mask

# G / (G - 1) and t(G - 1) cover under 92% if a dose's variation is worth fewer equal clusters than
# the first of these, or the second where there are few in all. A dose's product with a covariate is
# always worth far fewer, and has the third.
_ENOUGH, _ENOUGH_AMONG_FEW, _ENOUGH_FOR_A_PRODUCT, _FEW = 10, 20, 4, 50
# Each unit's windows are taken whole, in halves and in thirds.
PIECES = (1, 2, 3)
# If B is zero, two thirds of the correction is bias. Counting this share as error then still
# covers about 93%, and costs less where C is zero.
_DOUBTED = 0.5
# With a persistent outcome and this few windows for each unit, the bias hardly falls with n, and
# as much is left as was corrected. So there all of the correction counts.
_SHORT = 12
# Thirds are noisy, so what they show counts only beyond this many standard errors.
_CLEARLY = 2.5
# What is left of a column, as a share of its spread, if dates and units together decide it.
_ROUNDING = 1e-9
# The precision of a weak normal prior on each standardised slope. It keeps them finite.
_PRIOR = 0.1
_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class BlipFeatures:
    """Features of a blip: each column of `dose`, a function of the treatment, times each column of
    `basis`, a function of the history. `planned` is the dose under the policy.

    A `fixed` basis is known from the start, so it factors out of every residual.
    """

    dose: Floats
    basis: Floats
    planned: Floats | float = 0.0
    fixed: bool = True
    # Where the dose is an amount of treatment times a factor from the history: those two.
    split: tuple[Floats, Floats] | None = None
    tangled: bool = False  # whether some dose depends on the history in another way

    def expand(self, dose: Floats) -> Floats:
        """Multiply each column of a dose by each column of the basis."""
        return row_products(dose, self.basis)

    @property
    def gap(self) -> Floats:
        """Q: the features less those under the policy."""
        return self.expand(self.dose - self.planned)


@dataclass(frozen=True, eq=False)
class Stage:
    """Period t's residuals: Y~_t, those of its doses, T~_tt (`present`) and each later T~_jt.
    Each row is multiplied by the root of its weight, so that sums of products are weighted."""

    outcomes: Floats
    doses: list[Floats]
    present: Floats
    later: Sequence[Floats] = ()
    inflation: Floats | float = 1.0  # of the scores
    degrees: float = np.inf  # as few as the clusters that the treatment varies in leave


def solve(stages: Sequence[Stage]) -> list[Statistic]:
    """For each outcome, psi for all periods end to end. It solves equation 51 for every t:

        sum over units of (Y~_t - sum over j >= t of psi_j' T~_jt) T~_tt = 0

    where T~_tt is the residual of phi_t, and a later T~_jt that of Q_j. That is J psi = b with J
    block triangular (54), so one inverse does the paper's backward peeling. Influence is J^-1
    times the scores (Theorem 4.1).
    """
    starts = np.cumsum([0, *(stage.present.shape[1] for stage in stages)])
    designs = [np.hstack([stage.present, *stage.later]) for stage in stages]
    j = np.zeros((starts[-1], starts[-1]))
    for t, stage in enumerate(stages):
        j[starts[t] : starts[t + 1], starts[t] :] = stage.present.T @ designs[t]
    scale = np.sqrt(j.diagonal())
    j_inverse = np.linalg.inv(j / scale / scale[:, None]) / scale / scale[:, None]
    b = np.vstack([stage.present.T @ stage.outcomes for stage in stages])
    solutions = []
    for r, psi in enumerate((j_inverse @ b).T):
        scores = []
        for stage, design, start in zip(stages, designs, starts, strict=False):
            left = stage.outcomes[:, r] - design @ psi[start:]
            scores.append(stage.present * (stage.inflation * left[:, None]))
        solutions.append(Statistic(psi[None], np.hstack(scores) @ j_inverse.T))
    return solutions


def date_inflation(dates: Ints | None, cluster: Ints, doses: Floats) -> Floats | float:
    """The factor on each dose's score that makes up for a cluster's own part in its date's mean:
    sqrt(g / (g - 1)) for g like clusters that are each treated as one."""
    if dates is None:
        return 1.0
    piece = combinations_of([dates, cluster])[1]
    sums, squares = (cluster_sums(doses**power, piece)[piece] for power in (1, 2))
    hidden = sums**2 / np.where(squares > 0, squares, np.inf) / np.bincount(dates)[dates, None]
    return (1 - np.where(hidden < 0.99, hidden, 0)) ** -0.5


def effective_shares(residuals: Floats, cluster: Ints) -> tuple[Floats, Floats]:
    """Each cluster's share of each column's variation, and how many equal clusters that is
    worth."""
    columns = np.asfortranarray(residuals)  # a few long columns are far quicker to reduce so
    squares = cluster_sums((columns / np.abs(columns).max(axis=0).clip(1e-300)) ** 2, cluster)
    shares = squares / squares.sum(axis=0).clip(1e-300)
    return shares, 1 / (shares**2).sum(axis=0).clip(1e-300)


def few_cluster_correction(
    doses: Floats, features: Floats, cluster: Ints, weights: Floats | None = None
) -> tuple[Floats | float, float]:
    """The jackknife's factor on the scores, and the degrees of freedom that are left, where a few
    clusters hold most of a treatment's variation. Each then pulls the fit towards itself. The usual
    G / (G - 1) stays, for the learners' error, which so few clusters do not average away.

    Weights count once in that pull but twice in the variance, which so rests on fewer clusters
    still. Those are Satterthwaite's degrees of freedom, as in Bell and McCaffrey.
    """
    shares, worth = effective_shares(features, cluster)
    of_doses = worth if doses.shape == features.shape else effective_shares(doses, cluster)[1]
    enough = _ENOUGH_AMONG_FEW if effective_clusters(cluster) < _FEW else _ENOUGH
    factor: Floats | float = 1.0
    degrees, is_few = np.inf, of_doses.min() < enough or worth.min() < _ENOUGH_FOR_A_PRODUCT
    if is_few:
        factor, degrees = 1 / (1 - shares.clip(0, 0.9))[cluster], max(float(worth.min()) - 1, 0.5)
    if weights is not None and np.ptp(weights):
        twice = effective_shares(features * np.sqrt(weights)[:, None], cluster)[1]
        factor = factor if is_few else (1 - shares.clip(0, 0.9))[cluster] ** -0.5
        degrees = min(degrees, float(twice.min()))
    return factor, degrees


def policy_value(y: Floats, q: Floats, psi: Statistic, weights: Floats | None = None) -> Statistic:
    """Equation 59: the mean of Y - sum over t of psi_t' Q_t, which is the outcome less what each
    departure from the policy added to it. Influence has both parts of Corollary 4.2."""
    from_psi = psi.shift(-psi.point) @ np.average(q, 0, weights)[:, None]
    return mean_of_rows(y - q @ psi.point[:, None], weights) - from_psi


def average_effects(basis: Floats, psi: Statistic, weights: Floats | None = None) -> Statistic:
    """The mean over units of psi_t(X) = psi_t' basis(X), the linear case of section 5. The basis
    is a constant and centred variables, whose own means add to the error."""
    width = basis.shape[1]
    if width == 1:
        return psi
    drawn = mean_of_rows(basis[:, 1:] @ psi.point.reshape(-1, width)[:, 1:].T, weights).rows
    return Statistic(psi.values[:, ::width], psi.rows[:, ::width] + drawn)


def discount_weights(treatment: Ints, lag: Ints, discount: float) -> Floats:
    """Section 2.4: for each treatment, the weights that give its effects' discounted sum."""
    return (np.unique(treatment)[:, None] == treatment) * discount**lag


@dataclass(frozen=True, eq=False)
class Within:
    """The start dates and units within which trajectories are compared, and their weights.
    Trajectories come in order of unit, and then of date."""

    dates: Ints | None = None
    units: Ints | None = None
    weights: Floats | None = None

    @property
    def absorbs(self) -> bool:
        return self.dates is not None or self.units is not None

    def mean(self, values: Floats) -> Floats:
        w = self.weights
        return values.mean(axis=0) if w is None else w @ values / w.sum()

    def whiten(self, values: Floats) -> Floats:
        """Multiply rows by the roots of their weights, so that sums of products are weighted."""
        return values if self.weights is None else values * np.sqrt(self.weights)[:, None]

    def demean(self, values: Floats) -> Floats:
        """The residuals of weighted least squares on dummies for the dates and the units."""
        if self.dates is None or self.units is None or not values.size:
            return demean(values, self.dates if self.units is None else self.units, self.weights)
        many, few, inverse = self._two_way_projection
        left = demean(values, many, self.weights)
        levels = inverse @ cluster_sums(self.whiten(self.whiten(left)), few)
        size, left = np.abs(left).max(axis=0), left - demean(levels[few], many, self.weights)
        return left * (np.abs(left).max(axis=0) > _ROUNDING * size)

    @cached_property
    def _two_way_projection(self) -> tuple[Ints, Ints, Floats]:
        """The more numerous groups, the others, and the inverse that solves for the others' dummies
        once the first's means are out (Frisch, Waugh and Lovell). That is exact in an unbalanced
        panel too."""
        assert self.dates is not None and self.units is not None
        few, many = sorted((self.dates, self.units), key=np.max)
        w = np.ones(len(few)) if self.weights is None else self.weights
        shared = sparse.csr_array((w / np.sqrt(np.bincount(many, w))[many], (many, few)))
        products = np.diag(np.bincount(few, w)) - (shared.T @ shared).toarray()
        spectrum, axes = np.linalg.eigh(products)
        kept = spectrum > 1e-11 * np.bincount(few, w).max()
        return many, few, axes[:, kept] / spectrum[kept] @ axes[:, kept].T

    def cut(self, pieces: int) -> "Within":
        """Cut each unit's windows into that many runs, each with a mean of its own."""
        assert self.units is not None
        sizes = np.bincount(self.units)
        place = np.arange(len(self.units)) - (np.cumsum(sizes) - sizes)[self.units]
        piece = ((place + 0.5) * pieces / sizes[self.units]).astype(int)
        return replace(self, units=np.unique(self.units * pieces + piece, return_inverse=True)[1])


def half_panel_jackknife(
    fits: Sequence[Statistic], units: Ints, std_errors: Callable[[Floats], Floats]
) -> Statistic:
    """Twice the estimate, less that from halves. `fits` has one for each of `PIECES`.

    The correction is -B / n - 3 C / n^2, and leaves a bias of -2 C / n^2. That is often most of
    the correction, as an effect that is orthogonal to the controls has a small B. So a last row of
    the values takes a share of the correction back. Where B and C cancel in it, the second
    difference of the three fits shows C, and is taken instead.
    """
    whole, halves, thirds = fits
    correction = whole - halves
    doubted = np.clip(_SHORT / np.bincount(units).mean(), _DOUBTED, 1)
    bend = correction - halves + thirds
    overshoot = doubted * _subtract_noise(correction.point, std_errors(correction.rows))
    curve = _subtract_noise(bend.point, _CLEARLY * std_errors(bend.rows))
    left = np.where(np.abs(curve) > np.abs(overshoot), curve, -overshoot)
    corrected = whole + correction
    return Statistic(np.vstack([corrected.values, corrected.point + left]), corrected.rows)


def _subtract_noise(values: Floats, noise: Floats) -> Floats:
    return np.sign(values) * np.sqrt((values**2 - noise**2).clip(0))


def logistic(x: Floats, stayed: Mask, weights: Floats) -> tuple[Floats, Floats]:
    """Fit a logistic regression: each chance of staying, and the inverse of the information. x is a
    constant, then standardised features."""
    prior = _PRIOR * (np.arange(x.shape[1]) > 0)
    gamma = np.r_[logit(np.average(stayed, weights=weights)), np.zeros(x.shape[1] - 1)]
    for _ in range(_MOST_STEPS):  # Newton's method
        p = expit(x @ gamma)
        inverse = np.linalg.inv((x.T * (weights * p * (1 - p))) @ x + np.diag(prior + 1e-10))
        step = inverse @ (x.T @ (weights * (stayed - p)) - prior * gamma)
        gamma += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-9:
            break
    return expit(x @ gamma), inverse


@dataclass(frozen=True, eq=False)
class Staying:
    """How the error in the chances' coefficients gamma reaches an estimate."""

    slopes: Floats  # of each complete trajectory's log chance, in gamma
    # gamma's, by cluster: first those that have a complete trajectory, in their own numbering.
    influence: Floats

    def rows(self, rows: Floats) -> Floats:
        """What gamma's error adds to an estimate with these influence rows, by cluster. A higher
        chance is a lower weight, so it moves with gamma by minus the rows times the slopes."""
        return -self.influence @ (self.slopes.T @ rows)
