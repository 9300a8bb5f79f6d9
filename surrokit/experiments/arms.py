"""Each arm's count, means and covariances, and how a table of arms or of effects gives them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from surrokit.core.inputs.labels import is_control
from surrokit.core.inputs.table import Table
from surrokit.core.matrices import combinations_of
from surrokit.core.runtime import errors
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.runtime.errors import DataError, listing, tally
from surrokit.core.runtime.limits import check_limit
from surrokit.core.types import Columns, Floats, Ints, Label, Labels, Mask
from surrokit.experiments.scatter_equations import ArmMoments


@dataclass(frozen=True, eq=False)
class Arms(ArmMoments):
    """One entry for each arm (or cell), ordered by experiment.

    `covariances` are those of one unit's metrics, and `freedom` their degrees of freedom. A
    metric that an arm lacks has a mean of NaN, and covariances of zero.
    """

    metrics: list[str]
    experiments: list[Any]
    experiment: Ints  # positions in `experiments`
    labels: list[Any]
    count: Floats
    means: Floats
    covariances: Floats
    freedom: Floats
    counted: bool = True  # if not, `count` only says how precise an arm is beside the others
    relative: bool = False  # whether the means are lifts over the control's
    # If correlations were learned: matrices whose outer products add up to their covariance.
    correlation_errors: Floats | None = None
    source: Ints | None = None  # equal for the copies of a control that several experiments list

    @property
    def only_effects(self) -> bool:
        """Whether these were made from effects, with controls of zero in place of real levels."""
        made_up = np.isinf(self.freedom) & ~self.means.any(axis=1)
        return self.relative or bool(np.bincount(self.experiment, made_up).all())

    def merge_controls(self) -> "Arms":
        """List each shared control once, in one experiment with all the arms that it serves."""
        if self.source is None:
            return self
        first = self.experiment[np.unique(self.joined, return_index=True)[1]]
        merged = replace(self, experiment=first[self.joined], source=None)
        return merged.take(self.original == np.arange(len(self)))

    def keys(self, rows: Mask | Ints) -> list[tuple[Any, Any]]:
        """The labels of these arms' experiments, each with the arm's own."""
        chosen = np.arange(len(self))[rows]
        pairs = zip(self.experiment[chosen].tolist(), chosen.tolist(), strict=True)
        return [(self.experiments[e], self.labels[i]) for e, i in pairs]

    def index(self, rows: Mask | Ints) -> pd.MultiIndex:
        """These arms, as the index of a table."""
        levels = [list(level) for level in zip(*self.keys(rows), strict=True)]
        return pd.MultiIndex.from_arrays(levels, names=["experiment", "arm"])

    def names(self, rows: Mask | Ints) -> str:
        """These arms, for a message."""
        return listing(key[1] if key[0] is None else key for key in self.keys(rows))

    def terms(self, rows: Ints) -> list[str]:
        """A name for each of these arms, as short as still tells them apart."""
        keys = self.keys(rows)
        if len(self.experiments) == 1 and (len(rows) > 1 or keys[0][0] is None):
            return [str(arm) for _, arm in keys]
        if len(rows) == len(self.experiments):
            return [str(experiment) for experiment, _ in keys]
        return [f"{experiment}: {arm}" for experiment, arm in keys]

    def require_counts(self, keyword: str) -> None:
        if not self.counted:
            raise DataError(
                f"{keyword} needs to know how many units the past tests had. Pass count to "
                f"from_results, or leave {keyword} out."
            )

    def take(self, rows: Mask) -> "Arms":
        present, experiment = np.unique(self.experiment[rows], return_inverse=True)
        return replace(
            self,
            experiments=[self.experiments[i] for i in present],
            experiment=experiment,
            labels=[self.labels[i] for i in np.flatnonzero(rows)],
            count=self.count[rows],
            means=self.means[rows],
            covariances=self.covariances[rows],
            freedom=self.freedom[rows],
            source=None if self.source is None else self.source[rows],
        )

    def columns(self, names: Sequence[str], role: str) -> Ints:
        return positions(names, self.metrics, "metric", role)

    def with_metrics(self, columns: Ints) -> "Arms":
        shifts = self.correlation_errors
        return replace(
            self,
            correlation_errors=None if shifts is None else shifts[:, columns[:, None], columns],
            metrics=[self.metrics[j] for j in columns],
            means=self.means[:, columns],
            covariances=np.ascontiguousarray(self.covariances[:, columns[:, None], columns]),
        )

    def in_experiments(self, labels: Labels, role: str) -> Mask:
        chosen = positions(errors.as_list(labels), self.experiments, "experiment", role)
        return np.isin(self.experiment, chosen)


def positions(names: Sequence[Any], known: Sequence[Any], what: str, role: str) -> Ints:
    """Where these names stand among the `known` ones."""
    place = {name: i for i, name in enumerate(known)}
    if unknown := [name for name in names if name not in place]:
        hint = errors.suggestion(unknown[0], known) or f"They are {listing(known, 12)}."
        raise DataError(f"There is no {what} {listing(unknown)}, given as {role}. {hint}")
    return np.array([place[name] for name in names], dtype=int)


def metric_names(metrics: Columns) -> list[str]:
    names = errors.column_names(metrics, "metrics")
    if not names:
        raise DataError("metrics must name at least one column.")
    mend = "Choose fewer, with metrics=[...]."
    check_limit("metrics", len(names), 8 * (len(names) ** 2 // 2) ** 2, mend)
    return names


def pair_positions(pair: tuple[str, str], metrics: list[str], role: str) -> tuple[int, int]:
    if not isinstance(pair, tuple) or len({*pair}) != 2 or not {*pair} <= {*metrics}:
        raise DataError(
            f"The keys of {role} must be pairs of different metrics, such as "
            f"{tuple(metrics[:2])!r}; got {pair!r}."
        )
    return metrics.index(pair[0]), metrics.index(pair[1])


def find_controls(arms: Arms, control: Label) -> Mask:
    controls = is_control(arms.labels, control)
    for rows, lack in ((controls, f"control arm {control!r}"), (~controls, "treated arm")):
        if len(without := np.flatnonzero(np.bincount(arms.experiment, rows) == 0)):
            theirs = np.flatnonzero(np.isin(arms.experiment, without))
            seen = listing(dict.fromkeys(arms.labels[i] for i in theirs))
            raise DataError(
                f"There is no {lack} in {tally(len(without), 'experiment')}: "
                f"{listing(arms.experiments[e] for e in without)}, whose arms are {seen}. Check "
                "the control's label, or leave those experiments out."
            )
    return controls


def drop_incomplete_arms(arms: Arms, control: Mask, drop: bool) -> tuple[Arms, Mask]:
    """The complete arms, and which are controls. Those without a mean or a variance are refused, or
    else left out along with what needs them. An arm of one unit is always left out."""
    faults: dict[str, Any] = {
        "Negative variances": arms.variances < 0,
        "Missing variances": np.isnan(arms.variances),
        "Missing covariances": np.isnan(arms.covariances).any(axis=2),
        "Missing means": np.isnan(arms.means),
    }
    bad = (arms.count < 2) & np.isfinite(arms.freedom)
    if (arms.count <= 0).any() and not drop:
        raise DataError(f"The count must be positive, but is not in {arms.names(arms.count <= 0)}.")
    for fault, cells in faults.items():
        cells = cells & ~bad[:, None]
        if cells.any() and not drop:
            raise DataError(
                f"{fault} of {listing(compress(arms.metrics, cells.any(axis=0)))} in "
                f"{tally(cells.any(axis=1).sum(), 'arm')}: (experiment, arm) "
                f"{arms.names(cells.any(axis=1))}. Pass drop_incomplete=True to leave those arms "
                "out, or leave those metrics out."
            )
        bad |= cells.any(axis=1)
    controls, treated = (np.bincount(arms.experiment, ~bad & side) for side in (control, ~control))
    kept = ~bad & (controls * treated > 0)[arms.experiment]
    if not kept.any():
        raise DataError(
            "No experiment has complete summaries, of two units or more, for its control and a "
            "treated arm."
        )
    if not kept.all():
        count = tally((~kept).sum(), "arm")
        issue(caution("incomplete-arms", "arms", count=count, arms=arms.names(~kept)))
    return (arms, control) if kept.all() else (arms.take(kept), control[kept])


def arms_from_table(
    table: Table,
    experiment: str,
    arm: str,
    count: str,
    means: Mapping[str, str],
    variances: Mapping[str, str],
    covariances: Mapping[tuple[str, str], str],
) -> tuple[Arms, Mask]:
    """The arms, with NaN where the table has it; and which pairs have a covariance."""
    for role, given in (("means", means), ("variances", variances), ("covariances", covariances)):
        if not isinstance(given, Mapping):
            raise DataError(f"{role} must map metrics to columns; got a {type(given).__name__}.")
    metrics = metric_names(list(means)) if means else []
    if not metrics or set(variances) != set(metrics):
        raise DataError(
            f"means and variances must name the same metrics; got {listing(means, 12) or 'none'} "
            f"and {listing(variances, 12) or 'none'}."
        )
    order, experiments, codes, labels = _identify(table, experiment, arm)

    def read(column: str, role: str) -> Floats:
        return table.numbers(column, role, needed=role == "count")[order]

    spread = np.zeros((len(table), len(metrics), len(metrics)))
    measured = np.eye(len(metrics), dtype=bool)
    for j, name in enumerate(metrics):
        spread[:, j, j] = read(variances[name], "variances")
    for pair, column in covariances.items():
        i, j = pair_positions(pair, metrics, "covariances")
        spread[:, i, j] = spread[:, j, i] = read(column, "covariances")
        measured[i, j] = measured[j, i] = True
    sizes = read(count, "count")
    centres = np.column_stack([read(means[name], "means") for name in metrics])
    return Arms(metrics, experiments, codes, labels, sizes, centres, spread, sizes - 1), measured


def mark_shared_controls(arms: Arms, candidates: Mask | bool = True) -> Arms:
    """Give one `source` to those of the `candidates` that are copies of each other."""
    bar, whole = threshold("shared-control"), ~np.isnan(arms.means).any(axis=0)
    means = arms.means[:, whole]
    # Small arms of counts can agree by chance, and made-up controls have round means.
    sums = means * arms.count[:, None]
    telling = (arms.count >= bar["units"]) | (np.abs(sums - sums.round()) > 1e-6).any(axis=1)
    rows = np.flatnonzero(telling & (means != means.round()).any(axis=1))
    if len(arms.experiments) == 1 or len(np.unique(means[rows, :1])) == len(rows):
        return arms
    noise = arms.variances[:, whole] / arms.count[:, None]
    summaries = np.column_stack([means, noise.astype(np.float32)])[rows]
    source = np.arange(len(arms))
    source[rows] = len(arms) + np.unique(summaries, axis=0, return_inverse=True)[1].ravel()
    shared = np.bincount(source)[source] > 1
    repeats, each = len(arms) - len(np.unique(source)), np.bincount(arms.experiment, shared)
    many = repeats > max(bar["repeats"] * len(arms.experiments), 1)
    alike = repeats >= bar["alike"] and len({*compress(arms.labels, shared)}) == 1
    if not (many or alike) or (each > 1).sum() > bar["both_arms"] * (each > 0).sum():
        return arms
    issue(caution("shared-control", repeats=repeats))
    return replace(arms, source=np.where(candidates, source, np.arange(len(arms))))


def refuse_repeats(table: Table, keys: list[Ints], used: Mask, what: str, advice: str = "") -> None:
    """Refuse `used` rows that have the same `keys`, and name the columns that tell them apart."""
    group, apart = combinations_of(keys)[1], []
    if not (repeated := used & (np.bincount(group)[group] > 1)).any():
        return
    for name in table.names:
        with suppress(DataError, TypeError):
            column = table.column(name, "data")[repeated]
            if column.dtype.kind != "f" and column.groupby(group[repeated]).nunique().max() > 1:
                apart.append(name)
    raise DataError(
        f"The same {what} come more than once, in {table.where(repeated)}."
        + f" Those rows differ in {listing(apart)}." * bool(apart)
        + f"{advice} If they are daily results, keep the last day. If they are segments, keep the "
        "total. If they are duplicated, keep one."
    )


def _identify(table: Table, experiment: str, arm: str) -> tuple[Ints, list[Any], Ints, list[Any]]:
    """The order of the rows; then the experiments, each arm's experiment, and its label."""
    codes, experiments = table.labels(experiment, "experiment")
    arms, labels = table.labels(arm, "arm")
    refuse_repeats(table, [codes, arms], codes >= 0, "experiment and arm")
    order = np.lexsort([arms, codes])
    return order, experiments, codes[order], [labels[a] for a in arms[order]]


