"""Units that are not independent: those that share a signal, lie side by side, or show in each
other's chips."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from surrokit.core.distances import EARTH_RADIUS_KM, on_sphere
from surrokit.core.inference.record import Allowance, Findings
from surrokit.core.matrices import (
    cluster_sums,
    combinations_of,
    count_clusters,
    demean,
    effective_clusters,
    standardize,
)
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.types import Floats, Ints, Mask
from surrokit.remote.agreement import allow_if_harmful
from surrokit.remote.designs import merge_groups
from surrokit.remote.estimation import Fit
from surrokit.remote.study import Study

if TYPE_CHECKING:
    from surrokit.images import Images

_LEAST_GROUPS, _DESIGN_EFFECT = (
    threshold("shared-signals", k) for k in ("groups", "design_effect")
)
# Fewer features can agree by chance, as can rounded ones.
_FEW_FEATURES = 4
# Units are linked within this many times the usual distance to the nearest, up to a few kilometres.
# Scattered ones then join up into one mass or not at all, and only clumps stay apart.
_REACH, _MOST_KM = 4, 2.5
_NEAREST, _SCREENED = 7, 2000


def find_groups(study: Study, signal: Floats, centres: dict[str, Floats]) -> Ints | None:
    """Clusters that also hold together the units with one signal, and clumps of units that are
    alike; or None if the study's do already. `signal` has a few of the features."""
    cluster, count = study.cluster, count_clusters(study.cluster)
    if (same := shared_signal(study, signal)) is not None:
        cluster = merge_groups(cluster, same)
        if count_clusters(cluster) < count:
            issue(caution("shared-signals", "signal", count=count_clusters(cluster)))
    if centres:
        points = on_sphere(*(centres[name][study.used] for name in ("longitude", "latitude")))
        alone = np.bincount(cluster)[cluster] == 1
        outcomes = np.hstack([outcome.observed for outcome in study.outcomes])
        for who, rows, values in (
            ("labelled units", study.is_labelled, np.hstack([outcomes, signal])),
            (
                "experimental units",
                study.experimental,
                study.arm[:, None] == np.arange(1, max(len(study.arms), 2)),
            ),
        ):
            rows = rows & alone & np.isfinite(points[:, 0])
            if (clump := _clumps(points[rows], values[rows])) is not None:
                near = np.arange(len(rows))
                near[rows] = len(rows) + clump
                cluster = merge_groups(cluster, near)
                issue(caution("shared-signals", "places", who=who, count=count_clusters(clump)))
    return cluster if count_clusters(cluster) < count else None


def shared_signal(study: Study, signal: Floats) -> Ints | None:
    """The groups with one signal, as households have that were merged onto their village's image.
    A coarse signal repeats by chance, but then across the arms and samples."""
    key = np.unique(signal @ np.random.default_rng(0).random(signal.shape[1]), return_inverse=True)[
        1
    ]
    sizes = np.bincount(key)
    if (sizes > 1).sum() < _LEAST_GROUPS or sizes.max() > len(key) / _LEAST_GROUPS:
        return None
    if signal.shape[1] >= _FEW_FEATURES and (signal[:20] != signal[:20].round(2)).any():
        return key if sizes[key].mean() > 1.1 else None
    arm = np.where(study.experimental, study.arm + 1, 0).astype(int)
    kinds = np.bincount(combinations_of([key, arm])[0][:, 0])
    return (
        key if (kinds[key] == 1)[sizes[key] > 1].mean() > 0.95 and sizes[key].mean() > 1.1 else None
    )


def _clumps(points: Floats, values: Floats) -> Ints | None:
    """Each point's clump, if they lie in clumps whose values are alike."""
    if len(points) < 2 * _LEAST_GROUPS:
        return None
    tree, values = KDTree(points, balanced_tree=False), standardize(values)
    some = np.arange(0, len(points), len(points) // _SCREENED + 1)
    distances, nearest = tree.query(points[some], 2)
    other = np.where(nearest[:, 1] == some, nearest[:, 0], nearest[:, 1])
    if (values[some] * values[other]).mean() < 3 / np.sqrt(len(some) * values.shape[1]):
        return None
    usual = np.quantile(distances[:, 1], [0.5, 0.25, 0.1])
    reaches = (_REACH * usual).clip(1e-12, _MOST_KM / EARTH_RADIUS_KM)
    distances, nearest = tree.query(points, _NEAREST, distance_upper_bound=reaches[0])
    for reach in reaches:
        i, k = np.nonzero(distances < reach)
        links = sparse.coo_array((np.ones(len(i)), (i, nearest[i, k])), (len(points),) * 2)
        clump = sparse.csgraph.connected_components(links, directed=False)[1]
        if (count := effective_clusters(clump)) >= _LEAST_GROUPS:
            design_effect = (cluster_sums(values, clump) ** 2).sum() / (values**2).sum()
            return clump if design_effect > max(_DESIGN_EFFECT, 1 + 6 / np.sqrt(count)) else None
    return None


def check_exposure(fit: Fit, signal: Floats, images: "Images | None") -> Findings:
    """Check for images that show units of the other arm too.

    An image follows its own unit's treatment only as far as all that it shows does, and likewise
    for the outcome among the labelled units. The estimate is off by the ratio of the two.
    """
    study, outcome = fit.study, fit.study.outcomes[-1]
    if (places := in_chips(images, study.used)) is None:
        if (same := shared_signal(study, signal)) is None:
            return
        places = 2.0 * same[:, None]
    of_arm = min(exposure(places, arm * 1.0, study.experimental) for arm in study.arms[1:])
    of_outcome = exposure(places, outcome.observed[:, 0], outcome.labelled)
    effects, reason = ~fit.is_level, "images that show the other arm too"
    found = Allowance.without_bound("shared-signals", reason, effects)
    if of_arm > threshold("shared-signals", "exposure"):
        move = fit.mean.statistic @ np.diag(effects * (of_outcome / of_arm - 1))
        found = allow_if_harmful(fit, "shared-signals", reason, move)
    if found.affected.any():
        yield from (
            caution("shared-signals", "arms", warn=True, arm=of_arm, outcome=of_outcome),
            found,
        )


def in_chips(images: "Images | None", used: Mask) -> Floats | None:
    """The units' places in halves of a chip's side, if these are chips that are not masked."""
    if images is None:
        return None
    from surrokit.images.places.chips import origin_of
    from surrokit.images.sources.cube import Chunks
    from surrokit.images.sources.grids import locate

    imagery, places = origin_of(images[used])
    if places is None:
        return None
    first = list(images[np.flatnonzero(used)[:20]])
    if places.is_area.any() and np.mean([np.isnan(chip[0, 0]).all() for chip in first]) > 0.5:
        return None  # they are masked to their polygons
    return np.column_stack(locate(Chunks(imagery).grid, places.x, places.y, places.crs)) / (
        len(first[0]) / 2
    )


def exposure(places: Floats, values: Floats, rows: Mask) -> float:
    """The slope, on a unit's own value, of the mean value of these rows within its image."""
    own = demean(values[rows, None], np.zeros(rows.sum(), dtype=int))[:, 0]
    spots, spot = np.unique(places[rows], axis=0, return_inverse=True)
    tree = KDTree(spots)
    sees = tree.sparse_distance_matrix(tree, 1, np.inf, output_type="ndarray")
    total, count = (np.bincount(sees["i"], np.bincount(spot, x)[sees["j"]]) for x in (own, None))
    return float((total / count)[spot] @ own / (own @ own))
