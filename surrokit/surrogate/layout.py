"""How a history or an experiment is laid out: one row per unit, or a baseline and what follows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from surrokit.core.encoding import Encoding
from surrokit.core.errors import DataError, Notes, counted
from surrokit.core.table import Table
from surrokit.core.types import Floats, Ints
from surrokit.dynamic.reading import DROPPING, clusters, per_trajectory, stretches
from surrokit.dynamic.timeline import read_timeline


@dataclass(frozen=True, eq=False)
class Sample:
    """`rows` has each unit's baseline rows and then its later ones. `controls` is (S0, X), and
    `features` the first surrogates S1 followed by the controls. `starts` has each unit's first
    period."""

    table: Table
    rows: Ints
    cluster: Ints
    features: Floats
    controls: Floats
    starts: Ints


@dataclass(frozen=True)
class Layout:
    """Without `unit`, each row is a unit and there is no baseline. `cluster` is the
    history's."""

    unit: str | None
    time: str | None
    lags: int
    surrogates: Encoding
    covariates: Encoding
    cluster: str | None = None

    def read(
        self,
        table: Table,
        length: int | None,
        later: list[Encoding],
        cluster: str | None,
        drop: bool,
        notes: Notes,
        what: str,
        least: int = 10,
    ) -> Sample:
        """Each unit's baseline and `length` more rows (by default all), which need `later` too."""
        absent = [name for name in self.surrogates.names if name not in table.names]
        if absent:
            raise DataError(
                f"The {what} has no column {absent[0]!r}, which is a surrogate of the index. "
                "Measure it there too, or fit the index without it."
            )
        encodings = [self.surrogates, self.covariates, *later]
        values = [encoding.read(table) for encoding in encodings]
        rows, unit, period, names = self._stretches(table, length, drop, notes, what)
        complete = np.ones(len(rows), dtype=bool)
        for i, (encoding, found) in enumerate(zip(encodings, values, strict=True)):
            needed = rows[:, self.lags * (i > 1) :]
            missing = np.isnan(found.sum(axis=1))[needed]
            if encoding.role == "outcome" and missing[:, :-1].all():  # measured once, at the end
                needed, missing = needed[:, -1:], missing[:, -1:]
            if missing.any() and not drop:
                bad = np.isin(np.arange(len(table)), needed[missing])
                name = encoding.sources[int(np.isnan(found[bad]).any(axis=0).argmax())]
                raise DataError(
                    f"Column {name!r} ({encoding.role}) of the {what} is missing in "
                    f"{table.where(bad)}. Fill it in; or {DROPPING}."
                )
            complete &= ~missing.any(axis=1)
        rows = rows[complete]
        if len(rows) < least:
            raise DataError(
                f"The {what} has only {counted(len(rows), 'complete unit')}; it needs {least} or "
                "more."
            )
        left_out = np.bincount(unit[rows[:, 0]], minlength=unit.max() + 1) == 0
        if left_out.any():
            notes.warn(
                f"Left out of the {what}, as incomplete: {names(left_out)}. The estimates are "
                "biased if that depends on treatments or outcomes."
            )
        surrogates, covariates = values[:2]
        earlier = [surrogates[rows[:, i]] for i in range(self.lags)]
        controls = np.hstack([*earlier, *(covariates[rows[:, i]] for i in range(self.lags + 1))])
        features = np.hstack([surrogates[rows[:, self.lags]], controls])
        codes = clusters(table, unit, rows, cluster)
        return Sample(table, rows, codes, features, controls, period[rows[:, 0]])

    def inherited_cluster(
        self, sample: Sample, split: Callable[[Sample, Notes], object], notes: Notes
    ) -> Sample:
        """The experiment clustered as the history was, if it can be, and then `split` in folds."""
        if self.cluster is None or self.cluster == self.unit:
            return sample
        try:
            codes = per_trajectory(sample.table, self.cluster, "cluster", sample.rows)[0]
            split(clustered := replace(sample, cluster=codes), Notes(quiet=True))
        except DataError as error:
            reason = error if self.cluster in sample.table.names else "It has no such column."
            notes.warn(
                f"The history is clustered by {self.cluster!r}, but the experiment's units are "
                f"taken as independent. {reason} If they were assigned in groups, the interval is "
                "too narrow: name them with cluster. If not, pass cluster=False."
            )
            return sample
        notes.add(f"The experiment is clustered by {self.cluster!r}, as the history is.")
        return clustered

    def _stretches(
        self, table: Table, length: int | None, drop: bool, notes: Notes, what: str
    ) -> tuple:
        """The rows, each row's unit and period, and a function that names units."""
        if self.time is None:
            each = np.arange(len(table))
            return each[:, None], each, 0 * each, table.where
        timeline = read_timeline(table, self.unit, self.time, notes)
        order, before, ahead = timeline.runs(np.ones(len(table), dtype=bool))
        first = np.flatnonzero(np.diff(timeline.unit[order], prepend=-1))
        needed = int(np.bincount(timeline.unit).max()) if length is None else self.lags + length
        short = ahead[first] < needed
        if needed <= self.lags or short.all():
            raise DataError(
                f"No unit of the {what} has {counted(self.lags, 'baseline row')} (lags) and then "
                f"{length or 'one or'} more without a gap; the longest has {ahead[first].max()} in "
                "all."
            )
        if short.any() and not drop:
            raise DataError(
                f"In the {what}, {timeline.names(short)} lack some of the first {needed} periods "
                f"(a gap or drop-out). Choose a shorter horizon; or {DROPPING}."
            )
        beyond = (np.bincount(timeline.unit) - needed).clip(0).sum()
        if beyond:
            # An experiment's spare rows may be a longer pre-period, which would give a false null.
            (notes.warn if what == "experiment" and self.lags else notes.add)(
                f"Only each unit's first {needed} rows of the {what} are used; {beyond:,} come "
                "later."
            )
        rows = stretches(order, before, first[~short] + self.lags, self.lags, needed - self.lags)
        return rows, timeline.unit, timeline.period, timeline.names
