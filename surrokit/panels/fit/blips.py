"""Each period's blip features, and the residuals that the equations take."""

from collections.abc import Callable, Sequence

import numpy as np

from surrokit.core.groups import centred
from surrokit.core.matrices import side_by_side
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.runtime.limits import within
from surrokit.core.runtime.progress import progress
from surrokit.core.types import Floats
from surrokit.panels.equations import BlipFeatures, Stage, inflation
from surrokit.panels.fit.nuisance import Residualiser, residuals_by_date
from surrokit.panels.sample.functions import FrameFunction, call_on, feature_matrix
from surrokit.panels.sample.panel import Panel


def heterogeneity_basis(panel: Panel) -> Floats:
    """Centred, so that a treatment's first coefficient is its average effect."""
    return np.column_stack([np.ones(len(panel)), panel.baseline - panel.baseline.mean(axis=0)])


def blip_features(
    panel: Panel, t: int, blip: FrameFunction | None, planned: Floats | None = None
) -> tuple[BlipFeatures, list[str]]:
    """Period t's, and the names of their doses. `planned` is the policy's treatment."""
    basis, treatment = heterogeneity_basis(panel), panel.treatment(t)
    if blip is None:
        return BlipFeatures(treatment, basis, 0.0 if planned is None else planned), panel.encodings[
            "treatments"
        ].labels
    state = panel.state(t)

    def features(given: Floats) -> tuple[Floats, list[str]]:
        frame = state.assign(**panel.encodings["treatments"].columns(given))
        return feature_matrix(call_on(frame, blip, "blip"), len(panel), "blip")

    actual, names = features(treatment)

    def under(given: Floats) -> Floats:
        values, found = features(given)
        if values.shape != actual.shape:
            raise DataError(
                f"blip must return the same features whatever the treatments are, but gave "
                f"{listing(names)} and then {listing(found) or 'none'}. Write each indicator out, "
                "as in frame['arm'] == 'call', rather than with get_dummies."
            )
        return values

    nothing = under(np.zeros_like(treatment))
    return BlipFeatures(
        actual - nothing, basis, 0.0 if planned is None else under(planned) - nothing
    ), names


def residuals(
    panel: Panel,
    blips: Sequence[Sequence[BlipFeatures]],
    outcomes: Callable[[int], Floats],
    residualise: Residualiser,
) -> list[Stage]:
    """`outcomes(t)` has a column for each outcome, all zero for those that come before period t."""
    widths = [sum(block.dose.shape[1] * block.basis.shape[1] for block in blip) for blip in blips]
    needed = 16 * len(panel) * sum(width * (t + 2) for t, width in enumerate(widths))
    within(
        "periods",
        len(blips),
        needed,
        "Use a window or a shorter horizon; for one unit, series_effects.",
    )
    stages = []
    for t in progress(range(len(blips)), "Periods"):
        ahead = [block for blip in blips[t + 1 :] for block in blip]
        raw = [block.dose for block in blips[t]]
        raw += [block.dose - block.planned if block.fixed else block.gap for block in ahead]
        # A curved blip makes the outcome curve in the same variables, so the history gets them too.
        features = side_by_side([panel.history(t), *(b.basis for b in blips[t] if not b.fixed)])
        y = outcomes(t)
        live, left = y.any(axis=0), np.zeros(y.shape)
        left[:, live], found = residuals_by_date(
            residualise, panel.dates, features, y[:, live], np.hstack(raw)
        )
        parts = iter(np.split(found, np.cumsum([r.shape[1] for r in raw])[:-1], axis=1))
        doses = [next(parts) for _ in blips[t]]
        own = np.hstack([block.times(dose) for block, dose in zip(blips[t], doses, strict=True)])
        later = [
            np.hstack([block.times(next(parts)) if block.fixed else next(parts) for block in blip])
            for blip in blips[t + 1 :]
        ]
        own, *later = (centred(features, panel.dates) for features in (own, *later))
        stages.append(Stage(left, doses, own, later, inflation(panel.dates, panel.cluster, own)))
    return stages
