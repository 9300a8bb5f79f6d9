"""The long-term outcome with the effects of later treatments taken out."""

import numpy as np

from surrokit.core.inference.influence import Statistic
from surrokit.core.inputs.encoding import Encoding
from surrokit.core.learning.linear import is_linear
from surrokit.core.types import Ints
from surrokit.panels.equations import solve
from surrokit.panels.fit.model import PanelModel
from surrokit.panels.fit.nuisance import Nuisance
from surrokit.panels.sample.panel import Panel
from surrokit.surrogate.equations import LongTerm, adjusted_outcome
from surrokit.surrogate.sample import Layout, Sample

# Every horizon is kept while its moments take fewer numbers than this.
_MOST_MOMENTS = 10_000_000


def long_term(
    sample: Sample,
    layout: Layout,
    treatments: Encoding,
    nuisance: Nuisance,
    once: bool,
    dates: Ints | None,
) -> LongTerm:
    """With `once`, the outcome on a unit's last row is the long-term outcome, and not a part."""
    rows, outcomes = sample.rows, sample.values["outcome"].copy()
    if once:  # its copies on earlier rows must not be controlled for
        outcomes[rows[:, :-1]] = np.nan
    totals = np.nancumsum(outcomes[rows[:, layout.lags :], 0], axis=1)
    count = totals.shape[1]
    moments = 2 * count * nuisance.folds.count * sample.features.shape[1] ** 2
    every_horizon = is_linear(nuisance.learners["outcome"]) and not once and moments < _MOST_MOMENTS
    horizons = list(range(1, count + 1)) if every_horizon else [count]
    totals = totals[:, [h - 1 for h in horizons]]
    if not treatments.names or count == 1:
        return LongTerm(horizons, totals, np.empty((len(rows), 0)), [None] * len(horizons))

    # Periods 2 to M, each with at least the row before it as its history.
    lags = max(layout.lags, 1)
    after = np.hstack([outcomes, sample.values["surrogates"]])
    doses = sample.values["treatments"].copy(order="F")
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
        sample.values["covariates"],
        after,
        np.empty((len(rows), 0)),
        {"treatments": treatments},
        sample.cluster,
        dates,
    )
    model = PanelModel(panel, nuisance, total=not once)
    found = solve(
        model.stages(*model.blips(), model.each_outcome if every_horizon else model.target)
    )
    effects: list[Statistic | None] = [None] * every_horizon
    effects += [sum(found[1 : i + 1], found[0]) for i in range(len(found))]
    later = np.hstack([panel.treatment(t) for t in range(count - 1)])
    return adjusted_outcome(horizons, totals, later, effects)
