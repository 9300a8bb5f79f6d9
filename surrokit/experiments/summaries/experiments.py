"""`sk.Experiments`: past A/B tests, as summaries of their arms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.inputs.real import real_values
from surrokit.core.inputs.table import Table
from surrokit.core.runtime.errors import DataError, column_names, counted, flag, listing
from surrokit.core.runtime.limits import within
from surrokit.core.runtime.notes import Notes
from surrokit.core.types import Columns, Floats, Ints, Label, Labels, Mask, TableLike
from surrokit.experiments.summaries.arms import Arms
from surrokit.experiments.summaries.checks import check_variances, exploratory, note_incomplete_arms
from surrokit.experiments.summaries.noise import (
    Correlation,
    Matrix,
    correlations,
    smallest_correlation_root,
    square_matrix,
)
from surrokit.experiments.summaries.tables import (
    arms_from_effects,
    arms_from_table,
    find_controls,
    usable_arms,
)
from surrokit.experiments.summaries.units import arms_from_units


@dataclass(frozen=True, eq=False, repr=False)
class Experiments:
    """Each arm's count, means and covariances. Make one with `from_units`, `from_arms` or
    `from_effects`. An experiment has one control and any number of treated arms."""

    _arms: Arms
    _control: Mask
    # Pairs of metrics whose noise covariance was measured, and those where it is at least assumed.
    _measured: Mask
    _known: Mask
    _notes: tuple[str, ...] = ()
    _column: str | None = None  # the one that named the experiments

    @classmethod
    def from_units(
        cls, data: TableLike, *, experiment: str, arm: str, control: Label, metrics: Columns
    ) -> "Experiments":
        """From one row per unit, summarised inside the frame's own engine.

        `data` is a pandas, Polars, Arrow, DuckDB, Dask or Spark frame, or the path of a CSV file, a
        Parquet file or a folder of them, which may be larger than memory. `control` is the label
        of the control arm.
        """
        with real_values({"arm": control}):
            arms = arms_from_units(data, experiment, arm, _metric_names(metrics))
        return cls._complete(arms, find_controls(arms, control), experiment)

    @classmethod
    def from_arms(
        cls,
        data: TableLike,
        *,
        experiment: str,
        arm: str,
        control: Label,
        count: str,
        means: Mapping[str, str],
        variances: Mapping[str, str],
        covariances: Mapping[tuple[str, str], str] | None = None,
        noise_correlation: Correlation | None = None,
        drop_incomplete: bool = False,
    ) -> "Experiments":
        """From one row per arm.

        `means` and `variances` map each metric to its column, and `covariances` each pair of
        metrics. Variances are those of one unit, not of the mean. For pairs without a covariance,
        see `with_noise_correlation`. `drop_incomplete` leaves out arms with missing summaries.
        """
        table, notes = Table(data), Notes()
        if isinstance(means, Mapping) and means:
            _metric_names(list(means))
        with real_values({"arm": control}):
            arms, measured = arms_from_table(
                table, experiment, arm, count, means, variances, covariances or {}
            )
        controls = find_controls(arms, control)
        kept = usable_arms(arms, controls, flag("drop_incomplete", drop_incomplete))
        note_incomplete_arms(arms, kept, notes)
        check_variances(arms.take(kept), controls[kept], notes)
        tests = cls(arms.take(kept), controls[kept], measured, measured, tuple(notes), experiment)
        if noise_correlation is not None:
            return tests.with_noise_correlation(noise_correlation)
        tests._refuse_impossible_noise()
        return tests

    @classmethod
    def from_effects(
        cls,
        data: TableLike,
        *,
        experiment: str,
        metrics: Columns,
        n_treated: str | float,
        n_control: str | float,
        noise: Matrix,
        arm: str | None = None,
    ) -> "Experiments":
        """From one row per treated arm, with its estimated effect on each metric.

        The sizes are columns or numbers. `noise` is the covariance matrix of the metrics for one
        unit. Rows of one experiment share its control; `arm` names them.
        """
        names = _metric_names(metrics)
        matrix = square_matrix(noise, names, "noise")
        arms, control = arms_from_effects(
            Table(data), experiment, arm, names, n_treated, n_control, matrix
        )
        return cls._complete(arms, control, experiment)

    @classmethod
    def _complete(cls, arms: Arms, control: Mask, column: str | None = None) -> "Experiments":
        kept, notes = usable_arms(arms, control, drop=True), Notes()
        note_incomplete_arms(arms, kept, notes)
        everything = np.ones((len(arms.metrics),) * 2, dtype=bool)
        arms = arms if kept.all() else arms.take(kept)
        return cls(arms, control[kept], everything, everything, tuple(notes), column)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(map(str, self._notes))

    @property
    def metrics(self) -> tuple[str, ...]:
        return tuple(self._arms.metrics)

    @property
    def experiments(self) -> tuple[Any, ...]:
        return tuple(self._arms.experiments)

    @property
    def has_covariances(self) -> bool:
        """Whether the noise covariance of every pair of metrics was measured, not assumed."""
        return bool(self._measured.all())

    def __len__(self) -> int:
        return len(self._arms.experiments)

    @property
    def arms(self) -> pd.DataFrame:
        """One row per arm: control, count, and each mean[...], var[...] and known cov[..., ...]."""
        arms = self._arms
        columns = {"control": self._control, "count": arms.count}
        columns |= {f"mean[{name}]": arms.means[:, j] for j, name in enumerate(arms.metrics)}
        for i, j in zip(*np.nonzero(np.triu(self._known)), strict=True):
            columns[moment_name(arms.metrics, i, j)] = arms.covariances[:, i, j]
        return pd.DataFrame(columns, self._index(np.arange(len(arms))), copy=True)

    @property
    def effects(self) -> pd.DataFrame:
        """Each treated arm's difference from its control."""
        treated, control = self._pairs
        values = self._arms.means[treated] - self._arms.means[control]
        return pd.DataFrame(values, self._index(treated), list(self.metrics))

    def select(
        self, experiments: Labels = None, *, metrics: Columns | None = None, leave_out: Labels = ()
    ) -> "Experiments":
        """These `experiments` (by default all) less those in `leave_out`, with these `metrics`."""
        arms, measured, known = self._arms, self._measured, self._known
        rows = ~arms.in_experiments(leave_out, "leave_out")
        if experiments is not None:
            rows &= arms.in_experiments(experiments, "experiments")
        if not rows.any():
            raise DataError("That leaves no experiment.")
        if metrics is not None:
            columns = arms.columns(_metric_names(metrics), "metrics")
            pairs = np.ix_(columns, columns)
            arms, measured, known = arms.with_metrics(columns), measured[pairs], known[pairs]
        arms = arms if rows.all() else arms.take(rows)
        return Experiments(arms, self._control[rows], measured, known, self._notes, self._column)

    def with_noise_correlation(self, noise_correlation: Correlation) -> "Experiments":
        """Assume how the metrics are correlated across the units of an arm.

        One number serves each pair that has no measured covariance, or every pair if all have one.
        A matrix, or a mapping from pairs of metrics, sets just what it holds.
        """
        arms = self._arms
        open_pairs = self._measured if self._measured.all() else ~self._measured
        assumed = correlations(noise_correlation, arms.metrics, open_pairs)
        given = ~np.isnan(assumed)
        spread = np.sqrt(np.diagonal(arms.covariances, axis1=1, axis2=2))
        implied = spread[:, :, None] * spread[:, None, :] * np.nan_to_num(assumed)
        arms = replace(arms, covariances=np.where(given, implied, arms.covariances))
        tests = replace(
            self, _arms=arms, _measured=self._measured & ~given, _known=self._known | given
        )
        tests._refuse_impossible_noise()
        return tests

    def _without(self, leave_out: Labels) -> "Experiments":
        """For a refit on a subset that was picked by hand."""
        return replace(
            self.select(leave_out=leave_out), _notes=(*self._notes, *exploratory(leave_out))
        )

    def _with_noise(self, noise: Matrix) -> "Experiments":
        arms = self._arms
        matrix = square_matrix(noise, arms.metrics, "noise")
        everywhere = np.tile(matrix, (len(arms), 1, 1))
        arms = replace(arms, covariances=everywhere, freedom=np.full(len(arms), np.inf))
        return replace(self._complete(arms, self._control, self._column), _notes=self._notes)

    def _refuse_impossible_noise(self) -> None:
        arms = self._arms
        if self._known.all():
            # Covariances that were rounded for storage can fall a little short.
            bad = smallest_correlation_root(arms.covariances) < -1e-4
        else:
            variances = np.diagonal(arms.covariances, axis1=1, axis2=2)
            bad = (arms.covariances**2 > 1.001 * variances[:, None] * variances[..., None]).any(
                (1, 2)
            )
        if bad.any():
            raise DataError(
                f"The noise matrix is not positive definite in {counted(bad.sum(), 'arm')}: "
                f"{arms.names(bad)}. No data have such correlations; check covariances and "
                "noise_correlation."
            )

    def _require_known(self, columns: Ints, purpose: str) -> None:
        unknown = np.argwhere(np.triu(~self._known[np.ix_(columns, columns)]))
        if len(unknown):
            pairs = [tuple(self.metrics[j] for j in columns[pair]) for pair in unknown]
            raise DataError(
                f"{purpose} needs the noise covariance of {listing(pairs, 3)}, but these "
                "experiments have variances alone, and zero is rarely right. Give covariances, or "
                "assume a noise_correlation; a proxy metric's sensitivity() shows how much it "
                "matters."
            )

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints]:
        """For each comparison, the positions of its treated arm and of its control."""
        treated = np.flatnonzero(~self._control)
        return treated, np.flatnonzero(self._control)[self._arms.experiment[treated]]

    def _index(self, rows: Ints) -> pd.MultiIndex:
        return arm_index(self._arms, rows)

    def _variances_of(self, weights: Floats, columns: Ints) -> Floats:
        """The variance of each arm's mean of a weighted sum of metrics."""
        padded = np.zeros(len(self.metrics))
        padded[columns] = weights
        return self._arms.covariances @ padded @ padded / self._arms.count

    def _describe(self) -> str:
        arms = len(self._pairs[0])
        return counted(len(self), "experiment") + (
            f" with {arms:,} treated arms" * (arms > len(self))
        )

    def __repr__(self) -> str:
        units = self._arms.count.sum()
        text = f"{self._describe()}, {units:,.0f} units; metrics {listing(self.metrics, 8)}"
        return f"<{text}{'' if self._known.all() else '; variances without covariances'}>"


