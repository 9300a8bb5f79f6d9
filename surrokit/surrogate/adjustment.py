"""The long-term outcome with the effects of later treatments taken out."""

from dataclasses import dataclass

import numpy as np

from surrokit.core.encoding import Encoding
from surrokit.core.influence import Statistic
from surrokit.core.types import Floats, Ints
from surrokit.dynamic import solve
from surrokit.dynamic.panel import Panel
from surrokit.dynamic.study import Study
from surrokit.surrogate.layout import Layout, Sample


@dataclass(frozen=True, eq=False)
class LongTerm:
    """`values` has a column for each horizon's adjusted outcome A, then one for each plain total.

    `later` is the later treatments F, and `effects[c]` their effects phi that column c had taken
    out, or None.
    """

    horizons: list[int]
    values: Floats
    later: Floats
    effects: list[Statistic | None]

    @property
    def adjusted(self) -> bool:
        return bool(self.later.shape[1])


def long_term(
    sample: Sample,
    layout: Layout,
    outcome: Encoding,
    treatments: Encoding,
    nuisance: solve.Nuisance,
    every_horizon: bool,
    once: bool,
    dates: Ints | None,
) -> LongTerm:
    """With `once`, the outcome on a unit's last row is the long-term outcome, and not a part."""
    table, rows = sample.table, sample.rows
    outcomes = outcome.read(table)
    if once:  # its copies on earlier rows must not be controlled for
        outcomes[rows[:, :-1]] = np.nan
    totals = np.nancumsum(outcomes[rows[:, layout.lags :], 0], axis=1)
    count = totals.shape[1]
    horizons = list(range(1, count + 1)) if every_horizon else [count]
    totals = totals[:, [h - 1 for h in horizons]]
    if not treatments.names or count == 1:
        return LongTerm(horizons, totals, np.empty((len(rows), 0)), [None] * len(horizons))

    # Periods 2 to M, each with at least the row before it as its history.
    lags = max(layout.lags, 1)
    after, doses = np.hstack([outcomes, layout.surrogates.read(table)]), treatments.read(table)
    for values in (after, doses):  # in a baseline row, these need not have been measured
        for position in range(layout.lags):
            values[np.ix_(rows[:, position], np.isnan(values[rows[:, position]]).any(axis=0))] = (
                np.nan
            )
    panel = Panel(
        rows[:, layout.lags + 1 - lags :],
        lags,
        list(range(2, count + 1)),
        str(layout.time),
        doses,
        layout.covariates.read(table),
        after,
        np.empty((len(rows), 0)),
        {"treatments": treatments},
        sample.cluster,
        dates,
    )
    study = Study(panel, nuisance, total=not once)
    found = solve.solve(
        study.stages(*study.blocks(), study.each_outcome if every_horizon else study.target)
    )
    effects: list[Statistic | None] = [None] * every_horizon
    effects += [sum(found[1 : i + 1], found[0]) for i in range(len(found))]
    later = np.hstack([panel.treatment(t) for t in range(count - 1)])
    removed = np.column_stack(
        [0 * later[:, 0] if phi is None else later @ phi.point for phi in effects]
    )
    return LongTerm(
        horizons, np.hstack([totals - removed, totals]), later, effects + [None] * len(horizons)
    )
