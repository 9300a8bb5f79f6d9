"""`sk.series_effects`: dynamic effects from one long series."""

from surrokit.core.checks import note_few_clusters
from surrokit.core.inputs.encoding import Control
from surrokit.core.inputs.table import Table
from surrokit.core.learning.crossfit import Learners, check_learner
from surrokit.core.runtime.arguments import column_names, whole_number
from surrokit.core.runtime.notes import Notes
from surrokit.core.types import Columns, TableLike
from surrokit.dynamic.checks.estimate import note_series
from surrokit.dynamic.fit.forward import Forward
from surrokit.dynamic.result.series import SeriesEffects, series_result
from surrokit.dynamic.sample import Roles, read_blocks, read_columns
from surrokit.panels.checks import note_coding, note_uneven_times
from surrokit.panels.equations import solve
from surrokit.panels.fit.model import PanelModel
from surrokit.panels.fit.nuisance import PREDICTIONS
from surrokit.panels.sample.timeline import read_timeline


def series_effects(
    data: TableLike,
    *,
    time: str,
    treatments: Columns,
    outcome: str,
    horizon: int,
    covariates: Columns = (),
    lags: int = 1,
    control: Control = None,
    burn_in: float = 0.5,
    learner: Learners = "ridge",
    seed: int = 0,
) -> SeriesEffects:
    """A treatment's effect on the outcome 0, 1, ... `horizon` - 1 periods later, from one series.

    After Lewis and Syrgkanis, section 2.4. The series is cut into blocks of `horizon` periods,
    which play the part of units. Each is predicted from earlier blocks only, and the first share
    `burn_in` of them only trains. The effects must not change over time. The other arguments are
    as in `dynamic_effects`.
    """
    table, notes = Table(data), Notes()
    learners, seed = check_learner(learner, PREDICTIONS), whole_number("seed", seed, 0)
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
    timeline = read_timeline(table, None, time)
    note_uneven_times(timeline, time, notes)
    columns = read_columns(table, roles, complete=True)
    note_coding(table, columns.controls, columns.encodings["treatments"], notes)
    panel, training = read_blocks(timeline, columns, time, lags, horizon, burn_in)
    note_few_clusters(len(panel) - training, "blocks after the burn-in", notes)

    forward = Forward(training, learners, seed)
    model = PanelModel(panel, forward, total=False)
    blips, doses = model.blips()
    stages = model.stages(blips, doses, model.target)
    note_series(model, forward, stages, doses, notes)
    (psi,) = solve(stages)
    return series_result(panel, forward, psi, doses, notes)
