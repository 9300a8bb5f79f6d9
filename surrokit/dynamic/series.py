"""`sk.series_effects`: dynamic effects from one long series."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.crossfit import check_learner, learner_name
from surrokit.core.errors import DataError, Notes, counted, number_within, whole_number
from surrokit.core.estimate import Estimate, estimate_fields, new_estimate
from surrokit.core.influence import Statistic, clustered, note_few_clusters
from surrokit.core.table import Table, column_names
from surrokit.core.types import Columns
from surrokit.dynamic import cautions, solve
from surrokit.dynamic.forward import Forward
from surrokit.dynamic.panel import Panel
from surrokit.dynamic.reading import Roles, read_columns, stretches
from surrokit.dynamic.study import Study
from surrokit.dynamic.timeline import read_timeline

_LEAST_BLOCKS = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeriesEffects(Estimate):
    """Terms are "treatment[lag 0]" and so on, and `tidy()` adds the columns treatment and lag."""

    def discounted(self, discount: float = 1.0) -> Estimate:
        """For each treatment, its effects up to the horizon, summed with weights discount^lag."""
        assert self._labels is not None
        doses = self._labels["treatment"].unique()
        rate = number_within("discount", discount, 0, 1) ** self._labels["lag"].to_numpy()
        weights = (np.array(doses)[:, None] == self._labels["treatment"].to_numpy()) * rate
        title = f"Total effect over the horizon, discounted by {discount:g} a period"
        vcov = weights @ self.vcov().to_numpy() @ weights.T
        return new_estimate(
            doses, weights @ self._values, vcov, self._degrees[0], title, self.sample, self.notes
        )


def series_effects(
    data: Any,
    *,
    time: str,
    treatments: Columns,
    outcome: str,
    horizon: int,
    covariates: Columns = (),
    lags: int = 1,
    control: Any = None,
    burn_in: float = 0.5,
    learner: Any = "ridge",
    seed: int = 0,
) -> SeriesEffects:
    """A treatment's effect on the outcome 0, 1, ... `horizon` - 1 periods later, from one series.

    After Lewis and Syrgkanis, section 2.4. The series is cut into blocks of `horizon` periods,
    which play the part of units. Each is predicted from earlier blocks only, and the first share
    `burn_in` of them only trains. The effects must not change over time. The other arguments are
    as in `dynamic_effects`.
    """
    table, notes = Table(data), Notes()
    learners, seed = check_learner(learner, solve.PREDICTIONS), whole_number("seed", seed, 0)
    horizon, lags = whole_number("horizon", horizon, 1), whole_number("lags", lags, 0)
    roles = Roles(
        None,
        time,
        column_names(treatments, "treatments"),
        outcome,
        column_names(covariates, "covariates"),
        [],
        control,
    )
    timeline = read_timeline(table, None, time, notes)
    encodings = read_columns(table, roles, notes)[0]
    values = {field: encoding.read(table, complete=True) for field, encoding in encodings.items()}
    order, before, _ = timeline.runs(np.ones(len(table), dtype=bool))
    starts = np.arange(len(table) - horizon, lags - 1, -horizon)[::-1]
    training = round(number_within("burn_in", burn_in, 0.05, 0.95) * len(starts))
    if min(training, len(starts) - training) < _LEAST_BLOCKS:
        raise DataError(
            f"The series is too short: {len(table):,} periods make {counted(len(starts), 'block')} "
            f"of {horizon}, and the burn-in and the rest need {_LEAST_BLOCKS} each. Use a shorter "
            "horizon."
        )
    note_few_clusters(len(starts) - training, "blocks after the burn-in", notes)
    panel = Panel(
        stretches(order, before, starts, lags, horizon),
        lags,
        list(range(1, horizon + 1)),
        time,
        values["treatments"],
        values["covariates"],
        values["after"],
        np.empty((len(starts), 0)),
        encodings,
        np.arange(len(starts)),
    )
    for t in range(horizon):
        solve.check_variation(
            panel.treatment(t)[training:],
            encodings["treatments"].labels,
            f" at step {t + 1} of the blocks after the burn-in",
            advice="If it stops early, cut the series there or shorten burn_in. If it "
            "follows the calendar, choose a horizon that is out of step with it.",
        )
    forward = Forward(training, learners, seed)
    study = Study(panel, forward, total=False)
    blocks, doses = study.blocks()
    stages = study.stages(blocks, doses, study.target)
    cautions.note_perfect_fit(study, stages, notes)
    cautions.note_many_controls(panel, training, learners, notes)
    for lag, stage in enumerate(stages[::-1]):
        used = stage.doses[0][training:]
        cautions.note_few_treated(used, np.arange(len(used)), doses, f" at lag {lag}", notes)
    (psi,) = solve.solve(stages)
    forward.note_drift(panel, notes)
    by_lag = psi[np.arange(len(psi.point)).reshape(horizon, -1)[::-1].ravel()]
    labels = pd.DataFrame(
        [(dose, lag) for lag in range(horizon) for dose in doses], columns=["treatment", "lag"]
    )
    estimate = new_estimate(
        [f"{dose}[lag {lag}]" for dose, lag in labels.to_numpy()],
        *clustered(
            Statistic(by_lag.values, by_lag.rows[training:] * forward.inflation(len(starts))),
            panel.cluster[training:],
        ),
        f"Effects on {outcome!r} by lag",
        f"{len(starts) - training:,} blocks of {horizon} periods, after a burn-in of {training:,}; "
        f"{learner_name(learners)}",
        notes,
        labels,
    )
    return SeriesEffects(**estimate_fields(estimate))
