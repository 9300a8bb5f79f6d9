"""Cautions about the arms' summaries."""

import numpy as np

from surrokit.core.runtime.errors import DataError, as_list, counted, listing
from surrokit.core.runtime.notes import Note, Notes
from surrokit.core.types import Labels, Mask
from surrokit.experiments.summaries.arms import Arms

# Squared standard errors fall with the count as 1 / n, so their logarithms correlate this closely.
_FALLING = -0.9
# No real test moves every metric by a third of a unit's standard deviation as a rule. Arms of this
# many units tell that apart from noise.
_HUGE_EFFECT, _LARGE_ARM = 1 / 3, 100


def check_variances(arms: Arms, control: Mask, notes: Notes) -> None:
    """Variances of the mean, given for those of one unit, would leave the noise in."""
    variances, treated = np.einsum("aii->ai", arms.covariances), np.flatnonzero(~control)
    effects = arms.means[treated] - arms.means[control][arms.experiment[treated]]
    huge = np.median(effects**2 - _HUGE_EFFECT**2 * variances[treated], axis=0) > 0
    if np.median(arms.count) < _LARGE_ARM or not huge.any():
        return
    with np.errstate(divide="ignore", invalid="ignore"):
        falling = np.corrcoef(np.log(arms.count), np.log(variances.T))[0, 1:] < _FALLING
    mend = "Give one unit's variances: multiply squared standard errors by the count."
    if (huge & falling).any() and len(arms) >= 10:
        raise DataError(
            f"The variances of {listing(np.array(arms.metrics, object)[huge & falling])} fall as "
            f"the count rises, and are tiny beside the effects, so they are squared standard "
            f"errors. {mend}"
        )
    if huge.all():
        notes.warn(
            "variances-of-means",
            f"The effects are huge beside the variances, as if those were squared standard errors. "
            f"If so, the noise is not subtracted. {mend}",
        )


def note_incomplete_arms(arms: Arms, kept: Mask, notes: Notes) -> None:
    if not kept.all():
        notes.warn(
            "incomplete-arms",
            f"Left out {counted((~kept).sum(), 'arm')} whose summaries, or whose counterpart's, "
            f"are incomplete or rest on one unit: {arms.names(~kept)}.",
        )


def exploratory(leave_out: Labels) -> list[Note]:
    count = len(as_list(leave_out))
    text = (
        f"Exploratory: {counted(count, 'experiment')} left out by hand. The intervals do not allow "
        "for a choice made after seeing the data."
    )
    return [Note("exploratory", text)] if count else []
