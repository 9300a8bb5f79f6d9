"""A table of units, or of fold means, as the cells that a bridge is fitted on."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy.special import ndtri

from surrokit.core.inputs.table import Table
from surrokit.core.learning.folds import deal_within
from surrokit.core.matrices import cluster_sums, combinations_of
from surrokit.core.runtime.cautions import Caution, caution, collect, issue, threshold
from surrokit.core.runtime.errors import DataError, listing, tally, whole_number
from surrokit.core.runtime.limits import check_limit
from surrokit.core.types import Cluster, Floats, Ints, Label, TableLike
from surrokit.experiments.arms import Arms, mark_shared_controls, read_counts
from surrokit.experiments.bridge_equations import remove_shocks
from surrokit.experiments.grouping import as_frame, find_tests, find_unit, other_columns


@dataclass(frozen=True)
class Design:
    """How a table's rows were randomised and are to be folded, in the terms of `sk.bridge`."""

    cell: str | None
    experiment: str | None
    count: str | None
    unit: Cluster
    folds: int | str | None = None


@dataclass(frozen=True, eq=False)
class Rows:
    """A table's rows by `cell`. A row is one unit, or the mean of `count` of them. Without `fold`,
    each row is a fold of its own."""

    experiments: list[Any]
    experiment: Ints  # of each cell
    labels: list[Any]
    cell: Ints
    values: Floats
    count: Floats | None
    fold: Ints | None = None
    unit: str | None = None  # if rows are parts of units: its column. Each unit is then a fold of 1

    def fold_means(self, values: Floats) -> tuple[Floats, Ints, Floats, Ints]:
        """Each piece's mean, cell, count and fold."""
        assert self.fold is not None
        keys, piece = combinations_of([self.cell, self.fold])
        weights = np.ones(len(values)) if self.count is None else self.count
        count: Any = np.bincount(piece, weights)
        sums = cluster_sums((values - values[0]) * weights[:, None], piece)
        return values[0] + sums / count[:, None], keys[:, 0], count, keys[:, 1]

    def arms(self, names: list[str], values: Floats | None = None, folded: bool = True) -> Arms:
        """Summarise each cell. With folds, its noise is measured by how its folds' means differ."""
        values = self.values if values is None else values
        cell, count = self.cell, cast(Any, self.count)
        if self.fold is not None and (folded or self.unit is not None):
            values, cell, count, _ = self.fold_means(values)
        moments = summarise(values, cell, count)
        return Arms(names, self.experiments, self.experiment, self.labels, *moments)


def read_rows(table: Table, design: Design, values: Floats, used: list[str], seed: int = 0) -> Rows:
    """Place each row of `values` in its cell and fold, and leave out cells that are too small. They
    were made from the `used` columns."""
    cell, experiment, count, unit, folds = vars(design).values()
    one = np.zeros(len(table), dtype=int)
    outer, tests = (one, [None]) if experiment is None else table.labels(experiment, "experiment")
    inner, labels = (one, ["mean"]) if cell is None else table.labels(cell, "cell")
    keys, codes = combinations_of([outer, inner])
    sizes = None if count is None else read_counts(table, count, "count")
    fold = None
    if unit is None and count is None:
        rest = other_columns(table, [cell, experiment, folds, *used])
        frame, others = as_frame({"experiment": outer, "arm": inner}, rest)
        unit = others.get(find_unit(frame, others) or "")
    if unit is not None and unit is not False:
        if folds is not None or count is not None:
            raise DataError(
                f"Column {unit!r} (unit) has several rows for a unit, so each unit must be a fold "
                "of its own. Leave folds and count out, or pass unit=False."
            )
        fold = combinations_of([codes, table.labels(unit, "unit")[0]])[1]
        sizes = 1 / np.bincount(fold)[fold]
    elif isinstance(folds, str):
        fold = table.labels(folds, "folds")[0]
    elif folds is not None and count is not None:
        raise DataError(
            "With count, the rows are fold means already. Leave folds out, or name their column."
        )
    elif folds is not None:
        fold = deal_within(codes, whole_number("folds", folds, 2), values.T, seed)
    # A cell needs two units, and two folds, to show its noise.
    pieces = np.bincount(codes if fold is None else combinations_of([codes, fold])[0][:, 0])
    small = (pieces < 2) | (np.bincount(codes, sizes) < 2 - 1e-9)
    if small.any():
        pairs = [(tests[e], labels[c]) for e, c in keys[small]]
        which = listing(pair[1] if experiment is None else pair for pair in pairs)
        if small.all():
            raise DataError(
                "A cell needs two units, in two folds or more, for its noise to be measured, but "
                f"every cell has only one: {which}."
            )
        issue(caution("incomplete-arms", "cells", count=tally(small.sum(), "cell"), cells=which))
        kept = ~small[codes]
        keys, codes, values = keys[~small], (np.cumsum(~small) - 1)[codes[kept]], values[kept]
        sizes, fold = None if sizes is None else sizes[kept], None if fold is None else fold[kept]
    present, test = np.unique(keys[:, 0], return_inverse=True)
    names = [labels[i] for i in keys[:, 1]]
    return Rows([tests[e] for e in present], test, names, codes, values, sizes, fold, unit or None)


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells that a bridge is fitted on. `folded` measures noise as the user asked. `plain` has
    the units' own covariances, which fold means do not reveal."""

    folded: Arms
    plain: Arms | None
    cell: str | None
    experiment: str | None
    notes: tuple[Caution, ...] = ()
    unit: str | None = None

    def new_design(self, table: Table, given: Design, control: Label) -> Design:
        """The design of new rows, whose columns default to those of the fit."""
        cell, experiment, count, unit, _ = vars(given).values()
        if cell is None and self.cell in table.names:
            cell = self.cell
        if control is not None and cell is None:
            raise DataError(
                "To compare with a control, pass cell: the column of new that holds the arms."
            )
        if experiment is None and self.cell is not None and self.experiment in table.names:
            experiment = self.experiment
        elif experiment is None and cell is not None and control is not None:
            experiment = find_tests(table, cell, control, self.experiment)
        if unit is None and count is None and self.unit in table.names:
            unit = self.unit
        return Design(cell, experiment, count, unit)


