"""How a history or an experiment is laid out: one row per unit, or a baseline and what follows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrokit.core.checks import check_clusters
from surrokit.core.inputs.encoding import Encoding
from surrokit.core.inputs.table import Table
from surrokit.core.learning.learners import Learner
from surrokit.core.matrices import count_clusters, join_columns
from surrokit.core.runtime.cautions import caution, collect, issue, threshold
from surrokit.core.runtime.errors import DataError, tally
from surrokit.core.types import Cluster, Floats, Ints, Mask
from surrokit.panels.columns import find_cluster, read_clusters, read_folds
from surrokit.panels.dropout import DROPPING, Attrition, Reading, check_left_out, count_steps, weigh
from surrokit.panels.equations import Staying
from surrokit.panels.nuisance import Nuisance
from surrokit.panels.outcomes import find_copies, period_parts
from surrokit.panels.timeline import Timeline, read_timeline
from surrokit.surrogate.curves import arms_differ

# The order in which a row's columns become known.
_IN_TURN = ("covariates", "treatments", "surrogates", "outcome")
_Encodings = Mapping[str, Encoding]  # by role
_Values = Mapping[str, Floats]
_FEWEST_GROUPS = 5  # one for each of the usual folds


@dataclass(frozen=True, eq=False)
class Sample:
    """The complete units of a history or an experiment.

    `rows` has each unit's baseline rows and then its later ones. `controls` is (S0, X), and
    `features` the first surrogates S1 followed by the controls.
    """

    table: Table
    layout: "Layout"
    how: Reading
    timeline: Timeline
    rows: Ints
    cluster: Ints
    features: Floats
    controls: Floats
    # By role, with a row for each of the table's. An experiment's covariates are its further ones.
    encodings: dict[str, Encoding]
    values: dict[str, Floats]
    weights: Floats | None
    staying: Staying | None  # if the weights allow for drop-out

    @property
    def starts(self) -> Floats:
        """The time of each unit's first period."""
        return self.timeline.clock[self.timeline.period[self.rows[:, 0]]]

    def nuisance(self, folds: int | str | None, learners: dict[str, Learner]) -> Nuisance:
        """Draw or read the folds, with a caution if the clusters are few."""
        cluster, seed = self.cluster, self.how.seed
        split = read_folds(self.table, self.rows, cluster, self.features, folds, seed, learners)
        noun = "clusters" if count_clusters(cluster) < len(cluster) else "units"
        issue(check_clusters(cluster, f"{noun} in the {self.how.what}"))
        return Nuisance(split, learners, seed)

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
        timeline = read_timeline(table, self.unit, self.time)
        if later and roles[0]["treatments"].names and how.cluster is None:
            how = how._replace(cluster=self._find_cluster(table, timeline, *roles))
        rows: Ints = np.arange(len(table))[:, None]
        if self.time is not None:
            skip = 0
            if how.what == "history":
                how = _settle_history(how, timeline, *roles, self.lags, length)
            elif later:
                skip = _pre_period(table, timeline, roles[1], how.cluster, self.lags)
            rows = self._stretches(timeline, length and skip + length, how)[:, skip:]
        passed = [self._check_columns(table, rows, *pair, how) for pair in columns]
        turns = [[i for i, one in enumerate(encodings) if one.role == role] for role in _IN_TURN]
        turns = [turn for turn in turns if turn]
        reached = count_steps([np.all([passed[i] for i in turn], axis=0) for turn in turns])
        complete = reached == len(turns) * rows.shape[1]
        # Those who leave count only if they have a past to be compared by.
        began = complete | (bool(how.dropout) & (reached >= max(len(turns) * self.lags, 1)))
        if complete.sum() < least:
            raise DataError(
                f"The {how.what} has only {tally(complete.sum(), 'complete unit')}; it needs "
                f"{least} or more."
            )
        order = np.flatnonzero(began)[np.argsort(~complete[began], kind="stable")]
        parts = [join_columns([values[i] for i in turn]) for turn in turns]
        past = timeline.period, max(self.lags - 1, 0), self.lags + 1
        all_began = Attrition(rows[order], parts, reached[order], *past)
        if how.what == "experiment" and (unseen := (all_began.rows[:, -1] < 0).sum()):
            issue(caution("dropout-weights", "unknown", units=tally(unseen, "unit")))
        rows, cluster, weights, staying = weigh(
            table, timeline, all_began, how, np.arange(len(table))
        )
        surrogates, covariates = values[:2]
        earlier = [surrogates[rows[:, i]] for i in range(self.lags)]
        controls = np.hstack([*earlier, *(covariates[rows[:, i]] for i in range(self.lags + 1))])
        features = np.hstack([surrogates[rows[:, self.lags]], controls])
        issue(check_left_out(timeline, how, all_began, rows))
        needed = rows.shape[1]
        if not how.overlap and (beyond := (np.bincount(timeline.unit) - needed).clip(0).sum()):
            issue(
                caution("later-rows-unused", "unused", needed=needed, what=how.what, count=beyond)
            )
        units = rows, cluster, features, controls
        return Sample(table, self, how, timeline, *units, *roles, weights, staying)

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
        if missing.any() and not how.allows_gaps:
            bad = np.isin(np.arange(len(table)), rows[missing])
            name = encoding.sources[int(np.isnan(values[bad]).any(axis=0).argmax())]
            raise DataError(
                f"Column {name!r} ({encoding.role}) of the {how.what} is missing in "
                f"{table.where(bad)}. Fill it in if you can. {DROPPING}"
            )
        return ~missing & (rows >= 0)

    def _find_cluster(
        self, table: Table, timeline: Timeline, encodings: _Encodings, values: _Values
    ) -> str | None:
        """The coarser of the history's column and of one whose groups share their treatments."""
        name, doses = self.cluster if self.cluster != self.unit else None, values["treatments"]
        skip: list[Any] = [*encodings["treatments"].names, *self.surrogates.names, self.unit, name]
        with collect(quiet=True) as said:
            found = find_cluster(table, timeline, doses, skip)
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
        if short.any() and not how.allows_gaps:
            raise DataError(
                f"In the {how.what}, {timeline.names(short)} lack some of the first {needed} "
                f"periods (a gap or drop-out). Choose a shorter horizon if you can. {DROPPING}"
            )
        in_time = timeline.period[order[first]] + needed <= len(timeline.periods)
        return timeline.rows_around(order[first[in_time]], 0, needed)


