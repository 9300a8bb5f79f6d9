"""How strong a scatter T is beside its noise N, and how much of N can safely be subtracted."""

from typing import Any

import numpy as np

from surrokit.core.types import Floats, Ints


def smallest_root(matrix: Floats, metric: Floats) -> tuple[Any, Floats]:
    """The least generalised eigenvalue and its vector, for one pair of matrices or a stack."""
    scale = 1 / np.sqrt(np.diagonal(metric, axis1=-2, axis2=-1))
    root = np.linalg.cholesky(metric * scale[..., None] * scale[..., None, :])
    whiten = np.linalg.inv(root) * scale[..., None, :]
    roots, vectors = np.linalg.eigh(whiten @ matrix @ whiten.swapaxes(-1, -2))
    return roots[..., 0], (vectors[..., :1] * whiten).sum(axis=-2)


def steady_k(total: Floats, noise: Floats, freedom: int | Ints) -> Floats:
    """1, or two standard errors short of the k at which the surrogates' T - kN is singular."""
    strength = smallest_root(total[..., 1:, 1:], noise[..., 1:, 1:])[0]
    return np.clip(strength - 2 * np.sqrt(2 / freedom), 0, 1)
