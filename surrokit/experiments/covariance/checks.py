"""Every caution of a covariance that is not shared in `moments.checks`."""

import numpy as np

from surrokit.core.runtime.errors import listing
from surrokit.core.runtime.notes import Notes
from surrokit.core.types import Floats, Mask
from surrokit.experiments.moments.sample import NamedScatter

# One experiment rules a variance if it gives over this share of its uncertainty. Among fewer
# experiments than this, one nearly always does.
_RULING, _ENOUGH_TO_TELL = 0.5, 10


def note_matrix(scatter: NamedScatter, k: float, known: Mask, notes: Notes) -> None:
    if not known.all():
        notes.add(
            "variances-only", "Covariances of effects are left out: they need a noise_correlation."
        )
    matrix = (scatter.total - k * scatter.noise) * (known.all() or np.eye(len(known)))
    scale = np.sqrt(scatter.total.diagonal()).clip(1e-300)
    if np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] < -1e-9:
        notes.add(
            "indefinite",
            "The corrected matrix is indefinite: in some direction, effects vary less than noise "
            "alone would on average. It is reported as it is; correlations and shrunken effects "
            "use the nearest valid matrix.",
        )


def note_heavy_tails(influence: Floats, variances: list[str], notes: Notes) -> None:
    """The first columns of `influence` are those of the `variances`."""
    squares = influence[:, : len(variances)] ** 2
    ruled = np.array(variances)[squares.max(axis=0) > _RULING * squares.sum(axis=0)]
    if len(ruled) and len(influence) >= _ENOUGH_TO_TELL:
        notes.warn(
            "heavy-tails",
            f"One experiment accounts for most of the uncertainty of {listing(ruled)}. With tails "
            "that heavy the interval is only a rough guide; look at the scatter.",
        )
