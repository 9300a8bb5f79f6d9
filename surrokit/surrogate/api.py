"""`sk.surrogate_index`: short-term surrogates to the long-term outcome, learned from a history."""

from surrokit.core.inputs.encoding import Control, Encoding
from surrokit.core.inputs.table import Table
from surrokit.core.learning.crossfit import Learners, check_learner
from surrokit.core.runtime.arguments import column_names, flag, whole_number
from surrokit.core.runtime.notes import Notes
from surrokit.core.types import Columns, TableLike
from surrokit.panels.checks import note_coding, note_start_dates
from surrokit.panels.fit.nuisance import PREDICTIONS, Nuisance
from surrokit.panels.sample.columns import measured, treatment_encoding
from surrokit.panels.sample.dates import start_dates
from surrokit.surrogate.checks import is_measured_once, note_index, note_sample, note_sizes
from surrokit.surrogate.fit.adjustment import long_term
from surrokit.surrogate.fit.history import fit_index
from surrokit.surrogate.result.index import SurrogateIndex, index_result
from surrokit.surrogate.sample import Layout, check_roles


def surrogate_index(
    history: TableLike,
    *,
    outcome: str,
    surrogates: Columns,
    covariates: Columns = (),
    unit: str | None = None,
    time: str | None = None,
    treatments: Columns = (),
    horizon: int | None = None,
    lags: int = 1,
    cluster: str | None = None,
    control: Control = None,
    drop_incomplete: bool = False,
    learner: Learners = "ridge",
    folds: int | str | None = 5,
    seed: int = 0,
) -> SurrogateIndex:
    """A prediction of the long-term outcome from short-term surrogates, to use in experiments.

    After Battocchi et al. It assumes that a treatment moves the outcome only through the
    surrogates, and that they predict it in the experiment as they did in the history.

    Parameters
    ----------
    history : table
        One row per unit; or with `unit` and `time`, a panel. There a unit's first `lags` rows are
        its baseline, and the long-term outcome is the sum over the `horizon` rows after them (by
        default all). In a row, covariates come before the treatment, and surrogates after it.
    treatments : str or list of str
        The history's own treatments. Their effects after the first period are taken out of the
        outcome, so that the index does not credit a new treatment with them.
    drop_incomplete : bool
        Leave out units with gaps or missing values, rather than refuse them.
    learner, folds, cluster, control
        As in `dynamic_effects`. With learner="ols", folds=1 fits without cross-fitting.
    """
    table, notes = Table(history, "history"), Notes()
    learners, seed = check_learner(learner, PREDICTIONS), whole_number("seed", seed, 0)
    named = {"surrogates": surrogates, "covariates": covariates, "treatments": treatments}
    lists = {role: column_names(names, role) for role, names in named.items()}
    check_roles(outcome, lists, unit, time, horizon)
    lags = 0 if time is None else whole_number("lags", lags, 0)
    horizon = None if horizon is None else whole_number("horizon", horizon, 1)
    drop = flag("drop_incomplete", drop_incomplete)

    short_term = measured(table, lists["surrogates"], "surrogates")
    controls = Encoding.of(table, lists["covariates"], "covariates")
    layout = Layout(unit, time, lags, short_term, controls, cluster)
    later = treatment_encoding(table, lists["treatments"], control)
    note_coding(table, [controls], later, notes)
    needed = [measured(table, [outcome], "outcome"), later]
    sample = layout.read(table, horizon, needed, cluster, drop, "history")
    note_sample(sample, layout, "history", notes)
    nuisance = Nuisance(sample.folds(folds, seed, learners), learners, seed)
    note_sizes(sample, "history", nuisance.folds, notes)
    once = is_measured_once(sample, layout, outcome, notes)
    later_doses = sample.values["treatments"][sample.rows[:, lags + 1 :].T]
    dates = start_dates(sample.starts, [sample.features[:, : len(short_term.names)], *later_doses])
    note_start_dates(sample.starts, dates, "history's units", notes)

    adjusted = long_term(sample, layout, later, nuisance, once, dates)
    fit = fit_index(sample, [outcome, *short_term.names], adjusted, nuisance, dates)
    note_index(fit, dates, outcome, notes)
    return index_result(fit, sample, layout, outcome, later, nuisance, notes)
