"""How a history or an experiment is laid out: one row per unit, or a baseline and what follows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from surrokit.core.checks import check_clusters
from surrokit.core.clusters import choose_cluster
from surrokit.core.inputs.encoding import Encoding
from surrokit.core.inputs.table import Table
from surrokit.core.learning.folds import Folds
from surrokit.core.learning.learners import Learner
from surrokit.core.matrices import count_clusters
from surrokit.core.runtime.cautions import Caution, caution, collect, issue, threshold
from surrokit.core.runtime.errors import DataError, tally
from surrokit.core.types import Cluster, Floats, Ints, Mask
from surrokit.panels.columns import (
    find_cluster,
    find_copies,
    read_clusters,
    read_folds,
    read_weights,
)
from surrokit.panels.dropout import DROPPING, Attrition, count_steps, fit_dropout
from surrokit.panels.equations import Staying
from surrokit.panels.timeline import Timeline, period_parts, read_timeline
from surrokit.surrogate.curves import arms_differ

# The order in which a row's columns become known.
_IN_TURN = ("covariates", "treatments", "surrogates", "outcome")
_Encodings = Mapping[str, Encoding]  # by role
_Values = Mapping[str, Floats]
_FEWEST_GROUPS = 5  # one for each of the usual folds


class Reading(NamedTuple):
    """Which stretches of a table are used, and how they count."""

    what: str  # the table's name in messages
    cluster: Cluster = None
    drop: bool = False
    dropout: bool = False
    weight: str | None = None
    overlap: bool | None = False  # None: if some unit has several complete stretches


@dataclass(frozen=True, eq=False)
class Sample:
    """The complete units of a history or an experiment.

    `rows` has each unit's baseline rows and then its later ones. `controls` is (S0, X), and
    `features` the first surrogates S1 followed by the controls.
    """

    table: Table
    layout: "Layout"
    how: Reading
    timeline: Timeline | None
    rows: Ints
    cluster: Ints
    features: Floats
    controls: Floats
    # By role, with a row for each of the table's. An experiment's covariates are its further ones.
    encodings: dict[str, Encoding]
    values: dict[str, Floats]
    weights: Floats | None
    attrition: Attrition | None
    staying: Staying | None = None  # once the weights allow for drop-out
    measured_once: bool = False  # whether the outcome on a unit's last row is the whole of it

    @property
    def starts(self) -> Floats:
        """The time of each unit's first period."""
        first, line = self.rows[:, 0], self.timeline
        return 0.0 * first if line is None else line.clock[line.period[first]]

    def weight_for_dropout(self, learner: Learner, seed: int) -> "Sample":
        if self.attrition is None:
            return self
        what = f"{'windows' if self.how.overlap else 'units'} in the {self.how.what}"
        weights, staying = fit_dropout(self.attrition, learner, seed, what)
        if self.how.what == "experiment" and (unseen := (self.attrition.rows[:, -1] < 0).sum()):
            issue(caution("arm-unknown", units=tally(unseen, "unit")))
        return replace(self, weights=weights, staying=staying)

    def folds(self, folds: int | str | None, seed: int, learners: Mapping[str, Learner]) -> Folds:
        """Draw or read the folds, with a caution if the clusters are few."""
        cluster = self.cluster
        split = read_folds(self.table, self.rows, cluster, self.features, folds, seed, learners)
        noun = "clusters" if count_clusters(cluster) < len(cluster) else "units"
        issue(check_clusters(cluster, f"{noun} in the {self.how.what}"))
        return split

    def describe(self, noun: str) -> str:
        size, count = len(self.rows), count_clusters(self.cluster)
        return f"{size:,} {noun}" + f" in {count:,} clusters" * (count < size)


