"""Section 3 of Battocchi et al.: the effect on a long-term outcome, through a surrogate index.

In the history, A is the long-term outcome with later treatments' effects taken out, and the index
g is its mean given the first surrogates S1 and the controls (S0, X). In the experiment, g~ and T~
are the residuals of g and of the treatments on the controls (equations 11 and 12).

q is the function of (S1, S0, X) for which the history's sum of q f equals the experiment's sum of
T~ f, for every f. It weighs the index's errors on the history so as to cancel its errors on the
experiment. With J the sum of T~ T~', Theorem 3.1 gives three forms of the effect:

    index       J theta = sum of T~ g~
    score       J theta = sum of q (A - mean A)
    orthogonal  J theta = sum of T~ g~ + sum of q (A - g)

In the paper g depends on S1 alone, and the score form does not centre A.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from surrokit.core.inference.influence import Statistic, mean_of_rows
from surrokit.core.matrices import standardize
from surrokit.core.types import Floats, Ints
from surrokit.panels.equations import Within

Method: TypeAlias = Literal["orthogonal", "index", "score"]
# From influence rows to their covariance, as a dependence gives it.
Covariance: TypeAlias = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class LongTerm:
    """The long-term outcome. `values` has a column for each horizon's adjusted outcome A, then one
    for each plain total.

    `later` is the later treatments F, and `effects[c]` their effects phi that column c had taken
    out, or None.
    """

    horizons: list[int]
    values: Floats
    later: Floats
    effects: list[Statistic | None]

    @property
    def adjusted(self) -> bool:
        return bool(self.later.shape[1])


@dataclass(frozen=True, eq=False)
class Correction:
    """For each column of the long-term outcome: sum q (A - g), sum q (A - mean A), and the
    covariance and any biases that the history adds to J theta."""

    orthogonal: Floats  # (columns, treatments)
    score: Floats
    covariance: Floats  # (columns, treatments, treatments)
    biases: Floats  # (columns, treatments)


def effect(method: Method, g: Floats, t: Floats, past: Correction) -> Floats:
    """theta in one form of Theorem 3.1, with a row for each column of g~."""
    moments = {"orthogonal": g.T @ t + past.orthogonal, "index": g.T @ t, "score": past.score}
    return moments[method] @ np.linalg.inv(t.T @ t)


def effect_errors(
    theta: Floats, g: Floats, t: Floats, past: Correction, covariance: Covariance
) -> tuple[Floats, Floats, Floats]:
    """Theorem 3.4's J^-1 Sigma J^-1, as the experiment's part and the history's. Also the history's
    biases in theta."""
    inverse = np.linalg.inv(t.T @ t)
    sigma_e = np.array([covariance(t * left[:, None]) for left in (g - t @ theta.T).T])
    return inverse @ sigma_e @ inverse, inverse @ past.covariance @ inverse, past.biases @ inverse


def treatment_spreads(t: Floats, s: Floats) -> Floats:
    """Each T~'s standard deviation given the others (first row), and given the surrogates too."""
    t, s = t - t.mean(axis=0), standardize(s)
    slopes, _, rank, _ = np.linalg.lstsq(s.T @ s, s.T @ t, rcond=1e-12)
    spreads = []
    for left, spent in ((t, 0), (t - s @ slopes, rank)):
        scale = np.linalg.norm(t, axis=0)
        precision = np.linalg.inv((left / scale).T @ (left / scale) + 1e-12 * np.eye(len(scale)))
        spreads.append(scale / np.sqrt(precision.diagonal() * max(len(t) - spent - len(scale), 1)))
    return np.array(spreads)


def bypass_scales(unexplained: float, spreads: Floats) -> Floats:
    """What turns r, the partial correlation of T and Y given S, into the bias of a path that
    bypasses S.

    If the history never saw T, the index misses that path whole: r / sqrt(1 - r^2) times the first
    row. If it saw T as often as the experiment does, the index takes up a part, and what remains is
    r times the second row (after Athey, Chetty, Imbens and Kang).
    """
    alone, given_s = spreads
    return unexplained * np.array([1 / given_s, given_s / alone**2])


