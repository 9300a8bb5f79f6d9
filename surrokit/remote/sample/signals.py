"""The remotely sensed variable, in any of its forms, as features."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from surrokit.core.inputs.arrays import finite_matrix, refuse_other_order, same_length
from surrokit.core.inputs.table import Table, is_nested
from surrokit.core.learning.wide import principal_axes
from surrokit.core.matrices import standardize
from surrokit.core.runtime.errors import DataError, column_names
from surrokit.core.types import Columns, Floats, Mask, Transformer
from surrokit.remote.sample.arguments import Rsv

if TYPE_CHECKING:
    from surrokit.images import Images

_COMPONENTS = 3


@dataclass(frozen=True, eq=False)
class Signal:
    """One row for each row of the table. Gaps, rows not in use and empty images hold NaN.
    `gaps` is the share of each embedded image that is missing."""

    features: Floats | None = None
    images: "Images | None" = None
    gaps: Floats | None = None
    cautions: tuple[str, ...] = ()  # from reading the images


def read_signal(table: Table, rsv: Rsv | None, used: Mask, embedder: Transformer | None) -> Signal:
    """Checks `rsv` quickly. Images are not yet read."""
    from surrokit.images.sources.collection import as_images, looks_like_images

    if rsv is None:
        return Signal()
    if _are_names(rsv, table):
        names = column_names(cast(Columns, rsv), "rsv")
        first = table.raw(names[0], "rsv")
        # One column may hold each unit's image, its path, or its whole embedding.
        if len(names) == 1 and (is_nested(first) or looks_like_images(first.dropna())):
            table.refuse_missing(
                first.isna().to_numpy() & (used | is_nested(first)), names[0], "rsv"
            )
            rsv = first.tolist()
    if looks_like_images(rsv):
        images = as_images(rsv)
        same_length(len(images), table, "rsv")
        if isinstance(rsv, pd.Series) or hasattr(rsv, "status"):
            refuse_other_order(
                cast(pd.Series, getattr(rsv, "status", rsv)).index, table.index, "rsv"
            )
        return Signal(images=images)
    if embedder is not None:
        raise DataError("embedder is for images, but rsv holds features. Leave embedder out.")
    return Signal(features=columns_or_values(table, rsv, "rsv", used, gaps=True))


def columns_or_values(
    table: Table, given: Rsv, role: str, used: Mask, gaps: bool = False
) -> Floats:
    if _are_names(given, table):
        return table.matrix(cast(Columns, given), role, used, gaps)
    return finite_matrix(given, role, table, used, gaps)


def _are_names(given: Rsv, table: Table) -> bool:
    from surrokit.images.sources.collection import looks_like_images

    if isinstance(given, str | pd.Index):
        return True
    if not isinstance(given, list | tuple | range | np.ndarray) or not len(given):
        return False
    if np.isscalar(given[0]) and len(given) != len(table) and given[0] in table.names:
        return not isinstance(given, np.ndarray) or isinstance(given[0], str)
    return isinstance(given[0], str) and not looks_like_images(given)


def embed(
    signal: Signal, used: Mask, embedder: Transformer | None, features: int, seed: int
) -> Signal:
    """Embeds with `embedder`, fitting a copy if it is not fitted; by default with MOSAIKS."""
    if signal.images is None:
        return signal
    from surrokit.images import Mosaiks
    from surrokit.images.embedding.transformers import embed_with

    embedder = Mosaiks(features, seed) if embedder is None else embedder
    if isinstance(embedder, type | str | os.PathLike) or not hasattr(embedder, "transform"):
        raise DataError(
            "embedder must be a scikit-learn transformer, such as sk.images.Mosaiks(); "
            f"got {embedder!r}."
        )
    gaps = np.zeros(len(used))
    output = embed_with(embedder, signal.images[used])
    embedded, gaps[used] = output.features, output.gaps
    if not used.all():
        spread = np.full((len(used), embedded.shape[1]), np.nan, np.result_type(embedded, "f4"))
        spread[used], embedded = embedded, spread
    return Signal(embedded, signal.images, gaps)


def empty_images(signals: list[Signal], used: Mask) -> Mask:
    """The rows in use that have, in some period, an image without a usable pixel."""
    empty = np.zeros(len(used), dtype=bool)
    for signal in signals:
        if signal.images is not None and signal.features is not None:
            empty |= used & ~np.isfinite(signal.features).all(axis=1)
    return empty


def leading_components(features: Floats) -> Floats:
    """The first principal components of the standardised features, each of variance 1."""
    narrow = features.shape[1] <= 64
    x = standardize(features, np.float64 if narrow else np.float32)
    variances, axes = principal_axes(x, 64 if narrow else 12, passes=1 if narrow else 4)
    axes = axes[:, :_COMPONENTS][:, variances[:_COMPONENTS] > 1e-6]
    return standardize(x @ (axes * np.where(axes.sum(axis=0) < 0, -1, 1).astype(x.dtype)))