def _settle_history(
    how: Reading, line: Timeline, roles: _Encodings, values: _Values, lags: int, horizon: int | None
) -> Reading:
    """Decide what the outcome's rows hold, turning a running total in `values` into its parts, and
    then on overlap and on drop-out."""
    outcome, (name,), kind = values["outcome"][:, 0], roles["outcome"].names, how.outcome_is
    may_be_copied = kind is None and name not in roles["surrogates"].names
    if may_be_copied and find_copies(outcome, line.unit, name) is not None:
        kind = "once"
    length = horizon or np.bincount(line.unit).max() - lags
    if how.overlap and (kind == "once" or line.runs(~np.isnan(outcome))[2].max(initial=0) < length):
        raise DataError(
            f"overlap and fixed_effects need {name!r} (outcome) to be each period's own value, but "
            "it is the same in all rows of a unit, or no stretch has it in every row."
        )
    if kind != how.outcome_is:
        issue(caution("outcome-copied", "history", name=name, warn=True))
    if (parts := period_parts(outcome, line, name, kind, length > 1)) is not None:
        outcome[:] = parts
    if how.overlap is None:  # it needs a second complete stretch, and each period's own outcome
        ahead = line.runs(np.isfinite(sum(x.sum(axis=1) for x in values.values())))[2]
        how = how._replace(overlap=kind != "once" and bool((ahead > lags + length).any()))
    return how.for_leavers(line)._replace(outcome_is=kind)


def _pre_period(table: Table, line: Timeline, values: _Values, cluster: Cluster, lags: int) -> int:
    """How many of an experiment's rows come before its baseline. The treated row is the first in
    which the arms differ. If their surrogates part only later, the earlier arms are blanked."""
    order, _, ahead = line.runs(np.ones(len(table), dtype=bool))
    if ahead.max() <= lags + 1:
        return 0
    rows = line.rows_around(order[np.diff(line.unit[order], prepend=-1) != 0], 0, ahead.max())
    groups = read_clusters(table, line.unit[rows[:, 0]], rows[:, :1], cluster)
    p: dict[int, float] = {}
    for k in range(lags, rows.shape[1]):
        pair = rows[:, max(k - 1, 0) : k + 1]
        s, t = values["surrogates"][pair], values["treatments"][pair[:, -1]]
        known = (pair >= 0).all(axis=1) & np.isfinite(s.sum(axis=(1, 2)) + t.sum(axis=1))
        if p and (np.abs(t - values["treatments"][rows[:, min(p)]]) > 0).any():
            break  # an arm that was recorded early stays the same
        if known.any() and np.ptp(t[known], axis=0).any():
            p[k] = arms_differ(s[known], t[known], groups[known])
    first, limits = min(p, default=lags), threshold("later-rows-unused")
    level = np.clip(np.sqrt(min(p.values(), default=1)), *limits)
    if len(p) < 2 or p[first] < level:
        return first - lags
    start = min((k for k in p if p[k] < level / (len(p) - 1)), default=first)
    if p[first] < limits[1]:
        raise DataError(
            f"The experiment's arms differ a little in each unit's row {first + 1}, and plainly in "
            "a later one. Either the effect grows, or the arm was recorded before the treatment "
            "began. Keep only the treated row and its baseline (lags)."
        )
    kind = "moved" if p[start] < limits[0] else "unclear"
    issue(caution("later-rows-unused", kind, first=first + 1, row=start + 1, warn=True))
    if start > first:
        values["treatments"][rows[:, :start][rows[:, :start] >= 0]] = np.nan
    return start - lags