def adjust_outcome(
    horizons: list[int], totals: Floats, later: Floats, effects: list[Statistic | None]
) -> LongTerm:
    """Equations 17 and 18: A = total - phi' F, for later treatments F with effects phi."""
    removed = [np.zeros(len(later)) if phi is None else later @ phi.point for phi in effects]
    values = np.hstack([totals - np.column_stack(removed), totals])
    return LongTerm(horizons, values, later, effects + [None] * len(horizons))


def r_squared(a: Floats, g: Floats, within: Within) -> Statistic:
    """R squared of the index, within start dates and any units."""
    left = within.demean(np.column_stack([a - g, a - within.mean(a)]))
    squares = mean_of_rows(left**2, within.weights)
    return ((squares[0] / squares[1]) @ -np.ones((1, 1))).shift(1)


def _penalised_inverse(products: Floats, rows: int) -> Floats:
    """Invert a Gram matrix, with a ridge penalty if the features rival the rows in number. An exact
    q would then be all noise."""
    width = len(products)
    penalty = rows * max(width / rows - 0.4, 0) * np.diag(np.arange(width) > 0)
    return np.linalg.pinv(products + penalty, rcond=1e-11, hermitian=True)


def balance_residuals(residuals: Floats, controls: Floats, within: Within) -> Floats:
    """Take out of T~ the trace of the controls that a learner's shrinkage leaves."""
    w = np.column_stack([np.ones(len(controls)), standardize(within.demean(controls))])
    rooted = within.whiten(w)
    inverse = _penalised_inverse(rooted.T @ rooted, len(w))
    return residuals - w @ (inverse @ (rooted.T @ within.whiten(residuals)))