@dataclass(frozen=True)
class Layout:
    """The columns and baseline rows that an index reads. Without `unit`, each row is a unit and
    there is no baseline. `cluster` is the history's."""

    unit: str | None
    time: str | None
    lags: int
    surrogates: Encoding
    covariates: Encoding
    cluster: str | None = None

    def read(
        self, table: Table, length: int | None, later: list[Encoding], how: Reading, least: int = 10
    ) -> Sample:
        """Each unit's baseline and `length` more rows (by default all), which need `later` too."""
        if absent := [name for name in self.surrogates.names if name not in table.names]:
            raise DataError(
                f"The {how.what} has no column {absent[0]!r}, which is a surrogate of the index. "
                "Measure it there too, or fit the index without it."
            )
        encodings = [self.surrogates, self.covariates, *later]
        values = [encoding.read(table) for encoding in encodings]
        columns = list(zip(encodings, values, strict=True))
        roles = {one.role: one for one in encodings}, {one.role: x for one, x in columns}
        timeline = None if self.time is None else read_timeline(table, self.unit, self.time)
        if later and roles[0]["treatments"].names and how.cluster is None:
            how = how._replace(cluster=self._find_cluster(table, timeline, *roles))
        rows: Ints = np.arange(len(table))[:, None]
        if timeline is not None:
            skip = 0
            if how.what == "history":
                how = _settle_history(how, timeline, *roles, self.lags + (length or 0))
            elif later:
                skip = _pre_period(table, timeline, roles[1], how.cluster, self.lags)
            rows = self._stretches(timeline, length and skip + length, how)[:, skip:]
        passed = [self._check_columns(table, rows, *pair, how) for pair in columns]
        turns = [[i for i, one in enumerate(encodings) if one.role == role] for role in _IN_TURN]
        turns = [turn for turn in turns if turn]
        reached = count_steps([np.all([passed[i] for i in turn], axis=0) for turn in turns])
        complete = reached == len(turns) * rows.shape[1]
        # Those who leave count only if they have a past to be compared by.
        began = complete | (how.dropout & (reached >= max(len(turns) * self.lags, 1)))
        order = np.flatnonzero(began)[np.argsort(~complete[began], kind="stable")]
        rows, reached, complete = rows[order], reached[order], complete[order]
        unit = np.arange(len(table)) if timeline is None else timeline.unit
        left_out = np.bincount(unit[rows[:, 0]], minlength=unit.max() + 1) == 0
        noun = "window" if how.overlap else "unit"
        kept, weights = read_weights(table, how.weight, rows, max(self.lags - 1, 0), noun)
        rows, reached, complete = rows[kept], reached[kept], complete[kept]
        if complete.sum() < least:
            raise DataError(
                f"The {how.what} has only {tally(complete.sum(), 'complete unit')}; it needs "
                f"{least} or more."
            )
        labelled = np.where(complete[:, None], rows, rows[:, :1])
        cluster, attrition = read_clusters(table, unit[rows[:, 0]], labelled, how.cluster), None
        if how.dropout:
            parts = [np.hstack([values[i] for i in turn]) for turn in turns]
            starts = 0 * reached if timeline is None else timeline.period[rows[:, 0]]
            attrition = Attrition(rows, parts, reached, self.lags + 1, starts, cluster, weights)
            rows, cluster = rows[complete], np.unique(cluster[complete], return_inverse=True)[1]
        surrogates, covariates = values[:2]
        earlier = [surrogates[rows[:, i]] for i in range(self.lags)]
        controls = np.hstack([*earlier, *(covariates[rows[:, i]] for i in range(self.lags + 1))])
        features = np.hstack([surrogates[rows[:, self.lags]], controls])
        weights = None if weights is None else weights[complete]
        units = rows, cluster, features, controls
        sample = Sample(table, self, how, timeline, *units, *roles, weights, attrition)
        issue(_check_left_out(sample, left_out))
        return sample

    def _check_columns(
        self, table: Table, rows: Ints, encoding: Encoding, values: Floats, how: Reading
    ) -> Mask:
        """Whether each of `rows` exists, with these columns if they are needed there."""
        missing = np.isnan(values.sum(axis=1))[rows] & (rows >= 0)
        if encoding not in (self.surrogates, self.covariates) and not how.overlap:
            missing[:, : self.lags] = False
            early = (missing | (rows < 0))[:, self.lags : -1]
            if encoding.role == "outcome" and early.all():  # measured once, at the end
                missing[:, :-1] = False
        if how.overlap and encoding.role == "outcome" and (missing | (rows < 0)).any(axis=1).all():
            raise DataError(
                f"overlap and fixed_effects need {encoding.names[0]!r} (outcome) to be each "
                "period's own value, but no stretch has it in every row."
            )
        if missing.any() and not (how.drop or how.dropout or how.overlap):
            bad = np.isin(np.arange(len(table)), rows[missing])
            name = encoding.sources[int(np.isnan(values[bad]).any(axis=0).argmax())]
            raise DataError(
                f"Column {name!r} ({encoding.role}) of the {how.what} is missing in "
                f"{table.where(bad)}. Fill it in if you can. {DROPPING}"
            )
        return ~missing & (rows >= 0)

    def _find_cluster(
        self, table: Table, timeline: Timeline | None, encodings: _Encodings, values: _Values
    ) -> str | None:
        """The coarser of the history's column and of one whose groups share their treatments."""
        name, doses = self.cluster if self.cluster != self.unit else None, values["treatments"]
        skip: list[Any] = [*encodings["treatments"].names, *self.surrogates.names, self.unit, name]
        with collect(quiet=True) as said, np.errstate(invalid="ignore"):  # no dose at baseline
            if timeline is None:
                arms = pd.factorize(doses @ np.sqrt(2 + np.arange(doses.shape[1])))[0]
                found = choose_cluster(table, None, arms, arms >= 0, skip=skip)
            else:
                found = find_cluster(table, timeline, doses, None, skip)
        there: list[Any] = [one for one in (name, found) if one in table.names]
        sizes = {one: table.raw(one, "cluster").nunique() for one in there}
        if _FEWEST_GROUPS <= sizes.get(name, 0) <= sizes.get(found, np.inf):
            found, said = name, [caution("cluster-inherited", name=name)]
        elif name is not None and found is None:
            raise DataError(
                f"The history is clustered by {name!r}, but the experiment has no such column, or "
                "too few groups in it. If its units were assigned in groups, name them with "
                "cluster. If they were assigned one by one, pass cluster=False."
            )
        issue(said)
        return found

    def _stretches(self, timeline: Timeline, length: int | None, how: Reading) -> Ints:
        """The rows of each stretch that had time to finish, with -1 for any that is lacking."""
        order, _, ahead = timeline.runs(np.ones(len(timeline.unit), dtype=bool))
        first = np.flatnonzero(np.diff(timeline.unit[order], prepend=-1) | bool(how.overlap))
        needed = int(np.bincount(timeline.unit).max()) if length is None else self.lags + length
        short = ahead[first] < needed
        if needed <= self.lags or short.all():
            raise DataError(
                f"No unit of the {how.what} has {tally(self.lags, 'baseline row')} (lags) and "
                f"then {length or 'one or'} more without a gap; the longest has "
                f"{ahead[first].max()} in all."
            )
        if short.any() and not (how.drop or how.dropout or how.overlap):
            raise DataError(
                f"In the {how.what}, {timeline.names(short)} lack some of the first {needed} "
                f"periods (a gap or drop-out). Choose a shorter horizon if you can. {DROPPING}"
            )
        in_time = timeline.period[order[first]] + needed <= len(timeline.periods)
        return timeline.rows_around(order[first[in_time]], 0, needed)