def arms_from_effects(
    table: Table,
    experiment: str,
    arm: str | None,
    metrics: list[str],
    n_treated: str | float,
    n_control: str | float,
    noise: Floats,
) -> tuple[Arms, Mask]:
    """The arms, and which are controls: each experiment gets one with means of zero."""
    effects = table.matrix(metrics, "metrics")
    treated = _sizes(table, n_treated, "n_treated")
    untreated = _sizes(table, n_control, "n_control")
    if arm is not None:
        order, experiments, codes, labels = _identify(table, experiment, arm)
    else:
        codes, experiments = table.labels(experiment, "experiment")
        same = np.unique(effects, axis=0, return_inverse=True)[1].ravel()
        refuse_repeats(table, [codes, same], codes >= 0, "experiment and effects")
        order = np.argsort(codes, kind="stable")
        codes = codes[order]
        labels = (np.arange(len(codes)) - np.searchsorted(codes, codes) + 1).tolist()
    zero = np.count_nonzero(effects, axis=1) == 0
    if len(np.unique(codes[zero[order]])) > len(experiments) / 2:
        raise DataError(
            f"Every effect is zero in {table.where(zero)}, which look like control arms. "
            "from_effects takes one row for each treated arm: leave those out."
        )
    starts = np.searchsorted(codes, np.arange(len(experiments)))
    controls = untreated[order][starts]
    if len(differing := np.unique(codes[controls[codes] != untreated[order]])):
        raise DataError(
            "n_control differs between the rows of "
            f"{listing(experiments[e] for e in differing)}, but an experiment's rows share one "
            "control. If they do not, give them different experiment labels."
        )
    count = np.insert(treated[order], starts, controls)
    labels = np.insert(np.array(labels, dtype=object), starts, "control").tolist()
    means, spread = np.insert(effects[order], starts, 0, axis=0), np.tile(noise, (len(count), 1, 1))
    test = np.insert(codes, starts, np.arange(len(starts)))
    freedom = np.full(len(count), np.inf)
    arms = Arms(metrics, experiments, test, labels, count, means, spread, freedom)
    return arms, np.insert(np.zeros(len(codes), dtype=bool), starts, True)


def read_counts(table: Table, name: str, role: str, needed: Mask | bool = True) -> Floats:
    """A column of numbers of units, which must be positive in the `needed` rows."""
    sizes = table.numbers(name, role, needed)
    if (bad := (sizes <= 0) & needed).any():
        where = table.where(bad)
        raise DataError(f"Column {name!r} ({role}) must be positive, but is not in {where}.")
    return sizes


def _sizes(table: Table, given: str | float, role: str) -> Floats:
    if isinstance(given, str):
        return table.numbers(given, role)
    return np.full(len(table), errors.number_within(role, given, 1, 1e15))
