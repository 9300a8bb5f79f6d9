"""The usual static regressions, to show what they get wrong."""

import numpy as np

from surrokit.core.inference.influence import Statistic, stack
from surrokit.panels.equations import Stage, solve
from surrokit.panels.fit.model import PanelModel


def static_effects(model: PanelModel, kind: str) -> Statistic:
    panel, periods = model.panel, range(model.count)

    def regression(features: np.ndarray, treatments: list[int]) -> Statistic:
        doses = np.hstack([panel.treatment(t) for t in treatments])
        outcome, doses = model.residualise(features, model.target(treatments[0]), doses)
        return solve([Stage(outcome, [doses], doses)])[0]

    if kind == "all treatments":
        return regression(panel.history(0), list(periods))
    if kind == "controls at the time":
        return stack([regression(panel.history(t), [t]) for t in periods])
    final = panel.at(panel.covariates, model.count - 1)
    return stack(
        [regression(final if kind == "final controls" else final[:, :0], [t]) for t in periods]
    )