def arm_index(arms: Arms, rows: Ints) -> pd.MultiIndex:
    columns = [[arms.experiments[e] for e in arms.experiment[rows]], [arms.labels[i] for i in rows]]
    return pd.MultiIndex.from_arrays(columns, names=["experiment", "arm"])


def moment_name(metrics: list[str], i: int, j: int) -> str:
    return f"var[{metrics[i]}]" if i == j else f"cov[{metrics[i]}, {metrics[j]}]"


def _metric_names(metrics: Columns) -> list[str]:
    names = column_names(metrics, "metrics")
    if not names:
        raise DataError("metrics must name at least one column.")
    within("metrics", len(names), 8 * (len(names) ** 2 // 2) ** 2, "Choose fewer metrics.")
    return names


def checked(experiments: object, role: str = "experiments") -> Experiments:
    if not isinstance(experiments, Experiments):
        raise DataError(
            f"{role} must be an sk.Experiments; got a {type(experiments).__name__}. Make one from "
            "a DataFrame with sk.Experiments.from_units, from_arms or from_effects."
        )
    return experiments


def with_assumptions(
    experiments: Experiments,
    metrics: list[str],
    noise: Matrix | None,
    noise_correlation: Correlation | None,
) -> Experiments:
    """The noise that a fit was told to use. It may cover all the metrics, or just the fit's."""
    if noise is not None and noise_correlation is not None:
        raise DataError("Give noise or noise_correlation, not both.")
    given: Any = noise if noise_correlation is None else noise_correlation
    if given is None:
        return experiments
    covers_all = isinstance(given, Mapping) or np.shape(given)[:1] == (len(experiments.metrics),)
    used = experiments if covers_all else experiments.select(metrics=metrics)
    return (
        used._with_noise(given) if noise_correlation is None else used.with_noise_correlation(given)
    )
