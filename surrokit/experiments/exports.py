"""Arms from a platform's export: a row for each experiment, arm and metric."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from surrokit.core.inference.record import critical_value
from surrokit.core.inputs.labels import is_control, spelling
from surrokit.core.inputs.table import Table
from surrokit.core.matrices import combinations_of
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.runtime.errors import DataError, column_names, listing
from surrokit.core.types import Columns, Floats, Ints, Label, Mask
from surrokit.experiments.arms import Arms, metric_names, positions, read_counts, refuse_repeats
from surrokit.experiments.plausibility import IF_RIGHT


@dataclass(frozen=True)
class Layout:
    """How to read the table, in the terms of `Experiments.from_results`."""

    experiment: str
    arm: str | None
    metric: str
    effect: str
    std_error: str | None
    interval: Columns | None
    level: float
    count: str | None
    control_count: str | None
    control: Label
    metrics: Columns | None


def read_results(table: Table, layout: Layout, drop: bool, verified: bool) -> tuple[Arms, Mask]:
    """The arms, and which of them are controls."""
    experiment, experiments = table.labels(layout.experiment, "experiment")
    arm, labels = np.zeros(len(table), dtype=int), ["treated"]
    if layout.arm is not None:
        arm, labels = table.labels(layout.arm, "arm")
    metric, names = _metric_codes(table, layout.metric, layout.metrics)
    used, control = metric >= 0, layout.control
    what, advice = "experiment and metric", " If they are different arms, name their column as arm."
    words = (what, advice) if layout.arm is None else ("experiment, arm and metric",)
    refuse_repeats(table, [experiment, arm, metric + 1], used, *words)
    controls = used & _control_labels(layout, labels)[arm]

    effect = table.numbers(layout.effect, "effect", used, gaps=True)
    # Controls with nothing to subtract stand beside effects. Otherwise the rows are arms' means.
    levels = bool(np.nan_to_num(effect[controls]).any())
    needed = used if levels else used & ~controls
    error, lopsided = _errors(table, layout, effect, needed)
    empty = needed & np.isnan(effect) & np.isnan(error)
    usable = needed & ~np.isnan(effect) & (error > 0)
    if not drop:
        _refuse_incomplete(table, layout, needed & ~empty & ~usable, effect)
    if (lopsided := lopsided & usable & (not verified)).any():
        found = caution("errors-off-scale", "lopsided", warn=True, rows=table.where(lopsided))
        if 10 * lopsided.sum() > usable.sum():
            raise DataError(f"{found} {IF_RIGHT}")
        issue(found)
        needed, usable = needed & ~lopsided, usable & ~lopsided
    cell = experiment * len(names) + metric
    if levels:
        served = np.isin(cell, cell[usable & controls])
        if (usable & ~served).any() and not drop:
            raise DataError(
                f"Column {layout.effect!r} (effect) holds arms' means, but the control {control!r} "
                f"has none to compare with {table.where(usable & ~served)}. Check its label, or "
                "pass drop_incomplete=True to leave those rows out."
            )
        usable &= served
    treated = usable & ~controls
    if absent := [name for j, name in enumerate(names) if j not in metric[treated]]:
        raise DataError(
            f"No treated arm has an effect and a standard error for {listing(absent)}. Choose the "
            "other metrics with metrics=[...]."
        )

    # Every experiment gets a control, which comes first.
    rows = np.flatnonzero(treated)
    present, code = np.unique(experiment[rows], return_inverse=True)
    with_controls = np.r_[code, np.arange(len(present))], np.r_[arm[rows] + 1, 0 * present]
    keys, place = combinations_of(with_controls)
    is_base, base = keys[:, 1] == 0, place[len(rows) :]
    own, of_control = (place[: len(rows)], metric[rows]), (base[code], metric[rows])
    # The row of each treated row's control, or -1.
    partner = pd.Series(np.flatnonzero(controls), cell[controls])
    partner = partner.reindex(cell[rows], fill_value=-1).to_numpy()
    sizes, control_sizes = _sizes(table, layout, rows, partner)

    means = np.full((len(keys), len(names)), np.nan)
    variances = np.full(means.shape, np.inf)
    means[own] = effect[rows]
    if levels:
        means[of_control] = effect[partner]
        variances[own], variances[of_control] = error[rows] ** 2, error[partner] ** 2
    else:
        means[is_base] = 0
        share = np.nan_to_num(sizes / (sizes + control_sizes), nan=0.5)
        np.minimum.at(variances, of_control, share * error[rows] ** 2)
        variances[own] = error[rows] ** 2 - variances[of_control]
    variances[np.isinf(variances)] = np.nan

    count: Floats = np.zeros(len(keys))
    np.fmax.at(count, own[0], sizes)
    np.fmax.at(count, of_control[0], np.where(np.isnan(control_sizes), sizes, control_sizes))
    count = _relative_sizes(variances) if layout.count is None else count
    tests, named = [experiments[e] for e in present], "control" if control is None else control
    arm_labels = [labels[a - 1] if a else named for a in keys[:, 1]]
    covariances = np.nan_to_num(variances * count[:, None])[:, :, None] * np.eye(len(names))
    moments = count, means, covariances, np.full(len(keys), np.inf)
    arms = Arms(names, tests, keys[:, 0], arm_labels, *moments, counted=layout.count is not None)
    if empty.any():
        issue(caution("missing-metrics", "rows", rows=table.where(empty)))
    if (incomplete := needed & ~empty & ~usable).any():
        issue(caution("incomplete-arms", "rows", rows=table.where(incomplete)))
    if not levels and np.isnan(control_sizes[np.bincount(keys[:, 0])[code] > 2]).any():
        issue(caution("assumed-correlation", "control"))
    return arms, is_base


def _metric_codes(table: Table, column: str, metrics: Columns | None) -> tuple[Ints, list[str]]:
    """Each row's place among the chosen metrics, or -1; and their names."""
    codes, labels = table.labels(column, "metric")
    held = [str(label) for label in labels]
    names = held if metrics is None else [str(name) for name in column_names(metrics, "metrics")]
    places = np.full(len(held), -1)
    places[positions(metric_names(names), held, "metric", "metrics")] = range(len(names))
    return places[codes], names


