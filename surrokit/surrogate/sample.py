"""How a history or an experiment is laid out: one row per unit, or a baseline and what follows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from surrokit.core.inputs.encoding import Encoding
from surrokit.core.inputs.table import Table
from surrokit.core.learning.crossfit import Learner
from surrokit.core.learning.folds import Folds
from surrokit.core.runtime.errors import DataError, counted
from surrokit.core.types import Floats, Ints
from surrokit.panels.sample.columns import DROPPING, clusters, read_folds, refuse_overlap
from surrokit.panels.sample.timeline import Timeline, read_timeline, stretches


@dataclass(frozen=True, eq=False)
class Sample:
    """`rows` has each unit's baseline rows and then its later ones. `controls` is (S0, X), and
    `features` the first surrogates S1 followed by the controls."""

    table: Table
    timeline: Timeline | None
    rows: Ints
    cluster: Ints
    features: Floats
    controls: Floats
    # By role, with a row for each of the table's. An experiment's covariates are its further ones.
    values: dict[str, Floats]
    left_out: str  # the incomplete units, for a message

    @property
    def starts(self) -> Ints:
        """Each unit's first period."""
        first = self.rows[:, 0]
        return 0 * first if self.timeline is None else self.timeline.period[first]

    def folds(self, folds: int | str | None, seed: int, learners: Mapping[str, Learner]) -> Folds:
        return read_folds(self.table, self.rows, self.cluster, self.features, folds, seed, learners)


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
        rows, timeline = self._stretches(table, length, drop, what)
        complete = np.ones(len(rows), dtype=bool)
        for i, (encoding, part) in enumerate(zip(encodings, values, strict=True)):
            needed = rows[:, self.lags * (i > 1) :]
            missing = np.isnan(part.sum(axis=1))[needed]
            if encoding.role == "outcome" and missing[:, :-1].all():  # measured once, at the end
                needed, missing = needed[:, -1:], missing[:, -1:]
            if missing.any() and not drop:
                bad = np.isin(np.arange(len(table)), needed[missing])
                name = encoding.sources[int(np.isnan(part[bad]).any(axis=0).argmax())]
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
        unit = np.arange(len(table)) if timeline is None else timeline.unit
        left_out = np.bincount(unit[rows[:, 0]], minlength=unit.max() + 1) == 0
        surrogates, covariates = values[:2]
        earlier = [surrogates[rows[:, i]] for i in range(self.lags)]
        controls = np.hstack([*earlier, *(covariates[rows[:, i]] for i in range(self.lags + 1))])
        return Sample(
            table,
            timeline,
            rows,
            clusters(table, unit, rows, cluster),
            np.hstack([surrogates[rows[:, self.lags]], controls]),
            controls,
            {encoding.role: matrix for encoding, matrix in zip(encodings, values, strict=True)},
            (timeline.names if timeline else table.where)(left_out) if left_out.any() else "",
        )

    def _stretches(
        self, table: Table, length: int | None, drop: bool, what: str
    ) -> tuple[Ints, Timeline | None]:
        if self.time is None:
            return np.arange(len(table))[:, None], None
        timeline = read_timeline(table, self.unit, self.time)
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
        rows = stretches(order, before, first[~short] + self.lags, self.lags, needed - self.lags)
        return rows, timeline


def check_roles(
    outcome: str,
    lists: dict[str, list[str]],
    unit: str | None,
    time: str | None,
    horizon: int | None,
) -> None:
    if not lists["surrogates"]:
        raise DataError("surrogates must name at least one column.")
    if (unit is None) != (time is None):
        raise DataError("For a panel, give both unit and time; for one row per unit, neither.")
    if time is None and (lists["treatments"] or horizon is not None):
        raise DataError(
            "treatments and horizon are about later periods, so they need unit and time."
        )
    # In a panel the outcome's own first period is a fine surrogate.
    surrogates = [name for name in lists["surrogates"] if time is None or name != outcome]
    refuse_overlap(lists | {"surrogates": surrogates, "outcome": [outcome]})
