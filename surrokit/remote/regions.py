"""Labels from other regions. Each region's signal has a level of its own, which no number of labels
elsewhere can show; but the labelled regions show how far those levels scatter."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from surrokit.core.clusters import names_a_place
from surrokit.core.inference.record import HARMFUL_BIAS, Allowance, Findings, critical_value
from surrokit.core.inputs.table import Table, find_coordinates
from surrokit.core.matrices import cluster_sums, combinations_of, count_clusters, nests
from surrokit.core.places import nearby_groups
from surrokit.core.runtime.cautions import caution, threshold
from surrokit.core.runtime.errors import DataError
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote.study import Study

_FEWEST, _MOST, _FOR_FOLDS = (threshold("other-regions", k) for k in ("fewest", "most", "folds"))


@dataclass(frozen=True, eq=False)
class Regions:
    name: str
    code: Ints
    labelled: Mask

    def keep_whole(self, cluster: Ints, study: Study) -> Ints:
        """Groups for folds, so that a labelled region is as new to its model as the study is."""
        outside = ~study.experimental
        splits = not nests(cluster, np.where(outside, self.code, -1))
        if splits or count_clusters(self.code[outside]) < _FOR_FOLDS:
            return cluster
        return np.unique(np.where(outside, -1 - self.code, cluster), return_inverse=True)[1]

    def allow(self, errors: Floats, weights: Floats, std_errors: Floats, fold: Ints) -> Findings:
        """Allow for the scatter of the regions' mean `errors`, Y* - Y, in terms that are levels.
        A term is off by each region's error times its weight there, less the labels' share."""
        code, errors = self.code[self.labelled], errors[self.labelled]
        sizes = np.bincount(code, minlength=self.code.max() + 1)
        means, count = (np.bincount(code, errors, len(sizes)) / sizes.clip(1)), (sizes > 0).sum()
        noise = ((errors - means[code]) ** 2).sum() / (len(code) - count)
        whole = nests(code, fold[self.labelled])
        degrees = max(count - (fold.max() + 1 if whole else 1), 1)
        scatter = np.sqrt(max(means @ means / degrees - noise * np.mean(1 / sizes[sizes > 0]), 0))
        net = cluster_sums(weights, self.code) - np.outer(sizes / len(code), weights.sum(axis=0))
        biases = net * scatter * critical_value(0.95, degrees) / critical_value(0.95, np.inf)
        biases *= is_level(weights) & (np.linalg.norm(biases, axis=0) > HARMFUL_BIAS * std_errors)
        if biases.any():
            yield caution("other-regions", count=count, what=self.name, scatter=scatter)
            # The same variances, from which no single region can be read.
            biases = np.linalg.qr(biases, mode="r")
            yield Allowance.of("other-regions", "the scatter between regions", biases)


def group_for_folds(
    table: Table, study: Study, folds: int | str, is_spatial: bool, regions: Regions | None
) -> Ints:
    """What a fold must keep whole: neighbours, or the labels' regions, or else the clusters."""
    if isinstance(folds, str):
        return study.cluster
    if is_spatial:
        return nearby_groups(table, study.cluster, study.groups.values(), study.used)
    return study.cluster if regions is None else regions.keep_whole(study.cluster, study)


def is_level(weights: Floats) -> Mask:
    """The terms that would move if the outcome rose everywhere."""
    return np.abs(weights.sum(axis=0)) > 1e-6 * np.abs(weights).sum(axis=0)


def find_regions(table: Table, study: Study, skip: Collection[str]) -> Regions | None:
    """The coarsest regions that leave part of the study without labels, if enough have them."""
    found, labelled = [], study.is_labelled
    for rank, name, code in _candidates(table, study, skip):
        sizes = np.bincount(code, labelled)
        unseen, count = sizes[code[study.experimental]] == 0, np.count_nonzero(sizes)
        enough = _FEWEST <= count <= labelled.sum() / 5 and len(sizes) <= _MOST
        # Errors that are clustered as coarsely hold the scatter already.
        apart = unseen.any() if rank == 0 else unseen.all()
        if enough and apart and not nests(code, study.cluster):
            found.append(((rank, count), Regions(name, code, labelled)))
    return min(found, key=lambda pair: pair[0])[1] if found else None


def _candidates(
    table: Table, study: Study, skip: Collection[str]
) -> Iterator[tuple[int, str, Ints]]:
    """Columns that are named as places; then squares of the study's size; then other columns."""
    inside, apart = study.experimental, not study.is_surveyed.any()
    for name in table.names:
        if name not in skip and (apart or names_a_place(name)):
            with suppress(DataError, TypeError):  # nobody asked for this column
                column = table.raw(name, "region")
                if column.dtype.kind != "f" or names_a_place(name):
                    code = column[study.used].factorize(use_na_sentinel=False)[0]
                    yield 2 * (not names_a_place(name)), f"groups of {name!r}", code
    if apart and (degrees := find_coordinates(table)):
        points = np.column_stack(list(degrees.values()))[study.used]
        if np.isfinite(points).all() and (side := np.sqrt(12) * points[inside].std(axis=0).max()):
            squares = ((points - points[inside].mean(axis=0)) / side).round().astype(int)
            if squares[~inside].any(axis=1).mean() > 0.5:
                code = combinations_of([*(squares - squares.min(axis=0)).T])[1]
                yield 1, "areas of the study's size", np.where(inside, 0, code + 1)
