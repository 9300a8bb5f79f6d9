"""A second estimate from outcomes surveyed at random, and its best mix with the first.

This is not in Rambachan, Singh and Viviano. The second is the prediction-powered estimate of
Angelopoulos, Bates, Fannjiang, Jordan and Zrnic, with the tuning of Angelopoulos, Duchi and Zrnic.
"""

import numpy as np
from scipy.special import chdtrc

from surrokit.core.types import Floats, Ints

# The usual rule: from this many events on, the normal approximation will do.
_RARE = 10


def prediction_slopes(y: Floats, p: Floats, shares: Floats) -> tuple[Floats, int]:
    """b, the slopes of Y on the predictions p among an arm's surveyed units, and p's rank. The
    arm's mean is that of Y - p b among them, plus that of p b in the whole arm."""
    root = np.sqrt(shares)[:, None]
    x = (p - shares @ p) * root
    scale = np.where(np.ptp(p, axis=0) > 0, np.linalg.norm(x, axis=0), np.inf)
    slopes, _, rank, _ = np.linalg.lstsq(x / scale, y * root, rcond=1e-8)
    return slopes / scale[:, None], int(rank)


def survey_weight(remote: Floats, powered: Floats) -> float:
    """The w from 0 to 1 at which (1 - w) remote + w powered varies least, given each cluster's
    influence on both: -<remote, g> / <g, g>, where g is their difference. Several terms share one
    w, each counting by its own precision, so that shares still sum to one."""
    scale = np.linalg.norm(remote, axis=0).clip(1e-300)
    remote, g = remote / scale, (powered - remote) / scale
    squares = float((g**2).sum())
    return float(np.clip(-(remote * g).sum() / squares, 0, 1)) if squares > 1e-18 else 1.0


def unseen_error(y: Floats, residuals: Floats | None, spread: Floats) -> Floats:
    """For each column, the standard error that an arm's surveyed mean adds for what is too rare to
    have shown up: values unlike the usual one, or wrong predictions of a class. It is what two more
    of each kind would add, as in Agresti and Coull's interval."""
    n, rare = len(y), (y != np.median(y, axis=0)).sum(axis=0)
    if residuals is not None:
        wrong = (np.abs(residuals) > 0.5).sum(axis=0)
        rare = np.where(np.isin(y, (0, 1)).all(axis=0), np.minimum(rare, wrong), rare)
    seen, likely = rare / n, (rare + 2) / (n + 4)
    added = (likely * (1 - likely) - seen * (1 - seen)).clip(0) * (rare < _RARE)
    return spread * np.sqrt(added / n)


def unequal_rates(surveyed: Floats, cell: Ints, d: Ints, cluster: Ints) -> float:
    """The p-value for "in each arm, every cell was surveyed at one rate"."""
    rate, of_arm = (np.bincount(g, surveyed)[g] / np.bincount(g)[g] for g in (cell, d))
    left = surveyed - rate
    design = max((np.bincount(cluster, left) ** 2).sum() / max(left @ left, 1e-300), 1)
    statistic = ((rate - of_arm) ** 2 / (of_arm * (1 - of_arm)).clip(1e-300)).sum()
    return float(chdtrc(max(len(np.unique(cell)) - 2, 1), statistic / design))
