"""Folds that keep clusters whole and balance arms and classes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrokit.core.runtime.errors import DataError, tally
from surrokit.core.types import Ints, Label, Mask

_MOST_PARTS = 5
_KEY_COLUMNS = 32


@dataclass(frozen=True, eq=False)
class Folds:
    """Each row's fold, and its part: the unit that tuning holds out inside a training set.

    With four or five folds the parts are the folds, so the fit that leaves out two of them tunes
    both. Fewer folds are cut into parts, and more are merged into five.
    """

    fold: Ints
    part: Ints
    # If there are fewer than were asked for: that number, and the group that was too rare for it.
    shortfall: tuple[int, str] | None = None

    @cached_property
    def count(self) -> int:
        return int(self.fold.max()) + 1

    @cached_property
    def splits(self) -> list[list[tuple[frozenset[int], int]]]:
        """For each fold's training set: the parts to leave out, and which of them to score."""
        parts = np.flatnonzero(np.bincount(self.part)).tolist()
        sizes = (np.bincount(self.part[self.fold == fold]) for fold in range(self.count))
        owned = [frozenset(np.flatnonzero(size).tolist()) for size in sizes]
        return [[(held | {part}, part) for part in parts if part not in held] for held in owned]

    @cached_property
    def tuning_sets(self) -> dict[frozenset[int], Mask]:
        """The rows that remain for each set of parts that some split leaves out."""
        sets = dict.fromkeys(left_out for split in self.splits for left_out, _ in split)
        parts = np.arange(self.part.max() + 1)
        return {out: np.array([part not in out for part in parts])[self.part] for out in sets}


