"""Bridges with many surrogates or features: the cross-fold risk, with a penalty.

The risk of weights beta is beta'(T - N)_SS beta / 2 - beta'(T - N)_SY. The penalty is on the
bridge's variance within cells, so it does not depend on how the features are scaled or mixed.
"""

import numpy as np

from surrokit.core.errors import DataError, Notes
from surrokit.core.folds import Splitter
from surrokit.core.types import Floats, Ints
from surrokit.experiments.kclass import Slopes
from surrokit.experiments.system import System, of_cells

_HELD_OUT_GROUPS = 5


def held_out_groups(system: System, seed: int) -> Ints:
    """A group for each cell: whole experiments are held out, or cells if there is just one."""
    groups = min(_HELD_OUT_GROUPS, system.clusters // 2)
    if groups < 2:
        raise DataError(
            "Choosing a penalty takes at least 4 experiments (or cells, without experiment) to "
            f"hold out in turn; there are {system.clusters}."
        )
    everyone = {"cells": np.ones(len(system.arms), dtype=bool)}
    splitter = Splitter(system.arm_cluster, everyone, system.arms.means.T)
    return splitter.draw(groups, 1, seed, Notes(quiet=True))[0].fold


def ridge(system: System, seed: int, least: float = 0.2, notes: Notes | None = None) -> Slopes:
    """The weights, at the penalty with the least risk on held-out experiments.

    Penalties start at `least` times the error in the eigenvalues of the whitened T - N.
    """
    whiten = _whitener(system.noise[1:, 1:])
    penalties = least * np.sqrt(2 / system.freedom) * np.logspace(0, 4.5, 19)
    group, risk = held_out_groups(system, seed), np.zeros(len(penalties))
    for v in range(group.max() + 1):
        training, held = (
            of_cells(system.arms.take(rows), system.columns) for rows in (group != v, group == v)
        )
        scale = system.loads.sum() / max(training.loads.sum(), 1e-300)
        path = _path(scale * (training.total - training.noise), whiten, penalties)[0]
        moments = held.total - held.noise
        risk += held.arms.count.sum() * (
            ((path @ moments[1:, 1:]) / 2 - moments[0, 1:]) * path
        ).sum(axis=1)
    penalty = penalties[risk.argmin()]

    (beta,), spectrum, axes = _path(system.total - system.noise, whiten, np.array([penalty]))
    g, inverse = np.array([1, *-beta]), axes / (spectrum + penalty) @ axes.T
    left = np.vstack([np.zeros(len(beta)), inverse])
    sampling = system.score_covariance(left, g, 1, left.T @ (system.total - system.noise) @ g)
    # Shrinking biases the weights. Allow for it as if each direction's true weight were as large
    # as those seen in the directions that the experiments do move, or as its own moment suggests.
    kept = spectrum / (spectrum + penalty)
    size = beta @ system.noise[1:, 1:] @ beta / max((kept**2).sum(), 1e-12)
    if notes is not None and spectrum.min() < 3 * np.sqrt(2 / system.freedom):
        notes.warn(
            "The experiments hardly move some mix of the surrogates, so its weight is shrunk "
            "towards zero. If it is large, intervals that depend on it are too narrow."
        )
    moments = (system.total - system.noise)[0, 1:] @ axes
    own = moments / np.maximum(spectrum, 2 * np.sqrt(2 / system.freedom))
    bias = np.maximum(size, own**2) * (1 - kept) ** 2
    return Slopes(beta, sampling + (axes * bias) @ axes.T, 1.0)


def _whitener(noise: Floats) -> Floats:
    spread = np.sqrt(noise.diagonal())
    scale = np.where(spread > 0, spread, np.inf)
    spectrum, axes = np.linalg.eigh(noise / scale / scale[:, None])
    kept = spectrum > 1e-9
    if not kept.any():
        raise DataError("No surrogate or feature varies within cells.")
    return axes[:, kept] / np.sqrt(spectrum[kept]) / scale[:, None]


def _path(moments: Floats, whiten: Floats, penalties: Floats) -> tuple[Floats, Floats, Floats]:
    """Weights for each penalty. Negative curvature is noise, and would leave no minimum."""
    spectrum, rotation = np.linalg.eigh(whiten.T @ moments[1:, 1:] @ whiten)
    spectrum, axes = spectrum.clip(0), whiten @ rotation
    return (moments[0, 1:] @ axes / (spectrum + penalties[:, None])) @ axes.T, spectrum, axes
