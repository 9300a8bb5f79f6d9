"""Least squares, ridge and lasso, cross-fitted on Gram matrices that all training sets share.

A solver takes the moments of standardised features and penalties of shape (path, columns), and
returns slopes of shape (path, features, columns). Penalties are per row, so one path serves
training sets of any size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import compress, pairwise

import numpy as np
from scipy import linalg

from surrokit.core.learning.folds import Folds
from surrokit.core.learning.learners import LinearName, Scores, Target
from surrokit.core.matrices import standardize
from surrokit.core.runtime.extras import ignore_warnings
from surrokit.core.runtime.limits import check_limit
from surrokit.core.runtime.progress import progress, threads_for
from surrokit.core.types import Floats, Ints, Mask

# The infinite penalty gives a constant: the right prediction where there is no signal.
RIDGE_PENALTIES = np.array([np.inf, *np.logspace(3, -6, 19)])
WIDE_PENALTIES = np.array([np.inf, *np.logspace(3, -6, 13)])
# As multiples of the target's standard deviation, at which every slope is zero.
_LASSO_PENALTIES = np.logspace(0, -3.5, 15)
_LASSO_SLOPES = 300  # solved in one call
_WIDE, _AXES, _MOST_STEPS = 512, 256, 200
# The wide path ends once held-out error has risen this far above its best, in every fold.
_OVERFIT = 1.02


def linear_scores(
    name: LinearName, features: Floats, targets: Sequence[Target], folds: Folds
) -> list[Scores]:
    if name == "ridge" and features.shape[1] > _WIDE and targets[0].weights is None:
        x = standardize(features, np.float32)
        spectrum = principal_axes(x, _AXES)
        return [_wide_ridge(x, spectrum, target, folds) for target in targets]
    with threads_for(*features.shape):
        gram = Gram(features, targets, folds)
        return [_fit(name, gram, i, target, folds)[0] for i, target in enumerate(targets)]


def linear_coefficients(name: str, features: Floats, target: Target, folds: Folds) -> Floats:
    """Each fold's coefficients on (1, x), in the shape (folds, 1 + features, columns)."""
    with threads_for(*features.shape):
        gram = Gram(features, [target], folds)
        return np.array([gram.unstandardize(one) for one in _fit(name, gram, 0, target, folds)[1]])


@dataclass(frozen=True, eq=False)
class Moments:
    """Means over some rows of (1, x)(1, x)', of (1, x) y' and of y squared."""

    xx: Floats
    xy: Floats
    yy: Floats
    count: float  # of rows, or the sum of their weights

    def covariances(self) -> tuple[Floats, Floats]:
        """Cov(x) and Cov(x, y)."""
        mean = self.xx[0, 1:]
        return self.xx[1:, 1:] - np.outer(mean, mean), self.xy[1:] - np.outer(mean, self.xy[0])

    def variance(self) -> Floats:
        """Var(y), for each column."""
        return (self.yy - self.xy[0] ** 2).clip(0)

    def with_intercept(self, slopes: Floats) -> Floats:
        """Coefficients on (1, x), from slopes of shape (..., features, columns)."""
        intercept = self.xy[0] - self.xx[0, 1:] @ slopes
        return np.concatenate([intercept[..., None, :], slopes], axis=-2)

    def squared_error(self, coefficients: Floats) -> Floats:
        """Summed squared errors, for coefficients of shape (penalties, 1 + features, columns)."""
        fitted = self.xx @ coefficients
        return self.count * (self.yy + ((fitted - 2 * self.xy) * coefficients).sum(axis=1))


