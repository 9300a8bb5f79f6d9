"""Randomisation blocks, as weights on the units. The paper's Table 2 uses fixed effects.

Block b has the weight N_bd in arm d, and counts P_b in the effect. Giving its units in arm d the
factor P_b / N_bd makes the arms alike in their blocks, so that a plain contrast is one within them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from surrokit.core.groups import cluster_sums, combinations_of
from surrokit.core.types import Floats, Ints, Mask


@dataclass(frozen=True)
class Averaging:
    """`slopes` maps the blocks' treated shares p to dP_b / dN_b0 and dP_b / dN_b1. As P_b grows in
    proportion to the block, these also give P_b itself."""

    described: str
    slopes: Callable[[Floats], Floats]


AVERAGING = {
    # P_b = N_b, which gives the average effect.
    "size": Averaging("by their size", lambda p: np.ones((len(p), 2))),
    # P_b = N_b p (1 - p), as in a regression on the treatment and the blocks' dummies.
    "fixed_effects": Averaging("as fixed effects do", lambda p: np.c_[p**2, (1 - p) ** 2]),
}


@dataclass(frozen=True, eq=False)
class Blocks:
    """For each unit: its `cell` 2b + d, its shares of N_bd and of P_b, and a small-sample factor.

    The cell is -1 outside the experiment, and where the block as a whole serves as a cluster.
    `cluster` keeps the clusters as they were given.
    """

    count: int
    cluster: Ints
    cell: Ints
    of_cell: Floats
    of_block: Floats
    factor: Floats

    def within(self, rows: Floats) -> Floats:
        """Influence rows that took the factors P_b / N_bd as known, for factors that were counted.

        Each arm's rows lose their cell's mean. What is left of a block's total is its own effect's
        distance from the average, which goes to its units by their part in P_b.
        """
        inside = self.cell >= 0
        cell, out = self.cell[inside], rows.copy()
        totals = cluster_sums(rows[inside], cell, 2 * self.count)
        left = rows[inside] - self.of_cell[inside, None] * totals[cell]
        own = (totals[::2] + totals[1::2])[cell // 2]
        out[inside] = self.factor[inside, None] * left + self.of_block[inside, None] * own
        return out


def is_thin(block: Ints, d: Ints, cluster: Ints) -> Mask:
    """For each block, whether an arm of it is one cluster, as in matched pairs. Such an arm shows
    no variance, which must then come from the differences between blocks."""
    cells = combinations_of([2 * block + d, cluster])[0][:, 0]
    return np.bincount(cells, minlength=2 * block.max() + 2).reshape(-1, 2).min(axis=1) < 2


def block_factors(
    block: Ints, d: Ints, cluster: Ints, weights: Floats, averaging: Averaging
) -> tuple[Floats, Floats, Floats, Floats]:
    """For experimental units: P_b / N_bd, and the last three fields of `Blocks`."""
    cell = 2 * block + d
    n = np.bincount(cell, weights).reshape(-1, 2)
    slopes = averaging.slopes(n[:, 1] / n.sum(axis=1))
    counts = (slopes * n).sum(axis=1)[block]
    of_cell = weights / n[block, d]
    # A cluster pulls its cell's mean towards itself. The block's own term gives some of that back.
    piece = combinations_of([cell, cluster])[1]
    leverage = np.bincount(piece, of_cell)[piece]
    clusters = np.bincount(combinations_of([block, cluster])[0][:, 0])[block]
    factor = np.sqrt((1 - 1 / clusters) / (1 - leverage.clip(0, 0.9)))
    return counts / n[block, d], of_cell, weights * slopes[block, d] / counts, factor
