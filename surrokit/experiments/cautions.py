"""Signs that the noise which a fit subtracts is not the noise in its points."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from surrokit.core.errors import Notes
from surrokit.experiments.arms import Arms
from surrokit.experiments.system import System


def note_noise(system: System, pooled: bool, notes: Notes) -> None:
    _note_shared_arms(system.arms, notes)
    own, common = system.noise.diagonal(), system.pooled().noise.diagonal()
    signal = (system.total.diagonal() - own).clip(0)
    if pooled and (np.abs(common - own) > 0.1 * np.maximum(own, signal)).any():
        notes.warn(
            "This method pools the noise over all arms, but small and large arms differ in it, so "
            "the result is biased. The default method does not pool."
        )
    spare = system.spare
    if system.by_cell and system.dispersion > 1 and chdtrc(spare, spare * system.dispersion) < 0.01:
        notes.add(
            f"The cells scatter {system.dispersion:.1f} times as much as their noise explains, "
            "which points to effects that bypass the surrogates. The intervals are widened to "
            "match."
        )


def _note_shared_arms(arms: Arms, notes: Notes) -> None:
    # Small arms of counts can agree by chance, and controls made from effects are all zero.
    sums = arms.means * arms.count[:, None]
    telling = (arms.count >= 1000) | (np.abs(sums - sums.round()) > 1e-6).any(axis=1)
    variances = np.einsum("aii->ai", arms.covariances)
    rows = np.column_stack([arms.count, arms.means, variances])[telling & np.isfinite(arms.freedom)]
    repeats = int(pd.DataFrame(rows).duplicated().sum())
    if repeats > max(len(arms.experiments) / 5, 1):
        notes.warn(
            f"{repeats:,} arms repeat another's count, means and variances. If one control group "
            "serves several experiments, its noise is subtracted too often and the result is "
            "biased. List it once, with its treated arms under one experiment label; if that "
            "leaves a single experiment, use bridge."
        )
