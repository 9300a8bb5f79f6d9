import numpy as np
import pytest

import surrokit as sk
from surrokit.core.checks import check_folds
from surrokit.core.learning.folds import Splitter
from surrokit.core.runtime.cautions import issue


def clustered(seed, clusters=40):
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(clusters), rng.integers(1, 30, clusters))
    treated, rare = cluster % 2 == 0, rng.random(len(cluster)) < 0.08
    return cluster, {"treated": treated, "untreated": ~treated, "rare": rare}


@pytest.mark.parametrize("count", [2, 3, 4, 5, 7])
@pytest.mark.parametrize("seed", range(3))
def test_clusters_stay_whole_and_tuning_never_sees_its_fold(seed, count):
    cluster, groups = clustered(seed)
    (folds,) = Splitter(cluster, groups).draw(count, 1, seed)
    assert folds.count == count
    for labels in (folds.fold, folds.part):
        assert len(set(zip(cluster, labels, strict=True))) == 40
    for fold, splits in enumerate(folds.splits):
        treated = len(set(cluster[groups["treated"] & (folds.fold == fold)]))
        assert abs(treated - 20 / count) < 2
        assert len(splits) >= 3
        for left_out, part in splits:
            training, scored = folds.tuning_sets[left_out], folds.part == part
            assert not ((training | scored) & (folds.fold == fold)).any()
            assert not (training & scored).any()


def test_units_are_dealt_evenly_within_each_group():
    kind = np.random.default_rng(0).choice(3, 1003, p=[0.6, 0.37, 0.03])
    groups = {str(k): kind == k for k in range(3)}
    first, second = Splitter(np.arange(1003), groups).draw(5, 2, 0)
    assert all(np.ptp(np.bincount(first.fold[rows])) <= 1 for rows in groups.values())
    assert (first.fold != second.fold).mean() > 0.7


def test_a_rare_group_means_fewer_folds_and_says_so():
    rare = np.arange(100) < 7
    with pytest.warns(sk.SurrokitWarning, match=r"Used 3 folds, not 5.*7 units among the rare"):
        (folds,) = Splitter(np.arange(100), {"rare": rare, "rest": ~rare}).draw(5, 1, 0)
        notes = issue(check_folds(folds))
    assert folds.count == 3 and len(notes) == 1


def test_given_folds_must_keep_clusters_whole_and_hold_every_group():
    cluster, groups = clustered(0)
    with pytest.raises(sk.DataError, match=r"splits .* clusters across folds"):
        Splitter(cluster, groups).from_labels(np.arange(len(cluster)) % 2, ["a", "b"], 0)
    with pytest.raises(sk.DataError, match="Fold 'a' has 0 clusters among the untreated"):
        Splitter(cluster, groups).from_labels(cluster % 2, ["a", "b"], 0)
