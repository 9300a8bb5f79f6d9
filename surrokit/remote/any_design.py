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
from surrokit.core.clusters import choose_cluster
from surrokit.core.inference.assumptions import (
    SIZE,
    Departure,
    Diagnostic,
    Sensitivity,
    any_nonzero,
    diagnostic,
    under_departures,
)
from surrokit.core.inference.display import f_text, p_text
from surrokit.core.inference.estimate import (
    Estimate,
    estimate_fields,
    in_brief,
    inference_of,
    make_estimate,
    subset,
)
from surrokit.core.inference.record import Inference
from surrokit.core.inference.robust import ConfidenceSet
from surrokit.core.inputs.table import Table
from surrokit.core.learning.learners import Learners, learner_name
from surrokit.core.matrices import count_clusters, demean
from surrokit.core.places import Clusters, first_cluster
from surrokit.core.runtime.cautions import Caution, caution, collect, issue, threshold
from surrokit.core.runtime.errors import DataError, column_names
from surrokit.core.types import Columns, Floats, TableLike, Transformer
from surrokit.remote import designs, diagnostics
from surrokit.remote.analysis import Analysis, Placed
from surrokit.remote.events import Controls, event_design
from surrokit.remote.linear_design import mean_design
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
        Or the column of each row's chance of being labelled, empty for labels from elsewhere.
    cluster : str, pair of str, Nearby or False, optional
        One-way or two-way clusters, or spatial errors. By default each design looks for the groups
        or the neighbours that share its treatment. A panel's units are always kept whole.
    unit, time : str, optional
        The columns of a long panel. Labels may be missing at some times altogether.
    strata, covariates : str or list of str
        Columns that change how the outcome looks: each stratum has its own link from the outcome to
        the signal, and each covariate shifts the signal along a line.
    experimental : str, optional
        A boolean column that marks the study's rows, as opposed to labelled rows from elsewhere.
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
    if predictions is not None and representation is None:
        if not isinstance(predictions, Mapping) or [*predictions] != ["outcome"]:
            raise DataError("Here predictions takes only the outcome's, as {'outcome': column}.")
        predictions, representation = None, predictions["outcome"]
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

    def __repr__(self) -> str:
        name, sample = (
            self._measured.name,
            _describe(self._measured, self._measured.study.experimental),
        )
        return f"{name!r}, remotely sensed: {sample}.\nCall mean(), regress() or event_study()."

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
        build = partial(mean_design, self._measured.table, by=by, total=total)
        return self._run(
            build, f"{'Total' if total else 'Mean'} of {self._measured.name!r}", weights
        )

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
        read = read_formula(formula, self._measured.name)
        build, text = (
            partial(regression_design, self._measured.table, read),
            formula.split("~", 1)[1],
        )
        text = re.sub(r".*~", "", text) + text  # instruments first, and then as they are written
        found = {
            c: m.start() for c in read.columns if (m := re.search(rf"\b{re.escape(c)}\b", text))
        }
        assigned = sorted(found.keys() - {read.remote}, key=found.__getitem__)
        return self._run(build, f"Regression: {formula}", weights, assigned, read)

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
        table, roles = self._measured.table, self._measured.roles
        if roles.unit is None or roles.time is None:
            raise DataError("An event study needs a long panel. Give remote_outcome unit and time.")
        build = partial(
            event_design,
            table,
            roles.unit,
            roles.time,
            first_treated,
            controls=controls,
            window=window,
        )
        return self._run(build, f"Event study of {self._measured.name!r}", weights, [first_treated])

    def _read_weights(self, column: str | None) -> Floats:
        measured, weights = self._measured, np.ones(len(self._measured.table))
        inside = measured.in_table(measured.study.experimental) > 0
        for role, name in {
            "sample_weight": measured.roles.sample_weight,
            "weights": column,
        }.items():
            if name is not None:
                weights = weights * measured.table.numbers(name, role, inside)
                measured.table.refuse_negative_weights(weights, inside, name)
        return weights

    def _clustered(self, assigned: Sequence[str]) -> Measurement:
        """The measurement, with folds and errors by any groups that share one of these columns."""
        measured, table, roles = self._measured, self._measured.table, self._measured.roles
        for place, name in enumerate(assigned if roles.clusters is None else ()):
            codes, units = table.column(name, "formula").factorize()[0], None
            rows = measured.in_table(measured.study.experimental) > 0
            if roles.unit is not None:  # a unit's mean stands for its path; some are never treated
                units = pd.factorize(table.labels(roles.unit, "unit", False)[0])[0]
                codes = pd.factorize((codes - demean(codes[:, None] * 1.0, units)[:, 0]).round(9))[
                    0
                ]
            skip = {*measured.skip, *assigned, roles.unit}
            with suppress(*[DataError] * bool(place)):  # a control's few groups are no matter
                if chosen := choose_cluster(
                    table, None, codes, rows & (codes >= 0), units, skip, f"the value of {name!r}"
                ):
                    return Measurement(
                        table, replace(roles, cluster=chosen), measured.settings, measured.signals
                    )
        return measured

    def _run(
        self,
        build: Callable[..., Any],
        title: str,
        column: str | None,
        assigned: Sequence[str] = (),
        formula: Formula | None = None,
    ) -> "RemoteEstimate":
        is_regressor = formula is not None and formula.is_regressor
        with collect(self._cautions) as cautions:
            measured, weights = self._clustered(assigned), self._read_weights(column)
            outcome, inside = measured.outcome, measured.in_table(measured.study.experimental) > 0
            # A number has the shares of its values only beside its mean.
            names = outcome.quantities[
                : 1 if (formula or assigned) and "" in outcome.quantities else None
            ]
            given = {"values": measured.in_table(measured.predicted[:, 0])} if is_regressor else {}
            analysis = Analysis(measured, build(inside, weights, **given))
            placed, each = analysis.placed, range(len(names))
            if is_regressor:
                _refuse_regressor(analysis, names)
                fits = [analysis.debias(build, weights)]
                build = partial(build, values=measured.in_table(outcome.observed[:, 0]))
            else:
                fits = [analysis.estimate(q) for q in each]
            record = placed.join(fits)
            robust = placed.join([fit._replace(record=fit.robust or fit.record) for fit in fits])
            share, sample = (
                float(all(f.robust is None for f in fits)),
                _describe(measured, placed.at),
            )
            relevance = _first_stage(analysis, sample, uses_link=share < 1)
            issue(
                [*record.cautions, *_explain(analysis, share, is_regressor), relevance.conclusion]
            )

        def name(record: Inference, title: str, of: Placed = placed) -> Estimate:
            terms = [_with_class(term, one) for one in names for term in of.design.terms]
            labels = of.design.labels
            labels = None if labels is None else pd.concat([labels] * len(names), ignore_index=True)
            return make_estimate(terms, record, title, _describe(measured, of.at), labels)

        usual = placed.join(
            [placed.plain(None if is_regressor else measured.predicted[:, q]) for q in each]
        )
        alone, benchmark, test = analysis.labels_alone(build, weights, each), None, None
        if alone is not None:
            found = [caution("partial-survey")] * (not analysis.is_sampled)
            benchmark = name(alone[0].join(alone[1]).add(found), "The labels alone", alone[0])
        if not is_regressor and analysis.gap(0) is not None:
            gaps = placed.join([analysis.gap(q) for q in each])
            test = name(gaps, "Survey test: the estimate from stability, less the labels' own")
        return RemoteEstimate(
            **estimate_fields(name(record.add(cautions), f"{title}, remotely sensed")),
            relevance=relevance,
            common_practice=name(usual.add([caution("common-practice")]), _COMMON_PRACTICE),
            benchmark=benchmark,
            first_stage_f=placed.design.first_stage_f(placed),
            _robust=robust,
            _gaps=test,
            _anchors=None
            if share
            else np.kron(
                outcome.observed[outcome.labelled].mean(axis=0)[each], placed.weights.sum(axis=0)
            ),
            outcome=formula.text.split("~")[0].strip(" `") if formula else measured.name,
            _absorbed=tuple(map("^".join, formula.fixed_effects if formula else ())),
        )