class Gram:
    """One Gram matrix per cell: rows alike in fold, part and the targets that they train.

    Any training set is a union of cells, so the features are multiplied out only once. The products
    are standardised, rather than the rows, which are only copied and put in order of their cells.
    All targets have the first one's weights.
    """

    def __init__(self, features: Floats, targets: Sequence[Target], folds: Folds) -> None:
        width = 1 + features.shape[1]
        needed = 8 * (3 * features.size + (4 + len(targets)) * folds.count * width**2)
        remedy = "Use learner='ridge', or fewer features."
        check_limit("features for ols or lasso", width - 1, needed, remedy)
        key = folds.fold * (folds.part.max() + 1) + folds.part
        for target in targets:
            key = 2 * key + target.rows
            key = (np.cumsum(np.bincount(key) > 0) - 1)[key]
        order = np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")
        ends = np.cumsum(np.bincount(key)).tolist()
        self._order, self._first = order, order[[0, *ends[:-1]]]
        self._cells = [slice(*pair) for pair in pairwise([0, *ends])]
        starts = np.cumsum([0, *(target.values.shape[1] for target in targets)]).tolist()
        self._columns = [slice(*pair) for pair in pairwise(starts)]

        by_column = features.strides[0] < features.strides[1]
        block = np.empty((len(order), width + starts[-1]), order="F" if by_column else "C")
        self._x, y = block[:, :width], block[:, width:]
        # Shifting by one of their own values keeps large numbers from swamping the products.
        self._x[:, 0], self._shift = 1, features[0]
        _take_shifted(features, order, self._shift, self._x[:, 1:])
        self.offsets = [target.values[target.rows.argmax()] for target in targets]
        for target, offset, columns in zip(targets, self.offsets, self._columns, strict=True):
            _take_shifted(target.values, order, offset, y[:, columns])
            y[np.flatnonzero(~target.rows[order]), columns] = 0

        weights = targets[0].weights_of(order)
        block = block if weights is None else block * np.sqrt(weights)[:, None]
        sums = np.empty((len(self._cells), block.shape[1], block.shape[1]))
        for cell, out in zip(self._cells, sums, strict=True):
            np.matmul(block[cell].T, block[cell], out=out)
        self._yy = np.einsum("cjj->cj", sums[:, width:, width:])
        count, totals = sums[:, 0, 0].sum(), sums[:, 0, :width].sum(axis=0)
        squares = np.einsum("cjj->j", sums[:, :width, :width])
        self._mean = np.r_[0, totals[1:] / count]
        spread = np.sqrt((squares / count - self._mean**2).clip(0))
        self._scale = 1 / np.where(spread > 1e-13 * np.abs(np.r_[0, features[0]]), spread, np.inf)
        sums[:, :width] -= self._mean[:, None] * sums[:, :1]
        self._xx = sums[:, :width, :width] - sums[:, :width, :1] * self._mean
        self._xx *= np.outer(self._scale, self._scale)
        self._xy = sums[:, :width, width:] * self._scale[:, None]

    def moments(self, target: int, rows: Mask) -> Moments:
        """The moments of one target over `rows`, which must be a union of cells."""
        chosen = rows[self._first].astype(float)
        count = float(chosen @ self._xx[:, 0, 0])
        weights, columns = chosen / (count or 1), self._columns[target]
        xx = (weights @ self._xx.reshape(len(weights), -1)).reshape(self._xx.shape[1:])
        xy = np.einsum("c,cpq->pq", weights, self._xy[:, :, columns])
        return Moments(xx, xy, weights @ self._yy[:, columns], count)

    def predict(self, coefficients: Floats, rows: Mask, out: Floats) -> None:
        """Fill `out` at `rows`, a union of cells, from coefficients on (1, standardised x)."""
        raw = self._unscale(coefficients)
        for cell in compress(self._cells, rows[self._first]):
            out[self._order[cell]] = self._x[cell] @ raw

    def unstandardize(self, coefficients: Floats) -> Floats:
        """Coefficients of the same line on (1, x)."""
        raw = self._unscale(coefficients)
        raw[0] -= self._shift @ raw[1:]
        return raw

    def _unscale(self, coefficients: Floats) -> Floats:
        raw = coefficients * self._scale[:, None]
        raw[0] -= self._mean @ raw
        return raw


def _take_shifted(values: Floats, order: Ints, by: Floats, out: Floats) -> None:
    """Write `values[order] - by` into `out`, along whichever axis is contiguous."""
    values = values.astype(float, copy=False)
    if out.flags.f_contiguous and values.strides[0] < values.strides[1]:
        for column, shift, into in zip(values.T, by, out.T, strict=True):
            column.take(order, out=into, mode="wrap")  # mode="raise" would copy once more
            into -= shift
    else:
        np.subtract(values.take(order, axis=0), by, out=out)