class Splitter:
    """Draws folds. `groups` maps a description, such as "treated units", to the rows it covers.

    Clusters are put in an order that depends on `content` (columns of the data) before they are
    shuffled, so neither the order of the rows nor the clusters' names change the folds.
    """

    def __init__(
        self, cluster: Ints, groups: Mapping[str, Mask], content: Iterable[np.ndarray] = ()
    ) -> None:
        self._cluster = cluster
        self._names = list(groups)
        size = int(cluster.max()) + 1
        self._noun = "unit" if size == len(cluster) else "cluster"
        counts = [np.bincount(cluster[rows], minlength=size) for rows in groups.values()]
        self._counts = np.column_stack(counts)
        self._sizes = (self._counts > 0).sum(axis=0)
        rank = _dense_rank([*islice(content, _KEY_COLUMNS), *groups.values()])
        self._order = np.argsort(_content_key(cluster, rank), kind="stable")

    def check(self, count: int) -> None:
        """Refuse at once what `draw` could never do."""
        if self._sizes.min() < 4:
            raise self._too_few_error()
        if len(self._counts) < count:
            raise DataError(
                f"There are too few {self._noun}s for the folds: {len(self._counts)} for "
                f"folds={count}. Ask for fewer folds."
            )

    def draw(self, count: int, repeats: int, seed: int) -> list[Folds]:
        """`repeats` sets of folds, fewer than `count` if a group is too rare for that many."""
        self.check(count)
        for used in range(min(count, int(self._sizes.min()) // 2), 1, -1):
            rng = np.random.default_rng(seed)
            drawn = [self._deal(rng.permutation(self._order), used) for _ in range(repeats)]
            if all(self._clusters_per_fold(fold).min() >= 2 for fold in drawn):
                shortfall = (count, self._rarest_group()) if used < count else None
                return [Folds(*self._add_parts(fold, rng), shortfall) for fold in drawn]
        raise self._too_few_error()

    def _rarest_group(self) -> str:
        size, name = self._sizes.min(), self._names[self._sizes.argmin()]
        return f"only {tally(size, self._noun)} among the {name}"

    def _too_few_error(self) -> DataError:
        return DataError(
            f"There are too few {self._noun}s for the folds: {self._rarest_group()}. Cross-fitting "
            "needs at least four: two in each of two folds. Add data, or merge rare groups or "
            "values."
        )

    def from_labels(self, fold: Ints, labels: Sequence[Label], seed: int) -> Folds:
        """Check the user's own folds (or a single one), and give them parts."""
        of_cluster = np.zeros(len(self._counts), dtype=int)
        of_cluster[self._cluster] = fold
        split = np.unique(self._cluster[of_cluster[self._cluster] != fold])
        if len(split):
            raise DataError(
                f"The folds column splits {tally(len(split), 'cluster')} across folds. Give all "
                "units of a cluster the same fold, or pass a number of folds. If units are "
                "independent, pass cluster=False."
            )
        spread = self._clusters_per_fold(of_cluster)
        if spread.min() < 2:
            worst, group = np.unravel_index(spread.argmin(), spread.shape)
            subject = f"Fold {labels[int(worst)]!r} has" if len(labels) > 1 else "The data have"
            raise DataError(
                f"{subject} {tally(spread.min(), self._noun)} among the "
                f"{self._names[group]}, and a standard error needs at least two. Add data, or "
                "merge rare groups or folds."
            )
        return Folds(*self._add_parts(of_cluster, np.random.default_rng(seed)))

    def _clusters_per_fold(self, fold: Ints) -> Ints:
        """Clusters per fold (rows) and group (columns)."""
        return np.stack([(self._counts[fold == v] > 0).sum(axis=0) for v in range(fold.max() + 1)])

    def _add_parts(self, fold: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Each row's fold and part, from each cluster's fold."""
        count = int(fold.max()) + 1
        part = fold % _MOST_PARTS
        if count in (2, 3):
            pieces, order = 6 // count, rng.permutation(self._order)
            piece = sum(self._deal(order[fold[order] == v], pieces) for v in range(count))
            part = fold * pieces + piece
        return fold[self._cluster], part[self._cluster]

    def _deal(self, order: Ints, count: int) -> Ints:
        """A fold for each cluster in `order`, and 0 for any other."""
        fold = np.zeros(len(self._counts), dtype=int)
        counts = self._counts[order]
        if self._noun == "unit":
            # Kinds of unit follow each other as they first appear, whatever they are called.
            kind = _dense_rank(counts.T)
            first = np.unique(kind, return_index=True)[1]
            fold[order[np.argsort(first[kind], kind="stable")]] = np.arange(len(order)) % count
            return fold
        # Each cluster joins the fold that has least of its groups: clusters first, then units.
        present = counts > 0
        of_units = 0.25 * counts / np.maximum(counts.sum(axis=0), 1)
        shares = np.hstack([present / np.maximum(present.sum(axis=0), 1), of_units])
        held = np.zeros((count, shares.shape[1]))
        rarity = shares[:, : present.shape[1]].max(axis=1)
        for i in np.argsort(-rarity, kind="stable"):
            fold[order[i]] = emptiest = (held @ shares[i]).round(12).argmin()
            held[emptiest] += shares[i]
        return fold


def _dense_rank(columns: Iterable[np.ndarray]) -> Ints:
    """Each row's place among the distinct rows. Stops reading once all rows differ."""
    rank: Any = 0
    for column in columns:
        within = np.unique(column, return_inverse=True)[1]
        rank = np.unique(rank * len(within) + within, return_inverse=True)[1]
        if rank.max() == len(rank) - 1:
            break
    return rank


def _content_key(cluster: Ints, rank: Ints) -> NDArray[np.uint64]:
    """A hash of the ranks of each cluster's rows, in whatever order they come."""
    tokens = np.random.default_rng(0).integers(2**63, size=rank.max() + 1, dtype=np.uint64)
    key = np.zeros(cluster.max() + 1, dtype=np.uint64)
    np.add.at(key, cluster, tokens[rank])
    return key


def deal_within(group: Ints, count: int, content: Iterable[np.ndarray], seed: int) -> Ints:
    """Folds that split every group evenly, whatever the order of the rows or the groups' names."""
    order = np.argsort(_dense_rank(islice(content, _KEY_COLUMNS)), kind="stable")
    order = np.random.default_rng(seed).permutation(order)
    order = order[np.argsort(group[order], kind="stable")]
    fold = np.empty(len(group), dtype=int)
    fold[order] = (np.arange(len(group)) - np.searchsorted(group[order], group[order])) % count
    return fold
