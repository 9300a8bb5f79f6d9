"""A panel with its folds, learners and blip: everything needed to fit it, or to fit it again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from surrokit.core.groups import count_clusters
from surrokit.core.types import Floats
from surrokit.panels.equations import BlipFeatures, Stage
from surrokit.panels.fit.blips import blip_features, residuals
from surrokit.panels.fit.nuisance import Nuisance, Residualiser
from surrokit.panels.sample.functions import FrameFunction
from surrokit.panels.sample.panel import Panel
from surrokit.panels.sample.variation import check_residual_variation, check_variation, in_period

_LAGGED_FEATURE = "Leave it out; or if it reads an earlier row, pass baseline_periods=lags."


@dataclass(frozen=True, eq=False)
class PanelModel:
    panel: Panel
    residualise: Residualiser
    total: bool
    blip: FrameFunction | None = None

    @property
    def nuisance(self) -> Nuisance:
        """Only one long series has another way to residualise."""
        return cast(Nuisance, self.residualise)

    @property
    def count(self) -> int:
        return len(self.panel.periods)

    def describe(self) -> str:
        units, clusters = len(self.panel), count_clusters(self.panel.cluster)
        within = f" in {clusters:,} clusters" if clusters < units else ""
        return f"{units:,} units{within}, {self.count} periods"

    def target(self, t: int = 0) -> Floats:
        """The outcome as period t sees it. Earlier outcomes are beyond its reach."""
        periods = range(t, self.count) if self.total else [self.count - 1]
        return np.sum([self.panel.outcome(s) for s in periods], axis=0)[:, None]

    def each_outcome(self, t: int) -> Floats:
        return np.column_stack([self.panel.outcome(s) * (s >= t) for s in range(self.count)])

    def blips(self) -> tuple[list[BlipFeatures], list[str]]:
        """Each period's blip under "never treat", checked, and the names of its doses."""
        found = []
        for t in range(self.count):
            when = in_period(self.panel, t)
            check_variation(
                self.panel.treatment(t), self.panel.encodings["treatments"].labels, when
            )
            block, names = blip_features(self.panel, t, self.blip)
            found.append(block)
        return found, names

    def stages(
        self,
        blocks: list[BlipFeatures],
        names: list[str],
        outcomes: Callable[[int], Floats],
        check: bool = True,
    ) -> list[Stage]:
        whens = [in_period(self.panel, t) for t in range(self.count)]
        for block, when in zip(blocks, whens, strict=True) if check and self.blip else ():
            check_variation(block.dose, names, when, "blip feature", _LAGGED_FEATURE)
        stages = residuals(self.panel, [[block] for block in blocks], outcomes, self.residualise)
        for block, stage, when in zip(blocks, stages, whens, strict=True) if check else ():
            check_residual_variation(block.dose, stage.doses[0], names, when)
        return stages