def _fit(
    name: str, gram: Gram, index: int, target: Target, folds: Folds
) -> tuple[Scores, list[Floats]]:
    """One target's scores, and each fold's coefficients. Each column is tuned in each fold."""
    spread, offset = np.sqrt(gram.moments(index, target.rows).variance()), gram.offsets[index]
    solve, penalties = {
        "ols": (least_squares, np.zeros((1, len(spread)))),
        "ridge": (ridge, np.outer(RIDGE_PENALTIES, np.ones(len(spread)))),
        "lasso": (lasso, np.outer(_LASSO_PENALTIES, spread)),
    }[name]

    @cache
    def path(left_out: frozenset[int]) -> Floats:
        moments = gram.moments(index, target.rows & folds.tuning_sets[left_out])
        return moments.with_intercept(solve(moments, penalties))

    part_moments = cache(lambda part: gram.moments(index, target.rows & (folds.part == part)))
    scores, by_fold, columns = Scores.empty(target, folds.count), [], np.arange(len(spread))
    for fold in progress(range(folds.count), f"Fitting {name}"):
        best, in_fold = np.zeros_like(columns), folds.fold == fold
        if len(penalties) > 1:
            losses = [part_moments(p).squared_error(path(out)) for out, p in folds.splits[fold]]
            best = np.sum(losses, axis=0).argmin(axis=0)
        others = ~in_fold | (folds.count == 1)  # one fold: no cross-fitting
        moments = gram.moments(index, target.rows & others)
        slopes = solve(moments, penalties[best, columns][None])[0]
        by_fold.append(coefficients := moments.with_intercept(slopes))
        coefficients[0] += offset
        gram.predict(coefficients, in_fold, scores.held_out)
        # Tuned to a constant, there is nothing to calibrate: the intercepts differ by noise alone.
        if target.classes and slopes.any():
            for left_out, part in folds.splits[fold]:
                tuned = path(left_out)[best, :, columns].T * slopes.any(axis=0)
                tuned[0] += offset
                gram.predict(tuned, target.rows & (folds.part == part), scores.tuning[fold])
    return scores, by_fold


def least_squares(moments: Moments, penalties: Floats) -> Floats:
    """Unpenalised slopes. Collinear features get the solution of least norm."""
    xx, xy = moments.covariances()
    root, slopes, failed = linalg.lapack.dposv(xx.T, xy, lower=True)
    if not failed and root.diagonal().min() > 1e-5:
        return slopes[None]
    spectrum, axes = np.linalg.eigh(xx)
    kept = spectrum > 1e-13 * max(spectrum[-1], 1.0) * len(xx) ** 0.5
    return (axes[:, kept] @ (axes[:, kept].T @ xy / spectrum[kept, None]))[None]


def ridge(moments: Moments, penalties: Floats) -> Floats:
    xx, xy = moments.covariances()
    if np.isinf(penalties).all():
        return np.zeros((len(penalties), *xy.shape))
    spectrum, axes = np.linalg.eigh(xx)
    return axes @ ((axes.T @ xy) / (spectrum.clip(0)[:, None] + penalties[:, None, :]))


