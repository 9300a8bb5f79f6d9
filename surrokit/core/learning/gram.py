"""Sums of products, formed once and shared by every training set and target."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrokit.core.learning.folds import Folds
from surrokit.core.learning.targets import Target
from surrokit.core.matrices import standardize_in_place
from surrokit.core.runtime.limits import within
from surrokit.core.types import Floats, Mask


@dataclass(frozen=True, eq=False)
class Moments:
    """Means over some rows of (1, x)(1, x)', of (1, x) y' and of y squared."""

    xx: Floats
    xy: Floats
    yy: Floats
    count: int

    def centred(self) -> tuple[Floats, Floats]:
        """Cov(x) and Cov(x, y)."""
        mean = self.xx[0, 1:]
        return self.xx[1:, 1:] - np.outer(mean, mean), self.xy[1:] - np.outer(mean, self.xy[0])

    def with_intercept(self, slopes: Floats) -> Floats:
        """Coefficients on (1, x), from slopes of shape (..., features, columns)."""
        intercept = self.xy[0] - self.xx[0, 1:] @ slopes
        return np.concatenate([intercept[..., None, :], slopes], axis=-2)

    def squared_error(self, coefficients: Floats) -> Floats:
        """The sum over these rows, for coefficients of shape (penalties, 1 + features, columns)."""
        fitted = self.xx @ coefficients
        return self.count * (self.yy + ((fitted - 2 * self.xy) * coefficients).sum(axis=1))


class Gram:
    """One Gram matrix per cell: rows alike in fold, part and the targets that they train.

    Any training set is a union of cells, so the features are multiplied out only once.
    """

    def __init__(self, features: Floats, targets: Sequence[Target], folds: Folds) -> None:
        width = features.shape[1]
        needed = 8 * (3 * features.size + (4 + len(targets)) * folds.count * width**2)
        within(
            "features for ols or lasso", width, needed, "Use learner='ridge', or fewer features."
        )
        self.design = np.zeros((len(features), 1 + width))
        self.design[:, 1:] = features
        standardize_in_place(self.design)
        self.design[:, 0] = 1
        key = folds.fold * (folds.part.max() + 1) + folds.part
        for target in targets:
            key = 2 * key + target.rows
            key = (np.cumsum(np.bincount(key) > 0) - 1)[key]
        cells = [np.flatnonzero(key == cell) for cell in range(key.max() + 1)]
        self._first = np.array([rows[0] for rows in cells])
        # Shifting by the mean keeps large outcomes from swamping the sums of products.
        self.offsets = [target.values[target.rows].mean(axis=0) for target in targets]
        shifted = [
            np.where(target.rows[:, None], target.values - offset, 0)
            for target, offset in zip(targets, self.offsets, strict=True)
        ]
        y = np.hstack(shifted)
        ends = np.cumsum([0, *(values.shape[1] for values in shifted)])
        self._columns = [slice(ends[i], ends[i + 1]) for i in range(len(targets))]
        width = self.design.shape[1]
        self._xx = np.empty((len(cells), width, width))
        self._xy = np.empty((len(cells), width, y.shape[1]))
        self._yy = np.stack([(y[rows] ** 2).sum(axis=0) for rows in cells])
        for cell, rows in enumerate(cells):
            x = self.design[rows]
            self._xx[cell], self._xy[cell] = x.T @ x, x.T @ y[rows]

    def moments(self, target: int, rows: Mask) -> Moments:
        """For one target over `rows`, which must be a union of cells."""
        chosen = rows[self._first].astype(float)
        count = int(chosen @ self._xx[:, 0, 0])
        weights, columns = chosen / max(count, 1), self._columns[target]
        return Moments(
            (weights @ self._xx.reshape(len(weights), -1)).reshape(self._xx.shape[1:]),
            np.einsum("c,cpq->pq", weights, self._xy[:, :, columns]),
            weights @ self._yy[:, columns],
            count,
        )
