"""`sk.Experiments`: past A/B tests, as summaries of their arms."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.inputs.suspects import real_values
from surrokit.core.inputs.table import Table
from surrokit.core.runtime.cautions import Caution, caution, collect, issue
from surrokit.core.runtime.errors import DataError, as_list, flag, listing, tally
from surrokit.core.types import Cluster, Columns, Floats, Ints, Label, Labels, Mask, TableLike
from surrokit.experiments import derived
from surrokit.experiments.arms import (
    Arms,
    arms_from_effects,
    arms_from_table,
    drop_incomplete_arms,
    find_controls,
    mark_shared_controls,
    metric_names,
)
from surrokit.experiments.exports import Layout, read_results
from surrokit.experiments.noise import (
    Correlation,
    Matrix,
    correlations,
    from_aa_tests,
    from_unit_rows,
    refuse_impossible_noise,
    square_matrix,
    with_correlations,
)
from surrokit.experiments.plausibility import VERIFIED, are_moved, refuse_wrong_scale
from surrokit.experiments.units import arms_from_units


@dataclass(frozen=True, eq=False, repr=False)
class Experiments:
    """Past A/B tests, held as each arm's count, means and covariances.

    Make one with `from_units`, `from_arms`, `from_results` or `from_effects`, whichever matches
    your table. An experiment has one control and any number of treated arms. ``len`` gives the
    number of experiments.
    """

    _arms: Arms
    _control: Mask
    # Pairs of metrics whose noise covariance was measured, and those where it is at least assumed.
    _measured: Mask
    _known: Mask
    _notes: tuple[Caution, ...] = ()
    _column: str | None = None  # the one that named the experiments

    @classmethod
    def from_units(
        cls,
        data: TableLike,
        *,
        experiment: str,
        arm: str,
        control: Label,
        metrics: Columns,
        unit: Cluster = None,
        verified: bool = False,
    ) -> "Experiments":
        """Make experiments from a table with one or more rows for each unit.

        The rows are summarised inside the table's own engine, so they need not fit in memory.

        Parameters
        ----------
        data : table or path
            A pandas, Polars, Arrow, DuckDB, Dask or Spark frame. Or the path of a CSV file, a
            Parquet file or a folder of Parquet files.
        experiment : str
            The column that identifies the experiment.
        arm : str
            The column that identifies the arm within its experiment.
        control : label
            The control arm's label in that column.
        metrics : str or list of str
            The columns of the metrics.
        unit : str or False, optional
            The column of what was randomised, such as the user or the store. Its rows are averaged.
            By default it is found from the table. False says that each row is a unit.
        verified : bool
            Take the results as they stand, even if they look like the winners alone.

        Returns
        -------
        Experiments
            The tests, with the measured covariance of every pair of metrics.
        """
        with collect() as cautions, real_values({"arm": control}):
            arms = arms_from_units(data, experiment, arm, metric_names(metrics), unit)
            arms, controls = drop_incomplete_arms(arms, find_controls(arms, control), drop=True)
        return cls._of_arms(arms, controls, experiment, cautions, verified)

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
        verified: bool = False,
    ) -> "Experiments":
        """Make experiments from a table with one row for each arm.

        Parameters
        ----------
        data : table or path
            The arms' summaries.
        experiment : str
            The column that identifies the experiment.
        arm : str
            The column that identifies the arm within its experiment.
        control : label
            The control arm's label in that column.
        count : str
            The column of the number of units in the arm.
        means : dict
            For each metric's name, the column of its mean.
        variances : dict
            For each metric's name, the column of its variance across units. This is not the
            variance of the mean.
        covariances : dict, optional
            For each pair of metrics' names, the column of their covariance across units.
        noise_correlation : number, matrix or dict, optional
            The correlation across units to assume for pairs without a covariance, as in
            `with_noise_correlation`.
        drop_incomplete : bool
            Leave out arms with missing summaries, rather than refuse them.
        verified : bool
            Take the results as they stand, even if they look like the winners alone, or their
            errors look off scale.

        Returns
        -------
        Experiments
            The tests.
        """
        with collect() as cautions, real_values({"arm": control}):
            columns = experiment, arm, count, means, variances, covariances or {}
            arms, measured = arms_from_table(Table(data), *columns)
            drop = flag("drop_incomplete", drop_incomplete)
            arms, controls = drop_incomplete_arms(arms, find_controls(arms, control), drop)
        tests = cls._of_arms(arms, controls, experiment, cautions, verified, True, measured)
        if noise_correlation is not None:
            return tests.with_noise_correlation(noise_correlation)
        refuse_impossible_noise(arms, measured)
        return tests

    @classmethod
    def from_results(
        cls,
        data: TableLike,
        *,
        experiment: str,
        metric: str,
        effect: str,
        std_error: str | None = None,
        interval: Columns | None = None,
        level: float = 0.95,
        arm: str | None = None,
        control: Label = None,
        count: str | None = None,
        control_count: str | None = None,
        metrics: Columns | None = None,
        noise_correlation: Correlation | None = None,
        aa_tests: Labels = None,
        unit_rows: TableLike | None = None,
        drop_incomplete: bool = False,
        verified: bool = False,
    ) -> "Experiments":
        """Make experiments from a table with one row for each experiment, arm and metric.

        This is how platforms export their results. A test need not have every metric.
        docs/exports.md shows several platforms' tables.

        Pass one of `noise_correlation`, `aa_tests` and `unit_rows` to say how the metrics' sampling
        noise is correlated. Without any, only the variances of effects can be estimated.

        Parameters
        ----------
        data : table or path
            The results.
        experiment : str
            The column that identifies the experiment.
        metric : str
            The column of the metric's name.
        effect : str
            The column of the estimated effect. Effects may be differences or lifts, but each metric
            must keep to one scale.
        std_error : str, optional
            The column of the effect's standard error.
        interval : pair of str, or str, optional
            In place of `std_error`, the columns of a two-sided interval's low and high ends, or the
            column of its half-width.
        level : float
            The confidence level of `interval`.
        arm : str, optional
            The column of the arm, if a test may have several. They share one control.
        control : label, optional
            The arm's label in the controls' rows, if there are any. If those rows' effects are
            empty or zero, the other rows are effects already. Otherwise every row is taken as its
            arm's mean, with that mean's standard error, and the control's mean is subtracted.
        count : str, optional
            The column of the number of units in the row's arm. It allows `units_per_arm` in
            predictions.
        control_count : str, optional
            The column of the number of units in the control, if that has no row of its own. With
            `count`, it says how much noise the arms of a test share.
        metrics : list of str, optional
            The metrics to keep. By default all are kept.
        noise_correlation : number, matrix or dict, optional
            The correlation of the metrics across units to assume, as in `with_noise_correlation`.
        aa_tests : list of labels, optional
            Experiments in the table that had no treatment, from which to learn that correlation.
        unit_rows : table, optional
            A sample of units with a column for each metric, from which to learn that correlation.
        drop_incomplete : bool
            Leave out rows that lack a usable standard error, rather than refuse them.
        verified : bool
            Take the results as they stand, even if they look like the winners alone, or their
            errors look off scale.

        Returns
        -------
        Experiments
            The tests.

        Examples
        --------
        >>> import surrokit as sk
        >>> made = sk.datasets.ab_results(200)
        >>> sk.Experiments.from_results(
        ...     made.data, experiment="experiment", metric="metric", effect="effect",
        ...     std_error="std_error", unit_rows=made.unit_rows,
        ... )
        <200 experiments; metrics 'outcome', 's1', 's2'; some are missing from some tests>
        """
        named = experiment, arm, metric, effect, std_error, interval, level
        layout = Layout(*named, count, control_count, control, metrics)
        drop = flag("drop_incomplete", drop_incomplete)
        with collect() as cautions, real_values({} if control is None else {"arm": control}):
            arms, controls = read_results(Table(data), layout, drop, verified)
        alone = np.eye(len(arms.metrics), dtype=bool)
        tests = cls._of_arms(arms, controls, experiment, cautions, verified, False, alone)
        if noise_correlation is None and aa_tests is None and unit_rows is None:
            return tests
        return tests.with_noise_correlation(
            noise_correlation, aa_tests=aa_tests, unit_rows=unit_rows
        )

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
        verified: bool = False,
    ) -> "Experiments":
        """Make experiments from a table with one row for each treated arm, holding its effects.

        Parameters
        ----------
        data : table or path
            The estimated effects. The rows of one experiment share its control.
        experiment : str
            The column that identifies the experiment.
        metrics : str or list of str
            The columns of the effects, one for each metric.
        n_treated : str or float
            The number of units in the treated arm, as a column or as one number for all.
        n_control : str or float
            The same for its control.
        noise : matrix
            The covariance matrix of the metrics across units, which serves every arm.
        arm : str, optional
            The column that names the arms. By default they are numbered.
        verified : bool
            Take the results as they stand, even if they look like the winners alone, or their
            errors look off scale.

        Returns
        -------
        Experiments
            The tests.
        """
        names = metric_names(metrics)
        with collect() as cautions:
            sizes, matrix = (n_treated, n_control), square_matrix(noise, names, "noise")
            arms, control = arms_from_effects(Table(data), experiment, arm, names, *sizes, matrix)
            arms, control = drop_incomplete_arms(arms, control, drop=True)
        return cls._of_arms(arms, control, experiment, cautions, verified, per_unit=True)

    @classmethod
    def _of_arms(
        cls,
        arms: Arms,
        control: Mask,
        column: str | None,
        earlier: Iterable[Caution],
        verified: bool = False,
        per_unit: bool | None = None,
        measured: Mask | None = None,
    ) -> "Experiments":
        """Merge shared controls, and check the scale of the errors unless we measured them."""
        pairs = np.ones((len(arms.metrics),) * 2, dtype=bool) if measured is None else measured
        with collect(earlier) as cautions:
            tests = cls(mark_shared_controls(arms, control), control, pairs, pairs, (), column)
            if flag("verified", verified):
                issue(VERIFIED)
            elif per_unit is not None:
                refuse_wrong_scale(tests._arms, *tests._pairs, per_unit)
        return replace(tests, _notes=tuple(cautions))

    @property
    def notes(self) -> tuple[str, ...]:
        """The cautions from reading the tests. Results that are fitted on them repeat these."""
        return tuple(map(str, self._notes))

    @property
    def metrics(self) -> tuple[str, ...]:
        """The names of the metrics."""
        return tuple(self._arms.metrics)

    @property
    def experiments(self) -> tuple[Any, ...]:
        """The labels of the experiments."""
        return tuple(self._arms.experiments)

    @property
    def has_covariances(self) -> bool:
        """Whether the noise covariance of every pair of metrics was measured, not assumed."""
        return bool(self._measured.all())

    @property
    def has_counts(self) -> bool:
        """Whether the arms' numbers of units are known."""
        return self._arms.counted

    def __len__(self) -> int:
        return len(self._arms.experiments)

    @property
    def arms(self) -> pd.DataFrame:
        """A table with one row for each arm.

        Its columns are control, count, and each mean[...], var[...] and known cov[..., ...]. The
        variances are across units, unless the counts are unknown. Then they are those of the means.
        """
        arms, lacking = self._arms, np.isnan(self._arms.means)
        columns = {"control": self._control, "count": np.where(arms.counted, arms.count, np.nan)}
        columns |= {f"mean[{name}]": arms.means[:, j] for j, name in enumerate(arms.metrics)}
        for i, j in zip(*np.nonzero(np.triu(self._known)), strict=True):
            moment = arms.covariances[:, i, j] / (1 if arms.counted else arms.count)
            name = moment_name(arms.metrics, i, j)
            columns[name] = np.where(lacking[:, i] | lacking[:, j], np.nan, moment)
        return pd.DataFrame(columns, arms.index(np.arange(len(arms))), copy=True)

    @property
    def effects(self) -> pd.DataFrame:
        """Each treated arm's difference from its control; NaN for a metric that it lacks."""
        return pd.DataFrame(self._effects, self._arms.index(~self._control), list(self.metrics))

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors of `effects`."""
        errors = self._arms.errors(*self._pairs)
        return pd.DataFrame(errors, self._arms.index(~self._control), list(self.metrics))

    def select(
        self, experiments: Labels = None, *, metrics: Columns | None = None, leave_out: Labels = ()
    ) -> "Experiments":
        """Keep some of the experiments, or some of the metrics.

        Parameters
        ----------
        experiments : label or list of labels, optional
            The experiments to keep. By default all are kept.
        metrics : str or list of str, optional
            The metrics to keep. By default all are kept.
        leave_out : label or list of labels
            The experiments to leave out.

        Returns
        -------
        Experiments
            The selection. The original is unchanged.
        """
        arms, measured, known = self._arms, self._measured, self._known
        rows = ~arms.in_experiments(leave_out, "leave_out")
        if experiments is not None:
            rows &= arms.in_experiments(experiments, "experiments")
        if not rows.any():
            raise DataError("That leaves no experiment. Select more, or leave out fewer.")
        if metrics is not None:
            columns = arms.columns(metric_names(metrics), "metrics")
            pairs = np.ix_(columns, columns)
            arms, measured, known = arms.with_metrics(columns), measured[pairs], known[pairs]
        arms = arms if rows.all() else arms.take(rows)
        return Experiments(arms, self._control[rows], measured, known, self._notes, self._column)

    def ratio(self, name: str, numerator: str, denominator: str) -> "Experiments":
        """Add a metric that is the ratio of two metrics' means, such as clicks per view.

        Its variance comes from the delta method, and needs their measured covariance.

        Parameters
        ----------
        name : str
            The name of the new metric.
        numerator, denominator : str
            The metric to divide, and the metric to divide it by.

        Returns
        -------
        Experiments
            A copy with the new metric.

        Examples
        --------
        >>> import surrokit as sk
        >>> tests = sk.datasets.ab_tests(50, level=20).experiments
        >>> tests.ratio("s1 per s2", "s1", "s2").metrics
        ('outcome', 's1', 's2', 's1 per s2')
        """
        arms = self._arms
        if not isinstance(name, str) or name in arms.metrics:
            raise DataError(f"name must be a new name for the ratio; got {name!r}.")
        if numerator == denominator:
            raise DataError("numerator and denominator must be different metrics.")
        parts = arms.columns([numerator, denominator], "numerator or denominator")
        self._require_levels("A ratio")
        self._require_measured(parts, "A ratio")
        sources = np.eye(len(arms.metrics) + 1, len(arms.metrics), dtype=bool)
        sources[-1, parts] = True
        return self._derive(derived.with_ratio(arms, name, *parts), sources)

    def relative(self) -> "Experiments":
        """Express every effect as a lift: a share of the control's mean, so that 0.02 is 2%.

        Variances come from the delta method. Call `ratio` and `adjusted` before this.

        Returns
        -------
        Experiments
            A copy whose effects are lifts.

        Examples
        --------
        >>> import surrokit as sk
        >>> tests = sk.datasets.ab_tests(50, level=20).experiments
        >>> float(round(tests.effects["s1"].std() / tests.relative().effects["s1"].std()))
        20.0
        """
        self._require_levels("A lift")
        return replace(self, _arms=derived.as_lifts(self._arms, self._control))

    def adjusted(self, covariates: Mapping[str, Columns]) -> "Experiments":
        """Reduce the noise in some metrics, by regression on what was measured before (CUPED).

        Each experiment has its own slopes, which need measured covariances.

        Parameters
        ----------
        covariates : dict
            For each metric to adjust, one or more other metrics that were measured before the
            treatment, as in ``{"spend": "spend_before"}``.

        Returns
        -------
        Experiments
            A copy in which each adjusted metric keeps its name. The covariates are no longer among
            its metrics.

        Examples
        --------
        >>> import surrokit as sk
        >>> units = sk.datasets.ab_results().unit_rows
        >>> units = units.assign(test=units.index // 500, arm=units.index % 2)
        >>> tests = sk.Experiments.from_units(
        ...     units, experiment="test", arm="arm", control=0, metrics=["outcome", "s1"]
        ... )
        >>> adjusted = tests.adjusted({"outcome": "s1"})
        >>> (adjusted.std_errors / tests.std_errors)["outcome"].mean().round(1).item()
        0.7
        """
        arms = self._arms
        if not isinstance(covariates, Mapping) or not covariates:
            raise DataError(
                "covariates must map each metric to one from before the treatment, as in "
                f"{{'spend': 'spend_before'}}; got {covariates!r}."
            )
        self._require_levels("An adjustment")
        sources, pairs = np.eye(len(arms.metrics), dtype=bool), {}
        for metric, given in covariates.items():
            (j,) = arms.columns([metric], "a metric to adjust")
            pairs[j] = arms.columns(metric_names(given), "a covariate")
            self._require_measured(np.r_[j, pairs[j]], "An adjustment")
            sources[j, pairs[j]] = True
        before = np.unique(np.concatenate(list(pairs.values())))
        if both := [arms.metrics[j] for j in before if j in pairs]:
            raise DataError(f"{listing(both)} cannot be both adjusted and a covariate.")
        names = [arms.metrics[j] for j in before]
        tests = self
        if len(moved := before[are_moved(arms.z(*self._pairs)[:, before], len(self))]):
            which = listing(arms.metrics[j] for j in moved)
            tests = self._check(caution("covariate-moved", metrics=which))
            pairs = {j: rest for j in pairs if len(rest := np.setdiff1d(pairs[j], moved))}
        adjusted = tests._derive(derived.with_adjustment(arms, pairs), sources)
        return adjusted.select(metrics=[name for name in arms.metrics if name not in names])

    def with_noise_correlation(
        self,
        noise_correlation: Correlation | None = None,
        *,
        aa_tests: Labels = None,
        unit_rows: TableLike | None = None,
    ) -> "Experiments":
        """Assume or learn how the metrics are correlated across the units of an arm.

        That correlation carries over to the sampling noise of the estimated effects, so it is
        needed to subtract the noise. Pass just one of the three arguments. A correlation that is
        learned serves the same pairs as one number does, and later intervals allow for its error.

        Parameters
        ----------
        noise_correlation : number, matrix or dict, optional
            The correlation to assume. One number serves each pair that has no measured covariance,
            or every pair if all have one. A matrix, or a dict by pair of metrics, sets just the
            pairs that it holds.
        aa_tests : list of labels, optional
            Experiments here that had no treatment. The correlation is learned from them, and they
            are then set aside.
        unit_rows : table, optional
            A sample of units with a column for each metric, from which the correlation is learned.

        Returns
        -------
        Experiments
            A copy with that correlation.
        """
        if sum(given is not None for given in (noise_correlation, aa_tests, unit_rows)) != 1:
            raise DataError("Give just one of noise_correlation, aa_tests and unit_rows.")
        tests, names, errors = self, self._arms.metrics, None
        open_pairs = self._measured if self._measured.all() else ~self._measured
        if noise_correlation is not None:
            matrix = correlations(noise_correlation, names, open_pairs)
        elif len(names) == 1:
            raise DataError(f"There is only the metric {names[0]!r}, so no correlation to learn.")
        else:
            tests, matrix, errors = self._learn_correlation(aa_tests, unit_rows)
            matrix = np.where(open_pairs, correlations(matrix, names, open_pairs), np.nan)
        arms, given = with_correlations(tests._arms, matrix, errors), ~np.isnan(matrix)
        measured, known = self._measured & ~given, self._known | given
        refuse_impossible_noise(arms, known)
        return replace(tests, _arms=arms, _measured=measured, _known=known)

    def _learn_correlation(
        self, aa_tests: Labels, unit_rows: TableLike | None
    ) -> tuple["Experiments", Floats, Floats]:
        """The tests that remain, the correlation, and its errors."""
        arms, tests, source = self._arms, self, "unit rows"
        with collect(self._notes) as cautions:
            if unit_rows is not None:
                learned = from_unit_rows(unit_rows, arms.metrics)
            else:
                rows = arms.in_experiments(aa_tests, "aa_tests") & ~self._control
                z = arms.z(*self._pairs)[rows[~self._control]]
                learned = from_aa_tests(z, arms.experiment[rows], arms.metrics)
                tests = self.select(leave_out=aa_tests)
                source = f"{tally(len(self) - len(tests), 'A/A test')}, which are set aside"
            issue(caution("learned-correlation", source=source))
        return replace(tests, _notes=tuple(cautions)), *learned

    def _check(self, found: Caution | Iterable[Caution]) -> "Experiments":
        """Raise the cautions that a check found, and keep them with the experiments."""
        with collect(self._notes) as cautions:
            issue(found)
        return replace(self, _notes=tuple(cautions))

    def _derive(self, arms: Arms, sources: Mask) -> "Experiments":
        """Replace the metrics by new ones, each made of the old ones in its row of `sources`."""
        measured, known = (~(sources @ ~old @ sources.T) for old in (self._measured, self._known))
        arms = replace(arms, covariances=arms.covariances * known)
        return replace(self, _arms=arms, _measured=measured, _known=known)

    def _select_comparisons(self, metrics: list[str], every: bool = True) -> "Experiments":
        """Keep the comparisons that have `every` one of these metrics, or else at least one."""
        arms = self._arms
        present = ~np.isnan(arms.means[:, arms.columns(metrics, "metrics")])
        rows = (present.all(axis=1) if every else present.any(axis=1)) & ~self._control
        rows |= self._control & np.isin(arms.experiment, arms.experiment[rows])
        if not rows.any():
            raise DataError(
                f"No test has all of {listing(metrics, 12)}. Choose fewer metrics. For past tests, "
                "method='reml' needs only that each pair of them be measured together."
            )
        if rows.all():
            return self
        return replace(self, _arms=arms.take(rows), _control=self._control[rows])

    def _usable_comparisons(
        self, metrics: list[str], by_reml: bool = False, variant: str = "some"
    ) -> "Experiments":
        """The comparisons that a fit on these metrics can use, with a caution of this `variant`
        about the rest. Only REML takes incomplete ones."""
        used, count = self._select_comparisons(metrics, every=not by_reml), len(self._pairs[0])
        if not (lost := count - len(used._pairs[0])):
            return used
        lacking = np.isnan(self._effects[:, self._arms.columns(metrics, "metrics")])
        if lacking.all(axis=1).sum() == lost:
            return used._check(caution("missing-metrics", "all", lost=tally(lost, "comparison")))
        which = listing(compress(metrics, lacking.sum(axis=0)))
        found = caution(
            "missing-metrics", variant, warn=True, lost=lost, count=count, metrics=which
        )
        return used._check(found)

    def _check_assumed_noise(self, columns: Ints) -> Iterator[Caution]:
        errors, assumed = self._arms.correlation_errors, self._known & ~self._measured
        unlearned = assumed if errors is None else assumed & ~errors.any(axis=0)
        if unlearned[np.ix_(columns, columns)].any():
            yield caution("assumed-correlation", "metrics")

    def _leave_out(self, leave_out: Labels) -> "Experiments":
        """Leave out experiments that were picked by hand, for a refit."""
        return self.select(leave_out=leave_out)._check(check_left_out(leave_out))

    def _with_noise(
        self, metrics: list[str], noise: Matrix | None, correlation: Correlation | None
    ) -> "Experiments":
        """Take the noise that a fit was told to use. It may cover all metrics, or the fit's."""
        if noise is not None and correlation is not None:
            raise DataError("Give noise or noise_correlation, not both.")
        given: Any = noise if correlation is None else correlation
        if given is None:
            return self
        covers_all = isinstance(given, Mapping) or np.shape(given)[:1] == (len(self.metrics),)
        tests = self if covers_all else self.select(metrics=metrics)
        if correlation is not None:
            return tests.with_noise_correlation(correlation)
        arms, matrix = tests._arms, square_matrix(given, tests._arms.metrics, "noise")
        arms.require_counts("noise")
        present, everything = ~np.isnan(arms.means), np.ones(matrix.shape, dtype=bool)
        covariances = matrix * present[:, :, None] * present[:, None, :]
        freedom = np.full(len(arms), np.inf)
        arms = replace(arms, covariances=covariances, freedom=freedom, correlation_errors=None)
        return replace(tests, _arms=arms, _measured=everything, _known=everything)

    def _require_known(self, columns: Ints, purpose: str) -> None:
        unknown = np.argwhere(np.triu(~self._known[np.ix_(columns, columns)]))
        if len(unknown):
            pairs = [tuple(self.metrics[j] for j in columns[pair]) for pair in unknown]
            raise DataError(
                f"{purpose} needs the noise covariance of {listing(pairs, 3)}, but these "
                "experiments have variances alone. That is the covariance of two metrics across "
                "the units of an arm, and it is rarely zero. You can give covariances, or learn "
                "it from aa_tests or unit_rows in with_noise_correlation. Or assume a "
                "noise_correlation, and check how much it matters with a proxy metric's "
                "sensitivity()."
            )

    def _knows_noise(self, columns: Ints) -> bool:
        return bool(self._known[np.ix_(columns, columns)].all())

    def _require_measured(self, columns: Ints, purpose: str) -> None:
        if not self._measured[np.ix_(columns, columns)].all():
            raise DataError(
                f"{purpose} needs the measured covariance of "
                f"{listing(self.metrics[j] for j in columns)} in each arm, because its variance "
                "would otherwise rest on an assumption. Use from_units, or from_arms with "
                "covariances."
            )
        if self._arms.correlation_errors is not None:
            raise DataError(f"{purpose} must come before the noise correlation is learned.")

    def _require_levels(self, purpose: str) -> None:
        if self._arms.relative:
            raise DataError(
                f"{purpose} needs arms' means, but these are lifts. Call relative() last."
            )
        if self._arms.only_effects:
            raise DataError(
                f"{purpose} needs each arm's means, but these experiments were made from effects. "
                "Make them from units or from arms, or export that metric itself."
            )

    @property
    def _effects(self) -> Floats:
        treated, control = self._pairs
        return self._arms.means[treated] - self._arms.means[control]

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints]:
        """For each comparison, the positions of its treated arm and of its control."""
        treated = np.flatnonzero(~self._control)
        return treated, np.flatnonzero(self._control)[self._arms.experiment[treated]]

    def _describe(self) -> str:
        arms, tests = len(self._pairs[0]), tally(len(self), "experiment")
        return tests + f" with {arms:,} treated arms" * (arms > len(self))

    def __repr__(self) -> str:
        arms = self._arms
        text = self._describe() + f", {arms.count.sum():,.0f} units" * arms.counted
        text += f"; {'lifts of' if arms.relative else 'metrics'} {listing(self.metrics, 8)}"
        text += "; some are missing from some tests" * bool(np.isnan(arms.means).any())
        return f"<{text}{'' if self._known.all() else '; variances without covariances'}>"


def moment_name(metrics: list[str], i: int, j: int) -> str:
    return f"var[{metrics[i]}]" if i == j else f"cov[{metrics[i]}, {metrics[j]}]"


def as_experiments(experiments: object, role: str = "experiments") -> Experiments:
    if not isinstance(experiments, Experiments):
        raise DataError(
            f"{role} must be an sk.Experiments; got a {type(experiments).__name__}. Make one from "
            "a DataFrame with sk.Experiments.from_units, from_arms, from_results or "
            "from_effects."
        )
    return experiments


def check_left_out(leave_out: Labels) -> Iterator[Caution]:
    if count := len(as_list(leave_out)):
        yield caution("exploratory", count=tally(count, "experiment"))