_COMMON_PRACTICE = "Common practice: the predictions, taken as if they were measured"


def _with_class(term: str, name: str) -> str:
    if not name:
        return term
    return f"{term[:-1]}, {name}]" if term.endswith("]") else f"{term}[{name}]"


def _describe(measured: Measurement, rows: Any) -> str:
    study, cluster = measured.study, measured.study.cluster[rows]
    text, count = f"{len(cluster):,} rows", count_clusters(cluster)
    text += f" in {count:,} clusters" * (count < len(cluster))
    own = measured.is_surveyed[rows].sum()
    text += f"; {study.is_labelled.sum():,} labelled units"
    text += f" ({own:,} among them)" * bool(0 < own < study.is_labelled.sum())
    learner = learner_name({"outcome": measured.settings.learners["outcome"]})
    return text + f"; {learner}, {measured.repeats[0].fold.max() + 1} folds" * measured.learned


def _refuse_regressor(analysis: Analysis, names: list[str]) -> None:
    name = analysis.measured.name
    if names != [""]:
        raise DataError(f"As a regressor, {name!r} must be a number or 0/1. Mark one class as 1.")
    if not analysis.is_sampled:
        raise DataError(
            f"With {name!r} as a regressor, every row needs a known chance of being labelled. Give "
            "remote_outcome surveyed='random' or the column of those chances, none of them zero."
        )


