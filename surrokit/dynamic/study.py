"""A panel with its folds, learners and blip: everything needed to fit it, or to fit it again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrokit.core.errors import Notes
from surrokit.core.influence import Statistic, count_clusters, mean_of_rows, stack
from surrokit.core.types import Floats
from surrokit.dynamic import blips, policy, solve
from surrokit.dynamic.panel import Panel

_LAGGED_FEATURE = "Leave it out; or if it reads an earlier row, pass baseline_periods=lags."


@dataclass(frozen=True, eq=False)
class Study:
    panel: Panel
    residualise: Any  # a solve.Nuisance, or for one series its forward-looking counterpart
    total: bool
    blip: blips.Blip | None = None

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

    def blocks(self) -> tuple[list[solve.Block], list[str]]:
        """Each period's blip under "never treat", checked, and the names of its doses."""
        found = []
        for t in range(self.count):
            when = solve.in_period(self.panel, t)
            solve.check_variation(
                self.panel.treatment(t), self.panel.encodings["treatments"].labels, when
            )
            block, names = blips.block(self.panel, t, self.blip)
            found.append(block)
        return found, names

    def stages(
        self,
        blocks: list[solve.Block],
        names: list[str],
        outcomes: Callable[[int], Floats],
        check: bool = True,
    ) -> list[solve.Stage]:
        whens = [solve.in_period(self.panel, t) for t in range(self.count)]
        for block, when in zip(blocks, whens, strict=True) if check and self.blip else ():
            solve.check_variation(block.dose, names, when, "blip feature", _LAGGED_FEATURE)
        stages = solve.residuals(
            self.panel, [[block] for block in blocks], outcomes, self.residualise
        )
        for block, stage, when in zip(blocks, stages, whens, strict=True) if check else ():
            solve.check_residual_variation(block.dose, stage.doses[0], names, when)
        return stages

    def value(self, blips_: list[list[solve.Block]], psi: Statistic) -> Statistic:
        """The mean outcome, less what each departure from the policy added to it."""
        gaps = np.hstack([block.gap for blip in blips_ for block in blip])
        held = Statistic(np.zeros((1, len(psi.point))), psi.rows) @ gaps.mean(axis=0)[:, None]
        return mean_of_rows(self.target() - gaps @ psi.point[:, None]) - held

    def refitted_value(self, rule: Any, flexible: bool, notes: Notes) -> Statistic:
        """A policy changes what each treatment leads to, so the blips are fitted anew under it."""
        panel, periods = self.panel, range(self.count)
        if callable(rule):
            plans = [policy.decisions(rule, panel, panel.state(t)) for t in periods]
        else:
            fixed = policy.schedule(rule, panel.encodings["treatments"], panel.periods)
            plans = [np.tile(row, (len(panel), 1)) for row in fixed]
        low, high = np.quantile([panel.treatment(t) for t in periods], [0.005, 0.995], axis=1)[
            :, :, None
        ]
        beyond = ((np.array(plans) < low) | (np.array(plans) > high)).any(axis=2).mean()
        if beyond > 0.05:
            notes.warn(
                f"{beyond:.0%} of the policy's decisions lie beyond the treatments that were "
                "given. Its value is extrapolated there, and the interval does not allow for that."
            )
        found = [[blips.block(panel, t, self.blip, plans[t])[0]] for t in periods]
        if callable(rule) and flexible and self.count > 1:
            read = [
                name
                for t in periods[1:]
                for name in policy.variables_read(rule, panel, t, plans[t])
            ]
            for t in periods[:-1] if read else ():
                found[t] += policy.flexible_blocks(
                    panel, t, plans, list(dict.fromkeys(read)), found[t][0], self.residualise
                )
        (psi,) = solve.solve(solve.residuals(panel, found, self.target, self.residualise))
        return self.value(found, psi)

    def averages(self, psi: Statistic) -> Statistic:
        """Each period's and dose's effect, averaged over the baseline variables."""
        basis = blips.heterogeneity_basis(self.panel)
        width = basis.shape[1]
        drawn = basis[:, 1:] @ psi.point.reshape(-1, width)[:, 1:].T / len(basis)
        return Statistic(psi.values[:, ::width], psi.rows[:, ::width] + drawn)

    def joint(self, blocks: list[solve.Block], psi: Statistic) -> Statistic:
        """The observed mean, the value of never treating, and the average effects: all that the
        value of any fixed schedule is made of."""
        never = self.value([[block] for block in blocks], psi)
        return stack([mean_of_rows(self.target()), never, self.averages(psi)])
