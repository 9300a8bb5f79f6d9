"""Restricted maximum likelihood for Lambda, the covariance of true effects.

Comparison k has effects x_k ~ N(mu, Lambda + C_k) on the metrics that it has (Berkey et al., 1998).
Comparisons of one experiment share its control's noise. With W the inverse of the covariance V of
all effects, in blocks W_kl, and u = W (x - mu), twice the score is the matrix

    S = sum_k (u_k u_k' - W_kk + Q_k H Q_k'),    Q_k = sum_l W_kl,    H = (sum_k Q_k)^-1

and twice the information is nearly the linear map L(D) = sum_kl W_kl D W_lk.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import eigh

from surrokit.core.matrices import cluster_sums, effective_count
from surrokit.core.types import Floats, Ints, Mask
from surrokit.experiments.scatter_equations import (
    ArmMoments,
    Scatter,
    comparison_loads,
    positive_part,
    sums_by,
)

# The fit ends when a step is shorter than this many standard errors.
_TOLERANCE = 1e-5
_MOST_STEPS = 500
# The observed information is held within this factor of the expected.
_NEAR = 2
# With fewer controls than this in effect, the experiments that share one are clusters of their own.
# The likelihood's weights have already taken out what they have in common.
_FEW_CONTROLS = 30


@dataclass(frozen=True, eq=False)
class Effects:
    """Comparisons in the order of their `experiment`. `x` is zero where a metric is not `present`.
    The noise of one is its `own` and its experiment's `shared`, which is zero for a lone arm."""

    x: Floats
    present: Mask
    own: Floats
    shared: Floats
    experiment: Ints

    @cached_property
    def both(self) -> Mask:
        return self.present[:, :, None] & self.present[:, None, :]

    @cached_property
    def shared_controls(self) -> tuple[Ints, Ints, Ints]:
        """The comparisons that share a control, their experiments, and each one's among those."""
        rows = np.flatnonzero(np.bincount(self.experiment)[self.experiment] > 1)
        return rows, *np.unique(self.experiment[rows], return_inverse=True)


class Likelihood:
    """The restricted log likelihood at one Lambda, and its derivatives.

    With A_k the inverse of Lambda plus k's own noise, W_kl = [k = l] A_k - A_k G A_l, where
    G = shared (I + sum_k A_k shared)^-1 (Woodbury's identity).
    """

    def __init__(self, effects: Effects, matrix: Floats) -> None:
        self.effects, self.matrix, identity = effects, matrix, np.eye(len(matrix))
        variance = np.where(effects.both, matrix + effects.own, identity)
        a = np.linalg.inv(variance) * effects.both
        determinants = np.linalg.slogdet(variance)[1].sum()
        rows, experiments, group = effects.shared_controls
        self.w = self.q = a
        if len(rows):
            summed, shared = sums_by(a[rows], group), effects.shared[experiments]
            inner = identity + summed @ shared
            determinants += np.linalg.slogdet(inner)[1].sum()
            self._a, self._ag = a[rows], a[rows] @ (shared @ np.linalg.inv(inner))[group]
            self.w, self.q = a.copy(), a.copy()
            self.w[rows] -= self._ag @ self._a
            self.q[rows] -= self._ag @ summed[group]
        self._h = np.linalg.inv(self.q.sum(axis=0))
        self.mean = self._h @ np.einsum("kij,ki->j", self.q, effects.x)
        residuals = effects.x - self.mean
        self.u = np.einsum("kij,kj->ki", a, residuals)
        if len(rows):
            self.u[rows] -= np.einsum("kij,kj->ki", self._ag, sums_by(self.u[rows], group)[group])
        self.value = (np.linalg.slogdet(self._h)[1] - determinants - np.vdot(residuals, self.u)) / 2

    @cached_property
    def scores(self) -> Floats:
        """Each comparison's term of S."""
        fitted = self.q @ self._h @ self.q.swapaxes(1, 2)
        return self.u[:, :, None] * self.u[:, None, :] - self.w + fitted

    @cached_property
    def information(self) -> Floats:
        """L, for matrices that are flattened."""
        return np.sum([_sandwich_map(blocks) for blocks, _ in self._blocks()], axis=0)

    def response_to_correlations(self) -> Floats:
        """How much S falls with the noise correlations, as such a map."""
        effects = self.effects
        own, shared = (np.sqrt(np.einsum("kii->ki", c)) for c in (effects.own, effects.shared))
        through_own = sum(_sandwich_map(w * own[of][:, None, :]) for w, of in self._blocks())
        return through_own + _sandwich_map(self.q * shared[effects.experiment][:, None, :])

    def _blocks(self) -> Iterator[tuple[Floats, Ints]]:
        """Stacks of the blocks W_kl that are not zero, each with its l."""
        yield self.w, np.arange(len(self.w))
        rows, _, group = self.effects.shared_controls
        for gap in range(1, np.bincount(group).max(initial=0)):
            first = np.flatnonzero(group[gap:] == group[:-gap])
            blocks = -self._ag[first] @ self._a[first + gap]
            yield blocks, rows[first + gap]
            yield blocks.swapaxes(1, 2), rows[first]


