"""Spatial errors: how far a design's weights are alike, and Conley's covariance within that reach.

Points are unit vectors, so longitudes wrap. Where pairs would be too many, points that lie close
together beside the reach are merged into cells.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from surrokit.core.distances import EARTH_RADIUS_KM, chord_kilometres
from surrokit.core.inference.dependence import Clustered, Linked, satterthwaite, with_variances
from surrokit.core.matrices import cluster_sums
from surrokit.core.runtime.cautions import threshold
from surrokit.core.runtime.errors import number_within
from surrokit.core.types import Floats, Ints, Mask

_MOST_PAIRS, _SAMPLED = 400_000, 1000
_HASH = np.random.default_rng(0).integers(2**63, size=3, dtype=np.uint64) * 2 + 1
_FOUND, _GOES_ON, _MULTIPLE = (threshold("spatial", key) for key in ("found", "goes_on", "times"))


@dataclass(frozen=True)
class Nearby:
    """Ask for standard errors that let neighbours be correlated, as `cluster=sk.Nearby()`.

    The places are the table's geometry, or its columns longitude and latitude (or lon and lat).

    Parameters
    ----------
    km : float, optional
        The distance at which Conley's Bartlett kernel reaches zero. By default each term's comes
        from how far neighbours share their treatment, and nothing changes if they do not.

    References
    ----------
    Conley (1999); docs/designs.md, under "Neighbours".

    Examples
    --------
    >>> import surrokit as sk
    >>> sk.Nearby(km=50)
    Nearby(km=50)
    """

    km: float | None = None

    def __post_init__(self) -> None:
        if self.km is not None:
            number_within("km", self.km, 0.001, 20_000)


def _pairs(points: Floats, km: float, cuts: Sequence[float]) -> tuple[Ints, Ints, Ints, Floats]:
    """Each point's cell, and the pairs of cells within `km` with their distances. A cell's side is
    the reach over the first of `cuts` that leaves few enough pairs."""
    from scipy.spatial import KDTree

    chord = 2 * np.sin(min(km / EARTH_RADIUS_KM, np.pi) / 2)
    for cut in cuts:
        side = max(min(chord, float(np.ptp(points, axis=0).max())) / cut, 1e-9)
        cell = pd.factorize(((points + 1) / side).astype(np.uint64) @ _HASH, sort=True)[0]
        centres = cluster_sums(points, cell) / np.bincount(cell)[:, None]
        tree, some = KDTree(centres, balanced_tree=False), centres[:: len(centres) // 200 + 1]
        near = tree.query_ball_point(some, chord, return_length=True).mean()
        if (near - 1) * len(centres) / 2 <= _MOST_PAIRS:
            break
    i, j = tree.query_pairs(chord, output_type="ndarray").T
    return cell, i, j, chord_kilometres(np.sqrt(sum((x[i] - x[j]) ** 2 for x in centres.T)))


def pair_distances(points: Floats, shares: Sequence[float] = ()) -> Floats:
    """The distances, to two digits, within which these shares of all pairs of points lie; and last,
    the longest reach that leaves a few degrees of freedom."""
    from scipy.spatial.distance import pdist

    order = np.random.default_rng(0).permutation(np.argsort(points @ np.sqrt([2, 3, 5])))
    chords = np.quantile(pdist(points[order[:_SAMPLED]]), [*shares, threshold("spatial", "widest")])
    km = chord_kilometres(chords).clip(0.001)
    digit = 10 ** (np.floor(np.log10(km)) - 1)
    return np.ceil(km / digit + 1e-6) * digit


def find_reach(points: Floats, weights: Sequence[Floats]) -> Floats:
    """For each term's weights, as (points, periods), the kernel's reach in km. It is a multiple of
    the distance up to which they are significantly correlated, or 0 if they are not.

    Each ring of distances holds as many pairs as all before it. Its test takes the signs of whole
    cells as random, so that a village does not pass for many pairs.
    """
    shares = [2.0**-k for k in range(2, 10) if 2**k < len(points)]
    *rings, most = pair_distances(points, shares)
    found, inner = np.zeros(len(weights)), 0.0
    for outer in np.unique(rings):
        cell, i, j, km = _pairs(points, outer, [4])
        for term, w in enumerate(weights):
            sums, own = cluster_sums(w, cell), (w**2).sum(axis=1)
            products = np.einsum("pt,pt->p", sums[i], sums[j])
            ring = products[km > inner]
            if found[term]:
                z = _GOES_ON if found[term] == inner else _FOUND
                total, variance = ring.sum(), ring @ ring
            else:  # all pairs so far, with those inside cells
                z, total = _FOUND, products.sum() + ((sums**2).sum() - own.sum()) / 2
                variance = products @ products + own @ (np.bincount(cell, own)[cell] - own) / 2
            if total > z * np.sqrt(variance) + 1e-9 * own.sum():
                found[term] = outer
        inner = outer
    return np.minimum(_MULTIPLE * found, most)


@dataclass(frozen=True, eq=False)
class Spatial(Linked):
    """Clusters that are correlated with those nearby, by a Bartlett kernel K.

    Residuals lose what neighbours have in common with the fit, so a variance is divided by
    1 - 2 mean(K), and has 1 / (2 mean(K^2)) degrees of freedom. The means weigh units by the size
    of their rows. Each of the `samples` stands alone, and never gets less than its plain variance.
    """

    points: Floats = field(kw_only=True)
    samples: Sequence[Mask] = field(kw_only=True)
    reaches: Floats = field(kw_only=True)  # in km, for each of the design's terms
    km: Floats | float = field(kw_only=True)  # for each column of the rows, or for all
    kernels: dict = field(kw_only=True, default_factory=dict)

    def of_terms(self, terms: Sequence[int] | Ints | slice = slice(None)) -> Self:
        return replace(self, km=self.reaches[terms])

    def covariance(self, rows: Floats) -> Floats:
        total = super().covariance(rows)
        for spatial, plain, _ in self._parts(rows):
            total += spatial - plain
        return with_variances(total, total.diagonal())

    def degrees(self, rows: Floats) -> Floats | float:
        rest, parts = super().covariance(rows).diagonal(), []
        for spatial, plain, degrees in self._parts(rows):
            rest = rest - plain.diagonal()
            parts.append((spatial.diagonal(), degrees))
        return np.fmin(satterthwaite([*parts, (rest, np.inf)]), super().degrees(rows))

    def _parts(self, rows: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each sample, its spatial and plain covariances, and the degrees of freedom."""
        reach = np.broadcast_to(self.km, rows.shape[1])
        for number, sample in enumerate(self.samples):
            plain = Clustered(self.cluster[sample], corrected=True).covariance(rows[sample])
            spatial, degrees = plain.copy(), np.full(len(reach), np.inf)
            for km in np.unique(reach[reach > 0]):  # two terms share the shorter of their reaches
                if (number, km) not in self.kernels:
                    self.kernels[number, km] = _bartlett(self.points[sample], km)
                (cell, upper), far = self.kernels[number, km], reach >= km
                own = rows[sample][:, far]
                sums, sizes = cluster_sums(own, cell), cluster_sums(np.abs(own), cell)
                sizes /= sizes.sum(axis=0).clip(1e-300)
                mean, square = (
                    (sizes * (2 * (k @ sizes) + sizes)).sum(0) for k in (upper, upper.power(2))
                )
                # The second bound is twice what a mean loses. It holds however wide the kernel.
                sums /= np.sqrt(np.maximum(1 - 2 * mean, (1 - mean) / 2).clip(1e-9))
                across = sums.T @ (upper @ sums)
                spatial[np.ix_(far, far)] = sums.T @ sums + across + across.T
                degrees[far] = (0.5 / square.clip(1e-300)).clip(3)
            np.fill_diagonal(spatial, np.maximum(spatial, plain).diagonal())
            yield spatial, plain, degrees


def _bartlett(points: Floats, km: float) -> tuple[Ints, sparse.csr_array]:
    """Each point's cell, and the kernel between cells, above its diagonal."""
    cell, i, j, apart = _pairs(points, km, [np.inf, 32, 16, 8, 4])
    return cell, sparse.csr_array((1 - apart / km, (i, j)), (cell.max() + 1,) * 2)


def split_areas(points: Floats, sizes: Floats, depth: int) -> Ints:
    """Compact areas of about equal size, by halving the map `depth` times. No place is split."""
    area = np.zeros(len(points), dtype=int)
    if depth and len(points) > 1:
        x = points[:, np.ptp(points, axis=0).argmax()]
        beyond = x >= np.quantile(x, 0.5 + 1e-9, weights=sizes, method="inverted_cdf")
        beyond = x > x.min() if beyond.all() else beyond
        for side in (0, 1):
            at = beyond == side
            area[at] = 2 * split_areas(points[at], sizes[at], depth - 1) + side
    return area