def within_slopes(design: Floats, outcome: LongTerm, within: Within) -> list[Statistic]:
    """For each column of A, least squares on the design within units and dates. An error in phi
    reaches it through the later treatments' own slopes."""
    parts = design, outcome.values, outcome.later
    w, a, f = (within.whiten(within.demean(part)) for part in parts)
    lever = w @ np.linalg.pinv(w.T @ w, rcond=1e-11, hermitian=True)
    return [
        Statistic(
            slopes[None],
            lever * (y - w @ slopes)[:, None] - (0 if phi is None else phi.rows @ (f.T @ lever)),
        )
        for y, slopes, phi in zip(a.T, a.T @ lever, outcome.effects, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class LinearHistory:
    """Moments alone, by fold, on the design W = (1, standardised features). No unit's row is kept.

    q is linear, and solved on each fold's training set: `inverses[v]` maps the experiment's
    sum of W T~ to its coefficients. `spreads[c][v]` is the covariance of fold v's sums of
    W (A - g) and of phi's influence. `biases` are what the coefficients may be off by: those are
    allowed for, and not corrected.
    """

    coefficients: Floats  # (folds, design, columns)
    inverses: Floats
    errors: Floats  # sums of W (A - g), of the coefficients' shape
    deviations: Floats  # sums of W (A - mean A)
    spreads: list[Floats]
    later: Floats  # F's coefficients on W
    biases: Floats | None = None  # (design, columns)

    @classmethod
    def of(
        cls,
        design: Floats,
        outcome: LongTerm,
        coefficients: Floats,
        fold: Ints,
        inflation: Floats | float,
        within: Within,
        covariance_in: Callable[[Ints], Covariance],
    ) -> tuple["LinearHistory", Floats]:
        """Sum up the history's moments. Also gives g out of fold, from each fold's `coefficients`.
        `covariance_in` is for the scores of the rows that it is given."""
        about_mean = within.whiten(outcome.values - within.mean(outcome.values))
        design, values = within.whiten(design), within.whiten(outcome.values)
        enlarged, count = np.broadcast_to(inflation, design.shape), len(design)
        members = [np.flatnonzero(fold == v) for v in range(len(coefficients))]
        fitted, products = np.empty(outcome.values.shape), design.T @ design
        inverses, errors, deviations = [], [], []
        spreads: list[list[Floats]] = [[] for _ in outcome.effects]
        for rows, slopes in zip(members, coefficients, strict=True):
            w, covariance = design[rows], covariance_in(rows)
            fitted[rows] = w @ slopes
            residuals = values[rows] - fitted[rows]
            training = count - len(rows) or count
            in_fold = w.T @ w
            held = products - in_fold if len(members) > 1 else products
            inverses.append(_penalised_inverse(held, training) * training / count)
            errors.append(w.T @ residuals)
            # Out of fold an inverse is too large, by about features over rows. That is harmless on
            # the errors, which average zero, but would inflate the score form.
            outside, inside = in_fold / len(rows), held / training
            excess = np.vdot(inverses[-1], outside) / np.vdot(inverses[-1], inside)
            deviations.append(w.T @ about_mean[rows] / excess)
            levers = w * enlarged[rows]
            for c, phi in enumerate(outcome.effects):
                scores = [levers * residuals[:, [c]], *([] if phi is None else [phi.rows[rows]])]
                spreads[c].append(covariance(np.hstack(scores)))
        later = _penalised_inverse(products, count) @ (design.T @ within.whiten(outcome.later))
        fitted /= within.whiten(np.ones((count, 1)))
        moments = np.array(inverses), np.array(errors), np.array(deviations)
        return cls(coefficients, *moments, [np.array(spread) for spread in spreads], later), fitted

    @classmethod
    def exact(cls, slopes: list[Statistic], covariance: Covariance) -> "LinearHistory":
        """A history of slopes that need no correction. Every form takes them as they are."""
        each = np.column_stack([one.point for one in slopes])[None]
        biases = np.column_stack([one.values[-1] - one.point for one in slopes])
        spreads, width = [covariance(one.rows)[None] for one in slopes], len(biases)
        return cls(each, np.eye(width)[None], 0 * each, each, spreads, np.empty((width, 0)), biases)

    def predict(self, design: Floats) -> Floats:
        return design @ self.coefficients.mean(axis=0)

    def correction(self, design: Floats, doses: Floats, cluster: Ints) -> Correction:
        moments = design.T @ doses
        q = self.inverses @ moments
        both = np.concatenate([q, np.tile(-self.later.T @ moments, (len(q), 1, 1))], axis=1)
        sigma_o = []
        for spread in self.spreads:
            x = both[:, : spread.shape[1]]
            sigma_o.append((x.swapaxes(1, 2) @ spread @ x).sum(0))
        orthogonal, score = np.einsum("svpc,vpk->sck", [self.errors, self.deviations], q)
        biases = 0 * score if self.biases is None else self.biases.T @ moments
        return Correction(orthogonal, score, np.array(sigma_o), biases)


def q_from_odds(experimental: Floats, mean_t: Floats) -> Floats:
    """Theorem 3.2: q = Pr(e | S1, S0) / Pr(o | S1, S0) times E_e[T~ | S1, S0]."""
    return experimental / (1 - experimental) * mean_t


def reweighting_correction(
    q: Floats,
    errors: Floats,
    outcome: LongTerm,
    w: Floats,
    new_w: Floats,
    t: Floats,
    within: Within,
    covariance: Covariance,
) -> Correction:
    """The correction for any q. `errors` is A - g, and `w` and `new_w` are the samples' designs.

    An error in phi moves theta through B = sum of T~ Fhat' + sum of q (F - Fhat)', which gives the
    Sigma_o,2 of Theorem 3.4.
    """
    if within.absorbs:  # q must not weigh one date against another, and yet balance the design
        q, about = within.demean(q), within.whiten(within.demean(w))
        lacking = new_w.T @ t - about.T @ within.whiten(q)
        q = q + within.demean(w) @ _penalised_inverse(about.T @ about, len(w)) @ lacking
        errors = within.demean(errors)
    q, rooted = within.whiten(within.whiten(q)), within.whiten(w)
    inverse = _penalised_inverse(rooted.T @ rooted, len(w))
    f_on_w = inverse @ (rooted.T @ within.whiten(outcome.later))
    b = (new_w @ f_on_w).T @ t + (outcome.later - w @ f_on_w).T @ q
    sigma_o = [
        covariance(q * error[:, None] - (0 if phi is None else phi.rows @ b))
        for error, phi in zip(errors.T, outcome.effects, strict=True)
    ]
    score = (outcome.values - within.mean(outcome.values)).T @ q
    return Correction(errors.T @ q, score, np.array(sigma_o), 0 * score)
