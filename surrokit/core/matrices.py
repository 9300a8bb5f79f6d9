"""Arithmetic on columns: scaling, products, rank, splines, and sums over groups of rows."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from surrokit.core.types import Floats, Ints, Mask

Name = TypeVar("Name")


def standardize(features: Floats, dtype: type = np.float64) -> Floats:
    """A copy with columns of mean 0 and variance 1. Constant columns become 0."""
    out: Floats = np.empty(features.shape, dtype)
    for start in range(0, features.shape[1], 256):  # in blocks, to bound the temporaries
        block = features[:, start : start + 256].astype(float)
        size = np.abs(block[0])
        block -= block.mean(axis=0)
        spread = np.sqrt(np.einsum("ij,ij->j", block, block) / len(block))
        block *= 1 / np.where(spread > 1e-13 * size, spread, np.inf)
        out[:, start : start + 256] = block
    return out


def row_products(left: Floats, right: Floats) -> Floats:
    """Each column of `left` times each column of `right`."""
    if right.shape[1] == 1:
        return left * right
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def inverse(matrices: Floats) -> Floats:
    """Batched inverses, with NaN for each matrix that is singular to rounding."""
    if matrices.shape[-1] == 1:
        return 1 / np.where(matrices == 0, np.nan, matrices)
    size = np.linalg.norm(matrices, axis=-1, keepdims=True)
    scaled = np.divide(matrices, size, out=np.zeros(matrices.shape), where=size > 0)
    usable = (np.linalg.slogdet(scaled)[0] != 0)[..., None, None]
    inv = np.linalg.inv(np.where(usable, scaled, np.eye(matrices.shape[-1])))
    usable &= np.abs(inv).max(axis=(-2, -1), keepdims=True) < 1e11
    return np.divide(inv, size.swapaxes(-2, -1), out=np.full(inv.shape, np.nan), where=usable)


def independent_columns(matrix: Floats) -> Mask:
    """Which columns are neither constant nor a linear combination of those before them."""
    left = standardize(matrix) / np.sqrt(len(matrix))
    kept = np.zeros(matrix.shape[1], dtype=bool)
    for j in range(len(kept)):
        length = np.linalg.norm(left[:, j])
        if length > 1e-6:
            kept[j], axis = True, left[:, j] / length
            left[:, j + 1 :] -= np.outer(axis, axis @ left[:, j + 1 :])
    return kept


def collinear(products: Floats, names: Sequence[Name]) -> list[Name]:
    """The columns that take part in an exact linear dependence, given their cross-products."""
    spread = np.sqrt(np.diag(products).clip(0))
    scale = np.where(spread > 0, spread, np.inf)
    spectrum, axes = np.linalg.eigh(products / np.outer(scale, scale))
    involved = (np.abs(axes[:, spectrum < 1e-10]) > 1e-4).any(axis=1)
    return [name for name, taking_part in zip(names, involved, strict=True) if taking_part]


def join_columns(blocks: list[Floats]) -> Floats:
    """Join blocks of columns, as `np.hstack` does, but without copying a lone block."""
    filled = [block for block in blocks if block.size]
    return filled[0] if len(filled) == 1 else np.hstack(blocks)


def natural_spline(x: Floats, quantiles: Sequence[float], like: Floats | None = None) -> Floats:
    """x, and a column for each knot beyond two. Knots stand at these quantiles of `like`, or x."""
    knots = np.unique(np.quantile(x if like is None else like, quantiles))
    last = np.maximum(x - knots[-1], 0) ** 3
    bends = [(np.maximum(x - knot, 0) ** 3 - last) / (knots[-1] - knot) for knot in knots[:-1]]
    return np.column_stack([x, *(bend - bends[-1] for bend in bends[:-1])])


def smallest_root(matrix: Floats, metric: Floats) -> tuple[Any, Floats]:
    """The least generalised eigenvalue and its vector, for one pair of matrices or a stack."""
    scale = 1 / np.sqrt(np.diagonal(metric, axis1=-2, axis2=-1))
    root = np.linalg.cholesky(metric * scale[..., None] * scale[..., None, :])
    whiten = np.linalg.inv(root) * scale[..., None, :]
    roots, vectors = np.linalg.eigh(whiten @ matrix @ whiten.swapaxes(-1, -2))
    return roots[..., 0], (vectors[..., :1] * whiten).sum(axis=-2)


# Sizes count as unequal once they are worth less than this share of their number.
_UNEQUAL = 0.6


def cluster_sums(rows: Floats, cluster: Ints, size: int | None = None) -> Floats:
    """Rows added up within clusters, for `size` clusters numbered from 0."""
    count = len(cluster)
    size = int(cluster.max()) + 1 if size is None else size
    if 0 < rows.shape[1] <= 8:
        return np.stack([np.bincount(cluster, column, size) for column in rows.T], dtype=float).T
    members = sparse.csc_array((np.ones(count), cluster, np.arange(count + 1)), (size, count))
    return members @ rows


def demean(values: Floats, groups: Ints | None, weights: Floats | None = None) -> Floats:
    """Subtract each group's mean. A column that the group decides becomes exactly zero."""
    if groups is None or not values.size:
        return values
    some = np.empty((groups.max() + 1, values.shape[1]))
    some[groups] = values
    shifted = values - some[groups]
    sums = cluster_sums(shifted if weights is None else shifted * weights[:, None], groups)
    return shifted - (sums / np.bincount(groups, weights)[:, None])[groups]


def count_clusters(cluster: Ints) -> int:
    return int(np.count_nonzero(np.bincount(cluster)))


def effective_clusters(cluster: Ints, weights: Floats | None = None) -> float:
    return effective_count(np.bincount(cluster, weights).astype(float))


def effective_count(sizes: Floats) -> float:
    """Count groups of these sizes; if very unequal, as the equal ones that they are worth."""
    equal, count = sizes.sum() ** 2 / (sizes @ sizes), np.count_nonzero(sizes)
    return float(equal if equal < _UNEQUAL * count else count)


def nests(inner: Ints, outer: Ints) -> bool:
    """Whether each of the `inner` groups lies within one of the `outer`."""
    some = np.empty(inner.max() + 1, dtype=outer.dtype)
    some[inner] = outer
    return bool((some[inner] == outer).all())


def combinations_of(codes: Sequence[Ints]) -> tuple[Ints, Ints]:
    """The combinations of these columns of codes that occur, in order, and each row's."""
    joint = np.zeros(len(codes[0]), dtype=np.int64)
    for column in codes:
        key = joint * (column.max() + 1) + column
        _, first, joint = np.unique(key, return_index=True, return_inverse=True)
    return np.column_stack([column[first] for column in codes]), joint