def _settle_history(
    how: Reading, timeline: Timeline, encodings: _Encodings, values: _Values, length: int
) -> Reading:
    """Turn a running total in `values` into its parts, and decide on drop-out and on overlap."""
    outcome = values["outcome"][:, 0]
    if (parts := period_parts(outcome, timeline)) is not None:
        issue(caution("running-total", name=encodings["outcome"].names[0]))
        outcome[:] = parts
    if how.overlap is None:  # it needs a second complete stretch, and each period's own outcome
        ahead = timeline.runs(np.isfinite(sum(x.sum(axis=1) for x in values.values())))[2]
        several = (ahead > length).any() and not find_copies(outcome, timeline.unit)[0]
        how = how._replace(overlap=bool(several))
    return how._replace(dropout=how.dropout or (not how.drop and timeline.has_dropout))


def _pre_period(table: Table, line: Timeline, values: _Values, cluster: Cluster, lags: int) -> int:
    """How many of an experiment's rows come before its baseline. The treated row is the first in
    which the arms differ. If their surrogates part only later, the earlier arms are blanked."""
    order, _, ahead = line.runs(np.ones(len(table), dtype=bool))
    if ahead.max() <= lags + 1:
        return 0
    rows = line.rows_around(order[np.diff(line.unit[order], prepend=-1) != 0], 0, ahead.max())
    groups, p = read_clusters(table, line.unit[rows[:, 0]], rows[:, :1], cluster), {}
    for k in range(lags, rows.shape[1]):
        pair = rows[:, max(k - 1, 0) : k + 1]
        s, t = values["surrogates"][pair], values["treatments"][pair[:, -1]]
        known = (pair >= 0).all(axis=1) & np.isfinite(s.sum(axis=(1, 2)) + t.sum(axis=1))
        if known.any() and np.ptp(t[known], axis=0).any():
            p[k] = arms_differ(s[known], t[known], groups[known])
    first, limits = min(p, default=lags), threshold("later-rows-unused")
    level = np.clip(np.sqrt(min(p.values(), default=1)), *limits)
    if len(p) < 2 or p[first] < level:
        return first - lags
    start = min((k for k in p if p[k] < level / (len(p) - 1)), default=first)
    kind, warn = ("moved", False) if p[start] < limits[0] else ("unclear", True)
    issue(caution("later-rows-unused", kind, first=first + 1, row=start + 1, warn=warn))
    if start > first:
        values["treatments"][rows[:, :start][rows[:, :start] >= 0]] = np.nan
    return start - lags


def _check_left_out(sample: Sample, incomplete: Mask) -> Iterator[Caution]:
    """Say which rows and which `incomplete` units were not used."""
    how, timeline, (count, needed) = sample.how, sample.timeline, sample.rows.shape
    what = how.what
    if how.overlap:
        unused = len(sample.table) - len(np.unique(sample.rows))
        kind, warn = ("weighted_history", False) if how.dropout else ("history", unused > 0)
        counts = {"count": count, "rows": tally(unused, "row")}
        yield caution("windows", kind, **counts, warn=warn)
        return
    if timeline and (beyond := (np.bincount(timeline.unit) - needed).clip(0).sum()):
        yield caution("later-rows-unused", "unused", needed=needed, what=what, count=beyond)
    if incomplete.any():
        units = (timeline.names if timeline else sample.table.where)(incomplete)
        yield caution("incomplete-units", "index", what=what, units=units)