def _sandwich_map(blocks: Floats, others: Floats | None = None) -> Floats:
    """The map from D to the sum of B D B' over the blocks B, or of B D O' with the `others` O."""
    flat, width = blocks.reshape(len(blocks), -1), blocks.shape[1]
    right = flat if others is None else others.reshape(flat.shape)
    return (flat.T @ right).reshape((width,) * 4).swapaxes(1, 2).reshape(width**2, -1)


def solve(at: Likelihood, matrices: Floats, diagonal: bool) -> Floats:
    """L^-1 of one matrix or a stack. If Lambda is held `diagonal`, so are W and L."""
    flat, width = matrices.reshape(-1, at.matrix.size), len(at.matrix)
    answer: Floats
    if diagonal:
        free = np.eye(width).ravel()
        answer = flat * free / np.where(free, at.information.diagonal(), 1)
    else:
        answer = np.linalg.solve(at.information, flat.T).T
    answer = answer.reshape(matrices.shape)
    return (answer + answer.swapaxes(-1, -2)) / 2


def influence(at: Likelihood, step: Floats, diagonal: bool) -> Floats:
    """Each comparison's influence on Lambda + `step`, which solves the score's linear equation.

    The weights move with the estimate, so that equation's slope is the observed information, not
    L. They differ where the tests that have a metric, or weigh most, happen to vary more or less
    than the rest. In small samples the observed one can be singular, so it is held near L.
    """
    scores, width = at.scores - at.w @ step @ at.w, len(step)
    scores = scores * np.eye(width) if diagonal else scores
    free = np.flatnonzero(np.eye(width) if diagonal else np.ones(step.shape))
    moving, among = _sandwich_map(at.w, scores) + _sandwich_map(scores, at.w), np.ix_(free, free)
    excess, axes = eigh(moving[among], at.information[among])
    inverse = (axes / (1 + excess).clip(1 / _NEAR, _NEAR)) @ axes.T
    rows = np.zeros((len(scores), step.size))
    rows[:, free] = scores.reshape(rows.shape)[:, free] @ inverse
    return rows.reshape(scores.shape)


def maximise(effects: Effects, start: Floats, diagonal: bool) -> tuple[Likelihood, bool]:
    """The greatest likelihood among positive semidefinite matrices, and whether it was reached.

    This is Fisher scoring, with each target projected in the metric of L. Steps are scaled by the
    curvature that the last one met, and halved until the likelihood rises.
    """
    at, curvature = Likelihood(effects, start), 1.0
    for _ in range(_MOST_STEPS):
        score = at.scores.sum(axis=0)
        target = at.matrix + solve(at, score, diagonal) / curvature
        step = (target.clip(0) if diagonal else _projection(at, target)) - at.matrix
        length = step.ravel() @ at.information @ step.ravel()
        if length * max(curvature, 1) ** 2 < 2 * _TOLERANCE**2:
            return at, True
        rounding = 1e-12 * (abs(at.value) + effects.x.size)
        while (after := Likelihood(effects, at.matrix + step)).value < at.value - rounding:
            step, length = step / 2, length / 4
        met = np.vdot(step, score - after.scores.sum(axis=0)) / length
        at, curvature = after, float(np.clip(met, 0.1, 10)) if length < 1 else 1.0
    return at, False


