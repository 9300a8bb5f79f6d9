"""`sk.surrogate_index`, and the fitted index that it returns."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import pandas as pd

from surrokit.core.inference.dependence import Clustered
from surrokit.core.inference.estimate import Estimate, estimate_fields, make_estimate
from surrokit.core.inference.record import Allowance, Findings, Inference
from surrokit.core.inputs.encoding import Control
from surrokit.core.inputs.table import Table
from surrokit.core.learning.learners import Learner, Learners, check_learner, learner_name
from surrokit.core.runtime import errors
from surrokit.core.runtime.cautions import Caution, caution, collect, issue
from surrokit.core.runtime.errors import DataError, listing, tally
from surrokit.core.runtime.progress import threads_for
from surrokit.core.types import Cluster, Columns, Floats, Ints, TableLike
from surrokit.panels.columns import encode, refuse_double_roles
from surrokit.panels.dropout import ClusteredWithDropout, Reading
from surrokit.panels.fixed_effects import jackknife_allowance
from surrokit.panels.nuisance import PREDICTIONS, Nuisance, all_linear
from surrokit.panels.outcomes import OutcomeKind
from surrokit.panels.panel import period_terms
from surrokit.surrogate.curves import Line, add_terms, find_curves, is_predictive
from surrokit.surrogate.effect import Doses, Features, LongTermEffect, dose_features, fit_effects
from surrokit.surrogate.equations import LinearHistory, Method, bypass_scales, r_squared
from surrokit.surrogate.history import (
    LearnedHistory,
    Support,
    check_traits,
    design_matrix,
    fit_index,
    long_term_outcome,
    trait_move,
)
from surrokit.surrogate.layout import Layout, Sample

_UNSEEN = 1.5  # an effect of so many standard errors is too faint to show which row is treated


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurrogateIndex(Estimate):
    """A fitted surrogate index, as `sk.surrogate_index` gives it.

    It is an `Estimate` with one term. "r_squared" is the share of the long-term outcome's variance
    that the index predicts out of fold. With fixed effects it is in sample and within units.

    Attributes
    ----------
    outcome : str
        The name of the outcome.
    surrogates : tuple of str
        The names of the surrogates.
    later_effects : Estimate or None
        The effects of the history's later treatments, which were taken out of the outcome. It is
        None if there were none.
    """

    outcome: str
    surrogates: tuple[str, ...]
    later_effects: Estimate | None
    _layout: Layout
    _centre: Floats
    _spread: Floats
    _support: Support
    _history: LinearHistory | LearnedHistory
    _horizons: list[int]
    _learners: dict[str, Learner]
    _folds: int
    _seed: int
    _unexplained: float | None = None  # the standard deviation of A - g; None in early files
    _identifiers: tuple[str, ...] = ()  # the covariates whose levels all but name single units
    _terms: Floats | None = None  # of a curve; see `add_terms`
    _traits: LinearHistory | None = None  # see `trait_move`
    _is_share: bool = False  # whether the long-term outcome is 0 or 1

    def predict(self, data: TableLike) -> Floats:
        """The index for each unit: its predicted long-term outcome.

        Parameters
        ----------
        data : table or path
            The surrogates and covariates, laid out as the experiment is in `effect`.

        Returns
        -------
        numpy.ndarray
            A number for each unit. A panel's units are in sorted order.
        """
        with collect():
            sample = self._layout.read(Table(data), 1, [], Reading("data"), least=1)
        design = design_matrix(sample.features, self._centre, self._spread)
        index = self._history.predict(add_terms(design, self._terms))[:, len(self._horizons) - 1]
        return index.clip(0, 1) if self._is_share else index

    def effect(
        self,
        experiment: TableLike,
        *,
        treatments: Columns,
        method: Method = "orthogonal",
        covariates: Columns = (),
        features: Features | None = None,
        control: Control = None,
        cluster: Cluster = None,
        drop_incomplete: bool = False,
        dropout: Literal["weight"] | None = None,
        sample_weight: str | None = None,
        folds: int | str | None = None,
        seed: int | None = None,
    ) -> LongTermEffect:
        """The long-term effect of treatments in an experiment that measured only the surrogates.

        The history need never have seen these treatments. They must be as good as random, given the
        baseline and the covariates.

        Parameters
        ----------
        experiment : table or path
            It has the index's surrogates and covariates. For a panel, it has each unit's baseline
            rows and then one treated row.
        treatments : str or list of str
            The columns of the treatments.
        method : str
            "orthogonal" is the doubly robust estimate, which combines the other two. "index" is the
            effect on the index itself. "score" reweights the history's outcomes.
        covariates : str or list of str
            Further controls that only the experiment has.
        features : function or transformer, optional
            The form of the effect, if it is not linear in the treatments. A function takes the
            units' frame (where baseline surrogates are s_lag1 and so on) and returns features,
            whose coefficients are the terms. A scikit-learn transformer makes them from the
            treatments.
        control : label or dict, optional
            For a categorical treatment, the level that means no treatment.
        cluster : str or False, optional
            The column to cluster by. The default is the index's, or a coarser one whose groups
            share their treatment. False takes the units as independent.
        drop_incomplete : bool
            Leave out the experiment's units with gaps or missing values, rather than refuse them.
        dropout : str, optional
            Pass "weight" to allow for drop-out from the experiment that depends on the observed
            past.
        sample_weight : str, optional
            A column of the experiment's sampling weights. Like the two arguments above, it is not
            inherited from the index.
        folds : int or str, optional
            The number of folds, or a column of fold labels. The default is the index's number.
        seed : int, optional
            The seed of the random numbers. The default is the index's.

        Returns
        -------
        LongTermEffect
            A term for each treatment. The intervals include the error of the index.
        """
        layout = self._layout
        errors.one_of("method", method, get_args(Method))
        seed = self._seed if seed is None else errors.whole_number("seed", seed, 0)
        names = errors.column_names(treatments, "treatments")
        extra = errors.column_names(covariates, "covariates")
        if not names:
            raise DataError("treatments must name at least one column.")
        fitted, controls = layout.surrogates.names, [*layout.covariates.names, *extra]
        refuse_double_roles({"treatments": names, "surrogates": fitted, "covariates": controls})
        weighting = drop_incomplete, dropout, sample_weight, self._learners["treatment"], seed
        how = Reading("experiment", cluster, *weighting).checked()
        folds = self._folds if folds is None else folds
        with collect(self._inference.cautions) as cautions:
            table = Table(experiment, "experiment")
            treated = encode(table, names, "treatments", control)
            further = encode(table, extra, "covariates")
            sample = layout.read(table, 1, [treated, further], how)
            nuisance = sample.nuisance(folds, self._learners)
            doses = dose_features(sample, features, nuisance)
            return self._estimate(method, sample, doses, nuisance, cautions)

    def _estimate(
        self, method: Method, sample: Sample, doses: Doses, nuisance: Nuisance, said: list[Caution]
    ) -> LongTermEffect:
        """Fit the effects and put the result together, with the cautions being `said`."""
        design = design_matrix(sample.features, self._centre, self._spread)
        curved = add_terms(design, self._terms)
        most, last = self._inference.degrees[0], len(self._horizons) - 1
        with threads_for(*design.shape):
            record, from_history, spreads, levers = fit_effects(
                method, self._history, curved, sample, doses, nuisance, most, last
            )
        columns = np.arange(len(from_history)).reshape(-1, len(doses.names))
        found = issue(self._check(design, levers, record, columns[last]))
        record = record.add([*said, *found])
        if any(one.code == "later-rows-unused" and "allows for" in one for one in said):
            unseen = _UNSEEN * record.std_errors
            record = record.add([Allowance.of("treated-row", "an effect in another row", unseen)])
        from_history += sum((a.biases**2).sum(axis=0) for a in found if isinstance(a, Allowance))
        kinds = [True, False] if len(columns) > len(self._horizons) else [False]
        cells = [(name, h, kind) for kind in kinds for h in self._horizons for name in doses.names]
        terms = [f"{name}[{h}{'' if kind else ', unadjusted'}]" for name, h, kind in cells]
        labels = pd.DataFrame(cells, columns=["treatment", "horizon", "adjusted"])
        labels["history_share"] = from_history / record.total_errors**2
        outcome = _describe_outcome(self.outcome, self._layout, self._horizons)
        title, plain = f"Long-term effect on {outcome} ({method})", None
        units = f"{sample.describe('experimental units')}; index from {self.sample}"
        spread = self._unexplained
        if len(columns) > len(self._horizons):
            biased = record.select(columns[-1]).add([caution("unadjusted", "comparison")])
            plain = make_estimate(doses.names, biased, f"{title}, unadjusted", units)
        reported = make_estimate(doses.names, record.select(columns[last]), title, units)
        return LongTermEffect(
            **estimate_fields(reported),
            method=method,
            unadjusted=plain,
            _from_history=from_history[columns[last]],
            _by_horizon=make_estimate(terms, record, title, units, labels),
            _treatments=sample.encodings["treatments"],
            _features=doses.mapping,
            _kept=doses.kept,
            _bypass=None if spread is None else bypass_scales(spread, spreads),
        )

    def _check(self, design: Floats, levers: Floats, record: Inference, terms: Ints) -> Findings:
        """What the effects' intervals must allow for. `levers` are the units' weights in them."""
        past = self._history

        def effects(rows: Floats) -> Floats:
            if isinstance(past, LearnedHistory):  # trees level off where the outcome need not
                return (rows @ np.linalg.lstsq(past.design, past.outcome.values)[0]).T @ levers
            return past.predict(add_terms(rows, self._terms)).T @ levers

        yield from self._support.check(design, self.surrogates, effects)
        if self._traits is not None:
            curved = add_terms(design, self._terms)
            yield from check_traits(self._traits.correction(curved, levers, terms), record, terms)
        if "useless-surrogates" in self.codes:
            reason = "an effect that these surrogates cannot show"
            yield Allowance.without_bound("useless-surrogates", reason, np.ones(len(record.values)))

    def _to_store(self, units: bool) -> "SurrogateIndex":
        if isinstance(self._history, LearnedHistory) and not units:
            raise DataError(
                f"An index with the learner {learner_name(self._learners)} needs the history's "
                "rows. Pass units=True to store them, or fit with 'ridge', 'lasso' or 'ols', which "
                "need none."
            )
        if self._identifiers and not units:
            raise DataError(
                f"The index has a term for each level of {listing(self._identifiers)}, and those "
                "all but name single units. Pass units=True to store them, or leave it out."
            )
        return self

    def _remarks(self) -> list[str]:
        return [
            "r_squared is the share of the long-term outcome's variance that the index predicts. "
            "Call effect(experiment, treatments=...) for a treatment's long-term effect."
        ]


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
    outcome_is: OutcomeKind | None = None,
    lags: int = 1,
    cluster: Cluster = None,
    control: Control = None,
    drop_incomplete: bool = False,
    overlap: bool | None = None,
    fixed_effects: bool | None = None,
    dropout: Literal["weight"] | None = None,
    sample_weight: str | None = None,
    learner: Learners = "ridge",
    folds: int | str | None = 5,
    seed: int = 0,
) -> SurrogateIndex:
    """Learn from past data to predict a long-term outcome from short-term measures (surrogates).

    A treatment's effect on that prediction, in a short experiment, is its long-term effect. This
    assumes that the treatment moves the outcome only through the surrogates, and that they predict
    it in the experiment as they did in the history.

    Parameters
    ----------
    history : table or path
        One row for each unit, or a panel if you pass `unit` and `time`. Within a row, the
        covariates come before the treatment, and the surrogates after it.
    outcome : str
        The column of the long-term outcome. In a panel it is each period's part, and is summed over
        the horizon.
    surrogates : str or list of str
        The columns of the short-term measures that experiments will have too.
    covariates : str or list of str
        The columns of what is known before the treatment, in the history and in experiments.
    unit : str, optional
        For a panel, the column that identifies the unit.
    time : str, optional
        For a panel, the column of the period.
    treatments : str or list of str
        The columns of the history's own treatments. Their effects after the first period are taken
        out of the outcome (the dynamic adjustment), so that the index does not credit a new
        treatment with them.
    horizon : int, optional
        The number of periods after the baseline over which the outcome is summed. By default it is
        all of them.
    outcome_is : str, optional
        "own" says that a row's outcome is that period's own value, "cumulative" that it is a
        running total, and "once" that it was measured at the end. By default the data decide.
    lags : int
        How many of a unit's first rows are its baseline, which is controlled for.
    cluster : str or False, optional
        The column of groups of units that are not independent. Standard errors are clustered by it,
        and a cluster is never split across folds. The default is a column whose groups share their
        treatments, if there is one. False takes the units as independent.
    control : label or dict, optional
        For a categorical treatment, the level that means no treatment.
    drop_incomplete : bool
        Leave out units with gaps or missing values, rather than refuse them.
    overlap : bool, optional
        Use every complete stretch of `lags` and then `horizon` rows, and not only a unit's first.
        That is the default if there is a horizon, and the outcome is each period's own.
    fixed_effects : bool, optional
        True learns the index from changes within units, by least squares on every stretch, so that
        traits which never change cannot confound it. False says that none do. By default, an
        effect's interval allows for such traits where the history shows them.
    dropout : str, optional
        "weight" allows for drop-out that depends on the observed past, by weighting the complete
        units. It is the default where all units start together and some leave.
    sample_weight : str, optional
        A column of sampling weights, read from the last baseline row.
    learner : str, estimator or dict
        The model for the predictions: "ols", "ridge", "lasso", "forest", "boosting", "neural", an
        `sk.Neural` or a scikit-learn estimator. A dict gives one for "outcome" and one for
        "treatment". The first three give the index a curve where the history shows one.
    folds : int or str
        The number of folds for cross-fitting, or a column of fold labels. With ``learner="ols"``, 1
        fits a straight line without cross-fitting.
    seed : int
        The seed of the random numbers. The same seed gives the same result.

    Returns
    -------
    SurrogateIndex
        Its `effect` method gives a treatment's long-term effect in an experiment.

    References
    ----------
    Battocchi, Dillon, Hei, Lewis, Oprescu and Syrgkanis (2021), "Estimating the Long-Term Effects
    of Novel Treatments", https://arxiv.org/abs/2103.08390, section 3. See docs/surrogate.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> firm = sk.datasets.surrogate_history(surrogates=3)
    >>> roles = {"unit": "unit", "time": "period", "outcome": "outcome"}
    >>> index = sk.surrogate_index(
    ...     firm.history, **roles, surrogates=firm.surrogates, treatments=firm.treatments
    ... )
    >>> result = index.effect(firm.experiment, treatments=["new_1", "new_2"])
    >>> result.tidy()[["estimate", "std_error"]].round(2)
           estimate  std_error
    term
    new_1      0.84       0.05
    new_2      0.95       0.06
    """
    learners, seed = check_learner(learner, PREDICTIONS), errors.whole_number("seed", seed, 0)
    named = {"surrogates": surrogates, "covariates": covariates, "treatments": treatments}
    lists = {role: errors.column_names(names, role) for role, names in named.items()}
    fixed = fixed_effects if fixed_effects is None else errors.flag("fixed_effects", fixed_effects)
    overlap = overlap if overlap is None else errors.flag("overlap", overlap)
    overlap = True if fixed else overlap if horizon is not None else bool(overlap)
    if not lists["surrogates"]:
        raise DataError("surrogates must name at least one column.")
    if (unit is None) != (time is None):
        raise DataError("For a panel, give both unit and time; for one row per unit, neither.")
    if time is None and (lists["treatments"] or horizon is not None):
        raise DataError(
            "treatments and horizon are about later periods, so they need unit and time."
        )
    if overlap and horizon is None:
        raise DataError(
            "overlap and fixed_effects use every stretch of `horizon` periods in a panel, so they "
            "need unit, time and horizon."
        )
    # In a panel the outcome's own first period is a fine surrogate.
    others = [name for name in lists["surrogates"] if time is None or name != outcome]
    refuse_double_roles(lists | {"surrogates": others, "outcome": [outcome]})
    if fixed and not all_linear(learners):
        raise DataError("With fixed_effects the index is linear. Use learner='ridge' or 'ols'.")
    lags = 0 if time is None else errors.whole_number("lags", lags, 0)
    horizon = None if horizon is None else errors.whole_number("horizon", horizon, 1)
    weighting = drop_incomplete, dropout, sample_weight, learners["treatment"], seed
    how = Reading("history", cluster, *weighting, overlap, outcome_is).checked()

    with collect() as cautions:
        table = Table(history, "history")
        short_term = encode(table, lists["surrogates"], "surrogates")
        controls = encode(table, lists["covariates"], "covariates")
        layout = Layout(unit, time, lags, short_term, controls)
        later = encode(table, lists["treatments"], "treatments", control)
        sample = layout.read(table, horizon, [encode(table, [outcome], "outcome"), later], how)
        sample = replace(sample, layout=replace(layout, cluster=sample.how.cluster or None))
        with threads_for(*sample.features.shape):
            return _fit(sample, sample.nuisance(folds, learners), fixed, cautions)


def _fit(
    sample: Sample, nuisance: Nuisance, fixed: bool | None, cautions: list[Caution]
) -> SurrogateIndex:
    """Learn the index and put the result together, with the `cautions` being collected."""
    layout, cluster, x = sample.layout, sample.cluster, sample.features
    (name,), surrogates = sample.encodings["outcome"].names, layout.surrogates.names
    centre, spread = x.mean(axis=0), np.where(np.ptp(x, axis=0) == 0, np.inf, x.std(axis=0))
    design = design_matrix(x, centre, spread)
    outcome, within = long_term_outcome(sample, nuisance, bool(fixed))
    horizons, last, count = outcome.horizons, len(outcome.horizons) - 1, len(surrogates)
    total = outcome.values[:, [last]]
    terms = find_curves(design, total, count, within, cluster) if nuisance.folds.count > 1 else None
    outcome, history, g = fit_index(sample, add_terms(design, terms), outcome, nuisance, within)
    is_wide, moved = 2 * design.shape[1] > len(design), np.s_[1 : 1 + count]
    known = None if terms is None else terms[~terms[:, :, moved].any(axis=(1, 2))]
    controls = design[:, :1] if is_wide else np.delete(add_terms(design, known), moved, 1)
    linear = isinstance(history, LinearHistory)
    learned = None if linear and not is_wide else g[:, [last]]
    if not is_predictive(Line(controls, total, within, cluster), design[:, moved], learned):
        issue(caution("useless-surrogates", name=name))
    if (terms := terms if linear else None) is not None:
        issue(caution("curved-index", name=name, terms=tally(len(terms), "more term")))
    explained = r_squared(outcome.values[:, last], g[:, last], within)
    share, curved = Inference.from_rows(explained, Clustered(cluster)), add_terms(design, terms)

    past = sample.describe("stretches of the history" if sample.how.overlap else "past units")
    kind = "Dynamically adjusted surrogate" if outcome.adjusted else "Surrogate"
    title = f"{kind} index for {_describe_outcome(name, layout, horizons)}"
    how = "least squares within units" if fixed else nuisance.describe()
    described, effects = f"{past}; {how}", None
    if (phi := outcome.effects[last]) is not None:
        treatments = sample.encodings["treatments"].labels
        names, labels = period_terms(treatments, range(2, horizons[-1] + 1))
        heading = f"Later treatments' effects on the total {name!r}"
        record = Inference.from_rows(phi, ClusteredWithDropout(cluster, staying=sample.staying))
        record = record.add([*cautions, jackknife_allowance(phi.values[1:] - phi.point)])
        effects = make_estimate(names, record, heading, described, labels)
    most = max(len(x) / 5, 10)  # levels; with more, each is a handful of units
    fine = [v.name for v in layout.covariates.variables if len(v.levels or ()) > most]
    left = within.demean((outcome.values - g)[:, [last]])
    return SurrogateIndex(
        **estimate_fields(make_estimate(["r_squared"], share.add(cautions), title, described)),
        outcome=name,
        surrogates=tuple(surrogates),
        later_effects=effects,
        _layout=layout,
        _centre=centre,
        _spread=spread,
        _support=Support.of(design[:, moved]),
        _history=history,
        _horizons=horizons,
        _learners=nuisance.learners,
        _folds=nuisance.folds.count,
        _seed=nuisance.seed,
        _identifiers=tuple(fine),
        _terms=terms,
        _traits=trait_move(sample, curved, outcome, within) if fixed is None else None,
        _is_share=bool(np.isin(total, (0, 1)).all()),
        _unexplained=float(np.sqrt(within.mean((left - within.mean(left)) ** 2).item())),
    )


def _describe_outcome(outcome: str, layout: Layout, horizons: list[int]) -> str:
    return repr(outcome) + (f" over {horizons[-1]} periods" if layout.time is not None else "")