def lasso(moments: Moments, penalties: Floats) -> Floats:
    """Slopes by scikit-learn's coordinate descent. Columns' penalties must be proportional.

    With few features a call costs more than its arithmetic, so several columns are solved as one
    block-diagonal problem, each in units of its first penalty.
    """
    from sklearn import config_context, linear_model
    from sklearn.exceptions import ConvergenceWarning

    (xx, xy), variance = moments.covariances(), moments.variance()
    slopes, varying = np.zeros((len(penalties), *xy.shape)), np.flatnonzero(variance * penalties[0])
    at_once = max(_LASSO_SLOPES // len(xx), 1)
    # Only the least penalties run out of sweeps, and held-out error judges them as they are.
    with config_context(skip_parameter_validation=True), ignore_warnings(ConvergenceWarning):
        for block in (varying[k : k + at_once] for k in range(0, len(varying), at_once)):
            unit = penalties[0, block]
            gram = np.kron(np.eye(len(block), dtype="f4"), xx.astype("f4"))
            # Given the products, it takes only a count from X and a sum of squares from y.
            path = linear_model.lasso_path(
                gram[:1],
                np.sqrt([variance[block] @ unit**-2], dtype="f4"),
                alphas=penalties[:, block[0]] / unit[0],
                precompute=gram,
                Xy=(xy[:, block] / unit).T.ravel().astype("f4"),
                check_input=False,
                max_iter=1500 // len(penalties),  # along a path, each starts from the last
            )[1]
            slopes[:, :, block] = path.reshape(len(block), len(xx), -1).T * unit
    return slopes


def principal_axes(x: Floats, count: int, passes: int = 1) -> tuple[Floats, Floats]:
    """Approximate leading variances and axes of centred `x`, largest first."""
    count = min(count, *x.shape)
    basis = np.random.default_rng(0).standard_normal((x.shape[1], count)).astype(x.dtype)
    for _ in range(passes):
        basis = linalg.qr(x.T @ (x @ basis), mode="economic", check_finite=False)[0]
    scores = (x @ basis).astype(float)
    variances, rotation = np.linalg.eigh(scores.T @ scores / len(x))
    return variances[::-1].clip(0), basis @ rotation[:, ::-1].astype(x.dtype)


def _wide_ridge(x: Floats, spectrum: tuple[Floats, Floats], target: Target, folds: Folds) -> Scores:
    """Ridge on thousands of features, where factorising Gram matrices would take minutes.

    Every training set is solved at once by conjugate gradients, so that a step is two passes over
    the features. The leading principal axes precondition them, and each penalty starts from the
    solution at the one before.
    """
    rows, width = target.rows, target.values.shape[1]
    known, y, part = x if rows.all() else x[rows], target.values[rows], folds.part[rows]
    sets = list(folds.tuning_sets)
    tuning = _RidgeProblems(known, y, [kept[rows] for kept in folds.tuning_sets.values()], spectrum)

    scores = Scores.empty(target, folds.count)
    least, best = np.full((2, folds.count, width), np.inf)
    start = np.zeros((folds.count, width, x.shape[1]), np.float32)
    for penalty in progress(WIDE_PENALTIES, f"Tuning ridge ({target.name})"):
        tuning.solve(np.full(len(sets) * width, penalty), tolerance=1e-2)
        fitted = tuning.predict(known).reshape(len(sets), width, -1)
        slopes = tuning.slopes.reshape(len(sets), width, -1)
        improving = False
        for fold, split in enumerate(folds.splits):
            inner = np.full(y.shape, np.nan)
            for left_out, scored in split:
                inner[part == scored] = fitted[sets.index(left_out)][:, part == scored].T
            loss = np.nansum((inner - y) ** 2, axis=0)
            improving |= bool((loss < _OVERFIT * least[fold]).any())
            fold_sets = [sets.index(left_out) for left_out, _ in split]
            for j in np.flatnonzero(loss < least[fold]):
                least[fold, j], best[fold, j] = loss[j], penalty
                start[fold, j] = slopes[fold_sets, j].mean(axis=0)
                if target.classes:
                    scores.tuning[fold, rows, j] = inner[:, j] * np.isfinite(penalty)
        if not improving:
            break

    final = _RidgeProblems(known, y, [folds.fold[rows] != v for v in range(folds.count)], spectrum)
    final.slopes = start.reshape(-1, x.shape[1])
    final.solve(best.ravel(), tolerance=1e-3)
    predicted = final.predict(x).reshape(folds.count, width, -1)
    scores.held_out[:] = predicted[folds.fold, :, np.arange(len(x))]
    return scores


class _RidgeProblems:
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

    def predict(self, x: Floats) -> Floats:
        level = (self.slopes * self.x_mean).sum(axis=1, keepdims=True)
        return self.mean + self.scale * (self.slopes @ x.T - level)

    def solve(self, penalties: Floats, tolerance: float) -> None:
        """Iterate until each error is `tolerance` of the target's standard deviation."""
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
