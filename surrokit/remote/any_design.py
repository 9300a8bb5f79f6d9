"""`sk.remote_outcome`: a remotely sensed outcome, for a mean, a regression or an event study."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.checks import FEW_IN_A_GROUP, check_clusters, check_count
from surrokit.core.inference import assumptions
from surrokit.core.inference.assumptions import SIZE, Departure, Diagnostic, Sensitivity, diagnostic
from surrokit.core.inference.display import f_text, p_text
from surrokit.core.inference.estimate import (
    Estimate,
    estimate_fields,
    in_brief,
    make_estimate,
    subset,
)
from surrokit.core.inference.record import Inference
from surrokit.core.inference.robust import ConfidenceSet
from surrokit.core.inputs.table import Table
from surrokit.core.learning.learners import Learners, learner_name
from surrokit.core.matrices import count_clusters
from surrokit.core.places import Clusters, first_cluster
from surrokit.core.runtime.cautions import Caution, caution, collect, issue, threshold
from surrokit.core.runtime.errors import DataError, column_names
from surrokit.core.types import Columns, Floats, Ints, TableLike, Transformer
from surrokit.remote import diagnostics
from surrokit.remote.analysis import Analysis, Placed
from surrokit.remote.designs import Term
from surrokit.remote.events import Controls, event_design
from surrokit.remote.grouping import regroup
from surrokit.remote.linear_design import LinearDesign, mean_design
from surrokit.remote.measuring import Measurement, OutcomeRoles, measure_outcome
from surrokit.remote.regression import Formula, read_formula, regression_design
from surrokit.remote.representation import Settings, Source
from surrokit.remote.signals import Rsv, Values


def remote_outcome(
    data: TableLike,
    *,
    outcome: str,
    rsv: Rsv | None = None,
    surveyed: str | None = None,
    cluster: Clusters = None,
    unit: str | None = None,
    time: str | None = None,
    strata: Columns = (),
    covariates: Columns = (),
    experimental: str | None = None,
    sample_weight: str | None = None,
    bins: int | Sequence[float] | None = None,
    degree: int | None = None,
    predictions: Mapping[str, Values] | None = None,
    representation: Values | None = None,
    embedder: Transformer | None = None,
    learner: Learners = "ridge",
    folds: int | str = 5,
    repeats: int = 1,
    seed: int = 0,
) -> "RemoteOutcome":
    """Learn how a signal shows an outcome, for use in a mean, a regression or an event study.

    Without `surveyed`, estimates assume that the same outcome looks the same in the signal in every
    row (stability). With it they need only the chances, and the signal just adds precision.

    Parameters
    ----------
    data : table or path
        A row for each unit, or in a panel for each unit and time.
    outcome : str
        The column of the outcome: classes or a quantity. It is missing where it was not measured.
    rsv : column names, array or images
        The remotely sensed variable, in any form that `remote_effect` takes.
    surveyed : str, optional
        "random" if the study's labelled rows are a random sample of it (in a panel, of each time).
        Or the column of every row's chance, labelled or not. It is empty for labels from elsewhere.
    cluster : str, pair of str, Nearby or False, optional
        One-way or two-way clusters, or spatial errors. By default each design looks for the groups
        or the neighbours that share its treatment. A panel's units are always kept whole.
    unit, time : str, optional
        The columns of a long panel. Labels may be missing at some times altogether.
    strata, covariates : str or list of str
        Columns that change how the outcome looks: each stratum has its own link from the outcome to
        the signal, and each covariate shifts the signal along a line.
    experimental : str, optional
        A boolean column that marks the study's rows. Without it, labelled rows are in the study.
    sample_weight : str, optional
        A column of sampling weights, which every design then uses.
    bins, degree : optional
        How the signal follows a quantity, as in `remote_effect`. The default is a line.
    predictions, representation : optional
        Your own out-of-fold summary of the signal. Of `predictions`, only "outcome" is needed.
    embedder, learner, folds, repeats, seed : optional
        How the predictions are learned, as in `remote_effect`.

    Returns
    -------
    RemoteOutcome
        Its `mean`, `regress` and `event_study` give the estimates.

    References
    ----------
    Rambachan, Singh and Viviano (2025); Angelopoulos, Duchi and Zrnic (2023). See docs/designs.md.

    Examples
    --------
    >>> import surrokit as sk
    >>> trial = sk.datasets.remote_trial()
    >>> seen = sk.remote_outcome(
    ...     trial.data.assign(study=trial.data["treatment"].notna()),
    ...     outcome="outcome",
    ...     rsv=trial.rsv,
    ...     experimental="study",
    ... )
    >>> seen.regress("outcome ~ treatment").tidy()[["estimate", "std_error"]].round(2)
               estimate  std_error
    term
    Intercept      0.35       0.02
    treatment      0.20       0.03
    """
    if len(names := column_names(outcome, "outcome")) != 1:
        raise DataError(f"outcome must name one column; got {outcome!r}. Take one at a time.")
    if not isinstance(surveyed, str | None):
        raise DataError(f"surveyed takes 'random' or a column of chances; got {surveyed!r}.")
    if predictions is not None and representation is None:
        if not isinstance(predictions, Mapping) or [*predictions] != ["outcome"]:
            raise DataError("Here predictions takes only the outcome's, as {'outcome': column}.")
        representation, predictions = predictions["outcome"], None
    if isinstance(learner, Mapping) and [*learner] != ["outcome"]:
        raise DataError("Only the outcome is predicted here, so pass one learner.")
    source = Source(rsv, predictions, representation)
    settings = Settings([source], embedder, learner, folds, repeats, seed)
    given = column_names(strata, "strata"), column_names(covariates, "covariates"), experimental
    roles = OutcomeRoles(
        "ate", "", [names], first_cluster(cluster), *given, bins, degree,
        sample_weight=sample_weight, surveyed=None if surveyed is None else "random",
        clusters=cluster, chances=surveyed, unit=unit, time=time,
    )  # fmt: skip
    with collect() as cautions:
        return RemoteOutcome(measure_outcome(Table(data), roles, settings), cautions)


class RemoteOutcome:
    """A remotely sensed outcome, as `remote_outcome` returns it. Each method is a design.

    It reads further columns from the table as designs ask for them, so leave that table unchanged.
    """

    def __init__(self, measured: Measurement, cautions: list[Caution]) -> None:
        self._measured, self._cautions = measured, cautions
        self._name, self._table = measured.name, measured.table

    def __repr__(self) -> str:
        sample = _describe(self._measured, np.flatnonzero(self._measured.study.experimental))
        return f"{self._name!r}, remotely sensed: {sample}.\nCall mean, regress or event_study."

    def mean(
        self, by: Columns | None = None, *, total: bool = False, weights: str | None = None
    ) -> "RemoteEstimate":
        """The outcome's mean in the study, or each class's share.

        Parameters
        ----------
        by : str or list of str, optional
            Columns of groups, each of which gets its own term.
        total : bool
            Give the sum over the study's rows, and not their mean.
        weights : str, optional
            A column of weights. With each row's area, a total is the area that has the outcome.

        Returns
        -------
        RemoteEstimate
            Its terms are "mean" or "total", with any group and class in brackets.
        """
        build = partial(mean_design, self._table, by=by, total=total)
        return self._run(build, f"{'Total' if total else 'Mean'} of {self._name!r}", weights)

    def regress(self, formula: str, *, weights: str | None = None) -> "RemoteEstimate":
        """A regression with the remote variable as its outcome, or with `surveyed` as a regressor.

        Parameters
        ----------
        formula : str
            As in pyfixest: "y ~ x + w | district + year", or with an instrument "y ~ w | x ~ z".
        weights : str, optional
            A column of weights for the rows.

        Returns
        -------
        RemoteEstimate
            Its terms are named as by pyfixest.
        """
        read, name = read_formula(formula, self._name), re.escape(self._name)
        is_number = "" in self._measured.outcome.quantities
        if read.is_regressor and (not is_number or re.search(rf"\b[Ci]\(`?{name}\b", formula)):
            raise DataError(f"As a regressor, {self._name!r} must be a number or 0/1, not classes.")
        right = "".join(formula.split("~")[:0:-1])  # instruments first, then as written
        order = sorted((c for c in read.columns if c in right and c != self._name), key=right.find)
        build = partial(regression_design, self._table, read)
        return self._run(build, f"Regression: {formula}", weights, order, read)

    def event_study(
        self,
        first_treated: str,
        *,
        controls: Controls | None = None,
        window: tuple[int, int] | None = None,
        weights: str | None = None,
    ) -> "RemoteEstimate":
        """Callaway and Sant'Anna's effects by time since adoption. It needs `unit` and `time`.

        Parameters
        ----------
        first_treated : str
            The column of each unit's first treated time. It is empty for the never treated.
        controls : str, optional
            The "never" treated, which is the default if there are any, or those "not_yet" treated.
        window : pair of int, optional
            The first and last time since adoption to report, such as (-3, 5).
        weights : str, optional
            A column of weights for the units.

        Returns
        -------
        RemoteEstimate
            Its terms are "att[-2]", "att[0]" and so on, and "att", their mean from adoption on.
        """
        unit, time = self._measured.roles.unit, self._measured.roles.time
        if unit is None or time is None:
            raise DataError("An event study needs a long panel. Give remote_outcome unit and time.")
        build = partial(event_design, self._table, unit, time, first_treated)
        build = partial(build, controls=controls, window=window)
        return self._run(build, f"Event study of {self._name!r}", weights, [first_treated])

    def _run(
        self,
        build: Callable[..., LinearDesign],
        title: str,
        column: str | None,
        assigned: Sequence[str] = (),
        formula: Formula | None = None,
    ) -> "RemoteEstimate":
        is_regressor, weights = bool(formula and formula.is_regressor), np.ones(len(self._table))
        with collect(self._cautions) as cautions:
            measured = regroup(self._measured, assigned, formula)
            outcome, inside = measured.outcome, measured.in_table(measured.study.experimental) > 0
            for role, given in ("sample_weight", measured.roles.sample_weight), ("weights", column):
                if given is not None:
                    weights = weights * self._table.numbers(given, role, inside)
                    self._table.refuse_negative_weights(weights, inside, given)
            # A number has the shares of its values only beside its mean.
            is_plain = (formula or assigned) and "" in outcome.quantities
            each = range(len(names := [""] if is_plain else outcome.quantities))
            if is_regressor:
                build = partial(build, values=measured.in_table(measured.predicted[:, 0]))
            analysis = Analysis(measured, build(inside, weights))
            if is_regressor:
                build = partial(build, values=measured.in_table(outcome.observed[:, 0]))
            fit = partial(analysis.debias, build, weights) if is_regressor else analysis.estimate
            fits = [*map(fit, each)]
            placed, uses_link = analysis.placed, any(one.robust for one in fits)
            relevance = _first_stage(analysis, uses_link)
            issue([said for one in fits for said in one.record.cautions])
            issue([*_explain(analysis, uses_link, is_regressor), relevance.conclusion])

        def name(pieces: Any, title: str, found: Any = (), of: Placed = placed) -> Estimate:
            terms = [_with_class(term, one) for one in names for term in of.design.terms]
            if (labels := of.design.labels) is not None:  # as a saved file gives them back
                labels = labels.astype(dict.fromkeys(labels.select_dtypes("Int64"), float))
                labels = pd.concat([labels] * len(names), ignore_index=True)
            record, sample = of.join(pieces).add(found), _describe(measured, of.at)
            return make_estimate(terms, record, title, sample, labels)

        benchmark, gaps = None, [not is_regressor and analysis.gap(q) for q in each]
        if not analysis.unreached.any():
            with suppress(DataError):
                alone = analysis.on_labels(build, weights)
                pieces = [alone.plain(outcome.observed[:, q]) for q in each]
                found = [caution("partial-survey")] * (not analysis.is_sampled)
                benchmark = name(pieces, "The labels alone", found, alone)
        usual = [placed.plain(measured.predicted[:, q]) for q in each]
        means = outcome.observed[outcome.labelled].mean(axis=0)[each]
        survey_test = "Survey test: the estimate from stability, less the labels' own"
        practice = "Common practice: the predictions, taken as if they were measured"
        return RemoteEstimate(
            **estimate_fields(name(fits, f"{title}, remotely sensed", cautions)),
            outcome=formula.text.split("~")[0].strip(" `") if formula else self._name,
            relevance=relevance,
            common_practice=name(usual, practice, [caution("common-practice")]),
            benchmark=benchmark,
            first_stage_f=placed.design.first_stage_f(placed),
            _robust=placed.join([one._replace(record=one.robust or one.record) for one in fits]),
            _gaps=name(gaps, survey_test) if gaps[0] else None,
            _absorbed=tuple(map("^".join, formula.fixed_effects if formula else ())),
            _anchors=np.kron(means, placed.weights.sum(axis=0)) if uses_link else None,
        )


def _with_class(term: str, name: str) -> str:
    return (f"{term[:-1]}, {name}]" if term.endswith("]") else f"{term}[{name}]") if name else term


def _describe(measured: Measurement, rows: Ints) -> str:
    unit = np.arange(len(measured.chance)) if measured.unit is None else measured.unit
    units, labelled = count_clusters(unit[rows]), count_clusters(unit[measured.outcome.labelled])
    clusters = count_clusters(measured.study.cluster[rows])
    own = count_clusters(unit[rows][measured.is_surveyed[rows]])
    text = f"{len(unit[rows]):,} rows of " * (measured.unit is not None) + f"{units:,} units"
    text += f" in {clusters:,} clusters" * (clusters < units) + f"; {labelled:,} labelled units"
    text += f" ({'all' if own == labelled else f'{own:,}' if own else 'none'} among them)"
    learner = learner_name({"outcome": measured.settings.learners["outcome"]})
    return text + f"; {learner}, {measured.repeats[0].fold.max() + 1} folds" * measured.learned


def _explain(analysis: Analysis, uses_link: bool, is_regressor: bool) -> Iterator[Caution]:
    """Say what the estimate rests on, and check that there are enough clusters."""
    measured, cluster = analysis.measured, analysis.cluster
    yield from check_clusters(cluster[analysis.placed.at], "units or clusters")
    if not uses_link:
        kind = "census" if analysis.is_census else "regressor" if is_regressor else "survey"
        yield caution("stand-in", kind)
        return
    if measured.roles.chances and not analysis.is_sampled:
        yield caution("stand-in", "no_chance", warn=True, count=analysis.unreached.sum())
    else:
        yield caution("stand-in", "stability")
    if measured.unit is not None:
        changes = any(of_changes for _, of_changes in measured.stand_ins[0].links)
        yield caution("stand-in", "changes" if changes else "levels")
    if measured.outcome.kind == "sieve":
        yield caution("stand-in", "curve", degree=measured.outcome.basis.shape[1])
    count, name = min((count_clusters(cluster[r]), n) for n, r in measured.study.groups.items())
    yield from check_count(count, f"units or clusters among the {name}", FEW_IN_A_GROUP)


def _first_stage(analysis: Analysis, uses_link: bool) -> Diagnostic:
    """Test that the signal responds to the outcome. If that matters and is in doubt, the conclusion
    is a caution."""
    measured, used = analysis.measured, np.flatnonzero(analysis.divides.any(axis=1))
    strata, links = measured.study.stratum_names, measured.stand_ins[0].links
    terms = [Term("relevance", ("changes" * changes, strata[code])).name for code, changes in links]
    title = "Relevance: how strongly the representation responds to the outcome"
    sample = _describe(measured, analysis.placed.at)
    slopes = make_estimate(terms, analysis.relevance, title, sample)
    worst, side = used[analysis.f[used].argmin()], "under" if analysis.is_weak else "above"
    p_value = float(np.nan_to_num(analysis.relevance.p_values[used], nan=1).max())
    f = f"= {f_text(analysis.f[worst])}" if analysis.f[worst] < 1e6 else "> 1,000,000"
    bar = threshold("weak-signal")
    evidence = f"first-stage F {f}, {side} the usual bar of {bar}; {p_text(p_value)}"
    subject = f"predict {'changes in ' * [*links][worst][1]}the outcome"
    conclusion = f"The signal is strong enough to {subject} ({evidence})."
    if analysis.is_weak and not uses_link:
        conclusion = f"The signal is weak ({evidence}), which costs this estimate only precision."
    elif analysis.is_weak:
        code, kind = ("weak-signal", "alone") if p_value < SIZE else ("no-signal", "one")
        where = f", as the row {terms[worst]} of the result's relevance shows" * (len(used) > 1)
        conclusion = caution(code, kind, evidence=evidence, subject=subject, where=where)
    return diagnostic(subset(slopes, used), p_value, conclusion)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RemoteEstimate(Estimate):
    """A mean, a regression or an event study of a remotely sensed variable, with its comparisons.

    It is an `Estimate`, which the methods of a `RemoteOutcome` return. It holds nothing about
    single units.

    Attributes
    ----------
    outcome : str
        The formula's left side, or the remotely sensed variable.
    relevance : Diagnostic
        The first stage: a test that the signal responds to the outcome.
    common_practice : Estimate
        The same design with predictions taken as measured values. It is biased.
    benchmark : Estimate or None
        The same design on the study's labelled rows alone, or None if they do not allow it.
    first_stage_f : float or None
        The effective first-stage F of the formula's instruments, if it has any.
    """

    outcome: str
    relevance: Diagnostic
    common_practice: Estimate
    benchmark: Estimate | None
    first_stage_f: float | None
    _robust: Inference
    _gaps: Estimate | None
    _absorbed: tuple[str, ...]
    _anchors: Floats | None  # the terms if all had the labels' mean; None unless stability is used

    @property
    def effects(self) -> tuple[str, ...]:
        """The terms that tables and charts compare: not an intercept, nor single times."""
        kept = [t for t, time in zip(self.terms, self._times(), strict=True) if np.isnan(time)]
        return tuple(t for t in kept if not t.startswith("Intercept")) or self.terms

    def _times(self) -> Floats:
        if self._labels is None or "event_time" not in self._labels:
            return np.full(len(self.terms), np.nan)
        return self._labels["event_time"].to_numpy()

    def _position(self, term: str | None) -> int:
        return int(self._positions([self.effects[0] if term is None else term])[0])

    def robust_interval(self, level: float = 0.95, *, term: str | None = None) -> ConfidenceSet:
        """A confidence set that stays valid when the signal or the instrument is weak.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.95.
        term : str, optional
            The term that the set is for. The default is the first after any intercept.

        Returns
        -------
        ConfidenceSet
            It may be unbounded.
        """
        return self._robust.confidence_set(at := self._position(term), level, self.terms[at])

    def sensitivity(self, level: float = 0.95, *, term: str | None = None) -> Sensitivity:
        """How a term would move if stability failed, or a regressor showed in the signal.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.95.
        term : str, optional
            The default is the first after any intercept.

        Returns
        -------
        Sensitivity
            The term under each failure, and how large a direct effect would change the finding.
        """
        at, anchors = self._position(term), self._anchors
        found = diagnostics.sensitivity(self, self.terms[at], float(anchors is None), False, level)
        if anchors is None or abs(anchors[at]) < 1e-6 * self._inference.std_errors[at]:
            return found
        # A level pivots on the labels' mean, and moves with any shift of the study's signal.
        rho, delta = (np.array(s) for _, s in found.tidy().groupby("departure", sort=False)["size"])
        axis = "The shift of the study's signal, in units of the outcome"
        moves = [Departure("response", found.axes["response"], rho, anchors[at] * (1 - rho), rho)]
        moves.append(Departure("direct", axis, delta, delta, np.ones(len(delta))))
        text = "A shift of the study's signal moves this level one for one."
        return assumptions.under_departures(self, self.terms[at], moves, text, found.tipping_point)

    def survey_test(self) -> Diagnostic:
        """Test whether the study's own labels agree with the estimate from stability.

        Returns
        -------
        Diagnostic
            Its terms are the biases of that estimate, as the labels show them.
        """
        if self._gaps is None:
            raise DataError(
                "The survey test needs the remote variable as the outcome, and labels for some of "
                "the study's rows, but not all, on both sides of what is compared."
            )
        return _test(self._gaps, "The study's labels", "the estimate from stability")

    def pretrend_test(self) -> Diagnostic:
        """Test whether an event study's effects are all zero before adoption.

        Returns
        -------
        Diagnostic
            Its terms are those effects. Its p-value allows for their number (Bonferroni).
        """
        if not len(before := np.flatnonzero(self._times() < 0)):
            raise DataError("This needs an event study with two or more times before adoption.")
        early = replace(subset(self, before), title="Pre-trends: the effects before adoption")
        return _test(early, "The times before adoption", "parallel trends")

    def _remarks(self) -> list[str]:
        term = self.effects[0]
        usual = f"{term} = {in_brief(self.common_practice, term, self)}"
        remarks = [f"Common practice, which treats predictions as measured, would report {usual}."]
        if self.benchmark is not None and term in self.benchmark.terms:
            remarks.append(f"The labels alone give {in_brief(self.benchmark, term, self)}.")
        if self.first_stage_f is not None:
            remarks.append(f"The instrument's own first-stage F is {f_text(self.first_stage_f)}.")
        with suppress(DataError):
            remarks.append(self.pretrend_test().conclusion)
        said = {"weak-signal", "no-signal"} & {*self.codes}
        return remarks + [self.relevance.conclusion] * (not said)


def _test(evidence: Estimate, who: str, claim: str) -> Diagnostic:
    """The test that all of these terms are zero."""
    p_values = evidence._inference.p_values
    if np.isnan(p_values).all():
        return diagnostic(evidence, np.nan, f"{who} are too uncertain to test {claim}.")
    p_value = assumptions.any_nonzero(p_values[~np.isnan(p_values)].tolist())
    verdict = "contradict" if p_value < SIZE else "agree with"
    return diagnostic(evidence, p_value, f"{who} {verdict} {claim} ({p_text(p_value)}).")
