"""Folds such as days, whose shocks hit all cells of an experiment alike.

Such a shock cancels when cells are compared, so it is no part of the noise to subtract.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from surrokit.core.errors import Notes
from surrokit.core.influence import cluster_sums
from surrokit.core.table import combinations_of
from surrokit.core.types import Floats, Ints
from surrokit.experiments.arms import Arms, summarise
from surrokit.experiments.cells import Rows

_FALSE_ALARMS = 0.01


def without_shared_shocks(rows: Rows, arms: Arms, notes: Notes) -> Arms:
    """`arms` has the noise between the folds of `rows`. If the cells' folds move together, it is
    measured again, about each fold's mean in the experiment."""
    values, cell, count, fold = rows.fold_means(rows.values)
    together = combinations_of([arms.experiment[cell], fold])[1]
    deviations = values - arms.means[cell]
    if not _move_together(deviations * np.sqrt(count)[:, None], arms, cell, together):
        return arms
    sizes = np.bincount(together, count)
    shocks = cluster_sums(deviations * count[:, None], together) / sizes[:, None]
    covariances = summarise(deviations - shocks[together], cell, count)[2]
    # A cell is part of the mean that it is measured from, which hides a share of its noise.
    seen = np.bincount(cell, 1 - count / sizes[together]) / np.bincount(cell)
    alone = seen < 1e-9
    seen[alone] = 1
    notes.add(
        "An experiment's cells move together from fold to fold, as they would from day to day. "
        "Those shared shocks are not counted as noise."
    )
    covariances = np.where(alone[:, None, None], arms.covariances, covariances)
    return replace(arms, covariances=covariances / seen[:, None, None], freedom=arms.freedom * seen)


def _move_together(deviations: Floats, arms: Arms, cell: Ints, together: Ints) -> bool:
    """Whether, in some metric, different cells' deviations in one fold have positive products."""
    experiment = arms.experiment[cell]
    spread = np.sqrt(cluster_sums(deviations**2, experiment) / np.bincount(experiment)[:, None])
    z = deviations / np.where(spread > 0, spread, np.inf)[experiment]
    first, second, fourth = (cluster_sums(z**power, together) for power in (1, 2, 4))
    # A cell's deviations sum to zero, which costs one of its folds.
    variance = 2 * (second**2 - fourth).sum(axis=0) * len(cell) / arms.freedom.sum()
    bound = ndtri(1 - _FALSE_ALARMS / z.shape[1]) * np.sqrt(variance.clip(1e-9))
    return bool(((first**2 - second).sum(axis=0) > bound).any())
