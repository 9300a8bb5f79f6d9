"""Unit fixed effects: when a panel is long enough for them, and what their bias is corrected by."""

import numpy as np

from surrokit.core.inference.influence import Statistic, covariance
from surrokit.core.runtime.errors import DataError, counted, listing
from surrokit.core.runtime.notes import Notes
from surrokit.core.types import Floats, Ints
from surrokit.panels.panel import Panel

# With fewer windows for each unit, or than three for each period of one, the bias that the
# jackknife leaves can no longer be gauged from thirds.
_LEAST_WINDOWS = 9
# In standard errors. Allowing for so much bias from fixed effects widens an interval by 40%.
_BIAS_LEFT = 1


def fixed_effect_units(unit: Ints, window: int) -> Ints:
    """Each window's unit, numbered from 0, if units have enough windows for a mean of their own."""
    units = np.unique(unit, return_inverse=True)[1]
    usual, least = int(np.median(np.bincount(units)[units])), max(_LEAST_WINDOWS, 3 * window)
    if usual < least:
        raise DataError(
            f"The panel is too short for fixed_effects. A typical unit has "
            f"{counted(usual, 'window')} of {counted(window, 'period')}, and correcting the bias "
            f"of its mean takes {least}. Use a shorter window or horizon, or fewer lags; or leave "
            "out fixed_effects, and control for the past with more lags."
        )
    return units


def check_pieces(raw: Floats, left: Floats) -> None:
    """Refuse if nothing is `left` of some treatment's variation within the halves, or the thirds,
    of each unit's windows."""
    scaled = left / raw.std(axis=0).clip(1e-300)
    if np.linalg.eigvalsh(scaled.T @ scaled / len(scaled))[0] < 1e-9:
        raise DataError(
            "The bias of fixed_effects cannot be corrected. That takes an estimate from each half "
            "and each third of a unit's periods, and within those a treatment never changes. "
            "Leave out the first or last period, so that the cuts fall elsewhere."
        )


def note_fixed_effects(statistic: Statistic, cluster: Ints, curved: bool, notes: Notes) -> None:
    """`statistic` is from `half_panel_jackknife`."""
    said = (
        "Each unit has a fixed effect. The bias that fixed effects cause in a dynamic panel "
        "(Nickell bias) is corrected by the half-panel jackknife."
    )
    widened = (
        " A non-linear learner may leave a further bias, so the intervals are widened to cover "
        "the least-squares estimate too."
    )
    notes.add("fixed-effects", said + widened * curved)
    left = np.abs(statistic.values[-1] - statistic.point)
    if (left > _BIAS_LEFT * np.sqrt(covariance(statistic.rows, cluster).diagonal())).any():
        notes.warn(
            "short-panel",
            "The panel is short for fixed effects, so the jackknife may leave some bias. The "
            "intervals are widened by a rough measure of it. A shorter window or horizon would "
            "leave less bias.",
        )


def note_dummies(panel: Panel, notes: Notes) -> None:
    if panel.dummies.any() and panel.units is None:
        names = np.array(panel.encodings["covariates"].sources, dtype=object)[panel.dummies]
        allowed = (
            "The intervals are widened to cover the fixed-effects estimate too."
            if panel.fixed_groups is not None
            else "The estimates are therefore biased if fixed traits drive both treatment and "
            "outcome."
        )
        notes.warn(
            "unit-dummies",
            f"The covariate {listing(dict.fromkeys(names))} marks single units or clusters. "
            "Cross-fitting holds out whole units and cannot estimate such dummies, so it was left "
            f"out. {allowed} For fixed effects, pass fixed_effects=True.",
        )
