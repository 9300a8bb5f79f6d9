"""Ridge on thousands of features, where factorising Gram matrices would take minutes.

Every training set of a target is solved at once by conjugate gradients, so that a step is two
passes over the features. The leading principal axes precondition them, and each penalty starts
from the solution at the one before.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from surrokit.core.learning.folds import Folds
from surrokit.core.learning.targets import Scores, Target
from surrokit.core.matrices import standardize
from surrokit.core.runtime.progress import progress
from surrokit.core.types import Floats, Mask

WIDE = 512
_PENALTIES = np.array([np.inf, *np.logspace(3, -6, 13)])
_AXES = 256
_MOST_STEPS = 200
# The path ends once held-out error has risen this far above its best, in every fold.
_OVERFIT = 1.02


def principal_axes(x: Floats, count: int, passes: int = 1) -> tuple[Floats, Floats]:
    """Approximate leading variances and axes of centred `x`, largest first."""
    count = min(count, *x.shape)
    basis = np.random.default_rng(0).standard_normal((x.shape[1], count)).astype(x.dtype)
    for _ in range(passes):
        basis = linalg.qr(x.T @ (x @ basis), mode="economic", check_finite=False)[0]
    scores = (x @ basis).astype(float)
    variances, rotation = np.linalg.eigh(scores.T @ scores / len(x))
    return variances[::-1].clip(0), basis @ rotation[:, ::-1].astype(x.dtype)


def wide_ridge_scores(features: Floats, targets: Sequence[Target], folds: Folds) -> list[Scores]:
    x = standardize(features, np.float32)
    spectrum = principal_axes(x, _AXES)
    return [_scores(x, spectrum, target, folds) for target in targets]


def _scores(x: Floats, spectrum: tuple[Floats, Floats], target: Target, folds: Folds) -> Scores:
    rows, width = target.rows, target.values.shape[1]
    known, y, part = x if rows.all() else x[rows], target.values[rows], folds.part[rows]
    sets = list(folds.tuning_sets)
    tuning = _Problems(known, y, [kept[rows] for kept in folds.tuning_sets.values()], spectrum)

    scores = Scores.empty(target, folds.count)
    least = np.full((folds.count, width), np.inf)
    best = np.full((folds.count, width), np.inf)
    start = np.zeros((folds.count, width, x.shape[1]), np.float32)
    for penalty in progress(_PENALTIES, f"Tuning ridge ({target.name})"):
        tuning.solve(np.full(len(sets) * width, penalty), tolerance=1e-2)
        fitted = tuning.fitted().reshape(len(sets), width, -1)
        slopes = tuning.slopes.reshape(len(sets), width, -1)
        hopeful = False
        for fold, split in enumerate(folds.splits):
            inner = np.full(y.shape, np.nan)
            for left_out, scored in split:
                inner[part == scored] = fitted[sets.index(left_out)][:, part == scored].T
            loss = np.nansum((inner - y) ** 2, axis=0)
            hopeful |= bool((loss < _OVERFIT * least[fold]).any())
            fold_sets = [sets.index(left_out) for left_out, _ in split]
            for j in np.flatnonzero(loss < least[fold]):
                least[fold, j], best[fold, j] = loss[j], penalty
                start[fold, j] = slopes[fold_sets, j].mean(axis=0)
                if target.classes:
                    scores.tuning[fold, rows, j] = inner[:, j] * np.isfinite(penalty)
        if not hopeful:
            break

    final = _Problems(known, y, [folds.fold[rows] != v for v in range(folds.count)], spectrum)
    final.slopes = start.reshape(-1, x.shape[1])
    final.solve(best.ravel(), tolerance=1e-3)
    predicted = final.fitted(x).reshape(folds.count, width, -1)
    scores.held_out[:] = predicted[folds.fold, :, np.arange(len(x))]
    return scores


class _Problems:
    """One ridge regression for each training set and column of y. Arrays have a row for each."""

    def __init__(
        self, x: Floats, y: Floats, sets: Sequence[Mask], spectrum: tuple[Floats, Floats]
    ) -> None:
        self.x, (self.variances, self.axes) = x, spectrum
        member = np.repeat(np.array(sets), y.shape[1], axis=0)
        weights = member / np.maximum(member.sum(axis=1, keepdims=True), 1)
        repeated = np.tile(y.T, (len(sets), 1))
        self.mean = (weights * repeated).sum(axis=1, keepdims=True)
        self.scale = np.tile(y.std(axis=0), len(sets))[:, None]
        centred = (repeated - self.mean) / np.where(self.scale > 0, self.scale, 1)
        self.weights = weights.astype(np.float32)
        self.xy = (weights * centred).astype(np.float32) @ x
        self.x_mean = self.weights @ x
        self.slopes = np.zeros_like(self.xy)

    def fitted(self, x: Floats | None = None) -> Floats:
        level = (self.slopes * self.x_mean).sum(axis=1, keepdims=True)
        return self.mean + self.scale * (self.slopes @ (self.x if x is None else x).T - level)

    def solve(self, penalties: Floats, tolerance: float) -> None:
        """Until each error is `tolerance` of the target's standard deviation."""
        live = np.flatnonzero(np.isfinite(penalties))
        penalty = penalties[live, None].astype(np.float32)
        residual = self.xy[live] - self._apply(self.slopes[live], live, penalty)
        direction, previous = np.zeros_like(residual), np.ones((len(live), 1), np.float32)
        # With few rows, some errors barely show in the residual yet move others' predictions.
        hidden = self.variances[-1] * (len(self.x) < 3 * self.x.shape[1])
        enough = (tolerance * np.maximum(1 - hidden / (penalties + hidden), 0.01)) ** 2
        for step in range(_MOST_STEPS):
            guess = self._precondition(residual, penalty)
            size = (residual * guess).sum(axis=1, keepdims=True)
            # One step at least, or slopes that are small but real would stay at zero.
            going = size[:, 0] > (enough[live] if step else 1e-20)
            if not going.any():
                return
            direction = (guess + size / previous * direction)[going]
            live, penalty, previous = live[going], penalty[going], size[going]
            image = self._apply(direction, live, penalty)
            length = previous / (direction * image).sum(axis=1, keepdims=True)
            self.slopes[live] += length * direction
            residual = residual[going] - length * image

    def _apply(self, slopes: Floats, live: np.ndarray, penalty: Floats) -> Floats:
        """(Cov(x) + penalty) times the slopes, each row on its own training set."""
        fitted = slopes @ self.x.T - (slopes * self.x_mean[live]).sum(axis=1, keepdims=True)
        return (fitted * self.weights[live]) @ self.x + penalty * slopes

    def _precondition(self, residual: Floats, penalty: Floats) -> Floats:
        variances = self.variances.astype(np.float32)
        along = residual @ self.axes
        across = residual - along @ self.axes.T
        return (along / (variances + penalty)) @ self.axes.T + across / (variances[-1] + penalty)
