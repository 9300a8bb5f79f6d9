"""From a table's places and the user's `cluster` to a dependence, and to areas for folds."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from surrokit.core.distances import on_sphere
from surrokit.core.inference.dependence import Clustered, TwoWay
from surrokit.core.inference.spatial import Nearby, Spatial, find_reach, pair_distances, split_areas
from surrokit.core.inputs.table import Table, find_coordinates
from surrokit.core.matrices import cluster_sums, count_clusters
from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import DataError, listing
from surrokit.core.runtime.extras import require
from surrokit.core.types import Cluster, Floats, Ints, Mask

Clusters: TypeAlias = Cluster | Sequence[str] | Nearby


def first_cluster(cluster: Clusters) -> Cluster:
    """What the user's `cluster` says about plain clusters, on which the other kinds build."""
    if isinstance(cluster, list | tuple):
        if len(cluster) not in (1, 2):
            raise DataError(f"cluster takes one column or two; got {len(cluster)}.")
        return cluster[0]
    return False if isinstance(cluster, Nearby) else cluster  # type: ignore[return-value]


def choose_dependence(
    table: Table,
    cluster: Clusters,
    plain: Clustered,
    weights: Floats,
    rows: Mask | Ints | slice = slice(None),
    periods: Ints | None = None,
) -> Clustered:
    """`plain`, or two-way clusters or spatial errors on top of it, with a note.

    `plain`, the design's `weights` (units, terms) and a panel's `periods` cover these `rows` of the
    table. The weights are zero outside the study, and those of a contrast add up to zero.
    """
    inside, study = weights.any(axis=1), np.zeros(len(table), dtype=bool)
    study[rows] = inside
    if isinstance(cluster, list | tuple) and len(cluster) == 2:
        codes = table.labels(cluster[1], "cluster", study)[0][rows]
        second = np.where(codes < 0, len(table) + plain.cluster, codes)
        if (fewest := min(count_clusters(way[inside]) for way in (plain.cluster, second))) < 2:
            raise DataError(f"Each of {listing(cluster)} (cluster) needs two values or more.")
        return TwoWay(**vars(plain), second=second, fewest=fewest)
    asked = isinstance(cluster, Nearby)
    if not (asked or cluster is None) or (found := _read_points(table, asked)) is None:
        return plain
    centres = _centres(found[rows], plain.cluster)
    placed = np.isfinite(centres[plain.cluster, 0])
    study[rows] = inside & ~placed
    if asked and study.any():
        raise DataError(
            f"cluster=sk.Nearby() needs a place for every unit of the study, and there is none in "
            f"{table.where(study)}. Fill those in, or leave those rows out."
        )
    at, unit = np.unique(plain.cluster[inside & placed], return_inverse=True)
    if (centres[at] == centres[at[:1]]).all():
        if asked:
            raise DataError("All units lie at one place, so leave cluster=sk.Nearby() out.")
        return plain
    if isinstance(cluster, Nearby) and cluster.km is not None:
        reaches, why = np.full(weights.shape[1], float(cluster.km)), "given"
    else:
        period = 0 * plain.cluster if periods is None else periods % 32  # at most
        sizes, count = np.abs(weights).sum(axis=0), period.max() + 1
        key, kept = unit * count + period[inside & placed], weights[inside & placed]
        sums = cluster_sums(kept / sizes.clip(1e-300), key, len(at) * count)
        # A mean has no contrast, and nor do weights that cancel at every place.
        seen = (np.abs(weights.sum(axis=0)) < 1e-6 * sizes) & (np.abs(sums).sum(axis=0) > 1e-6)
        reaches, why = np.zeros(len(seen)), "found" if seen.any() else "level"
        if seen.any():
            reaches[seen] = find_reach(centres[at], [w.reshape(-1, count) for w in sums.T[seen]])
            reaches[~seen] = reaches.max()
        elif asked:
            reaches += pair_distances(centres[at])
    if not reaches.any():
        issue([caution("spatial", "none")] * asked)
        return plain
    km, lost = reaches.max(), f" Units without a place ({study.sum():,}) count as independent."
    issue(caution("spatial", why, km=km, lost=lost * bool(study.any())))
    near = np.isin(plain.cluster, at)
    samples = [sample for sample in (near, placed & ~near) if sample.any()]
    points = centres[plain.cluster]
    return Spatial(**vars(plain), points=points, samples=samples, reaches=reaches, km=km)


def nearby_groups(
    table: Table, cluster: Ints, groups: Iterable[Mask], rows: Mask | Ints | slice = slice(None)
) -> Ints:
    """Areas of whole clusters, for folds that keep neighbours together. Each of `groups`, such as
    the labelled units, is spread over many. A cluster without a place stays by itself."""
    found = _read_points(table, True)
    assert found is not None
    points = _centres(found[rows], cluster)
    sizes = np.bincount(cluster, sum(group / max(group.sum(), 1) for group in groups)) + 1e-12
    placed, area = np.isfinite(points[:, 0]), np.arange(len(points)) + 128
    depth = int(np.log2(placed.sum() / 10 + 1).clip(5, 7))
    area[placed] = split_areas(points[placed], sizes[placed], depth)
    return np.unique(area[cluster], return_inverse=True)[1]


def _centres(points: Floats, cluster: Ints) -> Floats:
    """The middle of each cluster's places, or NaN if it has none."""
    sums = cluster_sums(np.where(np.isfinite(points[:, :1]), points, 0), cluster)
    length = np.linalg.norm(sums, axis=1, keepdims=True)
    return (sums / np.where(length > 0, length, np.nan)).round(12)


def _read_points(table: Table, needed: bool) -> Floats | None:
    """Each row's place on the sphere, or NaN: from the geometry, or else from coordinates."""
    if table.geometry and table.geometry[1]:
        (name, crs), series = table.geometry, require("geopandas", "geo").GeoSeries
        column = table.raw(name, "the places' shapes")
        read = series if column.dtype.name == "geometry" else series.from_wkb
        points = read(column, crs=crs).representative_point().to_crs(4326)
        return on_sphere(points.x.to_numpy(), points.y.to_numpy())
    if degrees := find_coordinates(table):
        return on_sphere(**degrees)
    if needed:
        raise DataError(
            "cluster=sk.Nearby() needs places, and the table has none that can be read. Give it "
            "columns named longitude and latitude (or lon and lat) that hold degrees, or pass a "
            "GeoDataFrame that has a CRS."
        )
    return None