def _control_labels(layout: Layout, labels: list[str]) -> Mask:
    if (control := layout.control) is None:
        if named := [label for label in labels if spelling(label) in ("control", "ctrl")]:
            raise DataError(
                f"Column {layout.arm!r} (arm) has rows for {named[0]!r}, which look like the "
                f"control arm's and not like effects. Pass control={named[0]!r}."
            )
        return np.zeros(len(labels), dtype=bool)
    if layout.arm is None:
        raise DataError("control is a label of the column arm, so name that column too.")
    controls = is_control(labels, control)
    if not controls.any():
        raise DataError(
            f"Column {layout.arm!r} (arm) has no control {control!r}; it has {listing(labels)}. "
            "If the table has no rows for controls, leave control out."
        )
    return controls


def _errors(table: Table, layout: Layout, effect: Floats, needed: Mask) -> tuple[Floats, Mask]:
    """Each row's standard error, and whether its interval is lopsided."""
    columns, lopsided = column_names(layout.interval, "interval"), np.zeros(len(table), dtype=bool)
    if (layout.std_error is None) != (len(columns) in (1, 2)) or len(columns) > 2:
        raise DataError(
            "Give either std_error or interval: the columns of an interval's two ends, or the one "
            "column of its half-width."
        )
    if layout.std_error is not None:
        if layout.level != 0.95:
            raise DataError(
                "level is the confidence level of interval. With std_error, leave it out."
            )
        return table.numbers(layout.std_error, "std_error", needed, gaps=True), lopsided
    critical = critical_value(layout.level, np.inf)
    ends = table.matrix(columns, "interval", needed, gaps=True)
    if len(columns) == 1:
        return ends[:, 0] / critical, lopsided
    low, high = ends.T
    if (outside := needed & ((effect < low) | (effect > high))).any():
        raise DataError(
            f"Column {layout.effect!r} (effect) does not lie between {columns[0]!r} and "
            f"{columns[1]!r} in {table.where(outside)}. Give the low end first, and put all three "
            "on one scale, whether that is absolute or in percent."
        )
    half = (high - low) / 2
    off_centre = np.abs(effect - low - half) > threshold("errors-off-scale", "lopsided") * half
    return half / critical, off_centre


def _refuse_incomplete(table: Table, layout: Layout, rows: Mask, effect: Floats) -> None:
    if rows.any():
        controls = layout.arm is not None and (effect[rows] == 0).all()
        raise DataError(
            f"An effect needs a positive standard error, but one of the two is missing, or the "
            f"error is not positive, in {table.where(rows)}."
            + " If those are the controls' rows, pass their label as control." * bool(controls)
            + " Pass drop_incomplete=True to take those metrics as not measured there."
        )


def _sizes(table: Table, layout: Layout, rows: Ints, partner: Ints) -> tuple[Floats, Floats]:
    """The units behind these treated rows and behind their controls, or NaN."""
    unknown = np.full(len(rows), np.nan)
    if layout.count is None:
        if layout.control_count is not None:
            raise DataError("control_count needs count too: the units of the treated arm.")
        return unknown, unknown

    def read(name: str, role: str, at: Ints) -> Floats:
        return read_counts(table, name, role, np.isin(np.arange(len(table)), at))

    if layout.control_count is not None:
        of_control = read(layout.control_count, "control_count", rows)
        return read(layout.count, "count", rows)[rows], of_control[rows]
    sizes = read(layout.count, "count", np.r_[rows, partner])
    return sizes[rows], np.where(partner >= 0, sizes[partner], np.nan)


def _relative_sizes(variances: Floats) -> Floats:
    """How much more precise each arm is than the typical one, to stand in for counts."""
    logs = np.log(variances)
    return np.exp(-np.nanmean(logs - np.nanmean(logs, axis=0), axis=1))
