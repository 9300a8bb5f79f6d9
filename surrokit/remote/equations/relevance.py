"""Whether Corollary 1's denominator M is far from zero (Rambachan, Singh and Viviano, 6.2)."""

import numpy as np

from surrokit.core.inference.influence import Statistic
from surrokit.core.types import Floats
from surrokit.remote.equations.algorithm_1 import Link


def strength(link: Link, h: Floats, b: Floats) -> Statistic:
    """M itself if it is a number. Otherwise the smallest canonical correlation of the labelled
    units' H and B, which is zero just when M is singular; it takes the sign of M's determinant."""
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
