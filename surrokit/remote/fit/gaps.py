"""Filling the gaps that clouds leave in features, and hiding values so that groups lack as many.

A gap counts as its feature's mean. That is one rule for every unit, so the filled features are a
signal like any other, and stability holds for them if it holds for the gaps.
"""

from itertools import product

import numpy as np

from surrokit.core.types import Floats, Ints, Mask


def filled(features: Floats, missing: Mask) -> Floats:
    means = np.where(missing, 0, features).sum(axis=0, dtype=float) / (~missing).sum(axis=0).clip(1)
    return np.where(missing, means.astype(features.dtype), features)


def gap_patterns(missing: Mask) -> tuple[Mask, Ints]:
    """The distinct columns, in the order in which they first come; and each column's."""
    known: dict[bytes, int] = {}
    block = np.array([known.setdefault(c.tobytes(), len(known)) for c in np.packbits(missing, 0).T])
    return missing[:, np.unique(block, return_index=True)[1]], block


def topped_up(
    patterns: Mask, cell: Ints, groups: int, least: int, rank: Ints, rng: np.random.Generator
) -> Mask:
    """Each column gets the share of gaps of the cloudiest group of `least` units or more. No way
    hides less."""
    evened = patterns.copy()
    sizes = np.bincount(cell, minlength=(cell.max() // groups + 1) * groups)
    for column in evened.T:
        shares = np.bincount(cell, column, len(sizes)) / sizes.clip(1) * (sizes >= least)
        most = np.repeat(shares.reshape(-1, groups).max(axis=1), groups)
        order = np.lexsort((rng.permutation(len(cell))[rank], ~column, cell))
        place = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
        column[order] |= place < np.round(most * sizes)[cell[order]]
    return evened


def exchanged(
    patterns: Mask, kinds: list[Mask], stratum: Ints, rank: Ints, rng: np.random.Generator
) -> Mask:
    """Each unit also gets the gaps of a random unit of every other kind. That hides more, and
    makes alike even which gaps come together."""
    evened, order = patterns.copy(), np.argsort(rank)
    for kind, code in product(kinds, np.unique(stratum)):
        here = stratum == code
        givers, takers = order[(here & kind)[order]], order[(here & ~kind)[order]]
        if len(givers):
            evened[takers] |= patterns[
                np.resize(rng.permutation(givers), len(takers))[rng.permutation(len(takers))]
            ]
    return evened
