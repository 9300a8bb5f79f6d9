"""Lambda, the covariance of true effects (Bibaut, Chou, Ejdemyr and Kallus, sections 2.2 and 4).

Estimated effects scatter as T = Lambda + N, where N is their noise.
"""

import numpy as np

from surrokit.core.types import Floats
from surrokit.experiments.moments.equations.scatter import Scatter


def effect_moments(scatter: Scatter, k: float, pairs: list[list[int]]) -> tuple[Floats, ...]:
    """These entries of T - kN, their covariance, and each experiment's influence on them."""
    matrix, count = scatter.total - k * scatter.noise, scatter.clusters
    flat = [i * len(matrix) + j for i, j in pairs]
    shares = np.bincount(scatter.cluster, scatter.weights)
    influence = (scatter.matrix_rows(k) - np.outer(shares, matrix))[:, flat]
    return matrix.ravel()[flat], influence.T @ influence * count / (count - 1), influence


def nearest_valid(matrix: Floats, total: Floats) -> Floats:
    """The nearest positive semidefinite matrix, scaled first so that units do not matter."""
    scale = np.outer(_spread(total), _spread(total))
    spectrum, axes = np.linalg.eigh(matrix / scale)
    return (axes * spectrum.clip(0)) @ axes.T * scale


def shrink(effects: Floats, prior: Floats, noise: Floats, total: Floats) -> Floats:
    """Lambda (Lambda + C)^-1 x for each centred effect x, whose own noise is C."""
    scale = _spread(total)
    precision = np.linalg.pinv((prior + noise) / np.outer(scale, scale), hermitian=True)
    return np.einsum("kij,kj->ki", precision, effects / scale) / scale @ prior


def _spread(total: Floats) -> Floats:
    spread = np.sqrt(total.diagonal())
    return np.where(spread > 0, spread, 1)
