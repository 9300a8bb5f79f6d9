"""A table of units, or of fold means, as the cells that a bridge is fitted on."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from surrokit.core.errors import DataError, whole_number
from surrokit.core.folds import deal_within
from surrokit.core.influence import cluster_sums
from surrokit.core.table import Table, combinations_of
from surrokit.core.types import Floats, Ints
from surrokit.experiments.arms import Arms, summarise


@dataclass(frozen=True, eq=False)
class Rows:
    """`cell` numbers each row's cell. A row is one unit, or the mean of `count` of them. Without
    `fold`, each row is a fold of its own."""

    experiments: list[Any]
    experiment: Ints  # of each cell
    labels: list[Any]
    cell: Ints
    values: Floats
    count: Floats | None
    fold: Ints | None = None

    def pieces(self) -> Ints:
        """Each row's piece (its cell's fold)."""
        if self.fold is None:
            return np.arange(len(self.cell))
        return combinations_of([self.cell, self.fold])[1]

    def fold_means(self, values: Floats) -> tuple[Floats, Ints, Floats, Ints]:
        """Each piece's mean, cell, count and fold."""
        assert self.fold is not None
        found, piece = combinations_of([self.cell, self.fold])
        weights = np.ones(len(values)) if self.count is None else self.count
        count: Any = np.bincount(piece, weights)
        sums = cluster_sums((values - values[0]) * weights[:, None], piece)
        return values[0] + sums / count[:, None], found[:, 0], count, found[:, 1]

    def arms(self, names: list[str], values: Floats | None = None, folded: bool = True) -> Arms:
        """With folds, a cell's noise is measured by how its folds' means differ."""
        values = self.values if values is None else values
        cell, count = self.cell, cast(Any, self.count)
        if folded and self.fold is not None:
            values, cell, count, _ = self.fold_means(values)
        arms = Arms(
            names, self.experiments, self.experiment, self.labels, *summarise(values, cell, count)
        )
        arms.refuse_single_units("A cell")
        if (arms.freedom < 1).any():
            raise DataError(
                f"A cell needs two folds or more to show its noise, but these have one: "
                f"{arms.names(arms.freedom < 1)}. Leave them out."
            )
        return arms


def read_rows(
    table: Table,
    cell: str | None,
    experiment: str | None,
    values: Floats,
    count: str | None = None,
    folds: Any = None,
    seed: int = 0,
) -> Rows:
    nobody = np.zeros(len(table), dtype=int)
    outer, experiments = (
        (nobody, [None]) if experiment is None else table.labels(experiment, "experiment")
    )
    inner, labels = (nobody, ["mean"]) if cell is None else table.labels(cell, "cell")
    found, codes = combinations_of([outer, inner])
    sizes = None if count is None else table.numbers(count, "count")
    if sizes is not None and sizes.min() <= 0:
        raise DataError(
            f"Column {count!r} (count) must be positive, but is not in {table.where(sizes <= 0)}."
        )
    fold = None
    if isinstance(folds, str):
        fold = table.labels(folds, "folds")[0]
    elif folds is not None and count is not None:
        raise DataError(
            "With count, rows are fold means already: leave folds out, or name their column."
        )
    elif folds is not None:
        fold = deal_within(codes, whole_number("folds", folds, 2), values.T, seed)
    return Rows(
        experiments, found[:, 0], [labels[i] for i in found[:, 1]], codes, values, sizes, fold
    )
