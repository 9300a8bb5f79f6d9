"""How a history or an experiment is laid out: one row per unit, or a baseline and what follows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from surrokit.core.checks import check_clusters
from surrokit.core.inputs.encoding import Encoding
from surrokit.core.inputs.table import Table
from surrokit.core.learning.folds import Folds
from surrokit.core.learning.learners import Learner
from surrokit.core.matrices import count_clusters
from surrokit.core.runtime.cautions import Caution, caution, issue
from surrokit.core.runtime.errors import DataError, tally
from surrokit.core.types import Floats, Ints, Mask
from surrokit.panels.columns import read_clusters, read_folds, read_weights, trajectory_labels
from surrokit.panels.dropout import DROPPING, Attrition, count_steps, fit_dropout
from surrokit.panels.equations import Staying
from surrokit.panels.timeline import Timeline, read_timeline

# The order in which a row's columns become known.
_IN_TURN = ("covariates", "treatments", "surrogates", "outcome")


class Reading(NamedTuple):
    """Which stretches of a table are used, and how they count."""

    what: str  # the table's name in messages
    cluster: str | None = None
    drop: bool = False
    dropout: bool = False
    weight: str | None = None
    overlap: bool = False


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

    @property
    def starts(self) -> Ints:
        """Each unit's first period."""
        first = self.rows[:, 0]
        return 0 * first if self.timeline is None else self.timeline.period[first]

    def cluster_by(self, name: str) -> "Sample":
        attrition = self.attrition
        if attrition is not None:
            everyone = trajectory_labels(self.table, name, "cluster", attrition.rows[:, :1])[0]
            attrition = replace(attrition, cluster=everyone)
        cluster = trajectory_labels(self.table, name, "cluster", self.rows)[0]
        return replace(self, cluster=cluster, attrition=attrition)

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
        rows, timeline = self._stretches(table, length, how)
        columns = list(zip(encodings, values, strict=True))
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
        roles = {one.role: one for one in encodings}, {one.role: x for one, x in columns}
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

    def _stretches(
        self, table: Table, length: int | None, how: Reading
    ) -> tuple[Ints, Timeline | None]:
        """The rows of each stretch that had time to finish, with -1 for any that is lacking."""
        if self.time is None:
            return np.arange(len(table))[:, None], None
        timeline = read_timeline(table, self.unit, self.time)
        order, _, ahead = timeline.runs(np.ones(len(table), dtype=bool))
        first = np.flatnonzero(np.diff(timeline.unit[order], prepend=-1) | how.overlap)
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
        return timeline.rows_around(order[first[in_time]], 0, needed), timeline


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
        kind = "history" if what == "history" else "other"
        # An experiment's spare rows may be a longer pre-period, which gives a false null.
        warn = what == "experiment" and sample.layout.lags > 0
        yield caution("later-rows-unused", kind, needed=needed, what=what, count=beyond, warn=warn)
    if incomplete.any():
        units = (timeline.names if timeline else sample.table.where)(incomplete)
        yield caution("incomplete-units", "index", what=what, units=units)