def _explain(analysis: Analysis, share: float, is_regressor: bool) -> Iterator[Caution]:
    """Say what the estimate rests on, and check that there are enough clusters."""
    measured, cluster = analysis.measured, analysis.cluster
    yield from check_clusters(cluster[analysis.placed.at], "units or clusters")
    if analysis.is_census or share == 1:
        yield caution(
            "stand-in",
            "census" if analysis.is_census else "regressor" if is_regressor else "survey",
        )
        return
    if measured.roles.chances and not analysis.is_sampled:
        yield caution("stand-in", "no_chance", warn=True, count=analysis.unreached.sum())
    yield caution("stand-in", "stability")
    if measured.unit is not None:
        changes = any(of_changes for _, of_changes in measured.stand_ins[0].links)
        yield caution("stand-in", "changes" if changes else "levels")
    if measured.outcome.kind == "sieve":
        yield caution("stand-in", "curve", degree=measured.outcome.basis.shape[1])
    name, rows = min(measured.study.groups.items(), key=lambda group: group[1].sum())
    yield from check_count(
        count_clusters(cluster[rows]), f"units or clusters among the {name}", FEW_IN_A_GROUP
    )


def _first_stage(analysis: Analysis, sample: str, uses_link: bool) -> Diagnostic:
    """Test that the signal responds to the outcome. If that matters and is in doubt, the conclusion
    is a caution."""
    strata, links = analysis.measured.study.stratum_names, analysis.measured.stand_ins[0].links
    terms = [
        designs.Term("relevance", ("changes" * changes, strata[code])).name
        for code, changes in links
    ]
    title = "Relevance: how strongly the representation responds to the outcome"
    used = np.flatnonzero(analysis.divides.any(axis=1))
    slopes = subset(make_estimate(terms, analysis.strengths.record, title, sample), used)
    f, p_value = (
        analysis.first_stage_f[used],
        float(np.nan_to_num(inference_of(slopes).p_values, nan=1).max()),
    )
    bar = f"{'under' if analysis.is_weak else 'above'} the usual bar of {threshold('weak-signal')}"
    evidence = f"first-stage F = {f_text(f.min())}, {bar}; {p_text(p_value)}"
    worst = slopes.terms[f.argmin()]
    subject = "predict changes in the outcome" if "[changes" in worst else "predict the outcome"
    words = {
        "evidence": evidence,
        "subject": subject,
        "where": f", in the row {worst} of relevance" * (len(used) > 1),
    }
    conclusion = f"The signal is strong enough to {subject} ({evidence})."
    if analysis.is_weak and not uses_link:
        conclusion = f"The signal is weak ({evidence}), which costs this estimate only precision."
    elif analysis.is_weak:
        conclusion = caution(
            *(("weak-signal", "alone") if p_value < SIZE else ("no-signal", "one")), **words
        )
    return diagnostic(slopes, p_value, conclusion)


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
        kept = self.tidy().get("event_time", pd.Series(np.nan, self.terms)).isna()
        return tuple(t for t in kept.index[kept] if not t.startswith("Intercept")) or self.terms

    def _model(self) -> Sequence[str]:
        return self.outcome, *self._absorbed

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
        (rho, delta), axis = (
            (np.array(s) for _, s in found.tidy().groupby("departure", sort=False)["size"]),
            found.axes["response"],
        )
        shift = Departure(
            "direct",
            "The study's shift of the signal, in units of the outcome",
            delta,
            delta,
            delta * 0 + 1,
        )
        text = "A shift of the study's signal moves this level one for one."
        return under_departures(
            self,
            self.terms[at],
            [Departure("response", axis, rho, anchors[at] * (1 - rho), rho), shift],
            text,
            found.tipping_point,
        )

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
                "the study's rows, but not all, in every group and at every time that is compared."
            )
        return _test(self._gaps, "The study's labels", "the estimate from stability")

    def pretrend_test(self) -> Diagnostic:
        """Test whether an event study's effects are all zero before adoption.

        Returns
        -------
        Diagnostic
            Its terms are those effects. Its p-value allows for their number (Bonferroni).
        """
        times = self.tidy().get("event_time", pd.Series(dtype="Int64")).astype("Float64")
        if not len(before := np.flatnonzero(times.fillna(0) < 0)):
            raise DataError("This needs an event study with two or more times before adoption.")
        early = replace(subset(self, before), title="Pre-trends: the effects before adoption")
        return _test(early, "The times before adoption", "parallel trends")

    def _remarks(self) -> list[str]:
        term = self.effects[0]
        usual = f"{term} = {in_brief(self.common_practice, term, self)}"
        remarks = [f"Common practice, which treats predictions as measured, would report {usual}."]
        if self.benchmark is not None and term in self.benchmark.terms:
            remarks.append(f"The labels alone give {in_brief(self.benchmark, term, self)}.")
        with suppress(DataError):
            remarks.append(self.pretrend_test().conclusion)
        said = {"weak-signal", "no-signal"} & {*self.codes}
        return remarks + [self.relevance.conclusion] * (not said)


def _test(evidence: Estimate, who: str, claim: str) -> Diagnostic:
    """The test that all of these terms are zero."""
    p_values = inference_of(evidence).p_values
    if np.isnan(p_values).all():
        return diagnostic(
            evidence, np.nan, f"{who} cannot test {claim}: every interval is unbounded."
        )
    p_value = any_nonzero(p_values[~np.isnan(p_values)].tolist())
    verdict = "contradict" if p_value < SIZE else "agree with"
    return diagnostic(evidence, p_value, f"{who} {verdict} {claim} ({p_text(p_value)}).")