def _projection(at: Likelihood, target: Floats) -> Floats:
    """The positive semidefinite matrix nearest to `target` in the metric of L, by Nesterov's
    method in coordinates in which L is nearly a multiple of the identity."""
    if np.linalg.eigvalsh(target)[0] >= 0:
        return target
    typical = (at.information @ np.linalg.inv(at.w.sum(axis=0)).ravel()).reshape(target.shape)
    root = np.linalg.cholesky(typical)
    back = np.linalg.inv(root)
    twice = np.kron(back, back)
    metric = twice @ at.information @ twice.T
    least, most = np.linalg.eigvalsh(metric)[[0, -1]]
    ease = np.sqrt(max(least / most, 1e-8))
    goal, first = root.T @ target @ root, root.T @ at.matrix @ root
    point = ahead = first
    for _ in range(_MOST_STEPS):
        slope = (metric @ (ahead - goal).ravel()).reshape(goal.shape)
        last, point = point, positive_part(ahead - slope / most)
        if np.linalg.norm(point - ahead) <= 0.02 * ease**2 * np.linalg.norm(point - first):
            break
        ahead = point + (1 - ease) / (1 + ease) * (point - last)
    return back.T @ point @ back


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedScatter(Scatter):
    """A scatter whose comparisons are weighted by the likelihood. `points` are NaN where a metric
    is missing, and N is the noise of a typical weighted one.

    The estimate must be positive semidefinite, so at that boundary it is far from normal, and an
    interval around it would mislead. One more scoring step without the constraint gives a matrix
    that is nearly linear in the experiments' products, like the moment estimators' T - N. It equals
    the estimate away from the boundary. It stands in for T - N here, so that every test and
    interval of the k-class family holds as it is.
    """

    fitted: Floats  # Lambda
    unconstrained: Floats
    influence: Floats  # of each experiment on `unconstrained`
    normal_variances: Floats  # of its entries, if true effects are normal
    correlation_shifts: Floats  # as `noise_errors`
    precisions: Floats  # of each point on each metric: one over its true and noise variance
    converged: bool

    @classmethod
    def of_likelihood(
        cls, arms: ArmMoments, columns: Ints, treated: Ints, control: Ints, diagonal: bool
    ) -> Self:
        """Fit the comparisons by REML. If `diagonal`, each metric is fitted by itself."""
        order = np.argsort(arms.original[control], kind="stable")
        x = (arms.means[treated] - arms.means[control])[order][:, columns]
        treated, control = treated[order], arms.original[control][order]
        point_arms = np.column_stack([treated, control])
        experiment = np.unique(control, return_inverse=True)[1]
        few = effective_count(np.bincount(experiment) * 1.0) < _FEW_CONTROLS
        cluster = arms.experiment if few else arms.joined
        noise = arms.covariances[:, columns[:, None], columns] / arms.count[:, None, None]
        noise = noise * np.eye(len(columns)) if diagonal else noise
        variances = arms.errors(treated, control)[:, columns] ** 2 + 0 * x

        # Work near unit scale, and about zero.
        shift = np.nanmedian(x, axis=0)
        spread = np.sqrt(np.nanmedian((x - shift) ** 2 + variances, axis=0))
        scale, alone = np.outer(spread, spread), np.bincount(experiment) == 1
        of_control = noise[np.unique(control)] / scale
        own = noise[treated] / scale + (of_control * alone[:, None, None])[experiment]
        z, shared = np.nan_to_num((x - shift) / spread), of_control * ~alone[:, None, None]
        effects = Effects(z, ~np.isnan(x), own, shared, experiment)
        at, converged = maximise(effects, np.eye(len(columns)), diagonal)

        precisions = np.nan_to_num(1 / (at.matrix.diagonal() + variances / spread**2))
        shares = sums_by(_pair_shares(precisions), cluster[treated])
        # L leaves out what the mean takes from the information.
        small_sample = 1 / (1 - (shares**2).sum(axis=0)).clip(0.1)
        step = solve(at, at.scores.sum(axis=0), diagonal)
        rows = sums_by(influence(at, step, diagonal), cluster[treated])
        # Within the fit's tolerance there is no step to take.
        beyond = step.ravel() @ at.information @ step.ravel() > 1e-6
        units = np.eye(scale.size).reshape(-1, *scale.shape)
        normal = 2 * np.einsum("aa->a", solve(at, units, diagonal).reshape(scale.size, -1))
        shifts: Floats = np.zeros((0, *scale.shape))
        if arms.correlation_errors is not None and not diagonal:
            errors = arms.correlation_errors[:, columns[:, None], columns]
            moved = errors.reshape(len(errors), -1) @ at.response_to_correlations().T
            shifts = solve(at, moved.reshape(errors.shape), diagonal)

        # Shares in the regression of the first metric on the others: a point counts by the
        # precision of its residual, and by how little of the others is noise.
        weights = at.w[:, 0, :1] * precisions[:, min(1, len(columns) - 1) :]
        weights = (weights / weights.sum(axis=0).clip(1e-300)).sum(axis=1)
        weights = weights / weights.sum() if weights.any() else at.w[:, 0, 0] / at.w[:, 0, 0].sum()
        centre = shift + at.mean * spread
        return cls(
            arms,
            columns,
            x - centre,
            centre,
            weights,
            point_arms,
            *comparison_loads(arms, point_arms, weights),
            cluster,
            max(round(_effective_counts(_pair_shares(precisions))[-1].min()) - 1, 1),
            fitted=at.matrix * scale,
            unconstrained=(at.matrix + beyond * step) * scale,
            influence=(rows - shares * rows.sum(axis=0)) * scale,
            normal_variances=normal.reshape(scale.shape) * small_sample * scale**2,
            correlation_shifts=shifts * scale,
            precisions=precisions,
            converged=converged,
        )

    @property
    def at_boundary(self) -> bool:
        return not np.array_equal(self.fitted, self.unconstrained)

    @cached_property
    def pair_shares(self) -> Floats:
        """Each point's share of the information on each entry of Lambda, roughly."""
        return _pair_shares(self.precisions)

    @cached_property
    def pair_counts(self) -> Floats:
        """How many equal experiments each entry of Lambda rests on."""
        return _effective_counts(sums_by(self.pair_shares, self.cluster))

    @property
    def most_degrees(self) -> float:
        """Satterthwaite's degrees of freedom: an experiment's share of a slope's variance goes with
        its weight and its squared effect on that surrogate."""
        each = np.nan_to_num(self.points[:, 1:]) ** 2 * self.weights[:, None]
        pulls = cluster_sums(each, self.cluster)
        most = ((pulls / pulls.sum(axis=0).clip(1e-300)) ** 2).sum(axis=0).max(initial=1e-300)
        return max(min(1 / most, float(self.pair_counts.min()) - 1), 1)

    @cached_property
    def noise(self) -> Floats:
        each = self.point_noise()
        spreads = np.sqrt(np.einsum("kii->ki", each))
        sizes = np.einsum("kij,ki,kj->ij", self.pair_shares, spreads, spreads)
        correlation = np.einsum("kij,kij->ij", self.pair_shares, each) / np.where(sizes, sizes, 1)
        floor = 1e-6 * np.eye(len(sizes))
        spread = np.sqrt(sizes.diagonal())
        return (positive_part(correlation - floor) + floor) * np.outer(spread, spread)

    @cached_property
    def total(self) -> Floats:
        return self.unconstrained + self.noise

    @property
    def naive_covariance(self) -> Floats:
        z = np.nan_to_num(self.points)
        return np.einsum("kij,ki,kj->ij", self.pair_shares, z, z)

    @property
    def noise_errors(self) -> Floats:
        return self.correlation_shifts

    def true_covariance(self, k: float) -> Floats:
        return self.fitted + (1 - k) * self.noise

    def unit_noise(self) -> Floats:
        present = ~np.isnan(self.arms.means[:, self.columns])
        present &= self.arms.variances[:, self.columns] > 0
        units = (present.T * self.arms.count) @ present
        return self._sum_of(self.arms.count) / np.where(units, units, 1)

    def point_covariances(self) -> Floats:
        return self.fitted + self.point_noise()

    def most_entry_degrees(self, i: Ints, j: Ints) -> Floats:
        """The degrees of freedom of entries that may rest on few of the experiments. Such an entry
        comes from a regression on the metrics that more of them have, which uses up one each."""
        present = 1 * ~np.isnan(self.points)
        together = present.T @ present
        commoner = (together.diagonal() > together[i, j][:, None]).sum(axis=1)
        return (self.pair_counts[i, j] - 1 - commoner).clip(1)

    def entry_cumulants(self, i: Ints, j: Ints) -> tuple[Floats, Floats, float]:
        second, third = self._cumulants(i, j, self.pair_shares[:, i, j])
        return self.normal_variances[i, j], third / second.clip(1e-300), 1.0

    def mean_weights(self, g: Floats) -> Floats:
        """Those of the most nearly complete points, by their precision. The rest can only help."""
        held = ~np.isnan(self.points) @ np.r_[len(g), np.ones(len(g) - 1)]
        precisions = (held == held.max()) / (self.point_covariances() @ g @ g).clip(1e-300)
        return precisions / precisions.sum()

    def rows(self, g: Floats, k: float) -> Floats:
        mean = (self.total - k * self.noise) @ g
        return self.influence @ g + np.outer(self.cluster_weights, mean)

    def entry_influence(self, k: float, i: Ints, j: Ints) -> Floats:
        return self.influence[:, i, j]


def _pair_shares(precisions: Floats) -> Floats:
    products = precisions[:, :, None] * precisions[:, None, :]
    return products / products.sum(axis=0).clip(1e-300)


def _effective_counts(shares: Floats) -> Floats:
    flat = shares.reshape(len(shares), -1).T
    return np.reshape([effective_count(one) if one.any() else 0 for one in flat], shares.shape[1:])