def read_cells(
    data: TableLike, design: Design, names: list[str], seed: int
) -> tuple[Cells, Rows | None]:
    """The cells, and their rows if those are units. `names` has the outcome first."""
    cell, experiment, count, _, folds = vars(design).values()
    if cell is None:
        raise DataError("cell must name the column that says which cell a unit was randomised to.")
    with collect() as cautions:
        table = Table(data)
        values = [table.numbers(names[0], "outcome"), table.matrix(names[1:], "surrogates")]
        rows = read_rows(table, design, np.column_stack(values), names, seed)
        folded = plain = rows.arms(names)
        if isinstance(folds, str):
            folded = plain = remove_shared_shocks(rows, folded)
        if folds is not None and count is None:
            plain = rows.arms(names, folded=False)
        plain = mark_shared_controls(plain)
        folded = plain if folds is None else replace(folded, source=plain.source)
    cells = Cells(folded, None if count else plain, cell, experiment, tuple(cautions), rows.unit)
    return cells, None if count else rows


def describe_cells(arms: Arms) -> str:
    within = f" of {len(arms.experiments):,} experiments" if len(arms.experiments) > 1 else ""
    units = f"{arms.count.sum():,.0f} units in " * arms.counted
    return f"{units}{tally(len(arms), 'cell')}{within}"


def summarise(
    values: Floats, group: Ints, weights: Floats | None = None
) -> tuple[Floats, Floats, Floats, Floats]:
    """Count, mean, covariance and degrees of freedom of each group's rows.

    With `weights`, a row is the mean of that many units, and the covariance is still one unit's.
    """
    rows, width = np.bincount(group).astype(float), values.shape[1]
    needed = 8 * (2 * len(rows) * width**2 + 3 * values.size)
    check_limit("surrogates or features of a bridge", width, needed, "Use fewer of them.")
    count: Any = rows if weights is None else np.bincount(group, weights)
    weights = np.ones(len(group)) if weights is None else weights
    first = values[0]  # large means would cost the sums their precision
    means = cluster_sums((values - first) * weights[:, None], group) / count[:, None]
    centred = (values - first - means[group]) * np.sqrt(weights)[:, None]
    products = np.empty((len(rows), width, width))
    ordered = centred[np.argsort(group, kind="stable")]
    if rows.min() == rows.max():
        blocks = ordered.reshape(len(rows), int(rows[0]), -1)
        np.matmul(blocks.transpose(0, 2, 1), blocks, out=products)
    else:
        for i, block in enumerate(np.split(ordered, np.cumsum(rows[:-1]).astype(int))):
            products[i] = block.T @ block
    products /= np.maximum(rows - 1, 1)[:, None, None]
    return count, means + first, products, rows - 1


def remove_shared_shocks(rows: Rows, arms: Arms) -> Arms:
    """Measure the cells' noise about each fold's mean in the experiment, if their folds move
    together. A day's shock that hits all cells alike cancels when they are compared, so it is no
    part of the noise to subtract. `arms` has the plain noise between the folds of `rows`."""
    values, cell, count, fold = rows.fold_means(rows.values)
    together = combinations_of([arms.experiment[cell], fold])[1]
    deviations = values - arms.means[cell]
    if not _move_together(deviations * np.sqrt(count)[:, None], arms, cell, together):
        return arms
    calm, seen = remove_shocks(deviations, count, cell, together)
    covariances = summarise(calm, cell, count)[2]
    alone = seen < 1e-9
    seen[alone] = 1
    issue(caution("shared-shocks"))
    covariances = np.where(alone[:, None, None], arms.covariances, covariances)
    return replace(arms, covariances=covariances / seen[:, None, None], freedom=arms.freedom * seen)


def _move_together(deviations: Floats, arms: Arms, cell: Ints, together: Ints) -> bool:
    """Whether, in some metric, different cells' deviations in one fold have positive products."""
    experiment = arms.experiment[cell]
    spread = np.sqrt(cluster_sums(deviations**2, experiment) / np.bincount(experiment)[:, None])
    z = deviations / np.where(spread > 0, spread, np.inf)[experiment]
    first, second, fourth = (cluster_sums(z**power, together) for power in (1, 2, 4))
    # A cell's deviations sum to zero, which costs one of its folds.
    variance = 2 * (second**2 - fourth).sum(axis=0) * len(cell) / arms.freedom.sum()
    bound = ndtri(1 - threshold("shared-shocks") / z.shape[1]) * np.sqrt(variance.clip(1e-9))
    return bool(((first**2 - second).sum(axis=0) > bound).any())
